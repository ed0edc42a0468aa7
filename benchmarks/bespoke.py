"""What a practitioner would write in NumPy for one problem: value iteration on the post-decision
state, stopped by the span of Th − h."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.stats import gamma, poisson

TOL = 1e-7


def _iterated(backup: Callable[[np.ndarray], np.ndarray], h: np.ndarray, discount: float) -> float:
    while True:
        new = backup(h)
        change = new - h
        low, high = change.min(), change.max()
        if discount < 1:
            low, high = (new.flat[0] + discount / (1 - discount) * end for end in (low, high))
        if high - low < TOL * abs(high):
            return (low + high) / 2
        h = new if discount < 1 else new - new.flat[0]


def lost_sales(lead: int, penalty: float = 4, mean: float = 5) -> float:
    top, most = (int(poisson.ppf(penalty / (penalty + 1), n * mean)) for n in (lead + 1, 1))
    stock, orders = np.arange(top + 1), most + 1
    left = poisson.pmf(stock[:, None] - stock, mean)
    left[:, 0] = poisson.sf(stock - 1, mean)
    cost = left @ stock + penalty * (left @ stock - stock + mean)
    arrives = np.eye(top + 1)[np.minimum(stock + np.arange(orders)[:, None], top)]
    moves = np.einsum("sl,dlt->sdt", left, arrives).reshape(-1, top + 1)

    def backup(h: np.ndarray) -> np.ndarray:
        q = (moves @ h).reshape(top + 1, -1, orders)
        best = q[..., 0].copy()
        for order in range(1, orders):  # quicker than a minimum along the short last axis
            np.minimum(best, q[..., order], out=best)
        best += cost[:, None]
        return best

    return _iterated(backup, np.zeros((top + 1, orders ** (lead - 1))), 1)


def perishable(life: int, lead: int) -> float:
    chances = np.diff(gamma.cdf(np.arange(101) + 0.5, 4), prepend=0)
    stock, top = np.indices((11,) * life).reshape(life, -1), 10 * life
    size, kept = 11**life, 11 ** (life - 1)
    cost = np.full(size, 5 * chances[top:] @ np.arange(101 - top))
    chances, columns = np.append(chances[:top], chances[top:].sum()), []
    for wanted, chance in enumerate(chances):
        left = np.diff(np.maximum(stock.cumsum(axis=0) - wanted, 0), axis=0, prepend=0)
        unmet = np.maximum(wanted - stock.sum(axis=0), 0)
        cost += chance * (5 * unmet + 7 * left[-1] + left[:-1].sum(axis=0))
        columns.append(np.ravel_multi_index(left[:-1], (11,) * (life - 1)).astype(np.int32))
    rows = np.tile(chances, size), np.column_stack(columns).ravel(), np.arange(size + 1) * (top + 1)
    moves = sp.csr_array(rows, (size, kept))
    moves.sum_duplicates()

    def backup(h: np.ndarray) -> np.ndarray:
        later = (moves @ h.reshape(-1, kept).T).T.reshape(11, -1, size)
        return (0.99 * later + 3 * np.arange(11)[:, None, None]).min(axis=0) + cost

    return _iterated(backup, np.zeros((11 ** (lead - 1), size)), 0.99)
