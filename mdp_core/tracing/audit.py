"""Hold a trace against the step function on numbers, since code can tell a symbol from a number."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from random import Random
from typing import Any

from mdp_core.tracing.component import Component
from mdp_core.tracing.guarded import Row, leaves
from mdp_core.tracing.logic import Case
from mdp_core.tracing.parameters import Setting
from mdp_core.tracing.paths import Raised, TraceError
from mdp_core.tracing.polynomials import Poly
from mdp_core.tracing.symbols import RECIPROCAL

_FAR = 10**9  # a state far out, and still below the number that stands for no cap
_FAR_POWER = 40  # the same where a cost is exponential
_CLOSE = 1e-9  # tuned: far above the rounding of a step function in floats


def audit(setting: Setting, component: Component, number: int) -> None:
    """Try each path at its least states, at middling ones and far out. Raise at a difference."""
    rng = Random(0)
    powers = any(f.base is not None for f in component.case.logic.functions.values())
    far = _FAR_POWER if powers else _FAR
    for action, tree in component.rows.items():
        for case, row in leaves(tree, component.case):
            tried = False
            for wished in ([0, 1, 2, 3], rng.sample(range(2, 12), 6), [far, -far, 100, 30]):
                point = setting.sample(case, rng, dict.fromkeys(component.names, wished))
                if point is not None and _meet_guard(setting, case, point):
                    _compare(setting, component, number, action, row, point)
                    tried = True
            if not tried:
                guard = " and ".join(map(str, case.facts))
                raise TraceError(f"The trace cannot be tested: no rational point has {guard}.")


def _meet_guard(setting: Setting, case: Case, point: dict[str, Any]) -> bool:
    """Where a guard compares an unknown function, change its example to fit."""
    calls = {c for fact in case.facts for c in fact.body.calls if c.function in setting.unknown}
    if calls:
        gaps = [Poly.of(name) - x for name, x in point.items() if isinstance(x, Fraction)]
        pins = [case.logic.inequality(gap * sign) for gap in gaps for sign in (1, -1)]
        if (solution := case.logic.solution([*case.facts, *pins])) is None:
            return False
        for name in setting.unknown:
            own = {solution(c.argument): solution(Poly.of(c)) for c in calls if c.function == name}
            point[name] = lambda t, own=own, rest=point[name]: own.get(t, rest(t))
    return all(fact.holds(point) for fact in case.facts)


def _compare(
    setting: Setting,
    component: Component,
    number: int,
    action: Any,
    row: Row | None,
    point: Mapping[str, Any],
) -> None:
    arguments = setting.concrete(point)
    state = component.layout.state([int(point[name]) for name in component.names])
    shown = ", ".join(f"{name}={arguments[name]!r}" for name in setting.named)
    place = f"In {state!r}, action {action!r}{f', with {shown}' * bool(shown)}"
    chances: dict[Any, Any] = defaultdict(int)
    sizes: list[Any] = []
    try:
        found = setting.described(arguments, lambda own: own.recorded(state, action))
        description = found.components[number]
        if available := action in description.offered(state):
            sizes += description.running(state, action).values()
            for weight, target, cost in description.outcomes(state, action):
                if weight != 0:
                    chances[component.layout.point(target)] -= weight
                    sizes += [weight * amount for amount in cost.values()]
    except OverflowError:
        return
    except Exception as error:
        raise TraceError(f"{place}: the model raises on numbers. {Raised(error)}") from error
    same = available == (row is not None)
    if same and row is not None:
        values = {**point, RECIPROCAL: lambda x: 1 / Fraction(x)}
        scale = max(map(abs, chances.values()), default=1)
        for weight, target in row.moves:
            chances[tuple(x.at(values) for x in target)] += weight.at(values)
        cost = row.cost.at(values) * (-1 if description.rewards else 1)
        same = all(abs(gap) <= _CLOSE * scale for gap in chances.values()) and math.isclose(
            cost, sum(sizes), abs_tol=_CLOSE * max([1e-3, *map(abs, sizes)]), rel_tol=_CLOSE
        )
    if not same:
        code = getattr(setting.described(arguments).components[number].step, "__code__", None)
        line = (
            f" ({code.co_filename.rpartition('/')[2]}, line {code.co_firstlineno})" if code else ""
        )
        raise TraceError(
            f"{place}: the step function{line} gives other outcomes on numbers than on symbols. "
            "It must not ask for a number's type or identity, draw at random, or keep a state."
        )
