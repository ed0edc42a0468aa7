"""Numbers that have a value and record what is done to them.

Arithmetic becomes instructions. A comparison gives its true answer, and leaves a test. Anything
else is either a call that the search remembers by its arguments, or pins the number: the path then
holds for that one value. So a record is right for every state that passes its tests.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model.compiled import machine as op
from mdp_core.model.states import filled, is_record, named_values

WHOLE = (int, np.int64)
NUMBERS = (*WHOLE, float, np.float64)  # what a register stands for
TRUTHS = (bool, np.bool_)
KINDS = (*NUMBERS, *TRUTHS)
INERT = (int, float, complex, str, bytes, Fraction, np.number, np.bool_, range, Enum, type(None))
_LONGEST = 5_000  # tuned: instructions on one path; more is a loop as long as the state is large
# Python's `sum` carries its rounding errors along: since 3.12 for floats, since 3.14 for all.
_CARRIES = {float: sum([1e16, 1.0, -1e16]) == 1, int: sum([1e16, 1, -1e16]) == 1}


class Untraceable(Exception):
    """The model must be explored state by state."""


class Shadow:
    """A read-only copy of something outside the step function. It holds no recorded number."""

    __slots__ = ()


class Instruction(NamedTuple):
    """Operands are a `Recorded`'s place, or the bits of a constant."""

    operation: int
    operands: tuple[Any, ...]
    detail: Any = 0


class Tape:
    """One run. Places count the state's variables, and then the instructions."""

    def __init__(self, width: int):
        self.width = width
        self.instructions: list[Instruction] = []
        self.outcomes: dict[int, Any] = {}  # of the tests and switches, by place
        self._places: dict[Instruction, int] = {}

    def write(self, operation: int, values: Iterable[Any], detail: Any = 0) -> int:
        instruction = Instruction(operation, tuple(map(operand, values)), detail)
        place = self._places.setdefault(instruction, self.width + len(self.instructions))
        if place == self.width + len(self.instructions):
            if place > _LONGEST:
                raise Untraceable("a path is too long")
            self.instructions.append(instruction)
        return place

    def result(self, value: Any, operation: int, *values: Any) -> Recorded:
        if type(value) not in NUMBERS or not fits(value):
            raise Untraceable(f"{value!r} does not fit a register")
        return Recorded(self, self.write(operation, values, type(value) in WHOLE), value)


def operand(value: Any) -> int | str:
    return value._place if type(value) is Recorded else float(value).hex()


def value_of(number: Any) -> Any:
    return number._value if type(number) is Recorded else number


def fits(value: Any) -> bool:
    """Whether a register holds it exactly."""
    if type(value) in WHOLE:
        return bool(-op.LARGEST_WHOLE < value < op.LARGEST_WHOLE)
    return type(value) in KINDS and math.isfinite(value)


def kind_of(value: Any) -> int:
    return KINDS.index(type(value)) if fits(value) else -1


def _is_operand(number: Any) -> bool:
    return type(number) is Recorded or fits(number)


def _tape(*numbers: Any) -> Tape:
    return next(number._tape for number in numbers if type(number) is Recorded)


def pinned(number: Recorded) -> Any:
    """Its value, to which the path is confined from here on."""
    number._tape.outcomes[number._tape.write(op.SWITCH, [number])] = float(number._value).hex()
    return number._value


def mapped(convert: Callable[[Any], Any], value: Any) -> Any:
    """The same structure, with each recorded number converted."""
    if type(value) is Recorded:
        return convert(value)
    if isinstance(value, (Shadow, *INERT, type)):
        return value
    if type(value) is list or type(value) is tuple:
        return type(value)([mapped(convert, item) for item in value])
    if is_record(value):
        return filled(value, (mapped(convert, item) for item in named_values(value).values()), 1)
    if type(value) is np.ndarray and value.dtype != object:
        return value
    raise Untraceable(f"a {type(value).__name__} may hide a recorded number")


