"""Where each run has been, from which a variable's distribution is read."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mdp_core.model import MDP
from mdp_core.model.occupancy import Visits
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.results.marginal import Marginal, caps_on, is_truncated, owners_of
from mdp_core.truncation.boundary import shares_at_caps


class RunOccupancy(NamedTuple):
    """`time` has a line for each run, and a column for each row. Identical arms share rows."""

    model: Any
    arms: list[MDP]
    rows: dict[MDP, slice]
    time: sparse.csr_array

    def _at_caps(self, wider: Any) -> dict[str, float]:
        time = self.time.sum(axis=0)
        each = {x: (x, x.row_state, x.row_action, time[own]) for x, own in self.rows.items()}
        visits = (Visits(*each[arm], k) for k, arm in enumerate(self.arms))
        return shares_at_caps(self.model, visits, wider).mass

    def _cycle(self) -> float:
        """A run that no chance moves takes each of its rows once in a cycle."""
        durations = (x.clock.durations for x in self.model.components if x.clock)
        longest = max((own.max() for own in durations if own is not None), default=1.0)
        rows = (self.time > 0).sum(axis=1)
        return float(np.max(rows * longest * len(self.arms) / self.time.sum(axis=1)))

    def marginal(self, variable: str, withheld: str | None, check_caps: bool) -> Marginal:
        whole = owners_of(self.model, variable)
        owners = dict(map(self.model.states.owners.__getitem__, whole))
        if max(owners) >= len(self.arms):  # each arm's states hold the shared value
            raise InputError("A simulation keeps no law of the shared state. Use evaluate.")
        names = {self.arms[k]: name for k, name in owners.items()}
        if any(arm in names for k, arm in enumerate(self.arms) if k not in owners):
            raise InputError(
                f"A simulation counts identical arms together. Ask for {names.popitem()[1]!r}, "
                "which is over all the arms; or use evaluate."
            )
        parts = (
            (arm.states.column(name, arm.row_state), self.time[:, self.rows[arm]])
            for arm, name in names.items()
        )
        more = {"simulated": True, "withheld": withheld, "cycle": self._cycle()}
        if check_caps and is_truncated(self.model):
            more |= caps_on(self.model, whole, self._at_caps, None)
        return Marginal.of(variable, parts, **more)
