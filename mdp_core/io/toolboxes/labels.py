"""The keywords that a converter hands on to `from_arrays`."""

from collections.abc import Mapping, Sequence
from typing import TypedDict

from mdp_core.model.states import Action, State
from mdp_core.runtime.numbers import Number


class ModelLabels(TypedDict, total=False):
    states: Sequence[State] | None
    actions: Sequence[Action] | None
    initial: State | Mapping[State, Number] | None
