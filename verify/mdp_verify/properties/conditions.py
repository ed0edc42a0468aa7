"""Textbook conditions on the model itself, which suggest a proof.

If the cost is monotone and the transitions stochastically monotone, so is the value. If both are
submodular too, a monotone policy is optimal (Puterman, Markov Decision Processes, Theorems 6.11.6
and 8.11.3). Of a `Coupled` model they are checked on the component that owns the variable.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.base.numbers import EPS, Vector
from mdp_core.model import MDP, Coupled, Ints, Mask
from mdp_core.structured.lines import codes, positions
from mdp_verify.deciding import decide
from mdp_verify.facts import ROUNDING, ModelFacts, Subject, model_of
from mdp_verify.finding import NOTHING, Finding, least_slack
from mdp_verify.properties.values import action_pairs, several, worst_of
from mdp_verify.regions import Where, context, place, rises
from mdp_verify.scales import base_cost
from mdp_verify.verdict import Verdict, show


def monotone_cost(
    subject: Subject,
    along: str | Sequence[str] | None = None,
    *,
    direction: str = "increasing",
    where: Where = None,
) -> Verdict:
    """Under each action, one step's cost (or reward) never falls as `along` grows."""
    model, variables, names = _own(subject, along)
    sign = model.sign * (1 if rises(direction) else -1)

    def test(facts: Any, region: Mask | None) -> Finding:
        terms = [_same_action(facts, v, region) for v in variables]
        return worst_of([_costs(facts, t, sign, v) for t, v in zip(terms, variables, strict=True)])

    trend = "nondecreasing" if rises(direction) else "nonincreasing"
    return decide(ModelFacts(model), f"{_paid(model)} is {trend} in {names}", test, where, False)


def submodular_cost(
    subject: Subject,
    along: str | None = None,
    *,
    order: Sequence[Any] | None = None,
    where: Where = None,
) -> Verdict:
    """A later action's cost (or reward) less an earlier one's never rises with `along`."""
    model, (variable,), name = _own(subject, along)

    def test(facts: Any, region: Mask | None) -> Finding:
        return _costs(facts, _cross(facts, variable, region, order), model.sign, variable)

    statement = f"{_paid(model)} is submodular in {name} and the action"
    return decide(ModelFacts(model), statement, test, where, False)


def stochastically_monotone(
    subject: Subject, along: str | Sequence[str] | None = None, *, where: Where = None
) -> Verdict:
    """Under each action, a higher state has a stochastically higher next state.

    One state is higher than another if it is at least as high in each of `along`, and equal in the
    other variables.
    """
    model, variables, names = _own(subject, along)

    def test(facts: Any, region: Mask | None) -> Finding:
        rise = _tails if len(variables) == 1 else partial(_coupling, variables=variables)
        return worst_of([rise(facts, _same_action(facts, v, region), v) for v in variables])

    statement = f"The transitions are stochastically monotone in {names}"
    return decide(ModelFacts(model), statement, test, where, False)


def submodular_transitions(
    subject: Subject,
    along: str | None = None,
    *,
    order: Sequence[Any] | None = None,
    where: Where = None,
) -> Verdict:
    """What a later action adds to each chance P(next `along` ≥ k) never rises with `along`."""
    model, (variable,), name = _own(subject, along)

    def test(facts: Any, region: Mask | None) -> Finding:
        return _tails(facts, _cross(facts, variable, region, order), variable)

    statement = f"The transitions' tails are submodular in {name} and the action"
    return decide(ModelFacts(model), statement, test, where, False)


Terms = list[tuple[int, Ints]]  # rows with signs; the condition is that their sum is not negative


def _own(subject: Subject, along: str | Sequence[str] | None) -> tuple[MDP, list[str], str]:
    model = model_of(subject)
    variables = several(model, along)
    names = " and ".join(variables)
    for variable in variables:
        model.states.column(variable, [0])
    if not isinstance(model, Coupled):
        return model, variables, names
    owners, own = zip(*(model.states.owners[v] for v in variables), strict=True)
    if len(set(owners)) > 1:
        raise InputError(f"{names} belong to different components: check each by itself.")
    return model.components[owners[0]], list(own), names


def _paid(model: MDP) -> str:
    return "The cost of a step" if model.sign > 0 else "The reward of a step"


def _allowed(terms: Terms) -> Terms:
    kept = np.all([rows >= 0 for _, rows in terms], axis=0)
    return [(sign, rows[kept]) for sign, rows in terms]


def _same_action(facts: ModelFacts, along: str, region: Mask | None) -> Terms:
    model: Any = facts.model
    low, high = facts.lines(along).within(region).runs(2)
    rows, line = model.rows_of(low)
    return _allowed([(-1, rows), (1, model.row(high[line], model.row_action[rows]))])


def _cross(facts: ModelFacts, along: str, region: Mask | None, order: Any) -> Terms:
    model: Any = facts.model
    low, high = (states[:, None] for states in facts.lines(along).within(region).runs(2))
    a, b = action_pairs(model, order, None)
    corners = [(-1, low, a), (1, high, a), (1, low, b), (-1, high, b)]
    return _allowed([(sign, model.row(s, action).ravel()) for sign, s, action in corners])


