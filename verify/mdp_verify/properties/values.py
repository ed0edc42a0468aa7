"""The shape of the value function and of the action values.

The value is the discounted value, or under average cost the bias: for a solution the optimal bias.
Where gains differ by state they are compared first, as the discounted values would be. Directions
are in the model's own sign, so for rewards "increasing" means better.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask
from mdp_core.model.assemble import looks_computed
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS
from mdp_core.runtime.rationals import recognised, to_rational
from mdp_core.solvers.structured.actions import (
    choices,
    component_of,
    in_order,
    own_actions,
    select_actions,
    whose,
)
from mdp_core.solvers.structured.fields import field_names
from mdp_core.solvers.structured.quantities import Along, Derived, Quantity
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_along
from mdp_verify.checking import check
from mdp_verify.properties import belief_theorems
from mdp_verify.properties.catalogue import (
    CONCAVE_VALUE,
    CONVEX_VALUE,
    MONOTONE_VALUE,
    SUBMODULAR,
    SUPERMODULAR,
    PropertyKind,
)
from mdp_verify.properties.inequalities import (
    Inequalities,
    ValueShape,
    by_level,
    equalities,
    worst_of,
)
from mdp_verify.properties.policy import Actions
from mdp_verify.property import Property
from mdp_verify.state_regions import Where, context, only_variable, point, rises, sentence, several
from mdp_verify.trial import Trial
from mdp_verify.verdict import Verdict, show

BLOCK = 2**15  # values compared at a time
_BLUR = 32 * EPS  # tuned: the rounding of a position, such as a belief, that was computed in floats


@MONOTONE_VALUE.checked_by
def monotone_value(
    subject: Subject,
    along: Along | Sequence[Along] | None = None,
    *,
    direction: str = "increasing",
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The value never falls (never rises, if decreasing) as `along`, or each of several, grows."""
    numbers = numbers_along(subject, along, where)
    variables = several(numbers.model.states, along)
    sign = 1 if rises(direction) else -1
    names = " and in ".join(map(str, variables))
    statement = MONOTONE_VALUE.said(rises(direction), value=numbers.values_name, along=names)
    return check(numbers, Monotone(statement, sign, variables), where, truncation)


@CONVEX_VALUE.checked_by
def convex_value(
    subject: Subject, along: Along | None = None, *, where: Where = None, truncation: bool = True
) -> Verdict:
    """The value's slope in `along` never falls."""
    return _curved(subject, along, CONVEX_VALUE, where, truncation)


@CONCAVE_VALUE.checked_by
def concave_value(
    subject: Subject, along: Along | None = None, *, where: Where = None, truncation: bool = True
) -> Verdict:
    """The value's slope in `along` never rises."""
    return _curved(subject, along, CONCAVE_VALUE, where, truncation)


