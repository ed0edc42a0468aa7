"""A trace has the model's own equations, or the model is refused with the line at fault."""

import dataclasses
import linecache
import math
import random
import re
from fractions import Fraction

import numpy as np
import pytest

import structmdp as sm
from mdp_core.symbolic import TraceError, leaf_at, trace
from proofs import pitfalls
from proofs.families import SENSOR, Age, Queue, sensor, sensor_with


def texts(facts):
    return sorted(map(str, facts))


def test_a_removed_cap_leaves_no_guard_and_a_named_one_does():
    free, capped = trace(sensor, SENSOR), trace(sensor, [*SENSOR, "cap >= 1"])

    ((guard, row),) = free.outcomes(("send",))
    assert not guard and str(row.cost) == "age + price"
    assert [(str(p), str(to)) for p, (to,) in row.moves] == [
        ("success", "1"),
        ("1 - success", "age + 1"),
    ]
    assert texts(free.inside) == ["age >= 1"]
    assert texts(capped.inside) == ["age >= 1", "cap >= age"]
    assert len(list(capped.outcomes(("send",)))) == 2


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("energy-harvesting", {"harvest": Fraction(1, 3), "capacity": 3, "cap": 5}),
        ("slow-server", {"arrival": Fraction(2, 7), "slow": Fraction(1, 9), "cap": 4}),
        ("tandem", {"arrival": Fraction(5, 3), "cap": 3}),
        ("channel-aware", {"age_cap": 2}),
    ],
)
def test_a_trace_at_numbers_is_the_built_model(name, values):
    found = trace(sm.builtin(name), list(values))
    built = sm.builtin(name)(**values)
    model = built.uniformise() if found.rate else built.flatten()
    columns = np.array([model.states.column(v) for v in found.variables]).T.tolist()
    clock = model.clock.rate if found.rate else 1

    for row, (s, a) in enumerate(zip(model.row_state, model.row_action, strict=True)):
        at = values | dict(zip(found.variables, columns[s], strict=True)) | {found.rate: clock}
        action = model.actions[a]
        traced = leaf_at(found.rows[action if found.owners else (action,)], at)
        chances = np.zeros(model.n_states)
        for weight, target in traced.moves:
            chances[columns.index([x.at(at) for x in target])] += weight.at(at) / clock
        assert chances == pytest.approx(model.transitions[[row]].toarray()[0])
        assert float(traced.cost.at(at)) == pytest.approx(model.cost[row])


def test_a_check_of_the_parameters_becomes_an_assumption():
    def guarded(success=0.5, price=2.0):
        if not isinstance(success, int | float) or not 0 < success <= 1:
            raise ValueError(f"success={success}")
        assert price > 1 or success < 0.5
        return sensor(success, price)

    found = trace(guarded, ["success", "price"])

    assert sorted(map(texts, found.assumptions)) == [
        ["price > 1", "success < 1/2"],
        ["success <= 1"],
        ["success > 0"],
    ]


def test_a_symbol_is_whole_if_it_enters_a_state_and_real_if_it_is_only_compared():
    def tank(size=4, alarm=2):
        def step(level, action):
            return [(1, min(level + 1, size), level > alarm)]

        return sm.build(0, ["fill"], step)

    found = trace(tank, ["size >= 1", "alarm >= 0"])

    assert found.setting.whole == {"size"}
    assert texts(found.inside) == ["size >= state", "state >= 0"]


def test_labels_tables_division_and_numpy_are_traced():
    @dataclasses.dataclass(frozen=True)
    class Link:
        quality: str
        slot: int

    def link(up=2.0, down=1.0):
        def step(s, action):
            cost = [5, 7, 11][s.slot] + {"good": 0, "bad": 1}[s.quality] + np.minimum(s.slot, 1)
            yield up / (up + down), Link("good", (s.slot + 1) % 3), cost
            yield down / (up + down), Link("bad", s.slot), cost

        return sm.build(Link("good", 0), ["run"], step)

    found = trace(link, ["up > 0", "down > 0"])
    at = {"up": 3, "down": 1, "quality": found.labels["quality"].index("bad"), "slot": 2}
    row, total = leaf_at(found.rows["run",], at), found.total.at(at)

    assert Fraction(row.cost.at(at), total) == 13
    assert [(Fraction(p.at(at), total), to[1].at(at)) for p, to in row.moves] == [
        (Fraction(3, 4), 0),
        (Fraction(1, 4), 2),
    ]


def test_components_made_in_a_loop_keep_their_own_parameters():
    def pair(first=0.5, second=0.7):
        arms = []
        for chance in (first, second):

            def step(s, action):
                return [(chance, 0, s), (1 - chance, 1, s)]  # noqa: B023

            arms.append(sm.build(0, ["run"], step))
        return sm.Coupled(arms)

    ((_, row),) = trace(pair, ["0 < first < 1", "0 < second < 1"]).outcomes(("run", "run"))

    assert str(row.moves[0][0]) == "first*second"


