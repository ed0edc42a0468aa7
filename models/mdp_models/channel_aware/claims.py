"""Dedhia and Moharir's numbered results, each as printed, with corrections where needed.

The paper's ages have no cap, so each check keeps to ages that its cap does not affect.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from structmdp import Evaluation, Number, as_fraction, evaluate, policies, solve, whittle_indices
from structmdp.verify import (
    Between,
    ForAll,
    Integers,
    Lists,
    OneOf,
    Verdict,
    at_most,
    claims_of,
    corrected,
    equal,
    indexable,
    monotone_value,
    threshold,
    values_satisfy,
)

from .model import Blind, Informed, dynamics, randomized_sensor, sensor, system
from .policies import Score, printed_index, rates, true_index

SENSOR = {"w": Between(1, 100), "p": Between(0.1, 1)}
ARM = SENSOR | {"cap": Integers(2, 12)}
EITHER = ARM | {"csi": OneOf(False, True)}
CHARGED = ARM | {"c": Between(0, 200), "gamma": OneOf(0.5, 0.9, 0.99)}
THRESHOLD = SENSOR | {"X": Integers(1, 8), "c": Between(0, 50)}
SENSORS = {"w": Lists(Between(1, 100), Integers(1, 5)), "p": Lists(Between(0.1, 1), "w")}
MIXED = SENSORS | {"csi": Lists(OneOf(False, True), "w")}
STORED = Path(__file__).with_name("certificates")
LONG = 70  # a cap that sensors sending 3 times in 10 reach with probability 1e-11
INDEX = "weight * (age + 1) * (age + 2) / 2 * (on / p if csi else 1)"
COST = "weight * threshold / 2 + charge * (p if csi else 1) / (threshold + 1)"
UNCAPPED = SENSOR | {"c": Between(0, 200), "gamma": CHARGED["gamma"]}
AT_AGE = SENSOR | {"c": Between(0, 200), "gamma": Between(0.01, 0.99), "x": Integers(0, 1000)}
BLIND_BOUNDS = ["V(age) >= V(0)", "p*V(age) <= p*V(0) + charge + (1 - p)*weight*age"]
INFORMED_BOUNDS = [
    "V(age, on) >= V(0, 0)",
    "p*(1 - p)*V(age, on) <= p*(1 - p)*V(0, 0) + (1 - p)*weight*age*(1 - on) + p*charge",
]


claim = claims_of("Dedhia and Moharir")


def index_is(formula: Score, *csi: bool) -> Callable[..., Iterator[Verdict]]:
    def check(w: Number, p: Number, cap: int) -> Iterator[Verdict]:
        w, p = as_fraction(w), as_fraction(p)
        for known in csi:
            indices = whittle_indices(sensor(w, p, known, cap), exact=True, check_caps=False)
            closed = {s: formula(s, w, p) for s in indices.model.states}
            yield equal(indices, closed, where=lambda s: s.age < cap, name="the index")

    return check


def is_indexable(*csi: bool) -> Callable[..., Iterator[Verdict]]:
    return lambda w, p, cap: (indexable(sensor(w, p, known, cap)) for known in csi)


def either(check: Callable[[bool], Callable[..., Any]]) -> Callable[..., Any]:
    return lambda w, p, cap, csi: check(csi)(w, p, cap)


def value_rises(csi: bool) -> Callable[..., Verdict]:
    return lambda w, p, cap, c, gamma: monotone_value(
        solve(sensor(w, p, csi, cap, c), discount=gamma, check_caps=False), "age", truncation=False
    )


def is_threshold(csi: bool) -> Callable[..., Iterator[Verdict]]:
    return lambda w, p, cap, c, gamma: (
        threshold(
            solve(sensor(w, p, csi, cap, c), discount=g, check_caps=False),
            "send",
            "age",
            truncation=False,
        )
        for g in (gamma, None)
    )


def theorems(
    csi: bool, *stated: str, charge: str = "charge", discounted: bool = False
) -> list[ForAll]:
    """Under any cap, as the checks have it; and with none, as the paper has."""

    def arguments(w: Number, p: Number, c: Number, **_: Any) -> dict[str, Any]:
        return {"weight": w, "p": p, "csi": csi, "charge": c}

    assume = ["weight > 0", "0 < p <= 1", charge]
    free = ForAll(
        sensor,
        assume,
        stated,
        arguments=arguments,
        uncapped=True,
        discounted=discounted,
        stored=STORED,
    )
    capped = replace(
        free, uncapped=False, arguments=lambda **own: arguments(**own) | {"age_cap": own["cap"]}
    )
    return [capped, free]


def sennott(csi: bool) -> list[ForAll]:
    """Any theorem with no cap covers the average cost only if Sennott's conditions are shown."""
    return theorems(csi, "monotone_value(age)")[1:]


