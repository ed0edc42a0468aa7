"""Written proofs, counterexamples and refusals say what is so, in the user's own names."""

import json
import re
from fractions import Fraction
from functools import cache
from itertools import product
from random import Random
from typing import NamedTuple

import numpy as np
import pytest

import structmdp as sm
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.typesetting import INDEX, Typesetter
from proofs import literature
from proofs.families import SENSOR, Age, sensor, sensor_with
from proofs.referee import Referee
from proofs.test_events import MAKE_TO_STOCK, SWITCHING, make_to_stock
from structmdp.verify import prove, recheck


def written(proofs, folder):
    proofs.save(folder / "proof.md")
    return (folder / "proof.md").read_text().replace(r"\textit{age}", "y")


RATES = ["arrival >= 0", "service >= 0"]
PUBLISHED = {
    "routing": (
        sm.builtin("routing"), RATES, ["threshold(second, first)", "threshold(first, second)"]
    ),
    "tandem": (make_to_stock, MAKE_TO_STOCK, SWITCHING),
    "admission": (
        sm.builtin("admission"), [*RATES, "reward >= 0", "holding >= 0"], "threshold(reject)"
    ),
    "shorter queue": (literature.parallel, ["lam > 0", "mu > 0"], "dominated(right) where x <= y"),
    "sensor": (sensor, [*SENSOR, "cap >= 1"], "threshold(send)"),
    "(s, S)": (
        literature.lost_sales,
        ["c >= 0", "h >= 0", "p >= c", "top >= 1", "K >= 0"],
        ["s_S", "k_convex(K)"],
    ),
}  # fmt: skip


@cache
def published(name):
    return prove(*PUBLISHED[name])


def timed(moves, cost):
    """Λ·Q at Λ = 20, from each action's rates, next states and lump sums."""
    return lambda state, V: {
        action: cost(*state)
        + 20 * V(*state)
        + sum(r * (c + V(*to) - V(*state)) for r, to, c in own)
        for action, own in moves(*state).items()
    }


def routed(left, right, services):
    def moves(x, y):
        served = [(services[0], (max(x - 1, 0), y), 0), (services[1], (x, max(y - 1, 0)), 0)]
        return {left: [(3, (x + 1, y), 0), *served], right: [(3, (x, y + 1), 0), *served]}

    return timed(moves, lambda x, y: x + y)


def made(x, y):
    sold, first, second = (3, (x, y - 1), 0), [(2, (x + 1, y), 0)], [(5, (x - 1, y + 1), 0)][:x]
    own = {"none": [], "first": first, "second": second, "both": first + second}
    return {action: [sold, *moves] for action, moves in own.items()}


def admitted(x):
    served = (2, (max(x - 1, 0),), 0)
    return {"admit": [(3, (x + 1,), 7), served], "reject": [served]}


def sensed(state, V):
    (age,), older = state, V(min(state[0] + 1, 4))
    return {"wait": age + older, "send": age + 5 + V(1) / 3 + older * 2 / 3}


def refereed(name, text):
    """The cases that never arose. The parameters are those that the functions above have."""

    def ordered(state, V):
        (x,), d = state, referee.names["d"]  # any law is a mixture of sure demands
        return {
            y: 9 * (y > x) + 2 * (y - x) + max(3 * (y - d), 7 * (d - y)) + V(max(y - d, 0))
            for y in range(x, 7)
        }

    square, queues = [*product(range(3), repeat=2)], lambda *x: min(x) >= 0
    variables, names, states, is_state, choices, q = {
        "routing": (
            ["x_1", "x_2"], {"arrival": 3, "service_0": 2, "service_1": 5}, square, queues,
            ["first", "second"], routed("first", "second", (2, 5)),
        ),
        "tandem": (
            "xy", {"lam": 3, "m_1": 2, "m_2": 5, "h_1": 1, "h_2": 4, "b": 7},
            [*product(range(3), range(-2, 2))], lambda x, y: x >= 0,
            [0, 1, "none", "first", "second", "both"],
            timed(made, lambda x, y: x + max(4 * y, -7 * y)),
        ),
        "admission": (
            ["jobs"], {"arrival": 3, "service": 2, "reward": 7, "holding": 4}, [(0,), (1,), (2,)],
            queues, ["admit", "reject"], timed(admitted, lambda x: -4 * x),
        ),
        "shorter queue": (
            "xy", {"lam": 3, "mu": 2}, square, queues, ["left", "right"],
            routed("left", "right", (2, 2)),
        ),
        "sensor": (
            ["age"], {"success": Fraction(1, 3), "price": 5, "cap": 4}, [(1,), (2,), (3,), (4,)],
            lambda age: 1 <= age <= 4, ["wait", "send"], sensed,
        ),
        "(s, S)": (
            ["stock"], {"K": 9, "c": 2, "h": 3, "p": 7, "top": 6}, [(0,), (1,), (2,)],
            lambda x: 0 <= x <= 6, range(7), ordered,
        ),
    }[name]  # fmt: skip
    names |= {"Lambda": 20} if "Lambda" in text else {}
    referee, rng = Referee(text, variables, names, is_state, choices, q), Random(0)
    assert len(referee.unused) > 3
    for i, j, d in product((1, 2, 3), (1, 2), range(5)) if "Delta" in text else [(0, 0, 0)] * 3:
        referee.draw(rng, i=i, j=j, d=d)
        for state in states:
            referee.check(state)
    return referee.unused


