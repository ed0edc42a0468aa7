"""Identical arms, grouped so that work on an arm is done once for its kind."""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.reductions.time_units import step_rate
from mdp_core.runtime.errors import InputError


class Kinds(NamedTuple):
    first: list[int]  # an arm of each kind
    of_arm: list[int]
    counts: np.ndarray


_known: WeakKeyDictionary[Model, Kinds] = WeakKeyDictionary()


def require_coupled(model: Model, what: str) -> None:
    if not getattr(model, "is_joint", False):
        raise InputError(
            f"{what} needs a Coupled model, of arms and budgets, not a single "
            f"{type(model).__name__}."
        )


def shared_arms(model: Model) -> list[MDP]:
    """The components, with one object standing for all that are identical."""
    if len(model.components) == 1:
        return list(model.components)
    first, of_arm, _ = kinds(model)
    return [model.components[first[kind]] for kind in of_arm]


def _identity(arm: MDP) -> object:
    return arm.fingerprint, step_rate(arm), *(x.tobytes() for x in arm.initial)


def kinds(model: Model) -> Kinds:
    if model not in _known:
        numbers: dict[object, int] = {}
        of_arm = [numbers.setdefault(_identity(arm), len(numbers)) for arm in model.components]
        _, first, counts = np.unique(of_arm, return_index=True, return_counts=True)
        _known[model] = Kinds(first.tolist(), of_arm, counts)
    return _known[model]
