"""Whether derived closed forms cover a claim."""

from __future__ import annotations

from collections.abc import Mapping

from mdp_core.symbolic.parameters import Setting
from mdp_verify.claims.domain_coverage import Uncovered, parts, require_assumptions
from mdp_verify.claims.for_all import ForAll
from mdp_verify.formulas.formula import formula
from mdp_verify.proofs.prove import family_of
from mdp_verify.properties.comparisons import equal

_settled_formulas: set[tuple[ForAll, str]] = set()


def formulas_note(theorem: ForAll, domain: Mapping[str, object]) -> str:
    """A note on where the theorem's formulas are proved, if that is all over the domain."""
    family, _ = family_of(theorem.family)
    for values, own in parts(theorem, theorem.assume, domain):
        require_assumptions(Setting(family, theorem.assume, values), (), own)
        if (key := (theorem, repr(values))) in _settled_formulas:
            continue
        for of, printed in theorem.formulas.items():
            verdict = equal(formula(family, of, theorem.assume, values=values), printed)
            if not verdict.holds:
                raise Uncovered(" ".join(str(verdict).split()))
        _settled_formulas.add(key)
    conditions = " and ".join(text for text in theorem.assume if not text.isidentifier())
    return f"Derived and proved with no cap{f', wherever {conditions}' * bool(conditions)}."
