"""A cost offset, a constant in every cost, changes no policy, but takes the digits that matter."""

import math
from dataclasses import replace

import numpy as np

from mdp_core.model import Model
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.numbers import EPS, Vector

_DIGITS = 2.0**10  # tuned: a loss of fewer bits than this is not worth mending, nor harmful


def common_part(costs: Vector, typical: float) -> float:
    """A constant worth subtracting from all the costs, or 0. No cost loses digits by it.

    It is the cost nearest to zero, or else `typical`, such as a cost in the initial state.
    """
    sizes = np.abs(costs)
    for base in filter(None, dict.fromkeys((float(costs[sizes.argmin()]), float(typical)))):
        rest = np.abs(costs - base)
        step = rest.min(where=rest > 0, initial=np.inf)
        if (abs(base) > _DIGITS * step or step == np.inf) and (rest <= _DIGITS * sizes).all():
            return base
    return 0.0


def _offset(costs: Vector) -> float:
    """Only costs of one sign have one: otherwise the answer could be far smaller than it."""
    cost = costs if costs[0] > 0 else -costs
    least = cost.min()
    near = cost[cost < least + least / _DIGITS] if least > 0 else cost[:0]
    stands_out = len(near) == len(cost) or (near > least).any()
    return float(np.sign(costs[0]) * least) if stands_out else 0.0


def without_offset(model: Model) -> tuple[Model, float]:
    """The model less a constant that is in every cost, and that constant."""
    offsets = {part: [*map(_offset, part.cost_terms)] for part in dict.fromkeys(model.components)}
    if not any(map(any, offsets.values())):
        return model, 0.0
    less = {
        part: part.with_cost_terms([*map(np.subtract, part.cost_terms, own)])
        for part, own in offsets.items()
    }
    total = math.fsum(x for part in model.components for x in offsets[part])
    return model.with_components(map(less.__getitem__, model.components)), total


def raised(bracket: Bracket, by: float, roundings: float = 4) -> Bracket:
    slack = roundings * EPS * abs(by)
    lower, upper = bracket.lower + by - slack, bracket.upper + by + slack
    return Bracket(lower - EPS * abs(lower), upper + EPS * abs(upper), bracket.rounding + slack)


def lift(found: Estimate, tol: float, *, total: bool) -> Estimate:
    """The estimate with its level put back into the gains, or else into the `total` values."""
    by, later, stop = found.offset, found.later, found.stop
    roundings = 4 if later is None else 2 * found.iterations  # a horizon adds it stage by stage
    bracket = raised(found.bracket, by, roundings)
    if stop in (Stop.CONVERGED, Stop.ROUNDING):
        stop = Stop.CONVERGED if bracket.meets(tol) else Stop.ROUNDING
    found = replace(found, bracket=bracket, stop=stop, offset=0.0)
    if not total:
        return replace(found, gains=None if found.gains is None else found.gains + by)
    h, errors = found.h + by, found.h_errors
    errors = None if errors is None else errors + EPS * (np.abs(h) + roundings * abs(by))
    later = later and later._replace(h=later.h + later.offset, offset=0.0)
    return replace(found, h=h, h_errors=errors, later=later)
