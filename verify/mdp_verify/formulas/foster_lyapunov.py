"""The Foster–Lyapunov and transversality conditions, which make a solution the true cost.

Relative values h that are bounded below give a drift condition, Ph − h = gain − cost, so the policy
costs at most the gain. It costs no less, nor does any policy that meets the optimality
inequalities, if E h(Xₙ)/n → 0 along some sequence whenever the cost is finite. Meyn and Tweedie,
Markov Chains and Stochastic Stability.

An unknown function f in the costs is first held constant from some level on. Its part of h is then
bounded, and no policy costs more than it did. The formulas tend to those of f as that level rises.
"""

from __future__ import annotations

from typing import NamedTuple

from mdp_core.symbolic.exponential_polynomials import LEVEL, Term
from mdp_core.symbolic.rational_functions import NoFormula, Ratio, RationalFunction
from mdp_core.symbolic.signs import ParameterRegion
from mdp_core.symbolic.step_functions import vanishes_where_constant
from mdp_verify.formulas.poisson import Place, Values, Zone
from mdp_verify.formulas.quasi_birth_death import ActionTuple, Choice, Phase

_KEEP_CAP = "Keep the cap at a small value, as in `cap == 10`; or for numbers, use `solve`."


class Diverges(NoFormula):
    """The equations have a solution, but it is not the cost."""


class Order(NamedTuple):
    """The growth of n ** degree × base ** n."""

    base: Ratio
    degree: int


def compare(region: ParameterRegion, a: Order | Term, b: Order | Term) -> int:
    return region.sign(a.base - b.base) or (a.degree > b.degree) - (a.degree < b.degree)


def leading(region: ParameterRegion, terms: list[Term]) -> Term | None:
    """The term that outgrows the others."""
    best = None
    for term in terms:
        if not region.shows(term.base, strict=True):
            raise NoFormula("A cost alternates in sign as it grows.")
        order = 1 if best is None else compare(region, term, best)
        if order == 0:
            raise NoFormula("Two different powers have the same base.", "Write them as one.")
        best = term if order > 0 else best
    return best


def _unbounded(region: ParameterRegion, ratio: Ratio) -> Term | None:
    """The leading term, if it has no bound."""
    constant, ratio = Order(region.field.one, 0), region.field.in_sums(ratio)[0]
    sized = ((t, t._replace(base=t.base * region.sign(t.base))) for t in region.field.terms(ratio))
    return leading(region, [t for t, size in sized if compare(region, size, constant) > 0])


def require_true_cost(values: Values, *, optimal: bool) -> None:
    """Show that the gain is the policy's cost; if `optimal`, also that it can bound all others."""
    values.require_finite()
    region, field, level = values.region, values.field, values.qbd.variable
    places = [Place(phase, Zone.HIGH) for phase in values.qbd.tail]
    tops = [top for place in places if (top := _unbounded(region, values.at(place)))]
    own = {p.phase: {values.action(p): values.choices(p)[values.action(p)]} for p in places}
    unknown = _require_monotone_part(values)
    if not tops:
        return
    if not all(field.is_fixed(top.coefficient) for top in tops):
        raise NoFormula(
            f"How fast the total cost grows with {level} depends on the charge or the threshold.",
            _KEEP_CAP,
        )
    rising = {region.sign(top.coefficient) for top in tops}
    costs = _directions(region, own)
    if len(costs) != 1 or (unknown and costs != {1}):
        raise NoFormula(
            f"As {level} grows, the costs must rise without bound, or else fall; here they do both "
            "or neither, while the total cost has no bound.",
            _KEEP_CAP,
        )
    (sign,) = costs
    if rising != costs:
        raise Diverges(
            f"The {'reward' if values.qbd.trace.rewards else 'cost'} diverges under the "
            f"policies tried: they do not bring {level} down fast enough.",
            "Assume parameters at which it is finite, or give a smaller discount factor.",
        )
    # Values that are bounded above bound every policy's cost from below, with no more conditions.
    offers = {p.phase: values.choices(p) for p in places} if optimal and sign > 0 else own
    top = tops[0]
    for other in tops:
        top = other if compare(region, other, top) > 0 else top
    if _directions(region, offers) != costs or not _is_paid_for(values, offers, top):
        raise NoFormula(
            f"Some action costs little however large {level} is, so a policy that lets {level} "
            "grow for ever may beat the one found, and that could not be ruled out.",
            _KEEP_CAP,
        )


