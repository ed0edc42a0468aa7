"""A certificate as a proof that a person can read, in LaTeX or Markdown."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mdp_core.runtime.latex import in_text
from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.checker import Theorem
from mdp_verify.proofs.criteria import criteria, falling
from mdp_verify.proofs.labels import AFTER, NUMBER
from mdp_verify.proofs.statements import Words, kind_of, listed, signed
from mdp_verify.proofs.typesetting import (
    COST,
    INDEX,
    REWARD,
    Typesetter,
    factored,
    with_min_and_max,
)
from mdp_verify.properties.catalogue import DOMINATED, PERSISTS

_MOST_ROWS = 16  # tuned: of one action, beyond which a reader is better served by the certificate
_MOST_VARIANTS = 2  # tuned: cases that share an argument, and are still written out one by one
_PREAMBLE = r"""\documentclass[10pt]{article}
\usepackage[margin=2.2cm]{geometry}
\usepackage{amsmath}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5ex}
\newenvironment{steps}{\begin{list}{--}{\setlength{\itemsep}{0.2ex}\setlength{\parsep}{0pt}%
  \setlength{\topsep}{0pt}\setlength{\leftmargin}{1.5em}}\raggedright}{\end{list}}
\sloppy
\begin{document}
"""


@dataclass(frozen=True)
class Paragraph:
    head: str
    text: str
    items: Sequence[str] = ()


def as_latex(certificate: Certificate, theorems: Sequence[Theorem], notes: Sequence[str]) -> str:
    lines = [_PREAMBLE, r"\section*{Structure of the optimal policy and its value}"]
    for part in _Writer(certificate, theorems, notes).paragraphs():
        lines += ["", rf"\medskip\textbf{{{part.head}}} " * bool(part.head) + part.text]
        if part.items:
            lines += [
                r"\begin{steps}",
                *(rf"\item {{}}{item}" for item in part.items),
                r"\end{steps}",
            ]
    return "\n".join([*lines, r"\end{document}", ""])


def as_markdown(certificate: Certificate, theorems: Sequence[Theorem], notes: Sequence[str]) -> str:
    lines = ["# Structure of the optimal policy and its value"]
    for part in _Writer(certificate, theorems, notes).paragraphs():
        lines += ["", f"**{part.head}** " * bool(part.head) + part.text]
        lines += [""] * bool(part.items) + [f"- {item}" for item in part.items]
    return "\n".join([*lines, ""])


def _leaves(
    node: Any, facts: tuple[str, ...] = (), best: tuple[tuple[int, int], ...] = ()
) -> Iterator[Any]:
    """(conditions, optimal actions, leaf). Two sides with the same argument are one case."""
    if node is not None and "if" in node:
        then = list(_leaves(node["then"], (), best))
        otherwise = list(_leaves(node["else"], (), best))
        yield from (
            ((*facts, *own), b, leaf) for own, b, leaf in then if (own, b, leaf) in otherwise
        )
        for test, side, other in (
            (node["if"], then, otherwise),
            (_negated(node["if"]), otherwise, then),
        ):
            yield from (((*facts, test, *c[0]), *c[1:]) for c in side if c not in other)
    elif node is not None and "best" in node:
        for action, branch in enumerate(node["cases"]):
            yield from _leaves(branch, facts, (*best, (node["best"], action)))
    else:
        yield facts, best, node


def _negated(fact: str) -> str:
    for sign, opposite in ((" >= ", " < "), (" <= ", " > "), (" > ", " <= "), (" < ", " >= ")):
        if sign in fact:
            return fact.replace(sign, opposite)
    raise ValueError(fact)


class _Writer(Words):
    def __init__(self, certificate: Certificate, theorems: Sequence[Theorem], notes: Sequence[str]):
        super().__init__(certificate["model"])
        self.certificate, self.theorems, self.notes = certificate, theorems, notes
        self.formulas = Typesetter(self.model)
        self.total, self.merged = self.model["total"], False
        self.times_total = "" if self.total == "1" else self._factor(self.total)

    def math(self, expression: str) -> str:
        return f"${self.formulas.tex(expression)}$"

    def tex(self, text: str) -> str:
        """A polynomial of the certificate."""
        return self.formulas.tex(self.labels.arithmetic(text))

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
        own = stated["terms"], stated["constant"]
        cost = self.inequality(*own, COST, negated=True)
        return (
            f"{self.inequality(*own, REWARD)}, that is, {cost}" if self.model["rewards"] else cost
        )

    def _factor(self, text: str) -> str:
        """Ready to stand before something that it multiplies."""
        return "" if text == "1" else self.tex(f"({text})*{COST}").removesuffix("V")

    def _point(self, point: Sequence[str], facts: Sequence[str] = ()) -> str:
        return ", ".join(map(self.formulas.tex, self.labels.point(point, facts)))

    def _q(self, point: str, action: int) -> str:
        return f"Q({point}; {self.action(action).replace('$', '')})"

    def paragraphs(self) -> list[Paragraph]:
        model, *rest = found = [*self._paragraphs()]
        text = " ".join(line for own in found for line in (own.text, *own.items))
        x, k = self.formulas.state, self.formulas.name(INDEX)
        after, number = map(self.formulas.name, (AFTER, NUMBER))
        meanings = {
            after: f"${after}({x}, {k})$ is the value that is listed ${k}$ places after ${x}$.",
            number: f"${number}({x})$ counts the values that are listed before ${x}$.",
        }
        notation = " ".join(meaning for name, meaning in meanings.items() if name in text)
        return [model, *[Paragraph("Notation.", notation)] * bool(notation), *rest]

    def _paragraphs(self) -> Iterator[Paragraph]:
        yield from self._model()
        short, self.formulas.short = self.formulas.short, {}  # a theorem names its variables
        stated = [self.property(theorem.property) for theorem in self.theorems]
        self.formulas.short = short
        for k, (text, note) in enumerate(zip(stated, self.notes, strict=True), 1):
            yield Paragraph(f"Theorem {k}.", f"{text} {note}".strip())
        covered = criteria(self, self.theorems[0])
        covered = covered.replace("This holds", "Each holds", len(self.theorems) > 1)
        yield Paragraph("", f"{self.conventions(self.theorems)} {covered}".strip())
        if lemmas := self.certificate["lemmas"]:
            yield from self._lemmas([*map(self.labels.pinned, lemmas)])
        for k, theorem in enumerate(self.certificate["theorems"], 1):
            yield from self._theorem(k, theorem)
        if self.merged:
            text = (
                r"Where cases share an argument, $L(\cdot)$ is a lemma at a point that their moves"
            )
            yield Paragraph("Merged cases.", f"{text} lead to. The certificate has each point.")
        yield self._limits()

    def _model(self) -> Iterator[Paragraph]:
        model, formulas = self.model, self.formulas
        legend = [
            f"${x}$ for ${formulas.name(name, full=True)}$" for name, x in formulas.short.items()
        ]
        text = f"{self.parameters()} {f'Write {listed(legend)}. ' * bool(legend)}{self.states()}"
        if model["rewards"]:
            text += (
                " The value $W$ is the greatest expected reward from a state, under the criteria "
                "below, and the theorems speak of it. In the proofs, costs are the rewards "
                "negated, and $V = -W$."
            )
        else:
            text += (
                " The value $V$ is the least expected cost from a state, under the criteria below."
            )
        if model["rate"]:
            enough = self.conditions([a for a in model["assumptions"] if self.about_rate(a)])
            text += f" Time is continuous: uniformise at any rate with {enough}."
        here, items = self._point(model["variables"]), []
        whole = {*model["variables"], *(n for n, k in model["symbols"].items() if k == "whole")}
        for a, entry in enumerate(model["actions"]):
            rows = [
                (facts, row)
                for facts, _, row in _leaves(with_min_and_max(entry["rows"], whole))
                if row
            ]
            for facts, row in rows[:_MOST_ROWS]:
                terms = [self.tex(row["cost"])] * (row["cost"] != "0")
                terms += [
                    f"{self._factor(factored(w))}V({self._point(to)})" for w, to in row["moves"]
                ]
                where = f", if {self.conditions(facts)}" * bool(facts)
                items.append(
                    f"${self.times_total}{self._q(here, a)} = {' + '.join(terms)}${where}."
                )
            if rows[_MOST_ROWS:]:
                items.append(f"The certificate has all {len(rows)} cases of {self.action(a)}.")
        x, u = formulas.state, formulas.action
        text += (
            rf" The Bellman operator is $TV({x}) = \min_{u} Q({x}; {u})$, over the actions defined "
            f"at ${x}$:"
        )
        yield Paragraph("Model.", text, items)

    def _form(self, lemma: Mapping[str, Any], function: str = "V") -> str:
        text, terms, constant = "", lemma["terms"], lemma["constant"]
        for c, point in sorted(terms, key=lambda term: signed(term[0])[0]):
            negative, size = signed(c)
            term = f"{self._factor(size)}{function}({self._point(point, lemma['where'])})"
            text += f" - {term}" if negative else f" + {term}"
        return text.removeprefix(" + ") + (f" + {self.tex(constant)}" if constant != "0" else "")

    def _lemmas(self, lemmas: Sequence[Mapping[str, Any]]) -> Iterator[Paragraph]:
        here = self._point(self.model["variables"])
        items = [
            rf"$L_{{{k}}}({here}) := {self._form(own)} \ge 0$"
            + f", if {self.conditions(own['where'])}" * bool(own["where"])
            + "."
            for k, own in enumerate(lemmas, 1)
        ]
        yield Paragraph(
            "Lemma.",
            "$V = 0$ meets the following, wherever all the points named are states. If $V$ meets "
            "them, so does $TV$.",
            items,
        )
        x, u = self.formulas.state, self.formulas.action
        text = (
            "At $V = 0$ it is plain. For the step, name the optimal action at each point where "
            rf"$TV$ must be bounded below, and use $TV({x}) \le Q({x}; {u})$ at the others. Every "
            "weight and remainder below is non-negative in its case."
        )
        for k, own in enumerate(lemmas, 1):
            points = [self._point(point, own["where"]) for _, point in own["terms"]]
            goal = self._form(own, "TV")
            text += f" For $L_{{{k}}}$, let $D = {goal}$."
            yield Paragraph("Proof." * (k == 1), text.strip(), self._cases(own["proof"], points))
            text = ""

    def _theorem(self, k: int, theorem: Any) -> Iterator[Paragraph]:
        stated, variables = theorem["property"], self.model["variables"]
        kind, head = kind_of(stated), f"Proof of Theorem {k}."
        text = "Let $V$ meet the lemma. " * bool(self.certificate["lemmas"])
        if kind.about != "policy":
            text += "Let $D \\ge 0$ be the inequality to be shown"
            several = len(theorem["proofs"]) > 1
            text += (
                ", for each pair in turn."
                if several and "modular" in kind.name
                else ", for each in turn."
                if several
                else "."
            )
            scaled = kind.about == "action values"
            pair = [self.formulas.state, f"{self.formulas.state}'"]
            items = [x for proof in theorem["proofs"] for x in self._cases(proof, pair, scaled)]
            yield Paragraph(head, text, items)
            return
        sign = " + 1" if stated["direction"] == "increasing" else " - 1"
        points = [
            self._point(variables),
            self._point([x + sign * (x in stated["along"]) for x in variables]),
        ]
        named = listed([*map(self.label, stated.get("actions", ()))], "or")
        if kind is DOMINATED:
            points = points[:1]
            text += f"We show that wherever {named} is optimal, so is another action."
        elif kind is PERSISTS:
            text += (
                f"We show that if {named} is optimal at $({points[0]})$, it is at $({points[1]})$."
            )
        else:
            ties, order = theorem["ties"], theorem.get("order", stated.get("order"))
            ranking = f"Rank {listed([*map(self.label, stated.get('actions', ()))])} last"
            if order:
                entries = [listed([*map(self.label, own)], "or") for own in order]
                ranking = f"Rank the actions {', '.join(entries)}"
            points = points[:: 1 if ties == "last" else -1]
            text += (
                f"{ranking}, and take the {ties} optimal action in each state. It is enough that "
                f"if an action is optimal at $({points[0]})$, one that is no "
                f"{'earlier' if ties == 'last' else 'later'} is optimal at $({points[1]})$."
            )
        items = self._cases(theorem["proofs"][0], points)
        yield Paragraph(head, text + " No case could go against that." * (not items), items)

    def _cases(self, tree: Any, points: Sequence[str], scaled: bool = True) -> list[str]:
        """Cases with the same actions, lemmas and weights share an argument, and are merged."""
        alike: dict[Any, dict[str, list[Any]]] = {}
        for facts, best, leaf in _leaves(tree):
            if "sum" in leaf:
                variants = alike.setdefault(
                    (best, self._argument(leaf, best, points, scaled, False)), {}
                )
                variants.setdefault(self._argument(leaf, best, points, scaled, True), []).append(
                    facts
                )
        items = []
        for (best, outline), variants in alike.items():
            optimal = [f"{self.action(a)} is optimal at $({points[j]})$" for j, a in best]
            count = sum(map(len, variants.values()))
            if count > _MOST_VARIANTS:
                self.merged |= len(variants) > 1
                only = len([key for key in alike if key[0] == best]) == 1
                first = self.conditions(next(iter(variants.values()))[0])
                scope = (
                    f"In all {count} cases of the guards"
                    if only
                    else f"In {count} cases, such as {first}"
                )
                start = f"Suppose {listed(optimal)}. " * bool(optimal)
                items.append(
                    f"{start}{scope}: {next(iter(variants)) if len(variants) == 1 else outline}"
                )
                continue
            for argument, cases in variants.items():
                where = "; or ".join(self.conditions(facts) for facts in cases)
                given = ", and ".join(filter(None, [listed(optimal), where]))
                items.append(
                    f"If {given}: {argument}" if given else argument[0].upper() + argument[1:]
                )
        return items

    def _argument(
        self,
        leaf: Any,
        best: tuple[tuple[int, int], ...],
        points: Sequence[str],
        scaled: bool,
        placed: bool,
    ) -> str:
        """With `placed`, it says at which points the lemmas are used."""
        bounds = [use for use in leaf["sum"] if "minimum" in use]
        terms = [
            f"{self._factor(_weight(use['weight']))}{self._hypothesis(use, placed)}"
            for use in leaf["sum"]
            if "lemma" in use
        ]
        terms += [self.tex(_weight(leaf["rest"]))] if leaf["rest"] else []
        goal = "D"
        if "take" in leaf:
            actions = dict(best)[len(points) - 1], leaf["take"]
            goal = " - ".join(self._q(points[-1], action) for action in actions)
        before = self._factor(_weight(leaf["scale"])) + self.times_total * scaled
        goal = f"{before}({goal})" if before and "take" in leaf else before + goal
        chosen = [
            f"{self.action(use['minimum'][1])} at $({points[use['minimum'][0]]})$"
            + (
                f" with weight ${self.tex(_weight(use['weight']))}$"
                if use["weight"] != [[]]
                else ""
            )
            for use in bounds
        ]
        using = f"comparing with {listed(chosen)}, " * bool(chosen)
        relation = r"\ge" if bounds else "="
        end = rf"{relation} {' + '.join(terms)} \ge 0" if terms else f"{relation} 0"
        so = f", so {self.action(leaf['take'])} is optimal too" if "take" in leaf else ""
        return f"{using}${goal} {end}${so}."

    def _hypothesis(self, use: Any, placed: bool) -> str:
        name = f"L_{{{use['lemma'] + 1}}}"
        if "steps" not in use:
            return f"{name}({self._point(use['at']) if placed else chr(92) + 'cdot'})"
        if not placed:
            return rf"\sum {name}(\cdot)"
        along = self.certificate["lemmas"][use["lemma"]]["differences"][use["way"]]["along"]
        k = INDEX
        steps = {0: "", 1: f" + {k}", -1: f" - {k}"}
        point = [
            f"{x}{steps.get(u, f' + {u}*{k}')}".removeprefix("0 + ")
            for x, u in zip(use["at"], along, strict=True)
        ]
        return (
            rf"\sum_{{0 \le {self.tex(k)} < {self.tex(use['steps'])}}} {name}({self._point(point)})"
        )

    def _limits(self) -> Paragraph:
        rate = self.model["rate"]
        factor = r"$\gamma \le 1$"
        if rate:
            factor = rf"$\gamma = {self.tex(rate)}/({self.tex(rate)} + \text{{discount rate}})$"
        text = (
            rf"If $V$ meets the lemma, so does $\gamma V$, with {factor}. So every iterate of "
            r"$V \mapsto T(\gamma V)$ from $V = 0$ meets it, and so does their limit, which gives "
            "the discounted value. "
        )
        if self.theorems[0].finite:
            text += (
                r"There are finitely many states, so the optimal actions are the same for all "
                r"$\gamma$ near 1. These are Blackwell-optimal, and so optimal on average."
            )
        elif not falling(self, self.theorems[0]):
            text += (
                "Under Sennott's conditions, a limit of discount-optimal policies is optimal on "
                "average, and the lemma passes to the limit of the relative values."
            )
        return Paragraph("Criteria.", text.strip())


def _weight(products: Sequence[Sequence[str]]) -> str:
    terms = ["*".join(f"({factor})" for factor in own) or "1" for own in products]
    text = ast.unparse(ast.parse(" + ".join(terms), mode="eval"))
    return min(text, factored(text), key=len) if terms[1:] else text
