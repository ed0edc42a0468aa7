"""Base-stock and (s, S) policies, against published levels and against trying every policy."""

import json
import math
from fractions import Fraction
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import poisson

import structmdp as sm
from structmdp.verify import base_stock, discover, s_S


class Shelf(NamedTuple):
    stock: int


class Market(NamedTuple):
    stock: int
    regime: int


class Supply(NamedTuple):
    stock: int
    due: int


def backlogged(mean, fixed=64, backlog=9, cap=80, capacity=math.inf):
    """The action is the quantity ordered, and a unit held costs 1."""
    chances = poisson(mean).pmf(np.arange(int(mean + 8 * mean**0.5) + 5))

    def step(s, order):
        for demand, chance in enumerate(chances / chances.sum()):
            left = s.stock + order - demand
            cost = fixed * (order > 0) + max(left, -backlog * left)
            yield chance, Shelf(max(left, -25)), cost

    return sm.build(Shelf(0), lambda s: range(min(cap - s.stock, capacity) + 1), step)


def scripted(best, allowed, rewards=False):
    """A ring that no action steers. In each state the actions `best[state]` are the cheapest."""
    after = dict(zip(best, [*best][1:] + [*best][:1], strict=True))

    def step(s, action):
        yield 1, after[s], (-1 if rewards else 1) * (action not in best[s])

    return sm.build(next(iter(best)), allowed.__getitem__, step, rewards=rewards)


def follows(policy, allowed, stock, is_base_stock):
    """The least (s, S) of which this choice of quantities is the policy, by the definition."""
    for s, S in product(range(-1, 12), range(12)):
        wanted = {x: min(S - stock(x), max(allowed[x])) * (stock(x) <= s) for x in policy}
        if (s + 1 == S if is_base_stock else s < S) and policy == wanted:
            return s, S
    return None


@pytest.mark.parametrize(
    ("mean", "levels"),
    [(10, (6, 40)), (15, (10, 49)), (20, (14, 62)), (21, (15, 65)), (24, (18, 54))],
)
def test_the_levels_are_the_published_ones(mean, levels):
    # Zheng and Federgruen, Finding Optimal (s, S) Policies Is About as Simple as Evaluating a
    # Single Policy, which repeats Veinott and Wagner's instances with means from 21.
    solution = sm.solve(backlogged(mean))

    assert s_S(solution).levels == levels
    assert base_stock(solution).fails


def test_an_action_may_be_the_level():
    verdict = s_S(sm.builtin("inventory")(6, 5, 1, 4, cap=25))

    assert verdict.levels == (4, 10)
    assert "With s = 4 and S = 10, it orders up to S when stock ≤ s" in str(verdict)


def test_without_a_fixed_cost_the_level_is_the_newsvendors():
    verdict = base_stock(backlogged(5, fixed=0, cap=20))

    assert poisson(5).ppf(9 / 10) == verdict.levels.S
    assert verdict.statement == "Some optimal policy is a base-stock policy in stock."


def test_a_capacity_makes_it_modified_and_raises_the_level():
    verdict = base_stock(backlogged(5, fixed=0, cap=30, capacity=7))

    assert verdict.statement == "Some optimal policy is a modified base-stock policy in stock."
    assert poisson(5).ppf(9 / 10) < verdict.levels.S


@pytest.mark.parametrize("up_to", [False, True])
def test_verdicts_agree_with_trying_every_optimal_policy(up_to, either_arithmetic):
    outcomes = set()
    for seed in range(150):
        random = np.random.default_rng(seed)
        states = [Shelf(x) for x in sorted(random.choice(6, 4, replace=False).tolist())]
        allowed = {x: range(int(random.choice([1, 2, 3, 5, 5]))) for x in states}
        s, S = sorted(random.integers(6, size=2).tolist())
        best = {}
        for x, own in allowed.items():  # a policy of the form, spoilt in places, and ties
            usual = min(S - x.stock, own[-1]) * (x.stock <= s)
            best[x] = {a for a in own if random.random() < (0.85 if a == usual else 0.2)} or {
                own[-1]
            }
        given = (
            {x: [a + up_to * x.stock for a in own] for x, own in table.items()}
            for table in (best, allowed)
        )
        solution = sm.solve(scripted(*given, rewards=seed % 3 == 0), discount=0.5)
        for check in (base_stock, s_S):

            def fits(among, best=best, allowed=allowed, check=check):
                choices = product(*map(best.get, among))
                policies = (dict(zip(among, own, strict=True)) for own in choices)
                found = (follows(p, allowed, sum, check is base_stock) for p in policies)
                return sorted(filter(None, found))

            verdict, levels = check(solution, up_to=up_to), fits(states)

            assert verdict.status == ("holds" if levels else "fails"), (seed, verdict)
            if not levels:
                shown = verdict.counterexample.states
                assert not fits(shown), (seed, verdict)
                assert all(fits([x for x in shown if x != spare]) for spare in shown)
            elif levels[0][0] >= 0:
                assert levels[0][1] == verdict.levels.S, (seed, verdict)
                assert check is base_stock or verdict.levels == levels[0]
            outcomes.add((check, verdict.status, "modified" in verdict.statement))
    assert len(outcomes) == 6


