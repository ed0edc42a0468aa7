"""A policy and what it costs: the one interface of every result, under every criterion."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.linalg.poisson import Chain, Occupancy
from mdp_core.model import Model
from mdp_core.model.caps import caps_of
from mdp_core.model.counts import CountStates
from mdp_core.model.multisets import Multisets
from mdp_core.model.occupancy import Visits
from mdp_core.model.states import State
from mdp_core.operators.bellman import Bellman, bellman
from mdp_core.operators.bracket import AVERAGE, Bracket
from mdp_core.problem import Problem
from mdp_core.problem.estimate import Attempt, Estimate
from mdp_core.problem.stopping import Stop
from mdp_core.reductions.cost_offset import lift, without_offset
from mdp_core.reductions.time_units import lift_rate
from mdp_core.runtime.display import SHOWN, Facts, Table, Tabled, number_text
from mdp_core.runtime.errors import InputError, warn
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import EPS, Ints, Vector
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.criteria.occupancy import occupancy
from mdp_core.solvers.results.marginal import Marginal, caps_on, is_truncated, owners_of
from mdp_core.solvers.results.natural_order import natural_order
from mdp_core.solvers.results.policy import PolicyTable
from mdp_core.solvers.results.pomdp_bounds import PomdpBounds, one_side
from mdp_core.solvers.results.untruncated import Untruncated
from mdp_core.truncation import Truncation, measure
from mdp_core.truncation.boundary import Shares, shares_at_caps
from mdp_core.truncation.effect import NO_CAPS
from mdp_core.truncation.larger_caps import Reading, at_larger_caps

if TYPE_CHECKING:
    import pandas as pd

_POLYNOMIAL = 6  # tuned: a discounted cost that grows as no higher power of the cap stays finite
_ROUGH = 1e-6  # tuned: the relative width of a bracket that may hide what a cap does


@dataclass(eq=False, repr=False)
class Evaluation(Tabled):
    """What a policy costs from the initial state, between `lower` and `upper`.

    Numbers have the model's own sign, except the arrays `h`, `gains` and `q`, which are always
    minimised: for rewards they are negated. Arrays follow the order of `model.states`.
    """

    model: Model
    criterion: Criterion
    estimate: Estimate
    seconds: float = 0.0
    problem: Problem | None = None
    untruncated: Untruncated | None = None  # if the answer is for the model without its caps
    pomdp_bounds: PomdpBounds | None = None  # if the model is a grid of beliefs, the true bracket
    excess: "Self | None" = field(default=None, init=False)
    """The same result without a constant that is in every cost, if one takes its digits."""
    is_optimal: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Model, criterion: Criterion, found: Estimate, tol: float) -> Self:
        found = _with_cost_error(model, criterion, found, tol) if model.cost_error else found
        if not (found.offset or (found.later and found.later.offset)):
            return cls(model, criterion, found)
        whole = cls(model, criterion, lift(found, tol, total=criterion.answer != "gain"))
        whole.excess = cls(without_offset(model)[0], criterion, found)
        return whole

    def __getstate__(self) -> dict[str, Any]:
        # Factorisations and work space cannot travel to a worker, and are made again on demand.
        return {key: item for key, item in vars(self).items() if key not in ("chain", "operator")}

    @property
    def basis(self) -> "Evaluation":
        """The plain result, in floating point, whose policy and values checks and plots read."""
        return self

    # The answer

    @property
    def lower(self) -> float:
        if self.pomdp_bounds is not None:
            return self.pomdp_bounds.lower
        bracket = self.estimate.bracket
        return float(bracket.lower if self.model.sign > 0 else -bracket.upper) + 0.0

    @property
    def upper(self) -> float:
        if self.pomdp_bounds is not None:
            return self.pomdp_bounds.upper
        bracket = self.estimate.bracket
        return float(bracket.upper if self.model.sign > 0 else -bracket.lower) + 0.0

    @property
    def answer(self) -> Any:
        """`gain` or `value`, whichever the criterion has."""
        if self.pomdp_bounds is not None and self.pomdp_bounds.is_answer:
            return self.pomdp_bounds.controller
        per_state = self.estimate.gains if self.is_average else self.h
        (lower, upper, _), (states, weights) = self.estimate.bracket, self.model.initial
        best = (lower + upper) / 2 if per_state is None else float(weights @ per_state[states])
        return float(self.model.sign * np.clip(best, lower, upper)) + 0.0

    @property
    def objective(self) -> Any:
        return self.answer

    @property
    def gain(self) -> Any:
        """The long-run average per step, or per unit of time."""
        if not self.is_average:
            raise _NoSuchAnswer(
                "With a discount, a horizon or a goal there is a value, and no gain."
            )
        return self.answer

    @property
    def value(self) -> Any:
        """The expected total: discounted, over the horizon, or until the goal."""
        if self.is_average:
            raise _NoSuchAnswer("Under the average criterion there is a gain, and no value.")
        return self.answer

    @property
    def stop(self) -> Stop:
        """Why the solve ended; `stop.value` says it in words."""
        return self.estimate.stop

    @property
    def converged(self) -> bool:
        return self.stop is Stop.CONVERGED

    @property
    def iterations(self) -> int:
        return self.estimate.iterations

    @property
    def method(self) -> str:
        """The `attempts` in words."""
        return self.estimate.method

    @property
    def attempts(self) -> tuple[Attempt, ...]:
        """Each method that ran, with its iterations and why it stopped."""
        return self.estimate.attempts

    def details(self) -> dict[str, Any]:
        """What a summary says beside the answer and its bracket."""
        said = {} if self.pomdp_bounds is None else self.pomdp_bounds.details()
        if self.untruncated is not None:
            said |= {"evidence": self.evidence, "reason": self.untruncated.reason}
        return said

    @property
    def evidence(self) -> Evidence:
        """The bracket makes it "bounded". Without the caps, it is "proved" or "estimated"."""
        return "bounded" if self.untruncated is None else self.untruncated.evidence

    # The criterion

    @property
    def is_average(self) -> bool:
        return self.criterion.answer == "gain"

    @property
    def discount(self) -> float | None:
        return None if self.criterion.discount is None else float(self.criterion.discount)

    def __getattr__(self, name: str) -> Any:
        """`horizon`, `stage` and `goal`, where the criterion has them."""
        if name in ("horizon", "stage", "goal"):
            if (found := getattr(self.criterion, name, None)) is not None:
                return found
            raise AttributeError(f"This result has no {name}: it is of the {self.label}.")
        return object.__getattribute__(self, name)

    @property
    def label(self) -> str:
        return self.criterion.label(self.model)

    def at(self, stage: int) -> "Evaluation":
        """The result from `stage` of a horizon on; stages count from 0."""
        later = type(self.basis).of(*self.criterion.at(stage, self.estimate), 1e-8)
        later.problem = self.problem_at(stage)
        later.pomdp_bounds = self.pomdp_bounds and (
            self.pomdp_bounds if stage == self.stage else one_side(later)
        )
        return later

    def problem_at(self, stage: int) -> Problem | None:
        own = self.problem
        return own and replace(own, task=partial(_at_stage, own.task, stage))

    # By state

    @cached_property
    def policy(self) -> PolicyTable:
        return self._policy()

    def _policy(self) -> PolicyTable:
        if beliefs := getattr(self.model, "beliefs", None):
            return beliefs.policy(self)
        return PolicyTable(
            self.model, self.estimate.policy, self.untruncated and self.untruncated.act
        )

    @property
    def h(self) -> Vector:
        """Relative values under the average cost; else the values themselves."""
        return self.estimate.h

    @property
    def next_h(self) -> Vector:
        """The values that an action leads to: within a horizon, the next stage's."""
        return self.h if self.estimate.later is None else self.estimate.later.h

    @property
    def _gains(self) -> Vector:
        if self.estimate.gains is not None:
            return self.estimate.gains
        gain = self.estimate.bracket.middle if self.is_average else 0.0
        return np.broadcast_to(gain, self.model.n_states)

    @property
    def gains(self) -> Any:
        """Each state's gain, minimised; zeros under the other criteria."""
        return self._gains

    @property
    def state_gains(self) -> Vector:
        """Each state's gain, in the model's own sign."""
        return self.model.sign * np.asarray(self._gains) + 0.0

    @property
    def state_values(self) -> Vector:
        """Each state's value in the model's own sign; under the average, less the start's."""
        return self._values(slice(None))

    def _values(self, states: Any) -> Vector:
        h = np.asarray(self.h) if isinstance(states, slice) else self.h[states]
        return self._unit * (h - self._start_h if self.is_average else h) + 0.0

    @property
    def _start_h(self) -> float:
        return float(self.model.initial.weights @ self.h[self.model.initial.states])

    @property
    def _unit(self) -> float:
        """From h to the user's sign, and from uniformised steps to time."""
        return self.model.sign / float(lift_rate(self.model))

    @cached_property
    def gains_differ(self) -> bool:
        gains = (self.excess or self).estimate.gains
        return gains is not None and bool(
            np.nanmax(gains) - np.nanmin(gains) > 1e-12 * np.nanmax(np.abs(gains))
        )

    @cached_property
    def operator(self) -> Bellman:
        return bellman(self.basis.model, self.criterion.per_step)

    def q(self, at: ArrayLike | None = None) -> Vector:
        """c + γPh as (states, actions), for all states or the numbers `at`; inf if not allowed."""
        return self.operator.action_values(self.next_h, at)

    def action_values(self, state: State) -> dict[Any, float]:
        """For each action allowed in a state: its cost now, and the value of where it leads."""
        q = self.q([self.model.states.index(state)])[0]
        allowed = np.flatnonzero(q < np.inf).tolist()
        return {self.model.actions[a]: float(self._unit * q[a]) for a in allowed}

    def to_frame(self, at: ArrayLike | None = None) -> "pd.DataFrame":
        """A row for each state (or the numbers `at`): its variables, action and value.

        All states come sorted by their variables. The index has their numbers.
        """
        import pandas as pd

        size = self.model.n_states if at is None else np.size(at)
        needed = 16 * size * (len(self.model.states.variables) + 3)
        require_memory(needed, f"A table of {size:,} states", "Pass at= for some of them")
        states = natural_order(self.model.states) if at is None else np.asarray(at, dtype=np.int64)
        return pd.DataFrame(self._columns(states), index=states)

    def _columns(self, states: Ints) -> dict[str, Any]:
        model, results = self.model, dict[str, Any]()
        if self.policy.randomised:
            results["action"] = [self.policy.at(s) for s in states]
        else:
            labels = np.fromiter(model.actions, dtype=object, count=model.n_actions)
            results["action"] = labels[self.policy.table[states]]
        results["relative_value" if self.is_average else "value"] = self._values(states)
        if self.gains_differ:
            results["gain"] = model.sign * self._gains[states]
        variables = {
            f"state.{name}" if name in results else name: model.states.column(name, states)
            for name in model.states.variables
        }
        return variables | results

    # Where the policy goes

    def visits(self, *, rough: bool = False) -> Iterator[Visits]:
        """The criterion's own occupancy measure. If `rough`, a large model's is sampled."""
        return self.criterion.visits(self.model, self.estimate, rough=rough)

    @cached_property
    def parts(self) -> dict[str, float]:
        """What each cost part comes to, under the result's own criterion."""
        totals = dict.fromkeys(self.model.parts, 0.0)
        for visits in self.visits():
            for name in visits.model.parts:
                totals[name] = totals.get(name, 0) + float(visits.mass @ visits.costs(name))
        return totals

    @cached_property
    def truncation(self) -> Truncation:
        """What the declared caps do to the answer, as larger ones show."""
        return NO_CAPS if self.untruncated is not None else measure(self)

    def shares(self, larger: Model | None) -> Shares:
        return shares_at_caps(self.model, self.visits(rough=True), larger)

    def reading(self, base: "Evaluation") -> Reading:
        if self.stop is Stop.INTERRUPTED:
            raise KeyboardInterrupt
        varying = self.excess or self
        own = float(varying.answer)
        width = varying.estimate.bracket.width if np.isfinite(own) else 0.0
        offset = float(self.answer) - own if self.excess else 0.0
        is_rough = not width <= _ROUGH * abs(own) and (self is base or not self.converged)
        power = np.inf if self.criterion.horizon else _POLYNOMIAL * (self.discount is not None)
        return Reading(np.array([own]), width, offset, is_rough, (), self._is_drawn(), power)

    def _is_drawn(self) -> bool:
        if not self.is_optimal or self.model.is_joint or not isinstance(self.h, np.ndarray):
            return False
        best = Visits.of(self.model, self.policy.table, self.h == self.h.min())
        return max(shares_at_caps(self.model, [best]).mass.values(), default=0) == 1

    def reading_name(self, entry: int) -> str:
        return f"the {self.criterion.answer}"

    def warm_start(self) -> dict[str, Any]:
        can_start = self.is_optimal and self.criterion.is_long_run and self.converged
        return {"start": self} if can_start and isinstance(self.h, np.ndarray) else {}

    def _require_long_run(self) -> None:
        if self.criterion.horizon is not None:
            raise InputError("A finite horizon has no long run. Use .parts, or solve without one.")

    @cached_property
    def chain(self) -> Chain:
        """The Markov chain that the policy makes."""
        self._require_long_run()
        kept = self.estimate.chain if self.is_average else None
        return kept or Chain(self.model.chain(self.policy.table))

    @cached_property
    def _occupancy(self) -> Occupancy:
        self._require_long_run()
        chain = vars(self).get("chain", self.estimate.chain)
        return occupancy(self.model, self.policy.table, AVERAGE, chain)

    @cached_property
    def stationary(self) -> Vector:
        """The long-run share of time in each state, from the initial state."""
        _warn_unless(self._occupancy.accurate, "stationary distribution")
        return self._occupancy.mass

    @cached_property
    def bias(self) -> Vector:
        """The policy's total excess over the gain, from each state."""
        bias = self.chain.solve(without_offset(self.model)[0].policy_cost(self.policy.table))[1]
        _warn_unless(self.chain.accurate, "bias")
        return self._unit * bias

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
        if required_arguments(quantity) < 2:
            values[mass > 0] = [quantity(model.states[s]) for s in np.flatnonzero(mass)]
        else:
            for s, a, chance in zip(
                *Visits.of(model, self.policy.table, mass > 0)[1:4], strict=True
            ):
                values[s] += chance * quantity(model.states[s], model.actions[a])
        return self._mean(values)

    def distribution(self, variable: str, *, check_caps: bool = True) -> Marginal:
        """The long-run law of a state variable. Among arms, `age` is that of an arm picked at
        random, and `age_0` the first arm's. The law is found again at larger caps, to judge it."""
        self._require_law(variable, check_caps)
        names = owners_of(self.model, variable)
        parts, more = self._law_parts(names), dict[str, Any](rounding=self._law_rounding())
        if check_caps and is_truncated(self.model):
            larger = at_larger_caps(self, 2) or at_larger_caps(self, 1)
            more |= caps_on(self.model, names, self._time_at_caps, larger and larger.model)
            more["larger"] = larger and larger.distribution(variable, check_caps=False)
        return Marginal.of(variable, parts, **more)

    def _require_law(self, variable: str, check_caps: bool) -> None:
        """Refuse where the listed chain's long run is not that of the process itself."""
        states = self.model.states
        if getattr(self.criterion, "goal", None) is not None:
            raise InputError("The process ends at its goal, so it has no long-run law.")
        if check_caps and self.untruncated is not None and not caps_of(self.model):
            raise InputError(
                "An uncapped result lists only some of the states. Leave out uncapped: the law is "
                "then judged at larger caps."
            )
        if isinstance(states, CountStates):
            if check_caps and is_truncated(states.model):
                raise InputError(
                    "The caps cannot be judged on the counts. Ask the whole solution for an arm's "
                    "variable; or, for the capped model's own law, give check_caps=False."
                )
        elif isinstance(states, Multisets):
            raise InputError("These states are sorted, and no arm's. Ask the whole solution.")
        if any(getattr(own, "interpolated", False) for own in self.model.factors):
            beliefs: Any = getattr(self.model, "beliefs", None)
            is_visible = beliefs is not None and variable in beliefs.fields[: len(beliefs.seen[0])]
            if not (is_visible and hasattr(self, "played")):
                raise InputError(
                    f"The law of {variable} would be that of the grid of beliefs, and not of the "
                    "hidden chain. Add a cost part that is 1 where the event holds."
                )

    def _law_parts(self, names: list[str]) -> list[tuple[np.ndarray, Vector]]:
        return [(self.model.states.column(name), self.stationary[None]) for name in names]

    def _law_rounding(self) -> float:
        if hasattr(self, "played") or self._occupancy.tails:
            return 0.0
        return float(1e3 * EPS * self._occupancy.mass.max())

    def _time_at_caps(self, wider: Model | None) -> dict[str, float]:
        visits = Visits.of(self.model, self.policy.table, self.stationary)
        return shares_at_caps(self.model, [visits], wider).mass

    def _mean(self, values: Vector) -> float:
        mass, _, tails = self._occupancy
        if not tails:  # the tiny shares are right only to within rounding of the largest
            hidden = 1e3 * EPS * mass.max() * np.abs(values).max()
            _warn_unless(hidden <= 1e-6 * (mass @ np.abs(values)), "average")
        return float(mass @ values)

    # Display and files

    def facts(self) -> Facts:
        """The criterion, the answer and its bracket."""
        return [
            ("criterion", self.label),
            (self.criterion.answer, float(self.answer)),
            ("bracket", f"[{self.lower!r}, {self.upper!r}]"),
            ("converged", "yes" if self.converged else f"no: {self.stop.value}"),
            *self.details().items(),
            ("truncation", self._measured),
            ("method", self.method),
            ("iterations", self.iterations),
        ]

    @property
    def _measured(self) -> Truncation | None:
        """Printing a result starts no solve."""
        found = vars(self).get("truncation")
        return found if found and found.caps else None

    def table(self) -> Table | None:
        columns = self._columns(natural_order(self.model.states, SHOWN))
        return Table.of(columns, self.model.n_states, "states")

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.criterion.answer} {number_text(float(self.answer))} in "
            f"[{number_text(self.lower, 12)}, {number_text(self.upper, 12)}]"
            f"{'' if self.converged else ', not converged'}"
            f"{f'; truncation {own}' if (own := self._measured) and own.matters else ''}>"
        )

    def packed(self, packer: Any) -> dict[str, Any]:
        """What a saved file needs beyond the model, the criterion and the estimate."""
        return {}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> dict[str, Any]:
        """The further fields of this kind of result."""
        return {}


def _with_cost_error(model: Model, criterion: Criterion, found: Estimate, tol: float) -> Estimate:
    """The bracket, widened by the costs' own error for each step that counts."""
    steps = criterion.steps or sum(
        x.mass.sum() for x in criterion.visits(model, found, rough=False)
    )
    (lower, upper, rounding), slack = found.bracket, float(model.cost_error * steps)
    bracket = Bracket(lower - slack, upper + slack, rounding + slack)
    is_lost = found.stop is Stop.CONVERGED and found.bracket.meets(tol) and not bracket.meets(tol)
    return replace(found, bracket=bracket, stop=Stop.ROUNDING if is_lost else found.stop)


class _NoSuchAnswer(AttributeError, InputError):
    """A gain was asked of a total, or a value of an average."""


def _at_stage(
    task: Callable[..., Evaluation], stage: int, model: Model, **options: Any
) -> Evaluation:
    return task(model, **options).at(stage)


def _warn_unless(accurate: bool, what: str) -> None:
    if not accurate:
        warn(
            f"The {what} may be inaccurate: the policy's chain mixes too slowly for floating "
            "point. Lower the caps, or use exact arithmetic."
        )


def required_arguments(function: Callable[..., Any]) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # some built-ins have no signature
        return 1
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
