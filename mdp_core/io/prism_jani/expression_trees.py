"""Expressions of PRISM and JANI as trees, each with its type, its range, and any constant value."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal, TypeVar

Kind = Literal["bool", "int", "real", "unknown"]
Value = bool | Fraction | float  # a float was rounded, as a root or a logarithm is
_Result = TypeVar("_Result")

WHOLE = 2**53  # floats hold every whole number up to this
UNBOUNDED = 2.0**33  # Storm keeps an integer that has no bounds in 32 bits
_LONGEST_BITS = 10**6  # of a constant power that is worked out
COMPARISONS: dict[str, Callable[..., Any]] = {
    "=": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_LOGIC: dict[str, Callable[..., Any]] = {"&": operator.and_, "|": operator.or_, "!": operator.not_}


class ExpressionError(ValueError):
    """The reader that catches it adds the place."""


@dataclass(frozen=True, eq=False, slots=True)
class Expression:
    """`op` is PRISM's, or "ite"; "name", "number" and "other" are written as their `source` is."""

    op: str
    args: tuple["Expression", ...] = ()
    kind: Kind = "unknown"
    low: float = -math.inf
    high: float = math.inf
    value: Value | None = None
    source: Any = None
    size: int = 1
    ratio: tuple["Expression", "Expression"] | None = (
        None  # a real, as a quotient of two whole numbers
    )
    inexact: bool = False  # it rounds a real to a whole number, and floats may decide that wrongly
    divides: bool = False  # so the languages take it for a real, whatever its values


def constant(value: Value | int) -> Expression:
    if isinstance(value, bool):
        return Expression("number", kind="bool", value=value)
    exact = Fraction(repr(value)) if isinstance(value, float) else Fraction(value)
    near = _float(exact)
    return Expression(
        "number", (), _kind_of(exact), near, near, exact, divides=exact.denominator > 1
    )


def variable(
    name: str, kind: Kind, low: Expression | None = None, high: Expression | None = None
) -> Expression:
    most = UNBOUNDED if kind == "int" else math.inf
    return Expression(
        "name", (), kind, low.low if low else -most, high.high if high else most, None, name
    )


def require_in_range(
    name: str, start: Expression, low: Expression | None, high: Expression | None
) -> None:
    """Storm checks updates against a variable's range, but not its initial value."""
    if not (low or high) and not -(2**31) <= (start.value or 0) < 2**31:
        raise ExpressionError(f"{name} starts beyond the 32 bits of an int. Give it a range")
    if (low and start.high < low.low) or (high and start.low > high.high):
        ends = "..".join(f"{end.low:.15g}" if end else "" for end in (low, high))
        raise ExpressionError(
            f"{name} starts at {start.low:.15g}, outside its range [{ends}]. "
            "Widen the range, or change the initial value"
        )


def require_assignable(name: str, target: Expression, value: Expression) -> None:
    """Storm would drop the fraction."""
    if target.kind == "int" and value.divides:
        raise ExpressionError(
            f"{name} is an int, and is given a real: / does not round. Use floor, ceil or round"
        )


def is_short(value: Value | None) -> bool:
    return isinstance(value, Fraction) and max(abs(value.numerator), value.denominator) <= WHOLE


def make(op: str, *args: Expression) -> Expression:
    """The term as it is written, or its value if that is a constant of ordinary length."""
    kind = _kind(op, args)
    if op == "ite" and args[0].value is not None:
        return args[1 if args[0].value else 2]
    value = _value(op, args)
    if isinstance(value, bool) or is_short(value):
        return constant(value)
    if value is None:
        ends = (-math.inf, math.inf) if kind == "bool" else _range(op, args)
    else:  # Storm works it out, and would overflow in its 64-bit integers
        ends, kind = (_float(value),) * 2, "real"
        args = tuple(
            Expression("number", (), "real", value=x.value) if is_short(x.value) else x
            for x in args
        )
    size, inexact = 1 + sum(x.size for x in args), any(x.inexact for x in args)
    divides = kind == "real" and (op in ("/", "log") or any(x.divides for x in args))
    return Expression(op, args, kind, *ends, value, size=size, inexact=inexact, divides=divides)


