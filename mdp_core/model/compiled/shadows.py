"""A read-only copy of all that a step function can reach, made as it is reached.

Only what is known to be pure is let in, so a function with a side effect is refused before it has
had one. Tables and mathematical functions are replaced by ones that take recorded numbers.
"""

from __future__ import annotations

import bisect
import builtins
import collections
import dataclasses
import dis
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from enum import Enum, EnumMeta
from fractions import Fraction
from types import (
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NoReturn

import numpy as np

from mdp_core.model.compiled import machine as op
from mdp_core.model.compiled.forms import is_plain_record, own_members, real_type, unshadowed
from mdp_core.model.compiled.recording import (
    INERT,
    KINDS,
    NUMBERS,
    WHOLE,
    Recorded,
    Shadow,
    Untraceable,
    call,
    extreme,
    mapped,
    pinned,
    power,
    total,
    unary,
    value_of,
    whole_extreme,
)
from mdp_core.model.states import filled, leaves, named_values


def _named(module: Any, names: str) -> list[Any]:
    return [getattr(module, name) for name in names.split()]


# These reach a number only through its own methods.
_TRANSPARENT = {
    *_named(builtins, "abs all any bool dict divmod enumerate filter frozenset isinstance iter"),
    *_named(builtins, "len list map next pow range reversed round set slice sorted str tuple zip"),
    *_named(itertools, "accumulate chain combinations islice pairwise permutations product repeat"),
    *_named(operator, "add sub mul truediv neg lt le eq ne ge gt itemgetter"),
    *(functools.reduce, dataclasses.replace, math.prod, math.fsum),
    *(collections.defaultdict, collections.Counter, np.generic, np.integer, np.floating),
}
_PURE = {
    *_named(np, "arange argmax argmin array asarray clip cumsum dot full max mean min ones prod"),
    *_named(np, "interp round searchsorted sum where zeros"),
    *(bisect.bisect_left, bisect.bisect_right),
    *filter(callable, (value for name, value in vars(math).items() if name[0] != "_")),
}
_LAWS = frozenset(("pmf", "pdf", "cdf", "sf"))  # of scipy.stats
_UNARY: dict[Any, int] = {
    math.exp: op.EXP, math.expm1: op.EXPM1, math.log: op.LOG, math.log1p: op.LOG1P,
    math.sqrt: op.ROOT, math.sin: op.SINE, math.cos: op.COSINE, math.tanh: op.TANH,
    math.floor: op.FLOOR, math.ceil: op.CEILING, math.fabs: op.ABSOLUTE,
    np.sqrt: op.ROOT, np.floor: op.FLOOR, np.ceil: op.CEILING, np.abs: op.ABSOLUTE,
}  # fmt: skip


def _attribute(owner: Any, name: str) -> Any:
    """`getattr`, with no default to hide what a recorded number lacks, and no private name."""
    return _refuse() if name.startswith("_") else getattr(owner, name)


_REPLACED = {
    getattr: _attribute,
    min: extreme(min, op.LEAST), max: extreme(max, op.GREATEST), sum: total,
    np.minimum: whole_extreme(np.minimum, op.LEAST),
    np.maximum: whole_extreme(np.maximum, op.GREATEST),
    math.pow: power,
    **{function: unary(function, operation) for function, operation in _UNARY.items()},
}  # fmt: skip
_CONVERSIONS: dict[type, Callable[..., Any]] = {
    int: unary(int, op.TRUNCATE), float: unary(float, op.COPY),
    np.float64: unary(np.float64, op.COPY), np.int64: unary(np.int64, op.TRUNCATE),
    Fraction: functools.partial(call, Fraction),
}  # fmt: skip
# Effects; and handlers, since no test is recorded for whether something raises.
_FORBIDDEN = frozenset(
    ("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR", "PUSH_EXC_INFO")
)


def _refuse(*arguments: Any, **options: Any) -> NoReturn:
    raise Untraceable("it uses something that may have effects")


class _Opaque(Shadow):
    """Harmless until it is used."""

    __getattribute__ = __bool__ = __eq__ = __hash__ = __repr__ = __call__ = _refuse


class _Conversion(type):
    """Stands for `int` or the like, whose calls must give a recorded number."""

    stands_for: type

    def __call__(cls, *arguments: Any) -> Any:
        return _CONVERSIONS[cls.stands_for](*arguments)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls.stands_for)


