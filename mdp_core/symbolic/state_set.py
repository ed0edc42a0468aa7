"""Guess linear inequalities that hold in every state, from a few instances."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, cycle, islice, product
from typing import Any

import numpy as np

from mdp_core.model.description import Description
from mdp_core.model.states import State
from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic.component import Component
from mdp_core.symbolic.decision_trees import leaves
from mdp_core.symbolic.layout import Layout, flatten
from mdp_core.symbolic.logic import Inequality, Logic
from mdp_core.symbolic.polynomials import Poly, called, total

_FIRST, _ENDLESS = 4, 10**6  # tuned: see `some_of`
_LARGEST_MODULUS = 64  # tuned


def some_of(amounts: Sequence[Any]) -> list[Any]:
    """The first few, and the last unless a removed cap puts it out of reach."""
    return list(dict.fromkeys([*amounts[:_FIRST], *amounts[-1:][: len(amounts) < _ENDLESS]]))


def visit(description: Description, most: int, *, quantity: bool = False) -> list[State]:
    """Some states, found by pushing each variable up and down in turn, so that bounds are met."""
    roots = [*description.starts, *islice(description.states, 4 * most)]
    seen: dict[Any, None] = {}
    width = len(list(flatten(roots[0])))
    heaps: list[list[tuple[Any, int, Any]]] = [[] for _ in range(2 * width + 1)]

    def meet(state: State) -> None:
        if state not in seen:
            values = [x if type(x) is int else 0 for _, x in flatten(state)]
            for heap, key in zip(heaps, [0, *values, *(-x for x in values)], strict=False):
                heapq.heappush(heap, (key, len(seen), state))
            seen[state] = None

    for root in roots:
        meet(root)
    done: set[int] = set()
    for heap in islice(cycle(heaps), most):
        on_time()
        while heap and heap[0][1] in done:
            heapq.heappop(heap)
        if heap:
            _, number, state = heapq.heappop(heap)
            done.add(number)
            try:
                offered = description.choices(state)
                for action in some_of(offered) if quantity else offered:
                    for weight, target, _ in description.outcomes(state, action):
                        if weight > 0:
                            meet(target)
            except OverflowError:  # an exponential cost, far out
                continue
    return list(seen)


def guess(
    logic: Logic,
    names: Sequence[str],
    layout: Layout,
    instances: Sequence[tuple[Mapping[str, Any], Sequence[Any]]],
    sizes: Sequence[str],
    *,
    related: bool,
) -> list[Inequality]:
    """Bounds that two instances attain and none passes, the simplest first.

    An instance is its parameters and its states. A bound may be one of the parameters `sizes`, or
    a sum of two. With `related`, sums and differences of variables are bounded as well, and
    may be found to keep a remainder.
    """
    points = [np.array([layout.point(s) for s in states], dtype=float) for _, states in instances]
    found, congruences = [], []
    for name, own in zip(names, layout.names, strict=True):
        if own in layout.labels:
            last = len(layout.labels[own]) - 1
            found += [logic.inequality(Poly.of(name)), logic.inequality(-Poly.of(name) + last)]
    limits = [Poly({}), *map(Poly.of, sizes)]
    limits += [a + b for a, b in combinations(limits[1:], 2)] + [-a for a in limits[1:]]
    for signs in _forms(len(names), related):
        form = total(Poly.of(name) * sign for name, sign in zip(names, signs, strict=True))
        reached = np.concatenate([own @ np.array(signs) for own in points])
        if related and next(filter(None, signs)) > 0 and np.abs(reached).max() < 2**53:
            modulus = int(np.gcd.reduce((reached - reached[0]).astype(np.int64)))
            if 1 < modulus <= _LARGEST_MODULUS:
                congruences.append(logic.inequality(-called(f"%{modulus}", form - int(reached[0]))))
        highest = [(own @ np.array(signs)).max() for own in points]
        for limit in limits:
            values = [limit.at(parameters) for parameters, _ in instances]
            gaps = [top - value for top, value in zip(highest, values, strict=True)]
            reaching = [value for value, gap in zip(values, gaps, strict=True) if gap == max(gaps)]
            if len(set(reaching) if limit else reaching) > 1 and max(gaps) % 1 == 0:
                room = limit + int(max(gaps)) - form
                found += [logic.inequality(room), logic.inequality(room + 1, strict=True)]
    return sorted(dict.fromkeys(found), key=lambda fact: len(fact.body.terms)) + congruences


def floors(component: Component, states: Sequence[State]) -> list[Inequality]:
    """For a variable with no lower bound, those that its guards suggest below all these states.

    From a high start, no visit comes down to the floor.
    """
    logic, found = component.case.logic, []
    for k, x in enumerate(map(Poly.of, component.names)):
        if any(fact.body.terms.get((component.names[k],), 0) > 0 for fact in component.inside):
            continue
        lowest = min(component.layout.point(state)[k] for state in states)
        guards = (
            case for tree in component.rows.values() for case, _ in leaves(tree, logic.case())
        )
        edges = {-fact.constant for case in guards for fact in case.facts if fact.body == x}
        near = sorted({edge + step for edge in edges for step in (-1, 0)})
        found += [logic.inequality(x - edge) for edge in near if edge <= lowest]
    return found


def _forms(width: int, related: bool) -> Iterator[list[int]]:
    for count in (1, 2) if related else (1,):
        for places, signs in product(
            combinations(range(width), count), product((-1, 1), repeat=count)
        ):
            yield [signs[places.index(k)] if k in places else 0 for k in range(width)]
    if related and width > 2:
        yield [1] * width