@pytest.mark.parametrize("name", PUBLISHED)
def test_each_printed_case_can_be_worked_out_and_none_is_missing(name, tmp_path):
    published(name).save(tmp_path / "proof.md")
    text = (tmp_path / "proof.md").read_text()

    assert not refereed(name, text)
    assert not re.search(r"such as|certificate|\(\\cdot\)|\b_[kq]\d", text)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (r"= L_\{1\}\(x, y\) \\ge 0", r"= L_{1}(x + 1, y) \\ge 0"),
        (r"take \$0\$ at", "take $1$ at"),
        (r"    - If \$1\$ is optimal.*\n", ""),
        (r"and \$x \\ge 1\$", r"and $x \\ge 2$"),
        (r"V\(x, y - 1\)", "V(x, y + 1)"),
    ],
    ids=["point", "choice", "case", "condition", "model"],
)
def test_the_referee_finds_a_slip(old, new, tmp_path):
    published("tandem").save(tmp_path / "proof.md")
    text = re.sub(old, new, (tmp_path / "proof.md").read_text(), count=1)

    with pytest.raises(AssertionError):
        refereed("tandem", text)


@pytest.mark.parametrize("name", ["routing", "tandem", "(s, S)"])
def test_a_proof_fits_an_appendix(name, tmp_path, pdflatex):
    published(name).save(tmp_path / "proof.tex")
    log = pdflatex(tmp_path / "proof.tex")

    assert re.search(r"\([123] pages?,", log.replace("\n", "")) and "Overfull" not in log


def test_lemmas_that_the_others_imply_are_dropped():
    assert len(published("tandem").lemmas) == 3


def costing(cost):
    @sm.family(caps={"age": "cap"})
    def family(t=2, price=3, cap=20):
        def step(s, action):
            age = 1 if action == "send" else min(s.age + 1, cap)
            return [(1, Age(age), cost(t, s.age) + price * (action == "send"))]

        return sm.build(Age(1), ["wait", "send"], step)

    return family


@pytest.mark.parametrize(
    ("cost", "text"),
    [
        (lambda t, age: t**age, "= {t}^{y} +"),
        (lambda t, age: age**t, "= {y}^{t} +"),
        (lambda t, age: 3 * 2**age, r"= 3 \cdot {2}^{y} +"),
    ],
)
def test_a_power_is_written_as_it_is(cost, text, tmp_path):
    assert text in written(
        prove(costing(cost), ["t >= 1", "price >= 0"], "threshold(send)"), tmp_path
    )


def test_no_parameter_is_written_as_one_of_the_proofs_own_symbols(tmp_path):
    @sm.family(caps={"age": "cap"})
    def clashing(V=1, G=1, a=0.5, x=1, k=1, j=1, i=1, m=1, n=1, cap=9):
        def step(s, action):
            p, reward = a * (action == "send"), G * (action == "wait") - V * s.age
            return [(p, Age(1), reward), (1 - p, Age(min(s.age + 1, cap)), reward)]

        return sm.build(Age(1), ["wait", "send"], step, rewards=True)

    proofs = prove(clashing, ["V >= 0", "G >= 0", "0 < a <= 1", *"xkjimn"], "threshold(send)")
    text = written(proofs, tmp_path)

    assert r"{\texttt{V}} \ge 0" in text and r"{\texttt{G}} \ge 0" in text
    assert r"$TV(y) = \max_u Q(y; u)$" in text
    assert Typesetter(proofs.certificate["model"]).tex(f"{INDEX} + n") == "l + n"


