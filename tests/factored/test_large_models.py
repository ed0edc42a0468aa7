"""Published answers, and what a model too large to write out can still do."""

import numpy as np
import pytest

import structmdp as sm
from mdp_core.experiments.simulation.factored import PLAYED
from mdp_core.model.factored.model import ROWS, Factored
from structmdp import verify


@pytest.mark.parametrize(
    ("name", "given", "discount", "published", "digits"),
    [
        ("lost-sales", {"lead": 1}, None, 4.04, 2),  # Zipkin's test bed
        ("lost-sales", {"lead": 2, "penalty": 9}, None, 6.09, 2),
        ("lost-sales", {"lead": 4}, None, 4.728526, 6),
        ("perishable", {"life": 4, "lead": 2}, 0.99, 1546.3733, 4),  # as mdpax finds it
        ("car-rental", {}, 0.9, 421.41406, 5),
    ],
)
def test_a_classic_has_its_published_cost(name, given, discount, published, digits):
    solution = sm.solve(sm.builtin(name)(**given), discount=discount, tol=1e-9)

    assert solution.converged and abs(solution.answer - published) < 0.51 * 10**-digits


@pytest.fixture
def no_rows(monkeypatch, during):
    """Lost sales at a lead time of 3, whose matrix may not be written out."""

    def refuse(model):
        raise sm.TooLargeError("The rows were asked for.")

    during(ROWS.forced("in stages"))
    monkeypatch.setattr(Factored, "transitions", property(refuse))
    return sm.builtin("lost-sales")(lead=3)


def base_stock(s):
    return min(max(21 - s.stock - sum(s.pipeline), 0), 7)


class BaseStock(sm.Policy):
    def act(self, state):
        return base_stock(state)


@pytest.mark.parametrize("asked", [{}, {"discount": 0.9}, {"horizon": 6}])
def test_every_feature_answers_from_the_stages(no_rows, asked, tmp_path):
    solution = sm.solve(no_rows, **asked)
    sm.save_solution(solution, tmp_path / "result.npz")
    sm.figures.report(solution, tmp_path / "report.html")
    run = sm.simulate(no_rows, solution, **asked)
    rule = sm.evaluate(no_rows, base_stock, **asked)

    assert solution.converged and solution.truncation.status == "settled"
    assert (
        sum(solution.parts.values()) == pytest.approx(solution.answer)
        and rule.lower > solution.upper
    )
    assert sm.load_solution(tmp_path / "result.npz").q([7]) == pytest.approx(solution.q([7]))
    assert abs(run.plain.answer - solution.answer) < run.plain.upper - run.plain.lower
    assert verify.monotone_policy(solution, "stock", direction="increasing").fails
    assert "stock" in str(verify.discover(solution))


@pytest.mark.parametrize("asked", [{}, {"discount": 0.7}])
def test_a_policy_with_memory_is_played_stage_by_stage(no_rows, asked):
    with PLAYED.forced("stage by stage"):
        run = sm.simulate(no_rows, BaseStock(), runs=30, steps=500, **asked)

    assert (
        abs(run.answer - sm.evaluate(no_rows, base_stock, **asked).answer) < run.upper - run.lower
    )
    assert run.upper - run.lower < 0.2 * run.answer and run.truncation.status == "not measured"


def test_a_constraint_is_met_from_the_stages(no_rows):
    found = sm.solve(no_rows, subject_to={"lost": 1.5}, check_caps=False)
    price = found.prices["lost"]
    # By duality, the optimum at that price on lost sales, less what the limit refunds.
    priced = sm.solve(sm.builtin("lost-sales")(lead=3, penalty=4 * price), check_caps=False)

    assert found.converged and found.averages["lost"] == pytest.approx(1.5)
    assert found.gain >= priced.gain - 1.5 * price - 1e-6 and price > 1


def test_only_what_needs_the_rows_is_refused_for_size(monkeypatch):
    model = sm.builtin("lost-sales")(lead=4)
    monkeypatch.setattr(sm.limits, "memory_bytes", 4 * 10**7)

    assert sm.solve(model).converged
    with pytest.raises(sm.TooLargeError, match=r"factored model.*the default solve does not"):
        sm.solve(model, until=lambda s: s.stock > 20)


def test_threads_do_not_change_a_backup(monkeypatch):
    from mdp_core.model.factored import contraction
    from mdp_core.runtime import threads

    model, found = sm.builtin("lost-sales")(lead=5), []
    h = np.random.default_rng(0).random(model.n_states)
    for count in (1, 2):
        for module in (threads, contraction):
            monkeypatch.setattr(module, "thread_count", lambda count=count: count)
        model.contraction.least(h, 1, model.stage_costs, least := np.empty(len(h)))
        found.append(least)

    assert np.array_equal(*found)
