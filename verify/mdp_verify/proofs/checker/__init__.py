"""The checker of certificates. It imports nothing else of structmdp, and alone makes a `Theorem`.

A certificate is accepted if V = 0 meets every lemma, TV meets them whenever V does, and they imply
each property, which must speak of some state. Each step is an identity of polynomials, in
rationals. z3 is asked only whether inequalities can hold together, and must give a clear answer.

Read `arithmetic`, `model`, `operators`, `induction` and `properties`, in that order. `average`
and `systems` carry a theorem further: to the average cost, and to any number of components.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import z3

from .arithmetic import Invalid, no_limit, require
from .average import SennottConditions
from .properties import Checker, Witness
from .systems import Systems

__all__ = ["FORMAT", "VERSION", "Checker", "Invalid", "Theorem", "Witness", "check"]

FORMAT, VERSION = "structmdp-proof", 2
_SEAL = object()


class _Whole(Systems, SennottConditions):
    """Every rule, over one reading of the model."""


@dataclass(frozen=True)
class Theorem:
    """A property that holds for every V that meets the lemmas, and so along value iteration."""

    property: dict[str, Any]
    finite: bool  # there are finitely many states and actions, whatever the parameters
    bounded_below: bool  # the costs are shown to be
    attained: bool  # some action is shown to be optimal, though there may be infinitely many
    witnesses: list[Witness]
    average: tuple[str, ...] | None  # Sennott's conditions are shown, if these hold as well
    system: tuple[tuple[int, int], ...] | None  # it holds in any system that allows these swaps
    seal: object = field(repr=False)

    def __post_init__(self) -> None:
        require(self.seal is _SEAL, "only the checker makes a theorem")


def check(certificate: Any, time_left: Callable[[], float] = no_limit) -> list[Theorem]:
    """The theorems of a valid certificate. Anything else raises `Invalid`.

    `time_left` gives the seconds that a question to z3 may take, and may raise to stop the work.
    """
    part, shown = "its header", []
    try:
        require(certificate["format"] == FORMAT, "this is not a certificate of structmdp")
        version = certificate["version"]
        require(
            type(version) is int and 1 <= version <= VERSION, f"version {version!r} is not known"
        )
        part, average, system = "the model", None, None
        checker = _Whole(certificate, time_left)
        checker.check_model()
        for k, lemma in enumerate(certificate["lemmas"], 1):
            part = f"lemma {k}"
            checker.check_lemma(lemma)
        require(certificate["theorems"], "there is no theorem")
        for k, theorem in enumerate(certificate["theorems"], 1):
            part, stated = f"theorem {k}", theorem["property"]
            shown.append((stated, checker.witnesses(theorem)))
            if stated["name"] == "inequality" and stated["where"]:
                part += ", whose region must bind the state alone and not every point of V"
            checker.check_theorem(theorem)
        unbounded = checker.unbounded()
        below, few = checker.bounded_below(unbounded), not checker.past_bound(1)
        finite, attained = few and not unbounded, few or (below and checker.is_coercive())
        if "average" in certificate:
            part = "the average cost"
            average = checker.check_average(certificate["average"])
        if "system" in certificate:
            part = "the passage to any system"
            system = checker.check_system(certificate["system"])
    except Invalid as error:
        raise Invalid(f"In {part}: {error}.") from None
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, SyntaxError,
            RecursionError, z3.Z3Exception) as error:  # fmt: skip
        raise Invalid(f"In {part}: it is malformed ({type(error).__name__}: {error}).") from None
    return [
        Theorem(stated, finite, below, attained, own, average, system, _SEAL)
        for stated, own in shown
    ]
