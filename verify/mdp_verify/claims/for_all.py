"""A theorem that stands behind a claim."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class ForAll:
    """`properties` hold of `family` for all parameters that meet `assume`, as `prove` reads them.

    `arguments` takes a claim's parameters, and gives the family's; by default they are the same.
    `properties` may be a function of the state variables' names. Caps stay, as symbols from 1 up,
    unless `uncapped`. Certificates are kept in the folder `stored`, if it exists.
    """

    family: Any
    assume: Sequence[str]
    properties: Sequence[str] | Callable[[Sequence[str]], Sequence[str]]
    _: KW_ONLY
    arguments: Callable[..., Mapping[str, Any]] = dict
    where: str | None = None
    uncapped: bool = False
    discounted: bool = False  # the claim says nothing of the average cost
    stored: str | os.PathLike[str] | None = None