def _witness(model: Any, terms: Terms, i: int, along: str, what: str) -> tuple[str, list[int]]:
    s, t = (int(model.row_state[rows[i]]) for _, rows in terms[:2])
    actions = [repr(model.actions[model.row_action[rows[i]]]) for _, rows in terms[::2]]
    under = f"under {actions[0]}" if len(terms) == 2 else f"under {actions[1]} less {actions[0]}"
    span = f"from {place(model.states, s, [along])} to {place(model.states, t, [along])}"
    text = f"{context(model.states, s, along)}{span}, {what.format(under=under)}."
    return text[0].upper() + text[1:], [s, t]


def _costs(facts: ModelFacts, terms: Terms, sign: int, along: str) -> Finding:
    cost = facts.row_costs
    slack: Any = sign * sum(weight * cost[rows] for weight, rows in terms)

    def local(cases: Ints) -> tuple[Vector, Vector]:
        compared = np.array([cost[rows[cases]] for _, rows in terms])
        sizes = np.abs(compared - base_cost(facts.model)).max(axis=0)
        return ROUNDING * np.abs(compared).max(axis=0), np.maximum(sizes, facts.unit)

    def witness(i: int) -> tuple[str, list[int]]:
        change = slack[i] * sign * facts.model.sign * (1 if len(terms) == 2 else -1)
        what = f"{_paid(facts.model).lower()} {{under}} changes by {show(change)}"  # type: ignore[arg-type]
        return _witness(facts.model, terms, i, along, what)

    if facts.exact:
        return least_slack(slack, 0, witness)
    return least_slack(slack, ROUNDING * np.abs(cost).max(), witness, local)


def _tails(facts: ModelFacts, terms: Terms, along: str) -> Finding:
    """Each signed sum of P(next `along` ≥ k, the other variables as given) is at least 0."""
    model: Any = facts.model
    if not len(terms[0][1]):
        return NOTHING
    lines, p = facts.lines(along), model.transitions
    rank = np.argsort(lines.order)
    cases, places, masses = [], [], []
    for sign, rows in terms:
        counts = np.diff(p.indptr)[rows]
        case = np.repeat(np.arange(len(rows)), counts)
        entry = np.arange(len(case)) + (p.indptr[rows] - (np.cumsum(counts) - counts))[case]
        cases.append(case)
        places.append(rank[p.indices[entry]])
        masses.append(sign * facts.chances[entry])
    case, at, mass = map(np.concatenate, (cases, places, masses))
    order = np.lexsort((-at, case))
    case, at, total = case[order], at[order], np.cumsum(mass[order])
    line = np.cumsum(lines.starts)[at]
    new = np.append(True, (np.diff(case) != 0) | (np.diff(line) != 0))
    last = np.append(new[1:] | (np.diff(at) != 0), True)
    tail = (total - (total - mass[order])[new][np.cumsum(new) - 1])[last]
    error = 0 if facts.exact else 8 * EPS * np.bincount(case).max() * max(np.abs(total).max(), 1)

    def witness(i: int) -> tuple[str, list[int]]:
        target = place(model.states, lines.order[at[last][i]]).replace(f"{along}=", f"{along}>=")
        moves = "falls" if len(terms) == 2 else "rises"
        what = f"the chance of next having {_literal(target)} {{under}} {moves} by {show(-tail[i])}"
        return _witness(model, terms, case[last][i], along, what)

    return least_slack(tail, error, witness)


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _coupling(facts: ModelFacts, terms: Terms, along: str, *, variables: list[str]) -> Finding:
    """Strassen's theorem: one law is the higher iff all the other's mass can move up onto it."""
    model: Any = facts.model
    states, p = model.states, model.transitions
    height = np.column_stack([positions(states, v) for v in variables])
    rest = [codes(states.column(v)) for v in states.variables if v not in variables]
    kind = np.column_stack([np.zeros(states.size), *rest])
    slack = []
    for low, high in zip(terms[0][1], terms[1][1], strict=True):
        below, above = (slice(p.indptr[r], p.indptr[r + 1]) for r in (low, high))
        s, t = p.indices[below, None], p.indices[above]
        allowed = (height[s] <= height[t]).all(axis=2) & (kind[s] == kind[t]).all(axis=2)
        slack.append(-_stranded(list(facts.chances[below]), list(facts.chances[above]), allowed))

    def witness(i: int) -> tuple[str, list[int]]:
        what = f"a chance of {show(-slack[i])} {{under}} moves to states that are not higher"
        return _witness(model, terms, i, along, what)

    error = 0 if facts.exact else 8 * EPS * np.diff(p.indptr).max()
    return least_slack(np.array(slack, dtype=facts.chances.dtype), error, witness)


def _stranded(supply: list[Any], demand: list[Any], allowed: Mask) -> Any:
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
