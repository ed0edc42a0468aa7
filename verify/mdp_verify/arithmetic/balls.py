"""The values found in ball arithmetic, where floating point is too coarse and rationals too long.

Johansson, Arb: efficient arbitrary-precision midpoint-radius interval arithmetic. Policy iteration
runs on balls, and the values come back as floats that are right to their last bits. Actions tie
only if their balls overlap.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from flint import arb, ctx

from mdp_core.linalg.rational_elimination import dot
from mdp_core.model.rational import RationalModel
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.derived import under
from mdp_core.runtime.numbers import EPS, Vector
from mdp_core.runtime.rationals import exact_discount
from mdp_core.solvers.methods.rational_policy_iteration import Optimum
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.trial import SOME_ERROR

_PRECISIONS = 320, 1280, 5120  # tuned: bits, each tried if the last leaves the balls wide
_NARROW = 2.0**-100  # a radius, against the size of its value


class Enclosed(NamedTuple):
    result: Evaluation  # with these values
    sets: ActionSets | None  # of an optimum


def enclosed(start: Evaluation, unit: float) -> Enclosed | None:
    """`start` is of the long run, and `unit` the size of the finest comparisons. None if gains
    differ by state, or the balls stay wide."""
    exact, first = RationalModel(start.model), start.policy.actions_taken
    if exact.time:
        return None
    if not start.is_optimal:
        exact, first = RationalModel(under(exact.flat, start.policy.table)), 0 * first
    for bits in _PRECISIONS:
        with ctx.workprec(bits):
            balls = copy.copy(exact)
            balls.rows = [{t: arb(p) for t, p in row.items()} for row in exact.rows]
            balls.cost = [arb(cost) for cost in exact.cost]
            found = start.criterion.exactly(balls, first, bias=True, max_dense=0)
            h, radii = _floats(found.h)
            if found.gains and any(gain != found.gains[0] for gain in found.gains):
                return None
            if np.isfinite(h).all() and (radii <= _NARROW * np.maximum(np.abs(h), unit)).all():
                sets = _sets(balls, found, start) if start.is_optimal else None
                break
    else:
        return None
    policy = exact.flat.row_action[found.rows] if start.is_optimal else start.estimate.policy
    estimate = replace(start.estimate, policy=policy, stop=Stop.CONVERGED, gains=None, chain=None)
    estimate = replace(estimate, h=h, h_errors=radii + EPS * np.abs(h))
    return Enclosed(type(start)(start.model, start.criterion, estimate), sets)


def _floats(balls: list[arb]) -> tuple[Vector, Vector]:
    middles, radii = np.array([(float(arb(x).mid()), float(arb(x).rad())) for x in balls]).T
    return middles, radii


def _sets(model: RationalModel, found: Optimum, start: Evaluation) -> ActionSets:
    flat, factor = model.flat, exact_discount(start.criterion.discount)
    ahead = found.h if factor is None else [factor * x for x in found.h]
    q = [cost + dot(row, ahead) for cost, row in zip(model.cost, model.rows, strict=True)]
    regret, radii = _floats([x - q[found.rows[s]] for x, s in zip(q, flat.row_state, strict=True)])
    best, firsts = [r for own in found.optimal for r in own], flat.first_row[:-1]
    regret[best] = np.inf
    tolerance = np.maximum(2 * np.maximum.reduceat(radii, firsts), SOME_ERROR)
    lead = np.minimum.reduceat(regret, firsts)
    state, action = flat.row_state[best], flat.row_action[best]
    return ActionSets.of(state, action, tolerance=tolerance, lead=lead)
