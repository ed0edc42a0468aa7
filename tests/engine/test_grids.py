"""Large models that mix slowly: look-ahead, dense fronts and multigrid."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from mdp_core.linalg import multigrid
from mdp_core.linalg.multifrontal import Fronts, eliminate_fronts
from mdp_core.linalg.nested_dissection import dissect
from mdp_core.linalg.poisson import CHAIN_SOLVERS, Chain
from mdp_core.model import Initial
from mdp_core.operators.banded_rows import Runs
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import Discount
from mdp_core.operators.sparse_rows import Choices
from mdp_core.problem.stopping import Stopping
from mdp_core.runtime.jit import COMPILED
from mdp_core.solvers.methods.lookahead_policy_iteration import look_ahead

pytestmark = pytest.mark.skipif(not COMPILED, reason="these kernels work by address")
WIDE_FRONTS = "multifrontal, with wide fronts"


def queue(size, up, down):
    return sp.diags_array([np.full(size - 1, up), np.full(size - 1, down)], offsets=[1, -1])


def with_rest(moves):
    return sp.csr_array(moves + sp.diags_array(1 - moves.sum(axis=1)))


def side_by_side(queues):
    return with_rest(reduce(lambda a, b: sp.kronsum(b, a), queues))


def speeds(size, count):
    """One queue's moves and costs under each of two speeds, when `count` queues share the clock."""
    moves = [queue(size, 0.45 / count, down / count) for down in (0.4, 0.5)]
    return moves, [np.arange(size) / 10, np.arange(size) / 10 + 3]


def separate(size, count):
    """Queues that share nothing, as one MDP: its optimum is `count` times that of one."""
    moves, costs = speeds(size, count)
    choices = list(np.ndindex(*[2] * count))
    matrices = [side_by_side([moves[k] for k in choice]) for choice in choices]
    paid = [reduce(np.add.outer, [costs[k] for k in choice]).ravel() for choice in choices]
    return from_matrices(matrices, np.transpose(paid))


def from_matrices(matrices, cost):
    order = np.arange(cost.size).reshape(cost.shape[::-1]).T.ravel()
    return sm.from_arrays(sp.csr_array(sp.vstack(matrices))[order], cost)


def alone(size, count, discount):
    moves, costs = speeds(size, count)
    model = from_matrices([with_rest(m) for m in moves], np.transpose(costs))
    return sm.solve(model, discount=discount, method="lp", tol=1e-11).objective


@pytest.mark.parametrize("discount", [None, 0.9999])
@pytest.mark.parametrize(
    ("size", "count", "method"),
    [(100, 2, "look-ahead policy iteration"), (34, 3, "by multigrid")],
)
def test_queues_that_share_nothing_cost_the_sum_of_their_optima(size, count, method, discount):
    solution = sm.solve(separate(size, count), discount=discount)

    truth = count * alone(size, count, discount)
    assert solution.converged and solution.method.endswith(method)
    assert solution.lower - 1e-11 * truth <= truth <= solution.upper + 1e-11 * truth
    assert solution.iterations < 40


def test_a_moderate_discount_needs_no_evaluation():
    discount, truth = Discount.of(0.9), 2 * alone(100, 2, 0.9)

    with CHAIN_SOLVERS.without() as tried:
        found = look_ahead(
            bellman(separate(100, 2), discount), np.zeros(10_000), Stopping(discount)
        )

    assert not tried and found.bracket.middle == pytest.approx(truth, rel=1e-8)


def test_gains_that_differ_go_on_to_policy_iteration():
    low, high = separate(70, 2), separate(64, 2)
    cost = np.concatenate((low.cost, high.cost + 1)).reshape(-1, 4)
    model = sm.from_arrays(sp.csr_array(sp.block_diag([low.transitions, high.transitions])), cost)

    solution = sm.solve(model)

    assert solution.converged and "look-ahead policy iteration, then" in solution.method
    truth = 2 * alone(70, 2, None), 2 * alone(64, 2, None) + 1
    assert solution.gains[[0, -1]] == pytest.approx(truth, rel=1e-8)
    assert solution.iterations < 60


