"""Copy a transition matrix and look it over in one pass: on large input, passes are the cost."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numba import uint64

from mdp_core.runtime.jit import njit
from mdp_core.runtime.numbers import Ints, Vector, index_type
from mdp_core.runtime.threads import in_parallel


class Scan(NamedTuple):
    copy: sp.csr_array
    totals: Vector  # by row
    in_range: bool  # every entry lies between 0 and the largest allowed
    tidy: bool  # no entry is 0, and each row's columns rise


@njit(nogil=True)
def _scan(
    start: int, stop: int, indptr: Ints, indices: Ints, data: Vector, largest: float,
    own_indices: Ints, own_data: Vector, totals: Vector,
) -> tuple[bool, bool]:  # fmt: skip
    in_range = tidy = True
    for row in range(uint64(start), uint64(stop)):
        total, previous = 0.0, -1
        for k in range(uint64(indptr[row]), uint64(indptr[row + uint64(1)])):
            p, column = data[k], indices[k]
            own_data[k], own_indices[k] = p, column
            in_range &= (p >= 0) & (p <= largest)
            tidy &= (p > 0) & (column > previous)
            total, previous = total + p, column
        totals[row] = total
    return in_range, tidy


def scan(p: sp.csr_array, largest: float) -> Scan:
    index = index_type(max(*p.shape, p.nnz))
    indptr, totals = p.indptr.astype(index), np.empty(p.shape[0])
    indices, data = np.empty(p.nnz, dtype=index), np.empty(p.nnz)
    given = np.ascontiguousarray(p.indices, dtype=index), np.ascontiguousarray(p.data, dtype=float)
    arrays = indptr, *given, largest, indices, data, totals
    found = in_parallel(lambda *run: _scan(*run, *arrays), len(totals), p.nnz)
    in_range, tidy = map(all, zip(*found, strict=True))
    return Scan(sp.csr_array((data, indices, indptr), shape=p.shape), totals, in_range, tidy)
