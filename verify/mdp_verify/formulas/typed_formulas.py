"""Formulas that a user gives: as text, which is parsed and never run, in sympy, or as functions.

sympy simplifies as it builds, so that x/x is 1. What a formula needs in order to have a value is
therefore noted before each step.
"""

from __future__ import annotations

import ast
import inspect
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias, TypeGuard

import sympy
from sympy.core.function import AppliedUndef

from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number
from mdp_core.symbolic.exponential_polynomials import LEVEL, THRESHOLD
from mdp_core.symbolic.expressions import OPERATORS, parse
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.signs import ParameterRegion
from mdp_core.symbolic.symbols import is_number, rational
from mdp_verify.formulas.second_opinion.printed import plain
from mdp_verify.formulas.second_opinion.series import ends_of
from mdp_verify.formulas.sums import from_zero, summed

_OPERATORS = OPERATORS | {ast.Eq: sympy.Eq, ast.NotEq: sympy.Ne}  # sympy's == compares forms
_FUNCTIONS = {
    "min": sympy.Min, "max": sympy.Max, "abs": sympy.Abs, "sqrt": sympy.sqrt, "log": sympy.log,
    "exp": sympy.exp, "floor": sympy.floor, "ceil": sympy.ceiling,
}  # fmt: skip
_ARGUMENTS = {"min": range(2, 100), "max": range(2, 100), "log": range(1, 3)}  # else one
_LARGEST_POWER = 4_000  # in bits or in degree; so that 9**9**9 is refused, and not computed
ROOM = sympy.Dummy("room", integer=True, nonnegative=True)  # further levels below a cap


Given: TypeAlias = str | Number | sympy.Basic | Callable[..., object]
"""A formula or a condition: as text, in sympy, or as a function of the names in it."""


class Need(NamedTuple):
    """A formula has a value only if `part` is of this kind, wherever `guard` holds.

    It is waived if there are symbols `unless_whole`, and each is a whole number.
    """

    part: sympy.Basic
    kind: Literal["nonzero", "nonnegative", "positive"]
    guard: sympy.Basic = sympy.true
    unless_whole: frozenset[str] = frozenset()


class Typed(NamedTuple):
    expression: sympy.Basic
    needs: list[Need]


def constant(value: object) -> sympy.Expr:
    """A number, exactly as it was meant; or a label, as the symbol that prints as its name does."""
    if is_number(value):
        finite = value == value and value not in (math.inf, -math.inf)
        return sympy.Rational(rational(value)) if finite else sympy.S(float(value))
    return sympy.Symbol(repr(plain(value)))


def is_label(part: sympy.Basic) -> bool:
    return bool(part.is_Symbol and (part.name[0] in "'\"" or part.name == "None"))


def decided(formula: sympy.Basic, given: dict[sympy.Basic, sympy.Basic]) -> sympy.Basic:
    """With the values put in, and a label equal only to itself."""

    def has_label(part: sympy.Basic) -> bool:
        equation = isinstance(part, sympy.Eq | sympy.Ne) and any(map(is_label, part.args))
        return equation and all(is_label(side) or side.is_number for side in part.args)

    return formula.xreplace(given).replace(has_label, lambda e: sympy.S(type(e) is sympy.Ne))


def number_of(value: sympy.Basic) -> Fraction | float:
    return Fraction(value.p, value.q) if value.is_Rational else float(value)


def typed(given: Given, names: Mapping[str, sympy.Basic]) -> Typed:
    """`names` has what each name stands for, with an entry of a list as `rates[0]`."""
    needs: list[Need] = []
    if isinstance(given, str):
        try:
            return Typed(_parsed(parse(given), names, needs), needs)
        except InputError:
            raise
        except (ArithmeticError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"`{given:.200}` has no value: {error}. Correct it.") from None
    if is_function(given):
        function, given = given, called(given, names)
        watched = _watched_needs(function, names)
        # A division in a Piecewise is guarded, which only the result shows.
        if not (isinstance(given, sympy.Basic) and given.has(sympy.Piecewise)):
            needs += watched
    if not isinstance(given, sympy.Basic):
        if isinstance(given, bool):
            return Typed(sympy.S(given), needs)
        if not (is_number(given) and math.isfinite(given)):
            raise InputError(f"{given!r:.60} is not a formula. Give text, sympy or a function.")
        return Typed(constant(given), needs)

    def ours(part: sympy.Basic) -> sympy.Basic:
        exact = {number: constant(float(number)) for number in part.atoms(sympy.Float)}
        free = (s for s in part.free_symbols if s.name[0] not in "'\"" and not s.is_Dummy)
        named = {s: _named(s.name, names) for s in free}
        calls = {own.func for own in part.atoms(AppliedUndef)}
        for own in calls:
            part = part.replace(own, _unknown(own.name, names))
        return part.xreplace(named | exact) if calls else part.xreplace(named | exact).doit()

    given = given.replace(lambda part: isinstance(part, sympy.Sum), from_zero)
    needs += needs_of(given)
    needs = [own._replace(part=ours(own.part), guard=ours(own.guard)) for own in needs]
    return Typed(ours(given), needs)


