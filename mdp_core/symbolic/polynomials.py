"""Polynomials with rational coefficients, in named variables and calls of named functions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import reduce
from operator import add, mul
from typing import Any, TypeAlias, TypeVar

from mdp_core.runtime.deadline import on_time

T = TypeVar("T")
Coefficient: TypeAlias = int | Fraction
Monomial: TypeAlias = tuple[str, ...]
"""Variables in sorted order, each repeated as often as its power."""


class Call(str):
    """A function at an argument, such as `holding(age + 1)`. It serves as a variable.

    The function `%3` is the remainder on division by 3.
    """

    function: str
    argument: Poly
    modulus: int

    def __new__(cls, function: str, argument: Poly) -> Call:
        modulus = int(function[1:]) if function[0] == "%" else 0
        call = super().__new__(
            cls, f"(({argument}) % {modulus})" if modulus else f"{function}({argument})"
        )
        call.function, call.argument, call.modulus = function, argument, modulus
        return call


class Poly:
    """An immutable polynomial. It prints as a Python expression."""

    __slots__ = ("_hash", "_names", "terms")

    def __init__(self, terms: Mapping[Monomial, Coefficient]):
        # Whole coefficients are kept as int, which is many times quicker than Fraction.
        self.terms = {m: c.numerator if c.denominator == 1 else c for m, c in terms.items() if c}
        self._hash: int | None = None
        self._names: frozenset[str] | None = None

    @staticmethod
    def of(value: Poly | Coefficient | str) -> Poly:
        """A constant, or the variable of that name."""
        if isinstance(value, Poly):
            return value
        return Poly({(value,): 1} if isinstance(value, str) else {(): value})

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(frozenset(self.terms.items()))
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Poly) and self.terms == other.terms

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Poly | Coefficient) -> Poly:
        terms = dict(self.terms)
        for m, c in Poly.of(other).terms.items():
            terms[m] = terms.get(m, 0) + c
        return Poly(terms)

    def __sub__(self, other: Poly | Coefficient) -> Poly:
        terms = dict(self.terms)
        for m, c in Poly.of(other).terms.items():
            terms[m] = terms.get(m, 0) - c
        return Poly(terms)

    def __neg__(self) -> Poly:
        return Poly({m: -c for m, c in self.terms.items()})

    def __mul__(self, other: Poly | Coefficient) -> Poly:
        if not isinstance(other, Poly):
            return Poly({m: c * other for m, c in self.terms.items()})
        terms: dict[Monomial, Coefficient] = {}
        for m, c in self.terms.items():
            for n, d in other.terms.items():
                key = tuple(sorted(m + n)) if m and n else m or n
                terms[key] = terms.get(key, 0) + c * d
        return Poly(terms)

    def __pow__(self, power: int) -> Poly:
        result = ONE
        for _ in range(power):
            on_time()
            result = self if result is ONE else result * self
        return result

    @property
    def constant(self) -> Coefficient:
        """The term without a variable."""
        return self.terms.get((), 0)

    @property
    def is_constant(self) -> bool:
        return not self.names

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @property
    def variables(self) -> set[str]:
        """Its own variables, of which a call is one."""
        return {v for m in self.terms for v in m}

    @property
    def names(self) -> frozenset[str]:
        """Every variable and function that it depends on, inside calls too."""
        if self._names is None:
            names: set[str] = set()
            for v in self.variables:
                names |= {v.function, *v.argument.names} if isinstance(v, Call) else {v}
            self._names = frozenset(names)
        return self._names

    @property
    def calls(self) -> set[Call]:
        own = {v for v in self.variables if isinstance(v, Call)}
        return own.union(*(call.argument.calls for call in own))

    def substitute(self, values: Mapping[str, Poly]) -> Poly:
        """Put polynomials in the place of variables, all at once."""
        if self.names.isdisjoint(values):
            return self
        terms: dict[Monomial, Coefficient] = {}
        for m, c in self.terms.items():
            factors = [
                called(v.function, v.argument.substitute(values))
                if isinstance(v, Call)
                else values[v]
                if v in values
                else Poly.of(v)
                for v in m
            ]
            for n, d in product(factors).terms.items():
                terms[n] = terms.get(n, 0) + c * d
        return Poly(terms)

    def at(self, values: Mapping[str, Any]) -> Any:
        """Its value, given a number for each variable and a callable for each function."""
        result: Any = 0
        for m, term in self.terms.items():
            for v in m:
                if type(v) is not Call:
                    term = term * values[v]
                elif v.modulus:
                    term = term * (v.argument.at(values) % v.modulus)
                else:
                    term = term * values[v.function](v.argument.at(values))
            result += term
        return result

    def mapped(self, number: Callable[[Coefficient], T], factor: Callable[[str], T]) -> T:
        """Its value in another ring, given that of each coefficient, and each variable or call."""
        terms = (reduce(mul, map(factor, m), number(c)) for m, c in self.terms.items())
        return reduce(add, terms, number(0))

    def __str__(self) -> str:
        text = ""
        for m, c in sorted(self.terms.items(), key=lambda t: (t[1] < 0, -len(t[0]), t[0])):
            factors = [str(abs(c))] * (abs(c) != 1 or not m) + list(m)
            text += (" - " if c < 0 else " + ") + "*".join(factors)
        return "-" + text[3:] if text.startswith(" - ") else text[3:] or "0"

    __repr__ = __str__


ZERO, ONE = Poly({}), Poly({(): 1})
Point: TypeAlias = tuple[Poly, ...]
"""A state, with a polynomial for each variable."""


def called(function: str, argument: Poly) -> Poly:
    """A remainder has its coefficients reduced, so that congruent polynomials give the same."""
    if function[0] == "%":
        modulus = int(function[1:])
        half = (modulus - 1) // 2
        argument = Poly({m: (c + half) % modulus - half for m, c in argument.terms.items()})
        if argument.is_constant:
            return Poly.of(argument.constant % modulus)
    return Poly.of(Call(function, argument))


def total(polys: Iterable[Poly]) -> Poly:
    return sum(polys, ZERO)


def product(polys: Iterable[Poly]) -> Poly:
    result = ONE
    for poly in polys:
        result = poly if result is ONE else result * poly
    return result
