"""A theorem that stands behind a claim."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from mdp_core.model.kinds import BuiltModel
from mdp_core.runtime.errors import InputError


@dataclass(frozen=True, eq=False)
class ForAll:
    """`properties` hold of `family` for all parameters that meet `assume`, as `prove` reads them.

    `arguments` takes a claim's parameters, and gives the family's; by default they are the same.
    `properties` may be a function of the state variables' names. Caps stay, as symbols from 1 up,
    unless `uncapped`. Certificates are kept in the folder `stored`, if it exists.

    For a claim about a system, `each` takes the place of `arguments`, and gives them for each
    component. The properties are then proved in any system; a formula is of each component alone.

    In the place of properties, `formulas` gives closed forms of the model with no cap, such as
    {"index": "age * (age + 1) / 2"}. They are derived by `formula`, and settled by `equal`.
    A list holds several of one quantity, and may include "nondecreasing". Only a cap that an
    assumption names stays.
    """

    family: Callable[..., BuiltModel]
    assume: Sequence[str]
    properties: Sequence[str] | Callable[[Sequence[str]], Sequence[str]] = ()
    _: KW_ONLY
    formulas: Mapping[str, object] = field(default_factory=dict)
    arguments: Callable[..., Mapping[str, object]] = dict
    each: Callable[..., Sequence[Mapping[str, object]]] | None = None
    where: str | None = None
    uncapped: bool = False
    discounted: bool = False  # the claim says nothing of the average cost
    stored: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        if self.formulas and (self.properties or self.where or self.discounted):
            raise InputError("Give `formulas` alone, and properties in a ForAll of their own.")
        if self.each and self.arguments is not dict:
            raise InputError("Give `arguments` or `each`, not both.")
