"""Families of models: a model remembers the function and parameters that made it."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar, overload

import numpy as np

from mdp_core.model.cuts import Cut, Widening, reading_laws
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import as_fraction

_Model = TypeVar("_Model")


Caps: TypeAlias = Mapping[str, str | Sequence[str]]


def _one_by_one(caps: Caps) -> Iterator[tuple[str, str]]:
    """A variable's further caps are named "stock, by debt"."""
    for variable, own in caps.items():
        for k, name in enumerate(own if isinstance(own, list | tuple) else [own]):
            yield f"{variable}, by {name}" if k else variable, str(name)


class Family(Generic[_Model]):
    """A function from parameters to a model. `caps` maps a variable to the parameter capping it."""

    def __init__(
        self,
        function: Callable[..., _Model],
        caps: Caps | None = None,
        keep_caps: bool = False,
    ):
        functools.update_wrapper(self, function)
        self.function = function
        self.name: str = getattr(function, "__name__", type(function).__name__)
        self.caps, self.keep_caps = dict(_one_by_one(caps or {})), keep_caps
        self.signature = inspect.signature(function)
        for parameter in self.caps.values():
            if parameter not in self.signature.parameters:
                raise InputError(f"caps names {parameter!r}, not a parameter of {self.name}.")

    @staticmethod
    def of(function: Callable[..., Any]) -> "Family[Any]":
        return function if isinstance(function, Family) else Family(function)

    @property
    def defaults(self) -> dict[str, Any]:
        parameters = self.signature.parameters.values()
        return {p.name: p.default for p in parameters if p.default is not p.empty}

    def __call__(self, *args: Any, **params: Any) -> _Model:
        try:
            bound = self.signature.bind(*args, **params)
        except TypeError as error:
            known = ", ".join(self.signature.parameters) or "none"
            raise InputError(f"{self.name}: {error}. Its parameters are: {known}.") from None
        unset = frozenset(() if self.keep_caps else self.caps.values()).difference(bound.arguments)
        bound.apply_defaults()
        named: dict[str, Any] = {}
        for name, value in bound.arguments.items():
            spread = self.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD
            named |= value if spread else {name: value}
        # Copied, so that a list changed later does not change what this model remembers.
        remembered = _map_numbers(named, lambda number: number)
        with reading_laws() as read:
            model: Any = copy.copy(self.function(*bound.args, **bound.kwargs))
        if hasattr(model, "origin"):
            origin = Origin(self, remembered, None, unset, tuple(read.cuts), read.moves)
            object.__setattr__(model, "origin", origin)
        return model

    def __reduce__(self) -> Any:
        # A decorated function's name is bound to the family, so workers find the family by it.
        if getattr(inspect.getmodule(self.function), self.name, None) is self:
            return self.name
        return Family, (self.function, self.caps, self.keep_caps)

    def __repr__(self) -> str:
        return f"<Family {self.name}{self.signature}>"


@overload
def family(function: Callable[..., _Model], /) -> Family[_Model]: ...
@overload
def family(
    *, caps: Caps | None = None, keep_caps: bool = False
) -> Callable[[Callable[..., _Model]], Family[_Model]]: ...
def family(function: Any = None, /, *, caps: Caps | None = None, keep_caps: bool = False) -> Any:
    """Decorate a function that makes a model, so that checks can make it again.

    `caps={"age": "cap"}` says that the parameter `cap` truncates the state variable `age`, and
    `{"stock": ("top", "debt")}` that two parameters do. With `keep_caps`, the default caps belong
    to the model, and are not raised when they are left unset.
    """
    make = functools.partial(Family, caps=caps, keep_caps=keep_caps)
    return make if function is None else make(function)


@dataclass(frozen=True)
class Origin:
    """The family and parameters that made a model."""

    family: Family[Any]
    params: dict[str, Any]
    then: Callable[[Any], Any] | None = None  # from what the family returns to this model
    unset: frozenset[str] = frozenset()  # the caps that were left at their defaults
    cuts: tuple[Cut, ...] = ()  # of the laws that the function read
    moves: tuple[Widening, ...] = ()  # by which those cuts were moved out

    def rebuild(self, **changes: Any) -> Any:
        with reading_laws(self.moves):
            made = self.family(**(self.params | changes))
            return made if self.then is None else self.then(made)

    def exact(self) -> Any:
        """The function called with fractions. `from_fractions` checks what comes of it."""
        return self.rebuild(**as_fractions(self.params))


def as_fractions(parameters: object) -> Any:
    """The parameters with each float, however deep in lists or arrays, as it was typed."""
    return _map_numbers(parameters, _typed)


def _typed(number: object) -> Any:
    is_float = isinstance(number, float | np.floating) and np.isfinite(number)
    return as_fraction(number) if is_float else number


def _map_numbers(value: object, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, np.ndarray):
        if convert is _typed and value.dtype.kind == "f":
            return np.frompyfunc(_typed, 1, 1)(value)
        return value.copy()
    if isinstance(value, dict):
        return {key: _map_numbers(item, convert) for key, item in value.items()}
    if isinstance(value, list | tuple):
        make = getattr(value, "_make", type(value))
        return make(_map_numbers(item, convert) for item in value)
    return convert(value)
