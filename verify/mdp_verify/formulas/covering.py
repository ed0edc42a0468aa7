"""Cover the parameters with finitely many policies, each optimal where its inequalities hold."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from random import Random

from mdp_core.tracing import Inequality, Poly
from mdp_verify.formulas.algebra import NoFormula, Ratio
from mdp_verify.formulas.growth import Diverges, require_true_cost
from mdp_verify.formulas.indices import drift
from mdp_verify.formulas.ladder import MOST_LEVELS, Action, Ladder, Phase
from mdp_verify.formulas.poisson import Place, Policy, Values, Zone, evaluate
from mdp_verify.formulas.signs import Region, Sample, draw

_MOST_PIECES = 24  # tuned: a longer list is no formula that a person would read
_MOST_ROUNDS = 50  # of policy iteration, which takes under ten as a rule
_OPTIMAL = "the policy is optimal far up"


def cover(
    ladder: Ladder, discount: Poly | None
) -> Iterator[tuple[list[Inequality], Ratio, Values]]:
    """Pieces of the region: each one's conditions, its gain, and its policy's values."""
    region, rng = ladder.region, Random(0)
    logic, left = region.case.logic, region.case
    point: Sample | None = region.samples[0]
    for _ in range(_MOST_PIECES):
        if point is None:
            raise NoFormula("No rational values were found among the parameters that are left.")
        pins = [
            logic.inequality((Poly.of(name) - value) * side)
            for name, value in point.items()
            for side in (1, -1)
        ]
        there = Region(region.case.given(*pins), region.field.parameters, region.deadline)
        policy = _optimal(Ladder(ladder.trace, there, discount))
        values = evaluate(ladder, policy)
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
    raise NoFormula(
        f"More than {_MOST_PIECES} policies are optimal somewhere. Narrow the assumptions."
    )


def _optimal(ladder: Ladder) -> Policy:
    """Policy iteration, where every parameter is a number."""
    failure = None
    for action in sorted(ladder.actions, key=lambda action: drift(ladder, action)):
        try:
            return _improved(ladder, action)
        except NoFormula as error:
            failure = failure or error
    assert failure is not None
    raise failure


def _improved(ladder: Ladder, start: Action) -> Policy:
    policy, top = Policy(lambda _: start, 0), ladder.floor + MOST_LEVELS
    for _ in range(_MOST_ROUNDS):
        values = evaluate(ladder, policy)
        try:
            require_true_cost(values, optimal=False)
        except Diverges:
            if policy.edge:  # it is no longer the first policy, whose cost was finite
                raise NoFormula("Policy iteration met a policy of infinite cost.") from None
            raise
        table, changed = {}, False
        far = {p: _far(values, p) for p in ladder.tail}
        for phase, level in ladder.states(top):
            place = Place(phase, Zone.FIXED, level)
            own = values.action(place if level < values.inner else Place(phase, Zone.HIGH))
            excess = far[phase] if level >= values.inner else _excesses(values, place)
            sizes = {a: ladder.region.value(gap, level=level) or 0 for a, gap in excess.items()}
            table[phase, level] = best = min(sizes, key=lambda a: (sizes[a], a != own))
            changed |= best != own
        if not changed:
            return policy
        policy = _tabled(table, {phase: table[phase, top - 1] for phase in ladder.tail})
    raise NoFormula("Policy iteration does not settle.")


def _far(values: Values, phase: Phase) -> dict[Action, Ratio]:
    return _excesses(values, Place(phase, Zone.HIGH))


def _excesses(values: Values, place: Place) -> dict[Action, Ratio]:
    return {action: values.excess(place, action) for action in values.choices(place)}


def _tabled(table: dict[tuple[Phase, int], Action], tail: dict[Phase, Action]) -> Policy:
    special = [level for (phase, level), action in table.items() if action != tail.get(phase)]

    def choose(place: Place) -> Action:
        fixed = place.zone is Zone.FIXED and (place.phase, place.offset) in table
        return table[place.phase, place.offset] if fixed else tail[place.phase]

    return Policy(choose, max(special, default=0) + 1)
