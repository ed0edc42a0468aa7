"""Models and results as HTML, for notebooks and the report. Every label is escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from mdp_core.base.limits import count_text

Facts = list[tuple[str, Any]]
_SHOWN = 10


def _text(value: Any) -> str:
    text = f"{value:.10g}" if isinstance(value, float) else "" if value is None else str(value)
    # Notebooks typeset what stands between dollar signs, unless they are in separate elements.
    return escape(text).replace("$", "<span>$</span>")


def _cell(tag: str, value: Any) -> str:
    return f'<{tag} style="text-align:left">{_text(value)}</{tag}>'


def html_table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    head = "".join(_cell("th", column) for column in columns)
    body = "".join(f"<tr>{''.join(_cell('td', value) for value in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def html_facts(facts: Iterable[tuple[str, Any]]) -> str:
    """A table of names and values; a value of None is left out."""
    rows = (f"<tr>{_cell('th', k)}{_cell('td', v)}</tr>" for k, v in facts if v is not None)
    return f"<table>{''.join(rows)}</table>"


def card(title: str, facts: Iterable[tuple[str, Any]], below: str = "") -> str:
    """What a notebook shows: a title, its facts, and the HTML `below`."""
    return f"<div><p><strong>{_text(title)}</strong></p>{html_facts(facts)}{below}</div>"


def listed(items: Sequence[Any]) -> str:
    more = f", … ({len(items):,} in all)" if len(items) > _SHOWN else ""
    return ", ".join(map(str, items[:_SHOWN])) + more


def model_facts(model: Any) -> Facts:
    facts: Facts = [
        ("states", count_text(model.n_states)),
        ("variables", listed(model.states.variables)),
        *model.outline(),
        ("maximises" if model.sign < 0 else "minimises", " + ".join(model.parts)),
    ]
    if model.origin is not None:
        settings = [f"{name} = {value!s:.200}" for name, value in model.origin.params.items()]
        facts.append(("parameters", "; ".join(settings) or None))
    return facts


def result_facts(result: Any) -> Facts:
    """The criterion, the answer and its bracket."""
    kind = "reward" if result.model.sign < 0 else "cost"
    if result.discount is None:
        facts: Facts = [("criterion", f"average {kind}"), ("gain", float(result.gain))]
    else:
        criterion = f"{kind}, discounted by {result.discount}"
        facts = [("criterion", criterion), ("value", float(result.value))]
    stop = getattr(result, "stop", None)
    return [
        *facts,
        ("bracket", f"[{float(result.lower)!r}, {float(result.upper)!r}]"),
        ("converged", "yes" if result.converged else f"no: {stop.value}" if stop else "no"),
        ("method", getattr(result, "method", None)),
        ("iterations", getattr(result, "iterations", None)),
    ]


def model_html(model: Any) -> str:
    return card(type(model).__name__, model_facts(model))


def result_html(result: Any) -> str:
    """A solution or an evaluation, with its policy in the first few states."""
    space = result.model.states
    at = np.arange(min(space.size, _SHOWN))
    columns = [space.column(name, at).tolist() for name in space.variables]
    actions = [result.policy[space[state]] for state in at]
    below = html_table([*space.variables, "action"], zip(*columns, actions, strict=True))
    if space.size > _SHOWN:
        below += f"<p>{_SHOWN} of {space.size:,} states; <code>.to_frame()</code> has all.</p>"
    return card(type(result).__name__, result_facts(result), below)
