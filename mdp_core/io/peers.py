"""Models to and from the arrays and tables of other Python packages, which all maximise."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from mdp_core.io.episodes import departure
from mdp_core.io.export import as_mdp, outcomes
from mdp_core.model import MDP, Model, build, from_arrays, require_memory
from mdp_core.model.build_arrays import expected_by_row
from mdp_core.runtime.errors import InputError

TERMINAL = "terminal"


def from_pymdptoolbox(transitions: Any, reward: Any, **labels: Any) -> MDP:
    """From P as (action, state, state), and R as (state,), (state, action) or like P.

    A reward of −inf forbids the action. `states`, `actions` and `initial` are as in `from_arrays`.
    """
    given = _one_per_action(transitions, "transitions")
    matrices = [matrix if hasattr(matrix, "shape") else np.asarray(matrix) for matrix in given]
    if sp.issparse(reward):
        reward = reward.toarray()
    elif np.ndim(reward) and len(reward) and np.ndim(reward[0]) == 2:
        paid = _one_per_action(reward, "reward")
        if [np.shape(r) for r in paid] != [p.shape for p in matrices]:
            raise InputError("A reward for each transition must have the shape of the transitions.")
        pairs = zip(map(_sparse, paid), map(_sparse, matrices), strict=True)
        reward = np.column_stack([expected_by_row(r, p, -np.inf) for r, p in pairs])
    return from_arrays(matrices, np.asarray(reward), rewards=True, **labels)


def _sparse(matrix: Any) -> sp.csr_array:
    return sp.csr_array(matrix if sp.issparse(matrix) else np.asarray(matrix, dtype=float))


def _one_per_action(arrays: Any, name: str) -> list[Any]:
    matrices = [] if sp.issparse(arrays) else list(arrays)
    if not matrices or any(np.ndim(m) != 2 or len(set(np.shape(m))) > 1 for m in matrices):
        raise InputError(f"{name} must hold one square matrix for each action: (A, S, S).")
    return matrices


def to_pymdptoolbox(
    model: Model, *, uniformised: bool = False
) -> tuple[list[sp.csr_matrix], np.ndarray]:
    """P, a sparse matrix for each action, and R as (state, action).

    pymdptoolbox allows every action everywhere, so a forbidden one repeats the state's first.
    """
    mdp = as_mdp(model, uniformised)
    rows = mdp.by_action(np.arange(len(mdp.cost)), None, -1)
    rows = np.where(rows < 0, mdp.first_row[:-1, None], rows)
    return [sp.csr_matrix(mdp.transitions[column]) for column in rows.T], -mdp.cost[rows]


def from_quantecon(
    R: Any, Q: Any = None, *, s_indices: Any = None, a_indices: Any = None, **labels: Any
) -> MDP:
    """From a `DiscreteDP`, or its arrays in either layout. A reward of −inf forbids the action.

    The discount is not part of a model: pass it to `solve`.
    """
    if Q is None:
        if not hasattr(R, "Q"):
            raise InputError("Give a DiscreteDP, or both R and Q.")
        R, Q, s_indices, a_indices = R.R, R.Q, R.s_indices, R.a_indices
    R = np.asarray(R, dtype=float)
    if s_indices is None and a_indices is None and R.ndim == 2:
        return from_arrays(np.asarray(Q), R, rewards=True, **labels)
    if not np.shape(s_indices) == np.shape(a_indices) == np.shape(Q)[:1] == R.shape:
        raise InputError(
            "Give R as (state, action) and Q as (state, action, state); or R, Q, s_indices and "
            "a_indices with one row for each pair."
        )
    rows = Q if sp.issparse(Q) else np.asarray(Q)
    return from_arrays(rows, R, pairs=(s_indices, a_indices), rewards=True, **labels)


def to_quantecon(
    model: Model, layout: Literal["pairs", "product"] = "pairs", *, uniformised: bool = False
) -> dict[str, Any]:
    """Arguments for `DiscreteDP(beta=…, **arguments)`. The product layout is dense."""
    mdp = as_mdp(model, uniformised)
    state, action = mdp.row_state.astype(np.int64), mdp.row_action.astype(np.int64)
    if layout == "pairs":
        matrix = sp.csr_matrix(mdp.transitions, copy=True)
        return {"R": -mdp.cost, "Q": matrix, "s_indices": state, "a_indices": action}
    if layout != "product":
        raise InputError(f"layout is {layout!r}; give 'pairs' or 'product'.")
    shape = (mdp.n_states, mdp.n_actions, mdp.n_states)
    require_memory(16 * mdp.n_states**2 * mdp.n_actions, "The product layout", "Use 'pairs'")
    tensor = np.zeros(shape)
    tensor[state, action] = mdp.transitions.toarray()
    return {"R": -mdp.costs(), "Q": tensor}


def from_gymnasium(env: Any, *, initial: Any = None, trial_steps: int = 10_000) -> MDP:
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

    def actions(state: Any) -> list[Any]:
        if state == TERMINAL:
            return [first_action]
        return [a for a in table.get(state, ()) if not _forbidden(table[state][a])]

    def step(state: Any, action: Any) -> Any:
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


def _forbidden(outcomes: Any) -> bool:
    return any(chance and reward == -np.inf for chance, _, reward, _ in outcomes)


def _python(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def to_gymnasium(
    model: Model, *, uniformised: bool = False
) -> dict[int, dict[int, list[tuple[float, int, float, bool]]]]:
    """The table `P[state][action]` by number. Reaching the state "terminal" ends the episode."""
    mdp = as_mdp(model, uniformised)
    end = mdp.states.index(TERMINAL) if TERMINAL in mdp.states else -1
    table: dict[int, dict[int, Any]] = {state: {} for state in range(mdp.n_states)}
    for row, reward in enumerate((0.0 - mdp.cost).tolist()):
        steps = [(chance, target, reward, target == end) for target, chance in outcomes(mdp, row)]
        table[int(mdp.row_state[row])][int(mdp.row_action[row])] = steps
    return table
