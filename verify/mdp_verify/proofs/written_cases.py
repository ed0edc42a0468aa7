"""Each case of a proof as a sentence: its conditions, the actions compared, and an identity."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from mdp_verify.proofs.arguments import Argument, Node, ProofPart
from mdp_verify.proofs.checker.arithmetic import BEST, ONE, ZERO, Case, P, atom, number
from mdp_verify.proofs.notation import Item, Notation
from mdp_verify.proofs.statements import listed
from mdp_verify.proofs.typesetting import INDEX, added, content
from mdp_verify.proofs.written_model import lemma_symbol

_MOST_VALUES = 6  # tuned: terms, beyond which a sum of inequalities is not also multiplied out
_MOST_STEPS = 3  # tuned: terms of a sum that are written one by one


class Cases:
    """Of one goal. `facts` hold throughout, and may say which label a variable has."""

    def __init__(self, words: Notation, part: ProofPart, facts: Sequence[str] = ()):
        self.words, self.reading, self.facts = words, words.reading, facts
        self.goal, _, self.given = part
        assert self.goal.operator
        self.operator, self.written = self.goal.operator, words.written(self.goal.operator)
        self.has_choice = len(self.operator.trees) + self.operator.chooses > 1
        points = (self.reading.point(point, self.reading.names) for point in self.goal.points)
        self.points = [words.place([*map(words.text, point)], facts) for point in points]
        self.arguments = self.reading.arguments(part)

    def inequality(self) -> str:
        """That which is to be shown, if the goal is one."""
        symbols: dict[str, str] = {}
        own = self.written

        def named(symbol: str) -> P:
            symbols[name := f"#{len(symbols)}"] = symbol
            return atom(name)

        assert self.goal.form
        form = self.goal.form(
            self.reading.names,
            lambda j: named(f"V({self.points[j]})"),
            lambda j: named(f"{own.scale}{own.result}({self.points[j]})"),
            lambda j, action: named(self._q(j, action)),
        )
        return rf"$D := {self.words.linear(form, symbols)} \ge 0$"

    def items(self) -> list[Item]:
        return self._items(self.arguments, self.given, inner=False)

    def _items(self, arguments: Sequence[Argument], given: Case, *, inner: bool) -> list[Item]:
        """Cases that read alike but for their conditions are given together."""
        alike: dict[tuple[str, str, tuple[Item, ...]], list[str]] = {}
        for own in arguments:
            facts, known = self.words.facts(own.facts, given), (*given, *own.facts)
            draws = tuple(self._items(own.draws, known, inner=True))
            optimal = "" if inner else self._optimal(own)
            facts += self.words.equations(own.leaf.get("equal", {}), facts, known) * bool(facts)
            key = optimal, self._reason(own, known, [*self.facts, *facts], inner), draws
            alike.setdefault(key, []).append(self.words.conditions(facts))
        items = []
        for (optimal, reason, draws), conditions in alike.items():
            where = ", or if ".join(conditions) * all(conditions)
            if where and optimal:
                where = f"{optimal}, and {'if ' * bool(conditions[1:])}{where}"
            text = f"If {where or optimal}: {reason}" if where or optimal else reason
            items.append(
                Item(f"Here {text}" if text[0] == "$" else text[0].upper() + text[1:], draws)
            )
        return items

    def _option(self, action: int, amount: str | None = None, event: int | None = None) -> str:
        if event is not None:
            own = self.words.written(self.reading.events[event])
            return own.options[self.words.certificate["options"][action][event]]
        return (
            self.words.tex(str(amount)) if self.operator.chooses else self.written.options[action]
        )

    def _q(self, j: int, action: int, amount: str | None = None, event: int | None = None) -> str:
        own = self.written if event is None else self.words.written(self.reading.events[event])
        return f"{own.q}({self.points[j]}; {self._option(action, amount, event)})"

    def _optimal(self, argument: Argument) -> str:
        """The quantities that are optimal are named once, for all the cases."""
        if not self.has_choice or self.operator.chooses or not argument.best:
            return ""
        (first, at), *rest = (
            (f"${self._option(a, None, argument.event)}$", f"at $({self.points[j]})$")
            for j, a in argument.best
        )
        if argument.event is not None:
            name = self.words.written(self.reading.events[argument.event]).result.removesuffix("V")
            start = f"in ${name}$ the optimal action takes {first} {at}"
        else:
            start = f"{first} is optimal {at}"
        return listed([start, *map(" ".join, rest)])

    def _gap(
        self,
        argument: Argument,
        j: int,
        action: int,
        amount: str | None = None,
        *,
        better: bool = False,
    ) -> str:
        """By how much another action is worse than the best, or `better`."""
        event, best = argument.event, dict(argument.best)
        least = f"{self.written.scale}{self.written.result}({self.points[j]})"
        least = self._q(j, best[j], BEST[j], event) if j in best else least
        sides = [self._q(j, action, amount, event), least]
        return f"[{' - '.join(sides[:: -1 if self.words.model['rewards'] != better else 1])}]"

    def _reason(self, argument: Argument, known: Case, facts: Sequence[str], inner: bool) -> str:
        words, leaf, event = self.words, argument.leaf, argument.event
        # The whole identity is divided by any number that stands before the goal.
        unit = 1 / content(words.weight(leaf["scale"], known)) if "rest" in leaf else 1
        share = (
            unit if event is None else f"{unit}*({words.certificate['events'][event]['weight']})"
        )

        def times(weight: Any, by: object = unit) -> str:
            return words.factor(words.weight(weight, known, str(by)))

        bounds = [use for use in leaf["sum"] if "minimum" in use and not inner]
        count = Counter([*(use["minimum"][0] for use in bounds), *dict(argument.best)])
        # The only bound at a point takes the place of the optimum there, and needs no weight.
        plain = [use["minimum"] for use in bounds if count[use["minimum"][0]] == 1]
        gaps = [
            times(use["weight"], share) + self._gap(argument, *use["minimum"])
            for use in bounds
            if use["minimum"] not in plain
        ]
        taken = [f"${self._option(*own)}$ at $({self.points[j]})$" for j, *own in plain]
        start = f"take {listed(taken)}. Then " * bool(taken and self.has_choice)
        goal, relation, end = r"\Delta" if inner else "D", r"\ge" if start else "=", "."
        if "take" in leaf and not inner:
            choice = leaf["take"], leaf.get("amount")
            goal = self._gap(argument, len(self.points) - 1, *choice, better=True)
            end = f", so ${self._option(*choice, event)}$ is optimal at $({self.points[-1]})$ too."
        chain = times(leaf["scale"], share) + goal
        if "rest" not in leaf:
            mean = " + ".join([*gaps, r"\mathrm{E}\,\Delta"])
            return rf"{start}${chain} {relation} {mean} \ge 0${end}"
        uses, weights = [use for use in leaf["sum"] if "lemma" in use], dict[str, list[Any]]()
        for use in uses:
            for symbol in self._symbols(use, facts):
                weights.setdefault(symbol, []).extend(use["weight"])
        terms = gaps + [times(weight) + symbol for symbol, weight in weights.items()]
        terms += [words.tex(words.weight(leaf["rest"], known, str(unit)))] if leaf["rest"] else []
        if uses and not gaps and (self.has_choice or len(weights) > 1):
            form = self._multiplied_out(leaf, uses) * number(unit)
            if len(form.atoms & self.reading.valued.keys()) <= _MOST_VALUES:
                chain += f" {relation} {words.of_values(form, self.written.value, facts)}"
                relation = "="
        if not terms:
            return f"{start}${chain} {relation} 0${', as the terms cancel' * bool(start)}{end}"
        return rf"{start}${chain} {relation} {added(terms)} \ge 0${end}"

    def _multiplied_out(self, leaf: Node, uses: Sequence[Node]) -> P:
        reading = self.reading

        def size(products: Sequence[Sequence[str]]) -> P:
            factors = ([reading.read(text, reading.names) for text in own] for own in products)
            return sum((math.prod(own, start=ONE) for own in factors), ZERO)

        forms = (
            size(use["weight"]) * reading.written_out(use, self.operator.after) for use in uses
        )
        return sum(forms, size(leaf["rest"]))

    def _symbols(self, use: Node, facts: Sequence[str]) -> list[str]:
        """The inequalities that it adds up: one by one if they are few, and else as a sum."""
        words, reading, k = self.words, self.reading, use["lemma"]

        def symbol(point: Sequence[str]) -> str:
            return lemma_symbol(words, k, words.place(point, facts), use.get("with"))

        if "steps" not in use:
            return [symbol(use["at"])]
        along = words.certificate["lemmas"][k]["differences"][use["way"]]["along"]
        if use["steps"].isdigit() and 0 < int(use["steps"]) <= _MOST_STEPS:
            first = reading.point(use["at"], reading.names)
            points = (reading.moved(first, along, number(n)) for n in range(int(use["steps"])))
            return [symbol([*map(words.text, point)]) for point in points]
        steps = {0: "", 1: f" + {INDEX}", -1: f" - {INDEX}"}
        point = [
            f"{x}{steps.get(u, f' + {u}*{INDEX}')}".removeprefix("0 + ")
            for x, u in zip(use["at"], along, strict=True)
        ]
        return [rf"\sum_{{0 \le {words.tex(INDEX)} < {words.tex(use['steps'])}}} {symbol(point)}"]
