"""Whole solves with pyamg in the place of our multigrid, and METIS of our nested dissection.

    python -m benchmarks.linear_algebra [WORD ...]

It needs the `peers` group, and prints the rows whose text has every WORD. A figure is the
library's time over ours: the least of three solves each, taken in turns after one to warm up.
"""

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import Mock, patch

import numpy as np
import pyamg
import pymetis
import scipy.sparse as sp
from numba import njit
from scipy.sparse import csgraph

import structmdp as sm
from benchmarks.peers import TOL
from benchmarks.workloads import grids
from mdp_core.linalg import nested_dissection
from mdp_core.linalg.bicgstab import bicgstab
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.numbers import Ints, Vector

_LEAF = 10  # states that make one front, as in ours


class Pyamg:
    """A cycle on the chain that stops at state 0, inside the same Bi-CGSTAB. That state is the
    likeliest in these workloads, and pyamg is told so for nothing."""

    def __init__(self, setup: Callable, p: sp.csr_array, discount: Discount, visits: object):
        self.visits = np.eye(1, n := p.shape[0])[0]
        self.matrix = (discount.factor + discount.termination) * sp.eye_array(
            n
        ) - discount.factor * p
        stopped = sp.csr_array(self.matrix + sp.diags_array(self.visits))
        stopped.indices, stopped.indptr = map(np.int32, (stopped.indices, stopped.indptr))
        self.cycle = setup(stopped, max_coarse=400, coarse_solver="splu").aspreconditioner()
        self.time = self.cycle @ np.ones(n)

    def solve(self, b: Vector, reduction: float) -> tuple[Vector, float]:
        def cycle(residual: Vector) -> Vector:
            x = self.cycle @ residual
            return x - x[0] / self.time[0] * self.time

        return bicgstab(lambda x: cycle(self.matrix @ x), cycle(b), reduction, 50)


@njit
def _supernodes(start: Ints, linked: Ints) -> tuple[Ints, Ints]:
    """Each step's parent in the elimination tree, and the last step of its front."""
    n = len(start) - 1
    parent, root, size = np.full(n + 1, n), np.full(n, n), np.ones(n + 1, np.int64)
    for step in range(n):
        for k in linked[start[step] : start[step + 1]]:
            while k < step:
                above, root[k] = root[k], step
                if above == n:
                    parent[k] = step
                    size[step] += size[k]
                k = above
    front = np.arange(n + 1)
    for step in range(n - 1, -1, -1):
        if parent[step] < n and size[parent[step]] - size[step] < _LEAF:
            front[step] = front[parent[step]]
    return parent, front


def metis(options: dict, p: sp.csr_array, budget: float) -> nested_dissection.Dissection:
    """METIS's order, with the tree of fronts that our multifrontal elimination takes."""
    n, graph = p.shape[0], sp.csr_array(p + p.T)
    graph.setdiag(0)
    graph.eliminate_zeros()
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    order = np.array(pymetis.nested_dissection(adjacency, options=pymetis.Options(**options))[0])
    ordered = graph[order][:, order]
    parent, front = _supernodes(ordered.indptr, ordered.indices)
    tops = np.unique(front[:n])
    tree = sp.csr_array((np.ones(len(tops)), (front[parent[tops]], tops)), (n + 1, n + 1))
    fronts = csgraph.depth_first_order(tree, n, return_predecessors=False)[::-1]
    place = np.empty(n + 1, int)
    place[fronts] = np.arange(len(fronts))
    order = order[np.argsort(place[front[:n]], kind="stable")].astype(np.uint32)
    first = np.append(0, np.cumsum(np.bincount(place[front[:n]], minlength=len(fronts))))
    cuts = (
        order,
        np.argsort(order).astype(np.uint32),
        first,
        np.diff(tree.indptr)[fronts].astype(int),
    )
    links, ends = map(np.uint32, (graph.indptr, graph.indices)), np.zeros(len(first), int)
    border = nested_dissection._borders(*links, *cuts, np.inf, ends)
    return nested_dissection.Dissection(*cuts, ends, border)


_MULTIGRID = "mdp_core.solvers.methods.lookahead_policy_iteration.Multigrid"
_ORDERING = "mdp_core.linalg.poisson.dissect"
_ONE_WAY = {
    "presmoother": ("gauss_seidel", {"sweep": "forward"}),
    "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
}
LIBRARIES = {
    "pyamg Ruge–Stüben": (
        _MULTIGRID,
        partial(Pyamg, partial(pyamg.ruge_stuben_solver, **_ONE_WAY)),
    ),
    "pyamg pairwise": (_MULTIGRID, partial(Pyamg, partial(pyamg.pairwise_solver, **_ONE_WAY))),
    "pyamg Ruge–Stüben, direct interpolation": (
        _MULTIGRID,
        partial(Pyamg, partial(pyamg.ruge_stuben_solver, interpolation="direct", **_ONE_WAY)),
    ),
    "METIS": (_ORDERING, partial(metis, {})),
    "METIS, 1 refinement": (_ORDERING, partial(metis, {"niter": 1, "compress": 0})),
}


# The scoreboard's other models use neither.
WORKLOADS = {
    f"{make.__name__}, {queues} queues": partial(
        grids.describe, make, places, queues, 0.95, None, False
    )
    for queues, places in ((2, 316), (3, 46))
    for make in (grids.routing, grids.scheduling)
}


def _timed(
    solve: Callable[[], sm.Solution], swapped: AbstractContextManager
) -> tuple[float, sm.Solution]:
    with swapped:
        began = time.perf_counter()
        solution = solve()
        return time.perf_counter() - began, solution


def main(words: list[str]) -> None:
    print("| Workload | Library | Ours, s | Theirs / ours | Iterations, ours and theirs |")
    print("|---|---|---|---|---|")
    for workload, describe in WORKLOADS.items():
        if not (chosen := [x for x in LIBRARIES if all(w in f"{workload} {x}" for w in words)]):
            continue
        problem = describe()
        model = sm.from_arrays(problem.transitions, problem.cost)
        solve = partial(sm.solve, model, discount=problem.discount, tol=TOL)
        reference = solve()
        for library in chosen:
            target, rival = LIBRARIES[library]
            if target is _ORDERING and "multigrid" in reference.method:
                continue  # too wide for dense fronts in any order
            _, found = _timed(solve, patch(target, counted := Mock(side_effect=rival)))
            if not counted.called:
                continue
            assert found.lower <= reference.upper and reference.lower <= found.upper
            ours, theirs = np.min(
                [
                    (
                        _timed(solve, nullcontext())[0],
                        _timed(solve, patch(target, rival))[0],
                    )
                    for _ in range(3)
                ],
                axis=0,
            )
            counts = f"{reference.iterations}, {found.iterations}"
            counts += f" ({found.method})" * (found.method != reference.method)
            counts += ", not converged" * (not found.converged)
            print(
                f"| {workload} | {library} | {ours:.3g} | {theirs / ours:.2f} | {counts} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
