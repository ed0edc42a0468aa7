"""A certificate as a proof that a person can read, in LaTeX or Markdown.

It is complete without the certificate: the model, the theorems, a lemma, and every case of each.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Any

from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.checker import Theorem
from mdp_verify.proofs.checker.arithmetic import BEST, ONE, STEPS
from mdp_verify.proofs.criteria import criteria, criteria_paragraphs
from mdp_verify.proofs.labels import AFTER, NUMBER
from mdp_verify.proofs.notation import Item, Notation, Paragraph
from mdp_verify.proofs.statements import listed
from mdp_verify.proofs.typesetting import INDEX
from mdp_verify.proofs.written_cases import Cases
from mdp_verify.proofs.written_model import lemma_paragraph, model_paragraphs

_TITLE = "Structure of the optimal policy and its value"
_SOURCE = "Koole, Monotonicity in Markov Reward and Decision Chains"
_MOST_INLINE = 3  # tuned: cases that share a line with their inequality
_UP_TO = (
    "Suppose that at some stock it is optimal to order up to a higher level. By the first part "
    "below, that is optimal at each lower stock. By the second, to order nothing is optimal from "
    "that level upwards."
)
_ORDERS = {
    "s_S": f"{_UP_TO} So if an order is ever better than none, there is a greatest such stock. "
    "Order up to its level at and below it, and nothing above.",
    "base_stock": f"{_UP_TO} By the third, to order up to it is optimal at each stock between.",
}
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


def as_latex(certificate: Certificate, theorems: Sequence[Theorem], notes: Sequence[str]) -> str:
    def steps(items: Sequence[Item]) -> list[str]:
        own = [line for item in items for line in (rf"\item {{}}{item.text}", *steps(item.items))]
        return [r"\begin{steps}", *own, r"\end{steps}"] if own else []

    lines = [_PREAMBLE, rf"\section*{{{_TITLE}}}"]
    for head, text, items in _document(certificate, theorems, notes):
        lines += ["", rf"\medskip\textbf{{{head}}} " * bool(head) + text, *steps(items)]
    return "\n".join([*lines, r"\end{document}", ""])


def as_markdown(certificate: Certificate, theorems: Sequence[Theorem], notes: Sequence[str]) -> str:
    def steps(items: Sequence[Item], indent: str = "") -> Iterator[str]:
        for item in items:
            yield f"{indent}- {item.text}"
            yield from steps(item.items, indent + "    ")

    lines = [f"# {_TITLE}"]
    for head, text, items in _document(certificate, theorems, notes):
        lines += ["", f"**{head}** " * bool(head) + text, *[""] * bool(items), *steps(items)]
    return "\n".join([*lines, ""])


def _document(
    certificate: Certificate, theorems: Sequence[Theorem], notes: Sequence[str]
) -> list[Paragraph]:
    words = Notation(certificate)
    model, rest = [*model_paragraphs(words)], list[Paragraph]()
    with words.formulas.in_full():  # a theorem names its variables
        for k, (theorem, note) in enumerate(zip(theorems, notes, strict=True), 1):
            text = f"{words.property(theorem.property)} {note}"
            rest.append(Paragraph(f"Theorem {k}.", text.strip()))
    covered = criteria(words, theorems[0]).replace("This holds", "Each holds", len(theorems) > 1)
    rest.append(Paragraph("", f"{words.conventions(theorems)} {covered}".strip()))
    if certificate["lemmas"]:
        rest += [lemma_paragraph(words), *_induction(words)]
    for k, entry in enumerate(certificate["theorems"], 1):
        rest += _theorem(words, f"Proof of Theorem {k}.", entry)
    negated = "From here on a cost is minus a reward, and $V$ and $Q$ are negated too. "
    for head, text, items in criteria_paragraphs(certificate, theorems[0], words):
        if words.model["rewards"] and "cost" in text:
            text, negated = negated + text, ""
        rest.append(Paragraph(head, text, [*map(Item, items)]))
    x, index = words.formulas.state, words.formulas.name(INDEX)
    after, number = map(words.formulas.name, (AFTER, NUMBER))
    meanings = {
        after: f"${after}({x}, {index})$ is the value that is listed ${index}$ places after ${x}$.",
        number: f"${number}({x})$ counts the values that are listed before ${x}$.",
    }
    said = str([*model, *rest]).replace("\\\\", "\\")
    notation = " ".join(meaning for name, meaning in meanings.items() if name in said)
    return [*model, *[Paragraph("Notation.", notation)] * bool(notation), *rest]


def _induction(words: Notation) -> Iterator[Paragraph]:
    """The proof of the lemma, an operator at a time."""
    reading, lemmas = words.reading, words.certificate["lemmas"]
    steps: dict[int, list[tuple[int, Cases]]] = {}
    for k, lemma in enumerate(lemmas):
        for part in reading.parts(lemma):
            cases = Cases(words, part, words.labels.pinned(lemma)["where"])
            steps.setdefault(id(part.goal.operator), []).append((k, cases))
    yield Paragraph("Proof.", _method(words, [own[0][1] for own in steps.values()]))
    for own in sorted(steps.values(), key=lambda own: own[0][1].operator.after):
        first = own[0][1]
        name, head = first.written.result, ""
        if name == "G":
            head, text = "Chance.", "Let $V$ meet its inequalities."
        elif first.operator.after:
            head, text = "The decision.", "Let $G$ meet its inequalities."
        elif name == "TV":
            head = "The whole step." * reading.by_events
            text = "The other inequalities are shown for $T$ itself." * reading.by_events
        elif name == "V":
            continue
        elif words.is_running_cost(first.operator):
            head, text = f"The {words.earned} ${name}$.", ""
        else:
            head, text = f"Event ${name.removesuffix('V')}$.", ""
            if all(_is_shift(k, cases) for k, cases in own):
                to = words.place(first.operator.trees[0]["moves"][0][1])
                text = (
                    f"Each inequality for ${name}$ at $({words.here})$ is that for $V$ at $({to})$."
                )
                yield Paragraph(head, f"It is a shift. {text}")
                continue
        yield Paragraph(head, text, [_goal(f"$L_{{{k + 1}}}$: ", cases) for k, cases in own])


def _method(words: Notation, operators: Sequence[Cases]) -> str:
    constants = any(own["constant"] != "0" for own in words.certificate["lemmas"])
    left = "its constant, which is not negative" if constants else "0"
    text = f"At $V = 0$, each left side is {left}."
    if words.reading.by_events:
        text += (
            " The inequalities are linear and no weight is negative, so it is enough that each "
            f"term of $T$ meets them ({_SOURCE})."
            + " The term in $V$ itself does." * any(o.written.result == "V" for o in operators)
            + " A constant is multiplied by the sum of the term's weights on $V$." * constants
        )
    if any(own.has_choice for own in operators):
        side = "below" if words.model["rewards"] else "above"
        text += (
            " The cases run over the choices that can be optimal at some of the points. At the "
            f"others, taking any available choice bounds the ${words.best}$ from {side}."
        )
    return text + _terms(words, operators)


def _terms(words: Notation, operators: Sequence[Cases]) -> str:
    """How to read an identity."""
    text = (
        " In each case, every $L$ is used where it holds, and no weight, remainder or difference "
        "in square brackets on the right is negative. Any factor on the left is positive."
    )
    if words.reading.draw:
        draw = words.math(words.reading.draw)
        text += (
            rf" $\mathrm{{E}}$ is the mean over {draw}, and $\Delta$ is what the other terms leave "
            f"for one value of {draw}. No choice depends on that value."
        )
    return text


def _is_shift(k: int, cases: Cases) -> bool:
    """Whether the inequality is the same one, at the event's only next state."""
    if cases.has_choice or len(cases.arguments) != 1:
        return False
    (row,), (first,) = cases.operator.trees, cases.arguments
    if first.facts or row.get("cost") != "0":
        return False
    uses = [use for use in first.leaf["sum"] if "lemma" in use]
    same = [{"lemma": k, "at": to, "weight": [[]]} for _, to in row["moves"]]
    plain = first.leaf["scale"] == [[]] and not first.leaf["rest"] and cases.operator.total == ONE
    return plain and len(uses) == 1 and uses == same


