"""A model checker's file may list several initial states, and no distribution over them."""

from mdp_core.model import Model
from mdp_core.runtime.errors import InputError


def is_start_open(model: Model) -> bool:
    return any(getattr(part.states, "is_start_open", False) for part in model.components)


def require_start(model: Model, why: str) -> None:
    """`why` says what makes the start matter."""
    if is_start_open(model):
        raise InputError(
            f"{why}, and the file gives several initial states but no distribution. Pick one by a "
            "condition, as in --set initial=x=0, or average over them with --set initial=uniform."
        )
