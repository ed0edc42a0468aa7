"""The optimum of a constrained MDP, with all its cost parts under one criterion."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.linalg.poisson import Chain
from mdp_core.model import MDP, Initial, Model
from mdp_core.operators.bracket import Bracket
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.reductions.unrolling import TERMINAL
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS
from mdp_core.solvers.constrained.column_generation import MET, NARROW, Blend, ColumnGeneration
from mdp_core.solvers.constrained.pricing import Corner, Pricing, by_parts
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.policy import Plan

RARE = 1e-11  # tuned: a share of time that seldom matters


def _early_visits(model: MDP, corner: Corner) -> np.ndarray:
    """The expected visits to each state, up to the first that the policy keeps returning to."""
    n, settled = model.n_states, corner.shares > 0
    # Those are the shares of a chain that then starts again, from one more state.
    moves = sparse.diags_array(1.0 * ~settled) @ model.chain(corner.policy.table)
    start = np.bincount(model.initial.states, model.initial.weights, n)[None]
    again = sparse.block_array(
        [[moves, sparse.csr_array(1.0 * settled[:, None])], [sparse.csr_array(start), None]]
    )
    restarting = sparse.csr_array(again)
    restarting.eliminate_zeros()
    shares = Chain(restarting).stationary(Initial(np.array([n]), np.ones(1)))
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
        policy.eliminate_zeros()
        return model.by_time(policy, -1)

    shares = np.array([weight * corner.shares for weight, corner in mix])
    yield acting(shares, RARE)
    yield acting(shares, 0)
    early = np.array([weight * _early_visits(model, corner) for weight, corner in mix])
    yield acting(np.where(shares.any(axis=0), shares, early), 0)


def _attaining(search: ColumnGeneration, pricing: Pricing, blend: Blend) -> tuple[Any, float]:
    """A stationary policy proved to do as well as the blend, and a ceiling on its cost; or None."""
    assert pricing.solution is not None
    room = search.scale(blend.sizes)
    most = np.append(blend.totals[0] + NARROW / 2 * room[0], blend.limits + 10 * MET * room[1:])
    for table in _stationary(pricing.model, blend.blocks[0], pricing.solution.policy.table):
        if ((ends := pricing.ceilings(table)) <= most).all():
            return table, float(ends[0])
    return None, -math.inf


def constrained_optimum(
    model: Model,
    criterion: Criterion,
    subject_to: Mapping[str, float],
    objective: str | None,
    stopping: Stopping,
) -> ConstrainedSolution:
    """By default the objective is the sum of the parts that have no limit."""
    if not isinstance(subject_to, Mapping) or not subject_to:
        raise InputError('subject_to maps cost parts to limits, such as {"energy": 0.3}.')
    for name, limit in subject_to.items():
        if not isinstance(limit, Real) or not math.isfinite(limit):
            raise InputError(f"The limit on {name} is {limit!r}; give a finite number.")
    names, limits = list(subject_to), np.array(list(subject_to.values()), dtype=float)
    whole, stationary, by_stage, offsets = criterion.as_stationary(model)
    pricing, optimised = by_parts(whole, names, objective, stationary)
    ends = (*optimised, TERMINAL)
    pricing.offsets += [
        model.sign * math.fsum(offsets.get(name, 0) for name in ends),
        *(offsets.get(name, 0) for name in names),
    ]
    search = ColumnGeneration([pricing], [1])
    limits -= search.offsets[1:]
    # Derived: a limit that is the constant's own total misses it by a few roundings at most.
    limits[(limits < 0) & (limits >= -4 * EPS * np.abs(search.offsets[1:]))] = 0
    stop = Stop.ROUNDING

    def goes_on(blend: Blend) -> bool:
        nonlocal stop
        assert pricing.solution is not None
        ends = search.floor(limits), float(blend.totals[0]) if blend.feasible else math.inf
        stopping.report(Bracket(*search.restored(*ends, 1)), pricing.solution.h[: model.n_states])
        if len(search.rounds) >= stopping.max_iterations:
            stop = Stop.LIMIT
        return stop is not Stop.LIMIT

    search.tol, search.goes_on = stopping.tol, goes_on
    blend = search.optimum(limits)
    search.goes_on = None if stop is Stop.ROUNDING else lambda blend: False
    used = (blend.totals + search.offsets)[1:].tolist()
    if not blend.feasible:
        closest = ", ".join(f"{n} = {x:.15g}" for n, x in zip(names, used, strict=True))
        if stop is Stop.LIMIT:
            raise InputError(
                "No policy that meets the limits was found in so few iterations. The closest has "
                f"{closest}. Raise max_iterations."
            )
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
    lower, upper = search.restored(lower, upper, 1)
    best = model.sign * float(np.clip(blend.totals[0] + search.offsets[0], lower, upper)) + 0.0
    tables = None if table is None else by_stage(table)
    if tables is not None:
        plan = Plan(tables if criterion.horizon else tables[0], criterion.horizon)
        criterion, table = criterion.following(plan), plan(0, model)
    assert pricing.solution is not None
    stop = Stop.CONVERGED if converged else stop
    h = pricing.solution.h[: model.n_states]
    found = ConstrainedSolution(
        model,
        criterion,
        Estimate(h, table, Bracket(lower, upper), rounds, stop, "column generation"),
        optimised=optimised,
        best=best,
        subject_to={name: float(limit) for name, limit in subject_to.items()},
        averages=dict(zip(names, used, strict=True)),
        prices=dict(zip(names, blend.prices.tolist(), strict=True)),
        mixed=[(weight, by_stage(corner.policy.table)) for weight, corner in blend.blocks[0]],
    )
    if table is not None:
        found.averages = {name: found.parts[name] for name in names}
    return found
