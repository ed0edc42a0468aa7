"""`--plot` and the flags that describe it, for each command that draws a policy."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import structmdp as sm
from structmdp.cli.loading import split_setting
from structmdp.cli.options import option

if TYPE_CHECKING:
    from mdp_core.model import Model

PlotOption = Annotated[Path | None, option("FILE", "Draw the policy: .png, .pdf or .svg.")]
XOption = Annotated[str | None, option("VARIABLE", "The plot's horizontal axis; or stage.")]
YOption = Annotated[str | None, option("VARIABLE", "The plot's vertical axis.")]
FixOption = Annotated[list[str] | None, option("VARIABLE=VALUE", "Hold this in the plot.")]
FieldOption = Annotated[str | None, option("NAME", "Draw only this field of the action.")]
DistortedOption = Annotated[str | None, option("HOW", "hatch or omit what the caps distort.")]
WidthOption = Annotated[str | None, option("W", "The plot's: column, page, or inches.")]


@dataclass(frozen=True)
class Plot:
    path: Path
    x: str | None
    y: str | None
    fixed: dict[str, str]
    distorted: Any
    width: str | None
    field: str | None

    @classmethod
    def of(cls, flags: dict[str, Any]) -> "Plot | None":
        """From a command's arguments; None without `--plot`. A bad flag is refused here."""
        path, x, y, distorted, width = (flags[n] for n in ("plot", "x", "y", "distorted", "width"))
        fixed = dict(split_setting(setting, "--fix") for setting in flags["fix"] or ())
        field = flags.get("field")
        if path is None:
            if field:
                raise sm.InputError("--field says what a plot shows. Add --plot FILE.")
            if x or y or fixed or distorted or width:
                raise sm.InputError(
                    "--x, --y, --fix, --distorted and --width describe a plot. Add --plot FILE."
                )
            return None
        if distorted not in (None, "hatch", "omit"):
            raise sm.InputError(f"--distorted {distorted}: give hatch or omit.")
        if width is not None:
            from mdp_figures.saving import inches

            inches(width)
        return cls(path, x, y, fixed, distorted, width, field)

    def require_place(self, model_name: str) -> None:
        from mdp_figures.style import figure_format

        require_place(self.path, model_name)
        figure_format(self.path)

    def require_axes(self, model: "Model", horizon: int | None = None) -> None:
        """A slip in a variable's name or value must not cost the solve."""
        from mdp_core.model.kinds import is_listed
        from mdp_core.solvers.structured.fields import field_column
        from mdp_core.solvers.structured.stage_axis import STAGE, StagedModel
        from mdp_figures.beliefs import choose_plane
        from mdp_figures.slices import choose_slice

        drawn: Any = model
        fixed = dict(self.fixed)
        if horizon and is_listed(model) and STAGE not in model.states.variables:
            if STAGE in (self.x, self.y):
                drawn = StagedModel([model], 0)
            elif not ((stage := fixed.pop(STAGE, "0")).isdecimal() and int(stage) < horizon):
                raise sm.InputError(f"--fix stage={stage}: the stages are 0 to {horizon - 1}.")
        if is_listed(model) and not choose_plane(drawn, self.x, self.y, fixed):
            choose_slice(drawn, self.x, self.y, fixed)
        if self.field and is_listed(model) and not model.is_joint:
            field_column(model.actions, self.field)

    def draw(self, solution: Any) -> None:
        from mdp_figures import policy_map, save

        axes = policy_map(
            solution, self.x, self.y, self.fixed, field=self.field, distorted=self.distorted
        )
        save(axes, self.path, width=self.width)


def require_place(path: Path, model_name: str) -> None:
    """Refuse before the solve what could not be written after it."""
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "no such folder"
        raise sm.InputError(f"Cannot write {path}: {cause}. Choose another place.")
    if path.resolve() == Path(model_name).resolve():
        raise sm.InputError(f"{path} is the model's own file. Choose another name.")
