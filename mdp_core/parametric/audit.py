"""Test the rows that were read on a symbol against the user's function on a float."""

from __future__ import annotations

import numpy as np

from mdp_core.parametric.pieces import ParametricRows
from mdp_core.second_opinion.reached import Reached

_SLACK = 1e-8  # relatively: the function's own floats may cancel


def difference(rows: ParametricRows, rate: float, reached: Reached) -> str | None:
    """Where the two differ. `rows` are at a number; in continuous time, uniformised at `rate`."""
    coupled, width = reached.joint.coupled, len(reached.actions)
    states = [state if coupled else state[0] for state in reached.states]
    actions = [action if coupled else action[0] for action in reached.actions]
    place = {state: s for s, state in enumerate(rows.states)}
    ends, targets, weights = (
        x.tolist() for x in (reached.moves.indptr, reached.moves.indices, reached.moves.data)
    )
    noise = 1e-4 * float(np.median(np.abs(reached.cost[np.isfinite(reached.cost)])))
    for s, state in enumerate(states[: reached.searched]):
        own = {rows.keys[r]: r for r in rows.choices[place[state]]} if state in place else {}
        costs = {a: cost for a, cost in enumerate(reached.cost[s].tolist()) if cost < np.inf}
        if own.keys() != {actions[a] for a in costs}:
            return f"{state!r} is reached, or offers an action, in only one of the two"
        for a, cost in costs.items():
            r, row = own[actions[a]], slice(ends[s * width + a], ends[s * width + a + 1])
            where = f"in {state!r}, action {actions[a]!r}"
            if abs((read := float(rows.cost[r])) - cost) > _SLACK * (abs(cost) + noise):
                sign, kind = (-1, "earns") if reached.rewards else (1, "costs")
                return f"{where} {kind} {sign * cost:.9g}, but {sign * read:.9g} on a symbol"
            moves = {states[t]: w for t, w in zip(targets[row], weights[row], strict=True)}
            traced = {rows.states[t]: rate * float(w) for t, w in rows.rows[r].items()}
            most = _SLACK * sum(moves.values())
            for after in moves | traced:
                weight, read = moves.get(after, 0), traced.get(after, 0)
                if after != state and abs(weight - read) > most:
                    return f"{where} leads to {after!r} by {weight:.9g}, but {read:.9g} on a symbol"
    return None
