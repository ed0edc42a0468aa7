"""Wu et al.'s numbered results, each as printed, with corrections where needed.

The paper's ages stop at S, so its cap is part of the model. Checks run in fractions.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from math import comb, factorial
from pathlib import Path
from typing import Any

import numpy as np

from structmdp import (
    MDP,
    Number,
    as_fraction,
    evaluate,
    evaluate_exact,
    solve,
    solve_exact,
    whittle_indices,
)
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
    threshold,
)

from .index import arm, distribution, index, rate
from .learning import by_value
from .model import arm as any_arm
from .model import system

HOLDING = Lists(Between(0, 20), Integers(2, 7), ascending=True)
RHO = Between(0.1, 1)
ARM = {"h": HOLDING, "rho": RHO, "tau": Between(0, 20)}
CHARGED = ARM | {"charge": Between(-20, 40)}
CHAIN = {"S": Integers(2, 7), "rho": RHO}


def as_arm(h: Any, rho: Any, tau: Any, charge: Any = 0, **_: Any) -> dict[str, Any]:
    return {"holding": h, "success": rho, "price": tau + charge, "S": len(h)}


def mean_holding(theta: str) -> str:
    """The holding cost under the corrected (7), and under (8), as text."""
    below = f"sum(holding(z) for z in range(1, {theta}))"
    above = f"sum((1 - success)**(z - {theta})*holding(z) for z in range({theta}, S))"
    oldest = f"(1 - success)**(S - {theta})*holding(S)/success"
    return f"({below} + {above} + {oldest})/({theta} - 1 + 1/success)"


def sending_rate(theta: str) -> str:
    return f"1/(success*({theta} - 1) + 1)"


THRESHOLD = ForAll(
    any_arm,
    ["nondecreasing(holding)", "0 <= success <= 1", "price"],
    ["threshold(send, age)"],
    arguments=as_arm,
    stored=Path(__file__).with_name("certificates"),
)
ANY_HOLDING = ["nondecreasing(holding)", "0 < success <= 1", "price", "S >= 1"]
COST = f"{mean_holding('threshold')} + price*{sending_rate('threshold')}"
NINE = (
    f"({mean_holding('(age + 1)')} - {mean_holding('age')})"
    f"/({sending_rate('age')} - {sending_rate('(age + 1)')}) - price if age < S else "
    f"(holding(S) - {mean_holding('age')})/({sending_rate('age')}) - price"
)
INDEX = ForAll(
    any_arm,
    ANY_HOLDING,
    formulas={"index": [NINE, "nondecreasing"], "threshold_cost": COST},
    arguments=as_arm,
)
MASSES = ForAll(  # its cost, for every holding cost and price, gives a threshold's masses and rate
    any_arm,
    ANY_HOLDING,
    formulas={"threshold_cost": COST},
    arguments=lambda S, rho: as_arm([0] * S, rho, 0),
)


@dataclass
class Threshold:
    """The policy that sends from age θ on, evaluated by the engine and not by the paper's forms."""

    model: MDP
    theta: int

    def __call__(self, s: Any) -> str:
        return "send" if s.age >= self.theta else "idle"

    def gain(self) -> Fraction:
        return evaluate_exact(self.model, self, check_caps=False).gain

    def evaluation(self) -> Any:
        return evaluate(self.model, self, check_caps=False)

    def advantage(self) -> Any:
        """Q(s, idle) − Q(s, send) by age."""
        return -np.diff(self.evaluation().q())[:, 0]


def policies(h: Sequence[Number], rho: Number, tau: Number, charge: Number = 0) -> list[Threshold]:
    """Thresholds 1 to S + 1 on Problem 2."""
    model = arm(
        [as_fraction(cost) for cost in h], as_fraction(rho), as_fraction(tau) + as_fraction(charge)
    )
    return [Threshold(model, theta) for theta in range(1, len(h) + 2)]


def exact_index(h: Sequence[Number], rho: Number, tau: Number) -> list[Fraction]:
    return index([as_fraction(cost) for cost in h], as_fraction(rho), as_fraction(tau))