class Call:
    """A pure function, and arguments of which some are recorded."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]):
        self.function, self.arguments = function, arguments
        self.numbers: list[Recorded] = []
        mapped(self.numbers.append, arguments)
        self.key = function, tuple(_signature(arguments))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return type(other) is Call and self.key == other.key

    def at(self, values: Iterable[Any]) -> Any:
        given = iter(values)
        return self.function(*mapped(lambda old: type(old._value)(next(given)), self.arguments))


def _signature(value: Any) -> Iterator[Any]:
    if type(value) is Recorded:
        yield Recorded, type(value._value)
    elif isinstance(value, Shadow):
        yield id(value)
    elif isinstance(value, (*INERT, type)):
        yield type(value), repr(value)
    elif type(value) is np.ndarray:
        raise _Changeable
    else:
        items = value if type(value) is list else named_values(value).values()
        yield type(value), len(items)
        for item in items:
            yield from _signature(item)


class _Changeable(Exception):
    """An argument is an array of the step function's own, which a later call cannot rely on."""


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """What a pure function returns."""
    try:
        made = Call(function, mapped(lambda number: number, arguments))
    except _Changeable:
        return function(*mapped(pinned, arguments))
    numbers = made.numbers
    value = made.at(map(value_of, numbers))
    if not numbers:
        return value
    if len(numbers) <= op.MOST_ARGUMENTS:
        tape = numbers[0]._tape
        result = Recorded(tape, tape.write(op.CALL, numbers, made), value)
        pinned(Recorded(tape, tape.write(op.KIND, [result]), kind_of(value)))
    if not fits(value) or len(numbers) > op.MOST_ARGUMENTS:
        mapped(pinned, arguments)
        return value
    return _test(op.LESS, 0, result, value) if type(value) in TRUTHS else result


def _test(operation: int, left: Any, right: Any, outcome: Any) -> Any:
    tape = _tape(left, right)
    tape.outcomes[tape.write(operation, (left, right))] = bool(outcome)
    return outcome


def _arithmetic(function: Callable[[Any, Any], Any], operation: int) -> tuple[Any, Any]:
    def forward(left: Any, right: Any) -> Any:
        if not (_is_operand(left) and _is_operand(right)):
            return call(function, left, right)
        x, y = value_of(left), value_of(right)
        value = function(x, y)
        if (operation in (op.QUOTIENT, op.REMAINDER) and type(value) not in WHOLE) or (
            operation == op.POWER and type(value) is np.float64  # NumPy has its own routines
        ):
            return call(function, left, right)
        if operation == op.POWER and type(x) is int and type(y) is int and type(right) is Recorded:
            _test(op.LESS, right, 0, y < 0)  # which decides the type of the result
        return _tape(left, right).result(value, operation, left, right)

    return forward, lambda right, left: forward(left, right)


def _called(function: Callable[[Any, Any], Any]) -> tuple[Any, Any]:
    return lambda x, y: call(function, x, y), lambda y, x: call(function, x, y)


def _comparison(function: Callable[[Any, Any], Any], operation: int, swap: bool = False) -> Any:
    def compare(left: Recorded, right: Any) -> Any:
        if type(right) is float and math.isinf(right):  # a register is finite
            return function(left._value, right)
        if right is None or type(right) in (str, tuple):
            if type(left._value) in (int, float):
                return NotImplemented
        elif _is_operand(right):
            outcome = function(left._value, value_of(right))
            x, y = (right, left) if swap else (left, right)
            _test(operation, x, y, not outcome if function is operator.ne else outcome)
            return outcome
        return call(function, left, right)

    return compare


def unary(function: Callable[[Any], Any], operation: int) -> Callable[..., Any]:
    def apply(*arguments: Any) -> Any:
        if len(arguments) != 1 or type(number := arguments[0]) is not Recorded:
            return call(function, *arguments)
        return number._tape.result(function(number._value), operation, number)

    return apply


