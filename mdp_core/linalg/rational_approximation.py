"""Floating-point rows as short fractions, for the exact-arithmetic fallback."""

from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from mdp_core.operators.sparse_rows import Choices
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import Vector

if TYPE_CHECKING:
    from flint import fmpq

# The work of one evaluation is counted as outcomes × bits^1.5. Both limits are tuned to keep the
# whole attempt to a few seconds.
_MOST_WORK = 2e10
MOST_DENSE = 150  # states


@dataclass
class ApproximateRows:
    """Rows as short fractions, within 4 EPS of the floats. What they lack of 1 stays put."""

    rows: list[dict[int, Any]]
    cost: list[Any]
    choices: list[range]
    evaluations: int  # that there is time for
    time: list[Any] | None = None

    @classmethod
    def of(cls, rows: Choices) -> "ApproximateRows":
        p, n = rows.transitions, rows.n_states
        if p.nnz * (2 * n) ** 1.5 > _MOST_WORK:
            raise TooLargeError
        chances, targets, table = shortened(p.data), p.indices.tolist(), []
        bits = max(chance.q.bit_length() for chance in chances)
        evaluations = int(_MOST_WORK / (p.nnz * (n * bits) ** 1.5))
        if not evaluations:
            raise TooLargeError
        for s, (a, b) in zip(rows.row_state.tolist(), pairwise(p.indptr.tolist()), strict=True):
            row = {t: x for t, x in zip(targets[a:b], chances[a:b], strict=True) if t != s}
            stay = chances[a] * 0 + 1 - sum(row.values())
            table.append(row | {s: stay} if stay else row)
        choices = [range(a, b) for a, b in pairwise(rows.first_row.tolist())]
        return cls(table, shortened(rows.cost), choices, evaluations)


def shortened(numbers: Vector) -> list["fmpq"]:
    from mdp_core.runtime.rationals import recognised

    distinct, place = np.unique(numbers, return_inverse=True)
    fractions = [recognised(x) for x in distinct.tolist()]
    return [fractions[k] for k in place.tolist()]


def floats(fractions: Any) -> Vector:
    most = 10**290
    return np.array([float(max(-most, min(x, most))) for x in fractions])


def stationary(transitions: sp.csr_array, start: Vector) -> Vector | None:
    """The long-run shares from a distribution, if rationals find them quickly."""
    from mdp_core.linalg.rational_poisson import RationalChain

    try:
        model = ApproximateRows.of(Choices.of_chain(transitions, 0 * start))
        return floats(RationalChain(model.rows, MOST_DENSE).stationary(shortened(start)))
    except TooLargeError:
        return None
