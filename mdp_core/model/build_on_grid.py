"""Build an MDP from a step function that takes all states at once, as arrays."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from mdp_core.model.assemble import OutcomeTable, assemble
from mdp_core.model.cuts import Listing, keep_listing, reading_laws
from mdp_core.model.mdp import MDP
from mdp_core.model.sources import marked, written_in
from mdp_core.model.states import Action, GridStates, InitialLike
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.limits import limits, require_memory
from mdp_core.runtime.numbers import EPS, index_type, precision_of


def build_vectorised(
    grid: Any,
    actions: Iterable[Action],
    step: Callable[[Any, Any], Iterable[tuple[Any, Any, Any]]],
    *,
    initial: InitialLike = None,
    allowed: Callable[[Any, Any], Any] | None = None,
    where: Callable[[Any], Any] | None = None,
    rewards: bool = False,
) -> MDP:
    """Make the MDP on a grid of states, calling `step` once for each action.

    `grid` is a named tuple of each variable's values, such as `State(age=range(1, 1001))`. `step`
    is as for `build`, but its state holds arrays, and it may yield arrays. `where(state)` keeps
    part of the grid, and `allowed(state, action)` says where an action is available. `initial` is
    a state or a distribution; by default, the grid's first point.
    """
    space = _space(grid, where)
    labels = tuple(actions)
    if len(set(labels)) < len(labels) or not labels:
        raise ModelError(f"actions is {labels!r}. List one or more, each once.")
    n = space.size
    columns = [space.column(name) for name in space.variables]
    for column in columns:
        column.flags.writeable = False  # every action sees the same arrays
    every = grid._make(columns)
    unnamed = "reward" if rewards else "cost"
    slots: list[tuple[int, Any, Any, Any, Mapping[str, Any]]] = []
    precision = EPS
    with reading_laws() as read:
        for k, action in enumerate(labels):
            offered = np.broadcast_to(True if allowed is None else allowed(every, action), n) != 0
            silent = offered.copy()
            for outcome in step(every, action):
                given, successor, cost = _copied(outcome, n, grid, action)
                precision = max(precision, precision_of(given.dtype))
                probability = np.broadcast_to(given, n)
                happens = offered & (probability != 0)
                silent &= ~happens
                target = np.broadcast_to(space.numbers(successor), n)
                if (outside := happens & (target < 0)).any():
                    s = int(np.argmax(outside))
                    reached = grid._make(np.broadcast_to(v, n)[s].item() for v in successor)
                    raise ModelError(
                        f"In {space.describe(s)}, action {action!r}: the next state {reached!r} is "
                        "not on the grid. Widen the grid, or cap the variable with np.minimum."
                    )
                parts = cost if isinstance(cost, Mapping) else {unnamed: cost}
                slots.append((k, happens, target, probability, parts))
                limits.require("transitions", n * len(slots), "The model")
                require_memory(n * len(slots) * 80, f"A model of {n:,} states", "Lower the caps")
            if silent.any():
                raise ModelError(
                    f"In {space.describe(int(np.argmax(silent)))}, action {action!r}: "
                    "probabilities sum to 0, not 1. If the action is not available there, pass "
                    "allowed=."
                )
    start = (
        initial if isinstance(initial, Mapping) else {space[0] if initial is None else initial: 1}
    )
    model = assemble(
        _interleave(space, labels, slots)._replace(precision=precision),
        initial={space.index(state): weight for state, weight in start.items()},
        rewards=rewards,
    )
    if read.cuts:
        peaks = np.zeros(n)
        for _, happens, _, _, parts in slots:
            np.maximum(peaks, sum(map(np.abs, parts.values())), out=peaks, where=happens)
        keep_listing(model.states, Listing(tuple(read.cuts), peaks=peaks))
    return marked(model, written_in(step))


def _space(grid: Any, where: Callable[[Any], Any] | None) -> GridStates:
    if not hasattr(grid, "_fields"):
        raise InputError("grid must be a named tuple of values, such as State(age=range(1, 51)).")
    size = math.prod(len(axis) if hasattr(axis, "__len__") else 1 for axis in grid)
    limits.require("states", size, "The grid")
    require_memory(size * 16 * len(grid), f"A grid of {size:,} states", "Lower the caps")
    space = GridStates(grid._make(np.unique(np.asarray(axis)) for axis in grid))
    if where is not None:
        inside = where(grid._make(space.column(name) for name in space.variables))
        space = GridStates(space.axes, np.flatnonzero(np.broadcast_to(inside, space.size)))
    if not space.size:
        raise ModelError("The grid has no states. Give every variable at least one value.")
    return space


def _copied(outcome: Any, n: int, grid: Any, action: Any) -> tuple[Any, Any, Any]:
    """An outcome as it is when yielded: `step` may go on to change its arrays."""
    try:
        probability, successor, cost = outcome
        narrow = precision_of(np.asarray(probability).dtype) > EPS
        probability = np.array(probability, dtype=None if narrow else float)
        successor = grid._make(successor)  # it is turned into state numbers before step goes on
        if isinstance(cost, Mapping):
            cost = {name: np.array(part, dtype=float) for name, part in cost.items()}
        else:
            cost = np.array(cost, dtype=float)
        for values in (probability, *successor, *(cost.values() if type(cost) is dict else [cost])):
            np.broadcast_to(values, n)
        return probability, successor, cost
    except (TypeError, ValueError):
        raise ModelError(
            f"For action {action!r}, step must yield (probability, next state, cost), made of "
            f"numbers or of arrays with one entry for each of the {n:,} states."
        ) from None


def _interleave(space: GridStates, actions: tuple[Any, ...], slots: list[Any]) -> OutcomeTable:
    """Order the outcomes state by state, which spares `assemble` its sort."""
    n, index = space.size, index_type(space.size)
    numbers: Any = np.arange(n, dtype=index)

    def lines(columns: Iterable[Any], dtype: Any) -> Any:
        table = np.empty((n, len(slots)), dtype=dtype)
        for k, column in enumerate(columns):
            table[:, k] = column
        return table.reshape(-1)

    action, happens, target, probability, parts = zip(*slots, strict=True)
    kept = lines(happens, bool)
    kept = slice(None) if kept.all() else kept
    names = dict.fromkeys(name for costs in parts for name in costs)
    return OutcomeTable(
        space,
        actions,
        np.repeat(numbers, len(slots))[kept],
        np.tile(np.array(action, dtype=np.int32), n)[kept],
        lines(target, index)[kept],
        lines(probability, float)[kept],
        {name: lines((costs.get(name, 0) for costs in parts), float)[kept] for name in names},
    )
