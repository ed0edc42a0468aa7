"""A certificate's equations as a model, for a second opinion where no model is given."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from mdp_core.model.description import Description, Joint
from mdp_core.model.states import Action, State
from mdp_core.runtime.numbers import Number
from mdp_core.second_opinion.reached import NO_CAP
from mdp_core.second_opinion.reading import Names, read
from mdp_verify.proofs.certificate_format import ActionData, ModelData
from mdp_verify.proofs.second_opinion.value_iteration import JointAction


def model_of(model: ModelData, parameters: Names) -> Joint:
    variables, labels, rate = model["variables"], model["labels"], model["rate"]
    kind: Any = type("State", (tuple,), {"_fields": variables, "_make": classmethod(tuple.__new__)})
    given = with_powers(model, parameters)
    given |= {rate: 0} if rate else {}  # the move that stays put is left out
    total = 1 if rate else read(model["total"])(given)
    trees = {_action(entry): entry["rows"] for entry in model["actions"]}
    quantity, draw = model.get("quantity"), model.get("draw", "")

    def state(texts: list[str], names: Names) -> tuple[object, ...]:
        point = zip(variables, (int(read(text)(names)) for text in texts), strict=True)
        return kind(labels[name][x] if name in labels else x for name, x in point)

    def row(s: tuple[Any, ...], action: Any, drawn: int = 0) -> tuple[Any, Names]:
        pairs = zip(variables, s, strict=True)
        names = given | {name: labels[name].index(x) if name in labels else x for name, x in pairs}
        names |= {draw: drawn} | ({quantity: action} if quantity else {})
        tree = model["actions"][0]["rows"] if quantity else trees[action]
        while tree is not None and "if" in tree:
            tree = tree["then" if read(tree["if"])(names) else "else"]
        return tree, names

    def cost(s: tuple[object, ...], action: Action, drawn: int = 0) -> Number:
        own, names = row(s, action, drawn)
        return read(own["cost"])(names) / total * (-1 if model["rewards"] else 1)

    def step(s: tuple[object, ...], action: Action) -> Iterator[tuple[Number, State, Number]]:
        for drawn, chance in given.get(draw, [(0, 1)]):
            (own, names), paid = row(s, action, drawn), 0 if rate else cost(s, action, drawn)
            for text, target in own["moves"]:
                weight = chance * read(text)(names)
                if weight and ((to := state(target, names)) != s or not rate):
                    yield weight / total, to, paid

    def actions(s: tuple[object, ...]) -> Sequence[Action]:
        if not quantity:
            return [action for action in trees if row(s, action)[0] is not None]
        lows = (int(read(text)(row(s, 0)[1])) for text in model["least quantities"])
        amounts = range(low := min(q for q in lows if row(s, q)[0]), low + NO_CAP)
        if row(s, amounts[-1])[0]:
            return amounts
        return amounts[: bisect_left(amounts, True, key=lambda q: row(s, q)[0] is None)]

    starts = dict.fromkeys((state(own, given) for own in model["starts"]), 1)
    return Description(starts, actions, step, (), model["rewards"], cost if rate else None).joint


def _action(entry: ActionData) -> JointAction:
    action = JointAction(entry["action"])
    action.fields = entry.get("fields", ())
    return action


def with_powers(model: ModelData, parameters: Names) -> dict[str, Any]:
    formulas = {name: own["formula"] for name, own in model["functions"].items() if own["formula"]}
    return {**parameters, **{n: partial(_power, own, parameters) for n, own in formulas.items()}}


def _power(formula: str, parameters: Names, t: Number) -> Number:
    """The formula is `(base)**t` or `t**(exponent)`, and a parameter may be called t as well."""
    if formula.startswith("t"):
        return read("t**x")({"t": t, "x": read(formula.removeprefix("t**"))(parameters)})
    return read("x**t")({"t": t, "x": read(formula.removesuffix("**t"))(parameters)})
