"""Read back the sentences that say which parameters and states a theorem is about."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from random import Random
from typing import Any

from mdp_core.runtime.numbers import Number
from mdp_core.second_opinion.reached import ExampleLaw
from mdp_core.second_opinion.reading import Expression, Names, Unreadable, items, read

_QUOTED = re.compile(r"""(?<!\w)('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")""")
_FUNCTIONS = (
    "t", "-t", "max(t - 2, 0)**2", "-max(t - 2, 0)**2", "abs(t - 3)", "-abs(t - 3)", "min(t, 3)",
    "max(4 - t, 0)", "9*(t > 2)", "(1 + 6*(t > 2))/8", "(1 + 6*(t < 2))/8", "1/2",
)  # fmt: skip
_LAW = "law"  # in the place of a function's shapes
_LAWS = (
    ((0, 0.25), (1, 0.5), (2, 0.25)), ((0, 0.625), (3, 0.375)), ((1, 0.125), (2, 0.875)),
    ((0, 0.5), (1, 0.5)), ((0, 0.125), (1, 0.75), (4, 0.125)),
)  # fmt: skip
_SHAPES: dict[str, Callable[[Any, Any, Any], bool]] = {  # of three values in a row
    "nondecreasing": lambda a, b, c: a <= b,
    "nonincreasing": lambda a, b, c: a >= b,
    "convex": lambda a, b, c: a + c >= 2 * b,
    "concave": lambda a, b, c: a + c <= 2 * b,
    "nonnegative": lambda a, b, c: a >= 0,
    "probability-valued": lambda a, b, c: 0 <= a <= 1,
}


def by_number(text: str) -> str:
    """With `label_number(x)` as a name of its own, and `label_after` counting from that."""
    return re.sub(r"\blabel_number\((\w+)\)|(?<=\blabel_after\()(\w+)", r"\1\2__number", text)


class Sentence:
    """Text in which what is quoted is set aside, since a label may hold any words."""

    def __init__(self, text: str):
        self._quoted: list[str] = []
        self.text = _QUOTED.sub(self._set_aside, text)

    def _set_aside(self, match: re.Match[str]) -> str:
        self._quoted.append(match[0])
        return f"⟨{len(self._quoted) - 1}⟩"

    def restored(self, part: str) -> str:
        return re.sub(r"⟨(\d+)⟩", lambda match: self._quoted[int(match[1])], part)

    def labels(self, part: str) -> list[str]:
        return [ast.literal_eval(self.restored(own)) for own in re.findall(r"⟨\d+⟩", part)]

    def condition(self, part: str | None) -> Expression:
        return read(self.restored(by_number(part or "True")))

    def match(self, pattern: str) -> re.Match[str]:
        if (found := re.fullmatch(pattern, self.text)) is None:
            raise Unreadable(f"“{self.restored(self.text)}” cannot be read.")
        return found


@dataclass(frozen=True)
class ExampleFunction:
    """A function of one number."""

    formula: str

    def __call__(self, t: Number) -> Number:
        return read(self.formula)({"t": t})

    def __str__(self) -> str:
        return f"lambda t: {self.formula}"

    def has(self, shape: str) -> bool:
        return all(
            _SHAPES[shape](a, b, c)
            for (a, b), (_, c) in pairwise(pairwise(map(self, range(-9, 9))))
        )


class PrintedScope:
    """From "For all real p with p > 0." and "The states are all whole age with age >= 1.\""""

    def __init__(self, quantifier: str, states: str):
        self.symbols: list[str] = []
        self.whole: set[str] = set()
        self.functions: dict[str, list[str]] = {}
        self.assumed = read("True")
        if quantifier:
            self._read_quantifier(Sentence(quantifier))
        sentence = Sentence(states)
        found = sentence.match(r"The states are all (whole )?([^;]+?)(?: with ([^;]+))?(;.+)?\.")
        self.variables, self.inside = items(found[2]), sentence.condition(found[3])
        self.labels: dict[str, dict[str, Any]] = {}  # each one's text, and what it reads as
        for name, listed in re.findall(r"; (\w+) is one of ([^;]+)", found[4] or ""):
            self.labels[name] = {
                "".join(sentence.labels(own)) if "⟨" in own else own: sentence.condition(own)({})
                for own in listed.split(", ")
            }
        whole = self.variables if found[1] else re.findall(r"; (\w+) is whole", found[4] or "")
        if {*whole, *self.labels} != {*self.variables}:
            raise Unreadable(f"“{states}” does not say what values each variable takes.")

    def _read_quantifier(self, sentence: Sentence) -> None:
        found = sentence.match(r"For (.+?)(?: with (.+))?\.")
        self.assumed = sentence.condition(found[2])
        for part in re.split(
            r"(?:,| and) (?=all (?:real|whole) |every .+ function |every law of )", found[1]
        ):
            if numbers := re.fullmatch(r"all (real|whole) (.+)", part):
                self.symbols += (names := items(sentence.restored(numbers[2])))
                self.whole.update(names if numbers[1] == "whole" else ())
            elif function := re.fullmatch(r"every (.*) function (\w+)", part):
                self.functions[function[2]] = [
                    s for s in _SHAPES if s in re.findall(r"[\w-]+", function[1])
                ]
            elif law := re.fullmatch(r"every law of (\w+)", part):
                self.functions[law[1]] = [_LAW]
            else:
                raise Unreadable(f"“{part}” cannot be read.")

    def allows(self, point: Names) -> bool:
        return bool(self.assumed(point))

    def with_examples(self, point: Names, rng: Random) -> Iterator[dict[str, object]]:
        """The point with other functions of the stated shapes, as long as they are allowed."""
        fitting: dict[str, list[Any]] = {
            name: [*map(ExampleLaw, _LAWS)]
            if _LAW in shapes
            else [own for own in map(ExampleFunction, _FUNCTIONS) if all(map(own.has, shapes))]
            for name, shapes in self.functions.items()
        }
        for _ in _FUNCTIONS:
            found = {**point, **{name: rng.choice(own) for name, own in fitting.items()}}
            if self.allows(found):
                yield found
