"""The best long-run cost under limits on the averages of named cost parts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.base.errors import AccuracyWarning, InputError
from mdp_core.constrained.pricing import Corner, Pricing, by_parts, judged_later
from mdp_core.constrained.search import MET, NARROW, Blend, Search
from mdp_core.model import MDP, Model, from_arrays
from mdp_core.solvers import Evaluation, evaluate

RARE = 1e-11  # tuned: a share of time that seldom matters


@dataclass(frozen=True, eq=False)
class ConstrainedSolution:
    """`gain` is the average of the `objective` parts, and `averages` that of each limited part.

    `prices` says by how much the gain improves per unit added to each limit. Drawing one policy
    of `mixture` at the start always attains the gain; so does `policy`, where there is one.
    """

    model: Model = field(repr=False)
    objective: tuple[str, ...]
    gain: float
    lower: float
    upper: float
    converged: bool
    iterations: int
    averages: dict[str, float]
    prices: dict[str, float]
    mixture: list[tuple[float, Any]] = field(repr=False)
    evaluation: Evaluation | None = field(repr=False)

    @property
    def policy(self) -> Any:
        """A stationary randomised policy, defined in every state."""
        if self.evaluation is None:
            raise InputError(
                "No stationary policy was found that attains this optimum: it shares time "
                "between parts of the model that do not meet, or meet too rarely for floating "
                "point. Use .mixture, and draw one of its policies at the start."
            )
        return self.evaluation.policy


def _early_visits(model: MDP, corner: Corner) -> np.ndarray:
    """The expected visits to each state, up to the first that the policy keeps returning to."""
    n, settled = model.n_states, corner.shares > 0
    # Those are the shares of a chain that then starts again, from one more state.
    moves = sparse.diags_array(1.0 * ~settled) @ model.chain(corner.policy.table)
    start = np.bincount(model.initial.states, model.initial.weights, n)[None]
    again = sparse.block_array(
        [[moves, sparse.csr_array(1.0 * settled[:, None])], [sparse.csr_array(start), None]]
    )
    restarting = from_arrays([sparse.csr_array(again)], np.zeros(n + 1), initial=n)
    with judged_later():
        shares = evaluate(restarting, np.zeros(n + 1, int)).stationary.clip(min=0)
    return shares[:n] / shares[n]


def _stationary(
    model: MDP, mix: Sequence[tuple[float, Corner]], otherwise: np.ndarray
) -> Iterator[sparse.csr_array]:
    """Policies that act as the mix does where it spends time, each heeding more states."""

    def table(actions: np.ndarray, weight: np.ndarray) -> sparse.csr_array:
        where = (np.arange(model.n_states), actions)
        return sparse.csr_array((weight, where), shape=(model.n_states, model.n_actions))

    def acting(shares: np.ndarray, least: float) -> sparse.csr_array:
        total = shares.sum(axis=0)
        visited = total > least
        policy = table(otherwise, 1.0 * ~visited)
        for (_, corner), share in zip(mix, shares, strict=True):
            policy += table(corner.policy.table, visited * share / np.where(visited, total, 1))
        return policy

    shares = np.array([weight * corner.shares for weight, corner in mix])
    yield acting(shares, RARE)
    yield acting(shares, 0)
    early = np.array([weight * _early_visits(model, corner) for weight, corner in mix])
    yield acting(np.where(shares.any(axis=0), shares, early), 0)


def _attaining(search: Search, pricing: Pricing, blend: Blend) -> tuple[Any, float]:
    """A stationary policy proved to do as well as the blend, and a ceiling on its cost; or None."""
    assert pricing.solution is not None
    room = search.scale(blend.sizes)
    most = np.append(blend.totals[0] + NARROW / 2 * room[0], blend.limits + 10 * MET * room[1:])
    for table in _stationary(pricing.model, blend.blocks[0], pricing.solution.policy.table):
        if ((ends := pricing.ceilings(table)) <= most).all():
            return table, float(ends[0])
    return None, -math.inf


def solve_constrained(
    model: Model, subject_to: Mapping[str, float], *, objective: str | None = None
) -> ConstrainedSolution:
    """Optimise the long-run average of `objective`, with each part's average at most its limit.

    By default the objective is the sum of the parts that have no limit.
    """
    if not isinstance(subject_to, Mapping) or not subject_to:
        raise InputError('subject_to maps cost parts to limits, such as {"energy": 0.3}.')
    for name, limit in subject_to.items():
        if not isinstance(limit, Real) or not math.isfinite(limit):
            raise InputError(f"The limit on {name} is {limit!r}; give a finite number.")
    names, limits = list(subject_to), np.array(list(subject_to.values()), dtype=float)
    pricing, optimised = by_parts(model, names, objective)
    search = Search([pricing], [1])
    limits -= search.offsets[1:]
    blend = search.optimum(limits)
    used = (blend.totals + search.offsets)[1:].tolist()
    if not blend.feasible:
        closest = ", ".join(f"{n} = {x:.15g}" for n, x in zip(names, used, strict=True))
        if search.floor(limits, weight=0) > 0:
            raise InputError(f"No policy meets the limits. The closest has {closest}.")
        raise InputError(
            "No policy was found that meets the limits, though rounding may hide one. "
            f"The closest has {closest}; loosen the limits to that."
        )

    table, attained = _attaining(search, pricing, blend)
    rounds, upper = len(search.rounds), max(search.ceiling(blend), attained)
    lower = min(search.floor(blend.limits), upper)
    converged = search.narrow(lower, upper, blend.sizes)
    lower, upper = search.restored(lower, upper, model.sign)
    if not converged:
        warnings.warn(
            f"The constrained optimum is known only to lie in [{lower:.10g}, {upper:.10g}]: "
            "rounding allows no narrower bracket. Lower the caps, or loosen the limits.",
            AccuracyWarning,
            stacklevel=2,
        )
    evaluation = None
    if table is not None:
        evaluation = evaluate(model, table)
        used = [evaluation.average(name) for name in names]
    gain = model.sign * (blend.totals[0] + search.offsets[0])
    return ConstrainedSolution(
        model,
        optimised,
        float(np.clip(gain, lower, upper)) + 0.0,
        lower,
        upper,
        converged,
        rounds,
        dict(zip(names, used, strict=True)),
        dict(zip(names, blend.prices.tolist(), strict=True)),
        [(weight, corner.policy) for weight, corner in blend.blocks[0]],
        evaluation,
    )
