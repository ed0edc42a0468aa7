"""A step is split into events where their choices are free, and the checker adds them up."""

import copy
import itertools
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_core.symbolic import trace
from mdp_verify.proofs.checker import Invalid, check
from mdp_verify.proofs.events import events_of
from proofs.families import SENSOR, sensor
from structmdp.verify import prove, recheck


class Two(NamedTuple):
    x: int
    y: int


@sm.family(caps={"x": "cap", "y": "cap"})
def make_to_stock(lam=1.0, m1=2.0, m2=2.0, h1=1.0, h2=2.0, b=4.0, cap=12):
    """Veatch and Wein's tandem: x is work in process, and y is stock less backorders."""

    def events(s, a):
        if a in ("first", "both"):
            yield m1, Two(min(s.x + 1, cap), s.y), 0
        if a in ("second", "both") and s.x > 0 and s.y < cap:
            yield m2, Two(s.x - 1, s.y + 1), 0
        yield lam, Two(s.x, max(s.y - 1, -cap)), 0

    def cost(s, a):
        return h1 * s.x + h2 * max(s.y, 0) + b * max(-s.y, 0)

    return sm.ContinuousTime(Two(0, 0), ["none", "first", "second", "both"], events, cost)


MAKE_TO_STOCK = ["lam > 0", "m1 > 0", "m2 > 0", "h1 >= 0", "h2 >= 0", "b >= 0"]
SWITCHING = ["threshold([first, both], x, decreasing)", "threshold([second, both], y, decreasing)"]


def rationing(allowed=lambda *choices: True):
    """Ha's model: whether to produce, and whether to serve each of two classes."""

    @sm.family(caps={"state": "cap"})
    def family(mu=1, lam1=0.6, lam2=0.6, c1=100, c2=10, h=1, cap=40):
        def actions(x):
            every = itertools.product((0, 1), repeat=3)
            return ["".join(map(str, a)) for a in every if allowed(*a) and (x or not any(a[1:]))]

        def events(x, action):
            make, first, second = map(int, action)
            yield mu, min(x + make, cap), 0
            yield lam1, x - first, c1 * (1 - first)
            yield lam2, x - second, c2 * (1 - second)

        return sm.ContinuousTime(0, actions, events, lambda x, a: h * x)

    return family


RATIONING = ["mu > 0", "lam1 > 0", "lam2 > 0", "c1 >= c2 >= 0", "h >= 0"]


@sm.family(caps={"state": "cap"})
def slotted(p=0.3, q=0.5, fine=4, cap=20):
    def step(x, action):
        yield p, min(x + (action == "admit"), cap), x + fine * (action == "reject")
        yield q, max(x - 1, 0), x
        yield 1 - p - q, x, x

    return sm.build(0, ["admit", "reject"], step)


def trunk(l1=2.0, l2=2.0, mu=1.0, r1=10.0, r2=3.0, n=5):
    """Miller's trunk reservation, where the rate of departures depends on the state."""

    def events(x, action):
        if x < n:
            yield l1, x + 1, r1
            yield l2 * (action == "admit"), x + 1, r2
        yield mu * x, max(x - 1, 0), 0

    return sm.ContinuousTime(0, ["admit", "reject"], events, rewards=True)


TRUNK = ["l1 > 0", "l2 > 0", "mu > 0", "r1 >= r2 >= 0", "n >= 1"]


def options(family, assume):
    """How many each event has."""
    return sorted(len(event.operator.trees) for event in events_of(trace(family, assume)))


def test_choices_that_are_tied_make_one_event():
    assert options(rationing(), RATIONING) == [1, 1, 2, 2, 2]
    assert options(rationing(lambda _, a, b: a >= b), RATIONING) == [1, 1, 2, 3]
    assert options(rationing(lambda *a: sum(a) % 2 == 0), RATIONING) == []
    assert options(sensor, SENSOR) == []
    assert options(sm.builtin("slow-server"), ["arrival", "0 <= slow <= fast"]) == []


