"""Polynomials in rationals, and the one question for z3: can these inequalities hold together?"""

from __future__ import annotations

import ast
import io
import math
import threading
import tokenize
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import permutations
from typing import Any

import z3

BEST = [f"_q{j}" for j in range(16)]
"""The optimal quantity at each point of a goal."""
STEPS = ["_k0", "_k1"]
"""Whole numbers, for all of which a lemma or a goal is stated."""
_PATIENCE = 20.0  # seconds for one question
_HIGHEST_POWER = 64
_SHAPES = {"nondecreasing", "nonincreasing", "convex", "concave", "nonnegative", "probability"}
_THREAD = threading.local()


class Invalid(ValueError):
    """The certificate does not prove what it says."""


def require(condition: Any, failure: str) -> None:
    if not condition:
        raise Invalid(failure)


class P(frozenset[tuple[tuple[str, ...], Any]]):
    """A polynomial, as its terms. A monomial is a sorted tuple of names and written-out calls."""

    def __new__(cls, terms: Iterable[tuple[tuple[str, ...], Any]] = ()) -> P:
        summed: dict[tuple[str, ...], Any] = {}
        for monomial, c in terms:
            summed[monomial] = summed.get(monomial, 0) + c
        return super().__new__(cls, [term for term in summed.items() if term[1]])

    def __add__(self, other: P) -> P:
        return P([*self, *other])

    def __sub__(self, other: Any) -> P:
        return P([*self, *[(m, -c) for m, c in other]])

    def __mul__(self, other: P) -> P:
        return P([(tuple(sorted(m + n)), c * d) for m, c in self for n, d in other])

    def __repr__(self) -> str:
        return " + ".join("*".join([str(c), *m]) for m, c in sorted(self)) or "0"

    @property
    def atoms(self) -> set[str]:
        return {atom for monomial, _ in self for atom in monomial}


def number(value: Any) -> P:
    return P([((), value)])


def atom(name: str) -> P:
    return P([((name,), 1)])


def value_at(point: Sequence[P]) -> P:
    return atom(f"#V{tuple(point)}")


ZERO, ONE = P(), number(1)
Fact = tuple[P, bool]  # the polynomial is non-negative; positive, if True
Case = tuple[Fact, ...]
Names = dict[str, P]


def opposite(fact: Fact) -> Fact:
    return ZERO - fact[0], not fact[1]


@lru_cache(maxsize=2**16)
def parsed(text: str) -> ast.expr:
    node = ast.parse(text, mode="eval").body
    tokens = tokenize.generate_tokens(io.StringIO(text).readline) if "#" in text else ()
    require(all(own.type != tokenize.COMMENT for own in tokens), "an expression has a comment")
    return node


def names_rate(text: str, rate: str | None) -> bool:
    return any(isinstance(node, ast.Name) and node.id == rate for node in ast.walk(parsed(text)))


def _context() -> Any:
    """A z3 context serves one thread, though its garbage is collected in any."""
    if not hasattr(_THREAD, "context"):
        _THREAD.context = z3.Context()
        z3.Z3_enable_concurrent_dec_ref(_THREAD.context.ref())
    return _THREAD.context


def _limited(solver: Any, seconds: float) -> Any:
    # z3's own handler would swallow Ctrl-C.
    solver.set(timeout=math.ceil(1000 * max(seconds, 0)) + 1, ctrl_c=False)
    return solver


def no_limit() -> float:
    return math.inf