def _goal(start: str, cases: Cases) -> Item:
    """An inequality, and then its cases. Those with no choice to make follow on the same line."""
    where = f" if {cases.words.conditions(cases.facts)}" * bool(cases.facts)
    text, items = f"{start}to show that {cases.inequality()}{where}.", cases.items()
    text = text[0].upper() + text[1:]
    if cases.has_choice and cases.operator.chooses:
        text += _quantities(cases)
    if not items:
        return Item(f"{text} No case can arise.")
    if len(items) == 1 and not cases.has_choice and items[0].items:  # the mean, and then each draw
        return Item(f"{text} {items[0].text}", items[0].items)
    if not cases.has_choice and len(items) <= _MOST_INLINE and not any(own.items for own in items):
        return Item(" ".join([text, *(own.text for own in items)]))
    return Item(text, items)


def _quantities(cases: Cases) -> str:
    places = sorted({j for own in cases.arguments for j, _ in own.best})
    named = [f"{cases.words.math(BEST[j])} at $({cases.points[j]})$" for j in places]
    return f" Let the optimal choice be {listed(named)}." * bool(named)


def _theorem(words: Notation, head: str, theorem: dict[str, Any]) -> Iterator[Paragraph]:
    stated, reading = theorem["property"], words.reading
    pinned = stated["name"] == "inequality" and words.labels.pinned(stated)["where"] + stated["at"]
    parts = [
        Cases(words, part, (pinned or part.goal.at) if part.goal.form else ())
        for part in reading.parts(theorem)
    ]
    text = "Let $V$ meet the lemma. " if words.certificate["lemmas"] else ""
    if stated["where"] and stated["name"] != "inequality":
        text += f"Every point below has {words.conditions(stated['where'])}. "
    if parts[0].goal.form:
        items = [_goal(_given(cases, ()), cases) for cases in parts]
        available = ", and the actions named are available there" * bool(parts[0].goal.needs)
        text += f"The theorem is the following, wherever the points are states{available}."
    elif parts[0].operator.chooses:
        text += _ORDERS.get(stated["name"], "The least optimal action is monotone, by this.")
        items = [*map(_quantity_goal, parts)]
    else:
        (cases,) = parts
        items = cases.items()
        text += _policy_goal(theorem, cases)
        text += " These cases are left." if items else " No other case can arise."
        if any(own.event is not None for own in cases.arguments):
            text += (
                " Where an event is named, an action is changed in that event alone, so that only "
                "its term of $Q$ changes."
            )
    if not words.certificate["lemmas"]:
        text += _terms(words, parts) * bool(items)
    yield Paragraph(head, text, items)


