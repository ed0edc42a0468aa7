"""The interval of one parameter in which a policy stays optimal: in floats, or else exactly."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

from flint import fmpq

from mdp_core.model.family import Origin
from mdp_core.parametric.cells import next_cell, next_piece
from mdp_core.parametric.chebyshev import FloatPiece, FloatsUndecided, IntervalSearch
from mdp_core.parametric.rows import Parametric
from mdp_core.parametric.second_opinion import Claimed, Probe, confirm
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import Number
from mdp_core.runtime.rationals import to_rational
from mdp_core.runtime.work_limit import allowance
from mdp_core.solvers.results.policy import PolicyTable
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.real_roots import Root

_FAR = 10**9  # times a parameter's size: an interval that gets there is taken to have no end
_DIGITS = 11  # of that size, to which an end in floats is rounded
# All tuned, for one end.
_MOST_STATES = 12_000
_EVALUATED_STATES, _OVERHEAD = 3_000_000, 1000  # over all evaluations, and added to each
_EXACT_SECONDS = 2.0
_TIED = "Some actions tie with the policy's to within rounding, and count as no better."


class _End(NamedTuple):
    value: float
    probes: list[Probe]
    note: str = ""


def optimal_interval(
    origin: Origin,
    name: str,
    value: Number,
    policy: PolicyTable,
    discount: Number | None,
    discount_rate: Number | None,
) -> tuple[float, float, str]:
    """Its ends, and a note. One that is not found is nan."""
    if policy.model.n_states > _MOST_STATES:
        raise TooLargeError(f"Intervals take up to {_MOST_STATES:,} states. Lower the caps.")
    with interruptible():
        posed = origin.family, name, origin.params, discount, discount_rate, value
        model = Parametric(*posed, most_states=_MOST_STATES)
    low, high = (_end(model, to_rational(value), side, policy) for side in (-1, 1))
    with allowance(4 * _EXACT_SECONDS):
        probes = low.probes + high.probes
        confirm(model.made, name, probes, discount=discount, discount_rate=discount_rate)
    return low.value, high.value, " ".join(dict.fromkeys(filter(None, (low.note, high.note))))


def _end(model: Parametric, x: fmpq, side: int, policy: PolicyTable) -> _End:
    try:
        found = _in_floats(model, x, side, policy)
    except FloatsUndecided as error:
        found = _End(math.nan, [], f"{error} Exact arithmetic would take long: see `regions`.")
    if found.note:
        with suppress(TooLargeError), allowance(_EXACT_SECONDS):
            return _exactly(model, x, side, policy)
    return found


def _size(x: fmpq) -> fmpq:
    return abs(x) or to_rational(1)


def _reach(x: fmpq, edge: Root) -> fmpq:
    return max(_size(x) / 4, 16 * abs(edge.low - x))


def _in_floats(model: Parametric, x: fmpq, side: int, policy: PolicyTable) -> _End:
    size, edge, end = float(_size(x)), Root.rational(x), side * math.inf
    search = IntervalSearch(policy, size, _EVALUATED_STATES // (policy.model.n_states + _OVERHEAD))
    probes: list[Probe] = []
    inner, rows = None, None  # the last stretch in which the policy is optimal
    while abs(edge.low - x) < _FAR * _size(x):
        piece, other = next_piece(model, edge, side * _reach(x, edge))
        start, stop = float(edge), float(other)
        if piece is None:
            end = start
            break
        rows = rows if rows and rows.exact is piece.model else FloatPiece(piece.model)
        beaten = search.end(rows, start, stop)
        if (last := stop if beaten is None else beaten) != start:
            actions = {state: (policy[state],) for state in piece.model.states}
            inner = Claimed(min(start, last), max(start, last), actions)
            probes = probes or inner.middle() * (side > 0)
        if beaten is not None:
            digits = _DIGITS - math.ceil(math.log10(max(size, abs(beaten))))
            end = start if beaten == start else round(float(beaten), digits) + 0.0
            probes += inner.near(end, size) if inner else []
            for beyond, _ in Claimed(min(end, stop), max(end, stop), {}).near(end, size):
                probes.append(Probe(beyond, rows.optimum(beyond)))
            break
        edge = other
    return _End(end, probes, _TIED if search.tied else "")


def _exactly(model: Parametric, x: fmpq, side: int, policy: PolicyTable) -> _End:
    size, edge = _size(x), Root.rational(x)
    probes: list[Probe] = []
    inner = None  # the last cell in which the policy is optimal
    while abs(edge.low - x) < _FAR * size:
        cell = next_cell(model, edge, side * _reach(x, edge), inner)
        if isinstance(actions := cell.actions, str):
            return _End(float(edge), probes)
        if any(s in policy and policy[s] not in actions[s] for s in actions):
            for own in filter(None, (inner, cell)):
                probes += own.claimed.near(float(edge), float(size))
            return _End(float(edge), probes)
        if inner is None and side > 0:
            probes += cell.claimed.middle()
        inner, edge = cell, cell.high if side > 0 else cell.low
    return _End(side * math.inf, probes)
