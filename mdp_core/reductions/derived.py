"""Models made from another's arrays: under one policy, or at other costs."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, Fractions, Model
from mdp_core.model.exact_numbers import from_fractions
from mdp_core.model.factored.model import is_kept_in_stages
from mdp_core.model.mdp import PolicyArray
from mdp_core.reductions.time_units import instant_rows, row_durations
from mdp_core.runtime.numbers import Vector, as_fraction, short_fraction

FOLLOW = "follow the policy"


def under(model: Model, table: PolicyArray) -> MDP:
    """The chain of a policy, as an MDP with one action. Its optimum is the policy's cost."""
    chain, n = sp.csr_array(model.chain(table)), model.n_states
    chain.sort_indices()
    parts = {name: model.policy_cost(table, name) for name in model.parts}
    rows = np.arange(n + 1, dtype=chain.indptr.dtype), np.zeros(n, dtype=np.int32)
    cost, typed = model.policy_cost(table), _Followed(model, table, chain)
    return MDP(
        model.states, (FOLLOW,), *rows, chain, cost, parts, model.initial, model.sign, None, typed
    )


@dataclass(frozen=True)
class _Followed:
    model: Model
    table: Any
    chain: sp.csr_array

    def __call__(self) -> Fractions:
        flat = from_fractions(self.model).flatten()
        whole, selection, p = (
            flat.rational(),
            flat.selection(self.table, by_time=False),
            flat.transitions,
        )
        durations, instant = row_durations(flat), instant_rows(flat)
        targets, ends = p.indices.tolist(), p.indptr.tolist()
        probability, cost, time = [], [], []
        for a, b in pairwise(selection.indptr.tolist()):
            rows = selection.indices[a:b].tolist()
            weights = (
                [short_fraction(x) for x in selection.data[a:b]] if b > a + 1 else [Fraction(1)]
            )
            if durations is not None:
                weights = [
                    w * short_fraction(durations[r]) for w, r in zip(weights, rows, strict=True)
                ]
            shares = {r: w / sum(weights) for r, w in zip(rows, weights, strict=True)}
            mixed: dict[int, Fraction] = {}
            for r, share in shares.items():
                for k in range(ends[r], ends[r + 1]):
                    mixed[targets[k]] = mixed.get(targets[k], 0) + share * whole.probability[k]
            probability += [mixed[t] for t in sorted(mixed)]
            cost.append(sum((share * whole.cost[r] for r, share in shares.items()), Fraction()))
            timed = (x for r, x in shares.items() if instant is None or not instant[r])
            time.append(sum(timed, Fraction()))
        return whole._replace(
            probability=probability, cost=cost, time=None if instant is None else time
        )


def repriced(model: Model, weights: Mapping[str, float], sign: int) -> Model:
    """The model that minimises a weighted sum of its cost parts, and shows it with this sign."""

    def own(k: int, part: MDP) -> MDP:
        if is_kept_in_stages(part):
            made = part.with_cost_terms(part.weighted(weights))
            made.sign = sign
            return made
        (cost,) = MDP.weighted(part, weights)
        return replace(part, cost=cost, sign=sign, typed=_Repriced(model, k, cost))

    firsts = {part: k for k, part in reversed(list(enumerate(model.components)))}
    made = {part: own(k, part) for part, k in firsts.items()}
    whole = copy(model.with_components(made[part] for part in model.components))
    whole.origin = model.origin  # which still says where the caps are
    return whole


@dataclass(frozen=True)
class _Repriced:
    model: Model
    component: int
    cost: Vector

    def __call__(self) -> Fractions:
        numbers = from_fractions(self.model).components[self.component].rational()
        return numbers._replace(cost=[as_fraction(value) for value in self.cost])
