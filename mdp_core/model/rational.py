"""A model's numbers as FLINT rationals."""

from __future__ import annotations

from fractions import Fraction
from itertools import pairwise

from flint import fmpq

from mdp_core.model import Model
from mdp_core.model.assemble import Verbatim, looks_computed
from mdp_core.model.exact_numbers import from_fractions
from mdp_core.model.mdp import PolicyArray
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import as_fraction
from mdp_core.runtime.rationals import Row, to_rational

MAX_STATES = 300_000
_LONG = 2**50  # a numerator of 16 digits was computed in floating point, not typed


class RationalModel:
    """The rows of a model, flattened if it is coupled. `rows[r]` maps next states to chances."""

    def __init__(self, model: Model) -> None:
        if model.n_states > MAX_STATES:
            raise TooLargeError(
                f"Exact arithmetic takes up to {MAX_STATES:,} states. Lower the caps, or solve "
                "in floating point: its bracket is a proof too."
            )
        source = from_fractions(model)
        self.flat = source.flatten()
        numbers, p = self.flat.rational(), self.flat.transitions
        chances, targets = [to_rational(x) for x in numbers.probability], p.indices.tolist()
        self.rows: list[Row] = [
            dict(zip(targets[a:b], chances[a:b], strict=True))
            for a, b in pairwise(p.indptr.tolist())
        ]
        self.cost = [to_rational(x) for x in numbers.cost]
        starts = self.flat.initial.states.tolist()
        self.initial: Row = dict(zip(starts, map(to_rational, numbers.initial), strict=True))
        self.time = None
        if numbers.time is not None:
            self.time = [to_rational(x) for x in numbers.time]
        elif self.flat.clock is not None and self.flat.clock.instant is not None:
            self.time = [fmpq(int(timed)) for timed in ~self.flat.clock.instant]
        self.choices = [range(a, b) for a, b in pairwise(self.flat.first_row.tolist())]
        own = [c.rational() for c in source.factors] if source.is_joint else [numbers]
        # Numbers such as 0.30000000000000004 break ties that the user's model means to have.
        self.rounded = any(
            _is_long(x)
            for part in own
            if not isinstance(part, Verbatim)
            for x in (*part.probability, *part.cost)
        )

    def rows_taken(self, policy: PolicyArray) -> list[int]:
        return self.flat.row(range(self.flat.n_states), policy).tolist()


def _is_long(x: Fraction) -> bool:
    if abs(x.numerator) > _LONG and x.denominator > 1:
        return True
    return looks_computed(float(x)) and as_fraction(float(x)) == x
