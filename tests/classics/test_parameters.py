"""Built-in models check their parameters, and absurd sizes are refused before any work."""

import itertools
import math
import re
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import structmdp as sm
from samples import sensor
from structmdp import parameters
from structmdp.catalogue import CATALOGUE

EVERY = [(name, parameter) for name in CATALOGUE for parameter in sm.builtin(name).defaults]


@pytest.mark.parametrize(("name", "parameter"), EVERY)
def test_every_parameter_refuses_what_is_no_number(name, parameter):
    for value in ("many", math.nan, [math.nan] * 2, [["many"] * 2] * 2):
        with pytest.raises(sm.InputError, match=rf"\b{parameter}\b"):
            sm.builtin(name)(**{parameter: value})


@pytest.mark.parametrize(
    ("name", "given", "words"),
    [
        ("inventory", {"demand": 0}, "demand=0: give a number above 0"),
        ("inventory", {"cap": 7.5}, "cap=7.5: give a whole number"),
        ("replacement", {"wearing": 1.5}, "wearing=1.5: give a probability"),
        ("replacement", {"cap": -3}, "cap=-3"),
        ("admission", {"cap": 2.5}, "cap=2.5"),
        ("admission", {"service": -1}, "service=-1: give a rate"),
        ("service-rate", {"rates": [1, -2, 3]}, "rates[1]=-2"),
        ("service-rate", {"rates": [1, 2]}, "rates has 2, effort has 3"),
        ("service-rate", {"rates": [], "effort": []}, "at least 1"),
        ("routing", {"service": [1]}, "service needs two rates"),
        ("slow-server", {"cap": math.inf}, "cap=inf"),
        ("energy-harvesting", {"cap": 0}, "cap=0"),
        ("energy-harvesting", {"capacity": -1}, "capacity=-1"),
        ("gilbert-elliott", {"stay_good": 1.1, "turn_good": 0.9}, "stay_good=1.1"),
        ("gilbert-elliott", {"stay_good": 1, "turn_good": 0}, "never changes"),
        ("costly-channels", {"users": 0}, "users=0"),
        ("costly-channels", {"holding": [[1], []]}, "holding[1] has 0"),
        ("costly-channels", {"success": [0.5]}, "success has 1, channel_cost has 2"),
        ("channel-aware", {"on_probability": [0.1, 2, 0.5]}, "on_probability[1]=2"),
        ("channel-aware", {"weights": [1, 0, 1]}, "weights[1]=0"),
        ("channel-aware", {"csi": [True, False]}, "csi has 2"),
        ("heterogeneous-channels", {"channel_counts": [1, -1]}, "channel_counts[1]=-1"),
        ("heterogeneous-channels", {"group_sizes": [0, 0]}, "sum(group_sizes)=0"),
        ("heterogeneous-channels", {"success": [[1, 1], [1, 0]]}, "success[1][1]=0"),
        ("correlated-sources", {"success": [0.5, [2]]}, "success[1][0]=2"),
        ("correlated-sources", {"correlation": [[1, 0], [1]]}, "2 rows of 2"),
        ("correlated-sources", {"residual": [0.5]}, "residual has 1"),
        ("packet-sizes", {"packets": [3, 3, 3]}, "packets has 3, success has 2"),
    ],
)
def test_a_bad_parameter_is_named_with_its_value(name, given, words):
    with pytest.raises(sm.InputError, match=re.escape(words)):
        sm.builtin(name)(**given)


@pytest.mark.parametrize(
    ("name", "given", "gain"),
    [
        ("admission", {"cap": 0}, 0),
        ("admission", {"arrival": 1, "holding": -1, "reward": 0, "cap": 1.0}, 1 / 2),
        ("replacement", {"wearing": np.float32(1), "cap": np.int64(2)}, 2),
        ("replacement", {"wearing": Fraction(0), "price": -1, "cap": Fraction(3)}, -1),
        ("energy-harvesting", {"capacity": 0, "cap": 4.0}, 4),
        ("inventory", {"cap": 0, "order_cost": 0}, 90),
        ("costly-channels", {"holding": [1, 2], "success": [], "channel_cost": []}, 2),
        ("channel-aware", {"weights": np.ones(1), "on_probability": [1], "csi": [np.True_]}, 0),
        ("heterogeneous-channels", {"group_sizes": [1.0, 0], "channel_counts": [0, 0]}, 10),
    ],
)
@pytest.mark.filterwarnings("ignore::structmdp.TruncationWarning")
def test_edge_cases_that_have_an_answer_are_accepted(name, given, gain):
    assert sm.solve(sm.builtin(name)(**given)).gain == pytest.approx(gain)


