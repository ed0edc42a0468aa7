"""Textbook conditions on the model itself, which suggest a proof.

If the cost is monotone and the transitions stochastically monotone, so is the value. If both are
submodular too, a monotone policy is optimal (Puterman, Markov Decision Processes, Theorems 6.11.6
and 8.11.3). Of a `Coupled` model they are checked on the component that owns the variable. In
several variables, stochastic order is decided by a coupling (Strassen, The Existence of Probability
Measures with Given Marginals).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_core.model import MDP, Ints, Mask
from mdp_core.model.mdp import gathered
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS, Vector
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Along, Derived, Quantity, joint_codes
from mdp_verify.arithmetic.beliefs import ONLY_THE_GRID
from mdp_verify.arithmetic.floats import ROUNDING, FloatModelData
from mdp_verify.arithmetic.scales import base_cost
from mdp_verify.arithmetic.subjects import Subject, model_of
from mdp_verify.checking import check
from mdp_verify.properties.catalogue import (
    MONOTONE_COST,
    STOCHASTICALLY_MONOTONE,
    SUBMODULAR_COST,
    SUBMODULAR_TRANSITIONS,
)
from mdp_verify.properties.inequalities import worst_of
from mdp_verify.properties.policy import Actions
from mdp_verify.properties.values import action_pairs
from mdp_verify.property import Property
from mdp_verify.state_regions import Where, context, place, point, rises, sentence, several
from mdp_verify.trial import NOTHING, Trial, least_slack
from mdp_verify.verdict import Verdict, show


@MONOTONE_COST.checked_by
def monotone_cost(
    subject: Subject,
    along: Along | Sequence[Along] | None = None,
    *,
    direction: str = "increasing",
    where: Where = None,
) -> Verdict:
    """Under each action, one step's cost (or reward) never falls as `along` grows."""
    model, variables, names = _own(subject, along)
    statement = MONOTONE_COST.said(rises(direction), cost=_paid(model), along=names)
    claimed = Condition(statement, variables, 1 if rises(direction) else -1)
    return check(FloatModelData(model), claimed, where, False)


@SUBMODULAR_COST.checked_by
def submodular_cost(
    subject: Subject,
    along: Along | None = None,
    *,
    order: Sequence[Actions] | None = None,
    where: Where = None,
) -> Verdict:
    """A later action's cost (or reward) less an earlier one's never rises with `along`."""
    model, (variable,), name = _own(subject, along)
    statement = SUBMODULAR_COST.said(cost=_paid(model), along=name)
    return check(
        FloatModelData(model), Condition(statement, [variable], 1, True, order), where, False
    )


@STOCHASTICALLY_MONOTONE.checked_by
def stochastically_monotone(
    subject: Subject, along: Along | Sequence[Along] | None = None, *, where: Where = None
) -> Verdict:
    """Under each action, a higher state has a stochastically higher next state.

    One state is higher than another if it is at least as high in each of `along`, and equal in the
    other variables.
    """
    model, variables, names = _own(subject, along)
    statement = STOCHASTICALLY_MONOTONE.said(along=names)
    return check(FloatModelData(model), Condition(statement, variables, None), where, False)


@SUBMODULAR_TRANSITIONS.checked_by
def submodular_transitions(
    subject: Subject,
    along: Along | None = None,
    *,
    order: Sequence[Actions] | None = None,
    where: Where = None,
) -> Verdict:
    """What a later action adds to each chance P(next `along` ≥ k) never rises with `along`."""
    model, (variable,), name = _own(subject, along)
    statement = SUBMODULAR_TRANSITIONS.said(along=name)
    return check(
        FloatModelData(model), Condition(statement, [variable], None, True, order), where, False
    )


Terms = list[tuple[int, Ints]]  # rows with signs; the condition is that their sum is not negative


