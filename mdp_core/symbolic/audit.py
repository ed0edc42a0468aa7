"""Hold a trace against the step function on numbers, since code can tell a symbol from a number.

It is tried on the state objects that a search from the start reaches, which shows `is`, sentinels
and caches; and on each path, at the edges of its guards and far out.
"""

from __future__ import annotations

import dis
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from random import Random
from types import CodeType
from typing import Any, NamedTuple

from mdp_core.model.description import Description
from mdp_core.model.states import Action, State
from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic.component import Component
from mdp_core.symbolic.decision_trees import Row, leaves
from mdp_core.symbolic.logic import Case
from mdp_core.symbolic.numeric_rows import Coordinates, NumericRow, NumericRows
from mdp_core.symbolic.parameters import Setting, with_powers
from mdp_core.symbolic.paths import Raised, TraceError
from mdp_core.symbolic.polynomials import Call, Poly
from mdp_core.symbolic.state_set import some_of
from mdp_core.symbolic.symbols import RECIPROCAL

_FAR = 10**9  # a state far out, and still below the number that stands for no cap
_FAR_POWER = 40  # the same where a cost is exponential
_FEWER = 80  # tuned: states that are tried at each sample but the last, whose visit is the longest
_FOLLOWED = 4  # tuned: next states, where a law has many
_CLOSE = 1e-9  # tuned: far above the rounding of a step function in floats
_LEAST_COST = 1e-3  # tuned: against which what rounding leaves of a cost of 0 is judged


class Visit(NamedTuple):
    """A component at a sample of the parameters, and state objects that it reaches."""

    point: Mapping[str, Any]
    description: Description
    states: Sequence[Any]


def audit(setting: Setting, component: Component, number: int, visits: Sequence[Visit]) -> None:
    """Raise a `TraceError` at the first difference."""
    for visit in visits if setting.named or setting.unknown else visits[-1:]:
        if setting.allows(sample := with_powers(visit.point, component.case.logic)):
            states = visit.states if visit is visits[-1] else visit.states[:_FEWER]
            states = states[:_FEWER] if component.draw else states  # each has many outcomes
            _Audit(setting, component, sample).of_states(visit.description, states)
    rng = Random(0)
    for action, tree in component.rows.items():
        for case, row in leaves(tree, component.case):
            tried, fitted = False, bool(_unknown_calls(setting, case))  # to this state alone
            for wishes in _wishes(component, case, rng):
                point = setting.sample(case, rng, wishes)
                if point is not None and _meet_guard(setting, case, point):
                    comparison = _Audit(setting, component, point)
                    comparison.of_path(number, action, row, follow=not (tried or fitted))
                    tried = True
            if not tried:
                guard = " and ".join(map(str, case.facts))
                raise TraceError(
                    f"The trace cannot be tested: no rational point has {guard}. Assume what "
                    "rules that case out, or give its parameters values."
                )


def _wishes(component: Component, case: Case, rng: Random) -> Iterator[dict[str, Sequence[Any]]]:
    """The least states, middling ones, those far out, and each far edge, where rounding decides."""
    powers = any(f.base is not None for f in case.logic.functions.values())
    far, names = _FAR_POWER if powers else _FAR, component.coordinates
    least: dict[str, Sequence[Any]] = dict.fromkeys(names, (0, 1, 2, 3))
    yield least
    yield dict.fromkeys(names, rng.sample(range(2, 12), 6))
    yield dict.fromkeys(names, (far, -far, 100, 30))
    for fact in case.facts:
        if len(fact.body.names) == 1 and 3 < (edge := max(fact.constant, -fact.constant)) < far:
            for name in fact.body.names.intersection(names):
                yield {name: (edge, -edge)} | {
                    other: own for other, own in least.items() if other != name
                }


def _unknown_calls(setting: Setting, case: Case) -> set[Call]:
    return {c for fact in case.facts for c in fact.body.calls if c.function in setting.unknown}


def _meet_guard(setting: Setting, case: Case, point: dict[str, Any]) -> bool:
    """Where a guard compares an unknown function, change its example to fit."""
    if calls := _unknown_calls(setting, case):
        gaps = [Poly.of(name) - x for name, x in point.items() if isinstance(x, Fraction)]
        pins = [case.logic.inequality(gap * sign) for gap in gaps for sign in (1, -1)]
        if (solution := case.logic.solution([*case.facts, *pins])) is None:
            return False
        for name in setting.unknown:
            own = {solution(c.argument): solution(Poly.of(c)) for c in calls if c.function == name}
            point[name] = lambda t, own=own, rest=point[name]: own.get(t, rest(t))
    return all(fact.holds(point) for fact in case.facts)