def engine_index(h: Sequence[Number], rho: Number, tau: Number) -> list[Any]:
    indices = whittle_indices(policies(h, rho, tau)[0].model, exact=True, check_caps=False)
    return [value for _, value in indices.items()]


def lemma_1(h: Sequence[Number], rho: Number, tau: Number, charge: Number) -> Verdict:
    return threshold(
        solve(arm(h, rho, tau + charge), check_caps=False),
        "send",
        "age",
        direction="increasing",
        truncation=False,
    )


def lemma_2(h: Sequence[Number], rho: Number, tau: Number, charge: Number, more: Number) -> Verdict:
    def least_optimal(charge: Number) -> int:
        return min(policies(h, rho, tau, charge), key=Threshold.gain).theta

    later = as_fraction(charge) + as_fraction(more)
    return at_most(least_optimal(charge), least_optimal(later), name="the threshold")


def sends_at(formula: Callable[[int, Any], Any]) -> Callable[..., Verdict]:
    def check(S: int, rho: Number) -> Verdict:
        rates = {policy.theta: policy.gain() for policy in policies([0] * S, rho, 1)[:-1]}
        return equal(rates, lambda theta: formula(theta, as_fraction(rho)), name="the rate")

    return check


def theorem_2(h: Sequence[Number], rho: Number, tau: Number) -> Iterator[Verdict]:
    indices = engine_index(h, rho, tau)
    at_0, at_1 = ([policy.gain() for policy in policies(h, rho, tau, c)] for c in (0, 1))
    for k in range(len(h)):
        gap_0, gap_1 = at_0[k + 1] - at_0[k], at_1[k + 1] - at_1[k]
        crossing = gap_0 / (gap_0 - gap_1)
        policy = policies(h, rho, tau, crossing)[k]
        yield equal(
            policy.gain(),
            solve_exact(policy.model, check_caps=False).gain,
            name="the threshold's cost",
        )
        yield equal(indices[k], crossing, name="the index")


def lemma_3(h: Sequence[Number], rho: Number, tau: Number, charge: Number) -> Iterator[Verdict]:
    every = [policy.evaluation() for policy in policies(h, rho, tau, charge)]
    ages = np.arange(len(h))
    for second in every:
        q = second.q()
        excess = q - q[ages, second.policy.actions_taken][:, None]
        yield equal(
            [first.gain - second.gain for first in every],
            [first.stationary @ excess[ages, first.policy.actions_taken] for first in every],
            name="the difference in cost",
        )


def values_rise(policy: Threshold) -> Verdict:
    values = list(evaluate_exact(policy.model, policy, check_caps=False).relative_values.values())
    rises = {(policy.theta, s + 1): values[s] for s in range(len(values) - 1)}
    return at_most(
        rises, lambda key: values[key[1]], name="V must not exceed the next age's, but V(θ, age)"
    )


def lemma_4(h: Sequence[Number], rho: Number, tau: Number, charge: Number) -> Any:
    if len(set(h)) < len(h) or charge < 0:  # the lemma's best case: rising costs, no subsidy
        return None
    return map(values_rise, policies(h, rho, tau, charge))


def lemma_4_corrected(
    h: Sequence[Number], rho: Number, tau: Number, charge: Number
) -> Iterator[Verdict]:
    for policy in policies(h, rho, tau, charge)[1:-1]:
        enough = policy.gain() >= as_fraction(h[policy.theta - 2])
        yield equal(int(values_rise(policy).status == "holds"), int(enough), name="whether V rises")
    for k, tie in enumerate(exact_index(h, rho, tau)):
        yield values_rise(policies(h, rho, tau, tie)[k])


def remark_1(
    h: Sequence[Number], rho: Number, tau: Number, charge: Number, more: Number
) -> Verdict:
    def at_threshold(charge: Number) -> list[float]:
        return [p.advantage()[p.theta - 1] for p in policies(h, rho, tau, charge)[:-1]]

    return at_most(at_threshold(charge + more), at_threshold(charge), name="the advantage")