@pytest.mark.parametrize("horizon", [1, 2, 3])
def test_each_stage_agrees_with_backward_induction_in_fractions(horizon):
    outcomes = set()
    for seed in range(25):
        random = np.random.default_rng(seed)
        fixed, held = int(random.integers(4)), random.integers(5, size=5).tolist()
        allowed = {Shelf(x): range(5 - x) for x in range(5)}

        def step(s, order, fixed=fixed, held=held):
            for demand in range(3):
                left = max(s.stock + order - demand, 0)
                yield Fraction(1, 3), Shelf(left), fixed * (order > 0) + held[s.stock + order]

        value = dict.fromkeys(allowed, 0)
        for _ in range(horizon):
            q = {
                x: [sum(p * (cost + value[y]) for p, y, cost in step(x, a)) for a in own]
                for x, own in allowed.items()
            }
            value = {x: min(q[x]) for x in q}
        best = ([a for a in allowed[x] if q[x][a] == value[x]] for x in q)
        policies = (dict(zip(q, own, strict=True)) for own in product(*best))
        truth = any(follows(policy, allowed, sum, False) for policy in policies)
        solution = sm.solve(sm.build(Shelf(0), allowed.get, step), horizon=3)

        assert s_S(solution.at(3 - horizon)).status == ("holds" if truth else "fails"), seed
        outcomes.add(truth)
    assert outcomes == {True, False}


def test_the_levels_may_depend_on_another_variable():
    levels = {0: (1, 3), 1: (0, 4), 2: (-1, 0)}
    best = {Market(x, k): [(S - x) * (x <= s)] for k, (s, S) in levels.items() for x in range(5)}

    verdict = s_S(scripted(best, dict.fromkeys(best, range(5))), "stock")

    assert dict(verdict.stock_levels) == {0: (1, 3), 1: (0, 4), 2: (-math.inf, -math.inf)}
    assert "By regime: at 0, (1, 3); at 1, (0, 4); at 2, no order." in str(verdict)
    assert verdict.to_dict()["levels"][1] == {"at": {"regime": 1}, "s": 0, "S": 4}
    with pytest.raises(sm.InputError, match="depend on regime"):
        _ = verdict.levels


def with_lead_time(floor=-math.inf, least=0):
    """Demand is 0, 1 or 2, and an order is on the shelf after the next period's.

    Demand beyond the `floor` is lost, and an order must bring the position to `least`.
    """

    def step(s, order):
        for demand in range(3):
            left = s.stock - demand
            after = max(left, floor) + s.due
            yield Fraction(1, 3), Supply(after, order), max(left, -4 * left)

    return sm.build(Supply(0, 0), lambda s: range(max(least - sum(s), 0), 7 - sum(s)), step)


@pytest.mark.parametrize("position", [["stock", "due"], lambda s: s.stock + s.due])
def test_the_stock_may_be_the_inventory_position(position):
    # The level is the 4/5 quantile of three periods' demand: P(≤ 3) = 17/27 and P(≤ 4) = 23/27.
    assert base_stock(with_lead_time(), position).levels.S == 4


def test_discovery_finds_the_position_and_says_that_lost_sales_break_it():
    kept, lost = (str(discover(with_lead_time(floor))) for floor in (-math.inf, 0))

    assert "is a base-stock policy in stock + due.\n  With S = 4" in kept
    assert "fails (bounded): Some optimal policy is an (s, S) policy in stock + due." in lost


def test_where_a_floor_on_the_backlog_breaks_it_the_visited_states_have_levels():
    verdict = base_stock(with_lead_time(floor=-6, least=-99), ["stock", "due"])

    assert verdict.fails and verdict.stock_levels is None
    assert "In the states that the policy visits, with S = 4," in str(verdict)


def test_states_at_one_position_must_share_the_levels():
    best = {Supply(0, 0): [2], Supply(1, 0): [1], Supply(0, 1): [0], Supply(1, 1): [0]}

    verdict = s_S(scripted(best, dict.fromkeys(best, range(3))), ["stock", "due"])

    assert set(verdict.counterexample.states) == {Supply(1, 0), Supply(0, 1)}


def test_tenths_are_added_without_rounding():
    best = {Shelf(0.0): [0.3], Shelf(0.1): [0.2], Shelf(0.2): [0.1], Shelf(0.3): [0.0]}

    assert base_stock(scripted(best, dict.fromkeys(best, (0.0, 0.1, 0.2, 0.3)))).levels == (
        0.2,
        0.3,
    )


def test_a_batch_that_overshoots_or_a_disposal_is_not_of_the_form():
    batches = {Shelf(0): [2], Shelf(1): [2], Shelf(2): [0]}
    disposal = {Shelf(0): [1], Shelf(1): [0], Shelf(2): [-1]}

    assert s_S(scripted(batches, dict.fromkeys(batches, (0, 2, 4)))).fails
    assert "down to 1 at stock=2" in str(
        s_S(scripted(disposal, dict.fromkeys(disposal, (-1, 0, 1))))
    )


