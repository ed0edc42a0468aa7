"""Limits on what is read and built, and the check that work fits in memory."""

import math
import os
import sys
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice
from typing import TypeVar

from mdp_core.runtime.context import setting
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.machine import available_memory

_Item = TypeVar("_Item")
_in_force = ContextVar("in_force", default=True)


@dataclass(slots=True)
class Limits:
    """Set a field of `structmdp.limits`, or the variable STRUCTMDP_MAX_<FIELD>, to move a limit."""

    file_bytes: int = 4 * 10**9
    """Size of a file that is read."""
    states: int = 200_000_000
    """States of an `MDP`."""
    transitions: int = 2_000_000_000
    """Outcomes of an `MDP`, over all its states and actions."""
    explored_states: int = 10_000_000
    """States that `build` finds by calling a step function."""
    path_length: int = 2_000_000
    """Steps for which `build` follows one path of ever new states."""
    horizon: int = 10_000_000
    """Stages of a finite horizon."""
    memory_bytes: int = 0
    """Memory that one piece of work may ask for; 0 means what this process can still take."""
    components: int = 1_000_000
    """Components of a `Coupled`."""
    distinct_components: int = 100_000
    """Components that a built-in model builds one by one."""
    indexed_states: int = 200_000
    """States of an arm whose indices are found, in a time that grows as their square or more."""
    grid_points: int = 10_000_000
    """Points of a sweep."""
    simulated_steps: int = 10**12
    """Steps of one simulation, over all its runs and components."""

    def value(self, name: str) -> int:
        variable = f"STRUCTMDP_MAX_{name.upper()}"
        chosen = getattr(self, name)
        if chosen != getattr(_DEFAULTS, name) or variable not in os.environ:
            return int(chosen)
        try:
            return int(float(os.environ[variable]))
        except (ValueError, OverflowError):
            raise InputError(f"{variable} is {os.environ[variable]!r}; give a number.") from None

    def way_out(self, name: str) -> str:
        return f"raise structmdp.limits.{name} or STRUCTMDP_MAX_{name.upper()}"

    def require(self, name: str, amount: float, what: str) -> None:
        """Refuse `what` if its `amount` passes the limit called `name`."""
        if _in_force.get() and amount > (limit := self.value(name)):
            count = "too many" if amount == math.inf else count_text(int(amount))
            raise self._refusal(name, count, limit, what)

    def listed(self, name: str, items: Iterable[_Item], what: str) -> list[_Item]:
        """The items, if their number is within the limit called `name`; they may be endless."""
        if isinstance(items, Sized):
            self.require(name, length(items), what)
        limit = self.value(name)
        taken = list(islice(items, min(limit + 1, sys.maxsize)))
        if len(taken) > limit:
            raise self._refusal(name, "too many", limit, what)
        return taken

    def _refusal(self, name: str, amount: str, limit: int, what: str) -> TooLargeError:
        unit = name.removeprefix("file_").replace("_", " ")
        return TooLargeError(
            f"{what} has {amount} {unit}, past the limit of {limit:,}. Make it smaller or, if that "
            f"is meant, {self.way_out(name)}."
        )


limits, _DEFAULTS = Limits(), Limits()


@contextmanager
def suspended() -> Iterator[None]:
    """Within this, `limits.require` passes anything."""
    with setting(_in_force, False):
        yield


def length(items: Sized) -> int:
    """`len`, which by itself overflows on a long range."""
    if isinstance(items, range):
        return max(-((items.start - items.stop) // items.step), 0)
    return len(items)


def count_text(count: int) -> str:
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.2e}"


def bytes_text(count: int | float) -> str:
    for unit, size in (("MB", 10**6), ("GB", 10**9), ("TB", 10**12)):
        if count < 1000 * size:
            return f"{count / size:.3g} {unit}"
    return f"{Decimal(count):.2e} bytes"


def free_memory() -> int:
    """Bytes that one piece of work may ask for."""
    return limits.value("memory_bytes") or available_memory()


def fits_in_memory(needed: int | float) -> bool:
    # Small requests skip the question, which costs more than they do.
    return (needed < 2**24 and not limits.value("memory_bytes")) or needed <= free_memory()


def require_memory(needed: int | float, what: str, way_out: str = "Make the model smaller") -> None:
    """Refuse `what` before it is allocated, if its `needed` bytes are not free."""
    if not fits_in_memory(needed):
        raise TooLargeError(
            f"{what} would need {bytes_text(needed)} of memory, and {bytes_text(free_memory())} "
            f"is available. {way_out}."
        )