def iterates_converge(csi: bool) -> Callable[..., Verdict]:
    def check(w: Number, p: Number, c: Number, gamma: Number) -> Verdict:
        arm = sensor(w, p, csi, LONG, c)
        costs, values = arm.costs(), np.zeros(arm.n_states)
        for _ in range(round(25 / (1 - gamma))):
            values = (costs + float(gamma) * arm.expect(values)).min(axis=1)
        limit = solve(sensor(w, p, csi, 2 * LONG, c), discount=gamma, check_caps=False)
        young = {
            s: limit.state_values[limit.model.states.index(s)] for s in arm.states if s.age <= 10
        }
        return equal(young, lambda s: values[arm.states.index(s)], tol=1e-5, name="the limit")

    return check


def stationary_optimum(csi: bool) -> Callable[..., Verdict]:
    """The policy that is optimal under one cap, and sends beyond it, is so under twice that."""

    def check(w: Number, p: Number, c: Number) -> Verdict:
        short, long = (sensor(w, p, csi, cap, c) for cap in (LONG, 2 * LONG))
        policy = solve(short, check_caps=False).policy
        run = evaluate(long, lambda s: policy[s] if s.age < LONG else "send", check_caps=False)
        return equal(run.gain, solve(long, check_caps=False).gain, tol=1e-5, name="the cost")

    return check


def derived(of: str, formula: str, known: bool | None = None) -> list[ForAll]:
    """A closed form with no cap. `known` says whether there is CSI, or else the domain does."""

    def arguments(
        w: Number, p: Number, c: Number = 0, csi: Any = known, **_: Any
    ) -> dict[str, Any]:
        return {"weight": w, "p": p, "csi": csi, "charge": c}

    assume = ["weight > 0", "0 < p <= 1", *["charge"] * (of != "index")]
    return [ForAll(sensor, assume, formulas={of: formula}, arguments=arguments)]


def from_threshold(csi: bool, w: Number, p: Number, X: int, c: Number) -> Evaluation:
    arm = sensor(w, p, csi, X + 1, c)
    return evaluate(
        arm, lambda s: "send" if s.age >= X and getattr(s, "on", 1) else "idle", check_caps=False
    )


def cost_is(csi: bool, charges: Callable[[Number], Number]) -> Callable[..., Verdict]:
    """The cost is wX/2 + c · charges(p) / (X + 1)."""

    def check(w: Number, p: Number, X: int, c: Number) -> Verdict:
        w, p, c = (as_fraction(x) for x in (w, p, c))
        closed = w * X / 2 + c * charges(p) / (X + 1)
        return equal(from_threshold(csi, w, p, X, c), closed, name="the cost")

    return check


def ages_are_uniform(w: Number, p: Number, X: int) -> Iterator[Verdict]:
    for csi in (False, True):
        run = from_threshold(csi, w, p, X, 0)
        shares = np.bincount(run.model.states.column("age"), run.stationary)
        yield equal(shares[: X + 1], lambda age: 1 / (X + 1), name="the share of age")


def always_sending(csi: bool, value: Callable[..., Number]) -> Callable[..., Verdict]:
    def check(w: Number, p: Number, cap: int, c: Number, gamma: Number) -> Verdict:
        run = evaluate(
            sensor(w, p, csi, cap, c), lambda s: "send", discount=gamma, check_caps=False
        )
        return values_satisfy(
            run, lambda s, V, Q: V(s) == value(s, w, p, c, gamma), truncation=False
        )

    return check


