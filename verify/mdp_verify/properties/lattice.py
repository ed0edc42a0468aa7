"""The shape of the value across variables: supermodular, multimodular, L♮-convex.

Each compares the corners of small parallelograms (Murota, Discrete Convex Analysis; Hajek,
Extremal Splittings of Point Processes). Signs are the model's own, as in `values`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mdp_core.model import Ints, Mask
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Along, Derived, Quantity, ranked
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_along
from mdp_verify.checking import check
from mdp_verify.properties.catalogue import (
    L_NATURAL_CONVEX_VALUE,
    MULTIMODULAR_VALUE,
    SUBMODULAR_VALUE,
    SUPERMODULAR_VALUE,
    PropertyKind,
)
from mdp_verify.properties.inequalities import Inequalities, ValueShape, compared
from mdp_verify.properties.values import BLOCK
from mdp_verify.state_regions import Where, place, point, sentence, several
from mdp_verify.verdict import Verdict, show

Variables = Sequence[Along] | None

_SPARE = 2  # empty places after each line, so that two steps off its end land on no other
_TABLED = 8  # tuned: places per state up to which points are looked up in a table


@SUPERMODULAR_VALUE.checked_by
def supermodular_value(
    subject: Subject, along: Variables = None, *, where: Where = None, truncation: bool = True
) -> Verdict:
    """The value's rise along one variable never falls as another grows; for each pair of them.

    `along` lists variables or derived quantities, by default all variables.
    """
    return _shape(subject, along, SUPERMODULAR_VALUE, False, where, truncation)


@SUBMODULAR_VALUE.checked_by
def submodular_value(
    subject: Subject, along: Variables = None, *, where: Where = None, truncation: bool = True
) -> Verdict:
    """The value's rise along one variable never grows as another does; for each pair of them."""
    return _shape(subject, along, SUBMODULAR_VALUE, False, where, truncation)


