"""Prove a claim of plain algebra, by running its own check on symbols for the whole domain."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from mdp_core.runtime.deadline import OutOfTime, time_limited
from mdp_core.symbolic import TraceError
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.parameters import exactly
from mdp_core.symbolic.paths import NeedsWhole, current
from mdp_verify.claims.domain_coverage import over_domain
from mdp_verify.proofs.prove import TIME_LIMIT
from mdp_verify.verdict import Doubt, ProofNote, Verdict


@interruptible()
def with_algebra(
    verdict: Verdict, domain: Mapping[str, object], check: Callable[[dict[str, object]], object]
) -> Verdict:
    """A verdict that holds, made "proved" if on every path the check gives True or None."""

    def run(drawn: dict[str, object]) -> object:
        own = current()  # only a parameter may be divided by
        names = frozenset().union(*(fact.body.names for fact in own.case.facts))
        own.scope = replace(own.scope, parameters=names)
        return check(exactly(drawn))

    try:
        with time_limited(TIME_LIMIT):
            paths = over_domain(domain, run)
            others = [found for found in paths if found is not True and found is not None]
    except TraceError as error:
        return verdict.noting(Doubt(f"Not proved: {error}"))
    except NeedsWhole:
        return verdict.noting(Doubt("Not proved: the check takes a real number for a whole one."))
    except OutOfTime:
        return verdict.noting(Doubt("Not proved: the time ran out."))
    if others:
        return verdict.noting(Doubt(f"Not proved: on symbols, the check may give {others[0]}."))
    note = ProofNote("Proved on the whole domain, by running the check on symbols.")
    return replace(verdict, evidence="proved").noting(note)
