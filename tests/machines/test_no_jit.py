"""With NUMBA_DISABLE_JIT=1 the answers are the same."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import structmdp as sm
from mdp_core.operators import tensor_numpy, tensor_product
from mdp_core.operators.bracket import Discount
from samples import random_component

SCRIPT = """
import structmdp as sm

def sensor(p, cap):
    def step(age, action):
        success = p if action == "send" else 0
        yield success, 1, age
        yield 1 - success, min(age + 1, cap), age

    return sm.build(1, ["wait", "send"], step)

def network(chances, cap, channels=1):
    return sm.Coupled([sensor(p, cap) for p in chances], [sm.Budget(["send"], channels)])

def queue(service):
    def events(n, action):
        yield 1, min(n + 1, 7), 0
        yield service * (action == "serve"), max(n - 1, 0), 0

    return sm.ContinuousTime(0, ["idle", "serve"], events, lambda n, action: n)

small, many = network([0.5, 0.9], 5), network([0.1 * k for k in range(1, 8)], 2, 5)
answers = [
    sm.solve(network([0.5, 0.7, 0.9], 12)).gain,
    sm.solve(network([0.5] * 4, 5), discount=0.5).value,
    sm.solve(sm.Coupled(map(queue, [7, 8, 9]), sm.Budget(["serve"], 1)), discount_rate=9).value,
    sm.solve(small.flatten(), method="rvi").gain,
    float(max(sm.whittle_indices(sensor(0.5, 4), exact=True).values)),
    sm.evaluate(many, sm.policies.whittle(many)).gain,
    sm.simulate(small, sm.policies.random(small), steps=50, runs=2, warmup=0).gain,
]
"""


def test_plain_python_gives_the_compiled_answers():
    script = f"{SCRIPT}\nimport json; print(json.dumps(answers))"
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    plain = subprocess.check_output(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    exec(SCRIPT, compiled := {})

    assert json.loads(plain) == pytest.approx(compiled["answers"], rel=1e-7)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize(
    "shape",
    [(450,), (9, 50), (60, 7), (3, 10, 9, 11), (9, 9, 4, 60), (70, 9, 2), (66, 50), (2,) * 9],
)
def test_the_axes_kernel_agrees_with_its_twin_and_the_flat_matrix(shape, discount, monkeypatch):
    rng = np.random.default_rng(len(shape))
    budgets = [sm.Budget(["a"], 1), sm.Budget(["a", "b"], 2)]
    model = sm.Coupled([random_component(rng, n) for n in shape], budgets)
    h = rng.normal(0, 10, model.n_states)

    def results():
        sweep = tensor_product.AxisSweep(model, Discount.of(discount))
        residual, moved = np.empty_like(h), h.copy()
        bracket = sweep.backup(h, out=residual)
        if sweep.wave:  # else the first component is not cut into tasks
            sweep.in_place(moved, 1.5, out=np.empty_like(h))
        policy = sweep.greedy(h, residual)
        return sweep.table(h, None), residual, policy, moved, [bracket.lower, bracket.upper]

    compiled = results()
    monkeypatch.setattr(tensor_product, "axis_kernel", tensor_numpy)
    twin = results()

    for ours, theirs in zip(compiled, twin, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-11)
    flat = model.costs() + (discount or 1) * np.nan_to_num(model.expect(h))
    np.testing.assert_allclose(twin[0], flat, rtol=0, atol=1e-11)
