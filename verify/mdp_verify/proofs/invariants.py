"""What a certificate's equations show of the states that are reached, and of its costs far out.

Nothing here makes a theorem. It only withholds one, or a criterion.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import product
from typing import Any

import numpy as np
from flint import fmpz_mat

from mdp_core.runtime.deadline import on_time, seconds_left
from mdp_core.symbolic import Poly
from mdp_verify.proofs.certificate_format import ModelData
from mdp_verify.proofs.checker import Checker, Invalid
from mdp_verify.proofs.checker.arithmetic import ONE, ZERO, Case, P, number

Sample = tuple[dict[str, Any], Sequence[tuple[int, ...]]]
"""Parameters, and the states that were reached at them."""


def time_left() -> float:
    on_time()
    return seconds_left()


def checker_of(model: ModelData, clock: Callable[[], float] = time_left) -> Checker:
    return Checker({"model": model, "lemmas": []}, clock)


def _equations_met(model: ModelData, samples: Sequence[Sample]) -> Iterator[Poly]:
    """A basis of the affine equations in the variables and whole symbols that the samples meet."""
    sizes = [name for name, kind in model["symbols"].items() if kind == "whole"]
    names = [Poly.of(1), *map(Poly.of, [*sizes, *model["variables"]])]
    rows = [[1, *(int(own[n]) for n in sizes), *x] for own, states in samples for x in states]
    basis, count = fmpz_mat(rows).nullspace()
    for k in range(count):
        weights = [int(basis[j, k]) for j in range(len(names))]
        if any(own := weights[1 + len(sizes) :]):
            unit = Fraction(int(np.sign(next(filter(None, own)))), int(np.gcd.reduce(weights)))
            yield sum((x * (c * unit) for x, c in zip(names, weights, strict=True)), Poly({}))


def _moves(checker: Checker, case: Case) -> Iterator[tuple[Case, list[P]]]:
    for tree in checker.trees:
        for guard, row in checker.rows(tree, case):
            for weight, target in row["moves"] if row else ():
                happens = checker.read(weight, checker.names), True
                yield (*guard, happens), checker.point(target, checker.names)


def conserved(model: ModelData, samples: Sequence[Sample]) -> list[str]:
    """Equations that the samples suggest, that hold at the start and that every move keeps.

    Each is given as two inequalities.
    """
    checker = checker_of(model)
    names = checker.names
    starts = [(checker.assumed, checker.point(own, names)) for own in model["starts"]]
    kept = [
        [f"{poly - poly.constant} {sign} {-poly.constant}" for sign in (">=", "<=")]
        for poly in _equations_met(model, samples)
    ]
    while True:
        case = (*checker.states, *(checker.fact(text, names) for pair in kept for text in pair))
        places = [(guard, checker.at(x, names)) for guard, x in (*starts, *_moves(checker, case))]
        holding = [
            pair
            for pair in kept
            if all(
                checker.follows(guard, checker.fact(text, at)) or checker.impossible(guard)
                for (guard, at), text in product(places, pair)
            )
        ]
        if holding == kept:
            return [text for pair in kept for text in pair]
        kept = holding


def speaks_within(model: ModelData, theorem: dict[str, Any], facts: Sequence[str]) -> bool:
    """Whether the theorem compares some states that all meet the facts."""
    try:
        return bool(checker_of(model | {"states": [*model["states"], *facts]}).witnesses(theorem))
    except Invalid:
        return False


def is_closed(model: ModelData, states: Sequence[tuple[int, ...]]) -> bool:
    """Whether no parameters lead out of these states, or change the actions that they offer."""
    checker = checker_of(model)
    names, points = checker.names, {tuple(map(number, state)) for state in states}
    if not all(tuple(checker.point(own, names)) in points for own in model["starts"]):
        return False
    for point, tree in product(points, checker.trees):
        here = checker.at(point, names)
        rows = [
            (case, row)
            for case, row in checker.rows(tree, checker.assumed, here)
            if not checker.impossible(case)
        ]
        if len({row is None for _, row in rows}) > 1:
            return False
        for case, row in rows:
            for weight, target in row["moves"] if row else ():
                leaves = tuple(checker.point(target, here)) not in points
                if leaves and not checker.impossible((*case, (checker.read(weight, here), True))):
                    return False
    return True


def falling_along(model: ModelData) -> str | None:
    """A variable along which some cost goes on falling, so that it is not to be assumed bounded."""
    checker = checker_of(model, seconds_left)
    names = checker.names
    for name, step, tree in product(checker.unbounded(), (ONE, ZERO - ONE), checker.trees):
        there = names | {name: names[name] + step}
        inside = tuple(checker.fact(text, there) for text in model["states"])
        rows = checker.rows(tree, checker.states), checker.rows(tree, inside, there)
        for (case, row), (further, _) in zip(*rows, strict=True):
            if row is not None and not checker.impossible(case):
                fall = checker.read(row["cost"], names) - checker.read(row["cost"], there)
                stays = all(checker.follows(case, fact) for fact in (*further, (fall, False)))
                if stays and not checker.follows(case, (ZERO - fall, False)):
                    return name
    return None
