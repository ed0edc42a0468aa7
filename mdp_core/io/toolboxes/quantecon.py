"""Models to and from the arrays of QuantEcon's `DiscreteDP`."""

from typing import Literal, Protocol, Unpack, runtime_checkable

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.io.export import as_mdp
from mdp_core.io.toolboxes.labels import ModelLabels
from mdp_core.model import MDP, from_arrays, require_memory
from mdp_core.model.build_arrays import Array
from mdp_core.model.kinds import BuiltModel
from mdp_core.runtime.errors import InputError


@runtime_checkable
class DiscreteDP(Protocol):
    R: ArrayLike
    Q: "Array"
    s_indices: ArrayLike | None
    a_indices: ArrayLike | None


def from_quantecon(
    R: "ArrayLike | DiscreteDP",
    Q: "Array | None" = None,
    *,
    s_indices: ArrayLike | None = None,
    a_indices: ArrayLike | None = None,
    **labels: Unpack[ModelLabels],
) -> MDP:
    """From a `DiscreteDP`, or its arrays in either layout. A reward of −inf forbids the action.

    The discount is not part of a model: pass it to `solve`.
    """
    if isinstance(R, DiscreteDP):
        return from_quantecon(R.R, R.Q, s_indices=R.s_indices, a_indices=R.a_indices, **labels)
    if Q is None:
        raise InputError("Give a DiscreteDP, or both R and Q.")
    R = np.asarray(R, dtype=float)
    if s_indices is None and a_indices is None and R.ndim == 2:
        return from_arrays(np.asarray(Q), R, rewards=True, **labels)
    pairs = np.asarray(s_indices), np.asarray(a_indices)
    if not pairs[0].shape == pairs[1].shape == np.shape(Q)[:1] == R.shape:
        raise InputError(
            "Give R as (state, action) and Q as (state, action, state); or R, Q, s_indices and "
            "a_indices with one row for each pair."
        )
    rows = Q if sp.issparse(Q) else np.asarray(Q)
    return from_arrays(rows, R, pairs=pairs, rewards=True, **labels)


def to_quantecon(
    model: BuiltModel, layout: Literal["pairs", "product"] = "pairs", *, uniformised: bool = False
) -> dict[str, np.ndarray | sp.csr_matrix]:
    """Arguments for QuantEcon's `DiscreteDP(beta=…, **arguments)`, with costs negated.

    The layout "pairs" has a sparse row for each allowed (state, action) pair; "product" is dense.
    A model in continuous time is refused unless `uniformised`.
    """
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
