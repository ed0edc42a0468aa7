"""What it costs to insist on a threshold policy where no optimal policy is one."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mdp_core.model import Mask, Vector
from mdp_core.runtime.errors import AccuracyWarning
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.unconstrained import evaluation
from mdp_verify.arithmetic.floats import ROUNDING
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.verdict import Verdict

MAX_PAIRS = 5_000_000  # states × actions
ENUMERATED = 200  # a single line up to this long has every threshold tried
ROUNDS = 6


def with_optimality_gap(verdict: Verdict, numbers: Numbers, lines: Lines, chosen: Mask) -> Verdict:
    """The verdict, with the gap of the best threshold policy that a short search finds."""
    model = numbers.model
    if not numbers.criterion.is_long_run:
        return verdict
    if model.n_states * model.n_actions > MAX_PAIRS:
        return verdict.noting("The model is too large to search for the best threshold policy.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        optimum = numbers.polished  # type: ignore[attr-defined]
        found = [
            (_cost(e), e.upper - e.lower)
            for e in _candidates(optimum, lines, chosen)
            if e.converged
        ]
    if not found:
        return verdict.noting("No threshold policy was found that the model allows.")
    least, width = min(found)
    gap, best = least - _cost(optimum), abs(_cost(optimum))
    what = optimum.criterion.answer
    if gap <= 2 * (optimum.upper - optimum.lower) + width + ROUNDING * best:
        text = f"Still, a threshold policy has the optimal {what} from the initial state."
        return replace(verdict, gap=0.0).noting(text)
    best = abs(numbers.source.answer)
    share = f" ({100 * gap / best:.3g}%)" if best else ""
    text = f"The best threshold policy found loses {gap:.4g}{share} in {what}."
    return replace(verdict, gap=gap).noting(text)


def _cost(result: Evaluation) -> float:
    return result.model.sign * result.answer


def _candidates(optimum: Evaluation, lines: Lines, chosen: Mask) -> Iterator[Evaluation]:
    model, size = optimum.model, lines.order.size

    def evaluated(guide: Evaluation, on: Mask) -> Iterator[Evaluation]:
        q = guide.q()
        q[lines.order] = np.where(chosen == on[:, None], q[lines.order], np.inf)
        if np.isfinite(q.min(axis=1)).all():
            yield evaluation(model, optimum.criterion, q.argmin(axis=1))

    if lines.starts.sum() == 1 and size <= ENUMERATED:
        for switch in [*np.flatnonzero(lines.fresh), size]:
            yield from evaluated(optimum, np.arange(size) >= switch)
        return
    # Policy iteration among threshold policies. It need not descend, so every round is kept.
    guide, weight, before = optimum, np.full(model.n_states, 1e-6 / model.n_states), None
    for _ in range(ROUNDS):
        weight = weight / 2 + guide.stationary
        on = _cheapest_thresholds(guide.q(lines.order), weight[lines.order], lines, chosen)
        if before is not None and (on == before).all():
            return
        for guide in evaluated(guide, before := on):  # noqa: B020
            yield guide


def _cheapest_thresholds(q: Vector, weight: Vector, lines: Lines, chosen: Mask) -> Mask:
    """On each line, the switch that forbids least, and then loses least in weighted value."""
    on, off = (q[:, side].min(axis=1, initial=np.inf) for side in (chosen, ~chosen))
    barred = np.isinf(off).astype(np.int64) - np.isinf(on)
    loss = weight * np.subtract(off, on, out=np.zeros(len(q)), where=barred == 0)
    line, begins = np.cumsum(lines.starts) - 1, np.flatnonzero(lines.starts)

    def so_far(x: Vector) -> Vector:
        total = np.cumsum(x)
        return total - (total - x)[begins][line]

    barred, loss = so_far(barred), so_far(loss)
    last_off = np.lexsort((loss, barred, ~np.roll(lines.fresh, -1), line))[begins]
    pays = (barred[last_off] < 0) | ((barred[last_off] == 0) & (loss[last_off] < 0))
    return np.arange(len(q)) > np.where(pays, last_off, -1)[line]
