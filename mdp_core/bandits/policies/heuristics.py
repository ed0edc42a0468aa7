"""Heuristics for any weakly coupled MDP: index, LP, myopic, rollout and random policies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits import Relaxation, partial_indices, relaxed_bound, whittle_indices
from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.decomposition import drift, moving
from mdp_core.bandits.identical_arms import kinds, require_coupled
from mdp_core.bandits.indices.precision import for_policy
from mdp_core.bandits.policies.independent import Independent
from mdp_core.bandits.policies.schedulers import Knapsack, Matching, Priority, Scheduler, cells
from mdp_core.bandits.relaxation.bound import priced_actions
from mdp_core.bandits.relaxation.lookahead import Lookahead
from mdp_core.model import MDP, Coupled, Model, Number
from mdp_core.model.shared_state_layout import at_value
from mdp_core.reductions.cost_offset import common_part
from mdp_core.reductions.time_units import step_rate
from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers import finite
from mdp_core.solvers.results.policy import PolicyLike, remembering_maker
from mdp_core.solvers.unconstrained import warn_unless_converged

HUGE = 1e6  # by this factor, the least saving of gain outweighs the largest of bias
TINY = 1e-300  # a saving of 0 exceeds minus this
BLOCK = 2**20  # action values held at a time
# Both tuned: the operations in a slot that the best choice may take, where a greedy one nearly does
# as well, and where that would drain a shared state.
MOST_WORK, MOST_WORK_ON_SHARED = 10**5, 10**7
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


def _gains_ahead(model: Model, gains: np.ndarray, at: Ints | None = None) -> tuple[Any, Any]:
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


def _after(moves: sp.csr_array, h: np.ndarray) -> np.ndarray:
    """By the next own state and the present shared value, the mean of h once that value `moves`."""
    return (moves @ h.reshape(moves.shape[0], -1)).ravel()


def _best_savings(
    model: Coupled, outlooks: Sequence[Outlook], ending: Vector | None = None, *, fair: bool = False
) -> Scheduler:
    """Minimise the sum of the arms' action values, within the budgets. `ending` is what each use
    saves through the shared state. If `fair`, ties favour neither an arm nor idleness."""
    distinct = {id(own): (own, usage) for own, usage in zip(outlooks, model.usage, strict=True)}
    rests = {key: own.best(~usage.any(axis=1)) for key, (own, usage) in distinct.items()}
    saved = {key: own.savings(rests[key]) for key, (own, _) in distinct.items()}
    gain, bias = (np.abs(np.concatenate(x, axis=None)) for x in zip(*saved.values(), strict=True))
    most = bias.max(where=np.isfinite(bias), initial=0) or 1.0
    weight = HUGE * most / gain.min(where=gain > 0, initial=np.inf)
    totals = {key: weight * gain + bias for key, (gain, bias) in saved.items()}
    savings, rest = ([table[id(own)] for own in outlooks] for table in (totals, rests))
    uses = np.unique(np.concatenate([usage for _, usage in distinct.values()]), axis=0)
    uses, several = uses[uses.any(axis=1)], len(model.budgets) > 1
    counts_arms = uses.max(initial=0) <= 1 if several else len(uses) <= 1
    if ending is None and counts_arms and not (several and model.exact.any()):
        if several and uses.sum(axis=1).max() <= 1:
            return Matching(model, savings, rest=rest)
        if fair and len(uses) == 1:
            best = {key: _best_only(totals[key], usage) for key, (_, usage) in distinct.items()}
            scores = [best[id(own)] for own in outlooks]
            return Priority(model, scores, above=-TINY, rest=rest, random_ties=True)
        return Priority(model, savings, above=0, rest=rest)
    work = len(model.components) * cells(model) * len(uses)
    if work <= (MOST_WORK if ending is None else MOST_WORK_ON_SHARED):
        return Knapsack(model, savings, rest, ending)
    dense = {key: totals[key] / _weights(model, usage) for key, (_, usage) in distinct.items()}
    return Priority(model, [dense[id(own)] for own in outlooks], above=0, rest=rest)


def _best_only(savings: np.ndarray, usage: np.ndarray) -> np.ndarray:
    """With nan for each budgeted action but a state's first best, so that ties are between arms."""
    budgeted = np.where(usage.any(axis=1) & ~np.isnan(savings), savings, -np.inf)
    return np.where(
        np.arange(savings.shape[1]) == budgeted.argmax(axis=1)[:, None], savings, np.nan
    )


def _weights(model: Coupled, usage: np.ndarray) -> np.ndarray:
    """Each action's largest weight in a budget, or 1."""
    weights = (usage * model.units).max(axis=1, initial=0)
    return np.where(weights > 0, weights, 1)


def _for_each_arm(model: Coupled, make: Any) -> list[Any]:
    first, of_arm, _ = kinds(model)
    with setting(for_policy, True):
        tables = [make(k, model.components[k]) for k in first]
    return [tables[kind] for kind in of_arm]


def _by_value(model: Coupled, k: int, find: Callable[[MDP], np.ndarray]) -> np.ndarray:
    """What `find` gives for each state of arm k, with any shared value moving as in `arm_of`."""
    if model.shared is None or model.exogenous:
        return find(moving(model, k))
    arms = [at_value(model.components[k], z) for z in range(model.n_values)]
    found = {key: find(arm) for key, arm in {arm.fingerprint: arm for arm in arms}.items()}
    return np.concatenate([found[arm.fingerprint] for arm in arms])


