"""A factored model equals its flat twin: row by row, and under every criterion."""

import pickle

import numpy as np
import pytest

import structmdp as sm
from factored.random_stages import described, twin
from mdp_core.model.factored.contraction import BLOCKING
from mdp_core.model.factored.model import ROWS
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import Discount


@pytest.mark.parametrize("blocks", ["whole", "each value", "pairs of actions"])
@pytest.mark.parametrize("large", [False, True])
def test_a_backup_is_that_of_the_rows_in_any_blocks(blocks, large):
    for seed in range(12 if large else 60):
        given = described(seed, large=large)
        with BLOCKING.forced(blocks):
            model, flat = sm.build_factored(*given), twin(*given)
            operator, rng = bellman(model, Discount.of(0.9)), np.random.default_rng(seed)
            h, residual = rng.normal(0, 20, model.n_states), np.empty(model.n_states)
            bounds = operator.backup(h, out=residual)
        q = flat.costs() + 0.9 * np.nan_to_num(flat.expect(h))
        policy, some = operator.greedy(h, residual), rng.integers(model.n_states, size=9)

        assert list(model.states) == list(flat.states) and model.actions == flat.actions
        np.testing.assert_allclose(residual, q.min(axis=1) - h, atol=1e-12, err_msg=str(seed))
        np.testing.assert_allclose(operator.action_values(h, some), q[some], atol=1e-12)
        np.testing.assert_allclose(q[np.arange(len(h)), policy], q.min(axis=1), atol=1e-12)
        assert bounds.lower < residual.min() < bounds.lower + 1e-10
        assert bounds.upper - 1e-10 < residual.max() < bounds.upper
        assert abs(model.transitions - flat.transitions).max() < 1e-15
        for name in flat.parts:
            np.testing.assert_allclose(model.part(name), flat.part(name), atol=1e-13)


CRITERIA = {
    "average": lambda states: {},
    "discounted": lambda states: {"discount": 0.9},
    "horizon": lambda states: {"horizon": 4, "terminal": np.arange(len(states))},
    "until": lambda states: {"until": [states[-1], states[len(states) // 2]]},
    "reach": lambda states: {"reach": [states[-1]]},
    "total": lambda states: {"total": True},
}


def outcome(work):
    try:
        return work()
    except sm.InputError as error:
        return type(error)


@pytest.mark.filterwarnings("ignore::structmdp.AccuracyWarning")
@pytest.mark.parametrize("name", CRITERIA)
def test_the_bracket_holds_the_twins_fraction(name):
    answered = 0
    for seed in range(25):
        given, rewards = described(seed), seed % 3 == 0 and name in ("average", "discounted")
        model, flat = sm.build_factored(*given, rewards=rewards), twin(*given, rewards=rewards)
        asked = CRITERIA[name](model.states)
        truth = outcome(lambda: sm.solve(flat, exact=True, **asked))  # noqa: B023
        found = outcome(lambda: sm.solve(model, **asked))  # noqa: B023
        if isinstance(truth, type):
            assert found is truth
            continue
        answered += 1
        own = sm.evaluate(flat, found.policy, exact=True, **asked) if name != "horizon" else truth

        assert found.converged and found.lower <= truth.answer <= found.upper, seed
        assert found.lower <= own.answer <= found.upper
        assert sm.solve(model, exact=True, **asked).answer == truth.answer
        assert sm.evaluate(model, found, **asked).answer == pytest.approx(found.answer)
    assert answered >= 8


@pytest.mark.parametrize("discount", [None, 0.95])
def test_sweeps_on_the_stages_bracket_the_twins_answer(discount):
    swept = 0
    for seed in range(14):
        given = described(seed, large=True)
        model, truth = sm.build_factored(*given), sm.solve(twin(*given), discount=discount).polish()
        found = sm.solve(model, discount=discount)
        swept += found.method == "accelerated rvi"

        assert found.converged and found.lower <= truth.upper and truth.lower <= found.upper
        assert found.parts["work"] + found.parts["fuel"] == pytest.approx(truth.answer)
        np.testing.assert_allclose(found.polish().h, truth.h, atol=1e-7)
    assert swept >= 2  # the others are small, or multichain


@pytest.mark.parametrize("rows", ROWS.methods)
@pytest.mark.parametrize("asked", [{}, {"discount": 0.8}, {"horizon": 3}])
def test_constraints_give_the_twins_optimum(rows, asked, during):
    during(ROWS.forced(rows))
    binding = 0
    for seed in range(12):
        given = described(seed)
        model, flat = sm.build_factored(*given), twin(*given)
        least = sm.solve(flat, subject_to={"work": 1e6}, **asked).answer
        free = sm.solve(flat, subject_to={"fuel": 1e6}, **asked).averages["fuel"]
        limit = {"fuel": (least + free) / 2 + 1e-6}
        truth, found = (sm.solve(own, subject_to=limit, **asked) for own in (flat, model))
        binding += truth.prices["fuel"] > 0

        assert found.converged and found.answer == pytest.approx(truth.answer, rel=1e-6), seed
    assert binding >= 3


@pytest.mark.parametrize("rows", ROWS.methods)
def test_a_result_is_saved_and_pickled_whole(rows, tmp_path, during):
    during(ROWS.forced(rows))
    for seed in range(8):
        solution = sm.solve(sm.build_factored(*described(seed)), discount=0.9)
        sm.save_solution(solution, tmp_path / "result.npz")
        for copy in sm.load_solution(tmp_path / "result.npz"), pickle.loads(pickle.dumps(solution)):
            assert dict(copy.policy) == dict(solution.policy)
            assert copy.model.states.variables == solution.model.states.variables
            np.testing.assert_allclose(copy.q(), solution.q())
            assert sm.solve(copy.model).gain == pytest.approx(sm.solve(solution.model).gain)
