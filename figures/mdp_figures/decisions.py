"""What a result does in each state, as a plot shows it."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from mdp_core.model import Model
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_figures.slices import action_text
from mdp_figures.style import IDLE

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

TIE = "tie: another action is as good"
RANDOMISES = "randomises: the likeliest action is shown"
_MAX_POLISHED = 50_000  # states


def require_result(result: Evaluation) -> None:
    if not hasattr(result, "criterion"):
        raise InputError(f"A plot needs a solution or an evaluation, not {result!r:.80}.")


def basis_of(result: Evaluation) -> Evaluation:
    """The plain result whose policy and values are drawn."""
    require_result(result)
    return result.basis


def polished(result: Evaluation) -> Evaluation:
    """The basis, finished where that is quick: a narrow bracket alone cannot tell a tie."""
    solution = basis_of(result)
    if solution.is_optimal and solution.converged and solution.model.n_states <= _MAX_POLISHED:
        with suppress(TooLargeError):
            return solution.polish()
    return solution


def action_names(model: Model) -> list[str]:
    """With one more at the end, for the states that decide nothing."""
    return [*map(action_text, model.actions), IDLE]


def decisions(result: Evaluation, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
    """The action at each of these states, whether to mark it, and what the mark means.

    The action is numbered as in `action_names`.
    """
    solution, mark = polished(result), TIE
    if solution.is_optimal:
        blocks = np.array_split(at, 1 + at.size * solution.model.n_actions // 4_000_000)
        marked = np.concatenate([solution.optimal(block).sum(axis=1) > 1 for block in blocks])
    else:
        policy, mark = solution.policy, RANDOMISES
        marked = np.diff(policy.table.indptr)[at] > 1 if policy.randomised else at < 0
    taken = solution.policy.actions_taken[at]
    if (idle := solution.criterion.idle(solution.estimate)) is not None:
        taken = np.where(idle[at], solution.model.n_actions, taken.astype(np.int64))
        marked &= ~idle[at]
    return taken, marked, mark


def chances_text(result: Evaluation, state: int) -> str:
    """What a policy does in a state in which it randomises."""
    chances = basis_of(result).policy.at(state)
    return "; ".join(f"{action_text(a)} {100 * p:.3g}%" for a, p in chances.items())
