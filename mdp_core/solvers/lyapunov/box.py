"""A traced model on a box of states, beyond whose far faces every row repeats itself.

Past the last threshold that a guard tests, the chances are constant, and an unbounded variable
moves by a bounded step or is reset. A state on a far face then stands for its whole ray.
"""

import math
import operator
from collections.abc import Iterator, Mapping
from fractions import Fraction
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, Initial, ListedStates, Model
from mdp_core.model.states import Action, State, columns_of
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.numbers import EPS, Ints, Mask, Vector
from mdp_core.solvers.lyapunov.cost_growth import GrowthTerm, UnsupportedError, terms
from mdp_core.symbolic import Fork, Poly, Row, Trace, leaf_at
from mdp_core.symbolic.decision_trees import RowTree
from mdp_core.symbolic.layout import Layout
from mdp_core.symbolic.parameters import NO_CAP
from mdp_core.symbolic.polynomials import Call

ROUNDING = 256 * EPS  # of a row's terms: its numbers are short polynomials, evaluated in floats
Columns = Mapping[str, Any]


class Equations:
    """The trace at its numbers. `like` is the capped model, which lends its labels and clock."""

    def __init__(self, trace: Trace, like: Model, discount: Discount):
        self.trace, self.like, self.discount = trace, like, discount
        self.variables, self.functions = trace.variables, trace.logic.functions
        self.actions = list(trace.rows)
        clock, self.fixed = like.clock, dict[str, Any]()
        if trace.rate is not None:
            assert clock is not None
            self.fixed[trace.rate] = float(clock.rate)
        self.total = float(trace.total.at(self.fixed))
        self.scale = 1 / self.total if trace.rate is None else 1.0  # from a row's cost to a step's
        if clock is not None and clock.discount is not None:
            self.scale = float(clock.discount) / self.total
        self.low = {v: self._bound(v, 1) for v in self.variables}
        self.high = {v: self._bound(v, -1) for v in self.variables}
        self.unbounded = [v for v in self.variables if self.high[v] is None]
        for variable in (v for v in self.variables if self.low[v] is None):
            raise UnsupportedError(f"{variable} has no lower bound")
        for fact in trace.inside:
            if len(fact.body.names) > 1 and fact.body.names & {*self.unbounded}:
                raise UnsupportedError(f"the states are tied by {fact}")
        self.threshold, self.jump = 1, 1  # past the one no guard changes; no move is longer
        for tree in trace.rows.values():
            self._require_homogeneous(tree)
        self.threshold += max(abs(int(x.constant)) for start in trace.starts for x in start)
        # Both ends, since a variable may start as a plain 0 and go on as an IntEnum.
        self._layout = Layout([like.states[0], like.states[like.n_states - 1]])
        pairs = zip(self._layout.names, self.variables, strict=True)
        self._layout.labels = {own: list(trace.labels[v]) for own, v in pairs if v in trace.labels}

    @cached_property
    def start(self) -> dict[State, float]:
        """The initial distribution without the caps. A cap may clip that of `like`."""

        def at(cap: int) -> dict[State, float]:
            joint = self.trace.setting.described(self.trace.setting.concrete({}, cap))
            initial = (part.initial for part in joint.components)
            laws = [own.items() if isinstance(own, Mapping) else [(own, 1)] for own in initial]
            joined = (zip(*pairs, strict=True) for pairs in product(*laws))
            return {
                states if joint.coupled else states[0]: float(math.prod(chances))
                for states, chances in joined
                if all(chances)
            }

        if (start := at(NO_CAP)) != at(2 * NO_CAP):
            raise UnsupportedError("the initial distribution moves with the caps")
        total = math.fsum(start.values())
        return {state: chance / total for state, chance in start.items()}

    def _bound(self, variable: str, sign: int) -> Any:
        own = [f.constant for f in self.trace.inside if f.body == Poly.of(variable) * sign]
        return -sign * int(min(own)) if own else None

    def _reach(self, poly: Poly) -> int:
        """A bound on the size of a polynomial in the finite variables."""
        sizes: dict[str, Any] = {
            v: max(abs(self.low[v]), abs(self.high[v] or 0)) for v in self.variables
        }
        if poly.calls:
            raise UnsupportedError(f"a move or a guard takes the power in {poly}")
        return math.ceil(Poly({m: max(c, -c) for m, c in poly.terms.items()}).at(sizes))

    def _require_homogeneous(self, tree: RowTree) -> None:
        far = {*self.unbounded}
        if isinstance(tree, Fork):
            for variable in (poly := tree.test.poly).names & far:
                rest = Poly({m: c for m, c in poly.terms.items() if m != (variable,)})
                if rest.names & far:
                    raise UnsupportedError(f"the model tests {tree.test}, which never settles")
                slope: Any = abs(poly.terms[variable,])
                self.threshold = max(self.threshold, math.ceil(self._reach(rest) / slope) + 1)
            self._require_homogeneous(tree.then)
            self._require_homogeneous(tree.otherwise)
        for weight, target in tree.moves if isinstance(tree, Row) else ():
            if weight.names & far:
                raise UnsupportedError(f"the chance {weight} depends on an unbounded variable")
            for variable, value in zip(self.variables, target, strict=True):
                follows = variable in far and variable in value.names
                if (step := value - Poly.of(variable) * follows).names & far:
                    raise UnsupportedError(f"{variable} moves to {value}")
                if follows:
                    self.jump = max(self.jump, self._reach(step))
                elif variable in far:
                    self.threshold = max(self.threshold, self._reach(step))

    def value(self, poly: Poly, columns: Columns, *, size: bool = False) -> Any:
        """In floats; with `size`, the sum of its terms' sizes."""
        sized = abs if size else operator.pos
        return poly.mapped(lambda c: sized(float(c)), lambda v: sized(self._factor(v, columns)))

    def _factor(self, name: str, columns: Columns) -> Any:
        if not isinstance(name, Call):
            return columns[name]
        function, argument = self.functions[name.function], self.value(name.argument, columns)
        with np.errstate(over="ignore"):
            if function.base is not None:
                return np.power(float(function.base.constant), argument)
            assert function.exponent is not None
            return np.power(argument, float(function.exponent.constant))

    def leaves(self, tree: RowTree, columns: Columns, at: Ints) -> Iterator[tuple[Row, Ints]]:
        """Each row of a tree, with those of the states `at` that have it."""
        if isinstance(tree, Fork) and len(at):
            value = self.value(tree.test.poly, {v: x[at] for v, x in columns.items()}) + 0 * at
            passes = value > 0 if tree.test.strict else value >= 0
            yield from self.leaves(tree.then, columns, at[passes])
            yield from self.leaves(tree.otherwise, columns, at[~passes])
        elif isinstance(tree, Row) and len(at):
            yield tree, at

    @property
    def has_roots(self) -> bool:
        """Whether a cost has a fractional power, which looks exponential in a small box."""
        return any(function.exponent is not None for function in self.functions.values())

    def count(self, tops: Mapping[str, int]) -> int:
        return math.prod(tops.get(v, self.high[v]) - self.low[v] + 1 for v in self.variables)

    def label(self, point: Ints) -> State:
        return self._layout.state([int(x) for x in point])

    def point(self, state: State) -> dict[str, int] | None:
        """A state's coordinates, if it is one."""
        try:
            point = dict(zip(self.variables, self._layout.point(state), strict=True))
        except (TypeError, ValueError):
            return None
        whole = all(type(x) is int for x in point.values())
        return point if whole and all(fact.holds(point) for fact in self.trace.inside) else None

    def action(self, number: int) -> Action:
        return self.actions[number] if self.like.is_joint else self.actions[number][0]

    def row_at(self, action: int, point: Mapping[str, int]) -> Row | None:
        return leaf_at(self.trace.rows[self.actions[action]], point)


