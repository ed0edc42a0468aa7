"""A property is data, so that it can be tried in floats, in rationals and at other caps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from mdp_core.model import Mask
from mdp_verify.backends.numbers import Numbers
from mdp_verify.trial import Trial


@dataclass(frozen=True)
class Property(ABC):
    statement: str

    @abstractmethod
    def trial(self, numbers: Numbers, region: Mask | None) -> Trial: ...
