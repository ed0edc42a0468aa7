"""What a search of a step function has found: as lists while it goes on, and then as arrays."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from itertools import islice, pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model.assemble import (
    AssembledRows,
    OutcomeTable,
    Start,
    Typed,
    assemble,
    assemble_lines,
    assemble_rows,
    by_row,
    with_typed,
)
from mdp_core.model.mdp import MDP
from mdp_core.model.states import ListedStates, StateSpace
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector, precision_of

PLAIN = (None,)  # the shape of a cost without parts


@dataclass
class Exploration:
    """Lists by state, by row and by outcome."""

    states: list[Any]
    offers: dict[tuple[Any, ...], int] = field(default_factory=dict)
    offer: list[int] = field(default_factory=list)
    row_end: list[int] = field(default_factory=list)
    target: list[int] = field(default_factory=list)
    probability: list[Any] = field(default_factory=list)
    cost: list[Any] = field(default_factory=list)

    def pairs(self, first: int, count: int) -> Iterator[tuple[int, Any]]:
        """The state's number and the action of some rows."""
        offers = list(self.offers)
        every = ((state, action) for state, k in enumerate(self.offer) for action in offers[k])
        return islice(every, first, first + count)

    def name(self, row: int) -> str:
        state, action = next(self.pairs(row, 1))
        return f"In {self.states[state]!r}, action {action!r}"

    def no_outcome(self, row: int) -> ModelError:
        return _no_outcome(self.name(row))


def _no_outcome(place: str) -> ModelError:
    return ModelError(
        f"{place}: step yields no outcome of positive probability. If the action is not available "
        "there, make actions a function of the state and leave it out."
    )


@dataclass(frozen=True, eq=False)
class StateActionPairs:
    """The (state, action) pairs as they were met. Each has the lines up to its `end`."""

    states: StateSpace
    actions: tuple[Any, ...]
    state: Ints
    action: Ints
    end: Ints
    in_order: bool  # each state lists its actions in the model's order

    @cached_property
    def lengths(self) -> Ints:
        lengths = self.end.copy()
        lengths[1:] -= self.end[:-1]
        return lengths

    def name(self, row: int | np.integer[Any]) -> str:
        return f"In {self.states[self.state[row]]!r}, action {self.actions[self.action[row]]!r}"

    def model(
        self, target: Ints, probability: Vector, costs: Mapping[str, Vector], initial: Start,
        rewards: bool, typed: Callable[[], Typed] | None, precision: float = EPS,
        outcomes: int = 0,
    ) -> MDP:  # fmt: skip
        """From numbers by line; the costs may be by pair. `outcomes` counts the lines that these
        were merged from, if they were."""
        labels, lines = (self.states, self.actions), len(target)
        by_line = all(len(cost) == lines for cost in costs.values())

        def table() -> OutcomeTable:
            state, action = (np.repeat(a, self.lengths) for a in (self.state, self.action))
            paid = costs if by_line else {k: np.repeat(v, self.lengths) for k, v in costs.items()}
            return OutcomeTable(*labels, state, action, target, probability, paid, precision)

        if not (self.in_order and lines):
            made = assemble(table(), initial=initial, rewards=rewards, typed=typed)
            return with_typed(made, outcomes, table, typed, initial) if outcomes else made
        matrix = by_row(probability, target, self.end, self.states.size)
        rows = AssembledRows(*labels, self.state, self.action, matrix, costs, precision)
        made = (assemble_lines if by_line else assemble_rows)(
            rows, initial=initial, rewards=rewards
        )
        return with_typed(made, outcomes or lines, table, typed, initial)


class Explored(NamedTuple):
    """A line per outcome of some weight. A cost without parts is under None."""

    pairs: StateActionPairs
    target: Ints
    weight: Vector
    costs: dict[Any, Vector]
    shapes: list[tuple[Any, ...]]  # the lists of parts that costs have
    shape: Ints | None  # by line, if there are several
    whole: Callable[[], Mask]  # which weights are of type int
    typed: Callable[[], Typed] | None  # the numbers as given, if floats do not hold them
    precision: float = EPS

    def model(self, initial: Start, rewards: bool) -> MDP:
        unnamed = "reward" if rewards else "cost"
        costs = named_costs(self.costs, self.shapes, self.shape, unnamed)
        typed = self.typed and _NamedTyped(self.typed, list(costs), unnamed)
        return self.pairs.model(
            self.target, self.weight, costs, initial, rewards, typed, self.precision
        )


