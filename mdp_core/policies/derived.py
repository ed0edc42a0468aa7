"""Policies that the engine works out for any model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mdp_core.bandits import partial_indices, relaxed_bound, whittle_indices
from mdp_core.bandits.kinds import kinds, require_coupled
from mdp_core.base.errors import InputError
from mdp_core.model import MDP, Coupled, Model
from mdp_core.policies.independent import Independent
from mdp_core.policies.schedulers import Matching, Priority, Scheduler
from mdp_core.reductions.level import common_part
from mdp_core.solvers import evaluate

HUGE = 1e6  # by this factor, the least saving of gain outweighs the largest of bias
BLOCK = 2**20  # action values held at a time
# Both tuned, and relative to the terms of the two numbers compared.
BIAS_NOISE = 2.0**-44
GAIN_NOISE = 2.0**-45


class Outlook(NamedTuple):
    """By state and action: the gain ahead, which counts first, and then the bias.

    Each comes with its rounding error. The bias is inf where the action is not allowed.
    """

    bias: np.ndarray
    bias_noise: Any = 0.0
    gain: Any = 0.0
    gain_noise: Any = 0.0

    def best(self, among: Any = True) -> np.ndarray:
        """The best of some actions in each state."""
        among = among & (self.bias < np.inf)
        least = np.where(among, self.gain + self.gain_noise, np.inf).min(axis=1, keepdims=True)
        keeps_gain = among & (self.gain - self.gain_noise <= least)
        return np.where(keeps_gain, self.bias, np.inf).argmin(axis=1)

    def savings(self, rest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the bias that each action saves over `rest`; 0 if rounding explains it."""

        def saved(values: Any, noise: Any) -> np.ndarray:
            values, noise, _ = np.broadcast_arrays(values, noise, self.bias)
            resting = (np.arange(len(rest))[:, None], rest[:, None])
            saving = values[resting] - values
            return np.where(np.abs(saving) <= noise[resting] + noise, 0, saving)

        gain = np.nan_to_num(saved(self.gain, self.gain_noise))
        return gain, saved(self.bias, self.bias_noise)


def _own_costs(arm: MDP) -> np.ndarray:
    """The costs by state and action, less any large part that they share."""
    typical = arm.cost[arm.first_row[arm.initial.states[0]]]
    return arm.costs() - common_part(arm.cost, typical)


def _gains_ahead(model: Model, gains: np.ndarray, at: Any = None) -> tuple[Any, Any]:
    if not np.ptp(gains):
        return 0.0, 0.0
    return model.expect(gains, at), GAIN_NOISE * model.expect(np.abs(gains), at)


def _look_ahead(arm: MDP, h: np.ndarray, gains: np.ndarray) -> Outlook:
    """c + Ph with the arm's own costs, whatever was charged to find h."""
    cost = _own_costs(arm)
    allowed = cost < np.inf
    cost -= cost.min(axis=1, keepdims=True)
    noise = np.where(allowed, BIAS_NOISE * (cost + arm.expect(np.abs(h))), 0)
    bias = np.where(allowed, cost + arm.expect(h), np.inf)
    return Outlook(bias, noise, *_gains_ahead(arm, gains))


def _best_savings(model: Coupled, outlooks: Sequence[Outlook]) -> Scheduler:
    """Minimise the sum of the arms' action values, within the budgets."""
    distinct = {id(own): (own, usage) for own, usage in zip(outlooks, model.usage, strict=True)}
    rests = {key: own.best(~usage.any(axis=1)) for key, (own, usage) in distinct.items()}
    saved = {key: own.savings(rests[key]) for key, (own, _) in distinct.items()}
    gain, bias = (np.abs(np.concatenate(x, axis=None)) for x in zip(*saved.values(), strict=True))
    most = bias.max(where=np.isfinite(bias), initial=0) or 1.0
    weight = HUGE * most / gain.min(where=gain > 0, initial=np.inf)
    totals = {key: weight * gain + bias for key, (gain, bias) in saved.items()}
    savings, rest = ([table[id(own)] for own in outlooks] for table in (totals, rests))
    if len(model.budgets) > 1 and all(usage.sum(axis=1).max() <= 1 for usage in model.usage):
        return Matching(model, savings, rest=rest)
    return Priority(model, savings, above=0, rest=rest)


