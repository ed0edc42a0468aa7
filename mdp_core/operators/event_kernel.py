"""The compiled sums over runs of lanes; `events` explains the terms and plans them."""

from typing import Any, NamedTuple

import numpy as np

from mdp_core.base.jit import NO_ALLOCATION, njit
from mdp_core.base.numbers import Ints, Vector

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, **NO_ALLOCATION}


class Plan(NamedTuple):
    """The common terms come first, one for each component.

    An outer component's term has a row for each state, from its `first` on. A lane component's has
    `segments`, from `first` to `stop`: (lane, stop, step to the successor, place in `weight`).
    A term's `edges` are lines (to, from, rival) of the scratch: to = min(rival, from + term).
    """

    leak: float
    slot: Ints  # where h has each run; empty if it has them all, in order
    shape: Ints
    stride: Ints  # of each outer component, in runs
    terms: Ints  # (component, first, stop)
    cost: Vector
    indptr: Ints
    successor: Ints
    probability: Vector
    lane_cost: Vector  # by term; the first has that of all common terms
    segments: Ints
    weight: Vector
    first_edge: Ints
    edges: Ints


@njit(forceinline=True, **_OPTIONS)
def _slot(plan: Plan, run: int) -> int:
    return plan.slot[run] if len(plan.slot) else run


@njit(forceinline=True, **_OPTIONS)
def _add_events(plan: Plan, term: int, state: int, run: int, h: Vector, out: Vector) -> None:
    k, first, base = plan.terms[term, 0], plan.terms[term, 1], _slot(plan, run) * len(out)
    if k >= len(plan.stride):
        for segment in range(first, plan.terms[term, 2]):
            start, stop = plan.segments[segment, 0], plan.segments[segment, 1]
            y, x, w = out[start:stop], h[base + start :], plan.weight[plan.segments[segment, 3] :]
            z = h[base + start + plan.segments[segment, 2] :]
            for i in range(len(y)):
                y[i] += w[i] * (z[i] - x[i])
        return
    x = h[base:]
    for e in range(plan.indptr[first + state], plan.indptr[first + state + 1]):
        p = plan.probability[e]
        z = h[_slot(plan, run + (plan.successor[e] - state) * plan.stride[k]) * len(out) :]
        for i in range(len(out)):
            out[i] += p * (z[i] - x[i])


@njit(forceinline=True, **_OPTIONS)
def _sum_terms(
    plan: Plan, first: int, stop: int, states: Ints, run: int, h: Vector, out: Vector
) -> None:
    paid, cost = 0.0, plan.lane_cost[first]
    for term in range(first, stop):
        k = plan.terms[term, 0]
        if k < len(plan.stride):
            paid += plan.cost[plan.terms[term, 1] + states[k]]
    for i in range(len(out)):
        out[i] = paid + cost[i]
    for term in range(first, stop):
        _add_events(plan, term, states[plan.terms[term, 0]], run, h, out)


@njit(forceinline=True, **_OPTIONS)
def _locate(plan: Plan, run: int, states: Ints) -> None:
    for k in range(len(plan.stride)):
        states[k] = run // plan.stride[k] % plan.shape[k]


@njit(**_OPTIONS)
def backup(
    start: int, stop: int, plan: Plan, h: Vector, out: Vector, states: Ints, scratch: Vector
) -> tuple[float, float, float]:
    """`scratch` has the common terms, the least sum, running minima, and four lines to work in."""
    own, lanes = scratch[-1], scratch.shape[1]
    lower, upper, size = scratch[-2], scratch[-3], scratch[-4]
    least = scratch[1]
    for i in range(lanes):
        lower[i], upper[i], size[i] = np.inf, -np.inf, 0.0
    for run in range(start, stop):
        _locate(plan, run, states)
        _sum_terms(plan, np.int64(0), len(states), states, run, h, scratch[0])
        for term in range(len(states), len(plan.terms)):
            if plan.first_edge[term] < plan.first_edge[term + 1]:
                _sum_terms(plan, term, term + 1, states, run, h, own)
            for edge in range(plan.first_edge[term], plan.first_edge[term + 1]):
                to, source, rival = plan.edges[edge, 0], plan.edges[edge, 1], plan.edges[edge, 2]
                after, before, other = scratch[to], scratch[source], scratch[max(rival, 0)]
                if rival < 0:
                    for i in range(lanes):
                        after[i] = before[i] + own[i]
                elif rival == to:  # apart, or the compiler would fear an overlap
                    for i in range(lanes):
                        after[i] = min(after[i], before[i] + own[i])
                else:
                    for i in range(lanes):
                        after[i] = min(other[i], before[i] + own[i])
        x, y = h[_slot(plan, run) * lanes :], out[_slot(plan, run) * lanes :]
        for i in range(lanes):
            y[i] = least[i] - plan.leak * x[i]
        for i in range(lanes):
            lower[i], upper[i] = min(lower[i], y[i]), max(upper[i], y[i])
            size[i] = max(size[i], abs(x[i]))
    low, high, large = np.inf, -np.inf, 0.0
    for i in range(lanes):
        low, high, large = min(low, lower[i]), max(high, upper[i]), max(large, size[i])
    return low, high, large


@njit(**_OPTIONS)
def changes(
    plan: Plan, runs: Ints, terms: Ints, h: Vector, states: Ints, own: Vector, out: Vector
) -> None:
    """What each joint action, given by its `terms`, adds to h: (actions, runs, lanes)."""
    lanes = own.shape[1]
    for r in range(len(runs)):
        _locate(plan, runs[r], states)
        common, x = own[0], h[_slot(plan, runs[r]) * lanes :]
        _sum_terms(plan, np.int64(0), len(states), states, runs[r], h, common)
        for term in range(len(states), len(plan.terms)):
            _sum_terms(plan, term, term + 1, states, runs[r], h, own[term])
        for action in range(len(terms)):
            y = out[action, r]
            for i in range(lanes):
                y[i] = common[i]
            for term in terms[action]:
                z = own[term]
                for i in range(lanes):
                    y[i] += z[i]
            for i in range(lanes):
                y[i] -= plan.leak * x[i]
