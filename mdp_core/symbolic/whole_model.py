"""From the traces of components to the trace of a model: join them, and give them one total.

Continuous time is uniformised (Lippman, Applying a New Device in the Optimization of Exponential
Queuing Systems).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

from mdp_core.model import Budget
from mdp_core.symbolic.component import Component
from mdp_core.symbolic.decision_trees import Row, RowTree, graft, leaves, merged
from mdp_core.symbolic.logic import Case
from mdp_core.symbolic.paths import TraceError
from mdp_core.symbolic.polynomials import ONE, ZERO, Point, Poly, total
from mdp_core.symbolic.symbols import cleared, denominators

MOST_COMPONENTS = 4  # tuned: cases multiply, and a proof about more would not end in minutes
Rows = dict[tuple[Any, ...], Any]


class Divides(TraceError):
    """The model divides by a polynomial whose sign the assumptions leave open."""

    def __init__(self, by: Poly):
        super().__init__(f"The model divides by {by}. Assume its sign.")
        self.by = by


def joined(
    components: Sequence[Component], budgets: Sequence[Budget], case: Case, timed: bool
) -> Rows:
    """A tree for each joint action within the budgets."""
    here = [tuple(map(Poly.of, component.names)) for component in components]

    def times(k: int, tree: RowTree, guard: Case, row: Row | None) -> RowTree:
        staying = (sum(here[:k], ()), here[k]) if timed else None
        return row and graft(tree, guard, lambda _, other: other and _together(row, other, staying))

    rows = {}
    for action in product(*(component.rows for component in components)):
        if all(budget.admits(action) for budget in budgets):
            tree = components[0].rows[action[0]]
            for k in range(1, len(components)):
                tree = graft(tree, case, partial(times, k, components[k].rows[action[k]]))
            rows[action] = tree
    return rows


def _together(a: Row, b: Row, staying: tuple[Point, Point] | None) -> Row:
    """Both move at once; or, in continuous time, each while the other is `staying` where it is."""
    parts = dict(a.parts)
    for name, cost in b.parts:
        parts[name] = parts.get(name, ZERO) + cost
    if staying is None:
        moves = [(p * q, x + y) for p, x in a.moves for q, y in b.moves]
    else:
        moves = [(p, x + staying[1]) for p, x in a.moves] + [
            (q, staying[0] + y) for q, y in b.moves
        ]
    return Row(merged(moves), tuple(parts.items()))


def without_denominators(rows: Rows, case: Case, assumed: Case) -> tuple[Rows, Poly]:
    """The rows times a common denominator, and that denominator."""
    found = [row for tree in rows.values() for _, row in leaves(tree, case) if row]
    polys = [p for row in found for p in (*(w for w, _ in row.moves), *(c for _, c in row.parts))]
    if not (divisions := denominators(polys)):
        return rows, ONE
    for call in divisions:
        if not assumed.positive(call.argument):
            raise Divides(call.argument)

    def scaled(_: Case, row: Row | None) -> Row | None:
        own = row and row.map(lambda poly: cleared(poly, divisions))
        return own and own._replace(moves=merged(own.moves))

    return {a: graft(tree, case, scaled) for a, tree in rows.items()}, cleared(ONE, divisions)


def fastest(rows: Rows, case: Case, variables: Sequence[str]) -> Poly:
    """A bound on the total rate, which leaves each kind of event its own share."""
    most: Counter[Poly] = Counter()
    for tree in rows.values():
        for guard, row in leaves(tree, case):
            most |= Counter(
                _bound(rate, guard, variables) for rate, _ in (row.moves if row else ())
            )
    # Two kinds of event may have the same number as their rate, and never show in one row.
    return total(rate * (count * (1 + rate.is_constant)) for rate, count in most.items())


def _bound(rate: Poly, guard: Case, variables: Sequence[str]) -> Poly:
    """The rate with each variable at one of its ends, or with a probability at 1."""
    used = [name for name in variables if name in rate.names]
    if not used:
        return rate
    ends = [
        [
            Poly.of(name) - fact.poly * fact.body.terms[name,]
            for fact in guard.facts
            if fact.body.names.intersection(variables) == {name}
            and abs(fact.body.terms.get((name,), 0)) == 1
        ]
        for name in used
    ]
    for corner in product(*ends):
        bound = rate.substitute(dict(zip(used, corner, strict=True)))
        if bound.names.isdisjoint(variables) and guard.nonnegative(bound - rate):
            return bound if not bound.is_constant or bound.constant > 0 else ZERO
    raise TraceError(
        f"The rate {rate} has no bound, so the model cannot be uniformised. Keep the cap, by "
        "naming it in an assumption."
    )


def uniformised(rows: Rows, case: Case, variables: Sequence[str], rate: Poly) -> Rows:
    here = tuple(map(Poly.of, variables))

    def idling(_: Case, row: Row | None) -> Row | None:
        if row is None:
            return None
        rest = rate - total(weight for weight, _ in row.moves)
        return row._replace(moves=merged([*row.moves, (rest, here)]))

    return {action: graft(tree, case, idling) for action, tree in rows.items()}
