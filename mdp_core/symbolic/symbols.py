"""Numbers that stand for any value. Arithmetic builds a polynomial, and a comparison forks."""

from __future__ import annotations

import math
import operator
import sys
import traceback
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, SupportsFloat, TypeGuard

import numpy as np

from mdp_core.model.description import describing
from mdp_core.runtime.numbers import Number
from mdp_core.symbolic.logic import Function
from mdp_core.symbolic.paths import NeedsWhole, current, is_users, stepping, users_line
from mdp_core.symbolic.polynomials import ONE, Call, Poly, product

MOST_VALUES = 128  # tuned: the widest range that is taken one value at a time
_HIGHEST_POWER = 32  # tuned: higher ones are not multiplied out
_TYPED_DIGITS = 14  # a float with more digits was computed, as 1 - 0.7 is, and not typed
_SIMPLE = 10**6  # tuned: the largest denominator that a computed float is taken to hide
RECIPROCAL = "1/"  # the function that stands for a division, until denominators are cleared
_UFUNCS: dict[str, Callable[..., Any]] = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul,
    "divide": operator.truediv, "power": operator.pow, "negative": operator.neg, "absolute": abs,
    "minimum": min, "maximum": max, "less": operator.lt, "less_equal": operator.le,
    "greater": operator.gt, "greater_equal": operator.ge, "equal": operator.eq,
    "not_equal": operator.ne,
}  # fmt: skip


def rational(number: SupportsFloat) -> Fraction:
    """A number as it was meant: 0.7 is 7/10, and so is the float that 1 - 0.3 rounds to."""
    if isinstance(number, int | np.integer | np.bool_):
        return Fraction(int(number))
    if isinstance(number, Fraction | Decimal):
        return Fraction(number)
    typed = Decimal(repr(float(number)))
    if len(typed.as_tuple().digits) > _TYPED_DIGITS:
        simple = Fraction(typed).limit_denominator(_SIMPLE)
        if simple and abs(simple - Fraction(typed)) <= 2 * math.ulp(max(abs(float(number)), 1)):
            return simple
    return Fraction(typed)


def is_number(value: object) -> TypeGuard[Number]:
    return isinstance(value, Real | Decimal | np.bool_)


def poly_of(value: object) -> Poly:
    """A symbol's polynomial, or a number's."""
    if isinstance(value, Symbol):
        return value.poly
    if isinstance(value, np.ndarray) and not value.ndim:
        return poly_of(value.item())
    if not is_number(value):
        raise TypeError(f"{value!r} is not a number")
    if isinstance(value, Fraction) and isinstance(value.numerator, Symbol):
        return poly_of(value.numerator / value.denominator)  # as `Fraction ** symbol` leaves it
    if isinstance(value, float | np.floating) and not math.isfinite(value):
        current().refuse(f"it computes with {value}. Leave out an action that is not available")
    return Poly.of(rational(value))


def symbol(poly: Poly) -> Any:
    """The number that behaves as this polynomial."""
    if poly.is_constant:
        return poly.constant if type(poly.constant) is int else Symbol(poly)
    return (WholeSymbol if current().case.logic.is_whole(poly) else Symbol)(poly)


def _binary(operation: Callable[[Poly, Poly], object]) -> tuple[Any, Any]:
    def forward(self: Symbol, other: object) -> object:
        return operation(self.poly, poly_of(other)) if is_number(other) else NotImplemented

    def backward(self: Symbol, other: object) -> object:
        return operation(poly_of(other), self.poly) if is_number(other) else NotImplemented

    return forward, backward


def _comparison(
    operation: Callable[[float, Any], bool], decide: Callable[[Poly], bool]
) -> Callable[[Symbol, object], bool]:
    def compare(self: Symbol, other: object) -> bool:
        if not is_number(other):
            return NotImplemented
        if isinstance(other, float | np.floating) and not math.isfinite(other):
            return operation(0, other)
        return decide(self.poly - poly_of(other))

    return compare


def denominators(polys: list[Poly]) -> list[Call]:
    """The divisions that occur, each as often as its highest power."""
    monomials = [m for poly in polys for m in poly.terms]
    found = {v for m in monomials for v in m if isinstance(v, Call) and v.function == RECIPROCAL}
    return [call for call in sorted(found) for _ in range(max(m.count(call) for m in monomials))]


