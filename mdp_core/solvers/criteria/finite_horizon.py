"""The finite horizon."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mdp_core.model import Model
from mdp_core.model.mdp import PolicyArray
from mdp_core.model.occupancy import Visits
from mdp_core.model.states import State, same_states
from mdp_core.operators.bellman import bellman
from mdp_core.operators.bracket import UNKNOWN, Bracket, Discount
from mdp_core.problem.estimate import Estimate, Later
from mdp_core.problem.options import Terminal
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.reductions.cost_offset import without_offset
from mdp_core.reductions.derived import under
from mdp_core.reductions.unrolling import by_stage, unrolled
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.limits import count_text, limits
from mdp_core.runtime.numbers import EPS, Ints, Number, Vector, least_size
from mdp_core.solvers.criteria.criterion import Criterion, Play, Stationary, Warm, noun
from mdp_core.solvers.criteria.occupancy import SAMPLED_STEPS, SOLVED_STATES, sampled
from mdp_core.solvers.criteria.total_cost import Until
from mdp_core.solvers.methods.backward_induction import local_stage, quick_stage

if TYPE_CHECKING:  # FLINT is slow to import
    from mdp_core.model.rational import RationalModel
    from mdp_core.solvers.methods.rational_policy_iteration import Optimum

_KEPT_BYTES = 2**28  # of values by stage; those in between are computed again when asked for


class _Values(NamedTuple):
    """A stage's values, less the `offset` that its constants add up to, and their errors."""

    model: Model
    h: Vector
    errors: Any
    offset: float


@dataclass
class _Kept:
    """What backward induction has found, shared by the results of all stages."""

    values: dict[int, _Values] = field(default_factory=dict)
    back_up: Any = quick_stage