class Entries:
    """Numbers of one type, for the search to look up by itself."""

    def __init__(self, values: Any):
        self.values = values

    @classmethod
    def of(cls, values: Any, kinds: set[Any]) -> Entries | None:
        if len(kinds) != 1 or not kinds <= set(NUMBERS):
            return None
        values = np.array(values, dtype=np.float64).ravel()
        largest = op.LARGEST_WHOLE if kinds <= set(WHOLE) else math.inf
        return cls(values) if (np.abs(values) < largest).all() else None

    def at(self, index: Recorded, value: Any) -> Recorded:
        return Recorded(index._tape, index._tape.write(op.ENTRY, [index], self), value)


class _Sequence(Shadow):
    stands_for: Any

    @functools.cached_property
    def _entries(self: Any) -> Entries | None:
        return Entries.of(self, set(map(type, self)))

    def __getitem__(self, index: Any) -> Any:
        entry = self.stands_for.__getitem__
        if type(index) is not Recorded:
            return entry(self, index)
        if self._entries is None:
            return call(entry, self, index)
        return self._entries.at(index, entry(self, index._value))


class _Tuple(_Sequence, tuple[Any, ...]):
    stands_for = tuple


class _List(_Sequence, list[Any]):
    stands_for = list
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse


class _Dict(Shadow, dict[Any, Any]):
    stands_for = dict
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __getitem__(self, key: Any) -> Any:
        return call(dict.__getitem__, self, key)

    def __contains__(self, key: Any) -> Any:
        return call(dict.__contains__, self, key)

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


class _Set(Shadow, frozenset[Any]):
    stands_for = set
    __ior__ = __iand__ = __isub__ = __ixor__ = _refuse

    def __contains__(self, key: Any) -> Any:
        return call(frozenset.__contains__, self, key)


class _Array(Shadow, np.ndarray[Any, Any]):
    """A read-only view. What is made from it is a plain array."""

    def __array_wrap__(self, array: Any, *context: Any, **options: Any) -> Any:
        return np.asarray(array)[()]

    def __array_finalize__(self, parent: Any) -> None:
        self._entries: Entries | None = None
        self._parts: dict[Any, _Array] = {}

    @classmethod
    def of(cls, real: Any) -> _Array:
        view = real.view(cls)
        view.flags.writeable, view._entries = False, Entries.of(real, {real.dtype.type})
        return view

    def __getitem__(self, index: Any) -> Any:
        array, indices = np.asarray(self), index if type(index) is tuple else (index,)
        whole = all(type(value_of(k)) in WHOLE for k in indices)
        if self._entries is not None and whole and len(indices) < self.ndim:
            if (at := mapped(pinned, indices)) not in self._parts:
                self._parts[at] = self.of(array[at])
            return self._parts[at]
        if self._entries is None or not whole or len(indices) != self.ndim:
            return array[mapped(pinned, index) if Recorded in map(type, indices) else index]
        value, flat = array[tuple(map(value_of, indices))], 0
        for k, size in zip(indices, self.shape, strict=True):
            if not -size <= k < size:  # true here, and so a test for other states
                _refuse()
            flat = flat * size + (k + size if k < 0 else k)
        return self._entries.at(flat, value) if type(flat) is Recorded else value


