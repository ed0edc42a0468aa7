"""A certificate's equations as a model, for a second opinion where no model is given."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

from mdp_core.model.description import Description, Joint
from mdp_core.model.states import State
from mdp_core.runtime.numbers import Number
from mdp_core.second_opinion.reading import Names, read
from mdp_verify.proofs.certificate_format import ModelData
from mdp_verify.proofs.second_opinion.value_iteration import JointAction


def model_of(model: ModelData, parameters: Names) -> Joint:
    variables, labels, rate = model["variables"], model["labels"], model["rate"]
    kind: Any = type("State", (tuple,), {"_fields": variables, "_make": classmethod(tuple.__new__)})
    given = with_powers(model, parameters)
    given |= {rate: 0} if rate else {}  # the move that stays put is left out
    total = 1 if rate else read(model["total"])(given)
    trees = {JointAction(entry["action"]): entry["rows"] for entry in model["actions"]}

    def state(texts: list[str], names: Names) -> tuple[object, ...]:
        point = zip(variables, (int(read(text)(names)) for text in texts), strict=True)
        return kind(labels[name][x] if name in labels else x for name, x in point)

    def row(s: tuple[Any, ...], action: JointAction) -> tuple[Any, Names]:
        pairs = zip(variables, s, strict=True)
        names = given | {name: labels[name].index(x) if name in labels else x for name, x in pairs}
        tree = trees[action]
        while tree is not None and "if" in tree:
            tree = tree["then" if read(tree["if"])(names) else "else"]
        return tree, names

    def cost(s: tuple[object, ...], action: JointAction) -> Number:
        own, names = row(s, action)
        return read(own["cost"])(names) / total * (-1 if model["rewards"] else 1)

    def step(s: tuple[object, ...], action: JointAction) -> Iterator[tuple[Number, State, Number]]:
        (own, names), paid = row(s, action), 0 if rate else cost(s, action)
        for text, target in own["moves"]:
            if (weight := read(text)(names)) and ((to := state(target, names)) != s or not rate):
                yield weight / total, to, paid

    def actions(s: tuple[object, ...]) -> list[JointAction]:
        return [action for action in trees if row(s, action)[0] is not None]

    starts = dict.fromkeys((state(own, given) for own in model["starts"]), 1)
    return Description(starts, actions, step, (), model["rewards"], cost if rate else None).joint


def with_powers(model: ModelData, parameters: Names) -> dict[str, Any]:
    formulas = {name: own["formula"] for name, own in model["functions"].items() if own["formula"]}
    return {**parameters, **{n: partial(_power, own, parameters) for n, own in formulas.items()}}


def _power(formula: str, parameters: Names, t: Number) -> Number:
    """The formula is `(base)**t` or `t**(exponent)`, and a parameter may be called t as well."""
    if formula.startswith("t"):
        return read("t**x")({"t": t, "x": read(formula.removeprefix("t**"))(parameters)})
    return read("x**t")({"t": t, "x": read(formula.removesuffix("**t"))(parameters)})