def cleared(poly: Poly, divisions: list[Call]) -> Poly:
    """The polynomial times all of these denominators, which are positive."""
    result = Poly({})
    for m, c in poly.terms.items():
        left, own = list(divisions), []
        for v in m:
            left.remove(v) if v in left else own.append(v)  # type: ignore[arg-type]
        result += Poly({tuple(own): c}) * product(call.argument for call in left)
    return result


def at_least_zero(poly: Poly, strict: bool = False) -> bool:
    """Decide the sign, forking if it must."""
    if poly.is_constant:
        return poly.constant > 0 if strict else poly.constant >= 0
    run = current()
    poly = cleared(poly, denominators([poly]))
    if caps := poly.names & run.scope.removed:
        leading = [(m, c) for m, c in poly.terms.items() if Poly({m: 1}).names & caps]
        if len({c > 0 for _, c in leading}) > 1 or not all(caps >= set(m) for m, _ in leading):
            run.refuse(f"the outcome depends on the size of {min(caps)}. {keep(min(caps))}")
        return leading[0][1] > 0
    functions = run.case.logic.functions
    if any(functions[call.function].formula for call in poly.calls):
        known = run.case.decides(run.case.logic.inequality(poly, strict))
        if known is None:
            run.refuse("it compares a power that is not a polynomial. Compare its argument")
    return run.test(poly, strict)


def keep(cap: str) -> str:
    return f"To keep that cap, name it in an assumption, such as `{cap} >= 1`"


def _is_zero(poly: Poly) -> bool:
    return at_least_zero(poly) and at_least_zero(-poly)


def _divide(above: Poly, below: Poly) -> int | Symbol:
    if _is_zero(below):
        raise ZeroDivisionError("division by zero")
    if below.is_constant:
        return symbol(above * (1 / Fraction(below.constant)))
    if not at_least_zero(below):
        above, below = -above, -below
    if inner := denominators([below]):
        above, below = above * cleared(ONE, inner), cleared(below, inner)
        return _divide(above, below)
    if not below.names <= current().scope.parameters:
        return symbol(above * poly_of(_power(below, -ONE)))
    scale = 1 / abs(Fraction(below.terms[max(below.terms)]))
    return symbol(above * scale * Poly.of(Call(RECIPROCAL, below * scale)))


def _floor_divide(above: Poly, below: Poly) -> int | Symbol:
    if below == ONE and above.is_constant:
        return math.floor(above.constant)
    if below == ONE and current().case.logic.is_whole(above):
        return symbol(above)
    if _is_zero(below):
        raise ZeroDivisionError("division by zero")
    if not at_least_zero(below):
        above, below = -above, -below
    if above.is_constant and below.is_constant:
        return above.constant // below.constant
    return _whole_part(above, below, "rounds")


def _whole_part(above: Poly, below: Poly, does: str) -> int:
    """Fork on the whole part of a quotient, by bisection."""
    run = current()
    low, high = -MOST_VALUES, MOST_VALUES + 1
    if caps := (above.names | below.names) & run.scope.removed:
        if at_least_zero(above) and not at_least_zero(above - below):
            return 0
        cap = min(caps)
        run.refuse(
            f"it {does} {above}, which has no bound once {cap} is removed. To keep that cap, give "
            f"it a value in an assumption, such as `{cap} == 10`"
        )
    ends = [above - below * low, below * high - above]
    low_end, high_end = (cleared(end, denominators([end])) for end in ends)
    if not (run.case.nonnegative(low_end) and run.case.positive(high_end)):
        run.refuse(
            f"it {does} {above}, which is not known to lie within ±{MOST_VALUES}. Use arithmetic, "
            "comparisons, min and max, or pass a function as a parameter"
        )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if at_least_zero(above - below * middle) else (low, middle)
    return low


def _remainder(above: Poly, below: Poly) -> int | Symbol:
    return symbol(above - below * poly_of(_floor_divide(above, below)))


