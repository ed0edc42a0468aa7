"""A user's own inequality on the values, with the same care for ties and caps as the built-ins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from mdp_core.errors import InputError
from mdp_core.exact import to_fraction
from mdp_core.model import Mask, as_fraction
from mdp_core.model.numbers import EPS
from mdp_verify.deciding import decide
from mdp_verify.facts import Facts, Subject, facts_of
from mdp_verify.finding import NOTHING, Finding
from mdp_verify.regions import Where, named_states, place
from mdp_verify.verdict import Verdict, show


def values_satisfy(
    subject: Subject,
    inequality: Callable[[Any, Any, Any], Any],
    *,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """In every state, `inequality(s, V, Q)`, such as `V(older(s)) - V(s) >= 1`, is true.

    `V(state)` and `Q(state, action)` can be added, multiplied, divided and compared with `<=`, `>=`
    or `==`; return a list for several comparisons. A state whose inequality mentions a state or an
    action that the model lacks is skipped. Under average cost V is the bias, and Q = cost + PV.
    """
    facts = facts_of(subject)

    def test(facts: Facts, region: Mask | None) -> Finding:
        slacks = _slacks(facts, region, inequality)
        if not slacks:
            return NOTHING
        s, worst = min(slacks, key=lambda pair: pair[1].middle + pair[1].radius)
        radius = max(slack.radius for _, slack in slacks)
        if worst.middle < -worst.radius:
            text = f"At {place(facts.model.states, s)} it misses by {show(-worst.middle)}."
            return Finding(True, True, float(worst.middle), radius, text, [s], graded=True)
        sure = all(slack.middle >= slack.radius for _, slack in slacks)
        return Finding(False, sure, float(worst.middle), radius)

    name = getattr(inequality, "__name__", "<lambda>")
    statement = f"{facts.values_name} meets {'the inequality' if name == '<lambda>' else name}"
    return decide(facts, statement, test, where, truncation)


class _Absent(Exception):
    """The inequality mentions a state or an action that the model lacks."""


def _slacks(facts: Facts, region: Mask | None, inequality: Any) -> list[tuple[int, Ball]]:
    model = facts.model

    def ball(x: Any) -> Ball:
        return Ball(model.sign * (to_fraction(x) if facts.exact else float(x)), facts.error)

    def number(state: Any) -> int:
        if state not in model.states:
            raise _Absent
        return model.states.index(state)

    @cache
    def row(s: int) -> Any:
        levels, allowed = facts.action_values(np.array([s]))
        return levels[-1][0], allowed[0]

    def q(state: Any, action: Any) -> Ball:
        (values, allowed), a = row(number(state)), model.action_number(action)
        if not allowed[a]:
            raise _Absent
        return ball(values[a])

    slacks = []
    for s, state in enumerate(named_states(model.states)):
        if region is not None and not region[s]:
            continue
        try:
            result = inequality(state, lambda state: ball(facts.levels[-1][number(state)]), q)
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
    __array_ufunc__ = None  # so that numpy's scalars defer to the methods below

    def _like(self, other: Any) -> Ball:
        if isinstance(other, Ball):
            return other
        typed = as_fraction(other)
        rounded = isinstance(other, float) and abs(typed.numerator) > 2**50
        return Ball(typed, 4 * EPS * abs(other) if rounded else 0.0)

    @staticmethod
    def _rounded(middle: Any, radius: float) -> Ball:
        return Ball(middle, radius if isinstance(middle, Fraction) else radius + EPS * abs(middle))

    def __add__(self, other: Any) -> Ball:
        other = self._like(other)
        return self._rounded(self.middle + other.middle, self.radius + other.radius)

    def __mul__(self, other: Any) -> Ball:
        b = self._like(other)
        radius = abs(self.middle) * b.radius + abs(b.middle) * self.radius + self.radius * b.radius
        return self._rounded(self.middle * b.middle, radius)

    def __truediv__(self, other: Any) -> Ball:
        b = self._like(other)
        if abs(b.middle) <= b.radius:
            raise InputError("The inequality divides by a number that may be 0. Multiply it out.")
        radius = b.radius and b.radius / (abs(b.middle) * (abs(b.middle) - b.radius))
        return self * self._rounded(1 / b.middle, radius)

    def __neg__(self) -> Ball:
        return Ball(-self.middle, self.radius)

    def __abs__(self) -> Ball:
        return Ball(abs(self.middle), self.radius)

    def __sub__(self, other: Any) -> Ball:
        return self + -self._like(other)

    def __rsub__(self, other: Any) -> Ball:
        return -self + other

    def __rtruediv__(self, other: Any) -> Ball:
        return self._like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __ge__(self, other: Any) -> _Comparison:
        return _Comparison(self - other)

    def __le__(self, other: Any) -> _Comparison:
        return _Comparison(-self + other)

    def __eq__(self, other: Any) -> Any:
        return _Comparison(-abs(self - other))

    def __lt__(self, other: Any) -> Any:
        raise InputError("Compare V and Q with <=, >= or ==; for a strict one, add a small margin.")

    __gt__ = __ne__ = __lt__
