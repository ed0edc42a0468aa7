"""A law that stays unknown: a loop over it runs once, on a symbol for its value.

The chance is a symbol too. If each outcome is weighed by it just once, and nothing else depends on
it, then the step is the mean over the law of what is left when the chance is 1.
"""

from __future__ import annotations

from dataclasses import dataclass

from mdp_core.model.looped_laws import LoopedLaw
from mdp_core.model.stand_ins import Pairs, is_same_law
from mdp_core.symbolic.paths import current, stepping, tracing
from mdp_core.symbolic.polynomials import ONE, Poly
from mdp_core.symbolic.symbols import symbol

CHANCE = "the chance"  # no parameter has such a name
ONCE = (
    "the law stays unknown only if each outcome is weighed by one chance of it, and nothing else "
    "reads that chance. Put each outcome's own cost in the loop, or write the law out"
)


@dataclass(frozen=True)
class Draw:
    name: str
    law: LoopedLaw

    def in_place(self, pairs: Pairs, is_typed: bool) -> Pairs | None:
        if not is_same_law(pairs, self.law.pairs):
            return None
        if not tracing() or self.name not in current().case.logic.whole:  # a run on numbers
            return pairs
        return [(symbol(Poly.of(self.name)), symbol(Poly.of(CHANCE)))] if stepping() else None

    def weight(self, weight: Poly, rest: list[Poly]) -> Poly:
        """That of one outcome, given the draw. `rest` has its next state and its costs."""
        given = weight.substitute({CHANCE: ONE})
        weighed = weight == given * Poly.of(CHANCE)
        apart = weight == given and all(self.name not in poly.names for poly in (weight, *rest))
        if not (weighed or apart) or any(CHANCE in poly.names for poly in rest):
            current().refuse(ONCE)
        return given
