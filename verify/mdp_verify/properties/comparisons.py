"""Equalities and inequalities between computed quantities and closed forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

import numpy as np

from mdp_core.errors import InputError
from mdp_core.model import as_fraction
from mdp_core.solvers import Evaluation
from mdp_verify.effort import Effort, current_effort
from mdp_verify.facts import facts_of
from mdp_verify.verdict import Counterexample, Verdict, all_of, show

_WHOLE = object()  # the key of a quantity that is a single number


def equal(
    computed: Any,
    formula: Any,
    *,
    where: Callable[[Any], Any] | None = None,
    tol: float = 1e-7,
    name: str = "the computed quantity",
) -> Verdict:
    """A computed quantity equals a closed form.

    `computed` is a number, a solution or evaluation (its gain or value), a mapping or a sequence.
    `formula` is one of these, or a function of the key, as is `where`. Fractions are compared
    exactly, and floats to within `tol` × max(1, their size).
    """
    statement = f"{name[:1].upper()}{name[1:]} equals the formula."
    return _compare(computed, formula, where, tol, name, statement, equality=True)


def at_most(
    computed: Any,
    bound: Any,
    *,
    where: Callable[[Any], Any] | None = None,
    tol: float = 1e-7,
    name: str = "the computed quantity",
) -> Verdict:
    """A computed quantity is at most a bound. Both are given as for `equal`."""
    statement = f"{name[:1].upper()}{name[1:]} is at most the bound."
    return _compare(computed, bound, where, tol, name, statement, equality=False)


@dataclass(frozen=True)
class _Quantity:
    middle: Any
    radius: float | None  # None for a bare float, whose error nobody has bounded
    source: Evaluation | None = None

    @staticmethod
    def of(value: Any) -> _Quantity:
        if isinstance(value, Evaluation):
            middle = (value.lower + value.upper) / 2
            return _Quantity(middle, (value.upper - value.lower) / 2 + math.ulp(middle), value)
        if isinstance(value, np.generic):
            value = value.item()
        if not isinstance(value, Real):
            raise InputError(f"Cannot compare {value!r}: it is not a number.")
        if isinstance(value, Rational):
            return _Quantity(as_fraction(value), 0.0)
        return _Quantity(float(value), 0.0 if math.isinf(value) else None)

    def exactly(self) -> _Quantity:
        checkable = self.source is not None and not hasattr(self.source, "goal")
        rational = facts_of(self.source).rational if self.source and checkable else None
        return _Quantity(rational.from_start, 0.0) if rational else self


def _compare(
    left: Any,
    right: Any,
    where: Callable[[Any], Any] | None,
    tol: float,
    name: str,
    statement: str,
    *,
    equality: bool,
) -> Verdict:
    if not 0 <= tol < math.inf:
        raise InputError(f"tol={tol!r}: give a number, 0 or more.")
    verdicts = (
        _judge(key, _Quantity.of(a), _Quantity.of(b), tol, name, statement, equality)
        for key, a, b in _pairs(left, right, where)
    )
    return all_of(verdicts, statement)


def _entries(quantity: Any) -> Mapping[Any, Any] | None:
    if isinstance(quantity, Mapping):
        return quantity
    if hasattr(quantity, "items"):  # indices, or a pandas series
        return dict(quantity.items())
    if isinstance(quantity, np.ndarray) and quantity.ndim > 1:
        return dict(np.ndenumerate(quantity))
    if isinstance(quantity, Sequence) or np.ndim(quantity) == 1:
        return dict(enumerate(quantity))
    return None


def _pairs(
    left: Any, right: Any, where: Callable[[Any], Any] | None
) -> Iterator[tuple[Any, Any, Any]]:
    sides = [(side, None if callable(side) else _entries(side)) for side in (left, right)]
    tables = [table for _, table in sides if table is not None]
    if not tables:
        yield _WHOLE, left, right
        return
    keys = [[key for key in table if where is None or where(key)] for table in tables]
    if set(keys[0]) != set(keys[-1]):
        odd = next(iter(set(keys[0]) ^ set(keys[-1])))
        raise InputError(f"Only one of the two quantities has an entry for {odd!r}.")
    for key in keys[0]:
        a, b = (
            table[key] if table is not None else side(key) if callable(side) else side
            for side, table in sides
        )
        yield key, a, b


def _judge(
    key: Any, a: _Quantity, b: _Quantity, tol: float, name: str, statement: str, equality: bool
) -> Verdict:
    at = "" if key is _WHOLE else f" at {key!r}"
    if a.middle != a.middle or b.middle != b.middle:
        return Verdict("inconclusive", statement, reason=f"One side is not a number{at}.")
    margin, error = _margin(a, b, tol, equality)
    bounded = a.radius is not None and b.radius is not None
    if bounded and error and (abs(margin) <= error or current_effort() is Effort.CONFIRM):
        a, b = a.exactly(), b.exactly()
        margin, error = _margin(a, b, tol, equality)
    evidence: Any = "within" if not bounded else "bounded" if error else "exact"
    if margin < -error:
        relation = "not" if equality else "above"
        text = f"{name[:1].upper()}{name[1:]}{at} is {show(a.middle)}, {relation} {show(b.middle)}"
        if show(a.middle) == show(b.middle):
            text += f" (by {show(-margin)})"
        found = Counterexample(f"{text}.", () if key is _WHOLE else (key,))
        return Verdict("fails", statement, evidence, float(margin), error, found)
    if margin < error:
        if any(q.source is not None and not q.source.converged for q in (a, b)):
            reason = f"A solve did not converge, so the sides are known only to within {error:.1e}."
            return Verdict("inconclusive", statement, reason=reason)
        evidence = "within"
    return Verdict("holds", statement, evidence, float(margin), error)


def _margin(a: _Quantity, b: _Quantity, tol: float, equality: bool) -> tuple[Any, float]:
    if math.inf in (abs(a.middle), abs(b.middle)):
        gap: Any = 0 if a.middle == b.middle else math.copysign(math.inf, b.middle - a.middle)
        return -abs(gap) if equality else gap, 0.0
    gap = Fraction(b.middle) - Fraction(a.middle)
    error = (a.radius or 0.0) + (b.radius or 0.0)
    if a.radius is None or b.radius is None:
        error += tol * max(1.0, abs(float(a.middle)), abs(float(b.middle)))
    return -abs(gap) if equality else gap, error
