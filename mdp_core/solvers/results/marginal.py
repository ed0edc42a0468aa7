"""The long-run distribution of one state variable: its law, tail and quantiles."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from mdp_core.model.caps import caps_of, holding_tails, variable_caps, with_larger_caps
from mdp_core.runtime.context import setting
from mdp_core.runtime.display import Facts, Table, Tabled, number_text
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.runtime.student import CONFIDENCE, half_width
from mdp_core.truncation.boundary import Ends, ends_of
from mdp_core.truncation.effect import MATTERS

if TYPE_CHECKING:
    import pandas as pd

_HIDDEN = 50  # tuned: the mass that may lie beyond a cap, for each unit at it
_MOST_RUNS = 0.9  # tuned: the share of the runs that must meet an event, for it to have an interval
_WIDER = 0.1  # tuned: the share by which the caps are raised, to see which variables they stop
_ROUNDING = 1e-12


def owners_of(model: Any, variable: str) -> list[str]:
    """The model's variables that the name stands for: itself, or that of every arm."""
    owners = model.states.owners
    if variable in owners:
        return [variable]
    if found := [whole for whole, (_, name) in owners.items() if name == variable]:
        return found
    known = [*dict.fromkeys([*(name for _, name in owners.values()), *owners])]
    listed = ", ".join(known[:12]) + ", …" * (len(known) > 12)
    raise InputError(f"{variable!r} is no state variable; there are: {listed}.")


def is_truncated(model: Any) -> bool:
    """Whether it has caps or cut laws that stand for more."""
    return not (model.origin is not None and model.origin.family.keep_caps) and bool(caps_of(model))


def _wider(model: Any) -> Any:
    """The model at slightly larger caps; None if it cannot be made."""
    for hold_tails in (False, True):
        try:
            with warnings.catch_warnings(action="ignore"), setting(holding_tails, hold_tails):
                return with_larger_caps(model, _WIDER)
        except Exception:  # too large; or the family fails there
            continue
    return None


def _stops(model: Any, variables: Iterable[str], wider: Any) -> Ends:
    """A cap stops any variable whose range grows with it, and not only the one that it names."""
    caps, places = variable_caps(model), {}
    for variable in variables:
        k, name = model.states.owners[variable]
        places[id(model.factors[k]), name] = k, name, caps.get(variable)
    found = [Ends(-np.inf, np.inf)]
    for k, name, cap in places.values():
        own = model.factors[k].states
        if not all(isinstance(x, Real) for x in set(own.column(name).tolist())):
            continue
        if cap is not None:
            found.append(ends_of(own, name, cap.value))
        if wider is not None:
            found.append(ends_of(own, name, 0, wider.factors[k].states))
    return Ends(float(max(x.floor for x in found)), float(min(x.top for x in found)))


def caps_on(
    model: Any, variables: Iterable[str], mass: Callable[[Any], Mapping[str, float]], wider: Any
) -> dict[str, Any]:
    """The fields of a `Marginal` that say how caps truncate it. `wider` is the model at larger
    caps, if that is at hand; `mass` finds from it the time at each cap."""
    wider = _wider(model) if wider is None else wider
    if wider is not None and wider.states.variables != model.states.variables:
        wider = None
    return {
        "caps": tuple(sorted({cap.parameter for cap in caps_of(model).values()})),
        "stops": _stops(model, variables, wider),
        "at_caps": max(mass(wider).values(), default=0.0),
    }


