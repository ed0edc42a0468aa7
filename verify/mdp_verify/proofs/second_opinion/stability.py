"""Try what a certificate says of the average cost on the user's function, near and far out."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import islice, product
from typing import Any

import numpy as np

from mdp_core.model.states import filled
from mdp_core.second_opinion.reached import Reached
from mdp_core.second_opinion.reading import Names, read
from mdp_verify.proofs.second_opinion.cross_check import SecondOpinion
from mdp_verify.proofs.second_opinion.scope import PrintedScope
from mdp_verify.proofs.second_opinion.value_iteration import (
    Disagreement,
    Point,
    Solved,
    numbering,
)

_NEAR, _FAR = 10**7, 10**10  # two distances along a direction, both below a removed cap
_GROWTH, _DOUBT = _FAR // _NEAR, 30  # a term's degree shows as a power of the first, within this
_ROUNDING = 1e-12  # of the size of a sum's terms
_MOST_BASES, _MOST_STATES = 8, 60  # tuned: from which directions start, and paths are tried
_MOST_DIRECTIONS = 26  # tuned
_LOADS = (1024, 32, 2)  # tuned: factors on a parameter
Row = tuple[float, list[tuple[Fraction, Point]]]
"""A cost, and the moves."""


class Overloading(SecondOpinion):
    """Its instances also have each parameter large in turn, as an arrival rate may be."""

    def _points(self, seeds: Iterator[Names]) -> Iterator[Names]:
        points = [*super()._points(seeds)]
        yield from points
        for point, name in product(points[1:2], self.scope.symbols):
            if name not in self.scope.whole:
                raised = ({**point, name: k * (1 + abs(point[name]))} for k in _LOADS)
                yield from islice(filter(self.scope.allows, raised), 1)


class Stability:
    """`proof` is the certificate's, and `actions` are the labels that its policy numbers."""

    def __init__(
        self, proof: Mapping[str, Any], actions: Sequence[Any], scope: PrintedScope, solved: Solved
    ):
        self.proof, self.scope, self.solved = proof, scope, solved
        self.actions = [*map(tuple, actions)]
        self.labels = dict(zip(solved.reached.actions, solved.actions, strict=True))
        self.near = self._rows(solved.reached)
        self.z = tuple(int(read(text)(solved.point)) for text in proof["reference"])

    def confirm(self) -> None:
        far = [*self._far_rows()]
        for pair in far:
            self._confirm_drift(*pair)
        rows = dict(islice(self.near.items(), _MOST_STATES))
        for x, own in (*rows.items(), *(pair[0] for pair in far)):
            self._confirm_nearer(x, own, self.z, self.proof["order"])
            for name, value, z in zip(self.scope.variables, x, self.z, strict=True):
                if self.proof["monotone"].get(name, 0) * (value - z) < 0:
                    raise Disagreement(f"The state {x} lies beyond {self.z} in {name}.")
        self._confirm_monotone()
        monotone, variables = self.proof["monotone"], self.scope.variables
        order = [*monotone, *(name for name in self.proof["order"] if name not in monotone)]
        entered = (y for own in rows.values() for _, moves in own.values() for _, y in moves)
        for y, x in product({*map(self._levelled, entered)} - {self.z}, rows):
            if x == self._levelled(x):
                self._confirm_nearer(x, rows[x], y, order)
        pairs = [
            (dict(zip(variables, map(int.__ne__, x, y), strict=True)), a, b)
            for (x, a), (y, b) in far
        ]
        if any(moved and name not in monotone for own, *_ in pairs for name, moved in own.items()):
            for _, before, after in pairs:
                low, high = (min(cost for cost, _ in own.values()) for own in (before, after))
                if not high > _DOUBT * abs(low):
                    raise Disagreement("The cost does not grow in every direction.")

    def _rows(self, reached: Reached) -> dict[Point, dict[Any, Row]]:
        number = numbering(self.scope)
        points = [number(reached.values(state)) for state in reached.states]
        found: dict[Point, dict[Any, Row]] = {}
        ends, targets, weights = reached.moves.indptr, reached.moves.indices, reached.moves.data
        for s, a in np.argwhere(np.isfinite(reached.cost[: _MOST_STATES * 20])).tolist():
            k = s * len(reached.actions) + a
            own = zip(weights[ends[k] : ends[k + 1]], targets[ends[k] : ends[k + 1]], strict=True)
            moves = [(Fraction(weight), points[to]) for weight, to in own]
            label = self.labels.get(reached.actions[a], a)
            found.setdefault(points[s], {})[label] = reached.cost[s, a], moves
        return found

    def _far_rows(self) -> Iterator[list[tuple[Point, dict[Any, Row]]]]:
        """For each direction that stays among the states, the rows at the two distances."""
        solved, scope, reached = self.solved, self.scope, self.solved.reached
        steps = [(0,) if name in scope.labels else (0, 1, -1, 2) for name in scope.variables]
        ways = [own for own in product(*steps) if any(own)]
        last = len(reached.states) - 1
        bases = sorted({*range(min(last, _MOST_BASES // 2)), *range(0, last, last // 4 + 1), last})
        for s in bases:
            state, point = reached.states[s], solved.printed.points[s]
            lines = (
                [
                    tuple(x + k * far for x, k in zip(point, way, strict=True))
                    for far in (_NEAR, _FAR)
                ]
                for way in ways
            )
            inside = (
                own for own in lines if all(scope.inside(solved.printed.names(x)) for x in own)
            )
            for ends in islice(inside, _MOST_DIRECTIONS):
                values = (zip(reached.values(state), point, end, strict=True) for end in ends)
                roots = [filled(state, (v if x == y else y for v, x, y in own)) for own in values]
                rows = self._rows(Reached(reached.joint, 10**6, roots, depth=0))
                yield [(end, rows[end]) for end in ends]

    def _value(self, text: str, point: Point) -> Any:
        return read(text)(
            {**self.solved.point, **dict(zip(self.scope.variables, point, strict=True))}
        )

    def _taken(self, x: Point, rows: Mapping[Any, Row]) -> Row:
        for action, test in self.proof["policy"]:
            if self.actions[action] in rows and (test is None or self._value(test, x)):
                return rows[self.actions[action]]
        raise Disagreement(f"The policy has no action at {x}.")

    def _drift(self, text: str, x: Point, row: Row) -> Fraction:
        here = self._value(text, x)
        terms = [weight * (self._value(text, y) - here) for weight, y in row[1]]
        if here < 0:
            raise Disagreement(f"The Lyapunov function's part {text} is negative at {x}.")
        return sum(terms, Fraction(0)) * (abs(sum(terms)) > _ROUNDING * sum(map(abs, terms)))

    def _confirm_drift(self, *pair: tuple[Point, dict[Any, Row]]) -> None:
        (x, near), (y, far) = ((point, self._taken(point, rows)) for point, rows in pair)
        growth = _GROWTH ** self.proof["degree"]
        if abs(far[0]) > _DOUBT * growth * abs(near[0]):
            raise Disagreement(f"The cost grows faster than the drift towards {y}.")
        for text in self.proof["lyapunov"]:
            before, after = self._drift(text, x, near), self._drift(text, y, far)
            if _DOUBT * abs(after) > growth * abs(before):
                if after < 0:
                    return
                break
        raise Disagreement(f"The Lyapunov function does not fall fast enough at {y}.")

    def _confirm_nearer(
        self, x: Point, rows: Mapping[Any, Row], y: Point, order: Sequence[str]
    ) -> None:
        places = [*map(self.scope.variables.index, order)]

        def distance(point: Point) -> list[tuple[bool, int]]:
            return [(point[k] < y[k], abs(point[k] - y[k])) for k in places]

        targets = (to for _, moves in rows.values() for _, to in moves)
        if x != y and not any(distance(to) < distance(x) for to in targets):
            raise Disagreement(f"No move leads from {x} towards {y}.")

    def _levelled(self, x: Point) -> Point:
        own = zip(self.scope.variables, x, self.z, strict=True)
        return tuple(z if name in self.proof["monotone"] else value for name, value, z in own)

    def _confirm_monotone(self) -> None:
        solved = self.solved
        costs = -solved.v if solved.reached.rewards else solved.v
        for s, x in enumerate(solved.printed.points):
            if (t := solved.printed.number.get(self._levelled(x))) is not None:
                slack = solved.slack[:, s] + solved.slack[:, t]
                for layer in np.flatnonzero(costs[:, s] < costs[:, t] - slack):
                    raise solved.failure(int(layer), [s, t])
