"""Trace one step function: its set of states, and a decision tree of rows for each action."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from typing import Any

from mdp_core.model.description import Description
from mdp_core.model.stand_ins import Interval
from mdp_core.model.states import Action, State
from mdp_core.symbolic.decision_trees import Grown, Row, RowTree, Tree, graft, leaves, merged
from mdp_core.symbolic.draws import CHANCE, ONCE, Draw
from mdp_core.symbolic.layout import Layout
from mdp_core.symbolic.logic import Case, Inequality
from mdp_core.symbolic.paths import (
    NeedsWhole,
    Raised,
    Scope,
    TraceError,
    UnlistedActions,
    UntracedLaw,
    current,
    explore,
)
from mdp_core.symbolic.polynomials import ONE, ZERO, Point, Poly, total
from mdp_core.symbolic.symbols import (
    Symbol,
    cleared,
    denominators,
    is_number,
    keep,
    poly_of,
    symbol,
)

_ROUNDED = 1e-9  # as in `build`: numbers that sum to 1 within this are scaled to do so exactly


@dataclass
class Component:
    """One component of a model. `describe` runs the family on symbols, and gives its part."""

    scope: Scope
    describe: Callable[[], Description]
    layout: Layout
    names: tuple[str, ...]
    quantity: str | None = None  # the symbol for the action, if that is taken as a number
    draw: Draw | None = None
    least: list[Poly] = field(default_factory=list)  # quantities
    inside: list[Inequality] = field(default_factory=list)
    starts: list[Point] = field(default_factory=list)
    rows: dict[Action, RowTree] = field(default_factory=dict)

    @property
    def case(self) -> Case:
        return self.scope.assumed.given(*self.inside)

    @property
    def coordinates(self) -> tuple[str, ...]:
        """All that a row may depend on, but for the parameters."""
        return *self.names, *filter(None, [self.quantity, self.draw.name if self.draw else None])

    def trace(self, guessed: Sequence[Inequality]) -> None:
        """Keep those of the guessed bounds that hold at the start, and that every step keeps."""
        assumed = self.scope.assumed
        begun = self._explore(assumed, lambda: tuple(map(self._point, self.describe().starts)))
        self.starts = list(dict.fromkeys(p for _, own in leaves(begun, assumed) for p in own))
        bounds = [b for b in guessed if all(assumed.implies(self._at(b, p)) for p in self.starts)]
        while True:
            self.inside = assumed.without_repeats(bounds)
            self._trace_rows()
            broken = {
                bound
                for tree in self.rows.values()
                for case, row in leaves(tree, self.case)
                for _, target in (row.moves if row else ())
                for bound in self.inside
                if not case.implies(self._at(bound, target))
            }
            if not broken:
                return
            bounds = [bound for bound in bounds if bound not in broken]

    def _at(self, bound: Inequality, point: Point) -> Inequality:
        return self.scope.assumed.logic.moved(bound, dict(zip(self.names, point, strict=True)))

    def _explore(self, case: Case, function: Callable[[], Grown]) -> Any:
        tree = explore(self.scope, case, function)
        for guard, leaf in leaves(tree, case):
            if isinstance(leaf, Raised):
                own = [str(fact) for fact in guard.facts if fact not in self.scope.assumed.facts]
                where = f" Where {' and '.join(own)}, it raises." if own else ""
                raise TraceError(f"The model cannot be traced.{where} {leaf}") from leaf.error
        return tree

    def _state(self) -> State:
        current().stepping = True
        return self.layout.state([symbol(Poly.of(name)) for name in self.names])

    def _trace_rows(self) -> None:
        self.rows = self._of_quantity(self.quantity) if self.quantity else self._of_actions()
        for tree in self.rows.values() if self.draw else ():
            for case, row in leaves(tree, self.case.logic.case()):
                read = {name for fact in case.facts for name in fact.body.names}
                if CHANCE in read or (row is None and self.draw and self.draw.name in read):
                    raise TraceError(f"The model cannot be traced: {ONCE}.")

    def _of_quantity(self, name: str) -> dict[Action, RowTree]:
        def ends() -> tuple[Any, Any]:
            own = self.describe().choices(self._state())
            if isinstance(own, Interval) and own.step == 1:
                low, high = own.start, own.stop - 1
            elif own and all(map(is_number, own)) and all(b - a == 1 for a, b in pairwise(own)):
                low, high = own[0], own[-1]
            else:
                current().refuse(
                    "the actions are not a range of whole numbers, in steps of 1", UnlistedActions
                )
            for poly in map(poly_of, (low, high)):
                if real := (poly.variables & self.scope.parameters) - self.case.logic.whole:
                    current().stop(NeedsWhole(real))
                if not self.case.logic.is_whole(poly):
                    current().refuse(f"the action {poly} need not be a whole number")
            if low > high:
                raise ValueError("there is no action")
            return low, high

        def row() -> Row | None:
            (low, high), amount = ends(), symbol(Poly.of(name))
            return self._row(amount, name) if low <= amount <= high else None

        lows = self._explore(self.case, lambda: self._finite(poly_of(ends()[0])))
        self.least = list(dict.fromkeys(low for _, low in leaves(lows, self.case)))
        return {name: self._explore(self.case, row)}

    def _of_actions(self) -> dict[Action, RowTree]:
        try:
            offers = self._explore(
                self.case, lambda: tuple(map(_plain, self.describe().offered(self._state())))
            )
        except UntracedLaw:
            raise
        except TraceError as error:
            raise UnlistedActions(str(error)) from error
        offered = [own for _, own in leaves(offers, self.case)]
        if not all(offered):
            raise TraceError("The model cannot be traced: some state offers no action.")
        longest_first = sorted(offered, key=len)[::-1]
        listed: list[Any] = list(dict.fromkeys(a for own in longest_first for a in own))
        if all(isinstance(action, int | float) for action in listed):
            listed.sort()
        return {action: self._tree(offers, action) for action in listed}

    def _tree(self, offers: Tree[tuple[Action, ...]], action: Action) -> RowTree:
        def outcomes(case: Case, available: bool) -> RowTree:
            return self._explore(case, lambda: self._row(action, action)) if available else None

        return graft(graft(offers, self.case, lambda _, own: action in own), self.case, outcomes)

    def _row(self, taken: Action, action: Action) -> Row:
        """`action` is how a message names the one that is taken."""
        description, run = self.describe(), current()
        moves, costs = [], []
        for number, state, cost in description.outcomes(self._state(), taken):
            weight = self._finite(poly_of(number))
            if weight and self.draw:
                rest = [*self._point(state), *map(poly_of, cost.values())]
                weight = self.draw.weight(weight, rest)
            if weight and self._happens(weight, target := self._point(state)):
                if not run.case.nonnegative(cleared(weight, denominators([weight]))):
                    kind = "rate" if description.timed else "probability"
                    run.refuse(
                        f"under {action!r} the {kind} {weight} may be negative. Assume what keeps "
                        "it from being so"
                    )
                moves.append((weight, target))
                costs.append({name: self._finite(poly_of(c)) for name, c in cost.items()})
        weights = [weight for weight, _ in moves]
        if description.timed:
            running = description.running(self._state(), taken)
            common = {name: self._finite(poly_of(c)) for name, c in running.items()}
        else:
            weights = _summing_to_one(weights, action)
            common = costs[0]  # paid whatever happens, so that it is not multiplied out
            costs = [{n: c.get(n, ZERO) - common.get(n, ZERO) for n in common | c} for c in costs]
        parts = dict(common)
        for weight, cost in zip(weights, costs, strict=True):
            for name, amount in cost.items():
                parts[name] = parts.get(name, ZERO) + weight * amount
        sign = -1 if description.rewards else 1
        return Row(
            merged(zip(weights, (target for _, target in moves), strict=True)),
            tuple((name, amount * sign) for name, amount in parts.items() if amount),
        )

    def _happens(self, weight: Poly, target: Point) -> bool:
        """False where a move leaves the states, but with weight 0, as `rate * jobs` does."""
        run = current()
        if weight.names.isdisjoint(self.names):
            return True
        for bound in (self._at(bound, target) for bound in self.inside):
            if run.case.implies(bound):
                continue
            outside = run.case.given(run.case.logic.negation(bound))
            vanishes = outside.zero(cleared(weight, denominators([weight])))
            if vanishes and not run.test(bound.poly, bound.strict):
                return False
        return True

    def _point(self, state: State) -> Point:
        run = current()
        point = tuple(self._finite(poly_of(x)) for x in self.layout.point(state))
        for name, x in zip(self.names, point, strict=True):
            if real := (x.variables & self.scope.parameters) - run.case.logic.whole:
                run.stop(NeedsWhole(real))
            if not run.case.logic.is_whole(x):
                run.refuse(f"{name} becomes {x}, which need not be a whole number")
        return point

    def _finite(self, poly: Poly) -> Poly:
        if caps := poly.names & self.scope.removed:
            current().refuse(f"{poly} has no value once {min(caps)} is removed. {keep(min(caps))}")
        return poly


def _plain(action: Action) -> Action:
    """An action that is computed from the state, one value at a time."""
    if isinstance(action, Symbol):
        return action.plain if action.poly.is_constant else operator.index(action)
    if isinstance(action, tuple):
        return getattr(action, "_make", tuple)(map(_plain, action))
    return action


def _summing_to_one(weights: list[Poly], action: Action) -> list[Poly]:
    run, excess = current(), total(weights) - ONE
    if excess.is_constant and 0 < abs(slip := Fraction(excess.constant)) <= _ROUNDED:
        return [weight * (1 / (slip + 1)) for weight in weights]
    if not run.case.zero(cleared(excess, denominators([excess]))):
        run.refuse(
            f"under {action!r} the probabilities sum to {total(weights)}. Assume that is 1; or, "
            "if they are a law that the step loops over, name it in no assumption"
        )
    return weights
