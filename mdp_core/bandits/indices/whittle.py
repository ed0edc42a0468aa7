"""Whittle and Gittins indices of a finite arm.

Whittle, "Restless bandits: activity allocation in a changing world"; Gittins, "Bandit processes and
dynamic allocation indices".
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from mdp_core.bandits.decomposition import moving
from mdp_core.bandits.identical_arms import require_coupled
from mdp_core.bandits.indices.grid_error import GridError
from mdp_core.bandits.indices.policy_path import ChargedArm
from mdp_core.bandits.indices.precision import reliably
from mdp_core.bandits.indices.switching import NonIndexability, Switching, switching
from mdp_core.bandits.indices.table import IndexTable
from mdp_core.model import MDP, Coupled, Model, Number, OutcomeTable, assemble
from mdp_core.model.family import Origin
from mdp_core.model.kinds import BuiltModel, Listed, ModelLike
from mdp_core.problem import Problem, built, with_stated_discount
from mdp_core.reductions.time_units import discount_rate_of, per_unit_time
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.exact import as_given

PASSIVE_NAMES = ("passive", "idle", "wait", "rest")


@dataclass(frozen=True, eq=False)
class Indices(IndexTable):
    """Whittle or Gittins indices: `indices[state]` is the charge at which its two actions tie."""

    model: MDP = field(repr=False)
    passive: Hashable
    active: Hashable
    discount: Number | None
    exact: bool
    witness: NonIndexability | None
    _switching: Switching = field(repr=False)
    problem: Problem | None = field(default=None, repr=False)
    uncapped: bool = False
    watches_all: bool = field(default=False, repr=False)  # and not only those far from a cap
    _grid: GridError | None = field(default=None, repr=False)

    @cached_property
    def _numbers(self) -> list[Number]:
        if self.witness:
            raise InputError(f"The arm is not indexable, so it has no indices: {self.witness}.")
        return self._switching.last_active()

    @property
    def values(self) -> np.ndarray:
        """The indices as floats, in the order of the arm's states."""
        return np.array(self._numbers, dtype=float)

    def __getitem__(self, state: Hashable) -> Number:
        return self._numbers[self.model.states.index(state)]

    def items(self) -> Iterator[tuple[Hashable, Number]]:
        return ((self.model.states[s], x) for s, x in enumerate(self._numbers))

    def passive_set(self, charge: Number) -> list[Hashable]:
        """The states that rest at `charge`; at its own index a state rests."""
        return [self.model.states[int(s)] for s in np.flatnonzero(~self._switching.active(charge))]

    def active_spells(self, state: Hashable) -> list[tuple[Number, Number]]:
        """The intervals of charge in which `state` is active, indexable arm or not."""
        edges = self._switching.edges[self.model.states.index(state)]
        return list(zip(edges[::2], [*edges[1::2], np.inf], strict=False))

    def _restricted(self, model: MDP, kept: list[int]) -> Indices:
        own = replace(self._switching, edges=[self._switching.edges[s] for s in kept])
        return replace(self, model=model, _switching=own, exact=False, problem=None, uncapped=True)

    def _paths(self) -> dict[Hashable, Switching]:
        return {self.active: self._switching}

    def _in_floats(self) -> Indices:
        return replace(self, exact=False, _switching=self._switching.rounded())


def arm_of(model: Coupled, k: int) -> Any:
    """Component k as an arm by itself. A shared value moves with it if it ignores the use, and
    otherwise stays as it is."""
    require_coupled(model, "component")
    if not (isinstance(k, Integral) and 0 <= k < len(model.components)):
        raise InputError(f"There is no arm {k!r}; the arms are 0 to {len(model.components) - 1}.")
    given = model.written.components[k] if model.timed and model.written else model.components[k]
    arm = moving(model, k) if model.shared and model.exogenous else given
    if given.origin and given.origin.family.caps:
        origin = given.origin if arm is given else _then(given.origin, partial(_moving_in, model))
    elif model.origin and model.origin.family.caps.keys() & set(arm.states.variables):
        origin = _then(model.origin, partial(arm_of, k=k))
    else:
        return arm
    arm = copy(arm)
    arm.origin = origin  # so that its caps are watched, and can grow
    return arm


def _moving_in(model: Coupled, arm: MDP) -> Any:
    return arm_of(model.with_components([arm]), 0)


def _then(origin: Origin, last: Callable[[Any], Any]) -> Origin:
    return replace(origin, then=partial(_followed, origin.then, last))


def _followed(
    first: Callable[[Any], Any] | None, last: Callable[[Any], Any], made: BuiltModel
) -> Model:
    return last(first(made) if first else made)


def posed_arm(
    given: Listed, discount: Number | None, exact: bool, rate: Number | None = None
) -> tuple[MDP, MDP, Number | None]:
    """The arm; the same with a charge counted per unit of time, and in fractions if they are
    wanted; and its discount."""
    asked = with_stated_discount(given, {"discount": discount, "discount_rate": rate})
    (arm, criterion), discount = canonicalise(given, **asked), asked["discount"]
    if arm.is_joint:
        raise InputError(
            f"An arm is one MDP, not a {type(arm).__name__}. Of a Coupled model, take "
            "model.components[k], or give whittle_indices component=k."
        )
    own = as_given(arm.flatten()).flat if exact else arm.flatten()
    if discount_rate_of(own, criterion.discount) is None:
        return own, own, discount
    return own, per_unit_time(own), criterion.discount


