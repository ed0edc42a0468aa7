"""Look for a failure in floats, and confirm it in fractions.

In discrete time a theorem covers every horizon, so one horizon refutes it. In continuous time it
covers every discount rate, and a failure must exceed what the steps left out could change.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from mdp_core.runtime.numbers import Ints, Number
from mdp_core.symbolic.numeric_rows import Coordinates
from mdp_core.symbolic.polynomials import Coefficient, Poly
from mdp_verify.proofs.conjectures import labels_of
from mdp_verify.proofs.goals import Goal
from mdp_verify.proofs.instances import ROUNDING, Instance
from mdp_verify.verdict import Counterexample

_DISCOUNTS = (Fraction(1, 2), Fraction(4, 5), Fraction(9, 10), Fraction(29, 30))  # tuned
_TRIES = 3  # tuned: failures in floats that are tried in fractions, for one instance


def _margin(
    instance: Instance, goal: Goal, q: Sequence[np.ndarray], first: Ints, discount: Number
) -> Any:
    """By how much the goal fails, and by how much that may change if each Q changes by 1.

    `q` has an array for each point, with actions on its last axis. Ties never count as a failure.
    """
    exact = q[0].dtype == object
    if goal.wanted:
        every, worst = set(range(len(goal.wanted))), np.full(q[0].shape[:-1], -math.inf)
        for wanted in set(goal.wanted) - {frozenset(every)}:
            cause = {a for a in every if goal.wanted[a] <= wanted}
            leads = [_lead(q[0], cause, every), _lead(q[-1], every - wanted, every)]
            worst = np.fmax(worst, np.minimum(*leads))
        return worst, 2

    def number(poly: Poly) -> Any:
        return instance.evaluate(poly, goal.offsets[0], first, exact=exact)

    slack, weight = number(goal.constant), 0
    for coefficient, j, which in goal.terms:
        value = discount * q[j].min(axis=-1) if which == "V" else q[j][..., int(which)]
        slack, weight = slack + number(coefficient) * value, weight + abs(number(coefficient))
    return (-slack if exact else np.where(np.isfinite(slack), -slack, np.nan)), weight


def _lead(q: np.ndarray, group: set[int], every: set[int]) -> np.ndarray:
    """How far the best action of the group is ahead of all others."""
    others = q[..., sorted(every - group)].min(axis=-1) if every - group else math.inf
    return others - q[..., sorted(group)].min(axis=-1)


def failures(instance: Instance, goal: Goal) -> Iterator[tuple[Coefficient, int, Ints]]:
    """(discount, steps to go, state numbers) where it fails in floats; the fewest steps first."""
    at = instance.places(goal.offsets, goal.where)
    for discount in (_DISCOUNTS if instance.trace.rate else (1,)) if at.size else ():
        q = instance.undiscounted if discount == 1 else instance.action_values(float(discount))
        own = [q[:, numbers] for numbers in at]
        with np.errstate(all="ignore"):
            margin, weight = _margin(instance, goal, own, at[0], float(discount))
            sizes = sum(np.abs(x.min(axis=-1)) for x in own)
            broken = margin > ROUNDING * (1 + sizes * weight)
        for n in np.flatnonzero(broken.any(axis=1)).tolist():
            for k in np.flatnonzero(broken[n])[:_TRIES]:
                if margin[n, k] > weight * _error(instance, at[:, k], n + 1, discount):
                    yield discount, n + 1, at[:, k]
                    break


def _error(instance: Instance, numbers: Ints, steps: int, discount: Coefficient) -> Number:
    if discount == 1:
        return 0
    return max(instance.tail(instance.states[s], steps, discount) for s in numbers)


def counterexample(instance: Instance, goal: Goal) -> Counterexample | None:
    for _, (discount, steps, numbers) in zip(range(_TRIES), failures(instance, goal), strict=False):
        states = [instance.states[s] for s in numbers]
        try:
            q = instance.exact_action_values(states, steps, discount)
            arrays = [np.array([own], dtype=object) for own in q]
            margin, weight = _margin(instance, goal, arrays, numbers[:1], discount)
        except ArithmeticError:
            return None
        if (
            spare := margin[0] - weight * (error := _error(instance, numbers, steps, discount))
        ) > 0:
            slack = error, spare / np.max(weight)
            return _described(instance, goal, states, q, steps, discount, slack)
    return None


def _between(value: Fraction, error: Fraction, rounding: Fraction) -> str:
    """Bounds that are rounded outwards, by less than `rounding`."""
    size = Fraction(rounding)
    place = math.floor(math.log10(size.numerator) - math.log10(size.denominator)) - 1
    unit = Fraction(10) ** place
    ends = math.floor((value - error) / unit), math.ceil((value + error) / unit)
    return "is between {:f} and {:f}".format(*(Decimal(f"{end}e{place}") for end in ends))


def _described(
    instance: Instance,
    goal: Goal,
    states: Sequence[Coordinates],
    q: Sequence[Sequence[Number]],
    steps: int,
    discount: Coefficient,
    slack: tuple[Any, Any],
) -> Counterexample:
    """`slack` is how far each Q may be from its limit, and how much further it could be."""
    trace, point = instance.trace, instance.point
    named = tuple(
        {
            x: trace.labels[x][k] if x in trace.labels else k
            for x, k in zip(trace.variables, s, strict=True)
        }
        for s in states
    )
    places = [", ".join(f"{x}={value}" for x, value in own.items()) for own in named]
    actions = [a[0] if len(a) == 1 else f"({', '.join(a)})" for a in labels_of(trace)]
    sign, (error, spare) = -1 if trace.rewards else 1, slack

    def show(own: Any) -> str:
        value = sign * discount * own
        if error:
            return _between(value, discount * error, discount * min(error, spare))
        return f"= {value}" if len(str(value)) <= 12 else f"≈ {float(value):.10g}"

    if goal.wanted:
        best = [[a for a, x in zip(actions, own, strict=True) if x == min(own)] for own in q]
        facts = [
            f"at {p} an optimal policy must take {' or '.join(b)}"
            for p, b in zip(places, best, strict=True)
        ]
    else:
        facts = [
            f"V({places[j]}) {show(min(q[j]))}"
            if which == "V"
            else f"Q({places[j]}; {actions[int(which)]}) {show(q[j][int(which)])}"
            for _, j, which in goal.terms
        ]
    criterion = f"With {steps} step{'s' * (steps > 1)} to go (horizon {steps})"
    if trace.rate:
        criterion = f"At the discount rate {point[trace.rate] * (1 - discount) / discount}"
    caps = " and no cap" if trace.scope.removed else ""
    own = {name: point[name] for name in (*trace.setting.symbols, *trace.setting.unknown)}
    parameters = {n: int(x) if getattr(x, "denominator", 0) == 1 else x for n, x in own.items()}
    text = f"{criterion}{caps}: {'; '.join(dict.fromkeys(facts))}."
    return Counterexample(text, tuple(states), named, parameters=parameters)
