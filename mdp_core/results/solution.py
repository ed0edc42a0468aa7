"""Results with their labels: a policy's evaluation, and an optimal solution."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.base.errors import AccuracyWarning, InputError
from mdp_core.base.numbers import EPS, Ints, Mask, Vector
from mdp_core.chains.poisson import Chain, Occupancy
from mdp_core.methods.stopping import Estimate, Stop, Stopping
from mdp_core.model import Coupled, Model, require_memory
from mdp_core.model.mdp import policy_entries
from mdp_core.operators.bracket import Discount
from mdp_core.operators.graph import joint_reachable
from mdp_core.reductions.level import with_level, without_level
from mdp_core.results.policy import PolicyTable
from mdp_core.truncation import Truncation, mass_at_cap

if TYPE_CHECKING:
    import pandas as pd

    from mdp_core.operators.axes import AxisSweep

_POLISHED_UNASKED = 200_000  # states


@dataclass(eq=False, repr=False)
class Evaluation:
    """What a policy costs from the initial state, between `lower` and `upper`.

    Numbers have the model's own sign, except the arrays `h`, `gains` and `q`, which are always
    minimised: for rewards they are negated. Arrays follow the order of `model.states`.
    """

    model: Model
    discount: float | None
    estimate: Estimate
    excess: "Self | None" = field(default=None, init=False)
    """The same result without a constant that is in every cost, if one takes its digits."""

    def with_level(self, model: Model, level: float, tol: float) -> Self:
        """This result, for the `model` that costs `level` more in every step."""
        if not level:
            return self
        by, total = level / (Discount.of(self.discount).leak or 1), not self.is_average
        estimate = with_level(self.estimate, by, tol, total=total, roundings=4)
        whole = replace(self, model=model, estimate=estimate)
        whole.excess = self
        return whole

    @property
    def h(self) -> Vector:
        """Relative values under the average cost; else the values themselves."""
        return self.estimate.h

    @property
    def lower(self) -> float:
        bracket = self.estimate.bracket
        return float(bracket.lower if self.model.sign > 0 else -bracket.upper) + 0.0

    @property
    def upper(self) -> float:
        bracket = self.estimate.bracket
        return float(bracket.upper if self.model.sign > 0 else -bracket.lower) + 0.0

    @property
    def converged(self) -> bool:
        return self.estimate.stop is Stop.CONVERGED

    @property
    def is_average(self) -> bool:
        return self.discount is None

    @property
    def objective(self) -> float:
        """`gain` or `value`, whichever the criterion has."""
        per_state = self.estimate.gains if self.is_average else self.h
        bracket = self.estimate.bracket
        best = bracket.middle
        if per_state is not None:
            best = float(self.model.initial.weights @ per_state[self.model.initial.states])
        return float(self.model.sign * np.clip(best, bracket.lower, bracket.upper)) + 0.0

    @property
    def gain(self) -> float:
        """The long-run average per step."""
        if not self.is_average:
            raise AttributeError("With a discount or a horizon there is a value, and no gain.")
        return self.objective

    @property
    def value(self) -> float:
        """The expected total, discounted or over the horizon."""
        if self.is_average:
            raise AttributeError("Under the average criterion there is a gain, and no value.")
        return self.objective

    @property
    def gains(self) -> Vector:
        """Each state's gain; zeros under a discount or a horizon."""
        if self.estimate.gains is not None:
            return self.estimate.gains
        gain = self.estimate.bracket.middle if self.is_average else 0.0
        return np.broadcast_to(gain, self.model.n_states)

    @cached_property
    def gains_differ(self) -> bool:
        gains = (self.excess or self).estimate.gains
        return gains is not None and bool(
            np.nanmax(gains) - np.nanmin(gains) > 1e-12 * np.nanmax(np.abs(gains))
        )

    @cached_property
    def policy(self) -> PolicyTable:
        return PolicyTable(self.model, self.estimate.policy)

    @cached_property
    def chain(self) -> Chain:
        """The Markov chain that the policy makes."""
        return Chain(self.model.chain(self.policy.table))

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations and work space cannot travel to a worker, and are made again on demand.
        return {key: item for key, item in vars(self).items() if key not in ("chain", "_sweep")}

    def _reached(self) -> tuple[Chain, Ints]:
        """A chain that holds all that the start reaches, and its states: often a small part."""
        model, table = self.model, self.policy.table
        if isinstance(model, Coupled) and table.ndim == 1 and "chain" not in vars(self):
            kept = joint_reachable(model, model.n_states // 2, table)
            if kept is not None:
                return Chain(model.pair_transitions(kept, table[kept])[:, kept]), kept
        return self.chain, np.arange(model.n_states)

    def shares(self, *, rough: bool) -> Occupancy:
        (chain, states), start = self._reached(), self.model.initial
        start = start._replace(states=np.searchsorted(states, start.states))
        found, mass = chain.occupancy(start, rough=rough), np.zeros(self.model.n_states)
        mass[states] = found.mass
        return found._replace(mass=mass)

    @cached_property
    def _occupancy(self) -> Occupancy:
        return self.shares(rough=False)

    @cached_property
    def stationary(self) -> Vector:
        """The long-run share of time in each state, from the initial state."""
        _warn_unless(self._occupancy.accurate, "stationary distribution")
        return self._occupancy.mass

    @cached_property
    def bias(self) -> Vector:
        """The policy's total excess over the gain, from each state."""
        bias = self.chain.solve(without_level(self.model)[0].policy_cost(self.policy.table))[1]
        _warn_unless(self.chain.accurate, "bias")
        return self.model.sign * bias

    @cached_property
    def truncation(self) -> Truncation:
        """The long-run `mass` at each cap of the model's family, and a `warning` if it matters."""
        origin = self.model.origin
        may_be_capped = isinstance(self.model, Coupled) or (origin and origin.family.caps)
        return mass_at_cap(self) if may_be_capped else Truncation({}, {})

    def average(self, quantity: str | Callable[..., Any] | ArrayLike) -> float:
        """The long-run mean of a cost part or state variable (by name), of a function of the
        state or of (state, action), or of an array by state."""
        model, mass = self.model, self.stationary
        if isinstance(quantity, str):
            if quantity in model.parts:
                return self._mean(model.policy_cost(self.policy.table, quantity))
            if quantity not in model.states.variables:
                known = ", ".join(dict.fromkeys((*model.parts, *model.states.variables)))
                raise InputError(f"{quantity!r} is no cost part or variable; there are: {known}.")
            quantity = model.states.column(quantity)
        if not callable(quantity):
            values = np.asarray(quantity)
            if values.shape != mass.shape or values.dtype.kind not in "biuf":
                raise InputError(f"An average needs a number for each of {len(mass):,} states.")
            return self._mean(values)
        values = np.zeros(len(mass))
        if _required_arguments(quantity) < 2:
            values[mass > 0] = [quantity(model.states[s]) for s in np.flatnonzero(mass)]
        else:
            for s, a, chance in zip(*policy_entries(self.policy.table), strict=True):
                if mass[s]:
                    values[s] += chance * quantity(model.states[s], model.actions[a])
        return self._mean(values)

    def _mean(self, values: Vector) -> float:
        mass, _, tails = self._occupancy
        if not tails:  # the faint shares are right only to within rounding of the largest
            hidden = 1e3 * EPS * mass.max() * np.abs(values).max()
            _warn_unless(hidden <= 1e-6 * (mass @ np.abs(values)), "average")
        return float(mass @ values)

    @property
    def _next_h(self) -> Vector:
        return self.h

    @property
    def _start_h(self) -> float:
        return float(self.model.initial.weights @ self.h[self.model.initial.states])

    @property
    def _factor(self) -> float:
        return 1.0 if self.discount is None else self.discount

    @cached_property
    def _sweep(self) -> "AxisSweep":
        from mdp_core.operators.axes import AxisSweep

        assert isinstance(self.model, Coupled)
        return AxisSweep(self.model, Discount(self._factor, 1 - self._factor))

    def q(self, at: ArrayLike | None = None) -> Vector:
        """c + γPh as (states, actions), for all states or the numbers `at`; inf if not allowed."""
        return self._q(self._next_h, at)

    def _q(self, h: Vector, at: ArrayLike | None) -> Vector:
        model = self.model
        if isinstance(model, Coupled) and (at is None or np.size(at) > 1000):
            return self._sweep.table(h, at)
        cost = model.costs(at)
        return np.where(cost < np.inf, cost + self._factor * model.expect(h, at), np.inf)

    def action_values(self, state: Any) -> dict[Any, float]:
        """For each action allowed in a state: its cost now, and the value of where it leads."""
        q = self.q([self.model.states.index(state)])[0]
        allowed = np.flatnonzero(q < np.inf).tolist()
        return {self.model.actions[a]: float(self.model.sign * q[a]) for a in allowed}

    def to_frame(self, at: ArrayLike | None = None) -> "pd.DataFrame":
        """A row for each state (or the numbers `at`): its variables, action and value."""
        import pandas as pd

        model, sign = self.model, self.model.sign
        size = model.n_states if at is None else np.size(at)
        needed = 16 * size * (len(model.states.variables) + 3)
        require_memory(needed, f"A table of {size:,} states", "Pass at= for some of them")
        states = np.arange(size) if at is None else np.asarray(at, dtype=np.int64)
        results: dict[str, Any] = {}
        if self.policy.randomised:
            results["action"] = [self.policy.at(s) for s in states]
        else:
            labels = np.fromiter(model.actions, dtype=object, count=model.n_actions)
            results["action"] = labels[self.policy.table[states]]
        if self.is_average:
            results["relative_value"] = sign * (self.h[states] - self._start_h) + 0.0
            if self.gains_differ:
                results["gain"] = sign * self.gains[states]
        else:
            results["value"] = sign * self.h[states] + 0.0
        variables = {
            f"state.{name}" if name in results else name: model.states.column(name, states)
            for name in model.states.variables
        }
        return pd.DataFrame(variables | results, index=states)

    def _repr_html_(self) -> str:
        from mdp_core.base.display import result_html

        return result_html(self)

    def __repr__(self) -> str:
        name = "gain" if self.is_average else "value"
        return (
            f"<{type(self).__name__}: {name} {self.objective:.10g} in [{self.lower:.12g}, "
            f"{self.upper:.12g}]{'' if self.converged else ', not converged'}>"
        )


def _warn_unless(accurate: bool, what: str) -> None:
    if not accurate:
        warnings.warn(
            f"The {what} may be inaccurate: the policy's chain mixes too slowly for floating "
            "point. Lower the caps, or use exact arithmetic.",
            AccuracyWarning,
            stacklevel=4,
        )


def _required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some built-ins have no signature
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


@dataclass(eq=False, repr=False)
class Solution(Evaluation):
    """An optimal policy. Both the optimum and the policy's own cost lie in the bracket."""

    seconds: float = 0.0
    _polished: "Solution | None" = field(default=None, init=False)

    @property
    def stop(self) -> Stop:
        """Why the solve ended; `stop.value` says it in words."""
        return self.estimate.stop

    @property
    def iterations(self) -> int:
        return self.estimate.iterations

    @property
    def method(self) -> str:
        return self.estimate.method

    @property
    def h_errors(self) -> Vector | None:
        """After `polish`, a bound on the error in each state's h."""
        return self.estimate.h_errors

    @property
    def h_error(self) -> float | None:
        """The greatest of `h_errors`."""
        return None if self.h_errors is None else float(np.max(self.h_errors))

    def polish(self) -> "Solution":
        """The solution finished by policy iteration: h is then the optimal bias, or the optimal
        discounted values, within `h_error`. A narrow bracket alone does not bound h."""
        from mdp_core.methods.policy_iteration import policy_iteration
        from mdp_core.operators.bellman import bellman

        if self.h_errors is not None:
            return self
        if self._polished is None:
            stopping = Stopping(Discount.of(self.discount))
            excess, level = without_level(self.model)
            operator = bellman(excess, stopping.discount)
            operator.require_room("policy-iteration")
            estimate = policy_iteration(operator, self.policy.table, stopping, polish=True)
            if estimate.stop is Stop.INTERRUPTED:
                raise KeyboardInterrupt
            polished = replace(self, model=excess, estimate=estimate)
            self._polished = polished.with_level(self.model, level, stopping.tol)
        return self._polished

    @property
    def _next_errors(self) -> Vector | None:
        return self.h_errors

    @cached_property
    def _doubt(self) -> Vector:
        """How far each entry of the next h may be off; without a bound, as far as the bracket."""
        guess = self.estimate.bracket.width * (1 - (self.discount or 0)) / 2
        errors = self._next_errors
        errors = guess if errors is None else np.where(errors < np.inf, errors, guess)
        return errors + 32 * EPS * np.abs(np.nan_to_num(self._next_h, posinf=0))

    def optimal(self, at: ArrayLike | None = None, tol: float | None = None) -> Mask:
        """Which actions keep the least gain and then come within `tol` of the least c + γPh."""
        if self.excess is not None:
            return self.excess.optimal(at, tol)
        q = self.q(at)
        if self.gains_differ:
            from mdp_core.methods.howard import raises_gain

            q[raises_gain(self.model, self.gains, at)] = np.inf
        least = q.min(axis=1, keepdims=True)
        if tol is not None:
            return q <= least + tol
        rounding = 64 * EPS * np.abs(least)
        best = (q <= least + 2 * self._doubt.max() + rounding) & (q < np.inf)
        # Only the doubt of the states that an action leads to can make a tie.
        unclear = np.flatnonzero((best & (q > least + rounding)).any(axis=1))
        if len(unclear) and self._doubt.max() < np.inf:
            states = unclear if at is None else np.asarray(at)[unclear]
            low, high = (self._q(self._next_h + side * self._doubt, states) for side in (-1, 1))
            ceiling = np.where(best[unclear], high, np.inf).min(axis=1, keepdims=True)
            best[unclear] &= low <= ceiling + rounding[unclear]
        return best

    def optimal_actions(self, state: Any) -> list[Any]:
        """Every optimal action in a state, as far as floating point can tell them apart."""
        small = self.converged and self.model.n_states <= _POLISHED_UNASKED
        best = (self.polish() if small else self).optimal([self.model.states.index(state)])[0]
        return [self.model.actions[a] for a in np.flatnonzero(best).tolist()]