def is_function(given: Given) -> TypeGuard[Callable[..., object]]:
    return callable(given) and not isinstance(given, sympy.Basic)


def called(function: Callable[..., object], names: Mapping[str, sympy.Basic]) -> object:
    """With its arguments by name, and the entries of a list together."""

    def argument(name: str) -> object:
        entries: list[Any] = []
        while (entry := f"{name}[{len(entries)}]") in names:
            entries.append(names[entry])
        return entries or _named(name, names)

    return function(**{name: argument(name) for name in inspect.signature(function).parameters})


def needs_of(formula: sympy.Basic, guard: sympy.Basic = sympy.true) -> Iterator[Need]:
    """Those that a sympy expression still shows."""
    if isinstance(formula, sympy.Piecewise):
        for own, test in formula.args:
            yield from needs_of(test, guard)
            yield from needs_of(own, guard & test)
            guard &= ~test
        return
    yield from _step_needs(operator.pow if formula.is_Pow else formula.func, formula.args, guard)
    for part in formula.args:
        yield from needs_of(part, guard)


def _step_needs(
    step: Callable[..., sympy.Basic], given: Sequence[sympy.Basic], guard: sympy.Basic
) -> Iterator[Need]:
    if step in (operator.truediv, operator.floordiv, operator.mod, sympy.Mod):
        yield from _nonzero(given[1], guard)
    elif step is sympy.sqrt:
        yield Need(given[0], "nonnegative", guard)
    elif step is sympy.log:
        yield from (Need(part, "positive", guard) for part in given)
        yield from (Need(base - 1, "nonzero", guard) for base in given[1:])
    elif step is operator.pow:
        base, exponent = given
        whole = {
            own: sympy.Dummy(integer=True) for own in exponent.atoms(sympy.floor, sympy.ceiling)
        }
        rest = exponent.xreplace(whole)
        symbols = {own for own in rest.free_symbols if not (own.is_Dummy and own.is_integer)}
        if not rest.xreplace({own: sympy.Dummy(integer=True) for own in symbols}).is_integer:
            yield Need(base, "nonnegative", guard)
        elif symbols:
            yield Need(base, "nonnegative", guard, frozenset(own.name for own in symbols))
        if (negative := exponent < 0) != sympy.false:
            yield from _nonzero(base, guard & negative)


def _nonzero(part: sympy.Basic, guard: sympy.Basic) -> Iterator[Need]:
    for factor in sympy.Mul.make_args(part):
        base, exponent = factor.as_base_exp() if factor.is_Pow else (factor, sympy.S.One)
        if not exponent.is_negative:  # else that division has its own need
            yield Need(base, "nonzero", guard)


class _Branches(InputError):
    pass


def _watched_needs(function: Callable[..., object], names: Mapping[str, sympy.Basic]) -> list[Need]:
    needs: list[Need] = []
    try:
        watched = {name: _Watched(own, needs) for name, own in names.items() if not is_unknown(own)}
        called(function, {**names, **watched})
    except _Branches:
        raise
    except Exception:  # it may do with symbols what it cannot with these
        pass
    return needs


def _watching(
    step: Callable[..., sympy.Basic], turned: bool = False
) -> Callable[..., sympy.Basic | _Watched]:
    def method(self: _Watched, *others: object) -> sympy.Basic | _Watched:
        given = [sympy.sympify(x, strict=True) for x in (self, *others)][:: -1 if turned else 1]
        self.needs += _step_needs(step, given, sympy.true)
        found = step(*given)
        return _Watched(found, self.needs) if isinstance(found, sympy.Expr) else found

    return method


