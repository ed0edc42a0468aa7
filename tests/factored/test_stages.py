"""What a stage may be and do, and what is said when it is wrong."""

import itertools
import warnings
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pytest
from scipy.stats import geom

import structmdp as sm
from factored.random_stages import twin

STOCK = {"stock": range(4)}


def sell(stock):
    yield 0.5, {"stock": max(stock - 1, 0)}, stock
    yield 0.5, {}, stock + 3 * (stock == 0)


def order(stock, action):
    yield 1, {"stock": stock + action}, action


def room(stock):
    return range(4 - stock)


def same_rows(model, flat):
    assert list(model.states) == list(flat.states)
    assert abs(model.transitions - flat.transitions).max() < 1e-15
    np.testing.assert_allclose(model.cost, flat.cost, atol=1e-14)


class Lot(NamedTuple):
    new: int
    old: int


def test_a_stage_on_arrays_gives_the_rows_of_the_same_stage_called_singly():
    variables = {"lot": [*map(Lot._make, itertools.product(range(3), repeat=2))]}
    variables |= {"open": [False, True], "price": [0.5, 1.5], "mood": ["calm", "wild"]}

    def stages(least, where, negated):
        def trade(lot, open, price, action):
            for wanted, chance in enumerate([0.2, 0.3, 0.5]):
                sold = least(lot.old, wanted) * open
                sets = {"left": (lot.new, (lot.old - sold, price * 2)), "open": negated(open)}
                yield chance, sets, action - price * sold

        def age(left, mood, action):
            wild = where(mood == "wild", 0.25, 0)
            yield wild, {"lot": (action, 0), "mood": "calm"}, {"lost": left[1][0]}
            yield 1 - wild, {"lot": (action, left[0]), "price": 2 - left[1][1] / 2}, {}

        return [trade, age]

    singly = stages(min, lambda test, a, b: a if test else b, lambda x: not x)
    at_once = [*map(sm.on_arrays, stages(np.minimum, np.where, np.invert))]

    same_rows(sm.build_factored(variables, range(3), at_once), twin(variables, range(3), singly))


@pytest.mark.parametrize("marked", [lambda stage: stage, sm.on_arrays])
def test_a_stage_may_fail_on_values_that_never_occur_together(marked):
    def split(stock, action):
        yield 1, {"kept": stock - action, "shipped": action}, 0

    def join(kept, shipped):  # most pairs would pass the top, or fall below 0
        yield 1, {"stock": kept + shipped}, shipped

    given = STOCK, lambda stock: range(stock + 1)
    stages = [marked(split), marked(join), sell]

    same_rows(sm.build_factored(*given, stages), twin(*given, [split, join, sell]))


def rarely(stock):
    yield 1, {"risk": 0}, 0
    yield 1e-200, {"risk": 1}, 0


def again(risk):
    yield 1, {"risk": 0}, 0
    yield 1e-200, {"risk": 2 * risk}, 0


def misspelt(stock):
    yield 1, {"stok": 0}, 0


def short(stock):
    yield 1 - 0.1 * (stock == 2), {}, 0


def halfway(stock):
    yield 0.5, {"extra": 1}, 0
    yield 0.5, {}, 0


@pytest.mark.parametrize(
    ("actions", "stages", "words"),
    [
        (
            range(2),
            [order],
            r"stage order, stock=3, action=1: stock is set to 4, which is not among",
        ),
        (range(2), [sm.on_arrays(order)], r"stage order, stock=3, action=1: stock is set to 4"),
        ([0], [short], r"stage short, stock=2: probabilities sum to 0\.9,"),
        ([0], [sm.on_arrays(short)], r"stage short, stock=2: probabilities sum to 0\.9,"),
        ([0], [lambda: [(1.5, {}, 0), (-0.5, {}, 0)]], r"stage 1: a probability is -0\.5"),
        ([0], [sm.on_arrays(lambda: [(1.5, {}, 0), (-0.5, {}, 0)])], r"a probability is -0\.5"),
        ([0], [lambda stock: [(1, {}, np.inf if stock else 0)]], r"stock=1: cost is inf"),
        ([0], [lambda stock: [(1, stock, 0)]], r"stock=0: it gave \(1, 0, 0\)"),
        ([0], [lambda stock: None], "it gave None"),
        ([0], [lambda stock: [(1, {"stock": [0]}, 0)]], "not hashable"),
        ([0], [misspelt], "stage misspelt: 'stok' is set, but it is no variable"),
        ([0], [lambda stok: []], "reads 'stok', which is no variable"),
        ([0], [halfway, lambda extra: [(1, {}, extra)]], "stock=0: an outcome does not set extra"),
        ([0], [lambda: [(1, {"action": 0}, 0)]], "cannot set the action"),
        (lambda stock: range(stock), [sell], "one or more actions at stock=0"),
        ([0], [rarely, again, lambda risk: [(1, {"stock": 2 * risk}, 0)]], "stage 3, risk=2"),
    ],
)
def test_a_fault_names_the_stage_and_what_it_read(actions, stages, words):
    with pytest.raises(sm.ModelError, match=words):
        sm.build_factored(STOCK, actions, stages)


def test_the_users_own_error_keeps_its_kind_and_gains_the_place():
    def divide(stock):
        yield 1, {}, 1 / (stock - 2)

    with pytest.raises(ZeroDivisionError) as caught:
        sm.build_factored(STOCK, [0], [sell, divide])

    assert caught.value.__notes__ == ["In stage divide, stock=2."]


@pytest.mark.parametrize("initial", [{"stock": 2}, (2,), {(2,): 1.0}])
def test_the_start_is_given_by_name_by_state_or_by_law(initial):
    model = sm.build_factored(STOCK, room, [order, sell], initial=initial)

    assert sm.solve(model, horizon=1).value == pytest.approx(2)


