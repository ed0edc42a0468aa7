"""The shape of the value function and of the action values.

The value is the discounted value, or under average cost the bias: for a solution the optimal bias.
Where gains differ by state they are compared first, as the discounted values would be. Directions
are in the model's own sign, so for rewards "increasing" means better.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from mdp_core.base.errors import InputError
from mdp_core.base.rationals import recognised, to_rational
from mdp_core.model import Coupled, Ints, Mask, Model
from mdp_core.structured.lines import component_of, positions, select_actions, whose
from mdp_verify.deciding import decide
from mdp_verify.effort import Effort, current_effort
from mdp_verify.facts import Facts, Subject, facts_of
from mdp_verify.finding import NOTHING, Finding, Witness, least_slack
from mdp_verify.properties.policy import own_order
from mdp_verify.regions import Where, context, only_variable, place, rises
from mdp_verify.verdict import Verdict, show

BLOCK = 2**15  # values compared at a time


def monotone_value(
    subject: Subject,
    along: str | Sequence[str] | None = None,
    *,
    direction: str = "increasing",
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The value never falls (never rises, if decreasing) as `along`, or each of several, grows."""
    facts = facts_of(subject)
    variables = several(facts.model, along)
    sign = facts.model.sign * (1 if rises(direction) else -1)

    def test(facts: Facts, region: Mask | None) -> Finding:
        return worst_of(
            _monotone(facts, variable, sign, *run)
            for variable in variables
            for run in facts.lines(variable).within(region).blocks(2, BLOCK)
        )

    trend = "nondecreasing" if rises(direction) else "nonincreasing"
    statement = f"{facts.values_name} is {trend} in {' and in '.join(variables)}"
    return decide(facts, statement, test, where, truncation)


def convex_value(
    subject: Subject, along: str | None = None, *, where: Where = None, truncation: bool = True
) -> Verdict:
    """The value's slope in `along` never falls."""
    return _curved(subject, along, "convex", where, truncation)


def concave_value(
    subject: Subject, along: str | None = None, *, where: Where = None, truncation: bool = True
) -> Verdict:
    """The value's slope in `along` never rises."""
    return _curved(subject, along, "concave", where, truncation)


