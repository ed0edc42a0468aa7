"""Where the laws that a model reads were cut, and how it is made again with the cuts further out.

A law may be made anywhere, so it is the reading of it that counts. While a family or a builder
runs, a `Reader` tells each law how far its cut has moved, and takes note of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from mdp_core.model.states import StateSpace
from mdp_core.runtime.context import setting
from mdp_core.runtime.numbers import Vector


class Cut(NamedTuple):
    law: str
    span: int  # the values from the first to the last: what is raised, as a cap is
    tail: float  # as it was asked for; once moved, as it is
    beyond: float  # the probability that was given to the last values
    unset: bool


class Widening(NamedTuple):
    """Each span grows `times` by this share of it, and by at least 1 each time."""

    share: float
    times: int
    only_unset: bool


def widened(cut: Cut, moves: Sequence[Widening]) -> int:
    span = cut.span
    for share, times, only_unset in moves:
        if cut.unset or not only_unset:
            span += times * max(1, round(share * span))
    return span


@dataclass
class Reader:
    moves: tuple[Widening, ...]
    cuts: dict[Cut, None] = field(default_factory=dict)  # in the order of reading
    tables: dict[Any, list[tuple[Any, float]]] = field(default_factory=dict)  # by law


reader: ContextVar[Reader | None] = ContextVar("reader", default=None)


@contextmanager
def reading_laws(moves: tuple[Widening, ...] | None = None) -> Iterator[Reader]:
    """Without `moves` of its own, it has those of the reading that it is a part of."""
    outer = reader.get()
    own = Reader(moves if moves is not None else outer.moves if outer else ())
    with setting(reader, own):
        yield own
    if outer is not None:
        outer.cuts |= own.cuts


class Listing(NamedTuple):
    """What a builder saw of a step function that read cut laws."""

    cuts: tuple[Cut, ...]
    outcomes: int = 0  # before equal ones were merged
    peaks: Vector | None = None  # by state, the largest absolute cost of one outcome


def keep_listing(states: StateSpace, listing: Listing) -> None:
    """It stays with the states, which the models that are derived from this one share."""
    vars(states)["_listing"] = listing


def listing_of(model: Any) -> Listing:
    return getattr(model.states, "_listing", None) or Listing(())


refusing_laws: ContextVar[Callable[[str], NoReturn] | None] = ContextVar("refusing", default=None)
"""While a model is traced, how the tracer stops with a reason."""


def refuse_if_traced(law: str, why: str) -> None:
    """What is proved from a trace would hold only for the law as it is cut and rounded."""
    if refuse := refusing_laws.get():
        refuse(f"{law} {why}. To reason about a finite law, write out its values and probabilities")
