"""Laws from scipy.stats, and their cuts as caps."""

import math
import pickle
import subprocess
import sys
from fractions import Fraction
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import structmdp as sm

pytestmark = pytest.mark.filterwarnings("error::structmdp.TruncationWarning")

HALVES = sm.distribution(stats.geom(0.5))  # P(k) = 2^-k, from 1
ARRIVALS = sm.distribution(stats.poisson(0.4))


def mean_power(base):
    return base / (2 - base)


@sm.family
def powers(base=1.8, tail=None, when="drawn"):
    """The gain is E[base^k]: paid as k is drawn, a step later, or alike in every state."""
    law = HALVES if tail is None else sm.distribution(stats.geom(0.5), tail)

    def step(s, action):
        for k, chance in law:
            if when == "later":
                yield chance, k, base**s + action
            else:
                yield chance, k % 2, base**k + action * (when == "drawn")

    return sm.build(1, [0, 1], step)


@sm.family(caps={"state": "cap"})
def queue(price=2, cap=30):
    def step(jobs, served):
        for new, chance in ARRIVALS:
            yield chance, min(max(jobs - served, 0) + new, cap), jobs + price * served

    return sm.build(0, [0, 1], step)


def test_the_last_value_takes_the_tail_with_all_its_digits():
    pairs = list(sm.distribution(stats.geom(0.5, loc=3), 1e-30))

    assert [k for k, _ in pairs] == list(range(4, 104))  # 2^-100 < 1e-30 < 2^-99
    halves = [2.0**-k for k in [*range(1, 100), 99]]
    assert [p for _, p in pairs] == pytest.approx(halves, rel=1e-14, abs=0)
    assert {(type(k), type(p)) for k, p in pairs} == {(int, float)}


def test_a_two_sided_law_is_cut_at_both_ends():
    law, ratio = sm.distribution(stats.dlaplace(1), 1e-6), math.exp(-1)

    assert (law.values[0], law.values[-1]) == (-14, 14)
    assert law.probabilities[[0, -1]] == pytest.approx(ratio**14 / (1 + ratio), rel=1e-12, abs=0)
    assert math.fsum(law.probabilities) == pytest.approx(1, abs=1e-15)


def test_a_tail_that_scipy_finds_by_subtraction_keeps_its_digits():
    law = sm.distribution(stats.skellam(3, 3), 1e-25)

    assert law.values[0] == -law.values[-1]
    assert law.probabilities[-1] == pytest.approx(law.probabilities[0], rel=1e-9, abs=0)


def test_a_continuous_law_is_rounded_to_the_nearest_whole_number():
    law = sm.distribution(stats.expon(), rounded=True)

    edges = np.exp(-np.array([0, *(law.values[1:] - 0.5), np.inf]))
    assert law.probabilities == pytest.approx(-np.diff(edges), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("law", "pairs"),
    [
        (stats.binom(2, Fraction(1, 2)), [(0, 0.25), (1, 0.5), (2, 0.25)]),
        (stats.rv_discrete(values=([1, 5], [0.3, 0.7]))(loc=2), [(3, 0.3), (7, 0.7)]),
        (stats.rv_discrete(values=([0.5, 2], [0.3, 0.7])), [(0.5, 0.3), (2, 0.7)]),
    ],
)
def test_a_finite_law_is_whole_and_no_cap(law, pairs):
    found = sm.distribution(law)
    model = sm.build(0, ["go"], lambda s, a: [(p, 0, k) for k, p in found])

    assert np.allclose(found, pairs, rtol=1e-14)
    assert sm.solve(model).truncation.status == "no caps"


@pytest.mark.parametrize(
    ("law", "tail", "message"),
    [
        (stats.gamma(4), None, "rounded=True"),
        (stats.zipf(2), None, "heavy.*larger tail"),
        (stats.zipf(1.001), None, "heavy"),
        (stats.poisson(-1), None, "out of range"),
        (stats.poisson, None, "missing"),
        (stats.poisson([1, 2]), None, "array of laws"),
        (stats.poisson(1, loc=0.5), None, "off the whole numbers"),
        (stats.poisson(1), 0, "tail is 0"),
        ([0.5, 0.5], None, "scipy.stats"),
    ],
)
def test_what_cannot_be_listed_is_refused(law, tail, message):
    with pytest.raises(sm.InputError, match=message):
        sm.distribution(law, tail)


def test_scipy_stats_is_not_imported():
    code = "import sys, structmdp as sm; sm.distribution; assert 'scipy.stats' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("when", ["drawn", "later", "everywhere"])
