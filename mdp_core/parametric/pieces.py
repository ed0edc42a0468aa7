"""A model whose numbers are rational functions of one parameter."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from flint import fmpq

from mdp_core.model.states import Action, State
from mdp_core.symbolic.rational_functions import Univariate, at


@dataclass
class ParametricRows:
    """Rows in any kind of number, as the rational solvers take them. `keys` has their actions."""

    states: list[State]
    keys: list[Action]
    rows: list[dict[int, Any]]
    cost: list[Any]
    choices: list[range]
    factor: fmpq | None  # the discount, or None
    time: list[Any] | None = None

    def at(self, x: fmpq) -> ParametricRows:
        rows = [{t: at(p, x) for t, p in row.items()} for row in self.rows]
        cost = [at(c, x) for c in self.cost]
        return ParametricRows(self.states, self.keys, rows, cost, self.choices, self.factor)


@dataclass(eq=False)
class ModelPiece:
    """The model where the same branches are taken. Each of `chances` must keep its sign."""

    model: ParametricRows
    chances: list[Univariate]
    rate: Any  # at which it is uniformised, or 1
    audited: bool = False

    def fault(self, x: fmpq) -> str | None:
        """Why it is no model at x."""
        worst = min((at(chance, x) for chance in self.chances), default=0)
        return f"a probability or rate is {float(worst):.6g}" if worst < 0 else None
