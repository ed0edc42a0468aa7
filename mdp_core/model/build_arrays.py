"""Build an MDP from arrays."""

import math
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model.assemble import AssembledRows, Start, assemble_rows
from mdp_core.model.mdp import MDP
from mdp_core.model.states import Action, ListedStates, State
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.numbers import Ints, Number, Vector, index_type, precision_of

if TYPE_CHECKING:
    import sparse

Array: TypeAlias = "ArrayLike | sp.sparray | sp.spmatrix | sparse.SparseArray"


def from_arrays(
    transitions: "Array | Sequence[Array]",
    costs: "Array | Mapping[str, Array]",
    *,
    pairs: tuple[ArrayLike, ArrayLike] | None = None,
    allowed: "Array | None" = None,
    states: Sequence[State] | None = None,
    actions: Sequence[Action] | None = None,
    initial: State | Mapping[State, Number] | None = None,
    rewards: bool = False,
) -> MDP:
    """Make an MDP from numpy, scipy.sparse or `sparse` arrays.

    `transitions` is a (state, action, state) tensor; or a list of one (state, state) array for
    each action; or a matrix with a row per (state, action) pair. Those rows go state by state,
    unless `pairs=(state numbers, action numbers)` says whose they are.

    `costs` is (state, action), (state, action, state), (state,) or one per row; or maps part names
    to such arrays. `allowed` is a (state, action) mask: the rest of both arrays is ignored.
    A cost of +inf, or a reward of −inf, forbids the action too.
    `states` and `actions` are labels. `initial` is a state, or maps states to probabilities.

    A `sparse.COO`, `GCXS` or `DOK` tensor is never made dense, and its repeated coordinates add.
    Costs may have any `fill_value`; that of `transitions` must be 0.
    """
    matrix, state, action = _rows(transitions, pairs)
    n = matrix.shape[1]
    n_actions = int(action.max()) + 1 if actions is None or pairs is None else len(actions)
    space = ListedStates(_labels(states, n, "states"))
    labels = tuple(_labels(actions, n_actions, "actions"))
    for name, numbers, size in (("state", state, n), ("action", action, n_actions)):
        if numbers.min() < 0 or numbers.max() >= size:
            row = int(np.argmax((numbers < 0) | (numbers >= size)))
            raise ModelError(
                f"pairs gives row {row} the {name} {numbers[row]}, out of range: "
                f"{name}s are numbered 0 to {size - 1}."
            )
    named = costs if isinstance(costs, Mapping) else {"reward" if rewards else "cost": costs}
    key = state * n_actions + action
    pair = slice(None) if pairs is None else key
    worst = -np.inf if rewards else np.inf
    parts = {
        name: _by_row(cost, matrix, state, pair, n_actions, worst) for name, cost in named.items()
    }
    rows = AssembledRows(space, labels, state, action, matrix, parts, _precision(transitions))
    keep: Ints | None = None if (key[1:] > key[:-1]).all() else np.argsort(key, kind="stable")
    if keep is not None and (twice := np.flatnonzero(np.diff(key[keep]) == 0)).size:
        first, second = keep[twice[0] : twice[0] + 2]
        raise ModelError(f"Rows {first} and {second} both describe {rows.name(first)}. Remove one.")
    if allowed is not None:
        allowed = _sparse_or_dense(allowed, "allowed")
        if allowed.shape != (n, n_actions) or not (mask := _dense(allowed, "allowed") != 0).any():
            raise InputError(f"allowed must be a {(n, n_actions)} mask that allows something.")
        keep = np.flatnonzero(mask.flat[key]) if keep is None else keep[mask.flat[key[keep]]]
    if any((cost == worst).any() for cost in parts.values()):
        keep = _not_forbidden(rows, np.arange(len(key)) if keep is None else keep, worst)
    if keep is not None:
        parts = {name: cost[keep] for name, cost in parts.items()}
        rows = rows._replace(
            state=state[keep], action=action[keep], transitions=matrix[keep], costs=parts
        )
    start: Start = 0
    if initial is not None:
        weights = initial if isinstance(initial, Mapping) else {initial: 1}
        start = {space.index(label): weight for label, weight in weights.items()}
    return assemble_rows(rows, initial=start, rewards=rewards)