def masses_are(formula: Callable[..., Any], at_cap: bool) -> Callable[..., Verdict]:
    def check(S: int, rho: Number) -> Verdict:
        @cache
        def mass(theta: int, z: int) -> Fraction:
            return policies([int(age == z) for age in range(1, S + 1)], rho, 0)[theta - 1].gain()

        keys = [(theta, z) for theta in ([S] if at_cap else range(1, S)) for z in (1, theta, S)]
        return equal(
            {key: mass(*key) for key in keys},
            lambda key: formula(key[0], as_fraction(rho), S)[key[1] - 1],
            name="the mass d(θ, z)",
        )

    return check


def printed_7(theta: int, rho: Any, S: int) -> list[Any]:
    beta = 1 / (theta - 1 + 1 / rho)
    return [*distribution(theta, rho, S)[:-1], (1 - rho) ** (S - theta - 1) / rho * beta]


def equation_9(h: Sequence[Number], rho: Number, tau: Number) -> Verdict:
    return equal(engine_index(h, rho, tau), exact_index(h, rho, tau), name="the index")


def recursion_is_10(by_uses: bool) -> Callable[..., Verdict | None]:
    def check(slots: Sequence[str]) -> Verdict | None:
        used = [slot for slot in slots if slot != "unused"]
        if not used:
            return None
        estimate = Fraction(1)
        for k, slot in enumerate(used if by_uses else slots, start=1):
            estimate = Fraction(k - 1, k) * estimate + Fraction(slot == "delivered", k)
        return equal(estimate, Fraction(used.count("delivered"), len(used)), name="the estimate")

    return check


def algorithm_3(as_printed: bool) -> Callable[..., Verdict]:
    def check(h: Sequence[Number], rho: Sequence[Number], users: int) -> Verdict:
        omega = np.array([[float(exact_index(h, own, 0)[0])] * users for own in rho])
        load = np.bincount(by_value(omega, as_printed=as_printed), minlength=len(rho) + 1)
        return at_most(int(load[1:].max()), 1, name="the number of users on one channel")

    return check


def actions_number(formula: Callable[[int, int], int]) -> Callable[..., Verdict | None]:
    def check(N: int, M: int) -> Verdict | None:
        count = system(success=[1] * M, channel_cost=[0] * M, users=N, ages=2).n_actions
        return equal(count, formula(N, M), name="the number of actions") if N > M else None

    return check


claim = claims_of("Wu et al.")


