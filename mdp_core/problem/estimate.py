"""What a method has found, and the attempts that led to it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from mdp_core.model.mdp import PolicyArray
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.stopping import Stop
from mdp_core.runtime.numbers import Vector

if TYPE_CHECKING:
    from mdp_core.linalg.poisson import Chain


class Attempt(NamedTuple):
    """One method's part in a solve. `detail` says on what it ran, or how it ended."""

    method: str
    iterations: int
    stop: Stop
    detail: str = ""


class Later(NamedTuple):
    """Within a horizon, the next stage's values, their errors, and the constant they leave out."""

    h: Vector
    errors: Vector
    offset: float


@dataclass(frozen=True)
class Estimate:
    """In state and action numbers, minimising. `gains` is None if constant."""

    h: Vector
    policy: PolicyArray
    bracket: Bracket
    iterations: int  # of all attempts
    stop: Stop
    last_method: str
    gains: Vector | None = None
    h_errors: Vector | None = None
    accurate: bool = True  # False if the gains of other states than the initial one are in doubt
    offset: float = 0.0  # what a cost offset adds to the answer; nothing here includes it
    later: Later | None = None
    chain: Chain | None = field(default=None, compare=False)  # the policy's, if worth keeping
    detail: str = ""
    earlier: tuple[Attempt, ...] = ()

    @property
    def attempts(self) -> tuple[Attempt, ...]:
        own = self.iterations - sum(attempt.iterations for attempt in self.earlier)
        return *self.earlier, Attempt(self.last_method, own, self.stop, self.detail)

    @property
    def method(self) -> str:
        """The attempts in words."""
        return ", then ".join(attempt.method + attempt.detail for attempt in self.attempts)

    def after(self, first: Estimate) -> Estimate:
        """As the continuation of a method that handed over."""
        earlier = (*first.attempts, *self.earlier)
        return replace(self, earlier=earlier, iterations=first.iterations + self.iterations)

    def noting(self, detail: str) -> Estimate:
        return replace(self, detail=self.detail + detail)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"chain": None}  # it is made again on demand
