"""Costs of many magnitudes, rare events and deep wells: right and narrow, or else loud."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from mdp_core.linalg.krylov import Krylov
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import AVERAGE

pytestmark = pytest.mark.filterwarnings("error")
ONE = [sm.Budget(["send"], 1)]


def sensor(success, cap, price=0, rewards=False):
    def step(age, action):
        delivered, cost = (
            Fraction(success) * (action == "send"),
            2**age + price * (action == "send"),
        )
        yield delivered, 1, cost
        yield 1 - delivered, min(age + 1, cap), cost

    return sm.build(1, ["wait", "send"], step, rewards=rewards)


def rises(n, ridge, slip, action="go"):
    slip = slip * (2 if action == "shake" else 1)
    return 1 - slip if n > ridge else slip


def wells(top, ridge, slip=Fraction(1, 100), actions=("go",)):
    """A walk that is pulled down at or below the ridge, and up above it. It pays its place."""

    def step(n, action):
        up, cost = rises(n, ridge, slip, action), n + (action == "shake")
        return [(up, min(n + 1, top), cost), (1 - up, max(n - 1, 0), cost)]

    return sm.build(0, actions, step)


def balanced(top, up):
    """The stationary distribution of a walk, by detailed balance."""
    weights = [Fraction(1)]
    for n in range(top):
        weights.append(weights[-1] * up(n) / (1 - up(n + 1)))
    total = sum(weights)
    return [weight / total for weight in weights]


def holds_narrowly(result, truth):
    return result.converged and result.lower <= truth <= result.upper <= result.lower + 1e-8 * abs(
        truth
    )


@pytest.mark.parametrize(
    ("top", "ridge", "slip"),
    [(30, 10, "0.01"), (45, 17, "0.1"), (150, 70, "0.01"), (400, 199, "0.01")],
)
def test_a_chain_with_two_wells_has_its_gain_and_every_share(top, ridge, slip):
    shares = balanced(top, lambda n: rises(n, ridge, Fraction(slip)))
    model = wells(top, ridge, Fraction(slip))
    for result in (sm.solve(model), sm.evaluate(model, lambda n: "go")):
        assert holds_narrowly(result, sum(n * share for n, share in enumerate(shares)))
        assert result.stationary == pytest.approx(list(map(float, shares)), rel=1e-10, abs=1e-190)


def test_a_choice_between_wells_is_settled_in_rationals():
    model = wells(30, 12, actions=("go", "shake"))
    solution = sm.solve(model)
    shares = balanced(30, lambda n: rises(n, 12, Fraction(1, 100), solution.policy[n]))
    own = sum(share * (n + (solution.policy[n] == "shake")) for n, share in enumerate(shares))

    assert "rationals" in solution.method
    assert holds_narrowly(solution, own) and own == sm.solve_exact(model).gain
    assert holds_narrowly(sm.solve(model, until=30), sm.solve_exact(model, until=30).value)


def test_wells_too_deep_for_floats_and_too_long_for_rationals_say_so():
    model = wells(2500, 1000, 0.010000000001)
    with pytest.warns(sm.AccuracyWarning, match="did not converge"):
        solution = sm.solve(model)

    assert not solution.converged and solution.lower <= 2499.98 <= solution.upper
    with pytest.warns(sm.AccuracyWarning, match="stationary distribution may be inaccurate"):
        assert solution.stationary.sum() == pytest.approx(1)


def test_wells_that_krylov_steps_cannot_see_are_found_by_elimination():
    # Beside a random graph, which makes the chain too wide to eliminate unasked.
    rng, size = np.random.default_rng(0), 120
    mixing = sum(np.eye(size)[rng.permutation(size)] for _ in range(3)) / 3
    walk = wells(20, 8).transitions
    model = sm.from_arrays([sp.csr_array(sp.kron(walk, mixing))], np.repeat(np.arange(21.0), size))
    result = sm.evaluate(model, np.zeros(21 * size, int))
    shares = balanced(20, lambda n: rises(n, 8, Fraction(1, 100)))

    assert isinstance(type(result.chain)(model.transitions)._solver, Krylov)
    assert result.gain == pytest.approx(float(sum(n * p for n, p in enumerate(shares))), rel=1e-9)
    assert result.stationary[:size].sum() == pytest.approx(float(shares[0]), rel=1e-9)


@pytest.mark.parametrize("method", ["auto", "rvi", "policy-iteration", "lp"])
@pytest.mark.parametrize("discount", [None, 0.9, 0.999999])
def test_exponential_costs_up_to_a_far_cap(method, discount):
    model = sensor("0.75", 200, price=30)
    solution, exact = (
        sm.solve(model, discount=discount, method=method),
        sm.solve_exact(model, discount=discount),
    )

    assert holds_narrowly(solution, exact.answer)
    assert [solution.optimal_actions(age) for age in (2, 3, 150)] == [["wait"], ["send"], ["send"]]
    assert solution.polish().h_errors[0] < 1e-8 * exact.answer


@pytest.mark.parametrize(("discount", "truth"), [(None, 6.932432432432), (0.9, 65.47839364390)])
def test_coupled_exponential_costs_are_swept_without_the_joint_matrix(discount, truth):
    model = sm.Coupled([sensor("0.9", 120), sensor("0.95", 120)], ONE)
    small = sm.Coupled([sensor("0.9", 22), sensor("0.95", 22)], ONE)
    solution = sm.solve(model, discount=discount)

    assert sm.solve_exact(small, discount=discount).answer == pytest.approx(truth, rel=1e-11)
    assert solution.method.endswith("weighted rvi") and holds_narrowly(solution, truth)
    assert holds_narrowly(sm.evaluate(model, solution, discount=discount), truth)
    assert solution.parts["cost"] == pytest.approx(truth, rel=1e-9)


def test_exponential_rewards_are_swept_too():
    # Left alone from age 1, each earns 2·Σ(2 × 0.3)^t.
    model = sm.Coupled([sensor(p, 100, rewards=True) for p in ("0.9", "0.95")], ONE)

    assert holds_narrowly(sm.solve(model, discount=0.3), 10)


def test_a_horizon_keeps_its_digits_beside_huge_costs():
    model = sensor("0.75", 200, price=30)
    forbidding = {"horizon": 5, "terminal": lambda age: 10**30 * (age > 1)}

    assert holds_narrowly(sm.solve(model, horizon=60), sm.solve_exact(model, horizon=60).value)
    assert holds_narrowly(sm.solve(sensor(1, 10, price=3), **forbidding), 5 * 2 + 3 * 5 - 2)


def test_a_rare_loss_on_a_grid_has_its_own_digits():
    # Two independent queues: each is full for (1 − ρ)ρ^K / (1 − ρ^(K+1)) of the time.
    def step(s, action):
        (x, y), lost = s, s.count(40)
        moves = [(min(x + 1, 40), y), (x, min(y + 1, 40)), (max(x - 1, 0), y), (x, max(y - 1, 0))]
        return [
            (p, t, lost + (action == "pay"))
            for p, t in zip((0.1, 0.1, 0.4, 0.4), moves, strict=True)
        ]

    load = Fraction(1, 4)
    assert holds_narrowly(
        sm.solve(sm.build((0, 0), ["pay", "run"], step)), 2 * (1 - load) * load**40 / (1 - load**41)
    )


def test_converged_means_narrow_against_the_answer_or_what_is_paid():
    def cycle(size):
        return sm.build(0, ["a", "b"], lambda s, a: [(1, 1 - s, (size, -size)[s] + (a == "b"))])

    for size in (1, 1e9):
        solution = sm.solve(cycle(size))
        assert solution.converged and solution.lower <= 0 <= solution.upper < 1e-8 * size


def test_a_constant_of_1e12_leaves_the_policy_and_its_ties():
    def system(constant):
        def arm(p):
            def step(age, action):
                sent, cost = p * (action == "send"), constant + age + 3 * (action == "send")
                return [(sent, 1, cost), (1 - sent, min(age + 1, 40), cost)]

            return sm.build(1, ["wait", "send"], step)

        return sm.Coupled([arm(0.5), arm(0.75)], ONE)

    for options in ({}, {"discount": 0.9}, {"horizon": 30}):
        plain, raised = (sm.solve(system(constant), **options) for constant in (0, 1e12))

        assert np.array_equal(raised.policy.table, plain.policy.table)
        assert np.array_equal(raised.polish().optimal(), plain.polish().optimal())
        assert raised.answer - 2e12 * raised.criterion.steps == pytest.approx(plain.answer, abs=0.1)


def test_the_coupled_bracket_allows_for_the_rounding_of_its_sweep():
    # With sure moves and a level h, every state rounds h + c alike, and none of them to the gain.
    def arm(n):
        return sm.build(0, ["go"], lambda s, a: [(1, (s + 1) % n, Fraction(1, 7))])

    model = sm.Coupled([arm(7), arm(9), arm(11)])
    for size in 1e9 * np.pi ** np.arange(8):
        bracket = bellman(model, AVERAGE).backup(np.full(693, size), out=np.empty(693))

        assert bracket.lower <= Fraction(3, 7) <= bracket.upper <= bracket.lower + 1e-13 * size


def test_an_elimination_beyond_the_memory_returns_the_bracket_of_the_sweeps(monkeypatch):
    walk = sp.diags_array([np.full(249, 0.5)] * 2, offsets=[-1, 1]) + sp.diags_array(
        np.isin(range(250), (0, 249)) / 2
    )
    plane = sp.csr_array(sp.kronsum(walk, walk) / 2)
    plane.eliminate_zeros()
    model = sm.from_arrays([plane], np.arange(250**2) % 250)
    monkeypatch.setattr(sm.limits, "memory_bytes", 3 * 10**7)
    with pytest.warns(sm.AccuracyWarning, match="does not fit in memory"):
        solution = sm.solve(model)

    assert solution.lower <= 124.5 <= solution.upper


def test_an_absurd_horizon_is_refused_and_a_discount_of_one_is_none():
    model = sm.from_quantecon([[1.0, 2.0]], [[[1.0], [1.0]]])

    assert sm.solve(model, horizon=3, discount=1).value == 6
    with pytest.raises(sm.TooLargeError, match="solve without one"), warnings.catch_warnings():
        sm.solve(model, horizon=10**15)
