"""Thresholds that no charge moves: a base-stock level with backorders, and Heyman's N-policy."""

from fractions import Fraction
from functools import cache
from typing import NamedTuple

import pytest

import structmdp as sm
from mdp_verify.formulas import derivation, optimal_threshold
from mdp_verify.formulas.second_opinion.cross_check import Opinion
from structmdp.verify import equal, formula

STABLE = ("lam > 0", "mu > lam", "h > 0")
N_POLICY = "jobs >= threshold or (on and jobs > 0)"


class Server(NamedTuple):
    jobs: int
    on: int


@sm.family(caps={"state": "cap"})
def make_to_stock(lam=0.5, mu=1, h=1, b=4, rebate=0, cap=150):
    def events(stock, action):
        yield lam, max(stock - 1, -cap), 0
        if action == "make":
            yield mu, min(stock + 1, cap), 0

    def cost(stock, action):
        return h * max(stock, 0) + b * max(-stock, 0) - rebate * (stock == -2 and action == "idle")

    return sm.ContinuousTime(0, ["idle", "make"], events, cost)


@sm.family(caps={"jobs": "cap"})
def removable(lam=0.5, mu=1, h=1, run=1, K=20, cap=90):
    def events(s, action):
        on = int(action == "on")
        setup = K * (on and not s.on)
        yield lam, Server(min(s.jobs + 1, cap), on), setup
        yield mu, Server(max(s.jobs - on, 0), on), setup

    return sm.ContinuousTime(
        Server(0, 0), ["off", "on"], events, lambda s, action: h * s.jobs + run * (action == "on")
    )


@cache
def stock(of):
    return formula(make_to_stock, of, [*STABLE, "b > 0"], active="make")


@cache
def server(of, policy=None):
    return formula(removable, of, [*STABLE, "run >= 0", "K >= 0"], active="on", policy=policy)


def test_the_cost_of_a_base_stock_level():
    textbook = "h*(threshold - lam/(mu - lam)) + (h + b)*(lam/mu)**(threshold + 1)/(1 - lam/mu)"

    assert equal(stock("threshold_cost"), textbook).outcome == "proved"
    assert equal(stock("threshold_cost"), textbook.replace("threshold + 1", "threshold")).fails


@pytest.mark.parametrize(("lam", "b", "level"), [(0.5, 0.5, 0), (0.5, 4, 2), (0.75, 30, 11)])
def test_the_optimal_base_stock_level(lam, b, level):
    # It is the least S with (lam/mu)**(S + 1) <= h/(h + b).
    point = {"lam": lam, "mu": 1, "h": 1, "b": b}

    assert stock("gain").verdict == "proved" and not stock("gain").gaps
    assert stock("gain").at(point) == stock("threshold_cost").at(point, threshold=level)
    assert stock("gain").at(point) == pytest.approx(sm.solve(make_to_stock(**point)).gain)


def test_a_level_with_no_floor_has_a_gain_in_numbers_but_no_index():
    assert formula(make_to_stock, "gain").at() == Fraction(9, 4)
    assert "no lower bound" in str(stock("index"))


def test_the_cost_of_an_n_policy():
    heyman = "h*(lam/(mu - lam) + (threshold - 1)/2) + run*lam/mu + K*lam*(1 - lam/mu)/threshold"
    cost = server("threshold_cost", N_POLICY)

    assert equal(cost, heyman, where="threshold >= 1").outcome == "proved"
    assert equal(cost, "h*lam/(mu - lam) + run", where="threshold == 0").outcome == "proved"


@pytest.mark.parametrize(("run", "K", "best"), [(9, 1, 1), (9, 20, 3), (1, 20, 0), (60, 250, 11)])
def test_the_optimal_n_policy_or_a_server_that_is_always_on(run, K, best):
    point = {"lam": 0.5, "mu": 1, "h": 1, "run": run, "K": K}
    solved = sm.solve(removable(**point), check_caps=False)
    threshold = server("threshold")

    assert threshold.verdict == "proved" and not threshold.gaps
    assert threshold.at(point) == best
    assert server("threshold_cost", N_POLICY).at(point, threshold=best) == pytest.approx(
        solved.gain
    )


def test_the_optimal_gain_of_a_removable_server():
    gain = formula(removable, "gain", ["h > 0", "run >= 0", "K >= 0"], active="on")

    assert gain.verdict == "proved" and not gain.gaps
    assert [gain.at(h=1, run=run, K=20) for run in (1, 9)] == [2, Fraction(49, 6)]


@pytest.mark.parametrize(
    ("family", "assume", "values", "active"),
    [
        (make_to_stock, ["h > 0", "b > 0"], {"rebate": 50}, "make"),  # it pays to idle at -2
        (make_to_stock, ["h > 0", "b > 0"], {"lam": 1}, "make"),  # the backlog is not stable
        (make_to_stock, ["h < 0", "b > 0"], {}, "make"),
        (removable, ["h > 0", "run >= 0", "K < 0"], {}, "on"),  # it pays to switch at every event
    ],
)
def test_false_neighbours_are_not_proved_even_without_the_second_opinion(
    monkeypatch, family, assume, values, active
):
    monkeypatch.setattr(derivation, "second_opinion", lambda *given: Opinion())

    assert formula(family, "threshold", assume, values=values, active=active).verdict == "none"


@pytest.mark.parametrize(
    ("family", "assume", "values", "active"),
    [
        (make_to_stock, ["h > 0", "b > 0"], {"rebate": 50}, "make"),
        (removable, ["h > 0", "run >= 0", "K < 0"], {}, "on"),
    ],
)
def test_the_second_opinion_withdraws_a_threshold_that_is_not_optimal(
    monkeypatch, family, assume, values, active
):
    monkeypatch.setattr(optimal_threshold, "_follows", lambda *given: True)
    monkeypatch.setattr("mdp_verify.formulas.second_opinion.cross_check._DEPTHS", (40,))

    assert "withdrawn" in str(formula(family, "threshold", assume, values=values, active=active))


@pytest.mark.parametrize(
    ("of", "policy", "words"),
    [
        ("gain", N_POLICY, "for 'threshold_cost'"),
        ("threshold_cost", "jobs > 2", "Give a condition"),
        ("threshold_cost", "2*jobs >= threshold", "Cannot settle"),
        ("threshold_cost", "queue >= threshold", "names here are"),
    ],
)
def test_a_policy_that_cannot_be_read_is_refused(of, policy, words):
    with pytest.raises(sm.InputError, match=words):
        formula(removable, of, active="on", policy=policy)
