"""A certificate as data, with the model's equations in it. Every expression is Python text."""

from typing import Any, Literal, TypedDict


class FunctionData(TypedDict):
    """An unknown function of one number, or a power, which has a `formula` in t."""

    shapes: list[str]
    least: int | None  # the shapes hold from this argument up
    formula: str | None


class ActionData(TypedDict):
    action: list[str]  # a label for each component
    rows: Any  # {"if", "then", "else"}, {"cost", "moves"}, or None where it is not available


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
    },
)

Certificate = dict[str, Any]
"""JSON, which is not to be trusted until the checker has accepted it."""
