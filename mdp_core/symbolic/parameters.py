"""Which parameters are symbols, what is assumed of them, and values that meet the assumptions."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from inspect import Parameter
from itertools import pairwise
from random import Random
from typing import Any

import numpy as np

from mdp_core.model.description import Description, Joint, Keeper, describe
from mdp_core.model.family import Family
from mdp_core.model.looped_laws import standing_in
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number
from mdp_core.symbolic import expressions
from mdp_core.symbolic.decision_trees import Fork, Tree
from mdp_core.symbolic.logic import SHAPES, Case, Clause, Function, Inequality, Logic
from mdp_core.symbolic.paths import Raised, Scope, TraceError, explore, tracing
from mdp_core.symbolic.polynomials import Coefficient, Poly
from mdp_core.symbolic.symbols import Unknown, is_number, poly_of, rational, symbol

NO_CAP = 10**12  # stands for a removed cap in a run on numbers: above every state that is tried
CHARGE = "charge"  # what an arm pays for a budgeted action, if an assumption names it
CONTRADICTS = "it contradicts the other assumptions"
_REJECTIONS = (ValueError, AssertionError, ZeroDivisionError)  # how code refuses a parameter
_DRAWS = 12  # tuned: values to try for a symbol before z3 picks one


class Setting:
    """A family, with each parameter a symbol, an unknown function, a removed cap, or fixed.

    A parameter that `assume` names is a symbol; if it is a list, each entry is. `clauses` holds
    what is assumed, and what the family's own checks demand.
    """

    def __init__(
        self,
        family: Family[Any],
        assume: Sequence[str],
        values: Mapping[str, object],
        *,
        arm: int | None = None,
        whole: Iterable[str] = (),
        state_names: Iterable[str] = (),
        exact: bool = True,
    ):
        self.family, self.arm, self.exact = family, arm, exact
        self.standing_in = standing_in(family)
        self.values = family.defaults | dict(values)
        declared = family.signature.parameters
        self._conditions, self.unknown, counts = _read(assume, self.values)
        named = [n for c in self._conditions for n in expressions.names_in(c)]
        named = [n for n in dict.fromkeys(named) if n in declared or n not in expressions.BUILT_IN]
        self.charged = arm is not None and CHARGE in named and CHARGE not in declared
        known = [n for n, p in declared.items() if p.kind is not p.VAR_KEYWORD] + list(values)
        for name in (*named, *self.unknown):
            if name not in known and not (self.charged and name == CHARGE):
                raise InputError(
                    f"An assumption names {name!r}, which is not a parameter of {family.name}. "
                    f"Its parameters are: {', '.join(dict.fromkeys(known)) or 'none'}."
                )
        self.named = [
            n for n in named if n not in self.unknown and not callable(self.values.get(n))
        ]
        self.removed = tuple(c for c in dict.fromkeys(family.caps.values()) if c not in named)
        self._taken = set(state_names)
        self.symbols: dict[str, Any] = {}  # each with its parameter's own value, if it has one
        self.whole = set(whole) | set(self.removed)
        for name in self.named:
            before = set(self.symbols)
            self._spread(name, self.symbols.setdefault)
            typed = name in declared and _says_int(declared[name])
            if typed or name in (*counts, *family.caps.values()):
                self.whole |= set(self.symbols) - before
        self.clauses: list[Clause] = []
        self._settle()

    @staticmethod
    def names(assume: Sequence[str]) -> set[str]:
        """Every name that occurs in these assumptions."""
        return {name for text in assume for name in expressions.names_in(expressions.parse(text))}

    @property
    def fixed(self) -> dict[str, object]:
        free = {*self.named, *self.unknown, *self.removed}
        return {name: value for name, value in self.values.items() if name not in free}

    @property
    def own_values(self) -> dict[str, list[Fraction]]:
        """The symbols' defaults or given values, as wishes for a `sample`."""
        return {name: [rational(x)] for name, x in self.symbols.items() if is_number(x)}

    def _spread(self, name: str, make: Callable[[str, Number | None], object]) -> object:
        """The parameter with `make(symbol's name, value)` in the place of each number."""

        def spread(path: str, value: object) -> object:
            if isinstance(value, dict):
                return {key: spread(f"{path}[{key!r}]", item) for key, item in value.items()}
            if isinstance(value, list | tuple | np.ndarray):
                items = [spread(f"{path}[{k}]", item) for k, item in enumerate(value)]
                if isinstance(value, np.ndarray):
                    return np.array(items)
                return getattr(value, "_make", type(value))(items)
            if isinstance(value, bool | np.bool_) or not (value is None or is_number(value)):
                raise InputError(f"{path} is {value!r:.60}, and only a number can be a symbol.")
            return make(path, value)

        return spread(name + "_" * (name in self._taken), self.values.get(name))

    def scope(self, state_names: Iterable[str] = ()) -> Scope:
        functions = {name: Function(shapes) for name, shapes in self.unknown.items()}
        several = [clause for clause in self.clauses if len(clause) != 1]
        logic = Logic(self.whole | set(state_names), functions, several)
        assumed = logic.case(clause[0] for clause in self.clauses if len(clause) == 1)
        return Scope(assumed, frozenset({*self.symbols, *self.unknown}), frozenset(self.removed))

    def symbolic(self) -> dict[str, object]:
        """The arguments of a run on symbols."""
        return (
            {name: exactly(v) if self.exact else v for name, v in self.fixed.items()}
            | {name: self._spread(name, lambda n, _: symbol(Poly.of(n))) for name in self.named}
            | {name: Unknown(name) for name in self.unknown}
            | {name: symbol(Poly.of(name)) for name in self.removed}
        )

    def concrete(self, point: Mapping[str, Any], cap: int = NO_CAP) -> dict[str, object]:
        """The arguments at a sample: floats as a user would give, if they lose nothing."""
        lossless = all(float(point[name]) == point[name] for name in self.symbols)

        def number(name: str, own: Number | None) -> Number:
            value = point[name]
            if value.denominator == 1 and (name in self.whole or not isinstance(own, float)):
                return int(value)
            return float(value) if lossless else value

        return (
            self.fixed
            | {name: self._spread(name, number) for name in self.named}
            | {name: point[name] for name in self.unknown}
            | dict.fromkeys(self.removed, cap)
        )

    def described(self, arguments: Mapping[str, Any], keep: Keeper = Description.frozen) -> Joint:
        """The family's components and budgets at these arguments; with `arm`, that one alone."""
        own = {k: v for k, v in arguments.items() if not (self.charged and k == CHARGE)}
        found = describe(self.standing_in if tracing() else self.family, own, keep)
        if self.arm is None:
            return found
        if not 0 <= self.arm < len(found.components):
            raise TraceError(f"There is no arm {self.arm}: use 0 to {len(found.components) - 1}.")
        arm: Description = found.components[self.arm]
        if self.charged:
            paying = [a for budget in found.budgets for a in budget.actions if budget.weight(a)]
            arm = arm.charged(paying, arguments[CHARGE])
        return Joint((arm,), (), coupled=False)

    def _settle(self) -> None:
        """Turn each path on which an assumption is false, or the family refuses, into a clause."""
        for condition in self._conditions:
            self._exclude(lambda c=condition: self._require(c), f"`{ast.unparse(condition)}`")  # type: ignore[misc]
        self._exclude(lambda: self.described(self.symbolic()) and None, self.family.name)

    def _require(self, condition: ast.expr) -> None:
        value = expressions.evaluate(condition, self.symbolic())
        if not isinstance(condition, ast.Name | ast.Subscript) and not value:  # else only named
            raise ValueError(CONTRADICTS)

    def _exclude(self, function: Callable[[], object], what: str) -> None:
        scope = self.scope()
        logic = scope.assumed.logic
        tree = explore(scope, scope.assumed, function)

        def refused(
            tree: Tree[object], guard: list[Inequality]
        ) -> list[tuple[list[Inequality], object]]:
            if not isinstance(tree, Fork):
                return [(guard, tree)]
            return refused(tree.otherwise, [*guard, logic.negation(tree.test)]) + refused(
                tree.then, [*guard, tree.test]
            )

        paths = refused(tree, [])
        raising = [(guard, leaf) for guard, leaf in paths if isinstance(leaf, Raised)]
        for _, leaf in raising:
            if len(raising) == len(paths) or not isinstance(leaf.error, _REJECTIONS):
                if isinstance(leaf.error, TraceError):
                    raise leaf.error
                raise TraceError(f"{what} cannot be used. {leaf}") from leaf.error
        for guard, _ in sorted(raising, key=lambda path: len(path[0])):
            needed = self.scope().assumed.without_repeats(guard)
            self.clauses.append(tuple(logic.negation(fact) for fact in needed))
        self._simplify()

    def _simplify(self) -> None:
        for clause in [clause for clause in self.clauses if len(clause) > 1]:
            at = self.clauses.index(clause)
            del self.clauses[at]
            rest = self.scope().assumed
            opposite = rest.logic.negation
            if rest.given(*map(opposite, clause)).possible:
                self.clauses.insert(at, tuple(f for f in clause if not rest.implies(opposite(f))))
        strongest = self.scope().assumed.facts
        self.clauses = [c for c in dict.fromkeys(self.clauses) if len(c) != 1 or c[0] in strongest]

    def allows(self, point: Mapping[str, Any]) -> bool:
        """A sample may fail this: its unknown functions are drawn for their shapes alone."""
        return all(any(fact.holds(point) for fact in clause) for clause in self.clauses)

    def sample(
        self,
        case: Case,
        rng: Random,
        first: Mapping[str, Iterable[Coefficient]] | None = None,
        *,
        counting: bool = False,
    ) -> dict[str, Any] | None:
        """Round values in the case, for the symbols and for the variables that `first` has.

        `first` lists the values to try first. With `counting`, a symbol whose own value is an int
        gets a whole one if it can. Each unknown function gets an example of its shape.
        """
        wishes = {name: list(values) for name, values in (first or {}).items()}
        for name in rng.sample(list(self.symbols), len(self.symbols)):
            own = self.symbols[name]
            whole = name in self.whole
            drawn = _drawn(rng, own, whole or (counting and type(own) is int))
            wishes[name] = [*wishes.get(name, ()), *drawn, *_drawn(rng, own, whole)]
        point: dict[str, Any] | None = case.sample(wishes)
        if point is None:
            return None
        for name, function in case.logic.functions.items():
            point[name] = _example(function, point, rng)
        return point


