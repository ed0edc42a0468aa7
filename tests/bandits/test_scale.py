"""Indices, policies, constraints and bounds at exponential costs, offsets and rare events."""

import math
from fractions import Fraction
from itertools import pairwise, product

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import structmdp as sm
from bandits.arms import State, dense_arrays, network, rough_arm, rough_table, sensor
from mdp_core.bandits.indices import precision
from mdp_core.bandits.indices.policy_path import ChargedArm, Path
from transforms import renamed, scaled, shifted, with_bystander, with_unreachable

pytestmark = pytest.mark.filterwarnings("error::mdp_core.runtime.errors.AccuracyWarning")

ONE_CHANNEL = [sm.Budget(["send"], 1)]
# Each with what it does to an index, and to the gain of one arm.
CHANGES = {
    "offset": (lambda m: shifted(m, 1e12), 1, 1e12),
    "rebate": (lambda m: shifted(m, -1e12), 1, -1e12),
    "tiny": (lambda m: scaled(m, 2.0**-60), 2.0**-60, 0),
    "huge": (lambda m: scaled(m, 2.0**60), 2.0**60, 0),
    "unreachable": (with_unreachable, 1, 0),
}
changes = pytest.mark.parametrize(("change", "factor", "added"), CHANGES.values(), ids=CHANGES)


def doubling(success, cap, energy=False):
    return sensor(success, cap, lambda age: 2**age, energy)


def threshold_point(success, threshold, cap):
    """(energy, cost) of sending from an age on, at cost 2**age, by renewal in rationals."""
    miss = 1 - Fraction(success)
    visits = [miss ** max(age - threshold, 0) for age in range(1, cap + 1)]
    visits[-1] /= 1 - miss
    cost = sum(2**age * x for age, x in enumerate(visits, start=1))
    return sum(visits[threshold - 1 :]) / sum(visits), cost / sum(visits)


def on_the_hull(points, limit):
    (x0, y0), (x1, y1) = next((p, q) for p, q in pairwise(points) if q[0] <= limit <= p[0])
    return y0 + (y1 - y0) * (Fraction(limit) - x0) / (x1 - x0)


def dense_arm(n, actions=2):
    p, cost = dense_arrays(np.random.default_rng(n), n, actions)
    return sm.from_arrays(p, np.round(cost * 1024) / 64)


@pytest.fixture
def floats_only(during):
    during(precision.FALLBACKS.without("rationals"))


# Indices


@pytest.mark.usefixtures("floats_only")
@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("arm", [sensor(0.7, 150), dense_arm(70)], ids=["sparse", "dense"])
@changes
def test_indices_change_only_as_they_should(arm, discount, change, factor, added):
    n, expected = arm.n_states, sm.whittle_indices(arm, discount=discount).values
    found = sm.whittle_indices(change(arm), discount=discount).values
    assert found[:n] / factor == pytest.approx(expected, rel=1e-8)
    prices = {arm.actions[1]: 0.5}
    expected = sm.partial_indices(arm, prices, discount=discount).values
    found = sm.partial_indices(change(arm), {arm.actions[1]: factor / 2}, discount=discount)
    assert found.values[:n] / factor == pytest.approx(expected, rel=1e-8)
    assert found.precise_division


@pytest.mark.parametrize("arm", [sensor(0.7, 150), dense_arm(70)], ids=["sparse", "dense"])
def test_indices_follow_renamed_states(arm):
    other, new = renamed(arm, np.random.default_rng(0))
    assert sm.whittle_indices(other).values[new] == pytest.approx(sm.whittle_indices(arm).values)


@pytest.mark.usefixtures("floats_only")
def test_an_offset_leaves_the_closed_form():
    arm = sensor(0.7, 30, lambda age: age + 1e13)
    assert sm.whittle_indices(arm).values[:3] == pytest.approx([1, 2.7, 5.1], rel=1e-12)


@pytest.mark.usefixtures("floats_only")
def test_a_gittins_index_moves_with_an_offset():
    arm = dense_arm(12, actions=1)
    expected = sm.gittins_indices(arm, discount=0.99).values
    found = sm.gittins_indices(shifted(arm, 1e12), discount=0.99).values
    assert found + 1e12 == pytest.approx(expected, abs=2e-4)


@pytest.mark.usefixtures("floats_only")
@pytest.mark.parametrize("cap", [60, 200])
def test_indices_of_doubling_costs_are_the_slopes_between_thresholds(cap):
    points = [threshold_point(0.75, threshold, cap) for threshold in range(1, 41)]
    slopes = [float((y1 - y0) / (x0 - x1)) for (x0, y0), (x1, y1) in pairwise(points)]
    assert sm.whittle_indices(doubling(0.75, cap)).values[:39] == pytest.approx(slopes, rel=1e-10)