@remembering_maker
def whittle(
    model: Coupled, *, discount: Number | None = None, discount_rate: Number | None = None
) -> Scheduler:
    """Activate the arms of highest positive Whittle index for each unit of weight."""
    require_coupled(model, "The Whittle policy")
    arm_criterion = ArmCriterion.of(model, discount, discount_rate)

    def indices(k: int, arm: MDP) -> np.ndarray:
        budgeted = model.usage[k].sum(axis=1) > 0
        if not budgeted.any() and arm.n_actions == 1:
            return np.zeros(arm.n_states)
        if sorted(budgeted) != [False, True]:
            raise InputError(
                f"A Whittle index needs one free and one budgeted action, but arm {k} has "
                f"{list(arm.actions)}. Use the partial_index or the lp policy."
            )
        options: Any = {
            "discount": arm_criterion.of_arm(arm),
            "active": arm.actions[budgeted.argmax()],
        }

        def find(own: MDP) -> np.ndarray:
            found = whittle_indices(own, **options, check_caps=False)
            if found.witness:
                raise InputError(f"Arm {k} is not indexable: {found.witness}. Use the lp policy.")
            return found.values

        return _by_value(model, k, find) / _weights(model, model.usage[k])[budgeted]

    return Priority(model, _for_each_arm(model, indices), above=0)


@remembering_maker
def partial_index(
    model: Coupled,
    prices: Sequence[float] | None = None,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
) -> Scheduler:
    """Match arms to budgets by partial index, at a price per budget: by default, the LP's. Those
    that depend on a shared value are averaged over it."""
    require_coupled(model, "The partial-index policy")
    arm_criterion = ArmCriterion.of(model, discount, discount_rate)
    if prices is None:
        prices = relaxed_bound(model, **arm_criterion.options, check_caps=False)._mean_prices()
        if min(prices, default=0) < 0:
            raise InputError(
                "An exact budget has a price below 0, and partial indices begin at 0. Use the lp "
                "policy."
            )
    if len(prices) != len(model.budgets):
        raise InputError(f"Give one price for each of the {len(model.budgets)} budgets.")

    def values(k: int, arm: MDP) -> Outlook:
        if not (paid := priced_actions(model, k, prices)):
            return Outlook(arm.costs())

        def find(own: MDP) -> np.ndarray:
            found = partial_indices(own, paid, discount=arm_criterion.of_arm(arm), check_caps=False)
            if found.witness:
                raise InputError(
                    f"Arm {k} is not partially indexable: {found.witness}. Use the lp policy."
                )
            return found.values

        indices = _by_value(model, k, find)
        loses_gain = indices == -np.inf  # resting may, and must still be the fallback
        bias = np.where(np.isnan(indices), np.inf, -indices)
        return Outlook(np.where(loses_gain, 0, bias), gain=1.0 * loses_gain)

    return _best_savings(model, _for_each_arm(model, values))


def _at_stage(relaxation: Relaxation, stage: int) -> Scheduler:
    model, ahead = (
        relaxation.model,
        Lookahead(relaxation._subproblems, relaxation._found.occupancy, stage),
    )

    def values(k: int, arm: MDP) -> Outlook:
        h, gains = ahead.values(kinds(model).of_arm[k])
        return _look_ahead(arm, _after(ahead.moves, h), _after(ahead.moves, gains))

    return _best_savings(model, _for_each_arm(model, values), ahead.worth_of_uses())


@remembering_maker
def lp(
    model: Coupled,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    horizon: int | None = None,
) -> Any:
    """Look one slot ahead, valuing each arm's future at the relaxation's prices. Over a horizon it
    is a list, with a scheduler for each stage."""
    relaxation = relaxed_bound(
        model, discount=discount, discount_rate=discount_rate, horizon=horizon, check_caps=False
    )
    stages = [_at_stage(relaxation, stage) for stage in range(horizon or 1)]
    stages[0].relaxation = relaxation
    return stages if horizon else stages[0]


@remembering_maker
def myopic(model: Coupled) -> Scheduler:
    """Minimise the cost of this slot, plus the least cost that the next can have.

    Under one budget that counts arms, ties between arms are broken at random, and a tie with
    resting goes to acting.
    """
    require_coupled(model, "The myopic policy")
    moves = drift(model)

    def values(k: int, arm: MDP) -> Outlook:
        # In continuous time a slot is a step of the system, and the arm's own steps are longer.
        share = float(step_rate(arm) / step_rate(model)) if model.timed else 1.0
        least = share * _after(moves, _own_costs(arm).min(axis=1))
        return _look_ahead(arm, least, np.zeros(arm.n_states))

    return _best_savings(model, _for_each_arm(model, values), fair=True)


@remembering_maker
def random(model: Coupled) -> Scheduler:
    """Fill the budgets with arms chosen uniformly at random."""
    return Priority(model, 0, random_ties=True)


def one_step_improvement(model: Model, base: PolicyLike) -> Any:
    """The policy that acts best for one slot, supposing that `base` takes over after it.

    An `Independent` base separates by arm, so it gives a scheduler at any size. Any other is
    evaluated on the whole model, and the result is an action number for each state.
    """
    if isinstance(base, Independent):
        base.require_fit(model)
        distinct = {id(own): own for own in base.evaluations}
        by_arm = {
            key: _look_ahead(own.model.flatten(), own.estimate.h, own.gains)
            for key, own in distinct.items()
        }
        return _best_savings(base.model, [by_arm[id(own)] for own in base.evaluations])
    evaluation = warn_unless_converged(finite.evaluation(model, base), "The evaluation")
    model, best = evaluation.model, []  # in steps, if it was given in continuous time
    for at in np.array_split(
        np.arange(model.n_states), 1 + model.n_states * model.n_actions // BLOCK
    ):
        gains = _gains_ahead(model, evaluation.gains, at)
        best.append(Outlook(evaluation.q(at), 0.0, *gains).best())
    return np.concatenate(best)