class _Watched:
    """A function's argument that notes what is divided by, and refuses to be branched on.

    A symbol would be true, and equal to no number, so that one branch alone would be compared.
    """

    _op_priority = 100  # so that sympy leaves mixed arithmetic to this class
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, value: sympy.Basic, needs: list[Need]):
        self.value, self.needs = value, needs

    def _sympy_(self) -> sympy.Basic:
        return self.value

    def _known(self) -> sympy.Basic:
        if not self.value.is_number:
            raise _Branches(
                f"The function branches on {self.value}, which is a symbol here. Give the formula "
                "as text, with `a if test else b`, or use `sympy.Piecewise` and `sympy.Eq`."
            )
        return self.value

    def __bool__(self) -> bool:
        return bool(self._known())

    def __eq__(self, other: object) -> bool:
        return bool(self._known() == (other._known() if isinstance(other, _Watched) else other))

    __neg__, __pos__, __abs__ = (_watching(s) for s in (operator.neg, operator.pos, abs))
    __lt__, __le__, __gt__, __ge__ = map(_watching, (sympy.Lt, sympy.Le, sympy.Gt, sympy.Ge))
    _STEPS = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
    __add__, __sub__, __mul__, __truediv__, __pow__ = (_watching(s) for s in _STEPS)
    __radd__, __rsub__, __rmul__, __rtruediv__, __rpow__ = (_watching(s, True) for s in _STEPS)


def _named(name: str, names: Mapping[str, sympy.Basic]) -> sympy.Basic:
    if name not in names:
        raise InputError(f"The formula has {name!r}, but the names here are: {', '.join(names)}.")
    return names[name]


def is_unknown(meaning: sympy.Basic) -> bool:
    """Whether a name stands for an unknown function."""
    return isinstance(meaning, sympy.Lambda)


def _unknown(name: str, names: Mapping[str, sympy.Basic]) -> sympy.Lambda:
    if not is_unknown(found := _named(name, names)):
        raise InputError(f"The formula calls {name}, which is not an unknown function here.")
    return found


def _size(part: sympy.Basic) -> int:
    """A bound on its degree and on the bits of its numbers, were it multiplied out."""
    if part.is_Rational:
        return int(max(abs(part.p), part.q)).bit_length()
    if part.is_Pow:
        return _size(part.base) * _times(part.exp)
    return int((sum if part.is_Mul else max)([1, *map(_size, part.args)]))


def _times(exponent: sympy.Expr) -> int:
    return int(max([1, *(math.ceil(abs(number)) for number in exponent.atoms(sympy.Rational))]))


def terms_of(part: sympy.Basic) -> tuple[int, int]:
    """Bounds on its degree and on its count of terms, were it multiplied out."""
    sizes = [*map(terms_of, part.args)]
    if not sizes:
        return int(part.is_Symbol), 1
    degrees, counts = zip(*sizes, strict=True)
    if part.is_Pow:
        times = _times(part.exp)
        degree, count = degrees[0] * times, math.comb(counts[0] + times - 1, times)
    elif part.is_Mul:
        degree, count = sum(degrees), math.prod(counts)
    else:
        degree, count = max(degrees), sum(counts)
    return degree, min(count, math.comb(degree + len(part.free_symbols), degree))


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BoolOp):
        return all(map(_is_condition, node.values))
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), ast.Not)