class Arithmetic:
    """Reads the certificate's expressions, and asks z3 what follows from what."""

    def __init__(self, model: dict[str, Any], time_left: Callable[[], float]):
        self._time_left, self._patience, self._z3 = time_left, _PATIENCE, _context()
        self.functions, kinds = model["functions"], model["symbols"]
        self.variables: list[str] = model["variables"]
        self.quantity, self.draw = model.get("quantity"), model.get("draw")
        bound = [*filter(None, [self.quantity, self.draw]), *BEST, *STEPS]
        every = [*kinds, *self.variables, *self.functions, *bound]
        require(len(set(every)) == len(every), "a name is declared twice")
        require(set(kinds.values()) <= {"real", "whole"}, "a symbol is neither real nor whole")
        require(not any(name.startswith(("#", "%")) for name in every), "a name is reserved")
        shapes = {shape for own in self.functions.values() for shape in own["shapes"]}
        require(shapes <= _SHAPES, "a function has a shape that is not known")
        self.whole = {name for name, kind in kinds.items() if kind == "whole"}
        self.whole |= {*self.variables, *bound}
        self.parameters: Names = {name: atom(name) for name in kinds}
        self.of_state = self.parameters | {name: atom(name) for name in self.variables}
        self.names = self.of_state | {name: atom(name) for name in bound}
        self.calls: dict[str, tuple[str, P]] = {}
        self._formulas: dict[Fact, tuple[Any, set[str]]] = {}
        self._about = lru_cache(64)(lambda case: [(f, self._formula(f)[1]) for f in case])
        self.follows = lru_cache(2**12)(self._follows)
        self._answers: dict[frozenset[Fact], bool] = {}
        self._solver = _limited(z3.SimpleSolver(ctx=self._z3), _PATIENCE)
        clauses = [
            [self.fact(part, self.parameters) for part in text.split(" or ")]
            for text in model["assumptions"]
        ]
        self.choices = [clause for clause in clauses if len(clause) > 1]
        self.assumed: Case = tuple(clause[0] for clause in clauses if len(clause) == 1)
        self.assumed += ((atom(self.draw), False),) if self.draw else ()
        require(self._ask(self.assumed)[0] == z3.Z3_L_TRUE, "the assumptions cannot be met")

    def read(self, node: Any, names: Names) -> P:
        match node:
            case str():
                return self.read(parsed(node), names)
            case ast.Name(name):
                return names[name]
            case ast.Constant(value) if type(value) is int:
                return number(value)
            case ast.BinOp(left, ast.Add(), right):
                return self.read(left, names) + self.read(right, names)
            case ast.BinOp(left, ast.Sub(), right):
                return self.read(left, names) - self.read(right, names)
            case ast.BinOp(left, ast.Mult(), right):
                return self.read(left, names) * self.read(right, names)
            case ast.BinOp(left, ast.Div(), ast.Constant(int(below))):
                return self.read(left, names) * number(Fraction(1, below))
            case ast.BinOp(left, ast.Mod(), ast.Constant(int(modulus))) if modulus > 1:
                return self._remainder(self.read(left, names), modulus)
            case ast.BinOp(left, ast.Pow(), ast.Constant(int(n))) if n <= _HIGHEST_POWER:
                return math.prod([self.read(left, names)] * n, start=ONE)
            case ast.UnaryOp(ast.USub(), operand):
                return ZERO - self.read(operand, names)
            case ast.Subscript():
                return names[ast.unparse(node)]
            case ast.Call(ast.Name(function), [inner], []) if function in self.functions:
                argument = self.read(inner, names)
                self.calls[name := f"#{function}[{argument}]"] = function, argument
                return atom(name)
        raise Invalid("an expression is not a polynomial")

    def _remainder(self, poly: P, modulus: int) -> P:
        """With its coefficients reduced, so that congruent polynomials give one atom."""
        require(self.is_whole(poly), "a remainder is not of a whole number")
        if not (reduced := P((m, c % modulus) for m, c in poly)).atoms:
            return reduced
        self.calls[name := f"#%{modulus}[{reduced}]"] = f"%{modulus}", reduced
        return atom(name)

    def fact(self, text: str, names: Names) -> Fact:
        match parsed(text):
            case ast.Compare(left, [ast.GtE() | ast.Gt() as op], [right]):
                return self.read(left, names) - self.read(right, names), isinstance(op, ast.Gt)
            case ast.Compare(left, [ast.LtE() | ast.Lt() as op], [right]):
                return self.read(right, names) - self.read(left, names), isinstance(op, ast.Lt)
        raise Invalid(f"{text!r} is not an inequality")

    def point(self, texts: Sequence[str], names: Names) -> list[P]:
        point = [self.read(text, names) for text in texts]
        require(len(point) == len(self.variables), "a state has the wrong number of variables")
        require(all(map(self.is_whole, point)), f"the state {texts} need not be whole")
        return point

    def at(self, point: Sequence[P], names: Names) -> Names:
        return names | dict(zip(self.variables, point, strict=True))

    def is_whole(self, poly: P) -> bool:
        return poly.atoms <= self.whole and all(c.denominator == 1 for _, c in poly)

    def is_linear(self, poly: P) -> bool:
        """In the state variables. Such inequalities cut out a convex set."""
        return all(
            sum(a in self.variables for a in m) <= 1
            and all(self.mentions(atom(a)).isdisjoint(self.variables) for a in m if a in self.calls)
            for m, _ in poly
        )

    def mentions(self, poly: P) -> set[str]:
        """Its atoms, with those inside calls, and the functions called."""
        calls = [self.calls[a] for a in poly.atoms if a in self.calls]
        return poly.atoms.union(*({f} | self.mentions(argument) for f, argument in calls))

    def _follows(self, case: Case, fact: Fact) -> bool:
        if not fact[0].atoms:
            value = sum(c for _, c in fact[0])
            return value > 0 if fact[1] else value >= 0
        if fact in case:
            return True
        # Leaving out unrelated premises is sound, and makes many questions the same.
        linked = self._formula(fact)[1].union(
            *(self._formula(f)[1] for c in self.choices for f in c)
        )
        used, about = {opposite(fact)}, self._about(case)
        while near := [f for f, own in about if not linked.isdisjoint(own) and f not in used]:
            used.update(near)
            linked.update(*(self._formula(f)[1] for f in near))
        return self.impossible(used)

    def impossible(self, facts: Iterable[Fact]) -> bool:
        if (key := frozenset(facts)) not in self._answers:
            self._answers[key] = self._ask(key)[0] == z3.Z3_L_FALSE
        return self._answers[key]

    def demand(self, case: Case, facts: Iterable[Fact], failure: str) -> None:
        for fact in facts:
            require(self.follows(case, fact) or self.impossible(case), failure)

    def example(self, facts: Case) -> Callable[[P], Fraction | None] | None:
        """One point at which they all hold, as a way to evaluate, if z3 finds one."""
        answer, solver = self._ask(facts)
        if answer != z3.Z3_L_TRUE:
            return None
        point = solver.model()

        def value(poly: P) -> Fraction | None:
            found = point.eval(self._term(poly), model_completion=True)
            rational = z3.is_int_value(found) or z3.is_rational_value(found)
            return Fraction(found.as_string()) if rational else None

        return value

    def _ask(self, facts: Iterable[Fact]) -> tuple[int, Any]:
        answer, solver = self._answer(facts, min(self._time_left(), _PATIENCE))
        self._time_left()  # a question that the limit cut short has no answer
        return answer, solver

    def _answer(self, facts: Iterable[Fact], seconds: float) -> tuple[int, Any]:
        every = [*facts, *(fact for clause in self.choices for fact in clause)]
        formulas = [self._formula(fact)[0] for fact in facts]
        formulas += [z3.Or([self._formula(fact)[0] for fact in clause]) for clause in self.choices]
        if self.functions:
            formulas += self._shapes(set().union(*(self._formula(fact)[1] for fact in every)))
        if any(len(m) > 1 for poly, _ in every for m, _ in poly):
            solver = _limited(z3.Solver(ctx=self._z3), seconds)
            solver.add(formulas)
            return solver.check().r, solver
        array = (z3.Ast * len(formulas))(*(formula.ast for formula in formulas))
        own = self._solver if seconds == self._patience else _limited(self._solver, seconds)
        self._patience = seconds
        return z3.Z3_solver_check_assumptions(own.ctx.ref(), own.solver, len(formulas), array), own

    def _shapes(self, atoms: set[str]) -> Iterator[Any]:
        """What each function's declared shapes say at the arguments that occur."""
        for function, declared in self.functions.items():
            shapes, least = set(declared["shapes"]), declared["least"]
            own = sorted(a for a in atoms if self.calls.get(a, [None])[0] == function)
            t, f = {a: self.calls[a][1] for a in own}, {a: self._term(atom(a)) for a in own}
            ok = {
                a: self._term(ZERO if least is None else t[a] - number(int(least))) >= 0
                for a in own
            }
            for a in own:
                if shapes & {"nonnegative", "probability"}:
                    yield z3.Implies(ok[a], f[a] >= 0)
                if "probability" in shapes:
                    yield z3.Implies(ok[a], f[a] <= 1)
            steps = [(a, b, t[b] - t[a]) for a, b in permutations(own, 2)]
            for shape, sign in (("nondecreasing", 1), ("nonincreasing", -1)):
                for a, b, step in steps * (shape in shapes):
                    yield z3.Implies(
                        z3.And(ok[a], self._term(step) >= 0), sign * (f[b] - f[a]) >= 0
                    )
            for shape, sign in (("convex", 1), ("concave", -1)):
                for (a, b, step), (c, d, same) in permutations(steps * (shape in shapes), 2):
                    if step == same:
                        later = z3.And(ok[a], self._term(step) >= 0, self._term(t[c] - t[a]) >= 0)
                        yield z3.Implies(later, sign * (f[d] - f[c] - f[b] + f[a]) >= 0)

    def _formula(self, fact: Fact) -> tuple[Any, set[str]]:
        if fact not in self._formulas:
            term = z3.simplify(self._term(fact[0]))
            self._formulas[fact] = term > 0 if fact[1] else term >= 0, self.mentions(fact[0])
        return self._formulas[fact]

    def _term(self, poly: P) -> Any:
        def factor(name: str) -> Any:
            if name in self.calls:
                function, argument = self.calls[name]
                if function.startswith("%"):
                    return z3.ToReal(self._term(argument) % int(function[1:]))
                real = z3.RealSort(self._z3)
                return z3.Function(function, real, real)(self._term(argument))
            return (z3.Int if name in self.whole else z3.Real)(name, self._z3)

        value = z3.IntVal if self.is_whole(poly) else z3.RealVal  # z3 rounds only what is Int
        terms = [math.prod(map(factor, m), start=value(str(c), self._z3)) for m, c in sorted(poly)]
        return sum(terms, value(0, self._z3))


def index(value: Any, items: Sequence[Any]) -> int:
    require(type(value) is int and 0 <= value < len(items), "a reference points at nothing")
    return value
