"""Bounds that hold in every state of the model without caps.

If h is bounded above and c + γPh − h ≥ a in every row, no policy costs less than a. If u is bounded
below and c + γPu − u ≤ b under a policy, it costs at most b. Here h is a capped solution continued
as a constant, and u is h plus a multiple of a Lyapunov function. This is the Foster–Lyapunov drift
argument (Meyn and Tweedie, Markov Chains and Stochastic Stability).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mdp_core.model.states import Action, State
from mdp_core.operators.bracket import Bracket, at_start
from mdp_core.runtime.numbers import Ints, Vector
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import Average, Criterion
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.lyapunov import cost_growth
from mdp_core.solvers.lyapunov.box import ROUNDING, Box, Equations
from mdp_core.solvers.lyapunov.functions import FarRows, LyapunovFunction, mixed
from mdp_core.solvers.results.solution import Solution

_WEIGHTS = np.array([1e3, 1e6])  # of the Lyapunov function at the faces, by the costs. Tuned
_TOL = 1e-11  # of a capped solve: well inside what is asked of the bracket


def solved(
    box: Box,
    criterion: Criterion,
    cost: Vector | None = None,
    start: Solution | None = None,
    **options: bool,
) -> Solution:
    """With h accurate in every state."""
    found = unconstrained.optimum(box.mdp(cost, **options), criterion, tol=_TOL, start=start)
    return uninterrupted(found).polish()


@dataclass
class Continued:
    """The values h of the box up to `caps`, continued as a constant, on a box one move larger."""

    inner: Box
    h: Vector

    @cached_property
    def box(self) -> Box:
        return self.inner.one_move_larger()

    def at(self, points: Ints) -> Vector:
        return self.h[self.inner.numbers(points)]

    @cached_property
    def drift(self) -> tuple[Vector, Vector]:
        return self.box.drift(self.at(self.box.points), self.at(self.box.after))

    def floor(self, cost: Vector, size: Vector, share: float) -> float:
        """The least of cost + γPh − h, for h less a `share` that gives costly states room."""
        change, error = self.drift
        return float(
            (cost - ROUNDING * size + (1 - share) * change - error)[self.box.allowed].min()
        )

    def from_start(self, residual: float, start: Vector) -> Bracket:
        box, ends = self.box, Bracket(residual, residual)
        return at_start(ends, start, box.initial, box.equations.discount)


def lower_bound(continued: Continued, share: float) -> float:
    box, cost = continued.box, continued.box.cost.copy()
    for row, ray in box.rays.items():
        cost[row] = cost_growth.least(ray)
    start = (1 - share) * continued.at(box.points)
    return continued.from_start(continued.floor(cost, box.size, share), start).lower


class UpperBound:
    """The bound from h + ε × the Lyapunov function, and the policy that is greedy for it."""

    def __init__(self, continued: Continued, drift: LyapunovFunction, weight: float | None = None):
        self.continued, self.drift, box = continued, drift, continued.box
        self._corner = FarRows(box)
        cost, slopes, factors = box.cost + ROUNDING * box.size, {}, {}
        for variable in box.tops:
            k = box.equations.variables.index(variable)
            here, there = (self._power(variable, x) for x in (box.points, box.after))
            # Along a ray, only the moves that do not reset the variable grow with it.
            slope, error = box.drift(here, there * box.follows[:, k])
            slopes[variable], factors[variable] = slope + error, np.zeros(box.shape)
        for row, ray in box.rays.items():
            constant, own = cost_growth.most(ray, drift.rates)
            cost[row] = constant + sum(own.values()) + ROUNDING * box.size[row]
            for variable, factor in own.items():
                factors[variable][row] = factor * (1 + ROUNDING)
        w = self._w(box.points)
        fall, error = box.drift(w, self._w(box.after))
        base, fall = (
            self._options(cost + sum(continued.drift), np.inf),
            self._options(fall + error, 0),
        )
        # The ε from which an option holds along its state's rays.
        least: Vector = np.zeros(base.shape)
        for variable in box.tops:
            slope, rise = self._options(slopes[variable], 0), self._options(factors[variable], 0)
            with np.errstate(divide="ignore", invalid="ignore"):
                needed: Vector = np.where(slope < 0, rise / -slope, np.inf)
            least = np.where(box.far(variable)[:, None], np.maximum(least, needed), least)
        h, size = continued.at(box.points), np.abs(base[np.isfinite(base)]).max()

        bounded = self._options(np.sum(list(factors.values()), axis=0), 0) == 0

        def bound(weight: float) -> float:
            holds = weight >= least if weight else bounded  # a bounded cost needs no way back
            residual = np.where(holds, base + weight * fall, np.inf).min(axis=1).max()
            return (
                continued.from_start(float(residual), h + weight * w).upper
                if residual < np.inf
                else np.inf
            )

        weights = [0.0, *size * 4.0 ** np.arange(-12, 48)] if weight is None else [weight]
        self.bound, self.weight = min((bound(x), x) for x in weights)
        self._size = size

    def refitted(self, criterion: Criterion, start: Solution) -> "UpperBound":
        """With several variables, the best action need not lower the Lyapunov function. So solve
        again for h, charging each move out of the box what it adds to that function."""
        inner, best = self.continued.inner, self
        beyond = self._w(inner.after) - self._w(inner.points[inner.numbers(inner.after)])
        for weight in self._size * _WEIGHTS:
            start = solved(
                inner, criterion, inner.cost + weight * inner.mean(beyond), start, labelled=True
            )
            h = start.h - weight * self._w(inner.points)
            other = UpperBound(Continued(inner, h), self.drift, weight)
            if other.bound < best.bound:
                return other
        return best

    def _options(self, table: Vector, missing: float) -> Vector:
        """A column for each action, and one for the mixture if there is one."""
        allowed, mixture = self.continued.box.allowed, self.drift.mixture
        table = np.where(allowed, table, missing)
        return (
            table if mixture is None else np.column_stack((table, mixed(table, allowed, mixture)))
        )

    def _power(self, variable: str, points: Ints) -> Vector:
        box = self.continued.box
        steps = points[:, box.equations.variables.index(variable)] - box.tops[variable]
        exponent = steps * np.log(self.drift.rates[variable])
        return np.exp(exponent) * self.drift.shapes[variable][self._corner.phases(points)]

    def _w(self, points: Ints) -> Vector:
        return np.sum([self._power(v, points) for v in self.drift.rates], axis=0)

    def table(self) -> Ints:
        """The policy on the inner box."""
        box, inner = self.continued.box, self.continued.inner
        fall = box.drift(self._w(box.points), self._w(box.after))[0]
        values = box.cost + self.continued.drift[0] + self.weight * fall
        return values[box.numbers(inner.points)].argmin(axis=1)

    def act(self, state: State) -> Action:
        """The action in any state; None if it is not one."""
        e, tops = self.continued.box.equations, self.continued.box.tops
        if (point := e.point(state)) is None:
            return None
        # A state too far out for floating point acts as a nearer one on its ray does.
        excess = max(point[v] - top for v, top in tops.items())
        room = min(int(200 / np.log(rate)) for rate in self.drift.rates.values())
        if excess > room:
            point |= {
                v: min(point[v], max(top, point[v] - excess + room)) for v, top in tops.items()
            }
        values, here = {}, np.array([list(point.values())])
        for a in range(len(e.actions)):
            if (row := e.row_at(a, point)) is not None:
                own = {v: float(x) for v, x in point.items()} | e.fixed
                after = np.array([[int(x.at(point)) for x in target] for _, target in row.moves])
                chances = np.array([e.value(weight, own) for weight, _ in row.moves]) / e.total
                change = self.continued.at(after) - self.continued.at(here)
                for variable in tops:
                    change += self.weight * (
                        self._power(variable, after) - self._power(variable, here)
                    )
                values[a] = e.scale * e.value(row.cost, own) + e.discount.factor * chances @ change
        return e.action(min(values, key=values.__getitem__))


def divergence(equations: Equations, caps: Mapping[str, int]) -> str | None:
    """Why every policy's cost is infinite, if that can be shown.

    The average is, if some w ≥ 0 that the cost outgrows has Pw ≥ w + ε in every row. The discounted
    total is, if γPw ≥ w > 0.
    """
    inner = Box(equations, caps)
    box = inner.one_move_larger()
    corner, variables = FarRows(box), equations.variables
    for ray in box.rays.values():
        cost_growth.least(ray)

    def outgrown(variable: str, base: float) -> bool:
        far = box.far(variable)
        return all(
            cost_growth.outgrows(ray, variable, base) for (s, _), ray in box.rays.items() if far[s]
        )

    def rises(drift_of: Callable[..., tuple[Vector, Vector]]) -> float:
        """A floor under Pw − w, once w gains the bounded part that evens it out."""
        h = solved(inner, Average(), np.where(inner.allowed, drift_of(inner)[0], np.inf)).h
        change, error = drift_of(box)
        return Continued(inner, h).floor(change - error, np.abs(change), 1e-9)

    for variable in caps:
        if (base := corner.growth(variable)) == 1 or not outgrown(variable, base):
            continue
        k, v = variables.index(variable), corner.perron(variable, base)

        def powers(
            own: Box, resets: bool = True, k: int = k, base: float = base, v: Vector = v
        ) -> tuple[Vector, Vector]:
            here, there = (base ** x[:, k] * v[corner.phases(x)] for x in (own.points, own.after))
            return own.drift(here, there * (own.follows[:, k] | resets))

        slope, error = powers(box, resets=False)
        if not (slope - error >= 0)[box.allowed & box.far(variable)[:, None]].all():
            continue
        change, error = powers(box)
        if (
            (change - error >= 0)[box.allowed].all()
            if equations.discount.termination
            else rises(powers) > 0
        ):
            factor = corner.gathered(variable, base, None, v) @ v / (v @ v)
            return (
                f"the cost grows as {base:.6g}^{variable}, and under every action the "
                f"{'discounted ' * bool(equations.discount.termination)}mean of that grows, "
                f"far out by the factor {factor:.6g} in each step"
            )
    linear = [v for v in caps if outgrown(v, 1)] if not equations.discount.termination else []
    for weights in _directions(corner, linear):
        full = np.array([weights.get(v, 0.0) for v in variables])
        if all(box.follows[box.far(v)[box.state], variables.index(v)].all() for v in weights):
            rise = rises(lambda own, full=full: own.drift(own.points @ full, own.after @ full))
            if rise > 0:
                rate = rise * float(equations.fixed.get(equations.trace.rate or "", 1))
                form = " + ".join(v if x == 1 else f"{x:.3g} × {v}" for v, x in weights.items())
                return (
                    f"under every policy {form} rises by at least {rate:.3g} in each "
                    f"{'unit of time' if equations.trace.rate else 'step'}, and the cost with it"
                )
    return None


def _directions(corner: FarRows, variables: list[str]) -> list[dict[str, float]]:
    """Each variable alone, their sum, and the work that they hold: each over its fastest fall."""
    box, found = corner.box, [{v: 1.0} for v in variables]
    if len(variables) > 1:
        falls = {}
        for variable in variables:
            k = box.equations.variables.index(variable)
            down = (box.points[box.state, k] - box.after[:, k]).clip(min=0) * box.follows[:, k]
            falls[variable] = box.mean(down * 1.0)[corner.states].max() or 1.0
        found += [
            dict.fromkeys(variables, 1.0),
            {v: min(falls.values()) / x for v, x in falls.items()},
        ]
    return found