@pytest.mark.usefixtures("floats_only")
def test_a_rare_success_and_a_useless_action_cost_no_digits():
    rare = sensor(Fraction(1, 10**9), 30)
    expected = sm.whittle_indices(rare, exact=True).values
    assert sm.whittle_indices(rare).values == pytest.approx(expected, rel=1e-9, abs=0)

    def step(s, action):  # with no packet, sending changes nothing
        age = 1 if action == "send" and s[1] else min(s[0] + 1, 200)
        return [(0.75, (age, 1), 2**age), (0.25, (age, 0), 2**age)]

    indices = sm.whittle_indices(sm.build((1, 0), ["wait", "send"], step))
    assert {x for state, x in indices.items() if not state[1]} == {0}


@pytest.mark.usefixtures("floats_only")
def test_beside_an_equal_channel_an_index_is_that_channels_price():
    def step(age, action):
        chance = 0.75 * (action > 0)
        return [(chance, 1, 2**age), (1 - chance, min(age + 1, 200), 2**age)]

    indices = sm.partial_indices(sm.build(1, range(3), step), {1: 5, 2: 2})
    assert indices.values[3:, 1:] == pytest.approx(np.tile([2, 5], (197, 1)))


@pytest.mark.parametrize("discount", [None, Fraction(9, 10)])
def test_rare_events_beside_huge_costs_agree_with_rationals(discount):
    rng = np.random.default_rng(0)
    for _ in range(100):
        n, table = int(rng.integers(2, 7)), {}
        for pair, (targets, cost) in rough_table(rng, n).items():
            odds = [Fraction(1, 10 ** int(rng.choice([0, 0, 9]))) for _ in targets]
            paid = cost * 2 ** int(rng.choice([0, 0, 0, 30, 70]))
            table[pair] = [(x / sum(odds), t, paid) for x, t in zip(odds, targets, strict=True)]
        arm = sm.build(0, [0, 1], lambda s, a, table=table: table[s, a], states=range(n))
        exact, found = (sm.whittle_indices(arm, discount=discount, exact=e) for e in (True, False))
        assert found.indexable or not exact.indexable
        if exact.indexable:
            assert found.values == pytest.approx(exact.values, rel=1e-5, abs=1e-7)


def test_an_index_that_turns_on_two_rare_events_is_not_taken_for_infinite():
    e = Fraction(1, 10**9)
    outcomes = {
        (0, 0): [(1, 0, 4)],
        (0, 1): [(Fraction(2, 3), 2, 5), (Fraction(1, 3), 0, 5)],
        (1, 0): [(1 - e, 1, 1), (e, 2, 1)],
        (1, 1): [(1, 1, 2)],
        (2, 0): [(e, 0, 4), (1 - e, 1, 4)],
        (2, 1): [(1, 1, 0)],
    }
    arm = sm.build(0, [0, 1], lambda s, a: outcomes[s, a])
    assert sm.whittle_indices(arm)[0] == pytest.approx(2e18)


def with_a_walk(length):
    """An indexable arm, beside a walk that changes nothing."""
    e = 2.0**-30
    moves = [
        [[1, 0, 0], [e, 0, 1 - e], [1 / 8, 1 / 4, 5 / 8]],
        [[0, 0, 1], [0, 1, 0], [e, 0, 1 - e]],
    ]
    walk = (np.eye(length, k=1) + np.eye(length, k=-1)) / 2
    walk[0, 0] = walk[-1, -1] = 0.5
    costs = np.repeat([[2, 0], [-3, 7], [6, 8]], length, 0)
    return sm.from_arrays([np.kron(p, walk) for p in moves], costs)


def test_an_irrelevant_walk_leaves_an_arm_indexable():
    assert sm.verify.indexable(with_a_walk(2)).evidence == "exact"
    assert sm.verify.indexable(with_a_walk(100)).holds


@pytest.mark.usefixtures("floats_only")
def test_rounding_alone_never_refutes_indexability():
    verdict = sm.verify.indexable(with_a_walk(100))
    assert verdict.status == "inconclusive" and "Rounding" in verdict.reason


