"""One model under one criterion, on which policies are evaluated exactly or else simulated."""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from numbers import Real
from operator import sub
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mdp_core.bandits import Relaxation, relaxed_bound
from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.policies import Independent
from mdp_core.bandits.policies.interface import NoTable
from mdp_core.bandits.policies.schedulers import Scheduler
from mdp_core.bandits.relaxation.constrained import Priced, constrained_bound, optimised_parts
from mdp_core.experiments.comparison import Comparison, ComparisonRow
from mdp_core.experiments.simulation.driver import simulated
from mdp_core.experiments.simulation.experiment import Length
from mdp_core.experiments.simulation.pomdp import is_evaluated_exactly
from mdp_core.experiments.simulation.result import Simulation
from mdp_core.experiments.simulation.system import System
from mdp_core.model import Coupled, Model
from mdp_core.model.caps import caps_of
from mdp_core.model.kinds import ModelLike, relaxed
from mdp_core.problem import OpenCaps, Problem, built, require_options, with_stated_discount
from mdp_core.problem.options import given_options
from mdp_core.reductions.derived import repriced
from mdp_core.reductions.symmetry import counting_work, suits_counts
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.solvers.criteria import canonicalise, kind_of
from mdp_core.solvers.extrapolation import uninterrupted
from mdp_core.solvers.pomdp.arms import has_hidden_chain
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.results.policy import PolicyMaker
from mdp_core.solvers.solve import evaluate, solve
from mdp_core.truncation import choose_caps, measure
from mdp_core.truncation.boundary import Shares
from mdp_core.truncation.effect import NO_CAPS, Truncation
from mdp_core.truncation.larger_caps import Reading

if TYPE_CHECKING:
    from mdp_core.experiments.sweeps import Executor

MAX_STATES = 200_000
ACTIONS_PER_STATE = 200  # beyond this, joint actions count against the limit on states
_COUNTING = 50_000  # tuned: operations of a backup on counts, for each of `max_states`
_AT_LIMIT = 1e-6  # relative: a constrained optimum meets its limits to a tenth of this
Ends = tuple[float, float]


@dataclass(frozen=True, eq=False)
class _WithinLimits:
    """The bound under constraints as an `Answer`, which can be found again at larger caps."""

    model: Coupled
    found: Priced
    problem: Problem
    is_optimal: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Coupled, limits: Mapping[str, float], objective: str | None) -> Self:
        options = {"limits": limits, "objective": objective}
        problem = Problem(cls.of, model, options, by_arm=True, effort=10)
        return cls(model, constrained_bound(model, limits, objective), problem)

    def reading(self, base: Self) -> Reading:
        own = self.found
        return Reading(np.array([own.bound]), own.shortfall, is_rough=not own.converged)

    def reading_name(self, entry: int) -> str:
        return "the bound"

    def shares(self, larger: Any) -> Shares:
        """At the best multipliers. The priced arms have the same rows."""
        return replace(self.found.relaxation, model=self.model).shares(larger)

    def warm_start(self) -> dict[str, Any]:
        return {}


