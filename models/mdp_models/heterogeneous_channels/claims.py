"""Zou et al.'s numbered results. Those about one source are checked in rational arithmetic."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from structmdp import (
    MDP,
    Number,
    PartialIndices,
    as_fraction,
    build,
    partial_indices,
    relaxed_bound,
    solve,
    whittle_indices,
)
from structmdp.verify import (
    Between,
    Counterexample,
    ForAll,
    Integers,
    Lists,
    OneOf,
    Verdict,
    at_most,
    claims_of,
    equal,
)

from .model import source, system, types

SOURCE = {
    "success": Lists(Between(0.1, 1), Integers(2, 4), ascending=True),
    "prices": Lists(Between(0, 12), "success"),
    "cap": Integers(2, 14),
    "exponent": OneOf(1, 2),
}
SYSTEM = {
    "counts": Lists(Integers(1, 2), 2),
    "sizes": Lists(Integers(1, 2), 2),
    "success": Lists(Lists(Between(0.1, 1), 2), 2),
    "cap": Integers(2, 7),
}
PREFERENCES = ForAll(
    source,
    ["0 < success <= 1", "nondecreasing(success)", "prices", "age_exponent >= 0"],
    ["submodular(age)", "monotone_policy(age)"],
    arguments=lambda cap, exponent, **lists: {"age_cap": cap, "age_exponent": exponent, **lists},
    stored=Path(__file__).with_name("certificates"),
)
Violations = Callable[[PartialIndices, Sequence[Number], Sequence[Number]], Iterator[str]]


claim = claims_of("Zou et al.")


def exactly(violations: Iterator[str]) -> Verdict:
    for text in violations:
        return Verdict("fails", "", "exact", counterexample=Counterexample(text))
    return Verdict("holds", "", "exact")


@lru_cache(maxsize=256)  # the claims draw the same instances
def _indices(success: tuple[Any, ...], prices: tuple[Any, ...], *shape: int) -> PartialIndices:
    named = dict(zip(types(len(prices)), prices, strict=True))
    return partial_indices(source(success, *shape), named, exact=True, check_caps=False)


def on_source(violations: Violations, premise: Any = lambda found: True) -> Callable[..., Any]:
    """A check of one source. Action 0 idles, with success and price 0, as in Section 4."""

    def check(success: list[Any], prices: list[Any], cap: int, exponent: int) -> Verdict | None:
        if len(set(success)) < len(success):
            return None
        found = _indices(tuple(success), tuple(prices), cap, exponent)
        p: list[Number] = [0, *(as_fraction(x) for x in success)]
        return (
            exactly(violations(found, p, [0, *found.prices.values()])) if premise(found) else None
        )

    return check


def surpluses(found: PartialIndices) -> Iterator[tuple[int, list[Any]]]:
    """For each age, every action's index less its price."""
    for state in found.model.states:
        yield state.age, [found[state, a] - found.prices.get(a, 0) for a in found.model.actions]


