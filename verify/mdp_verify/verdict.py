"""What every check returns: a status, what it rests on, and where it fails."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Context
from fractions import Fraction
from typing import Any, Literal, get_args

import numpy as np
from flint import fmpq

from mdp_core.model import StateSpace
from mdp_core.runtime.display import card
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.evidence import Evidence, weakest
from mdp_core.runtime.numbers import Number
from mdp_core.runtime.rationals import to_fraction
from mdp_verify.state_regions import variables_at
from mdp_verify.stock_levels import Levels, StockLevels
from mdp_verify.switching_curves import SwitchingCurve

Status = Literal["holds", "fails", "inconclusive", "untestable"]

STATUSES = get_args(Status)
_MOST_DIGITS = 40  # two numbers that agree in more are told apart by their difference


class CapsNote(str):
    """A note on which caps were tried, or why none were."""


class CapWarning(str):
    """A note on how much of the time and the cost is at a cap."""


class ProofNote(str):
    """A note on what was proved, and of which parameters."""


class Doubt(str):
    """A note on what a verdict that holds leaves open."""


@dataclass(frozen=True)
class Counterexample:
    """Where a statement fails, in the model's own names."""

    description: str
    states: tuple[Hashable, ...] = ()
    variables: tuple[Mapping[str, Any], ...] = ()  # the same states, by variable name
    visited: bool | None = None  # does the policy reach one of them from the initial state?
    parameters: Mapping[str, Any] = field(default_factory=dict)
    reproduce: str = ""
    caps: Mapping[str, Any] = field(default_factory=dict)  # where larger ones were tried, its own

    def __str__(self) -> str:
        if not self.parameters:
            return self.description
        return f"With {show_parameters(self.parameters)}. {self.description}"

    def to_dict(self) -> dict[str, Any]:
        """In the types of strict JSON, as `--json` prints it."""
        return {
            "description": self.description,
            "states": plain(self.variables or self.states),
            "visited": self.visited,
            "parameters": plain(self.parameters),
            "reproduce": self.reproduce or None,
        }


def counterexample(states: StateSpace, text: str, at: Sequence[int]) -> Counterexample:
    variables = tuple(variables_at(states, s) for s in at)
    return Counterexample(text, tuple(states[s] for s in at), variables)


@dataclass(frozen=True, repr=False)
class Verdict:
    """The outcome of a check. It is true only when the status is "holds".

    `evidence` is "exact" (rational arithmetic), "bounded" (the margin exceeds a bound on the
    numerical error), "estimated" (of a POMDP: it exceeds an estimate of the error) or "within"
    (differences up to `tolerance` were taken for ties). `margin` is the least slack, negative for
    a violation. A claim that a theorem covers is "proved".
    """

    status: Status
    statement: str
    evidence: Evidence | None = None
    margin: float | None = None
    tolerance: float = 0.0
    counterexample: Counterexample | None = None
    reason: str = ""  # why it is inconclusive or untestable
    notes: tuple[str, ...] = ()
    artefact: bool = False  # the violation moves or fades with the cap
    vacuous: bool = False  # it holds because nothing varies along the variable
    caps: tuple[Mapping[str, Any], ...] = ()  # the caps at which the model was solved
    switches: tuple[SwitchingCurve, ...] = ()  # where the policy changes action
    gap: float | None = None  # what the best threshold policy found loses
    instances: int | None = None  # for a claim, how many instances were decided
    along: tuple[str, ...] = ()  # the state variables that it is about
    of_values: bool = False  # and not of the policy or the model
    action_field: str | None = None  # the field of the action that it is about
    stock_levels: StockLevels | None = None  # of a base-stock or an (s, S) policy
    least_k: float | None = None  # the least K for which the value is K-convex

    def __post_init__(self) -> None:
        if self.status not in STATUSES:
            raise InputError(f"status={self.status!r}: use one of {', '.join(STATUSES)}.")

    @property
    def holds(self) -> bool:
        """Whether the status is "holds". An inconclusive verdict neither holds nor fails."""
        return self.status == "holds"

    @property
    def fails(self) -> bool:
        """Whether the status is "fails"."""
        return self.status == "fails"

    def __bool__(self) -> bool:
        return self.holds

    @property
    def thresholds(self) -> SwitchingCurve:
        """The threshold for each value of the other variables."""
        if not self.switches:
            raise InputError(f"This verdict has no thresholds. {self.headline}")
        return self.switches[0]

    @property
    def threshold(self) -> float:
        """The threshold of a model with one variable; infinite if the action is never taken."""
        if len(self.thresholds) != 1:
            others = ", ".join(self.thresholds.variables)
            raise InputError(f"The threshold depends on {others}: use .thresholds.")
        return next(iter(self.thresholds.values()))

    @property
    def levels(self) -> Levels:
        """The (s, S) of an inventory policy, if no other variable moves them."""
        if self.stock_levels is None:
            raise InputError(f"This verdict has no stock levels. {self.headline}")
        if len({*self.stock_levels.values()}) > 1:
            others = ", ".join(self.stock_levels.variables)
            raise InputError(f"The levels depend on {others}: use .stock_levels.")
        return next(iter(self.stock_levels.values()))

    @property
    def grounds(self) -> str:
        """The evidence in words: "exact", "bounded", "within 1e-09" or nothing."""
        if self.evidence != "within":
            return self.evidence or ""
        return f"{'beyond' if self.fails else 'within'} {_round_up(self.tolerance)}"

    @property
    def outcome(self) -> str:
        """The status with its qualifications, such as "holds on 20 instances (exact)"."""
        text: str = self.status
        if self.artefact:
            return f"{text} (cap artefact)"
        if self.holds and self.evidence == "proved":
            return "proved"
        if self.holds and self.instances is not None:
            text += f" on {self.instances} instance{'s' * (self.instances != 1)}"
        if self.holds and self.evidence == "within":
            return f"{text} {self.grounds}"
        return f"{text} ({self.grounds})" if self.grounds and (self.holds or self.fails) else text

    @property
    def headline(self) -> str:
        """The outcome and the statement, on one line."""
        return f"{self.outcome}: {self.statement}"

    @property
    def details(self) -> list[str]:
        """The reason, the counterexample and the notes, a line for each."""
        lines = [self.reason, str(self.counterexample or ""), *self.notes]
        if self.counterexample and self.counterexample.reproduce:
            lines.append(f"Reproduce: {self.counterexample.reproduce}")
        return [line for line in lines if line]

    def __str__(self) -> str:
        return "\n  ".join([self.headline, *self.details])

    __repr__ = __str__  # so that a failed `assert verdict` shows the counterexample

    def _repr_html_(self) -> str:
        return card(self.headline, [("", line) for line in self.details])

    def noting(self, *notes: str) -> Verdict:
        """A copy with these notes added. Empty ones are left out."""
        return replace(self, notes=(*self.notes, *filter(None, notes)))

    def to_dict(self) -> dict[str, Any]:
        """In the types of strict JSON, as `--json` prints it."""
        own = {"levels": self.stock_levels and self.stock_levels.rows(), "least_k": self.least_k}
        return {
            "property": self.statement,
            "verdict": self.status,
            "evidence": self.grounds or None,
            "margin": plain(self.margin),
            "counterexample": self.counterexample and self.counterexample.to_dict(),
            "reason": self.reason or None,
            "artefact": self.artefact,
            "caps": plain(self.caps),
            "notes": list(self.notes),
            **{key: plain(value) for key, value in own.items() if value is not None},
        }


