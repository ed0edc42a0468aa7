"""`build` merges the outcomes of a large model as they come. Here "large" is made small."""

import tracemalloc
import warnings
from fractions import Fraction
from importlib import import_module

import numpy as np
import pytest

import structmdp as sm
from mdp_core.model import merging

STATES, DRAWS = 12, 40


@pytest.fixture
def early(monkeypatch):
    monkeypatch.setattr(merging, "MOST_TYPED", 300)
    monkeypatch.setattr(merging, "_BLOCK", 100)


def cycle(fault=lambda *outcome: [outcome]):
    """With a `fault` in the last outcome of a late row."""

    def step(s, action):
        for k in range(DRAWS):
            outcome = 1 / DRAWS, (s + k % 3) % STATES, k
            yield from fault(*outcome) if (s, action, k) == (9, "b", DRAWS - 1) else [outcome]

    return sm.build(0, ["a", "b"], step)


@pytest.mark.parametrize("seed", range(4))
def test_merged_rows_are_the_sums_of_their_outcomes(early, seed):
    rng = np.random.default_rng(seed)
    chance = rng.dirichlet(np.ones(DRAWS), (STATES, 2))
    target = rng.integers(STATES, size=chance.shape)
    paid = rng.normal(size=chance.shape)
    late = paid**2 * (np.arange(STATES) > 7)[:, None, None]

    def step(s, a):
        for p, t, c, extra in zip(chance[s, a], target[s, a], paid[s, a], late[s, a], strict=True):
            yield p, int(t), {"late": extra, "reward": c} if extra and c > 0 else c + extra

    def actions(s):
        return [1, 0] if seed % 2 and s % 2 else [0, 1]

    model = sm.build(0, actions, step, states=range(STATES), rewards=True)

    moves = (chance[..., None] * (target[..., None] == np.arange(STATES))).sum(axis=2)
    order = list(model.actions)
    assert model.parts == ("reward", "late")
    assert np.allclose(model.transition_tensor().todense(), moves[:, order], rtol=1e-13)
    assert np.allclose(-model.costs(), (chance * (paid + late)).sum(axis=2)[:, order])
    assert np.allclose(model.costs(part="late"), (chance * late * (paid > 0)).sum(axis=2)[:, order])


@pytest.mark.parametrize(
    "fault",
    [
        lambda p, t, c: [(2 * p, t, c), (-p, t, c)],
        lambda p, t, c: [(p / 2, t, c)],
        lambda p, t, c: [(np.nan, t, c)],
        lambda p, t, c: [(p, t, np.inf)],
        lambda p, t, c: [(p, t, {"fee": 1e151})],
        lambda p, t, c: [(p, t, "dear")],
    ],
)
def test_merging_hides_no_fault_and_changes_no_message(request, fault):
    with pytest.raises(sm.ModelError, match="9, action 'b'") as plain:
        cycle(fault)
    request.getfixturevalue("early")
    with pytest.raises(sm.ModelError) as merged:
        cycle(fault)

    assert str(merged.value) == str(plain.value)


def test_a_row_with_no_outcome_is_named(early):
    def step(s, action):
        return [(1 / DRAWS, (s + 1) % STATES, 0)] * DRAWS * (s != 10)

    with pytest.raises(sm.ModelError, match="In 10, action 'a': step yields no outcome"):
        sm.build(0, ["a"], step)


def test_merged_numbers_never_pass_as_typed(early, monkeypatch):
    monkeypatch.setattr(import_module("mdp_core.model.assemble"), "MOST_TYPED", 300)

    with pytest.raises(sm.TooLargeError, match="Exact arithmetic takes"):
        sm.solve(cycle(), exact=True)


def test_equal_outcomes_add_up_as_typed():
    def step(s, action):
        yield from [(0.1, 1, s), (0.2, 1, s), *[(0.007, 0, s)] * 100]

    assert sm.solve(sm.build(0, ["go"], step), exact=True).gain == Fraction(3, 10)


def test_rates_and_durations_keep_their_outcomes(early):
    def timed(s, action):
        return [(1 / DRAWS, (s + 1) % STATES, k, 2) for k in range(DRAWS)]

    def events(s, action):
        return [outcome[:3] for outcome in timed(s, action)]

    assert sm.solve(sm.SemiMarkov(0, ["go"], timed)).gain == pytest.approx(19.5 / 2)
    assert sm.solve(sm.ContinuousTime(0, ["go"], events)).gain == pytest.approx(19.5)


def test_memory_follows_the_distinct_outcomes(early):
    def peak(draws):
        def step(s, action):
            return ((1 / draws, (s + k % 2) % 200, k / 2) for k in range(draws))

        tracemalloc.start()
        sm.build(0, ["go"], step)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(10)

    assert peak(1000) < 200 * 1000 * 4  # lists of them all take 70 bytes for each


def test_many_outcomes_are_foretold_and_pointed_to_stages():
    def step(s, action):
        return ((1e-5, k % 1000, 0) for k in range(10**5))

    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(UserWarning, match=r"1,000 states .* 200,000,000 outcomes.*build_factored"),
    ):
        sm.build(0, ["a", "b"], step)


def test_a_start_that_fans_out_is_no_sign_of_a_slow_build(early):
    def step(s, action):
        return [(1e-4, k, 0) for k in range(1, 10_001)] if s == 0 else [(1, s, 0)]

    with warnings.catch_warnings(action="error"):
        assert sm.build(0, ["go"], step).n_states == 10_001


def test_what_cannot_fit_is_refused_with_the_way_out(early, monkeypatch):
    monkeypatch.setattr(sm.limits, "memory_bytes", 2000)

    with pytest.raises(sm.TooLargeError, match="build_factored"):
        cycle()
