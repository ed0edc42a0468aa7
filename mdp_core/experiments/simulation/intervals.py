"""From the runs to an estimate, and to an interval that covers or else is withheld."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaincinv

from mdp_core.experiments.simulation import control_variates, rare_events
from mdp_core.experiments.simulation.control_variates import Control
from mdp_core.experiments.simulation.experiment import Experiment
from mdp_core.experiments.simulation.occupancy import RunOccupancy
from mdp_core.experiments.simulation.result import Simulation
from mdp_core.experiments.simulation.runs import Sample
from mdp_core.experiments.simulation.tails import is_heavy
from mdp_core.model.occupancy import Visits
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector
from mdp_core.runtime.student import CONFIDENCE, half_width

# All tuned.
_SUSPECTED, _SURE = 0.99, 0.9999  # confidence in a drift, to lengthen the runs and to give up
_SLIGHT = 1e-3  # of the answer: an error that only widens the interval
_MISSED = 3  # half-widths: rare events worth more leave no interval
_SAFETY = 2  # times their worth, which is itself a guess
_UNSEEN = 3  # visits: what was never seen may yet be this frequent (the rule of three)
_REGRET = 3  # the regret of such a visit, in mean deviations of the cost
_ROUNDING = 1e-13
_FREE, _PER_TRANSITION = 50_000, 200  # transitions solved in any case; arm-steps that earn one more
_IN_NEED = 20  # times that, where there would be no interval
_NARROWER = 0.5  # of the width, for the plain estimate to be preferred

RARE = "events too rare for the runs to meet make up much of the cost, which may even be unstable"
HEAVY = "the costs are heavy-tailed, so their mean depends on events that no run has met"
ALIKE = "every run had the same cost, so nothing shows how rare any other is"


class SampleMean(NamedTuple):
    result: Simulation
    drift: Vector  # each run's second half, less its first
    shift: float = 0.0  # what the rare events would add

    def drifts(self, confidence: float = _SUSPECTED) -> bool:
        # The floor spares periodic costs, whose halves differ by a part of one cycle.
        floor = _SLIGHT * abs(self.result.answer)
        return bool(abs(self.drift.mean()) > max(half_width(self.drift, confidence), floor))

    @property
    def is_unsettled(self) -> bool:
        """Whether longer runs might do better."""
        return self.drifts() and self.result.withheld != HEAVY


class Estimator:
    """`values` are what a visit counts for, by line and row: its cost, or a control variate."""

    def __init__(self, experiment: Experiment, sample: Sample) -> None:
        self.experiment, self.sample, size = experiment, sample, sample.size
        self.name = "value" if experiment.play else "gain"
        self.is_long_run = experiment.play is None and size.warmup > 0
        first, second = (own.sum(axis=0) for own in sample.visits)
        self.played = (first + second).reshape(sample.lines, -1)
        self.lengths = np.tile([size.steps // 2, (size.steps + 1) // 2], (size.runs, 1))
        self.time: Vector = np.ones(self.played.shape[1])
        if experiment.play:
            self.lengths = np.tile([1, 0], (size.runs, 1))
        elif experiment.durations is not None:
            self.time = experiment.durations
            self.lengths = self._sums(self.time[None])
        if not self.lengths.sum(axis=1).all():
            raise InputError("No time has passed in a run. Check the durations, or raise steps.")
        self.control: Control | None = None
        self.corrections: list[Vector] = []
        self._has_solved = False

    def _sums(self, values: Vector) -> Vector:
        flat = np.broadcast_to(values, self.played.shape).ravel()
        return np.column_stack([own @ flat for own in self.sample.visits])

    def _solve(self, effort: float) -> bool:
        """Find h and the rare events, if that takes little beside the runs. Return whether so."""
        experiment, sample, size = self.experiment, self.sample, self.sample.size
        if experiment.model is None or self._has_solved or size.runs < 2 or sample.unended:
            return False
        if not (experiment.play or self.is_long_run):
            return False
        arm_steps = self.played.sum() if experiment.has_goal else size.runs * size.slots
        budget = effort * (_FREE + arm_steps * experiment.arms / _PER_TRANSITION)
        if control_variates.work(experiment) > budget:
            return False
        self._has_solved, self.control = True, control_variates.control(experiment, self.played)
        if rare_events.can_model(experiment, sample):
            known = self.control.chances if self.control else None
            with suppress(InputError):  # too large, or past floating point
                self.corrections = rare_events.corrections(experiment, sample, self.played, known)
        return True

    @cached_property
    def estimate(self) -> SampleMean:
        self._solve(1)
        found = self._best()
        return self._best() if found.result.withheld and self._solve(_IN_NEED) else found

    def _best(self) -> SampleMean:
        experiment, control = self.experiment, self.control
        if experiment.model is None:
            return self._judged(self.sample.sums, None)
        costs = experiment.costs()
        plain = self._judged(self.sample.sums, costs + (control.terminal if control else 0))
        parts = {name: experiment.costs(name) for name in experiment.model.parts}
        plain = self._with_parts(plain, parts, None)
        if control is None:
            return plain
        found = self._controlled(costs, control)
        before, after = (own.result.upper - own.result.lower for own in (plain, found))
        if before < _NARROWER * after:
            return plain
        found = self._with_parts(found, parts, None if np.any(control.terminal) else control)
        return found._replace(result=replace(found.result, uncontrolled=plain.result))

    def _controlled(self, costs: Vector, control: Control) -> SampleMean:
        sums = self._sums(values := costs + control.change)
        sums[:, 0] += control.start
        least = _ROUNDING * ((self.played * control.size).sum() / self.lengths.sum())
        if control.chances is None:  # a rare state of one arm may cost another its action
            least += _REGRET * _UNSEEN * self._one_visit * self._mean_deviation(costs)
        return self._judged(sums, values, least)

    def _with_parts(
        self, whole: SampleMean, parts: dict[str, Vector], control: Control | None
    ) -> SampleMean:
        """The control goes to the part that ranges most widely, so that the parts add up."""
        widest = max(parts, key=lambda name: np.ptp(parts[name]), default=None)
        found = {
            name: self._controlled(costs, control)
            if control and name == widest
            else self._judged(self._sums(costs), costs)
            for name, costs in parts.items()
        }
        results = {name: self.finished(own) for name, own in found.items()}
        return whole._replace(result=replace(whole.result, parts=results))

    @property
    def _one_visit(self) -> float:
        """What a visit that costs 1 adds to the estimate."""
        return float(self.experiment.worlds[0].slot_worth / self.lengths.sum())

    def _centred(self, values: Vector) -> Vector:
        """Less each arm's own mean in each line."""
        centred = np.array(np.broadcast_to(values, self.played.shape))
        for _, rows in self.experiment.spans():
            played, time = self.played[:, rows], self.time[rows]
            mean = (played * centred[:, rows]).sum(axis=1) / (played @ time).clip(min=1e-300)
            centred[:, rows] -= mean[:, None] * time
        return centred

    def _mean_deviation(self, values: Vector) -> float:
        return float((self.played * abs(self._centred(values))).sum() / (self.played.sum() or 1))

    def _judged(self, sums: Vector, values: Vector | None, least: float = 0.0) -> SampleMean:
        """The estimate from each run's `sums`, with an interval at least `least` to each side."""
        means = sums.sum(axis=1) / self.lengths.sum(axis=1)
        drift = np.zeros(len(means))
        if self.is_long_run and self.lengths.all():
            drift = np.diff(sums / self.lengths)[:, 0]
        result = Simulation(
            means, self.sample.trace, name=self.name, warmup=self.sample.size.warmup
        )
        if len(means) < 2:
            return SampleMean(result, drift)
        if values is not None and self._is_chance and sums is self.sample.sums:
            return SampleMean(self._binomial(result), drift)
        width, shifts, why = float(half_width(means, CONFIDENCE)), [0.0], None
        if values is None:
            costs = self.sample.extremes
            why = HEAVY if is_heavy(costs - np.median(costs), np.ones(len(costs))) else None
        else:
            centred, seen = self._centred(values), self.played > 0
            visit = rare_events.visit_weights(self.experiment, self.sample.lines)
            largest = float((abs(centred) * np.minimum(self.played, visit)).max())  # in one visit
            if self.corrections:
                worth = values if self.experiment.has_goal else centred
                shifts = [
                    float((own * worth).sum() / self.lengths.sum()) for own in self.corrections
                ]
                least += _UNSEEN * largest / self.lengths.sum()
            else:
                why = HEAVY if is_heavy(centred[seen], (self.played / visit)[seen]) else None
            if self.is_long_run and not np.ptp(means):  # a run may end within a cycle
                least += self.experiment.arms * largest / self.sample.size.steps
        if not (np.ptp(means) or self.corrections or self._is_certain(values)):
            why = ALIKE
        shift, least = max(shifts, key=abs), least + _ROUNDING * abs(result.answer)
        if not abs(shift) <= max(_MISSED * max(width, least), _SLIGHT * abs(result.answer)):
            why = RARE
        more = max(least - width, 0.0)
        margins = more - _SAFETY * min(0, *shifts), more + _SAFETY * max(0, *shifts)
        return SampleMean(replace(result, margins=margins, withheld=why), drift, shift)

    def _is_certain(self, values: Vector | None) -> bool:
        """Whether no luck could have changed the cost."""
        if values is None:
            return False
        each = list(self.experiment.spans())
        if not any(np.ptp(values[..., rows]) for _, rows in each) and not self.experiment.has_goal:
            return True
        played = self.played.any(axis=0)
        return not any(
            len(arm.initial.states) > 1 or (np.diff(arm.transitions.indptr)[played[rows]] > 1).any()
            for arm, rows in each
        )

    @property
    def _is_chance(self) -> bool:
        return self.experiment.criterion is not None and self.experiment.criterion.name == "reach"

    def _binomial(self, result: Simulation) -> Simulation:
        """Clopper and Pearson's interval; or none is needed, if the start alone decides."""
        model, play = self.experiment.model, self.experiment.play
        assert model is not None and play is not None
        ends = {play.ends(0, model.states[s]) for s in model.initial.states}
        if len(ends) == 1 and None not in ends:
            return result
        n, k, tail = len(result.means), round(result.means.sum()), (1 - CONFIDENCE) / 2
        lower = betaincinv(k, n - k + 1, tail) if k else 0.0
        upper = betaincinv(k + 1, n - k, 1 - tail) if k < n else 1.0
        return replace(result, margins=(result.lower - lower, upper - result.upper))

    def finished(self, estimate: SampleMean) -> Simulation:
        """With no interval if the runs were too short, and a wider one if they nearly were."""
        result, size, drift = estimate.result, self.sample.size, float(estimate.drift.mean())
        if self.sample.unended:
            why = (
                f"{self.sample.unended} of {size.runs} runs had not ended after {size.slots:,} "
                "slots, so the estimate lacks what they would still have paid"
            )
        elif estimate.drifts(_SURE):
            why = (
                f"the cost was still drifting after a warm-up of {size.warmup:,} slots, by "
                f"{drift:+.3g} between the halves of the next {size.steps:,}"
            )
        elif abs(drift) > half_width(estimate.drift, _SUSPECTED):
            below, above = result.margins
            return replace(result, margins=(below + abs(drift), above + abs(drift)))
        else:
            return result
        return replace(result, withheld=why)

    def occupancy(self) -> RunOccupancy | None:
        """Only an average has a share of time, and only listed states have variables."""
        experiment, (first, second) = self.experiment, self.sample.visits
        if experiment.play or experiment.model is None or experiment.hidden:
            return None
        world, time = experiment.worlds[0], sparse.csr_array((first + second) * self.time)
        return RunOccupancy(experiment.model, world.components, world.rows, time)

    def visits(self) -> Iterator[Visits]:
        """The occupancy, with the rare states as often as they are due."""
        experiment, first = self.experiment, 0
        tally = (self.played + sum(self.corrections[:1])).sum(axis=0).clip(min=0)
        for world in experiment.worlds:
            own = tally[first : (first := first + len(world.tally))]
            if experiment.durations is None:
                yield from world.visits(own)
            else:  # shares of time go with costs per unit of time, and not per decision
                each = world.visits(own * experiment.durations)
                yield from (visits._replace(model=experiment.model) for visits in each)
