"""A certificate as data, with the model's equations in it. Every expression is Python text."""

from typing import Any, Literal, NotRequired, TypedDict


class FunctionData(TypedDict):
    """An unknown function of one number, or a power, which has a `formula` in t."""

    shapes: list[str]
    least: int | None  # the shapes hold from this argument up
    formula: str | None


class ActionData(TypedDict):
    action: list[str]  # a label for each component
    rows: Any  # {"if", "then", "else"}, {"cost", "moves"}, or None where it is not available
    fields: NotRequired[list[list[str]]]  # for each component, such as "serve=True"


ModelData = TypedDict(
    "ModelData",
    {
        "symbols": dict[str, Literal["whole", "real"]],
        "functions": dict[str, FunctionData],
        "assumptions": list[str],
        "fixed": dict[str, Any],
        "removed caps": list[str],
        "arm": int | None,
        "variables": list[str],
        "labels": dict[str, list[str]],
        "states": list[str],
        "starts": list[list[str]],
        "rewards": bool,
        "rate": str | None,
        "total": str,
        "actions": list[ActionData],
        "quantity": NotRequired[str],  # the symbol for the only action, which is a whole number
        "least quantities": NotRequired[list[str]],  # in each state, one of these is available
        "draw": NotRequired[str],  # the symbol for a whole number from 0 up, of any law
        "law": NotRequired[str],  # the values of the model's own law, for which that stands
    },
)

Certificate = dict[str, Any]
"""JSON, which is not to be trusted until the checker has accepted it."""
