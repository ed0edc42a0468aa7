"""A property is data, so that it can be tried in floats, in rationals and at other caps."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, field, replace
from typing import ClassVar

from mdp_core.model import Mask
from mdp_verify.arithmetic.action_sets import of_policy
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.trial import Trial


@dataclass(frozen=True)
class Property(ABC):
    statement: str
    action_field: str | None = field(default=None, kw_only=True)  # that it is about
    of_values: ClassVar[bool] = False

    @property
    def named(self) -> tuple[str, ...]:
        """The state variables that it runs along."""
        given = getattr(self, "variables", None) or getattr(self, "along", ())
        listed = given if isinstance(given, list | tuple) else [given]
        return tuple(name for name in listed if isinstance(name, str))

    def scope(self, numbers: Numbers) -> Mask | None:
        """The states that it speaks of, if not all."""
        return numbers.deciding

    @abstractmethod
    def trial(self, numbers: Numbers, region: Mask | None) -> Trial: ...

    def by_theorem(self, numbers: Numbers) -> Trial | None:
        """If it is true of a POMDP whatever the error in the values."""
        return None


class OfSomePolicy(Property):
    """Some choice among the optimal actions has a shape."""

    @abstractmethod
    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial: ...

    def of_every_choice(self, numbers: Numbers, region: Mask | None) -> bool:
        """Whether every choice from the sets has the shape, as a policy that mixes them must."""
        mixing = copy(numbers)
        mixing.sets = replace(numbers.sets, randomised=True)
        return not self.of_sets(mixing, region).violated

    def decided(self, numbers: Numbers, region: Mask | None) -> Trial:
        """An action that the bounds cannot rule out is no tie, unless it makes no difference."""
        found = self.of_sets(numbers, region)
        is_open = numbers.interpolated and not (found.violated or found.sure)
        if is_open and self.of_every_choice(numbers, region):
            return replace(found, sure=True, loose=None, margin=None)
        return found

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        found = self.decided(numbers, region)
        if found.violated or found.empty or not numbers.may_stall:
            return found
        own = copy(numbers)  # the solver's own policy does arrive
        own.sets = of_policy(numbers.source, numbers.deciding)
        if not (arrives := self.of_sets(own, region)).violated:
            arrives = replace(arrives, loose=found.loose) if numbers.interpolated else arrives
            return replace(arrives, margin=found.margin, sure=found.sure, tolerance=found.tolerance)
        doubt = (
            "Some choice among the tied actions has this shape, but ties form a cycle, so it may "
            "never arrive. Check a policy of your own, with evaluate()."
        )
        return replace(found, doubt=doubt)
