"""A trace in quasi-birth–death (QBD) form: one unbounded level, and finitely many phases.

Neuts, Matrix-Geometric Solutions in Stochastic Models. Here the level may also move by several
steps at once, or be reset. A variable with no lower bound is folded: its values −1, −2, … are the
levels 0, 1, … of phases of their own.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from mdp_core.symbolic import Inequality, Poly, Trace
from mdp_core.symbolic.decision_trees import Row, leaf_where
from mdp_core.symbolic.exponential_polynomials import LEVEL
from mdp_core.symbolic.rational_functions import NoFormula, Ratio
from mdp_core.symbolic.signs import ParameterRegion, UndecidedSign

Phase = tuple[int, ...]
"""The values of the finite variables; and then, if the level is folded, 1 for below 0 or else 0."""
ActionTuple = tuple[Any, ...]
MOST_LEVELS = 64  # tuned: how many levels may differ from the rest; each adds unknowns
_MOST_PHASES = 200  # tuned: elimination in rational functions does not end in minutes beyond it


class Move(NamedTuple):
    weight: Ratio
    phase: Phase
    level: int
    relative: bool  # `level` is added to the present one


class Choice(NamedTuple):
    cost: Ratio
    moves: frozenset[Move]


class QuasiBirthDeath:
    """From the level `edge` up, each phase has the same `choices` at every level.

    A finite model has the one level 0, and no phase in `tail`. A policy's equations are

        cost + Σ weight × (discount × h(next) − h(here)) = unit × gain.

    Where one of the `pair` of actions is offered, no other is.
    """

    def __init__(
        self,
        trace: Trace,
        region: ParameterRegion,
        discount: Poly | None,
        pair: Sequence[ActionTuple] | None,
    ):
        self.pair = pair
        self.trace, self.region, self.field = trace, region, region.field
        self.discount = None if discount is None else region.ratio(discount)
        self.unit = region.ratio(trace.scale)
        self.actions = list(trace.rows)
        ends = {name: self._range(name) for name in trace.variables}
        self.folded = any(low is None for low, _ in ends.values())
        ranges = self.ranges = {
            name: (0, None) if low is None else (low, high) for name, (low, high) in ends.items()
        }
        unbounded = [name for name, (_, high) in ranges.items() if high is None]
        if len(unbounded) > 1:
            raise NoFormula(
                f"{' and '.join(unbounded)} have no bound, and formulas are known for one such "
                "variable.",
                "Take one arm alone, or keep a cap at a value, as in `cap == 3`.",
            )
        self.variable = unbounded[0] if unbounded else None
        self.finite = [name for name in trace.variables if name != self.variable]
        spans = [range(low, high + 1) for low, high in ranges.values() if high is not None]
        if (count := math.prod(map(len, spans))) > _MOST_PHASES:
            raise NoFormula(
                f"The finite variables take {count:,} values, and the limit is {_MOST_PHASES}.",
                "Make the model smaller, or declare its cap.",
            )
        self.phases: list[Phase] = list(product(*spans, *[(0, 1)] * self.folded))
        self.floor = ranges[self.variable][0] if self.variable else 0
        self.edge = self.floor + 1
        self._choices: dict[tuple[Phase, int | None], dict[ActionTuple, Choice]] = {}
        self.forced: dict[Phase, ActionTuple] = {}
        self.tail = [p for p in self.phases if self.variable and self.choices(p, None)]
        self.starts = [self._move(self.field.one, point, {}) for point in trace.starts]
        moves = [m for p in self.tail for own in self.choices(p, None).values() for m in own.moves]
        self.up = max([0, *(m.level for m in moves if m.relative)])
        self.down = max([0, *(-m.level for m in moves if m.relative)])
        moves += self.starts
        self.edge = max(self.edge, self.down) if self.folded else self.edge
        self.edge = max([self.edge, *(m.level + 1 for m in moves if not m.relative)])
        for phase, level in list(self.states(self.edge)):
            for choice in self.choices(phase, level).values():
                reach = max((m.level for m in choice.moves), default=level)
                self.up = max(self.up, reach - level)
        if self.edge + self.up + self.down - self.floor > MOST_LEVELS:
            raise NoFormula(
                f"More than {MOST_LEVELS} values of {self.variable} are special.",
                "Make the jumps and the numbers that it is compared with smaller.",
            )
        if any(m.relative and self.field.varies(m.weight, LEVEL) for m in moves):
            raise NoFormula(f"The chance that {self.variable} moves on depends on its value.")

    def is_negative(self, phase: Phase) -> bool:
        """Whether the phase's levels stand for the values below 0."""
        return self.folded and bool(phase[-1])

    def states(self, below: int) -> Iterator[tuple[Phase, int]]:
        for level, phase in product(range(self.floor, below if self.variable else 1), self.phases):
            if self.choices(phase, level):
                yield phase, level

    def choices(self, phase: Phase, level: int | None) -> dict[ActionTuple, Choice]:
        """What is on offer at a level, or from the edge up. It is empty where there is no state."""
        if (phase, level) not in self._choices:
            state = {name: Poly.of(value) for name, value in zip(self.finite, phase, strict=False)}
            if self.variable:
                own = Poly.of(self.variable if level is None else level)
                state[self.variable] = -own - 1 if self.is_negative(phase) else own
            found = {}
            if all(self._holds(bound, state) for bound in self.trace.inside):
                rows = self._rows(self.pair or self.actions, state) or self._others(state)
                for action, row in rows.items():
                    if self.forced.get(phase, action) == action:
                        found[action] = self._choice(row, state)
            self._choices[phase, level] = found
        return self._choices[phase, level]

    def _rows(
        self, actions: Sequence[ActionTuple], state: dict[str, Poly]
    ) -> dict[ActionTuple, Row]:
        holds = partial(self._holds, state=state)
        rows = {action: leaf_where(self.trace.rows[action], holds) for action in actions}
        return {action: row for action, row in rows.items() if row is not None}

    def _others(self, state: dict[str, Poly]) -> dict[ActionTuple, Row]:
        """The action that is forced where neither of the pair is offered."""
        if len(found := self._rows(self.actions, state)) > 1:
            raise NoFormula(
                f"Some state offers {' and '.join(repr(action[0]) for action in found)}, and "
                "neither the active nor the passive action, so the policy there is not defined.",
                "Offer one action in such a state, or ask for the gain, which weighs them all.",
            )
        return found

    def is_idle(self, phase: Phase) -> bool:
        """Whether the action has no effect on the next state, at any level of this phase."""
        offers = (self.choices(phase, level) for level in (None, *range(self.floor, self.edge)))
        return all(len({choice.moves for choice in own.values()}) <= 1 for own in offers)

    def fees(self) -> dict[Phase, dict[ActionTuple, Ratio]]:
        """Idle phases whose choice can be made apart from all others, and what each action adds.

        If the phases move by themselves, a cost that depends on the phase alone changes no choice.
        """
        levels = (None, *range(self.floor, self.edge))
        found = {}
        for phase in self.phases:
            offers = [own for level in levels if (own := self.choices(phase, level))]
            if len({self._next_phases(choice) for own in offers for choice in own.values()}) > 1:
                return {}
            gaps = [
                {action: c.cost - next(iter(own.values())).cost for action, c in own.items()}
                for own in offers
            ]
            alike = gaps and len(gaps[0]) > 1 and all(own == gaps[0] for own in gaps)
            if alike and self.is_idle(phase) and all(map(self.field.is_fixed, gaps[0].values())):
                found[phase] = {action: gap / self.unit for action, gap in gaps[0].items()}
        return found

    def force(self, phase: Phase, action: ActionTuple) -> None:
        """Leave the phase only this action."""
        self.forced[phase] = action
        self._choices = {key: own for key, own in self._choices.items() if key[0] != phase}

    def _next_phases(self, choice: Choice) -> frozenset[tuple[Phase, Ratio]]:
        weights: dict[Phase, Ratio] = {}
        for move in choice.moves:
            weights[move.phase] = weights.get(move.phase, self.field.zero) + move.weight
        return frozenset(weights.items())

    def _ratio(self, poly: Poly, state: dict[str, Poly]) -> Ratio:
        level = {self.variable: self.field.generator(LEVEL)} if self.variable else {}
        return self.region.ratio(poly.substitute(state), level, self.edge)

    def _choice(self, row: Row, state: dict[str, Poly]) -> Choice:
        weights: dict[tuple[Phase, int, bool], Ratio] = {}
        here = self._move(self.field.one, tuple(map(Poly.of, self.trace.variables)), state)[1:]
        for weight, target in row.moves:
            if own := self._ratio(weight, state) if self._counts(weight) else None:
                key = self._move(own, target, state)[1:]
                if not (self.trace.rate and key == here):
                    weights[key] = weights.get(key, self.field.zero) + own
        moves = frozenset(Move(weight, *key) for key, weight in weights.items() if weight)
        if any(map(self.field.has_sums, weights.values())):
            raise NoFormula("A chance is an unknown function.", "Give it as a formula.")
        return Choice(self._ratio(row.cost, state), moves)

    def _counts(self, weight: Poly) -> bool:
        """Uniformisation adds a move that stays put, and a generator has no need of it."""
        return self.trace.rate not in weight.names

    def _move(self, weight: Ratio, target: tuple[Poly, ...], state: dict[str, Poly]) -> Move:
        values, relative, negative = {}, False, False
        for name, poly in zip(self.trace.variables, target, strict=True):
            own = self._ratio(poly, state)
            if name == self.variable and self.field.varies(own, LEVEL):
                negative, relative = name in state and state[name].constant < 0, True
                own = (-own - 1 if negative else own) - self.field.generator(LEVEL)
            if (number := self.region.number(own)) is None:
                raise NoFormula(
                    f"{name} becomes {poly}. Formulas are known where the unbounded variable moves "
                    "by a number or to a number, and the others do not depend on it."
                )
            values[name] = int(number)
        level = values[self.variable] if self.variable else 0
        if self.folded and not relative and level < 0:
            negative, level = True, -level - 1
        phase = (*(values[name] for name in self.finite), *[int(negative)] * self.folded)
        return Move(weight, phase, level, relative)

    def _holds(self, test: Inequality, state: dict[str, Poly]) -> bool:
        case = self.region.case
        test = case.logic.moved(test, state)
        if unknown := test.body.names.intersection(self.field.monotone):
            raise NoFormula(f"The model tests a value of {min(unknown)}.", "Give it as a formula.")
        if self.variable not in test.body.names:
            if (known := case.decides(test)) is None:
                weak = case.logic.negation(test) if test.strict else test
                raise UndecidedSign(weak.poly, weak=True)
            return known
        for edge in range(self.edge, self.floor + MOST_LEVELS):
            above = case.logic.inequality(Poly.of(str(self.variable)) - edge)
            if (known := case.given(above).decides(test)) is not None:
                self.edge = edge
                return known
        raise NoFormula(
            f"The model tests whether {test}, which is not settled within {MOST_LEVELS} levels.",
            "Give the parameters in that test small values.",
        )

    def _range(self, name: str) -> tuple[int | None, int | None]:
        lows, highs = [], []
        for bound in self.trace.inside:
            if bound.body.names.intersection(self.trace.variables) == {name}:
                end = self.region.number(self.region.ratio(bound.poly, {name: self.field.zero}))
                if end is None:
                    raise NoFormula(
                        f"A symbol bounds the states, by {bound}.",
                        "Leave it out of the assumptions, or give it a value there. For an index "
                        "or a threshold's cost it may stay, if the levels differ only by an "
                        "unknown function in the costs.",
                    )
                slope = bound.body.terms[name,]
                lows.append(math.ceil(-end / slope)) if slope > 0 else highs.append(end // -slope)
        return max(lows, default=None), min(highs, default=None)
