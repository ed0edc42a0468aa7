"""A scipy.stats law as (value, probability) pairs, cut at a tail that counts as a cap."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model.cuts import Cut, Widening, reader, refuse_if_traced, widened
from mdp_core.model.stand_ins import law_in_place
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.numbers import EPS, Vector

DEFAULT_TAIL = 1e-12
_MOST_VALUES = 100_000  # of a law as it is asked for; a cut that we move may take 10 times as many
_NEAR = 1_000  # an end of the support this near the median is kept
_NOISE = 1e-13  # tuned: of a tail that scipy finds as 1 − cdf
_CUT = "is cut at a tail, and what holds for the cut law need not hold uncut"
_ROUNDED = "is rounded to floats, and what holds for those need not hold for the law"


class _Table(NamedTuple):
    pairs: list[tuple[Any, float]]
    cut: Cut | None = None
    is_typed: bool = False  # the numbers are the user's own, and not scipy's


class Distribution(Sequence[tuple[Any, float]]):
    """(value, probability) pairs, in rising order of value. Make one with `distribution`."""

    def __init__(self, name: str, own: _Table, law: _WholeNumbers | None = None) -> None:
        self._name, self._own, self._law = name, own, law

    def _pairs(self) -> list[tuple[Any, float]]:
        """At the cut of the model that is being made, which takes note of it."""
        if not self._own.is_typed:
            refuse_if_traced(self._name, _CUT if self._own.cut else _ROUNDED)
        if self._own.cut is None or (reading := reader.get()) is None:
            return self._own.pairs
        if (pairs := reading.tables.get(self)) is None:
            pairs, cut = self._moved(self._own.cut, reading.moves)
            reading.tables[self], reading.cuts[cut] = pairs, None
        return pairs

    def _moved(self, cut: Cut, moves: Sequence[Widening]) -> tuple[list[tuple[Any, float]], Any]:
        if self._law is None or (span := widened(cut, moves)) == cut.span:
            return self._own.pairs, cut
        if span > 10 * _MOST_VALUES:
            raise TooLargeError(f"{self._name} would take over {10 * _MOST_VALUES:,} values.")
        pairs, beyond = self._law.between(span - cut.span)
        return pairs, cut._replace(span=span, tail=float(f"{beyond:.2g}"), beyond=beyond)

    def __iter__(self) -> Iterator[tuple[Any, float]]:
        replace = law_in_place.get()
        return iter((replace and replace(self._own.pairs, self._own.is_typed)) or self._pairs())

    def __len__(self) -> int:
        return len(self._pairs())

    def __getitem__(self, place: Any) -> Any:
        return self._pairs()[place]

    @property
    def values(self) -> np.ndarray:
        """The values, as an array."""
        return np.array([value for value, _ in self])

    @property
    def probabilities(self) -> Vector:
        """Their probabilities, as an array."""
        return np.array([probability for _, probability in self])

    def __repr__(self) -> str:
        pairs, cut, _ = self._own
        tail = f", cut at tail={cut.tail:g}" if cut else ""
        return f"<Distribution: {self._name} on {pairs[0][0]} to {pairs[-1][0]}{tail}>"


def distribution(law: Any, tail: float | None = None, *, rounded: bool = False) -> Distribution:
    """The (value, probability) pairs of a scipy.stats law, such as `poisson(5)`.

    An unbounded law is cut where at most `tail` lies beyond, and the last value takes that mass.
    The cut is a cap of any model whose family reads the pairs, or their `values` and
    `probabilities`. Left unset, `tail` is 1e-12, and is lowered until the answer settles.
    `rounded=True` takes a continuous law, to the nearest whole number.
    """
    if tail is not None and not (isinstance(tail, Real) and 1e-300 <= tail < 0.5):
        raise InputError(f"tail is {tail!r}; give a probability above 0 and under 0.5, as 1e-9.")
    law, name, is_discrete = _recognised(law)
    if hasattr(listed := getattr(law, "dist", law), "xk"):  # rv_discrete(values=…)
        values = listed.xk + (shift := law.support()[0] - listed.xk[0])
        pairs = _paired(values, listed.pk)
        is_typed = [p for _, p in pairs] == [p for p in listed.pk.tolist() if p > 0]
        is_typed &= not (shift and (np.append(values, listed.xk) % 1).any())
        return Distribution(name, _Table(pairs, is_typed=is_typed))
    if not (is_discrete or rounded):
        raise InputError(
            f"{name} is continuous. Pass rounded=True to round it to the nearest whole number, "
            "or give a discrete law."
        )
    stated = DEFAULT_TAIL if tail is None else float(tail)
    whole = _WholeNumbers(law, name, is_discrete, stated)
    pairs, beyond = whole.between(0)
    if (whole.low, whole.high) == whole.support:
        return Distribution(name, _Table(pairs))
    cut = Cut(name, whole.high - whole.low + 1, stated, beyond, unset=tail is None)
    return Distribution(name, _Table(pairs, cut), whole)


def _recognised(law: Any) -> tuple[Any, str, bool]:
    """The law with floats for fractions, its name, and whether it is discrete."""
    kind = getattr(law, "dist", law)
    if not all(callable(getattr(law, method, None)) for method in ("support", "cdf", "median")):
        raise InputError(f"law is {law!r:.80}; give one of scipy.stats, such as poisson(5).")
    name = str(getattr(kind, "name", law))
    if kind is not law:

        def plain(x: Any) -> Any:  # exact arithmetic calls a family with fractions
            return float(x) if isinstance(x, Fraction) else x

        args, named = [*map(plain, law.args)], {key: plain(x) for key, x in law.kwds.items()}
        if any(isinstance(x, Fraction) for x in (*law.args, *law.kwds.values())):
            law = kind(*args, **named)
        name += f"({', '.join([*map(str, args), *(f'{key}={x}' for key, x in named.items())])})"
    try:
        ends = np.array(law.support(), dtype=np.float64)
    except (TypeError, ValueError):
        ends = np.full(2, np.nan)
    if ends.shape != (2,):
        raise InputError(f"{name} is an array of laws. Make a distribution of each.")
    if np.isnan(ends).any():
        refuse_if_traced(name, "is computed by scipy, which takes no symbols")
        raise InputError(f"The parameters of {name} are missing or out of range. Correct them.")
    bases = {base.__name__ for base in type(kind).__mro__}  # scipy does not export the second
    return law, name, bool(bases & {"rv_discrete", "DiscreteDistribution"})


def _paired(values: np.ndarray, probabilities: Vector) -> list[tuple[Any, float]]:
    if abs((total := math.fsum(probabilities)) - 1) > 2 * EPS:
        probabilities = probabilities / total
    values = values if (values % 1).any() else values.astype(np.int64)
    pairs = zip(values.tolist(), probabilities.astype(np.float64).tolist(), strict=True)
    return [pair for pair in pairs if pair[1] > 0]


class _WholeNumbers:
    """A law on the whole numbers, or rounded to them, which is cut at `low` and `high`."""

    def __init__(self, law: Any, name: str, is_discrete: bool, tail: float) -> None:
        self.law, self.name, self.is_discrete = law, name, is_discrete
        self.sf = law.sf if hasattr(law, "sf") else law.ccdf
        least, most = map(float, law.support())
        has_first = is_discrete and math.isfinite(least) and law.pmf(least) > tail
        if has_first and self.sf(least + _MOST_VALUES) > 0.5:  # its median may be out of reach
            raise self._too_heavy(tail)
        if not math.isfinite(median := float(law.median())):
            raise InputError(f"scipy finds no median of {name}. Check its parameters.")
        if is_discrete and median % 1:
            raise InputError(f"{name} is off the whole numbers. Shift it in the step function.")
        self.median = round(median)
        if not is_discrete:  # the cdf of a circular law gains 1 at each turn
            with np.errstate(all="ignore"):
                far = law.cdf(median + np.array([-_NEAR, _NEAR]))
            if (np.abs(far - 0.5) > 0.5 + 1e-6).any():
                raise self._no_distribution()
        self.support = float(np.floor(least + 0.5)), float(np.ceil(most - 0.5))
        falls, rises = (abs(end - self.median) > _NEAR for end in self.support)
        each = tail / max(falls + rises, 1)
        down = _first(lambda k: self._below(self.median - k) <= each) if falls else 0
        up = _first(lambda k: self._above(self.median + k) <= each) if rises else 0
        if down + up > _MOST_VALUES:
            raise self._too_heavy(tail)
        self.low = self.median - down if falls else int(self.support[0])
        self.high = self.median + up if rises else int(self.support[1])

    def _too_heavy(self, tail: float) -> TooLargeError:
        return TooLargeError(
            f"{self.name} needs over {_MOST_VALUES:,} values to leave a tail of {tail:g}: its tail "
            "is heavy, or its spread is wide. Give a larger tail, or count in larger units."
        )

    def _no_distribution(self) -> InputError:
        return InputError(
            f"{self.name} is no distribution on the line: its cdf falls, or leaves 0 to 1, as that "
            "of a circular law does. Write out its values and probabilities."
        )

    def _below(self, k: int) -> float:
        return float(self.law.cdf(k - (1 if self.is_discrete else 0.5)))

    def _above(self, k: int) -> float:
        if not self.is_discrete:
            return float(self.sf(k + 0.5))
        found = float(self.sf(k))
        if found < 1e-6 and found == max(1 - self.law.cdf(k), 0):  # which has lost its digits
            summed = math.fsum(self.law.pmf(k + np.arange(1, _NEAR + abs(k - self.median))))
            return summed if abs(summed - found) < _NOISE else found
        return found

    def between(self, further: int) -> tuple[list[tuple[Any, float]], float]:
        """The pairs with each cut so much further out, and the probability beyond the cuts."""
        low = int(max(self.low - further, self.support[0]))
        high = int(min(self.high + further, self.support[1]))
        values = np.arange(low, high + 1)
        with np.errstate(all="ignore"):  # far tails underflow
            if self.is_discrete:
                mass = np.array(self.law.pmf(values), dtype=np.float64)
            else:  # differences of the smaller tail keep their digits
                edges = np.arange(low, high + 2) - 0.5
                rising, falling = np.diff(self.law.cdf(edges)), -np.diff(self.sf(edges))
                mass = np.where(values <= self.median, rising, falling)
            below, above = self._below(low), self._above(high)
        if min(mass.min(), below, above) < -1e-9:
            raise self._no_distribution()
        mass[0] += below
        mass[-1] += above
        if not abs((total := math.fsum(mass)) - 1) < 1e-6:
            raise InputError(f"The probabilities of {self.name} sum to {total:.9g}, not 1.")
        return _paired(values, mass), below + above


def _first(holds: Callable[[int], bool]) -> int:
    """The least distance at which it holds, by bisection; over `_MOST_VALUES` if that is."""
    fails, far = -1, 16
    while not holds(far):
        if far > _MOST_VALUES:
            return far
        fails, far = far, 2 * far
    while far - fails > 1:
        middle = (fails + far) // 2
        fails, far = (fails, middle) if holds(middle) else (middle, far)
    return far
