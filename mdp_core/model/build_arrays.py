"""Build an MDP from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model.assemble import AssembledRows, assemble_rows
from mdp_core.model.mdp import MDP
from mdp_core.model.states import ListedStates
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.numbers import Ints, Vector, index_type, precision_of


def from_arrays(
    transitions: Any,
    costs: Any,
    *,
    pairs: tuple[ArrayLike, ArrayLike] | None = None,
    allowed: ArrayLike | None = None,
    states: Sequence[Any] | None = None,
    actions: Sequence[Any] | None = None,
    initial: Any = None,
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
    keep: Any = None if (key[1:] > key[:-1]).all() else np.argsort(key, kind="stable")
    if keep is not None and (twice := np.flatnonzero(np.diff(key[keep]) == 0)).size:
        first, second = keep[twice[0] : twice[0] + 2]
        raise ModelError(f"Rows {first} and {second} both describe {rows.name(first)}. Remove one.")
    if allowed is not None:
        mask = _numbers(allowed, "allowed") != 0
        if mask.shape != (n, n_actions) or not mask.any():
            raise InputError(f"allowed must be a {(n, n_actions)} mask that allows something.")
        keep = np.flatnonzero(mask.flat[key]) if keep is None else keep[mask.flat[key[keep]]]
    if any((cost == worst).any() for cost in parts.values()):
        keep = _not_forbidden(rows, np.arange(len(key)) if keep is None else keep, worst)
    if keep is not None:
        parts = {name: cost[keep] for name, cost in parts.items()}
        rows = rows._replace(
            state=state[keep], action=action[keep], transitions=matrix[keep], costs=parts
        )
    start: Any = 0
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


def _precision(transitions: Any) -> float:
    if isinstance(transitions, list | tuple) and transitions:
        # Nested lists are of one type throughout, but each action's array may have its own.
        arrays = hasattr(transitions[0], "dtype")
        return max(map(_precision, transitions if arrays else transitions[:1]))
    if not hasattr(transitions, "dtype") or not isinstance(transitions.dtype, np.dtype):
        transitions = np.asarray(transitions)
    return precision_of(transitions.dtype)


def _is_tensor(array: Any) -> bool:
    return type(array).__module__.partition(".")[0] == "sparse"


def _numbers(array: Any, name: str) -> Vector:
    try:
        if np.iscomplexobj(array):
            raise TypeError
        if sp.issparse(array) or _is_tensor(array):
            array = array.todense()
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a rectangular array of real numbers.") from None


def _matrix(array: Any, name: str) -> tuple[sp.csr_array, tuple[int, ...]]:
    """An array's shape, and the array with all axes but the last merged into rows."""
    if not (sp.issparse(array) or _is_tensor(array)):
        array = _numbers(array, name)
    shape = tuple(array.shape)
    if len(shape) not in (2, 3) or 0 in shape or array.dtype.kind == "c":
        raise InputError(f"{name} has shape {shape}; give (state, action, state) real numbers.")
    if len(shape) == 3:
        array = array.reshape((shape[0] * shape[1], shape[2]))
    if _is_tensor(array):
        array = array.asformat("coo").tocsr()
    matrix = sp.csr_array(array, dtype=np.float64)
    if matrix.nnz and not 0 <= matrix.indices.min() <= matrix.indices.max() < shape[-1]:
        raise ModelError(f"{name} names a next state out of the range 0 to {shape[-1] - 1}.")
    return matrix, shape


def _rows(transitions: Any, pairs: Any) -> tuple[sp.csr_array, Ints, Ints]:
    if isinstance(transitions, list | tuple) and transitions and hasattr(transitions[0], "shape"):
        blocks, shapes = zip(*(_matrix(each, "transitions") for each in transitions), strict=True)
        n = shapes[0][-1]
        if set(shapes) != {(n, n)} or pairs is not None:
            raise InputError(
                f"A list holds one square matrix for each action, all of one size and without "
                f"pairs=; these have shapes {sorted(set(shapes))}."
            )
        by_state = np.arange(len(blocks) * n).reshape(-1, n).T.reshape(-1)
        matrix = sp.csr_array(sp.vstack(blocks, format="csr"))[by_state]
    else:
        matrix, shape = _matrix(transitions, "transitions")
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
    numbers = _numbers(pairs, "pairs")
    if numbers.shape != (2, count) or not (np.mod(numbers, 1) == 0).all():
        raise InputError(f"pairs must be two lists of {count} whole numbers, one for each row.")
    state, action = numbers.astype(np.int64)
    return matrix, state, action


def _by_row(
    cost: Any, matrix: sp.csr_array, state: Ints, pair: Any, n_actions: int, worst: float
) -> Vector:
    count, n = matrix.shape
    if getattr(cost, "shape", None) != (n, n_actions, n):
        cost = _numbers(cost, "costs")
    if cost.shape == (n, n_actions, n):
        return expected_by_row(_matrix(cost, "costs")[0][pair], matrix, worst)
    if cost.shape == (n, n_actions):
        return cost.reshape(-1)[pair]
    if cost.shape in ((count,), (n,)):
        return cost if len(cost) == count else cost[state]
    raise InputError(
        f"costs has shape {cost.shape}. For these transitions give {(n, n_actions)}, "
        f"{(n, n_actions, n)}, {(n,)} or {(count,)}."
    )


def expected_by_row(paid: sp.csr_array, chances: sp.csr_array, worst: float) -> Vector:
    """Each row's mean cost. What is paid on a move that cannot happen does not count, even inf.

    A row with no moves is forbidden if `worst` stands anywhere in it.
    """
    moves = sp.coo_array(chances)
    happens = moves.data != 0
    row, column, chance = moves.row[happens], moves.col[happens], moves.data[happens]
    count = chances.shape[0]
    totals = np.bincount(row, chance, count)
    sums = np.bincount(row, chance * paid[row, column], count) if row.size else np.zeros(count)
    empty = np.where((paid == worst).sum(axis=1) > 0, worst, 0.0)
    return np.where(totals == 0, empty, sums / np.where(totals == 0, 1, totals))


def _labels(labels: Sequence[Any] | None, size: int, name: str) -> Sequence[Any]:
    if labels is None:
        return range(size)
    listed = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
    if len(listed) != size or len(set(listed)) != size:
        raise InputError(
            f"The arrays have {size} {name}, but {name}= gives {len(listed)} labels, "
            f"{len(set(listed))} of them distinct."
        )
    return listed
