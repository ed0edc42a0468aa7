"""Policies that the engine works out for any model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mdp_core.bandits import partial_indices, relaxed_bound, whittle_indices
from mdp_core.bandits.kinds import kinds, require_coupled
from mdp_core.errors import InputError
from mdp_core.model import Coupled, Model
from mdp_core.policies.independent import Independent
from mdp_core.policies.schedulers import Matching, Priority, Scheduler
from mdp_core.policies.tables import TIE
from mdp_core.solvers import Evaluation, evaluate

HUGE = 1e6  # a loss of gain outweighs any bias
BLOCK = 2**20  # action values held at a time


def _best_savings(model: Coupled, values: Sequence[np.ndarray]) -> Scheduler:
    """Minimise the sum of the arms' action values, within the budgets."""
    done: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for q, usage in zip(values, model.usage, strict=True):
        if id(q) not in done:
            free = np.where(usage.any(axis=1), np.inf, q)
            done[id(q)] = free.min(axis=1, keepdims=True) - q, free.argmin(axis=1)
    savings, rest = zip(*(done[id(q)] for q in values), strict=True)
    if len(model.budgets) > 1 and all(usage.sum(axis=1).max() <= 1 for usage in model.usage):
        return Matching(model, savings, rest=rest)
    return Priority(model, savings, above=0, rest=rest)


def _for_each_arm(model: Coupled, make: Any) -> list[np.ndarray]:
    first, of_arm, _ = kinds(model)
    tables = [make(k, model.components[k]) for k in first]
    return [tables[kind] for kind in of_arm]


def whittle(model: Coupled) -> Scheduler:
    """Activate the arms of highest positive Whittle index."""
    require_coupled(model, "The Whittle policy")

    def indices(k: int, arm: Any) -> np.ndarray:
        budgeted = model.usage[k].sum(axis=1) > 0
        if not budgeted.any() and arm.n_actions == 1:
            return np.zeros(arm.n_states)
        if sorted(budgeted) != [False, True]:
            raise InputError(
                f"A Whittle index needs one free and one budgeted action, but arm {k} has "
                f"{list(arm.actions)}. Use the partial_index or the lp policy."
            )
        found = whittle_indices(arm, active=arm.actions[budgeted.argmax()])
        if found.witness:
            raise InputError(f"Arm {k} is not indexable: {found.witness}. Use the lp policy.")
        return found.values

    return Priority(model, _for_each_arm(model, indices), above=0)


def partial_index(model: Coupled, prices: Sequence[float] | None = None) -> Scheduler:
    """Match arms to budgets by partial index, at a price per budget: by default, the LP's."""
    require_coupled(model, "The partial-index policy")
    prices = relaxed_bound(model).prices if prices is None else prices
    if len(prices) != len(model.budgets):
        raise InputError(f"Give one price for each of the {len(model.budgets)} budgets.")

    def values(k: int, arm: Any) -> np.ndarray:
        uses = zip(arm.actions, model.usage[k], strict=True)
        paid = {action: float(draw @ prices) for action, draw in uses if draw.any()}
        if not paid:
            return arm.costs()
        found = partial_indices(arm, paid)
        if found.witness:
            raise InputError(
                f"Arm {k} is not partially indexable: {found.witness}. Use the lp policy."
            )
        worst = HUGE * (np.abs(arm.cost).max() + max(prices))
        # Resting may lose gain, and so have index -inf; it must still be the fallback.
        return np.where(np.isnan(found.values), np.inf, -found.values.clip(min=-worst))

    return _best_savings(model, _for_each_arm(model, values))


def lp(model: Coupled) -> Scheduler:
    """Look one slot ahead, valuing each arm's future at the relaxation's prices."""
    relaxation = relaxed_bound(model)

    def values(k: int, arm: Any) -> np.ndarray:
        return _action_values(relaxation.solution(k).polish(), arm)

    return _best_savings(model, _for_each_arm(model, values))


def myopic(model: Coupled) -> Scheduler:
    """Minimise the cost of this slot, plus the least cost that the next can have."""
    require_coupled(model, "The myopic policy")

    def values(k: int, arm: Any) -> np.ndarray:
        cost = arm.costs()
        return np.nan_to_num(cost + arm.expect(cost.min(axis=1)), nan=np.inf, posinf=np.inf)

    return _best_savings(model, _for_each_arm(model, values))


def random(model: Coupled) -> Scheduler:
    """Fill the budgets with arms chosen uniformly at random."""
    return Priority(model, 0, random_ties=True)


def _action_values(base: Evaluation, arm: Model) -> np.ndarray:
    """c + Ph with the arm's own costs, whatever `base` was charged."""
    q = arm.costs() + arm.expect(base.h)
    gains = np.broadcast_to(base.gains, base.h.shape)
    if np.ptp(gains) > TIE * np.abs(gains).max():
        ahead = arm.expect(gains)
        worse = (ahead - np.nanmin(ahead, axis=1, keepdims=True)) / np.ptp(gains)
        q += np.where(worse > TIE, worse, 0) * HUGE * (np.nanmax(q) - np.nanmin(q) + 1)
    return np.where(np.isnan(q), np.inf, q)


def one_step_improvement(model: Model, base: Any) -> Any:
    """The policy that acts best for one slot, supposing that `base` takes over after it.

    An `Independent` base separates by arm, so it gives a scheduler at any size. Any other is
    evaluated on the whole model, and the result is an action number for each state.
    """
    if isinstance(base, Independent):
        base.require_fit(model)
        by_arm = {id(own): _action_values(own, own.model) for own in set(base.evaluations)}
        return _best_savings(base.model, [by_arm[id(own)] for own in base.evaluations])
    evaluation = evaluate(model, base)
    gains = np.broadcast_to(evaluation.gains, evaluation.h.shape)
    best = []
    for at in np.array_split(
        np.arange(model.n_states), 1 + model.n_states * model.n_actions // BLOCK
    ):
        ahead = model.expect(gains, at)
        least = np.nanmin(ahead, axis=1, keepdims=True) + TIE * np.abs(gains).max()
        q = np.where(ahead <= least, evaluation.q(at), np.inf)
        best.append(q.argmin(axis=1))
    return np.concatenate(best)
