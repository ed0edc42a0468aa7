"""A solution that was found on multisets of identical components, for the joint states."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.model import Model, require_memory
from mdp_core.model.multisets import Multisets
from mdp_core.model.occupancy import Visits
from mdp_core.problem.options import HasValues
from mdp_core.reductions import symmetry
from mdp_core.reductions.cost_offset import without_offset
from mdp_core.reductions.symmetry import Lifted
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.limits import count_text
from mdp_core.runtime.numbers import Ints, Mask, Vector
from mdp_core.solvers.results.solution import Solution
from mdp_core.truncation.boundary import Shares, shares_at_caps


def lumped_start(multisets: Multisets, start: HasValues | ArrayLike | None) -> Any:
    """A warm start for the full model, as one for the lumped model."""
    if isinstance(start, SymmetricSolution):
        return start.lumped
    h: Any = getattr(start, "h", start)
    if h is None or np.shape(h) != (multisets.model.n_states,):
        return start
    return symmetry.lumped_values(multisets, h)


def lift(lumped: Solution) -> Solution:
    multisets, gains = lumped.model.states, lumped.gains if lumped.gains_differ else None
    assert isinstance(multisets, Multisets)
    model, estimate = multisets.model, symmetry.lift(multisets, lumped.estimate, gains)
    if isinstance(estimate.h, Lifted):
        return SymmetricSolution(model, lumped.criterion, estimate, lumped.seconds, lumped=lumped)
    whole = Solution(model, lumped.criterion, estimate)
    if lumped.excess is not None:
        whole.excess = replace(lift(lumped.excess), model=without_offset(model)[0])
    return whole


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

    def shares(self, larger: Model | None) -> Shares:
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

    def _law_parts(self, names: list[str]) -> list[tuple[np.ndarray, Vector]]:
        """Among identical components, one picked at random has each sorted place equally often."""
        multisets, owners = self._multisets, dict(map(self.model.states.owners.__getitem__, names))
        if any(0 < len(owners.keys() & group) < len(group) for group in multisets.groups):
            raise InputError(
                f"This solution counts identical arms together. Ask for {owners.popitem()[1]!r}, "
                "which is over all the arms."
            )
        places, found = multisets.places(np.arange(multisets.size)), []
        for k, name in owners.items():
            column = self.model.states.factors[k].column(name)  # type: ignore[attr-defined]
            mass = np.bincount(places[:, k], self.lumped.stationary, len(column))
            found.append((column, mass.astype(float)[None]))
        return found

    def _law_rounding(self) -> float:
        return self.lumped._law_rounding()

    def _time_at_caps(self, wider: Model | None) -> dict[str, float]:
        """Under a discount `shares` are not of the long run, so they vouch for nothing."""
        mass = self.shares(wider).mass
        return mass if self.is_average else dict.fromkeys(mass, 1.0)

    def average(self, quantity: Any) -> float:
        is_part = isinstance(quantity, str) and quantity in self.model.parts
        return self.lumped.average(quantity) if is_part else super().average(quantity)

    def _by_action(self, table: Callable[[Ints], Any], at: ArrayLike | None) -> np.ndarray:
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