def pairwise_thresholds(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    for worse, better in combinations(range(len(p)), 2):
        prefers = found.regret[:, better] <= found.regret[:, worse]
        if sorted(prefers) != list(prefers):
            yield f"Type {better} is preferred to {worse} at ages {np.flatnonzero(prefers) + 1}."


def channels_in_order(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    best = [np.flatnonzero(row == 0) for row in found.regret]
    for age, (young, old) in enumerate(pairwise(best), start=1):
        if young[0] > old[0] or young[-1] > old[-1]:
            yield f"The best types are {young} at age {age}, then {old}."


def dominance(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    for worse, better in combinations(range(1, len(p)), 2):
        if prices[better] / p[better] < prices[worse] / p[worse]:
            for age, mu in enumerate(found.regret, start=1):
                if mu[worse] <= mu[0] and mu[better] > mu[worse]:
                    yield f"At age {age}, type {worse} beats idling and type {better}."


def not_indexable(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    if found.witness:
        yield f"{found.witness}."
    if np.isinf(found.values).any():
        yield "Some age uses a channel at every price."


def imprecise(excuse_zero: bool) -> Violations:
    def violations(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
        for state, action in found.imprecise():
            index, price = found[state, action], found.prices[action]
            if not (excuse_zero and index == price == 0):
                loss = found.regret[
                    found.model.states.index(state), found.model.action_number(action)
                ]
                yield f"At {state}, {action} has index {index} and price {price}, yet loses {loss}."

    return violations


def one_above_its_price(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    for age, (_, *surplus) in surpluses(found):
        if max(surplus) > 0 and sorted(surplus)[-2] >= 0:
            yield f"At age {age}, indices less prices are {', '.join(map(str, surplus))}."


def one_reaches_its_price(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    yield from (f"None does at age {age}." for age, own in surpluses(found) if max(own) < 0)


def matched_is_optimal(found: PartialIndices, p: Any, prices: Any) -> Iterator[str]:
    for age, surplus in surpluses(found):
        for action, own in enumerate(surplus):
            if own == max(surplus) and found.regret[age - 1, action] > 0:
                yield f"At age {age}, action {action} has the best index less price, yet loses."


def relaxed_is_matched(counts: Any, sizes: Any, success: Any, cap: int) -> Iterator[Verdict]:
    model = system([4 * size for size in sizes], success, counts, cap)
    relaxation = relaxed_bound(model, check_caps=False)
    for k in (0, len(model.components) - 1):
        indices = partial_indices(
            model.components[k], relaxation.action_prices(k), check_caps=False
        ).values
        surplus = indices - np.array([0, *relaxation.prices])
        shortfall = surplus.max(axis=1, keepdims=True) - surplus
        used = relaxation.occupancy(k) > 1e-7
        yield at_most(shortfall[used], 0, tol=1e-6, name="the shortfall of an action in use")


def is_lower_bound(counts: Any, sizes: Any, success: Any, cap: int) -> Verdict:
    model = system(sizes, success, counts, cap)
    return at_most(
        relaxed_bound(model, check_caps=False).bound,
        solve(model, check_caps=False),
        name="the bound",
    )


def value_shifts(
    success: Any, prices: Any, cap: int, exponent: int, delta: Number
) -> Verdict | None:
    def f(charges: Sequence[Number]) -> list[Any]:
        """f(2), f(3), … with f(1) = 0, from μ_0(d) − μ_M(d) = p_M f(d + 1) − λ_M."""
        arm = source(success, cap, exponent, charges)
        mu = partial_indices(arm, {"type1": 0}, exact=True, check_caps=False).regret[:-1]
        return list((mu[:, 0] - mu[:, -1] + charges[-1]) / p[-1])

    def violations() -> Iterator[str]:
        before = f(prices)
        for m in range(len(p)):
            after = f([x + step * (k == m) for k, x in enumerate(prices)])
            for age, change in enumerate((a - b for a, b in zip(after, before)), start=2):  # noqa: B905
                if change >= step / p[m] or (m + 1 < len(p) and change <= -step / p[m + 1]):
                    yield f"Raising price {m + 1} moves f({age}) by {change}."

    step, *p = (as_fraction(x) for x in (delta, *success))
    prices = [as_fraction(x) for x in prices]
    return exactly(violations()) if len(set(p)) == len(p) else None


def bellman_17(success: Any, prices: Any, cap: int) -> MDP:
    """The model that (17) describes: the age is charged only when nothing is delivered."""
    p, paid = [0, *success], [0, *prices]

    def step(d: int, m: int) -> Any:
        return [(p[m], 1, paid[m]), (1 - p[m], min(d + 1, cap), paid[m] + d)]

    return build(1, range(len(p)), step)


def gain_of_17(offset: int) -> Callable[..., Verdict]:
    def check(success: Any, prices: Any) -> Verdict:
        printed = solve(bellman_17(success, prices, 50), check_caps=False).gain
        return equal(
            printed + offset,
            solve(source(success, 50, 1, prices), check_caps=False).gain,
            name="J*",
        )

    return check


def is_whittle(success: Any, prices: Any, cap: int, exponent: int) -> Verdict:
    arm = source(success[:1], cap, exponent)
    found = partial_indices(arm, {"type1": prices[0]}, exact=True, check_caps=False)
    return equal(
        whittle_indices(arm, exact=True, check_caps=False),
        lambda s: found[s, "type1"],
        name="the index",
    )


def divides(found: PartialIndices) -> bool:
    return bool(found.precise_division)  # Condition 3.5


RELIABLE = {"success": Lists(Between(0.5, 1), Integers(1, 3)), "prices": SOURCE["prices"]}
PARTIAL = (
    "It is about partial indices. With several channel types a policy has several thresholds, "
    "and `formula` follows only one as a price rises."
)

# fmt: off
CLAIMS = [
    claim("Section 3.2, remark", "With one channel type the partial index is Whittle's.",
          is_whittle, SOURCE,
          obstacle="It compares two definitions, and not two quantities of one model."),
    claim("(15)", "The fluid problem bounds the optimum from below.",
          is_lower_bound, SYSTEM, instances=15,
          obstacle="It is weak duality, and no theorem here is about a relaxation."),
    claim("Theorem 3.6, ⇒", "Each action that (15) uses maximises index less price.",
          relaxed_is_matched, SYSTEM,
          obstacle="It is about the relaxation's prices, and no theorem here is about those."),
    claim("Theorem 3.6, ⇐", "Under Condition 3.5, each action that maximises index less price is "
          "optimal for the sub-problem.", on_source(matched_is_optimal, divides), SOURCE,
          obstacle=PARTIAL,
          note="The two rows check the conditions (I) and (II), in which alone the fixed points "
               "differ."),
    claim("Corollary 3.7", "Under Condition 3.5, if one index exceeds its price, all others fall "
          "short of theirs.", on_source(one_above_its_price, divides), SOURCE, obstacle=PARTIAL,
          note="At a zero price both the condition and the conclusion can fail."),
    claim("Lemma 3.8", "Some action's index reaches its price.",
          on_source(one_reaches_its_price), SOURCE, obstacle=PARTIAL),
    claim("Theorem 3.10", "SWIM is asymptotically optimal.",
          untestable="It is a limit in the scale, under an assumed global attractor. Fig. 5c "
                     "agrees with it."),
    claim("(17)", "It is the Bellman equation of the sub-problem (8), with the same J*.",
          gain_of_17(0), RELIABLE, expected="fails", misprint=True,
          note="It charges the age only when nothing is delivered. No result depends on that.",
          correction=claim("(17), corrected", "Its J* is that of (8), less 1.",
                           gain_of_17(1), RELIABLE, instances=15,
                           obstacle="It compares two models, whose gains have no closed form "
                                    "with several channel types.")),
    claim("Lemma 4.2 (1)", "Of two types, the more reliable is preferred from a threshold age up.",
          on_source(pairwise_thresholds), SOURCE, proofs=[PREFERENCES],
          note="Under a cap, a threshold may be infinite."),
    claim("Lemma 4.2 (2)", "The best type's reliability rises with age.",
          on_source(channels_in_order), SOURCE, proofs=[PREFERENCES]),
    claim("Lemma 4.2 (3)", "A type that is less reliable, and dearer per delivery, is never best.",
          on_source(dominance), SOURCE,
          obstacle="Such a type is beaten by a mixture of two actions, and `dominated` compares "
                   "it with one."),
    claim("Lemma 4.3", "Raising price m by Δ moves f(d) by less than Δ/p_m up and Δ/p_(m+1) down.",
          value_shifts, SOURCE | {"delta": OneOf(1, 0.01, 30)}, instances=20,
          obstacle="It compares the values at two prices, and `prove` compares states at one."),
    claim("Proposition 4.4", "The sub-problem is partially indexable.",
          on_source(not_indexable), SOURCE, obstacle=PARTIAL,
          note="(18) lacks brackets around p_m − p_u."),
    claim("Proposition 4.5", "The sub-problem has precise division.",
          on_source(imprecise(excuse_zero=False)), SOURCE, expected="fails",
          examples=[{"success": [0.5, 1], "prices": [0, 0], "cap": 2, "exponent": 1}],
          note="A boundary case: (12) clips the index of a type that is never best to 0, which "
               "equals a zero price.",
          correction=claim("Proposition 4.5, corrected", "It does, if part (i) requires λ_m > 0.",
                           on_source(imprecise(excuse_zero=True)), SOURCE, obstacle=PARTIAL)),
]
# fmt: on
