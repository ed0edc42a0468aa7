"""Totals and horizons on models large enough for topological sweeps, and for runs."""

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import AVERAGE
from mdp_core.runtime.jit import COMPILED
from mdp_core.solvers.methods.backward_induction import from_start
from mdp_core.solvers.methods.stochastic_shortest_path import SHORTEST_PATH


def layered(seed, n=60, free=0.3, back=0.25):
    """Moves lead mostly onwards; some stay or go back, and some are sure. The last state ends."""
    rng = np.random.default_rng(seed)
    state = np.repeat(np.arange(n), 6)
    step = np.where(
        rng.random(6 * n) < back, -rng.integers(4, size=6 * n), rng.integers(1, 4, 6 * n)
    )
    target = np.where(state == n - 1, n - 1, (state + step).clip(0, n - 1))
    first = np.where(rng.random(3 * n) < 0.4, 1, rng.uniform(0.2, 0.8, 3 * n))
    chance = np.column_stack((first, 1 - first)).ravel()
    p = sp.csr_array((chance, (np.repeat(np.arange(3 * n), 2), target)), shape=(3 * n, n))
    return sm.from_arrays(p, rng.random((n, 3)) * (rng.random((n, 3)) > free))


@pytest.mark.filterwarnings("ignore:Some of the model")
@pytest.mark.parametrize(
    ("shape", "asked"),
    [
        ({}, {"until": [59]}),
        ({"back": 0}, {"until": [59]}),
        ({"free": 0.7, "back": 0.45}, {"until": [59]}),
        ({"back": 0.4}, {"reach": [30]}),
        ({"back": 0.1}, {"reach": [7, 8], "maximise": False}),
    ],
    ids=["cycles", "acyclic", "free cycles", "most likely", "least likely"],
)
def test_topological_sweeps_enclose_the_exact_total_and_their_policys(shape, asked):
    swept = 0
    for seed in range(12):
        model = layered(seed, **shape)
        with SHORTEST_PATH.forced("topological sweeps"):
            found = sm.solve(model, **asked)
        exact = sm.solve(model, exact=True, **asked)
        own = sm.evaluate(model, found.policy, exact=True, **asked)

        swept += found.method == "topological sweeps"
        assert found.converged and found.lower <= exact.objective <= found.upper
        assert found.lower <= own.objective <= found.upper
        finite = np.isfinite(found.h)
        error = np.abs(found.h[finite] - np.array(exact.h, dtype=float)[finite])
        assert (error <= found.h_errors[finite] + 1e-15).all()
    assert swept >= 9


def line(n, back, cost=1.0):
    """From each state, on by one, or else `back` by one."""
    moves = sp.diags_array([np.full(n - 1, 1 - back), np.full(n - 1, back)], offsets=[1, -1])
    moves = moves + sp.diags_array(1 - moves.sum(axis=1))
    return sm.from_arrays(sp.csr_array(moves), np.full((n, 1), cost))


def test_a_long_path_takes_one_pass_and_a_fair_walk_goes_to_policy_iteration():
    path, walk = (sm.solve(line(6001, back), until=[6000]) for back in (0.0, 0.5))

    assert path.method == "topological sweeps" and path.lower <= 6000 <= path.upper
    assert walk.method == "policy-iteration" and walk.lower <= 6000 * 6001 <= walk.upper


@pytest.mark.parametrize("back", [9, 10])
def test_a_cycle_that_pays_is_refused_in_a_large_model(back):
    n = 6000
    on = line(n, 0.0).transitions
    aside = on.tolil()
    aside[10] = sp.eye_array(n, format="csr")[[back]]
    cost = np.ones((n, 2))
    cost[10, 1] = -1.001
    order = np.arange(2 * n).reshape(2, n).T.ravel()
    model = sm.from_arrays(sp.csr_array(sp.vstack([on, aside]))[order], cost)

    with pytest.raises(sm.ModelError, match="negative cost"):
        sm.solve(model, until=[n - 1])


@pytest.mark.skipif(not COMPILED, reason="runs work by address")
def test_a_large_horizon_is_backward_induction():
    model, stages = layered(0, n=20_000), 30
    terminal = values = np.random.default_rng(1).normal(size=20_000)
    for _ in range(stages):
        values = (model.cost + model.transitions @ values).reshape(-1, 3).min(axis=1)

    whole = sm.solve(model, horizon=stages, terminal=terminal)
    start = from_start(bellman(model, AVERAGE), terminal, stages)

    assert whole.h == pytest.approx(values, abs=1e-12)
    assert start.lower <= values[0] <= start.upper and start.width < 1e-10
    path = bellman(line(20_000, 0.0), AVERAGE)  # it is always at the farthest state in reach
    assert from_start(path, terminal, stages).middle == pytest.approx(stages + terminal[stages])
