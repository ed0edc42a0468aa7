"""The discount that a model's file states, which is then the model's default criterion."""

from typing import NamedTuple, TypeVar

_Model = TypeVar("_Model")


class StatedDiscount(NamedTuple):
    value: float
    place: str  # in the file, for messages


def stating(model: _Model, discount: StatedDiscount | None) -> _Model:
    """It is no field, so that a model that is derived from this one does not inherit it."""
    vars(model)["_stated_discount"] = discount
    return model


def stated_discount(model: object) -> StatedDiscount | None:
    return getattr(model, "_stated_discount", None)
