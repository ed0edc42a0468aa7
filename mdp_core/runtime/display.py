"""Models and results as text, and as HTML in which every label is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from mdp_core.runtime.limits import count_text

Facts = list[tuple[str, Any]]
SHOWN = 10


def number_text(value: float, digits: int = 10) -> str:
    """With more digits for a large number, whose last ones may be all that tells two apart."""
    if 1 <= abs(value) < 1e15:
        digits = max(digits, min(len(str(int(abs(value)))) + 3, 16))
    return f"{value:.{digits}g}"


def plain_text(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {plain_text(item)}" for key, item in value.items())
    return number_text(value) if isinstance(value, float) else "" if value is None else str(value)


def _text(value: object) -> str:
    # Notebooks typeset what stands between dollar signs, unless they are in separate elements.
    return escape(plain_text(value)).replace("$", "<span>$</span>")


def _cell(tag: str, value: object) -> str:
    return f'<{tag} style="text-align:left">{_text(value)}</{tag}>'


def html_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head = "".join(_cell("th", column) for column in columns)
    body = "".join(f"<tr>{''.join(_cell('td', value) for value in row)}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def html_facts(facts: Iterable[tuple[str, object]]) -> str:
    """A table of names and values; a value of None is left out."""
    rows = (f"<tr>{_cell('th', k)}{_cell('td', v)}</tr>" for k, v in facts if v is not None)
    return f"<table>{''.join(rows)}</table>"


def card(title: str, facts: Iterable[tuple[str, object]], below: str = "") -> str:
    """What a notebook shows: a title, its facts, and the HTML `below`."""
    return f"<div><p><strong>{_text(title)}</strong></p>{html_facts(facts)}{below}</div>"


def listed(items: Sequence[object]) -> str:
    more = f", … ({len(items):,} in all)" if len(items) > SHOWN else ""
    return ", ".join(map(str, items[:SHOWN])) + more


def model_facts(model: Any) -> Facts:
    facts: Facts = [
        ("states", count_text(model.n_states)),
        ("variables", listed(model.states.variables)),
        *model.outline(),
        ("maximises" if model.sign < 0 else "minimises", " + ".join(model.parts)),
    ]
    if model.origin is not None:
        texts = ((name, str(value)) for name, value in model.origin.params.items())
        settings = [f"{name} = {text:.200}{'…' * (len(text) > 200)}" for name, text in texts]
        facts.append(("parameters", "; ".join(settings) or None))
    return facts


def model_html(model: Any) -> str:
    return card(type(model).__name__, model_facts(model))


class Table(NamedTuple):
    columns: list[str]
    rows: list[Sequence[Any]]
    note: str = ""

    @classmethod
    def of(
        cls, columns: Mapping[str, Sequence[object] | np.ndarray], total: int, what: str
    ) -> "Table":
        """The first rows of some columns, of `total` in all."""
        cells = [
            x[:SHOWN].tolist() if isinstance(x, np.ndarray) else x[:SHOWN] for x in columns.values()
        ]
        note = (
            f"{SHOWN} of {count_text(total)} {what}; .to_frame() has all." if total > SHOWN else ""
        )
        return cls(list(columns), list(zip(*cells, strict=True)), note)


def _aligned(rows: Iterable[Sequence[object]]) -> str:
    cells = [[plain_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


class Tabled:
    """A result that prints, and shows in a notebook, as its facts over a table."""

    def facts(self) -> Facts:
        return []

    def table(self) -> Table | None:
        return None

    def __str__(self) -> str:
        blocks = [_aligned(fact for fact in self.facts() if fact[1] is not None)]
        if (table := self.table()) is not None:
            blocks.append(f"{_aligned([table.columns, *table.rows])}\n{table.note}".rstrip())
        return "\n\n".join(filter(None, blocks))

    def _repr_html_(self) -> str:
        table, below = self.table(), ""
        if table is not None:
            below = html_table(table.columns, table.rows) + f"<p>{_text(table.note)}</p>" * bool(
                table.note
            )
        return card(type(self).__name__, self.facts(), below)
