"""The compiled sums over runs of lanes; `events` explains the terms and plans them."""

from typing import Any, NamedTuple

import numpy as np

from mdp_core.runtime.jit import NO_ALLOCATION, njit
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.runtime.simd import greater, lesser

_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, **NO_ALLOCATION}


class EventPlan(NamedTuple):
    """The common terms come first, one for each component.

    An outer component's term has a row for each state, from its `first` on. A lane component's has
    `segments`, from `first` to `stop`: (lane, stop, step to the successor, place in `weight`).
    A term's `edges` are lines (to, from, rival) of the scratch: to = min(rival, from + term).
    """

    termination: float
    slot: Ints  # where h has each run; empty if it has them all, in order
    shape: Ints
    stride: Ints  # of each outer component, in runs
    terms: Ints  # (component, first, stop, its row of `lane_cost`)
    cost: Vector
    indptr: Ints
    successor: Ints
    probability: Vector
    lane_cost: Vector  # the distinct rows; the first term pays for all common ones
    segments: Ints
    weight: Vector
    first_edge: Ints
    edges: Ints


@njit(forceinline=True, **_OPTIONS)
def _slot(plan: EventPlan, run: int) -> int:
    return plan.slot[run] if len(plan.slot) else run


@njit(forceinline=True, **_OPTIONS)
def _sum_terms(
    plan: EventPlan, first: int, stop: int, states: Ints, run: int, h: Vector, out: Vector
) -> None:
    """The costs go in with the first outer event, which saves a pass over the lanes."""
    lanes, base = len(out), _slot(plan, run) * len(out)
    outer, x = first, h[base:]
    paid, cost, begun = 0.0, plan.lane_cost[plan.terms[first, 3]], False
    while outer < stop and plan.terms[outer, 0] < len(plan.stride):
        paid += plan.cost[plan.terms[outer, 1] + states[plan.terms[outer, 0]]]
        outer += 1
    for term in range(first, outer):
        k = plan.terms[term, 0]
        row = plan.terms[term, 1] + states[k]
        for e in range(plan.indptr[row], plan.indptr[row + 1]):
            p = plan.probability[e]
            z = h[_slot(plan, run + (plan.successor[e] - states[k]) * plan.stride[k]) * lanes :]
            if begun:
                for i in range(lanes):
                    out[i] += p * (z[i] - x[i])
            else:
                for i in range(lanes):
                    out[i] = paid + cost[i] + p * (z[i] - x[i])
            begun = True
    for i in range(0 if begun else lanes):
        out[i] = paid + cost[i]
    for term in range(outer, stop):
        for segment in range(plan.terms[term, 1], plan.terms[term, 2]):
            start, end = plan.segments[segment, 0], plan.segments[segment, 1]
            y, here, w = out[start:end], x[start:], plan.weight[plan.segments[segment, 3] :]
            z = h[base + start + plan.segments[segment, 2] :]
            for i in range(len(y)):
                y[i] += w[i] * (z[i] - here[i])


@njit(forceinline=True, **_OPTIONS)
def _locate(plan: EventPlan, run: int, states: Ints) -> None:
    for k in range(len(plan.stride)):
        states[k] = run // plan.stride[k] % plan.shape[k]


@njit(**_OPTIONS)
def backup(
    start: int, stop: int, plan: EventPlan, h: Vector, out: Vector, states: Ints, scratch: Vector
) -> tuple[float, float, float]:
    """`scratch` has the common terms, the least sum, running minima, and a line to work in."""
    own, least, lanes = scratch[-1], scratch[1], scratch.shape[1]
    lower, upper, size = np.inf, -np.inf, 0.0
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
                        after[i] = lesser(after[i], before[i] + own[i])
                else:
                    for i in range(lanes):
                        after[i] = lesser(other[i], before[i] + own[i])
        x, y = h[_slot(plan, run) * lanes :], out[_slot(plan, run) * lanes :]
        for i in range(lanes):
            y[i] = change = least[i] - plan.termination * x[i]
            lower, upper = lesser(lower, change), greater(upper, change)
            size = greater(size, abs(x[i]))
    return lower, upper, size


@njit(**_OPTIONS)
def changes(
    plan: EventPlan, runs: Ints, terms: Ints, h: Vector, states: Ints, own: Vector, out: Vector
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
                y[i] -= plan.termination * x[i]
