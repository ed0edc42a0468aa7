"""Read printed text that has sums, such as `sum(f(k)*r**k for k in count(0))`."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, NamedTuple

from mdp_core.runtime.deadline import on_time
from mdp_core.second_opinion import reading
from mdp_core.second_opinion.reading import Expression, Names, Unreadable, parsed

MOST_TERMS = 200_000  # tuned: a few seconds
_NEGLIGIBLE = 1e-18  # a term, against the sizes of those before it
_AHEAD = sorted({round(1.15**k) for k in range(60)})  # tuned: where a later rise is looked for


class DivergentSeries(ArithmeticError):
    """Its terms overflow, or do not become negligible in time."""


class SumLimits(NamedTuple):
    name: str  # of the index
    first: ast.expr
    end: ast.expr | None  # the first that is left out


def ends_of(node: ast.GeneratorExp) -> SumLimits | None:
    """None unless it runs over one `range` or `count`, in steps of 1."""
    match node.generators:
        case [ast.comprehension(ast.Name(index), ast.Call(ast.Name(kind), given, []), [])]:
            if kind == "range" and len(given) in (1, 2):
                return SumLimits(index, [ast.Constant(0), *given][-2], given[-1])
            if kind == "count" and len(given) < 2:
                return SumLimits(index, [ast.Constant(0), *given][-1], None)
    return None


@lru_cache(maxsize=4096)
def read(text: str) -> Expression:
    """A sum with an end is exact, and one with none is a float."""
    sums: dict[str, Expression] = {}

    class Lifted(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            match node:
                case ast.Call(ast.Name("sum"), [ast.GeneratorExp() as terms]):
                    sums[name := f"_sum_{len(sums)}"] = _sum(terms)
                    return ast.Call(ast.Name(name), [], [])
            return self.generic_visit(node)

    lifted = Lifted().visit(parsed(text))
    if not sums:
        return reading.read(text)
    outer = reading.read(ast.unparse(lifted))
    return lambda names: outer({**names, **{n: partial(own, names) for n, own in sums.items()}})


def _sum(node: ast.GeneratorExp) -> Expression:
    if (ends := ends_of(node)) is None:
        raise Unreadable(f"`{ast.unparse(node)}` cannot be read.")
    term, first = read(ast.unparse(node.elt)), read(ast.unparse(ends.first))
    end = ends.end and read(ast.unparse(ends.end))

    def value(names: Names) -> Any:
        if end:
            among = range(_whole(first(names)), _whole(end(names)))
            return sum(term({**names, ends.name: k}) for k in among)
        rounded = {n: float(x) if type(x) is Fraction and x % 1 else x for n, x in names.items()}
        return _series(lambda k: float(term({**rounded, ends.name: k})), _whole(first(names)))

    return value


def _whole(number: Any) -> int:
    if number % 1:
        raise TypeError(f"A sum cannot end at {number}.")
    return int(number)


def _series(term: Callable[[int], float], first: int) -> float:
    terms, size, looked = [], 0.0, first  # it goes on at least to `looked`
    for k in range(first, first + MOST_TERMS):
        try:
            terms.append(term(k))
        except OverflowError:
            break
        if not math.isfinite(size := size + abs(terms[-1])):
            break
        if k >= looked and abs(terms[-1]) <= _NEGLIGIBLE * size:
            on_time()
            if (looked := _next_large(term, k, _NEGLIGIBLE * size)) == k:
                return math.fsum(terms)
    raise DivergentSeries


def _next_large(term: Callable[[int], float], k: int, small: float) -> int:
    """A later term that is not small, or else `k`. Floats may overflow in a term that is small."""
    try:
        return next((k + step for step in _AHEAD if abs(term(k + step)) > small), k)
    except OverflowError:
        return k