def test_an_unset_tail_moves_until_the_answer_settles(when):
    solution = sm.solve(partial(powers, when=when))

    assert solution.gain == pytest.approx(mean_power(1.8), rel=2e-6)
    assert solution.truncation.chosen and len(HALVES) == 40


@pytest.mark.parametrize("when", ["drawn", "later", "everywhere"])
def test_a_set_tail_is_measured(when):
    with pytest.warns(sm.TruncationWarning, match=r"0\.94% higher.*geom\(0\.5\).*Lower tail"):
        solution = sm.solve(partial(powers, 1.2, 0.01, when))

    assert solution.gain == pytest.approx(sum(0.6**k for k in range(1, 8)) + 0.6**7)
    assert solution.truncation.larger == pytest.approx(mean_power(1.2), rel=1e-4)


@pytest.mark.parametrize("when", ["drawn", "everywhere"])
def test_a_harmless_tail_has_settled(when):
    assert sm.solve(powers(1.1, when=when)).truncation.status == "settled"


def test_an_infinite_mean_does_not_pass_as_settled():
    with pytest.warns(sm.TruncationWarning, match="may be infinite"):
        assert not sm.solve(partial(powers, 2.5)).converged


def test_every_task_moves_the_cut():
    pair = [sm.Budget([1], at_most=1)]
    plain = sm.family(lambda: sm.Coupled([powers.function()] * 2, pair))
    nested = sm.family(lambda: sm.Coupled([powers()] * 2, pair))
    gains = [
        sm.evaluate(powers, lambda s: 0).gain,
        sm.sweep(powers, {"base": [1.8]})["gain"][0],
        sm.grow_caps(powers()).gain,
        sm.solve(plain).gain / 2,
        sm.solve(nested).gain / 2,
    ]

    assert gains == pytest.approx([mean_power(1.8)] * 5, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Some of the model's numbers")
def test_exact_arithmetic_is_at_the_moved_cut():
    assert float(sm.solve(powers, exact=True).gain) == pytest.approx(mean_power(1.8), rel=2e-6)


def test_without_a_family_the_cut_is_not_measured():
    assert sm.solve(powers.function(1.1)).truncation.status == "not measured"
    for model in (powers.function(1.1, 0.01), powers.function(1.8)):
        with pytest.warns(sm.TruncationWarning, match="not measured: geom.*@family"):
            sm.solve(model)
    with pytest.raises(sm.InputError, match="@family"):
        sm.solve(powers.function(), uncapped=True)


def test_a_cached_copy_does_not_pass_as_settled():
    copy = cache(lambda: list(sm.distribution(stats.geom(0.5), 0.01)))
    model = sm.family(lambda: sm.build(0, [0], lambda s, a: [(p, 0, k) for k, p in copy()]))

    with pytest.warns(sm.TruncationWarning, match="not measured: the family keeps a copy"):
        sm.solve(model)


@pytest.mark.parametrize(("base", "is_skipped"), [(1.0, True), (1.8, False)])
def test_a_large_model_is_solved_again_only_if_its_tail_costs(base, is_skipped):
    @sm.family
    def ring():  # the law is read as arrays, so that no outcome shows its cost
        cost = HALVES.probabilities @ base**HALVES.values
        moves = np.full((330, 2, 330), 1 / 330)
        return sm.from_arrays(moves, costs=np.tile([cost, 2 * cost], (330, 1)))

    solution = sm.solve(ring)

    assert solution.gain == pytest.approx(mean_power(base), rel=1e-4)
    assert ("under 1e-09" in str(solution.truncation)) == is_skipped


def test_a_cap_that_matters_is_not_blamed_on_the_tail():
    with pytest.warns(sm.TruncationWarning, match=r"of the cost\. Raise cap\.$"):
        sm.solve(queue(cap=2))


def test_nothing_is_proved_of_a_cut_law():
    best = sm.solve(queue(), uncapped=True)

    assert best.evidence == "estimated" and "cut at a tail" in best.untruncated.reason
    assert best.gain == pytest.approx(0.4 + 0.4**2 / (2 * 0.6) + 2 * 0.4)  # M/D/1
    with pytest.raises(sm.InputError, match="cut at a tail"):
        sm.verify.formula(queue, "gain", assume=["price > 0"])
    assert "every law of draw" in sm.verify.prove(queue, ["price > 0"], ["monotone_value"]).scope


def test_removing_the_cut_follows_a_cost_that_all_states_share():
    best = sm.solve(powers(1.6, when="everywhere"), uncapped=True)

    assert best.converged and best.gain == pytest.approx(mean_power(1.6), rel=1e-7)


def test_the_measurement_is_saved(tmp_path):
    solution = sm.solve(powers(1.1))
    sm.save_solution(solution, tmp_path / "best.npz")

    assert sm.load_solution(tmp_path / "best.npz").truncation.caps == solution.truncation.caps
    assert list(pickle.loads(pickle.dumps(HALVES))) == list(HALVES)


def test_the_command_line_moves_the_cut(cli):
    found = cli("solve", f"{__file__}:powers", "--json").json

    assert found["gain"] == pytest.approx(mean_power(1.8), rel=2e-6)
    assert found["caps"]["tail"] < 1e-12


@pytest.mark.filterwarnings("ignore:Some of the model's numbers")
def test_exact_rates_are_at_the_moved_cut():
    @sm.family
    def jumps():
        return sm.ContinuousTime(0, [0], lambda s, a: [(p, k % 2, 1.8**k) for k, p in HALVES])

    assert float(sm.solve(jumps, exact=True).gain) == pytest.approx(mean_power(1.8), rel=2e-6)


def test_a_law_that_an_arm_reads_beside_a_shared_state_is_noticed():
    shared = sm.Shared(0, lambda value, used: [(1, 1 - value)])
    arm = sm.build(0, [0, 1], lambda s, a, v: [(p, k % 2, k) for k, p in HALVES], given=shared)
    system = sm.Coupled([arm] * 2, [sm.Budget([1], at_most=1)], shared=shared)

    assert sm.solve(system).truncation.status == "not measured"


def paying(law):
    @sm.family
    def model(c=1):
        def step(s, is_worse):
            for k, chance in law:
                yield chance, 1 - s, c * k + is_worse

        return sm.build(0, [0, 1], step)

    return model


@pytest.mark.parametrize("law", [stats.binom(12, 0.3), stats.poisson(2)])
@pytest.mark.parametrize(
    "task",
    [
        lambda model: sm.verify.formula(model, "gain", "c > 0"),
        lambda model: sm.regions(model, "c", 1, 2),
    ],
)
def test_nothing_is_proved_from_scipys_rounding(law, task):
    with pytest.raises(sm.InputError, match="write out its values") as refusal:
        task(paying(sm.distribution(law)))

    assert "Narrow" not in str(refusal.value) and "Assume" not in str(refusal.value)


def test_no_theorem_rests_on_scipys_rounding():
    """The mean is 3.6, but for rounding. A proof must hold under every law, so there is none."""
    law = sm.distribution(stats.binom(12, 0.3))

    def model(c=1):
        return sm.build(0, [0], lambda s, a: [(p, 1 - s, c * s * (k - 3.6)) for k, p in law])

    proofs = sm.verify.prove(model, ["c > 0"], ["V(1) >= V(0)", "V(1) <= V(0)"])

    assert [proof.verdict for proof in proofs] == ["unproved"] * 2


def test_a_law_of_the_users_own_numbers_is_traced():
    law = sm.distribution(stats.rv_discrete(values=([1, 5], [0.3, 0.7])))

    assert "19*c/5" in str(sm.verify.formula(paying(law), "gain", "c > 0"))


@pytest.mark.parametrize("n", [3, 5])
def test_scipys_rounding_breaks_no_tie(n):
    demand = sm.distribution(stats.binom(n, 0.5))  # both n // 2 and the next are medians

    def step(stock, order):
        for k, chance in demand:
            yield chance, max(stock + order - k, 0), abs(stock + order - k)

    verdict = sm.verify.base_stock(sm.build(0, lambda stock: range(7 - stock), step))

    assert (verdict.levels.S, verdict.evidence) == (n // 2, "within")


@pytest.mark.parametrize("concentration", [2, 50])
def test_a_circular_law_is_refused(concentration):
    with pytest.raises(sm.InputError, match="no distribution on the line"):
        sm.distribution(stats.vonmises(concentration), rounded=True)


class Shelf(NamedTuple):
    stock: int


def test_a_step_on_arrays_keeps_its_cut():
    law = sm.distribution(stats.poisson(2), tail=0.05)
    model = sm.build_vectorised(Shelf(range(2)), [0], lambda s, a: [(p, s, k) for k, p in law])

    with pytest.warns(sm.TruncationWarning, match="not measured: poisson"):
        sm.solve(model)


def test_a_negligible_tail_leaves_the_budget_to_the_other_caps():
    demand = sm.distribution(stats.poisson(5))

    @sm.family(caps={"stock": "cap"})
    def shop(cap=26):
        def step(s, order):
            for k, chance in demand:
                left = s.stock + order - k
                cost = 64 * (order > 0) + 50 * order + max(left, -90 * left)
                yield chance, Shelf(max(left, 0)), cost

        return sm.build(Shelf(0), lambda s: range(cap - s.stock + 1), step)

    solution = sm.solve(shop)

    assert solution.converged and solution.truncation.status == "settled"
