"""Whether derived closed forms cover a claim."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from mdp_core.symbolic.parameters import Setting
from mdp_verify.claims.domain_coverage import Uncovered, key_of, parts, require_assumptions
from mdp_verify.claims.for_all import ForAll
from mdp_verify.formulas.formula import formula
from mdp_verify.formulas.results import Formula
from mdp_verify.formulas.second_opinion.printed import RISES
from mdp_verify.proofs.prove import family_of
from mdp_verify.properties.comparisons import equal

NONDECREASING = "nondecreasing"  # in the place of a formula: what the index is, along its level

_derived: dict[object, Formula] = {}  # claims may share a formula
_settled: set[tuple[ForAll, Hashable]] = set()


def formulas_note(theorem: ForAll, domain: Mapping[str, object]) -> str:
    """A note on where the theorem's formulas are proved, if that is all over the domain."""
    family, _ = family_of(theorem.family)
    provisos: list[str] = []
    for values, own in parts(theorem, theorem.assume, domain):
        require_assumptions(Setting(family, theorem.assume, values), (), own)
        given = key_of(values)
        for of, printed in theorem.formulas.items():
            if (key := (theorem.family, *theorem.assume, of, given)) not in _derived:
                _derived[key] = formula(family, of, theorem.assume, values=values)
            provisos += _derived[key].scope.provisos
            if (theorem, given) not in _settled:
                for one in printed if isinstance(printed, list) else [printed]:
                    _require(_derived[key], one)
        _settled.add((theorem, given))
    conditions = " and ".join(text for text in theorem.assume if not text.isidentifier())
    capless = " with no cap" * bool({*family.caps.values()} - Setting.names(theorem.assume))
    note = f"Derived and proved{capless}{f', wherever {conditions}' * bool(conditions)}."
    return " ".join([note, *dict.fromkeys(provisos)])


def _require(found: Formula, printed: object) -> None:
    if not (isinstance(printed, str) and printed == NONDECREASING):
        if not (verdict := equal(found, printed)).holds:
            raise Uncovered(" ".join(str(verdict).split()))
    elif not found or found.gaps:
        raise Uncovered(" ".join(str(found).split()))
    elif not any(RISES.format(own.name) in found.notes for own in found.scope.ranges):
        raise Uncovered(f"the {found.of} is not shown to be {NONDECREASING}.")
