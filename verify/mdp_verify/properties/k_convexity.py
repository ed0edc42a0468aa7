"""K-convexity (Scarf, The Optimality of (S, s) Policies in the Dynamic Inventory Problem).

For w < x < z, the line through V(w) and V(x) passes at most K above V(z). For each x only the
steepest such line matters, and the z that lies furthest below it.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, Context
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import EPS, Number
from mdp_core.runtime.rationals import recognised, to_rational
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Along, Derived, whole_multiples
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_of
from mdp_verify.checking import check
from mdp_verify.effort import frugally
from mdp_verify.precision import settle
from mdp_verify.properties.catalogue import K_CONVEX
from mdp_verify.properties.inequalities import equalities, worst_of
from mdp_verify.property import Property
from mdp_verify.state_regions import Where, context, point, region_of, sentence, variable_or_total
from mdp_verify.trial import NOTHING, Trial, least_slack
from mdp_verify.verdict import Verdict, apart, show

_PRINTED = 1e-6  # the share of the least K that may be error, for it to be given


@K_CONVEX.checked_by
def k_convex(
    subject: Subject,
    K: Number,
    along: Along | Sequence[str] | None = None,
    *,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """K + V(x + a) ≥ V(x) + a (V(x) − V(x − b)) / b, for all a ≥ 0 and b > 0.

    Of rewards it is asked of −V: they are K-concave. A list of variables stands for their sum. The
    verdict's `least_k` is the least K that will do at the model's own caps, if it is certain.
    """
    if not isinstance(K, Real) or not 0 <= K < math.inf:
        raise InputError(f"K={K!r}: give a number, 0 or more, such as the fixed cost of an order.")
    numbers = numbers_of(subject)
    by = variable_or_total(numbers.model.states, along)
    shown = repr(K).removesuffix(".0") if type(K) is float else K
    statement = K_CONVEX.said(numbers.model.sign > 0, value=numbers.values_name, along=by, K=shown)
    claimed = _KConvex(statement, K, by)
    verdict = check(numbers, claimed, where, truncation)
    if verdict.status == "inconclusive" or not numbers.usable:
        return verdict
    least = claimed.least_k(numbers, region_of(numbers.model.states, where))
    if least is None:
        return verdict
    return replace(verdict, least_k=least).noting(f"The least K that will do is {show(least)}.")


@dataclass(frozen=True)
class _KConvex(Property):
    K: Number
    along: str | Derived
    of_values = True

    def scope(self, numbers: Numbers) -> Mask | None:
        return numbers.finite

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        lines = numbers.lines(self.along).within(region)
        if _gains_differ(numbers, lines):
            doubt = "The gain differs between these states, so no K compares them. Give a discount."
            return Trial(False, True, doubt=doubt)
        found = worst_of([*self._equal(numbers, lines), self._within_k(numbers, lines)])
        unit = abs(float(numbers.scale))
        margin = found.margin and unit * found.margin
        return replace(found, margin=margin, tolerance=unit * found.tolerance)

    def least_k(self, numbers: Numbers, region: Mask | None) -> float | None:
        lines = numbers.lines(self.along).within(region).within(numbers.finite)
        if _gains_differ(numbers, lines) or any(t.violated for t in self._equal(numbers, lines)):
            return None
        _, excess, errors, _ = self._tightest(numbers, lines)
        low, high = (float((excess + way * errors).max(initial=0)) for way in (-1, 1))
        if high - low > _PRINTED * (high if low else numbers.unit):
            return None
        enough = abs(float(numbers.as_given(high)))
        nearest = float(f"{enough:.6g}") if low else 0.0
        if nearest >= enough:
            return nearest
        if nearest >= abs(float(numbers.as_given(low))):  # the error leaves it open
            with frugally():
                if settle(numbers, replace(self, K=nearest), region)[0].holds:
                    return nearest
        return float(Context(6, ROUND_CEILING).create_decimal(enough))

    def _equal(self, numbers: Numbers, lines: Lines) -> Iterator[Trial]:
        return (each.trial(numbers, 1) for each in equalities(lines, numbers.quantity(self.along)))

    def _tightest(self, numbers: Numbers, lines: Lines) -> tuple[Ints, Any, Any, Any]:
        """The triples of states that matter; how far the line passes above each one's last value,
        with the error in that; and the ratio a / b."""
        lines, values = lines.distinct(), numbers.levels[-1]
        distinct, ranks = numbers.quantity(self.along).ranked()
        position = whole_multiples(distinct)[0][0][ranks]
        x, v = position[lines.order], values[lines.order]
        ends = np.append(np.flatnonzero(lines.starts), len(x))
        error = numbers.errors(len(numbers.levels) - 1, np.arange(len(values)))
        if numbers.exact:
            places = np.array([*_by_hulls(ends.tolist(), x.tolist(), v)], dtype=np.int64)
        else:  # the tightest with the errors all for it, and with them all against it
            e = error[lines.order]
            places = np.vstack([_by_search(ends, x, v + way * e, v - way * e) for way in (1, -1)])
        w, y, z = triples = lines.order[places.reshape(-1, 3)].T
        a, b = position[z] - position[y], position[y] - position[w]
        if numbers.exact:
            a, b = np.array([*map(to_rational, a.tolist())], dtype=object), b.astype(object)
        ratio = a / b
        excess = ratio * (values[y] - values[w]) - (values[z] - values[y])
        return triples.T, excess, error[z] + (1 + ratio) * error[y] + ratio * error[w], ratio

    def _within_k(self, numbers: Numbers, lines: Lines) -> Trial:
        triples, excess, errors, ratio = self._tightest(numbers, lines)
        if not len(triples):
            return NOTHING
        along = numbers.quantity(self.along)
        exact = recognised(self.K) if isinstance(self.K, float) else to_rational(self.K)
        k = exact / to_rational(abs(numbers.scale))

        def witness(i: int) -> tuple[str, list[int]]:
            w, x, z = states = triples[i].tolist()
            gap, allowed = apart(numbers.model.sign * numbers.as_given(excess[i]), self.K)
            text = (
                f"{context(along, w)}the line through the values at {point(along, w)} and "
                f"{point(along, x)} passes {gap} {'above' if numbers.model.sign > 0 else 'below'} "
                f"the value at {point(along, z)}, which is more than {allowed}."
            )
            return sentence(text), states

        def local(cases: Ints) -> tuple[Vector, Vector]:
            sizes = np.max([numbers.sizes(at) for at in triples[cases].T], axis=0)
            return errors[cases] + 2 * EPS * float(k), (1 + ratio[cases]) * sizes

        if numbers.exact:
            return least_slack(k - excess, 0, witness)
        return least_slack(float(k) - excess, np.inf, witness, local)


def _gains_differ(numbers: Numbers, lines: Lines) -> bool:
    if len(numbers.levels) == 1:
        return False
    (low, high), gains = lines.runs(2), numbers.levels[0]
    errors = numbers.errors(0, low) + numbers.errors(0, high)
    return bool((abs(gains[high] - gains[low]) > errors).any())


@njit
def _by_search(ends: Ints, x: Ints, outer: Vector, middle: Vector) -> Ints:
    """For each inner place of a line, the tightest triple around it. Every pair is tried, so that
    rounding cannot lead the search astray. A place's value depends on its part in the triple."""
    triples, count = np.empty((len(x), 3), dtype=np.int64), 0
    for line in range(len(ends) - 1):
        for y in range(ends[line] + 1, ends[line + 1] - 1):
            slope, lowest, before, after = -np.inf, np.inf, y - 1, y + 1
            for w in range(ends[line], y):
                rise = (middle[y] - outer[w]) / (x[y] - x[w])
                if rise >= slope:
                    slope, before = rise, w
            for z in range(y + 1, ends[line + 1]):
                height = outer[z] - middle[y] - slope * (x[z] - x[y])
                if height < lowest:
                    lowest, after = height, z
            triples[count, 0], triples[count, 1], triples[count, 2] = before, y, after
            count += 1
    return triples[:count]


def _by_hulls(ends: list[int], x: list[int], v: np.ndarray) -> Iterator[tuple[int, int, int]]:
    """The same in rationals, in n log n steps: both outer places lie on lower convex hulls (Andrew,
    Another Efficient Algorithm for Convex Hulls in Two Dimensions)."""

    def extend(hull: list[tuple[int, Any]], y: int, way: int) -> None:
        """The hull has each place with the slope of its edge to the one before, times `way`."""
        slope = None
        while hull:
            last, before = hull[-1]
            slope = way * (v[y] - v[last]) / (x[y] - x[last])
            if before is None or before < slope:
                break
            hull.pop()
        hull.append((y, slope))

    for begin, end in pairwise(ends):
        left, right, steepest = list[tuple[int, Any]](), list[tuple[int, Any]](), {}
        for y in range(begin, end - 1):
            extend(left, y, 1)
            steepest[y] = left[max(len(left) - 2, 0)][0], left[-1][1]
        for y in range(end - 2, begin, -1):
            extend(right, y + 1, -1)
            w, slope = steepest[y]
            yield w, y, right[bisect_left(right, -slope, 1, key=lambda edge: edge[1]) - 1][0]
