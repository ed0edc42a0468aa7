"""A family's rows as rational functions of one parameter, piece by piece."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from flint import fmpq, fmpq_poly

from mdp_core.model import Family
from mdp_core.model.description import Description, Joint
from mdp_core.model.kinds import BuiltModel, in_continuous_time
from mdp_core.model.states import State
from mdp_core.parametric.audit import difference
from mdp_core.parametric.pieces import ModelPiece, ParametricRows
from mdp_core.runtime.errors import InputError, ModelError, TooLargeError
from mdp_core.runtime.numbers import Number
from mdp_core.runtime.rationals import exact_discount, to_fraction, to_rational
from mdp_core.second_opinion.reached import NoModel, Reached, described
from mdp_core.symbolic import Inequality, Poly, TraceError
from mdp_core.symbolic.decision_trees import leaf_where
from mdp_core.symbolic.parameters import Setting, exactly
from mdp_core.symbolic.paths import Raised, explore
from mdp_core.symbolic.polynomials import Call, total
from mdp_core.symbolic.rational_functions import (
    VARIABLE,
    Parametrised,
    RationalFunction,
    Univariate,
    as_function,
    at,
)
from mdp_core.symbolic.symbols import RECIPROCAL, poly_of, symbol

SYMBOL = "parameter_"
_AUDITED = 50_000  # tuned: outcomes of a piece, which is all of them in most models
MOST_STATES = 3_000  # tuned: the functions' degree grows with the states, and minutes become hours


class Parametric:
    """A family with all but one of its parameters fixed, and its caps kept.

    `near` is a value that the family takes, and `within` are assumptions on `SYMBOL`.
    """

    def __init__(
        self,
        family: Callable[..., BuiltModel],
        name: str,
        values: Mapping[str, object],
        discount: Number | None,
        discount_rate: Number | None,
        near: Number,
        within: Sequence[str] = (SYMBOL,),
        most_states: int = MOST_STATES,
    ):
        self.family = Family.of(family)
        self.name, self.values, self._most_states = name, dict(values), most_states
        self.discount, self.discount_rate = discount, discount_rate
        # If the family uniformises its own model, a discount is for one step of it.
        sample = self.made(near)
        self._stepwise = discount is not None and not in_continuous_time(sample)
        self._setting = Setting(_one_symbol(self.family, name, values), within, {})
        self.scope = self._setting.scope()
        self._tree = explore(self.scope, self.scope.assumed, self._read)
        self._pieces: dict[int, ModelPiece] = {}

    def made(self, value: Number) -> BuiltModel:
        """The user's own model at a number."""
        return self.family(**changed(self.family, self.values, self.name, value))

    def audit(self, piece: ModelPiece, rows: ParametricRows, x: fmpq) -> None:
        """Refuse a function that takes a symbol for something else than a number. `rows` are those
        of the piece at x."""
        if piece.audited or to_fraction(x) != (value := float(x)):
            return
        piece.audited = True
        arguments = changed(self.family, self.values, self.name, value)
        try:
            reached = Reached(described(self.family, arguments, None), _AUDITED)
            fault = difference(rows, float(at(piece.rate, x)), reached)
        except NoModel as error:
            fault = str(error).rstrip(".")
        if fault:
            raise TraceError(
                f"{self.family.name} cannot be traced in {self.name}. At {value:.9g}, {fault}. The "
                "function may test a number's type or identity, or keep results between calls: "
                "remove that, or use a sweep."
            )

    def _read(self) -> _Leaf:
        joint = self._setting.described(self._setting.symbolic())
        tables = [_explored(part, self._most_states) for part in joint.components]
        rate = None
        if joint.components[0].timed:
            rate = Poly.of(1)  # any will do but for a discount by the step
            if self._stepwise:
                rates = {
                    total(w for w, _ in row[0])
                    for own in tables[0].values()
                    for row in own.values()
                }
                rate = poly_of(max(map(symbol, sorted(rates, key=str))))
        return _Leaf(joint, tables, rate)

    def function(self, poly: Poly) -> Parametrised:
        found = poly.mapped(lambda c: as_function(to_rational(c)), self._factor)
        return found.above[0] if found.above.is_constant() and found.below.is_one() else found

    def _factor(self, name: str) -> Univariate:
        if not isinstance(name, Call):
            return VARIABLE
        if name.function == RECIPROCAL:
            return 1 / as_function(self.function(name.argument))
        known = self.scope.assumed.logic.functions[name.function]
        base, power = (known.base, name.argument) if known.base else (name.argument, known.exponent)
        if power is None or not power.is_constant or power.constant % 1:
            raise InputError(
                f"{self.name} does not enter the model rationally: it is in a power with the "
                f"exponent {str(power).replace(SYMBOL, self.name)}. "
                "Make that power the parameter, or use a sweep."
            )
        return as_function(self.function(base)) ** int(power.constant)

    def piece(self, x: fmpq) -> tuple[ModelPiece | str, list[fmpq_poly]]:
        """The piece at x, or why the family refuses x; and polynomials whose roots may end it."""
        point = {SYMBOL: to_fraction(x)}
        ends = [self.function(fact.poly) for clause in self._setting.clauses for fact in clause]
        if not all(any(fact.holds(point) for fact in clause) for clause in self._setting.clauses):
            return "the family refuses it", _polynomials(ends)

        def holds(test: Inequality) -> bool:
            ends.append(self.function(test.poly))
            return (value := at(ends[-1], x)) > 0 or (not value and not test.strict)

        tree = leaf_where(self._tree, holds)
        if isinstance(tree, Raised):
            return str(tree), _polynomials(ends)
        assert isinstance(tree, _Leaf)
        if id(tree) not in self._pieces:
            self._pieces[id(tree)] = self._assembled(tree)
        piece = self._pieces[id(tree)]
        return piece, _polynomials([*ends, *piece.chances])

    def _assembled(self, leaf: _Leaf) -> ModelPiece:
        joint, known = leaf.joint, dict[Poly, Any]()

        def number(poly: Poly) -> Parametrised:
            if poly not in known:
                known[poly] = self.function(poly)
            return known[poly]

        if math.prod(map(len, leaf.tables)) > self._most_states:
            raise _too_large(self._most_states)
        states = list(product(*leaf.tables))
        place = {state: s for s, state in enumerate(states)}
        sign = -1 if joint.components[0].rewards else 1
        named = [s if joint.coupled else s[0] for s in states]
        model = ParametricRows(named, [], [], [], [], exact_discount(self.discount))
        if leaf.rate is not None and not self._stepwise and (self.discount or self.discount_rate):
            fading = self.discount_rate or -math.log(self.discount or 1)
            model.factor = 1 / (1 + to_rational(fading))
        elif self.discount_rate is not None:
            raise InputError("discount_rate is for models in continuous time. Give discount=.")
        for s, state in enumerate(states):
            first = len(model.rows)
            offers = [table[own] for table, own in zip(leaf.tables, state, strict=True)]
            for action in product(*offers):
                if not all(budget.admits(action) for budget in joint.budgets):
                    continue
                own = [offer[a] for offer, a in zip(offers, action, strict=True)]
                row: dict[int, Any] = {}
                for weights, after in _joint_moves(state, own, leaf.rate is not None):
                    row[place[after]] = row.get(place[after], 0) + math.prod(map(number, weights))
                if leaf.rate is not None:
                    row = {t: rate / number(leaf.rate) for t, rate in row.items() if t != s}
                    row[s] = fmpq(1) - sum(row.values())
                elif sum(row.values()) != 1:
                    raise ModelError(
                        f"In {model.states[s]!r}, the probabilities do not sum to 1 "
                        f"for every {self.name}."
                    )
                model.rows.append({t: p for t, p in row.items() if p})
                model.cost.append(sign * number(total(cost for _, cost in own)))
                model.keys.append(action if joint.coupled else action[0])
            model.choices.append(range(first, len(model.rows)))
        chances = {
            w
            for table in leaf.tables
            for own in table.values()
            for moves, _ in own.values()
            for w, _ in moves
        }
        poles = [
            RationalFunction(f.below * f.below)
            for f in known.values()
            if type(f) is RationalFunction
        ]
        rate = 1 if leaf.rate is None else number(leaf.rate)
        return ModelPiece(model, [*(as_function(number(w)) for w in chances), *poles], rate)


