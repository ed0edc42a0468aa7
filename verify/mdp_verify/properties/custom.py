"""A user's own inequality on the values, with the same care for ties and caps as the built-ins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any, NoReturn

import numpy as np

from mdp_core.model import Mask, as_fraction
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS, Number
from mdp_core.runtime.rationals import to_fraction
from mdp_core.solvers.structured.quantities import named_states
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_of
from mdp_verify.checking import check
from mdp_verify.properties.catalogue import INEQUALITY
from mdp_verify.property import Property
from mdp_verify.state_regions import Where, place
from mdp_verify.trial import NOTHING, Trial, too_loose
from mdp_verify.verdict import Verdict, show

_SAME = 1e-11  # tuned: the share of its terms by which rounding may move a slack


def values_satisfy(
    subject: Subject,
    inequality: Callable[[Any, Callable[[State], Ball], Callable[[State, Action], Ball]], object],
    *,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """In every state, `inequality(s, V, Q)`, such as `V(older(s)) - V(s) >= 1`, is true.

    `V(state)` and `Q(state, action)` can be added, multiplied, divided and compared with `<=`, `>=`
    or `==`; return a list for several comparisons. A state whose inequality mentions a state or an
    action that the model lacks is skipped, as is an infinite value. Under average cost V is the
    bias, and Q = cost + PV.
    """
    numbers = numbers_of(subject)
    name = getattr(inequality, "__name__", "<lambda>")
    name = "the inequality" if name == "<lambda>" else name
    statement = INEQUALITY.said(value=numbers.values_name, inequality=name)
    return check(numbers, _OwnInequality(statement, inequality), where, truncation)


@dataclass(frozen=True)
class _OwnInequality(Property):
    inequality: Callable[[Any, Any, Any], Any]
    of_values = True

    def scope(self, numbers: Numbers) -> Mask | None:
        return numbers.finite

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        slacks = _slacks(numbers, region, self.inequality)
        if not slacks:
            return NOTHING
        if numbers.has_free_offset and self._reads_offset(numbers, region, slacks):
            doubt = (
                "Under the average, a POMDP's values are known only up to a constant, and the "
                "inequality depends on it. Compare differences of values, or give a discount."
            )
            return Trial(False, False, doubt=doubt)
        broken = [pair for pair in slacks if pair[1].middle < -pair[1].radius]
        s, worst = min(broken or slacks, key=lambda pair: pair[1].middle)
        margin = float(worst.middle)
        if broken:
            text = f"At {place(numbers.model.states, s)} it misses by {show(-worst.middle)}."
            return Trial(True, True, margin, worst.radius, text, [s], graded=True)
        tied = [slack for _, slack in slacks if slack.middle < slack.radius]
        if not tied:
            return Trial(False, True, margin, worst.radius or max(b.radius for _, b in slacks))
        radii, sizes = np.array([(b.radius, b.size or numbers.unit) for b in tied], dtype=float).T
        loose = None if numbers.exact else too_loose(radii, sizes)
        return Trial(False, False, margin, float(radii.max()), loose=loose)

    def _reads_offset(
        self, numbers: Numbers, region: Mask | None, slacks: list[tuple[int, Ball]]
    ) -> bool:
        offset = Fraction(np.ptp(numbers.levels[-1]) + numbers.unit)
        moved = zip(slacks, _slacks(numbers, region, self.inequality, offset), strict=True)
        return any(abs(a.middle - b.middle) > _SAME * (a.size + offset) for (_, a), (_, b) in moved)


class _Absent(Exception):
    """The inequality mentions a state or an action that the model lacks."""


def _slacks(
    numbers: Numbers,
    region: Mask | None,
    inequality: Callable[..., object],
    offset: Fraction = Fraction(0),
) -> list[tuple[int, Ball]]:
    model = numbers.model

    last = len(numbers.levels) - 1
    # The constant that was taken from the costs goes back in fractions, which lose no digits.
    in_q = numbers.base + offset
    in_value = offset if numbers.average else in_q
    every, unit = np.arange(model.n_states), abs(float(numbers.scale))
    errors, sizes = numbers.errors(last, every), numbers.sizes(every)

    def ball(x: Any, base: Fraction, error: np.floating, s: int) -> Ball:
        middle = to_fraction(x) if numbers.exact else Fraction(x) + base if base else float(x)
        return Ball(numbers.scale * middle, unit * error.item(), unit * sizes.item(s))

    def value(state: State) -> Ball:
        s = number(state)
        return ball(numbers.levels[-1][s], in_value, errors[s], s)

    def number(state: State) -> int:
        if state not in model.states:
            raise _Absent
        s = model.states.index(state)
        if numbers.finite is not None and not numbers.finite[s]:
            raise _Absent
        return s

    @cache
    def row(s: int) -> tuple[np.ndarray, np.ndarray, Mask]:
        levels, allowed = numbers.action_values(np.array([s]))
        return levels[-1][0], numbers.action_errors(last, np.array([s]))[0], allowed[0]

    def q(state: State, action: Action) -> Ball:
        s, a = number(state), model.action_number(action)
        values, own_errors, allowed = row(s)
        if not allowed[a]:
            raise _Absent
        return ball(values[a], in_q, own_errors[a], s)

    slacks = []
    for s, state in enumerate(named_states(model.states)):
        if region is not None and not region[s]:
            continue
        try:
            result = inequality(state, value, q)
        except _Absent:
            continue
        for comparison in result if isinstance(result, list | tuple) else [result]:
            if not isinstance(comparison, _Comparison):
                raise InputError(f"The inequality must compare V or Q; it returned {result!r}.")
            slacks.append((s, comparison.slack))
    return slacks


@dataclass(frozen=True)
class _Comparison:
    slack: Ball

    def __bool__(self) -> bool:
        raise InputError(
            "A comparison of V or Q may be too close to call, so it cannot steer `and`, `if` or "
            "min(). Return a list of comparisons, and use where= for a premise."
        )


@dataclass(frozen=True, eq=False)
class Ball:
    """A number known to within a radius."""

    middle: Any
    radius: float
    size: float = 0.0  # of the terms that made it, which the radius must be small against
    __array_ufunc__ = None  # so that numpy's scalars defer to the methods below

    def _like(self, other: Ball | Number) -> Ball:
        if isinstance(other, Ball):
            return other
        typed = as_fraction(other)
        rounded = isinstance(other, float) and abs(typed.numerator) > 2**50
        return Ball(typed, 4 * EPS * abs(float(other)) if rounded else 0.0, abs(float(typed)))

    @staticmethod
    def _rounded(middle: Any, radius: float, size: float) -> Ball:
        exact = isinstance(middle, Fraction)
        return Ball(middle, radius if exact else radius + EPS * abs(middle), size)

    def __add__(self, other: Ball | Number) -> Ball:
        other = self._like(other)
        return self._rounded(
            self.middle + other.middle, self.radius + other.radius, max(self.size, other.size)
        )

    def __mul__(self, other: Ball | Number) -> Ball:
        b = self._like(other)
        radius = abs(self.middle) * b.radius + abs(b.middle) * self.radius + self.radius * b.radius
        return self._rounded(self.middle * b.middle, radius, self.size * b.size)

    def __truediv__(self, other: Ball | Number) -> Ball:
        b = self._like(other)
        if abs(b.middle) <= b.radius:
            raise InputError("The inequality divides by a number that may be 0. Multiply it out.")
        radius = b.radius and b.radius / (abs(b.middle) * (abs(b.middle) - b.radius))
        return self * self._rounded(1 / b.middle, radius, float(1 / abs(b.middle)))

    def __neg__(self) -> Ball:
        return Ball(-self.middle, self.radius, self.size)

    def __abs__(self) -> Ball:
        return Ball(abs(self.middle), self.radius, self.size)

    def __sub__(self, other: Ball | Number) -> Ball:
        return self + -self._like(other)

    def __rsub__(self, other: Ball | Number) -> Ball:
        return -self + other

    def __rtruediv__(self, other: Ball | Number) -> Ball:
        return self._like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __ge__(self, other: Ball | Number) -> _Comparison:
        return _Comparison(self - other)

    def __le__(self, other: Ball | Number) -> _Comparison:
        return _Comparison(-self + other)

    def __eq__(self, other: Any) -> Any:
        return _Comparison(-abs(self - other))

    def __lt__(self, other: object) -> NoReturn:
        raise InputError("Compare V and Q with <=, >= or ==; for a strict one, add a small margin.")

    __gt__ = __ne__ = __lt__