def _power(base: Poly, exponent: Poly) -> int | Symbol:
    power = exponent.constant if exponent.is_constant else None
    if base.is_constant and power is not None:
        exact = type(power) is int
        return symbol(poly_of(Fraction(base.constant) ** power if exact else base.constant**power))
    run = current()
    fixed_base, fixed_exponent = (p.names <= run.scope.parameters for p in (base, exponent))
    if type(power) is int and abs(power) <= _HIGHEST_POWER and (power >= 0 or fixed_base):
        return symbol(base**power) if power >= 0 else _divide(ONE, base**-power)
    if denominators([base, exponent]) or not (fixed_base or fixed_exponent):
        run.refuse(f"nothing is known of ({base}) ** ({exponent}). Pass a function as a parameter")
    known = run.scope.assumed
    if fixed_base and (not fixed_exponent or run.case.logic.is_whole(exponent)):
        grows, shrinks = known.nonnegative(base - 1), known.nonnegative(-base + 1)
        shapes = {"nondecreasing": grows, "nonincreasing": shrinks, "probability": shrinks}
        shapes["convex"] = True
        argument, function = exponent, Function(_true(shapes), 0, base=base)
        defined = known.nonnegative(base)
    else:
        grows, shrinks = known.nonnegative(exponent), known.nonnegative(-exponent)
        shapes = {"nondecreasing": grows, "nonincreasing": shrinks, "probability": shrinks}
        shapes["convex"] = shrinks or known.nonnegative(exponent - 1)
        shapes["concave"] = grows and known.nonnegative(-exponent + 1)
        argument, function = base, Function(_true(shapes), int(not grows), exponent=exponent)
        defined = True
    if not (defined and run.case.nonnegative(argument - (function.least or 0))):
        run.refuse(
            f"({base}) ** ({exponent}) needs a base of 0 or more, and {argument} >= "
            f"{function.least}. Assume so"
        )
    functions = run.case.logic.functions
    name = next((n for n, f in functions.items() if f == function), None)
    name = name or f"power_{len(functions) + 1}_"
    functions[name] = function
    return symbol(Poly.of(Call(name, argument)))


def _true(shapes: dict[str, bool]) -> tuple[str, ...]:
    return ("nonnegative", *(shape for shape, holds in shapes.items() if holds))


