"""A constant in every cost changes no policy, and takes the digits that the choice rests on."""

from dataclasses import replace

import numpy as np

from mdp_core.base.numbers import EPS
from mdp_core.model import MDP, Coupled, Model
from mdp_core.operators.bracket import Bracket, Estimate, Stop

_STANDS_OUT = 64  # times the gap to the next cost; a lower level takes under two digits


def _level(mdp: MDP) -> float:
    """The cost nearest 0, if all have one sign and it dwarfs their differences; else 0."""
    cost = mdp.cost if mdp.cost[0] > 0 else -mdp.cost
    least = cost.min()
    near = cost[cost < least + least / _STANDS_OUT] if least > 0 else cost[:0]
    stands_out = len(near) == len(cost) or (near > least).any()
    return float(np.sign(mdp.cost[0]) * least) if stands_out else 0.0


def without_level(model: Model) -> tuple[Model, float]:
    """The model less its constant, and that constant."""
    if isinstance(model, Coupled):
        own = {id(part): without_level(part) for part in dict.fromkeys(model.components)}
        parts, levels = zip(*(own[id(part)] for part in model.components), strict=True)
        return (Coupled(parts, model.budgets), sum(levels)) if any(levels) else (model, 0.0)
    if not (level := _level(model)):
        return model, 0.0
    return replace(model, cost=model.cost - level, origin=None, typed=None), level


def raised(bracket: Bracket, by: float, roundings: float = 4) -> Bracket:
    slack = roundings * EPS * abs(by)
    lower, upper = bracket.lower + by - slack, bracket.upper + by + slack
    return Bracket(lower - EPS * abs(lower), upper + EPS * abs(upper), bracket.rounding + slack)


def with_level(
    found: Estimate, by: float, tol: float, *, total: bool, roundings: float
) -> Estimate:
    """The estimate for the model whose gain, or else `total`, is greater `by` so much."""
    bracket, errors, stop = raised(found.bracket, by, roundings), found.h_errors, found.stop
    if stop in (Stop.CONVERGED, Stop.ROUNDING):
        at_cost = stop is Stop.CONVERGED and tol > 2 * (roundings + 1) * EPS
        narrow = bracket.meets(tol) or (at_cost and bracket.lower <= 0 <= bracket.upper)
        stop = Stop.CONVERGED if narrow else Stop.ROUNDING
    if not total:
        gains = None if found.gains is None else found.gains + by
        return replace(found, bracket=bracket, stop=stop, gains=gains)
    h = found.h + by
    errors = None if errors is None else errors + EPS * (np.abs(h) + roundings * abs(by))
    return replace(found, bracket=bracket, stop=stop, h=h, h_errors=errors)
