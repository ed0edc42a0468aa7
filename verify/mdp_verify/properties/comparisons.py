"""Equalities and inequalities between computed quantities and closed forms."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache
from itertools import starmap
from numbers import Rational, Real
from typing import Any

import numpy as np

from mdp_core.bandits import Indices
from mdp_core.model import Model, as_fraction
from mdp_core.model.caps import caps_of
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.numbers import EPS
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_verify.arithmetic.beliefs import FINER
from mdp_verify.arithmetic.larger_caps import at_larger_caps, cap_warning
from mdp_verify.arithmetic.scales import base_cost, cost_step, level_rounding
from mdp_verify.arithmetic.subjects import numbers_of, result_of
from mdp_verify.cap_artefacts import comparison_across_caps
from mdp_verify.effort import Effort, current_effort
from mdp_verify.precision import patience
from mdp_verify.state_regions import sentence
from mdp_verify.verdict import Counterexample, Verdict, all_of, apart, show

_WHOLE = object()  # the key of a quantity that is a single number
_TOL = 1e-7
_UNNAMED = "the computed quantity"
_SMALL = 1e-3  # tuned: two numbers that agree in fewer than three digits are not shown to be equal
_FORMULA_ROUNDING = 4 * EPS  # of a float that is mostly a constant


def equal(
    computed: object,
    formula: object,
    *,
    where: Any = None,
    tol: float = _TOL,
    name: str = _UNNAMED,
    truncation: bool = True,
) -> Verdict:
    """A computed quantity equals a closed form.

    `computed` is a number, a result (its gain, value or bound), indices, a mapping or a sequence.
    `formula` is one of these, or a function of the key, as is `where`. Fractions are compared
    exactly, and floats to within `tol` × max(1, their size). A tie is inconclusive if that, or a
    bracket, is not small against the two sides. So is a failure that fades as the caps of a
    result's model grow, unless `truncation` is false.

    If `computed` was derived by `formula`, the two are compared for all parameters. The formula,
    like `where`, is then text, a sympy expression, or a function of the names in it.
    """
    if settle := getattr(computed, "settle", None):
        return settle(formula, where, None if name == _UNNAMED else name)
    statement = f"{sentence(name)} equals the formula."
    return _compare(computed, formula, where, tol, name, statement, truncation, equality=True)


def at_most(
    computed: object,
    bound: object,
    *,
    where: Callable[[Any], Any] | None = None,
    tol: float = _TOL,
    name: str = _UNNAMED,
    truncation: bool = True,
) -> Verdict:
    """A computed quantity is at most a bound. Both are given as for `equal`."""
    statement = f"{sentence(name)} is at most the bound."
    return _compare(computed, bound, where, tol, name, statement, truncation, equality=False)


@dataclass(frozen=True)
class _Quantity:
    middle: Any
    radius: float | None  # None for a bare float, whose error nobody has bounded
    source: Evaluation | None = None
    blur: float = 0.0  # what a grid of beliefs may have moved a bare float by

    @staticmethod
    def of(value: object) -> _Quantity:
        if isinstance(value, _Quantity):
            return value
        if (result := result_of(value)) is not None:
            lower, upper = result.lower, result.upper
            infinite = lower == upper and math.isinf(lower)
            if not (infinite or isinstance(result.answer, Rational)):
                middle = (lower + upper) / 2
                return _Quantity(middle, (upper - lower) / 2 + math.ulp(middle), result)
            value = result.answer
        value = getattr(value, "bound", value)
        if isinstance(value, np.generic):
            value = value.item()
        if not isinstance(value, Real):
            raise InputError(f"Cannot compare {value!r}: it is not a number.")
        if isinstance(value, Rational):
            return _Quantity(as_fraction(value), 0.0)
        return _Quantity(float(value), 0.0 if math.isinf(value) else None)

    def sharpened(self) -> _Quantity:
        return (self._is_plain and SHARPENING.first(self)) or self

    def in_rationals(self) -> _Quantity | None:
        assert self.source is not None
        exact = numbers_of(self.source).rational(patience())
        return exact and replace(self, middle=exact.from_start, radius=0.0)

    def without_offset(self) -> _Quantity | None:
        """Solved without a constant in the costs, which widens its bracket."""
        assert self.source is not None
        numbers: Any = numbers_of(self.source)
        if not numbers.base:
            return None
        rest = _Quantity.of(numbers.polished)
        if not math.isfinite(rest.middle):
            return None
        blur = level_rounding(numbers.model) * numbers.criterion.steps
        base = numbers.model.sign * numbers.base
        return replace(self, middle=base + Fraction(rest.middle), radius=(rest.radius or 0) + blur)

    @property
    def _is_plain(self) -> bool:
        """Whether the answer is that of the result's own values, as it is without limits."""
        try:
            return self.source is not None and self.source.basis is self.source
        except InputError:
            return False

    @property
    def base(self) -> float:
        """The part of it that any policy would pay, and which so shows nothing."""
        if self.source is None or not self._is_plain:
            return 0.0
        model = self.source.model
        return model.sign * base_cost(model) * (self.source.criterion.steps or 0)


