"""What is linear in a monotone function has a sign if it has that sign at every step function.

A nondecreasing function of whole numbers is a constant plus non-negative multiples of the steps
1{k ≥ d}. At a step each sum is geometric, so that no unknown function is left, but d is a new
variable. It lies between two of the lines at which the function is used, or next to one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from mdp_core.symbolic.exponential_polynomials import INDEX, Field, Line, Sum
from mdp_core.symbolic.rational_functions import NoFormula, Ratio

_MOST_UNROLLED = 8  # tuned: first values of a variable, taken apart until two lines do not overlap


@dataclass
class _Group:
    """The terms at one line, plus numbers. With the step at d, they come to:

    `below`, in d as the index, up to the line plus `low`; `near(…)` after that; and 0 from the line
    plus `high` on.
    """

    field: Field
    slopes: tuple[int, int]
    terms: list[tuple[Sum, Ratio]]

    def __post_init__(self) -> None:
        field = self.field
        offsets = [0, *(own.line[2] for own, _ in self.terms if own.line)]
        self.below = sum((times * self._from_index(own) for own, times in self.terms), field.zero)
        self.low, self.high = min(offsets), max(offsets) + 1
        while self.low + 1 < self.high and self.near(self.low + 1) == field.at(
            self.below, index=self.line(self.low + 1)
        ):
            self.low += 1
        while self.low + 1 < self.high and not self.near(self.high - 1):
            self.high -= 1

    def line(self, offset: int) -> Line:
        return (*self.slopes, offset)

    def _from_index(self, own: Sum) -> Ratio:
        return self.field.one if own.base is None else _geometric(self.field, own.base, own.line)

    def near(self, offset: int) -> Ratio:
        reached = (
            times * self.field.at(self._from_index(own), index=self.line(offset))
            for own, times in self.terms
            if own.line and offset <= own.line[2]
        )
        return sum(reached, self.field.zero)


def _geometric(field: Field, base: Ratio, line: Line | None) -> Ratio:
    """Σ base ** k, for k from the index to below the line."""
    if line is None:
        return field.power(base, INDEX) / (1 - base)
    if base == field.one:
        return field.at(field.generator(INDEX), index=line) - field.generator(INDEX)
    return (field.power(base, INDEX) - field.power_at(base, line)) / (1 - base)


def at_steps(field: Field, ratio: Ratio, unroll: int = _MOST_UNROLLED) -> Iterator[Ratio]:
    """If all these are non-negative, so is the part of `ratio` that holds unknown functions.

    Each variable ranges over 0, 1, …, there and here.
    """
    sums = field.in_sums(ratio)[1]
    for function, direction in field.monotone.items():
        if own := {s: times * direction for s, times in sums.items() if s.function == function}:
            yield from _at_steps(field, own, unroll)


def _at_steps(field: Field, sums: dict[Sum, Ratio], unroll: int) -> Iterator[Ratio]:
    groups = _groups(field, sums)
    endless = (times * _geometric(field, s.base, None) for s, times in sums.items() if not s.line)  # type: ignore[arg-type]
    totals = sum(endless, field.zero)
    for group, later in pairwise(groups):
        if not later.terms:
            later.low, later.high = group.high - 1, group.high
        if group.high - 1 > later.low:
            yield from _unrolled(field, sums, later.slopes[0] > group.slopes[0], unroll)
            return
        group.high = max(group.high, later.low)

    def beyond(k: int) -> Ratio:
        return sum((group.below for group in groups[k:]), totals)

    constant = beyond(0)  # a step below every line
    if field.varies(constant, INDEX):
        raise NoFormula("A sum of an unknown function has no first term.")
    yield from (constant, -constant)
    for k, group in enumerate(groups):
        rest = beyond(k + 1)
        for offset in range(group.low + 1, group.high):
            yield group.near(offset) + field.at(rest, index=group.line(offset))
        between = field.at(rest, index=(*group.line(group.high), 1))
        if k + 1 < len(groups):  # the variable that parts the two lines has room for the index
            room = group.high - groups[k + 1].low
            if groups[k + 1].slopes[0] > group.slopes[0]:
                between = field.at(between, level=(1, 0, room, 1))
            else:
                between = field.at(between, threshold=(0, 1, room, 1))
        yield between


def _groups(field: Field, sums: dict[Sum, Ratio]) -> list[_Group]:
    """From the lowest line up; each exceeds the last by the level or by the threshold."""
    terms = [(own, times) for own, times in sums.items() if own.line]
    # A sum from 0 is one from the step, less what lies below 0.
    terms += [(s._replace(line=(0, 0, 0, 0)), -times) for s, times in sums.items() if s.base]
    used = {own.line[:2] for own, _ in terms if own.line}
    chains = ([(0, 0), middle, (1, 1)] for middle in ((1, 0), (0, 1)))
    chain = next((chain for chain in chains if used <= {*chain}), None)
    if chain is None or any(own.line and own.line[INDEX] for own in sums):
        raise NoFormula("An unknown function is used at places whose order is not known.")
    chain = chain[: max([0, *map(sum, used)]) + 1]
    return [
        _Group(field, slopes, [(s, times) for s, times in terms if s.line and s.line[:2] == slopes])
        for slopes in chain
    ]


def _unrolled(field: Field, sums: dict[Sum, Ratio], level: bool, unroll: int) -> Iterator[Ratio]:
    if not unroll:
        raise NoFormula("An unknown function is used at places whose order is not known.")
    direction = field.monotone[next(iter(sums)).function]
    whole = sum((times * field.sum(*own) for own, times in sums.items()), field.zero) * direction
    for k in (0, 1):
        own = field.at(whole, (k, 0, k)) if level else field.at(whole, threshold=(0, k, k))
        yield from at_steps(field, own, unroll - 1)


def vanishes_where_constant(field: Field, ratio: Ratio, variable: int) -> bool:
    """Whether it is 0 for all large values of the variable, if the functions end up constant.

    The step is then below every line that moves with the variable. The other lines may not matter.
    """
    known, sums = field.in_sums(ratio)
    if known or any(own.line and not own.line[variable] for own in sums):
        return False
    totals = dict.fromkeys(field.monotone, field.zero)
    starts = {(own.function, own.base): field.zero for own in sums if own.base}
    for own, times in sums.items():
        if own.base is None:
            totals[own.function] += times
        else:
            totals[own.function] += times * _geometric(field, own.base, own.line)
            starts[own.function, own.base] += times
    return not any([*totals.values(), *starts.values()])