CLAIMS = [
    corrected(
        claim(
            "Section II-D",
            "There are M!·C(N, M) actions.",
            actions_number(lambda n, m: factorial(m) * comb(n, m)),
            {"N": Integers(2, 6), "M": Integers(1, 3)},
        ),
        "With idle channels there are Σ k!·C(N, k)·C(M, k) actions, over k = 0…M.",
        actions_number(
            lambda n, m: sum(factorial(k) * comb(n, k) * comb(m, k) for k in range(m + 1))
        ),
        obstacle="It counts actions, and `prove` and `formula` do not count.",
        note="The printed count is of the actions that use every channel.",
    ),
    claim(
        "Lemma 1",
        "Some threshold θ in 1…S + 1 is optimal for one arm.",
        lemma_1,
        CHARGED,
        proofs=[THRESHOLD],
    ),
    claim(
        "Lemma 2",
        "The optimal threshold does not fall as the virtual cost λ rises.",
        lemma_2,
        CHARGED | {"more": Between(0, 20)},
        proofs=[INDEX],
        note="It is the first age whose index reaches λ, and the index does not fall with age.",
    ),
    corrected(
        claim(
            "rate in Lemma 2's proof",
            "Threshold θ transmits at the rate 1 − θ/(θ − 1 + 1/ρ).",
            sends_at(lambda theta, rho: 1 - theta / (theta - 1 + 1 / rho)),
            CHAIN,
        ),
        "Threshold θ transmits at the rate 1/(ρ(θ − 1) + 1).",
        sends_at(lambda theta, rho: rate(theta, rho, theta)),
        proofs=[MASSES],
        misprint=True,
        note="The printed rate is 1 − ρ times the true one, so it still falls in θ.",
    ),
    claim(
        "Theorem 1",
        "One user on one channel is indexable.",
        lambda h, rho, tau: indexable(arm(h, rho, tau)),
        ARM,
        proofs=[INDEX],
        note="Its proof reverses an inclusion, and the passive set is s < θ.",
    ),
    claim(
        "Theorem 2",
        "Where thresholds θ and θ + 1 cost the same, both are optimal and λ is the index of age θ.",
        theorem_2,
        ARM,
        instances=15,
        proofs=[INDEX],
    ),
    claim(
        "Lemma 3",
        "Two policies' costs differ by the mean, under the first, of the second's advantage.",
        lemma_3,
        CHARGED,
        instances=15,
        obstacle="It is about any two policies, and a formula is about one threshold policy.",
        note="Checked on every pair of thresholds.",
    ),
    corrected(
        claim(
            "Lemma 4",
            "Under any threshold and any λ, the relative value rises with age.",
            lemma_4,
            CHARGED,
        ),
        "For 2 ≤ θ ≤ S it rises exactly when J(θ, λ) ≥ h(θ − 1); so it does at λ = ν(θ).",
        lemma_4_corrected,
        obstacle="It is about the relative values of a policy that need not be optimal. `prove` "
        "treats only optimal values, and `formula` does not give relative values.",
        note="Theorem 2 needs only λ = ν(θ), and stands.",
    ),
    claim(
        "Remark 1",
        "Under threshold θ, Q(θ, 0) − Q(θ, 1) falls as λ rises.",
        remark_1,
        CHARGED | {"more": Between(0, 20)},
        instances=15,
        proofs=[INDEX],
        note="The index is the λ at which it is 0, and its derivation proves that it falls.",
    ),
    claim(
        "(6)",
        "Algorithm 2 converges to the index under the step sizes (6a) to (6c).",
        untestable="It is a limit of a random sequence. (6c) is a probable misprint: the argument "
        "needs Q to be the fast iterate, so the ratio should be the other way up.",
    ),
    corrected(
        claim(
            "(7)",
            "For θ < S the mass at age S is β(1 − ρ)^(S − θ − 1)/ρ.",
            masses_are(printed_7, False),
            CHAIN,
        ),
        "For θ < S the mass at age S is β(1 − ρ)^(S − θ)/ρ.",
        masses_are(distribution, False),
        proofs=[MASSES],
        misprint=True,
        note="The paper's β fits the corrected mass.",
    ),
    claim(
        "(8)",
        "For θ = S the masses are β, and β/ρ at age S, with β = 1/(θ − 1 + 1/ρ).",
        masses_are(distribution, True),
        CHAIN,
        proofs=[MASSES],
    ),
    claim(
        "(9)",
        "The closed form, on the corrected (7), is the Whittle index.",
        equation_9,
        ARM,
        proofs=[INDEX],
    ),
    corrected(
        claim(
            "(10), recursive form",
            "The recursion over slots k equals the estimate (10).",
            recursion_is_10(by_uses=False),
            {"slots": Lists(OneOf("delivered", "lost", "unused"), Integers(1, 8))},
        ),
        "It does when k counts that channel's uses.",
        recursion_is_10(by_uses=True),
        obstacle="It is about an estimator, and not about the MDP.",
        misprint=True,
    ),
    corrected(
        claim(
            "Algorithm 3",
            "Its schedule gives a channel at most one user, as (1a) asks.",
            algorithm_3(True),
            {"h": HOLDING, "rho": Lists(RHO, Integers(2, 3)), "users": Integers(4, 6)},
        ),
        "It does when line 10 also asks that the channel be free.",
        algorithm_3(False),
        obstacle="It is about an algorithm's code, and not about the MDP.",
        misprint=True,
    ),
]
