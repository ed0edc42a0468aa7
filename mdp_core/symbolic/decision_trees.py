"""What tracing gives: for each action, guarded outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from mdp_core.symbolic.logic import Case, Inequality, Logic
from mdp_core.symbolic.polynomials import Point, Poly, total

Leaf = TypeVar("Leaf", covariant=True)
Grown = TypeVar("Grown")


class Row(NamedTuple):
    """One action's outcomes. Divided by the trace's `total`, these are probabilities and costs."""

    moves: tuple[tuple[Poly, Point], ...]  # (weight, next state)
    parts: tuple[tuple[str, Poly], ...]  # the expected cost by name; a reward is negated

    @property
    def cost(self) -> Poly:
        return total(cost for _, cost in self.parts)

    def map(self, change: Callable[[Poly], Poly]) -> Row:
        """The same next states, with each weight and cost changed."""
        moves = tuple((change(weight), target) for weight, target in self.moves)
        return Row(moves, tuple((name, change(cost)) for name, cost in self.parts))


@dataclass(frozen=True)
class Fork(Generic[Leaf]):
    """A decision tree. Whatever is not a fork is a leaf."""

    test: Inequality
    then: Any  # a Tree[Leaf], which mypy cannot follow through a recursion
    otherwise: Any


Tree: TypeAlias = Fork[Leaf] | Leaf
RowTree: TypeAlias = Tree[Row | None]
"""One action's rows. None is where it is not available."""


def fork(test: Inequality, then: Tree[Grown], otherwise: Tree[Grown]) -> Tree[Grown]:
    return then if then == otherwise else Fork(test, then, otherwise)


def leaves(tree: Tree[Leaf], case: Case) -> Iterator[tuple[Case, Leaf]]:
    """Each leaf, with its guard added to the case."""
    if isinstance(tree, Fork):
        yield from leaves(tree.then, case.given(tree.test))
        yield from leaves(tree.otherwise, case.given(case.logic.negation(tree.test)))
    else:
        yield case, tree


def graft(tree: Tree[Leaf], case: Case, grow: Callable[[Case, Leaf], Tree[Grown]]) -> Tree[Grown]:
    """Put `grow(guard, leaf)` in the place of each leaf, and prune what the case rules out."""
    if not isinstance(tree, Fork):
        return grow(case, tree)
    if (known := case.decides(tree.test)) is not None:
        return graft(tree.then if known else tree.otherwise, case, grow)
    then = graft(tree.then, case.given(tree.test), grow)
    otherwise = graft(tree.otherwise, case.given(case.logic.negation(tree.test)), grow)
    return fork(tree.test, then, otherwise)


def substituted(tree: RowTree, values: Mapping[str, Poly], logic: Logic) -> RowTree:
    """With polynomials in the place of variables, in its tests and its rows."""
    if isinstance(tree, Fork):
        sides = (substituted(side, values, logic) for side in (tree.then, tree.otherwise))
        return Fork(logic.moved(tree.test, values), *sides)
    if tree is None:
        return None
    own = tree.map(lambda poly: poly.substitute(values))
    moves = ((weight, tuple(x.substitute(values) for x in to)) for weight, to in own.moves)
    return own._replace(moves=merged(moves))


def names_in(tree: RowTree) -> frozenset[str]:
    if isinstance(tree, Fork):
        return tree.test.body.names | names_in(tree.then) | names_in(tree.otherwise)
    polys = [tree.cost, *(x for weight, to in tree.moves for x in (weight, *to))] if tree else []
    return frozenset().union(*(poly.names for poly in polys))


def leaf_where(tree: Tree[Leaf], holds: Callable[[Inequality], bool]) -> Leaf:
    while isinstance(tree, Fork):
        tree = tree.then if holds(tree.test) else tree.otherwise
    return tree


def leaf_at(tree: Tree[Leaf], values: Mapping[str, Any]) -> Leaf:
    return leaf_where(tree, lambda test: test.holds(values))


def merged(moves: Iterable[tuple[Poly, Point]]) -> tuple[tuple[Poly, Point], ...]:
    """One move for each next state, and none of weight 0."""
    weights: dict[Point, Poly] = {}
    for weight, target in moves:
        weights[target] = weights[target] + weight if target in weights else weight
    return tuple((weight, target) for target, weight in weights.items() if weight)
