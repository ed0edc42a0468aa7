"""A finite horizon as a total until a goal: the model once for each stage, and then an end."""

from collections.abc import Sequence
from decimal import Context
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP, ListedStates
from mdp_core.operators.bracket import Discount
from mdp_core.reductions.cost_offset import common_part
from mdp_core.runtime.limits import require_memory
from mdp_core.runtime.numbers import Number, Vector, as_fraction

TERMINAL = "(terminal)"  # the part that holds the terminal costs


def _discounted_sum(offsets: Sequence[float], discount: Number | None) -> float:
    """Rounded only once, as a constant must be whose last digits are the answer."""
    wide, ratio = Context(prec=40), as_fraction(1 if discount is None else discount)
    factor, total = wide.divide(ratio.numerator, ratio.denominator), wide.create_decimal(0)
    for offset in reversed(offsets):
        total = wide.fma(total, factor, wide.create_decimal_from_float(offset))
    return float(total)


def unrolled(
    stages: Sequence[MDP], orders: Sequence[Any], terminal: Vector, discount: Number | None
) -> tuple[MDP, dict[str, float]]:
    """`orders[t]` says where stage t + 1 has each state of stage t. The last state is the end.

    Every policy pays a stage's constants alike, and they would leave no digits for the choice. So
    the model lacks them, and their total in each part is returned beside it.
    """
    factor = Discount.of(discount).factor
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

    offsets: dict[str, float] = {}

    def over_stages(name: str) -> Vector:
        own = {stage: stage.cost_parts.get(name, 0 * stage.cost) for stage in dict.fromkeys(stages)}
        base = {stage: common_part(costs, costs[0]) for stage, costs in own.items()}
        offsets[name] = _discounted_sum([base[stage] for stage in stages], discount)
        less = (factor**t * (own[stage] - base[stage]) for t, stage in enumerate(stages))
        return np.concatenate([*less, [0.0]])

    parts = {name: over_stages(name) for name in dict.fromkeys(n for s in stages for n in s.parts)}
    parts[TERMINAL] = over_stages(TERMINAL)
    offset = common_part(terminal, terminal[0])
    offsets[TERMINAL] = _discounted_sum([0.0] * len(stages) + [last.sign * offset], discount)
    ahead = last.transitions @ (terminal - offset)
    parts[TERMINAL][-count:-1] = last.sign * factor ** len(stages) * ahead
    counts = np.concatenate([[0], *(np.diff(stage.first_row) for stage in stages), [1]])
    whole = MDP(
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
    return whole, offsets


def by_stage(table: Any, stages: Sequence[MDP]) -> list[Any]:
    """A policy of the unrolled model, as a table for each stage."""
    firsts = np.cumsum([0, *(stage.n_states for stage in stages)])
    cuts = [table[a:b] for a, b in pairwise(firsts)]
    return [x if x.ndim == 1 else x[:, : s.n_actions] for x, s in zip(cuts, stages, strict=True)]
