"""The long-run distribution of one state variable: its law, tail and quantiles."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from mdp_core.model.caps import variable_caps
from mdp_core.runtime.display import Facts, Table, Tabled, number_text
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.truncation.boundary import ends_of
from mdp_core.truncation.effect import MATTERS

if TYPE_CHECKING:
    import pandas as pd

_HIDDEN = 50  # tuned: the mass that may lie beyond a cap, for each unit at it
_MOST_RUNS = 0.9  # tuned: the share of the runs that must meet an event, for it to have an interval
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


def caps_on(model: Any, variables: Iterable[str], mass: Mapping[str, float]) -> dict[str, Any]:
    """The fields of a `Marginal` that say how caps truncate it. `mass` is the time at each."""
    caps = variable_caps(model)
    if not caps or (model.origin is not None and model.origin.family.keep_caps):
        return {}
    tops = []
    for variable in caps.keys() & set(variables):
        k, name = model.states.owners[variable]
        tops.append(ends_of(model.factors[k].states, name, caps[variable].value).top)
    return {
        "caps": tuple(sorted({cap.parameter for cap in caps.values()})),
        "top": float(min(tops, default=np.inf)),
        "at_caps": max(mass.get(variable, 0.0) for variable in caps),
    }


@dataclass(frozen=True, eq=False)
class Marginal(Tabled):
    """The share of time, `probabilities`, that a variable has each of its `values`.

    A simulated one has 95% intervals, from its runs. `tail` and `quantile` refuse an answer that
    a declared cap may have changed by over 0.1%, or by more than its interval.
    """

    variable: str
    values: np.ndarray
    shares: np.ndarray = field(repr=False)  # a line for each run; or one, if it is exact
    simulated: bool = False
    withheld: str | None = None
    caps: tuple[str, ...] = ()  # the parameters
    top: float = np.inf  # at which a cap stops the variable
    at_caps: float = 0.0  # the share of time at any cap
    larger: Marginal | None = field(default=None, repr=False)  # the same, at larger caps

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
        return np.asarray(self.shares.mean(axis=0))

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
            half = stdtrit(runs - 1, 0.975) * tails.std(axis=0, ddof=1) / runs**0.5
            met = ((tails > 0) & (tails < 1 - _ROUNDING)).mean(axis=0)
            half[met < _MOST_RUNS] = 1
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
        return (np.asarray(x) < self.top) & (self._doubt(x) <= allowed + _ROUNDING * 1e-3)

    def _refusal(self, what: str) -> InputError:
        return InputError(
            f"{what} may depend on the cap. Raise {' and '.join(self.caps)}; or, for the capped "
            "model's own law, give check_caps=False (--keep-caps)."
        )

    def tail(self, x: float) -> float:
        """The chance that the variable exceeds x."""
        if not isinstance(x, Real) or x != x:
            raise InputError(f"A tail begins at a number, not at {x!r}.")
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
        if not is_sound or found >= self.top:
            raise self._refusal(f"The {level} quantile of {self.variable}")
        return found

    def quantile_interval(self, level: float) -> tuple[Any, Any]:
        """The values that a simulation cannot rule out as the quantile, at 95%."""
        self.quantile(level)
        lower, upper = (self._least_with(own, level) for own in self._ends)
        return lower, np.inf if upper >= self.top else upper

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"value": self.values, "probability": self.probabilities}
        if all(isinstance(x, Real) for x in self.values):
            tails = {"tail": self._tails.mean(axis=0)}
            tails |= (
                dict(zip(("lower", "upper"), self._ends, strict=True)) if self.simulated else {}
            )
            sound = self._is_sound(self.values)
            columns |= {name: np.where(sound, own[1:], np.nan) for name, own in tails.items()}
        return columns

    def to_frame(self) -> pd.DataFrame:
        """Each value's probability and tail. A tail that a cap may have changed is missing."""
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