def test_a_written_proof_explains_its_terms(tmp_path):
    text = written(prove(sensor, ["price <= 0", SENSOR[0]], "dominated(wait)"), tmp_path)

    assert "$V$ is the least expected cost" in text and "is taken to be infinite" in text
    assert r"wherever $\textsf{wait}$ is optimal" in text


def test_no_bound_is_assumed_of_costs_that_have_none(tmp_path):
    falling = prove(sensor_with(lambda age, _: -age), SENSOR, "monotone_value(decreasing)")

    assert "Nothing is claimed of the average cost" in falling.criteria
    assert not re.search("Sennott|are bounded below", written(falling, tmp_path))


def test_a_counterexample_in_continuous_time_brackets_the_values():
    def trunk(gold=2.0, high=5.0, low=2.0):
        def events(busy, action):
            yield gold * (busy < 5), min(busy + 1, 5), high
            yield 3 * (busy < 5 and action == "open"), min(busy + 1, 5), low
            yield busy, max(busy - 1, 0), 0

        return sm.ContinuousTime(0, ["open", "reserve"], events, rewards=True)

    (proof,) = prove(trunk, ["gold > 0", "0 < low < high"], "V(state) - V(state + 1) <= low")
    text, given = proof.counterexample.description, proof.counterexample.parameters
    above, _, below = re.search(r"rate ([\d/]+)", text)[1].partition("/")
    model = trunk(**{name: float(x) for name, x in given.items()})
    values = sm.solve(model, discount_rate=int(above) / int(below or 1)).state_values
    found = re.findall(r"V\(state=(\d)\) is between (\S+) and ([\d.]*\d)", text)

    assert all(float(low) <= values[int(x)] <= float(high) for x, low, high in found)
    (_, least, _), (_, _, most) = found
    assert float(least) - float(most) > given["low"]


def test_a_verdict_does_not_depend_on_the_order_of_the_properties():
    @sm.family(caps={"state": "cap"})
    def stock(demand=0.4, margin=10, holding=1, cap=25):
        def step(x, action):
            yield demand, max(x - 1, 0), margin * (x > 0) - holding * x
            yield 1 - demand, min(x + (action == "make"), cap), -holding * x

        return sm.build(0, ["rest", "make"], step, rewards=True)

    assume = ["0 < demand < 1", "margin > 0", "holding > 0"]
    stated = ["threshold(make, decreasing)", "V(state + 1) - V(state) <= margin"]

    assert prove(stock, assume, stated) and prove(stock, assume, stated[::-1])


class Pair(NamedTuple):
    slope: float
    base: float


@pytest.mark.parametrize("free", [[], ["t >= 0"]], ids=["fixed", "symbols"])
@pytest.mark.parametrize(
    ("given", "cost"),
    [
        ((1, 2), lambda t, age: sum(t + (1,)) * age),  # noqa: RUF005
        (np.array([1, 2]), lambda t, age: (2 * t)[1] * age + t.size),
        (Pair(1, 2), lambda t, age: t.slope * age + t.base),
        ({1: 2.0, 2: 3.0}, lambda t, age: t[1] * age + t[2]),
        ({"a": 2.0, "b": (1, 2)}, lambda t, age: t["a"] * age + t["b"][1]),
    ],
    ids=["tuple", "array", "named", "numbered", "nested"],
)
def test_a_family_accepts_its_own_certificate(given, cost, free):
    family = costing(cost)
    proofs = prove(family, ["price >= 0", *free], "monotone_value", values={"t": given})

    assert recheck(json.loads(json.dumps(proofs.certificate)), family)


def test_a_region_may_compare_with_a_list():
    family = costing(lambda t, age: t[0] * age + t[1])

    assert prove(family, "t >= 0", "monotone_value where age >= t", values={"t": (1, 2)})


def test_recheck_names_what_differs():
    certificate = prove(costing(lambda t, age: age), "price >= 0", "monotone_value").certificate

    with pytest.raises(Invalid, match=r"'wait', as at age=3, the cost is age in .*age \+ 1"):
        recheck(certificate, costing(lambda t, age: age + (age == 3)))
    with pytest.raises(Invalid, match="fixed t: 2 in the certificate, and 5 in the family"):
        recheck(certificate, costing(lambda t, age: age), values={"t": 5})


def test_or_gives_its_operand():
    (proof,) = prove(sensor, SENSOR, "V(age + 1) + (3 or 1) >= V(age)")

    assert "V(age + 1) + 3 >=" in proof.statement
