"""Policy iteration in rationals (Puterman, Markov Decision Processes, Sections 9.2 and 10.3)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Protocol

from mdp_core.linalg.rational_elimination import Row, dot
from mdp_core.linalg.rational_poisson import RationalChain, Vector, discounted_values
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.rationals import Rational


class RationalRows(Protocol):
    """`rows[r]` maps next states to chances, and state s chooses among `choices[s]`."""

    rows: list[Row]
    cost: Vector
    choices: list[range]
    time: Vector | None  # by row, where some take none


@dataclass(frozen=True)
class Optimum:
    rows: list[int]  # the row taken in each state
    gains: Vector | None  # None unless the discount is average cost
    h: Vector
    optimal: list[list[int]]  # every optimal row of each state
    iterations: int
    later: Vector | None = None  # within a horizon, the next stage's values


def policy_iteration(
    model: RationalRows,
    rows: list[int],
    discount: Rational | None,
    *,
    bias: bool,
    max_dense: int | None,
    max_iterations: int | None = None,
) -> Optimum:
    """Improve `rows` until no state can; with `bias`, until the bias is optimal too.

    Under average cost, actions are compared on the gain, those that tie on the bias, and those that
    tie again on the next term: a policy that survives all three has the optimal bias (Veinott).
    """
    for iteration in islice(count(1), max_iterations):
        chain, cost = [model.rows[r] for r in rows], [model.cost[r] for r in rows]
        if discount is not None:
            values = discounted_values(chain, cost, discount, max_dense)
            optimal = _least(model, model.choices, [discount * v for v in values], paid=True)
            found = Optimum(rows, None, values, optimal, iteration)
        else:
            time = model.time and [model.time[r] for r in rows]
            terms = RationalChain(chain, max_dense, time).laurent(cost, centred=bias)
            found, optimal = _compare(model, rows, terms, bias, iteration)
        if _keeps(rows, optimal):
            return found
        rows = [r if r in best else best[0] for r, best in zip(rows, optimal, strict=True)]
    raise TooLargeError(f"Exact policy iteration needs over {max_iterations} iterations.")


def _compare(
    model: RationalRows, rows: list[int], terms: Iterator[Vector], bias: bool, iteration: int
) -> tuple[Optimum, list[list[int]]]:
    gains, h = next(terms), next(terms)
    choices: Sequence[Sequence[int]] = model.choices
    if any(g != gains[0] for g in gains):
        choices = _least(model, choices, gains, paid=False)
    optimal = _least(model, choices, h, paid=True, rates=gains)
    found = Optimum(rows, gains, h, optimal, iteration)
    if bias and _keeps(rows, optimal) and any(len(best) > 1 for best in optimal):
        return found, _least(model, optimal, next(terms), paid=False, rates=h)
    return found, optimal


def _keeps(rows: list[int], optimal: list[list[int]]) -> bool:
    return all(r in best for r, best in zip(rows, optimal, strict=True))


def _least(
    model: RationalRows,
    choices: Sequence[Sequence[int]],
    x: Vector,
    *,
    paid: bool,
    rates: Vector | None = None,
) -> list[list[int]]:
    """In each state, those of its `choices` that minimise Px, plus the cost if `paid`, less
    the state's rate for the time that they take. Balls tie unless one is surely greater."""
    best = []
    for s, rows in enumerate(choices):
        if len(rows) == 1:
            best.append(list(rows))
            continue
        values = [dot(model.rows[r], x) + (model.cost[r] if paid else 0) for r in rows]
        if rates and model.time:
            values = [v - rates[s] * model.time[r] for r, v in zip(rows, values, strict=True)]
        least = min(values)
        best.append([r for r, value in zip(rows, values, strict=True) if not value > least])
    return best


def backward_step(model: RationalRows, discount: Rational, later: Vector) -> Optimum:
    """A stage's values and optimal rows, from the next stage's values."""
    ahead = [discount * value for value in later]
    optimal = _least(model, model.choices, ahead, paid=True)
    rows = [best[0] for best in optimal]
    h = [model.cost[r] + dot(model.rows[r], ahead) for r in rows]
    return Optimum(rows, None, h, optimal, 1, later)


def evaluate_chain(
    chain: list[Row], cost: Vector, discount: Rational | None, max_dense: int | None
) -> tuple[Vector | None, Vector]:
    """A policy's gains and bias, or None and its discounted values."""
    if discount is not None:
        return None, discounted_values(chain, cost, discount, max_dense)
    terms = RationalChain(chain, max_dense).laurent(cost, centred=True)
    return next(terms), next(terms)
