"""Tong, Fu and Han, Sections II and III: a delivery also refreshes the sources near it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import combinations, permutations, product
from operator import truediv
from typing import Any, NamedTuple

import numpy as np

from structmdp import (
    MDP,
    Budget,
    Coupled,
    InputError,
    Number,
    Outcomes,
    Step,
    TooLargeError,
    build,
    family,
)
from structmdp.parameters import (
    NUMBER,
    PROBABILITY,
    Kind,
    integer,
    is_list,
    require,
    require_each,
    require_one_each,
    require_rows,
    whole,
)

Schedule = tuple[int, ...]  # the source on each channel
SHARE = Kind("a number from 0 to 1", lambda x: 0 <= x <= 1)
_MOST_OUTCOMES = 20_000_000
_MOST_SOURCES = 50_000  # their correlation then takes 20 GB


class Ages(NamedTuple):
    age: tuple[Number, ...]


class Node(NamedTuple):
    slot: int
    age: tuple[Number, ...]


class Source(NamedTuple):
    slots: int  # since its last delivery


def age_after(slots: int, residual: Number) -> Number:
    """1 + ᾱ + … + ᾱ^(slots − 1): the age of a decoupled source."""
    return slots if residual == 1 else (1 - residual**slots) / (1 - residual)


@family(caps={"slots": "age_cap"})
def arm(
    success: Sequence[Number] = (0.5,),
    residual: Number = 1,
    age_cap: int = 100,
    charges: Sequence[Number] | None = None,
) -> MDP:
    """One decoupled source, (5)–(7) with ᾱ, with a success probability for each channel.

    The paper's subsidy m for resting is a charge m for sending; its gain J* is ours less m.
    """
    require_each(PROBABILITY, success=success)
    require(SHARE, residual=residual)
    require(whole(1), age_cap=age_cap)
    if charges:
        require_each(NUMBER, charges=charges)
        require_one_each("channel", success=success, charges=charges)
    names = ["active"] if len(success) == 1 else [f"channel {k}" for k in range(len(success))]
    offers = zip(success, charges or [0] * len(success), strict=True)
    terms = {"passive": (0, 0), **dict(zip(names, offers, strict=True))}

    def step(s: Source, action: str) -> Outcomes[Source]:
        chance, charge = terms[action]
        cost = age_after(s.slots, residual) + charge
        yield chance, Source(1), cost
        yield 1 - chance, Source(min(s.slots + 1, age_cap)), cost

    return build(Source(1), list(terms), step)


@dataclass
class Network:
    """The system with real-valued ages. `success[n]` has one entry if the channels are alike."""

    channels: int
    success: Sequence[Sequence[Number]]
    correlation: Sequence[Sequence[Number]]
    age_cap: int = 20
    residual: Sequence[Number] | None = None
    grid: int = 1  # `rounded` takes ages down to multiples of 1/grid
    origin: Any = None

    @property
    def sources(self) -> range:
        return range(len(self.success))

    @property
    def alike(self) -> bool:
        return len(self.success[0]) == 1

    def schedules(self) -> list[Schedule]:
        """Every channel is used, (2c), and no source takes two."""
        count = (math.comb if self.alike else math.perm)(len(self.sources), self.channels)
        if count * 2**self.channels > _MOST_OUTCOMES:
            raise TooLargeError(f"There are {count:,} schedules. Leave grid out, and use compare.")
        return list((combinations if self.alike else permutations)(self.sources, self.channels))

    def chances(self, schedule: Schedule) -> list[Number]:
        return [self.success[n][0 if self.alike else k] for k, n in enumerate(schedule)]

    def residuals(self, delivered: Sequence[int]) -> tuple[Number, ...]:
        """(2b): the share of each source's age that these deliveries leave."""
        return tuple(math.prod(1 - self.correlation[i][n] for i in delivered) for n in self.sources)

    def outcomes(self, schedule: Schedule) -> Iterator[tuple[Number, tuple[Number, ...]]]:
        """(3): each pattern of deliveries, as its probability and the residuals it leaves."""
        for pattern in product((True, False), repeat=self.channels):
            pairs = list(zip(schedule, self.chances(schedule), pattern, strict=True))
            chance = math.prod(p if arrives else 1 - p for _, p, arrives in pairs)
            yield chance, self.residuals([n for n, _, arrives in pairs if arrives])

    def reset(self, rng: np.random.Generator) -> Ages:
        return Ages((1,) * len(self.sources))

    def step(self, state: Ages, action: Schedule, rng: np.random.Generator) -> Step:
        """Play one slot; the observation is the sources that delivered."""
        if len(set(action) & set(self.sources)) != self.channels or len(action) != self.channels:
            raise InputError(f"A schedule lists {self.channels} different sources, not {action!r}.")
        luck = rng.random(len(self.sources))
        delivered = [n for n, p in zip(action, self.chances(action), strict=True) if luck[n] < p]
        after = Ages(older(state.age, self.residuals(delivered)))
        return Step(after, math.fsum(state.age), delivered)

    def finite(self, horizon: int | None) -> MDP:
        """The exact tree of the ages in the first `horizon` slots."""
        if horizon is None:
            raise InputError(
                "Real-valued ages have no finite model. Round them, as in --set grid=4; "
                "or give a --horizon; or simulate policies with compare."
            )
        moves = {schedule: list(self.outcomes(schedule)) for schedule in self.schedules()}
        branches = len({shares for outcomes in moves.values() for _, shares in outcomes})
        if branches ** min(horizon - 2, 99) * len(moves) * 2**self.channels > _MOST_OUTCOMES:
            raise TooLargeError(
                f"The tree of ages grows {branches}-fold in each of {horizon} slots. "
                "Shorten the horizon, or round the ages, as in --set grid=4."
            )

        def step(s: Node, schedule: Schedule) -> Outcomes[Node]:
            if s.slot >= horizon:
                yield 1, s, sum(s.age)
                return
            for chance, shares in moves[schedule]:
                yield chance, Node(s.slot + 1, older(s.age, shares)), sum(s.age)

        start, every = Node(1, (1,) * len(self.sources)), list(moves)
        return build(start, lambda s: every if s.slot < horizon else every[:1], step)

    @cached_property
    def _divide(self) -> Any:
        numbers = (x for row in (*self.success, *self.correlation) for x in row)
        return Fraction if any(isinstance(x, Fraction) for x in numbers) else truediv

    def rounding(self, ages: Sequence[Number]) -> Ages:
        grid, top, divide = self.grid, self.age_cap * self.grid, self._divide
        return Ages(tuple(divide(min(math.floor(age * grid + 1e-9), top), grid) for age in ages))

    def rounded(self) -> MDP:
        """With its ages rounded down and capped, so that its optimum is a lower bound."""
        moves = {schedule: list(self.outcomes(schedule)) for schedule in self.schedules()}

        def step(s: Ages, schedule: Schedule) -> Outcomes[Ages]:
            cost = sum(s.age)
            return [(p, self.rounding(older(s.age, shares)), cost) for p, shares in moves[schedule]]

        return build(self.rounding([1] * len(self.sources)), list(moves), step).approximating(self)

    def least_residuals(self) -> list[Number]:
        """The least share that the other sources' deliveries can leave in a slot."""
        others = (
            [1 - row[n] for i, row in enumerate(self.correlation) if i != n] for n in self.sources
        )
        return [math.prod(sorted(shares)[: self.channels]) for shares in others]

    def decoupled(self, residual: Sequence[Number] | None = None) -> Coupled:
        """(9): the sources as independent arms, by default with the least residuals."""
        residual = residual or self.residual or self.least_residuals()
        arms = [
            arm(p, share, self.age_cap) for p, share in zip(self.success, residual, strict=True)
        ]
        each = self.channels if self.alike else 1
        return Coupled(arms, [Budget([name], at_most=each) for name in arms[0].actions[1:]])

    def relaxed(self) -> Coupled:
        """Arms whose relaxed bound lies below every policy of this system."""
        return self.decoupled(self.least_residuals())


