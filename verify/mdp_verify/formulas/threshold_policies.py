"""Policies with one threshold as a symbol, given by where they take an action."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic.rational_functions import NoFormula
from mdp_verify.formulas.foster_lyapunov import require_true_cost
from mdp_verify.formulas.poisson import Place, SymbolicPolicy, Values, Zone, evaluate
from mdp_verify.formulas.quasi_birth_death import MOST_LEVELS, ActionTuple, Phase, QuasiBirthDeath
from mdp_verify.formulas.second_opinion.printed import THRESHOLD, plain
from mdp_verify.formulas.simplification import python
from mdp_verify.formulas.typed_formulas import constant, decided

_FAR = 10 * MOST_LEVELS  # above every level that a condition names


def pins(qbd: QuasiBirthDeath, phase: Phase) -> tuple[tuple[str, sympy.Basic], ...]:
    """The finite variables' values in a phase, as they are printed."""
    labels = qbd.trace.labels
    return tuple(
        (name, constant(plain(labels[name][value]) if name in labels else value))
        for name, value in zip(qbd.finite, phase, strict=False)
    )


@dataclass
class ThresholdPolicy:
    """It takes `action` in the states that meet `condition`, and `otherwise` in the rest."""

    qbd: QuasiBirthDeath
    condition: sympy.Basic
    action: ActionTuple
    otherwise: ActionTuple

    def __post_init__(self) -> None:
        qbd = self.qbd
        self._level, self._threshold = sympy.Symbol(str(qbd.variable)), sympy.Symbol(THRESHOLD)
        self._in_phase = {
            phase: decided(self.condition, {sympy.Symbol(n): x for n, x in pins(qbd, phase)})
            for phase in qbd.phases
        }
        if not qbd.tail:
            raise NoFormula("There is no unbounded variable.", "If a cap bounds one, declare it.")
        for test in {t for own in self._in_phase.values() for t in own.atoms(sympy.Rel)}:
            gap = sympy.expand(test.lhs - test.rhs)
            if gap in (self._level - self._threshold, self._threshold - self._level):
                continue
            ends = [x for x in (gap - self._level, gap + self._level) if x.is_Rational]
            if not ends or abs(ends[0]) > MOST_LEVELS:
                raise InputError(
                    f"Cannot settle `{python(test)}` in the policy. Compare {self._level} itself "
                    f"with {THRESHOLD}, or with a number of at most {MOST_LEVELS}."
                )
            # At the root itself, the test may already be as it is beyond.
            root = int(abs(ends[0]))
            same = test.xreplace({self._level: root}) == test.xreplace({self._level: _FAR})
            qbd.edge = max(qbd.edge, root + (qbd.folded or not same))

    def __str__(self) -> str:
        taken, otherwise = repr(self.action[0]), repr(self.otherwise[0])
        return f"takes {taken} where {python(self.condition)}, and {otherwise} elsewhere."

    def values(self, threshold: int | None = None, *, optimal: bool = False) -> Values:
        """With this threshold, or with a symbol. `optimal` is as for `require_true_cost`."""

        def choose(place: Place) -> ActionTuple:
            at = 2 * _FAR if threshold is None else threshold
            starts = {Zone.FIXED: 0, Zone.LOW: _FAR, Zone.NEAR: at, Zone.HIGH: at + _FAR}
            level = starts[place.zone] + place.offset
            level = -level - 1 if self.qbd.is_negative(place.phase) else level
            meets = self._in_phase[place.phase].xreplace({self._level: level, self._threshold: at})
            return self.action if meets else self.otherwise

        found = evaluate(
            self.qbd, SymbolicPolicy(choose, None if threshold is None else threshold + 1)
        )
        require_true_cost(found, optimal=optimal)
        return found
