"""Build an MDP from a step function, by finding the states that it reaches."""

import copy
import gc
import heapq
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from itertools import chain, pairwise
from numbers import Real
from types import GeneratorType
from typing import Any, cast

import numpy as np

from mdp_core.base.errors import InputError, ModelError, TooLargeError
from mdp_core.base.numbers import Outcomes, Vector, precision_of
from mdp_core.model.assemble import Table, Typed, assemble
from mdp_core.model.changeable import is_changeable, on_copies
from mdp_core.model.description import Described, Description, describing
from mdp_core.model.mdp import MDP
from mdp_core.model.runaway import GrowthWatch
from mdp_core.model.states import ListedStates

Actions = Iterable[Any] | Callable[[Any], Iterable[Any]]
_NUMBERS = frozenset((int, float, Fraction, np.float64, np.int64))

most_explored: ContextVar[int | None] = ContextVar("most_explored", default=None)
"""A limit on the states, for a build whose size is known beforehand."""


@dataclass
class _Found:
    """What exploring has found: lists by state, by row and by outcome."""

    states: list[Any]
    offers: dict[tuple[Any, ...], int] = field(default_factory=dict)
    offer: list[int] = field(default_factory=list)
    row_end: list[int] = field(default_factory=list)
    target: list[int] = field(default_factory=list)
    probability: list[Any] = field(default_factory=list)
    cost: list[Any] = field(default_factory=list)


def build(
    initial: Any,
    actions: Actions,
    step: Callable[[Any, Any], Outcomes[Any]],
    *,
    states: Iterable[Any] = (),
    rewards: bool = False,
) -> MDP:
    """Make the MDP of the states that `step` reaches from `initial`.

    `initial` is a state, or maps states to probabilities. `actions` is a list, or a function of
    the state. `step(state, action)` yields (probability, next state, cost), where a cost is a
    number or maps part names to numbers. `states` are kept even if they are never reached. With
    `rewards=True` the numbers are maximised.
    """
    if keep := describing.get():
        return cast(MDP, Described(keep(Description(initial, actions, step, states, rewards))))
    start = initial if isinstance(initial, Mapping) else None
    roots = [*(start or [initial]), *states]
    try:
        number = {state: k for k, state in enumerate(dict.fromkeys(roots))}
    except TypeError:
        raise _unhashable(f"the initial state or one of states=, such as {roots[0]!r},") from None
    if any(map(is_changeable, {type(state): state for state in roots}.values())):
        number, step = copy.deepcopy(number), on_copies(step)
    if isinstance(actions, str):
        raise InputError(f"actions is the text {actions!r}; give a list, such as [{actions!r}].")
    with _without_garbage_collection():
        found = _explore(number, actions if callable(actions) else tuple(actions), step)
        table, typed = _tabulate(found, "reward" if rewards else "cost")
    begin = {number[state]: weight for state, weight in start.items()} if start else 0
    return assemble(table, initial=begin, rewards=rewards, typed=typed)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Millions of live tuples make each collection slow, and none of them is garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _explore(number: dict[Any, int], actions: Any, step: Callable[[Any, Any], Any]) -> _Found:
    found = _Found(list(number))
    states, offers = found.states, found.offers
    targets, probabilities, costs = found.target, found.probability, found.cost
    varying, number_of, count = callable(actions), number.setdefault, len(states)
    watch = GrowthWatch(states, actions if varying else lambda state: actions, step)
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
            found.row_end.append(len(targets))
    return found


def _as_it_is(cost: Any) -> Any:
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


def _malformed(state: Any, action: Any, outcome: Any) -> ModelError:
    place = f"In {state!r}, action {action!r}:"
    if isinstance(outcome, tuple | list) and len(outcome) == 3 and np.isscalar(outcome[0]):
        return _unhashable(f"{outcome[1]!r}, reached from {state!r} by action {action!r},")
    return ModelError(
        f"{place} step gave {outcome!r}. It must yield (probability, next state, cost) triples."
    )