def test_gains_that_differ_by_noise_do_not_undo_the_switches_of_the_bias():
    top, leave = 69, 0.0537

    def step(s, a):
        """Two queues in a trial period, which ends in one of two modes for good."""
        mode, x, y = s
        arrives, ends = (0.41, 0.43, 0.4613)[mode], leave * (mode == 0)
        lucky, cost = 0.7 if x > 3 + 5 * a else 0.2, x + 1.37 * y + 0.1 * a
        yield (1 - ends) * arrives, (mode, min(x + (a == 0), top), min(y + (a == 1), top)), cost
        yield (1 - ends) * (1 - arrives) * 0.55, (mode, max(x - 1, 0), y), cost
        yield (1 - ends) * (1 - arrives) * 0.45, (mode, x, max(y - 1, 0)), cost
        yield ends * lucky, (1, x, y), cost
        yield ends * (1 - lucky), (2, x, y), cost

    model = sm.build((0, 0, 0), [0, 1], step)
    solution = sm.solve(model, max_iterations=100)

    # The optimal gains are the limit of plain backups of the modes' own, with no bias to mislead.
    modes = [sm.solve(sm.build((mode, 0, 0), [0, 1], step)).gain for mode in (1, 2)]
    gains = np.array([modes[1], *modes])[[mode for mode, _, _ in model.states]]
    for _ in range(500):
        gains = np.minimum.reduceat(model.transitions @ gains, model.first_row[:-1])
    assert solution.converged and solution.gains == pytest.approx(gains, rel=1e-7)


def test_multigrid_that_fails_leaves_the_answer_to_policy_iteration(monkeypatch):
    monkeypatch.setattr(multigrid.Multigrid, "solve", lambda self, b, r: (b * np.nan, np.nan))

    with CHAIN_SOLVERS.without("multifrontal"):
        solution = sm.solve(separate(90, 2))

    assert solution.converged and "multigrid, then policy-iteration" in solution.method
    assert solution.gain == pytest.approx(2 * alone(90, 2, None), rel=1e-8)


def test_the_rounding_of_far_states_does_not_hide_the_gain():
    # M/M/1 at load 1/2: the mean of x² is 3. At the cap h is some 1e11 times that.
    moves = with_rest(queue(9000, 0.25, 0.5))
    cost = np.arange(9000.0)[:, None] ** 2 + [0, 1]

    solution = sm.solve(from_matrices([moves, moves], cost), tol=1e-7)

    assert solution.converged and solution.method.endswith("look-ahead policy iteration")
    assert solution.lower <= 3 <= solution.upper


def test_dense_fronts_keep_the_digits_of_the_rarest_share():
    loads = np.array([0.3, 0.05])
    chain = Chain(side_by_side([queue(80, 0.3 * load, 0.3) for load in loads]))

    shares = chain.stationary(Initial(np.array([0]), np.ones(1)))

    truth = np.outer(*(load ** np.arange(80) for load in loads)).ravel()
    assert isinstance(chain.direct.system, Fronts) and truth.min() < 1e-140
    assert shares == pytest.approx(truth / truth.sum(), rel=1e-12, abs=0)