@dataclass(frozen=True, eq=False)
class Horizon(Criterion):
    """`terminal` is in the order of the last stage's states, and is minimised. With a `plan`, which
    gives each stage's policy, that is evaluated and nothing is optimised."""

    name = "horizon"
    model_at: Callable[[int], Model] = field()
    terminal: Vector = field()
    horizon: int = 1
    discount: Number | None = None
    stage: int = 0
    plan: Callable[[int, Model], Any] | None = None
    _kept: _Kept = field(default_factory=_Kept)

    @classmethod
    def of(
        cls,
        model_at: Callable[[int], Model],
        horizon: int,
        terminal: Terminal | None,
        discount: Number | None,
    ) -> Horizon:
        last = model_at(horizon - 1)
        bellman(last, Discount.of(discount)).require_room("rvi")
        return cls(model_at, last.sign * _terminal_values(last, terminal), horizon, discount)

    @property
    def steps(self) -> float:  # type: ignore[override]
        (factor, termination), left = self.per_step, self.horizon - self.stage
        return (1 - factor**left) / termination if termination else left

    def label(self, model: Model) -> str:
        stages = (
            f"stages {self.stage} to {self.horizon - 1}"
            if self.stage
            else f"{self.horizon:,} stages"
        )
        discounted = "" if self.discount is None else f", discounted by {self.discount}"
        return f"total {noun(model)} over {stages}{discounted}"

    def following(self, table_of: Callable[[int, Model], Any]) -> Horizon:
        return replace(self, plan=table_of, _kept=_Kept())

    def mapped(self, change: Callable[[Model], Model]) -> Horizon:
        return replace(self, model_at=Stages(self.model_at, change), _kept=_Kept())

    def optimum(self, model: Model, stopping: Stopping, method: str, warm: Warm) -> Estimate:
        found = self._induce(stopping)
        if found.stop is not Stop.CONVERGED and self._kept.back_up is quick_stage:
            self._kept.back_up, self._kept.values = local_stage, {}
            found = self._induce(stopping)
        if found.stop is not Stop.CONVERGED:  # costs may cancel: judge by what is paid
            paid = 0.0
            for visits in self.visits(model, found, rough=False):
                paid += float(visits.mass @ np.abs(visits.costs()))
                if found.bracket.converged(stopping.tol, paid):
                    return replace(found, stop=Stop.CONVERGED)
            costs = np.concatenate(model.cost_terms)
            if not paid and found.bracket.converged(stopping.tol, least_size(costs)):
                return replace(found, stop=Stop.CONVERGED)
        return found

    def evaluation(self, model: Model, table: PolicyArray, tol: float) -> Estimate:
        return self.optimum(model, Stopping(self.per_step, tol), "auto", (None, None))

    def at(self, stage: int, found: Estimate) -> tuple[Model, Horizon, Estimate]:
        if not (isinstance(stage, Integral) and 0 <= int(stage) < self.horizon):
            raise InputError(f"stage is {stage!r}; the stages are 0 to {self.horizon - 1}.")
        later, model = replace(self, stage=int(stage)), self.model_at(int(stage))
        return model, later, later.optimum(model, Stopping(self.per_step), "auto", (None, None))

    def _induce(self, stopping: Stopping) -> Estimate:
        kept, last = self._kept.values, self.horizon
        if not kept:
            kept[last] = _Values(self.model_at(last - 1), self.terminal, 0.0, 0.0)
        every = max(-(-(8 * len(self.terminal) + 400) * last // _KEPT_BYTES), 1)
        first = -(-(self.stage + 1) // every) * every
        first = first if first in kept else last
        table: Any = None
        now, operator = kept[first], None
        for t in range(first - 1, self.stage - 1, -1):
            model, later, before = self.model_at(t), now, table
            table = self.plan and self.plan(t, model)
            if operator is None or model is not now.model or table is not before:
                excess, offset = without_offset(model)
                operator = bellman(excess if table is None else under(excess, table), self.per_step)
                order = stage_order(now.model, model, t)
                errors = now.errors[order] if np.ndim(now.errors) else now.errors
                later = _Values(model, now.h[order], errors, now.offset)
            h, errors, policy = self._kept.back_up(operator, later.h, later.errors, t == self.stage)
            now = _Values(model, h, errors, offset + self.per_step.factor * later.offset)
            if not t % every:
                kept[t] = now
            stopping.report(UNKNOWN, h)
        (start, weights), errors = model.initial, np.broadcast_to(errors, h.shape)
        value = float(weights @ h[start])
        error = float(weights @ (errors[start] + EPS * len(start) * np.abs(h[start])))
        bracket = Bracket(value - error, value + error, error)
        return Estimate(
            h,
            policy if table is None else table,
            bracket,
            last - self.stage,
            Stop.CONVERGED if bracket.meets(stopping.tol) else Stop.ROUNDING,
            "backward induction",
            h_errors=errors,
            offset=now.offset,
            later=Later(later.h, np.broadcast_to(later.errors, h.shape), later.offset),
        )

    def exactly(
        self, numbers: RationalModel, policy: Ints, *, bias: bool, max_dense: int | None
    ) -> Optimum:
        from mdp_core.model.rational import RationalModel
        from mdp_core.runtime.rationals import exact_discount, to_rational
        from mdp_core.solvers.methods.rational_policy_iteration import backward_step

        factor = to_rational(1) if self.discount is None else exact_discount(self.discount)
        table: Any = None
        h, after = [to_rational(x) for x in self.terminal], None
        for t in reversed(range(self.stage, self.horizon)):
            model, before = self.model_at(t), table
            table = self.plan and self.plan(t, model)
            if model is not after or table is not before:
                h = h if after is None else list(np.array(h, object)[stage_order(after, model, t)])
                own = RationalModel(model if table is None else under(model, table))
            found, after = backward_step(own, factor, h), model
            h = found.h
        return replace(found, iterations=self.horizon - self.stage)

    def as_stationary(self, model: Model) -> Stationary:
        flatten = _LastOnly(lambda stage: stage.flatten())
        stages = [flatten(self.model_at(t)) for t in range(self.horizon)]
        orders = [stage_order(b, a, t) for t, (a, b) in enumerate(pairwise(stages))]
        whole, offsets = unrolled(stages, orders, self.terminal, self.discount)
        end = np.arange(whole.n_states) == whole.n_states - 1
        return Stationary(whole, Until(end), lambda table: by_stage(table, stages), offsets)

    def table_at(self, stage: int, model: Model) -> PolicyArray:
        if self.plan is not None:
            return self.plan(stage, model)
        return replace(self, stage=stage)._induce(Stopping(self.per_step)).policy

    def visits(self, model: Model, found: Estimate, *, rough: bool) -> Iterator[Visits]:
        left, factor = self.horizon - self.stage, self.per_step.factor
        if rough and (model.n_states > SOLVED_STATES or left > 4 * SAMPLED_STEPS):
            # The first stage's policy stands for the others, which would each cost a solve.
            for t, (states, actions) in enumerate(
                sampled(model, lambda t: found.policy, min(left, SAMPLED_STEPS))
            ):
                yield Visits(model, states, actions, np.full(len(states), factor**t / len(states)))
            return
        mass, table = np.bincount(*model.initial, model.n_states), found.policy
        for t in range(self.stage + 1, self.horizon + 1):
            yield (visits := Visits.of(model, table, mass))
            if t < self.horizon:
                mass = factor * visits.mass @ model.pair_transitions(visits.states, visits.actions)
                before, model = model, self.model_at(t)
                places = np.arange(model.n_states)[stage_order(model, before, t - 1)]
                mass, table = np.bincount(places, mass, model.n_states), self.table_at(t, model)

    def play(self, model: Model) -> Play:
        slots, last = self.horizon - self.stage, self.model_at(self.horizon - 1)

        def ends(slot: int, state: State) -> float | None:
            return last.sign * self.terminal[last.states.index(state)] if slot == slots else None

        return Play(
            slots, self.per_step.factor, ends, lambda slot: self.model_at(self.stage + slot)
        )

    def packed(self, packer: Any) -> dict[str, Any]:
        stages = [self.model_at(t) for t in range(self.horizon)]
        tables = self.plan and [self.plan(t, model) for t, model in enumerate(stages)]
        return {
            "models": packer.repeated(stages, packer.model),
            "plan": tables and packer.repeated(tables, packer.table),
            "terminal": packer.array(self.terminal),
            "discount": packer.label(self.discount),
            "stage": self.stage,
        }

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> Horizon:
        stages = unpacker.repeated(packed["models"], unpacker.model)
        tables = packed["plan"] and unpacker.repeated(packed["plan"], unpacker.table)
        for stage, table in zip(stages, tables, strict=True) if tables else ():
            unpacker.require_table(table, stage)
        terminal = unpacker.vector(packed["terminal"], stages[-1])
        plan = tables and partial(_listed_table, tables)
        discount = unpacker.label(packed["discount"])
        return cls(stages.__getitem__, terminal, len(stages), discount, packed["stage"], plan)


def _listed_table(tables: Sequence[Any], stage: int, model: Model) -> PolicyArray:
    return tables[stage]


class _LastOnly:
    """A function of a model that is not called again while the model stays the same."""

    def __init__(self, function: Callable[[Any], Any]):
        self.function, self.last = function, (None, None)

    def __call__(self, model: Any) -> Any:
        if model is not self.last[0]:
            self.last = model, self.function(model)
        return self.last[1]


def _as_it_is(model: Model) -> Model:
    return model


class Stages:
    """Each stage's model, from one model, a list of them, or a function of the stage."""

    def __init__(self, given: Any, finite: Callable[[Any], Model]):
        self.given, self.finite = given, _LastOnly(finite)

    def __reduce__(self) -> Any:
        """Models travel as they were made finite, without the user's functions behind them."""
        if callable(self.given):
            return Stages, (self.given, self.finite.function)
        listed = isinstance(self.given, Sequence)
        return Stages, (list(map(self, range(len(self.given)))) if listed else self(0), _as_it_is)

    def __call__(self, stage: int) -> Model:
        model = self.given[stage] if isinstance(self.given, Sequence) else self.given
        try:
            return self.finite(model(stage) if callable(model) else model)
        except InputError as error:
            error.add_note(f"At stage {stage}.")
            raise


def require_horizon(horizon: Number) -> int:
    if not isinstance(horizon, Integral) or int(horizon) < 1:
        raise InputError(f"horizon is {horizon!r}; give a whole number, 1 or more.")
    if int(horizon) > (most := limits.value("horizon")):
        raise TooLargeError(
            f"A horizon of {count_text(int(horizon))} stages is past the limit of {most:,}. So "
            "long a horizon costs about the gain in each step: solve without one. If it is meant, "
            f"{limits.way_out('horizon')}."
        )
    return int(horizon)


def _terminal_values(model: Model, terminal: Any) -> Vector:
    values = np.zeros(model.n_states)
    try:
        if isinstance(terminal, Mapping):
            values[[model.states.index(state) for state in terminal]] = list(terminal.values())
        elif terminal is not None:
            values[:] = list(map(terminal, model.states)) if callable(terminal) else terminal
    except (TypeError, ValueError) as error:
        raise InputError(
            f"terminal must give a number for each of the {model.n_states:,} states: {error}"
        ) from error
    if not np.isfinite(values).all():
        state = model.states.describe(int(np.argmin(np.isfinite(values))))
        raise InputError(f"The terminal cost of {state} is not finite. Use a large number.")
    return values


def stage_order(after: Model, model: Model, stage: int) -> Any:
    """Where the next stage has each of this stage's states."""
    if after.sign != model.sign:
        raise InputError(f"Stages {stage} and {stage + 1} mix costs and rewards. Use one kind.")
    if same_states(model.states, after.states):
        return slice(None)
    for state in model.states:
        if state not in after.states:
            raise InputError(
                f"{state!r} is a state at stage {stage} but not at stage {stage + 1}. "
                "Build every stage with the same states=."
            )
    return np.array([after.states.index(state) for state in model.states])
