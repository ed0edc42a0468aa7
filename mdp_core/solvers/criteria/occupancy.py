"""Where a stationary policy spends its time: by solving its chain, or else by sampling it."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg.poisson import Chain, Occupancy, is_wide
from mdp_core.model import Coupled, Initial, Model
from mdp_core.model.factored.model import Factored
from mdp_core.model.mdp import PolicyArray, among
from mdp_core.model.occupancy import Visits
from mdp_core.operators.bracket import Discount
from mdp_core.operators.graph import joint_reachable
from mdp_core.runtime.numbers import Ints, Mask
from mdp_core.runtime.strategy import Method, Strategy

# All tuned: a share of 1% is then found to about a tenth of itself, in a tenth of a second.
SOLVED_STATES = 500_000  # past this, the occupancy can cost more than the solve
_WALKERS, SAMPLED_STEPS = 128, 512


def occupancy(
    model: Model,
    table: PolicyArray,
    discount: Discount,
    chain: Chain | None,
    *,
    rough: bool = False,
) -> Occupancy:
    """`chain` is the policy's, if it is at hand. A `rough` answer may miss a deep well."""
    states: Ints = np.arange(model.n_states)
    start = model.initial
    if chain is None or chain.discount != discount:
        states, moves = reached_by(model, table)
        chain, start = (
            Chain(moves, discount),
            Initial(np.searchsorted(states, start.states), start.weights),
        )
    tails = not rough or any(map(is_wide, model.cost_terms))
    found, mass = chain.occupancy(start, vouch=not rough, tails=tails), np.zeros(model.n_states)
    mass[states] = found.mass
    return found._replace(mass=mass)


def reached_by(model: Model, table: PolicyArray) -> tuple[Ints, sp.csr_array]:
    """States that hold all that a policy reaches, and its chain on them. The start often reaches
    only a small part of a joint model."""
    kept = None
    if isinstance(model, Coupled | Factored) and table.ndim == 1:
        kept = joint_reachable(model, model.n_states // 2, table)
    if kept is None:
        return np.arange(model.n_states), model.chain(table)
    return kept, among(model.pair_transitions(kept, table[kept]), kept)


def sampled(
    model: Model, table_at: Callable[[int], Any], steps: int, stop: Mask | None = None
) -> Iterator[tuple[Ints, Ints]]:
    """The states and actions of some seeded walkers, step by step."""
    rng, (start, weights) = np.random.default_rng(0), model.initial
    states = rng.choice(start, _WALKERS, p=weights)
    for step in range(steps):
        if not len(states := states if stop is None else states[~stop[states]]):
            return
        table = table_at(step)
        actions = table[states] if table.ndim == 1 else _drawn(table[states], rng)
        yield states, actions
        states = _drawn(model.pair_transitions(states, actions), rng)


def _drawn(rows: sp.csr_array, rng: np.random.Generator) -> Ints:
    total = np.cumsum(rows.data)
    before = total[rows.indptr[:-1]] - rows.data[rows.indptr[:-1]]
    entry = np.searchsorted(total, before + rng.random(len(before)), "right")
    return rows.indices[np.minimum(entry, rows.indptr[1:] - 1)].astype(np.int64)


def sampled_visits(model: Model, table: PolicyArray, discount: Discount) -> Visits:
    """The later half of the steps stands for all that follow."""
    states, actions = map(
        np.array, zip(*sampled(model, lambda t: table, SAMPLED_STEPS), strict=True)
    )
    half, (factor, termination) = SAMPLED_STEPS // 2, discount
    early = factor ** np.arange(half) * bool(termination)
    weights = np.append(early, np.full(half, factor**half / (termination or 1) / half))
    return Visits(model, states.ravel(), actions.ravel(), np.repeat(weights / _WALKERS, _WALKERS))


class Followed(NamedTuple):
    """The arguments of `occupancy`."""

    model: Model
    table: PolicyArray
    discount: Discount
    chain: Chain | None
    rough: bool


def _chain_size(model: Model) -> float:
    """In states that have a few successors each."""
    return model.n_states * (
        max(model.outcomes_per_pair / 4, 1) if isinstance(model, Factored) else 1
    )


def _solved(run: Followed) -> Visits:
    return Visits.of(run.model, run.table, occupancy(*run[:4], rough=run.rough).mass)


OCCUPANCY = Strategy[Followed, Visits](
    Method(
        "sampling",
        lambda run: sampled_visits(*run[:3]),
        suits=lambda run: _chain_size(run.model) > SOLVED_STATES,
        valid=lambda run: run.rough,
    ),
    Method("balance equations", _solved),
)
