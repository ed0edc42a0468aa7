"""Solve on multisets of identical components, and answer for the full states."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import fits_in_memory, require_memory
from mdp_core.model.multisets import Multisets
from mdp_core.model.occupancy import Visits
from mdp_core.reductions.cost_offset import without_offset
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import count_text
from mdp_core.runtime.numbers import Ints, Mask, Vector, action_type
from mdp_core.solvers.results.solution import Solution
from mdp_core.truncation.boundary import Shares, shares_at_caps

_SMALLEST = 200_000  # joint states; below this the full model is as quick
_SAVING = 20  # times fewer states, to repay writing the lumped model out
_LIFTED_AT_ONCE = 2**24  # joint states
_BLOCK = 2**16


def worthwhile_multisets(model: Any) -> Multisets | None:
    """The model's multisets, if solving on them is quicker, or the only way that fits."""
    if not model.is_joint or model.n_states < _SMALLEST:
        return None
    needed = _SAVING if fits_in_memory(24 * model.n_states) else 2
    if math.factorial(min(len(model.components), needed)) < needed:  # the most that it could save
        return None
    multisets = Multisets(model)
    if model.n_states // multisets.size < needed:
        return None
    fits = fits_in_memory(200 * multisets.size) and fits_in_memory(multisets.lumped_bytes())
    return multisets if fits else None


def lumped_start(multisets: Multisets, start: Any) -> Any:
    """A warm start for the full model, as one for the lumped model."""
    if (lumped := getattr(start, "lumped", None)) is not None:
        return lumped
    shape = multisets.model.shape
    h = getattr(start, "h", start)
    if h is None or np.shape(h) != (multisets.model.n_states,):
        return start
    return np.asarray(h)[np.ravel_multi_index(multisets.places(np.arange(multisets.size)).T, shape)]


class Lifted:
    """An array over all joint states, whose entries are looked up when they are asked for."""

    ndim = 1

    def __init__(self, multisets: Multisets, values: np.ndarray, *, actions: bool = False):
        self.multisets, self.values, self.actions = multisets, values, actions
        self.dtype = action_type(multisets.model.n_actions) if actions else values.dtype

    def __getitem__(self, joint: Any) -> Any:
        places = self.multisets.unravel(joint)
        found = self.values[self.multisets.numbers(places)]
        if self.actions:
            found = self.multisets.carry_actions(places, found, to_sorted=False)
        return found if np.ndim(joint) else found[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        size = self.multisets.model.n_states
        what = f"An array over {count_text(size)} joint states"
        require_memory(8 * size, what, "Ask for single states, or use the solution's .lumped")
        whole = np.empty(size, dtype=dtype or self.dtype)
        for start in range(0, size, _BLOCK):
            whole[start : start + _BLOCK] = self[np.arange(start, min(start + _BLOCK, size))]
        return whole


def lift(lumped: Solution) -> Solution:
    multisets, found = lumped.model.states, lumped.estimate
    assert isinstance(multisets, Multisets)
    small = multisets.model.n_states <= _LIFTED_AT_ONCE
    hold: Callable[[Lifted], Any] = np.asarray if small else lambda lifted: lifted
    estimate = replace(
        found,
        h=hold(Lifted(multisets, found.h)),
        policy=hold(Lifted(multisets, found.policy, actions=True)),
        gains=hold(Lifted(multisets, lumped.gains)) if lumped.gains_differ else None,
        h_errors=None if found.h_errors is None else hold(Lifted(multisets, found.h_errors)),
        chain=None,
        method=f"{found.method}, on {multisets.size:,} states by symmetry",
    )
    if small and lumped.excess is None:
        return Solution(multisets.model, lumped.criterion, estimate)
    if small:
        whole = Solution(multisets.model, lumped.criterion, estimate)
        assert lumped.excess is not None
        whole.excess = replace(lift(lumped.excess), model=without_offset(multisets.model)[0])
        return whole
    return SymmetricSolution(
        multisets.model, lumped.criterion, estimate, lumped.seconds, lumped=lumped
    )


@dataclass(eq=False, repr=False, kw_only=True)
class SymmetricSolution(Solution):
    """A solution with too many states to list. `lumped` is the one on sorted states."""

    lumped: Solution

    @property
    def _multisets(self) -> Multisets:
        assert isinstance(self.lumped.model.states, Multisets)
        return self.lumped.model.states

    @property
    def answer(self) -> float:
        return self.lumped.answer

    @cached_property
    def gains_differ(self) -> bool:
        return self.lumped.gains_differ

    @property
    def h_error(self) -> float | None:
        return self.lumped.h_error

    @property
    def _start_h(self) -> float:
        return self.lumped._start_h

    @property
    def _gains(self) -> Vector:
        return Lifted(self._multisets, self.lumped.gains)  # type: ignore[return-value]

    def _require_long_run(self) -> None:
        raise InputError(
            f"{count_text(self.model.n_states)} states are too many to list. The solution's "
            ".lumped answers for anything that treats identical components alike."
        )

    @property
    def parts(self) -> dict[str, float]:
        return self.lumped.parts

    def shares(self, larger: Any) -> Shares:
        """Identical components are taken to share their places on the sorted states evenly."""
        model, multisets = self._multisets.model, self._multisets

        def visits() -> Iterator[Visits]:
            for joint in self.lumped.visits(rough=True):
                places, actions = multisets.places(joint.states), model.factor_table[joint.actions]
                places = places + model.stack.given * places[:, -1:]
                for group in map(list, multisets.groups):
                    own = places[:, group].ravel(), actions[:, group].ravel()
                    mass = np.repeat(joint.mass, len(group))
                    yield from (Visits(model.factors[k], *own, mass, k) for k in group)

        return shares_at_caps(model, visits(), larger)

    def average(self, quantity: Any) -> float:
        is_part = isinstance(quantity, str) and quantity in self.model.parts
        return self.lumped.average(quantity) if is_part else super().average(quantity)

    def _by_action(self, table: Callable[[Ints], Any], at: ArrayLike | None) -> Any:
        width, multisets = self.model.n_actions, self._multisets
        size = self.model.n_states if at is None else np.size(at)
        needed = 8 * size * width * (len(multisets.model.shape) + 3)
        require_memory(needed, "A table of states by actions", "Ask for fewer states")
        places = multisets.unravel(np.arange(size) if at is None else at)
        pairs = np.repeat(places, width, axis=0), np.tile(np.arange(width), size)
        same = multisets.carry_actions(*pairs, to_sorted=True).reshape(size, width)
        return np.take_along_axis(table(multisets.numbers(places)), same, axis=1)

    def q(self, at: ArrayLike | None = None) -> Vector:
        return self._by_action(self.lumped.q, at)

    def optimal(self, at: ArrayLike | None = None, tol: float | None = None) -> Mask:
        return self._by_action(lambda numbers: self.lumped.optimal(numbers, tol), at)

    def polish(self) -> Solution:
        polished = lift(self.lumped.polish())
        polished.problem = self.problem
        return polished
