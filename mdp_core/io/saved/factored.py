"""The stages of a factored model, in a saved file."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from mdp_core.io.saved.values import ValuePacker, ValueUnpacker, require
from mdp_core.model import Initial
from mdp_core.model.factored.model import Factored
from mdp_core.model.factored.stages import Dynamics, StageTable
from mdp_core.model.factored.states import FactoredStates


def packed_stages(model: Factored, packer: ValuePacker) -> dict[str, Any]:
    own = model.dynamics

    def stage(one: StageTable) -> list[object]:
        p = one.moves
        return [one.reads, one.writes, [packer.array(x) for x in (p.data, p.indices, p.indptr)]]

    return {
        "actions": packer.label(tuple(model.actions)),
        "sizes": own.sizes,
        "final": own.final,
        "offers": [own.offer_reads, packer.array(own.offered)],
        "stages": [*map(stage, own.stages)],
        "costs": [*map(packer.array, model.stage_costs)],
        "parts": {name: [*map(packer.array, costs)] for name, costs in model.stage_parts.items()},
        "sign": model.sign,
    }


def unpacked_stages(
    packed: dict[str, Any], unpacker: ValueUnpacker, states: FactoredStates, initial: Initial
) -> Factored:
    """The kernels trust all this, and would read outside their arrays."""
    actions, sizes, final = (
        unpacker.label(packed["actions"]),
        (*packed["sizes"],),
        (*packed["final"],),
    )
    action = len(states.shape)
    require(sizes[: action + 1] == (*states.shape, len(actions)) and min(sizes) > 0)
    stages, known = [], action + 1
    for reads, writes, arrays in packed["stages"]:
        require(len(set(reads)) == len(reads) and set(reads) <= set(range(known)))
        require(writes == list(range(known, known := known + len(writes))))
        shape = [math.prod(sizes[axis] for axis in axes) for axes in (reads, writes)]
        moves = sp.csr_array(tuple(map(unpacker.array, arrays)), shape, dtype=np.float64)
        moves.check_format(full_check=True)
        stages.append(StageTable(tuple(reads), tuple(writes), moves))
    require(known == len(sizes) and len(set(final) & (set(range(known)) - {action})) == action)
    require(tuple(sizes[axis] for axis in final) == states.shape)
    (*reads, last), offered = packed["offers"][0], unpacker.array(packed["offers"][1])
    require(last == action and len(set(reads) & set(range(action))) == len(reads))
    require(offered.dtype == bool and offered.size == math.prod(sizes[x] for x in (*reads, last)))
    require(offered.reshape(-1, len(actions)).any(axis=1).all())

    def costs(names: list[str]) -> tuple[np.ndarray, ...]:
        found = tuple(np.asarray(unpacker.array(name), dtype=np.float64) for name in names)
        require([own.shape for own in found] == [stage.moves.shape[:1] for stage in stages])
        return found

    dynamics = Dynamics(sizes, tuple(stages), final, (*reads, last), offered.ravel())
    parts = {name: costs(own) for name, own in packed["parts"].items()}
    model = Factored(states, actions, dynamics, parts, initial, packed["sign"])
    model.stage_costs = costs(packed["costs"])
    return model
