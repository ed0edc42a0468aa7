"""The answers at ever larger caps, and whether they settle or grow without bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mdp_core.model.caps import cap_values, caps_of, tail_caps, variable_caps
from mdp_core.runtime.errors import TooLargeError
from mdp_core.runtime.numbers import Vector
from mdp_core.truncation.effect import Status
from mdp_core.truncation.larger_caps import Answer, NoLargerCaps, Reading, answered, factor_of, work

# All tuned.
_FLAT = 1e-7  # a relative move that is no sign of more to come
_NEGLIGIBLE = 1e-9  # a share of the time and of the cost in a tail that need not be widened
_WORTH_A_LOOK = 1e-4  # a trend under which the answer might pass as settled
_LARGEST_CAP = 10_000  # unless that is under 4 times the model's own
_RUINOUS = 1e9  # times the first answer: an exponential cost, which is soon past floating point
_FAR = 4  # times the caps, before an optimum is called unstable: control may pay only further out
_FLAT_OUT_TO = 15
_STEADY = 0.97  # of its last size, for a slope that is not fading
_FADING = 0.5  # the power of the cap by which a share may fall; a stable queue's is 1 or more


@dataclass(frozen=True, eq=False)
class AnswerAtCaps:
    steps: int
    factor: float  # of the first caps
    caps: dict[str, Any]
    reading: Reading


def moves(before: Reading, after: Reading) -> Vector:
    """The relative change in each number, beyond what their own errors explain."""
    a, b = before.values, after.values
    with np.errstate(all="ignore"):
        change = (np.abs(b - a) - before.noise - after.noise).clip(min=0)
        change = np.where(change == 0, 0, change / np.maximum(np.abs(a), np.abs(b)))
    alike = (a == b) | (np.isnan(a) & np.isnan(b))
    found = np.where(alike | np.isposinf(before.noise), 0, np.nan_to_num(change, nan=1))
    if before.offset == after.offset:
        return found
    # What the tail of a law costs may be the same in every state, and so a part of the offset.
    whole = (x._replace(values=x.values + x.offset, offset=0.0) for x in (before, after))
    return np.maximum(found, moves(*whole))


def _move(before: AnswerAtCaps, after: AnswerAtCaps) -> float:
    return float(moves(before.reading, after.reading).max(initial=0))


def unexplained(before: Reading, result: Answer, reading: Reading, factor: float) -> float:
    """The relative move that larger caps may still make, though the last ones made none.

    A cost may begin only past the cap, so the shares there count as such a move, until the
    answer has stayed as it is out to `_FLAT_OUT_TO` times the first caps.
    """
    if factor >= _FLAT_OUT_TO and np.allclose(before.limited, reading.limited, rtol=1e-3):
        return 0.0
    try:
        shares = result.shares(None)
    except TooLargeError:
        return 0.0
    if shares is None:  # as of indices, which are all alike only if no cost has begun
        watched = reading.values[np.broadcast_to(reading.noise, reading.values.shape) < np.inf]
        return float(len(watched) > 1 and (watched == watched[0]).all())
    mass = shares.largest
    if not shares.only(variable_caps(result.model)).largest and (
        reading.is_drawn or reading.offset
    ):
        return 1.0 if reading.is_drawn else mass
    return mass if not mass or reading.values.any() else 1.0


def stays_at_caps(first: Answer, second: Answer, third: Answer) -> bool:
    """Whether the share of the cost at the caps does not fade as they grow. That of a stable queue
    does, however heavy its load."""
    try:
        before, after = first.shares(second.model), second.shares(third.model)
    except TooLargeError:
        return False
    if before is None or after is None:
        return False
    small, large = (
        max(abs(cap.value) for cap in caps_of(x.model).values()) for x in (first, second)
    )
    return 0 < sum(before.cost.values()) * (small / large) ** _FADING <= sum(after.cost.values())


class Sequence:
    """It begins at a result. The caps go to about 1.5, 2, 3, 4, 6, 8, … times that one's."""

    def __init__(self, base: Answer, *, only_unset: bool = False) -> None:
        self.base, self._only_unset = base, only_unset
        self.terms = [AnswerAtCaps(0, 1.0, cap_values(base.model), base.reading(base))]
        self.results: dict[int, Any] = {0: base}
        self.reason = ""  # why it has ended
        self._unexplained: dict[int, float] = {}

    @property
    def last(self) -> Any:
        return self.results[self.terms[-1].steps]

    def extend(self, budget: float, progress: Callable[..., None] | None = None) -> bool:
        """Add a term, if its work is within the budget.

        Tails that have proved negligible keep their first cuts, while the answer stays as it is.
        """
        if self._tails_are_negligible() and self._extend(budget, progress, hold_tails=True):
            if _move(*self.terms[-2:]) > _FLAT:  # the tails may count again
                held = self.terms.pop()
                if not self._extend(budget, progress, hold_tails=False):
                    self.terms.append(held)  # a move that was seen must not be lost
                    self.reason = ""
            return True
        return self._extend(budget, progress, hold_tails=False)

    def _tails_are_negligible(self) -> bool:
        """Whether the last step changed nothing, and other caps can grow without the tails."""
        model = self.base.model
        if len(self.terms) < 2 or not (tails := tail_caps(model)):
            return False
        if not any(cap.unset or not self._only_unset for cap in variable_caps(model).values()):
            return False
        if _move(*self.terms[-2:]) > _FLAT:
            return False
        try:
            shares = (result.shares(None) for result in (self.base, self.last))
            found = [each and each.only(tails) for each in shares]
        except TooLargeError:
            return False
        return all(each is not None and each.largest <= _NEGLIGIBLE for each in found)

    def _extend(
        self, budget: float, progress: Callable[..., None] | None, *, hold_tails: bool
    ) -> bool:
        count, latest = len(self.terms), self.terms[-1]
        steps = latest.steps + 2 ** ((count - 1) // 2)
        factor = factor_of(self.base, steps)
        top = max(abs(cap.value) for cap in caps_of(self.base.model).values())
        try:
            if work(self.last, factor / latest.factor, hold_tails=hold_tails) > budget:
                raise NoLargerCaps("larger caps would take too long")
            if factor > max(_FAR, _LARGEST_CAP / max(top, 1)) or self._is_ruinous():
                raise NoLargerCaps("the caps have grown far enough")
            more = {"progress": progress} if progress else {}
            found = answered(
                self.base,
                steps,
                self.last,
                only_unset=self._only_unset,
                hold_tails=hold_tails,
                **more,
            )
            if (reading := found.reading(self.base)).is_rough:
                raise NoLargerCaps("at larger caps, the solve does not converge")
        except NoLargerCaps as why:
            self.reason = str(why)
            return False
        self.terms.append(AnswerAtCaps(steps, factor, cap_values(found.model), reading))
        self.results[steps] = found
        return True

    def _is_ruinous(self) -> bool:
        first, last = (np.abs(term.reading.values) for term in (self.terms[0], self.terms[-1]))
        return bool(len(self.terms) > 2 and ((last > _RUINOUS * first) & (first > 0)).any())

    @property
    def remaining(self) -> float:
        """An estimate of the relative move after the last term."""
        if (trend := self.trend) > _WORTH_A_LOOK:
            return trend
        before, last = self.terms[-2:]
        if last.steps not in self._unexplained:
            found = unexplained(before.reading, self.last, last.reading, last.factor)
            self._unexplained[last.steps] = found
        return max(trend, self._unexplained[last.steps])

    @property
    def trend(self) -> float:
        """The same, from the moves so far alone."""
        if len(self.terms) < 2:
            return math.inf
        *earlier, before, last = self.terms
        move, step = _move(before, last), math.log(last.factor / before.factor)
        if move <= _FLAT and (earlier or not before.reading.is_rough):
            return move
        if not earlier:
            return math.inf
        # A power of the cap fades by a constant ratio in its logarithm; a geometric tail, faster.
        first = math.log(before.factor / earlier[-1].factor)
        if not (ratio := (move / step) / (_move(earlier[-1], before) / first or 1e-300)) < 1:
            return math.inf
        fading = ratio ** (2 * step / (first + step))
        return move * max(fading / (1 - fading), 0.1)

    def distance(self, term: AnswerAtCaps) -> float:
        """From a term to the last, relatively."""
        return _move(term, self.terms[-1])

    def is_unstable(self, steady: float = _STEADY) -> bool:
        """Whether the cost rises at least in step with the caps, and its share at them stays."""
        terms = self.terms[-3:]
        if len(terms) < 3 or terms[0].reading.values.size != 1:
            return False
        if self.base.is_optimal and terms[-1].factor < 0.9 * _FAR:
            return False
        sizes = np.abs([term.reading.values.item() for term in terms])
        before, after = np.diff(sizes) / np.diff([term.factor for term in terms])
        if not (_move(*terms[1:]) > _FLAT and 0 < steady * before <= after):
            return False
        power = math.log(sizes[2] / sizes[1]) / math.log(terms[2].factor / terms[1].factor)
        if power <= terms[2].reading.diverges_above:
            return False
        return stays_at_caps(*(self.results[term.steps] for term in terms))

    def status(self, tol: float) -> Status:
        if len(self.terms) < 2:
            return "not measured"
        if self.remaining <= tol:
            return "settled"
        return "unstable" if self.is_unstable() else "unsettled"
