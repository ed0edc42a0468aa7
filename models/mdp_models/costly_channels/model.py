"""Wu et al., Section II: users share channels that differ in reliability and price."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mdp_core.errors import InputError
from mdp_core.model import MDP, Budget, Coupled, Number, Outcomes, build, family


class User(NamedTuple):
    age: int


class Channel(NamedTuple):
    success: Number
    price: Number


def user(holding: Sequence[Number], channels: Mapping[str, Channel]) -> MDP:
    def step(s: User, action: str) -> Outcomes[User]:
        older = User(min(s.age + 1, len(holding)))
        if action == "idle":
            yield 1, older, {"holding": holding[s.age - 1], "channel": 0}
        else:
            success, price = channels[action]
            cost = {"holding": holding[s.age - 1], "channel": price}
            yield success, User(1), cost
            yield 1 - success, older, cost

    return build(User(1), ["idle", *channels], step)


def rising_holding(users: int, ages: int) -> list[list[Number]]:
    """Holding costs (n + 1)·s^1.5 / 4 for user n = 0, 1, … at age s."""
    return [[(n + 1) * s**1.5 / 4 for s in range(1, ages + 1)] for n in range(users)]


@family
def system(
    holding: Sequence[Sequence[Number]] | None = None,
    success: Sequence[Number] = (0.75, 0.85),
    channel_cost: Sequence[Number] = (12, 15),
    users: int = 3,
    ages: int = 10,
) -> Coupled:
    """`holding[n]` lists user n's costs by age; without it, `users` and `ages` size a default."""
    rows, channels = setting(holding, success, channel_cost, users, ages)
    one_user_each = [Budget([name], at_most=1) for name in channels]  # (1a)
    return Coupled([user(row, channels) for row in rows], one_user_each)


def setting(
    holding: Any, success: Any, channel_cost: Any, users: int, ages: int
) -> tuple[list[list[Number]], dict[str, Channel]]:
    """The parameters of `system` as each user's holding costs, and the channels by name."""
    rows = _listed(rising_holding(users, ages) if holding is None else holding)
    rows = [_listed(row) for row in rows] if any(map(_is_list, rows)) else [rows]
    success, channel_cost = _listed(success), _listed(channel_cost)
    if not all(rows):
        raise InputError("holding needs one or more users, each with a cost for one or more ages.")
    if len(success) != len(channel_cost) or not all(0 <= p <= 1 for p in success):
        raise InputError(
            f"success is {success} and channel_cost {channel_cost}: give each channel one "
            "probability and one cost."
        )
    return rows, {
        f"channel {m + 1}": Channel(*channel)
        for m, channel in enumerate(zip(success, channel_cost, strict=True))
    }


def _is_list(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def _listed(value: Any) -> list[Any]:
    return list(value) if _is_list(value) else [value]
