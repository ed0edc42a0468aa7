"""Sums of an unknown function, from the algebra to sympy and back."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import product, starmap
from typing import NamedTuple

import sympy

from mdp_core.symbolic.exponential_polynomials import INDEX, LEVEL, Field, Line, Sum
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.signs import ParameterRegion

_MOST_EXPANDED = 64  # terms of a sum between numbers


class LevelRange(NamedTuple):
    """Where a formula is used: from the level `low` up, and no higher than the `cap`, if any.

    Beyond a cap, each unknown function keeps the value that it has there.
    """

    low: int = 0
    cap: str | None = None


class _Cut(NamedTuple):
    """`before` × a sum from `first` to below level + `end`; `after`, from level + `start`."""

    total: Sum
    before: Ratio
    first: int
    end: int
    after: Ratio
    start: int
    value: Ratio


def index_name(taken: Collection[str]) -> sympy.Symbol:
    names = (*"kji", *(f"k{n}" for n in range(len(taken) + 1)))
    return sympy.Symbol(next(name for name in names if name not in taken))


def in_sympy(
    field: Field,
    ratio: Ratio,
    level: sympy.Symbol | None,
    levels: LevelRange,
    write: Callable[[Ratio], sympy.Expr],
) -> tuple[Ratio, dict[int, sympy.Expr]]:
    """It as a person would cut its sums, with what each of their generators then stands for.

    Each becomes a part up to the level and a tail after it, with the fewest terms left over.
    """
    varies = field.varies(ratio, LEVEL)
    here: sympy.Expr = level if varies else sympy.Integer(levels.low)
    k = index_name({*field.parameters, *field.monotone, str(level)})
    meanings: dict[int, sympy.Expr] = {}

    def line(offset: int) -> Line:
        return (1, 0, offset) if varies else (0, 0, levels.low + offset)

    def standing(own: Sum, meaning: sympy.Expr) -> Ratio:
        generator = field.sum(*own)
        meanings[min(generator.generators)] = meaning
        return generator

    def cuts(name: str, base: Ratio) -> Iterator[_Cut]:
        total = Sum(name, base, None)
        after = sums.get(total, field.zero)
        before = (
            sums.get(Sum(name, base, (1, 0, 0, 0)), field.zero) + after if varies else field.zero
        )
        firsts = range(min(levels.low, 0), levels.low + 2) if before else [levels.low]
        for first, end, start in product(
            firsts, (0, 1)[: 1 + bool(before)], (0, 1)[: 1 + bool(after)]
        ):
            head = field.sum(name, base, line(end)) - field.sum(name, base, (0, 0, first))
            tail = field.sum(*total) - field.sum(name, base, line(start)) if after else field.zero
            if first <= levels.low + end:
                scaled = after * field.power_at(base, line(start))
                yield _Cut(total, before, first, end, scaled, start, before * head + after * tail)

    def left_over(own: Sequence[_Cut]) -> Ratio:
        return ratio - sum((cut.value for cut in own), field.zero)

    sums = field.in_sums(ratio)[1]
    ways = product(*starmap(cuts, dict.fromkeys(own[:2] for own in sums if own.base)))
    best = min(
        ways,
        key=lambda own: (len(field.in_sums(left_over(own))[1]), sum(cut.after.size for cut in own)),
    )
    ratio, shown = left_over(best), field.zero
    for total, before, first, end, after, start, _ in best:
        assert total.base is not None
        f, r = sympy.Function(total.function), write(total.base)
        if before:
            meaning = sympy.Sum(r**k * f(k), (k, first, here + end - 1))
            shown += before * standing(total._replace(line=(1, 0, 0)), meaning)
        if after:
            top = sympy.oo if levels.cap is None else sympy.Symbol(levels.cap)
            meaning = sympy.Sum(r ** (k - here - start) * f(k), (k, here + start, top))
            if levels.cap is not None:
                meaning += r ** (top + 1 - here - start) * f(top) / write(1 - total.base)
            shown += after * standing(total, meaning)
    for own in field.in_sums(ratio)[1]:
        assert own.line is not None
        place = own.line[2] + own.line[LEVEL] * here
        if levels.cap is not None and own.line[2] > (0 if own.line[LEVEL] else levels.low):
            place = sympy.Min(place, sympy.Symbol(levels.cap))
        standing(own, sympy.Function(own.function)(place))
    return ratio + shown, meanings


def from_zero(own: sympy.Sum) -> sympy.Expr:
    """The same sum, over a whole index that starts at 0."""
    *inner, (k, first, last) = own.limits
    j = sympy.Dummy(k.name, integer=True, nonnegative=True)
    term = sympy.Sum(own.function, *inner) if inner else own.function
    return sympy.Sum(
        term.xreplace({k: first + j}), (j, 0, last if last == sympy.oo else last - first)
    )


def summed(
    region: ParameterRegion,
    own: sympy.Sum,
    low: int,
    read: Callable[[sympy.Basic, dict[sympy.Basic, Ratio]], Ratio],
) -> Ratio:
    """A sum of powers times an unknown function, from the level `low` up.

    `read` takes an expression, and values for more symbols.
    """
    field, index = region.field, region.field.generator(INDEX)
    (k, first, last), *others = own.limits
    if others or own.function.has(sympy.Sum) or not field.monotone:
        raise NoFormula(f"{own} is not a single sum, beside an unknown function.")
    start, count = read(first, {}), None if last == sympy.oo else read(last + 1 - first, {})

    def term(step: Ratio | int) -> Ratio:
        return read(own.function, {k: start + step})

    def has(terms: int) -> bool:
        return count is None or region.shows(field.at(count - terms, (1, 0, low)))

    number = None if count is None else region.number(count)
    if number is not None and number in range(_MOST_EXPANDED):
        return sum(map(term, range(int(number))), field.zero)
    if not has(0):
        raise NoFormula(f"{own} may end before it starts.")
    apart = int(has(1))  # the first term, in which the base of a power may be 0
    found = term(0) if apart else field.zero
    end = None if count is None else field.line(count - apart)
    for power, base, degree, times in field.terms(term(index + apart), INDEX):
        if degree or region.sign(base) < 0 or (end is None and region.sign(1 - base) <= 0):
            raise NoFormula(f"{own} is not a convergent sum of powers times a function.")
        found += times * _geometric(field, base, [*field.in_sums(power)[1]], end)
    return found


def _geometric(field: Field, base: Ratio, called: list[Sum], end: Line | None) -> Ratio:
    """Σ base ** index, times the function that is `called` if any, from 0 to below `end`."""
    if not called:
        if end is not None and base == field.one:
            return field.at(field.generator(LEVEL), end)
        return (field.one - (0 if end is None else field.power_at(base, end))) / (1 - base)
    ((name, _, line),) = called
    if line is None or line[INDEX] != 1:
        raise NoFormula(f"In a sum, {name} must be called at the index plus a number or the level.")
    first = line[:3]
    last = end and tuple(a + b for a, b in zip(first, end, strict=False))
    return (field.sum(name, base, last) - field.sum(name, base, first)) / field.power_at(
        base, first
    )