def _for_each_arm(model: Coupled, make: Any) -> list[Any]:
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
        found = whittle_indices(arm, active=arm.actions[budgeted.argmax()], check_caps=False)
        if found.witness:
            raise InputError(f"Arm {k} is not indexable: {found.witness}. Use the lp policy.")
        return found.values

    return Priority(model, _for_each_arm(model, indices), above=0)


def partial_index(model: Coupled, prices: Sequence[float] | None = None) -> Scheduler:
    """Match arms to budgets by partial index, at a price per budget: by default, the LP's."""
    require_coupled(model, "The partial-index policy")
    prices = relaxed_bound(model, check_caps=False).prices if prices is None else prices
    if len(prices) != len(model.budgets):
        raise InputError(f"Give one price for each of the {len(model.budgets)} budgets.")

    def values(k: int, arm: Any) -> Outlook:
        uses = zip(arm.actions, model.usage[k], strict=True)
        paid = {action: float(draw @ prices) for action, draw in uses if draw.any()}
        if not paid:
            return Outlook(arm.costs())
        found = partial_indices(arm, paid, check_caps=False)
        if found.witness:
            raise InputError(
                f"Arm {k} is not partially indexable: {found.witness}. Use the lp policy."
            )
        loses_gain = found.values == -np.inf  # resting may, and must still be the fallback
        bias = np.where(np.isnan(found.values), np.inf, -found.values)
        return Outlook(np.where(loses_gain, 0, bias), gain=1.0 * loses_gain)

    return _best_savings(model, _for_each_arm(model, values))


def lp(model: Coupled) -> Scheduler:
    """Look one slot ahead, valuing each arm's future at the relaxation's prices."""
    relaxation = relaxed_bound(model, check_caps=False)

    def values(k: int, arm: Any) -> Outlook:
        alone = relaxation._relative_solution(k).polish()
        return _look_ahead(arm, alone.h, alone.gains)

    return _best_savings(model, _for_each_arm(model, values))


def myopic(model: Coupled) -> Scheduler:
    """Minimise the cost of this slot, plus the least cost that the next can have."""
    require_coupled(model, "The myopic policy")

    def values(k: int, arm: Any) -> Outlook:
        return _look_ahead(arm, _own_costs(arm).min(axis=1), np.zeros(arm.n_states))

    return _best_savings(model, _for_each_arm(model, values))


def random(model: Coupled) -> Scheduler:
    """Fill the budgets with arms chosen uniformly at random."""
    return Priority(model, 0, random_ties=True)


def one_step_improvement(model: Model, base: Any) -> Any:
    """The policy that acts best for one slot, supposing that `base` takes over after it.

    An `Independent` base separates by arm, so it gives a scheduler at any size. Any other is
    evaluated on the whole model, and the result is an action number for each state.
    """
    if isinstance(base, Independent):
        base.require_fit(model)
        pairs = {
            id(own): (arm, own)
            for arm, own in zip(base.model.components, base.evaluations, strict=True)
        }
        by_arm = {id(own): _look_ahead(arm, own.h, own.gains) for arm, own in pairs.values()}
        return _best_savings(base.model, [by_arm[id(own)] for own in base.evaluations])
    evaluation = evaluate(model, base)
    model, best = evaluation.model, []  # in steps, if it was given in continuous time
    for at in np.array_split(
        np.arange(model.n_states), 1 + model.n_states * model.n_actions // BLOCK
    ):
        gains = _gains_ahead(model, evaluation.gains, at)
        best.append(Outlook(evaluation.q(at), 0.0, *gains).best())
    return np.concatenate(best)
