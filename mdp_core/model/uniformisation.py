"""Turn rates, or chances and durations, into steps of one length, on arrays.

Puterman, Markov Decision Processes, Sections 11.4 and 11.5.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdp_core.model.assemble import Start, Typed, by_row
from mdp_core.model.exploration import PLAIN, AsTyped, Explored, StateActionPairs, first_lines
from mdp_core.model.mdp import MDP
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import EPS, Ints, Mask, Number, Vector

INSTANT_DIGITS = 12  # a step of no duration stands in with one this far below the shortest other
NOTHING = -1  # a closing line's weight for 0, since a search leaves out lines of no weight
_ROUNDING = 4 * EPS  # a smaller chance of staying put is only that


def ratio(above: Any, below: Any) -> Number:
    """Whole numbers divide exactly, so that exact mode sees the true model."""
    both_whole = isinstance(above, int) and isinstance(below, int)
    return Fraction(above, below) if both_whole else above / below


_ratios = np.frompyfunc(ratio, 2, 1)
_typed_costs = np.frompyfunc(lambda cost: cost if cost % 1 else int(cost), 1, 1)


@dataclass(eq=False)
class Rates:
    """What a search has found, where each row has one line more, which leads back to its state.

    In continuous time that closing line has the total rate and the cost rate. With `durations`, it
    has the mean duration, and the total rate in place of a cost. Numbers are floats; or Python's
    own, if some are fractions.
    """

    pairs: StateActionPairs
    target: Ints
    weight: Any
    costs: dict[Any, Any]
    shapes: list[tuple[Any, ...]]
    shape: Ints | None
    whole: Mask  # by line: the weight is an int
    initial: Start
    rewards: bool
    durations: bool

    @classmethod
    def of(cls, found: Explored, initial: Start, rewards: bool, durations: bool) -> "Rates":
        weight, costs = found.weight, found.costs
        if found.typed is not None:
            given, parts = found.typed()
            weight = np.array(given, dtype=object)
            costs = {part: np.array(values, dtype=object) for part, values in parts.items()}
        shapes = found.shapes, found.shape
        lines = found.target, weight, costs, *shapes, found.whole()
        return cls(found.pairs, *lines, initial, rewards, durations)

    @property
    def _exact(self) -> bool:
        return bool(self.weight.dtype == object)

    @cached_property
    def _closing(self) -> Ints:
        return self.pairs.end - 1

    @cached_property
    def _starts(self) -> Ints:
        return np.concatenate(([0], self.pairs.end[:-1]))

    @cached_property
    def means(self) -> np.ndarray:
        """By row, the mean duration; in continuous time, the total rate."""
        return np.maximum(self.weight[self._closing], 0)

    def moves(self, row: int) -> list[Number]:
        """A row's weights as they were given."""
        at = slice(self._starts[row], self._closing[row])
        given = zip(self.weight[at].tolist(), self.whole[at].tolist(), strict=True)
        return [int(weight) if whole else weight for weight, whole in given]

    @cached_property
    def fastest_row(self) -> int:
        """The first of greatest total rate; or of least duration, if it takes any time."""
        if not self.durations:
            return int(np.argmax(self.means))
        if not (self.means != 0).any():
            raise ModelError(
                f"{self.pairs.name(0)}: the step takes no time, and nor does any other. "
                "Give some step a duration."
            )
        return int(np.argmin(np.where(self.means != 0, self.means, math.inf)))

    @cached_property
    def instant(self) -> Mask | None:
        """The rows that take no time."""
        return instant if self.durations and (instant := self.means == 0).any() else None

    @cached_property
    def moment(self) -> Fraction:
        shortest = self.means[self.fastest_row]
        return Fraction(10) ** (math.floor(math.log10(shortest)) - INSTANT_DIGITS)

    @cached_property
    def fastest(self) -> Number:
        """The uniformisation rate."""
        row = self.fastest_row
        if self.instant is not None:
            return 1 / self.moment
        if not self.durations:
            return sum(self.moves(row)) or 1
        mean = self.means[row : row + 1].item()
        mean = int(mean) if self.whole[self._closing[row]] else mean
        return sum(ratio(chance, mean) for chance in self.moves(row))

    @cached_property
    def lasting(self) -> np.ndarray:
        """By row, the duration, or the one that stands in for none."""
        if self.instant is None:
            return self.means
        moment: Any = self.moment if self._exact else float(self.moment)
        return np.where(self.instant, moment, self.means)

    def uniformised(self, factor: Number) -> MDP:
        """With each step costing `factor` times the cost per unit of time."""
        if not len(self.weight):  # refused as any model without transitions is
            return self.pairs.model(self.target, self.weight, {}, self.initial, self.rewards, None)
        if self._exact:
            chances, costs = self.numbers(factor)
            typed: Any = AsTyped(self.by_line(chances, costs))
            chances, costs = _floats(chances), {k: _floats(v) for k, v in costs.items()}
        else:
            chances, costs = self.numbers(factor)
            typed = _AsGiven(self, factor) if self.durations or type(self.fastest) is int else None
        return self.pairs.model(self.target, chances, costs, self.initial, self.rewards, typed)

    def by_line(self, chances: np.ndarray, costs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return chances, {name: np.repeat(cost, self.pairs.lengths) for name, cost in costs.items()}

    def by_decision(self) -> MDP:
        """The model without its durations."""
        kept = np.ones(len(self.weight), dtype=bool)
        kept[self._closing] = False
        pairs = replace(self.pairs, end=self._closing - np.arange(len(self._closing)))
        weight, costs = self.weight[kept], {k: cost[kept] for k, cost in self.costs.items()}
        found = Explored(
            pairs, self.target[kept], _floats(weight), {k: _floats(v) for k, v in costs.items()},
            self.shapes, None if self.shape is None else self.shape[kept], lambda: self.whole[kept],
            AsTyped((weight, costs)) if self._exact else None,
        )  # fmt: skip
        return found.model(self.initial, self.rewards)

    def as_given(self) -> "Rates":
        """The same in Python's numbers, so that whole ones divide exactly."""
        weight = self.weight.astype(object)
        weight[self.whole] = self.weight[self.whole].astype(np.int64)
        return replace(
            self, weight=weight, costs={k: _typed_costs(v) for k, v in self.costs.items()}
        )

    @np.errstate(all="ignore")  # what is not finite is refused later, by name
    def numbers(self, factor: Number) -> tuple[Any, dict[str, Any]]:
        """The chances by line, where the closing one stays put; and the costs of a step by row."""
        closing, lengths = self._closing, self.pairs.lengths
        divide: Any = _ratios if self._exact else np.divide
        fastest = self.fastest if self._exact else float(self.fastest)
        rates = self.weight
        if self.durations:
            rates = np.repeat(self.lasting, lengths)
            divide(self.weight, rates, out=rates)
        if self._exact:
            total = self._row_sums(rates.copy(), 0 * rates[closing])
        else:
            total = self.costs[None][closing] if self.durations else self.means
        paid = {part: self._paid(rates, part, factor) for part in self.costs}
        chances = divide(rates, fastest, out=rates if self.durations else None)
        stay = 1 - divide(total, fastest)
        if not self._exact:
            self._round_once(chances, stay, paid, factor)
        chances[closing] = np.where(stay > _ROUNDING, stay, 0)
        return chances, self._named(paid)

    def _row_sums(self, values: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Added to `start` in their order, but for the closing lines'."""
        values[self._closing] = 0
        if not self._exact:  # a product with a vector adds each row's entries one by one
            values = np.roll(values, 1)
            values[self._starts] = start
            return by_row(values, np.zeros(len(values), np.int32), self.pairs.end, 1) @ np.ones(1)
        counted = values != 0
        np.add.at(
            start, np.repeat(np.arange(len(start)), self.pairs.lengths)[counted], values[counted]
        )
        return start

    def _paid(self, rates: np.ndarray, part: str | None, factor: Number) -> np.ndarray:
        cost, scale = self.costs[part], factor if self._exact else float(factor)
        running = cost[self._closing]
        if not self.durations and np.count_nonzero(cost != 0) == np.count_nonzero(running != 0):
            return scale * running + 0
        start = np.zeros_like(running) if self.durations else scale * running + 0
        return self._row_sums((rates if factor == 1 else scale * rates) * cost, start)

    def _round_once(self, chances: Vector, stay: Vector, paid: Any, factor: Number) -> None:
        """Where all is whole, give the floats nearest to the fractions."""
        closing, lengths, fastest = self._closing, self.pairs.lengths, self.fastest
        if self.instant is not None:
            at = np.repeat(self.instant, lengths)
            chances[at], stay[self.instant] = self.weight[at], 0
        if self.durations:
            rows = self.whole[closing] & (self.means != 0)
        elif isinstance(fastest, int):
            whole = self.whole.copy()
            whole[closing] = True
            rows = np.logical_and.reduceat(whole, self._starts)
        else:
            return
        if not rows.any():
            return
        if not self.durations:
            stay[rows] = (fastest - self.means[rows]) / fastest
        elif isinstance(fastest, Fraction):  # such a row has one outcome
            means, least = self.means[rows], float(1 / fastest)
            chances[closing[rows] - 1], stay[rows] = least / means, (means - least) / means
        if self.durations or isinstance(factor, Fraction):
            below = self.lasting if self.durations else float(1 / factor)
            for part, cost in paid.items():
                sums = self._paid(self.weight, part, 1)
                np.divide(sums, below, out=cost, where=rows & (sums == np.floor(sums)))

    def _named(self, paid: dict[Any, Any]) -> dict[str, Any]:
        """What has no name is "other" in a row that has parts; names come in the order met."""
        unnamed = "reward" if self.rewards else "cost"
        if not any(parts and parts != PLAIN for parts in self.shapes):
            return {unnamed: paid.get(None, np.zeros(len(self._closing)))}
        shape = self.shape if self.shape is not None else np.zeros(len(self.weight), np.int32)
        running_first = np.roll(shape, 1)
        running_first[self._starts] = shape[self._closing]
        met = first_lines(self.shapes, running_first)
        plain = paid.get(None) if met.pop(None, None) else None
        if not met:
            return {unnamed: paid.get(None, np.zeros(len(self._closing)))}
        named = {name: paid[name] for name in met}
        if plain is not None:
            parted = np.array([bool(parts) and parts != PLAIN for parts in self.shapes])[shape]
            parted = np.logical_or.reduceat(parted, self._starts)
            for name, rows in (("other", parted & (plain != 0)), (unnamed, ~parted & (plain != 0))):
                if rows.any():
                    first = int(self._closing[rows.argmax()]), len(paid)
                    met[name] = min(first, met.get(name, first))
                    named[name] = named.get(name, 0) + np.where(rows, plain, 0)
        return {name: named[name] for name in sorted(met, key=met.__getitem__)}


def _floats(numbers: np.ndarray) -> Vector:
    try:
        return np.asarray(numbers, dtype=np.float64)
    except OverflowError:
        raise ModelError("A cost is too large for floating point. Scale it down.") from None


@dataclass(frozen=True)
class _AsGiven:
    rates: Rates
    factor: Number

    def __call__(self) -> Typed:
        return self.rates.by_line(*self.rates.as_given().numbers(self.factor))
