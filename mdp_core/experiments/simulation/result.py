"""What a simulation has estimated."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mdp_core.experiments.simulation.occupancy import RunOccupancy
from mdp_core.runtime.display import Facts, Table, Tabled, number_text
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.student import CONFIDENCE, half_width
from mdp_core.solvers.results.marginal import Marginal
from mdp_core.truncation.effect import NO_CAPS, Truncation


@dataclass(frozen=True, eq=False)
class Simulation(Tabled):
    """The mean cost (or reward) per slot, `gain`, or the expected total, `value`; and its 95%
    interval, `lower` to `upper`.

    Where no interval can be vouched for, its ends are infinite and `withheld` says why.

    `means` has each run's own estimate, and `parts` the same result for each cost part. `plain` is
    the result from the costs as they were paid, with no control variate. `trace`, if asked for, has
    each run's cost in every slot, of which the first `warmup` are not counted.
    """

    means: np.ndarray
    trace: np.ndarray | None = field(default=None, repr=False)
    parts: dict[str, Simulation] = field(default_factory=dict)
    name: str = "gain"
    truncation: Truncation = NO_CAPS
    warmup: int = 0
    withheld: str | None = None
    margins: tuple[float, float] = (0.0, 0.0)  # below and above Student's interval
    uncontrolled: Simulation | None = None
    occupancy: RunOccupancy | None = field(default=None, repr=False)

    def distribution(self, variable: str, *, check_caps: bool = True) -> Marginal:
        """The share of the counted slots in which a state variable has each value. Among arms, it
        is that of an arm picked at random."""
        if self.occupancy is None:
            raise InputError(
                "A distribution needs a simulation of the average cost, on a model that lists its "
                "states and hides none. Or add a cost part that is 1 where the event holds."
            )
        return self.occupancy.marginal(variable, self.withheld, check_caps)

    @property
    def plain(self) -> Simulation:
        return self.uncontrolled or self

    def _reach(self, side: int) -> float:
        width = float(half_width(self.means, CONFIDENCE) + self.margins[side])
        return np.inf if self.withheld else width

    @property
    def answer(self) -> float:
        return float(self.means.mean())

    def _called(self, name: str) -> float:
        if name != self.name:
            raise AttributeError(f"This simulation estimates a {self.name}, and no {name}.")
        return self.answer

    @property
    def gain(self) -> float:
        return self._called("gain")

    @property
    def value(self) -> float:
        return self._called("value")

    @property
    def lower(self) -> float:
        return self.answer - self._reach(0)

    @property
    def upper(self) -> float:
        return self.answer + self._reach(1)

    def __sub__(self, other: Simulation) -> Simulation:
        """The difference, run by run. With a shared seed its interval is much the narrower."""
        if self.means.shape != other.means.shape:
            raise InputError("Only simulations with the same number of runs can be subtracted.")
        parts = {
            name: own - other.parts[name] for name, own in self.parts.items() if name in other.parts
        }
        trace = None
        if self.trace is not None and other.trace is not None:
            slots = min(self.trace.shape[1], other.trace.shape[1])
            trace = self.trace[:, :slots] - other.trace[:, :slots]
        below, above = np.add(self.margins, other.margins[::-1]).clip(min=0).tolist()
        controlled = self.uncontrolled or other.uncontrolled
        return Simulation(
            self.means - other.means,
            trace,
            parts,
            self.name,
            warmup=max(self.warmup, other.warmup),
            withheld=self.withheld or other.withheld,
            margins=(below, above),
            uncontrolled=self.plain - other.plain if controlled else None,
        )

    def facts(self) -> Facts:
        effect = self.truncation if self.truncation.caps else None
        return [("runs", len(self.means)), ("no interval", self.withheld), ("truncation", effect)]

    def table(self) -> Table:
        shown = {"all": self} | (self.parts if len(self.parts) > 1 else {})
        rows: Any = [
            (k, *(number_text(x, 6) for x in (s.answer, s.lower, s.upper)))
            for k, s in shown.items()
        ]
        return Table(["part", self.name, "95% from", "to"], rows)

    def __repr__(self) -> str:
        interval = f"95% interval [{number_text(self.lower, 6)}, {number_text(self.upper, 6)}]"
        return (
            f"<Simulation: {self.name} {number_text(self.answer, 6)}, "
            f"{f'no interval: {self.withheld}' if self.withheld else interval}, "
            f"{len(self.means)} runs>"
        )
