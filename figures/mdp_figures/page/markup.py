"""HTML in which a string is text, unless it was made here."""

from collections.abc import Iterable
from html import escape


class Html(str):
    """Markup that is escaped already."""


def joined(*children: object) -> Html:
    """Lists are spread, and None and False are left out."""
    return Html("".join(map(_child, children)))


def _child(child: object) -> str:
    if isinstance(child, Html):
        return child
    if isinstance(child, list):
        return joined(*child)
    return "" if child is None or child is False else escape(str(child))


def tag(name: str, *children: object, **attributes: object) -> Html:
    """`class_` stands for class, and `data_to` for data-to."""
    given = ((key.rstrip("_").replace("_", "-"), x) for key, x in attributes.items() if x)
    opening = "".join(f' {key}="{escape(str(value))}"' for key, value in given)
    return Html(f"<{name}{opening}>{joined(*children)}</{name}>")


def table(rows: Iterable[tuple[str, object]]) -> Html:
    """Names and values; a value of None is left out."""
    kept = ((name, value) for name, value in rows if value is not None)
    return tag("table", [tag("tr", tag("th", name), tag("td", value)) for name, value in kept])


def folded(summary: object, *children: object) -> Html:
    return tag("details", tag("summary", summary), *children)
