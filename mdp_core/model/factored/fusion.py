"""Join a random stage to a later one that only sets variables, so that no tensor lies between."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from mdp_core.model.factored.stages import Costs, Dynamics, StageTable
from mdp_core.model.mdp import gathered

_MOST_LINES = 2**17  # tuned: of a table that is made in no time


def _joined(dynamics: Dynamics, first: StageTable, then: StageTable) -> StageTable | None:
    """It reads what both do, except what the first sets."""
    more = tuple(axis for axis in then.reads if axis not in (*first.reads, *first.writes))
    copies = math.prod(dynamics.sizes[axis] for axis in more)
    width = first.moves.shape[1] * then.moves.shape[1]
    is_small = first.moves.nnz * copies <= _MOST_LINES and width < 2**31
    if not (is_small and first.longest_row > 1 >= then.longest_row) or dynamics.action in more:
        return None
    reads, by = (*first.reads, *more), dynamics.strides(then.reads)
    rows = np.arange(first.moves.shape[0] * copies)
    entries, row = gathered(first.moves.indptr, rows // copies)
    column = first.moves.indices[entries].astype(np.int64)
    later = dynamics.renumbered(row, reads, by) + dynamics.renumbered(column, first.writes, by)
    last, kept = gathered(then.moves.indptr, later)  # a row that cannot occur is empty
    column = column[kept] * then.moves.shape[1] + then.moves.indices[last]
    moves = sp.csr_array((first.moves.data[entries[kept]], (row[kept], column)), (len(rows), width))
    return StageTable(reads, (*first.writes, *then.writes), moves)


def fused(dynamics: Dynamics, parts: dict[str, Costs]) -> tuple[Dynamics, dict[str, Costs]]:
    stages, costs = [dynamics.stages[0]], {name: [own[0]] for name, own in parts.items()}
    for k, stage in enumerate(dynamics.stages[1:], 1):
        is_free = not any(own[k].any() for own in parts.values())
        if both := is_free and _joined(dynamics, stages[-1], stage):
            copies, stages[-1] = both.moves.shape[0] // stages[-1].moves.shape[0], both
            for own in costs.values():
                own[-1] = np.repeat(own[-1], copies)
        else:
            stages.append(stage)
            for name, own in costs.items():
                own.append(parts[name][k])
    return replace(dynamics, stages=tuple(stages)), {x: tuple(own) for x, own in costs.items()}
