"""States as rows of numbers. All the rest of a state, its types and its labels, is its form."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from typing import Any

import numpy as np

from mdp_core.model.compiled.recording import KINDS, Recorded, Untraceable, fits, value_of
from mdp_core.model.states import (
    Column,
    ListedStates,
    columns_of,
    filled,
    is_record,
    leaves,
    named_values,
)

_SCANS = 30  # tuned: so many searches of the rows take as long as indexing every label
_GENERATED = ("collections", "dataclasses", "enum", "copy")


def real_type(kind: type) -> Any:
    return vars(kind).get("stands_for", kind)


def unshadowed(value: Any) -> Any:
    """With its records of the user's own classes, and the values of its recorded numbers."""
    return filled(value, map(value_of, leaves(value)), kind=real_type)


def _is_generated(member: Any) -> bool:
    function = getattr(member, "__func__", member)
    function = getattr(function, "__wrapped__", function)
    if not hasattr(function, "__code__"):
        return not hasattr(member, "__get__") or type(member).__module__ == "builtins"
    module = function.__globals__.get("__name__", "")
    made = function.__code__.co_qualname.startswith("__create_fn__")
    return made or module in _GENERATED or module.startswith("namedtuple_")


def own_members(kind: type) -> dict[str, Any]:
    """What the author of a record or an Enum has written in it, besides its fields."""
    fields = {*getattr(kind, "_fields", ()), *getattr(kind, "__dataclass_fields__", ())}
    fields |= {*getattr(kind, "__members__", ()), "__annotate_func__"}
    return {
        name: member
        for base in reversed(kind.__mro__)
        if base.__module__ not in ("builtins", "enum", "typing")
        for name, member in vars(base).items()
        if name not in fields
        and (not _is_generated(member) or not name.startswith("_") or type(member) is property)
    }


@functools.lru_cache(maxsize=64)
def is_plain_record(kind: Any) -> bool:
    """A named tuple or frozen dataclass that is made from its fields, and compared by them."""
    if dataclasses.is_dataclass(kind):
        options, fields = kind.__dataclass_params__, dataclasses.fields(kind)  # type: ignore[union-attr]
        if not (options.frozen and options.eq and all(f.init and f.compare for f in fields)):
            return False
    elif not (issubclass(kind, tuple) and hasattr(kind, "_fields")):
        return False
    return not any(name.startswith("__") and name != "__str__" for name in own_members(kind))


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, int | float | np.int64 | np.bool_)


def _shape(state: Any, leaf: Callable[[Any], Any]) -> Any:
    if not is_record(state):
        return leaf(state)
    return real_type(type(state)), *(_shape(part, leaf) for part in named_values(state).values())


def _identity(state: Any) -> Any:
    """Two states are equal if this is, and so are their numbers."""
    if not is_record(state):
        if _is_number(state):
            return 0
        if state is None or type(state) in (str, bytes) or isinstance(state, Enum):
            return state
    elif (kind := real_type(type(state))) is tuple or is_plain_record(kind):
        family = tuple if isinstance(state, tuple) else kind
        return family, *map(_identity, named_values(state).values())
    raise Untraceable(f"a state holds a {type(state).__name__}")


def numbers_of(state: Any) -> list[Any]:
    numbers = list(filter(_is_number, leaves(state)))
    for number in numbers:
        if not (type(number) is Recorded or fits(int(number) if _is_coded(number) else number)):
            raise Untraceable(f"a state holds {number!r}")
    return numbers


def _is_coded(number: Any) -> bool:
    return isinstance(number, Enum) and isinstance(number, int)


