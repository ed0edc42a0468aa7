"""Where, along a charge, each state starts and stops taking the charged action."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mdp_core.bandits.elimination import HYSTERESIS
from mdp_core.bandits.path import ChargedArm
from mdp_core.errors import AccuracyWarning
from mdp_core.model import MDP, Number

ACCURACY = 1e-6


@dataclass(frozen=True)
class Witness:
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
    """`edges[s]` lists the charges at which state s turns active, passive, active, ..."""

    start: Number
    edges: list[list[Number]]

    def last_active(self) -> list[Number]:
        """The highest charge at which each state is active; `start` if it never is."""
        return [math.inf if len(e) % 2 else e[-1] if e else self.start for e in self.edges]

    def active(self, charge: Number) -> np.ndarray:
        """Who is active just above `charge`."""
        return np.array([sum(x <= charge for x in e) % 2 == 1 for e in self.edges])

    def witness(self, arm: MDP, action: Hashable) -> Witness | None:
        found = [
            (e[0], self.start, s) if e[0] > self.start else (e[2], e[1], s)
            for s, e in enumerate(self.edges)
            if len(e) > 2 or (e and e[0] > self.start)
        ]
        if not found:
            return None
        again, passive, s = min(found)
        return Witness(arm.states[s], arm.states.describe(s), action, passive, again)


def switching(
    arm: ChargedArm, cost: np.ndarray, charged: np.ndarray, start: Number = -math.inf
) -> Switching:
    path = arm.follow(cost, charged, start)
    edges: list[list[Number]] = [[start] if on else [] for on in charged[path.start].tolist()]
    errors = [0.0] * arm.n_states
    events = zip(path.charge, path.error, arm.state[path.row].tolist(), charged[path.row].tolist())  # noqa: B905
    for charge, error, s, active in events:
        own = edges[s]
        if active == (len(own) % 2 == 1):
            continue
        # Tied states may trade places on the way to one policy; a spell of no length is none.
        if own and charge - own[-1] <= HYSTERESIS * min(error, errors[s]):
            own.pop()
        else:
            own.append(charge)
            errors[s] = error
    if max(errors) > ACCURACY * arm.typical_cost:
        doubt, s = max(
            (error / (abs(float(own[-1])) + arm.typical_cost) if own else 0, s)
            for s, (error, own) in enumerate(zip(errors, edges, strict=True))
        )
        if doubt > ACCURACY:
            warnings.warn(
                f"Rounding may have moved the index near {edges[s][-1]:.6g} by {errors[s]:.1g}: "
                "the arm mixes very slowly, and its indexability too is in doubt. "
                "Use exact=True (--exact).",
                AccuracyWarning,
                stacklevel=3,
            )
    return Switching(start, edges)
