"""Regions and inequalities on the value, as a user types them."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Sequence
from enum import Enum
from typing import Any

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Case, Fork, Inequality, Point, Poly, Trace, expressions, leaves
from mdp_core.symbolic.decision_trees import Grown, Tree
from mdp_core.symbolic.paths import Raised
from mdp_core.symbolic.polynomials import ONE, ZERO, total
from mdp_core.symbolic.symbols import (
    Symbol,
    cleared,
    denominators,
    is_number,
    poly_of,
    rational,
    symbol,
)
from mdp_core.symbolic.trace import typed
from mdp_verify.proofs.labels import AFTER, NUMBER, value_of
from mdp_verify.proofs.lemmas import Lemma, To, collected, is_held, is_mapped, offset_of


def _only_leaf(text: str, tree: Tree[Grown | Raised], trace: Trace) -> Any:
    for _, leaf in leaves(tree, trace.case):
        if isinstance(leaf, Raised):
            raise InputError(f"In `{text}`: {leaf.error}") from leaf.error
    return tree


def _calls(node: ast.expr) -> list[ast.Call]:
    return [n for n in ast.walk(node) if isinstance(n, ast.Call) and ast.unparse(n.func) == "V"]


def known_of_x(trace: Trace, inequality: str) -> Case:
    """x is a state if it is one of the points. In V(x + 2) >= V(x + 1) it need not be."""
    for call in _calls(expressions.parse(inequality)):
        given = [*zip(trace.variables, call.args, strict=False)]
        given += [(str(own.arg), own.value) for own in call.keywords]
        if all(name == ast.unparse(value) for name, value in given):
            return trace.case
    return trace.scope.assumed.given(*(f for f in trace.inside if f.body.names <= {*trace.labels}))


def read_region(trace: Trace, text: str, case: Case) -> tuple[Inequality, ...]:
    """A condition as linear inequalities, less those that hold anyway in the case."""

    def meets(names: dict[str, object]) -> bool:
        node = _ByNumber(trace).visit(expressions.parse(text))  # it makes symbols, for this path
        return all(expressions.evaluate(part, names) for part in expressions.conjuncts(node))

    tree = trace.explore(meets, case)
    tree = _only_leaf(text, tree, trace)
    inside = [case.facts for case, holds in leaves(tree, trace.logic.case()) if holds]
    if not inside:
        raise InputError(f"No state meets `{text}`. {_states(trace)} Widen the region.")
    state = set(trace.variables)
    if len(inside) > 1 and (hull := _hull(trace, tree, case)) is not None:
        inside = [hull]
    if len(inside) > 1 or any(
        sum(not state.isdisjoint(Poly.of(v).names) for v in m) > 1
        or any(not state.isdisjoint(call.argument.names) for call in fact.body.calls)
        for fact in inside[0]
        for m in fact.body.terms
    ):
        raise InputError(f"`{text}` must be linear inequalities joined by `and`. Split it up.")
    return tuple(case.without_repeats(inside[0]))


def _hull(trace: Trace, tree: Tree[bool], case: Case) -> list[Inequality] | None:
    """The leaves that hold as one convex set, if they are one, as neighbouring labels are."""
    found = [(own.facts, bool(holds)) for own, holds in leaves(tree, trace.logic.case())]
    tests = [f if holds else trace.logic.negation(f) for facts, holds in found for f in facts]
    inside = [case.given(*facts) for facts, holds in found if holds]
    hull = [fact for fact in dict.fromkeys(tests) if all(own.implies(fact) for own in inside)]
    outside = (case.given(*hull, *facts) for facts, holds in found if not holds)
    return None if any(own.possible for own in outside) else hull


def require_order(trace: Trace, name: str) -> None:
    labels = trace.labels.get(name, ())
    if not all(isinstance(x, bool) or is_number(x) for x in labels):
        enum = any(isinstance(x, Enum) for x in labels)
        raise InputError(
            f"{name} takes the values {[*map(typed, labels)]}, which have no order. To give them "
            f"one, {'make the Enum an' if enum else 'use numbers or an'} IntEnum. To name one, "
            f"write `{name} == {typed(labels[0])!r}`."
        )


def _number(trace: Trace, name: str, value: object) -> int | None:
    """The coordinate of a label or an IntEnum's member, as it is typed or as it is printed."""
    value = value.poly.constant if isinstance(value, Symbol) else value
    known = enumerate(trace.labels[name]) if name in trace.labels else ()
    pairs = [*known, *((int(member), member) for member in trace.members.get(name, ()))]
    spellings = (
        lambda x: rational(x) if isinstance(x, float) and abs(x) < math.inf else typed(x),
        lambda x: x.name if isinstance(x, Enum) else str(x),
        lambda x: value_of(str(x)),
        str,
    )
    return next((k for spelt in spellings for k, x in pairs if spelt(x) == value), None)


