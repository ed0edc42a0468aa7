"""Files that a release wrote must open in every later one. Add to `data/stored`; never rewrite."""

import runpy
import shutil
from fractions import Fraction
from pathlib import Path

import pytest

import structmdp as sm

STORED = Path(__file__).parents[1] / "data/stored"


def test_version_1_of_a_multichain_model_keeps_its_gains_and_fractions():
    solution = sm.load_solution(STORED / "version-1-multichain.npz")

    assert solution.converged and solution.lower <= 3.75 <= solution.upper
    assert solution.gains[solution.model.states.index("high")] == 9
    assert sm.solve_exact(solution.model).gain == Fraction(15, 4)


def test_version_1_of_a_coupled_model_keeps_its_labels_policy_and_values():
    solution = sm.load_solution(STORED / "version-1-coupled.npz")
    model = sm.builtin("costly-channels")(users=2, ages=4, channel_cost=[1, 2])
    fresh = sm.solve(model, discount=0.9)

    assert (solution.discount, solution.model.budgets) == (0.9, model.budgets)
    assert dict(solution.policy) == dict(fresh.policy)
    assert solution.h == pytest.approx(fresh.h)
    assert solution.average("channel") == pytest.approx(fresh.average("channel"))


VERSION_2 = {
    "shared": ("shared-battery", {"capacity": 2, "cap": 4}, {}),
    "timed": ("index-routing", {"cap": 3}, {"discount_rate": 0.5}),
    "exact-horizon": ("replacement", {"cap": 5}, {"horizon": 4, "exact": True}),
}


@pytest.mark.parametrize("kind", VERSION_2)
def test_version_2_keeps_its_criterion_states_and_action_values(kind):
    name, params, criterion = VERSION_2[kind]
    solution = sm.load_solution(STORED / f"version-2-{kind}.npz")
    fresh = sm.solve(sm.builtin(name)(**params), check_caps=False, **criterion)

    assert (solution.label, type(solution.answer)) == (fresh.label, type(fresh.answer))
    assert solution.lower <= fresh.upper and fresh.lower <= solution.upper
    assert list(solution.model.states) == list(fresh.model.states)
    assert solution.q() == pytest.approx(fresh.q(), abs=1e-5)


def sensor():
    return runpy.run_path(str(STORED / "family.py"))["sensor"]


def test_a_version_1_checkpoint_is_resumed(tmp_path):
    path = shutil.copy(STORED / "version-1.checkpoint", tmp_path)
    cold = sm.solve(sensor()(), method="rvi")
    resumed = sm.solve_with_checkpoint(sensor()(), path, method="rvi")

    assert resumed.gain == pytest.approx(cold.gain)
    assert resumed.iterations == cold.iterations - 19  # it had made 20, and repeats the last


def test_a_version_1_checkpoint_of_discounted_rates_is_resumed(tmp_path):
    def queue():
        def events(n, fast):
            yield 2, min(n + 1, 9), 0.3 * fast
            yield 3 * (1 + fast), max(n - 1, 0), 0

        return sm.ContinuousTime(0, [0, 1], events, lambda n, fast: 2.0 * n)

    path = shutil.copy(STORED / "version-1-rates.checkpoint", tmp_path)
    with pytest.raises(sm.InputError, match="another model"):
        sm.solve_with_checkpoint(queue(), path, discount_rate=2)
    model, discount = queue().discounted(1)
    cold = sm.solve(model, discount=discount, method="rvi")
    resumed = sm.solve_with_checkpoint(model, path, discount=discount, method="rvi")

    assert resumed.value == pytest.approx(cold.value)
    assert resumed.iterations == cold.iterations - 19


def test_a_version_1_journal_is_resumed_without_solving(tmp_path):
    path, done = shutil.copy(STORED / "version-1.journal", tmp_path), []
    with sm.Executor(1) as executor:
        options = {"executor": executor, "resume": path, "progress": lambda *now: done.append(now)}
        table = sm.sweep(sensor(), {"price": [1, 2, 3]}, discount=0.9, **options)
    fresh = [sm.solve(sensor()(price), discount=0.9).value for price in (1, 2, 3)]

    assert not done and list(table["value"]) == pytest.approx(fresh)