def _tabulate(found: _Found, unnamed: str) -> tuple[Table, Callable[[], Typed] | None]:
    for offered, k in found.offers.items():
        if len(set(offered)) < len(offered):
            state, action = found.states[found.offer.index(k)], Counter(offered).most_common()[0][0]
            raise ModelError(f"In {state!r}: action {action!r} is listed twice. List it once.")
    actions = _merge_orders(list(found.offers))
    rank = {action: k for k, action in enumerate(actions)}
    ranks = [[rank[action] for action in offered] for offered in found.offers]
    listed = chain.from_iterable(map(ranks.__getitem__, found.offer))
    row_action = np.fromiter(listed, np.int32, len(found.row_end))
    counts = np.array([len(offered) for offered in ranks])[found.offer]
    row_state = np.repeat(np.arange(len(found.states), dtype=np.int32), counts)
    lengths: Any = np.diff(np.array(found.row_end, dtype=np.int64), prepend=0)
    state, action = np.repeat(row_state, lengths), np.repeat(row_action, lengths)

    def name(state: int, action: int) -> str:
        return f"In {found.states[state]!r}, action {actions[action]!r}"

    if not lengths.all():
        row = np.argmin(lengths)
        raise ModelError(
            f"{name(row_state[row], row_action[row])}: step yields no outcome of positive "
            "probability. If the action is not available there, make actions a function of the "
            "state and leave it out."
        )
    exact, precision = False, {}

    def floats(values: list[Any], what: str) -> Vector:
        nonlocal exact
        kinds = set(map(type, values))
        precision[what] = precision_of(*kinds)
        for kind in kinds:
            if not issubclass(kind, Real | Decimal | np.bool_):
                line = next(k for k, value in enumerate(values) if type(value) is kind)
                raise ModelError(
                    f"{name(state[line], action[line])}: the {what} is {values[line]!r}, not a "
                    "number. step yields (probability, next state, cost), in that order."
                )
            exact |= issubclass(kind, Fraction | Decimal)
        try:
            array = np.fromiter(values, np.float64, len(values))
        except OverflowError:
            raise ModelError(f"A {what} is too large for floating point. Scale it down.") from None
        exact |= bool(np.abs(array).max(initial=0) > 2**53)
        return array

    parts = _split_parts(found.cost, unnamed)
    table = Table(
        ListedStates(found.states),
        actions,
        state,
        action,
        np.fromiter(found.target, np.int32, len(found.target)),
        floats(found.probability, "probability"),
        {part: floats(values, unnamed) for part, values in parts.items()},
        precision["probability"],
    )
    return table, _AsTyped((found.probability, parts)) if exact else None


@dataclass(frozen=True)
class _AsTyped:
    numbers: Typed

    def __call__(self) -> Typed:
        return self.numbers


def _split_parts(costs: list[Any], unnamed: str) -> dict[str, list[Any]]:
    if not any(issubclass(kind, Mapping) for kind in set(map(type, costs))):
        return {unnamed: costs}
    parts: dict[str, list[Any]] = defaultdict(lambda: [0] * len(costs))
    for line, cost in enumerate(costs):
        if type(cost) is dict or isinstance(cost, Mapping):
            for part, value in cost.items():
                parts[part][line] = value
        elif cost != 0:
            parts[unnamed][line] = cost
    return dict(parts)


def _merge_orders(lists: Sequence[Sequence[Any]]) -> tuple[Any, ...]:
    """One order of all actions that agrees with each state's own list, as far as they agree."""
    seen = list(dict.fromkeys(action for offered in lists for action in offered))
    if all(isinstance(action, Real) for action in seen):
        seen.sort()
    rank = {action: k for k, action in enumerate(seen)}
    after: dict[int, list[int]] = defaultdict(list)
    waiting = [0] * len(seen)
    for early, late in {(rank[a], rank[b]) for offered in lists for a, b in pairwise(offered)}:
        after[early].append(late)
        waiting[late] += 1
    ready = [k for k, count in enumerate(waiting) if not count]
    order = []
    while ready:
        order.append(heapq.heappop(ready))
        for late in after[order[-1]]:
            waiting[late] -= 1
            if not waiting[late]:
                heapq.heappush(ready, late)
    return tuple(seen[k] for k in order + [k for k, count in enumerate(waiting) if count])