@pytest.mark.parametrize(("length", "indexable"), [(1e-12, True), (1e-3, False)])
def test_a_spell_that_one_ends_error_explains_is_no_witness(monkeypatch, length, indexable):
    # The only state rests, turns active at a charge known to 1e-9, and rests again at an exact one.
    path = Path(np.array([0]), [5 - length, 5], [1, 0], [1e-9, 0])
    monkeypatch.setattr(ChargedArm, "follow", lambda *arguments: path)
    assert sm.whittle_indices(sm.build(0, [0, 1], lambda s, a: [(1, 0, a)])).indexable == indexable


# Policies


def test_the_whittle_policy_is_the_same_at_any_harmless_cap():
    for cap in (30, 40, 200):
        arms = [sensor(0.65, cap, lambda age: age**2), sensor(0.8, cap, lambda age: 3**age)]
        model, (first, second) = sm.Coupled(arms, ONE_CHANNEL), map(sm.whittle_indices, arms)
        policy = sm.policies.whittle(model)
        for a, b in product(range(1, 25), repeat=2):
            chosen = "send" if first[State(a)] >= second[State(b)] else "wait"
            assert policy.act((State(a), State(b)))[0] == chosen
        if cap == 40:
            row = sm.compare(model, {"whittle": policy})["whittle"]
            assert row.gain == pytest.approx(23.12721, abs=1e-5)


def two_channels(cap=12, holding=lambda age: age):
    def arm(chances):
        def step(age, action):
            yield chances[action], 1, holding(age)
            yield 1 - chances[action], min(age + 1, cap), holding(age)

        return sm.build(1, range(3), step)

    arms = [arm(c) for c in ((0, 0.91, 0.67), (0, 0.73, 0.83), (0, 0.79, 0.61))]
    return sm.Coupled(arms, [sm.Budget([1], 1), sm.Budget([2], 1)])


def improvement(model):
    lots = [np.full((arm.n_states, arm.n_actions), 1 / arm.n_actions) for arm in model.components]
    return sm.policies.one_step_improvement(model, sm.policies.Independent(model, lots))


def choices(policy, ages=7, extra=0):
    states = product(range(ages), repeat=3)
    return [policy.choose([*state] + [0] * extra)[:3].tolist() for state in states]


MADE = [sm.policies.partial_index, sm.policies.lp, sm.policies.myopic, improvement]


@pytest.mark.parametrize(
    ("model", "make"),
    [
        *product([network((0.53, 0.71, 0.89), 12)], [sm.policies.whittle, *MADE]),
        *product([two_channels()], MADE),
    ],
)
def test_policies_change_only_as_they_should(model, make):
    expected = choices(make(model))
    for name, (change, _, _) in CHANGES.items():
        assert choices(make(change(model))) == expected, name
    assert choices(make(with_bystander(model, 1e30)), extra=1) == expected


@pytest.mark.parametrize("make", MADE[:3])
def test_a_matching_is_the_same_at_any_harmless_cap(make):
    low, high = (make(two_channels(cap, lambda age: 2**age)) for cap in (60, 200))
    assert choices(high) == choices(low)


def test_a_heavy_arm_does_not_hide_the_light_ones():
    arm = sm.build(0, range(3), lambda s, a: [(1, 0, 0)])
    model = sm.Coupled([arm] * 3, [sm.Budget([1], 1), sm.Budget([2], 1)])
    scores = [[[0, 2.0**100 * (1 + 1e-15), 2.0**100]], [[0, 1e-12, 0]], [[0, 3e-12, 1e-12]]]
    assert sm.policies.Matching(model, scores).act((0, 0, 0)) == (2, 0, 1)
    assert sm.policies.Priority(model, scores, above=0).act((0, 0, 0)) == (1, 0, 2)
    assert sm.policies.Priority(model, [1e12, 1e12 + 2, 1e12 + 1]).act((0, 0, 0)) == (0, 1, 2)


def test_a_saving_of_gain_counts_beside_a_ruinous_state():
    def step(s, action):  # a repair is dear, but without it the arm decays for ever
        if s == "new":
            return [(1, "good", 100) if action == "send" else (1, "bad", 0)]
        return [(1, s, {"good": 1, "bad": 2, "ruined": 1e30}[s])]

    arm = sm.build("new", ["wait", "send"], step, states=["new", "good", "bad", "ruined"])
    model = sm.Coupled([arm], ONE_CHANNEL)
    for policy in (sm.policies.lp(model), improvement(model)):
        assert policy.act(("new",)) == ("send",)
    assert sm.policies.one_step_improvement(arm, lambda s: "wait")[0] == 1


# Constraints


