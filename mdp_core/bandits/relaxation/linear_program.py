"""The relaxation as one linear program in the blocks' occupancies, whose duals are the prices."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.decomposition import fills_in
from mdp_core.bandits.relaxation.dual_search import DualSolution, least_cost
from mdp_core.bandits.relaxation.subproblems import Subproblems
from mdp_core.operators.bracket import Discount
from mdp_core.operators.graph import end_components
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.strategy import Method, Strategy

_SIMPLEX = 3000  # tuned: variables up to which the simplex method beats an interior point
_NEGLIGIBLE = 1e-11  # tuned: a stage of less weight is left out, and has no price
_BYTES = 4000  # tuned: for each variable, in the interior-point method
_TOLERANCES = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10) | {"max_iter": 60}


class _Size(NamedTuple):
    variables: int
    stages: int
    fills_in: bool


def _unfactored(size: _Size) -> dict[str, object]:
    """HiGHS's interior point, which iterates where Clarabel's factors."""
    own: dict[str, object] = {"solver": "ipm"}
    if size.stages > 1:  # the way on to a vertex can take far longer than the rest
        own |= {"run_crossover": "off", "ipm_optimality_tolerance": 1e-10}
    return {"solver": "HIGHS", "highs_options": own}


LP_SOLVERS = Strategy[_Size, dict[str, object]](
    Method("simplex", lambda _: {"solver": "HIGHS"}, suits=lambda size: size.variables <= _SIMPLEX),
    Method("iterative interior point", _unfactored, suits=lambda size: size.fills_in),
    Method("interior point", lambda _: {"solver": "CLARABEL", **_TOLERANCES}),
)


def _flows(subproblems: Subproblems, stages: int) -> tuple[sp.csr_array, np.ndarray]:
    """The equations of the occupancies, which over a horizon are not discounted: late stages would
    drown in the solver's tolerance. Any further variables are visits on the way to a class."""
    system, whole = subproblems.system, subproblems.system.whole
    n, count = whole.n_states, len(whole.cost)
    leaves = sp.csr_array((np.ones(count), np.arange(count), whole.first_row), (n, count))
    factor, termination = np.array([Discount.of(own) for own in system.discounts]).T
    if system.arm_criterion.horizon:
        later = sp.kron(sp.eye_array(stages, k=-1), whole.transitions.T, format="csr")
        flows = sp.kron(sp.eye_array(stages), leaves, format="csr") - later
        return sp.csr_array(flows), np.append(system.start, np.zeros(n * (stages - 1)))
    net = sp.csr_array(leaves - whole.transitions.T * factor[system.block_of])
    sizes = np.diff(system.first_state)
    if termination.any():
        return net, system.start * np.repeat(termination, sizes)
    # With one end component a block may settle as it likes. With more it must get there (Hordijk
    # and Kallenberg, "Linear Programming and Markov Decision Chains").
    component, block = end_components(whole)[0], np.repeat(np.arange(len(sizes)), sizes)
    labels, states = np.unique(component, return_index=True)
    several = np.bincount(block[states[labels >= 0]], minlength=len(sizes)) > 1
    total = sp.csr_array((np.ones(count), (system.block_of, np.arange(count))))[~several]
    states, rows = np.flatnonzero(several[block]), np.flatnonzero(several[system.block_of])
    flows = sp.block_array([[net, None], [total, None], [leaves[states], net[states][:, rows]]])
    side = np.concatenate((np.zeros(n), np.ones(total.shape[0]), system.start[states]))
    return sp.csr_array(flows), side


def by_program(subproblems: Subproblems) -> DualSolution | None:
    """None if the solver finds no optimum."""
    import cvxpy as cp

    system = subproblems.system
    weights = (
        Discount.of(system.arm_criterion.discount).factor ** np.arange(subproblems.stages)[:, None]
    )
    stages = len(weights := weights[weights[:, 0] > _NEGLIGIBLE])
    equal = np.tile(system.exact, stages)
    count = stages * len(system.cost)
    what = f"The relaxation's linear program, of {count:,} variables,"
    require_memory(_BYTES * count, what, "Use fewer kinds of arm, lower caps or a shorter horizon")
    copies, (flows, side) = system.counts[system.block_of], _flows(subproblems, stages)
    paid = subproblems.best(np.zeros(len(subproblems.exact))).sizes[:, 0].sum()
    unit = (paid or least_cost(subproblems)) / len(system.blocks) / subproblems.steps
    uses = sp.kron(sp.eye_array(stages), system.uses.T * copies, format="csr")
    variables = cp.Variable(flows.shape[1], nonneg=True)
    occupancy, limits = variables[:count], {}
    if equal.any():
        limits[True] = uses[equal] @ occupancy == 0
    if not equal.all():
        limits[False] = uses[~equal] @ occupancy <= 0
    cost = cp.Minimize((weights * copies * system.cost / unit).ravel() @ occupancy)
    problem = cp.Problem(cost, [flows @ variables == side, *limits.values()])
    options = LP_SOLVERS.run(_Size(count, stages, fills_in(system.model, stages)))
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(**options)
    except (cp.SolverError, ValueError):
        return None
    if variables.value is None:
        return None
    prices = np.zeros(len(equal))
    for exact, limit in limits.items():
        prices[equal == exact] = unit * limit.dual_value
    prices = np.where(equal, prices, prices.clip(min=0))
    shares, later = variables.value[:count].clip(min=0), ((0, subproblems.stages - stages), (0, 0))
    prices = np.pad(prices.reshape(stages, -1) / weights, later).ravel()
    return DualSolution(prices, np.pad(weights * shares.reshape(stages, -1), later))
