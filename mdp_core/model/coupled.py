"""Components tied by budgets on their joint action, and perhaps by a shared state or a clock."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import add, methodcaller, mul
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

import mdp_core.model.coupled_transitions as joint
from mdp_core.model.budgets import USE_INDICES, Allowance, Budget, Use, by_use
from mdp_core.model.by_pairs import ByPairs
from mdp_core.model.clock import Clock
from mdp_core.model.continuous_time import NO_STAGES
from mdp_core.model.coupled_components import made_finite, require_schedulable
from mdp_core.model.coupled_fractions import TypedJoint
from mdp_core.model.cuts import Listing, keep_listing, reading_laws
from mdp_core.model.description import coupling, describing
from mdp_core.model.family import Origin
from mdp_core.model.mdp import (
    MDP,
    Initial,
    PolicyArray,
    require_part,
    some_actions,
    with_costs_times,
)
from mdp_core.model.shared_clock import shared_clock, stepped
from mdp_core.model.shared_state import Shared
from mdp_core.model.shared_state_layout import at_value
from mdp_core.model.states import Action, ProductStates
from mdp_core.runtime.display import Facts, model_html
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import count_text, limits, require_memory
from mdp_core.runtime.numbers import Ints, Mask, Number, Vector, index_type

if TYPE_CHECKING:
    import sparse

_BLOCK = 2**18  # (state, action) pairs expanded at a time


@dataclass(frozen=True)
class _Written:
    """The user's own arguments, where the components had to be made from them."""

    components: tuple[Any, ...]
    budgets: tuple[Budget, ...]
    shared: Shared | None
    then: Callable[[Any], Any] | None = None

    def __reduce__(self) -> Any:  # the user's functions need not travel with the model
        return type(None), ()


