"""From what the user gives `Coupled` to finite components, or to an error that says why not."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mdp_core.model.budgets import Allowance, Budget, Use, unmet
from mdp_core.model.clock import Clock
from mdp_core.model.continuous_time import ContinuousTime, SemiMarkov
from mdp_core.model.mdp import MDP, some_actions
from mdp_core.model.shared_state import Conditional, Shared
from mdp_core.model.shared_state_layout import conditioned
from mdp_core.model.stated_discount import stated_discount
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.numbers import short_fraction


def made_finite(
    given: Sequence[Any], budgets: Sequence[Budget], shared: Shared | None
) -> tuple[Sequence[MDP], MDP | None, bool]:
    """The components, the shared state's MDP, and whether time is continuous."""
    if not given or not all(isinstance(part, MDP | Conditional | ContinuousTime) for part in given):
        raise InputError(
            "Coupled takes a list of one or more MDPs or ContinuousTime models, then a list of "
            "budgets."
        )
    if not all(isinstance(budget, Budget) for budget in budgets):
        raise InputError("Give each budget as Budget(actions, at_most).")
    if stated := next(filter(None, map(stated_discount, given)), None):
        raise InputError(
            f"{stated.place}: a component has no discount of its own. Read the file with "
            "discount=None, and give the discount when you solve the system."
        )
    shared = _the_shared_state(given, budgets, shared)
    if any(isinstance(part, ContinuousTime) for part in given):
        return _in_continuous_time(given, shared), None, True
    if len(given) > 1 and any(isinstance(part, MDP) and part.clock for part in given):
        raise InputError(
            "Some components are uniformised from continuous time. They would all move at once, "
            "where in the system one moves at a time. Pass the ContinuousTime models themselves, "
            "without uniformise()."
        )
    if shared is None:
        return given, None, False
    return *conditioned(given, shared, Allowance(budgets, len(given))), False


def _the_shared_state(
    given: Sequence[Any], budgets: Sequence[Budget], shared: Shared | None
) -> Shared | None:
    if not isinstance(shared, Shared | None):
        raise InputError(f"shared is {shared!r:.80}; give a Shared(initial, step).")
    found = {part.given for part in given if isinstance(part, Conditional)} or {shared} - {None}
    if len(found) > 1:
        raise ModelError(
            "The arms are given different Shared states, and a system has one. Make it once, and "
            "pass it to every arm; for several, let its value be a tuple."
        )
    if shared is not None and shared not in found:
        raise ModelError("shared= is not the Shared state that the arms are given. Leave it out.")
    if not found and any(callable(budget.at_most) for budget in budgets):
        raise InputError(
            "A budget's limit is a function, and there is no shared value to call it with. Build "
            "the arms with given=, or pass shared=."
        )
    return next(iter(found), None)


def _in_continuous_time(given: Sequence[Any], shared: Shared | None) -> list[MDP]:
    if any(isinstance(part, SemiMarkov) for part in given):
        raise InputError(
            "A SemiMarkov component would have to remember how long its step has lasted when "
            "another moves. If its durations are exponential, write it as ContinuousTime."
        )
    if not all(isinstance(part, ContinuousTime) for part in given):
        raise InputError(
            "Some components are in continuous time and others in slots. Use one kind."
        )
    if shared is not None:
        raise InputError(
            "A Shared state moves in slots, and these components in continuous time. Write the "
            "system as one ContinuousTime model."
        )
    made = {part: part.uniformise() for part in dict.fromkeys(given)}
    exact = {
        part: replace(mdp, clock=Clock(short_fraction(part.rate), real_time=True))
        for part, mdp in made.items()
    }
    return [exact[part] for part in given]


def require_schedulable(model: Any) -> None:
    """Refuse a `Coupled` that has a joint state with no joint action."""
    parts = model.components
    if len({part.sign for part in parts}) > 1:
        raise ModelError("Some components have costs and others rewards. Use one kind.")
    firsts = {part: k for k, part in reversed(list(enumerate(parts)))}
    known = list(dict.fromkeys(a for part in reversed(firsts) for a in part.actions))
    for action in (a for budget in model.budgets for a in budget.actions if a not in known):
        raise ModelError(f"A budget names the action {action!r}, but {some_actions(known)}.")
    for part, k in reversed(firsts.items()):
        free = ~model.usage[k][part.row_action].any(axis=1)
        can_rest = np.bincount(part.row_state, free, part.n_states) > 0
        if not can_rest.all():
            raise ModelError(
                f"In component {k}, {part.states.describe(np.argmin(can_rest))}: every action "
                "uses a budget. Add one that uses none, such as idling."
            )
    for value, capacity in enumerate(model.capacities.tolist()) if model.exact.any() else ():
        arms = model.given(value)
        menus = {arm: _menus(arm, model.allowance) for arm in set(arms)}
        stuck = unmet([menus[arm] for arm in arms], model.allowance, tuple(capacity))
        if stuck is not None:
            state = [arm.states[s] for arm, s in zip(arms, stuck, strict=True)]
            state += [model.shared.states[value]] if model.shared else []
            raise ModelError(
                f"In the joint state {tuple(state)!r:.300}, no joint action meets the budgets "
                f"({'; '.join(budget.text for budget in model.budgets)}). Offer the actions there "
                "too, at a cost if need be, or use at_most."
            )


def _menus(arm: MDP, allowance: Allowance) -> dict[frozenset[Use], int]:
    """Each set of uses that the arm is offered, and a state that offers it."""
    offered = arm.by_action(np.ones(len(arm.cost), dtype=bool), None, False)
    uses = list(map(allowance.use, arm.actions))
    sets, states = np.unique(offered, axis=0, return_index=True)
    return {
        frozenset(uses[a] for a in np.flatnonzero(own)): int(state)
        for own, state in zip(sets, states, strict=True)
    }
