"""States as points with whole coordinates. A variable that holds labels is numbered."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from enum import Enum
from typing import Any

import numpy as np

from mdp_core.model.states import State, filled, is_record, named_values
from mdp_core.symbolic.paths import TraceError
from mdp_core.symbolic.symbols import MOST_VALUES, Symbol, is_number

_PLAIN = frozenset((int, bool, str))


def flatten(state: State) -> Iterable[tuple[str, Any]]:
    """Each variable and its value, under the names that a model's `states` gives them."""
    if (
        isinstance(state, tuple)
        and hasattr(state, "_fields")
        and _PLAIN.issuperset(map(type, state))
    ):
        return zip(state._fields, state, strict=True)  # the usual kind, many times quicker
    return _flatten(state, "")


def _flatten(state: State, name: str) -> Iterator[tuple[str, object]]:
    if not is_record(state):
        yield name or "state", state
        return
    for k, (key, value) in enumerate(named_values(state).items()):
        inner = f"{name}_{k if type(state) is tuple else key}" if name else key
        yield from _flatten(value, inner)


def _is_count(value: object) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


class Layout:
    """The variables of states like these. `labels` lists the values of those that do not count."""

    def __init__(self, states: Sequence[State]):
        self.template = states[0]
        self.names = tuple(name for name, _ in flatten(self.template))
        rows = [dict(flatten(state)) for state in states]
        for state, row in zip(states, rows, strict=True):
            if tuple(row) != self.names:
                raise TraceError(
                    f"{self.template!r} and {state!r} have different variables. To be traced, "
                    "every state needs the same ones."
                )
        self.labels: dict[str, list[Any]] = {}
        self.members: dict[str, list[Any]] = {}  # of an IntEnum: it counts, but `is` can tell it
        for name in self.names:
            seen = list(dict.fromkeys(row[name] for row in rows))
            kinds = dict.fromkeys(type(row[name]) for row in rows)
            if all(map(_is_count, seen)) or (
                any(map(_is_count, seen)) and all(is_number(v) and v % 1 == 0 for v in seen)
            ):
                members = [member for kind in kinds if issubclass(kind, Enum) for member in kind]
                own = [value for value in seen if isinstance(value, Enum)]  # flags combine
                self.members[name] = sorted({*members, *own})
                continue
            if len(seen) > MOST_VALUES:
                raise TraceError(
                    f"The variable {name} takes values such as {seen[-1]!r}. To be traced, it "
                    f"must be a whole number, or one of at most {MOST_VALUES} labels."
                )
            if all(isinstance(value, bool | np.bool_) for value in seen):
                seen = [False, True]
            if len(set(map(str, seen))) < len(seen):
                raise TraceError(f"Two values of {name} print alike, among {seen}. Rename one.")
            self.labels[name] = sorted(seen, key=None if all(map(is_number, seen)) else repr)

    def state(self, point: Sequence[float | Symbol]) -> State:
        return filled(self.template, map(self._value, self.names, point))

    def _value(self, name: str, x: Any) -> object:
        if name in self.labels:
            return self.labels[name][x]
        return next((member for member in self.members.get(name, ()) if x == member), x)

    def point(self, state: State) -> tuple[Any, ...]:
        values = dict(flatten(state))
        if tuple(values) != self.names:
            raise ValueError(f"the state {state!r} lacks the variables of {self.template!r}")
        for name, labels in self.labels.items():
            if values[name] not in labels:
                raise ValueError(f"{name} takes the value {values[name]!r}, beside {labels}")
            values[name] = labels.index(values[name])
        return tuple(v if isinstance(v, Symbol) or v % 1 else int(v) for v in values.values())
