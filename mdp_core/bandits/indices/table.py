"""What indices of every kind share: their table, and their truncation error."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mdp_core.bandits.indices.grid_error import GridError, with_true_digits
from mdp_core.bandits.indices.switching import Switching
from mdp_core.model import MDP
from mdp_core.model.caps import caps_of
from mdp_core.problem import Problem
from mdp_core.runtime.display import SHOWN, Table, Tabled
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.pomdp.arms import on_grid
from mdp_core.solvers.results.natural_order import natural_order
from mdp_core.truncation import Truncation, choose_caps, measure, watch
from mdp_core.truncation.boundary import lower_half
from mdp_core.truncation.effect import NO_CAPS, caps_text
from mdp_core.truncation.larger_caps import Reading
from mdp_core.truncation.to_tolerance import FINEST, grow, uncapped_tol

if TYPE_CHECKING:
    import pandas as pd

_MOST_STATES = 20_000  # tuned: of an arm whose caps grow
_NOISE = 1e-9  # of a middling index: an index of 0 moves by rounding, which is nothing beside it


class IndexTable(Tabled):
    model: MDP
    witness: Any
    problem: Problem | None
    values: Any
    exact: bool
    uncapped: bool
    watches_all: bool
    _grid: GridError | None
    is_optimal: ClassVar[bool] = True

    @property
    def evidence(self) -> Evidence:
        """In floats, an index's error is estimated and not bounded."""
        return "exact" if self.exact else "estimated"

    @property
    def doubt(self) -> str | None:
        """Why a grid of beliefs leaves the indexability undecided, if it does."""
        return self._grid.doubt if self._grid else None

    @property
    def indexable(self) -> bool | None:
        """Whether each action's passive set only grows with its charge; None if in `doubt`."""
        return None if self.doubt else self.witness is None

    @property
    def errors(self) -> Vector | None:
        """On a grid of beliefs, an estimate of how far each of `values` is from the true index."""
        if self._grid is None:
            return None
        listed = self._grid.indices.model.states
        same = listed is self.model.states
        return self._grid.errors[slice(None) if same else listed.places_of(self.model.states)]

    def shown(self) -> dict[str, Any]:
        """The columns of indices and of any errors, with no more digits than those allow."""
        errors = self.errors
        return self._named(*(() if errors is None else with_true_digits(self.values, errors)))

    def _named(self, values: Vector | None = None, errors: Vector | None = None) -> dict[str, Any]:
        ends = [f".{action}" for action in self.model.actions] if self._shape_of_a_row() else [""]
        tables = {"index": self.values if values is None else values, "error": errors}
        return {
            name + end: column
            for name, table in tables.items()
            if table is not None
            for end, column in zip(ends, table.reshape(-1, len(ends)).T, strict=True)
        }

    def _columns(self) -> dict[str, Any]:
        states = self.model.states
        return {name: states.column(name) for name in states.variables}

    def _paths(self) -> dict[Hashable, Switching]:
        """By the action that is charged."""
        raise NotImplementedError

    def _in_floats(self) -> Self:
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        order = natural_order(self.model.states)
        return pd.DataFrame(self._columns() | self._named(errors=self.errors)).iloc[order]

    def facts(self) -> list[tuple[str, Any]]:
        verdict = f"inconclusive: {self.doubt}" if self.doubt else "yes"
        return [
            ("indexable", f"no: {self.witness}" if self.witness else verdict),
            ("evidence", self.evidence if self.uncapped or self._grid else None),
            ("truncation", own if (own := vars(self).get("truncation")) and own.caps else None),
        ]

    def table(self) -> Table | None:
        if self.witness:
            return None
        columns = self._columns() | self.shown() | self.at_larger_caps()
        order = natural_order(self.model.states, SHOWN)
        shown = {name: [own[s] for s in order] for name, own in columns.items()}
        return Table.of(shown, self.model.n_states, "states")

    def at_larger_caps(self) -> dict[str, Any]:
        """Columns of the indices at the largest caps measured, to stand beside these."""
        found = vars(self).get("truncation")
        if not found or found.chosen or not found.larger_values:
            return {}
        values = np.reshape(found.larger_values, (self.model.n_states, *self._shape_of_a_row()))
        if (errors := self.errors) is not None:
            values = with_true_digits(values, errors)[0]
        there = caps_text(found.larger_caps)
        return {f"{name} at {there}": own for name, own in self._named(values).items()}

    def _restricted(self, model: MDP, kept: list[int]) -> Self:
        """The indices of some states, which are those of `model`, as an estimate."""
        raise NotImplementedError

    def finished(
        self, uncapped: bool, tol: float | None, check_caps: bool, open_caps: bool
    ) -> Self:
        if (tol := uncapped_tol(tol, uncapped)) < FINEST:
            raise InputError(f"Indices in floats settle to {FINEST:g} at best. Loosen tol.")
        found = self._on_grid() if self.problem and on_grid(self.problem.model) else self
        if uncapped:
            return found._uncapped(tol)
        if not check_caps:
            return found
        found = found._at_chosen_caps() if open_caps and not found.exact else found
        if not found.witness:
            watch(found)
        return found

    def _on_grid(self) -> Self:
        """A grid's fractions are not the indices, and its witness may be none."""
        own: Any = self._in_floats() if self.exact else self
        grid = GridError(own)
        return replace(own, witness=grid.witness, _grid=grid)

    def _at_chosen_caps(self) -> Self:
        """The indices of the same states, with the caps that were left unset far beyond them."""
        if not any(cap.unset for cap in caps_of(self.model).values()):
            return self
        base: Any = self
        found, steps, effect = choose_caps(replace(base, watches_all=True))
        effect = effect or found.truncation
        places = found.model.states.places_of(self.model.states)
        if steps and not found.witness and (places >= 0).all():
            found = replace(found._restricted(self.model, places.tolist()), uncapped=False)
        vars(found)["truncation"] = replace(effect, larger_values=())
        return found

    def _uncapped(self, tol: float) -> Self:
        """The indices of the same states, at caps so large that they move by under `tol`."""
        assert self.problem is not None
        states, costs = list(self.model.states), np.abs(self.model.cost)
        noise = FINEST * costs[costs > 0].min(initial=1)  # by which an index of 0 moves

        def places(found: IndexTable) -> list[int]:
            return [found.model.states.index(state) for state in states]

        def own(found: IndexTable) -> Any:
            return np.full(1, np.nan) if found.witness else found.values[places(found)]

        def settled(before: IndexTable, after: IndexTable) -> bool:
            if before.witness or after.witness:  # one that the cap makes moves with it
                return bool(
                    before.witness and after.witness and before.witness.state == after.witness.state
                )
            return np.allclose(own(before), own(after), rtol=tol, atol=noise, equal_nan=True)

        grown = grow(
            self.problem.model,
            partial(self.problem.task, **self.problem.options),
            settled,
            _MOST_STATES,
            lambda found: own(found).flat[-1],
        )
        if grown.why is not None:
            raise InputError(f"The indices have no limit that was found. {grown.unsettled}")
        return grown.result._restricted(self.model, places(grown.result))

    @cached_property
    def truncation(self) -> Truncation:
        """What the caps do to the indices within half of each. Those next to a cap always depend
        on it."""
        return NO_CAPS if self.uncapped else measure(self)

    def reading(self, base: IndexTable) -> Reading:
        places = self.model.states.places_of(base.model.states)
        values = np.full((len(places), *self._shape_of_a_row()), np.nan)
        if not self.witness:
            values[places >= 0] = self.values[places[places >= 0]]
        size = np.abs(values[np.isfinite(values)])
        noise = np.full(values.shape, _NOISE * np.median(size) if size.size else 0)
        noise[~(lower_half(base.model) | base.watches_all)] = np.inf
        return Reading(values.ravel(), noise.ravel())

    def _shape_of_a_row(self) -> tuple[int, ...]:
        return ()

    def reading_name(self, entry: int) -> str:
        state, action = divmod(entry, math.prod(shape := self._shape_of_a_row()))
        which = f" for {self.model.actions[action]!r}" if shape else ""
        return f"the index of {self.model.states.describe(state)}{which}"

    def shares(self, larger: MDP) -> None:
        """No one policy's occupancy judges all the indices."""

    def warm_start(self) -> dict[str, Any]:
        return {}
