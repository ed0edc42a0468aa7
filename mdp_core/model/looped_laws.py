"""The law that a model's step loops over, and the model with another in its place."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from mdp_core.model.description import Description, Joint, describe
from mdp_core.model.family import Family
from mdp_core.model.stand_ins import Pairs, is_same_law, law_in_place, with_stand_ins
from mdp_core.runtime.context import setting

_STATES, _ACTIONS = 12, 8  # tuned: in which to look for the loop


class LoopedLaw(NamedTuple):
    pairs: Pairs
    is_typed: bool  # its numbers are the user's own, and are neither cut nor rounded


def standing_in(function: Callable[..., Any]) -> Family[Any]:
    family = Family.of(function)
    return Family(with_stand_ins(family.function), family.caps, family.keep_caps)


def longest_law(description: Description) -> LoopedLaw | None:
    """Of those on whole numbers from 0 up, in a description that was made `standing_in`."""
    met: list[LoopedLaw] = []

    def note(pairs: Pairs, is_typed: bool) -> Pairs:
        if all(type(value) is int and value >= 0 for value, _ in pairs):
            met.append(LoopedLaw(pairs, is_typed))
        return pairs

    states = description.starts
    with setting(law_in_place, note):
        for state in islice(states, _STATES):  # the list grows
            for action in description.choices(state)[:_ACTIONS]:
                outcomes = list(description.outcomes(state, action))
                states += [to for p, to, _ in outcomes[:_STATES] if p and to not in states]
    return max(met, key=lambda law: (not law.is_typed, len(law.pairs)), default=None)


def with_law(function: Callable[..., Any], arguments: Mapping[str, Any], pairs: Pairs) -> Joint:
    """The model, whose step loops over these pairs in the place of its longest law."""
    joint = describe(standing_in(function), arguments)
    (own,) = joint.components
    if (law := longest_law(own)) is None:
        raise LookupError("the step function loops over no law")

    def step(state: Any, action: Any) -> list[Any]:
        with setting(law_in_place, lambda met, _: pairs if is_same_law(met, law.pairs) else None):
            return list(own.step(state, action))

    return joint._replace(components=(replace(own, step=step),))
