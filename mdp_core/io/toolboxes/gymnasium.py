"""Models to and from the transition tables of Gymnasium's toy-text environments."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mdp_core.io.export import as_mdp, outcomes
from mdp_core.io.toolboxes.gymnasium_trial import departure
from mdp_core.model import MDP, build
from mdp_core.model.kinds import BuiltModel
from mdp_core.model.states import Action, State
from mdp_core.runtime.errors import InputError

TERMINAL = "terminal"


def from_gymnasium(
    env: object, *, initial: State | Mapping[State, float] | None = None, trial_steps: int = 10_000
) -> MDP:
    """From a toy-text environment, or its table `P[state][action]`.

    A step that ends the episode leads to an added state, "terminal", which earns nothing. A copy
    of the environment is played for `trial_steps`, and refused if it departs from its table.
    With 0, the table is taken as it is.
    """
    inner = getattr(env, "unwrapped", env)
    table = getattr(inner, "P", inner)
    if not isinstance(table, Mapping) or not table:
        raise InputError(f"{env!r:.80} has no transition table P, as toy-text environments have.")
    as_reset = initial is None
    if as_reset:
        weights = getattr(inner, "initial_state_distrib", [1])
        initial = {s: weight for s, weight in zip(table, weights, strict=False) if weight}
    first_action = next(iter(next(iter(table.values()))), 0)

    def actions(state: State) -> list[Action]:
        if state == TERMINAL:
            return [first_action]
        return [a for a in table.get(state, ()) if not _forbidden(table[state][a])]

    def step(state: State, action: Any) -> list[tuple[float, State, float]]:
        if state == TERMINAL:
            return [(1, TERMINAL, 0)]
        return [
            (chance, TERMINAL if ends else _python(target), reward)
            for chance, target, reward, ends in table[state][action]
        ]

    # Listing every state first keeps Gymnasium's numbers as ours.
    start = dict.fromkeys(table, 0) | (initial if isinstance(initial, dict) else {initial: 1})
    model = build(start, actions, step, rewards=True)
    playable = trial_steps > 0 and hasattr(env, "step") and hasattr(env, "reset")
    if playable and (found := departure(env, table, initial if as_reset else None, trial_steps)):
        raise InputError(
            f"{found} Describe the whole environment with build(), or give trial_steps=0 for the "
            "table alone, whose answers may not hold in play."
        )
    return model


def _forbidden(outcomes: Iterable[tuple[float, State, float, bool]]) -> bool:
    return any(chance and reward == -np.inf for chance, _, reward, _ in outcomes)


def _python(value: State) -> State:
    return value.item() if isinstance(value, np.generic) else value


def to_gymnasium(
    model: BuiltModel, *, uniformised: bool = False
) -> dict[int, dict[int, list[tuple[float, int, float, bool]]]]:
    """The table `P[state][action]` by number. Reaching the state "terminal" ends the episode."""
    mdp = as_mdp(model, uniformised)
    end = mdp.states.index(TERMINAL) if TERMINAL in mdp.states else -1
    table: dict[int, dict[int, Any]] = {state: {} for state in range(mdp.n_states)}
    for row, reward in enumerate((0.0 - mdp.cost).tolist()):
        steps = [(chance, target, reward, target == end) for target, chance in outcomes(mdp, row)]
        table[int(mdp.row_state[row])][int(mdp.row_action[row])] = steps
    return table
