"""Wu et al., Sections III and IV-B: one user on one channel, under a threshold θ of 1 to S + 1."""

from collections.abc import Sequence
from typing import Any

from structmdp import MDP, Number

from .model import Channel, user


def arm(h: Sequence[Number], rho: Number, tau: Number) -> MDP:
    """Problem 2; a virtual cost λ is added to τ."""
    return user(h, {"send": Channel(rho, tau)})


def rate(theta: int, rho: Any, ages: int) -> Any:
    """The share of slots with a transmission."""
    return 1 / (rho * (theta - 1) + 1) if theta <= ages else 0 * rho


def distribution(theta: int, rho: Any, ages: int) -> list[Any]:
    """The stationary distribution (7) and (8), with the last mass of (7) corrected."""
    if theta > ages:
        return [0 * rho] * (ages - 1) + [1 + 0 * rho]
    beta = 1 / (theta - 1 + 1 / rho)
    masses = [beta * (1 - rho) ** max(z - theta, 0) for z in range(1, ages + 1)]
    return [*masses[:-1], masses[-1] / rho]


def index(h: Sequence[Any], rho: Any, tau: Any) -> list[Any]:
    """(9) at each age. It takes numbers, or arrays that broadcast over users and channels."""
    ages = len(h)
    holding = [
        sum(mass * cost for mass, cost in zip(distribution(theta, rho, ages), h, strict=True))
        for theta in range(1, ages + 2)
    ]
    return [
        (holding[theta] - holding[theta - 1])
        / (rate(theta, rho, ages) - rate(theta + 1, rho, ages))
        - tau
        for theta in range(1, ages + 1)
    ]
