"""A trace's rows at given numbers for its parameters, as quick functions of the state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache
from typing import Any

from mdp_core.symbolic.decision_trees import Fork, RowTree
from mdp_core.symbolic.logic import Inequality
from mdp_core.symbolic.polynomials import Coefficient, Poly

Coordinates = tuple[int, ...]
Kind = Callable[[Any], Any]  # what each number is turned into: float, int or `exact`
NumericRow = tuple[Any, list[tuple[Any, Coordinates]]]
"""A cost, and each (weight, next state)."""


def exact(number: Coefficient | float) -> Coefficient:
    if isinstance(number, float):
        raise ArithmeticError("a power is not rational")
    return number


class NumericRows:
    """`point` has a number for each symbol, and a callable for each function.

    With a `law`, the last variable is drawn from it, and `at` takes the others.
    """

    def __init__(
        self,
        trees: Iterable[RowTree],
        variables: Sequence[str],
        point: Mapping[str, Any],
        total: Coefficient = 1,
        law: Sequence[tuple[int, Any]] = (),
    ):
        self._law = law
        self._given, self._variables, self._point = list(trees), variables, point
        self._numbers = {name: Poly.of(x) for name, x in point.items() if not callable(x)}
        self._scale = 1 / Fraction(total)
        self.function = cache(self._function)
        self._trees = cache(lambda kind: [self._tree(tree, kind) for tree in self._given])

    def _function(self, poly: Poly, kind: Kind) -> Callable[[Coordinates], Any]:
        own, variables = poly.substitute(self._numbers), self._variables
        if own.degree > 1 or own.calls:
            used = [(name, k) for k, name in enumerate(variables) if name in own.names]
            value = cache(
                lambda *x: kind(
                    own.at({**self._point, **{n: x[j] for j, (n, _) in enumerate(used)}})
                )
            )
            return lambda s: value(*[s[k] for _, k in used])
        constant = kind(own.constant)
        slopes = [(variables.index(m[0]), kind(c)) for m, c in own.terms.items() if m]
        if len(slopes) == 1:
            ((k, c),) = slopes
            return lambda s: constant + c * s[k]
        if not slopes:
            return lambda s: constant
        return lambda s: constant + sum(c * s[k] for k, c in slopes)

    def test(self, fact: Inequality) -> Callable[[Coordinates], bool]:
        value = self.function(fact.poly, exact)
        return (lambda s: value(s) > 0) if fact.strict else lambda s: value(s) >= 0

    def _tree(self, tree: RowTree, kind: Kind) -> Any:
        if isinstance(tree, Fork):
            then, otherwise = (self._tree(side, kind) for side in (tree.then, tree.otherwise))
            return [self.test(tree.test), then, otherwise]
        if tree is None:
            return None
        moves = [
            (self.function(weight * self._scale, kind), [self.function(x, int) for x in target])
            for weight, target in tree.moves
        ]
        return self.function(tree.cost * self._scale, kind), moves

    def at(self, state: Coordinates, kind: Kind) -> list[NumericRow | None]:
        """By action, divided by the total. None is an action that is not available."""
        if not self._law:
            return self._at(state, kind)

        def mean(*rows: Any) -> NumericRow | None:
            pairs = [(kind(p), row) for (_, p), row in zip(self._law, rows, strict=True) if row]
            moves = [(p * weight, to) for p, (_, own) in pairs for weight, to in own]
            return (sum(p * cost for p, (cost, _) in pairs), moves) if pairs else None

        return [*map(mean, *(self._at((*state, value), kind) for value, _ in self._law))]

    def _at(self, state: Coordinates, kind: Kind) -> list[NumericRow | None]:
        found: list[NumericRow | None] = []
        for tree in self._trees(kind):
            while type(tree) is list:
                tree = tree[1] if tree[0](state) else tree[2]
            if tree is None:
                found.append(None)
            else:
                moves = [(p(state), tuple([x(state) for x in to])) for p, to in tree[1]]
                found.append((tree[0](state), [move for move in moves if move[0]]))
        return found