class Forms:
    """The forms met so far, each as a sample. Those of one class differ only in types."""

    def __init__(self) -> None:
        self.samples: list[Any] = []
        self.classes: list[int] = []
        self._numbers: dict[Any, int] = {}
        self._classes: dict[Any, int] = {}
        self._makers: dict[int, Callable[[Sequence[Any]], Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_makers": {}}

    def number(self, state: Any) -> int:
        """Of this state's form. The state may hold recorded numbers."""
        identity = _identity(state)
        key = identity, _shape(state, lambda leaf: type(value_of(leaf)))
        if key not in self._numbers:
            self._numbers[key] = len(self.samples)
            self.samples.append(unshadowed(state))
            self.classes.append(self._classes.setdefault(identity, len(self._classes)))
        return self._numbers[key]

    def class_of(self, state: Any) -> int | None:
        return self._classes.get(_identity(state))

    def maker(self, form: int) -> Callable[[Sequence[Any]], Any]:
        """Makes a state of this form from its row."""
        if form not in self._makers:
            self._makers[form] = _maker(self.samples[form], iter(range(1 << 30)))
        return self._makers[form]


def _maker(sample: Any, places: Iterator[int]) -> Callable[[Sequence[Any]], Any]:
    kind = type(sample)
    if not is_record(sample):
        if not _is_number(sample):
            return lambda row: sample
        place = next(places)
        if kind in KINDS:
            return lambda row: kind(row[place])
        return lambda row: kind(int(row[place]))
    fields = named_values(sample)
    parts = [_maker(part, places) for part in fields.values()]
    if isinstance(sample, tuple):
        return lambda row: tuple.__new__(kind, [part(row) for part in parts])
    return lambda row: kind(**{name: part(row) for name, part in zip(fields, parts, strict=True)})


class Labels(Sequence[Any]):
    """States that are made when they are asked for. A row ends with the class of its form."""

    _CHUNK = 2**12

    def __init__(self, forms: Forms, form: Any, rows: Any):
        self.forms, self.form, self.rows = forms, form, rows

    def __len__(self) -> int:
        return len(self.form)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return Labels(self.forms, self.form[at], self.rows[at])
        return self.forms.maker(int(self.form[at]))(self.rows[at].tolist())

    def __iter__(self) -> Iterator[Any]:
        makers = list(map(self.forms.maker, range(len(self.forms.samples))))
        for start in range(0, len(self), self._CHUNK):
            at = slice(start, start + self._CHUNK)
            for form, row in zip(self.form[at].tolist(), self.rows[at].tolist(), strict=True):
                yield makers[form](row)


class PackedStates(ListedStates):
    """Listed states that are kept as numbers."""

    labels: Labels
    _scans = 0

    @functools.cached_property
    def _columns(self) -> dict[str, Column]:
        form, rows = self.labels.form, self.labels.rows
        used = np.flatnonzero(np.bincount(form)).tolist()
        used.sort(key=lambda k: k != form[0])  # the first state names variables
        samples = [self.labels.forms.samples[k] for k in used]
        columns, first = columns_of(samples), list(leaves(samples[0]))
        if len({_shape(s, _is_number) for s in samples}) > 1 or len(columns) != len(first):
            return columns_of(list(self.labels))
        sample: Any = np.zeros(max(used) + 1, dtype=np.intp)
        sample[used] = range(len(used))
        numbers = iter(rows.T)
        for (name, values), leaf in zip(columns.items(), first, strict=True):
            is_number = _is_number(leaf)
            if is_number and values.dtype == object:
                return columns_of(list(self.labels))
            columns[name] = (
                next(numbers).astype(values.dtype) if is_number else values[sample[form]]
            )
        return columns

    def _find(self, state: Any) -> int | None:
        self._scans += 1
        try:
            if self._scans > _SCANS:
                return super()._find(state)
            kind, numbers = self.labels.forms.class_of(state), numbers_of(state)
        except (Untraceable, TypeError):  # a fraction, say, which may yet equal a state
            return super()._find(state)
        if kind is None:
            return None
        rows = self.labels.rows
        same = rows[:, -1] == kind
        for k, number in enumerate(numbers):
            same &= rows[:, k] == float(number)
        return int(same.argmax()) if same.any() else None
