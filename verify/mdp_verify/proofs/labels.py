"""A certificate numbers a variable's labels from 0. What is printed names them."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

from mdp_core.second_opinion.reading import read
from mdp_verify.proofs.certificate_format import ModelData

AFTER, NUMBER = "label_after", "label_number"
NOTATION = (
    f"{NUMBER}(x) counts the labels that are listed before x, and {AFTER}(x, k) is listed k places "
    "after x."
)
_LITERAL = re.compile(r"True|False|None|-?(0|[1-9]\d*)(/[1-9]\d*|(\.\d+)?(e[-+]\d+)?)")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|\w+""")


def value_of(text: str) -> object:
    """A number, a bool or None, if the label prints as one; and else its text."""
    return read(text)({}) if _LITERAL.fullmatch(text) else text


def _spelt(texts: Sequence[str]) -> list[str]:
    distinct = len({*map(value_of, texts)}) == len(texts)
    return [text if distinct and _LITERAL.fullmatch(text) else repr(text) for text in texts]


class Labels:
    def __init__(self, model: ModelData):
        self.variables = model["variables"]
        self.spelt = {name: _spelt(own) for name, own in model["labels"].items()}
        # A bool is its own number, so arithmetic on it reads truly.
        self.numbered = {
            name
            for name, own in model["labels"].items()
            if [*map(value_of, own)] != [*range(len(own))]
        }

    def _only(self, text: str) -> str | None:
        """The variable with labels, if the text names nothing else."""
        names = {word for word in _WORD.findall(text) if not word.isdigit()}
        return min(names) if len(names) == 1 and names <= self.spelt.keys() else None

    def _meeting(self, name: str, facts: Sequence[str]) -> list[int]:
        own = [read(text) for text in facts if self._only(text) == name]
        return [k for k in range(len(self.spelt[name])) if all(test({name: k}) for test in own)]

    def is_idle(self, fact: str) -> bool:
        """Whether every label meets it."""
        name = self._only(fact)
        return name is not None and len(self._meeting(name, [fact])) == len(self.spelt[name])

    def conditions(self, facts: Sequence[str]) -> tuple[list[str], list[str]]:
        """Those on one variable's labels, as one condition for each; and the others."""
        if not self.spelt:
            return [], list(facts)
        found = []
        for name in dict.fromkeys(filter(None, map(self._only, facts))):
            own = [self.spelt[name][k] for k in self._meeting(name, facts)]
            found.append(
                f"{name} == {own[0]}" if len(own) == 1 else f"{name} in [{', '.join(own)}]"
            )
        return found, [self.arithmetic(text) for text in facts if not self._only(text)]

    def arithmetic(self, text: str) -> str:
        return _WORD.sub(lambda m: f"{NUMBER}({m[0]})" if m[0] in self.numbered else m[0], text)

    def point(self, texts: Sequence[str], facts: Sequence[str] = ()) -> list[str]:
        """With the label put in, where the facts leave a variable only one."""
        known = {name: own[0] for name in self.spelt if len(own := self._meeting(name, facts)) == 1}
        texts = [str(read(x)(known)) if facts and self._only(x) in known else x for x in texts]
        return [*map(self._coordinate, self.variables, texts)]

    def _coordinate(self, name: str, text: str) -> str:
        if name in self.spelt and text.isdigit() and int(text) < len(self.spelt[name]):
            return self.spelt[name][int(text)]
        if name not in self.numbered:
            return self.arithmetic(text)
        if step := re.fullmatch(rf"{re.escape(name)}(?: \+ (\d+)| - (\d+))?", text):
            return name if text == name else f"{AFTER}({name}, {step[1] or '-' + step[2]})"
        return f"{AFTER}({self.spelt[name][0]}, {self.arithmetic(text)})"

    def _starts(self, inequality: dict[str, Any]) -> dict[str, list[int]]:
        """For each variable in which it steps from label to label, those that it can start at."""
        terms, facts = inequality["terms"], [*inequality["where"], *inequality.get("at", ())]
        rest = [inequality["constant"], *(text for text in facts if not self._only(text))]
        starts = {}
        for j, name in enumerate(self.variables if self.spelt else ()):
            column = [point[j] for _, point in terms if not point[j].isdigit()]
            others = [*rest, *(x for c, point in terms for x in (c, *point[:j], *point[j + 1 :]))]
            alone = {*map(self._only, column)} == {name} and not any(
                name in _WORD.findall(text) for text in others
            )
            if alone and {*column} != {name}:
                starts[name] = [
                    k
                    for k in self._meeting(name, facts)
                    if all(0 <= read(x)({name: k}) < len(self.spelt[name]) for x in column)
                ]
        return starts

    def pinned(self, lemma: dict[str, Any]) -> dict[str, Any]:
        """With the condition that it starts at a label, where there is only one that it can."""
        single = {name: own[0] for name, own in self._starts(lemma).items() if len(own) == 1}
        pins = [f"{name} {sign} {k}" for name, k in single.items() for sign in (">=", "<=")]
        return lemma | {"where": [*lemma["where"], *pins]}

    def cases(self, inequality: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """An inequality that steps from label to label, once for each label that it starts at."""
        terms, facts = inequality["terms"], [*inequality["where"], *inequality.get("at", ())]
        starts = self._starts(inequality)
        for values in product(*starts.values()):
            at = dict(zip(starts, values, strict=True))
            yield inequality | {
                "terms": [
                    [c, [str(read(x)(at)) if self._only(x) in at else x for x in point]]
                    for c, point in terms
                ],
                "where": [text for text in facts if self._only(text) not in at],
                "at": [],
            }

    def placed(self, stated: dict[str, Any]) -> dict[str, Any]:
        """A property, with the labels put in if it is an inequality between certain ones."""
        cases = [*self.cases(stated)] if stated["name"] == "inequality" else []
        return cases[0] if len(cases) == 1 else stated