class Symbol:
    """A real number that is a polynomial in the parameters and the state."""

    __slots__ = ("poly",)

    def __init__(self, poly: Poly):
        self.poly = poly

    __add__, __radd__ = _binary(lambda a, b: symbol(a + b))
    __sub__, __rsub__ = _binary(lambda a, b: symbol(a - b))
    __mul__, __rmul__ = _binary(lambda a, b: symbol(a * b))
    __truediv__, __rtruediv__ = _binary(_divide)
    __floordiv__, __rfloordiv__ = _binary(_floor_divide)
    __mod__, __rmod__ = _binary(_remainder)
    __divmod__, __rdivmod__ = _binary(lambda a, b: (_floor_divide(a, b), _remainder(a, b)))
    __pow__, __rpow__ = _binary(_power)
    __ge__ = _comparison(operator.ge, at_least_zero)
    __gt__ = _comparison(operator.gt, lambda gap: at_least_zero(gap, strict=True))
    __le__ = _comparison(operator.le, lambda gap: at_least_zero(-gap))
    __lt__ = _comparison(operator.lt, lambda gap: at_least_zero(-gap, strict=True))
    __eq__ = _comparison(operator.eq, _is_zero)
    __ne__ = _comparison(operator.ne, lambda gap: not _is_zero(gap))
    __and__, __rand__ = _binary(lambda a, b: _pinned(a, "masks") & _pinned(b, "masks"))
    __or__, __ror__ = _binary(lambda a, b: _pinned(a, "masks") | _pinned(b, "masks"))
    __xor__, __rxor__ = _binary(lambda a, b: _pinned(a, "masks") ^ _pinned(b, "masks"))
    __lshift__, __rlshift__ = _binary(lambda a, b: symbol(a) * 2 ** symbol(b))
    __rshift__, __rrshift__ = _binary(lambda a, b: symbol(a) // 2 ** symbol(b))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """`isinstance(x, int)` asks this. A check of the parameters is told what a number says."""
        asker = sys._getframe(1).f_code
        if not (is_users(asker.co_filename) and "isinstance" in asker.co_names):
            return type(self)
        if self.poly.is_constant or describing.get():
            return int if type(self) is WholeSymbol else float
        if stepping():
            current().refuse("it asks for a symbol's type. Test with numbers.Real or Integral")
        return type(self)

    def __neg__(self) -> int | Symbol:
        return symbol(-self.poly)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> int | Symbol:
        return self if at_least_zero(self.poly) else -self

    def __bool__(self) -> bool:
        return not _is_zero(self.poly)

    def __floor__(self) -> int | Symbol:
        return _floor_divide(self.poly, ONE)

    def __ceil__(self) -> int | Symbol:
        return -_floor_divide(-self.poly, ONE)

    def __trunc__(self) -> int | Symbol:
        return math.floor(self) if at_least_zero(self.poly) else math.ceil(self)

    def __round__(self, digits: int | None = None) -> Number | Symbol:
        if current().case.logic.is_whole(self.poly) and (digits or 0) >= 0:
            return self
        return round(_pinned(self.poly, "rounds"), digits)

    def __int__(self) -> int:
        return int(_pinned(poly_of(math.trunc(self)), "takes int of"))

    def __float__(self) -> float:
        return float(_pinned(self.poly, "takes float of"))

    def __hash__(self) -> int:
        value = _pinned(self.poly, "hashes")
        self.poly = Poly.of(value)  # a cache carries its key, and the result, over to other paths
        return hash(self.plain)

    @property
    def is_removed(self) -> bool:
        """Whether it holds a cap that is removed."""
        return not self.poly.names.isdisjoint(current().scope.removed)

    @property
    def plain(self) -> int | float:
        """A constant, as the user's code would have it."""
        return self.poly.constant if type(self.poly.constant) is int else float(self)

    def __index__(self) -> int:
        run = current()
        if real := (self.poly.variables & run.scope.parameters) - run.case.logic.whole:
            run.stop(NeedsWhole(real))
        return operator.index(_pinned(self.poly, "counts or indexes with"))

    def __repr__(self) -> str:
        if self.poly.is_constant:
            return repr(self.plain)
        run = current()
        if run.printed is None:
            run.printed = users_line(traceback.extract_stack())
        return str(self.poly)

    def __format__(self, spec: str) -> str:
        return format(self.plain, spec) if self.poly.is_constant else repr(self)

    def __copy__(self) -> Symbol:
        return self

    def __deepcopy__(self, memo: dict[int, object]) -> Symbol:
        return self

    def __getattr__(self, name: str) -> object:
        """What an int, a float or NumPy's object arrays would find, a symbol must not just lack."""
        if not name.startswith("_") and any(hasattr(kind, name) for kind in (int, float)):
            return getattr(_pinned(self.poly, f"asks for .{name} of"), name)
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda: getattr(np, name)(float(self))
        raise AttributeError(f"a symbol has no attribute {name!r}")

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        if method == "__call__" and not options and ufunc.__name__ in _UFUNCS:
            plain = (x.item() if isinstance(x, np.generic) else x for x in inputs)  # or it recurs
            boxed = [np.array(x, dtype=object) for x in plain]
            result = np.frompyfunc(_UFUNCS[ufunc.__name__], len(inputs), 1)(*boxed)
            compares = getattr(result, "size", 0) and all(type(x) is bool for x in result.flat)
            return result.astype(bool) if compares else result
        numbers = [
            float(_pinned(x.poly, f"calls NumPy's {ufunc.__name__} on"))
            if isinstance(x, Symbol)
            else x
            for x in inputs
        ]
        return getattr(ufunc, method)(*numbers, **options)


class WholeSymbol(Symbol):
    __slots__ = ()
    denominator = 1

    @property
    def numerator(self) -> WholeSymbol:
        return self


Real.register(Symbol)
Integral.register(WholeSymbol)


def _pinned(poly: Poly, does: str) -> Any:
    """A plain number: one path for each value that the polynomial can take."""
    if poly.is_constant:
        return poly.constant
    run = current()
    if not run.case.logic.is_whole(poly):
        scale = math.lcm(*(c.denominator for c in poly.terms.values()))
        if run.case.logic.is_whole(poly * scale) and scale <= _SIMPLE:
            if poly.degree == 1 and len(poly.variables) == 1:
                (name,) = poly.variables
                return poly.at({name: _pinned(Poly.of(name), does)})
            return Fraction(_pinned(poly * scale, does), scale)
        run.refuse(
            f"it {does} {poly}, which is a symbol for any real number. Use arithmetic, "
            "comparisons, min and max, or leave that parameter out of the assumptions"
        )
    return _whole_part(poly, ONE, does)


class Unknown:
    """A callable parameter of which only the shape is known."""

    def __init__(self, name: str):
        self.name = name

    def __call__(self, *arguments: object, **named: object) -> int | Symbol:
        if named or len(arguments) != 1 or not is_number(arguments[0]):
            current().refuse(f"{self.name} is unknown, so it must be called with one number")
        argument = poly_of(arguments[0])
        if denominators([argument]):
            current().refuse(f"the argument of {self.name} divides by a symbol")
        return symbol(Poly.of(Call(self.name, argument)))