def _on_value(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda number, *arguments: function(pinned(number), *arguments)


class Recorded:
    """A number in a register. To `isinstance` it is of its value's type."""

    __slots__ = ("_place", "_tape", "_value")
    __array_ufunc__ = None  # so NumPy's operators leave it to ours

    def __init__(self, tape: Tape, place: int, value: Any):
        self._tape, self._place, self._value = tape, place, value

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return type(self._value)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(pinned(self), name)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __rdivmod__(self, other: Any) -> Any:
        return other // self, other % self

    __add__, __radd__ = _arithmetic(operator.add, op.ADD)
    __sub__, __rsub__ = _arithmetic(operator.sub, op.SUBTRACT)
    __mul__, __rmul__ = _arithmetic(operator.mul, op.MULTIPLY)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv, op.DIVIDE)
    __floordiv__, __rfloordiv__ = _arithmetic(operator.floordiv, op.QUOTIENT)
    __mod__, __rmod__ = _arithmetic(operator.mod, op.REMAINDER)
    __pow__, __rpow__ = _arithmetic(operator.pow, op.POWER)
    __and__, __rand__ = _called(operator.and_)
    __or__, __ror__ = _called(operator.or_)
    __xor__, __rxor__ = _called(operator.xor)
    __lshift__, __rlshift__ = _called(operator.lshift)
    __rshift__, __rrshift__ = _called(operator.rshift)
    __lt__, __gt__ = _comparison(operator.lt, op.LESS), _comparison(operator.gt, op.LESS, True)
    __le__ = _comparison(operator.le, op.AT_MOST)
    __ge__ = _comparison(operator.ge, op.AT_MOST, True)
    __eq__, __ne__ = _comparison(operator.eq, op.EQUAL), _comparison(operator.ne, op.EQUAL)
    __neg__, __pos__ = unary(operator.neg, op.NEGATE), unary(operator.pos, op.COPY)
    __abs__, __round__ = unary(abs, op.ABSOLUTE), unary(round, op.NEAREST)
    __index__, __int__, __float__ = map(_on_value, (operator.index, int, float))
    __hash__, __repr__, __str__, __format__ = map(_on_value, (hash, repr, str, format))


def extreme(function: Callable[..., Any], operation: int) -> Callable[..., Any]:
    """`min` or `max`, with no test among numbers of one type."""

    def apply(*arguments: Any, **options: Any) -> Any:
        items = list(arguments[0]) if len(arguments) == 1 else list(arguments)
        alike = all(map(_is_operand, items)) and len({type(value_of(x)) for x in items}) == 1
        if options or not alike:
            return function(items, **options)
        best = items[0]
        for item in items[1:]:
            value = function(value_of(best), value_of(item))
            recorded = Recorded in (type(best), type(item))
            best = _tape(best, item).result(value, operation, best, item) if recorded else value
        return best

    return apply


def whole_extreme(function: Callable[..., Any], operation: int) -> Callable[..., Any]:
    """`np.minimum` or `np.maximum`."""

    def apply(x: Any, y: Any) -> Any:
        whole = all(_is_operand(v) and type(value_of(v)) in WHOLE for v in (x, y))
        if not whole or Recorded not in (type(x), type(y)):
            return call(function, x, y)
        return _tape(x, y).result(function(value_of(x), value_of(y)), operation, x, y)

    return apply


def power(x: Any, y: Any) -> Any:
    """`math.pow`."""
    if Recorded not in (type(x), type(y)) or not (_is_operand(x) and _is_operand(y)):
        return call(math.pow, x, y)
    return _tape(x, y).result(math.pow(value_of(x), value_of(y)), op.POWER, x, y)


def total(items: Iterable[Any], /, start: Any = 0) -> Any:
    """`sum`, rounding as Python's own does."""
    items = [start, *items]
    kinds = [type(value_of(item)) for item in items]
    if Recorded not in map(type, items) or float not in kinds or not _CARRIES[float]:
        return sum(items[1:], start)
    if not set(kinds) <= {int, bool, float}:
        if kinds.count(float) > 1:
            return call(sum, items[1:], start)
        return sum(items[1:], start)
    first = kinds.index(float)
    if bool in kinds[:1]:
        return call(sum, items[1:], start)
    result, error = sum(items[1 : first + 1], start), 0.0
    for item, kind in zip(items[first + 1 :], kinds[first + 1 :], strict=True):
        before, result = result, result + item
        if kind is float or _CARRIES[int]:  # Knuth's two-sum
            taken = result - before
            error = error + ((before - (result - taken)) + (item - taken))
    return result if type(error) is float and not error else result + error
