"""Build an MDP from a step function, by finding the states that it reaches."""

import copy
import gc
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from types import GeneratorType
from typing import Any, cast

import numpy as np

from mdp_core.model.assemble import Start
from mdp_core.model.cuts import Cut, Listing, keep_listing, reading_laws
from mdp_core.model.description import Described, Description, describing
from mdp_core.model.exploration import Exploration, Explored, tabulate
from mdp_core.model.mdp import MDP
from mdp_core.model.merging import Merger, peaks_by_row
from mdp_core.model.mutable_states import is_changeable, on_copies
from mdp_core.model.shared_state import Conditional, Shared
from mdp_core.model.sources import marked, written_in
from mdp_core.model.states import Action, InitialLike, State
from mdp_core.model.unbounded_states import GrowthWatch
from mdp_core.runtime.errors import InputError, ModelError, TooLargeError
from mdp_core.runtime.numbers import Outcomes, Vector

Actions = Iterable[Any] | Callable[..., Iterable[Any]]
_NUMBERS = frozenset((int, float, Fraction, np.float64, np.int64))

most_explored: ContextVar[int | None] = ContextVar("most_explored", default=None)
"""A limit on the states, for a build whose size is known beforehand."""


def build(
    initial: InitialLike,
    actions: Actions,
    step: Callable[..., Outcomes[Any]],
    *,
    states: Iterable[State] = (),
    rewards: bool = False,
    given: Shared | None = None,
) -> MDP:
    """Make the MDP of the states that `step` reaches from `initial`.

    `initial` is a state, or maps states to probabilities. `actions` is a list, or a function of
    the state. `step(state, action)` yields (probability, next state, cost), where a cost is a
    number or maps part names to numbers. `states` are kept even if they are never reached. With
    `rewards=True` the numbers are maximised.

    With `given`, it is an arm for a `Coupled` system: `step` takes the shared value as a third
    argument, and `actions` may take it as a second.
    """
    if given is not None:
        arm = Conditional(Description(initial, actions, step, states, rewards), given)
        return cast(MDP, marked(arm, written_in(step)))
    if keep := describing.get():
        return cast(MDP, Described(keep(Description(initial, actions, step, states, rewards))))
    with without_garbage_collection(), reading_laws() as read:
        merger, start = _search(initial, actions, step, states, rewards, merging=True)
        cuts = tuple(read.cuts)
        if merger.rows:
            model, peaks = merger.model(start, rewards)
            if cuts:
                keep_listing(model.states, Listing(cuts, merger.outcomes, _by_state(merger, peaks)))
            return marked(model, written_in(step))
        explored = _tabulated(merger, cuts)
        del merger  # and its lists, before the model's arrays are made
    return marked(explored.model(start, rewards), written_in(step))


def has_changeable(roots: Iterable[Any]) -> bool:
    return any(map(is_changeable, {type(state): state for state in roots}.values()))


def explore(
    initial: InitialLike,
    actions: Actions,
    step: Callable[..., Any],
    states: Iterable[State],
    rewards: bool,
) -> tuple[Explored, Start]:
    """All that `step` reaches, with a line for each outcome, and the start by number."""
    with without_garbage_collection(), reading_laws() as read:
        merger, start = _search(initial, actions, step, states, rewards, merging=False)
        return _tabulated(merger, tuple(read.cuts)), start


def _tabulated(merger: Merger, cuts: tuple[Cut, ...]) -> Explored:
    explored = tabulate(merger.found, merger.unnamed)
    if cuts and len(explored.target):
        peaks = _by_state(merger, peaks_by_row(explored.costs, explored.pairs.end))
        keep_listing(explored.pairs.states, Listing(cuts, len(explored.target), peaks))
    return explored


def _by_state(merger: Merger, by_row: Vector) -> Vector:
    """The largest of each state's rows."""
    counts = np.array([*map(len, merger.found.offers)])[merger.found.offer]
    largest = np.zeros(len(counts))
    np.maximum.at(largest, np.repeat(np.arange(len(counts)), counts), by_row)
    return largest


