"""A model as it is handed to Storm."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

from mdp_core.io.drn.expansion import Expansion
from mdp_core.io.prism_jani.expression_trees import Expression, ExpressionError, constant, variable


def undeclared(name: str) -> Expression:
    """Storm knows it, or says that it does not."""
    return variable(name, "bool" if name.startswith('"') else "unknown")


class StormInput(NamedTuple):
    text: str
    idling: str | None = None  # the model with a self-loop in every state
    expansion: Expansion = Expansion()
    meaning: Callable[[str], Expression] = undeclared  # of a name in a query
    default_reward: str = ""  # Storm takes it for a query that names none, and leaves it unnamed
    inexact: bool = False  # floats may round one of its reals to the wrong whole number


def given_constants(
    given: Mapping[str, str], undefined: Mapping[str, str]
) -> dict[str, Expression]:
    """The values of the `undefined` constants, which are listed with their types."""
    for name in given.keys() - undefined.keys():
        has = f"Those are: {', '.join(undefined)}" if undefined else "It has none"
        raise ExpressionError(f"{name} is not one of its undefined constants. {has}")
    if missing := [name for name in undefined if name not in given]:
        raise ExpressionError(
            f"no value for {', '.join(missing)}. Give one, as in --set {missing[0]}=VALUE"
        )
    return {name: _typed(name, given[name], kind) for name, kind in undefined.items()}


def _typed(name: str, text: str, kind: str) -> Expression:
    try:
        value = {"true": True, "false": False}[text] if kind == "bool" else Fraction(text)
    except (KeyError, ValueError, ZeroDivisionError):
        value = None
    if value is None or (kind == "int" and value.denominator != 1):
        wanted = {"bool": "true or false", "int": "a whole number"}.get(kind, "a number")
        raise ExpressionError(f"the constant {name} is {text}; give {wanted}")
    return constant(value)


def require_kind(kind: str) -> None:
    if kind not in ("mdp", "dtmc", "ctmc"):
        words = {"pta": "timed automaton", "smg": "game"}.get(kind, kind.upper())
        raise ExpressionError(f"its type is {words}; only MDP, DTMC and CTMC can be read")