class _ByNumber(ast.NodeTransformer):
    """A condition, with the labels that it names as their coordinates."""

    def __init__(self, trace: Trace):
        self.trace = trace

    def _symbol(self, name: str) -> ast.expr:
        return ast.Constant(symbol(Poly.of(name)))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name(f), [ast.Name(x)]) if f == NUMBER and x in self.trace.labels:
                return self._symbol(x)
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        trace, sides = self.trace, [node.left, *node.comparators]
        names = [own.id for own in sides if isinstance(own, ast.Name)]
        labelled = [name for name in names if name in trace.labels]
        if not all(isinstance(op, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for op in node.ops):
            for name in labelled:
                require_order(trace, name)
        elif labelled and len(sides) == 2 and expressions.names_in(node) == labelled:
            sides = [self._side(labelled[0], own) for own in sides]
        for name in (name for name in names if name in trace.members):
            for own in (own for side in sides for own in (side, *getattr(side, "elts", ()))):
                if isinstance(own, ast.Constant) and isinstance(own.value, str):
                    own.value = int(_coordinate(trace, name, own.value).constant)
        return self.generic_visit(ast.Compare(sides[0], node.ops, sides[1:]))

    def _side(self, name: str, node: ast.expr) -> ast.expr:
        if isinstance(node, ast.List | ast.Tuple):
            return ast.List([self._side(name, own) for own in node.elts])
        if isinstance(node, ast.Name):
            return self._symbol(name)
        if expressions.names_in(node):
            raise InputError(f"Compare {name} with a label, and not with `{ast.unparse(node)}`.")
        number = _number(self.trace, name, expressions.evaluate(node, {}))
        return ast.Constant(-1 if number is None else number)


def _states(trace: Trace) -> str:
    bounds = [str(fact) for fact in trace.inside if fact.body.names.isdisjoint(trace.labels)]
    bounds += [f"{x} in {[*map(typed, own)]}" for x, own in trace.labels.items()]
    return f"The states have {', '.join(bounds)}." if bounds else "Every whole point is a state."


def read_constant(trace: Trace, text: str) -> Poly:
    """A polynomial in the parameters."""
    node = expressions.parse(text)
    tree = trace.explore(lambda names: poly_of(expressions.evaluate(node, names)), trace.case)
    poly = _only_leaf(text, tree, trace)
    if not isinstance(poly, Poly) or poly.calls or not poly.names <= trace.scope.parameters:
        raise InputError(f"`{text}` must be a number, or a polynomial in the parameters.")
    return poly


def read_inequality(trace: Trace, text: str, region: Sequence[Inequality]) -> Lemma:
    """Its own `where` pins each variable that is a number in every V."""
    functions = {*trace.logic.functions}
    poly, points = _sides(trace, text)
    if functions != {*trace.logic.functions}:
        raise InputError(f"`{text}` has a power that the model lacks. Bound it by a polynomial.")
    shape = InputError(
        f"`{text}` must be linear in V, with coefficients that are free of the state and sum to 0. "
        "Each argument of V is a whole number, or a variable plus a whole number."
    )
    marks = [f"#{j}" for j in range(len(points))]
    constant = poly.substitute(dict.fromkeys(marks, ZERO))
    weights = [poly.substitute(dict.fromkeys(marks, ZERO) | {m: ONE}) - constant for m in marks]
    linear = poly == constant + total(w * Poly.of(m) for w, m in zip(weights, marks, strict=True))
    if not linear or total(weights) or any(w.names & {*trace.variables} for w in weights):
        raise shape
    if poly.names & trace.scope.removed:
        raise InputError(f"`{text}` names a cap that is removed. Name it in an assumption too.")
    columns, where = [], []
    for name, column in zip(trace.variables, zip(*points, strict=True), strict=True):
        base = Poly.of(name)
        if all(x.is_constant for x in column):
            if name in constant.names.union(*(fact.body.names for fact in region)):
                raise InputError(
                    f"In `{text}`, {name} has a value in every V. Leave it out of the rest of "
                    "the inequality, and out of its region."
                )
            where += [trace.logic.inequality((base - column[0]) * k) for k in (1, -1)]
            base = column[0]
        bodies = [ZERO, Poly.of(name)]
        if name not in trace.labels:
            bodies += [Poly.of(other) for other in trace.variables if other not in trace.labels]
        if not all(x - x.constant in bodies and type(x.constant) is int for x in column):
            raise shape
        pinned = (int(x.constant - base.constant) for x in column)
        columns.append([*pinned] if base.is_constant else offset_of([name] * len(column), column))
    sign = -1 if trace.rewards else 1
    terms = collected(zip((w * sign for w in weights), zip(*columns, strict=True), strict=True))
    mapped = [k.poly for _, offset in terms for k in offset if type(k) is To]
    pins = {name for fact in where for name in fact.body.names}
    if not terms or is_held(terms[0][1]) or is_mapped(terms[0][1]):
        raise shape
    if any(poly.names & pins for poly in mapped):
        raise shape
    return Lemma(terms, constant, tuple(where))


def _sides(trace: Trace, text: str) -> tuple[Poly, tuple[Point, ...]]:
    """The greater side less the other, with #j for V at the j-th point; and those points."""
    node = expressions.parse(text)
    if not (isinstance(node, ast.Compare) and [*map(type, node.ops)] in ([ast.GtE], [ast.LtE])):
        raise InputError(f"`{text}` must compare two sides with >= or <=.")
    _require_labels_alone(trace, node)

    def gap(names: dict[str, object]) -> tuple[Poly, tuple[Point, ...]]:
        points: list[Point] = []

        def V(*values: object, **named: object) -> object:
            own = dict(zip(trace.variables, values, strict=False))
            whole = len(values) == len(trace.variables) and not named
            if (values and not whole) or not set(named) <= set(trace.variables):
                raise InputError(f"V takes the variables {', '.join(trace.variables)}.")
            own = {x: names[x] for x in trace.variables} | own | named
            points.append(tuple(_coordinate(trace, *pair) for pair in own.items()))
            return symbol(Poly.of(f"#{len(points) - 1}"))

        known = names | {"V": V}
        if trace.labels:
            known = {AFTER: operator.add, NUMBER: operator.pos} | known
        sides = (expressions.evaluate(side, known) for side in (node.left, *node.comparators))
        found = poly_of(next(sides) - next(sides)) * (1 if isinstance(node.ops[0], ast.GtE) else -1)
        return cleared(found, denominators([found])), tuple(points)

    found = _only_leaf(text, trace.explore(gap, known_of_x(trace, text), numbered=True), trace)
    if isinstance(found, Fork):
        raise InputError(
            f"`{text}` takes several forms, as min, max and abs do. State each with its `where`."
        )
    return found


def _is_numbered(trace: Trace, name: str) -> bool:
    """Whether its coordinate is not its value, as that of a count or a bool is."""
    return name in trace.labels and [*trace.labels[name]] != [*range(len(trace.labels[name]))]


def _require_labels_alone(trace: Trace, node: ast.expr) -> None:
    alone = [
        x for call in _calls(node) for x in (*call.args, *(own.value for own in call.keywords))
    ]
    for own in ast.walk(node):
        if isinstance(own, ast.Call) and ast.unparse(own.func) in (AFTER, NUMBER):
            alone += own.args[:1]
        if isinstance(own, ast.Name) and _is_numbered(trace, own.id) and own not in alone:
            raise InputError(
                f"{own.id} holds labels, so an inequality cannot compute with it. Give V the "
                f"variable itself, or one of {[*map(typed, trace.labels[own.id])]}."
            )


def _coordinate(trace: Trace, name: str, value: object) -> Poly:
    own = getattr(value, "poly", None)
    if own is not None and not own.is_constant:
        return own
    if name not in trace.labels and not (name in trace.members and isinstance(value, str)):
        return poly_of(value)
    if (number := _number(trace, name, value)) is None:
        labels = [*map(typed, trace.labels.get(name, ()))] or [x.name for x in trace.members[name]]
        raise InputError(f"{name} is never {value!r}; it takes the values {labels}.")
    return Poly.of(number)
