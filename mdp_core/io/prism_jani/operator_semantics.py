"""Each operator of PRISM and JANI, in terms that Storm evaluates as the languages define them.

Storm gets the sign of a power, `mod` below zero, `sgn` and `trc` wrong. It also decides guards and
updates in floats, even when it builds in rationals. So a comparison of reals, or the rounding of
one, is turned into whole numbers, which floats hold exactly.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from mdp_core.io.prism_jani.expression_trees import (
    COMPARISONS,
    WHOLE,
    Expression,
    ExpressionError,
    constant,
    make,
)

_Ratio = tuple[Expression, Expression]
_ZERO, _ONE, _HALF = constant(0), constant(1), constant(Fraction(1, 2))
_LARGEST_RATIO = 20_000  # tuned: in nodes; each sum of quotients doubles a denominator's text


def apply(op: str, *args: Expression) -> Expression:
    """`op` of terms that are rewritten already."""
    if op in ("=", "!=") and "bool" in (args[0].kind, args[1].kind):
        return apply("<=>", args[0], args[1] if op == "=" else make("!", args[1]))
    return _REWRITTEN[op](*args) if op in _REWRITTEN else _applied(op, *args)


def _applied(op: str, *args: Expression) -> Expression:
    term = make(op, *args)
    if term.value is not None or term.op != op or term.args != args:
        return term
    if op in (*COMPARISONS, "floor", "ceil"):
        return _decided(term) if any(x.kind != "int" for x in args) else term
    return replace(term, ratio=_fitting(_ratio(op, args))) if term.kind == "real" else term


def _either(test: Expression, yes: Expression, no: Expression) -> Expression:
    """Between truth values, it is written with & and |, which also take a query's labels."""
    if "bool" not in (yes.kind, no.kind):
        return _applied("ite", test, yes, no)
    return make("|", make("&", test, yes), make("&", make("!", test), no))


def _power(base: Expression, exponent: Expression) -> Expression:
    """Storm writes (−a)^b as −a^b. It keeps the brackets of a sum that it cannot simplify."""
    term = _applied("pow", base, exponent)
    if term.value is not None or (base.value is not None and base.value >= 0):
        return term
    bracketed = Expression("+", (base, Expression("*", (_ZERO, exponent))))
    return replace(term, args=(bracketed, exponent), size=term.size + exponent.size + 3)


def _modulo(a: Expression, b: Expression) -> Expression:
    """Euclid's remainder, which is never negative. Storm's own also fails in rationals."""
    term = make("mod", a, b)
    if term.value is not None or b.value == 0:
        return term
    if a.kind == "int" and max(-a.low, a.high) > WHOLE:
        raise ExpressionError(
            "mod is taken of a number that may pass 2^53, where Storm's floats lose its last "
            "digits. Narrow the ranges of its variables, or take mod of each factor"
        )
    b = _absolute(b)
    left = apply("-", a, apply("*", b, apply("floor", apply("/", a, b))))
    return replace(left, low=term.low, high=term.high)


def _negative(x: Expression) -> Expression:
    return apply("-", _ZERO, x)


def _absolute(x: Expression) -> Expression:
    if x.low >= 0:
        return x
    return replace(term := apply("max", x, _negative(x)), low=max(term.low, 0))


def _sign(x: Expression) -> Expression:
    below = apply("ite", apply("<", x, _ZERO), constant(-1), _ZERO)
    return apply("ite", apply(">", x, _ZERO), _ONE, below)


_REWRITTEN: dict[str, Callable[..., Expression]] = {
    "=>": lambda a, b: make("|", make("!", a), b),
    "<=>": lambda a, b: _either(a, b, make("!", b)),
    "ite": _either,
    "negative": _negative,
    "abs": _absolute,
    "sgn": _sign,
    "trc": lambda x: apply("ite", apply("<", x, _ZERO), apply("ceil", x), apply("floor", x)),
    "round": lambda x: apply("floor", apply("+", x, _HALF)),
    "pow": _power,
    "mod": _modulo,
}


def _decided(term: Expression) -> Expression:
    """A comparison, floor or ceiling of reals, in whole numbers if they fit in floats."""
    compares = term.op in COMPARISONS
    ratio = _fitting(_ratio("-", term.args) if compares else _ratio_of(term.args[0]))
    if ratio is None:
        return term if compares else replace(term, inexact=True)
    top, bottom = ratio
    if compares:
        exact = make(term.op, top if bottom.low > 0 else _times(top, bottom), _ZERO)
    else:  # the inner floors keep Storm from regrouping the quotient
        exact = make(term.op, make("/", make("floor", top), make("floor", bottom)))
    if bottom.low <= 0 <= bottom.high:
        most = max(-top.low, top.high)
        either = _either(make("=", bottom, _ZERO), term, exact)
        return either if compares else replace(either, low=-most, high=most)
    return exact


def _fitting(ratio: _Ratio | None) -> _Ratio | None:
    fits = ratio and all(
        x.kind == "int" and max(-x.low, x.high) <= WHOLE and x.size <= _LARGEST_RATIO for x in ratio
    )
    return ratio if fits else None


def _ratio_of(term: Expression) -> _Ratio | None:
    if isinstance(term.value, Fraction):
        return constant(term.value.numerator), constant(term.value.denominator)
    return (term, _ONE) if term.kind == "int" else term.ratio


def _times(a: Expression, b: Expression) -> Expression:
    return b if a.value == 1 else a if b.value == 1 else make("*", a, b)


def _ratio(op: str, args: tuple[Expression, ...]) -> _Ratio | None:
    first, second = _ratio_of(args[op == "ite"]), _ratio_of(args[-1])
    if first is None or second is None:
        return None
    (a, b), (c, d) = first, second
    if op == "*":
        return _times(a, c), _times(b, d)
    if op == "/":  # d joins the denominator too if it may be 0, so that this is seen
        kept = d if d.low <= 0 <= d.high else _ONE
        return _times(_times(a, d), kept), _times(_times(b, c), kept)
    if op == "pow" and d.value == 1:
        if c.low >= 0:
            return _power(a, c), b if b.value == 1 else _power(b, c)
        up, down = make("max", c, _ZERO), make("max", _negative(c), _ZERO)
        return _times(_power(a, up), _power(b, down)), _times(_power(b, up), _power(a, down))
    if op not in ("+", "-", "min", "max", "ite"):
        return None
    tests = args[: op == "ite"]
    if isinstance(b.value, Fraction) and isinstance(d.value, Fraction) and b.value and d.value:
        common = math.lcm(int(b.value), int(d.value))
        a, c = _times(a, constant(common / b.value)), _times(c, constant(common / d.value))
        return make(op, *tests, a, c), constant(common)
    if op in ("+", "-"):
        return make(op, _times(a, d), _times(c, b)), _times(b, d)
    test = tests[0] if tests else apply("<" if op == "min" else ">", *args)
    return make("ite", test, a, c), make("ite", test, b, d)
