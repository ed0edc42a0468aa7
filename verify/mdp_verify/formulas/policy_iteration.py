"""Cover the parameters with finitely many policies, each optimal where its inequalities hold.

Each is found by policy iteration at one point (Howard, Dynamic Programming and Markov Processes).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from random import Random

from mdp_core.symbolic import Inequality, Poly
from mdp_core.symbolic.exponential_polynomials import FEWER_SYMBOLS
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.signs import ParameterRegion, Sample, draw
from mdp_verify.formulas.foster_lyapunov import Diverges, require_true_cost
from mdp_verify.formulas.poisson import Place, SymbolicPolicy, Values, Zone, evaluate
from mdp_verify.formulas.quasi_birth_death import MOST_LEVELS, ActionTuple, Phase, QuasiBirthDeath
from mdp_verify.formulas.whittle import drift

_MOST_PIECES = 24  # tuned: a longer list is no formula that a person would read
_MOST_ROUNDS = 50  # of policy iteration, which takes under ten as a rule
_FAR = 1_000  # tuned: the level whose best action is taken for all high ones, until proved
_OPTIMAL = "the policy is optimal far up"


def cover(
    qbd: QuasiBirthDeath, discount: Poly | None
) -> Iterator[tuple[list[Inequality], Ratio, Values]]:
    """Pieces of the region: each one's conditions, its gain, and its policy's values."""
    region, rng = qbd.region, Random(0)
    logic, left = region.case.logic, region.case
    point: Sample | None = region.samples[0]
    for _ in range(_MOST_PIECES):
        if point is None:
            raise NoFormula(
                "No rational values were found among the parameters that are left.", FEWER_SYMBOLS
            )
        pins = [
            logic.inequality((Poly.of(name) - value) * side)
            for name, value in point.items()
            for side in (1, -1)
        ]
        there = ParameterRegion(region.case.given(*pins), region.field.parameters)
        policy = _optimal(QuasiBirthDeath(qbd.trace, there, discount, qbd.pair))
        values = evaluate(qbd, policy)
        require_true_cost(values, optimal=True)
        gaps = [
            (values.from_zero(excess, place.zone), place.zone)
            for place, excess in values.alternatives()
        ]
        corners = (region.field.at(gap, (0, 0, 0)) for gap, _ in gaps)
        needed = region.case.without_repeats([region.condition(corner) for corner in corners])
        for gap, zone in gaps:
            if zone is Zone.HIGH:
                region.within(needed).require(gap, _OPTIMAL)
        yield needed, values.gain, values
        if not needed:
            return
        logic = replace(logic, clauses=[*logic.clauses, tuple(map(logic.negation, needed))])
        left = logic.case(left.facts)
        if not left.possible:
            return
        point = draw(left, region.field.parameters, rng)
    raise NoFormula(f"More than {_MOST_PIECES} policies are optimal somewhere.", FEWER_SYMBOLS)


def _optimal(qbd: QuasiBirthDeath) -> SymbolicPolicy:
    """Policy iteration, where every parameter is a number."""
    failure = None
    actions = sorted(qbd.actions, key=lambda action: drift(qbd, action))
    for action in actions:
        try:
            return _improved(qbd, action, actions[-1])
        except NoFormula as error:
            failure = failure or error
    assert failure is not None
    raise failure


def _improved(qbd: QuasiBirthDeath, start: ActionTuple, below_zero: ActionTuple) -> SymbolicPolicy:
    policy = SymbolicPolicy(lambda place: below_zero if qbd.is_negative(place.phase) else start, 0)
    top = qbd.floor + MOST_LEVELS
    for _ in range(_MOST_ROUNDS):
        values = evaluate(qbd, policy)
        try:
            require_true_cost(values, optimal=False)
        except Diverges:
            if policy.edge:  # it is no longer the first policy, whose cost was finite
                raise NoFormula("Policy iteration met a policy of infinite cost.") from None
            raise
        table, changed = {}, False
        far = {p: _excesses(values, Place(p, Zone.HIGH)) for p in qbd.tail}
        tail = {p: _best(values, own, _FAR, Place(p, Zone.HIGH)) for p, own in far.items()}
        for phase, level in qbd.states(top):
            place = Place(phase, Zone.FIXED, level)
            if level >= values.inner:
                place = Place(phase, Zone.HIGH)
            excess = far[phase] if place.zone is Zone.HIGH else _excesses(values, place)
            table[phase, level] = _best(values, excess, level, place)
            changed |= table[phase, level] != values.action(place)
        if not changed:
            return policy
        policy = _tabled(table, tail)
    raise NoFormula("Policy iteration does not settle.")


def _best(
    values: Values, excesses: dict[ActionTuple, Ratio], level: int, place: Place
) -> ActionTuple:
    """At a tie, the policy's own action."""
    sizes = {a: values.region.value(gap, level=level) or 0 for a, gap in excesses.items()}
    return min(sizes, key=lambda action: (sizes[action], action != values.action(place)))


def _excesses(values: Values, place: Place) -> dict[ActionTuple, Ratio]:
    return {action: values.excess(place, action) for action in values.choices(place)}


def _tabled(
    table: dict[tuple[Phase, int], ActionTuple], tail: dict[Phase, ActionTuple]
) -> SymbolicPolicy:
    special = [level for (phase, level), action in table.items() if action != tail.get(phase)]

    def choose(place: Place) -> ActionTuple:
        fixed = place.zone is Zone.FIXED and (place.phase, place.offset) in table
        return table[place.phase, place.offset] if fixed else tail[place.phase]

    return SymbolicPolicy(choose, max(special, default=0) + 1)
