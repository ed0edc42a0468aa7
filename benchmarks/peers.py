"""Each peer at its best settings, on a model given as one sparse row per (state, action) pair."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import structmdp as sm
from benchmarks.case import OURS, Clock

TOL = 1e-6


class Problem(NamedTuple):
    """`transitions` goes state by state; `cost` is (states, actions). The start is state 0."""

    transitions: sp.csr_array
    cost: np.ndarray
    discount: float | None = None

    def gain_of(self, h: np.ndarray) -> float:
        """The midpoint of the bracket, for a peer that reports values and no gain."""
        change = (self.cost + (self.transitions @ h).reshape(self.cost.shape)).min(axis=1) - h
        return (change.min() + change.max()) / 2


def ours(problem: Problem, clock: Clock) -> float:
    model = sm.from_arrays(problem.transitions, problem.cost)
    clock.built()
    solution = sm.solve(model, discount=problem.discount, tol=TOL)
    return solution.objective if solution.converged else np.nan


def quantecon(problem: Problem, clock: Clock, method: str = "mpi") -> float:
    from quantecon.markov import DiscreteDP

    n, width = problem.cost.shape
    pairs = np.repeat(np.arange(n), width), np.tile(np.arange(width), n)
    model = DiscreteDP(-problem.cost.ravel(), problem.transitions, problem.discount, *pairs)
    clock.built()
    # Its tolerance is absolute: scale it to the size of the values.
    epsilon = TOL * problem.cost.min(axis=1).mean() / (1 - problem.discount)
    return -model.solve(method, epsilon=epsilon, max_iter=10**6).v[0]


def mdpsolver(problem: Problem, clock: Clock, algorithm: str = "mpi") -> Callable[[], float]:
    import mdpsolver

    p, width = problem.transitions, problem.cost.shape[1]
    bounds = p.indptr.tolist()

    def nested(flat: list[Any]) -> list[Any]:
        rows = [flat[a:b] for a, b in pairwise(bounds)]
        return [rows[k : k + width] for k in range(0, len(rows), width)]

    model = mdpsolver.model()
    model.mdp(
        discount=problem.discount or 0.99,
        rewards=(-problem.cost).tolist(),
        tranMatProbs=nested(p.data.tolist()),
        tranMatColumns=nested(p.indices.tolist()),
    )
    clock.built()
    criterion = "discounted" if problem.discount else "average"
    tolerance = TOL * problem.cost.min(axis=1).mean() / (1 - (problem.discount or 0))
    model.solve(algorithm, tolerance, criterion=criterion, makeFinalCheck=False)
    h = -np.array(model.getValueVector())
    return lambda: h[0] if problem.discount else problem.gain_of(h)


def pymdptoolbox(problem: Problem, clock: Clock) -> float:
    from mdptoolbox import mdp

    width = problem.cost.shape[1]
    matrices = [sp.csr_matrix(problem.transitions[a::width]) for a in range(width)]
    if problem.discount:
        solver = mdp.PolicyIterationModified(matrices, -problem.cost, problem.discount, TOL)
    else:
        solver = mdp.RelativeValueIteration(matrices, -problem.cost, TOL, max_iter=10**9)
    clock.built()
    solver.run()
    return -(solver.V[0] if problem.discount else solver.average_reward)


def storm_answer(model: Any, discount: float | None, *, sound: bool) -> float:
    import stormpy

    formula = f"Rmin=? [Cdiscount={discount}]" if discount else "Rmin=? [LRA]"
    environment = stormpy.environments.default(model) if sound else stormpy.Environment()
    result = stormpy.model_checking(
        model, stormpy.parse_property(formula), only_initial_states=True, environment=environment
    )
    return result.get_value(model.initial_states[0])


def storm(problem: Problem, clock: Clock, sound: bool = False) -> float:
    import stormpy
    from stormpy import datastructures, models

    p, (n, width) = problem.transitions, problem.cost.shape
    builder = datastructures.SparseMatrixBuilder[float](n * width, n, p.nnz, True, True, n)
    rows = np.repeat(np.arange(n * width), np.diff(p.indptr))
    groups = list(range(0, n * width, width))
    builder.add_next_values(rows.tolist(), p.indices.tolist(), p.data.tolist(), groups)
    labels = models.StateLabeling(n)
    labels.add_label("init")
    labels.add_label_to_state("init", 0)
    paid = models.SparseRewardModel[float](None, problem.cost.ravel().tolist())
    model = models.SparseMdp[float](
        stormpy.models.SparseModelComponents[float](builder.build(), labels, {"cost": paid})
    )
    clock.built()
    return storm_answer(model, problem.discount, sound=sound)


def entries(discounted: bool) -> dict[str, Any]:
    return {
        OURS: ours,
        **({"QuantEcon, mpi": quantecon} if discounted else {}),
        "mdpsolver, mpi": mdpsolver,
        "mdpsolver, vi": partial(mdpsolver, algorithm="vi"),
        "Storm": storm,
        "pymdptoolbox": pymdptoolbox,
    }
