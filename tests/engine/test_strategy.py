from fractions import Fraction

import pytest

import structmdp as sm
from mdp_core.runtime.strategy import Method, Strategy
from mdp_core.solvers.strategy import METHODS
from samples import sensor

ROOTS = Strategy(
    Method("table", {0: 0, 4: 2}.get),
    Method("search", lambda n: next(k for k in range(n + 1) if k * k >= n), suits=lambda n: n < 50),
    Method("halving", lambda n: n // 2, suits=lambda n: False, valid=lambda n: n == 4),
    Method("power", lambda n: round(n**0.5)),
)


@pytest.mark.parametrize(
    ("n", "forced", "without", "tried"),
    [
        (0, [], [], ["table"]),
        (9, [], [], ["table", "search"]),
        (81, [], [], ["table", "power"]),
        (81, ["search"], [], ["search"]),
        (4, ["halving"], [], ["halving"]),
        (9, ["halving"], [], ["table", "search"]),
        (9, [], ["search"], ["table", "power"]),
    ],
)
def test_forcing_overrides_what_suits_but_never_what_is_valid(n, forced, without, tried):
    with ROOTS.forced(*forced), ROOTS.without(*without) as log:
        assert ROOTS.run(n) ** 2 == n

    assert log == tried
    assert [method.name for method in ROOTS.applicable(81)] == ["table", "power"]


def test_a_misspelt_method_is_refused():
    with pytest.raises(KeyError, match="serch"), ROOTS.forced("serch"):
        pass


@pytest.mark.parametrize("method", [name for name in METHODS.methods if name != "core first"])
def test_each_method_in_the_table_brackets_the_optimum(method):
    # A sure channel, sending at age k, costs (k + 1)/2 + price/k: least at k = 3.
    with METHODS.forced(method):
        solution = sm.solve(sensor(success=1, price=4), check_caps=False)

    assert solution.attempts[0].method == method
    assert solution.converged and solution.lower <= Fraction(10, 3) <= solution.upper


def test_attempts_say_which_method_handed_over_and_why():
    def step(s, action):  # each state keeps its own gain, which sweeps cannot bracket
        yield 1, s, s

    solution = sm.solve(sm.build({0: 0.5, 1: 0.5}, ["stay"], step), method="rvi")
    first, last = solution.attempts

    assert (first.method, first.stop, last.stop) == ("rvi", sm.Stop.STALLED, sm.Stop.CONVERGED)
    assert first.iterations + last.iterations == solution.iterations
    assert (solution.gain, solution.method) == (0.5, "rvi, then policy-iteration")


def test_a_solution_that_another_call_made_says_how_long_it_took():
    system = sm.Coupled([sensor(), sensor()], [sm.Budget(["send"], 1)])

    assert sm.relaxed_bound(system, check_caps=False).solution(0).seconds > 0