def written(root: Expression, write: Callable[[Expression, list[_Result]], _Result]) -> _Result:
    """`write(term, its written arguments)`, leaves first. A long sum is too deep to recurse."""
    done: dict[Expression, _Result] = {}
    waiting = [root]
    while waiting:
        if needed := [x for x in waiting[-1].args if x not in done]:
            waiting += needed
        else:
            term = waiting.pop()
            done[term] = write(term, [done[x] for x in term.args])
    return done[root]


def _kind_of(value: Fraction) -> Kind:
    return "int" if value.denominator == 1 and is_short(value) else "real"


def _float(value: Value) -> float:
    return float(value) if -1e308 < value < 1e308 else math.inf if value > 0 else -math.inf


def _kind(op: str, args: Sequence[Expression]) -> Kind:
    kinds = {x.kind for x in args[op == "ite" :]}
    numeric = bool(kinds & {"int", "real"})
    if (op in _LOGIC and numeric) or (op == "ite" and args[0].kind in ("int", "real")):
        raise ExpressionError("a number stands where true or false is needed")
    if "bool" in kinds and op not in _LOGIC and (numeric or op != "ite"):
        raise ExpressionError("true or false stands where a number is needed")
    if op in _LOGIC or op in COMPARISONS or "bool" in kinds:
        return "bool"
    if op in ("floor", "ceil"):
        return "int"
    if op in ("/", "log") or (op == "pow" and args[1].low < 0):
        return "real"
    return "int" if kinds == {"int"} else "real" if numeric else "unknown"


def _power(base: Any, exponent: Any) -> Value:
    if isinstance(base, Fraction) and isinstance(exponent, Fraction):
        bits = max(base.numerator.bit_length(), base.denominator.bit_length())
        if bits * max(abs(exponent.numerator), exponent.denominator) <= _LONGEST_BITS:
            if exponent.denominator == 1:
                return Fraction(base**exponent)
            root = Fraction(math.pow(base, exponent)).limit_denominator()
            if root**exponent.denominator == base**exponent.numerator:
                return root
    return math.pow(base, exponent)


def _logarithm(x: Any, base: Any) -> Value:
    near = Fraction(round(rounded := math.log(x, base)))
    return near if isinstance(power := _power(base, near), Fraction) and power == x else rounded


_VALUES: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "min": min, "max": max, "pow": _power, "log": _logarithm, "mod": lambda a, b: a % abs(b),
    "floor": lambda x: Fraction(math.floor(x)), "ceil": lambda x: Fraction(math.ceil(x)),
    **COMPARISONS, **_LOGIC,
}  # fmt: skip


def _value(op: str, args: Sequence[Expression]) -> Any:
    if any(x.value is None for x in args):
        return None
    try:
        return _VALUES[op](*(x.value for x in args))
    except (ArithmeticError, ValueError):  # no fault yet: it may be in a branch that is not taken
        return None


def _range(op: str, args: Sequence[Expression]) -> tuple[float, float]:
    """Interval arithmetic."""
    a, b = args[op == "ite"], args[-1]
    if op in ("floor", "ceil"):
        ends = zip((a.low, a.high), (-UNBOUNDED, UNBOUNDED), strict=True)
        low, high = (float(_VALUES[op](x)) if math.isfinite(x) else most for x, most in ends)
        return low, high
    if op == "ite":
        return min(a.low, b.low), max(a.high, b.high)
    if op == "mod":
        return 0, max(-b.low, b.high)
    if op == "log" or (op == "/" and b.low <= 0 <= b.high):
        return -math.inf, math.inf
    if op == "pow":
        return _range_of_power(a, b)
    corners = [_VALUES[op](x, y) for x in (a.low, a.high) for y in (b.low, b.high)]
    return (-math.inf, math.inf) if any(map(math.isnan, corners)) else (min(corners), max(corners))


def _range_of_power(base: Expression, exponent: Expression) -> tuple[float, float]:
    try:
        most = math.pow(max(1, -base.low, base.high), exponent.high)
    except OverflowError:
        most = math.inf
    if exponent.low < 0:
        most = max(most, 1) if base.low >= 1 else math.inf
    return -most if base.low < 0 else float(base.low >= 1 and exponent.low >= 0), most
