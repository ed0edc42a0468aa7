"""Which states are at a cap, and the share of the time and of the cost that is spent in them."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache, partial
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.model.caps import tail_caps, variable_caps
from mdp_core.model.factored.model import Factored
from mdp_core.model.occupancy import Visits
from mdp_core.model.states import StateSpace
from mdp_core.runtime.numbers import Ints, Mask, Vector
from mdp_core.truncation.tails import cost_share_of_tails


class Shares(NamedTuple):
    """For each capped variable, and each tail: its `mass` is the probability that was cut off."""

    mass: dict[str, float]
    cost: dict[str, float]

    @property
    def largest(self) -> float:
        return max([*self.mass.values(), *self.cost.values()], default=0.0)

    def only(self, names: Iterable[str]) -> Shares:
        kept = set(names)
        return Shares(*({name: x for name, x in own.items() if name in kept} for own in self))


class Ends(NamedTuple):
    """The values at which a cap stops a variable; infinite on a side where none does."""

    floor: float
    top: float


def ends_of(states: StateSpace, name: str, cap: int, larger: StateSpace | None = None) -> Ends:
    """The ends of its range that move in the `larger` model; without one, those at ±`cap`."""
    column = states.column(name)
    low, high = column.min(), column.max()
    if larger is None:
        falls, rises = low < 0 and low <= 1 - abs(cap), high >= cap - 1
    else:
        falls, rises = (there := larger.column(name)).min() < low, there.max() > high
    return Ends(low if falls else -np.inf, high if rises else np.inf)


def _lines(states: StateSpace, name: str) -> Ints:
    """A number that states share if they differ in this variable alone."""
    line = np.zeros(states.size, dtype=np.int64)
    for other in set(states.variables) - {name}:
        if (column := states.column(other)).dtype == object:  # labels need have no order
            numbers: dict[object, int] = {}
            column = np.array([numbers.setdefault(x, len(numbers)) for x in column])
        values, own = np.unique(column, return_inverse=True)
        line = np.unique(line * len(values) + own, return_inverse=True)[1]
    return line


def _stopped(states: StateSpace, name: str, larger: StateSpace) -> Mask:
    """The states next to one, along this variable, that only the larger model has. So a cap on a
    sum is seen."""
    places, order = larger.places_of(states), np.argsort(larger.column(name), kind="stable")
    line = _lines(larger, name)
    order = order[np.argsort(line[order], kind="stable")]
    new = np.ones(larger.size, dtype=bool)
    new[places[places >= 0]] = False
    beside, joined = np.zeros(larger.size, dtype=bool), line[order[1:]] == line[order[:-1]]
    beside[order[:-1]] = joined & new[order[1:]]
    beside[order[1:]] |= joined & new[order[:-1]]
    return np.asarray(beside[places] | (places < 0))


def shares_at_caps(model: Model, occupancy: Iterable[Visits], larger: Any = None) -> Shares:
    """`larger` is the same model with larger caps, which shows what they stop."""
    if not (tails := tail_caps(model)):
        return _shares_of_variables(model, occupancy, larger)
    if isinstance(model, Factored):  # it is solved again, so the share of the cost need not tell
        cut = {name: cap.beyond for name, cap in tails.items()}
        own = _shares_of_variables(model, occupancy if variable_caps(model) else (), larger)
        return Shares(own.mass | cut, own.cost | cut)
    occupancy = list(occupancy)
    mass, cost = _shares_of_variables(model, occupancy, larger)
    for name, cap in tails.items():
        mass[name] = cap.beyond
        cost[name] = cost_share_of_tails(model, occupancy, cap.beyond, larger)
    return Shares(mass, cost)


def _shares_of_variables(model: Model, occupancy: Iterable[Visits], larger: Any) -> Shares:
    caps, owners = variable_caps(model), model.states.owners
    if larger is not None and larger.states.variables != model.states.variables:
        larger = None
    ends_in, ends = cache(ends_of), {}
    for variable, cap in caps.items():
        k, name = owners[variable]
        wider = larger and larger.factors[k].states
        ends[variable] = ends_in(model.factors[k].states, name, cap.value, wider)
    by_line = larger is not None and len(model.states.variables) > 1
    by_line = (
        by_line and isinstance(model, MDP) and model.beliefs is None
    )  # other caps list other beliefs

    def at_cap(visits: Visits, weights: Vector, name: str, own: Ends) -> Vector:
        """The sums of `weights` at the cap, and then everywhere."""
        column = visits.model.states.column(name, visits.states)
        there = (column <= own.floor) | (column >= own.top)
        if by_line and visits.model.states is model.states:
            there |= _stopped(model.states, name, larger.states)[visits.states]
        return np.array([weights @ there, weights.sum(axis=1)])

    owned: dict[int | None, list[str]] = {None: list(caps)}
    for variable in caps:
        owned.setdefault(owners[variable][0], []).append(variable)
    place = {variable: i for i, variable in enumerate(caps)}
    sums = np.zeros((len(caps), 2, 2))  # (at the cap, all) × (time, cost)
    last: tuple[Any, ...] = (None,) * 4
    for visits in occupancy:
        if not all(map(is_, visits[:4], last)):  # else it is one of a run of identical arms
            weights = np.array([visits.mass, visits.mass * np.abs(visits.costs())])
            last, summed = visits, cache(partial(at_cap, visits, weights))
        for variable in owned.get(visits.component, ()):
            name = variable if visits.component is None else owners[variable][1]
            sums[place[variable]] += summed(name, ends[variable])
    mass, cost = (sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], 1)).clip(max=1).T.tolist()
    return Shares(dict(zip(caps, mass, strict=True)), dict(zip(caps, cost, strict=True)))


def lower_half(model: Model) -> Mask:
    """The states within half of every cap, where it distorts little."""
    inner = np.ones(model.n_states, dtype=bool)
    for variable, cap in variable_caps(model).items():
        column = model.states.column(variable)
        inner &= (column >= -abs(cap.value) / 2) & ((column <= cap.value / 2) | (cap.value < 0))
    return inner
