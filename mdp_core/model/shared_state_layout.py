"""Find the shared values and the arms' states together, and lay each arm out value by value.

An arm becomes an MDP on (own state, shared value) that keeps the value; the shared state becomes
one whose actions are the budgets' uses. A joint step is the product of their steps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model.budgets import Allowance, Use, fits, totals
from mdp_core.model.build import build
from mdp_core.model.exploration import merge_orders
from mdp_core.model.mdp import MDP, Fractions, Initial
from mdp_core.model.shared_state import Conditional, GivenStates, Shared
from mdp_core.model.states import Action, ListedStates, State, StateSpace
from mdp_core.runtime.errors import ModelError
from mdp_core.runtime.numbers import Ints, Outcomes, index_type

_STUCK: Any = None  # stands for the uses at a value where none meets the budgets


class _At(NamedTuple):
    """An action at a shared value: the arm is built once, with these as its actions."""

    action: Any
    number: int
    value: Any

    def __repr__(self) -> str:
        return f"{self.action!r} at the shared value {self.value!r}"


def conditioned(
    arms: Sequence[MDP | Conditional], shared: Shared, allowance: Allowance
) -> tuple[list[MDP], MDP]:
    """The arms on pairs, and the shared state's own MDP."""
    use = cache(allowance.use)
    capacity = cache(allowance.capacity)
    known = {arm: arm.roots for arm in arms if isinstance(arm, Conditional)}

    def menu(arm: MDP | Conditional, value: object) -> frozenset[Use]:
        if isinstance(arm, MDP):
            return frozenset(use(arm.actions[a]) for a in np.unique(arm.row_action).tolist())
        states = known[arm] if callable(arm.written.actions) else known[arm][:1]
        return frozenset(use(a) for state in states for a in arm.offered(state, value))

    def uses(value: object) -> list[tuple[Any, ...]]:
        own, most = {arm: menu(arm, value) for arm in dict.fromkeys(arms)}, capacity(value)
        found = [u for u in totals(map(own.__getitem__, arms), most) if allowance.meets(u, most)]
        # If none meets the budgets, `Coupled` says so; or more of the arms' states will offer one.
        return list(map(allowance.used, found)) or [_STUCK]

    def fitting(action: Action, value: object) -> bool:
        return fits(use(action), capacity(value))

    process, built = _process(shared, uses), dict[Conditional, MDP]()
    while True:  # more states may offer more actions, whose uses may lead to more values
        values = list(process.states)
        built = {arm: _explored(arm, values, fitting) for arm in known}
        known = {arm: list(mdp.states) for arm, mdp in built.items()}
        process = _process(shared, uses)
        if list(process.states) == values:
            break
    names = process.states.variables
    if names == ("state",):
        process.states = ListedStates(values, {shared.name: process.states.column("state")})
    tabulated = [budget.tabulated(values) for budget in allowance.budgets]
    again = _Again(process, Allowance(tabulated, len(arms)))
    laid = {
        arm: _on_pairs(built[arm], arm, process)
        if isinstance(arm, Conditional)
        else _repeated(arm, process, fitting)
        for arm in dict.fromkeys(arms)
    }
    for arm, own in laid.items():
        own.origin = replace(arm.origin, then=again) if arm.origin and not arm.origin.then else None
    return [laid[arm] for arm in arms], process


@dataclass(frozen=True)
class _Again:
    """Lays out an arm that its family has made again, on the same shared values."""

    process: MDP
    allowance: Allowance

    def fitting(self, action: Action, value: object) -> bool:
        return fits(self.allowance.use(action), self.allowance.capacity(value))

    def __call__(self, arm: MDP | Conditional) -> MDP:
        if isinstance(arm, MDP):
            laid = _repeated(arm, self.process, self.fitting)
        else:
            built = _explored(arm, list(self.process.states), self.fitting)
            laid = _on_pairs(built, arm, self.process)
        laid.origin = arm.origin and replace(arm.origin, then=self)
        return laid