def all_of(verdicts: Iterable[Verdict | bool], statement: str | None = None) -> Verdict:
    """The first failure; or else the first undecided verdict; or else the weakest `holds`."""
    seen = []
    for item in verdicts:
        verdict = as_verdict(item)
        if verdict.fails:
            return verdict
        seen.append(verdict)
    if not seen:
        return Verdict("inconclusive", statement or "Nothing", reason="There was nothing to check.")
    if undecided := [verdict for verdict in seen if not verdict.holds]:
        return undecided[0]
    if len(seen) == 1:
        return replace(seen[0], statement=statement or seen[0].statement)
    return Verdict(
        "holds",
        statement or " ".join(dict.fromkeys(v.statement for v in seen)),
        evidence=weakest(v.evidence for v in seen),
        margin=min((v.margin for v in seen if v.margin is not None), default=None),
        tolerance=max(v.tolerance for v in seen),
        notes=tuple(note for note in seen[0].notes if all(note in v.notes for v in seen)),
    )


def as_verdict(result: object) -> Verdict:
    """Read what a user's check returned: a verdict, a truth value, or several of them."""
    if isinstance(result, Verdict):
        return result
    if isinstance(result, bool | np.bool_):
        if result:
            return Verdict("holds", "The check is true.")
        found = Counterexample("The check returns False.")
        return Verdict("fails", "The check is true.", counterexample=found)
    if isinstance(result, Iterable) and not isinstance(result, str | bytes | Mapping):
        return all_of(result)
    raise InputError(f"A check must return a Verdict or a bool, or yield them; got {result!r}.")


def _round_up(x: float) -> str:
    if not 0 < x < math.inf:
        return f"{x:g}"
    unit = 10.0 ** math.floor(math.log10(x))
    return f"{math.ceil(x / unit - 1e-9) * unit:.0e}"


def show(value: object) -> str:
    """A value as a reader wants it: short fractions as they are, other numbers to 6 digits."""
    if isinstance(value, fmpq):
        value = to_fraction(value)
    if isinstance(value, Fraction):
        if abs(value.numerator) < 10**6 and value.denominator < 10**4:
            return str(value)
        if value and not float(value):
            digits = math.log10(abs(value.numerator)) - math.log10(value.denominator)
            return f"about {'-' * (value < 0)}1e{round(digits)}"
        value = float(value)
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.6g}"
    if isinstance(value, list | np.ndarray):
        return f"[{', '.join(map(show, value))}]"
    return str(value)


def apart(a: Number, b: Number) -> tuple[str, str]:
    """Two numbers as `show` has them, or with digits enough for the last two to differ."""
    if math.inf in (abs(a), abs(b)):
        return show(a), show(b)
    exact = Fraction(a), Fraction(b)
    size, gap = max(abs(x) for x in exact), abs(exact[0] - exact[1])
    if 10**4 * gap >= size:
        return show(a), show(b)
    needed = len(str(int(size / gap))) + 2 if gap * 10**_MOST_DIGITS > size else 6
    digits = Context(prec=needed)
    ours, theirs = (digits.divide(x.numerator, x.denominator) for x in exact)
    return f"{ours:g}", f"{theirs:g}"


def show_parameters(parameters: Mapping[str, object]) -> str:
    return ", ".join(f"{name}={show(value)}" for name, value in parameters.items())


def plain(value: object) -> object:
    """The value in strict JSON's types."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    return value if value is None or isinstance(value, int | str) else str(value)