@pytest.mark.parametrize(("cap", "limit"), [(70, 0.3), (200, 0.3), (200, 0.02), (200, 1)])
def test_a_limit_on_doubling_costs_lies_between_two_thresholds(cap, limit):
    model = doubling(0.75, cap, energy=True)
    exact = on_the_hull([threshold_point(0.75, age, cap) for age in range(1, 70)], limit)
    result = sm.solve_constrained(model, {"energy": limit})
    assert result.converged and result.lower <= exact <= result.upper
    assert result.upper - result.lower < 1e-8 * exact
    assert result.evaluation.average("energy") <= limit * (1 + 1e-12)
    assert result.evaluation.average("age") == pytest.approx(exact, rel=1e-9)


def test_a_limit_of_zero_pays_the_cap():
    result = sm.solve_constrained(doubling(0.75, 200, energy=True), {"energy": 0})
    assert result.converged and result.lower <= 2**200 <= result.upper


def test_the_tradeoff_of_doubling_costs_has_every_threshold():
    points = [threshold_point(0.75, age, 80) for age in range(79, 0, -1)]
    curve = sm.tradeoff(doubling(0.75, 80, energy=True), "energy")
    assert curve.converged
    assert curve.limits[1:] == pytest.approx([x for x, _ in points], rel=1e-12)
    for lower, (_, exact), upper in zip(curve.lower[1:], points, curve.upper[1:], strict=True):
        assert lower <= exact <= upper < lower * (1 + 1e-7)
    assert curve.at(0.3) == pytest.approx(on_the_hull(points[::-1], 0.3), rel=1e-12)


def test_a_bracket_holds_where_moves_are_rare():
    e, f, length = 2.0**-30, 2.0**-20, 300
    moves = [[[0, 1 - e, e], [0, 1, 0], [0, 0, 1]], [[0, 0, 0], [1 - e - f, f, e], [e, 0, 1 - e]]]
    parts = {"c": [[0, 0], [1, 0], [1, 1]], "u": [[0, 0], [0, 4], [1, 4]]}
    model = sm.from_arrays(
        [sp.csr_array(np.kron(p, np.roll(np.eye(length), 1, 1))) for p in moves],
        {name: np.repeat(part, length, 0) for name, part in parts.items()},
        allowed=np.repeat([[True, False], [True, True], [True, True]], length, 0),
    )
    result = sm.solve_constrained(model, {"u": 97 / 64})
    assert result.converged
    assert result.lower <= 0.7473958734446 and result.upper >= 0.7473958734444


def test_a_mixture_that_no_stationary_policy_attains_is_bracketed():
    def step(s, action):
        staying = s == "fast" and action == "stay"
        return [(1, "fast", {"delay": 1, "energy": 3}) if staying else (1, "slow", {"delay": 5})]

    result = sm.solve_constrained(sm.build("fast", ["stay", "quit"], step), {"energy": 1})
    assert result.evaluation is None
    assert result.lower <= Fraction(11, 3) <= result.upper < result.lower + 1e-10


def test_a_choice_made_once_after_a_long_wait_is_randomised():
    def step(s, action):
        if s == "start":
            chance = {"fast": 1e-9, "slow": 1e-12}[action]
            return [(chance, action, 0), (1 - chance, s, 0)]
        return [(1, s, {"delay": 1, "energy": 1} if s == "fast" else {"delay": 5})]

    model = sm.build("start", lambda s: ["fast", "slow"] if s == "start" else ["stay"], step)
    result = sm.solve_constrained(model, {"energy": 0.25})
    assert result.gain == pytest.approx(4)
    assert result.policy["start"]["fast"] == pytest.approx(1 / 3001)


@changes
def test_constraints_change_only_as_they_should(change, factor, added):
    model = sensor(0.75, 40, energy=True)
    expected, curve = sm.solve_constrained(model, {"energy": 0.3}), sm.tradeoff(model, "energy")
    found = sm.solve_constrained(change(model), {"energy": 0.3 * factor})
    close = {"rel": 1e-9, "abs": 2e-4 if added else 0}
    assert (found.gain - added) / factor == pytest.approx(expected.gain, **close)
    assert found.converged and found.prices == pytest.approx(expected.prices)
    assert found.policy.matrix()[:40] == pytest.approx(expected.policy.matrix())
    other = sm.tradeoff(change(model), "energy")
    assert other.limits / factor == pytest.approx(curve.limits)
    assert (other.gains - added) / factor == pytest.approx(curve.gains, **close)


def test_a_limit_moves_with_its_part_and_ignores_names_and_bystanders():
    model = sensor(0.75, 40, energy=True)
    expected = sm.solve_constrained(model, {"energy": 0.3125}).gain
    for other, limit in (
        (shifted(model, 1e12, "energy"), 1e12 + 0.3125),
        (renamed(model, np.random.default_rng(0))[0], 0.3125),
        (with_bystander(model), 0.3125),
    ):
        assert sm.solve_constrained(other, {"energy": limit}).gain == pytest.approx(expected)


