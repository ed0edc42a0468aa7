"""A quick proof that a polynomial in the parameters keeps its sign, where z3 may take minutes.

Between bounds L and U, put x = (L + U t)/(1 + t) with t ≥ 0. The polynomial is non-negative if each
coefficient in t is, and those are polynomials in the other parameters. Up to positive factors they
are its Bernstein coefficients (Garloff, Convergent Bounds for the Range of Multivariate
Polynomials).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import islice, permutations
from typing import Any, NamedTuple

from flint import fmpq_mpoly

from mdp_core.symbolic.exponential_polynomials import LEVEL, Field, collect
from mdp_core.symbolic.rational_functions import Ratio, RationalFunction

_MOST_ORDERS = 6  # tuned: orders of the parameters to try


class Bound(NamedTuple):
    """A parameter is at least, or at most, a quotient whose denominator is positive."""

    generator: int
    upper: bool
    above: fmpq_mpoly
    below: fmpq_mpoly
    strict: bool

    @property
    def value(self) -> Ratio:
        return RationalFunction(self.above, self.below)


def keeps_sign(
    field: Field, poly: Ratio, strict: bool, bounds: Sequence[Bound], size: Callable[[Ratio], Any]
) -> bool:
    """Whether it is shown to be non-negative, or positive. `size` evaluates at a sample."""
    related = {b.generator for b in bounds if b.value.generators}
    alone = sorted({b.generator for b in bounds} - related)
    for order in islice(permutations(sorted(related)), _MOST_ORDERS):
        steps, done = [], set[int]()
        for k in (*order, *alone):
            own = [b for b in bounds if b.generator == k and done.isdisjoint(b.value.generators)]
            lows, highs = ([b for b in own if b.upper == side] for side in (False, True))
            low = max(lows, key=lambda b: size(b.value), default=None)
            steps.append((k, low, min(highs, key=lambda b: size(b.value), default=None)))
            done.add(k)
        if _shown(field, poly.above, strict, steps):
            return True
    return False


def _shown(
    field: Field,
    poly: fmpq_mpoly,
    strict: bool,
    steps: Sequence[tuple[int, Bound | None, Bound | None]],
) -> bool:
    if poly.is_zero():
        return not strict
    if poly.is_constant():
        return bool(poly.leading_coefficient() > 0)
    if not steps:
        return False
    (k, low, high), *rest = steps
    parts = collect(poly, [k])
    if not (degree := max(parts)[0]):
        return _shown(field, poly, strict, rest)
    t = field.generator(LEVEL).above
    if low and high:
        above, below = low.above + high.above * t, low.below + high.below * t
    elif end := low or high:
        above, below = end.above + (-t if end.upper else t), end.below
    else:
        return False
    moved = sum((part * above**j * below ** (degree - j) for (j,), part in parts.items()), t * 0)
    found = collect(moved, [LEVEL])
    if not all(_shown(field, part, False, rest) for part in found.values()):
        return False
    if not strict:
        return True
    # At a bound that is attained, only the first coefficient counts, or only the last.
    ends = [(0, low or high), (degree, low and high)]
    if closed := [j for j, end in ends if end and not end.strict]:
        return all(_shown(field, found.get((j,), t * 0), True, rest) for j in closed)
    return any(_shown(field, part, True, rest) for part in found.values())
