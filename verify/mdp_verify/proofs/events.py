"""Split a step into events: total·TV = Σ weight·TₑV, where each Tₑ makes a choice of its own.

Koole, Monotonicity in Markov Reward and Decision Chains. A lemma that every event keeps is kept by
the step, and the cases of the events then add where those of the step would multiply.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic import Case, Fork, Point, Poly, Row, Trace, leaves
from mdp_core.symbolic.decision_trees import RowTree, Tree, graft, merged
from mdp_core.symbolic.polynomials import ONE, ZERO, Coefficient, Monomial, total
from mdp_verify.proofs.hypotheses import equalities
from mdp_verify.proofs.operators import Operator, tree_data

_MOST_CELLS = 200  # tuned: beyond this, the checker takes seconds to add the events up


class Event(NamedTuple):
    weight: Poly
    operator: Operator  # with a tree for each option
    taken: tuple[int, ...]  # the option of each action


def events_data(events: Sequence[Event]) -> dict[str, object]:
    """As a certificate holds them."""
    listed = [
        {
            "weight": str(event.weight),
            "total": str(event.operator.total),
            "actions": [
                {"action": [str(k)], "rows": tree_data(tree)}
                for k, tree in enumerate(event.operator.trees)
            ],
        }
        for event in events
    ]
    return {"events": listed, "options": [*map(list, zip(*(e.taken for e in events), strict=True))]}


def events_of(trace: Trace) -> list[Event]:
    """Those that move the state, then the running cost and the idle share. There are none unless
    two of them move it."""
    if trace.quantity or trace.draw:
        return []
    try:
        return _GuardCells(trace).events()
    except _TooManyCells:
        return []


class _TooManyCells(Exception):
    pass


@dataclass(frozen=True)
class _Move:
    rate: Poly  # with no numeric factor
    target: Point


_Term = _Move | Monomial
"""A term of a row: a move to another state, or a monomial of the cost."""
_Group = list[_Term]
_Amounts = dict[_Term, Coefficient]


class _GuardCells:
    """The terms of each action's row in each cell, which is a case that decides every guard."""

    def __init__(self, trace: Trace):
        self.trace, self.here = trace, tuple(map(Poly.of, trace.variables))
        self.cells: list[list[_Amounts | None]] = []
        self.tree = self._refined(trace.case, ())
        self.rows = [row for cell in self.cells for row in cell if row is not None]

    def _refined(self, case: Case, rows: tuple[Row | None, ...]) -> Tree[int]:
        on_time()
        if trees := [*self.trace.rows.values()][len(rows) :]:
            return graft(trees[0], case, lambda own, row: self._refined(own, (*rows, row)))
        if len(self.cells) == _MOST_CELLS:
            raise _TooManyCells
        equal = equalities(case, self.trace)
        self.cells.append([row and self._amounts(row, equal) for row in rows])
        return len(self.cells) - 1

    def _amounts(self, row: Row, equal: dict[str, Poly]) -> _Amounts:
        found: _Amounts = dict(row.cost.terms.items())
        for weight, target in row.moves:
            if any((y - x).substitute(equal) for x, y in zip(self.here, target, strict=True)):
                terms = [Poly({m: c}) for m, c in weight.terms.items()]
                for term in terms if all(map(self.trace.case.nonnegative, terms)) else [weight]:
                    size = abs(Fraction(term.terms[min(term.terms)]))
                    found[_Move(term * (1 / size), target)] = size
        return found

    def events(self) -> list[Event]:
        terms = list(dict.fromkeys(term for row in self.rows for term in row))
        groups = self._by_rate([term for term in terms if isinstance(term, _Move)])
        running: _Group = []
        for term in terms:
            if not isinstance(term, _Move):
                if owner := self._payer(term, groups):
                    owner.append(term)
                elif any(self._taken([term])):
                    groups.append([term])
                else:
                    running.append(term)
        groups = self._independent(groups)
        if sum(map(bool, map(_moves, groups))) < 2:
            return []
        shares = [*map(self._share, groups)]
        idle = self.trace.total - total(filter(None, shares))
        if None in shares or not self.trace.scope.assumed.nonnegative(idle):
            # Whatever has no share of its own takes all that the others leave.
            short = [g for g, own in zip(groups, shares, strict=True) if own is None]
            short = short or [g for g in groups if any(self._taken(g))][-1:]
            groups = [g for g in groups if g not in short]
            if not short or not any(map(_moves, groups)):
                return []
            shares = [*map(self._share, groups)]
            groups.append([term for group in short for term in group])
            shares.append(self.trace.total - total(filter(None, shares)))
            idle = ZERO
        choices = [*map(self._taken, groups)]
        if sum(map(any, choices)) == 1:  # then its options may as well be the actions
            choices = [tuple(range(len(own))) if any(own) else own for own in choices]
        if not self._is_product(choices):
            return []
        nothing = (0,) * len(self.trace.rows)
        events = [
            self._event(group, share or ZERO, taken)
            for group, share, taken in zip(groups, shares, choices, strict=True)
        ]
        if not all(map(self._has_room, events)):
            return []
        events.sort(key=lambda event: (event.weight.is_constant, str(event.weight)))
        if running:
            events.append(self._event(running, ZERO, nothing))
        if idle:
            events.append(Event(idle, Operator((Row(((ONE, self.here),), ()),), ONE), nothing))
        return events

    def _has_room(self, event: Event) -> bool:
        """Whether its share covers its moves. If not, it would keep hardly any lemma."""
        rows = (own for tree in event.operator.trees for own in leaves(tree, self.trace.case))
        return all(case.nonnegative(w) for case, row in rows if row for w, _ in row.moves)

    def _by_rate(self, moves: list[_Move]) -> list[_Group]:
        """Moves of one rate are one event, unless they can occur together."""

        def sizes(term: _Term) -> set[Coefficient]:
            return {row[term] for row in self.rows if term in row}

        groups: list[_Group] = []
        for move in moves:
            alike = (
                group
                for group in groups
                if (_moves(group)[0].rate, sizes(group[0])) == (move.rate, sizes(move))
                and not any(move in row and row.keys() & {*group} for row in self.rows)
            )
            if group := next(alike, None):
                group.append(move)
            else:
                groups.append([move])
        return groups

    def _payer(self, cost: Monomial, groups: list[_Group]) -> _Group | None:
        """The event at whose rate a cost arises; or which moves just when it does, or does not."""
        moving = [group for group in groups if _moves(group)]
        rates = [_moves(group)[0].rate for group in moving]
        found = [
            group
            for group, rate in zip(moving, rates, strict=True)
            if not rate.is_constant and _divided(Poly({cost: 1}), rate)
        ]
        if len(found) != 1 and Poly({cost: 1}).names.isdisjoint(self.trace.variables):
            found = [
                group
                for group in found or moving
                if len({(cost in row) == row.keys().isdisjoint(group) for row in self.rows}) == 1
                and len({cost in row for row in self.rows}) == 2
            ]
        return found[0] if len(found) == 1 else None

    def _taken(self, group: _Group) -> tuple[int, ...]:
        """Each action's option. Two share one if these terms agree wherever both are offered."""
        options: list[dict[int, _Amounts]] = []
        taken = []
        for rows in zip(*self.cells, strict=True):
            own = {c: _within(row, group) for c, row in enumerate(rows) if row is not None}
            fits = (
                k for k, o in enumerate(options) if all(o.get(c, x) == x for c, x in own.items())
            )
            taken.append(k := next(fits, len(options)))
            options += [{}] * (k == len(options))
            options[k] |= own
        return tuple(taken)

    def _is_product(self, choices: Sequence[tuple[int, ...]], *, whole: bool = True) -> bool:
        """Whether the options combine freely in each cell; and, if they are the `whole` of the
        actions, decide which of those are offered."""
        joint = list(zip(*choices, strict=True))
        every: list[_Amounts | None] = [{}] * len(joint)
        for cell in [every, *self.cells]:
            offered = {own for own, row in zip(joint, cell, strict=True) if row is not None}
            if len(offered) != math.prod(len({*own}) for own in zip(*offered, strict=True)):
                return False
            if whole and any(r is None and o in offered for o, r in zip(joint, cell, strict=True)):
                return False
        return True

    def _independent(self, groups: list[_Group]) -> list[_Group]:
        """With those merged whose choices are tied."""
        while True:
            on_time()
            choices = [*map(self._taken, groups)]
            chosen = [k for k, own in enumerate(choices) if any(own)]
            pairs = combinations(chosen, 2)
            tied = (p for p in pairs if not self._is_product([choices[k] for k in p], whole=False))
            together = next(tied, None) or ([] if self._is_product(choices) else chosen)
            if len(together) < 2:
                return groups
            groups[together[0]] = [term for k in together for term in groups[k]]
            groups = [group for k, group in enumerate(groups) if k not in together[1:]]

    def _share(self, group: _Group) -> Poly | None:
        """A bound on the weight of its moves; None if that depends on the state."""
        moves = _moves(group)
        rates = dict.fromkeys(move.rate for move in moves)
        if not all(
            rate.names.isdisjoint(self.trace.variables)
            and self.trace.scope.assumed.nonnegative(rate)
            for rate in rates
        ):
            return None
        return total(
            rate * max(sum(row.get(m, 0) for m in moves if m.rate == rate) for row in self.rows)
            for rate in rates
        )

    def _event(self, group: _Group, share: Poly, taken: tuple[int, ...]) -> Event:
        """Its rate stands before it, if that divides every term."""
        polys = [t.rate if isinstance(t, _Move) else Poly({t: 1}) for t in group]
        weight = share if share and all(_divided(poly, share) for poly in polys) else ONE

        def row(option: int, cell: int) -> Row | None:
            rows = (r for k, r in zip(taken, self.cells[cell], strict=True) if k == option)
            if (amounts := next((r for r in rows if r is not None), None)) is None:
                return None
            own = _within(amounts, group)
            moves = [(t.rate * size, t.target) for t, size in own.items() if isinstance(t, _Move)]
            moves.append((share - total(w for w, _ in moves), self.here))
            cost = Poly({t: size for t, size in own.items() if not isinstance(t, _Move)})
            found = Row(merged(moves), (("cost", cost),))
            return found.map(lambda poly: _divided(poly, weight) or ZERO)

        trees = tuple(
            _pruned(self.tree, self.trace.case, lambda cell, k=k: row(k, cell))  # type: ignore[misc]
            for k in range(max(taken) + 1)
        )
        return Event(weight, Operator(trees, _divided(share, weight) or ZERO), taken)


