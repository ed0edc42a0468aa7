"""Whether a priority policy is asymptotically optimal as the arms and the budget multiply.

Weber and Weiss, "On an index policy for restless bandits"; Gast, Gaujal and Yan, "Exponential
asymptotic optimality of Whittle index policy". In the limit, the number of arms in each state moves
by a piecewise linear map. The policy attains the relaxed bound if that map's fixed point attracts
every start.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.bandits.policies import Priority, whittle
from mdp_core.bandits.population import Population
from mdp_core.bandits.relaxation.bound import relaxed_bound
from mdp_core.model import Coupled
from mdp_core.model.kinds import ModelLike, decoupled
from mdp_core.problem import built
from mdp_core.runtime.display import Facts, Tabled
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.evidence import Evidence
from mdp_core.runtime.numbers import Vector

# All tuned.
_STARTS, _FIRST_STEPS, _MOST_STEPS, _MOST_WORK = 24, 1000, 64_000, 2e9
_ATTAINS, _MISSES = 1e-6, 1e-4  # gaps to the bound, relative to what is paid
_DENSE = 1500  # states, up to which the eigenvalues are found
_NUDGE = 1e-7


@dataclass(frozen=True)
class MeanField(Tabled):
    """`gain` is the limit of the policy's gain from the model's start, at the model's own size, and
    `gap` its excess over the relaxed `bound`, as a share of that.

    `fixed_point` has each arm's law over its states at the relaxed optimum, if the policy keeps it.
    It is stable if the `spectral_radius` there is under 1. That is None where the map has a kink.
    """

    asymptotically_optimal: bool | None
    reason: str
    gain: float
    bound: float
    gap: float
    spectral_radius: float | None
    fixed_point: list[Vector] | None = field(repr=False)
    evidence: Evidence = "estimated"  # attraction is tried from some starts, and not proved

    def facts(self) -> Facts:
        verdict = {True: "yes", False: "no", None: "undecided"}[self.asymptotically_optimal]
        radius = self.spectral_radius  # rounding moves a repeated eigenvalue far more than itself
        return [
            ("asymptotically optimal", f"{verdict}: {self.reason}"),
            ("gain in the limit", self.gain),
            ("bound", self.bound),
            ("gap in the limit", f"{round(100 * self.gap, 4) + 0:.4g}%"),
            ("spectral radius", radius and round(radius, 2 if abs(radius - 1) > 0.1 else 5)),
        ]


class _Map:
    """On columns of masses. Arms of equal rank share what is left of the budget."""

    def __init__(self, model: Coupled, arms: Population, policy: Priority):
        rule, states = policy.rule, np.arange(arms.size)
        first = np.array(arms.first)[arms.kind]
        lines = rule.offset[first] + states - arms.starts[arms.kind]
        if len(rule.uses[0]) != 1 or np.ptp(rule.uses) or rule.requests.size or not rule.rank.size:
            raise InputError(
                "The mean field needs a Priority policy under one budget that counts arms."
            )
        each = (
            np.arange(x.n_states) + at for x, at in zip(model.components, arms.offset, strict=True)
        )
        own = (
            rule.rank[0, at : at + x.n_states]
            for x, at in zip(model.components, rule.offset, strict=True)
        )
        if not all(
            np.array_equal(ranks, rule.rank[0, lines[at]])
            for ranks, at in zip(own, each, strict=True)
        ):
            raise InputError(
                "The policy ranks identical arms differently, so it has no mean field."
            )
        rank, column = rule.rank[0, lines].max(axis=1), rule.rank[0, lines].argmax(axis=1)
        rest = arms.best_rows(arms.cost, arms.action == rule.rest[lines][arms.state])
        act = arms.best_rows(arms.cost, arms.action == rule.action[first, column][arms.state])
        self.budget, self.is_served = float(model.capacity[0] / rule.uses[0, 0]), rank >= 0
        _, self.level = np.unique(-rank, return_inverse=True)
        self.levels = sp.csr_array((self.is_served * 1.0, (self.level, states)))
        self.moves = sp.csr_array(arms.moves[np.append(rest, act)].T)
        self.cost = arms.cost[np.append(rest, act)]

    def shares(self, mass: np.ndarray) -> np.ndarray:
        """Of each rank, the share that acts."""
        asked = self.levels @ mass
        left = self.budget - (np.cumsum(asked, axis=0) - asked)
        return np.clip(left / np.maximum(asked, 1e-300), 0, 1)

    def splits_a_tie(self, mass: np.ndarray) -> bool:
        """Whether the budget runs out among arms of one rank that are in different states."""
        share, asked = self.shares(mass), self.levels @ mass
        held = self.levels @ (mass > _NUDGE * mass.sum(axis=0))
        served, rest = share * asked, (1 - share) * asked
        return bool(((held > 1) & (np.minimum(served, rest) > _NUDGE * mass.sum(axis=0))).any())

    def __call__(self, mass: np.ndarray) -> tuple[np.ndarray, Vector]:
        acts = mass * self.shares(mass)[self.level] * self.is_served[:, None]
        both = np.concatenate([mass - acts, acts])
        return self.moves @ both, self.cost @ both


def _starts(arms: Population) -> np.ndarray:
    """The model's own, then random ones: some spread out, and some in one state of each kind."""
    rng, found = np.random.default_rng(0), []
    for arm, count in zip(arms.arms, arms.counts, strict=True):
        reached = arm.initial.states
        while len(
            more := np.union1d(reached, arm.transitions[np.isin(arm.row_state, reached)].indices)
        ) > len(reached):
            reached = more
        own = np.zeros((arm.n_states, _STARTS))
        own[arm.initial.states, 0] = arm.initial.weights
        own[reached, 1:] = rng.dirichlet(np.ones(len(reached)), _STARTS - 1).T
        own[:, 2::2] = own[:, 2::2] == own[:, 2::2].max(axis=0)
        found.append(count * own)
    return np.concatenate(found)