def _given(cases: Cases, conditions: Sequence[str]) -> str:
    reading = cases.reading
    facts = cases.words.facts(tuple(reading.fact(x, reading.names) for x in conditions), ())
    steps = [cases.words.math(x) for x in STEPS if x in str(cases.goal.points)]
    every = f"For whole {listed(steps)}" * bool(steps)
    where = f"{f'{every} with' if every else 'Where'} {cases.words.conditions(facts)}"
    return f"{where if facts else every}: " * bool(facts or every)


def _quantity_goal(cases: Cases) -> Item:
    words, reading, (first, last) = cases.words, cases.reading, cases.points
    bounds = dict(re.findall(r"([<>])= (.*)", "\n".join(cases.goal.amount)))
    wanted = words.math(words.text(reading.read(bounds["<"], reading.names)))
    if bounds.get(">") != bounds["<"]:
        facts = tuple(reading.fact(x, reading.names) for x in cases.goal.amount)
        wanted = f"some ${words.formulas.action}$ with {words.conditions(words.facts(facts, ()))}"
    text = (
        f"{_given(cases, cases.goal.at)}to show that if {words.math(BEST[0])} is optimal at "
        f"$({first})$, so is {wanted} at $({last})$. "
        f"Let {words.math(BEST[1])} be optimal there, and not that."
    )
    items = cases.items()
    return Item(text[0].upper() + text[1:] + " That cannot be." * (not items), items)


def _policy_goal(theorem: dict[str, Any], cases: Cases) -> str:
    """What is to be shown, and why it gives the property."""
    words, stated = cases.words, theorem["property"]
    first, last = (f"$({cases.points[j]})$" for j in (0, -1))
    named = listed([*map(words.label, stated.get("actions", ()))], "or")
    if words.coupled or any("fields" in own for own in words.model["actions"]):
        named = f"an action with {named}" + f" for component {stated['component']}" * words.coupled
    if stated["name"] == "dominated":
        return f"We show that wherever {named} is optimal, so is an action that is not that."
    rest = f" There is nothing to show if the one that is optimal at {last} will do."
    if stated["name"] == "persists":
        return f"We show that if {named} is optimal at {first}, the same is at {last}.{rest}"
    if stated["name"] == "threshold":
        if theorem["ties"] == "last":
            return (
                f"Take {named} wherever that is optimal. This is a threshold policy if, whenever "
                f"{named} is optimal at {first}, such an action is optimal at {last}.{rest}"
            )
        return (
            f"Take {named} only where nothing else is optimal. This is a threshold policy if, "
            f"whenever another action is optimal at {first}, such a one is at {last}.{rest}"
        )
    order = theorem["order"] if "order" in theorem else stated["order"]
    entries = [listed([*map(words.label, own)], "or") for own in order]
    side = "earlier" if theorem["ties"] == "last" else "later"
    return (
        f"Rank the actions {', '.join(entries)}, and take the {theorem['ties']} optimal one in "
        f"each state. This policy is monotone if, whenever an action is optimal at {first}, one "
        f"that is no {side} is optimal at {last}.{rest}"
    )