class _Object(Shadow):
    """A module, or an instance that is only read."""

    def __init__(self, real: Any, shadows: Shadows):
        self.__parts = real, shadows

    def __getattribute__(self, name: str) -> Any:
        real, shadows = object.__getattribute__(self, "_Object__parts")
        if name == "__class__":
            return type(real)
        if isinstance(real, ModuleType):
            return shadows.of(getattr(real, name))
        member = next((vars(c)[name] for c in type(real).__mro__ if name in vars(c)), None)
        if isinstance(member, property):
            return shadows.of(member.fget)(self)
        if name in getattr(real, "__dict__", ()):
            return shadows.of(vars(real)[name])
        if hasattr(member, "__get__") and not isinstance(member, _BOUND):
            _refuse()
        return shadows.of(object.__getattribute__(real, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__call__(*arguments, **options)  # the real one's, by `__getattribute__`

    __bool__ = __eq__ = __hash__ = __repr__ = _refuse


_BOUND = (FunctionType, staticmethod, MemberDescriptorType)
_CACHED = type(functools.cache(abs))


class _Globals(dict[str, Any]):
    def __init__(self, real: dict[str, Any], shadows: Shadows):
        def load(name: str, _: Any, __: Any, names: Any = (), level: int = 0) -> Any:
            return shadows.of(builtins.__import__(name, real, None, names, level))

        super().__init__(__builtins__={"__import__": load}, __name__=real.get("__name__"))
        self.real, self.shadows = real, shadows

    def __missing__(self, name: str) -> Any:
        real = self.real[name] if name in self.real else getattr(builtins, name)
        return self.setdefault(name, self.shadows.of(real))


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_pure(function: FunctionType) -> bool:
    """Whether its own code changes nothing outside, and asks no number for its identity."""
    code = function.__code__
    listed = list(_instructions(code))
    for k, instruction in enumerate(listed):
        name, argument = instruction.opname, instruction.argval
        if (
            name in _FORBIDDEN
            or (name in ("STORE_DEREF", "DELETE_DEREF") and argument in code.co_freevars)
            or (name in ("LOAD_ATTR", "LOAD_METHOD") and argument.startswith("__"))
            or (name == "IS_OP" and not _is_singleton(function, listed[k - 2], listed[k - 1]))
        ):
            return False
    return True


def _is_singleton(function: FunctionType, before: dis.Instruction, last: dis.Instruction) -> bool:
    """Whether these load None, a truth value, a class or a member of an Enum."""
    if last.opname == "LOAD_CONST":
        return last.argval is None or isinstance(last.argval, bool)
    load = before if last.opname == "LOAD_ATTR" else last
    if load.opname != "LOAD_GLOBAL":
        return False
    value = function.__globals__.get(load.argval, getattr(builtins, load.argval, 0))
    return isinstance(value, EnumMeta if load is before else type | Enum)


def _is_inert(value: Any) -> bool:
    if isinstance(value, Enum):
        return not own_members(type(value)) and all(_is_inert(m.value) for m in type(value))
    if type(value) in (tuple, frozenset):
        return all(map(_is_inert, value))
    return type(value) in (*KINDS, *INERT) or isinstance(value, np.number)


def _pure(function: Callable[..., Any]) -> Callable[..., Any]:
    def apply(*arguments: Any, **options: Any) -> Any:
        names = tuple(options)
        given = (
            real_type(v) if type(v) is _Conversion else v for v in (*arguments, *options.values())
        )
        return call(with_options if names else function, *([names] if names else []), *given)

    def with_options(names: tuple[str, ...], *given: Any) -> Any:
        return function(
            *given[: -len(names)], **dict(zip(names, given[-len(names) :], strict=True))
        )

    return apply


class Shadows:
    """Each thing has one shadow, so identities are kept."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}

    def of(self, real: Any) -> Any:
        if type(real) is not tuple and type(real) is not frozenset and _is_inert(real):
            return real
        if id(real) not in self._made:
            self._keep(real, _Opaque())  # for what contains itself
            self._keep(real, self._shadow(real))
        return self._made[id(real)][1]

    def _keep(self, real: Any, shadow: Any) -> None:
        self._made[id(real)] = real, shadow

    def _all(self, items: Any) -> Any:
        return items if set(map(type, items)) <= {*KINDS, str} else map(self.of, items)

    def _shadow(self, real: Any) -> Any:
        kind: Any = type(real)
        if kind is list or kind is tuple:
            return (_List if kind is list else _Tuple)(self._all(real))
        if kind in (dict, collections.defaultdict, MappingProxyType):
            return _Dict(zip(self._all(real), self._all(real.values()), strict=True))
        if kind is set or kind is frozenset:
            return _Set(self._all(real)) if kind is set else real if _is_inert(real) else _Opaque()
        if kind is np.ndarray and real.dtype != object:
            return _Array.of(real)
        if is_plain_record(kind):
            values = map(self.of, named_values(real).values())
            return filled(real, values, 1, self.of)
        if callable(real) and (found := self._callable(real)) is not None:
            return found
        in_python = all(c.__flags__ & _HEAP_TYPE for c in kind.__mro__[:-1])
        readable = in_python and kind.__getattribute__ is object.__getattribute__
        if kind in (ModuleType, SimpleNamespace) or (readable and not isinstance(real, Enum)):
            return _Object(real, self)
        return _Opaque()

    def _callable(self, real: Any) -> Any:
        kind = type(real)
        if kind.__hash__ is not None and kind is not MethodType:
            if real in _REPLACED:
                return _REPLACED[real]
            if real in _TRANSPARENT:
                return real
            if real in _PURE or kind is np.ufunc:
                return _pure(real)
        if kind is _CACHED:
            return _pure(functools.partial(self._cached, real))
        if real is type:
            return lambda value: self.of(real_type(type(value_of(value))))
        if isinstance(real, type):
            return self._class(real)
        if kind is FunctionType:
            return self._function(real)
        if kind is MethodType:
            if type(real.__self__).__module__.startswith("scipy.stats") and real.__name__ in _LAWS:
                return _pure(real)
            return MethodType(self.of(real.__func__), self.of(real.__self__))
        if kind is functools.partial:
            options = {name: self.of(value) for name, value in real.keywords.items()}
            return functools.partial(self.of(real.func), *map(self.of, real.args), **options)
        return None

    def _cached(self, function: Any, *arguments: Any, **options: Any) -> Any:
        """Its author has said that it is pure. No shadow may enter its cache."""
        arguments, values = unshadowed(arguments), unshadowed(tuple(options.values()))
        if not all(map(_is_inert, leaves((arguments, values)))):
            _refuse()
        return self.of(function(*arguments, **dict(zip(options, values, strict=True))))

    def _class(self, real: Any) -> Any:
        if real in _CONVERSIONS:
            return _Conversion(real.__name__, (), {"stands_for": real})
        if isinstance(real, EnumMeta):
            return real if all(map(_is_inert, real)) else _Opaque()
        if real.__module__ in ("numbers", "collections.abc"):
            return real
        if not is_plain_record(real):
            return _Opaque()
        if not (members := own_members(real)):
            return real
        shadow = type(real.__name__, (real,), {"stands_for": real, "__slots__": ()})
        self._keep(real, shadow)
        for name, member in members.items():
            is_property = type(member) is property
            setattr(
                shadow, name, property(self.of(member.fget)) if is_property else self.of(member)
            )
        return shadow

    def _function(self, real: FunctionType) -> Any:
        if not _is_pure(real):
            return _Opaque()
        cells = tuple(CellType() for _ in real.__closure__ or ())
        shadow = FunctionType(real.__code__, _Globals(real.__globals__, self), None, None, cells)
        self._keep(real, shadow)
        shadow.__defaults__ = tuple(map(self.of, real.__defaults__ or ()))
        shadow.__kwdefaults__ = {k: self.of(v) for k, v in (real.__kwdefaults__ or {}).items()}
        for cell, own in zip(real.__closure__ or (), cells, strict=True):
            if cell != CellType():  # it may be empty
                own.cell_contents = self.of(cell.cell_contents)
        return shadow


_HEAP_TYPE = 1 << 9  # in a class's flags: it was made at run time