def _require_monotone_part(values: Values) -> bool:
    """Whether an unknown function adds to the costs far up. It must make them, and h, rise."""
    region, field, level, found = values.region, values.field, values.qbd.variable, False
    for place in values.places:
        region.series += [own for own in field.in_sums(values.at(place))[1] if not own.line]
    for place in (Place(phase, Zone.HIGH) for phase in values.qbd.tail):
        for choice in values.choices(place).values():
            for own, times in field.in_sums(choice.cost)[1].items():
                assert own.line is not None
                if not field.is_fixed(times) or own.line[LEVEL] not in (0, 1):
                    raise NoFormula(
                        f"A cost is not a constant times {own.function}({level} + a number).",
                        "Make the whole of it the unknown function.",
                    )
                if own.line[LEVEL] and region.sign(times) != field.monotone[own.function]:
                    raise NoFormula(f"{own.function} lowers the costs as {level} grows.")
                found |= bool(own.line[LEVEL])
        rise = values.at(place._replace(offset=1)) - values.at(place)
        rise -= field.in_sums(rise)[0]
        if rise and not (
            vanishes_where_constant(field, rise, LEVEL)
            and region.shows(values.from_zero(rise, Zone.HIGH))
        ):
            raise NoFormula(
                f"With an unknown function in the costs, some action must reset {level}.",
                "Give the function as a formula.",
            )
    return found


def _directions(
    region: ParameterRegion, offers: dict[Phase, dict[ActionTuple, Choice]]
) -> set[int]:
    tops = (_unbounded(region, c.cost) for own in offers.values() for c in own.values())
    return {region.sign(top.coefficient) for top in tops if top}


def _is_paid_for(values: Values, offers: dict[Phase, dict[ActionTuple, Choice]], top: Term) -> bool:
    region = values.region
    polynomial = top.base == values.field.one
    if polynomial and values.qbd.discount is not None:
        return True  # the level rises by a bounded step, so the discount outweighs any polynomial
    rows = [(p, a, choice) for p, own in offers.items() for a, choice in own.items()]
    # Either h(next) is at most a multiple of the costs, and so has a bounded mean infinitely often;
    paying = _paying(region, offers, Order(top.base, top.degree))
    if all((p, a) in paying or not any(m.relative for m in c.moves) for p, a, c in rows):
        return True
    # or its steps are, and they average to 0 under every limit of the occupancy measures.
    links = {(p, move.phase) for p, _, choice in rows for move in choice.moves}
    far = {phase: values.at(Place(phase, Zone.HIGH)) for link in links for phase in link}
    gaps = (_unbounded(region, far[p] - far[q]) for p, q in sorted(links))
    if not polynomial or top.degree < 2 or any(g and compare(region, g, top) >= 0 for g in gaps):
        return False
    paying = _paying(region, offers, Order(top.base, top.degree - 1))
    return all((p, a) in paying and all(m.relative for m in c.moves) for p, a, c in rows)


def _paying(
    region: ParameterRegion, offers: dict[Phase, dict[ActionTuple, Choice]], order: Order
) -> set[tuple[Phase, ActionTuple]]:
    """The choices after which a cost of this order is paid within a few steps, with some chance."""
    rows = {(p, a): choice for p, own in offers.items() for a, choice in own.items()}
    tops = {key: _unbounded(region, choice.cost) for key, choice in rows.items()}
    paying = {key for key, top in tops.items() if top and compare(region, top, order) >= 0}
    for _ in offers:
        sure = {p for p, own in offers.items() if all((p, a) in paying for a in own)}
        paying |= {
            key
            for key, choice in rows.items()
            if key not in paying
            and any(m.relative and m.phase in sure and region.sign(m.weight) for m in choice.moves)
        }
    return paying


def limit(region: ParameterRegion, ratio: Ratio, variable: int = LEVEL) -> Ratio | None:
    """Where a rising function tends; None if it has no bound."""
    if not ratio:
        return ratio
    sides = []
    for poly in (ratio.above, ratio.below):
        terms = region.field.terms(RationalFunction(poly), variable)
        steady = [term for term in terms if region.sign(term.base) > 0]
        top = leading(region, steady)
        swings = (t._replace(base=-t.base) for t in terms if t not in steady)
        if top is None or any(compare(region, swing, top) >= 0 for swing in swings):
            raise NoFormula("The index alternates as it grows.")
        region.sign(top.coefficient)  # where it vanishes, another term leads
        sides.append(top)
    order = compare(region, *sides)
    if order > 0:
        return None
    return region.field.zero if order else sides[0].coefficient / sides[1].coefficient
