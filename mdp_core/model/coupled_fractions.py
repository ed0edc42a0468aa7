"""The rows of a flattened `Coupled` as fractions, from those of its factors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from mdp_core.model.mdp import MDP, Fractions
from mdp_core.runtime.numbers import Ints

_Row = list[tuple[int, Fraction]]  # successors, rising, and their probabilities


@dataclass(frozen=True)
class TypedJoint:
    model: Any
    state: Ints
    action: Ints

    def __call__(self) -> Fractions:
        model, parts = self.model, self.model.factors
        typed = [part.rational() for part in parts]
        moves = [list(_rows(part, own)) for part, own in zip(parts, typed, strict=True)]
        places = np.unravel_index(self.state, model.shape)
        keys = zip(parts, places, model.stack.given, model.factor_table[self.action].T, strict=True)
        rows = [part.row(s + step * places[-1], a).tolist() for part, s, step, a in keys]
        probability: list[Fraction] = []
        cost = []
        for place, *pair in zip(np.transpose(places).tolist(), *rows, strict=True):
            own = [listed[row] for listed, row in zip(moves, pair, strict=True)]
            if model.timed:
                probability += _one_at_a_time(model, place, own)
            else:
                probability += _products([[p for _, p in row] for row in own])
            cost.append(sum((t.cost[row] for t, row in zip(typed, pair, strict=True)), Fraction()))
        return Fractions(probability, cost, _products([t.initial for t in typed]))


def _rows(part: MDP, typed: Fractions) -> Iterator[_Row]:
    targets = part.transitions.indices.tolist()
    for a, b in pairwise(part.transitions.indptr.tolist()):
        yield list(zip(targets[a:b], typed.probability[a:b], strict=True))


def _products(factors: Sequence[list[Fraction]]) -> list[Fraction]:
    return reduce(lambda left, right: [a * b for a in left for b in right], factors)


def _one_at_a_time(model: Any, place: list[int], rows: list[_Row]) -> list[Fraction]:
    moves = {
        (*place[:k], target, *place[k + 1 :]): p * part.clock.rate / model.clock.rate
        for k, (part, row) in enumerate(zip(model.components, rows, strict=True))
        for target, p in row
        if target != place[k]
    }
    moves[tuple(place)] = 1 - sum(moves.values(), Fraction())
    return [moves[target] for target in sorted(moves)]