def submodular(
    subject: Subject,
    along: str | None = None,
    *,
    order: Sequence[Any] | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Q(s, later action) − Q(s, earlier action) never rises with `along`.

    `order` lists the actions to compare, by default all. In a `Coupled` model they are actions of
    one component, compared with the other components' actions held fixed.
    """
    return modular(facts_of(subject), along, order, component, "submodular", where, truncation)


def supermodular(
    subject: Subject,
    along: str | None = None,
    *,
    order: Sequence[Any] | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Q(s, later action) − Q(s, earlier action) never falls with `along`; see `submodular`."""
    return modular(facts_of(subject), along, order, component, "supermodular", where, truncation)


def several(model: Model, along: str | Sequence[str] | None) -> list[str]:
    if along is None or isinstance(along, str):
        return [only_variable(model.states, along)]
    if not along:
        raise InputError("along is empty: name at least one variable.")
    return list(along)


def worst_of(parts: Iterable[Finding]) -> Finding:
    findings = []
    for part in parts:
        if part.violated and current_effort() is Effort.SURVEY:
            return part
        findings += [] if part.empty else [part]
    if not findings:
        return NOTHING
    worst = min(findings, key=lambda f: (not f.violated, f.margin))
    if worst.violated:
        return worst
    sure, trivial = all(f.sure for f in findings), all(f.trivial for f in findings)
    tolerance = max((f.tolerance for f in findings if not f.sure), default=worst.tolerance)
    loose = next((f.loose for f in findings if f.loose), None)
    return replace(worst, sure=sure, trivial=trivial, tolerance=tolerance, loose=loose)


def _monotone(facts: Facts, along: str, sign: int, low: Ints, high: Ints) -> Finding:
    slacks = [sign * (x[high] - x[low]) for x in facts.levels]
    return _of_values(facts, along, slacks, [(1, low), (1, high)])


def _of_values(
    facts: Facts, along: str, slacks: list[Any], terms: list[tuple[Any, Ints]]
) -> Finding:
    """`terms` gives the states in the comparisons, each with the size of its coefficient."""

    def errors(level: int, cases: Ints) -> Any:
        own = (
            np.broadcast_to(w, len(at))[cases] * facts.errors(level, at[cases]) for w, at in terms
        )
        return sum(own)

    def witness(i: int) -> tuple[str, list[int]]:
        return _values_at(facts, along, [at[i] for _, at in terms])

    weight = 2 * len(terms) - 2  # the coefficients' sizes sum to 2 for a step, and 4 for a bend
    return _by_level(facts, slacks, weight, errors, [at for _, at in terms], witness)


def _by_level(
    facts: Facts, slacks: list[Any], weight: float, errors: Callable[[int, Ints], Any],
    states: list[Ints], witness: Witness,
) -> Finding:  # fmt: skip
    """Judge a linear quantity, which is taken from the gains wherever they decide its sign."""
    slack, last = slacks[-1], len(slacks) - 1
    if facts.exact:
        return least_slack(np.where(slacks[0] != 0, slacks[0], slack), 0, witness)
    decided = np.zeros(len(slack), dtype=bool)
    if last:
        every = np.arange(len(slack))
        decided = np.abs(slacks[0]) > errors(0, every)
        slack = np.where(decided, slacks[0], slack)
    elif facts.even:
        return least_slack(slack, weight * facts.error, witness)

    def local(cases: Ints) -> tuple[Any, Any]:
        own = errors(last, cases)
        if last:
            own = np.where(decided[cases], errors(0, cases), own)
        return own, np.max([facts.sizes(at[cases]) for at in states], axis=0)

    return least_slack(slack, np.inf if last else weight * facts.error, witness, local)


def _curved(
    subject: Subject, along: str | None, shape: str, where: Where, truncation: bool
) -> Verdict:
    facts = facts_of(subject)
    along = only_variable(facts.model.states, along)
    sign = facts.model.sign * (1 if shape == "convex" else -1)

    def test(facts: Facts, region: Mask | None) -> Finding:
        x = positions(facts.model.states, along)
        if facts.exact:
            x = _exact_positions(x)
        runs = facts.lines(along).within(region).blocks(3, BLOCK)
        return worst_of(_curvature(facts, along, sign, x, *run) for run in runs)

    return decide(facts, f"{facts.values_name} is {shape} in {along}", test, where, truncation)


def _exact_positions(x: Any) -> Any:
    """Floats as the fractions they stand for, unless that would merge two of them."""
    distinct, where = np.unique(x, return_inverse=True)
    exact = [recognised(value) for value in distinct.tolist()]
    if any(a >= b for a, b in pairwise(exact)):
        exact = [to_rational(value) for value in distinct.tolist()]
    return np.array(exact, dtype=object)[where]


def _curvature(facts: Facts, along: str, sign: int, x: Any, a: Ints, b: Ints, c: Ints) -> Finding:
    left, right = x[b] - x[a], x[c] - x[b]
    even = np.array_equal(left, right)

    def bend(h: Any) -> Any:  # twice the height of the chord above the middle point
        if even:
            return sign * (h[a] + h[c] - 2 * h[b])
        return sign * 2 * (right * (h[a] - h[b]) + left * (h[c] - h[b])) / (left + right)

    share = 1 if even or facts.exact else 2 * right / (left + right)
    terms = [(share, a), (2, b), (2 - share, c)]
    return _of_values(facts, along, [bend(level) for level in facts.levels], terms)


def _values_at(facts: Facts, along: str, run: Sequence[Any]) -> tuple[str, list[int]]:
    states, numbers = facts.model.states, [int(s) for s in run]
    name, level = "value", facts.levels[-1]
    if facts.gains_differ(np.array(numbers)):
        name, level = "gain", facts.levels[0]
    steps = [show(facts.model.sign * (level[t] - level[s])) for s, t in pairwise(numbers)]
    spans = [
        f"from {place(states, s, [along])} to {place(states, t, [along])}"
        for s, t in pairwise(numbers)
    ]
    changes = ", then ".join(f"by {d} {span}" for d, span in zip(steps, spans, strict=True))
    return _sentence(f"{context(states, numbers[0], along)}the {name} changes {changes}."), numbers


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def modular(
    facts: Facts,
    along: str | None,
    order: Sequence[Any] | None,
    component: int | None,
    shape: str,
    where: Where,
    truncation: bool,
) -> Verdict:
    along = only_variable(facts.model.states, along)
    component = component_of(facts.model, along, component)
    sign = facts.model.sign * (1 if shape == "supermodular" else -1)
    pairs = partial(action_pairs, order=order, component=component)
    pairs(facts.model)  # refuses unknown actions
    listed = list(own_order(facts.model, component) if order is None else order)
    names = ", ".join(map(repr, listed)) if len(listed) <= 6 else "the action"
    statement = (
        f"{facts.action_values_name} {shape} in {along} and {names}{whose(facts.model, component)}"
    )
    test = partial(_differences, along=along, pairs=pairs, sign=sign)
    return decide(facts, statement, test, where, truncation)


def action_pairs(
    model: Model, order: Sequence[Any] | None, component: int | None
) -> tuple[Ints, Ints]:
    """Action numbers (earlier, later) to compare. All pairs: one between may be forbidden."""
    order = own_order(model, component) if order is None else order
    if len(order) < 2:
        raise InputError(f"order={order!r}: comparing actions takes at least two.")
    members = [np.flatnonzero(select_actions(model, a, component)[0]) for a in order]
    pairs = []
    for earlier, later in combinations(members, 2):
        if isinstance(model, Coupled) and component is not None and len(earlier) * len(later) > 1:
            rest = [tuple(row) for row in np.delete(model.action_table, component, axis=1).tolist()]
            partner = {rest[b]: b for b in later}
            pairs += [(a, partner[rest[a]]) for a in earlier if rest[a] in partner]
        else:
            pairs += [(a, b) for a in earlier for b in later]
    first, second = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return first, second


def _differences(
    facts: Facts,
    region: Mask | None,
    *,
    along: str,
    pairs: Callable[[Model], tuple[Ints, Ints]],
    sign: int,
) -> Finding:
    earlier, later = pairs(facts.model)
    size = max(8 * BLOCK // max(facts.model.n_actions, len(earlier)), 1)
    runs = facts.lines(along).within(region).blocks(2, size)
    with facts.reading_all():
        return worst_of(_block(facts, along, low, high, earlier, later, sign) for low, high in runs)


def _block(
    facts: Facts, along: str, low: Ints, high: Ints, earlier: Ints, later: Ints, sign: int
) -> Finding:
    (below, allowed), (above, also) = facts.action_values(low), facts.action_values(high)
    allowed = allowed & also
    i, j = np.nonzero(allowed[:, earlier] & allowed[:, later])
    a, b = earlier[j], later[j]

    def growth(q: Any) -> Any:
        return sign * ((q[1][i, b] - q[1][i, a]) - (q[0][i, b] - q[0][i, a]))

    levels = list(zip(below, above, strict=True))
    slacks = [growth(level) for level in levels]

    def errors(level: int, cases: Ints) -> Any:
        used, row = np.unique(i[cases], return_inverse=True)
        table = facts.action_errors(level, low[used]) + facts.action_errors(level, high[used])
        return table[row, a[cases]] + table[row, b[cases]]

    def witness(k: int) -> tuple[str, list[int]]:
        states, actions = facts.model.states, facts.model.actions
        by_gain = len(levels) > 1 and abs(slacks[0][k]) > errors(0, np.array([k])).item()
        sizes = [
            show(facts.model.sign * (q[i[k], b[k]] - q[i[k], a[k]]))
            for q in levels[0 if by_gain else -1]
        ]
        s, t = int(low[i[k]]), int(high[i[k]])
        text = (
            f"{context(states, s, along)}the {'gain' if by_gain else 'value'} of "
            f"{actions[b[k]]!r} less that of {actions[a[k]]!r} is {sizes[0]} at "
            f"{place(states, s, [along])} and {sizes[1]} at {place(states, t, [along])}."
        )
        return _sentence(text), [s, t]

    return _by_level(facts, slacks, 4, errors, [low[i], high[i]], witness)
