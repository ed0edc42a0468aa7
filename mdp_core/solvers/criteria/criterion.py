"""What every criterion supplies. Results, checks, files and the simulator ask nothing else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

from mdp_core.model import Model
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.occupancy import Visits
from mdp_core.operators.bracket import Discount
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stopping
from mdp_core.reductions.derived import under
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Ints, Mask, Number, Vector

if TYPE_CHECKING:  # FLINT is slow to import
    from mdp_core.model.rational import RationalModel
    from mdp_core.solvers.methods.rational_policy_iteration import Optimum

Warm = tuple[Vector | None, Ints | None]
"""Values and a policy to start from."""


class Play(NamedTuple):
    """How a run of the simulator goes, to estimate a total."""

    slots: int | None  # None: until it ends
    factor: float = 1.0
    ends: Callable[[int, Any], float | None] = lambda slot, state: None  # if so, what is then paid
    stage: Callable[[int], Model] | None = None  # each slot's model, where it may change
    rest: float = 1.0  # how many times the last slot counts, to stand for those never played


class Stationary(NamedTuple):
    """A problem with the same optimum under limits, whose policies are stationary."""

    model: Model
    criterion: Criterion
    by_stage: Callable[[Any], list[Any]]  # from one of those policies to a table for each stage
    offsets: dict[str, float]  # what each part's total lacks, under every policy


class Criterion(ABC):
    """A criterion, posed on one model: a goal is a mask of its states, for instance."""

    name: ClassVar[str]
    answer: ClassVar[str] = "value"  # what the number is called
    is_long_run: ClassVar[bool] = False  # it takes a method and a warm start, and uses symmetry
    discount: Number | None = None
    horizon: int | None = None
    steps: float | None = None  # how often a cost paid in every step counts, if that is fixed

    @property
    def per_step(self) -> Discount:
        return Discount.of(self.discount)

    @abstractmethod
    def label(self, model: Model) -> str:
        """The criterion in words."""

    @abstractmethod
    def optimum(self, model: Model, stopping: Stopping, method: str, warm: Warm) -> Estimate: ...

    def following(self, table_of: Callable[[int, Model], Any]) -> Self:
        """The criterion of a policy whose table may depend on the stage."""
        return self

    def evaluation(self, model: Model, table: PolicyArray, tol: float) -> Estimate:
        """One policy's cost."""
        stopping = Stopping(self.per_step, tol)
        found = self.optimum(under(model, table), stopping, "auto", (None, None))
        return replace(found, policy=table)

    @abstractmethod
    def exactly(
        self, numbers: RationalModel, policy: Ints, *, bias: bool, max_dense: int | None
    ) -> Optimum:
        """The optimum in rationals, improving on `policy`. With `bias`, h is the optimal bias."""

    @abstractmethod
    def visits(self, model: Model, found: Estimate, *, rough: bool) -> Iterator[Visits]:
        """The policy's occupancy measure: the costs, weighted by it, add up to the answer."""

    @abstractmethod
    def play(self, model: Model) -> Play | None:
        """None where a run is averaged, and not added up."""

    def as_stationary(self, model: Model) -> Stationary:
        return Stationary(model, self, lambda table: [table], {})

    def idle(self, found: Estimate) -> Mask | None:
        """The states in which no action matters."""
        return None

    def mapped(self, change: Callable[[Model], Model]) -> Self:
        """The criterion with a change made to any models that it holds."""
        return self

    def at(self, stage: int, found: Estimate) -> tuple[Model, Self, Estimate]:
        raise InputError("Only a finite horizon has stages. Solve with horizon=.")

    def packed(self, packer: Any) -> dict[str, Any]:
        """What a saved file needs, for `unpacked`."""
        return {}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> Criterion:
        return cls()


def noun(model: Model) -> str:
    return "reward" if model.sign < 0 else "cost"
