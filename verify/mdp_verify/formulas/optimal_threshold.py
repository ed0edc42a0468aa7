"""The optimal threshold where no charge moves it, as with a base-stock level or an N-policy.

It is the first at which the gain stops falling. The optimality inequalities are then proved from
those two facts about its neighbours: each is a non-negative combination of them, plus a remainder
that is non-negative for all parameters (Farkas's lemma).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import sympy

from mdp_core.symbolic.exponential_polynomials import THRESHOLD, collect
from mdp_core.symbolic.rational_functions import NoFormula, Ratio, RationalFunction
from mdp_core.symbolic.signs import ParameterRegion
from mdp_verify.formulas.foster_lyapunov import leading
from mdp_verify.formulas.poisson import Place, Values, Zone
from mdp_verify.formulas.quasi_birth_death import ActionTuple, Phase, QuasiBirthDeath
from mdp_verify.formulas.second_opinion.printed import THRESHOLD as SYMBOL
from mdp_verify.formulas.threshold_policies import ThresholdPolicy, pins
from mdp_verify.formulas.whittle import PolicyPath, Stage, live_phases

_NOT_SHOWN = NoFormula(
    "No threshold policy could be shown to be optimal.",
    "Name each cost in the assumptions, with its sign; or for numbers, use `solve`.",
)


class BestThreshold(NamedTuple):
    """The best of the policy's thresholds is optimal, unless the gain `always` is less.

    That is the gain of always taking the upper action. A stage's `high` is the rise in the gain.
    """

    policy: ThresholdPolicy
    path: PolicyPath
    always: Ratio | None


def optimal_threshold(
    qbd: QuasiBirthDeath, upper: ActionTuple, lower: ActionTuple
) -> BestThreshold:
    """All phases share the threshold; or one has it, and the others rest only at the floor."""
    live, level = live_phases(qbd), sympy.Symbol(str(qbd.variable))

    def among(phases: Sequence[Phase]) -> sympy.Basic:
        each = ([sympy.Eq(sympy.Symbol(n), x) for n, x in pins(qbd, p)] for p in phases)
        return sympy.Or(*(sympy.And(*own) for own in each))

    above = level >= sympy.Symbol(SYMBOL)
    if qbd.discount is not None:
        raise _NOT_SHOWN
    with suppress(NoFormula):
        return _ThresholdSearch(ThresholdPolicy(qbd, above, upper, lower), live[0]).run(None)
    for phase in live if live[1:] else ():
        others = among([p for p in live if p != phase])
        policy, rival = (
            ThresholdPolicy(qbd, above | own, upper, lower)
            for own in (others & (level > qbd.floor), others)
        )
        with suppress(NoFormula):
            return _ThresholdSearch(policy, phase).run(rival)
    raise _NOT_SHOWN


class _ThresholdSearch:
    def __init__(self, policy: ThresholdPolicy, phase: Phase):
        self.policy, self.phase, self.qbd = policy, phase, policy.qbd
        self.region, self.field = self.qbd.region, self.qbd.field

    def run(self, rival: ThresholdPolicy | None) -> BestThreshold:
        """`rival` has one gain at every threshold.

        If that is less than the policy's least, it is less than the policy's at every threshold.
        So the rival is optimal, if some threshold of its own is optimal wherever that holds.
        """
        field, policy, floor = self.field, self.policy, self.qbd.floor
        general = policy.values(optimal=True)
        own = {t: policy.values(t, optimal=True) for t in range(floor, general.first)}

        def gain(t: int | None) -> Ratio:
            if t is not None and t in own:
                return own[t].gain
            return general.gain if t is None else field.at(general.gain, threshold=(0, 0, t))

        def rise(_: Values, t: int | None) -> Ratio:
            later = field.at(general.gain, threshold=(0, 1, 1)) if t is None else gain(t + 1)
            return later - gain(t)

        lowest = floor + bool(rival or self.region.shows(gain(floor) - gain(floor + 1)))
        always = None if rival is None else gain(floor)
        stages = self._stages(policy, lowest, rise)
        self._require_one_minimum(stages)
        self._prove(stages, lambda t: [] if always is None else [always - gain(t)])
        if rival is not None:
            assert always is not None
            theirs = self._stages(rival, lowest, self._waiting)
            if any(stage.values.gain != always for stage in theirs):
                raise _NOT_SHOWN
            self._prove(theirs, lambda t: [gain(t) - always])
        return BestThreshold(
            policy, PolicyPath(policy.action, stages[:-1], stages[-1:], None), always
        )

    def _require_one_minimum(self, stages: list[Stage]) -> None:
        """Once the gain has stopped falling, it never falls again."""
        values, low, high, _ = stages[-1]
        assert low is not None and high is not None
        rises = [stage.high for stage in stages[:-1]]
        if self.field.at(low, threshold=(0, 0, values.first)) != rises[-1]:
            raise _NOT_SHOWN
        for rise, later in pairwise(rises):
            assert rise is not None and later is not None
            self._require(later, [rise])
        self._require(values.from_zero(high), [values.from_zero(low)])

    def _waiting(self, values: Values, t: int | None) -> Ratio:
        """What it costs to wait for one more level, where the gain does not tell."""
        return values.excess(self._place(t), self.policy.otherwise)

    def _place(self, t: int | None) -> Place:
        return Place(self.phase, Zone.NEAR) if t is None else Place(self.phase, Zone.FIXED, t)

    def _stages(
        self, policy: ThresholdPolicy, lowest: int, rise: Callable[[Values, int | None], Ratio]
    ) -> list[Stage]:
        """In each, `high` is the rise, and `low` that of the threshold before.

        The rise ends up positive. So some stage has `low` < 0 <= `high`.
        """
        field, general, stages = self.field, policy.values(optimal=True), list[Stage]()
        for t in range(lowest, general.first):
            values, low = policy.values(t, optimal=True), stages[-1].high if stages else None
            stages.append(Stage(values, low, rise(values, t), self._place(t)))
        high = rise(general, None)
        low = field.at(high, threshold=(0, 1, -1))
        first = field.at(low, threshold=(0, 0, general.first))
        self._require(-first, [-rise(stages[-1].values, general.first - 1)])
        sign = self.region.essential(general.from_zero(high))
        top = leading(self.region, field.terms(sign, THRESHOLD))
        if top is None or not self.region.shows(top.coefficient, strict=True):
            raise _NOT_SHOWN
        return [*stages, Stage(general, low, high, self._place(None))]

    def _prove(self, stages: list[Stage], more: Callable[[int | None], list[Ratio]]) -> None:
        for values, low, high, place in reversed(stages):
            assert high is not None and place is not None
            t = None if values.symbolic else place.offset
            known = [*([] if low is None else [-low]), high, *more(t)]
            for at, excess in values.alternatives():
                goal, *facts = (values.from_zero(own, at.zone) for own in (excess, *known))
                self._require(goal, facts)

    def _require(self, goal: Ratio, facts: list[Ratio]) -> None:
        if not _follows(self.region, goal, facts):
            raise _NOT_SHOWN


def _follows(region: ParameterRegion, goal: Ratio, facts: list[Ratio]) -> bool:
    """Whether it is shown to be non-negative wherever the facts are.

    Each multiplier is guessed as the one that cancels a generator.
    """
    if region.shows(goal):
        return True
    if any(fact and region.shows(goal / fact) for fact in facts):
        return True
    for k, fact in enumerate(facts):
        for generator in sorted(goal.generators & fact.generators, reverse=True):
            ours, theirs = _slope(goal, generator), _slope(fact, generator)
            if not (ours and theirs and region.shows(times := ours / theirs)):
                continue
            if _follows(region, goal - times * fact, facts[:k] + facts[k + 1 :]):
                return True
    return False


def _slope(ratio: Ratio, generator: int) -> Ratio | None:
    """None unless it is affine in the generator."""
    parts = collect(ratio.above, [generator])
    if max(parts) != (1,) or ratio.below.degrees()[generator]:
        return None
    return RationalFunction(parts[1,], ratio.below)
