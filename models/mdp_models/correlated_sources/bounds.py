"""What brackets the real-valued problem: rounding, the Lagrangian dual, and a short horizon."""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable
from scipy import sparse
from scipy.sparse.linalg import spsolve

from structmdp import MDP, solve
from structmdp.kernels import njit

from .model import Network, older


def real_optimum(model: MDP) -> tuple[float, float]:
    """A bracket on the optimal gain with real ages.

    Rounding down can only help, which gives the lower end. The upper end is what the rounded
    model's optimal policy pays in true ages, when it is run on rounded ones.
    """
    solution, network = solve(model, check_caps=False), model.system
    shares = np.asarray(solution.stationary)
    visited = np.flatnonzero(shares > 0)
    place = {model.states[s]: k for k, s in enumerate(visited)}
    moves = [
        (place[target], k, chance, *residuals)
        for state, k in place.items()
        for chance, residuals in network.outcomes(solution.policy[state])
        if (target := network.rounding(older(state.age, residuals))) in place
    ]
    target, source, chance, *by_source = np.array(moves, dtype=float).T
    ends, size = (target.astype(int), source.astype(int)), len(place)
    upper = 0.0
    for residual in by_source:
        # x(s) = E[true age; rounded state s] is carried along each move, and gains 1.
        carried = sparse.csc_array((chance * residual, ends), shape=(size, size))
        if carried.sum(axis=0).min() > 1 - 1e-12:  # this source is never refreshed
            return solution.lower, math.inf
        upper += spsolve(sparse.eye_array(size, format="csc") - carried, shares[visited]).sum()
    return solution.lower, float(upper)


@register_jitable
def threshold_gain(first: Any, age: Any, waited: Any, p: Any, a: Any) -> Any:
    """The mean age of an arm that sends from slot `first` after each delivery.

    `age` is its age in that slot, and `waited` the sum of its ages before.
    """
    return (waited + (age + (1 - p) / p) / (1 - a * (1 - p))) / (first - 1 + 1 / p)


def thresholds(
    success: np.ndarray, residual: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """By source, the mean age and the share of slots at rest: for `count` thresholds, and never."""
    p, a, first = success[:, None], residual[:, None], np.arange(1, count + 1)
    age = np.cumsum(a ** (first - 1), axis=1)
    mean = threshold_gain(first, age, age.cumsum(axis=1) - age, p, a)
    never = np.divide(1, 1 - a, out=np.full_like(a, np.inf), where=a < 1)
    resting = (first - 1) / (first - 1 + 1 / p)
    return np.hstack([mean, never]), np.hstack([resting, np.ones_like(a)])


@njit(error_model="numpy")
def _wait(p: float, a: float, m: float, k: float, power: float, index: float) -> Any:
    """Move k, ᾱ^k and the true index W_k on to the first W_k ≥ m. k is infinite if none is."""
    if m * (1 - a) ** 2 >= p * a:
        return np.inf, 0.0, np.inf
    scale = p * a / (1 - a * (1 - p))
    while index < m:
        if power < 1e-15:
            return np.inf, 0.0, np.inf
        k, power, index = k + 1, power * a, index + scale * (1 + p * k) * power
    return k, power, index


@njit(error_model="numpy")
def dual(success: np.ndarray, residual: np.ndarray, channels: int) -> tuple[float, float]:
    """(33) with the true J*: the multiplier m*, and the lower bound Γ(m*) on the decoupled arms."""
    # Thresholds rise with m, so each search goes on from where it stood at `low`.
    known, tried = np.zeros((success.size, 3)), np.zeros((success.size, 3))
    known[:, 1] = 1.0
    low, high = 0.0, np.inf
    while high - low > 1e-9 * (1 + low):
        m, sending = min((low + high) / 2, 2 * low + 1), 0.0
        for n, p in enumerate(success):
            k, power, index = _wait(p, residual[n], m, known[n, 0], known[n, 1], known[n, 2])
            tried[n, 0], tried[n, 1], tried[n, 2] = k, power, index
            sending += 1 / (1 + p * (k - 1)) if k < np.inf else 0.0
        if sending > channels:
            low, known, tried = m, tried, known
        else:
            high = m
    bound = -low * channels
    for n, p in enumerate(success):
        a, first, age, waited = residual[n], max(known[n, 0], 1), 1.0, 0.0
        if first == np.inf:
            bound += 1 / (1 - a)
            continue
        for _ in range(int(first) - 1):
            age, waited = 1 + a * age, waited + age
        bound += threshold_gain(first, age, waited, p, a) + low / (1 + p * (first - 1))
    return low, bound


def horizon_optimum(network: Network, horizon: int) -> float:
    """The least expected sum of the ages in `horizon` slots, without storing the tree."""
    moves = [list(network.outcomes(schedule)) for schedule in network.schedules()]
    branches = list(dict.fromkeys(shares for outcomes in moves for _, shares in outcomes))
    chances = np.zeros((len(moves), len(branches)))
    for row, outcomes in zip(chances, moves, strict=True):
        for chance, shares in outcomes:
            row[branches.index(shares)] += chance
    residuals = np.array(branches, dtype=float).T[:, :, None]
    expected = chances @ residuals[:, :, 0].T

    def value(ages: np.ndarray, left: int) -> np.ndarray:
        """`ages` has a row for each source and a column for each node."""
        if left == 1:
            return ages.sum(axis=0)
        if left == 2:
            return len(ages) + ((1 + expected) @ ages).min(axis=0)
        if ages.shape[1] > 1500:  # so that each level stays in cache
            return np.concatenate([value(half, left) for half in np.array_split(ages, 2, axis=1)])
        children = (1 + ages[:, None, :] * residuals).reshape(len(ages), -1)
        later = value(children, left - 1).reshape(len(branches), -1)
        return ages.sum(axis=0) + (chances @ later).min(axis=0)

    return float(value(np.ones((len(network.sources), 1)), horizon)[0])
