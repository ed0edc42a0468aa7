"""A model as it is handed to Storm, and what the DRN that comes back does not tell."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from mdp_core.io.terms import Expression, ExpressionError, constant, variable


@dataclass(frozen=True)
class Expansion:
    """What is known of a PRISM or JANI file beyond the DRN that Storm made of it."""

    transient: frozenset[str] = frozenset()  # listed among the variables, but no part of a state
    unpaid: Mapping[str, str] = field(default_factory=dict)  # "state" or "action", by reward model
    deadlock_rewards: Mapping[str, Sequence[tuple[int, str]]] = field(default_factory=dict)
    rounds: bool = False  # it uses a function that Storm works out in floats
    reward_models: Sequence[str] | None = None  # if the header cannot tell their names apart
    ambiguous: Mapping[str, str] = field(default_factory=dict)  # by reward model, why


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