class Coupled(ByPairs):
    """A weakly coupled MDP, such as a restless bandit: components whose costs add, and whose joint
    action is limited by budgets.

    MDPs all move in each step, independently but for a `shared` state; `ContinuousTime` models
    move one at a time. A joint state or action is a tuple with one entry for each component, and a
    state ends with the shared value. Nothing joint is enumerated until it is asked for, so a
    system may be far too large to solve.
    """

    is_joint = True
    clock: Clock | None = None
    shared: MDP | None = None  # its states are the shared values, and its actions the budgets' uses
    written: _Written | None = None

    def __init__(
        self,
        components: Iterable[Any],
        budgets: Iterable[Budget] = (),
        *,
        shared: Shared | None = None,
    ):
        given = tuple(limits.listed("components", components, "The system"))
        budgets = (budgets,) if isinstance(budgets, Budget) else tuple(budgets)
        self.origin: Origin | None = None
        if describing.get():
            self.description = coupling(given, budgets, shared)
            return
        with reading_laws() as read:  # arms that take a shared value are explored only now
            parts, process, timed = made_finite(given, budgets, shared)
        tabulated = tuple(budget.tabulated(process.states if process else ()) for budget in budgets)
        self._hold(parts, tabulated, process)
        if read.cuts:
            keep_listing(self.states, Listing(tuple(read.cuts)))
        require_schedulable(self)
        if timed:
            self.clock = shared_clock(self)
        if timed or process:
            self.written = _Written(given, budgets, shared)

    def _hold(self, parts: Iterable[MDP], budgets: tuple[Budget, ...], shared: MDP | None) -> None:
        self.components, self.budgets, self.shared = tuple(parts), budgets, shared
        self.factors = (*self.components, shared) if shared else self.components
        self.allowance = Allowance(budgets, len(self.components))
        self.sign = self.components[0].sign
        own: list[Any] = [part.states for part in self.components]
        self.states = ProductStates(
            [space.own for space in own] if shared else own, shared.states if shared else None
        )
        self.shape = self.states.shape
        self.n_states = self.states.size

    @classmethod
    def of(
        cls,
        components: Iterable[MDP],
        budgets: tuple[Budget, ...],
        shared: MDP | None,
        clock: Clock | None,
    ) -> "Coupled":
        """From what a `Coupled` holds, unchecked."""
        made = cls.__new__(cls)
        made._hold(components, budgets, shared)
        made.origin, made.clock = None, clock
        return made

    def with_components(self, components: Iterable[MDP]) -> "Coupled":
        """With other numbers for the same states and actions."""
        return self.of(components, self.budgets, self.shared, self.clock)

    def remade(self, change: Callable[[Any], Any]) -> "Coupled | None":
        """With a change to each component as the user gave it; None if those are not at hand."""
        if self.written is None and (self.shared or self.timed):
            return None
        given = self.written.components if self.written else self.components
        changed = {part: change(part) for part in dict.fromkeys(given)}
        if all(new is part for part, new in changed.items()):
            return self
        if self.written is None:
            return self.with_components(map(changed.__getitem__, given))
        made = Coupled(
            map(changed.__getitem__, given), self.written.budgets, shared=self.written.shared
        )
        return self.written.then(made) if self.written.then else made

    def _repr_html_(self) -> str:
        return model_html(self)

    def outline(self) -> Facts:
        return [
            ("components", len(self.components)),
            ("budgets", "; ".join(budget.text for budget in self.budgets) or None),
            ("shared values", self.shared and self.shared.n_states),
            ("time", "continuous" if self.timed else None),
        ]

    def by_time(self, policy: PolicyArray, power: int = 1) -> PolicyArray:
        return policy

    @property
    def fingerprint(self) -> str:
        """Equal for models with the same labels, numbers and budgets."""
        rates = [str(part.clock) for part in self.components if self.timed]
        return " ".join([*(part.fingerprint for part in self.factors), repr(self.budgets), *rates])

    def __repr__(self) -> str:
        return (
            f"<Coupled: {len(self.components)} components, {count_text(self.n_states)} states, "
            f"{len(self.budgets)} budgets>"
        )

    @property
    def parts(self) -> tuple[str, ...]:
        """Names of the cost parts."""
        return tuple(dict.fromkeys(name for part in self.components for name in part.parts))

    # A shared clock

    @property
    def timed(self) -> bool:
        return self.clock is not None

    def in_steps(self, criterion: str, discount_rate: Number | None = None) -> "Coupled":
        """The system that answers for this one under the criterion of that name."""
        if self.clock is None or not self.clock.real_time or criterion == "average":
            return self
        if criterion == "horizon":
            raise InputError(f"{NO_STAGES} Use a discount or a goal.")
        clock, step = stepped(self.clock, discount_rate)
        scaled = {part: with_costs_times(part, step) for part in set(self.components)}
        made = self.of(map(scaled.__getitem__, self.components), self.budgets, None, clock)
        again = methodcaller("in_steps", criterion, discount_rate)
        made.origin = self.origin and replace(self.origin, then=again)
        made.written = self.written and replace(self.written, then=again)
        return made

    # A shared state

    @property
    def n_values(self) -> int:
        return self.shared.n_states if self.shared else 1

    @cached_property
    def shared_uses(self) -> Ints:
        """The shared state's actions in whole units: (actions, budgets)."""
        uses = [self.allowance.whole(used) for used in (self.shared.actions if self.shared else ())]
        return np.array(uses, dtype=np.int64).reshape(len(uses), len(self.budgets))

    @cached_property
    def exogenous(self) -> bool:
        """Whether the shared state ignores what is used."""
        if self.shared is None:
            return True
        p = self.shared.transitions
        return not (p != p[self.shared.first_row[self.shared.row_state]]).nnz

    def given(self, value: int) -> tuple[MDP, ...]:
        """The components on their own states, at the shared value of this number."""
        if self.shared is None:
            return self.components
        own = {part: at_value(part, value) for part in set(self.components)}
        return tuple(own[part] for part in self.components)

    # Budgets, in whole units

    @cached_property
    def usage(self) -> list[Ints]:
        """For each component, what each of its actions draws on the budgets: (actions, budgets)."""
        own = {part: self.allowance.usage(part.actions) for part in set(self.components)}
        return [own[part] for part in self.components]

    @cached_property
    def capacities(self) -> Ints:
        """(shared values, budgets)."""
        values = self.shared.states if self.shared else [None]
        limits = [self.allowance.capacity(value) for value in values]
        return np.array(limits, dtype=np.int64).reshape(self.n_values, len(self.budgets))

    @cached_property
    def capacity(self) -> Ints:
        return self.capacities.max(axis=0)

    @property
    def exact(self) -> Mask:
        return np.array(self.allowance.exact, dtype=bool)

    @property
    def units(self) -> Vector:
        """What one whole unit of each budget is to the user."""
        return 1 / np.array(self.allowance.scales, dtype=np.float64)

    @cached_property
    def _use_numbers(self) -> dict[Use, int]:
        return {tuple(use): k for k, use in enumerate(self.shared_uses.tolist())}

    def _is_allowed(self, use: Use) -> bool:
        if self.shared:
            return use in self._use_numbers
        return self.allowance.meets(use, tuple(self.capacity.tolist()))

    def fold_actions(
        self, values: Sequence[Any], start: Any, extend: Any, merge: Any
    ) -> dict[Use, Any]:
        """A fold over the joint actions, from a value for each action of each component."""
        options = (
            zip(map(tuple, usage.tolist()), own, strict=True)
            for usage, own in zip(self.usage, values, strict=True)
        )
        found = by_use(options, tuple(self.capacity.tolist()), start, extend, merge)
        return {use: value for use, value in found.items() if self._is_allowed(use)}

    # Joint actions

    @cached_property
    def n_actions(self) -> int:
        return sum(self.fold_actions([[1] * len(own) for own in self.usage], 1, mul, add).values())

    @cached_property
    def factor_table(self) -> Ints:
        """Each joint action's action numbers, (joint actions, factors), in dictionary order."""
        what = f"Listing {count_text(self.n_actions)} joint actions"
        require_memory(self.n_actions * 40 * len(self.components), what, USE_INDICES)
        table, used = np.zeros((1, 0), dtype=np.int64), np.zeros((1, len(self.budgets)), np.int64)
        least = np.where(self.exact, self.capacities.min(axis=0), 0)
        to_come = sum(usage.max(axis=0) for usage in self.usage)
        for usage in self.usage:
            after, to_come = used[:, None] + usage, to_come - usage.max(axis=0)
            hopeful = (after <= self.capacity) & (after + to_come >= least)
            prefix, action = np.nonzero(hopeful.all(axis=2))
            table, used = np.column_stack((table[prefix], action)), after[prefix, action]
        if self.shared:
            numbers = np.array([self._use_numbers.get(tuple(use), -1) for use in used.tolist()])
            table = np.column_stack((table, numbers))[numbers >= 0]
        return np.ascontiguousarray(table)

    @cached_property
    def action_table(self) -> Ints:
        """The components' columns of `factor_table`."""
        return np.ascontiguousarray(self.factor_table[:, : len(self.components)])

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

    def action_number(self, action: Action) -> int:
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
        starts = [part.initial for part in self.factors]
        require_memory(16 * math.prod(len(s.states) for s in starts), "The initial distribution")
        states, weights = np.zeros(1, dtype=np.int64), np.ones(1)
        for size, start in zip(self.shape, starts, strict=True):
            states = (states[:, None] * size + start.states % size).reshape(-1)
            weights = np.outer(weights, start.weights).reshape(-1)
        return Initial(states, weights)

    def _require_numbers(self) -> None:
        if self.n_states >= 2**63:
            raise TooLargeError(
                f"{count_text(self.n_states)} joint states are too many to number. {USE_INDICES}."
            )

    @cached_property
    def stack(self) -> joint.Stack:
        return joint.stack(self.factors, self.shape, self.clock and self.clock.rate)

    @property
    def cost_error(self) -> float:
        return sum(part.cost_error for part in self.components)

    @property
    def cost_terms(self) -> tuple[Vector, ...]:
        return tuple(part.cost for part in self.components)

    def stacked_costs(self, part: str | None) -> Vector:
        """The factors' costs by row, one after another, as `stack` numbers the rows."""
        require_part(part, self.parts)
        return np.concatenate(
            [
                own.part(part) if part in (None, *own.parts) else np.zeros(len(own.cost))
                for own in self.factors
            ]
        )

    def pair_costs(self, states: Ints, actions: Ints, part: str | None = None) -> Vector:
        """The cost of each (state, action) pair, given by numbers; inf where not allowed."""
        self._require_numbers()
        cost = self.stacked_costs(part)
        return joint.measure(self.stack, self.factor_table, states, actions, cost)[1]

    def pair_transitions(self, states: Ints, actions: Ints) -> sp.csr_array:
        """A row of transition probabilities for each pair; empty where not allowed."""
        self._require_numbers()
        return joint.transitions(self.stack, self.factor_table, states, actions)

    def successors(self, states: Ints, actions: Ints) -> Ints:
        """Where the pairs may lead, all together and with repeats."""
        self._require_numbers()
        return joint.outcomes(self.stack, self.factor_table, states, actions)[1]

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

    def flat_bytes(self, n_states: int | None = None) -> int:
        """About how much memory `flatten` needs at its peak."""
        outcomes = np.ones(self.n_actions)
        for k, part in enumerate(self.factors):
            lengths = np.bincount(part.row_action, np.diff(part.transitions.indptr), part.n_actions)
            mean = (lengths / part.n_states)[self.factor_table[:, k]]
            outcomes = outcomes + (mean - 1).clip(min=0) if self.timed else outcomes * mean
        per_state = 20 * outcomes.sum() + (64 + 8 * len(self.parts)) * self.n_actions
        return (n_states or self.n_states) * math.ceil(per_state)

    def flatten(self) -> MDP:
        """The same model as one sparse `MDP`, with the same states and actions."""
        what = f"Flattening {count_text(self.n_states)} states"
        require_memory(100 * self.n_states, what, USE_INDICES)
        require_memory(self.flat_bytes(), what, USE_INDICES)
        state, action = np.nonzero(np.isfinite(self.costs()))
        p = self.pair_transitions(state, action)
        first_row = np.searchsorted(state, np.arange(self.n_states + 1))
        return MDP(
            self.states,
            self.actions,
            first_row.astype(index_type(max(p.nnz, self.n_states))),
            action.astype(np.int32),
            p,
            self.pair_costs(state, action),
            {name: self.pair_costs(state, action, name) for name in self.parts},
            self.initial,
            self.sign,
            typed=TypedJoint(self, state, action),
            clock=self.clock,
        )

    def transition_tensor(self) -> "sparse.COO":
        """That of `flatten()`: (state, action, next state), as an array of the `sparse` package."""
        return self.flatten().transition_tensor()
