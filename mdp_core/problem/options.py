"""The options of a problem, and the one table of which go together. What passes is honoured."""

from collections.abc import Callable, Collection, Mapping
from itertools import combinations
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from mdp_core.model.stated_discount import stated_discount
from mdp_core.model.states import State
from mdp_core.problem.stopping import Progress
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number, Vector

Goal: TypeAlias = State | Collection[State] | Callable[[Any], object]
"""A state, a list of states, a predicate, a label, or text such as "jobs>=3"."""
Terminal: TypeAlias = Callable[[Any], Number] | Mapping[Any, Number] | ArrayLike


class HasValues(Protocol):
    """An earlier result, or its progress."""

    @property
    def h(self) -> Vector: ...


class CriterionOptions(TypedDict, total=False):
    """As `solve` describes them."""

    discount: Number | None
    discount_rate: Number | None
    horizon: int | None
    terminal: Terminal | None
    until: Goal
    reach: Goal
    maximise: bool | None
    total: bool


class SolveOptions(CriterionOptions, total=False):
    """Those that every kind of solve takes."""

    uncapped: bool
    method: str
    tol: float | None
    max_iterations: int | None
    start: HasValues | ArrayLike | None
    progress: Callable[[Progress], None] | None
    check_caps: bool
    mpi: object


CRITERION_OPTIONS = tuple(CriterionOptions.__annotations__)
OPTIONS = *SolveOptions.__annotations__, "subject_to", "objective", "exact"
METHOD_NAMES = "auto", "rvi", "policy-iteration", "lp"  # the user's, of `solvers.strategy.METHODS`
CRITERIA = "discount", "discount_rate", "horizon", "until", "reach", "total"
_ENDING = "horizon", "until", "reach", "total"
NEEDS = {"terminal": "horizon", "maximise": "reach", "objective": "subject_to"}
_CONFLICTS: list[tuple[tuple[str, ...], tuple[str, ...], str]] = [
    *(
        ((first,), (second,), "a problem has one criterion")
        for first, second in combinations(CRITERIA, 2)
        if (first, second) != ("discount", "horizon")
    ),
    (_ENDING, ("method", "start"), "that criterion has one method, which takes no warm start"),
    (
        ("subject_to",),
        ("reach", "total"),
        "a policy may go on for ever, and a limited part's total with it. Name a goal that ends it",
    ),
    (
        ("subject_to",),
        ("exact", "method", "start"),
        "limits are met by column generation, in floating point",
    ),
    (
        ("uncapped",),
        ("exact", "method", "start", "max_iterations", "grow_caps"),
        "it chooses its own caps and method",
    ),
    (
        ("mpi",),
        (*_ENDING, "subject_to", "exact", "uncapped", "method", "grow_caps"),
        "ranks share the sweeps of one average or discounted solve",
    ),
    (
        ("checkpoint",),
        (*_ENDING, "subject_to", "uncapped", "grow_caps"),
        "a checkpoint holds the values of one average or discounted solve",
    ),
]
CONFLICTS = {(a, b): why for firsts, seconds, why in _CONFLICTS for a in firsts for b in seconds}
_UNGIVEN: dict[str, object] = {"method": "auto"} | dict.fromkeys(
    ("total", "exact", "uncapped", "mpi", "grow_caps"), False
)


def given_options(options: Mapping[str, object]) -> dict[str, object]:
    """Those that ask for something."""

    def is_given(name: str, value: object) -> bool:
        plain = isinstance(value, str | Integral)  # an array has no one truth
        return value is not None and not (plain and value == _UNGIVEN.get(name))

    return {name: value for name, value in options.items() if is_given(name, value)}


def criterion_options(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: options[name] for name in CRITERION_OPTIONS if name in options}


def with_stated_discount(model: object, options: Mapping[str, Any]) -> dict[str, Any]:
    """With the discount of the model's file, unless the options name a criterion that has its own
    or none. A horizon takes the file's."""
    stated, asked = stated_discount(model), given_options(options).keys() & set(CRITERIA)
    if stated is None or asked - {"horizon"} or (asked and stated.value == 1):
        return dict(options)
    if stated.value == 1:
        raise InputError(
            f"{stated.place}: a discount of 1 does not say what to optimise. Give a horizon, a "
            "discount under 1, a goal or the total (--horizon, --discount, --goal, --total); or, "
            "for the long-run average, read the file with discount=None (--set discount=none)."
        )
    return {**options, "discount": stated.value}


def require_options(options: Mapping[str, object], spelt: Callable[[str], str] = str) -> None:
    """Refuse options that cannot be honoured. `spelt` gives their names as the user types them."""
    given = given_options(options)
    for name, needed in NEEDS.items():
        if name in given and needed not in given:
            raise InputError(f"{spelt(name)} goes with {spelt(needed)}.")
    for (first, second), why in CONFLICTS.items():
        if first in given and second in given:
            raise InputError(f"{spelt(first)} cannot be combined with {spelt(second)}: {why}.")
    if (method := given.get("method", "auto")) not in METHOD_NAMES:
        known = ", ".join(METHOD_NAMES)
        raise InputError(f"{spelt('method')} is {method!r}; choose one of {known}.")
    if not (isinstance(tol := given.get("tol", 0.5), Real) and 0 < float(tol) < 1):
        raise InputError(f"{spelt('tol')} is {tol!r}; it is a relative width, above 0 and below 1.")
    if "max_iterations" in given:
        most, name, stages = given["max_iterations"], spelt("max_iterations"), given.get("horizon")
        if not isinstance(most, Integral) or most < 1:
            raise InputError(f"{name} is {most!r}; give a whole number, 1 or more.")
        if isinstance(stages, Integral) and int(most) < int(stages):
            raise InputError(
                f"{name} is {most}, and a horizon of {stages} takes an iteration for each stage. "
                "Leave it out."
            )
    if not callable(progress := given.get("progress", print)):
        raise InputError(f"progress is {progress!r:.80}; give a function.")
