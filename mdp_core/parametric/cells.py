"""Intervals of a parameter in which one policy, and the same actions beside it, are optimal."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

from flint import fmpq, fmpq_poly

from mdp_core.linalg.rational_elimination import dot
from mdp_core.linalg.rational_poisson import RationalChain, discounted_values
from mdp_core.model.states import Action, State
from mdp_core.parametric.pieces import ModelPiece, ParametricRows
from mdp_core.parametric.rows import Parametric
from mdp_core.parametric.second_opinion import Claimed
from mdp_core.runtime.work_limit import spend
from mdp_core.solvers.methods.rational_policy_iteration import policy_iteration
from mdp_core.symbolic.rational_functions import (
    RationalFunction,
    as_function,
)
from mdp_core.symbolic.real_roots import Root, around, distinct, samples


class Cell(NamedTuple):
    low: Root
    high: Root
    inside: fmpq
    actions: dict[State, tuple[Action, ...]] | str  # or why there is no model here

    @property
    def claimed(self) -> Claimed:
        assert not isinstance(self.actions, str)
        return Claimed(float(self.low), float(self.high), self.actions)


def cover(model: Parametric, low: fmpq, high: fmpq) -> Iterator[Cell]:
    """Cells that leave out only their own ends."""
    gaps: list[tuple[Root, Root, Cell | None]] = [(Root.rational(low), Root.rational(high), None)]
    while gaps:
        left, right, near = gaps.pop()
        if left < right:
            yield (cell := some_cell(model, left, right, near))
            gaps += [(cell.high, right, cell), (left, cell.low, cell)]


def some_cell(model: Parametric, low: Root, high: Root, near: Cell | None) -> Cell:
    """One about the middle of two values. The search for its policy starts from that of `near`."""
    for x in samples(low, high):
        piece, ends = model.piece(x)
        if not all(poly(x) for poly in ends):
            continue
        if isinstance(piece, str) or (fault := piece.fault(x)):
            return Cell(
                *around(ends, x, low, high), x, piece if isinstance(piece, str) else str(fault)
            )
        rows, known = piece.model, near.actions if near and isinstance(near.actions, dict) else {}
        start = [
            next((r for r in own if rows.keys[r] in known.get(state, ())), own[0])
            for state, own in zip(rows.states, rows.choices, strict=True)
        ]
        model.audit(piece, sample := rows.at(x), x)
        best = policy_iteration(sample, start, rows.factor, bias=True, max_dense=None)
        margins = _margins(rows, best.rows)
        if all(poly(x) for poly in margins):  # else x is itself a breakpoint
            actions = [tuple(rows.keys[r] for r in own) for own in best.optimal]
            return Cell(
                *around([*ends, *margins], x, low, high),
                x,
                dict(zip(rows.states, actions, strict=True)),
            )
    raise AssertionError("The samples never end.")


def _margins(model: ParametricRows, taken: list[int]) -> list[fmpq_poly]:
    """The numerators of what each other action loses, on the first term where it does not tie."""
    chain, cost = [model.rows[r] for r in taken], [model.cost[r] for r in taken]
    if model.factor is not None:
        values = discounted_values(chain, cost, model.factor, 0)
        terms: Any = [([model.factor * v for v in values], True)]
    else:
        terms = zip(
            RationalChain(chain, 0).laurent(cost, centred=False), (False, True, False), strict=False
        )
    tied = [
        (own, r) for own, rows in zip(taken, model.choices, strict=True) for r in rows if r != own
    ]
    margins = []
    for level, (values, paid) in enumerate(terms):
        if level == 0 and not paid and all(v == values[0] for v in values):
            continue
        # Over one denominator the sums are of polynomials, which need no common factors found.
        functions = [as_function(v) for v in values]
        belows = distinct(f.below for f in functions)
        spend(len(functions) + len(tied), max(functions, key=RationalFunction.height_bits))
        below = reduce(lambda a, b: a * (b // a.gcd(b)), belows)
        scaled = [RationalFunction(f.above * (below // f.below)) for f in functions]
        still = []
        for own, r in tied:
            loss = dot(model.rows[r], scaled) - dot(model.rows[own], scaled)
            loss += RationalFunction(below) * (model.cost[r] - model.cost[own]) * paid
            margins.append(loss.above) if loss else still.append((own, r))
        if not (tied := still):
            break
    return [poly for poly in margins if poly.degree() > 0]


def next_piece(model: Parametric, edge: Root, reach: fmpq) -> tuple[ModelPiece | None, Root]:
    """The piece that begins at `edge`, if there is a model, and its other end: at most about
    `reach` up or down."""
    far = Root.rational((edge.high if reach > 0 else edge.low) + reach)
    while True:
        low, high = (edge, far) if reach > 0 else (far, edge)
        for x in samples(low, high):
            piece, ends = model.piece(x)
            if all(poly(x) for poly in ends):
                break
        near, other = around(ends, x, low, high)[:: 1 if reach > 0 else -1]
        if edge < near or near < edge:
            far = near
        elif isinstance(piece, str) or piece.fault(x):
            return None, other
        else:
            if not piece.audited:
                model.audit(piece, piece.model.at(x), x)
            return piece, other


def next_cell(model: Parametric, edge: Root, reach: fmpq, near: Cell | None) -> Cell:
    """The cell that begins at `edge`, and runs at most about `reach` up or down from it."""
    far = Root.rational((edge.high if reach > 0 else edge.low) + reach)
    while True:
        near = some_cell(model, *((edge, far) if reach > 0 else (far, edge)), near)
        far = near.low if reach > 0 else near.high
        if not (edge < far or far < edge):
            return near