def _parsed(node: ast.expr, names: Mapping[str, sympy.Basic], needs: list[Need]) -> sympy.Basic:
    def truth(node: ast.expr, guard: sympy.Basic) -> sympy.Basic:
        found = value(node, guard)
        return sympy.Ne(found, 0) if isinstance(found, sympy.Expr) else found

    def number(node: ast.expr, guard: sympy.Basic) -> sympy.Expr:
        found = value(node, guard)
        if isinstance(node, ast.BoolOp) and not _is_condition(node):
            raise InputError(
                f"`{ast.unparse(node)}` is used as a number, so `and` and `or` must join "
                "comparisons. Write `a if test else b`."
            )
        return found if isinstance(found, sympy.Expr) else sympy.Piecewise((1, found), (0, True))

    def apply(
        step: Callable[..., sympy.Basic], operands: list[ast.expr], guard: sympy.Basic
    ) -> sympy.Basic:
        given = [number(operand, guard) for operand in operands]
        if step is operator.pow and _size(given[0]) * _times(given[1]) > _LARGEST_POWER:
            raise InputError(f"The power to `{ast.unparse(operands[1])}` is too large.")
        needs.extend(_step_needs(step, given, guard))
        return step(*given)

    def total(node: ast.GeneratorExp, guard: sympy.Basic) -> sympy.Expr:
        if (ends := ends_of(node)) is None:
            raise InputError(
                f"`sum{ast.unparse(node)}` is not supported. Sum `for k in range(first, end)`, or "
                "with no end `for k in count(first)`."
            )
        first = number(ends.first, guard)
        last = sympy.oo if ends.end is None else number(ends.end, guard) - first - 1
        index, own = sympy.Dummy(ends.name, integer=True, nonnegative=True), list[Need]()
        term = _parsed(node.elt, {**names, ends.name: first + index}, own)
        needs.extend(need._replace(guard=guard & need.guard) for need in own)
        return sympy.Sum(term, (index, 0, last))

    def value(node: ast.expr, guard: sympy.Basic) -> sympy.Basic:
        match node:
            case ast.Constant(str() | int() | float() | None as own) if own != math.inf:
                return constant(own)
            case ast.Name() | ast.Subscript():
                if is_unknown(found := _named(ast.unparse(node), names)):
                    raise InputError(f"{ast.unparse(node)} is a function. Give it an argument.")
                return found
            case ast.Call(ast.Name(name), [argument], []) if is_unknown(names.get(name)):
                return names[name](number(argument, guard))
            case ast.Call(ast.Name("sum"), [ast.GeneratorExp() as terms], []):
                return total(terms, guard)
            case ast.UnaryOp(ast.Not(), operand):
                return sympy.Not(truth(operand, guard))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], [operand], guard)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], [left, right], guard)
            case ast.BoolOp(op, values):
                both, tests = isinstance(op, ast.And), []
                for part in values:
                    tests.append(truth(part, guard))
                    guard &= tests[-1] if both else ~tests[-1]
                return (sympy.And if both else sympy.Or)(*tests)
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                pairs = zip(ops, pairwise(number(x, guard) for x in [left, *rest]), strict=True)
                return sympy.And(*(_OPERATORS[type(op)](a, b) for op, (a, b) in pairs))
            case ast.IfExp(test, then, otherwise):
                if (known := truth(test, guard)) in (sympy.true, sympy.false):
                    return number(then if known else otherwise, guard)
                yes, no = number(then, guard & known), number(otherwise, guard & ~known)
                return sympy.Piecewise((yes, known), (no, True))
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                if len(arguments) not in _ARGUMENTS.get(name, [1]):
                    raise InputError(f"`{ast.unparse(node)}` has the wrong number of arguments.")
                return apply(_FUNCTIONS[name], arguments, guard)
        raise InputError(
            f"`{ast.unparse(node)}` is not supported. Use numbers, names, + - * / **, comparisons, "
            f"`a if test else b`, sum, {', '.join(_FUNCTIONS)}."
        )

    return value(node, sympy.true)


def ratio_of(
    region: ParameterRegion,
    formula: sympy.Basic,
    variable: str | None,
    low: int,
    high: int | None,
    poles: list[Ratio],
) -> Ratio:
    """It raises `NoFormula` unless the formula is rational in polynomials and powers.

    `variable` is the level, from `low` to `high`. `poles` gathers what the formula divides by.
    """
    level = region.field.number(low) if low == high else region.field.generator(LEVEL)
    state = {variable or "": level}

    def read(part: sympy.Basic, bound: Mapping[sympy.Basic, Ratio]) -> Ratio:
        on_time()
        if part in bound:
            return bound[part]
        if isinstance(part, sympy.Sum):
            return summed(region, part, low, lambda own, more: read(own, {**bound, **more}))
        if isinstance(part, AppliedUndef) and part.name in region.field.monotone:
            return region.field.sum(part.name, None, region.field.line(read(part.args[0], bound)))
        if part.is_Rational:
            return region.field.number(rational(part.p) / part.q)
        if type(part) is sympy.Symbol and (part.name in state or part.name in region.values):
            return {**region.values, **state}[part.name]
        if part.is_Add or part.is_Mul:
            first, *rest = (read(own, bound) for own in part.args)
            return sum(rest, first) if part.is_Add else math.prod(rest, start=first)
        if not part.is_Pow:
            raise NoFormula(f"{part} is not a polynomial or a power.")
        base, exponent = (read(own, bound) for own in part.args)
        if not region.shows(region.field.at(exponent, (1, 0, low))):
            poles.append(base)
        return region.raised(base, exponent, low)

    return read(formula, {ROOM: region.field.generator(THRESHOLD)})
