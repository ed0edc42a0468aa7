"""Structure-aware solves agree with plain ones, whatever is declared."""

import warnings

import pytest

import structmdp as sm
from checks.examples import from_table, preferring, random_table, sensor

pytestmark = pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")

METHODS = ["rvi", "policy-iteration"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("discount", [None, 0.9])
def test_true_declaration_saves_work(method, discount):
    model = sensor(cap=60)
    found = sm.solve_structured(model, sm.Persists("send", "age"), method=method, discount=discount)

    assert found.violation is None
    assert found.solution.converged
    assert found.solution.iterations == 1
    assert found.solution.objective == pytest.approx(sm.solve(model, discount=discount).objective)
    assert 0.2 < found.saved < 0.5  # at most one of the two actions in each state


@pytest.mark.parametrize("method", METHODS)
def test_declaration_covers_every_component(method):
    model = sm.builtin("packet-sizes")(packets=2, device_age_cap=6, receiver_age_cap=6)
    found = sm.solve_structured(model, sm.Persists("restart", "device_age"), method=method)

    assert found.violation is None
    assert found.saved > 0
    assert found.solution.gain == pytest.approx(sm.solve(model).gain)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("discount", [None, 0.9])
def test_a_large_system_is_swept_on_its_core_and_certified_by_one_backup(method, discount):
    model = sm.builtin("packet-sizes")(packets=3, device_age_cap=7, receiver_age_cap=7)
    rule = sm.Persists("restart", "device_age")
    found = sm.solve_structured(model, rule, method=method, discount=discount)

    plain = sm.solve(model, method="rvi", discount=discount)
    assert found.violation is None and found.saved > 0 and found.solution.iterations == 1
    assert found.solution.objective == pytest.approx(plain.objective, rel=1e-7)
    assert 1 < found.evaluations / len(model.flatten().cost) < plain.iterations / 4


@pytest.mark.parametrize("method", METHODS)
def test_false_declaration_is_reported_and_the_answer_stays_right(method):
    with pytest.warns(sm.StructureWarning, match="optimal in state 1, but not in state 2"):
        found = sm.solve_structured(preferring("a b a a"), sm.Persists("b", "state"), method=method)

    assert found.solution.gain == 0


@pytest.mark.parametrize("method", METHODS)
def test_arbitrary_declarations_never_change_the_gain(method):
    for seed in range(15):
        model = from_table(random_table(seed, n=6))
        rule = sm.Persists(1, "state", direction=("increasing", "decreasing")[seed % 2])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sm.StructureWarning)
            found = sm.solve_structured(model, rule, method=method)

        assert found.solution.lower <= sm.solve_exact(model).gain <= found.solution.upper
        assert not found.violation or sm.verify.persists(model, 1, direction=rule.direction).fails


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("discount", [None, 0.5])
def test_a_model_in_continuous_time_is_taken_as_it_is(method, discount):
    def events(jobs, speed):
        return [(1, min(jobs + 1, 12), 0), (speed, max(jobs - 1, 0), 0)]

    queue = sm.ContinuousTime(0, [1, 4], events, lambda jobs, speed: jobs**2 + 2 * speed)
    found = sm.solve_structured(queue, sm.Persists(4, "state"), method=method, discount=discount)

    assert found.violation is None and found.saved > 0.1
    assert found.solution.answer == pytest.approx(sm.solve(queue, discount=discount).answer)
