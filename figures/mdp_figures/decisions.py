"""What a result does in each state, as a plot shows it."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdp_core.model import Ints, Mask, Model
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.solvers.structured.actions import choices, whose
from mdp_figures.slices import action_texts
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


class ActionPart(NamedTuple):
    """What a plot shows of an action: all of it, or one `field` of it or of a component's."""

    field: str | None = None
    component: int | None = None

    def labels(self, model: Model) -> tuple[list[Any], Ints]:
        """The actions or the field's values, and each action's place among them."""
        if self.field is None:
            return choices(model, None)
        values, of_action = choices(model, self.component, self.field)
        return [each.value for each in values], of_action

    def names(self, model: Model) -> list[str]:
        """With one more at the end, for the states that decide nothing."""
        return [*action_texts(self.labels(model)[0]), IDLE]

    def numbers(self, model: Model, taken: Ints) -> Ints:
        """From actions, as `decisions` numbers them, to places in `names`."""
        labels, of_action = self.labels(model)
        return np.append(of_action, len(labels))[taken]

    def differs(self, model: Model, offered: Mask) -> Mask:
        """Whether each row's actions differ in what is shown."""
        of_action = self.labels(model)[1]
        return (offered & (of_action != of_action[offered.argmax(axis=1), None])).any(axis=1)

    def title(self, model: Model) -> str:
        return "action" if self.field is None else self.field + whose(model, self.component)


WHOLE = ActionPart()


def decisions(
    result: Evaluation, at: np.ndarray, shown: ActionPart = WHOLE
) -> tuple[np.ndarray, np.ndarray, str]:
    """The action at each of these states, whether to mark it, and what the mark means.

    A state that decides nothing has one more than the last action. A state is marked only if the
    actions that tie, or that are mixed, differ in what is `shown`.
    """
    solution, mark = polished(result), TIE
    if solution.is_optimal:
        blocks = np.array_split(at, 1 + at.size * solution.model.n_actions // 4_000_000)
        marked = np.concatenate(
            [shown.differs(solution.model, solution.optimal(b)) for b in blocks]
        )
    else:
        policy, mark = solution.policy, RANDOMISES
        marked = np.diff(policy.table.indptr)[at] > 1 if policy.randomised else at < 0
        if shown.field and marked.any():
            marked[marked] = shown.differs(solution.model, policy.table[at[marked]].toarray() > 0)
    taken = solution.policy.actions_taken[at]
    if (idle := solution.criterion.idle(solution.estimate)) is not None:
        taken = np.where(idle[at], solution.model.n_actions, taken.astype(np.int64))
        marked &= ~idle[at]
    return taken, marked, mark


def chances_text(result: Evaluation, state: int) -> str:
    """What a policy does in a state in which it randomises."""
    chances = basis_of(result).policy.at(state)
    actions = basis_of(result).model.actions
    names = dict(zip(actions, action_texts(actions), strict=True))
    return "; ".join(f"{names[a]} {100 * p:.3g}%" for a, p in chances.items())
