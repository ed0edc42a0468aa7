"""Components that move independently, tied by budgets on their joint action."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import mdp_core.model.joint as joint
from mdp_core.base.display import Facts, listed, model_html
from mdp_core.base.errors import AccuracyWarning, InputError, ModelError, TooLargeError, warn
from mdp_core.base.limits import count_text, limits, require_memory
from mdp_core.base.numbers import Ints, Vector, index_type
from mdp_core.model.description import coupling, describing
from mdp_core.model.family import Origin
from mdp_core.model.mdp import MDP, Fractions, Initial, forbidden, policy_entries, some_actions
from mdp_core.model.states import ProductStates, SelectedStates

_BLOCK = 2**18  # (state, action) pairs expanded at a time
USE_INDICES = "Use fewer or smaller components, or an index policy with the relaxed bound"


@dataclass(frozen=True, init=False)
class Budget:
    """In each step, at most `at_most` components take one of `actions`."""

    actions: tuple[Any, ...]
    at_most: int

    def __init__(self, actions: Iterable[Any], at_most: int):
        if isinstance(actions, str):
            raise InputError(f"A budget takes a list of actions, such as [{actions!r}].")
        if not isinstance(at_most, Real) or not (at_most >= 0 and at_most % 1 == 0):
            raise InputError(f"at_most is {at_most!r}; give a whole number, 0 or more.")
        object.__setattr__(self, "actions", tuple(actions))
        object.__setattr__(self, "at_most", int(at_most))


class Coupled:
    """Component MDPs that move at the same time and independently, and whose costs add.

    A joint state or action is a tuple with one entry for each component. Nothing joint is
    enumerated until it is asked for, so a system may be far too large to solve.
    """

    is_joint = True
    clock = None

    def __init__(self, components: Iterable[MDP], budgets: Iterable[Budget] = ()):
        self.components = tuple(limits.listed("components", components, "The system"))
        self.budgets = (budgets,) if isinstance(budgets, Budget) else tuple(budgets)
        self.origin: Origin | None = None
        if describing.get():
            self.description = coupling(self.components, self.budgets)
            return
        self._validate()
        if len(self.components) > 1 and any(part.clock for part in self.components):
            warn(
                "Some components are uniformised from continuous time. Coupled moves them all at "
                "once, each by its own rate, where in continuous time one moves at a time: its "
                "optimum and its policies' costs are not those of the system. Write the system "
                "as one ContinuousTime model."
            )
        self.sign = self.components[0].sign
        self.states = ProductStates([part.states for part in self.components])
        self.shape = self.states.shape
        self.n_states = self.states.size

    def _validate(self) -> None:
        if not self.components or not all(isinstance(part, MDP) for part in self.components):
            timed = any(hasattr(part, "uniformise") for part in self.components)
            raise InputError(
                "Coupled takes a list of one or more MDPs, then a list of budgets."
                + timed * " In continuous time, write the whole system as one model."
            )
        if not all(isinstance(budget, Budget) for budget in self.budgets):
            raise InputError("Give each budget as Budget(actions, at_most).")
        if len({part.sign for part in self.components}) > 1:
            raise ModelError("Some components have costs and others rewards. Use one kind.")
        firsts = {part: k for k, part in reversed(list(enumerate(self.components)))}
        known = list(dict.fromkeys(a for part in reversed(firsts) for a in part.actions))
        for action in (a for budget in self.budgets for a in budget.actions if a not in known):
            raise ModelError(f"A budget names the action {action!r}, but {some_actions(known)}.")
        for part, k in reversed(firsts.items()):
            usage = self.usage[k]
            free = usage[part.row_action].sum(axis=1) == 0
            can_rest = np.logical_or.reduceat(free, part.first_row[:-1])
            if not can_rest.all():
                raise ModelError(
                    f"In component {k}, {part.states.describe(np.argmin(can_rest))}: every action "
                    "uses a budget. Add one that uses none, such as idling."
                )

    def _repr_html_(self) -> str:
        return model_html(self)

    def outline(self) -> Facts:
        budgets = [f"at most {b.at_most} of {listed(b.actions)}" for b in self.budgets]
        return [("components", len(self.components)), ("budgets", "; ".join(budgets) or None)]

    def with_components(self, components: Iterable[MDP]) -> "Coupled":
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # given before
            return Coupled(components, self.budgets)

    def by_time(self, policy: Any, power: int = 1) -> Any:
        return policy

    @property
    def fingerprint(self) -> str:
        """Equal for models with the same labels, numbers and budgets."""
        return " ".join([*(part.fingerprint for part in self.components), repr(self.budgets)])

    def __repr__(self) -> str:
        return (
            f"<Coupled: {len(self.components)} components, {count_text(self.n_states)} states, "
            f"{len(self.budgets)} budgets>"
        )

    @cached_property
    def usage(self) -> list[Ints]:
        """For each component, which budgets each of its actions draws on: (actions, budgets)."""
        own = {
            part: np.array([[a in b.actions for b in self.budgets] for a in part.actions], np.int64)
            for part in set(self.components)
        }
        return [own[part] for part in self.components]

    @cached_property
    def capacity(self) -> Ints:
        most = len(self.components)
        return np.array([min(budget.at_most, most) for budget in self.budgets], dtype=np.int64)

    @property
    def parts(self) -> tuple[str, ...]:
        """Names of the cost parts."""
        return tuple(dict.fromkeys(name for part in self.components for name in part.parts))

    @cached_property
    def n_actions(self) -> int:
        ways = Counter({tuple(self.capacity.tolist()): 1})
        for usage in self.usage:
            after: Counter[tuple[int, ...]] = Counter()
            for (room, count), uses in product(ways.items(), usage.tolist()):
                left = tuple(have - use for have, use in zip(room, uses, strict=True))
                if min(left, default=0) >= 0:
                    after[left] += count
            ways = after
            if len(ways) > 10**5:
                raise TooLargeError(f"There are too many joint actions to list. {USE_INDICES}.")
        return sum(ways.values())

    @cached_property
    def action_table(self) -> Ints:
        """Each joint action's action numbers, (joint actions, components), in dictionary order."""
        what = f"Listing {count_text(self.n_actions)} joint actions"
        require_memory(self.n_actions * 40 * len(self.components), what, USE_INDICES)
        table, left = np.zeros((1, 0), dtype=np.int64), self.capacity[None]
        for usage in self.usage:
            prefix, action = np.nonzero((left[:, None] >= usage).all(axis=2))
            table, left = np.column_stack((table[prefix], action)), left[prefix] - usage[action]
        return np.ascontiguousarray(table)

    @cached_property
    def actions(self) -> tuple[tuple[Any, ...], ...]:
        """The joint actions within the budgets."""
        labels = [part.actions for part in self.components]
        return tuple(
            tuple(own[a] for own, a in zip(labels, choice, strict=True))
            for choice in self.action_table.tolist()
        )

    @cached_property
    def _action_numbers(self) -> dict[tuple[Any, ...], int]:
        return {action: k for k, action in enumerate(self.actions)}

    def action_number(self, action: Any) -> int:
        key = tuple(action) if isinstance(action, list) else action
        if key not in self._action_numbers:
            raise InputError(
                f"{action!r} is not a joint action within the budgets; "
                f"{some_actions(self.actions)}."
            )
        return self._action_numbers[key]

    @cached_property
    def initial(self) -> Initial:
        self._require_numbers()
        starts = [part.initial for part in self.components]
        require_memory(16 * math.prod(len(s.states) for s in starts), "The initial distribution")
        states, weights = np.zeros(1, dtype=np.int64), np.ones(1)
        for size, start in zip(self.shape, starts, strict=True):
            states = (states[:, None] * size + start.states).reshape(-1)
            weights = np.outer(weights, start.weights).reshape(-1)
        return Initial(states, weights)

    def _require_numbers(self) -> None:
        if self.n_states >= 2**63:
            raise TooLargeError(
                f"{count_text(self.n_states)} joint states are too many to number. {USE_INDICES}."
            )

    @cached_property
    def stack(self) -> joint.Stack:
        self._require_numbers()
        return joint.stack(self.components)

    def stacked_costs(self, part: str | None) -> Vector:
        """The components' costs by row, one after another, as `stack` numbers the rows."""
        if part is not None and part not in self.parts:
            raise InputError(f"There is no cost part {part!r}; there are: {', '.join(self.parts)}.")
        return np.concatenate(
            [
                own.part(part) if part in (None, *own.parts) else np.zeros(len(own.cost))
                for own in self.components
            ]
        )

    def pair_costs(self, states: Ints, actions: Ints, part: str | None = None) -> Vector:
        """The cost of each (state, action) pair, given by numbers; inf where not allowed."""
        cost = self.stacked_costs(part)
        return joint.measure(self.stack, self.action_table, states, actions, cost)[1]

    def pair_transitions(self, states: Ints, actions: Ints) -> sp.csr_array:
        """A row of transition probabilities for each pair; empty where not allowed."""
        return joint.transitions(self.stack, self.action_table, states, actions)

    def _table(self, at: ArrayLike | None, values: Any) -> Vector:
        size, width = self.n_states if at is None else np.size(at), self.n_actions
        require_memory(8 * size * width, "A table of states by actions", "Ask for fewer states")
        states = np.arange(size) if at is None else np.asarray(at, dtype=np.int64)
        table = np.empty((size, width))
        step = max(_BLOCK // width, 1)
        for start in range(0, size, step):
            block = states[start : start + step]
            pairs = np.repeat(block, width), np.tile(np.arange(width), len(block))
            table[start : start + step] = values(*pairs).reshape(-1, width)
        return table

    def costs(self, at: ArrayLike | None = None, part: str | None = None) -> Vector:
        """One step's expected cost by state and action; inf where the action is not allowed."""
        return self._table(at, lambda states, actions: self.pair_costs(states, actions, part))

    def expect(self, h: Vector, at: ArrayLike | None = None) -> Vector:
        """E[h(next state)] by state and action; nan where the action is not allowed."""

        def values(states: Ints, actions: Ints) -> Vector:
            p = self.pair_transitions(states, actions)
            return np.where(np.diff(p.indptr) > 0, p @ h, np.nan)

        return self._table(at, values)

    def policy_cost(self, policy: Any, part: str | None = None) -> Vector:
        """One step's expected cost in each state, under a policy as `chain` takes it."""
        state, action, weight = policy_entries(policy)
        cost = self.pair_costs(state, action, part)
        if np.isinf(cost).any():
            raise forbidden(self, state[np.argmax(cost)], action[np.argmax(cost)])
        mixed = np.bincount(state, weight * cost, self.n_states) if policy.ndim == 2 else cost
        return np.asarray(mixed, dtype=np.float64)

    def chain(self, policy: Any) -> sp.csr_array:
        """The transition matrix under action numbers, or a (states, actions) array of chances."""
        state, action, weight = policy_entries(policy)
        p = self.pair_transitions(state, action)
        if not (lengths := np.diff(p.indptr)).all():
            raise forbidden(self, state[np.argmin(lengths)], action[np.argmin(lengths)])
        if policy.ndim == 1:
            return p
        shape = (self.n_states, len(state))
        return sp.csr_array(sp.csr_array((weight, (state, np.arange(len(state)))), shape) @ p)

    def flat_bytes(self, n_states: int | None = None) -> int:
        """About how much memory `flatten` needs at its peak."""
        outcomes = np.ones(self.n_actions)
        for k, part in enumerate(self.components):
            lengths = np.bincount(part.row_action, np.diff(part.transitions.indptr), part.n_actions)
            outcomes *= (lengths / part.n_states)[self.action_table[:, k]]
        per_state = 20 * outcomes.sum() + (64 + 8 * len(self.parts)) * self.n_actions
        return (n_states or self.n_states) * math.ceil(per_state)

    def flatten(self) -> MDP:
        """The same model as one sparse `MDP`, with the same states and actions."""
        what = f"Flattening {count_text(self.n_states)} states"
        require_memory(100 * self.n_states, what, USE_INDICES)
        require_memory(self.flat_bytes(), what, USE_INDICES)
        return self.restrict(None)

    def restrict(self, kept: Ints | None) -> MDP:
        """The `MDP` on rising state numbers that no action leaves; on all states if None."""
        numbers = np.arange(self.n_states) if kept is None else kept
        place, action = np.nonzero(np.isfinite(self.costs(numbers)))
        state = numbers[place]
        p, initial = self.pair_transitions(state, action), self.initial
        index = index_type(max(p.nnz, len(numbers)))
        if kept is not None:
            targets = np.searchsorted(kept, p.indices).astype(index)
            p = sp.csr_array((p.data, targets, p.indptr.astype(index)), (len(state), len(kept)))
            initial = Initial(np.searchsorted(kept, initial.states), initial.weights)
        return MDP(
            self.states if kept is None else SelectedStates(self.states, kept),
            self.actions,
            np.searchsorted(place, np.arange(len(numbers) + 1)).astype(index),
            action.astype(np.int32),
            p,
            self.pair_costs(state, action),
            {name: self.pair_costs(state, action, name) for name in self.parts},
            initial,
            self.sign,
            typed=_TypedProduct(self, state, action),
        )


@dataclass(frozen=True)
class _TypedProduct:
    model: Coupled
    state: Ints
    action: Ints

    def __call__(self) -> Fractions:
        parts = self.model.components
        typed = [part.rational() for part in parts]
        places = np.unravel_index(self.state, self.model.shape)
        choices = self.model.action_table[self.action].T
        rows = [part.row(s, a).tolist() for part, s, a in zip(parts, places, choices, strict=True)]
        bounds = [part.transitions.indptr.tolist() for part in parts]
        probability: list[Fraction] = []
        cost = []
        for pair in zip(*rows, strict=True):
            own = list(zip(typed, bounds, pair, strict=True))
            probability += _products([t.probability[b[row] : b[row + 1]] for t, b, row in own])
            cost.append(sum((t.cost[row] for t, _, row in own), Fraction()))
        return Fractions(probability, cost, _products([t.initial for t in typed]))


def _products(factors: Sequence[list[Fraction]]) -> list[Fraction]:
    return reduce(lambda left, right: [a * b for a in left for b in right], factors)
