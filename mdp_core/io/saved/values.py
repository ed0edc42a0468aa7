"""Arrays, labels, policies and fractions as JSON and plain arrays, and back."""

import dataclasses
from collections import namedtuple
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import Enum
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model import Model
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.states import named_values
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.json_type import Json
from mdp_core.runtime.numbers import Ints, Number

_Item = TypeVar("_Item")
_TUPLE, _FRACTION, _SET = -1, -2, -3


class ValuePacker:
    """Gathers `arrays`, and the `records` (names and fields) of the labels' named tuples."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.records: dict[tuple[str, ...], int] = {}

    def array(self, values: ArrayLike) -> Json:
        values = np.asarray(values)
        if values.dtype == object:
            return [self.label(value) for value in values]
        self.arrays[name := f"a{len(self.arrays)}"] = values
        return name

    def label(self, value: object) -> Json:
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

    def table(self, policy: PolicyArray) -> Json:
        if policy.ndim == 1:
            return self.array(policy)
        chances = sp.csr_array(policy)
        arrays = chances.data, chances.indices, chances.indptr
        return {"chances": [self.array(x) for x in arrays], "shape": list(map(int, policy.shape))}

    def fractions(self, numbers: Iterable[Number]) -> list[Json]:
        """In hexadecimal, which has no limit on its length. Infinities stay floats."""
        return [
            x if isinstance(x, float) else f"{int(x.numerator):x}/{int(x.denominator):x}"
            for x in numbers
        ]

    def repeated(self, items: Sequence[_Item], pack: Callable[[_Item], Json]) -> dict[str, Json]:
        """A list in which the same object may come many times."""
        places: dict[int, int] = {}
        order = [places.setdefault(id(item), len(places)) for item in items]
        distinct = {id(item): item for item in items}.values()
        return {"distinct": [pack(item) for item in distinct], "order": self.array(order)}


class ValueUnpacker:
    def __init__(self, arrays: Mapping[str, np.ndarray], records: list[list[str]]) -> None:
        self.arrays = arrays
        self.records = [record_type(name, fields) for name, *fields in records]

    def array(self, packed: Json) -> np.ndarray:
        if isinstance(packed, list):
            return np.fromiter(map(self.label, packed), dtype=object, count=len(packed))
        return self.arrays[str(packed)]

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

    def vector(self, packed: Json, model: Model) -> np.ndarray:
        require((values := self.array(packed)).shape == (model.n_states,))
        return values

    def table(self, packed: Any) -> PolicyArray:
        if not isinstance(packed, dict):
            return self.array(packed)
        chances = sp.csr_array(tuple(map(self.array, packed["chances"])), tuple(packed["shape"]))
        chances.check_format(full_check=True)
        return chances

    def require_table(self, table: PolicyArray, model: Model) -> None:
        shape = model.n_states, model.n_actions
        require(table.shape == shape or (table.shape == shape[:1] and within(table, shape[1])))

    @staticmethod
    def fractions(texts: list[Any]) -> list[Any]:
        return [
            x if isinstance(x, float) else Fraction(*(int(n, 16) for n in x.split("/")))
            for x in texts
        ]

    def repeated(self, packed: dict[str, Any], unpack: Callable[[Any], _Item]) -> list[_Item]:
        distinct = [unpack(item) for item in packed["distinct"]]
        return [distinct[k] for k in self.array(packed["order"])]


def record_type(name: str, fields: list[str]) -> type[tuple[object, ...]]:
    return namedtuple(name if name.isidentifier() else "State", fields, rename=True)


def within(numbers: np.ndarray, count: int | Ints) -> bool:
    """Whether they are whole numbers, each from 0 up to, but not, its `count`."""
    return numbers.dtype.kind in "iu" and bool(((numbers >= 0) & (numbers < count)).all())


def require(consistent: object) -> None:
    if not consistent:
        raise InputError("its arrays do not fit together")
