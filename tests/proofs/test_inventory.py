"""Any order quantity and any law of demand: base stock and (s, S), on plain and factored models."""

import copy
from functools import cache

import numpy as np
import pytest
from scipy import stats

import structmdp as sm
from mdp_core.symbolic import TraceError, trace
from mdp_verify.proofs import checker, prover
from proofs import literature as models
from structmdp.verify import prove, recheck

LAW, COSTS = ["a >= 0", "b >= 0", "a + b <= 1"], ["c >= 0", "h > 0", "p >= 0"]
LOST = ["c >= 0", "h >= 0", "p >= c", "top >= 1"]
DEMAND = sm.distribution(stats.poisson(2))


@cache
def scarf():
    return prove(models.lost_sales, [*LOST, "K >= 0"], ["s_S", "k_convex(K)"])


@pytest.mark.parametrize(
    ("family", "assume", "properties"),
    [
        (models.backlog, LAW + COSTS, ["base_stock", "monotone_policy(decreasing)"]),
        (models.lost_sales, LOST, ["base_stock", "convex_value"]),
        (models.staged, COSTS, ["base_stock"]),
        (models.veinott_wagner, ["K >= 0", "h > 0", "p >= 0"], ["s_S"]),
        (models.listed_levels, [*LAW, "K >= 0", "h >= 0", "p >= 0"], ["threshold(none, stock)"]),
    ],
    ids=lambda given: getattr(given, "name", ""),
)
def test_a_published_theorem_is_proved(family, assume, properties):
    proofs = prove(family, assume, properties)

    assert proofs, proofs
    assert "left out without loss" not in proofs.criteria
    assert ("every law" in proofs.scope) == ("a >= 0" not in assume)


def test_scarfs_theorem_is_rechecked_and_holds_under_a_ragged_law():
    assert (
        scarf() and recheck(scarf().certificate, models.lost_sales) and recheck(scarf().certificate)
    )
    assert "whose action is the stock after ordering" in scarf()[0].statement

    x, law, v = np.arange(15), {0: 0.2, 4: 0.7, 9: 0.1}, np.zeros(15)
    for _ in range(6):
        g = sum(
            p * (np.maximum(x - d, 9 * (d - x)) + v[np.maximum(x - d, 0)]) for d, p in law.items()
        )
        q = np.where(x >= x[:, None], g + x - x[:, None] + 7 * (x > x[:, None]), np.inf)
        v, level = q.min(axis=1), q.argmin(axis=1)
        ordering = np.flatnonzero(level > x)
        assert [*ordering] == [*range(len(ordering))] and len({*level[ordering]}) == 1


@pytest.mark.parametrize(
    ("assume", "stated"),
    [
        (["h > 0", "p >= 4*h", "K >= h", "K <= 2*h", "c == 0"], "base_stock"),
        ([*LOST, "K >= 0"], "convex_value"),
        ([*LOST, "K >= 0"], "k_convex(K/2)"),
        (LOST, "monotone_policy(decreasing)"),  # the level rises with the stock
        (["c > 0", "h == 0", "p == -c"], "monotone_value(decreasing)"),  # a lost sale pays
    ],
)
def test_a_false_neighbour_is_not_proved_even_if_the_checker_accepts_anything(
    monkeypatch, assume, stated
):
    assert not prove(models.lost_sales, assume, stated)

    monkeypatch.setattr(checker.Checker, "check_theorem", lambda self, theorem: None)
    monkeypatch.setattr(prover.Houdini, "establish", lambda self, goals, pool: [])
    monkeypatch.setattr(prover.Prover, "plausible", lambda self, lemma: True)
    (proof,) = prove(models.lost_sales, assume, stated)

    assert not proof and "cross-check disagrees" in proof.reason


def test_the_second_opinion_reads_endless_actions(monkeypatch):
    monkeypatch.setattr(checker.Checker, "check_theorem", lambda self, theorem: None)
    monkeypatch.setattr(prover.Houdini, "establish", lambda self, goals, pool: [])

    (proof,) = prove(models.backlog, [*LAW, *COSTS, "K >= 1"], "base_stock")

    assert not proof and "cross-check disagrees" in proof.reason


def test_an_optimal_order_is_assumed_only_if_large_ones_may_be_free():
    proofs = prove(models.backlog, [*LAW, "c >= 0", "h >= 0", "p >= 0"], "convex_value")

    assert proofs and "left out without loss" in proofs.criteria


def nodes(tree):
    if isinstance(tree, dict):
        yield tree
    for part in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from nodes(part)


def first(certificate, key):
    return next(
        node for node in nodes([certificate["lemmas"], certificate["theorems"]]) if key in node
    )


def foresee(certificate):
    lemma = certificate["lemmas"][0]
    lemma["proof"] = {"if": "draw >= 1", "then": lemma["proof"], "else": lemma["proof"]}


def skip_draw(certificate):
    node = first(certificate, "draw")
    leaf = next(own for own in nodes(node["cases"]) if "rest" in own)
    node.clear()
    node |= leaf


