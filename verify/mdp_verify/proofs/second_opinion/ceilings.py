"""A model with endlessly many actions is solved under two ceilings; what differs is left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile

from mdp_core.model.description import Joint
from mdp_core.model.states import Action, State, leaves

CEILINGS = (8, 13)  # tuned: above the start
_ENDLESS, _MOST = 10**6, 100  # tuned: actions


def is_endless(joint: Joint) -> bool:
    return any(len(own.choices(s)) > _ENDLESS for own in joint.components for s in own.starts)


def under(joint: Joint, ceiling: int) -> Joint:
    """With the first actions, as long as they take no variable further out than the ceiling."""
    (own,) = joint.components

    def numbers(state: State) -> Iterator[int]:
        return (x for x in leaves(state) if type(x) is int)

    def reach(state: State, action: Action) -> tuple[int, int]:
        found = [0, *(x for p, to, _ in own.outcomes(state, action) if p for x in numbers(to))]
        return max(found), -min(found)

    def actions(state: State) -> Sequence[Action]:
        offered, limit = own.choices(state), ceiling + max([0, *numbers(own.starts[0])])
        up, down = (max(limit, x) for x in reach(state, offered[0]))

        def is_near(action: Action) -> bool:
            return (far := reach(state, action))[0] <= up and far[1] <= down

        return [*takewhile(is_near, islice(offered, _MOST))]

    return joint._replace(components=(replace(own, actions=actions),))