def solves_equation(csi: bool, value: Callable[..., Number]) -> Callable[..., bool]:
    """Always sending never raises the age, so its discounted equation has just one solution."""

    def check(w: Number, p: Number, c: Number, gamma: Number, x: int) -> bool:
        _, step = dynamics(w, p, csi, x + 1, c)
        return all(
            value(s, w, p, c, gamma)
            == sum(q * (cost + gamma * value(t, w, p, c, gamma)) for q, t, cost in step(s, "send"))
            for s in ([Informed(x, 0), Informed(x, 1)] if csi else [Blind(x)])
        )

    return check


def blind_value(factor: Callable[[Number], Number]) -> Callable[..., Number]:
    return lambda s, w, p, c, g: (
        (c + (1 - p) * w * s.age + g * factor(p) * c / (1 - g)) / (1 - (1 - p) * g)
    )


def informed_value(s: Any, w: Number, p: Number, c: Number, g: Number) -> Number:
    return c / (1 - g) if s.on else (w * s.age + g * p * c / (1 - g) + c) / (1 - (1 - p) * g)


def relative_values_within(csi: bool, bound: Callable[..., Number]) -> Callable[..., Any]:
    def check(w: Number, p: Number, cap: int, c: Number, gamma: Number) -> Verdict | None:
        if csi and p == 1:
            return None
        solution = solve(sensor(w, p, csi, cap, c), discount=gamma, check_caps=False)
        zero = solution.model.states[0]
        return values_satisfy(
            solution,
            lambda s, V, Q: [V(s) >= V(zero), V(s) - V(zero) <= bound(s, w, p, c)],
            truncation=False,
        )

    return check


def at_rate(rate: Number) -> Callable[[Any], dict[str, Number]]:
    return lambda s: {"send": rate, "idle": 1 - rate} if getattr(s, "on", 1) else {"idle": 1}


def expected_age(csi: bool) -> Callable[..., Verdict]:
    def check(p: Number, rate: Number, t: int) -> Verdict:
        arm = sensor(1, p, csi, t + 1)
        chain, mass = (
            arm.chain(evaluate(arm, at_rate(rate), check_caps=False).policy.table),
            np.eye(arm.n_states)[0],
        )
        for _ in range(t + csi):  # with CSI the model starts OFF, one slot before the paper's
            mass = mass @ chain
        formula = (1 - rate) / rate * (1 - (1 - p * rate) ** t)
        return equal(mass @ arm.states.column("age"), formula, tol=1e-12, name="E[X(t)]")

    return check


def objective(w: Sequence[Number], rate: Sequence[Number]) -> Number:
    """(2), (5) and (10)."""
    return sum(weight * (1 - own) / own for weight, own in zip(w, rate, strict=True))


def randomized_cost(w: list[Any], p: list[Any], csi: list[bool], rate: list[Any]) -> Verdict:
    alone = policies.Independent(system(w, p, csi, LONG), [at_rate(own) for own in rate])
    return equal(alone.gain / sum(w), objective(w, rate) / sum(w), name="the cost per unit weight")


def each_randomized(known: bool | None = None) -> list[ForAll]:
    """The sensors do not interact, so their costs add."""

    def each(w: Any, p: Any, rate: Any, csi: Any = None) -> list[dict[str, Any]]:
        sensors = zip(w, p, rate, csi or [known] * len(w), strict=True)
        return [dict(zip(("weight", "p", "rate", "csi"), own, strict=True)) for own in sensors]

    assume = ["weight > 0", "0 < p <= 1", "0 < rate <= 1"]
    cost = {"gain": "weight * (1 - rate) / rate"}
    return [ForAll(randomized_sensor, assume, formulas=cost, each=each)]


def solves_problem(w: list[Any], p: list[Any], csi: list[bool], printed: bool) -> Iterator[Verdict]:
    """Problems 1 to 3, with "at most 1" for the equality that Σp < 1 makes infeasible."""
    import cvxpy as cp

    weights = np.array(w, dtype=float)
    load = np.where(csi, np.array(p, dtype=float), 1)
    x = cp.Variable(len(w))
    cost = cp.Minimize(weights / weights.sum() @ cp.inv_pos(x))
    best = cp.Problem(cost, [load @ x <= 1, x <= 1]).solve(solver=cp.CLARABEL)
    found = rates(w, p, csi, as_printed=printed)
    yield at_most([load @ found, *found], 1, name="the load, or a rate,")
    yield equal(objective(w, found) / sum(w), best - 1, tol=1e-6, name="the cost per unit weight")