def _long_run(step: _Map, mass: np.ndarray, scale: float) -> tuple[Vector, float, bool]:
    """Each start's mean cost, its doubt, and whether ties are still being split.

    A smooth window hides an unfinished cycle.
    """
    steps, before, doubt = _FIRST_STEPS, np.full(mass.shape[1], np.inf), np.inf
    while doubt > _ATTAINS * scale / 4 and steps <= _MOST_STEPS:
        total, window = np.zeros(mass.shape[1]), np.hanning(steps) ** 2
        for weight in window / window.sum():
            mass, cost = step(mass)
            total += weight * cost
        doubt, before, steps = float(np.abs(total - before).max()), total, 2 * steps
        if np.isfinite(doubt) and steps * step.moves.nnz * _STARTS > _MOST_WORK:
            break
    is_tied = False
    for _ in range(_FIRST_STEPS):
        is_tied, mass = is_tied or step.splits_a_tie(mass), step(mass)[0]
    return before, doubt, is_tied


def _radius(step: _Map, arms: Population, point: Vector) -> float | None:
    """Of the map's derivative, among the changes that keep each kind's number."""
    asked = np.cumsum(step.levels @ point)
    if arms.size > _DENSE or (np.abs(asked - step.budget) < 1e3 * _NUDGE * arms.counts.sum()).any():
        return None
    fullest = np.array(
        [
            at + own.argmax()
            for at, own in zip(arms.starts, np.split(point, arms.starts[1:-1]), strict=False)
        ]
    )
    others = np.setdiff1d(np.arange(arms.size), fullest)
    changes = np.eye(arms.size)[:, others] - np.eye(arms.size)[:, fullest[arms.kind[others]]]
    moved = step(point[:, None] + _NUDGE * changes)[0] - step(point[:, None])[0]
    return float(np.abs(np.linalg.eigvals(moved[others] / _NUDGE)).max(initial=0))


def mean_field(model: ModelLike, policy: Priority | None = None) -> MeanField:
    """The limit of a priority policy, by default Whittle's, as the arms and their budget multiply.

    The criterion is the long-run average, and the caps are as they stand.
    """
    system: Any = decoupled(built(model)[0])
    arms = Population(system, "The mean field")
    if not isinstance(policy := policy or whittle(system), Priority):
        raise InputError("The mean field needs a Priority policy, such as whittle.")
    policy.require_fit(system)
    step, relaxation = _Map(system, arms, policy), relaxed_bound(system, check_caps=False)
    laws = [relaxation.occupancy(k).sum(axis=1) for k in arms.first]
    point, least = np.concatenate(laws) * arms.counts[arms.kind], system.sign * relaxation.bound
    after, (cost,) = step(point[:, None])
    scale = abs(least) + 1e-3 * float(point[arms.state] @ np.abs(arms.cost)) or 1.0
    is_fixed = (
        np.abs(after[:, 0] - point).sum() <= 1e-6 * point.sum() and cost - least <= _ATTAINS * scale
    )
    radius = _radius(step, arms, point) if is_fixed else None
    costs, doubt, is_tied = _long_run(step, _starts(arms), scale)
    verdict, reason = _verdict((costs - least) / scale, doubt / scale, bool(is_fixed), radius)
    # Where the bound is attained, both actions are optimal in the tied states, so no order matters.
    if is_tied and not verdict and not policy.rule.random_ties:
        raise InputError(
            "The policy gives ties between states to the first arm, so the numbers in each state "
            "do not decide its course. Give the states different scores, or random_ties=True."
        )
    fixed = [laws[kind] for kind in arms.kind[arms.offset]] if is_fixed else None
    gap = float(costs[0] - least) / (abs(least) or scale)
    return MeanField(
        verdict, reason, float(system.sign * costs[0]), relaxation.bound, gap, radius, fixed
    )


def _verdict(
    gaps: Vector, doubt: float, is_fixed: bool, radius: float | None
) -> tuple[bool | None, str]:
    attains, misses = np.abs(gaps) + doubt <= 2 * _ATTAINS, gaps - 4 * doubt > _MISSES
    is_unstable = radius is not None and radius > 1 + 1e-5
    if attains.all() and not is_unstable:
        stable = "the fixed point is stable, and " * (radius is not None and radius < 1 - 1e-5)
        return True, f"{stable}the mean field attains the bound from each of {len(gaps)} starts"
    if is_unstable and misses.any():
        return False, "the fixed point is unstable, and the mean field stays away from the bound"
    if misses.all():
        cause = "the mean field settles away from its fixed point"
        return False, cause if is_fixed else "the policy does not keep the relaxed optimum"
    if misses.any():
        return None, "the mean field attains the bound from some starts, and not from others"
    return None, "the mean field's cost is close to the bound, but has not settled on it"
