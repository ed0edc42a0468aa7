"""Split a step at its post-decision state: TV(x) = min cost + G(y), and G(y) = cost + E V(next).

G is taken to be the value of doing nothing. Each stage then needs few cases, and no weight of the
first depends on the law of the second.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic import Case, Fork, Point, Poly, Row, Trace, leaves
from mdp_core.symbolic.decision_trees import RowTree, graft, merged, names_in, substituted
from mdp_core.symbolic.polynomials import ONE, ZERO
from mdp_verify.proofs.hypotheses import equalities
from mdp_verify.proofs.operators import Operator


class StagedStep(NamedTuple):
    decision: Operator
    chance: Operator


class _Differ(Exception):
    """The action's outcomes are not those of doing nothing at that state."""


def stages_of(trace: Trace) -> StagedStep | None:
    if trace.total != ONE:
        return None
    for chance in _doing_nothing(trace):
        decisions = []
        for tree in trace.rows.values():
            found = (_decision(trace, tree, chance, y) for y in _post_decision_states(trace, tree))
            if (own := next(filter(None, found), None)) is None:
                break
            decisions.append(own)
        else:
            return StagedStep(
                Operator(tuple(decisions), ONE, after=True, chooses=bool(trace.quantity)),
                Operator((chance,), ONE, draws=bool(trace.draw)),
            )
    return None


def _doing_nothing(trace: Trace) -> Iterator[RowTree]:
    """Each action that may be the one, extended to the states that do not offer it."""

    def everywhere(tree: RowTree) -> RowTree:
        if not isinstance(tree, Fork):
            return tree
        then, otherwise = everywhere(tree.then), everywhere(tree.otherwise)
        return Fork(tree.test, then, otherwise) if then and otherwise else then or otherwise

    amounts = [ZERO, *map(Poly.of, trace.variables)]
    idle = [{trace.quantity: x} for x in amounts] if trace.quantity else [{}]
    for tree in map(everywhere, trace.rows.values()):
        for values in idle:
            yield graft(substituted(tree, values, trace.logic), trace.case, lambda _, row: row)


def _post_decision_states(trace: Trace, tree: RowTree) -> list[Point]:
    here, undrawn = tuple(map(Poly.of, trace.variables)), {trace.draw: ZERO} if trace.draw else {}
    rows = (row for _, row in leaves(tree, trace.logic.case()) if row)
    found = [here, *(tuple(x.substitute(undrawn) for x in to) for r in rows for _, to in r.moves)]
    if trace.quantity:
        q = Poly.of(trace.quantity)
        moved = [(*here[:k], y, *here[k + 1 :]) for k, x in enumerate(here) for y in (x + q, q)]
        found = moved + found
    return list(dict.fromkeys(found))


def _decision(trace: Trace, tree: RowTree, chance: RowTree, after: Point) -> RowTree:
    """The action as a sure move to that state, at a cost; None if it is not that."""
    at = dict(zip(trace.variables, after, strict=True))
    rest, costs = substituted(chance, at, trace.logic), list[Poly]()

    def cost(case: Case, row: Row, later: Row | None) -> Row:
        on_time()
        equal = equalities(case, trace)
        if later is None or _moves(row, equal) != _moves(later, equal):
            raise _Differ
        # A cost that was met before is preferred, so that the cases merge.
        gap = row.cost - later.cost
        if (own := next((c for c in costs if not (c - gap).substitute(equal)), None)) is None:
            costs.append(own := gap)
        return Row(((ONE, after),), (("cost", own),))

    def split(case: Case, row: Row | None) -> RowTree:
        if row and not all(case.implies(trace.logic.moved(fact, at)) for fact in trace.inside):
            raise _Differ
        return row and graft(rest, case, lambda own, later: cost(own, row, later))

    try:
        found = graft(tree, trace.case, split)
    except _Differ:
        return None
    return None if trace.draw in names_in(found) else found


def _moves(row: Row, equal: dict[str, Poly]) -> dict[Point, Poly]:
    moves = ((w.substitute(equal), tuple(x.substitute(equal) for x in to)) for w, to in row.moves)
    return {target: weight for weight, target in merged(moves)}