def all_alike(check: Callable[..., Any], csi: bool, **fixed: Any) -> Callable[..., Any]:
    return lambda **drawn: check(csi=[csi] * len(drawn["w"]), **drawn, **fixed)


RATES = {"rate": Lists(Between(0.3, 1), "w")}
TRANSIENT = {"p": SENSOR["p"], "rate": Between(0.05, 1), "t": Integers(0, 20)}
CONVEX = "It is about a convex program, and not about an MDP."
AT_A_TIME = "It is about the law at each time t, and formulas are derived only for the long run."
OVERCHARGED = "The proof charges every slot that ends at age 0, but an OFF slot stays there free."

# fmt: off
CLAIMS = [
    claim("Theorem 1, indexability", "Without CSI a sensor is indexable.",
          is_indexable(False), ARM, proofs=derived("index", INDEX, False)),
    corrected(claim("Theorem 1, index", "Without CSI the index is w(x+1)(x+2) / (2(2−p)).",
                index_is(printed_index, False), ARM),
          "Without CSI the index is w(x+1)(x+2) / 2.", index_is(true_index, False),
          proofs=derived("index", INDEX, False),
          note="It follows from Lemma 5. It is right at p = 1, and ranks sensors of equal p "
               "correctly."),
    claim("Theorem 2, indexability", "With CSI a sensor is indexable.", is_indexable(True), ARM,
          proofs=derived("index", INDEX, True)),
    corrected(claim("Theorem 2, index", "With CSI the index is w(x+1)(x+2) / 2 when ON, else 0.",
                index_is(printed_index, True), ARM),
          "With CSI the index is w(x+1)(x+2) / (2p) when ON, else 0.", index_is(true_index, True),
          proofs=derived("index", INDEX, True),
          note="It follows from Lemma 10. It is right at p = 1, and when OFF."),
    claim("Theorem 3, indexability", "With partial CSI every sensor is indexable.",
          either(is_indexable), EITHER, instances=10, proofs=derived("index", INDEX)),
    corrected(claim("Theorem 3, index", "With partial CSI each index is that of Theorem 1 or 2.",
                either(partial(index_is, printed_index)), EITHER),
          "With partial CSI each index is that of the corrected Theorem 1 or 2.",
          either(partial(index_is, true_index)), proofs=derived("index", INDEX)),
    claim("Theorem 4", "Without CSI, sending at rates Δ costs Σ w(1−Δ)/Δ.",
          all_alike(randomized_cost, False), SENSORS | RATES, instances=12,
          proofs=each_randomized(False),
          note="As the paper says, Theorems 4 to 6 are for the relaxed system: no collisions."),
    claim("Theorem 5", "With CSI, sending at rates α when ON costs Σ w(1−α)/α.",
          all_alike(randomized_cost, True), SENSORS | RATES, instances=12,
          proofs=each_randomized(True)),
    claim("Theorem 6", "With partial CSI the costs of Theorems 4 and 5 add.",
          randomized_cost, MIXED | RATES, instances=12, proofs=each_randomized()),
    claim("Algorithm 1", "It solves Problem 1, as a convex solver does.",
          all_alike(solves_problem, False, printed=True), SENSORS, obstacle=CONVEX),
    claim("Algorithm 2", "It solves Problem 2, as a convex solver does.",
          all_alike(solves_problem, True, printed=True), SENSORS, obstacle=CONVEX,
          note="Read Σpα = 1 as Σpα ≤ 1: the equality is infeasible when Σp < 1."),
    corrected(claim("Algorithm 3", "It solves Problem 3, as a convex solver does.",
                partial(solves_problem, printed=True), MIXED,
                examples=[{"w": [1, 8], "p": [0.5, 0.5], "csi": [False, True]}]),
          "It solves Problem 3 if λ is found once more after the loop.",
          partial(solves_problem, printed=False), misprint=True, obstacle=CONVEX,
          note="Once every α is 1, the loop ends with the old λ. The line that sets λ is lost in "
               "the transcription used here, so the slip may not be the authors'."),
    claim("Lemma 1", "Without CSI, discounted value iteration converges.",
          iterates_converge(False), UNCAPPED, instances=4, proofs=sennott(False)),
    claim("Lemma 1, proof", "Always sending is worth (c + (1−p)wx + γc/(1−γ)) / (1−(1−p)γ).",
          always_sending(False, blind_value(lambda p: 1)), CHARGED, instances=10,
          examples=[{"w": 1, "p": 0.5, "cap": 2, "c": 1, "gamma": 0.5}],
          expected="fails", misprint=True, note="The lemma needs only that this is finite.",
          correction=claim("Lemma 1, proof, corrected",
                           "Always sending is worth (c + (1−p)wx + γpc/(1−γ)) / (1−(1−p)γ).",
                           solves_equation(False, blind_value(lambda p: p)), AT_AGE,
                           algebraic=True)),
    claim("Lemma 2", "Without CSI the discounted value rises with age.",
          value_rises(False), CHARGED,
          proofs=theorems(False, "monotone_value(age)", discounted=True)),
    claim("Lemma 3", "Without CSI a stationary optimum exists.", stationary_optimum(False),
          SENSOR | {"c": CHARGED["c"]}, instances=4, proofs=sennott(False)),
    claim("Lemma 3, conditions", "0 ≤ V(x) − V(0) ≤ (c + (1−p)wx) / p.",
          relative_values_within(False, lambda s, w, p, c: (c + (1 - p) * w * s.age) / p), CHARGED,
          proofs=theorems(False, *BLIND_BOUNDS, charge="charge >= 0", discounted=True)),
    claim("Lemma 4", "Without CSI the optimum is a threshold in age, discounted or not.",
          is_threshold(False), CHARGED, proofs=theorems(False, "threshold(send, age)")),
    corrected(claim("Lemma 5", "Without CSI, threshold X costs wX/2 + c(2−p)/(X+1).",
                cost_is(False, lambda p: 2 - p), THRESHOLD),
          "Without CSI, threshold X costs wX/2 + c/(X+1).", cost_is(False, lambda p: 1),
          proofs=derived("threshold_cost", COST, False), note=OVERCHARGED),
    claim("(21)", "Under threshold X the ages 0 to X are equally likely.",
          ages_are_uniform, THRESHOLD,
          obstacle="Formulas are derived for a policy's cost, and not for its stationary law."),
    claim("Lemma 6", "With CSI, discounted value iteration converges.",
          iterates_converge(True), UNCAPPED, instances=4, proofs=sennott(True)),
    claim("Lemma 6, proof", "Always sending has the two values printed.",
          solves_equation(True, informed_value), AT_AGE, algebraic=True),
    claim("Lemma 7", "With CSI the discounted value rises with age.", value_rises(True), CHARGED,
          proofs=theorems(True, "monotone_value(age)", discounted=True)),
    claim("Lemma 8", "With CSI a stationary optimum exists.", stationary_optimum(True),
          SENSOR | {"c": CHARGED["c"]}, instances=4, proofs=sennott(True)),
    claim("Lemma 8, conditions", "0 ≤ V(x, Λ) − V(0, 0) ≤ wx(1−Λ)/p + c/(1−p).",
          relative_values_within(True, lambda s, w, p, c: w * s.age * (1 - s.on) / p + c / (1 - p)),
          CHARGED, proofs=theorems(True, *INFORMED_BOUNDS, charge="charge >= 0", discounted=True),
          note="The upper bound is proved times p(1−p), and is infinite at p = 1."),
    claim("Lemma 9", "With CSI the optimum is a threshold in age, discounted or not.",
          is_threshold(True), CHARGED, proofs=theorems(True, "threshold(send, age)")),
    corrected(claim("Lemma 10", "With CSI, threshold X costs wX/2 + c/(X+1).",
                cost_is(True, lambda p: 1), THRESHOLD),
          "With CSI, threshold X costs wX/2 + cp/(X+1).", cost_is(True, lambda p: p),
          proofs=derived("threshold_cost", COST, True), note=OVERCHARGED),
    claim("Lemma 11", "Without CSI, E[X(t)] = (1−Δ)/Δ · (1 − (1−pΔ)^t).",
          expected_age(False), TRANSIENT, obstacle=AT_A_TIME),
    claim("Lemma 12", "With CSI, E[X(t)] = (1−α)/α · (1 − (1−pα)^t).",
          expected_age(True), TRANSIENT, obstacle=AT_A_TIME),
]
# fmt: on