SHARPENING: Strategy[_Quantity, _Quantity] = Strategy(
    Method("rationals", _Quantity.in_rationals), Method("cost offset", _Quantity.without_offset)
)
"""How a result's bracket is narrowed, where it is too wide for a comparison."""


def _compare(
    left: object,
    right: object,
    where: Callable[[Any], Any] | None,
    tol: float,
    name: str,
    statement: str,
    truncation: bool,
    *,
    equality: bool,
) -> Verdict:
    if not 0 <= tol < math.inf:
        raise InputError(f"tol={tol!r}: give a number, 0 or more.")
    sides = [_Side(left), _Side(right)]

    def judged(key: Hashable, *values: object) -> Verdict:
        a, b = map(_Quantity.of, values)
        return _judge(key, a, b, tol, name, statement, equality)

    def weighed(key: Hashable, *values: object) -> Verdict:
        verdict = judged(key, *values)
        owners = [side.owner(value) for side, value in zip(sides, values, strict=True)]
        capped = [owner for owner in owners if owner is not None]
        if not (truncation and capped):
            return verdict
        if not verdict.fails:
            hurried = current_effort() is Effort.SEARCH
            return verdict if hurried else verdict.noting(*dict.fromkeys(map(cap_warning, capped)))

        def at(step: int) -> tuple[Verdict, Model] | None:
            grown = [side.grown(key, x, step) for side, x in zip(sides, values, strict=True)]
            if any(value is None for value, _ in grown):
                return None
            model = next(model for _, model in grown if model is not None)
            return judged(key, *(value for value, _ in grown)), model

        return comparison_across_caps(verdict, capped[0].model, at)

    return all_of(starmap(weighed, _pairs(left, right, where)), statement)


class _Side:
    """One side of a comparison, and the results in it that can be found again at larger caps."""

    def __init__(self, given: object):
        self.given = given
        self._capped = cache(lambda result: bool(caps_of(result.model)))
        self._larger = cache(self._again)

    def owner(self, value: object) -> Any:
        """The result that an entry comes from, if its model declares caps."""
        results = (x for x in (self.given, value) if hasattr(x, "problem"))
        return next(filter(self._capped, results), None)

    @staticmethod
    def _again(result: Any, step: int) -> tuple[Any, Any]:
        larger = at_larger_caps(result, step)
        try:
            return larger, _entries(larger)
        except InputError:  # the larger arm is not indexable
            return None, None

    def grown(self, key: Hashable, value: object, step: int) -> tuple[object, Model | None]:
        if (owner := self.owner(value)) is None:
            return value, None
        larger, entries = self._larger(owner, step)
        return larger if entries is None else entries.get(key), larger and larger.model


def _entries(quantity: Any) -> Mapping[Hashable, object] | None:
    if isinstance(quantity, Mapping):
        return quantity
    if isinstance(quantity, Indices) and (errors := quantity.errors) is not None:
        own = zip(quantity.items(), errors.tolist(), strict=True)
        return {key: _Quantity(float(index), None, blur=error) for (key, index), error in own}
    if hasattr(quantity, "items"):  # indices, or a pandas series
        return dict(quantity.items())
    if isinstance(quantity, np.ndarray) and quantity.ndim > 1:
        return dict(np.ndenumerate(quantity))
    if isinstance(quantity, Sequence) or np.ndim(quantity) == 1:
        return dict(enumerate(quantity))
    return None