@dataclass(frozen=True, eq=False)
class Marginal(Tabled):
    """The share of time, `probabilities`, that a variable has each of its `values`.

    A simulated one has 95% intervals, from its runs. `tail` and `quantile` refuse an answer that
    a declared cap or a cut law may have changed by over 0.1%, or by more than its interval; and so
    does `probabilities`, by 0.1% of the whole.
    """

    variable: str
    values: np.ndarray
    shares: np.ndarray = field(repr=False)  # a line for each run; or one, if it is exact
    simulated: bool = False
    withheld: str | None = None
    caps: tuple[str, ...] = ()  # the parameters
    stops: Ends = Ends(-np.inf, np.inf)  # noqa: RUF009
    at_caps: float = 0.0  # the share of time at any cap
    larger: Marginal | None = field(default=None, repr=False)  # the same, at larger caps
    rounding: float = 0.0  # of each share, if the small ones have not kept their digits
    cycle: float = 0.0  # the share of a run that one cycle through its states may take

    @classmethod
    def of(cls, variable: str, parts: Iterable[tuple[np.ndarray, Any]], **more: Any) -> Marginal:
        """Each part has the variable's value in some places, and each run's weight on them."""
        columns, weights = zip(*parts, strict=True)
        column = np.concatenate(columns)
        if column.dtype == object:  # labels need have no order
            numbers: dict[object, int] = {}
            which = np.array([numbers.setdefault(x, len(numbers)) for x in column])
            values = np.fromiter(numbers, dtype=object)
            if all(isinstance(x, Real) for x in values):
                order = np.argsort(values)
                values, which = values[order], np.argsort(order)[which]
        else:
            values, which = np.unique(column, return_inverse=True)
        joined = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
        shares = (sparse.hstack([*map(sparse.csr_array, weights)]) @ joined).toarray()
        return cls(variable, values, shares / shares.sum(axis=1, keepdims=True), **more)

    @cached_property
    def probabilities(self) -> Vector:
        doubt, spread = self._doubt_by_value
        if (doubt > max(0.5 * MATTERS, spread.max())).any():
            raise self._refusal(f"The law of {self.variable}")
        return np.asarray(self.shares.mean(axis=0))

    @cached_property
    def _doubt_by_value(self) -> tuple[Vector, Vector]:
        """By how much the caps may have moved each probability, and half of its interval."""
        runs, mean = len(self.shares), self.shares.mean(axis=0)
        spread = np.zeros(len(mean))
        if runs > 1:
            spread = half_width(self.shares, CONFIDENCE)
        if self.larger is None:
            return np.full(len(mean), _HIDDEN * self.at_caps), spread
        there = dict(zip(self.larger.values.tolist(), self.larger.shares[0], strict=True))
        return np.abs(mean - [there.get(x, 0) for x in self.values.tolist()]), spread

    def _require_numbers(self) -> None:
        if not all(isinstance(x, Real | np.bool_) for x in self.values):
            raise InputError(f"{self.variable} has labels, and no order. Read its probabilities.")

    @cached_property
    def _tails(self) -> np.ndarray:
        """By run: the chance of each value or more, and then 0. Small tails keep their digits."""
        self._require_numbers()
        tails = np.pad(self.shares[:, ::-1].cumsum(axis=1)[:, ::-1], ((0, 0), (0, 1)))
        tails[:, 0] = 1
        return tails.clip(0, 1)

    def _above(self, x: Any) -> Any:
        return self._tails[:, np.searchsorted(self.values, x, "right")]

    @cached_property
    def _ends(self) -> np.ndarray:
        """Of `_tails`. An event that some runs miss is too rare for Student's interval."""
        tails, runs = self._tails, len(self._tails)
        mean = tails.mean(axis=0)
        if not self.simulated:
            return np.array([mean, mean])
        half = np.ones(len(mean))
        if runs > 1 and not self.withheld:
            half = half_width(tails, CONFIDENCE)
            half[np.ptp(tails, axis=0) <= _ROUNDING] = self.cycle  # a run may end within one
            met = ((tails > 0) & (tails < 1 - _ROUNDING)).mean(axis=0)
            half[met < _MOST_RUNS] = 1
            half = half.clip(max=1)
        half[[0, -1]] = 0
        # A tail falls as the value rises, so a neighbour's end bounds it too.
        sure = half < 1
        lower = np.maximum.accumulate(np.where(sure, mean - half, 0)[::-1])[::-1]
        upper = np.minimum.accumulate(np.where(sure, mean + half, 1))
        return np.where(sure, [mean - half, mean + half], [lower, upper]).clip(0, 1)

    def _doubt(self, x: Any) -> Any:
        """By how much the caps may have moved the tail."""
        if self.larger is not None:
            return np.abs(self.larger._above(x)[0] - self._above(x)[0])
        return _HIDDEN * self.at_caps

    def _is_sound(self, x: Any) -> Any:
        lower, upper = self._ends[:, np.searchsorted(self.values, x, "right")]
        allowed = np.maximum(0.5 * MATTERS * upper, (upper - lower) / 2)
        inside = (self.stops.floor <= np.asarray(x)) & (np.asarray(x) < self.stops.top)
        return inside & (self._doubt(x) <= allowed) & self._has_digits(x)

    def _has_digits(self, x: Any) -> Any:
        self._require_numbers()
        summed = len(self.values) - np.searchsorted(self.values, x, "right")
        return self.rounding * summed <= 0.5 * MATTERS * self._above(x)[0]

    def _refusal(self, what: str) -> InputError:
        moves = (
            "lower the tail at which a law is cut" if name == "tail" else f"raise {name}"
            for name in self.caps
        )
        remedy = " and ".join(moves)
        return InputError(
            f"{what} may depend on the cap. {remedy[:1].upper()}{remedy[1:]}; or, for the capped "
            "model's own law, give check_caps=False (--keep-caps)."
        )

    def tail(self, x: float) -> float:
        """The chance that the variable exceeds x."""
        if not isinstance(x, Real) or x != x:
            raise InputError(f"A tail begins at a number, not at {x!r}.")
        if not self._has_digits(x):
            raise InputError(f"The chance that {self.variable} exceeds {x} is lost in rounding.")
        if not self._is_sound(x):
            raise self._refusal(f"The chance that {self.variable} exceeds {x}")
        return float(self._above(x).mean())

    def tail_interval(self, x: float) -> tuple[float, float]:
        """The 95% interval of a simulated tail."""
        self.tail(x)
        lower, upper = self._ends[:, np.searchsorted(self.values, x, "right")].tolist()
        return lower, upper

    def _least_with(self, tails: Vector, level: float) -> Any:
        return self.values.tolist()[np.argmax(tails[1:] <= (1 - level) * (1 + 1e-9))]

    def quantile(self, level: float) -> Any:
        """The least value that the variable is at or under for this share of the time."""
        if not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(
                f"A quantile's level lies between 0 and 1, as 0.99 does, not {level!r}."
            )
        found = self._least_with(tails := self._tails.mean(axis=0), level)
        if self.larger is not None:
            is_sound = found == self.larger._least_with(self.larger._tails[0], level)
        else:
            moved = (self._least_with(tails + x * self._doubt(found), level) for x in (-1, 1))
            is_sound = self._is_sound(found) or all(x == found for x in moved)
        if not is_sound or not self.stops.floor < found < self.stops.top:
            raise self._refusal(f"The {level} quantile of {self.variable}")
        return found

    def quantile_interval(self, level: float) -> tuple[Any, Any]:
        """The values that a simulation cannot rule out as the quantile, at 95%."""
        self.quantile(level)
        lower, upper = (self._least_with(own, level) for own in self._ends)
        floor, top = self.stops
        return -np.inf if lower <= floor else lower, np.inf if upper >= top else upper

    def _columns(self) -> dict[str, np.ndarray]:
        mean, (doubt, spread) = self.shares.mean(axis=0), self._doubt_by_value
        known = doubt + self.rounding <= np.maximum(0.5 * MATTERS * mean, spread)
        columns = {"value": self.values, "probability": np.where(known, mean, np.nan)}
        if all(isinstance(x, Real) for x in self.values):
            stopped = (self.values <= self.stops.floor) | (self.values >= self.stops.top)
            columns["probability"][stopped] = np.nan
            tails = {"tail": self._tails.mean(axis=0)}
            tails |= (
                dict(zip(("lower", "upper"), self._ends, strict=True)) if self.simulated else {}
            )
            sound = self._is_sound(self.values)
            columns |= {name: np.where(sound, own[1:], np.nan) for name, own in tails.items()}
        return columns

    def to_frame(self) -> pd.DataFrame:
        """Each value's probability and tail. One that a cap may have changed is missing."""
        import pandas as pd

        return pd.DataFrame(self._columns())

    def facts(self) -> Facts:
        return [
            ("variable", self.variable),
            ("runs", len(self.shares) if self.simulated else None),
            ("no interval", self.withheld),
            ("time at a cap", number_text(self.at_caps, 3) if self.at_caps else None),
        ]

    def table(self) -> Table:
        return Table.of(self._columns(), len(self.values), "values")
