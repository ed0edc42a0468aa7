"""The linear program behind a sum of facts: by HiGHS, and then made exact."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import flint
import highspy
import numpy as np
import z3

from mdp_core.runtime.deadline import on_time, seconds_left
from mdp_core.runtime.numbers import Vector
from mdp_core.symbolic.polynomials import Coefficient
from mdp_core.symbolic.z3_context import CONTEXT, LOCK, limited

Columns = Sequence[dict[int, Coefficient]]
Solution = dict[int, Fraction]
_NOISE = 1e-11  # below this, a weight in floats is taken for 0
_SECONDS = 10.0
_SCALINGS = 30  # tuned: rounds, each of the rows and then of the columns
_WIDE = 1e6  # tuned: the ratio of entries beyond which HiGHS's absolute tolerances mislead it


def cheapest(columns: Columns, prices: Sequence[float], height: int) -> Solution | None:
    """Exact x ≥ 0 that makes row 0 sum to 1 and the others to 0, as {column: x}."""
    entries = np.array([float(c) for column in columns for c in column.values()])
    if _is_wide(entries):
        entries = _equilibrated(columns, entries)
    highs = _in_floats(columns, entries, prices, height)
    if (status := highs.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
        used = np.flatnonzero(np.array(highs.getSolution().col_value) > _NOISE).tolist()
        if found := _exactly(columns, used):
            return found
    elif status == highspy.HighsModelStatus.kInfeasible and not _is_wide(entries):
        return None
    return _in_rationals(columns, prices, height)  # a weight or an entry was too small to be seen


def _is_wide(entries: Vector) -> bool:
    return bool(np.abs(entries).max() > _WIDE * np.abs(entries).min())


def _equilibrated(columns: Columns, entries: Vector) -> Vector:
    """With each row and column at a geometric mean of 1, which undoes a change of units.

    Only which weights are positive is read off the solution, so the scales need not be kept.
    """
    row = np.array([row for column in columns for row in column])
    column, logs = np.repeat(range(len(columns)), [*map(len, columns)]), np.log(np.abs(entries))
    for index in (row, column) * _SCALINGS:
        logs -= (np.bincount(index, logs) / np.bincount(index).clip(min=1))[index]
    return np.asarray(np.sign(entries) * np.exp(logs))


def _in_floats(
    columns: Columns, entries: Vector, prices: Sequence[float], height: int
) -> highspy.Highs:
    lp, target = highspy.HighsLp(), np.eye(1, height)[0]
    lp.num_col_, lp.num_row_ = len(columns), height
    lp.col_cost_, lp.row_lower_, lp.row_upper_ = np.array(prices, dtype=float), target, target
    lp.col_lower_, lp.col_upper_ = np.zeros(len(columns)), np.full(len(columns), np.inf)
    lp.a_matrix_.start_ = np.cumsum([0, *map(len, columns)])
    lp.a_matrix_.index_ = [row for column in columns for row in column]
    lp.a_matrix_.value_ = entries
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", min(_SECONDS, max(seconds_left(), 0.0)))
    highs.passModel(lp)
    highs.run()
    on_time()
    return highs


def _exactly(columns: Columns, used: list[int]) -> Solution | None:
    rows = {row: i for i, row in enumerate(sorted({0}.union(*(columns[k] for k in used))))}
    matrix = flint.fmpq_mat(len(rows), len(used) + 1)
    matrix[0, len(used)] = 1
    for j, k in enumerate(used):
        for row, c in columns[k].items():
            matrix[rows[row], j] = flint.fmpq(c.numerator, c.denominator)
    reduced, rank = matrix.rref()
    found, j = {}, 0
    for i in range(rank):
        while reduced[i, j] == 0:
            j += 1
        amount = reduced[i, len(used)]
        if j == len(used) or amount < 0:
            return None
        if amount:
            found[used[j]] = Fraction(int(amount.p), int(amount.q))
    return found


def _in_rationals(columns: Columns, prices: Sequence[float], height: int) -> Solution | None:
    """By z3's simplex method. It is given text, which it reads far quicker than its own objects."""

    def term(c: Coefficient, k: int) -> str:
        return f"(* ({'-' if c < 0 else '+'} (/ {abs(c.numerator)} {c.denominator})) x{k})"

    rows: list[list[str]] = [[] for _ in range(height)]
    for k, column in enumerate(columns):
        for row, c in column.items():
            rows[row].append(term(c, k))
    lines = [f"(declare-const x{k} Real) (assert (>= x{k} 0))" for k in range(len(columns))]
    lines += [f"(assert (= (+ 0 {' '.join(own)}) {int(not i)}))" for i, own in enumerate(rows)]
    cost = (term(Fraction(price).limit_denominator(1000), k) for k, price in enumerate(prices))
    with LOCK:
        program = limited(z3.Optimize(ctx=CONTEXT), _SECONDS)
        program.from_string("\n".join([*lines, f"(minimize (+ 0 {' '.join(cost)}))"]))
        solved = program.check() == z3.sat
        on_time()
        if not solved:
            return None
        point = program.model()
        amounts = {int(x.name()[1:]): Fraction(point[x].as_string()) for x in point.decls()}
    return {k: amounts[k] for k in sorted(amounts) if amounts[k]}
