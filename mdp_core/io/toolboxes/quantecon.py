"""Models to and from the arrays of QuantEcon's `DiscreteDP`."""

from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from mdp_core.io.export import as_mdp
from mdp_core.model import MDP, Model, from_arrays, require_memory
from mdp_core.runtime.errors import InputError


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
