"""A model as JSON and plain arrays, and back. Nothing in it is ever run."""

import dataclasses
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.io.lines import LabelledStates
from mdp_core.io.packing_beliefs import packed_beliefs, unpacked_beliefs
from mdp_core.model import MDP, Budget, Coupled, Fractions, Initial, Model, StateSpace
from mdp_core.model.budgets import ByValue
from mdp_core.model.clock import Clock
from mdp_core.model.coupled_components import require_schedulable
from mdp_core.model.exact_numbers import from_fractions
from mdp_core.model.shared_state import GivenStates
from mdp_core.model.stated_discount import StatedDiscount, stated_discount, stating
from mdp_core.model.states import GridStates, named_values
from mdp_core.runtime.errors import InputError, TooLargeError

_MOST_EXACT = 50_000  # transitions, up to which the fractions are saved too
_TUPLE, _FRACTION, _SET = -1, -2, -3


class Packer:
    """Gathers `arrays`, and the `records` (names and fields) of the labels' named tuples."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.records: dict[tuple[str, ...], int] = {}
        self._models: dict[Model, dict[str, Any]] = {}

    def array(self, values: Any) -> Any:
        values = np.asarray(values)
        if values.dtype == object:
            return [self.label(value) for value in values]
        self.arrays[name := f"a{len(self.arrays)}"] = values
        return name

    def label(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Enum):
            return value.value if isinstance(value, int | str) else value.name
        if value is None or isinstance(value, int | float | str):
            return value
        if isinstance(value, Fraction):
            return [_FRACTION, value.numerator, value.denominator]
        if type(value) is tuple or isinstance(value, frozenset):
            return [_TUPLE if type(value) is tuple else _SET, *map(self.label, value)]
        if isinstance(value, tuple) or dataclasses.is_dataclass(value):
            fields = named_values(value)
            kind = self.records.setdefault((type(value).__name__, *fields), len(self.records))
            return [kind, *map(self.label, fields.values())]
        return str(value)

    def table(self, policy: Any) -> Any:
        if policy.ndim == 1:
            return self.array(policy)
        arrays = policy.data, policy.indices, policy.indptr
        return {"chances": [self.array(x) for x in arrays], "shape": list(map(int, policy.shape))}

    def fractions(self, numbers: Iterable[Any]) -> list[Any]:
        """In hexadecimal, which has no limit on its length. Infinities stay floats."""
        return [
            x if isinstance(x, float) else f"{int(x.numerator):x}/{int(x.denominator):x}"
            for x in numbers
        ]

    def repeated(self, items: Sequence[Any], pack: Callable[[Any], Any]) -> dict[str, Any]:
        """A list in which the same object may come many times."""
        places: dict[int, int] = {}
        order = [places.setdefault(id(item), len(places)) for item in items]
        distinct = {id(item): item for item in items}.values()
        return {"distinct": [pack(item) for item in distinct], "order": self.array(order)}

    def model(self, model: Model) -> dict[str, Any]:
        if model not in self._models:
            self._models[model] = self._model(model)
        return self._models[model]

    def _model(self, model: Model) -> dict[str, Any]:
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

    def _budget(self, budget: Budget, model: Model) -> list[Any]:
        limit = budget.at_most
        limit = tuple(map(limit, model.factors[-1].states)) if callable(limit) else limit
        terms = budget.actions, limit, budget.weights, budget.exactly is not None
        return list(map(self.label, terms))

    def _clock(self, clock: Clock | None) -> list[Any] | None:
        if clock is None:
            return None
        return [
            self.array(x) if isinstance(x, np.ndarray) else self.label(x)
            for x in vars(clock).values()
        ]

    def _mdp(self, mdp: MDP, typed: MDP) -> dict[str, Any]:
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
            "interpolated": mdp.interpolated,
            "beliefs": mdp.beliefs and packed_beliefs(mdp.beliefs, self),
            "discount": stated_discount(mdp),
            "exact": exact,
            "clock": self._clock(mdp.clock),
        }

    def _states(self, space: StateSpace) -> dict[str, Any]:
        if isinstance(space, GivenStates):
            return {"own": self._states(space.own), "values": self._states(space.values)}
        if isinstance(space, GridStates):
            axes = {name: self.array(axis) for name, axis in space.axes._asdict().items()}
            return {"axes": axes, "kept": None if space.kept is None else self.array(space.kept)}
        return {
            "labels": [self.label(state) for state in space],
            "columns": {name: self.array(space.column(name)) for name in space.variables},
            "sets": {name: self.array(at) for name, at in getattr(space, "sets", {}).items()},
            "is_start_open": getattr(space, "is_start_open", False),
        }


class Unpacker:
    def __init__(self, arrays: Mapping[str, np.ndarray], records: list[list[str]]) -> None:
        self.arrays = arrays
        self.records = [_record(name, fields) for name, *fields in records]

    def array(self, packed: Any) -> np.ndarray:
        if isinstance(packed, list):
            return np.fromiter(map(self.label, packed), dtype=object, count=len(packed))
        return self.arrays[packed]

    def label(self, packed: Any) -> Any:
        if not isinstance(packed, list):
            return packed
        kind, items = packed[0], map(self.label, packed[1:])
        if kind == _FRACTION:
            return Fraction(*items)
        return (
            {_TUPLE: tuple, _SET: frozenset}[kind](items)
            if kind < 0
            else self.records[kind](*items)
        )

    def vector(self, packed: Any, model: Model) -> np.ndarray:
        require((values := self.array(packed)).shape == (model.n_states,))
        return values

    def table(self, packed: Any) -> Any:
        if not isinstance(packed, dict):
            return self.array(packed)
        chances = sp.csr_array(tuple(map(self.array, packed["chances"])), tuple(packed["shape"]))
        chances.check_format(full_check=True)
        return chances

    def require_table(self, table: Any, model: Model) -> None:
        shape = model.n_states, model.n_actions
        require(table.shape == shape or (table.shape == shape[:1] and within(table, shape[1])))

    @staticmethod
    def fractions(texts: list[Any]) -> list[Any]:
        return [
            x if isinstance(x, float) else Fraction(*(int(n, 16) for n in x.split("/")))
            for x in texts
        ]

    def repeated(self, packed: dict[str, Any], unpack: Callable[[Any], Any]) -> list[Any]:
        distinct = [unpack(item) for item in packed["distinct"]]
        return [distinct[k] for k in self.array(packed["order"])]

    def model(self, packed: dict[str, Any]) -> Model:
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
        initial = Initial(*map(self.array, packed["initial"]))
        # The kernels trust these arrays, and would read outside them.
        transitions.check_format(full_check=True)
        require(first_row.shape == (states.size + 1,) and (np.diff(first_row) > 0).all())
        require(first_row[0] == 0 and row_action.shape == cost.shape == (first_row[-1],))
        require(within(row_action, len(actions)) and within(initial.states, states.size))
        require(initial.states.shape == initial.weights.shape)
        require(all(part.shape == cost.shape for part in parts.values()))
        typed = partial(_fractions, packed["exact"])
        rows = first_row, row_action, transitions, cost, parts
        clock = self._clock(packed.get("clock"), len(cost))
        mdp = MDP(states, actions, *rows, initial, packed["sign"], typed=typed, clock=clock)
        stating(mdp, packed.get("discount") and StatedDiscount(*packed["discount"]))
        mdp.interpolated = bool(packed.get("interpolated"))
        mdp.beliefs = packed.get("beliefs") and unpacked_beliefs(packed["beliefs"], self)
        return mdp

    def _states(self, packed: dict[str, Any]) -> StateSpace:
        if "own" in packed:
            return GivenStates(self._states(packed["own"]), self._states(packed["values"]))
        if "axes" in packed:
            axes = _record("State", list(packed["axes"]))(*map(self.array, packed["axes"].values()))
            return GridStates(axes, packed["kept"] and self.array(packed["kept"]))
        columns = {name: self.array(column) for name, column in packed["columns"].items()}
        require(all(len(column) == len(packed["labels"]) for column in columns.values()))
        sets = {name: self.array(at).tolist() for name, at in packed["sets"].items()}
        states = LabelledStates([self.label(state) for state in packed["labels"]], columns, sets)
        states.is_start_open = bool(packed.get("is_start_open"))
        return states


def _record(name: str, fields: list[str]) -> Any:
    return namedtuple(name if name.isidentifier() else "State", fields, rename=True)


def _fractions(texts: list[list[str]] | None) -> Fractions:
    if texts is None:
        raise TooLargeError("The saved result has no exact numbers. Use the model itself.")
    return Fractions(*map(Unpacker.fractions, texts))


def within(numbers: np.ndarray, count: int) -> bool:
    return numbers.dtype.kind in "iu" and bool(numbers.min() >= 0 and numbers.max() < count)


def require(consistent: Any) -> None:
    if not consistent:
        raise InputError("its arrays do not fit together")
