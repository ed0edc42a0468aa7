"""A property is data, so that it can be tried in floats, in rationals and at other caps."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import dataclass, replace
from typing import ClassVar

from mdp_core.model import Mask
from mdp_verify.backends.action_sets import of_policy
from mdp_verify.backends.numbers import Numbers
from mdp_verify.trial import Trial


@dataclass(frozen=True)
class Property(ABC):
    statement: str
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


class OfSomePolicy(Property):
    """Some choice among the optimal actions has a shape."""

    @abstractmethod
    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial: ...

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        found = self.of_sets(numbers, region)
        if found.violated or found.empty or not numbers.may_stall:
            return found
        own = copy(numbers)  # the solver's own policy does arrive
        own.sets = of_policy(numbers.source, numbers.deciding)
        if not (arrives := self.of_sets(own, region)).violated:
            return replace(arrives, margin=found.margin, sure=found.sure, tolerance=found.tolerance)
        doubt = (
            "Some choice among the tied actions has this shape, but ties form a cycle, so it may "
            "never arrive. Check a policy of your own, with evaluate()."
        )
        return replace(found, doubt=doubt)
