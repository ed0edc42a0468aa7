"""PRISM's expressions: read with its precedence, and written in brackets so that none matters."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import partial, reduce
from typing import NamedTuple

from mdp_core.io.prism_jani.expression_trees import (
    Expression,
    ExpressionError,
    constant,
    is_short,
    written,
)
from mdp_core.io.prism_jani.operator_semantics import apply

_TOKEN = re.compile(
    r"""(?P<skipped>\s+|//.*)
    |(?P<number>(?:\d*\.\d+|\d+(?:\.(?!\.))?)(?:[eE][+-]?\d{1,4})?)
    |(?P<name>[A-Za-z_]\w*)
    |(?P<label>"[^"\n]*")
    |(?P<symbol><=>|=>|->|<=|>=|!=|\.\.|.)""",
    re.VERBOSE | re.ASCII,
)
# From the loosest. `?:` is looser still, and a minus sign is tighter. `%` is Storm's own.
_LEVELS = "=>", "<=>", "|", "&", "!", "= !=", "< <= > >=", "+ -", "* /", "^ %"
_LEVEL = {op: level for level, ops in enumerate(_LEVELS, start=1) for op in ops.split()}
SUM = _LEVEL["+"]
_ARGUMENTS = {"floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}
_COUNTS = {"atLeastOneOf": ">=", "atMostOneOf": "<=", "exactlyOneOf": "="}  # Storm's own
_FUNCTIONS = {"min", "max", *_ARGUMENTS, *_COUNTS}
_CHAINS = {"+": "+-", "-": "+-", "*": "*/", "/": "*/", "&": "&", "|": "|"}


class Token(NamedTuple):
    text: str
    kind: str
    line: int


def tokens_of(text: str) -> list[Token]:
    """The last is an empty one, which stands for the end."""
    found, line = [], 1
    for match in _TOKEN.finditer(text):
        if match.lastgroup == "skipped":
            line += match[0].count("\n")
        else:
            found.append(Token(match[0], str(match.lastgroup), line))
    return [*found, Token("", "end", line)]


class Parser:
    """Precedence climbing. `meaning` gives the term for a name, or for a label in its quotes."""

    def __init__(self, tokens: Sequence[Token], meaning: Callable[[str], Expression], at: int = 0):
        self.tokens, self.meaning, self.at = tokens, meaning, at

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.at + ahead, len(self.tokens) - 1)]

    def take(self, *texts: str) -> str:
        """The next token if it is one of these, and otherwise nothing."""
        if (text := self.peek().text) not in texts:
            return ""
        self.at += 1
        return text

    def expect(self, *texts: str) -> str:
        return self.take(*texts) or self.refuse(" or ".join(map(repr, texts)))

    def name(self, kind: str = "name") -> str:
        if (token := self.peek()).kind != kind:
            self.refuse(f"a {kind}")
        self.at += 1
        return token.text

    def refuse(self, wanted: str) -> str:
        found = repr(self.peek().text) if self.peek().text else "the end"
        raise ExpressionError(f"cannot parse it: expected {wanted}, and found {found}")

    def expression(self, least: int = 0) -> Expression:
        """As far as operators bind at the level `least`, or more tightly."""
        left = apply("!", self.expression(_LEVEL["!"])) if self.take("!") else self._operand()
        while (op := self.peek().text) != "!" and (level := _LEVEL.get(op, -1)) >= least:
            self.at += 1
            right = self.expression(level + (op != "=>"))  # only => groups to the right
            left = apply({"^": "pow", "%": "mod"}.get(op, op), left, right)
        cases = []
        while not least and self.take("?"):
            cases.append((left, self.expression()))
            self.expect(":")
            left = self.expression(1)
        return reduce(lambda rest, case: apply("ite", *case, rest), reversed(cases), left)

    def _operand(self) -> Expression:
        if self.take("-"):
            return apply("negative", self._operand())
        if self.take("("):
            inner = self.expression()
            self.expect(")")
            return inner
        text, kind, _ = self.peek()
        if kind not in ("number", "name", "label"):
            self.refuse("an expression")
        self.at += 1
        if kind == "number":
            return constant(Fraction(Decimal(text)))
        if text in ("true", "false"):
            return constant(text == "true")
        if text == "func" and self.take("("):
            text = self.expect(*sorted(_FUNCTIONS))
            self.expect(",")
            return self._call(text)
        return self._call(text) if text in _FUNCTIONS and self.take("(") else self.meaning(text)

    def _call(self, function: str) -> Expression:
        args = [self.expression()]
        while self.expect(",", ")") == ",":
            args.append(self.expression())
        if function in _COUNTS:
            ones = (apply("ite", x, constant(1), constant(0)) for x in args)
            return apply(_COUNTS[function], reduce(partial(apply, "+"), ones), constant(1))
        if function not in _ARGUMENTS:
            return reduce(partial(apply, function), args)
        if len(args) != _ARGUMENTS[function]:
            raise ExpressionError(
                f"{function} takes {_ARGUMENTS[function]}, not {len(args)} values"
            )
        return apply(function, *args)


def named(name: str, term: Expression) -> Expression:
    """A formula's name, of which all is known that is known of its body."""
    return term if term.op == "number" else replace(term, op="name", args=(), source=name, size=1)


def text_of(term: Expression) -> str:
    return written(term, _text)


def _text(term: Expression, args: list[str]) -> str:
    if term.op == "name":
        return str(term.source)
    if term.op == "number":
        return _number(term)
    if term.op == "ite":
        return "({} ? {} : {})".format(*args)
    if term.op == "!":
        return f"(!{args[0]})"
    if term.op.isalpha():
        return f"{term.op}({', '.join(args)})"
    # Brackets that nest a long sum would overflow the stack of Storm's parser.
    left = args[0][1:-1] if _CHAINS.get(term.args[0].op, "") == _CHAINS.get(term.op) else args[0]
    return f"({left} {term.op} {args[1]})"


def _number(term: Expression) -> str:
    if not isinstance(value := term.value, Fraction):
        return str(value).lower()
    point = "" if term.kind == "int" else ".0"
    text = f"{Decimal(value.numerator)}{point}"  # str() refuses over 4,300 digits
    if value.denominator > 1:
        return f"({text} / {Decimal(value.denominator)}{point})"
    return text if value >= 0 and is_short(value) else f"({text})"