def named_costs(
    costs: Mapping[Any, Vector], shapes: list[tuple[Any, ...]], shape: Ints | None, unnamed: str
) -> dict[str, Vector]:
    """The parts in the order that they were met. A cost without parts is called `unnamed`."""
    met = first_lines(shapes, shape)
    if shape is None:
        plain = shapes == [PLAIN]
    else:
        plain = list(met) == [None] and bool((shape == shape[0]).all())
    if met.pop(None, None) and not plain and (paid := costs[None] != 0).any():
        met[unnamed] = min(first := (int(paid.argmax()), 0), met.get(unnamed, first))
    return _named(costs, [unnamed] if plain else sorted(met, key=met.__getitem__), unnamed)


def first_lines(shapes: list[tuple[Any, ...]], shape: Ints | None) -> dict[Any, tuple[int, int]]:
    """Where each part first occurs: the line, and its place in that line's cost."""
    if shape is None:
        return {part: (0, k) for parts in shapes for k, part in enumerate(parts)}
    first = np.full(len(shapes), len(shape))
    np.minimum.at(first, shape, np.arange(len(shape)))
    met: dict[Any, tuple[int, int]] = {}
    for line, parts in sorted(zip(first.tolist(), shapes, strict=True), key=lambda pair: pair[0]):
        for k, part in enumerate(parts if line < len(shape) else ()):
            met.setdefault(part, (line, k))
    return met


def _named(costs: Mapping[Any, Any], names: list[str], unnamed: str) -> dict[str, Any]:
    named = {name: costs.get(name) for name in names}
    if unnamed in named and None in costs:  # no line has both
        own = named[unnamed]
        named[unnamed] = costs[None] if own is None else np.where(own != 0, own, costs[None])
    return named


@dataclass(frozen=True)
class _NamedTyped:
    typed: Callable[[], Typed]
    names: list[str]
    unnamed: str

    def __call__(self) -> Typed:
        weight, costs = self.typed()
        arrays = {part: np.array(values, dtype=object) for part, values in costs.items()}
        return weight, _named(arrays, self.names, self.unnamed)


@dataclass(frozen=True)
class AsTyped:
    numbers: Typed

    def __call__(self) -> Typed:
        return self.numbers


def pairs_of(
    states: StateSpace, offers: list[tuple[Any, ...]], offer: Ints, end: Ints
) -> StateActionPairs:
    """From each state's number in the `offers` of actions."""
    for k, offered in enumerate(offers):
        if len(set(offered)) < len(offered):
            state, action = states[np.argmax(offer == k)], Counter(offered).most_common()[0][0]
            raise ModelError(f"In {state!r}: action {action!r} is listed twice. List it once.")
    actions = merge_orders(offers)
    rank = {action: k for k, action in enumerate(actions)}
    ranks = np.array([rank[action] for offered in offers for action in offered], dtype=np.int32)
    numbers = np.arange(states.size, dtype=np.int32)
    if len(offers) == 1:
        state, action = np.repeat(numbers, len(ranks)), np.tile(ranks, states.size)
    else:
        sizes = np.array([len(offered) for offered in offers])
        counts = sizes[offer]
        shift = np.cumsum(sizes)[offer] - np.cumsum(counts)
        state = np.repeat(numbers, counts)
        action = ranks[np.arange(len(end)) + np.repeat(shift, counts)]
    in_order = all(rank[a] < rank[b] for offered in offers for a, b in pairwise(offered))
    pairs = StateActionPairs(states, actions, state, action, end, in_order)
    if not (lengths := pairs.lengths).all():
        raise _no_outcome(pairs.name(np.argmin(lengths)))
    return pairs