def _moves(group: _Group) -> list[_Move]:
    return [term for term in group if isinstance(term, _Move)]


def _within(row: _Amounts, group: _Group) -> _Amounts:
    return {term: row[term] for term in group if term in row}


def _divided(poly: Poly, by: Poly) -> Poly | None:
    """The quotient, if it is a number or `by` is a single term that divides each of the others."""
    lead, size = min(by.terms.items())
    if by * (ratio := Fraction(poly.terms.get(lead, 0)) / size) == poly:
        return Poly.of(ratio)
    if len(by.terms) > 1 or not all(Counter(lead) <= Counter(m) for m in poly.terms):
        return None

    def rest(monomial: Monomial) -> Iterator[str]:
        return (Counter(monomial) - Counter(lead)).elements()

    return Poly({tuple(rest(m)): Fraction(c) / size for m, c in poly.terms.items()})


def _pruned(tree: Tree[int], case: Case, row: Callable[[int], Row | None]) -> RowTree:
    """With a row for each cell, and without the forks of which one side serves for both."""
    if not isinstance(tree, Fork):
        return row(tree)
    cases = case.given(tree.test), case.given(case.logic.negation(tree.test))
    then, otherwise = _pruned(tree.then, cases[0], row), _pruned(tree.otherwise, cases[1], row)
    if graft(otherwise, cases[0], lambda _, own: own) == then:
        return otherwise
    if graft(then, cases[1], lambda _, own: own) == otherwise:
        return then
    return Fork(tree.test, then, otherwise)
