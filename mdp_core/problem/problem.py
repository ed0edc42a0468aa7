"""The record of what was asked, from which a result can be found again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from mdp_core.model.caps import with_larger_caps
from mdp_core.model.family import Family
from mdp_core.model.kinds import ModelLike, OpenCaps
from mdp_core.problem.options import given_options, require_options, with_stated_discount

# They say how one model is solved, and not what is asked of it.
_METHOD_OPTIONS = frozenset(
    ("exact", "mpi", "start", "method", "max_iterations", "tol", "progress")
)


def built(given: ModelLike) -> tuple[Any, bool]:
    """The model that `given` stands for, and whether its unset caps are ours to choose.

    A family stands for its default model, and a `functools.partial` of one for that model. One that
    still needs an argument is left alone: it may be a function of the stage.
    """
    if isinstance(given, OpenCaps):
        return given.model, True
    call = given if isinstance(given, partial) else partial(given) if callable(given) else None
    if call is None or not isinstance(call.func, Family):
        return given, False
    signature = call.func.signature
    try:
        signature.bind_partial(*call.args, **call.keywords)
    except TypeError:
        return call(), True  # which refuses it, and lists the parameters
    try:
        signature.bind(*call.args, **call.keywords)
    except TypeError:
        return given, False
    return call(), True


@dataclass(frozen=True, eq=False)
class Problem:
    """`task(model, **options)` answers it, with no look at the caps."""

    task: Callable[..., Any]
    model: Any  # as the user gave it: also a list of models, or a function of the stage
    options: Mapping[str, Any] = field(default_factory=dict)
    by_arm: bool = False  # the task builds no joint model
    effort: float = 1.0  # about how many plain solves it takes
    answers: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    """Results at larger caps, kept for all who ask."""

    @classmethod
    def of(cls, task: Callable[..., Any], model: ModelLike, options: Mapping[str, Any]) -> Problem:
        """Checked, with only the options that were given, and any discount of the model's file."""
        options = with_stated_discount(model, options)
        require_options(options)
        given: dict[str, Any] = given_options(options)
        stages = given.get("horizon", len(model) if isinstance(model, list | tuple) else 0)
        effort = max(1, stages / 100) if isinstance(stages, int) else 1
        return cls(task, model, given, effort=effort * (10 if "subject_to" in given else 1))

    def answer(self, **changes: Any) -> Any:
        return self.task(self.model, **{**self.options, **changes})

    @property
    def is_plain(self) -> bool:
        return _METHOD_OPTIONS.isdisjoint(self.options.keys() - {"progress"})

    def plain(self) -> Problem:
        """The same question, answered by the default method in floating point."""
        options = {name: x for name, x in self.options.items() if name not in _METHOD_OPTIONS}
        return replace(self, options=options)

    def with_caps(self, share: float, times: int = 1, *, only_unset: bool = False) -> Problem:
        """With each cap raised `times` by this share of it; in every stage that it has."""
        larger = partial(with_larger_caps, share=share, times=times, only_unset=only_unset)
        given = self.model
        if isinstance(given, list | tuple):
            return replace(self, model=[*map(larger, given)])
        if callable(given):
            return replace(self, model=lambda stage: larger(given(stage)))
        return replace(self, model=larger(given))

    def __reduce__(self) -> Any:
        """It travels with its result only if that takes none of the user's own functions."""
        options = self.plain().options
        plain = hasattr(self.model, "components") and not any(map(callable, options.values()))
        if not plain or getattr(self.model, "written", None) is not None:
            return type(None), ()
        return Problem, (self.task, self.model, options, self.by_arm, self.effort)
