"""A PRISM program, written again for Storm with each expression rewritten, on the same lines."""

from collections.abc import Iterator, Mapping

from mdp_core.io.drn.expansion import Expansion
from mdp_core.io.prism_jani.expression_trees import (
    Expression,
    ExpressionError,
    constant,
    require_assignable,
    require_in_range,
    variable,
)
from mdp_core.io.prism_jani.prism_syntax import Parser, Token, named, text_of, tokens_of
from mdp_core.io.prism_jani.storm_input import StormInput, given_constants, require_kind, undeclared
from mdp_core.runtime.errors import InputError

_SYNONYMS = {"nondeterministic": "mdp", "probabilistic": "dtmc", "stochastic": "ctmc"}
_TYPES = "mdp", "dtmc", "ctmc", "ctmdp", "ma", "pta", "popta", "pomdp", "smg", "lts", *_SYNONYMS
_CONSTANT_TYPES = "int", "double", "bool", "rate", "prob"
_STATEMENTS = "const", "formula", "label", "global", "module", "rewards", "init"


def of_prism(text: str, constants: Mapping[str, str], file: str) -> StormInput:
    program = _Program(tokens_of(text))
    try:
        return program.rewritten(constants)
    except (ExpressionError, RecursionError) as error:
        line = f", line {program.peek().line}" * program.reading
        cause = "an expression is nested too deeply, or a formula or a constant uses itself"
        raise InputError(
            f"{file}{line}: {cause if isinstance(error, RecursionError) else error}."
        ) from None


