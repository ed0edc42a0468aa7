"""Limits on a joint action: as the user writes them, and in whole numbers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from numbers import Real
from operator import add, le
from typing import Any, TypeAlias, TypeVar

import numpy as np

from mdp_core.model.states import Action
from mdp_core.runtime.display import listed
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.numbers import Ints, Number, short_fraction

Use = tuple[int, ...]  # of each budget, in its own whole units
USE_INDICES = "Use fewer or smaller components, or an index policy with the relaxed bound"
_MOST_USES = 10**5  # different totals that are kept apart
_FINEST = 10**6  # units into which the largest weight may have to be cut
_Value = TypeVar("_Value")
Limit: TypeAlias = Number | Callable[[Any], Number]  # or a function of the shared value


@dataclass(frozen=True)
class ByValue:
    """A limit that depends on the shared value, as a table: it can be compared and saved."""

    limits: dict[Any, Any]

    def __call__(self, value: object) -> Any:
        return self.limits[value]

    def __hash__(self) -> int:
        return hash(frozenset(self.limits.items()))


@dataclass(frozen=True, init=False, repr=False)
class Budget:
    """In each step, `at_most` or `exactly` so many components take one of `actions`.

    If `actions` maps actions to weights, the limit is on the sum of the weights. A limit may be a
    function of the shared value.
    """

    actions: tuple[Any, ...]
    at_most: Any
    exactly: Any
    weights: tuple[Any, ...]

    def __init__(
        self,
        actions: Iterable[Action] | Mapping[Any, Number],
        at_most: Limit | None = None,
        *,
        exactly: Limit | None = None,
    ):
        if isinstance(actions, str):
            raise InputError(f"A budget takes a list of actions, such as [{actions!r}].")
        if (at_most is None) == (exactly is None):
            raise InputError("Give a budget one limit: at_most, or exactly.")
        labels = tuple(actions)
        weights = [
            _amount(actions[a], f"The weight of {a!r}") if isinstance(actions, Mapping) else 1
            for a in labels
        ]
        own = {"actions": labels, "weights": tuple(weights), "exactly": exactly}
        vars(self).update(own)
        limit = at_most if exactly is None else exactly
        limit = limit if callable(limit) else self._checked(limit, "")
        vars(self).update(at_most=limit, exactly=None if exactly is None else limit)

    @property
    def _word(self) -> str:
        return "at_most" if self.exactly is None else "exactly"

    @property
    def _is_weighted(self) -> bool:
        return any(weight != 1 for weight in self.weights)

    def _checked(self, limit: Any, where: str) -> Any:
        if self._is_weighted or where:  # a level of 2.5 allows two
            return _amount(limit, self._word + where)
        if not (_is_amount(limit) and limit % 1 == 0):
            raise InputError(f"{self._word} is {limit!r}; give a whole number, 0 or more.")
        return int(limit)

    def weight(self, action: Action) -> Any:
        return self.weights[self.actions.index(action)] if action in self.actions else 0

    def limit(self, value: object = None) -> Any:
        if not callable(self.at_most):
            return self.at_most
        return self._checked(self.at_most(value), f", at the shared value {value!r},")

    def admits(self, joint_action: Iterable[Any]) -> bool:
        """Where the limit is a number."""
        used = sum(map(self.weight, joint_action))
        return bool(used <= self.at_most if self.exactly is None else used == self.exactly)

    def tabulated(self, values: Iterable[Any]) -> "Budget":
        if not callable(self.at_most):
            return self
        table = ByValue({value: self.limit(value) for value in values})
        return Budget(dict(zip(self.actions, self.weights, strict=True)), **{self._word: table})

    @property
    def text(self) -> str:
        limit = "limit(shared value)" if callable(self.at_most) else self.at_most
        terms = [f"{a} × {w}" for a, w in zip(self.actions, self.weights, strict=True)]
        what = listed(terms if self._is_weighted else self.actions)
        return f"{self._word.replace('_', ' ')} {limit} of {what}"

    def __repr__(self) -> str:  # fingerprints hold it, and so do the checkpoints that users keep
        weights = dict(zip(self.actions, self.weights, strict=True))
        actions = weights if self._is_weighted else self.actions
        return f"Budget(actions={actions!r}, {self._word}={self.at_most!r})"


def _is_amount(number: object) -> bool:
    return isinstance(number, Real | np.bool_) and 0 <= float(number) < math.inf


def _amount(number: Number, what: str) -> int | Fraction:
    if not _is_amount(number):
        raise InputError(f"{what} is {number!r}; give a finite number, 0 or more.")
    return _plain(short_fraction(int(number) if number % 1 == 0 else number))


def _plain(number: Fraction) -> int | Fraction:
    return int(number) if number.denominator == 1 else number


class Allowance:
    """Some budgets in whole units, for so many components."""

    def __init__(self, budgets: Sequence[Budget], components: int):
        self.budgets, self.components = budgets, components
        self.exact = tuple(budget.exactly is not None for budget in budgets)
        self.scales = [math.lcm(*(Fraction(w).denominator for w in b.weights)) for b in budgets]
        for budget, scale in zip(budgets, self.scales, strict=True):
            if scale * max(budget.weights, default=0) > _FINEST:
                raise InputError(
                    f"The weights of {listed(budget.actions)} are not whole multiples of a unit "
                    f"that is at least 1/{_FINEST:,} of the largest. Round or rescale them."
                )

    def use(self, action: Action) -> Use:
        pairs = zip(self.budgets, self.scales, strict=True)
        return tuple(int(budget.weight(action) * scale) for budget, scale in pairs)

    def usage(self, actions: Sequence[Any]) -> Ints:
        shape = len(actions), len(self.budgets)
        return np.array(list(map(self.use, actions)), dtype=np.int64).reshape(shape)

    def used(self, use: Iterable[int]) -> tuple[Any, ...]:
        """In the user's own units."""
        return tuple(_plain(Fraction(int(n), s)) for n, s in zip(use, self.scales, strict=True))

    def whole(self, used: Iterable[Any]) -> Use:
        return tuple(int(n * scale) for n, scale in zip(used, self.scales, strict=True))

    def capacity(self, value: object = None) -> Use:
        """No more than all components could use; an exact limit that none can meet is 1 more."""
        found = []
        for budget, scale, exact in zip(self.budgets, self.scales, self.exact, strict=True):
            limit = budget.limit(value) * scale
            most = int(self.components * scale * max(budget.weights, default=0))
            found.append(most + 1 if exact and (limit % 1 or limit > most) else min(limit, most))
        return tuple(map(math.floor, found))

    def meets(self, use: Use, capacity: Use) -> bool:
        limits = zip(use, capacity, self.exact, strict=True)
        return all(n == most if exact else n <= most for n, most, exact in limits)


