"""A certificate's theorems in words. Nothing is said here that the checked data do not hold."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING, Any

from mdp_verify.proofs.certificate_format import ModelData
from mdp_verify.proofs.labels import Labels
from mdp_verify.properties.catalogue import (
    BY_NAME,
    INEQUALITY,
    K_CONVEX,
    MONOTONE_POLICY,
    PropertyKind,
)

if TYPE_CHECKING:
    from mdp_verify.proofs.checker import Theorem


def listed(items: Sequence[str], last: str = "and") -> str:
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)


def signed(coefficient: str) -> tuple[bool, str]:
    """Whether it reads best with a minus before it, as p - 1 does; and what then follows."""
    if not (coefficient.startswith("-") or re.search(r" - [\d/]+$", coefficient)):
        return False, coefficient
    text = f" - {coefficient[1:]}" if coefficient.startswith("-") else f" + {coefficient}"
    terms = sorted(re.findall(r" ([+-]) (\S+)", text), key=lambda term: term[0] == "+")
    if any(term.count("(") != term.count(")") for _, term in terms):
        return True, f"-({coefficient})"
    flipped = "".join(f" {'+' if sign == '-' else '-'} {term}" for sign, term in terms)
    return True, flipped.removeprefix(" + ")


def kind_of(stated: dict[str, Any]) -> PropertyKind:
    """Of a property as a certificate has it."""
    return INEQUALITY if stated["name"] == INEQUALITY.name else BY_NAME[stated["name"]]


def call_text(stated: dict[str, Any], model: ModelData) -> str:
    """The property as `--property` takes it."""

    def group(labels: Sequence[str]) -> str:
        return labels[0] if len(labels) == 1 else f"[{', '.join(labels)}]"

    words = Words(model)
    stated = words.labels.placed(stated)
    where = words.where([*stated["where"], *stated.get("at", ())])
    if stated["name"] == "inequality":
        return words.inequality(stated["terms"], stated["constant"]) + where
    parts = [group(stated["actions"])] if "actions" in stated else []
    parts += [stated["constant"]] if "constant" in stated else []
    parts += stated["along"] + ["up_to=True"] * bool(stated.get("up to"))
    if stated["direction"] == "decreasing":
        kind = kind_of(stated)
        parts.append("negated" if kind.directed and kind.variables > 1 else "decreasing")
    if "order" in stated:
        parts.append(f"order=[{', '.join(map(group, stated['order']))}]")
    if "component" in stated and len(model["actions"][0]["action"]) > 1:
        parts.append(f"component={stated['component']}")
    return f"{stated['name']}({', '.join(parts)}){where}"


class Words:
    """Plain text. A subclass may typeset the formulas."""

    def __init__(self, model: ModelData):
        self.model = model
        self.coupled = len(model["actions"][0]["action"]) > 1
        self.labels = Labels(model)

    @cached_property
    def letters(self) -> dict[str, str]:
        """For the steps of a lemma, and the optimal quantities at its points."""
        model = self.model
        taken = {*model["symbols"], *model["variables"], *model["fixed"], *model["functions"]}
        free = (x for k in count() for own in "ijkmn" if (x := own + "_" * k) not in taken)
        best = {f"_q{j}": f"{model.get('quantity')}_{j + 1}" for j in range(9)}
        return best | {"_k0": next(free), "_k1": next(free)}

    def math(self, expression: str) -> str:
        """With each power that the trace has named written out."""
        expression = re.sub(r"\b_[kq]\d+\b", lambda m: self.letters.get(m[0], m[0]), expression)
        powers = {name: own["formula"] for name, own in self.model["functions"].items()}
        if not any(formula and name in expression for name, formula in powers.items()):
            return expression

        class Expanded(ast.NodeTransformer):
            def visit_Call(self, node: ast.Call) -> ast.AST:
                self.generic_visit(node)
                if not (formula := powers.get(ast.unparse(node.func))):
                    return node
                power = ast.parse(formula, mode="eval").body
                setattr(power, "left" if formula.startswith("t") else "right", node.args[0])
                return power

        return ast.unparse(Expanded().visit(ast.parse(expression, mode="eval")))

    def label(self, text: str) -> str:
        return repr(text)

    def prose(self, text: str) -> str:
        return text

    def action(self, number: int) -> str:
        own = [*map(self.label, self.model["actions"][number]["action"])]
        return f"({', '.join(own)})" if self.coupled else own[0]

    def point(self, texts: Sequence[str], facts: Sequence[str] = ()) -> str:
        return ", ".join(self.labels.point(texts, facts))

    def where(self, facts: Sequence[str]) -> str:
        """A region as `--property` takes it."""
        named, others = self.labels.conditions(facts)
        return f" where {' and '.join(map(self.math, [*others, *named]))}" * bool(facts)

    def inequality(
        self,
        terms: Sequence[tuple[str, Sequence[str]]],
        constant: str,
        value: str = "V",
    ) -> str:
        """In the model's own sign."""
        sides: tuple[list[str], list[str]] = [], []
        for c, point in terms:
            negative, size = signed(c)
            factor = "" if size == "1" else f"({size})*" if " " in size else f"{size}*"
            sides[negative != self.model["rewards"]].append(f"{factor}{value}({self.point(point)})")
        negative, size = signed(constant) if constant.startswith("-") else (False, constant)
        size = self.labels.arithmetic(size)
        sides[negative].extend([f"({size})" if " " in size else size] * (size != "0"))
        left, right = sides
        return self.math(f"{' + '.join(left) or 0} >= {' + '.join(right) or 0}")

    def conditions(self, facts: Sequence[str]) -> str:
        """Two bounds on one name are joined, as in 0 < p <= 1."""
        named, others = self.labels.conditions(facts)
        left, parts = _without_weaker(others), []
        while left:
            text = re.sub(r"^\((.+ % \d+)\) <= 0$", r"\1 == 0", left.pop(0))
            if low := re.fullmatch(r"([^<>]+) >(=?) ([^<>]+)", text):
                name, sign, bound = low.groups()
                highs = (
                    re.fullmatch(rf"{re.escape(name)} (<=?) ([^<>]+)", other) for other in left
                )
                mirror = f"{bound} >= {name}"
                if sign and mirror in left:
                    left.remove(mirror)
                    text = f"{name} == {bound}"
                elif high := next(filter(None, highs), None):
                    left.remove(high[0])
                    same = sign and high[1] == "<=" and high[2] == bound
                    text = f"{name} == {bound}" if same else f"{bound} <{sign} {high[0]}"
            either = " or ".join(map(self.math, text.split(" or ")))
            parts.append(f"({either})" if " or " in text and len(facts) > 1 else either)
        return listed([*parts, *map(self.math, named)])

    def property(self, stated: dict[str, Any]) -> str:
        stated = self.labels.placed(stated)
        if stated["name"] == "inequality":
            where, opening = [*stated["where"], *stated["at"]], "Where"
            text = INEQUALITY.said(proved=True, value="the value", inequality=self.stated(stated))
        else:
            where, opening, text = stated["where"], "Among the states with", self._shape(stated)
        if where:
            return f"{opening} {self.conditions(where)}, {text}."
        return f"{text[0].upper()}{text[1:]}."

    def stated(self, stated: dict[str, Any]) -> str:
        """The inequality of a theorem."""
        return self.inequality(stated["terms"], stated["constant"])

    def each(self, variables: Sequence[str]) -> str:
        names = listed([*map(self.math, variables)])
        return f"each of {names} separately" if len(variables) > 1 else names

    def _is_box(self, where: Sequence[str]) -> bool:
        variables = {*self.model["variables"]}
        bounds = (*self.model["states"], *where)
        return all(
            "%" not in text and len(variables.intersection(re.findall(r"\w+", text))) < 2
            for text in bounds
        )

    def _shape(self, stated: dict[str, Any]) -> str:
        kind, variables = kind_of(stated), stated["along"]
        along = self.each(variables) if kind.variables < 2 else listed([*map(self.math, variables)])
        # Off a box, the inequalities between neighbours need not add up to longer steps.
        if kind.variables > 1 and not self._is_box(stated["where"]):
            along += ", between neighbouring states"
        if self.model.get("quantity") and kind is MONOTONE_POLICY:
            way = kind.ways[stated["direction"] != "increasing"]
            return f"some optimal policy's action never falls as {along} {way}"
        whose = f" for component {stated.get('component')}" * self.coupled
        return kind.said(
            not self.model["rewards"] if kind is K_CONVEX else stated["direction"] == "increasing",
            proved=True,
            policy="some optimal policy",
            value="the value",
            along=along,
            whose=whose,
            K=self.math(stated.get("constant", "0")),
            meaning="the stock after ordering" if stated.get("up to") else "the quantity ordered",
            actions=listed([*map(self.label, stated.get("actions", ()))], "or") + whose,
            order=", ".join(" or ".join(map(self.label, own)) for own in stated.get("order", ())),
            step="by 1" if self.labels.numbered.isdisjoint(variables) else "to its next value",
            joint="a joint action with " * self.coupled,
            alike=" and the other components act alike" * self.coupled,
        )

    def quantifier(self) -> str:
        """The symbols and all that is assumed of them; nothing, if there is no symbol."""
        model, rate = self.model, self.model["rate"]
        kinds = {
            kind: [self.math(n) for n, own in model["symbols"].items() if own == kind and n != rate]
            for kind in ("real", "whole")
        }
        parts = [f"all {kind} {listed(names)}" for kind, names in kinds.items() if names]
        for name, function in model["functions"].items():
            shapes = [
                own.replace("probability", "probability-valued") for own in function["shapes"]
            ]
            parts += [f"every {listed(shapes)} function {self.math(name)}"] * (
                not function["formula"]
            )
        parts += [f"every law of {self.math(model['draw'])}"] if "draw" in model else []
        assumed = [text for text in model["assumptions"] if not self.about_rate(text)]
        given = f" with {self.conditions(assumed)}" * bool(assumed)
        return f"For {listed(parts)}{given}." * bool(parts)

    def parameters(self) -> str:
        """Whom the theorems are about."""
        model, sentences = self.model, [*filter(None, [self.quantifier()])]
        if fixed := [self.prose(f"{name} = {shown(v)}") for name, v in model["fixed"].items()]:
            sentences.append(f"Fixed: {', '.join(fixed)}.")
        if "draw" in model:
            sentences.append(
                f"That law takes the place of the one on {self.prose(model['law'])} over which the "
                "step loops; it is any on the whole numbers from 0 that has finite expected costs."
            )
        if caps := model["removed caps"]:
            sentences.append(self.removed(caps))
        if model["arm"] is not None:
            sentences.append(f"The model is arm {model['arm']} alone.")
        return " ".join(sentences) or "The model has no parameters."

    def removed(self, caps: Sequence[str]) -> str:
        return f"Caps removed: {', '.join(caps)}."

    def about_rate(self, text: str) -> bool:
        """The checker accepts such an assumption only as a lower bound on the rate."""
        from mdp_verify.proofs.checker.arithmetic import names_rate  # it imports z3

        return names_rate(text, self.model["rate"])

    def states(self) -> str:
        model = self.model
        facts = [fact for fact in model["states"] if not self.labels.is_idle(fact)]
        bounds = f" with {self.conditions(facts)}" * bool(facts)
        names = listed([*map(self.math, model["variables"])])
        if not model["labels"]:
            return f"The states are all whole {names}{bounds}."
        kinds = (
            f"; {self.math(name)} is "
            + (f"one of {', '.join(map(self.math, own))}" if own else "whole")
            for name in model["variables"]
            for own in [self.labels.spelt.get(name)]
        )
        return f"The states are all {names}{bounds}{''.join(kinds)}."

    def conventions(self, theorems: Sequence[Theorem]) -> str:
        """What the sentences leave unsaid."""
        along = len(self.model["variables"]) > 1 and any(t.property["along"] for t in theorems)
        kinds = {kind_of(theorem.property) for theorem in theorems}
        said = ["Along a variable, the others are held fixed."] * along
        said += [kind.convention for kind in BY_NAME.values() if kind in kinds and kind.convention]
        return " ".join(dict.fromkeys(said))


def _without_weaker(facts: Sequence[str]) -> list[str]:
    """Of several whole numbers that bound the same thing on the same side, the tightest."""
    bounds = {text: re.fullmatch(r"([^<>]+) ([<>])(=?) (-?\d+)", text) for text in facts}
    tightness = {
        text: ((m[1], m[2]), (int(m[4]) * (1 if m[2] == ">" else -1), not m[3]))
        for text, m in bounds.items()
        if m
    }
    weaker = {
        t for t, (of, a) in tightness.items() for o, b in tightness.values() if o == of and b > a
    }
    return [text for text in bounds if text not in weaker]


def shown(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(shown, value))}]"
    if isinstance(value, dict) and "not stored" in value:
        return "(as given; not stored)"
    if isinstance(value, dict) and "items" in value:
        return f"{{{', '.join(f'{shown(key)}: {shown(item)}' for key, item in value['items'])}}}"
    if isinstance(value, dict):
        if isinstance(own := next(iter(value.values()), ""), dict):
            return f"{{{', '.join(f'{key}: {shown(item)}' for key, item in own.items())}}}"
        return str(own)
    return str(value)