def test_a_limit_missed_by_a_rare_event_is_refused():
    def step(s, action):
        return [(1e-9, 1, {"delay": 1, "loss": s}), (1 - 1e-9, 0, {"delay": 1, "loss": s})]

    model = sm.build(0, ["go"], step)
    assert sm.solve_constrained(model, {"loss": 1e-9}).gain == pytest.approx(1)
    with pytest.raises(sm.InputError, match="No policy meets"):
        sm.solve_constrained(model, {"loss": 0.999e-9})


# Bounds


def by_linear_program(model):
    """Hordijk and Kallenberg's program: long-run shares, then transient visits, arm by arm."""
    blocks, sides, costs, uses = [], [], [], []
    for arm, usage in zip(model.components, model.usage, strict=True):
        owner = sp.csr_array((np.ones(arm.cost.size), (arm.row_state, range(arm.cost.size))))
        flow = owner - arm.transitions.T
        blocks.append(sp.block_array([[flow, None], [owner, flow]]))
        sides += [np.zeros(arm.n_states), np.bincount(*arm.initial, arm.n_states)]
        costs += [arm.cost, 0 * arm.cost]
        uses += [usage[arm.row_action], 0 * usage[arm.row_action]]
    cost, use, side = map(np.concatenate, (costs, uses, sides))
    return model.sign * linprog(cost, use.T, model.capacity, sp.block_diag(blocks), side).fun


@pytest.mark.parametrize("actions", [2, 4])
def test_the_bound_is_the_value_of_the_linear_program(actions):
    rng = np.random.default_rng(actions)
    budgets = [sm.Budget([a], 1) for a in range(1, actions)]
    for trial in range(8):
        dense = [sm.from_arrays(*dense_arrays(rng, 5, actions), rewards=True) for _ in range(3)]
        rough = [rough_arm(rough_table(rng, 5, actions)) for _ in range(3)]
        model = sm.Coupled((dense, rough)[trial % 2] * 3, budgets)
        relaxation = sm.relaxed_bound(model)
        assert relaxation.bound == pytest.approx(by_linear_program(model), abs=1e-7)
        assert (np.array(relaxation.usage) <= 1 + 1e-9).all()


@pytest.mark.parametrize("cap", [40, 120, 200])
def test_the_bound_on_doubling_costs_is_tight(cap):
    # The best Lagrangian value over threshold policies, in rationals, at each price that ties two.
    curves = [[threshold_point(p, age, cap) for age in range(1, 8)] for p in (0.875, 0.9375)]
    prices = [(q[1] - p[1]) / (p[0] - q[0]) for own in curves for p, q in pairwise(own[:5])]
    exact = max(sum(min(y + c * x for x, y in own) for own in curves) - c for c in prices)
    model = sm.Coupled([doubling(p, cap) for p in (0.875, 0.9375)], ONE_CHANNEL)
    assert exact * (1 - 1e-9) < sm.relaxed_bound(model).bound <= exact


@changes
def test_the_bound_changes_only_as_it_should(change, factor, added):
    model = network((0.5, 0.75, 0.875), 30)
    expected, found = sm.relaxed_bound(model), sm.relaxed_bound(change(model))
    close = {"rel": 1e-9, "abs": 5e-3 if added else 0}
    assert (found.bound - 3 * added) / factor == pytest.approx(expected.bound, **close)
    assert found.prices[0] / factor == pytest.approx(expected.prices[0])
    assert (found.solution(0).gain - added) / factor == pytest.approx(
        expected.solution(0).gain, **close
    )


def test_the_bound_adds_a_bystander_and_ignores_names():
    model, rng = network((0.5, 0.75, 0.875), 30), np.random.default_rng(0)
    expected = sm.relaxed_bound(model).bound
    assert sm.relaxed_bound(with_bystander(model, 5)).bound == pytest.approx(expected + 5)
    shuffled = sm.Coupled([renamed(arm, rng)[0] for arm in model.components], model.budgets)
    assert sm.relaxed_bound(shuffled).bound == pytest.approx(expected)


def test_a_gap_does_not_depend_on_the_unit():
    gaps = []
    for model in (network(), scaled(network(), 1e-15)):
        table = sm.compare(model, {"myopic": sm.policies.myopic(model)})
        gaps.append(table.gap("myopic", "bound"))
    assert math.isclose(*gaps, rel_tol=1e-6)