def pairs_found(found: Exploration, end: Ints) -> StateActionPairs:
    offer = np.array(found.offer, dtype=np.int32)
    return pairs_of(ListedStates(found.states), list(found.offers), offer, end)


def tabulate(found: Exploration, unnamed: str) -> Explored:
    pairs = pairs_found(found, np.array(found.row_end, dtype=np.int64))
    return Explored(pairs, *lines_of(found, pairs.end, unnamed, pairs.name))


class OutcomeArrays(NamedTuple):
    """As in `Explored`."""

    target: Ints
    weight: Vector
    costs: dict[Any, Vector]
    shapes: list[tuple[Any, ...]]
    shape: Ints | None
    whole: Callable[[], Mask]
    typed: Callable[[], Typed] | None
    precision: float


def lines_of(
    found: Exploration, end: Ints, unnamed: str, name: Callable[[int], str]
) -> OutcomeArrays:
    """The outcomes that are in the lists. `name` says which pair a row of them is."""
    exact, precision = False, {}

    def floats(values: list[Any], what: str) -> Vector:
        nonlocal exact
        kinds = set(map(type, values))
        precision[what] = precision_of(*kinds)
        for kind in kinds:
            if not issubclass(kind, Real | Decimal | np.bool_):
                line = next(k for k, value in enumerate(values) if type(value) is kind)
                raise ModelError(
                    f"{name(int(np.searchsorted(end, line, 'right')))}: the {what} is "
                    f"{values[line]!r}, not a number. step yields (probability, next state, cost), "
                    "in that order."
                )
            exact |= issubclass(kind, Fraction | Decimal)
        try:
            array = np.fromiter(values, np.float64, len(values))
        except OverflowError:
            raise ModelError(f"A {what} is too large for floating point. Scale it down.") from None
        if np.abs(array).max(initial=0) > 2**53:
            exact |= any(
                not isinstance(values[k], float) for k in np.flatnonzero(abs(array) > 2**53)
            )
        return array

    weights = found.probability
    parts, shapes, shape = _split_parts(found.cost)
    return OutcomeArrays(
        np.fromiter(found.target, np.int32, len(found.target)),
        floats(weights, "probability"),
        {part: floats(values, unnamed) for part, values in parts.items()},
        shapes,
        shape,
        lambda: np.fromiter(map(int.__instancecheck__, weights), bool, len(weights)),
        AsTyped((weights, parts)) if exact else None,
        precision["probability"],
    )


def _split_parts(costs: list[Any]) -> tuple[dict[Any, list[Any]], list[Any], Ints | None]:
    if dict not in set(map(type, costs)):
        return {None: costs}, [PLAIN], None
    parts: dict[Any, list[Any]] = defaultdict(lambda: [0] * len(costs))
    shapes: dict[tuple[Any, ...], int] = {}
    shape = []
    for line, cost in enumerate(costs):
        if type(cost) is dict:
            for part, value in cost.items():
                parts[part][line] = value
        else:
            parts[None][line] = cost
        shape.append(shapes.setdefault(tuple(cost) if type(cost) is dict else PLAIN, len(shapes)))
    return dict(parts), list(shapes), np.array(shape, np.int32) if len(shapes) > 1 else None


def merge_orders(lists: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    """One order of all actions that agrees with each state's own list, as far as they agree."""
    seen = list(dict.fromkeys(action for offered in lists for action in offered))
    if all(isinstance(action, Real) for action in seen):
        seen.sort()
    rank = {action: k for k, action in enumerate(seen)}
    after: dict[int, list[int]] = defaultdict(list)
    waiting = [0] * len(seen)
    for early, late in {(rank[a], rank[b]) for offered in lists for a, b in pairwise(offered)}:
        after[early].append(late)
        waiting[late] += 1
    ready = [k for k, count in enumerate(waiting) if not count]
    order = []
    while ready:
        order.append(heapq.heappop(ready))
        for late in after[order[-1]]:
            waiting[late] -= 1
            if not waiting[late]:
                heapq.heappush(ready, late)
    return tuple(seen[k] for k in order + [k for k, count in enumerate(waiting) if count])