def _not_forbidden(rows: AssembledRows, keep: Ints, worst: float) -> Ints:
    forbidden = np.any([cost[keep] == worst for cost in rows.costs.values()], axis=0)
    stranded = np.setdiff1d(rows.state[keep[forbidden]], rows.state[keep[~forbidden]])
    if stranded.size:
        raise ModelError(
            f"In {rows.states.describe(stranded[0])}, every action has a "
            f"{'cost' if worst > 0 else 'reward'} of {worst}, which forbids it. Leave one action a "
            "finite number; to keep out of the state, forbid the actions that lead to it."
        )
    return keep[~forbidden]


def _precision(transitions: object) -> float:
    if isinstance(transitions, list | tuple) and transitions:
        # Nested lists are of one type throughout, but each action's array may have its own.
        arrays = hasattr(transitions[0], "dtype")
        return max(map(_precision, transitions if arrays else transitions[:1]))
    dtype = getattr(transitions, "dtype", None)
    return precision_of(dtype if isinstance(dtype, np.dtype) else np.asarray(transitions).dtype)


def _is_tensor(array: object) -> "TypeGuard[sparse.SparseArray]":
    """Whoever has such an array has imported `sparse`; others need not wait for that."""
    package = sys.modules.get("sparse")
    return isinstance(array, getattr(package, "SparseArray", ()))