@pytest.mark.parametrize(("mixed", "holds"), [(2, True), (1, False)])
def test_a_given_policy_may_randomise_only_at_s(mixed, holds):
    def policy(s):
        order = (6 - s.stock) * (s.stock <= 2)
        return {order: 0.5, 0: 0.5} if s.stock == mixed else order

    assert s_S(sm.evaluate(backlogged(2, cap=8), policy)).holds == holds


def test_check_names_the_policy_and_its_k_convexity(cli):
    lines = json.loads(cli("check", "inventory", "--no-truncation", "--json").stdout)

    assert lines[0]["levels"] == [{"at": {}, "s": 6, "S": 40}]
    assert (lines[1]["verdict"], lines[1]["least_k"]) == ("holds", 64)
    assert not any("in the order" in line["property"] for line in lines)


def admission():
    """To admit below a threshold is, in form only, to order one unit up to a level."""

    def step(jobs, admit):
        for served in (0, 1):
            yield 0.5, max(jobs + admit - served, 0), jobs - 6 * admit

    return sm.build(0, lambda jobs: [0, 1] if jobs < 9 else [0], step)


def powers():
    """The power falls as 2, 1, 0 with the age, which it does not raise."""
    best = {age: [max(2 - age, 0)] for age in range(5)}
    return scripted(best, dict.fromkeys(best, range(3)))


def refusal():
    """To refuse a customer keeps the stock up, but is no order."""

    def events(s, refuse):
        yield 1, Shelf(min(s.stock + 1, 12)), 0
        yield 0.6, Shelf(max(s.stock - 1, 0)), 100 * (s.stock == 0)
        yield 0.6, Shelf(s.stock - 1 + refuse), 10 * refuse

    return sm.ContinuousTime(Shelf(0), lambda s: [0, 1] if s.stock else [1], events)


@pytest.mark.parametrize("model", [admission, powers, refusal])
def test_discovery_sees_no_inventory_policy_where_nothing_is_ordered(model):
    solution = sm.solve(model())

    assert base_stock(solution)
    assert not any(word in str(discover(solution)) for word in ("base-stock", "(s, S)", "K-con"))


def test_an_order_must_be_a_number():
    with pytest.raises(sm.InputError, match="An order must be a number, and not 'run'"):
        s_S(sm.builtin("replacement")())


def test_discovery_does_not_read_pallets_as_levels():
    def step(s, order):
        for demand in range(4):
            left = s.stock + order - demand
            yield 0.25, Shelf(max(left, 0)), 5 * (order > 0) + max(left, -10 * left)

    def pallets(s):
        return [order for order in (0, 8, 12) if s.stock + order <= 15]

    found = discover(sm.build(Shelf(0), pallets, step, states=map(Shelf, range(16))))

    assert [v.status for v in found if "(s, S)" in v.statement] == ["fails"]


def with_levels(after_ordering):
    def step(s, level):
        for demand in range(4):
            left = after_ordering(s.stock, level) - demand
            yield 0.25, Shelf(max(left, 0)), max(left, -4 * left)

    return sm.build(Shelf(0), range(8), step)


@pytest.mark.parametrize("up_to", [True, None])
def test_a_level_below_the_stock_orders_nothing_unless_it_disposes(up_to):
    keeps = base_stock(sm.evaluate(with_levels(max), lambda s: 3), up_to=up_to)
    disposes = base_stock(sm.evaluate(with_levels(lambda _, to: to), lambda s: 3), up_to=True)

    assert keeps.levels.S == 3
    assert disposes.fails and "down to 3" in str(disposes)


def test_an_order_that_is_sold_on_arrival_is_no_level():
    model = sm.build(Supply(0, 0), range(4), lambda s, order: [(1, Supply(0, order), order)])

    assert "base-stock" not in str(discover(sm.evaluate(model, lambda s: 2 * (s.due < 2) or s.due)))


def test_discovery_reads_a_level_from_the_transitions():
    assert discover(with_levels(max))[0].levels.S == 3


@sm.family(caps={"stock": "cap"})
def shop(cap, held=1):
    def step(s, order):
        for demand in range(1, 10):
            left = s.stock + order - demand
            cost = 64 * (order > 0) + 5 * order + max(held * left, -25 * left)
            yield 1 / 9, Shelf(max(left, 0)), cost

    return sm.build(Shelf(0), lambda s: range(cap - s.stock + 1), step)


@pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
def test_levels_that_the_cap_forces_are_not_confirmed():
    forced, moving = s_S(shop(27)), s_S(shop(27, held=0))

    assert forced.levels == s_S(shop(60), truncation=False).levels == (4, 28)
    assert "At cap=27 they differ" in str(forced)
    assert s_S(shop(27), truncation=False).levels == (4, 27)
    assert moving.status == "inconclusive" and "move with the caps" in moving.reason
