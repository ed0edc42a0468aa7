"""A finite horizon as a total until a goal: the model once for each stage, and then an end."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.base.limits import require_memory
from mdp_core.base.numbers import Vector
from mdp_core.model import MDP, ListedStates

TERMINAL = "(terminal)"  # the part that holds the terminal costs


def unrolled(stages: Sequence[MDP], orders: Sequence[Any], terminal: Vector, factor: float) -> MDP:
    """`orders[t]` says where stage t + 1 has each state of stage t. The last state is the end."""
    what = f"Writing out {len(stages):,} stages"
    require_memory(4 * sum(stage.flat_bytes() for stage in stages), what, "Shorten the horizon")
    firsts = np.cumsum([0, *(stage.n_states for stage in stages)])
    end, last, blocks = int(firsts[-1]), stages[-1], []
    for t, (stage, order) in enumerate(zip(stages[:-1], orders, strict=True)):
        p, place = stage.transitions, firsts[t + 1] + np.arange(stages[t + 1].n_states)[order]
        blocks.append(sp.csr_array((p.data, place[p.indices], p.indptr), (p.shape[0], end + 1)))
    count = len(last.cost) + 1
    blocks.append(sp.csr_array((np.ones(count), (range(count), [end] * count)), (count, end + 1)))
    transitions = sp.csr_array(sp.vstack(blocks, format="csr"))
    transitions.sort_indices()

    def over_stages(name: str) -> Vector:
        own = (
            factor**t * stage.cost_parts.get(name, 0 * stage.cost) for t, stage in enumerate(stages)
        )
        return np.concatenate([*own, [0.0]])

    parts = {name: over_stages(name) for name in dict.fromkeys(n for s in stages for n in s.parts)}
    parts[TERMINAL] = over_stages(TERMINAL)
    parts[TERMINAL][-count:-1] = last.sign * factor ** len(stages) * (last.transitions @ terminal)
    counts = np.concatenate([[0], *(np.diff(stage.first_row) for stage in stages), [1]])
    return MDP(
        ListedStates(list(range(end + 1))),
        range(max(stage.n_actions for stage in stages)),
        counts.cumsum().astype(transitions.indptr.dtype),
        np.concatenate([*(stage.row_action for stage in stages), [0]]),
        transitions,
        last.sign * np.sum(list(parts.values()), axis=0),
        parts,
        stages[0].initial,
        last.sign,
    )


def by_stage(table: Any, stages: Sequence[MDP]) -> list[Any]:
    """A policy of the unrolled model, as a table for each stage."""
    firsts = np.cumsum([0, *(stage.n_states for stage in stages)])
    cuts = [table[a:b] for a, b in pairwise(firsts)]
    return [x if x.ndim == 1 else x[:, : s.n_actions] for x, s in zip(cuts, stages, strict=True)]