def passive_action(
    actions: Sequence[Hashable], passive: Hashable | None, active: Hashable | None = None
) -> Hashable:
    """The action given, or else the one whose name says so, or else the first."""
    if passive is not None:
        return passive
    others = [a for a in actions if a != active]
    if not others:
        raise InputError(f"An arm needs a passive action, but this one has only {active!r}.")
    return next((name for name in PASSIVE_NAMES if name in others), others[0])


def whittle_indices(
    arm: ModelLike,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    component: int | None = None,
    active: Hashable | None = None,
    passive: Hashable | None = None,
    exact: bool = False,
    uncapped: bool = False,
    tol: float | None = None,
    check_caps: bool = True,
) -> Indices:
    """Test indexability and find the Whittle index of every state.

    Without a discount, each index is the limit of the discounted ones. Of an arm with several
    actions, name the `active` one: it is weighed against `passive` alone. In continuous time the
    charge is per unit of time. With `uncapped`, the declared caps grow until these indices move
    by under `tol`, relatively: by default 1e-7.

    Of a `Coupled` model, name the `component`. Its indices depend on any shared value.

    On a grid of beliefs, each index has an estimated error in `errors`, and is a float even if it
    was found in fractions. `indexable` is None where that error could decide it.
    """
    arm, open_caps = built(arm)
    if component is not None:
        if exact and getattr(arm, "shared", None) is not None:
            raise InputError("Indices that depend on a shared value are in floats. Drop exact.")
        arm = arm_of(arm, component)
    options: Any = {"discount": discount, "active": active, "passive": passive, "check_caps": False}
    problem = Problem(whittle_indices, arm, options | {"discount_rate": discount_rate}, by_arm=True)
    shown, arm, discount = posed_arm(arm, discount, exact, discount_rate)
    passive = passive_action(arm.actions, passive, active)
    rests = arm.row_action == arm.action_number(passive)
    if active is None:
        others = [a for a in arm.actions if a != passive]
        if len(others) != 1:
            raise InputError(
                f"A Whittle index weighs two actions, but this arm has {list(arm.actions)}. "
                "Name the active one (--active), or ask for partial indices."
            )
        active = others[0]
    if active == passive:
        raise InputError(f"The active and the passive action are both {active!r}.")
    works = arm.row_action == arm.action_number(active)
    keep = rests | works
    stranded = np.flatnonzero(np.bincount(arm.row_state[keep], minlength=arm.n_states) == 0)
    if stranded.size:
        where = arm.states.describe(int(stranded[0]))
        raise InputError(f"In {where}, neither {passive!r} nor {active!r} is allowed.")

    def task(charged: ChargedArm) -> tuple[list[Switching], None]:
        return [switching(charged, works[keep])], None

    (found,), _ = reliably(task, arm, discount, exact, None if keep.all() else keep)
    witness = found.witness(arm, active)
    indices = Indices(shown, passive, active, discount, exact, witness, found, problem)
    return indices.finished(uncapped, tol, check_caps, open_caps)


def gittins_indices(
    arm: ModelLike,
    *,
    discount: Number | None = None,
    discount_rate: Number | None = None,
    active: Hashable | None = None,
    exact: bool = False,
    uncapped: bool = False,
    tol: float | None = None,
    check_caps: bool = True,
) -> Indices:
    """The Gittins indices of a rested arm: it moves by `active`, and rests frozen and for free.

    The index is the best discounted reward per discounted step; a cost counts as a loss.
    """
    options: Any = {"discount": discount, "discount_rate": discount_rate, "active": active}
    arm, open_caps = built(arm)
    problem = Problem(gittins_indices, arm, options | {"check_caps": False}, by_arm=True)
    shown, arm, discount = posed_arm(arm, discount, exact, discount_rate)
    if active is None and len(arm.actions) > 1:
        others = [a for a in arm.actions if a != passive_action(arm.actions, None)]
        if len(others) > 1:
            raise InputError(f"Name the action that plays the arm, one of {list(arm.actions)}.")
        active = others[0]
    rows = np.flatnonzero(arm.row_action == (0 if active is None else arm.action_number(active)))
    moves, still = arm.transitions[rows], np.arange(arm.n_states)
    counts = np.diff(moves.indptr)

    def numbers(probability: np.ndarray, cost: np.ndarray) -> tuple[Any, Any]:
        chosen = np.repeat(np.isin(np.arange(cost.size), rows), np.diff(arm.transitions.indptr))
        paid = np.concatenate([still * 0, np.repeat(cost[rows], counts)])
        return np.concatenate([still * 0 + 1, probability[chosen]]), {"cost": paid}

    rested = assemble(
        OutcomeTable(
            arm.states,
            ("passive", "active"),
            np.concatenate([still, np.repeat(arm.row_state[rows], counts)]),
            np.repeat([0, 1], [still.size, moves.nnz]),
            np.concatenate([still, moves.indices]),
            *numbers(arm.transitions.data, arm.cost),
        ),
        typed=lambda: numbers(*(np.array(x, dtype=object) for x in arm.rational()[:2])),
    )
    indices = replace(whittle_indices(rested, discount=discount, exact=exact), problem=problem)
    rested.origin = shown.origin  # which says where the caps are
    return indices.finished(uncapped, tol, check_caps, open_caps)
