"""Whatever is proved holds in exact arithmetic, by value iteration on the step function itself.

Set STRUCTMDP_RANDOM_MODELS to try more models than the suite has time for.
"""

import os
from collections import Counter
from fractions import Fraction
from itertools import product
from random import Random

import pytest

import structmdp as sm
from mdp_verify.proofs import prover
from proofs.families import SENSOR, action_values, sensor, sensor_with
from structmdp.verify import prove

MODELS = int(os.environ.get("STRUCTMDP_RANDOM_MODELS", 10))
FAR = 10**6
ASSUME = ["0 <= p <= 1", "0 <= q <= 1", "c >= 0", "n >= 1"]
MOVES = [
    lambda x, n: x + 1,
    lambda x, n: x + 1,
    lambda x, n: max(x - 1, 0),
    lambda x, n: max(x - 1, 0),
    lambda x, n: 0,
    lambda x, n: x,
    lambda x, n: min(x + 1, n),
    lambda x, n: x + 2,
    lambda x, n: max(x - n, 0),
]
COSTS = [
    lambda x, p: x,
    lambda x, p: x,
    lambda x, p: x * x,
    lambda x, p: min(x, 3),
    lambda x, p: max(x - 2, 0),
    lambda x, p: abs(x - 2),
    lambda x, p: -x,
    lambda x, p: min(x, FAR),
    lambda x, p: x if x <= FAR else 0,
    lambda x, p: x if p < 1 else -x,
]


def random_model(seed):
    """The functions of a model with one variable or two, and whether it has rewards."""
    rng = Random(seed)
    width, sign = rng.choice([1, 1, 2]), rng.choice([1, -1])
    costs = [rng.choice(COSTS) for _ in range(width)]
    usual = [[rng.choice(MOVES) for _ in range(width)] for _ in range(2)]
    moves = {action: [list(own) for own in usual] for action in "ab"}
    moves["b"][0][rng.randrange(width)] = rng.choice(MOVES)
    moves["a"][1][0] = moves["b"][1][0] = rng.choice(MOVES[:2] + MOVES[6:8])  # it leaves 0
    least, own_chance = rng.choice([0, 0, 1]), rng.random() < 0.3

    def functions(p, q, c, n):
        def step(s, action):
            chance = q if own_chance and action == "b" else p
            cost = sum(f(x, p) for f, x in zip(costs, s, strict=True)) + c * (action == "b")
            for weight, own in zip((chance, 1 - chance), moves[action], strict=True):
                yield weight, tuple(f(x, n) for f, x in zip(own, s, strict=True)), sign * cost

        return lambda s: "ab" if s[0] >= least else "a", step

    return functions, width, sign


def shapes(v, best, q):
    """Each property along the first variable, as a test of the three states from x upwards."""
    return {
        "monotone_value(x0)": lambda: v[0] <= v[1],
        "monotone_value(x0, decreasing)": lambda: v[0] >= v[1],
        "convex_value(x0)": lambda: v[0] + v[2] >= 2 * v[1],
        "concave_value(x0)": lambda: v[0] + v[2] <= 2 * v[1],
        "threshold(b, x0)": lambda: not (best[0] == {"b"} and {"a"} in best[1:]),
        "threshold(b, x0, decreasing)": lambda: not (best[0] == {"a"} and {"b"} in best[1:]),
        "persists(b, x0)": lambda: "b" not in best[0] or "b" in best[1],
        "dominated(b)": lambda: "a" in best[0],
        "submodular(x0)": lambda: "b" not in q[0] or q[1]["b"] - q[1]["a"] <= q[0]["b"] - q[0]["a"],
    }


def violations(functions, width, sign, proofs, rng):
    proved = [proof.property for proof in proofs if proof]
    inside = proofs.certificate["model"]["states"] if proved else []
    shares = [0, 1, Fraction(rng.randint(1, 96), 97)]
    for p, q, c, n in rng.sample(
        list(product(shares, shares, [0, Fraction(7, 3), 40], [1, 4])), 12
    ):
        values = action_values(*functions(p, q, c, n), sign)
        starts = product([0, 1, 2, 3, 5, FAR - 2, FAR], *[[0, 1, 3, FAR]] * (width - 1))
        for (x, *rest), steps in product(starts, (1, 2, 5) if proved else ()):
            line = [(x + k, *rest) for k in range(3)]
            names = [{"n": n} | {f"x{k}": own for k, own in enumerate(s)} for s in line]
            if all(eval(fact, own) for fact in inside for own in names):
                qs = [values(s, steps) for s in line]
                best = [{a for a in own if own[a] == min(own.values())} for own in qs]
                signed = [{a: sign * value for a, value in own.items()} for own in qs]
                tests = shapes([sign * min(own.values()) for own in qs], best, signed)
                yield from ((name, p, q, c, n, line, steps) for name in proved if not tests[name]())


@pytest.mark.parametrize("sifted", [True, False], ids=["as usual", "with no help from instances"])
def test_what_is_proved_of_random_models_holds(sifted, monkeypatch):
    monkeypatch.setattr(prover, "_FIRST", (3, 60, 8))
    monkeypatch.setattr(prover.Prover, "_more_instances", lambda self, case: ())
    if not sifted:  # false lemmas and properties then reach the search
        monkeypatch.setattr(prover.Prover, "plausible", lambda self, lemma: lemma.size < 3)
        monkeypatch.setattr(prover, "counterexample", lambda instance, goal: None)
    verdicts = Counter()
    for seed in range(sifted, MODELS, 2):
        functions, width, sign = random_model(seed)

        def family(p=0.5, q=0.5, c=2, n: int = 3, width=width, sign=sign, functions=functions):
            return sm.build((0,) * width, *functions(p, q, c, n), rewards=sign < 0)

        proofs = prove(family, ASSUME, list(shapes(None, None, None)), time_limit=0.3)

        assert not list(violations(functions, width, sign, proofs, Random(seed))), seed
        assert not any("checker refused" in proof.reason for proof in proofs), seed
        verdicts.update(proof.verdict for proof in proofs)
    print(verdicts)
    assert verdicts["proved"] >= MODELS // 2 and verdicts["unproved"]


def test_a_cost_that_drops_only_far_out_is_not_proved_monotone():
    family = sensor_with(lambda age, _: age if age <= FAR else 0)

    (proof,) = prove(family, SENSOR, "monotone_value(age)")

    assert proof.verdict == "unproved" and "age == 1000000" in proof.reason


def test_a_branch_in_a_sliver_of_the_parameters_is_found():
    family = sensor_with(lambda age, success: -age if 0.41 < success < 0.410000001 else age)

    (proof,) = prove(family, SENSOR, "monotone_value(age)")

    assert proof.verdict == "fails"
    assert 0.41 < proof.counterexample.parameters["success"] < 0.410000001


def test_a_capped_value_is_not_called_convex():
    (proof,) = prove(sensor, ["success == 0", "price >= 0", "cap >= 3"], "convex_value(age)")

    assert proof.verdict == "fails"
    assert prove(sensor, ["success == 0", "price >= 0"], "convex_value(age)")


def test_a_search_that_errs_proves_nothing(monkeypatch):
    from mdp_verify.proofs import case_analysis, handelman

    monkeypatch.setattr(
        case_analysis, "combine", lambda *_, **__: handelman.Representation([(1, ())], {}, [])
    )

    (proof,) = prove(sensor, SENSOR, "threshold(send, age)")

    assert proof.verdict == "unproved" and "checker refused" in proof.reason