class _Program(Parser):
    def __init__(self, tokens: list[Token]) -> None:
        super().__init__(tokens, self._meaning)
        self.reading = True  # so a fault is at the present token
        self.terms: dict[str, Expression] = {}
        self.places: dict[str, int] = {}  # of each name's declaration
        self.assigned: set[str] = set()
        self.edits: dict[int, tuple[int, str]] = {}  # from a token, up to another, some text
        self.kind, self.has_init, self.inexact = "", False, False

    def rewritten(self, constants: Mapping[str, str]) -> StormInput:
        self.tokens = list(self._without_renaming())
        undefined = self._find_declarations()
        self.at, self.reading = 0, False
        for kind in (token.text for token in self.tokens[:1] if token.text in _TYPES):
            require_kind(_SYNONYMS.get(kind, kind))
        self.terms |= given_constants(constants, undefined)
        self.reading = True
        while self.peek().text:
            self._statement()
        text = f"{self.kind or 'mdp'} {''.join(self._text())}\n"
        expansion = Expansion(rounds=any(token.text == "log" for token in self.tokens))
        return StormInput(
            text,
            f"{text}module structmdp_idling [] true -> true; endmodule\n",
            expansion,
            lambda name: undeclared(name) if name.startswith('"') else self._meaning(name),
            inexact=self.inexact,
        )

    def _text(self) -> Iterator[str]:
        at, line = 0, 1
        while at < len(self.tokens):
            token = self.tokens[at]
            at, text = self.edits.get(at, (at + 1, token.text))
            joined = text == "'" or token.line > line
            yield "\n" * (token.line - line) + " " * (not joined) + text
            line = max(line, token.line)

    def _bodies(self, keyword: str, last: str) -> dict[str, list[Token]]:
        """By name, the tokens of each module or formula that follow its name."""
        texts = [token.text for token in self.tokens] + [last]
        starts = (at for at, text in enumerate(texts[:-2]) if text == keyword)
        return {texts[at + 1]: list(self.tokens[at + 2 : texts.index(last, at)]) for at in starts}

    def _without_renaming(self) -> Iterator[Token]:
        """A copy of a module may rename constants, so it is written out before any is evaluated."""
        modules, formulas = self._bodies("module", "endmodule"), self._bodies("formula", ";")

        def inlined(tokens: list[Token]) -> Iterator[Token]:
            for before, token in zip([*tokens[:1], *tokens], tokens, strict=False):
                is_action = before.text == "[" and token.text in actions
                if token.text in formulas and not is_action:
                    yield Token("(", "symbol", 0)
                    yield from inlined(formulas[token.text][1:])
                    yield Token(")", "symbol", 0)
                else:
                    yield token

        threes = zip(self.tokens, self.tokens[1:], self.tokens[2:], strict=False)
        actions = {b.text for a, b, c in threes if (a.text, c.text) == ("[", "]")}
        while (token := self.peek()).text:
            yield token
            self.at += 1
            if token.text != "module" or self.peek(1).text != "=":
                continue
            yield self.peek()
            self.at += 2
            body = modules.get(base := self.name())
            if body is None or (body and body[0].text == "="):
                raise ExpressionError(f"there is no module {base} with commands of its own to copy")
            names = self._renaming()
            for name in names.keys() & formulas.keys():
                raise ExpressionError(
                    f"the formula {name} is renamed, but formulas are expanded before a module is "
                    "copied. Rename the variables in it"
                )
            for text, kind, _ in inlined(body):
                yield Token(names.get(text, text), kind, token.line)
        yield self.peek()

    def _renaming(self) -> dict[str, str]:
        names, mark = {}, self.expect("[")
        while mark != "]":
            old, _, new, mark = self.name(), self.expect("="), self.name(), self.expect(",", "]")
            if old in names:
                raise ExpressionError(f"{old} is renamed twice")
            names[old] = new
        return names

    def _find_declarations(self) -> dict[str, str]:
        """Names may be used above their declarations. Returns the undefined constants' types."""
        texts, undefined = ["", "", *(token.text for token in self.tokens), "", ""], {}
        for at, token in enumerate(self.tokens):
            earlier, before, name, after, then = texts[at : at + 5]
            if token.kind != "name":
                continue
            is_constant = after in ("=", ";") and (
                before in ("const", "rate", "prob")
                or (earlier == "const" and before in _CONSTANT_TYPES)
            )
            is_variable = after == ":" and then in ("[", "bool", "int")
            if is_constant or before == "formula" or (is_variable and before not in ("->", "+")):
                self.places.setdefault(name, at)
            if is_constant and after == ";":
                undefined[name] = "int" if before == "const" else before
            if after == "'":
                self.assigned.add(name)
            self.has_init |= name == "endinit"
        return undefined

    def _meaning(self, name: str) -> Expression:
        if name not in self.terms:
            if name not in self.places:
                raise ExpressionError(f"{name} is not a declared variable, constant or formula")
            back, self.at = self.at, self.places[name] + 1
            is_definition = self.expect("=", ":") == "="
            self.terms[name] = named(name, self.expression()) if is_definition else self._type(name)
            self.at = back
        return self.terms[name]

    def _rewrite(self) -> Expression:
        first, term = self.at, self.expression()
        self.edits[first] = self.at, text_of(term)
        self.inexact |= term.inexact
        return term

    def _statement(self) -> None:
        first = self.at
        if kind := self.take(*_TYPES):
            self.kind, self.edits[first] = _SYNONYMS.get(kind, kind), (self.at, "")
            return require_kind(self.kind)
        if self.peek().text == "system":
            raise ExpressionError(
                "system … endsystem is not offered. Modules always synchronise on the actions that "
                "they share: remove the block, and give actions that must not their own names"
            )
        word = self.take("rate", "prob") or self.expect(*_STATEMENTS)
        if word == "module":
            self.name()
            while not self.take("endmodule"):
                self._command() if self.peek().text == "[" else self._variable()
        elif word == "rewards":
            self.at += self.peek().kind == "label"
            while not self.take("endrewards"):
                self._reward()
        elif word == "init":
            self._rewrite()
            self.expect("endinit")
        elif word == "global":
            self._variable()
        elif word in ("formula", "label"):
            self.name("label" if word == "label" else "name")
            self.expect("=")
            self._rewrite()
            self.expect(";")
        else:
            self._constant(first, word)
        return None

    def _constant(self, first: int, word: str) -> None:
        kind = "int" if word == "const" else word
        if self.peek(1).kind == "name":  # `const rate = 2` names no type
            kind = self.expect(*_CONSTANT_TYPES)
        name = self.name()
        term = self.expression() if self.take("=") else self.terms.get(name)
        self.expect(";")
        assert term is not None
        if kind == "int" and term.value is not None and term.value % 1:
            raise ExpressionError(
                f"{name} is an int, and its value is not whole. Declare it double"
            )
        if kind in ("rate", "prob") or (kind, term.kind) == ("int", "real"):
            kind = "double"  # the first two are early spellings
        self.edits[first] = self.at, f"const {kind} {name} = {text_of(term)};"

    def _variable(self) -> None:
        if self.peek(1).text != ":":
            self.refuse("a variable, a command or 'endmodule'")
        name = self.name()
        self.expect(":")
        self._type(name)
        self.expect(";")

    def _type(self, name: str) -> Expression:
        low = high = None
        if (word := self.expect("[", "bool", "int")) == "[":
            low, _, high, _ = self._rewrite(), self.expect(".."), self._rewrite(), self.expect("]")
        start = self._rewrite() if self.take("init") else low or constant(word != "bool" and 0)
        if word != "bool":
            require_in_range(name, start, low, high)
        if name not in self.assigned and not self.has_init:  # Storm makes it a constant too
            return named(name, start)
        return variable(name, "bool" if word == "bool" else "int", low, high)

    def _action(self) -> None:
        self.at += self.peek().kind == "name"
        self.expect("]")

    def _command(self) -> None:
        self.expect("[")
        self._action()
        self._rewrite()
        self.expect("->")
        self._update()
        while self.expect("+", ";") == "+":
            self._update()

    def _update(self) -> None:
        if self.peek().text == "[":
            raise ExpressionError(
                "a probability is an interval, and interval models are not offered. Give a number"
            )
        is_empty = self.peek().text == "true" and self.peek(1).text in ("+", ";")
        if not (is_empty or self.peek(2).text == "'"):
            self._rewrite()
            self.expect(":")
        more = not self.take("true")
        while more:
            _, name, _, _ = self.expect("("), self.name(), self.expect("'"), self.expect("=")
            require_assignable(name, self._meaning(name), self._rewrite())
            self.expect(")")
            more = bool(self.take("&"))

    def _reward(self) -> None:
        if self.take("["):
            self._action()
        self._rewrite()
        self.expect(":")
        self._rewrite()
        self.expect(";")
