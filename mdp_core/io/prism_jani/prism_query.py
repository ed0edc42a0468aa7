"""A property in PRISM's language, with its conditions rewritten for Storm."""

import re
from collections.abc import Callable

from mdp_core.io.prism_jani.expression_trees import Expression
from mdp_core.io.prism_jani.prism_syntax import SUM, Parser, text_of, tokens_of
from mdp_core.io.prism_jani.storm_input import undeclared


def condition(text: str, meaning: Callable[[str], Expression]) -> str:
    parser = _parser(text, meaning)
    found = text_of(parser.expression())
    parser.name("end")
    return found


def query(text: str, meaning: Callable[[str], Expression]) -> str:
    """Raises `ExpressionError` unless it is one operator with one of the paths that are offered."""
    parser, head = _parser(text, meaning), ""
    while not parser.take("["):
        head += parser.peek().text or parser.expect("[")
        parser.at += 1
    if re.match("S|LRA", head):
        path = text_of(parser.expression())
    elif head.startswith("R") and (letter := parser.take("C", "S", "LRA")):
        path = letter + _bound(parser)
    else:
        left = "" if parser.peek().text == "F" else text_of(parser.expression())
        path = f"{left} {parser.expect('U' if left else 'F')}{_bound(parser)} "
        path += text_of(parser.expression())
    parser.expect("]")
    parser.take(";")
    parser.name("end")
    return f"{head} [{path.strip()}]"


def _bound(parser: Parser) -> str:
    sign = parser.take("<=", "<")
    return sign and f"{sign}({text_of(parser.expression(SUM))})"


def _parser(text: str, meaning: Callable[[str], Expression]) -> Parser:
    def with_labels(name: str) -> Expression:
        if name.startswith('"') and not re.fullmatch(r'"[A-Za-z_]\w*"', name, re.ASCII):
            return undeclared(f'"hex_{name[1:-1].encode().hex()}"')  # as storm_child names it
        return meaning(name)

    return Parser(tokens_of(text), with_labels)