@dataclass(frozen=True)
class Condition(Property):
    variables: list[str | Derived]
    sign: int | None  # of the costs' trend; None for a condition on the transitions
    crossed: bool = False  # it is about a later action less an earlier one
    order: Sequence[Any] | None = None

    def trial(self, numbers: Any, region: Mask | None) -> Trial:
        if self.sign is None and numbers.model.interpolated:
            return Trial(False, True, doubt=ONLY_THE_GRID)
        return worst_of([self._along(numbers, region, along) for along in self.variables])

    def _along(self, numbers: Any, region: Mask | None, by: str | Derived) -> Trial:
        model, along = numbers.model, numbers.quantity(by)
        low, high = numbers.lines(by).within(region).looped().runs(2)
        if self.crossed:
            a, b = action_pairs(model, self.order, None)
            corners = [(-1, low, a), (1, high, a), (1, low, b), (-1, high, b)]
            terms = [(sign, model.row(s[:, None], action).ravel()) for sign, s, action in corners]
        else:
            rows, line = model.rows_of(low)
            terms = [(-1, rows), (1, model.row(high[line], model.row_action[rows]))]
        allowed = np.all([rows >= 0 for _, rows in terms], axis=0)
        terms = [(sign, rows[allowed]) for sign, rows in terms]
        if self.sign is not None:
            return _costs(numbers, terms, self.sign * model.sign, along)
        if len(self.variables) == 1:
            return _tails(numbers, terms, along, numbers.lines(by))
        return _coupling(numbers, terms, along, list(map(numbers.quantity, self.variables)))


def _own(
    subject: Subject, along: Along | Sequence[Along] | None
) -> tuple[MDP, list[str | Derived], str]:
    """The component that the variables belong to, and the variables as it has them."""
    model = model_of(subject)
    states = model.states
    variables = several(states, along)
    names = " and ".join(map(str, variables))
    owners = {states.owners[v][0] for each in variables for v in Quantity.of(states, each).uses}
    if len(owners) > 1:
        raise InputError(f"{names} belong to different components: check each by itself.")
    k = min(owners, default=0)
    if k == len(model.components):
        raise InputError(f"{names} is shared: check this on the whole model, with .flatten().")
    part = model.components[k]

    def own(variable: str | Derived) -> str | Derived:
        if isinstance(variable, str):
            return states.owners[variable][1]
        shape = getattr(states, "shape", ()) if model.is_joint else (states.size,)
        stride, (distinct, ranks) = math.prod(shape[k + 1 :]), variable.on(states).ranked()
        return Derived(
            lambda s: distinct[ranks[stride * (part.states.index(s) % shape[k])]], part.states
        )

    return part, list(map(own, variables)) if model.is_joint else variables, names


def _paid(model: MDP) -> str:
    return "The cost of a step" if model.sign > 0 else "The reward of a step"


def _witness(
    model: Any, terms: Terms, i: int, along: Quantity, what: tuple[str, str]
) -> tuple[str, list[int]]:
    s, t = (int(model.row_state[rows[i]]) for _, rows in terms[:2])
    actions = [repr(model.actions[model.row_action[rows[i]]]) for _, rows in terms[::2]]
    under = f"under {actions[0]}" if len(terms) == 2 else f"under {actions[1]} less {actions[0]}"
    span = f"from {point(along, s)} to {point(along, t)}"
    return sentence(f"{context(along, s)}{span}, {what[0]} {under} {what[1]}."), [
        s,
        t,
    ]


def _costs(numbers: FloatModelData, terms: Terms, sign: int, along: Quantity) -> Trial:
    cost, given = numbers.row_costs, len(terms) * numbers.model.cost_error
    slack: Any = sign * sum(weight * cost[rows] for weight, rows in terms)

    def local(cases: Ints) -> tuple[Vector, Vector]:
        compared = np.array([cost[rows[cases]] for _, rows in terms])
        sizes = np.abs(compared - base_cost(numbers.model)).max(axis=0)
        return ROUNDING * np.abs(compared).max(axis=0) + given, np.maximum(sizes, numbers.unit)

    def witness(i: int) -> tuple[str, list[int]]:
        change = slack[i] * sign * numbers.model.sign * (1 if len(terms) == 2 else -1)
        what = _paid(numbers.model.components[0]).lower(), f"changes by {show(change)}"
        return _witness(numbers.model, terms, i, along, what)

    if numbers.exact:
        return least_slack(slack, 0, witness)
    return least_slack(slack, ROUNDING * np.abs(cost).max() + given, witness, local)