def scattered(rng, n):
    """One-way moves between near points, in several pieces, with a reset to state 0."""
    source = rng.integers(n, size=3 * n)
    target = (source + rng.choice([-1, 1, 17, -16, 0], size=3 * n)).clip(0, n - 1)
    kept = source // 300 == target // 300
    source, target = np.append(source[kept], np.arange(n // 2)), target[kept]
    target = np.append(target, np.zeros(n // 2, dtype=int))
    moves = sp.csr_array((rng.random(len(source)), (source, target)), shape=(n, n))
    return with_rest(moves / (1.01 * moves.sum(axis=1).max()))


@pytest.mark.parametrize("n", [1, 9, 40, 333, 1000])
def test_dense_fronts_agree_with_a_dense_solve(n):
    rng = np.random.default_rng(n)
    p, inner, b = scattered(rng, n), rng.random(n) < 0.95, rng.normal(size=n)

    fronts = eliminate_fronts(p, Discount.of(0.99), dissect(p, np.inf), inner)

    matrix = (np.eye(n) - 0.99 * p.toarray())[inner][:, inner]
    for transposed in (False, True):
        truth = np.zeros(n)
        truth[inner] = np.linalg.solve(matrix.T if transposed else matrix, b[inner])
        assert fronts.solve(b, transposed=transposed) == pytest.approx(truth, abs=1e-10)


@pytest.mark.parametrize(
    ("size", "count", "too_wide", "way"),
    [(70, 2, [], WIDE_FRONTS), (33, 3, [WIDE_FRONTS], "Krylov")],
)
def test_what_is_too_wide_for_a_quick_elimination_is_not_left_to_a_slow_one(
    size, count, too_wide, way
):
    grid = side_by_side([queue(size, 0.2 / count, 0.6 / count)] * count)
    # States that are only passed through make any chain look narrow on average.
    entering = sp.eye_array(grid.shape[0], format="csr")[np.zeros(2 * grid.shape[0], int)]
    nowhere = sp.csr_array((3 * grid.shape[0], 2 * grid.shape[0]))
    chain = Chain(sp.csr_array(sp.hstack([sp.vstack([grid, entering]), nowhere])))

    with CHAIN_SOLVERS.without("multifrontal", "minimum degree", *too_wide) as tried:
        gains, _ = chain.solve(np.eye(1, chain.n_states)[0])

    assert tried[-1] == way
    assert gains == pytest.approx((2 / 3) ** count, rel=1e-9)  # the chance that all are empty


@pytest.mark.parametrize("discount", [None, 0.99])
def test_krylov_steps_from_any_start_give_the_dense_answer(discount):
    rng, n = np.random.default_rng(0), 200
    # Two closed classes, and states that lead into both.
    targets = [rng.integers(*ends, (n, 6)) for ends in [(0, n), (n, 2 * n), (0, 3 * n)]]
    entries = rng.dirichlet(np.ones(6), 3 * n).ravel(), np.ravel(targets), 6 * np.arange(3 * n + 1)
    p, cost = sp.csr_array(entries), rng.random(3 * n) + np.repeat([0, 5, 1], n)
    p.sum_duplicates()
    dense = p.toarray()
    limit = np.linalg.matrix_power(dense, 256) * (discount is None)
    values = np.linalg.solve(np.eye(3 * n) - (discount or 1) * dense + limit, cost - limit @ cost)

    for near in (values + 7, values + rng.normal(0, 1e-6, 3 * n), 1e200 * cost, np.nan * cost):
        with CHAIN_SOLVERS.forced("Krylov") as tried:
            gains, h = (chain := Chain(p, discount)).solve(cost, near=near)

        assert set(tried) == {"Krylov"} and chain.accurate
        np.testing.assert_allclose([gains, h], [limit @ cost, values], rtol=0, atol=1e-9)


@pytest.mark.parametrize("discount", [None, 0.99])
@pytest.mark.parametrize("method", CHAIN_SOLVERS.methods)
def test_every_way_of_solving_a_chain_gives_the_dense_answer(method, discount):
    sizes = [49] if method == "GTH without fill-in" else [7, 7]
    p, cost = side_by_side([queue(size, 0.1, 0.25) for size in sizes]), np.arange(49.0)
    limit = np.linalg.matrix_power(p.toarray(), 4096) * (discount is None)
    matrix = np.eye(49) - (discount or 1) * p.toarray() + limit
    with CHAIN_SOLVERS.forced("multifrontal"):
        (last := Chain(p, discount)).solve(cost)

    with CHAIN_SOLVERS.forced(method) as tried:
        found = Chain(p, discount, like=last).solve(cost)

    assert set(tried) == {method}
    truth = limit @ cost, np.linalg.solve(matrix, cost - limit @ cost)
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-8)


def test_a_plan_is_not_used_for_a_chain_that_it_does_not_fit():
    p = side_by_side([queue(70, 0.2, 0.25)] * 2)
    shuffled, cost = np.random.default_rng(0).permutation(4900), np.arange(4900.0)
    first = Chain(p, 0.99)
    values = first.solve(cost)[1]

    other = Chain(p[shuffled][:, shuffled], 0.99, like=first)

    assert other.solve(cost[shuffled])[1] == pytest.approx(values[shuffled], rel=1e-12)
    assert dissect(p, 1e5) is None


class Shop(NamedTuple):
    shelf: int
    waiting: int


@pytest.mark.parametrize("length", [3, 11, 18, 41])
def test_a_sweep_by_runs_is_a_backup(length):
    def step(s, order):
        served = min(s.shelf, 3) / (10 + (s.waiting == 20))  # rates that differ by state
        cost = np.sin(s.shelf * s.waiting) + order
        yield served, Shop(max(s.shelf - 1, 0), max(s.waiting - 1, 0)), cost
        yield 0.3, Shop(s.shelf, min(s.waiting + 1, length - 1)), cost
        yield 0.7 - served, Shop(min(s.shelf + order, 6), s.waiting), cost

    states = [Shop(*s) for s in np.ndindex(7, length)]
    model = sm.build(states[0], lambda s: range(3 - s.shelf % 3), step, states=states)
    h, out = np.random.default_rng(0).normal(size=(2, model.n_states))

    runs = Runs(Choices.of(model))
    runs.sweep(0.9, 0.75, 2.0, h, out)

    best = np.minimum.reduceat(model.cost + 0.9 * model.transitions @ h, model.first_row[:-1])
    assert out == pytest.approx(h + 0.75 * (best - h - 2), abs=1e-14)
    assert (runs.layout.size.max() > 1) == (length > 8)
