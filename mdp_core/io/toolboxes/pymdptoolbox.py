"""Models to and from the arrays of pymdptoolbox."""

from typing import Any, Unpack

import numpy as np
import scipy.sparse as sp

from mdp_core.io.export import as_mdp
from mdp_core.io.toolboxes.labels import ModelLabels
from mdp_core.model import MDP, from_arrays
from mdp_core.model.build_arrays import Array, expected_by_row
from mdp_core.model.kinds import BuiltModel
from mdp_core.runtime.errors import InputError


def from_pymdptoolbox(transitions: Any, reward: Any, **labels: Unpack[ModelLabels]) -> MDP:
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


def _sparse(matrix: Array) -> sp.csr_array:
    return sp.csr_array(matrix if sp.issparse(matrix) else np.asarray(matrix, dtype=float))


def _one_per_action(arrays: Any, name: str) -> list[Any]:
    matrices = [] if sp.issparse(arrays) else list(arrays)
    if not matrices or any(np.ndim(m) != 2 or len(set(np.shape(m))) > 1 for m in matrices):
        raise InputError(f"{name} must hold one square matrix for each action: (A, S, S).")
    return matrices


def to_pymdptoolbox(
    model: BuiltModel, *, uniformised: bool = False
) -> tuple[list[sp.csr_matrix], np.ndarray]:
    """P, a sparse matrix for each action, and R as (state, action).

    pymdptoolbox allows every action everywhere, so a forbidden one repeats the state's first.
    """
    mdp = as_mdp(model, uniformised)
    rows = mdp.by_action(np.arange(len(mdp.cost)), None, -1)
    rows = np.where(rows < 0, mdp.first_row[:-1, None], rows)
    return [sp.csr_matrix(mdp.transitions[column]) for column in rows.T], -mdp.cost[rows]