def _read(
    assume: Sequence[str], values: Mapping[str, object]
) -> tuple[list[ast.expr], dict[str, tuple[str, ...]], set[str]]:
    """The conditions, those that divide last; the unknown functions' shapes; and what is whole."""
    conditions: list[ast.expr] = []
    shapes: dict[str, tuple[str, ...]] = {}
    whole = set()
    parsed = map(expressions.parse, assume)
    for node in (part for own in parsed for part in expressions.conjuncts(own)):
        match node:
            case ast.Call(ast.Name("whole"), [ast.Name(name)]):
                whole.add(name)
                conditions.append(ast.Name(name))
            case ast.Call(ast.Name(shape), [ast.Name(name)]) if shape in SHAPES:
                if isinstance(own := values.get(name), list | tuple | np.ndarray):
                    conditions += map(expressions.parse, _of_list(shape, name, len(own)))
                else:
                    shapes[name] = tuple(sorted({*shapes.get(name, ()), shape}))
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp() | ast.Name() | ast.Subscript():
                conditions.append(node)
            case _:
                raise InputError(
                    f"`{ast.unparse(node)}` is not an assumption. Give a comparison, a "
                    f"parameter's name, whole(n), or one of {', '.join(f'{s}(f)' for s in SHAPES)}."
                )
    return sorted(conditions, key=lambda node: "/" in ast.unparse(node)), shapes, whole