def test_a_table_that_is_changed_after_the_build_is_noticed():
    def stale(price=1.0):
        table = {"cost": price}
        model = sm.build(0, ["run"], lambda s, a: [(1, 0, table["cost"])])
        table["cost"] = 0
        return model

    with pytest.raises(TraceError, match="other outcomes on numbers"):
        trace(stale, ["price > 0"])


def swallowing(age, success):
    try:
        return math.log(age)
    except BaseException:
        return age


@pytest.mark.parametrize(
    ("cost", "words"),
    [
        (lambda age, success: math.sqrt(age), "takes float of age"),
        (lambda age, success: np.exp(success) * age, "NumPy's exp"),
        (lambda age, success: sum(range(age)), "counts or indexes with age"),
        (lambda age, success: {1: 5}.get(age, age), "hashes age"),
        (lambda age, success: age // 2, "rounds age"),
        (lambda age, success: age * (str(age) != "77"), "into text"),
        (lambda age, success: age * (isinstance(age, int) and age != 777), "symbol's type"),
        (lambda age, success: 1 / (age - 5000), "ZeroDivisionError"),
        (swallowing, "takes float of age"),
    ],
)
def test_what_needs_a_number_is_refused_with_its_line(cost, words):
    with pytest.raises(TraceError, match=rf"test_tracing.py, line \d+.*{words}"):
        trace(sensor_with(cost), SENSOR)


@pytest.mark.parametrize(
    "cost",
    [
        lambda age, success: 0 if type(age) is int and age > 10**6 else age,
        lambda age, success, draw=random.Random(0): age + draw.random(),  # noqa: B008
    ],
)
def test_a_step_that_differs_on_numbers_is_refused(cost):
    with pytest.raises(TraceError, match="other outcomes on numbers"):
        trace(sensor_with(cost), SENSOR)


def test_what_is_not_a_model_for_every_parameter_is_refused():
    def shop(arrival=1.0, service=1.0):
        def events(s, action):
            return [(arrival, Queue(s.jobs + 1), 0), (service * s.jobs, Queue(s.jobs - 1), 0)]

        return sm.ContinuousTime(Queue(0), ["run"], events)

    def leaky(p=0.5, q=0.5):
        return sm.build(Age(1), ["run"], lambda s, a: [(p, s, 0), (q, s, 1)])

    with pytest.raises(TraceError, match="may be negative"):
        trace(sensor, ["success > 0"])
    with pytest.raises(TraceError, match=r"sum to p \+ q"):
        trace(leaky, ["p > 0", "q > 0"])
    with pytest.raises(TraceError, match="has no bound"):
        trace(shop, ["arrival > 0", "service > 0"])
    with pytest.raises(TraceError, match="contradicts"):
        trace(sensor, ["price > 1", "price < 1"])


@pytest.mark.parametrize(
    "text", ["__import__('os').getcwd() > 0", "price.real > 0", "pricy > 0", "price >", "price + 1"]
)
def test_an_assumption_is_parsed_and_never_run(text):
    with pytest.raises(sm.InputError):
        trace(sensor, [text])


def test_a_sentinel_is_refused_at_its_test():
    with pytest.raises(
        TraceError, match=r"Offer\(offer=0\).*pitfalls.py, line (\d+).*with =="
    ) as found:
        trace(pitfalls.house, ["0 < p < 1"])

    line = int(re.search(r"line (\d+)", str(found.value))[1])
    assert "is SOLD" in linecache.getline(pitfalls.__file__, line)


def test_a_sentinel_beyond_every_search_is_refused():
    last = Age(5000)

    def far():
        def step(s, action):
            return [(1, last if s.age >= 4999 else Age(s.age + 1), 0 if s is last else s.age)]

        return sm.build(Age(1), ["run"], step)

    with pytest.raises(TraceError, match=r"Age\(age=5000\).*with =="):
        trace(far)


@pytest.mark.parametrize("edge", [6, 7003])
def test_a_test_that_rounding_decides_is_refused_near_or_far(edge):
    limit = edge / 10
    assert 0.1 * edge > limit

    with pytest.raises(TraceError, match=rf"age={edge}\).*the cost is 5, not 0.*whole numbers"):
        trace(sensor_with(lambda age, _: 5 * (0.1 * age > limit)), ["0 < success <= 1"])


def test_a_cache_gives_each_path_its_own_result():
    found = trace(pitfalls.cached)

    costs = [leaf_at(found.rows["go",], {"state": x}).cost.at({"state": x}) for x in range(-7, 8)]
    assert costs == [5] * 6 + [1] * 9


@pytest.mark.parametrize("listing", ["actions", "outcomes"])
def test_a_loop_over_a_removed_cap_is_refused_with_the_way_out(listing):
    @sm.family(caps={"state": "cap"})
    def stock(cap=4):
        def step(x, order):
            demands = [*range(cap if listing == "outcomes" else 2)]
            return [(1 / len(demands), max(min(x + order, cap) - d, 0), x) for d in demands]

        return sm.build(0, lambda x: range(cap - x + 1 if listing == "actions" else 2), step)

    with pytest.raises(TraceError, match=rf"The {listing} depend on a cap.*line \d+.*`cap == 10`"):
        trace(stock)
    assert trace(stock, ["cap == 4"]).inside