def older(ages: Sequence[Number], residuals: Sequence[Number]) -> tuple[Number, ...]:
    """(1). A source that delivers has residual 0."""
    return tuple(1 + age * share for age, share in zip(ages, residuals, strict=True))


@family(caps={"age": "age_cap"})
def system(
    success: Sequence[Any] | None = None,
    channels: int = 1,
    correlation: Sequence[Sequence[Number]] | None = None,
    age_cap: int = 20,
    grid: int | None = None,
    residual: Sequence[Number] | None = None,
) -> Network | MDP:
    """Ages are real, or rounded down to multiples of 1/`grid`.

    `success` has a number, or a list by channel, for each source. Without it, this is the pair of
    cameras of Fig. 2 on a grid of 8. Row i of `correlation` is what a delivery from i refreshes.
    """
    if success is None:
        success, grid = (0.6, 0.8), 8 if grid is None else grid
        correlation = ((1, 0.3), (0.5, 1)) if correlation is None else correlation
    require(integer(1), channels=channels, age_cap=age_cap)
    if grid is not None:
        require(integer(1), grid=grid)
    if not is_list(success) or len(success) < channels:
        raise InputError(f"success must list the sources: at least {channels}, one per channel.")
    if (n := len(success)) > _MOST_SOURCES:
        raise TooLargeError(
            f"success lists {n:,} sources, too many for a table of their correlation. "
            f"Give at most {_MOST_SOURCES:,}."
        )
    rows = [_chances(f"success[{k}]", row, channels) for k, row in enumerate(success)]
    width = max(map(len, rows))
    rows = [row * width if len(row) == 1 else row for row in rows]
    if correlation is None:
        matrix: list[list[Any]] = np.eye(n, dtype=int).tolist()
    else:
        require_rows(SHARE, correlation=correlation)
        matrix = [list(row) for row in correlation]
        if len(matrix) != n or any(len(row) != n for row in matrix):
            raise InputError(f"correlation needs {n} rows of {n} numbers, and is {matrix!r:.80}.")
    if any(matrix[i][i] != 1 for i in range(n)):
        raise InputError("correlation needs ones on its diagonal: a delivery refreshes its source.")
    if residual is not None:
        require_each(SHARE, residual=residual)
        require_one_each("source", success=success, residual=residual)
    shares = None if residual is None else list(residual)
    network = Network(channels, rows, matrix, age_cap, shares, grid or 1)
    return network if grid is None else network.rounded()


def _chances(name: str, success: Any, channels: int) -> list[Any]:
    """One source's success: a list with a probability for each channel, or one for them all."""
    if not is_list(success):
        require(PROBABILITY, **{name: success})
        return [success]
    require_each(PROBABILITY, **{name: success})
    if len(success) not in (1, channels):
        raise InputError(
            f"{name} has {len(success)} numbers; give 1, or {channels}: one per channel."
        )
    return success.tolist() if hasattr(success, "tolist") else list(success)