def fits(use: Use, capacity: Use) -> bool:
    return all(map(le, use, capacity))


def by_use(
    options: Iterable[Iterable[tuple[Use, _Value]]],
    capacity: Use,
    start: _Value,
    extend: Callable[[_Value, _Value], _Value],
    merge: Callable[[_Value, _Value], _Value],
) -> dict[Use, _Value]:
    """Fold over all ways to take one option of each component, for each total that fits."""
    found = {(0,) * len(capacity): start}
    for own in options:
        before, found = found, {}
        for use, value in own:
            for total, so_far in before.items():
                if fits(total := tuple(map(add, total, use)), capacity):
                    both = extend(so_far, value)
                    found[total] = merge(found[total], both) if total in found else both
        if len(found) > _MOST_USES:
            raise TooLargeError(f"There are too many joint actions to list. {USE_INDICES}.")
    return found


def totals(menus: Iterable[Iterable[Use]], capacity: Use) -> list[Use]:
    """What one use from each menu can add up to, within the capacity."""
    return sorted(by_use(([(use, 0) for use in menu] for menu in menus), capacity, 0, add, add))


@dataclass(frozen=True)
class _Worst:
    totals: frozenset[Use]
    states: tuple[int, ...]


def unmet(
    menus: Sequence[Mapping[frozenset[Use], int]], allowance: Allowance, capacity: Use
) -> tuple[int, ...] | None:
    """A state of each component in which no joint action meets the exact budgets, if there is one.

    `menus[k]` maps each set of uses that component k is ever offered to one state that offers it.
    More choice never hurts, so only the least menus and the least sets of totals are followed.
    """
    total = (0,) * len(capacity)
    for own in menus:  # thousands of arms usually fill a budget with what they are always offered
        always = (tuple(map(add, total, use)) for use in frozenset.intersection(*own))
        total = max(
            (x for x in always if fits(x, capacity)), default=tuple(x + 1 for x in capacity)
        )
    if fits(total, capacity) and allowance.meets(total, capacity):
        return None
    worst = [_Worst(frozenset([(0,) * len(capacity)]), ())]
    for own in menus:
        least = [menu for menu in own if not any(other < menu for other in own)]
        found = {
            reached: replace(before, totals=reached, states=(*before.states, own[menu]))
            for before in worst
            for menu in least
            for reached in [frozenset(totals([before.totals, menu], capacity))]
        }
        if len(found) ** 2 > 100 * _MOST_USES:
            raise TooLargeError(
                "The actions on offer differ too much by state to tell whether the exact budgets "
                "can always be met. Offer the same actions everywhere, at a cost if need be."
            )
        worst = [case for key, case in found.items() if not any(other < key for other in found)]
    for case in worst:
        if not any(allowance.meets(use, capacity) for use in case.totals):
            return case.states
    return None