def _of_list(shape: str, name: str, length: int) -> list[str]:
    """A shape as conditions on a list's entries."""
    x = [f"{name}[{k}]" for k in range(length)]
    sign = "<=" if shape in ("nondecreasing", "convex") else ">="
    if shape in ("nonnegative", "probability"):
        return [f"0 <= {name}" + " <= 1" * (shape == "probability")]
    if shape in ("convex", "concave"):
        x = [f"{b} - {a}" for a, b in pairwise(x)]
    return [name, *(f"{a} {sign} {b}" for a, b in pairwise(x))]


def _says_int(parameter: Parameter) -> bool:
    words = set(re.findall(r"\w+", str(parameter.annotation)))
    return "int" in words and not words & {"float", "Fraction", "Number", "Real"}


def exactly(value: Any) -> Any:
    """Floats as constant symbols, so that `1 - success` is not rounded."""
    if isinstance(value, float) and np.isfinite(value):
        return symbol(poly_of(value))
    if type(value) is dict:
        return {key: exactly(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(exactly, value))
    return value


def _drawn(rng: Random, own: Number | None, whole: bool) -> list[Fraction]:
    """Small if whole, so that instances stay small; else a sixteenth, or near its own value."""
    if whole:
        return [Fraction(rng.randint(2, 6)) for _ in range(_DRAWS)]
    sizes = [1, 1, 4, 16] + ([max(round(abs(2 * rational(own))), 1)] * 3 if own else [])
    return [
        Fraction((-1 if rng.random() < 0.15 else 1) * rng.randint(1, 15) * rng.choice(sizes), 16)
        for _ in range(_DRAWS)
    ]


class Example:
    """A function with a formula to print."""

    def __init__(self, formula: str, function: Callable[[Number], Number]):
        self.formula, self.function = formula, function

    def __call__(self, t: Number) -> Number:
        return self.function(t)

    def __repr__(self) -> str:
        return f"lambda t: {self.formula}"


def with_powers(point: Mapping[str, Any], logic: Logic) -> dict[str, Any]:
    """The point, with the powers that tracing has named since it was drawn."""
    own = {name: f for name, f in logic.functions.items() if f.formula}
    return {**point, **{name: _example(f, point, Random(0)) for name, f in own.items()}}


def _example(function: Function, point: Mapping[str, Any], rng: Random) -> Example:
    if (base := function.base) is not None:
        return Example(str(function.formula), lambda t: Fraction(base.at(point)) ** t)
    if (exponent := function.exponent) is not None:
        return Example(str(function.formula), lambda t: Fraction(t) ** exponent.at(point))
    k, c = rng.randint(1, 4), rng.randint(1, 5)
    up, down, convex, concave, positive, share = SHAPES
    choices: list[tuple[set[str], str, Callable[[Any], Any]]] = [
        ({up, convex, concave}, f"{c}*t", lambda t: c * t),
        ({down, convex, concave}, f"-{c}*t", lambda t: -c * t),
        ({up, convex, positive}, f"max(t - {k}, 0)**2", lambda t: max(t - k, 0) ** 2),
        ({down, concave}, f"-max(t - {k}, 0)**2", lambda t: -(max(t - k, 0) ** 2)),
        ({convex, positive}, f"{c}*abs(t - {k})", lambda t: c * abs(t - k)),
        ({concave}, f"-{c}*abs(t - {k})", lambda t: -c * abs(t - k)),
        ({up, concave}, f"{c}*min(t, {k + 1})", lambda t: c * min(t, k + 1)),
        ({down, convex, positive}, f"{c}*max({k + 1} - t, 0)", lambda t: c * max(k + 1 - t, 0)),
        ({up, positive}, f"{4 * c}*(t > {k})", lambda t: 4 * c * (t > k)),
        ({up, positive, share}, f"(1 + {c}*(t > {k}))/8", lambda t: Fraction(1 + c * (t > k), 8)),
        ({down, positive, share}, f"(1 + {c}*(t < {k}))/8", lambda t: Fraction(1 + c * (t < k), 8)),
    ]
    fitting = [choice for choice in choices if choice[0] >= set(function.shapes)]
    _, formula, made = rng.choice(fitting or [(set(), "1/2", lambda t: Fraction(1, 2))])
    return Example(formula, made)