@SUBMODULAR.checked_by
def submodular(
    subject: Subject,
    along: Along | None = None,
    *,
    order: Sequence[Actions] | None = None,
    field: str | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Q(s, later action) − Q(s, earlier action) never rises with `along`.

    `order` lists the actions to compare, by default all. In a `Coupled` model they are actions of
    one component, compared with the other components' actions held fixed. With `field` they are its
    values, compared with the other fields held fixed.
    """
    return _modular(subject, along, order, field, component, SUBMODULAR, where, truncation)


@SUPERMODULAR.checked_by
def supermodular(
    subject: Subject,
    along: Along | None = None,
    *,
    order: Sequence[Actions] | None = None,
    field: str | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Q(s, later action) − Q(s, earlier action) never falls with `along`; see `submodular`."""
    return _modular(subject, along, order, field, component, SUPERMODULAR, where, truncation)


@dataclass(frozen=True)
class Monotone(ValueShape):
    variables: Sequence[str | Derived]

    def inequalities(self, numbers: Numbers, region: Mask | None) -> Iterator[Inequalities]:
        for along in self.variables:
            for run in numbers.lines(along).within(region).looped().blocks(2, BLOCK):
                yield Inequalities(run, (-1, 1), numbers.quantity(along))

    def by_theorem(self, numbers: Numbers) -> Trial | None:
        found = [belief_theorems.monotone_along(numbers, v, self.sign) for v in self.variables]
        return found[0] if all(found) else None


@dataclass(frozen=True)
class Convex(ValueShape):
    along: str | Derived

    def inequalities(self, numbers: Numbers, region: Mask | None) -> Iterator[Inequalities]:
        along, lines = numbers.quantity(self.along), numbers.lines(self.along).within(region)
        yield from equalities(lines, along)
        distinct, ranks = along.ranked()
        computed = distinct.dtype.kind == "f" and (
            along.ranks is not None or any(map(looks_computed, distinct.tolist()))
        )
        x = (_exact_positions(distinct) if numbers.exact else distinct)[ranks]
        for a, b, c in lines.distinct().blocks(3, BLOCK):
            left, right = x[b] - x[a], x[c] - x[b]
            # Twice the height of the chord above the middle point.
            share: Any = 1 if np.array_equal(left, right) else 2 * right / (left + right)
            share = share if numbers.exact or np.ndim(share) == 0 else share.astype(float)
            blur = to_rational(_BLUR) if numbers.exact else _BLUR
            doubt = blur * (abs(x[a]) + abs(x[c])) / (left + right) if computed else 0
            yield Inequalities((a, b, c), (share, -2, 2 - share), along, doubt)

    def by_theorem(self, numbers: Numbers) -> Trial | None:
        return belief_theorems.curved_along(numbers, self.along, self.sign)


def _curved(
    subject: Subject, along: Along | None, kind: PropertyKind, where: Where, truncation: bool
) -> Verdict:
    numbers = numbers_along(subject, along, where)
    by = only_variable(numbers.model.states, along)
    statement = kind.said(value=numbers.values_name, along=by)
    return check(numbers, Convex(statement, kind.sign, by), where, truncation)


def _exact_positions(distinct: np.ndarray) -> np.ndarray:
    """Floats as the fractions they stand for, unless that would merge two of them."""
    exact = [
        (recognised if distinct.dtype.kind == "f" else to_rational)(value)
        for value in distinct.tolist()
    ]
    if any(a >= b for a, b in pairwise(exact)):
        exact = [to_rational(value) for value in distinct.tolist()]
    return np.array(exact, dtype=object)


def _modular(
    subject: Subject, along: Along | None, order: Sequence[Actions] | None, field: str | None,
    component: int | None, kind: PropertyKind, where: Where, truncation: bool,
) -> Verdict:  # fmt: skip
    numbers = numbers_along(subject, along, where)
    by = only_variable(numbers.model.states, along)
    component = component_of(numbers.model, numbers.quantity(by).uses, component)
    action_pairs(numbers.model, order, component, field)  # refuses unknown actions
    listed = in_order(numbers.model, component, order, field)
    names = ", ".join(map(repr, listed)) if len(listed) <= 6 else field or "the action"
    values = "The action values" if numbers.optimal else "The policy's action values"
    statement = kind.said(
        values=values, along=by, order=names, whose=whose(numbers.model, component)
    )
    claimed = Modular(statement, kind.sign, by, order, component, action_field=field)
    return check(numbers, claimed, where, truncation)


def action_pairs(
    model: Any, order: Sequence[Actions] | None, component: int | None, field: str | None = None
) -> tuple[Ints, Ints]:
    """Action numbers (earlier, later) to compare. All pairs: one between may be forbidden."""
    order = in_order(model, component, order, field)
    if len(order) < 2:
        raise InputError(f"order={order!r}: comparing actions takes at least two.")
    members = [np.flatnonzero(select_actions(model, a, component)[0]) for a in order]
    held = [] if component is None else [*np.delete(model.action_table, component, axis=1).T]
    others = field_names(own_actions(model, component)) if field else ()
    held += [choices(model, component, name)[1] for name in others if name != field]
    rest = [*zip(*(column.tolist() for column in held), strict=True)]
    pairs = []
    for earlier, later in combinations(members, 2):
        if held and (field or len(earlier) * len(later) > 1):
            partners = defaultdict(list)
            for b in later:
                partners[rest[b]].append(b)
            pairs += [(a, b) for a in earlier for b in partners[rest[a]]]
        else:
            pairs += [(a, b) for a in earlier for b in later]
    first, second = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    return first, second


@dataclass(frozen=True)
class Modular(Property):
    sign: int
    along: str | Derived
    order: Sequence[Actions] | None
    component: int | None

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        pairs = action_pairs(numbers.model, self.order, self.component, self.action_field)
        size = max(8 * BLOCK // max(numbers.model.n_actions, len(pairs[0])), 1)
        runs = numbers.lines(self.along).within(region).looped().blocks(2, size)
        sign, along = self.sign * numbers.model.sign, numbers.quantity(self.along)
        with numbers.reading_all():
            return worst_of(_block(numbers, along, a, b, *pairs, sign) for a, b in runs)


def _block(
    numbers: Numbers, along: Quantity, low: Ints, high: Ints, earlier: Ints, later: Ints, sign: int
) -> Trial:
    (below, allowed), (above, also) = numbers.action_values(low), numbers.action_values(high)
    allowed = allowed & also
    i, j = np.nonzero(allowed[:, earlier] & allowed[:, later])
    a, b = earlier[j], later[j]

    def growth(q: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return sign * ((q[1][i, b] - q[1][i, a]) - (q[0][i, b] - q[0][i, a]))

    levels = list(zip(below, above, strict=True))
    slacks = [growth(level) for level in levels]

    def errors(level: int, cases: Ints) -> np.ndarray:
        used, row = np.unique(i[cases], return_inverse=True)
        table = numbers.action_errors(level, low[used]) + numbers.action_errors(level, high[used])
        return table[row, a[cases]] + table[row, b[cases]]

    def witness(k: int) -> tuple[str, list[int]]:
        actions = numbers.model.actions
        by_gain = len(levels) > 1 and abs(slacks[0][k]) > errors(0, np.array([k])).item()
        leads = (q[i[k], b[k]] - q[i[k], a[k]] for q in levels[0 if by_gain else -1])
        sizes = [show(numbers.model.sign * x if by_gain else numbers.as_given(x)) for x in leads]
        s, t = int(low[i[k]]), int(high[i[k]])
        text = (
            f"{context(along, s)}the {'gain' if by_gain else 'value'} of "
            f"{actions[b[k]]!r} less that of {actions[a[k]]!r} is {sizes[0]} at "
            f"{point(along, s)} and {sizes[1]} at {point(along, t)}."
        )
        return sentence(text), [s, t]

    return by_level(numbers, slacks, 4, errors, [low[i], high[i]], witness)
