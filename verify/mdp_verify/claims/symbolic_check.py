"""Prove a claim of plain algebra, by running its own check on symbols for the whole domain.

Code can tell a symbol from a number. So each path is also run on numbers, and must end alike.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Integral
from typing import Any

from mdp_core.model import as_fraction
from mdp_core.runtime.deadline import OutOfTime, on_time, time_limited
from mdp_core.symbolic import Case, TraceError
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.parameters import exactly
from mdp_core.symbolic.paths import NeedsWhole, Raised, current
from mdp_core.symbolic.symbols import Symbol
from mdp_verify.claims.domain_coverage import over_domain
from mdp_verify.proofs.prove import TIME_LIMIT
from mdp_verify.verdict import Doubt, ProofNote, Verdict, show_parameters

Check = Callable[[dict[str, Any]], object]


@dataclass(eq=False)
class _Path:
    case: Case
    drawn: dict[str, Any]
    result: object


@interruptible()
def with_algebra(verdict: Verdict, domain: Mapping[str, object], check: Check) -> Verdict:
    """A verdict that holds, made "proved" if on every path the check gives True or None."""

    def run(drawn: dict[str, Any]) -> _Path:
        own = current()  # only a parameter may be divided by
        names = frozenset().union(*(fact.body.names for fact in own.case.facts))
        own.scope, own.stepping = replace(own.scope, parameters=names), True
        result = check(exactly(drawn))
        return _Path(own.case, drawn, result)

    try:
        with time_limited(TIME_LIMIT):
            doubt = next(_doubts(over_domain(domain, run), check), None)
    except TraceError as error:
        doubt = str(error)
    except NeedsWhole:
        doubt = "the check takes a real number for a whole one."
    except OutOfTime:
        doubt = "the time ran out."
    if doubt:
        return verdict.noting(Doubt(f"Not proved: {doubt}"))
    note = ProofNote("Proved on the whole domain, by running the check on symbols.")
    return replace(verdict, evidence="proved").noting(note)


def _doubts(paths: list[Any], check: Check) -> Iterator[str]:
    for found in (path.result if isinstance(path, _Path) else path for path in paths):
        if found is not True and found is not None:
            yield f"on symbols, the check may give {found}."
    for path in paths:
        on_time()
        names = sorted({name for fact in path.case.facts for name in fact.body.variables})
        if (point := path.case.sample(dict.fromkeys(names, ()))) is None:
            continue  # it has no rational point
        drawn = {name: _at(value, point) for name, value in path.drawn.items()}
        try:
            found = check(drawn)
        except Exception as error:
            found = Raised(error)
        if found is not path.result:
            yield (
                f"with {show_parameters(drawn)}, the check gives {found} on numbers and "
                f"{path.result} on symbols. It must not ask for a number's type, or round."
            )


def _at(value: object, point: Mapping[str, Fraction]) -> object:
    """As an instance of the domain would be given to the check."""
    if isinstance(value, list):
        return [_at(item, point) for item in value]
    if isinstance(value, Symbol):
        number = Fraction(value.poly.at(point))
        return int(number) if isinstance(value, Integral) else number
    return as_fraction(value) if isinstance(value, float) else value
