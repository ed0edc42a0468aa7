"""What a user may pass as a model. A `System` is any object, so only here is it asked what it has.

A system may offer `decoupled()`, its parts as independent arms, and `relaxed()`, arms that cost no
more than it does. `canonicalise` takes up its `finite(horizon)`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

from mdp_core.model import Model
from mdp_core.model.continuous_time import ContinuousTime
from mdp_core.model.coupled import Coupled
from mdp_core.model.mdp import MDP
from mdp_core.model.shared_state import Conditional
from mdp_core.runtime.errors import InputError


@runtime_checkable
class Infinite(Protocol):
    """A model with real-valued states, of which a horizon reaches finitely many."""

    def finite(self, horizon: int | None) -> MDP: ...


@runtime_checkable
class Decouples(Protocol):
    def decoupled(self) -> Coupled: ...


@runtime_checkable
class Steps(Protocol):
    """A simulator's `System`."""

    @property
    def step(self) -> Callable[..., object]: ...


Listed: TypeAlias = MDP | Coupled | ContinuousTime
BuiltModel: TypeAlias = Listed | Conditional | Infinite | Decouples | Steps


@dataclass(frozen=True)
class OpenCaps:
    """A model that stands for its family: the caps that were left unset are ours to choose."""

    model: BuiltModel


ModelLike: TypeAlias = BuiltModel | Sequence[BuiltModel] | Callable[..., BuiltModel] | OpenCaps
"""A model; one for each stage of a horizon; or a family, or a function of the stage."""


def is_listed(given: object) -> bool:
    """Whether it has a list of `states`, as neither a system nor a list of stages has."""
    return isinstance(given, MDP | Coupled | ContinuousTime)


def components_as_written(model: Model) -> Any:
    """Before a shared state repeats each at every one of its values, or a clock uniformises it."""
    return (getattr(model, "written", None) or model).components


def in_continuous_time(given: "ModelLike") -> bool:
    """Whether its discounts are for a unit of time, and not yet for a step."""
    if isinstance(given, Coupled):
        return given.clock is not None and given.clock.real_time
    return isinstance(given, ContinuousTime)


def is_model(given: "BuiltModel") -> bool:
    offers = any(hasattr(given, name) for name in ("step", "finite", "decoupled"))
    return offers or is_listed(given) or isinstance(given, list | tuple | Conditional)


def has_arms(given: object) -> bool:
    return isinstance(given, Coupled)


def decoupled(given: Any) -> Any:
    """The model that has the indices and the relaxed bound: itself, or its system's arms."""
    system = given.system if isinstance(given, MDP) and given.system is not None else given
    if hasattr(system, "decoupled"):
        return system.decoupled()
    if not is_listed(given):
        raise InputError(
            f"A {type(given).__name__} has no arms. Give a model, or a system whose decoupled() "
            "returns a Coupled one."
        )
    return given


def relaxed(given: Any) -> Coupled | None:
    """Arms whose relaxed bound no policy of `given` beats, if there are such."""
    arms = given.relaxed() if hasattr(given, "relaxed") else given
    return arms if has_arms(arms) else None