def _joint_moves(state: tuple[State, ...], own: list[Any], timed: bool) -> Iterator[Any]:
    """The weights to multiply, and the next state. In continuous time one component moves."""
    if not timed:
        yield from (zip(*moves, strict=True) for moves in product(*(moves for moves, _ in own)))
    for k, (moves, _) in enumerate(own if timed else ()):
        yield from (((rate,), (*state[:k], after, *state[k + 1 :])) for rate, after in moves)


@dataclass(eq=False)
class _Leaf:
    joint: Joint
    tables: list[dict[Any, dict[Any, Any]]]  # by component, state and action: moves, and the cost
    rate: Poly | None


def _polynomials(functions: list[Parametrised]) -> list[fmpq_poly]:
    own = (f for f in functions if type(f) is RationalFunction)
    return [poly for f in own for poly in (f.above, f.below) if poly.degree() > 0]


def _too_large(most: int) -> TooLargeError:
    return TooLargeError(
        f"Intervals of a parameter take up to {most:,} states. Lower the caps, or use a sweep."
    )


def _explored(description: Description, most: int) -> dict[Any, dict[Any, Any]]:
    """The rows of every state that is reached for some value of the parameter."""
    waiting = list(dict.fromkeys([*description.starts, *description.states]))
    table: dict[Any, dict[Any, Any]] = {state: {} for state in waiting}
    for state in waiting:
        if len(waiting) > most:
            raise _too_large(most)
        for action in description.offered(state):
            moves, cost = [], total(map(poly_of, description.running(state, action).values()))
            for weight, target, parts in description.outcomes(state, action):
                if weight := poly_of(weight):
                    moves.append((weight, target))
                    cost += weight * total(map(poly_of, parts.values()))
                    if target not in table:
                        table[target] = {}
                        waiting.append(target)
            table[state][action] = moves, cost
    return table


def changed(
    family: Family[Any], values: Mapping[str, Any], name: str, value: object
) -> dict[str, object]:
    """The values with one parameter changed, or one entry of a list, as in "rates[0]"."""
    stem, _, rest = name.partition("[")
    if stem not in family.signature.parameters and stem not in values:
        raise InputError(
            f"{family.name} has no parameter {stem!r}; "
            f"it has {', '.join(family.signature.parameters)}."
        )
    if not rest:
        return dict(values) | {name: value}
    try:
        entries = list((family.defaults | dict(values))[stem])
        entries[int(rest.removesuffix("]"))] = value
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(
            f"{stem} has no entry such as {name}. Give the list a value first."
        ) from None
    return dict(values) | {stem: entries}


def _one_symbol(family: Family[Any], name: str, values: Mapping[str, object]) -> Family[Any]:
    """The family as a function of `parameter_` alone, with the other floats read as typed."""

    def alone(parameter_: object = 0.5) -> object:
        return family.function(
            **changed(family, exactly(family.defaults | dict(values)), name, parameter_)
        )

    alone.__name__ = family.name
    return Family(alone)
