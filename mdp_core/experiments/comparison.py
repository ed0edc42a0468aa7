"""What `compare` returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

from mdp_core.runtime.display import Facts, Table, Tabled
from mdp_core.truncation.effect import NO_CAPS, Truncation

if TYPE_CHECKING:
    import pandas as pd

REFERENCES = "bound", "optimal"


class ComparisonRow(NamedTuple):
    """`lower` and `upper` are a proven bracket if `exact`, and a 95% interval if not. Under a
    discount or over a horizon, `gain` and `value` both give the total. Under constraints they
    are of the objective alone."""

    policy: str
    gain: float
    lower: float
    upper: float
    exact: bool
    converged: bool = True
    keeps_budgets: bool = True
    truncation: Truncation = NO_CAPS
    withheld: str | None = None  # why a simulation has no interval
    parts: Mapping[str, float] = {}  # if the cost has several
    breaks: tuple[str, ...] = ()  # the parts that are over their limits
    may_break: tuple[str, ...] = ()  # those whose interval holds the limit

    @property
    def value(self) -> float:
        return self.gain

    @property
    def keeps_constraints(self) -> bool | None:
        """None if a simulation cannot tell."""
        return False if self.breaks else None if self.may_break else True

    @property
    def limits_text(self) -> str:
        said = [f"breaks {name}" for name in self.breaks]
        return ", ".join([*said, *(f"may break {name}" for name in self.may_break)]) or "kept"


@dataclass(frozen=True)
class Comparison(Tabled):
    """Rows by name: "bound" and "optimal", where there are such, and then the policies."""

    rows: tuple[ComparisonRow, ...]
    sign: int
    _shortfall: float = field(default=0.0, repr=False)  # of the bound, from the best one
    _answer: str = field(default="gain", repr=False)
    _pooled: bool = field(default=False, repr=False)  # the bound's arms
    subject_to: Mapping[str, float] = field(default_factory=dict)

    @property
    def parts(self) -> list[str]:
        """The names of the cost parts, if there are several."""
        return list(dict.fromkeys(name for row in self for name in row.parts))

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def __contains__(self, name: object) -> bool:
        return any(row.policy == name for row in self.rows)

    def __getitem__(self, name: str) -> ComparisonRow:
        return {row.policy: row for row in self.rows}[name]

    def gap(self, name: str, to: str) -> float | None:
        """How much worse `name` is than the row `to`, as a share of it; None if undefined."""
        if to not in self or "unstable" in (self[own].truncation.status for own in (name, to)):
            return None
        if self[name].breaks:  # it would seem to beat the optimum
            return None
        doubt = self._shortfall if to == "bound" else self[to].upper - self[to].lower
        if self[name].withheld or abs(self[to].gain) <= 2 * doubt:
            return None
        return self.sign * (self[name].gain - self[to].gain) / abs(self[to].gain)

    def facts(self) -> Facts:
        withheld = [(f"no interval for {row.policy}", row.withheld) for row in self]
        return [("bound", "pooled" if self._pooled else None), *withheld]

    def table(self) -> Table:
        columns, more = ["policy", self._answer, *ComparisonRow._fields[2:5]], self.further()
        rows = zip(self, *more.values(), strict=True)
        return Table([*columns, *more], [(*row[:5], *cells) for row, *cells in rows])

    def further(self) -> dict[str, list[object]]:
        """The columns that not every comparison has. A part may have any name, so it is marked."""
        found: dict[str, list[object]] = {
            f"part.{name}": [row.parts.get(name) for row in self] for name in self.parts
        }
        if self.subject_to:
            found["limits"] = [row.limits_text for row in self]
        if any(row.truncation.caps for row in self):
            found["truncation"] = [str(row.truncation) for row in self]
        return found

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame(self.rows).set_index("policy")
        frame = frame.drop(columns=["truncation", "parts", "breaks", "may_break"])
        if not any(row.withheld for row in self):
            frame = frame.drop(columns="withheld")
        frame = frame.assign(**self.further())
        for to in ("optimal", "bound"):
            if to in self:
                frame[f"gap_to_{to}"] = [self.gap(row.policy, to) for row in self.rows]
        return frame