@dataclass
class Assessment:
    """`criterion` has options of `solve`. The bound, once found, lends its caps to simulations."""

    given: ModelLike
    criterion: dict[str, Any]
    subject_to: Mapping[str, float] | None = None
    objective: str | None = None
    max_states: float = MAX_STATES
    length: Length = field(default_factory=Length)
    executor: Executor | None = None
    uncapped: bool = False
    check_caps: bool = True
    relaxation: Relaxation | None = None
    shortfall: float = 0.0  # of the bound, from the best one

    def __post_init__(self) -> None:
        self.model, self.open_caps = built(self.given)
        if isinstance(self.model, list | tuple) and self.criterion.get("horizon") is None:
            self.criterion = self.criterion | {"horizon": len(self.model)}
        self.criterion = given_options(with_stated_discount(self.model, self.criterion))
        self.answer = kind_of(self.criterion).answer
        self.limits = dict(self.subject_to or {})
        self.constraints = given_options(
            {"subject_to": self.limits or None, "objective": self.objective}
        )
        require_options(self.criterion | self.constraints)
        self.length.require_valid(self.criterion)
        if not isinstance(self.max_states, Real) or not self.max_states >= 0:
            raise InputError(f"max_states is {self.max_states!r}; give a number, 0 or more.")
        for name, limit in self.limits.items():
            if not isinstance(limit, Real) or not math.isfinite(limit):
                raise InputError(f"The limit on {name} is {limit!r}; give a finite number.")

    @cached_property
    def finite(self) -> Model | None:
        if isinstance(self.model, System):
            return None
        is_staged = callable(self.model) or isinstance(self.model, list | tuple)
        own = is_staged or "reach" in self.criterion or not hasattr(self.model, "states")
        return canonicalise(self.model, **(self.criterion if own else {}))[0]

    @property
    def sign(self) -> int:
        """1 for costs, and -1 for rewards."""
        return getattr(self.finite or self.model, "sign", 1)

    @cached_property
    def fits(self) -> bool:
        model = self.finite
        if model is None or model.n_states > self.max_states:
            return False
        try:
            return model.n_states * model.n_actions <= self.max_states * ACTIONS_PER_STATE
        except TooLargeError:
            return False

    @property
    def _caps(self) -> dict[str, Any]:
        return {"uncapped": self.uncapped, "check_caps": self.check_caps}

    def _open(self, model: Any) -> Any:
        return OpenCaps(model) if self.open_caps else model

    def bound(self, policies: Iterable[Any] = ()) -> ComparisonRow | None:
        """An LP policy among these may have found it already."""
        arms = relaxed(self.model)
        if arms is None or self.criterion.keys() - set(ArmCriterion._fields):
            return None
        if self.limits:
            return (
                None if self.criterion or self.uncapped or arms.timed else self._within_limits(arms)
            )
        known = None if self.open_caps or self.uncapped else _known(arms, policies, self.criterion)
        found = known or relaxed_bound(self._open(arms), **self.criterion, **self._caps)
        self.relaxation, effect = found, found.truncation if self.check_caps else NO_CAPS
        ends, self.shortfall = (found.bound, found.bound, found.bound), found._shortfall
        return ComparisonRow("bound", *ends, not self.uncapped, found.converged, False, effect)

    def _within_limits(self, arms: Coupled) -> ComparisonRow:
        result, effect = _WithinLimits.of(arms, self.limits, self.objective), None
        if self.check_caps and self.open_caps:
            result, _, effect = choose_caps(result)
        settled = not (effect and effect.matters)
        effect, found = effect or (measure(result) if self.check_caps else NO_CAPS), result.found
        ends, self.shortfall = (found.bound, found.bound, found.bound), found.shortfall
        return ComparisonRow("bound", *ends, True, found.converged and settled, False, effect)

    def table(self, rows: Iterable[ComparisonRow]) -> Comparison:
        pooled = bool(self.relaxation and self.relaxation.pooled)
        return Comparison(tuple(rows), self.sign, self.shortfall, self.answer, pooled, self.limits)

    def optimum(self) -> Evaluation | None:
        is_long_run = kind_of(self.criterion).is_long_run and not self.limits
        work = counting_work(self.finite) if self.finite and is_long_run else math.inf
        if self.fits or (work <= _COUNTING * self.max_states and suits_counts(self.model)):
            with suppress(TooLargeError):
                options: Any = self.criterion | self.constraints | self._caps
                return uninterrupted(solve(self._open(self.model), **options))
        return None

    def row(self, name: str, policy: Any) -> ComparisonRow:
        plain = not (self.criterion or self.uncapped)
        if isinstance(policy, Independent) and policy.model is self.model and plain:
            return self._independent(name, policy)
        if (result := self.evaluated(policy)) is not None:
            return self.exact_row(name, result)
        if self.uncapped and self._played(policy)[0] is self.model:
            raise InputError(
                f"{name} has to be simulated, and it cannot follow the caps as they grow. Leave "
                "out uncapped, and set caps that are large enough."
            )
        return self.simulated_row(name, self.run(policy), policy)

    def evaluated(self, policy: Any) -> Evaluation | None:
        """None if the policy has to be simulated."""
        if not (self.fits and self.finite):
            return None
        is_hidden = has_hidden_chain(self.finite) and not self.uncapped
        if is_hidden and (
            self.limits or not is_evaluated_exactly(self.finite, policy, self.criterion)
        ):
            return None
        with suppress(NoTable, TooLargeError):
            options = self.criterion | self._caps
            return uninterrupted(evaluate(self._open(self.model), policy, **options))
        return None

    def _played(self, policy: Any) -> tuple[Any, Any]:
        found = self.relaxation
        if found and relaxed(self.model) is self.model and found.model is not self.model:
            if isinstance(maker := PolicyMaker.of(policy), PolicyMaker):
                return found.model, maker.make(found.model)
            if inspect.isfunction(policy):
                return found.model, policy
        return self.model, policy

    def run(self, policy: Any) -> Simulation:
        model, policy = self._played(policy)
        how = self.length, self.criterion, False, self.executor, self.check_caps
        return simulated(self._open(model), policy, *how)

    def _optimised(self, parts: Iterable[str]) -> list[str]:
        return optimised_parts([*parts], self.limits, self.objective)

    def _judged(
        self, row: ComparisonRow, parts: Mapping[str, float], ends: Mapping[str, Ends]
    ) -> ComparisonRow:
        """`ends` has an interval for each part that is simulated."""
        breaks, may_break = [], []
        for name, limit in self.limits.items():
            lower, upper = ends.get(name, (parts[name], parts[name]))
            room = limit + _AT_LIMIT * abs(limit) + _AT_LIMIT**2
            breaks += [name] * (lower > room)
            may_break += [name] * (lower <= room < upper)
        shown = dict(parts) if len(parts) > 1 else {}
        return row._replace(parts=shown, breaks=tuple(breaks), may_break=tuple(may_break))

    def exact_row(self, name: str, result: Evaluation) -> ComparisonRow:
        """An estimate for the model without its caps is not exact."""
        exact, effect = result.evidence != "estimated", vars(result).get("truncation", NO_CAPS)
        if math.isinf(result.answer) and result.untruncated:
            effect = Truncation("unstable", caps_of(result.model), reason=result.untruncated.reason)
        own = result
        if self.limits and not hasattr(result, "subject_to"):
            own = _of_parts(result, self._optimised(result.model.parts))
            exact &= not self.uncapped  # the proof was for the whole cost
            effect = _of_all_parts(effect)
        ends = own.answer, own.lower, own.upper
        row = ComparisonRow(name, *ends, exact, result.converged and own.converged, True, effect)
        # On a grid of beliefs the parts are the grid's, and not those of the hidden chain.
        shows = len(result.model.parts) > 1 and result.pomdp_bounds is None
        if not (self.limits or (shows and "reach" not in self.criterion)) or math.isinf(own.answer):
            return row
        return self._judged(row, result.parts, {})

    def objective_of(self, run: Simulation) -> Simulation:
        if not self.limits:
            return run
        optimised = self._optimised(run.parts)
        if optimised[1:] or "terminal" in self.criterion or not optimised:
            named = (x for x in run.parts if x not in (*optimised, "terminal"))
            return reduce(sub, (run.parts[name] for name in named), run)
        return run.parts[optimised[0]]

    def simulated_row(self, name: str, run: Simulation, policy: Any) -> ComparisonRow:
        own, effect = self.objective_of(run), run.truncation if self.check_caps else NO_CAPS
        effect = _of_all_parts(effect) if self.limits else effect
        ends, keeps = (own.answer, own.lower, own.upper), not isinstance(policy, Independent)
        withheld = run.withheld or own.withheld
        ends = (own.answer, -math.inf, math.inf) if withheld else ends
        row = ComparisonRow(name, *ends, False, True, keeps, effect, withheld)
        parts = {part: x.answer for part, x in run.parts.items()}
        return self._judged(row, parts, {part: (x.lower, x.upper) for part, x in run.parts.items()})

    def _independent(self, name: str, policy: Independent) -> ComparisonRow:
        attained = policy._attained
        parts = {x: sum(own.parts.get(x, 0) for own in attained) for x in self.model.parts}
        optimised = self._optimised(parts)
        each = {id(x): _of_parts(x, optimised) if self.limits else x for x in attained}
        arms = [each[id(own)] for own in attained]
        ends = sum(x.gain for x in arms), sum(x.lower for x in arms), sum(x.upper for x in arms)
        effects = [own.truncation for own in policy.evaluations] if self.check_caps else [NO_CAPS]
        effect, converged = max(effects, key=lambda x: x.error), all(x.converged for x in arms)
        return self._judged(ComparisonRow(name, *ends, True, converged, False, effect), parts, {})


def _of_all_parts(effect: Truncation) -> Truncation:
    """The row is of the objective alone, but the caps were measured on the whole cost."""
    if not effect.caps:
        return effect
    subject = "the sum of all cost parts"
    return replace(effect, subject=subject, reason=effect.reason.replace(effect.subject, subject))


def _of_parts(result: Evaluation, names: Iterable[str]) -> Evaluation:
    """The same policy, with only these parts of the cost."""
    sign = result.model.sign
    priced = partial(repriced, weights=dict.fromkeys(names, float(sign)), sign=sign)
    model, criterion = priced(result.model), result.criterion.mapped(priced)
    return Evaluation.of(
        model, criterion, criterion.evaluation(model, result.policy.table, 1e-8), 1e-8
    )


def _known(arms: Coupled, policies: Iterable[Any], asked: Any) -> Relaxation | None:
    """The relaxation of an LP policy, if one was made for the same question."""
    arm_criterion = ArmCriterion.of(arms, **asked)
    for policy in policies:
        first = policy[0] if isinstance(policy, list) and policy else policy
        known = first.relaxation if isinstance(first, Scheduler) else None
        if (
            known is not None
            and known.model is arms
            and known._subproblems.system.arm_criterion == arm_criterion
        ):
            return known
    return None
