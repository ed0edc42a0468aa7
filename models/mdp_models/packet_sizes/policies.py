"""Zhou and Saad, Sections IV and VI: the base, suboptimal and greedy policies."""

from functools import lru_cache
from typing import Any

import numpy as np

from structmdp import MDP, Coupled, Number, Outcomes, Solution, build, solve
from structmdp.policies import Independent, Priority

from .model import Settings, per_device


def devices_of(model: Coupled) -> list[Settings]:
    assert model.origin is not None
    return per_device(model.origin.params)


def chances(model: Coupled) -> list[Number]:
    """How often the base policy schedules each device: in proportion to its success rate.

    The paper prints these chances without the factor M, which would use one channel of the M.
    """
    rates = [settings.success for settings in devices_of(model)]
    return [min(1, model.budgets[0].at_most * rate / sum(rates)) for rate in rates]


def sampler(settings: Settings, chance: Number) -> MDP:
    """The problem (21): a device, scheduled by chance, chooses only what it would send."""
    start, actions, step, states = settings.dynamics()

    def choices(s: Any) -> list[str]:
        return [action for action in actions(s) if action != "idle"] or ["idle"]

    def sometimes(s: Any, action: str) -> Outcomes[Any]:
        for weight, taken in ((chance, action), (1 - chance, "idle")):
            yield from ((weight * p, after, cost) for p, after, cost in step(s, taken))

    return build(start, choices, sometimes, states=states)


@lru_cache(maxsize=4)  # the three policies of one system share these solves
def sampling(settings: Settings, chance: Number) -> Solution:
    return solve(sampler(settings, chance), check_caps=False).polish()


def _for_each_device(model: Coupled, table: Any) -> list[np.ndarray]:
    """`table(arm, chance, h, sends)`, with (21)'s values and choices in the arm's numbering."""
    keys, tables = list(zip(devices_of(model), chances(model), strict=True)), {}
    for (settings, chance), arm in dict(zip(keys, model.components, strict=True)).items():
        solution = sampling(settings, chance)
        order = [solution.model.states.index(s) for s in arm.states]
        labels = [arm.actions.index(action) for action in solution.model.actions]
        sends = np.array(labels)[solution.optimal(order).argmax(axis=1)]  # ties: continue
        one_hot = sends[:, None] == np.arange(arm.n_actions)
        tables[settings, chance] = table(arm, float(chance), solution.h[order], one_hot)
    return [tables[key] for key in keys]


def base(model: Coupled) -> Independent:
    """Definition 2. Costs add, so only each device's own chance of being scheduled matters."""

    def mixed(arm: MDP, chance: float, h: np.ndarray, sends: np.ndarray) -> np.ndarray:
        return chance * sends + (1 - chance) * (np.array(arm.actions) == "idle")

    return Independent(model, _for_each_device(model, mixed))


def suboptimal(model: Coupled) -> Priority:
    """(22). It separates: schedule the devices that save most over idling, by (21)'s values."""

    def savings(arm: MDP, chance: float, h: np.ndarray, sends: np.ndarray) -> np.ndarray:
        ahead = arm.expect(h)
        saved = ahead[:, [arm.actions.index("idle")]] - ahead
        # What is left of equal values is rounding, which must not break a tie at 0.
        return np.where(np.abs(saved) <= 1e-12 * np.abs(h).max(), 0, saved)

    return Priority(model, _for_each_device(model, savings), above=-1e-7)  # ties: send


def greedy(model: Coupled, random_ties: bool = False) -> Priority:
    """Schedule the largest receiver ages, and sample as the base policy does."""

    def ages(arm: MDP, chance: float, h: np.ndarray, sends: np.ndarray) -> np.ndarray:
        return np.where(sends, arm.states.column("receiver_age")[:, None], np.nan)

    return Priority(model, _for_each_device(model, ages), random_ties=random_ties)


def algorithm_1(model: Coupled) -> tuple[dict[Any, Any], int]:
    """The suboptimal policy as a table, and the number of states that had to minimise (22).

    A joint action that restarts a device is copied to the state where that device's age is higher.
    """
    minimise, minimised = suboptimal(model).act, 0
    table: dict[Any, Any] = {}
    for state in sorted(model.states):
        for k, own in enumerate(state):
            younger = (*state[:k], own._replace(device_age=own.device_age - 1), *state[k + 1 :])
            if younger in table and table[younger][k] == "restart":
                table[state] = table[younger]
                break
        else:
            table[state] = minimise(state)
            minimised += 1
    return table, minimised


POLICIES = {"suboptimal": suboptimal, "base": base, "greedy": greedy}