def test_exact_answers_multiply_the_numbers_as_typed_and_survive_a_rebound_name():
    chance = 0.1

    def flip(stock):
        yield chance, {"stock": 1}, 0
        yield 0.9, {"stock": 0}, 0

    def keep(stock):
        yield 0.3, {}, stock
        yield 0.7, {"stock": 0}, 0

    model = sm.build_factored({"stock": [0, 1]}, [0], [flip, keep])
    assert sm.solve(model, exact=True).gain == Fraction(3, 100)
    chance = 0.5
    assert float(sm.solve(model, exact=True).gain) == pytest.approx(0.03)


def test_a_large_constant_in_a_stage_leaves_the_policy_its_digits():
    def fee():
        yield 1, {}, 1e13

    wide = STOCK | {"idle": range(150)}
    plain, raised = (sm.build_factored(wide, room, [order, sell, *x]) for x in ([], [fee]))
    own, found = (sm.solve(model, discount=0.9).polish() for model in (plain, raised))

    assert found.lower <= own.value + 1e14 <= found.upper
    assert (found.optimal() == own.optimal()).all()


def test_a_tail_is_a_cap_of_a_factored_model():
    @sm.family
    def fines(tail=None):
        law = sm.distribution(geom(0.5), tail)
        return sm.build_factored(STOCK, [0], [lambda: ((p, {}, 1.8**k) for k, p in law)])

    # The mean of 1.8^k is 0.9/(1 − 0.9).
    assert sm.solve(fines).gain == pytest.approx(9, rel=1e-4)
    with pytest.warns(sm.TruncationWarning, match="tail"):
        assert sm.solve(fines(0.01)).gain < 6


@pytest.mark.filterwarnings("ignore::structmdp.AccuracyWarning")
@pytest.mark.parametrize("size", [10**4, 10**9])
def test_costs_that_cancel_between_stages_widen_the_bracket(size):
    def model(fee):
        stages = [
            lambda stock: [(1, {}, size * stock)],
            lambda stock: [(1, {}, fee(stock))],
            lambda stock: [(1, {"stock": 1}, -size * stock)],
        ]
        return sm.build_factored(STOCK, [0], stages, initial=(3,))

    rising = model(lambda stock: Fraction(1 + stock, 10))
    for asked, truth in ({}, 2), ({"horizon": 2}, 6), ({"until": [(1,)]}, 4):
        for found in sm.solve(rising, **asked), sm.evaluate(rising, lambda s: 0, **asked):
            assert found.lower <= Fraction(truth, 10) <= found.upper < found.lower + 1e-11 * size
            assert found.converged == (size < 10**6)

    assert sm.solve(rising, exact=True).gain == Fraction(1, 5)
    assert not sm.verify.monotone_cost(model(lambda stock: Fraction(3, 10)), "stock").fails


def test_narrow_floats_are_summed_in_double_precision():
    costs = np.array([1234.5, 812.53125], dtype=np.float32)
    model = sm.build_factored(STOCK, [0], [lambda: [(0.3, {}, costs[0]), (0.7, {}, costs[1])]])

    assert sm.solve(model).gain == pytest.approx(0.3 * 1234.5 + 0.7 * 812.53125, rel=1e-14)


def test_arrays_hold_booleans_and_fractions_as_python_does():
    def count(up, on, share):
        yield 1, {"many": up & on}, (up + on) - (-up) + 10 * (share == Fraction(1, 3))

    variables = {"up": [False, True], "on": [False, True], "share": [Fraction(1, 3), 1]}
    stages = [sm.on_arrays(count), sm.on_arrays(lambda many: [(1, {}, 100 * ~many)])]
    model = sm.build_factored(variables, [0], stages)

    assert model.cost.tolist() == [110, 100, 111, 101, 112, 102, 13, 3]


def test_rows_that_are_not_offered_need_neither_run_nor_set_a_temporary():
    prices = np.arange(4)

    def pay(stock, action):
        yield 1, {"was": stock, "stock": stock + action}, prices[stock + action]

    def note(was, stock):
        yield 1, {"added": stock - was} if stock >= was else {}, 0

    stages = [sm.on_arrays(pay), note, lambda added: [(1, {}, 10 * added)]]
    model = sm.build_factored(STOCK, room, stages)

    assert model.costs()[1].tolist() == [1, 12, 23, np.inf]


def test_the_rows_keep_the_familys_caps():
    @sm.family(caps={"age": "cap"})
    def arm(cap=4):
        def step(age, action):
            yield 0.1 * action, {"age": 1}, age
            yield 1 - 0.1 * action, {"age": min(age + 1, cap)}, age

        return sm.build_factored({"age": range(1, cap + 1)}, [0, 1], [step])

    for ask in sm.whittle_indices, lambda model: sm.solve(model.flatten()):
        with pytest.warns(sm.TruncationWarning, match="cap"):
            ask(arm(4))


def test_a_stage_that_reads_too_much_is_told_so_before_it_runs():
    variables = {"stock": range(5000), "due": range(5000)}
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="of stock, due"):
        sm.build_factored(variables, [0], [lambda stock, due: pytest.fail("it ran")])


def test_a_stage_that_only_sets_variables_joins_the_random_one_before_it():
    def place(due, action):
        yield 1, {"arriving": due, "due": action}, action

    def receive(stock, arriving):
        yield 1, {"stock": min(stock + arriving, 3)}, 0

    given = STOCK | {"due": range(3)}, range(3), [place, sell, receive]
    model = sm.build_factored(*given)

    assert len(model.dynamics.stages) == 2
    same_rows(model, twin(*given))