def free_orders(certificate):
    for node in nodes(certificate["stages"]["decision"]):
        node |= {"cost": "0"} if "cost" in node else {}


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (foresee, "foresees the draw"),
        (skip_draw, "leaves out the draw"),
        (free_orders, "do not make up"),
        (lambda c: first(c, "after").pop("after"), "another stage|draw|identity"),
        (lambda c: first(c, "amount").update(amount="top + 1"), "not one that will do"),
        (lambda c: first(c, "with")["with"].__setitem__(0, "1/2"), "not whole"),
        (lambda c: first(c, "with")["with"].__setitem__(0, "-1"), "outside"),
        (lambda c: c["lemmas"][0]["where"].append("_q0 >= 0"), "malformed"),
        (lambda c: c["model"].update({"least quantities": ["stock - 1"]}), "no action"),
        (lambda c: c["theorems"][0]["property"].update(name="base_stock"), "no proof"),
        (lambda c: c["theorems"][1]["property"].update(constant="0"), "identity"),
    ],
)
def test_each_rule_stops_a_forgery(forge, words):
    forged = copy.deepcopy(scarf().certificate)
    forge(forged)

    with pytest.raises(checker.Invalid, match=words):
        recheck(forged)


@sm.family(caps={"state": "cap"})
def guessing(reward=1, cap=9):
    """Whoever saw the draw first would earn the reward at every level but 0, which pays half."""

    def step(level, guess):
        for drawn, chance in DEMAND:
            won = (drawn > 0) == guess if level else 0.5
            yield chance, level, -reward * won * (level < 2) - reward * (level >= 2)

    return sm.build({0: 0.25, 1: 0.25, 2: 0.5}, [False, True], step)


def test_an_action_is_chosen_before_the_draw():
    proofs = prove(guessing, "reward > 0", ["V(1) >= V(2)", "V(1) <= V(2)"])

    assert [proof.verdict for proof in proofs] == ["proved", "unproved"]


def twice(s, a):
    return [(p * q, min(d + e, 3), 0) for d, p in DEMAND for e, q in DEMAND]


def mean(s, a):
    cost = sum(d * p for d, p in DEMAND)
    return [(p, min(d, 3), cost) for d, p in DEMAND]


def largest(s, a):
    top = max(d for d, _ in DEMAND)
    return [(p, min(top, 3), 0) for _, p in DEMAND]


def likely(s, a):
    return [(p, int(p > 0.1), 0) for _, p in DEMAND]


@pytest.mark.parametrize("step", [twice, mean, largest, likely])
def test_a_law_that_is_not_simply_averaged_over_is_refused(step):
    with pytest.raises(TraceError, match=r"stays unknown only if|other outcomes"):
        trace(lambda: sm.build(0, [0], step), shortest_law=0)


def test_what_holds_only_under_the_models_own_law_is_proved_under_that():
    chances = [0.1] * 10

    def model(c=1):
        return sm.build(
            {0: 0.5, 1: 0.5},
            [0],
            lambda s, a: [(p, s, c * s * (d - 4)) for d, p in enumerate(chances)],
        )

    proofs = prove(model, "c > 0", "monotone_value")

    assert proofs and "law" not in proofs.scope


def test_a_factored_model_has_the_formula_of_its_plain_twin():
    @sm.family(caps={"age": "cap"})
    def sensor(success=0.7, cap=30):
        def send(action):
            yield success * action, {"fresh": True}, 0
            yield 1 - success * action, {"fresh": False}, 0

        def grow(age, fresh):
            yield 1, {"age": 1 if fresh else min(age + 1, cap)}, age

        return sm.build_factored({"age": range(1, cap + 1)}, [0, 1], [send, grow])

    index = sm.verify.formula(sensor, "index", "0 < success <= 1")

    assert sm.verify.equal(index, "success*age*(age - 1)/2 + age").evidence == "proved"


@pytest.mark.parametrize(
    ("cost", "later", "words"),
    [
        (lambda x: x, lambda x: np.minimum(x + 1, 5), None),
        (lambda x: 1 * ((x > 1) + (x > 2)) - (x > 2), lambda x: np.minimum(x + 1, 5), "cost"),
        (lambda x: x, lambda x: np.minimum(x + 1, np.max(x)), "next states"),
    ],
    ids=["entry by entry", "a sum of comparisons is their or", "the greatest entry"],
)
def test_a_stage_on_arrays_is_traced_only_if_single_numbers_give_the_same(cost, later, words):
    def machine(price=1.0):
        @sm.on_arrays
        def wear(x, action):
            yield 1, {"x": np.where(action == "fix", 0, later(x))}, price * cost(x)

        return sm.build_factored({"x": range(6)}, ["run", "fix"], [wear])

    if words is None:
        assert prove(machine, "price > 0", "monotone_value")
    else:
        with pytest.raises(TraceError, match=f"than on single numbers: the {words}"):
            prove(machine, "price > 0", "monotone_value")