@MULTIMODULAR_VALUE.checked_by
def multimodular_value(
    subject: Subject,
    along: Variables = None,
    *,
    negated: bool = False,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """V(x + v) + V(x + w) ≥ V(x) + V(x + v + w) for v ≠ w among −e₁, e₁ − e₂, …, eₙ.

    The order of `along` matters. With `negated` it is said of −V, as is usual for rewards.
    """
    return _shape(subject, along, MULTIMODULAR_VALUE, negated, where, truncation)


@L_NATURAL_CONVEX_VALUE.checked_by
def l_natural_convex_value(
    subject: Subject,
    along: Variables = None,
    *,
    negated: bool = False,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """V(x + v) + V(x + w) ≥ V(x) + V(x + v + w) for v ≠ w among e₁, …, eₙ and −(1, …, 1).

    With `negated` it is said of −V: the value is L♮-concave.
    """
    return _shape(subject, along, L_NATURAL_CONVEX_VALUE, negated, where, truncation)


def _shape(
    subject: Subject, along: Variables, kind: PropertyKind, negated: bool, where: Where,
    truncation: bool,
) -> Verdict:  # fmt: skip
    numbers = numbers_along(subject, along, where)
    states = numbers.model.states
    variables = several(states, states.variables if along is None else along)
    names = list(map(str, variables))
    listed = f"{', '.join(names[:-1])} and {names[-1]}"
    statement = kind.said(not negated, value=numbers.values_name, along=listed)
    if len(set(variables)) < max(len(variables), kind.variables):
        name = statement.partition(" is ")[2].split()[0]
        raise InputError(
            f"Being {name} takes two or more different variables, not {', '.join(names)}. For "
            "one, use convex_value or concave_value."
        )
    if kind in (SUPERMODULAR_VALUE, SUBMODULAR_VALUE):  # which need no even spacing
        return check(numbers, Supermodular(statement, kind.sign, variables), where, truncation)
    claimed = Stencil(statement, -1 if negated else 1, variables, kind)
    return check(numbers, claimed, where, truncation)


@dataclass(frozen=True)
class Corners(Inequalities):
    """The states are a parallelogram's: one side, then the side that faces it."""

    across: Sequence[Quantity] = ()

    def describe(self, numbers: Numbers, run: list[int]) -> str:
        name, change = compared(numbers, run)
        held = [v for v in self.along.held if all(v in each.held for each in self.across)]

        def corner(s: int) -> str:
            return f"({', '.join(point(each, s) for each in self.across)})"

        changes = ", and ".join(
            f"by {show(change(t, s))} from {corner(s)} to {corner(t)}"
            for s, t in zip(run[::2], run[1::2], strict=True)
        )
        opening = f"At {place(self.along.states, run[0], held)}: " if held else ""
        return sentence(f"{opening}the {name} changes {changes}.")


class _Grid:
    """The states of a region as points. A step of one along quantity k adds `strides[k]` to a key.

    `ranks` number each quantity's values, and the variables that all of them leave free are held.
    """

    def __init__(
        self, numbers: Numbers, across: Sequence[Quantity], ranks: Sequence[Ints], inside: Ints
    ):
        held = [v for v in numbers.model.states.variables if all(v in q.held for q in across)]
        key: Ints = np.zeros(numbers.model.n_states, dtype=np.int64)
        size, self.across = 1, across
        for rank in map(numbers.ranks, held):
            key *= (count := int(rank.max()) + 1)
            key += rank
            if (size := size * count) > len(key):
                distinct, key = ranked(key)
                size = len(distinct)
        key, self.strides = key if len(inside) == len(key) else key[inside], list[int]()
        self.capacity = size  # how many points there would be if none were missing
        for rank in ranks:
            count = int(rank.max()) + 1 + _SPARE
            self.capacity *= count - _SPARE
            if (size := size * count) >= 2**62:
                raise TooLargeError("These quantities take too many values. Check fewer at once.")
            key *= count
            key += rank
            self.strides = [*(count * stride for stride in self.strides), 1]
        self._table = None
        if size <= _TABLED * len(key):
            self._table = np.full(size + 1, -1)  # the last place stands for all beyond either end
            self._table[key] = inside
            self.keys = np.flatnonzero(self._table >= 0)
            self.states = self._table[self.keys]
        else:
            self.keys, first = np.unique(key, return_index=True)
            self.states = inside[first]
        shown = self.find(key) if len(self.keys) < len(key) else inside
        self.twins = shown[shown != inside], inside[shown != inside]

    def find(self, keys: Ints) -> Ints:
        """The states at these points, or −1."""
        if self._table is not None:
            return self._table[keys.clip(-1, len(self._table) - 1)]
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.states[at], -1)

    def corners(self, states: Sequence[Ints], weights: Sequence[int]) -> Corners:
        return Corners(states, weights, self.across[0], across=self.across)

    def equalities(self) -> Iterator[Inequalities]:
        if len(self.twins[0]):
            yield from (self.corners(self.twins, (-way, way)) for way in (1, -1))


def _inside(numbers: Numbers, region: Mask | None) -> Ints:
    return np.arange(numbers.model.n_states) if region is None else np.flatnonzero(region)


def _ranks(numbers: Numbers, quantity: Quantity) -> Ints:
    is_number = quantity.ranks is None and quantity.column([0]).dtype.kind in "iuf"
    return numbers.ranks(quantity.name) if is_number else quantity.ranked()[1]


def _plane(numbers: Numbers, pair: Sequence[str | Derived], inside: Ints) -> tuple[_Grid, int]:
    """The grid of two variables, stepping over values that the region lacks; and its height."""
    across = list(map(numbers.quantity, pair))
    ranks = [_ranks(numbers, each) for each in across]
    if len(inside) < numbers.model.n_states:
        ranks = [ranked(rank[inside])[1] for rank in ranks]
    return _Grid(numbers, across, ranks, inside), int(ranks[0].max())


def _whole_plane(numbers: Numbers, pair: Sequence[str | Derived]) -> tuple[_Grid, int]:
    if pair not in numbers.last_plane:  # discovery tries both signs in turn
        numbers.last_plane = {pair: _plane(numbers, pair, _inside(numbers, None))}
    return numbers.last_plane[pair]


def _has_gaps(keys: Ints, size: int) -> bool:
    """Whether some line, whose sorted keys share their quotient by `size`, skips a point."""
    return bool(((np.diff(keys) > 1) & (np.diff(keys // size) == 0)).any())


@dataclass(frozen=True)
class Supermodular(ValueShape):
    variables: Sequence[str | Derived]

    def inequalities(self, numbers: Numbers, region: Mask | None) -> Iterator[Inequalities]:
        inside = _inside(numbers, region)
        for pair in combinations(self.variables, 2) if len(inside) else ():
            whole = region is None
            grid, height = _whole_plane(numbers, pair) if whole else _plane(numbers, pair, inside)
            yield from grid.equalities()
            width = grid.strides[0]
            for start in range(0, len(grid.keys), BLOCK):
                yield self._rectangles(grid, slice(start, start + BLOCK + width), 1, height)
            if self._is_ragged(grid, height):  # else every rectangle is a sum of the smallest
                for gap in range(2, height + 1):
                    yield self._rectangles(grid, slice(None), gap, height)

    @staticmethod
    def _rectangles(grid: _Grid, part: slice, gap: int, height: int) -> Corners:
        """Each line against the one `gap` above it, at the points that both have."""
        keys, width = grid.keys[part], grid.strides[0]
        above, line = grid.find(keys + gap * width), keys // width
        both = np.flatnonzero((above >= 0) & (line % (height + 1 + _SPARE) + gap <= height))
        a, b = Lines(both, np.diff(line[both], prepend=-1) != 0).runs(2)
        below = grid.states[part]
        return grid.corners((below[a], below[b], above[a], above[b]), (1, -1, -1, 1))

    @staticmethod
    def _is_ragged(grid: _Grid, height: int) -> bool:
        width, size = grid.strides[0], height + 1 + _SPARE
        if len(grid.keys) == grid.capacity:
            return False
        if _has_gaps(grid.keys, width):
            return True
        line, across = np.divmod(grid.keys, width)
        return _has_gaps(np.sort((line // size * width + across) * size + line % size), size)


@dataclass(frozen=True)
class Stencil(ValueShape):
    """The catalogue's inequalities, wherever all their points are states."""

    variables: Sequence[str | Derived]
    kind: PropertyKind

    def inequalities(self, numbers: Numbers, region: Mask | None) -> Iterator[Inequalities]:
        inside, across = _inside(numbers, region), list(map(numbers.quantity, self.variables))
        if not len(inside):
            return
        ranks = [_steps(each)[inside] for each in across]
        grid = _Grid(numbers, across, ranks, inside)
        yield from grid.equalities()
        moving = [step for step, rank in zip(grid.strides, ranks, strict=True) if np.ptp(rank)]
        for start in range(0, len(grid.keys), BLOCK) if moving else ():
            keys = grid.keys[start : start + BLOCK]
            for terms in self.kind.stencils(list(np.eye(len(moving), dtype=np.int64))):
                corners = np.array([grid.find(keys + offset @ moving) for _, offset in terms])
                whole = corners[:, (corners >= 0).all(axis=0)]
                yield grid.corners(list(whole), [weight for weight, _ in terms])


def _steps(quantity: Quantity) -> Ints:
    """Each state's value, counted in the quantity's least step."""
    distinct, ranks = quantity.ranked()
    above = (distinct - distinct[0]).astype(float)
    steps = above / np.diff(above).min(initial=np.inf)
    if np.abs(steps - steps.round()).max() > 1e-9:  # tuned: more than rounding could do
        raise InputError(
            f"The values of {quantity.name} are not evenly spaced, so a diagonal step has no "
            "meaning. Give a function of the state that numbers them."
        )
    return steps.round().astype(np.int64)[ranks]
