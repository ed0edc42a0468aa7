"""The notation of a written proof: points, conditions and operators, in the model's own sign."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mdp_core.runtime.latex import in_text
from mdp_core.symbolic import Inequality, Poly
from mdp_core.symbolic.polynomials import called, product, total
from mdp_verify.proofs.arguments import ProofReader
from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.checker.arithmetic import ONE, ZERO, Case, P
from mdp_verify.proofs.checker.operators import StatedOperator
from mdp_verify.proofs.statements import Words, listed, signed
from mdp_verify.proofs.typesetting import VALUE, Typesetter, factored


class Item(NamedTuple):
    text: str
    items: Sequence[Item] = ()


class Paragraph(NamedTuple):
    head: str
    text: str
    items: Sequence[Item] = ()


@dataclass(frozen=True)
class OperatorSymbols:
    """An operator's symbols, as TeX: `result` is the best `q` over the options, given `value`."""

    result: str
    q: str
    options: Sequence[str]
    value: str = "V"
    scale: str = ""  # which stands before `result` wherever that is compared with `q`


class Notation(Words):
    def __init__(self, certificate: Certificate):
        super().__init__(certificate["model"])
        self.certificate, self.reading = certificate, ProofReader(certificate)
        self.formulas = Typesetter(self.model)
        self.best = r"\max" if self.model["rewards"] else r"\min"
        self.earned = "reward" if self.model["rewards"] else "cost"
        self.here = self.place(self.model["variables"])

    def math(self, expression: str) -> str:
        return f"${self.formulas.tex(expression)}$"

    def removed(self, caps: Sequence[str]) -> str:
        names = listed([rf"$\texttt{{{in_text(name)}}}$" for name in caps])
        return (
            f"The state space is not truncated: {names}, at which computations cut it off, "
            f"{'are' if caps[1:] else 'is'} taken to be infinite."
        )

    def label(self, text: str) -> str:
        return rf"$\textsf{{{in_text(text)}}}$"

    def prose(self, text: str) -> str:
        return in_text(text)

    def stated(self, stated: dict[str, Any]) -> str:
        return self.inequality(stated["terms"], stated["constant"], VALUE)

    def _poly(self, poly: P) -> Poly:
        calls = self.reading.calls

        def factor(name: str) -> Poly:
            return (
                called(calls[name][0], self._poly(calls[name][1]))
                if name in calls
                else Poly.of(name)
            )

        return total(product(map(factor, m)) * c for m, c in poly)

    def text(self, poly: P) -> str:
        return str(self._poly(poly))

    def tex(self, text: str) -> str:
        """A polynomial of the certificate."""
        return self.formulas.tex(self.labels.arithmetic(text))

    def factor(self, text: str) -> str:
        """Ready to stand before something that it multiplies."""
        return "" if text == "1" else self.tex(f"({text})*{VALUE}").removesuffix("V")

    def weight(self, products: Sequence[Sequence[str]], known: Case, times: str = "1") -> str:
        """A sum of products of what is `known` not to be negative; factored, if that is shorter."""
        terms = ["*".join(f"({x})" for x in (times, *own) if x != "1") or "1" for own in products]
        text, reading = ast.unparse(ast.parse(" + ".join(terms), mode="eval")), self.reading
        if not terms[1:] and times == "1":
            return text

        def nonnegative(factor: str) -> bool:
            return reading.follows(known, (reading.read(factor, reading.names), False))

        return min(factored(text, nonnegative), text, key=len)

    def place(self, point: Sequence[str], facts: Sequence[str] = ()) -> str:
        return ", ".join(map(self.formulas.tex, self.labels.point(point, facts)))

    def facts(self, facts: Case, given: Case) -> list[str]:
        """Without those that the others imply; and as an equation, where no more is left."""
        reading, left, texts = self.reading, [*dict.fromkeys(facts)], []
        sharp = {f: (f[0] - ONE, False) if f[1] and reading.is_whole(f[0]) else f for f in left}
        left, known = [*dict.fromkeys(sharp.values())], (*given, *facts)
        equal = [p for p, _ in left if p.atoms and reading.follows(known, (ZERO - p, False))]
        for fact in left[::-1]:
            rest = [own for own in left if own != fact]
            mirrors = [(ZERO - p, False) for p, _ in rest if p in equal]
            left = rest if reading.follows((*given, *rest, *mirrors), fact) else left
        for poly, strict in left:
            own = self._poly(poly)
            text = str(Inequality(own - own.constant, own.constant, strict))
            texts.append(re.sub("[<>]=", "==", text) if poly in equal else text)
        return sorted(texts, key=lambda text: "<" in text)  # so that two bounds are joined

    def equations(self, equal: Mapping[str, str], facts: Sequence[str], known: Case) -> list[str]:
        """Those that an argument uses, and that follow from the facts only with the states' own."""
        reading = self.reading
        halves = (x.replace("==", sign) for x in facts for sign in (">=", "<="))
        stated = tuple(reading.fact(text, reading.names) for text in halves)

        def follows(case: Case, name: str) -> bool:
            own = (
                reading.fact(f"{name} {sign} {equal[name]}", reading.names) for sign in (">=", "<=")
            )
            return all(reading.follows(case, fact) for fact in own)

        found = (name for name in equal if follows(known, name) and not follows(stated, name))
        return [f"{name} == {equal[name]}" for name in found]

    def linear(self, form: P, symbols: Mapping[str, str]) -> str:
        """A form in the atoms that have `symbols`, which are costs: with rewards, negated."""
        sign, terms = ZERO - ONE if self.model["rewards"] else ONE, []
        for name, symbol in symbols.items():
            own = P((tuple(x for x in m if x != name), c) for m, c in form if name in m) * sign
            if own:
                negative = self.reading.follows(self.reading.assumed, (ZERO - own, False))
                flipped, size = signed(self.text(ZERO - own if negative else own))
                terms.append((negative != flipped, self.factor(factored(size)) + symbol))
        text = "".join(
            f" {'+-'[negative]} {x}" for negative, x in sorted(terms, key=lambda t: t[0])
        )
        if rest := P((m, c) for m, c in form if symbols.keys().isdisjoint(m)):
            text += f" + {self.tex(self.text(rest))}".replace(" + -", " - ", 1)
        return text.removeprefix(" + ").strip() or "0"

    def of_values(self, form: P, value: str, facts: Sequence[str] = ()) -> str:
        """A form in the value at points that the checker has met."""
        points = {
            x: [*map(self.text, p)] for x, p in self.reading.valued.items() if x in form.atoms
        }
        order = sorted(points, key=points.__getitem__)
        return self.linear(form, {x: f"{value}({self.place(points[x], facts)})" for x in order})

    def written(self, operator: StatedOperator) -> OperatorSymbols:
        reading = self.reading
        actions = [self.action(a).replace("$", "") for a in range(len(reading.trees))]
        for e, own in enumerate(reading.events if reading.by_events else ()):
            if own is operator:
                if self.is_running_cost(own):
                    return OperatorSymbols(self.earned[0].upper(), "", [])
                if self.is_idle(own):
                    return OperatorSymbols("V", "", [])
                k = 1 + sum(map(self.is_named, reading.events[:e]))
                return OperatorSymbols(f"T_{{{k}}}V", f"Q_{{{k}}}", self._options(e))
        if "stages" in self.certificate and operator is reading.stages[1]:
            return OperatorSymbols("G", "", [])
        scale = self.factor(self.model["total"])
        return OperatorSymbols("TV", "Q", actions, "G" if operator.after else "V", scale)

    def is_running_cost(self, event: StatedOperator) -> bool:
        """The first event that makes no choice and no move."""

        def stands(own: StatedOperator) -> bool:
            rows = (row for _, row in self.reading.rows(own.trees[0], ()))
            return len(own.trees) == 1 and not any(row and row["moves"] for row in rows)

        return event is next(filter(stands, self.reading.events), None) and not event.total

    def is_idle(self, event: StatedOperator) -> bool:
        stays = {"cost": "0", "moves": [["1", self.model["variables"]]]}
        return [*event.trees] == [stays] and event.total == ONE

    def is_named(self, event: StatedOperator) -> bool:
        return not self.is_running_cost(event) and not self.is_idle(event)

    def takers(self, event: int) -> list[list[int]]:
        """The actions that take each option."""
        options = [own[event] for own in self.certificate["options"]]
        return [[a for a, own in enumerate(options) if own == k] for k in sorted({*options})]

    def option_names(self, event: int) -> list[str] | None:
        """Those of the actions, or of the field that decides the option, if there are such."""
        entries: list[Any] = self.model["actions"]
        names = [
            {self.action(a), *(self.label(f) for own in entry.get("fields", ()) for f in own)}
            for a, entry in enumerate(entries)
        ]
        found = []
        for own in self.takers(event):
            others = (names[a] for a in range(len(names)) if a not in own)
            if not (telling := set.intersection(*(names[a] for a in own)).difference(*others)):
                return None
            found.append(min(telling, key=lambda name: ("=" not in name, len(name), name)))
        return [name.replace("$", "") for name in found]

    def _options(self, event: int) -> list[str]:
        return self.option_names(event) or [*map(str, range(len(self.takers(event))))]