class _Audit:
    """At one point of the parameters."""

    def __init__(self, setting: Setting, component: Component, point: Mapping[str, Any]):
        self.setting, self.component, self.layout = setting, component, component.layout
        self.arguments = setting.concrete(point)
        self.point = {**point, RECIPROCAL: lambda x: 1 / Fraction(x)}
        self._points: dict[Any, Coordinates] = {}

    def of_path(self, number: int, action: Action, row: Row | None, *, follow: bool) -> None:
        """With `follow`, also in the states that the step yields, which may be sentinels."""
        at = tuple(int(self.point[name]) for name in self.component.names)
        state = self.layout.state(at)
        if self.component.quantity:
            action = int(self.point[self.component.quantity])
        try:
            traced = (
                self._traced(at, [action])[action]
                if self.component.draw
                else row
                and (
                    float(row.cost.at(self.point)),
                    [
                        (float(weight.at(self.point)), tuple(x.at(self.point) for x in target))
                        for weight, target in row.moves
                    ],
                )
            )
        except OverflowError:
            return
        # What a builder would see, before the family goes on to change a table.
        found = self.setting.described(self.arguments, lambda own: own.recorded(state, action))
        self._require_same(found.components[number], state, action, traced, number)
        if follow and row:
            description = self.setting.described(self.arguments).components[number]
            targets = [
                target for weight, target, _ in description.outcomes(state, action) if weight
            ]
            self.of_states(description, targets[:_FOLLOWED] if self.component.draw else targets)

    @cached_property
    def _rows(self) -> NumericRows:
        own, names = self.component, self.component.coordinates
        numbers = {name: x for name, x in self.point.items() if name not in names}
        return NumericRows(
            own.rows.values(), names, numbers, law=own.draw.law.pairs if own.draw else ()
        )

    def _traced(self, at: Coordinates, amounts: Sequence[Any]) -> dict[Action, NumericRow | None]:
        """Every action's row; of a quantity, those of these amounts."""
        if self.component.quantity:
            return {q: self._rows.at((*at, q), float)[0] for q in amounts}
        return dict(zip(self.component.rows, self._rows.at(at, float), strict=True))

    def of_states(self, description: Description, states: Sequence[State]) -> None:
        component = self.component
        inside = [*map(self._rows.test, component.inside)]
        for state in states:
            on_time()
            at = self._point(state)
            if not all(test(at) for test in inside):  # the move there shows, unless it is rounding
                continue
            offered = description.choices(state)
            if component.quantity:  # with those just outside
                offered = some_of(offered)
                offered = [min(offered) - 1, *offered, max(offered) + 1]
            try:
                traced = self._traced(at, offered)
            except OverflowError:
                continue
            for action in traced | dict.fromkeys(offered):
                self._require_same(description, state, action, traced.get(action))

    def _point(self, state: State) -> Coordinates:
        if state not in self._points:
            self._points[state] = self.layout.point(state)
        return self._points[state]

    def _require_same(
        self,
        description: Description,
        state: State,
        action: Action,
        traced: NumericRow | None,
        number: int | None = None,
    ) -> None:
        try:
            difference = self._difference(description, state, action, traced)
        except OverflowError:
            return
        except Exception as error:
            place = self._place(state, action)
            raise TraceError(f"{place}: the model raises on numbers. {Raised(error)}") from error
        if difference is None:
            return
        if number is not None:  # a recording has no code to point at
            description = self.setting.described(self.arguments).components[number]
        twin = self.layout.state(self._point(state))
        by_identity = number is None and not self._difference(description, twin, action, traced)
        cause = (
            "It tells this object from an equal state, as `is` does. Compare states with ==."
            if by_identity
            else "It must not ask for a number's type or identity, draw at random or keep a state. "
            "Where rounding decides a test, as in 0.1*x > 0.6, write it in whole numbers."
        )
        raise TraceError(
            f"{self._place(state, action)}: the step function{_line(description, by_identity)} "
            f"gives other outcomes on numbers than on symbols: {difference}. {cause}"
        )

    def _difference(
        self, description: Description, state: State, action: Action, traced: NumericRow | None
    ) -> str | None:
        available = action in description.choices(state)
        if not available or traced is None:
            same = available == (traced is not None)
            return None if same else f"the action is{' not' * (not available)} available"
        paid = [*description.running(state, action).values()]
        chances: dict[Coordinates, Any] = defaultdict(float)
        for weight, target, cost in description.outcomes(state, action):
            if weight != 0:
                chances[self._point(target)] += float(weight)
                paid += [weight * amount for amount in cost.values()]
        gaps, slack = chances.copy(), _CLOSE * max(map(abs, chances.values()), default=1)
        for weight, target in traced[1]:
            gaps[target] -= weight
        for target, gap in gaps.items():
            if not abs(gap) <= slack:
                kind, own = "rate" if description.timed else "chance", chances[target]
                return f"the {kind} of {self.layout.state(target)!r} is {own:g}, not {own - gap:g}"
        own, cost = float(sum(paid)), -traced[0] if description.rewards else traced[0]
        if own != cost and not abs(own - cost) <= _CLOSE * max([_LEAST_COST, *map(abs, paid)]):
            return (
                f"the {'reward' if description.rewards else 'cost'} is {own:.10g}, not {cost:.10g}"
            )
        return None

    def _place(self, state: State, action: Action) -> str:
        shown = ", ".join(f"{name}={self.arguments[name]!r}" for name in self.setting.named)
        return f"In {state!r}, action {action!r}{f', with {shown}' * bool(shown)}"


def _line(description: Description, by_identity: bool) -> str:
    """That of the first `is`, if that is the suspect; and else where the step function starts."""

    def tests(code: CodeType) -> Iterator[tuple[str, int | None]]:
        for instruction in dis.get_instructions(code):
            if instruction.opname == "IS_OP" and instruction.positions:
                yield code.co_filename, instruction.positions.lineno
            elif isinstance(instruction.argval, CodeType):
                yield from tests(instruction.argval)

    functions = description.step, description.actions, description.cost_rate
    codes = [code for function in functions if (code := getattr(function, "__code__", None))]
    places = [place for code in codes if by_identity for place in tests(code)]
    places += [(code.co_filename, code.co_firstlineno) for code in codes]
    return f" ({Path(places[0][0]).name}, line {places[0][1]})" if places else ""
