"""A model whose cap is a symbol, as one with no cap whose levels from the cap up are lumped.

If the level matters only through unknown functions, the cap is the same as holding those constant
from the cap on. Kemeny and Snell, Finite Markov Chains, on lumpability.
"""

from __future__ import annotations

from dataclasses import replace

from mdp_core.symbolic import Poly, Trace
from mdp_core.symbolic.decision_trees import Fork, Row, RowTree, graft, leaves, merged
from mdp_core.symbolic.polynomials import Call
from mdp_core.symbolic.signs import monotone_functions

_REACH = 4  # tuned: how far ahead of the level a move or a cost may look


def unlumped(trace: Trace) -> tuple[Trace, str] | None:
    """The model with no cap, and the cap's name; None if the trace is not of that kind."""
    logic, unknown = trace.logic, monotone_functions(trace.logic)
    caps = [
        (level, cap, bound)
        for level in trace.variables
        for cap in trace.setting.symbols
        if (bound := logic.inequality(Poly.of(cap) - Poly.of(level))) in trace.inside
    ]
    if not unknown or len(caps) != 1 or caps[0][1] not in logic.whole:
        return None
    ((level, cap, bound),) = caps
    far = trace.case.given(logic.inequality(bound.poly - _REACH))
    rows = {u: graft(tree, far, lambda _, row: row) for u, tree in trace.rows.items()}
    inside = tuple(own for own in trace.inside if own != bound)
    lumping = _Lumping(trace, level, cap)
    if any({level, cap} & own.body.names and own.body != Poly.of(level) for own in inside):
        return None
    for action, tree in rows.items():
        if not (lumping.is_homogeneous(tree) and lumping.gives(tree, trace.rows[action])):
            return None
    return replace(trace, rows=rows, inside=inside), cap


class _Lumping:
    def __init__(self, trace: Trace, level: str, cap: str):
        self.level, self.cap, self.position = level, cap, trace.variables.index(level)
        self.case, self.unknown = trace.case, monotone_functions(trace.logic)

    def is_homogeneous(self, tree: RowTree) -> bool:
        """Whether each level has the same row, but for the unknown functions' arguments."""
        both = {self.level, self.cap}
        if isinstance(tree, Fork):
            branches = (tree.then, tree.otherwise)
            return both.isdisjoint(tree.test.body.names) and all(map(self.is_homogeneous, branches))
        if tree is None:
            return True
        free = [weight for weight, _ in tree.moves]
        for _, target in tree.moves:
            free += (x for k, x in enumerate(target) if k != self.position or not self._is_near(x))
        calls = (
            c for c in tree.cost.calls if c.function in self.unknown or both & c.argument.names
        )
        return (
            all(both.isdisjoint(own.names) for own in free)
            and both.isdisjoint(tree.cost.variables)
            and all(own.function in self.unknown and self._is_lumped(own.argument) for own in calls)
        )

    def _is_lumped(self, place: Poly) -> bool:
        """Whether, held to the cap, it is the same at every level from the cap up."""
        below = place.is_constant and self.case.nonnegative(Poly.of(self.cap) - place)
        return below or self._is_near(place)

    def _is_near(self, place: Poly) -> bool:
        ahead = place - Poly.of(self.level)
        return ahead.is_constant and ahead.constant in range(_REACH + 1)

    def gives(self, tree: RowTree, capped: RowTree) -> bool:
        """Whether the capped rows near the cap are these, with each place held to the cap."""
        for room in range(_REACH):
            top = Poly.of(self.level) + room
            sides = (self.case.logic.inequality((top - Poly.of(self.cap)) * s) for s in (1, -1))
            for guard, ours in leaves(tree, self.case.given(*sides)):
                for both, theirs in leaves(capped, guard):
                    if both.possible and self._held(ours, room) != self._at(theirs, top):
                        return False
        return True

    def _held(self, row: Row | None, room: int) -> object:
        top = Poly.of(self.level) + room

        def held(place: Poly) -> Poly:
            return top if self._is_near(place) and place.constant > room else place

        def factor(name: str) -> Poly:
            return Poly.of(
                Call(name.function, held(name.argument)) if isinstance(name, Call) else name
            )

        if row is None:
            return None
        moves = merged((weight, tuple(map(held, target))) for weight, target in row.moves)
        return set(moves), row.cost.mapped(Poly.of, factor)

    def _at(self, row: Row | None, top: Poly) -> object:
        if row is None:
            return None
        put = {self.cap: top}
        moves = ((w.substitute(put), tuple(x.substitute(put) for x in to)) for w, to in row.moves)
        return set(merged(moves)), row.cost.substitute(put)