class Box:
    """The states up to `tops`. Tables are by (state, action), and entries by outcome."""

    def __init__(self, equations: Equations, tops: Mapping[str, int]):
        self.equations, self.tops, e = equations, dict(tops), equations
        self.ranges = [range(e.low[v], tops.get(v, e.high[v]) + 1) for v in e.variables]
        grid = np.stack(np.meshgrid(*self.ranges, indexing="ij"), axis=-1).reshape(
            -1, len(self.ranges)
        )
        columns = dict(zip(e.variables, grid.T.astype(float), strict=True))
        inside = np.ones(len(grid), dtype=bool)
        for fact in e.trace.inside:
            inside &= e.value(fact.poly, columns) >= 0
        self.points, self._numbers = grid[inside], np.cumsum(inside) - 1
        self.columns = dict(zip(e.variables, self.points.T.astype(float), strict=True))
        self.shape = len(self.points), len(e.actions)
        self.cost, self.size = np.full(self.shape, np.inf), np.zeros(self.shape)
        self.parts: dict[str, Vector] = {}
        entries: list[tuple[Any, ...]] = []
        for a, tree in enumerate(e.trace.rows.values()):
            for row, at in e.leaves(tree, self.columns, np.arange(self.shape[0])):
                own = {v: x[at] for v, x in self.columns.items()} | e.fixed
                self.cost[at, a] = e.scale * e.value(row.cost, own)
                self.size[at, a] = e.scale * e.value(row.cost, own, size=True)
                for name, part in row.parts:
                    table = self.parts.setdefault(name, np.zeros(self.shape))
                    table[at, a] = e.like.sign * e.scale * e.value(part, own)
                for weight, target in row.moves:
                    chance = e.value(weight, own) / e.total + 0 * at
                    after = np.column_stack([e.value(x, own) + 0 * at for x in target])
                    keeps = [v in x.names for v, x in zip(e.variables, target, strict=True)]
                    size = e.value(weight, own, size=True) / e.total + 0 * at
                    entries.append(
                        (at * self.shape[1] + a, chance, size, after, np.tile(keeps, (len(at), 1)))
                    )
        cell, chance, size, after, follows = map(np.concatenate, zip(*entries, strict=True))
        if chance.min() < -ROUNDING:
            raise UnsupportedError("its rates exceed those of the capped model")
        # The remainder of a uniformised rate may be rounding alone; a rate that is slow is not.
        kept = chance > ROUNDING * size * (e.trace.rate is not None)
        self.cell, self.chance, self.follows = cell[kept], chance[kept], follows[kept]
        self.after, self.state = after[kept].astype(np.int64), cell[kept] // self.shape[1]
        self.allowed: Mask = self.cost != np.inf
        if not self.size.max() < 1e150:
            raise UnsupportedError("its costs overflow before the bracket is narrow")

    def numbers(self, points: Ints, caps: Mapping[str, int] | None = None) -> Ints:
        """The states that stand for these points, once each is lowered to the caps."""
        variables, caps = self.equations.variables, self.tops if caps is None else caps
        most = [caps.get(v, own[-1]) for v, own in zip(variables, self.ranges, strict=True)]
        places = np.minimum(points, most) - [own[0] for own in self.ranges]
        return self._numbers[np.ravel_multi_index(tuple(places.T), list(map(len, self.ranges)))]

    def mean(self, per_entry: Vector) -> Vector:
        table = np.bincount(self.cell, self.chance * per_entry, self.cost.size)
        return np.reshape(table, self.shape).astype(float)

    def drift(self, here: Vector, there: Vector) -> tuple[Vector, Vector]:
        """γPf − f, for f by state and by entry; and a bound on its rounding."""
        (factor, termination), change = self.equations.discount, there - here[self.state]
        lost = termination * here[:, None]
        return factor * self.mean(change) - lost, ROUNDING * (self.mean(abs(change)) + abs(lost))

    def one_move_larger(self) -> "Box":
        return Box(self.equations, {v: cap + self.equations.jump for v, cap in self.tops.items()})

    def far(self, variable: str) -> Mask:
        return self.columns[variable] == self.tops[variable]

    @cached_property
    def rays(self) -> dict[tuple[int, int], list[GrowthTerm]]:
        """For each row on a far face, its cost along the rays that it stands for."""
        e, found, known = self.equations, {}, dict[Any, list[GrowthTerm]]()
        for s in np.flatnonzero(np.any([self.far(v) for v in self.tops], axis=0)).tolist():
            point = dict(zip(e.variables, self.points[s].tolist(), strict=True))
            far = {v for v in self.tops if point[v] == self.tops[v]}
            for a in np.flatnonzero(self.allowed[s]).tolist():
                row = e.row_at(a, point)
                assert row is not None
                cost = row.cost * Fraction(e.scale)
                own = {v: x for v, x in point.items() if v in cost.names}
                if (key := (cost, *own.values())) not in known:
                    known[key] = terms(cost, own, far, e.functions)
                found[s, a] = known[key]
        return found

    def mdp(self, cost: Vector | None = None, *, labelled: bool = False) -> MDP:
        """With each move out of the box cut short at its face."""
        e, rows = self.equations, np.flatnonzero(self.allowed)
        place = np.searchsorted(rows, self.cell), self.numbers(self.after)
        moves = sp.csr_array((self.chance, place), (len(rows), self.shape[0]))
        index = np.int32
        moves = sp.csr_array(
            (moves.data, moves.indices.astype(index), moves.indptr.astype(index)), moves.shape
        )
        labels = list(map(e.label, self.points)) if labelled else range(self.shape[0])
        columns = {
            v: columns_of(e.trace.labels[v], v)[v][x] if v in e.trace.labels else x
            for v, x in zip(e.variables, self.points.T, strict=True)
        }
        return MDP(
            ListedStates(labels, columns),
            [e.action(a) for a in range(self.shape[1])],
            np.append(0, self.allowed.sum(axis=1).cumsum()).astype(index),
            (rows % self.shape[1]).astype(index),
            moves,
            (self.cost if cost is None else cost).ravel()[rows],
            {name: table.ravel()[rows] for name, table in self.parts.items()},
            self.initial,
            e.like.sign,
            clock=e.like.clock,
        )

    @cached_property
    def initial(self) -> Initial:
        e, weights = self.equations, np.array(list(self.equations.start.values()))
        numbers = self.numbers(np.array([list((e.point(s) or {}).values()) for s in e.start]))
        return Initial(np.sort(numbers), weights[np.argsort(numbers)])
