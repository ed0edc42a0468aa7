"""A model as JSON and plain arrays, and back. Nothing in it is ever run."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.io.saved.factored import packed_stages, unpacked_stages
from mdp_core.io.saved.pomdp import packed_beliefs, unpacked_beliefs
from mdp_core.io.saved.values import ValuePacker, ValueUnpacker, record_type, require, within
from mdp_core.io.state_labels import LabelledStates
from mdp_core.model import MDP, Budget, Coupled, Fractions, Initial, Model, StateSpace
from mdp_core.model.budgets import ByValue
from mdp_core.model.clock import Clock
from mdp_core.model.coupled_components import require_schedulable
from mdp_core.model.exact_numbers import from_fractions
from mdp_core.model.factored.model import is_kept_in_stages
from mdp_core.model.factored.states import FactoredStates, VariableValues
from mdp_core.model.shared_state import GivenStates
from mdp_core.model.stated_discount import StatedDiscount, stated_discount, stating
from mdp_core.model.states import GridStates
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.json_type import Json

_MOST_EXACT = 50_000  # transitions, up to which the fractions are saved too


class Packer(ValuePacker):
    def __init__(self) -> None:
        super().__init__()
        self._models: dict[Model, dict[str, Any]] = {}

    def model(self, model: Model) -> dict[str, Json]:
        if model not in self._models:
            self._models[model] = self._model(model)
        return self._models[model]

    def _model(self, model: Model) -> dict[str, Json]:
        if is_kept_in_stages(model):
            own: dict[str, Json] = {
                "states": self._states(model.states),
                "factored": packed_stages(model, self),
            }
            return own | {"initial": [self.array(a) for a in model.initial]}
        parts = model.factors
        distinct = {id(part): k for k, part in enumerate(parts)}
        typed: Any = model
        if sum(parts[k].transitions.nnz for k in distinct.values()) <= _MOST_EXACT:
            typed = from_fractions(model)
        exact = typed.factors
        packed: dict[str, Any] = {
            "mdps": [self._mdp(parts[k], exact[k]) for k in distinct.values()]
        }
        if model.is_joint:
            packed["components"] = [list(distinct).index(id(part)) for part in model.components]
            packed["budgets"] = [self._budget(budget, model) for budget in model.budgets]
            packed["shared"] = len(parts) > len(model.components)  # if so, it is the last MDP
            packed["clock"] = self._clock(model.clock)
        return packed

    def _budget(self, budget: Budget, model: Model) -> list[Json]:
        limit = budget.at_most
        limit = tuple(map(limit, model.factors[-1].states)) if callable(limit) else limit
        terms = budget.actions, limit, budget.weights, budget.exactly is not None
        return list(map(self.label, terms))

    def _clock(self, clock: Clock | None) -> list[Json] | None:
        if clock is None:
            return None
        return [
            self.array(x) if isinstance(x, np.ndarray) else self.label(x)
            for x in vars(clock).values()
        ]

    def _mdp(self, mdp: MDP, typed: MDP) -> dict[str, Json]:
        p = mdp.transitions
        exact = None
        if p.nnz <= _MOST_EXACT and np.array_equal(p.indices, typed.transitions.indices):
            exact = [self.fractions(numbers) for numbers in typed.rational()[:3]]
        return {
            "states": self._states(mdp.states),
            "actions": self.label(tuple(mdp.actions)),
            "rows": [self.array(a) for a in (mdp.first_row, mdp.row_action, mdp.cost)],
            "transitions": [self.array(a) for a in (p.data, p.indices, p.indptr)],
            "parts": {name: self.array(part) for name, part in mdp.cost_parts.items()},
            "initial": [self.array(a) for a in mdp.initial],
            "sign": mdp.sign,
            "cost_error": mdp.cost_error,
            "interpolated": mdp.interpolated,
            "beliefs": mdp.beliefs and packed_beliefs(mdp.beliefs, self),
            "discount": stated_discount(mdp),
            "exact": exact,
            "clock": self._clock(mdp.clock),
        }

    def _states(self, space: StateSpace) -> dict[str, Json]:
        if isinstance(space, GivenStates):
            return {"own": self._states(space.own), "values": self._states(space.values)}
        if isinstance(space, FactoredStates):
            return {"domains": [[own.name, self.label(tuple(own.values))] for own in space.domains]}
        if isinstance(space, GridStates):
            axes = {name: self.array(axis) for name, axis in space.axes._asdict().items()}
            return {"axes": axes, "kept": None if space.kept is None else self.array(space.kept)}
        return {
            "labels": [self.label(state) for state in space],
            "columns": {name: self.array(space.column(name)) for name in space.variables},
            "sets": {name: self.array(at) for name, at in getattr(space, "sets", {}).items()},
            "is_start_open": getattr(space, "is_start_open", False),
        }


class Unpacker(ValueUnpacker):
    def model(self, packed: dict[str, Any]) -> Model:
        if "factored" in packed:
            states = self._states(packed["states"])
            if not isinstance(states, FactoredStates):
                raise TypeError(states)
            return unpacked_stages(packed["factored"], self, states, self._start(packed, states))
        mdps = [self._mdp(mdp) for mdp in packed["mdps"]]
        if "components" not in packed:
            return mdps[0]
        parts: list[Any] = [mdps[k] for k in packed["components"]]
        shared, clock = mdps[-1] if packed.get("shared") else None, self._clock(packed.get("clock"))
        budgets = tuple(self._budget(mdps[-1], *map(self.label, own)) for own in packed["budgets"])
        require(not (clock and shared) and all(part.clock or not clock for part in parts))
        for part in parts if shared else ():  # the kernels trust that an arm keeps the value
            n, p = part.states.own.size, part.transitions
            require(part.n_states == n * mdps[-1].n_states)
            require((p.indices // n == np.repeat(part.row_state // n, np.diff(p.indptr))).all())
        require_schedulable(model := Coupled.of(parts, budgets, shared, clock))
        return model

    @staticmethod
    def _budget(
        shared: MDP, actions: Any, limit: Any, weights: Any = None, exact: bool = False
    ) -> Budget:
        if isinstance(limit, tuple):
            limit = ByValue(dict(zip(shared.states, limit, strict=True)))
        weighted = actions if weights is None else dict(zip(actions, weights, strict=True))
        return Budget(weighted, exactly=limit) if exact else Budget(weighted, limit)

    def _clock(self, packed: list[Any] | None, rows: int = 0) -> Clock | None:
        fields: list[Any] = [
            self.array(x) if isinstance(x, str) else self.label(x) for x in packed or ()
        ]
        require(all(x.shape == (rows,) for x in fields if isinstance(x, np.ndarray)))
        return Clock(*fields) if fields else None

    def _mdp(self, packed: dict[str, Any]) -> MDP:
        states, actions = self._states(packed["states"]), self.label(packed["actions"])
        first_row, row_action, cost = map(self.array, packed["rows"])
        arrays = tuple(map(self.array, packed["transitions"]))
        transitions = sp.csr_array(arrays, shape=(len(cost), states.size))
        parts = {name: self.array(part) for name, part in packed["parts"].items()}
        initial = self._start(packed, states)
        # The kernels trust these arrays, and would read outside them.
        transitions.check_format(full_check=True)
        require(first_row.shape == (states.size + 1,) and (np.diff(first_row) > 0).all())
        require(first_row[0] == 0 and row_action.shape == cost.shape == (first_row[-1],))
        require(within(row_action, len(actions)))
        require(all(part.shape == cost.shape for part in parts.values()))
        typed = partial(_fractions, packed["exact"])
        rows = first_row, row_action, transitions, cost, parts
        clock = self._clock(packed.get("clock"), len(cost))
        mdp = MDP(states, actions, *rows, initial, packed["sign"], typed=typed, clock=clock)
        stating(mdp, packed.get("discount") and StatedDiscount(*packed["discount"]))
        mdp.cost_error = float(packed.get("cost_error", 0))
        mdp.interpolated = bool(packed.get("interpolated"))
        mdp.beliefs = packed.get("beliefs") and unpacked_beliefs(packed["beliefs"], self)
        return mdp

    def _start(self, packed: dict[str, Any], states: StateSpace) -> Initial:
        initial = Initial(*map(self.array, packed["initial"]))
        require(initial.states.shape == initial.weights.shape and initial.states.size)
        require(within(initial.states, states.size))
        return initial

    def _states(self, packed: dict[str, Any]) -> StateSpace:
        if "domains" in packed:
            return FactoredStates(
                [VariableValues(name, self.label(own)) for name, own in packed["domains"]]
            )
        if "own" in packed:
            return GivenStates(self._states(packed["own"]), self._states(packed["values"]))
        if "axes" in packed:
            axes = record_type("State", list(packed["axes"]))(
                *map(self.array, packed["axes"].values())
            )
            return GridStates(axes, packed["kept"] and self.array(packed["kept"]))
        columns = {name: self.array(column) for name, column in packed["columns"].items()}
        require(all(len(column) == len(packed["labels"]) for column in columns.values()))
        sets = {name: self.array(at).tolist() for name, at in packed["sets"].items()}
        states = LabelledStates([self.label(state) for state in packed["labels"]], columns, sets)
        states.is_start_open = bool(packed.get("is_start_open"))
        return states


def _fractions(texts: list[list[str]] | None) -> Fractions:
    if texts is None:
        raise TooLargeError("The saved result has no exact numbers. Use the model itself.")
    return Fractions(*map(Unpacker.fractions, texts))
