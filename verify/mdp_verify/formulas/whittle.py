"""Whittle indices in closed form: the charges at which an arm's optimal policy changes.

Each policy rests in one more state than the last, so the passive sets grow. The optimality
inequalities are affine in the charge, so they are proved at the two ends of each policy's interval.
Whittle, Restless Bandits: Activity Allocation in a Changing World.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from mdp_core.symbolic.exponential_polynomials import LEVEL, THRESHOLD
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.step_functions import vanishes_where_constant
from mdp_verify.formulas.foster_lyapunov import Diverges, limit, require_true_cost
from mdp_verify.formulas.poisson import Place, SymbolicPolicy, Values, Zone, evaluate
from mdp_verify.formulas.quasi_birth_death import ActionTuple, Phase, QuasiBirthDeath

_OPTIMAL = "the states switch level by level as the charge rises"
_LOOKAHEAD = 2  # tuned: how many of a phase's lowest levels may be the next to switch


class Stage(NamedTuple):
    """A policy that is optimal from the charge `low` to `high`, where `switching` switches.

    None is no end. A place in the zone HIGH stands for its whole phase.
    """

    values: Values
    low: Ratio | None
    high: Ratio | None
    switching: Place | None


@dataclass
class PolicyPath:
    """`upper` is taken from a threshold upwards, and pays the charge."""

    upper: ActionTuple
    first: list[Stage]
    general: list[Stage]  # with the threshold as a symbol: one for each phase that has one
    last: Stage | None  # never to take `upper`, if some charge makes that optimal


def policy_path(qbd: QuasiBirthDeath, actions: tuple[ActionTuple, ActionTuple]) -> PolicyPath:
    """The action that brings the level down faster is tried first as the upper one."""
    if qbd.folded:
        raise NoFormula(
            f"{qbd.variable} has no lower bound, and an index needs one.", "Give it a floor."
        )
    upper, lower = sorted(actions, key=lambda action: drift(qbd, action))
    try:
        return _Search(qbd, upper, lower).run()
    except Diverges:
        raise
    except NoFormula as first:
        if not qbd.tail or drift(qbd, upper) < drift(qbd, lower):
            raise
        try:
            return _Search(qbd, lower, upper).run()
        except NoFormula:
            raise first from None


def drift(qbd: QuasiBirthDeath, action: ActionTuple) -> tuple[float, float]:
    """Far up, at a sample: the chance that the level is not reset, and its mean step."""
    offers = (qbd.choices(phase, None) for phase in qbd.tail if not qbd.is_negative(phase))
    moves = [move for own in offers for move in own.get(action, next(iter(own.values()))).moves]
    weights = [(float(qbd.region.value(m.weight, level=qbd.edge) or 0), m) for m in moves]
    resets = sum(weight for weight, move in weights if not move.relative)
    return -resets, sum(weight * move.level for weight, move in weights if move.relative)


def live_phases(qbd: QuasiBirthDeath) -> list[Phase]:
    """Those that have a threshold: far up they offer a choice, and it affects the next state."""
    choosing = (p for p in qbd.tail if len(qbd.choices(p, None)) > 1)
    return [p for p in choosing if not (qbd.is_idle(p) or qbd.is_negative(p))]


def threshold_policy(
    starts: dict[Phase, int], upper: ActionTuple, lower: ActionTuple
) -> SymbolicPolicy:
    """In each phase of `starts`, take `upper` from the threshold plus that number upwards."""

    def choose(place: Place) -> ActionTuple:
        start = starts.get(place.phase)
        near = start is not None and place.zone is Zone.NEAR and place.offset >= start
        return upper if near or (start is not None and place.zone is Zone.HIGH) else lower

    return SymbolicPolicy(choose, None)


class _Search:
    def __init__(self, qbd: QuasiBirthDeath, upper: ActionTuple, lower: ActionTuple):
        self.qbd, self.upper, self.lower = qbd, upper, lower
        self.region, self.field = qbd.region, qbd.field
        self.live = live_phases(qbd)
        self.idle = [p for p in qbd.tail if p not in self.live and len(qbd.choices(p, None)) > 1]

    def run(self) -> PolicyPath:
        general, reached = self._general() if self.live else ([], self.qbd.edge)
        for stage in general:
            self._prove(stage)
        first = self._first(reached)
        if not first:
            raise NoFormula("No state offers both actions.", "Name two that one state offers.")
        joint = first[-1].high
        if general:
            assert general[0].low is not None
            if joint != self.field.at(general[0].low, threshold=(0, 0, reached)):
                raise NoFormula("The states do not switch in the order of their levels.")
            assert general[-1].high is not None
            if self.field.has_sums(general[-1].high):
                self._require_rest_beyond(general)
                return PolicyPath(self.upper, first, general, None)
            joint = limit(self.region, general[-1].high, THRESHOLD)
        last = None
        if joint is not None:
            last = Stage(self._evaluate(SymbolicPolicy(lambda _: self.lower, 0)), joint, None, None)
            self._prove(last)
        return PolicyPath(self.upper, first, general, last)

    def _require_rest_beyond(self, general: list[Stage]) -> None:
        """With an unknown function: at a charge above every index, it is optimal always to rest.

        Hold the function constant from some level on. That lowers every cost and every index. If
        the indices then end up constant, all high states tie at that charge, and resting is optimal
        from there on. Its cost tends to the true one as that level rises.
        """
        field, (values, _, high, _) = self.field, general[-1]
        assert high is not None and general[0].low is not None
        known = field.in_sums(high)[0]
        if not self.region.shows(values.from_zero(high - known)):
            raise NoFormula("A steeper cost may lower the index.")
        if limit(self.region, known, THRESHOLD) is None:
            return  # no charge is above every index
        offers = (values.choices(place) for place in values.places)
        if not vanishes_where_constant(field, high - general[0].low, THRESHOLD) or any(
            self.upper in own and self.lower not in own for own in offers
        ):
            raise NoFormula(
                "It could not be shown that resting is optimal at a charge above every index.",
                "Make the whole cost of the level one unknown function.",
            )

    def _evaluate(self, policy: SymbolicPolicy) -> Values:
        return evaluate(self.qbd, policy, self.upper)

    def _general(self) -> tuple[list[Stage], int]:
        """The phases pass each level one after another, in the order that they do at a sample."""

        def policy(passed: list[Phase]) -> Values:
            starts = {phase: int(phase in passed) for phase in self.live}
            return self._evaluate(threshold_policy(starts, self.upper, self.lower))

        level = policy([])
        require_true_cost(level, optimal=False)
        charges = {p: self._crossing(level, Place(p, Zone.NEAR)) for p in self.live}
        order = sorted(
            self.live, key=lambda p: self.region.value(charges[p], threshold=level.first) or 0
        )
        policies = [level, *(policy(order[:k]) for k in range(1, len(order)))]
        reached = max(values.first for values in policies)
        if any(values.first != reached for values in policies):
            raise NoFormula("The phases do not share one threshold.")
        places = [Place(phase, Zone.NEAR) for phase in order]
        highs = list(map(self._crossing, policies, places))
        lows = [self.field.at(highs[-1], threshold=(0, 1, -1)), *highs[:-1]]
        return list(map(Stage, policies, lows, highs, places)), reached

    def _first(self, reached: int) -> list[Stage]:
        """The states below `reached`, and the phases in which the action changes only the cost."""
        qbd = self.qbd
        whole = [Place(phase, Zone.HIGH) for phase in self.idle]
        waiting = [
            Place(phase, Zone.FIXED, level)
            for phase, level in qbd.states(reached)
            if len(qbd.choices(phase, level)) > 1 and phase not in self.idle
        ]
        waiting = whole + waiting
        stages: list[Stage] = []
        while waiting:
            values = self._evaluate(self._resting({s.switching for s in stages if s.switching}))
            near = waiting[: len(whole) + _LOOKAHEAD * len(qbd.phases)]
            place = min(near, key=lambda place: self._sampled(values, place))
            high = self._crossing(values, place)
            if self.field.varies(high, LEVEL):
                raise NoFormula(
                    f"In some phase the action changes only the cost, by an amount that depends on "
                    f"{qbd.variable}."
                )
            stages.append(Stage(values, stages[-1].high if stages else None, high, place))
            self._prove(stages[-1])
            waiting.remove(place)
        return stages

    def _resting(self, passed: set[Place]) -> SymbolicPolicy:
        def choose(place: Place) -> ActionTuple:
            rests = place in passed or Place(place.phase, Zone.HIGH) in passed
            return self.lower if rests else self.upper

        return SymbolicPolicy(choose, max((place.offset + 1 for place in passed), default=0))

    def _sampled(self, values: Values, place: Place) -> tuple[bool, object]:
        parts = self.field.in_charge(values.excess(place, self.lower))
        excess, slope = (self.region.value(part) or 0 for part in parts)
        return (False, excess / -slope) if slope < 0 else (True, 0)

    def _crossing(self, values: Values, place: Place) -> Ratio:
        """The charge at which the two actions tie."""
        excess, slope = self.field.in_charge(values.excess(place, self.lower))
        if not (slope and values.unique):
            raise NoFormula(
                "The average cost does not tell the actions apart in some state, at any charge.",
                "Give a discount, here or to `index`.",
            )
        return excess / -slope

    def _prove(self, stage: Stage) -> None:
        values, low, high, switching = stage
        region, field = self.region, self.field
        require_true_cost(values, optimal=True)
        if switching is not None:
            _, slope = field.in_charge(values.excess(switching, self.lower))
            what = "resting in one more state saves on the charge"
            region.require(values.from_zero(-slope, switching.zone), what, strict=True)
        if low is not None and high is not None:
            region.require(values.from_zero(high - low), _OPTIMAL)
        for place, excess in values.alternatives():
            free, slope = field.in_charge(excess)
            for end, outwards in ((low, -1), (high, 1)):
                gap = slope * outwards if end is None else free + slope * end
                region.require(values.from_zero(gap, place.zone), _OPTIMAL)