def _sparse_or_dense(given: object, name: str) -> "Vector | sp.sparray | sparse.SparseArray":
    try:
        is_sparse = sp.issparse(given) or _is_tensor(given)
        array: Vector | sp.sparray | sparse.SparseArray = given if is_sparse else np.asarray(given)
        if array.dtype.kind == "c":
            raise TypeError
        return array if is_sparse else np.asarray(array, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None


def _dense(given: object, name: str) -> Vector:
    """For what has no more entries than the model has rows."""
    array = _sparse_or_dense(given, name)
    return array if isinstance(array, np.ndarray) else np.asarray(array.todense(), np.float64)


def _matrix(array: "Vector | sp.sparray | sparse.SparseArray", name: str) -> sp.csr_array:
    """The stored entries, with all axes but the last merged into rows."""
    shape = math.prod(array.shape[:-1]), array.shape[-1]
    if not _is_tensor(array):
        matrix = sp.csr_array(array.reshape(shape), dtype=np.float64)
        if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < shape[1]:
            raise ModelError(f"{name} names a next state out of the range 0 to {shape[1] - 1}.")
        return matrix
    entries = array.asformat("coo")
    coords = entries.coords.astype(np.int64)  # they may be as narrow as a byte
    if not ((coords >= 0) & (array.shape > coords.T).T).all():
        raise ModelError(f"{name} has a coordinate out of the range of its shape, {array.shape}.")
    places = np.ravel_multi_index(coords[:-1], array.shape[:-1]), coords[-1]
    index = index_type(max(entries.nnz, *shape))
    rows, columns = (place.astype(index) for place in places)
    return sp.csr_array((entries.data.astype(np.float64), (rows, columns)), shape)


def _probabilities(given: object) -> tuple[sp.csr_array, tuple[int, ...]]:
    """Transitions as rows, and the shape that they were given in."""
    array = _sparse_or_dense(given, "transitions")
    if len(shape := tuple(array.shape)) not in (2, 3) or 0 in shape:
        raise InputError(
            f"transitions has shape {shape}; give (state, action, state) real numbers."
        )
    if _is_tensor(array) and array.fill_value != 0:
        raise InputError(
            f"transitions has fill_value={array.fill_value}, so every move that it does not list "
            "has that probability. Give it fill_value=0; or, if that is meant, pass .todense()."
        )
    return _matrix(array, "transitions"), shape


def _rows(
    transitions: object, pairs: tuple[ArrayLike, ArrayLike] | None
) -> tuple[sp.csr_array, Ints, Ints]:
    if isinstance(transitions, list | tuple) and transitions and hasattr(transitions[0], "shape"):
        blocks, shapes = zip(*(_probabilities(each) for each in transitions), strict=True)
        n = shapes[0][-1]
        if set(shapes) != {(n, n)} or pairs is not None:
            raise InputError(
                f"A list holds one square matrix for each action, all of one size and without "
                f"pairs=; these have shapes {sorted(set(shapes))}."
            )
        by_state = np.arange(len(blocks) * n).reshape(-1, n).T.reshape(-1)
        matrix = sp.csr_array(sp.vstack(blocks, format="csr"))[by_state]
    else:
        matrix, shape = _probabilities(transitions)
        if len(shape) == 3 and shape[0] != shape[2]:
            raise InputError(
                f"transitions has shape {shape}, not (state, action, state). "
                "If the action comes first, pass list(transitions)."
            )
    count, n = matrix.shape
    if pairs is None:
        if count % n:
            raise InputError(
                f"transitions has {count} rows for {n} states. Say whose rows they are with "
                "pairs=(state numbers, action numbers)."
            )
        states, actions = (np.arange(size, dtype=index_type(count)) for size in (n, count // n))
        return matrix, np.repeat(states, len(actions)), np.tile(actions, n)
    numbers = _dense(pairs, "pairs")
    if numbers.shape != (2, count) or not (np.mod(numbers, 1) == 0).all():
        raise InputError(f"pairs must be two lists of {count} whole numbers, one for each row.")
    state, action = numbers.astype(np.int64)
    return matrix, state, action


def _by_row(
    given: object,
    matrix: sp.csr_array,
    state: Ints,
    pair: Ints | slice,
    n_actions: int,
    worst: float,
) -> Vector:
    count, n = matrix.shape
    cost = _sparse_or_dense(given, "costs")
    if cost.shape == (n, n_actions, n):
        fill = float(cost.fill_value) if _is_tensor(cost) else 0.0
        return expected_by_row(_matrix(cost, "costs")[pair], matrix, worst, fill)
    if cost.shape == (n, n_actions):
        return _dense(cost, "costs").reshape(-1)[pair]
    if cost.shape in ((count,), (n,)):
        return _dense(cost, "costs")[slice(None) if cost.shape == (count,) else state]
    raise InputError(
        f"costs has shape {cost.shape}. For these transitions give {(n, n_actions)}, "
        f"{(n, n_actions, n)}, {(n,)} or {(count,)}."
    )


def expected_by_row(
    paid: sp.csr_array, chances: sp.csr_array, worst: float, fill: float = 0.0
) -> Vector:
    """Each row's mean cost. What is paid on a move that cannot happen does not count, even inf.

    A row with no moves is forbidden if `worst` stands anywhere in it. `fill` is paid where
    `paid` stores nothing.
    """
    moves = sp.coo_array(chances)
    happens = moves.data != 0
    row, column, chance = moves.row[happens], moves.col[happens], moves.data[happens]
    count = chances.shape[0]
    totals = np.bincount(row, chance, count)
    each = paid[row, column] if row.size else np.zeros(0)
    if fill and row.size:
        stored = sp.csr_array((np.ones(paid.nnz, bool), paid.indices, paid.indptr), paid.shape)
        each = np.where(stored[row, column], each, fill)
    sums = np.bincount(row, chance * each, count)
    has_worst = (paid == worst).sum(axis=1) > 0
    has_worst |= (fill == worst) & (np.diff(paid.indptr) < paid.shape[1])
    empty = np.where(has_worst, worst, 0.0)
    return np.where(totals == 0, empty, sums / np.where(totals == 0, 1, totals))


def _labels(labels: Sequence[Hashable] | None, size: int, name: str) -> Sequence[Hashable]:
    if labels is None:
        return range(size)
    listed = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
    if len(listed) != size or len(set(listed)) != size:
        raise InputError(
            f"The arrays have {size} {name}, but {name}= gives {len(listed)} labels, "
            f"{len(set(listed))} of them distinct."
        )
    return listed