def _pairs(
    left: object, right: object, where: Callable[[Any], Any] | None
) -> Iterator[tuple[Hashable, object, object]]:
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
    key: Hashable, a: _Quantity, b: _Quantity, tol: float, name: str, statement: str, equality: bool
) -> Verdict:
    at = "" if key is _WHOLE else f" at {key!r}"
    if any(q.source is not None and not math.isfinite(q.radius or 0) for q in (a, b)):
        a, b = a.sharpened(), b.sharpened()
        if not math.isfinite((a.radius or 0) + (b.radius or 0)):
            return Verdict("inconclusive", statement, reason=f"A solve found no bracket{at}.")
    if a.middle != a.middle or b.middle != b.middle:
        return Verdict("inconclusive", statement, reason=f"One side is not a number{at}.")
    margin, error = _margin(a, b, tol, equality)
    bounded = a.radius is not None and b.radius is not None
    undecided = error and (abs(margin) <= error or current_effort() is Effort.CONFIRM)
    if undecided and (bounded or not _is_small(error, _size(a, b), tol)):
        a, b = a.sharpened(), b.sharpened()
        margin, error = _margin(a, b, tol, equality)
    evidence: Evidence = "within" if not bounded else "bounded" if error else "exact"
    if margin < -error:
        relation = "not" if equality else "above"
        ours, theirs = apart(a.middle, b.middle)
        text = f"{sentence(name)}{at} is {ours}, {relation} {theirs}"
        if ours == theirs:
            text += f" (by {show(-margin)})"
        found = Counterexample(f"{text}.", () if key is _WHOLE else (key,))
        return Verdict("fails", statement, evidence, float(margin), error, found)
    if margin < error:
        if any(q.radius and q.source is not None and not q.source.converged for q in (a, b)):
            reason = f"A solve did not converge, so the sides are known only to within {error:.1e}."
            return Verdict("inconclusive", statement, reason=reason)
        size = _size(a, b)
        if not _is_small(error, size, tol):
            close = (a.radius or 0) + (b.radius or 0) + a.blur + b.blur
            if not bounded:  # the sides may agree far better than `tol` asks
                close += tol * size + _FORMULA_ROUNDING * float(max(abs(a.middle), abs(b.middle)))
            if margin < -close or not _is_small(close, size, tol):
                way_out = "Lower tol, here or in the solve, or give fractions"
                way_out = FINER.capitalize() if a.blur or b.blur else way_out
                reason = (
                    f"The sides{at} are {show(float(a.middle))} and {show(float(b.middle))}, to "
                    f"within {error:.1e}, which is not small against {size:.1e}. {way_out}."
                )
                return Verdict("inconclusive", statement, margin=float(margin), reason=reason)
            error = close
        evidence = "within"
    return Verdict("holds", statement, evidence, float(margin), error)


def _size(a: _Quantity, b: _Quantity) -> float:
    """How large the two sides are known to be, beyond what any policy would pay."""
    sources = [q.source for q in (a, b) if q.source is not None]
    base = min((q.base for q in (a, b) if q.source is not None), key=abs, default=0.0)
    sizes = [abs(float(q.middle) - base) - (q.radius or 0) for q in (a, b)]
    if not sources and 0 in (a.middle, b.middle):
        sizes.append(1.0)  # nothing is small against 0, so `tol` is taken as it stands
    return max(*sizes, *(cost_step(source.model) for source in sources))


def _is_small(error: float, size: float, tol: float) -> bool:
    """A tolerance that the user has loosened is small enough by their word."""
    return error <= _SMALL * size or (tol > _TOL and error <= 2 * tol * max(size, 1))


def _margin(a: _Quantity, b: _Quantity, tol: float, equality: bool) -> tuple[Any, float]:
    if math.inf in (abs(a.middle), abs(b.middle)):
        gap: Any = 0 if a.middle == b.middle else math.copysign(math.inf, b.middle - a.middle)
        return -abs(gap) if equality else gap, 0.0
    gap = Fraction(b.middle) - Fraction(a.middle)
    error = (a.radius or 0.0) + (b.radius or 0.0) + a.blur + b.blur
    if a.radius is None or b.radius is None:
        error += tol * max(1.0, abs(float(a.middle)), abs(float(b.middle)))
    return -abs(gap) if equality else gap, error