def _process(shared: Shared, uses: Callable[[Any], list[tuple[Any, ...]]]) -> MDP:
    def step(value: Any, used: Any) -> Outcomes[Any]:
        try:
            outcomes = [(1, value)] if used is _STUCK else list(shared.step(value, used))
        except IndexError as error:
            if used:
                raise
            raise ModelError(
                "The shared state reads what is used, and there are no budgets. Put the arms in "
                "a Coupled with theirs."
            ) from error
        for outcome in outcomes:
            if not isinstance(outcome, tuple | list) or len(outcome) != 2:
                raise ModelError(
                    f"At {value!r}, with used={used!r}, step gave {outcome!r}. It must give "
                    "(probability, next value) pairs."
                )
            yield outcome[0], outcome[1], 0

    try:
        return replace(build(shared.initial, uses, step), cost_parts={})
    except ModelError as error:
        raise ModelError(
            f"In the shared state, whose action is each budget's use: {error}"
        ) from error
    except Exception as error:
        error.add_note("That is the step of the Shared state, whose action is each budget's use.")
        raise


def _explored(arm: Conditional, values: list[Any], fitting: Callable[[Any, Any], bool]) -> MDP:
    def actions(state: Any) -> Iterator[_At]:
        for number, value in enumerate(values):
            own = [a for a in arm.offered(state, value) if fitting(a, value)]
            if not own:
                raise ModelError(
                    f"In {state!r}, at the shared value {value!r}, no action is within the "
                    "budgets. Add one that uses none, such as idling."
                )
            yield from (_At(action, number, value) for action in own)

    written: Any = arm.written

    def step(state: State, at: _At) -> Outcomes[Any]:
        return written.step(state, at.action, at.value)

    offers = actions if callable(written.actions) else list(actions(arm.roots[0]))
    return build(written.initial, offers, step, states=arm.states, rewards=written.rewards)


def _on_pairs(built: MDP, arm: Conditional, process: MDP) -> MDP:
    states = list(built.states) if callable(arm.written.actions) else arm.roots[:1]
    offers = dict.fromkeys(arm.offered(s, value) for s in states for value in process.states)
    actions = merge_orders(list(offers))  # with those that never fit, which budgets may name
    value = np.array([at.number for at in built.actions])[built.row_action]
    action = np.array([actions.index(at.action) for at in built.actions])[built.row_action]
    rows = np.lexsort((action, built.row_state, value))
    laid = _laid_out(built, rows, value[rows], process)
    return replace(laid, actions=actions, row_action=action[rows].astype(np.int32))


def _repeated(arm: MDP, process: MDP, fitting: Callable[[Any, Any], bool]) -> MDP:
    allowed = np.array([[fitting(a, value) for a in arm.actions] for value in process.states])
    value, rows = np.nonzero(allowed[:, arm.row_action])
    return _laid_out(arm, rows, value, process)


def _laid_out(source: MDP, rows: Ints, value: Ints, process: MDP) -> MDP:
    n, first = source.n_states, int(process.initial.states[0])
    start = Initial(source.initial.states + first * n, source.initial.weights)
    states = GivenStates(source.states, process.states)
    return _taken(source, rows, states, value * n, start)


def at_value(arm: MDP, value: int) -> MDP:
    """An arm on its own states, at one shared value."""
    states: Any = arm.states
    n = states.own.size
    rows = np.arange(arm.first_row[value * n], arm.first_row[(value + 1) * n])
    start = Initial(arm.initial.states % n, arm.initial.weights)
    return replace(
        _taken(arm, rows, states.own, np.full(len(rows), -value * n), start), origin=None
    )


def _taken(source: MDP, rows: Ints, states: StateSpace, shift: Ints, start: Initial) -> MDP:
    """The MDP of some rows, whose states and successors are each moved by a row's `shift`."""
    p = source.transitions[rows]
    index = index_type(max(p.nnz, states.size))
    targets = (p.indices + np.repeat(shift, np.diff(p.indptr))).astype(index)
    owner = source.row_state[rows] + shift
    return replace(
        source,
        states=states,
        first_row=np.searchsorted(owner, np.arange(states.size + 1)).astype(index),
        row_action=source.row_action[rows],
        transitions=sp.csr_array(
            (p.data, targets, p.indptr.astype(index)), (len(rows), len(states))
        ),
        cost=source.cost[rows],
        cost_parts={name: part[rows] for name, part in source.cost_parts.items()},
        initial=start,
        typed=_TypedRows(source, rows),
        system=None,
    )


@dataclass(frozen=True)
class _TypedRows:
    source: MDP
    rows: Ints

    def __call__(self) -> Fractions:
        whole, ends, rows = self.source.rational(), self.source.transitions.indptr, self.rows
        probability = [p for r in rows for p in whole.probability[ends[r] : ends[r + 1]]]
        return whole._replace(probability=probability, cost=[whole.cost[r] for r in rows])
