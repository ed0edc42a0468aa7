"""Where, along a charge, each state starts and stops taking the charged action."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mdp_core.bandits.indices.policy_path import ChargedArm, Path
from mdp_core.bandits.indices.sparse_path import HYSTERESIS
from mdp_core.model import MDP, Number
from mdp_core.reductions.cost_offset import common_part

ACCURACY = 1e-6  # the relative error that an index may have without a word
NEAR_ZERO = 1e-3  # tuned: an index is judged against at least this share of a step in the cost


@dataclass(frozen=True)
class NonIndexability:
    """A state that gives an action up at one charge and takes it again at a higher one."""

    state: Hashable
    description: str
    action: Hashable
    passive_from: Number
    active_again: Number

    def __str__(self) -> str:
        since = float(self.passive_from)
        return (
            f"{self.description} does not take {self.action!r} at charges from {since:.8g}, "
            f"yet takes it from {float(self.active_again):.8g}"
        )


@dataclass(frozen=True)
class Switching:
    """`edges[s]` lists the charges at which state s turns active, passive, active, ...

    `doubt` estimates the largest relative error in them, and `caveat` says where that is.
    """

    start: Number
    edges: list[list[Number]]
    doubt: float = 0.0
    caveat: str = ""

    @classmethod
    def up_to(cls, start: Number, indices: list[Number]) -> Switching:
        """Each state is active from `start` to its index."""
        return cls(start, [[start, x][: 1 + (x < math.inf)] if x > start else [] for x in indices])

    @property
    def doubtful(self) -> bool:
        return self.doubt > ACCURACY

    def rounded(self) -> Switching:
        return Switching(float(self.start), [[float(x) for x in own] for own in self.edges])

    def last_active(self) -> list[Number]:
        """The highest charge at which each state is active; `start` if it never is."""
        return [math.inf if len(e) % 2 else e[-1] if e else self.start for e in self.edges]

    def active(self, charge: Number) -> np.ndarray:
        """Who is active just above `charge`."""
        return np.array([sum(x <= charge for x in e) % 2 == 1 for e in self.edges])

    def witness(self, arm: MDP, action: Hashable) -> NonIndexability | None:
        found = [
            (e[0], self.start, s) if e[0] > self.start else (e[2], e[1], s)
            for s, e in enumerate(self.edges)
            if len(e) > 2 or (e and e[0] > self.start)
        ]
        if not found:
            return None
        again, passive, s = min(found)
        return NonIndexability(arm.states[s], arm.states.describe(s), action, passive, again)


def _doubt(arm: ChargedArm, path: Path, start: Number) -> tuple[float, float, float]:
    """The largest relative error of a switch, with its charge and its absolute error."""
    charge, error, rows = path.charge, path.error, path.row
    if path.start_error and start > -math.inf:
        n, every = arm.n_states, arm.first_row[:-1].tolist()
        charge, error, rows = charge + [start] * n, error + [path.start_error] * n, rows + every
    if not any(error):
        return 0.0, 0.0, 0.0
    relative = [e / abs(x) if x else e and math.inf for x, e in zip(charge, error, strict=True)]
    if max(relative) > ACCURACY:
        size = np.maximum(np.abs(charge), NEAR_ZERO * arm.cost_steps[arm.state[rows]])
        relative = (error / size).tolist()
    worst = relative.index(max(relative))
    return relative[worst], charge[worst], error[worst]


def switching(
    arm: ChargedArm, charged: np.ndarray, paid: object = 0, start: Number = -math.inf
) -> Switching:
    fee, cost = 0.0, arm.cost
    if not arm.exact and start == -math.inf and not cost[~charged].any() and charged.any():
        fee = common_part(cost[charged], cost[charged][0])  # as in a rested arm: it is a charge
    path = arm.follow(paid - fee * charged if fee else paid, charged, start)
    edges: list[list[Number]] = [[start] if on else [] for on in charged[path.start].tolist()]
    errors = [0.0] * arm.n_states
    events = zip(path.charge, path.error, arm.state[path.row].tolist(), charged[path.row].tolist())  # noqa: B905
    for charge, error, s, active in events:
        own = edges[s]
        if active == (len(own) % 2 == 1):
            continue
        # Tied states may trade places on the way to one policy. A spell that the error of either
        # end can explain is none, so rounding never makes a witness.
        if charge - (own[-1] if own else start) > HYSTERESIS * max(error, errors[s]):
            own.append(charge)
            errors[s] = error
        elif own:
            own.pop()
            errors[s] = 0.0
        else:
            own.append(start)
    if fee:
        edges = [[x - fee for x in own] for own in edges]
    if path.blurred:
        return Switching(start, edges, 1.0, "Rounding may have hidden a difference between actions")
    doubt, where, error = _doubt(arm, path, start)
    caveat = f"Rounding may have moved the index near {where - fee:.6g} by {error:.1g}"
    return Switching(start, edges, doubt, caveat)
