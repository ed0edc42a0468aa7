"""Random inventory models: what the checker alone accepts must hold in plain value iteration."""

import os
from itertools import combinations
from random import Random

import numpy as np
import pytest
from scipy import stats

import structmdp as sm
from mdp_verify.proofs import certification, prover

SEEDS = range(int(os.environ.get("STRUCTMDP_GENERATED_MODELS", 0)) // 10) or [16, 23]
PROPERTIES = [
    "s_S", "base_stock", "monotone_policy", "monotone_policy(decreasing)", "k_convex(K)",
    "convex_value", "monotone_value(decreasing)",
]  # fmt: skip
ORDERING = [
    lambda q, K: 0,
    lambda q, K: q,
    lambda q, K: K * (q > 0),
    lambda q, K: K * (q > 0) + q,
    lambda q, K: K * (q > 1),
    lambda q, K: q * q,
    lambda q, K: min(3 * q, q + 2),
]
KEEPING = [
    lambda z: max(z, -4 * z),
    lambda z: max(z, -4 * z),
    lambda z: max(2 * z, 0),
    lambda z: max(-3 * z, 0),
    lambda z: min(abs(z), 2) * 3,
    lambda z: 5 * (z < 0) + max(z, 0),
]


def generated(rng):
    ordering, keeping = rng.choice(ORDERING), rng.choice(KEEPING)
    up_to, most, sign = rng.random() < 0.5, rng.choice([None, None, 2]), rng.choice([1, 1, -1])

    def ends(x, top):
        highest = top - x if most is None else min(top - x, most)
        return x * up_to, x * up_to + highest + 1

    def outcome(x, action, wanted, K):
        order = action - x * up_to
        return max(x + order - wanted, 0), ordering(order, K) + keeping(x + order - wanted)

    def family(K=1, top=6):
        def step(x, action):
            for wanted, chance in demand:
                left, cost = outcome(x, action, wanted, K)
                yield chance, left, sign * cost

        demand = sm.distribution(stats.binom(3, 0.4))
        return sm.build(0, lambda x: range(*ends(x, top)), step, rewards=sign < 0)

    return family, ends, outcome, up_to, sign


def holds(name, v, best, up_to, K, sign):
    """`best` has each stock's optimal actions."""
    stocks, levels = (
        range(len(v)),
        [{a + x * (not up_to) for a in own} for x, own in enumerate(best)],
    )
    if name in ("s_S", "base_stock"):
        pairs = [(s, S) for S in stocks for s in range(-1, S) if name == "s_S" or s == S - 1]
        return any(all((S if x <= s else x) in levels[x] for x in stocks) for s, S in pairs)
    if name.startswith("monotone_policy"):
        last = -1
        for own in best[:: -1 if "decreasing" in name else 1]:
            last = min((a for a in own if a >= last), default=np.inf)
        return last < np.inf
    if name == "k_convex(K)":
        triples = combinations(stocks, 3)
        return all((z - y) * v[x] + (y - x) * (v[z] + K) >= (z - x) * v[y] for x, y, z in triples)
    return (
        (np.diff(sign * v, 2) >= 0).all()
        if name == "convex_value"
        else (np.diff(sign * v) <= 0).all()
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_what_is_proved_of_a_random_inventory_model_holds(monkeypatch, seed):
    monkeypatch.setattr(certification.SecondOpinion, "confirm", lambda *_: None)
    monkeypatch.setattr(prover.Prover, "plausible", lambda self, lemma: True)
    rng = Random(seed)
    family, ends, outcome, up_to, sign = generated(rng)

    proofs = sm.verify.prove(family, ["K >= 0", "top >= 2"], PROPERTIES, time_limit=5)

    assert not any("checker refused" in proof.reason for proof in proofs)
    for _ in range(30):  # eighths keep the floats exact
        K, top, law = rng.randint(0, 9), rng.randint(2, 8), rng.choices(range(5), k=8)
        law, v = law[: rng.choice([1, 2, 8])], np.zeros(top + 1)
        for _ in range(5):
            q = [
                {
                    a: np.mean(
                        [cost + v[left] for d in law for left, cost in [outcome(x, a, d, K)]]
                    )
                    for a in range(*ends(x, top))
                }
                for x in range(top + 1)
            ]
            v = np.array([min(own.values()) for own in q])
            best = [{a for a in own if own[a] == least} for own, least in zip(q, v, strict=True)]
            for name in (proof.property for proof in proofs if proof):
                assert holds(name, v, best, up_to, K, sign), (name, K, top, law)
    assert any(proofs) or seed not in (16, 23)