def test_the_checks_only_compare():
    class Symbol:
        def __ge__(self, other):
            asked.append(f">= {other}")
            return True

        def __le__(self, other):
            asked.append(f"<= {other}")
            return True

    asked = []
    parameters.Integral.register(Symbol)
    parameters.require_each(parameters.PROBABILITY, success=[Symbol()])
    parameters.require(parameters.whole(2), cap=Symbol())

    assert asked == [">= 0", "<= 1", ">= 2"]


def sweep(grid):
    return sm.sweep(sensor, grid, executor=sm.Executor())


def simulate(**sizes):
    return sm.simulate(sensor(), lambda state: "send", **sizes)


def remembering(history):
    channel = sm.Shared(0, lambda value, used: [(0.5, 0), (0.5, 1)])
    arm = sm.build(0, [0, 1], lambda s, a, value: [(1, a, s + value)], given=channel)
    return sm.relaxed_bound(sm.Coupled([arm] * 2, [sm.Budget([1], at_most=1)]), history=history)


def ring(n):
    onward = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    return sm.from_arrays([sp.csr_array(onward)] * 2, np.ones((n, 2)))


@pytest.mark.parametrize(
    ("absurd", "words"),
    [
        (lambda: sm.builtin("costly-channels")(users=10**6), "users=.*distinct_components"),
        (lambda: sm.builtin("costly-channels")(ages=10**12), "ages=.*limits.explored_states"),
        (lambda: sm.builtin("costly-channels")(users=10**4, ages=10**6), "limits.states"),
        (lambda: sm.builtin("heterogeneous-channels")([1e30, 1]), "group_sizes.*components"),
        (lambda: sm.builtin("channel-aware")([1] * 2**20, [1] * 2**20), "distinct_components"),
        (lambda: sm.builtin("packet-sizes")([2] * 2**20, 1), "limits.components"),
        (lambda: sm.builtin("correlated-sources")([1] * 10**6), "1,000,000 sources"),
        (lambda: sm.builtin("inventory")(demand=1e12), "and demand.*limits.transitions"),
        (lambda: sm.builtin("inventory")(demand=math.inf), "demand, the model has too many"),
        (lambda: sm.builtin("inventory")(cap=10**9), "this cap.*limits.transitions"),
        (lambda: sm.builtin("shared-battery")(capacity=10**9), "capacity=.*explored_states"),
        (lambda: remembering(60), "with 3.46e.18 windows"),  # 2⁶¹ full, and 2⁶⁰ - 1 short
        (lambda: remembering(2000), "over 1e.100 windows"),
        (lambda: remembering(10**30), "only one window"),
        (lambda: sm.whittle_indices(ring(300_000)), "90,000,000,000 op.*limits.indexed_states"),
        (lambda: sm.Coupled([sensor()] * 2_000_000), "2,000,000 components"),
        (lambda: sm.Coupled(itertools.repeat(sensor())), "too many components"),
        (lambda: simulate(steps=10**12), "limits.simulated_steps"),
        (lambda: simulate(warmup=10**400), "limits.simulated_steps"),
        (lambda: simulate(steps=1, runs=10**11), "fewer runs"),
        (lambda: sweep({"price": range(10**30)}), "price has 1.00e.30 grid points"),
        (lambda: sweep({"price": range(10**4), "cap": range(10**4)}), "100,000,000 grid points"),
        (lambda: sm.Executor(10**9).map(abs, [1]), "workers.*Use fewer"),
    ],
)
def test_an_absurd_size_is_refused_with_the_way_out(absurd, words):
    with pytest.raises(sm.TooLargeError, match=words):
        absurd()