def _search(
    initial: InitialLike,
    actions: Actions,
    step: Callable[..., Any],
    states: Iterable[State],
    rewards: bool,
    merging: bool,
) -> tuple[Merger, Start]:
    """Breadth first."""
    start = initial if isinstance(initial, Mapping) else None
    roots = [*(start or [initial]), *states]
    try:
        number = {state: k for k, state in enumerate(dict.fromkeys(roots))}
    except TypeError:
        raise _unhashable(f"the initial state or one of states=, such as {roots[0]!r},") from None
    if has_changeable(roots):
        number, step = copy.deepcopy(number), on_copies(step)
    refuse_text(actions)
    listed = () if callable(actions) else tuple(actions)
    offered = actions if callable(actions) else lambda state: listed
    merger = Merger(Exploration(list(number)), "reward" if rewards else "cost", offered)
    if not merging:
        merger.due = sys.maxsize
    _explore(number, actions if callable(actions) else listed, step, merger)
    return merger, {number[state]: weight for state, weight in start.items()} if start else 0


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Millions of live tuples make each collection slow, and none of them is garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _explore(
    number: dict[Any, int], actions: Any, step: Callable[[Any, Any], Any], merger: Merger
) -> None:
    found, due = merger.found, merger.due
    states, offers, row_end = found.states, found.offers, found.row_end
    targets, probabilities, costs = found.target, found.probability, found.cost
    varying, number_of, count = callable(actions), number.setdefault, len(states)
    watch = GrowthWatch(states, actions, step)
    offered, offer = actions, 0 if varying else offers.setdefault(actions, 0)
    most = most_explored.get() or sys.maxsize
    for done, state in enumerate(states):  # the list grows as new states are met
        if not done % watch.EVERY:
            watch.check(done, len(targets))
        if count > most:
            raise TooLargeError(
                f"The step function reaches more than the {most:,} states expected."
            )
        if varying:
            offered = tuple(actions(state))
            offer = offers.setdefault(offered, len(offers))
        found.offer.append(offer)
        for action in offered:
            try:
                outcomes = step(state, action)
                if type(outcomes) is not GeneratorType and not hasattr(outcomes, "__iter__"):
                    raise _malformed(state, action, outcomes)
                for outcome in outcomes:
                    try:
                        probability, successor, cost = outcome
                        if probability == 0:  # not an edge, and its state may be out of range
                            continue
                        target = number_of(successor, count)
                    except (TypeError, ValueError):
                        raise _malformed(state, action, outcome) from None
                    if target == count:
                        states.append(successor)
                        count += 1
                    targets.append(target)
                    probabilities.append(probability)
                    costs.append(cost if type(cost) in _NUMBERS else _as_it_is(cost))
            except Exception as error:
                if not isinstance(error, InputError):
                    error.add_note(f"In {state!r}, action {action!r}.")
                raise
            row_end.append(end := len(targets))
            if end > due:
                merger.merge()
                due = merger.due


def _as_it_is(cost: object) -> Any:
    """A step function may go on to change the mapping that it has yielded."""
    if type(cost) is dict:
        return cost.copy()
    if isinstance(cost, Mapping):
        return dict(cost)
    return cost.item() if isinstance(cost, np.ndarray) and not cost.ndim else cost


def _unhashable(what: str) -> ModelError:
    return ModelError(
        f"States must be hashable, and {what} is not. Use a NamedTuple, with tuples for lists."
    )


def _malformed(state: State, action: Action, outcome: object) -> ModelError:
    place = f"In {state!r}, action {action!r}:"
    if isinstance(outcome, tuple | list) and len(outcome) == 3 and np.isscalar(outcome[0]):
        return _unhashable(f"{outcome[1]!r}, reached from {state!r} by action {action!r},")
    return ModelError(
        f"{place} step gave {outcome!r}. It must yield (probability, next state, cost) triples."
    )


def refuse_text(actions: object) -> None:
    """Each of its letters would be an action."""
    if isinstance(actions, str):
        raise InputError(f"actions is the text {actions!r}; give a list, such as [{actions!r}].")
