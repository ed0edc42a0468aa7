"""Lump a `Coupled` by symmetry, and lift what is found on its multisets back to the joint states.

Kemeny and Snell, Finite Markov Chains, on lumpable chains.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mdp_core.model import Coupled, Model, fits_in_memory, require_memory
from mdp_core.model.counts import acting, vectors
from mdp_core.model.multisets import Multisets
from mdp_core.problem.estimate import Estimate
from mdp_core.runtime.limits import count_text
from mdp_core.runtime.numbers import Vector, action_type
from mdp_core.runtime.strategy import Method, Strategy

# All tuned.
_SMALLEST = 200_000  # joint states; below this the full model is as quick
_SAVING = 20  # times fewer states, to repay writing the lumped model out
LIFTED_AT_ONCE = 2**24  # joint states
_MOST_VECTORS, _MOST_WORK = 10**6, 10**12
_MANY_ACTIONS, _MANY_PAIRS = 100, 2 * 10**7
_DENSE = 100  # operations of a dense product, in the time of one joint (state, action) pair
_BLOCK = 2**16


def _pays(model: Coupled) -> bool:
    """Whether solving on multisets is quicker, or the only way that fits."""
    if model.n_states < _SMALLEST:
        return False
    needed = _SAVING if fits_in_memory(24 * model.n_states) else 2
    if math.factorial(min(len(model.components), needed)) < needed:  # the most that it could save
        return False
    multisets = Multisets(model)
    if model.n_states // multisets.size < needed:
        return False
    return fits_in_memory(200 * multisets.size) and fits_in_memory(multisets.lumped_bytes())


def counting_work(model: Model) -> float:
    """The operations in a backup of identical arms as counts; inf if they are not such, or if their
    matrices would not fit."""
    if not isinstance(model, Coupled) or model.shared or model.timed:
        return math.inf
    arm, n = model.components[0], len(model.components)
    if arm.n_actions != 2 or arm.interpolated or not 1 < arm.n_states < n:
        return math.inf
    if vectors(n, arm.n_states) > _MOST_VECTORS or len(Multisets(model).groups) > 1:
        return math.inf
    sizes = [[vectors(x, arm.n_states) for x in (k, n - k)] for k in acting(model)[1]]
    fits = fits_in_memory(sum(8 * (u * u + v * v) + 28 * u * v for u, v in sizes))
    return sum(u * v * (u + v) for u, v in sizes) if fits else math.inf


def suits_counts(model: Model) -> bool:
    """Whether the joint actions are too many to go through, and the counts are not."""
    if (work := counting_work(model)) > _MOST_WORK:
        return False
    pairs = model.n_states * model.n_actions
    return model.n_actions > _MANY_ACTIONS and pairs > max(_MANY_PAIRS, work / _DENSE)


LUMPING = Strategy[Coupled, Multisets](Method("multisets", Multisets, suits=_pays))


def worthwhile_multisets(model: Model) -> Multisets | None:
    return LUMPING.first(model) if isinstance(model, Coupled) else None


def lumped_values(multisets: Multisets, h: ArrayLike) -> Vector:
    """Values of the joint states, at the sorted ones."""
    places = multisets.places(np.arange(multisets.size)).T
    return np.asarray(h)[np.ravel_multi_index(places, multisets.model.shape)]


class Lifted:
    """An array over all joint states, whose entries are looked up when they are asked for."""

    ndim = 1

    def __init__(self, multisets: Multisets, values: np.ndarray, *, actions: bool = False):
        self.multisets, self.values, self.actions = multisets, values, actions
        self.dtype = action_type(multisets.model.n_actions) if actions else values.dtype

    def __getitem__(self, joint: ArrayLike) -> Any:
        places = self.multisets.unravel(joint)
        found = self.values[self.multisets.numbers(places)]
        if self.actions:
            found = self.multisets.carry_actions(places, found, to_sorted=False)
        return found if np.ndim(joint) else found[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        size = self.multisets.model.n_states
        what = f"An array over {count_text(size)} joint states"
        require_memory(8 * size, what, "Ask for single states, or use the solution's .lumped")
        whole = np.empty(size, dtype=dtype or self.dtype)
        for start in range(0, size, _BLOCK):
            whole[start : start + _BLOCK] = self[np.arange(start, min(start + _BLOCK, size))]
        return whole


_Hold = Callable[[Lifted], Any]
LIFTING = Strategy[Multisets, _Hold](
    Method("listed", lambda _: np.asarray, suits=lambda own: own.model.n_states <= LIFTED_AT_ONCE),
    Method("on demand", lambda _: lambda lifted: lifted),
)


def lift(multisets: Multisets, found: Estimate, gains: Vector | None) -> Estimate:
    """The estimate for the joint states. `gains` are those of the multisets, if they differ."""
    hold = LIFTING.run(multisets)
    return replace(
        found,
        h=hold(Lifted(multisets, found.h)),
        policy=hold(Lifted(multisets, found.policy, actions=True)),
        gains=None if gains is None else hold(Lifted(multisets, gains)),
        h_errors=None if found.h_errors is None else hold(Lifted(multisets, found.h_errors)),
        chain=None,
    ).noting(f", on {multisets.size:,} states by symmetry")