@pytest.mark.parametrize(
    ("family", "assume", "stated"),
    [
        (rationing(), RATIONING, "convex_value"),
        (rationing(), RATIONING[3:], "convex_value"),
        (make_to_stock, MAKE_TO_STOCK[3:], "supermodular_value"),
        (slotted, ["p >= 0", "q >= 0", "p + q <= 1", "fine"], "threshold(reject)"),
        (trunk, TRUNK, "threshold(reject)"),
    ],
    ids=["symbols", "numbers", "equal rates", "discrete time", "rate by state"],
)
def test_each_event_keeps_the_lemmas(family, assume, stated):
    proofs = prove(family, assume, stated)

    assert proofs and all("events" in own["proof"] for own in proofs.certificate["lemmas"])
    assert recheck(proofs.certificate, family)


def test_a_lemma_that_some_event_breaks_is_shown_for_the_whole_step():
    @sm.family(caps={"state": "cap"})
    def tolled(arrival=1, service=2, toll=1, holding=5, cap=20):
        """An arrival at the empty queue pays a toll, which alone would make that state dearer."""

        def events(x, action):
            yield arrival, min(x + 1, cap), toll * (x == 0)
            yield service, max(x - 1, 0), 0

        return sm.ContinuousTime(0, ["on"], events, lambda x, a: holding * x)

    assume = ["arrival > 0", "service > 0", "toll >= 0"]
    proofs = prove(tolled, [*assume, "holding >= arrival * toll"], "monotone_value")

    assert options(tolled, [*assume, "holding >= 0"]) and proofs
    assert "events" not in proofs.certificate
    assert not prove(tolled, [*assume, "holding >= 0"], "monotone_value")


@pytest.fixture(scope="module")
def genuine():
    return prove(rationing(), RATIONING, "convex_value").certificate


def _drop_an_event(c):
    for own in (c["events"], *c["options"], *(lemma["proof"]["events"] for lemma in c["lemmas"])):
        del own[-2]  # the running cost


def _drop_an_action(c):
    del c["model"]["actions"][-1], c["options"][-1]


def _forbid_an_action_at_one_state(c):
    entry = c["model"]["actions"][-1]
    entry["rows"] = {"if": "state >= 4", "then": entry["rows"], "else": None}


def _make_two_choices_dear_together(c):
    entry = c["model"]["actions"][-1]["rows"]
    (entry["then"] or entry["else"])["cost"] += " + 1"


def _offset_a_negative_weight(c):
    for sign in ("1", "-1"):
        c["events"].append(c["events"][-2] | {"weight": sign})
        for own in (*c["options"], *(lemma["proof"]["events"] for lemma in c["lemmas"])):
            own.append(own[-2 - (sign == "-1")])


def _swap_two_actions_options(c):
    c["options"][0], c["options"][-1] = c["options"][-1], c["options"][0]


@pytest.mark.parametrize(
    ("forge", "why"),
    [
        (_drop_an_event, "do not make up the model's equations"),
        (_drop_an_action, "some choice of options is no action"),
        (_forbid_an_action_at_one_state, "the events offer other actions"),
        (_make_two_choices_dear_together, "do not make up the model's equations"),
        (_offset_a_negative_weight, "an event's weight is negative"),
        (_swap_two_actions_options, "the events offer other actions|do not make up"),
        (lambda c: c["events"][0].update(total="2"), "shares do not make up the total"),
        (lambda c: c["events"][0].update(weight="mu*state"), "malformed"),
        (lambda c: c["lemmas"][0]["proof"]["events"].pop(), "malformed"),
        (lambda c: c["lemmas"][0]["proof"]["events"].reverse(), "a case is missing|identity"),
    ],
)
def test_forged_events_are_refused(genuine, forge, why):
    certificate = copy.deepcopy(genuine)
    assert check(certificate)
    forge(certificate)

    with pytest.raises(Invalid, match=why):
        check(certificate)