def _tails(numbers: FloatModelData, terms: Terms, along: Quantity, lines: Lines) -> Trial:
    """Each signed sum of P(next `along` ≥ k, the other variables as given) is at least 0."""
    if not len(terms[0][1]):
        return NOTHING
    model: Any = numbers.model
    p, rank = model.transitions, (np.cumsum(lines.fresh) - 1)[np.argsort(lines.order)]
    lines = lines.distinct()
    cases, places, masses = [], [], []
    for sign, rows in terms:
        entry, case = gathered(p.indptr, rows)
        cases.append(case)
        places.append(rank[p.indices[entry]])
        masses.append(sign * numbers.chances[entry])
    case, at, mass = map(np.concatenate, (cases, places, masses))
    order = np.lexsort((-at, case))
    case, at, total = case[order], at[order], np.cumsum(mass[order])
    line = np.cumsum(lines.starts)[at]
    new = np.append(True, (np.diff(case) != 0) | (np.diff(line) != 0))
    last = np.append(new[1:] | (np.diff(at) != 0), True)
    tail = (total - (total - mass[order])[new][np.cumsum(new) - 1])[last]
    error = 0 if numbers.exact else 8 * EPS * np.bincount(case).max() * max(np.abs(total).max(), 1)

    def witness(i: int) -> tuple[str, list[int]]:
        s = lines.order[at[last][i]]
        least = f"{along.name}>={show(along.column([s])[0])}"
        target = ", ".join(filter(None, [least, place(model.states, s, along.held)]))
        moves = "falls" if len(terms) == 2 else "rises"
        what = f"the chance of next having {target}", f"{moves} by {show(-tail[i])}"
        return _witness(model, terms, case[last][i], along, what)

    return least_slack(tail, error, witness)


def _coupling(
    numbers: FloatModelData, terms: Terms, along: Quantity, variables: list[Quantity]
) -> Trial:
    """Strassen's theorem: one law is the higher iff all the other's mass can move up onto it."""
    model: Any = numbers.model
    states, p = model.states, model.transitions
    height = np.column_stack([v.ranked()[1] for v in variables])
    kind = joint_codes(states, set(states.variables).intersection(*(v.held for v in variables)))
    slack = []
    for low, high in zip(terms[0][1], terms[1][1], strict=True):
        below, above = (slice(p.indptr[r], p.indptr[r + 1]) for r in (low, high))
        s, t = p.indices[below, None], p.indices[above]
        allowed = (height[s] <= height[t]).all(axis=2) & (kind[s] == kind[t])
        slack.append(
            -_stranded(list(numbers.chances[below]), list(numbers.chances[above]), allowed)
        )

    def witness(i: int) -> tuple[str, list[int]]:
        what = f"a chance of {show(-slack[i])}", "moves to states that are not higher"
        return _witness(model, terms, i, along, what)

    error = 0 if numbers.exact else 8 * EPS * np.diff(p.indptr).max()
    return least_slack(np.array(slack, dtype=numbers.chances.dtype), error, witness)


def _stranded(supply: list[float], demand: list[float], allowed: Mask) -> float:
    """The supply left over by a maximum flow along allowed pairs (shortest augmenting paths)."""
    flow = np.full(allowed.shape, 0 * supply[0], dtype=object)
    while True:
        paths = [[i] for i, left in enumerate(supply) if left > 0]
        sinks: set[int] = set()
        sources, found = {path[0] for path in paths}, None
        for path in paths:  # grows as it is read
            for j in set(np.flatnonzero(allowed[path[-1]]).tolist()) - sinks:
                sinks.add(j)
                found = found or (demand[j] > 0 and [*path, j])
                back = set(np.flatnonzero(flow[:, j] > 0).tolist()) - sources
                sources |= back
                paths += [[*path, j, i] for i in back]
        if not found:
            return sum(supply)
        forward = list(zip(found[::2], found[1::2], strict=True))
        backward = list(zip(found[2::2], found[1:-1:2], strict=True))
        amount = min(supply[found[0]], demand[found[-1]], *(flow[pair] for pair in backward))
        supply[found[0]] -= amount
        demand[found[-1]] -= amount
        for pair in forward:
            flow[pair] += amount
        for pair in backward:
            flow[pair] -= amount
