"""Inequalities between polynomials, and what follows from several of them. z3 decides.

De Moura and Bjørner, Z3: An Efficient SMT Solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import permutations
from typing import Any, NamedTuple

import z3

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic.polynomials import Call, Coefficient, Poly
from mdp_core.symbolic.z3_context import CONTEXT, LOCK, limited

SHAPES = ("nondecreasing", "nonincreasing", "convex", "concave", "nonnegative", "probability")
_PATIENCE = 2.0  # tuned, in s: linear questions take under a millisecond, and few others end later


class Inequality(NamedTuple):
    """`body + constant` is positive if `strict`, and else non-negative. `Logic` makes them."""

    body: Poly
    constant: Coefficient
    strict: bool

    @property
    def poly(self) -> Poly:
        return self.body + self.constant

    def holds(self, values: Mapping[str, Any]) -> bool:
        value = self.body.at(values) + self.constant
        return bool(value > 0 if self.strict else value >= 0)

    def __str__(self) -> str:
        left = Poly({m: c for m, c in self.body.terms.items() if c > 0})
        if not left:
            return f"{-self.body} {'<' if self.strict else '<='} {self.constant}"
        return f"{left} {'>' if self.strict else '>='} {left - self.poly}"


Clause = tuple[Inequality, ...]
"""At least one of these holds."""


@dataclass(frozen=True)
class Function:
    """What is known of a function of one number: its shapes, from `least` upwards."""

    shapes: tuple[str, ...]
    least: int | None = None
    base: Poly | None = None  # it is base ** t
    exponent: Poly | None = None  # it is t ** exponent

    @property
    def formula(self) -> str | None:
        if self.base is not None:
            return f"({self.base})**t"
        return None if self.exponent is None else f"t**({self.exponent})"

    def facts(self, calls: Sequence[Call]) -> Iterator[tuple[list[Poly], Poly]]:
        """Pairs (premises, fact): where each premise is non-negative, so is the fact."""

        def within(*used: Call) -> list[Poly]:
            return [] if self.least is None else [c.argument - self.least for c in used]

        f = Poly.of
        for a in calls:
            if {"nonnegative", "probability"} & {*self.shapes}:
                yield within(a), f(a)
            if "probability" in self.shapes:
                yield within(a), -f(a) + 1
        steps = [(a, b, b.argument - a.argument) for a, b in permutations(calls, 2)]
        for shape, sign in (("nondecreasing", 1), ("nonincreasing", -1)):
            for a, b, step in steps if shape in self.shapes else ():
                yield [step, *within(a)], (f(b) - f(a)) * sign
        for shape, sign in (("convex", 1), ("concave", -1)):
            for (a, b, step), (c, d, same) in permutations(steps * (shape in self.shapes), 2):
                if step == same:
                    bend = f(d) - f(c) - f(b) + f(a)
                    yield [step, c.argument - a.argument, *within(a)], bend * sign


@dataclass(eq=False)
class Logic:
    """Which variables are whole, what is known of each function, and assumptions with an `or`."""

    whole: set[str]
    functions: dict[str, Function] = field(default_factory=dict)
    clauses: Sequence[Clause] = ()

    def __post_init__(self) -> None:
        self._made: dict[tuple[Poly, bool], Inequality] = {}
        self._formulas: dict[Inequality, Any] = {}
        self._terms: dict[Poly, Any] = {}
        self._answers: dict[frozenset[Inequality], bool] = {}

    @cached_property
    def _solver(self) -> z3.Solver:
        solver = limited(z3.SimpleSolver(ctx=CONTEXT), _PATIENCE, kept=True)
        solver.push()
        return solver

    def is_whole(self, poly: Poly) -> bool:
        return poly.variables <= self.whole and all(type(c) is int for c in poly.terms.values())

    def inequality(self, poly: Poly, strict: bool = False) -> Inequality:
        """`poly >= 0` or `poly > 0`, in the one form that equivalent inequalities share."""
        if (poly, strict) not in self._made:
            body, constant, sharp = poly - poly.constant, poly.constant, strict
            if body:
                values = body.terms.values()
                above = math.lcm(*(c.denominator for c in values))
                scale = Fraction(above, math.gcd(*(c.numerator for c in values)))
                if scale != 1:
                    body, constant = body * scale, constant * scale
                if self.is_whole(body):
                    constant = math.ceil(constant) - 1 if strict else math.floor(constant)
                    sharp = False
            self._made[poly, strict] = Inequality(body, constant, sharp)
        return self._made[poly, strict]

    def negation(self, fact: Inequality) -> Inequality:
        return self.inequality(-fact.poly, not fact.strict)

    def moved(self, fact: Inequality, values: Mapping[str, Poly]) -> Inequality:
        return self.inequality(fact.body.substitute(values) + fact.constant, fact.strict)

    def interior(self, facts: frozenset[Inequality]) -> list[Inequality]:
        """Each made strict, unless it is of whole numbers or is half of an equation."""
        polys = {fact.poly for fact in facts}
        return [
            fact if self.is_whole(fact.body) or -fact.poly in polys else fact._replace(strict=True)
            for fact in facts
        ]

    def case(self, facts: Iterable[Inequality] = ()) -> Case:
        return Case(self, {}).given(*facts)

    def possible(self, facts: frozenset[Inequality]) -> bool:
        """False only if z3 shows that they cannot hold together."""
        if facts not in self._answers:
            with LOCK:
                answer = self._check(facts)[0]
            on_time()  # a question that the limit cut short has no answer to remember
            self._answers[facts] = answer != z3.Z3_L_FALSE
        return self._answers[facts]

    def solution(self, facts: Iterable[Inequality]) -> Callable[[Poly], Fraction | None] | None:
        """One point where they all hold, as a way to evaluate; None where it is not rational."""
        with LOCK:
            answer, solver = self._check(frozenset(facts))
            on_time()
            if answer != z3.Z3_L_TRUE:
                return None
            model = solver.model()

        def value(poly: Poly) -> Fraction | None:
            with LOCK:
                found = model.eval(self._term(poly), model_completion=True)
                rational = z3.is_int_value(found) or z3.is_rational_value(found)
                return Fraction(found.as_string()) if rational else None

        return value

    def function_facts(self, polys: Iterable[Poly]) -> Iterator[tuple[list[Poly], Poly]]:
        calls = sorted({call for poly in polys for call in poly.calls}) if self.functions else []
        for name, function in self.functions.items():
            yield from function.facts([call for call in calls if call.function == name])

    def _check(self, facts: frozenset[Inequality]) -> tuple[int, z3.Solver]:
        formulas = [self._formula(fact) for fact in sorted(facts, key=self._place)]
        formulas += [z3.Or(*map(self._formula, clause), CONTEXT) for clause in self.clauses]
        bodies = [fact.body for facts in (facts, *self.clauses) for fact in facts]
        for premises, fact in self.function_facts(bodies):
            given = z3.And(*(self._term(premise) >= 0 for premise in premises), CONTEXT)
            formulas.append(z3.Implies(given, self._term(fact) >= 0))
        if any(body.degree > 1 for body in bodies):  # a fresh solver picks its nonlinear method
            solver = limited(z3.Solver(ctx=CONTEXT), _PATIENCE)
            solver.add(formulas)
            return solver.check().r, solver
        solver = self._solver
        solver.pop()  # the last question, which stayed so that its solution could be read
        solver.push()
        for formula in formulas:  # z3's own `add` spends longer on converting than on deciding
            z3.Z3_solver_assert(solver.ctx.ref(), solver.solver, formula.ast)
        return solver.check().r, solver

    def _place(self, fact: Inequality) -> int:
        self._formula(fact)
        return self._formulas[fact][1]

    def _formula(self, fact: Inequality) -> z3.BoolRef:
        if fact not in self._formulas:
            left, right = self._term(fact.body), self._term(Poly.of(-fact.constant))
            self._formulas[fact] = (
                left > right if fact.strict else left >= right,
                len(self._formulas),
            )
        return self._formulas[fact][0]

    def _term(self, poly: Poly) -> z3.ArithRef:
        if poly not in self._terms:
            value = z3.IntVal if self.is_whole(poly) else z3.RealVal  # z3 rounds only what is Int
            terms = [
                math.prod(map(self._variable, m), start=value(c, CONTEXT))
                for m, c in poly.terms.items()
            ]
            self._terms[poly] = z3.simplify(sum(terms, value(0, CONTEXT)))
        return self._terms[poly]

    def _variable(self, name: str) -> z3.ArithRef:
        if isinstance(name, Call) and name.modulus:
            return z3.ToReal(self._term(name.argument) % name.modulus)
        if isinstance(name, Call):
            function = z3.Function(name.function, z3.RealSort(CONTEXT), z3.RealSort(CONTEXT))
            return function(self._term(name.argument))
        return (z3.Int if name in self.whole else z3.Real)(name, CONTEXT)


class Case:
    """Inequalities that hold together. Of those with the same body it keeps the strongest."""

    def __init__(self, logic: Logic, strongest: dict[Poly, Inequality]):
        self.logic, self._strongest = logic, strongest
        self._implied: dict[Inequality, bool] = {}

    @property
    def facts(self) -> list[Inequality]:
        return list(self._strongest.values())

    def given(self, *facts: Inequality) -> Case:
        case = Case(self.logic, dict(self._strongest))
        for fact in facts:
            if not case._plainly(fact):
                case._strongest[fact.body] = fact
        return case

    @cached_property
    def possible(self) -> bool:
        return self.logic.possible(frozenset(self.facts))

    def implies(self, fact: Inequality) -> bool:
        """Whether it is shown to follow. The case itself is taken to be possible."""
        if fact not in self._implied:
            self._implied[fact] = self._plainly(fact) or (bool(fact.body) and self._follows(fact))
        return self._implied[fact]

    def nonnegative(self, poly: Poly) -> bool:
        return self.implies(self.logic.inequality(poly))

    def positive(self, poly: Poly) -> bool:
        return self.implies(self.logic.inequality(poly, strict=True))

    def zero(self, poly: Poly) -> bool:
        return not poly or (self.nonnegative(poly) and self.nonnegative(-poly))

    def decides(self, fact: Inequality) -> bool | None:
        """True or False if the case settles it, and else None."""
        opposite = self.logic.negation(fact)
        if self._plainly(opposite):
            return False
        return True if self.implies(fact) else False if self.implies(opposite) else None

    def _plainly(self, fact: Inequality) -> bool:
        if not fact.body:
            return fact.holds({})
        known = self._strongest.get(fact.body)
        if known is None:
            return False
        return (known.constant, not known.strict) <= (fact.constant, not fact.strict)

    def _follows(self, fact: Inequality) -> bool:
        return not self.logic.possible(self.about(fact.body.names) | {self.logic.negation(fact)})

    def about(self, names: Iterable[str]) -> frozenset[Inequality]:
        """The facts that bear on these variables, directly or through others."""
        linked = set(names).union(*(f.body.names for c in self.logic.clauses for f in c))
        rest, found = self.facts, []
        while near := [fact for fact in rest if not linked.isdisjoint(fact.body.names)]:
            rest = [fact for fact in rest if linked.isdisjoint(fact.body.names)]
            linked.update(*(fact.body.names for fact in near))
            found += near
        return frozenset(found)

    def without_repeats(self, facts: Sequence[Inequality]) -> list[Inequality]:
        """Those of the facts that this case and the others do not imply; later ones go first."""
        kept = list(dict.fromkeys(facts))
        for fact in kept[::-1]:
            if self.given(*(other for other in kept if other != fact)).implies(fact):
                kept.remove(fact)
        return kept

    def sample(self, wishes: Mapping[str, Iterable[Coefficient]]) -> dict[str, Fraction] | None:
        """A rational point of the case. Each variable in turn gets its first wish that can be."""
        case, logic, point = self, self.logic, {}
        for name, wished in wishes.items():
            near, variable = case.about([name]), Poly.of(name)

            def pinned(value: Coefficient, variable: Poly = variable) -> list[Inequality]:
                return [logic.inequality(variable - value), logic.inequality(-variable + value)]

            alone = [fact for fact in near if fact.body.names == {name}]
            settled = len(alone) == len(near) and not logic.clauses
            fitting = (
                value
                for value in wished
                if all(fact.holds({name: value}) for fact in alone)
                and (settled or logic.possible(near.union(pinned(value))))
            )
            value = next(fitting, None)
            if value is None:
                # z3 would pick an end of the range, at which a chance is often 0.
                solution = None if name in logic.whole else logic.solution(logic.interior(near))
                solution = solution or logic.solution(near)
                if solution is None or (value := solution(variable)) is None:
                    return None
            point[name], case = Fraction(value), case.given(*pinned(value))
        return point
