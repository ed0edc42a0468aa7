"""The paragraphs of a written proof that state the model, and the lemma."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, permutations, product
from typing import Any

from mdp_verify.proofs.checker.arithmetic import STEPS, ZERO
from mdp_verify.proofs.checker.operators import StatedOperator
from mdp_verify.proofs.lemmas import Lemma, difference, plus, slope, times, unit
from mdp_verify.proofs.notation import Item, Notation, Paragraph
from mdp_verify.proofs.statements import listed
from mdp_verify.proofs.typesetting import added, factored, with_min_and_max

_MOST_INLINE = 3  # tuned: cases of a definition that share a line


def model_paragraphs(words: Notation) -> Iterator[Paragraph]:
    model, formulas, reading = words.model, words.formulas, words.reading
    legend = [f"${x}$ for ${formulas.name(name, full=True)}$" for name, x in formulas.short.items()]
    with formulas.in_full():
        parameters = words.parameters()
    text = (
        f"{parameters} {f'Write {listed(legend)}. ' * bool(legend)}{words.states()} The value $V$ "
        f"is the {'greatest' if model['rewards'] else 'least'} expected {words.earned} from a "
        "state, under the criteria below."
    )
    if model["rate"]:
        enough = words.conditions([a for a in model["assumptions"] if words.about_rate(a)])
        text += f" Time is continuous: uniformise at any rate with {enough}."
    if reading.by_events:
        yield from _events(words, text)
        return
    step = reading.stages[0] if "stages" in words.certificate else reading.whole_step
    own, u = words.written(step), formulas.action
    over = f"the whole ${u}$" if step.chooses else "the actions"
    text += (
        f" The Bellman operator $T$ has ${own.scale}TV({words.here}) = {words.best}_{u} "
        f"Q({words.here}; {u})$, over {over} for which $Q$ is defined:"
    )
    items = _options(words, step)
    if step.after:
        chance = reading.stages[1]
        items += _definition(words, chance, f"G({words.here})", chance.trees[0])
    yield Paragraph("Model.", text, items)
    if step.after:
        yield Paragraph("", "So $G$ is the value just after the decision.")


def _events(words: Notation, text: str) -> Iterator[Paragraph]:
    here, u, terms, items = words.here, words.formulas.option, [], []
    events = [*enumerate(words.reading.events)]
    for e, event in sorted(events, key=lambda own: not words.is_running_cost(own[1])):
        own, weight = words.written(event), words.certificate["events"][e]["weight"]
        terms.append(f"{words.factor(weight)}{own.result}({here})")
        if len(event.trees) > 1:
            head = f"${own.result}({here}) = {words.best}_{u} {own.q}({here}; {u})$"
            taking = (
                f"${u} = {k}$ is taken by {listed([*map(words.action, actions)])}"
                for k, actions in enumerate(words.takers(e))
            )
            legend = "" if words.option_names(e) else f", where {'; '.join(taking)}"
            options = _options(words, event)
            if len(options) == 2 and not legend and "$ if" not in str(options):
                items.append(Item(f"{head}, with {options[0].text[:-1]} and {options[1].text}"))
            else:
                items.append(Item(f"{head}{legend}:", options))
        elif not words.is_idle(event):
            items += _definition(words, event, f"{own.result}({here})", event.trees[0])
    scale, a = words.written(words.reading.whole_step).scale, words.formulas.action
    text += (
        f" The Bellman operator $T$ is a sum over events, ${scale}TV({here}) = "
        f"{' + '.join(terms)}$, with"
    )
    yield Paragraph("Model.", text, items)
    yield Paragraph(
        "",
        f"An action ${a}$ takes one option in each event, among those defined in that state, and "
        f"each such choice is an action. Let $Q({here}; {a})$ be the sum above with the action's "
        "options in the place of the best.",
    )


def _options(words: Notation, operator: StatedOperator) -> list[Item]:
    own = words.written(operator)
    names = [words.formulas.action] if operator.chooses else own.options
    return [
        item
        for name, tree in zip(names, operator.trees, strict=True)
        for item in _definition(words, operator, f"{own.q}({words.here}; {name})", tree)
    ]


def _definition(words: Notation, operator: StatedOperator, left: str, tree: Any) -> list[Item]:
    """Of cost + Σ weight·V(next), case by case."""
    reading, value = words.reading, words.written(operator).value
    cases: dict[str, list[str]] = {}
    tree = with_min_and_max(reading.pruned(tree, reading.states), reading.whole)
    for facts, row in reading.rows(tree, ()):
        if row is not None and not reading.impossible((*reading.states, *facts)):
            cost = reading.read(row["cost"], reading.names)
            terms = [words.tex(words.text(ZERO - cost if words.model["rewards"] else cost))]
            terms = terms if cost or not row["moves"] else []
            for weight, to in row["moves"]:
                terms.append(f"{words.factor(factored(weight))}{value}({words.place(to)})")
            where = words.conditions(words.facts(facts, reading.states))
            cases.setdefault(added(terms), []).append(where)
    start, head = f"{left} = ", ""
    if operator.draws:
        start, head = "", f"${left}$ is the mean over {words.math(str(reading.draw))} of"
    texts = [
        f"${start}{right}$" + f" if {', or if '.join(own)}" * all(own)
        for right, own in cases.items()
    ]
    if len(texts) <= _MOST_INLINE:
        return [Item(f"{head} {'; '.join(texts)}.".strip())] * bool(texts)
    items = [Item(f"{text}.") for text in texts]
    return [Item(f"{head}:", items)] if head else items


def lemma_symbol(words: Notation, k: int, point: str, sizes: list[str] | None = None) -> str:
    """Inequality k at a point, and with these in the place of its steps."""
    lemma = words.certificate["lemmas"][k]
    own = str([lemma["terms"], lemma["constant"], lemma["where"]])
    steps = [*(sizes or ()), *STEPS[len(sizes or ()) :]]
    named = [words.tex(size) for size, name in zip(steps, STEPS, strict=True) if name in own]
    return f"L_{{{k + 1}}}({'; '.join([point, ', '.join(named)]) if named else point})"


def lemma_paragraph(words: Notation) -> Paragraph:
    reading, items = words.reading, []
    for k, lemma in enumerate(words.certificate["lemmas"]):
        where = words.labels.pinned(lemma)["where"]
        form = reading.combination(lemma["terms"], reading.names)
        form += reading.read(lemma["constant"], reading.names)
        value = "G" if lemma.get("after") else "V"
        name = _name(words, lemma)
        items.append(
            Item(
                f"${value}$ is {name}: " * bool(name)
                + f"${lemma_symbol(words, k, words.here)} := "
                + rf"{words.of_values(form, value, where)} \ge 0$"
                + f" if {words.conditions(where)}" * bool(where)
                + "."
            )
        )
    said = str([(own["terms"], own["where"]) for own in words.certificate["lemmas"]])
    steps = [words.math(name) for name in STEPS if name in said]
    text = (
        "Consider these inequalities, "
        + f"for all whole {listed(steps)}, and " * bool(steps)
        + "wherever all the points named are states. "
    )
    if "stages" in words.certificate:
        text += (
            "Those on $V$ hold at $V = 0$. If $V$ meets them, then $G$ meets those on $G$, and "
            "$TV$ those on $V$."
        )
    else:
        text += "They hold at $V = 0$. If $V$ meets them all, so does $TV$."
    return Paragraph("Lemma.", text, items)


def _name(words: Notation, lemma: dict[str, Any]) -> str:
    """What an inequality is called, in the model's own sign (Koole, Monotonicity in Markov Reward
    and Decision Chains); nothing, if it has no name."""
    reading, variables = words.reading, words.model["variables"]
    here, terms = reading.point(variables, reading.names), []
    for text, point in lemma["terms"]:
        gaps = [y - x for x, y in zip(here, reading.point(point, reading.names), strict=True)]
        c = reading.read(text, reading.names)
        if any(poly.atoms for poly in (c, *gaps)):
            return ""
        size, *offset = (sum(x for _, x in poly) for poly in (c, *gaps))
        terms.append((-size if words.model["rewards"] else size, tuple(offset)))
    if lemma["constant"] != "0" or not terms:
        return ""
    axes = {
        words.math(x): unit(len(variables), k)
        for k, x in enumerate(variables)
        if x not in words.labels.numbered
    }
    named = {}
    for sign, k in ((1, 0), (-1, 1)):
        bent = ("convex", "concave")[k]
        for x, u in axes.items():
            named[slope(u, sign)] = f"{('nondecreasing', 'nonincreasing')[k]} in {x}"
            named[difference(slope(u, sign), u)] = f"{bent} in {x}"
        for (x, u), (y, w) in combinations(axes.items(), 2):
            named[difference(slope(u, sign), w)] = f"{('super', 'sub')[k]}modular in {x} and {y}"
        for ((x, u), (y, w)), side in product(permutations(axes.items(), 2), (-1, 1)):
            name = f"{'sub' if side > 0 else 'super'}{bent} in ({x}, {y})"
            named[difference(slope(u, sign), plus(u, times(side, w)))] = name
    return next((name for own, name in named.items() if Lemma.of(own) == Lemma.of(terms)), "")
