"""Choose the instances, and try each statement on them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction
from itertools import islice
from random import Random
from typing import Any

from mdp_core.model.description import Joint
from mdp_core.model.states import State, filled, leaves
from mdp_core.runtime.deadline import on_time
from mdp_core.second_opinion.parameters import off_the_ends, spread_out
from mdp_core.second_opinion.reached import NoModel, Reached
from mdp_core.second_opinion.reading import Names
from mdp_verify.proofs.second_opinion.ceilings import CEILINGS, is_endless, under
from mdp_verify.proofs.second_opinion.scope import PrintedScope
from mdp_verify.proofs.second_opinion.sentences import ANYWHERE, Statement
from mdp_verify.proofs.second_opinion.value_iteration import (
    Disagreement,
    Point,
    Solved,
    View,
    numbering,
)

_OUTCOMES = 300  # tuned: that are searched in an instance, times the square of its variables' count
_MOST_OUTCOMES = 4_000
_UNDER_A_CEILING = 2_500
_DEPTH = 40  # tuned: steps from the start, which leaves room for the longest horizon
_FURTHER = 12  # tuned: times as many of each, where a statement has not yet said anything
_DOUBLINGS = 200  # of the uniformisation rate, which is more than floats can tell apart
Hint = tuple[Names, Sequence[Point]]
"""Parameters, and the values of the variables in some states, of which a statement speaks."""


@dataclass(frozen=True)
class TheoremSubject:
    """What the theorems are about. `model` takes the `arguments` that a point gives.

    In continuous time, what is proved of value iteration holds at each rate that is `fast_enough`.
    """

    model: Callable[[dict[str, Any]], Joint]
    arguments: Callable[[Names], dict[str, Any]]
    fast_enough: Callable[[Names, Fraction], bool]


@dataclass(frozen=True)
class Silence:
    """A statement compared no states that were reached in the instances that were `tried`."""

    tried: Sequence[Solved]
    determined: str | None  # a variable of the statement that changes there, but never alone
    places: Sequence[Hint]
    left: frozenset[str]


class SecondOpinion:
    """`seeds` are points of the parameters. They, and all hints, are only proposals."""

    def __init__(self, subject: TheoremSubject, scope: PrintedScope, seeds: Iterable[Names]):
        self.subject, self.scope, self._rng = subject, scope, Random(0)
        self._most = min(_OUTCOMES * len(scope.variables) ** 2, _MOST_OUTCOMES)
        points = [*{str(point): point for point in self._points(iter(seeds))}.values()]
        self.instances = [solved for point in points if (solved := self._solved(point))]

    def _allowed(self, seed: Names) -> dict[str, object] | None:
        scope = self.scope
        if any(seed.get(name) is None for name in scope.symbols):
            return None
        point = {name: seed[name] for name in (*scope.symbols, *scope.functions) if name in seed}
        if all(name in point for name in scope.functions) and scope.allows(point):
            return point
        return next(scope.with_examples(point, self._rng), None)

    def _points(self, seeds: Iterator[Names]) -> Iterator[Names]:
        """Two seeds, and four points that the printed assumptions alone allow."""
        scope, rng = self.scope, self._rng
        allowed = [*islice(filter(lambda x: x is not None, map(self._allowed, seeds)), 2)]
        for k, seed in enumerate(allowed):
            assert seed is not None
            yield seed
            for point in islice(
                spread_out(seed, scope.symbols, scope.whole, scope.allows, rng), 0 if k else 4
            ):
                yield next(scope.with_examples(point, rng), point)

    def _solved(self, point: Names, times: int = 1, roots: Sequence[Point] = ()) -> Solved | None:
        """None if the function refuses these numbers, as one that insists on floats may."""
        on_time()
        try:
            joint = self.subject.model(arguments := self.subject.arguments(point))
            starts = [_state(joint, own) for own in roots] or None
            if is_endless(joint):
                lower, solved = (
                    Solved(
                        Reached(under(joint, own), _UNDER_A_CEILING, starts),
                        self.scope,
                        point,
                        arguments,
                        1,
                    )
                    for own in CEILINGS
                )
                solved.keep_what_agrees(lower)
                return solved
            reached = Reached(joint, times * self._most, starts, times * _DEPTH)
            rate = self._rate(point, reached.fastest) if reached.timed else 1.0
            return Solved(reached, self.scope, point, arguments, rate) if reached.searched else None
        except (NoModel, Disagreement) as error:
            raise Disagreement(f"{_at(point)}{error}") from None
        except (ValueError, TypeError, LookupError, ArithmeticError, AssertionError):
            return None

    def _rate(self, point: Names, fastest: float) -> float:
        rates = [Fraction(fastest or 1) * 2**k for k in range(1, _DOUBLINGS)]
        return float(next((r for r in rates if self.subject.fast_enough(point, r)), rates[0]))

    def confirm(self, statement: Statement, hints: Sequence[Hint]) -> Silence | None:
        """Raise a `Disagreement`; or give None, if it holds and speaks of reached states."""
        left, tried = set(statement.along), list(self.instances)
        for solved in self.instances:
            left -= _compared(statement, solved)
        if not left:
            return None
        places = [(point, hint[1]) for hint in hints for point in self._near(statement, *hint)]
        points = [*(own.point for own in self.instances[:1]), *(point for point, _ in places)]
        for solved in filter(None, (self._solved(point, _FURTHER) for point in points)):
            tried.append(solved)
            if not (left := left - _compared(statement, solved)):
                return None
        determined = (name for name in sorted(left - {ANYWHERE}) if _is_determined(name, tried))
        return Silence(tried, next(determined, None), places, frozenset(left))

    def confirm_unreached(self, statement: Statement, silence: Silence) -> None:
        """Try it around the hints' own states. Raise a `Disagreement` unless it holds there."""
        left = silence.left
        for point, states in silence.places:
            solved = self._solved(point, roots=states)
            if solved and not (left := left - _compared(statement, solved)):
                return
        raise Disagreement(f"“{statement.text}” No states were found of which it says anything.")

    def _near(self, statement: Statement, hint: Names, states: Sequence[Point]) -> Iterator[Names]:
        """The hint with ordinary numbers, since its own are often 0; and then itself."""
        scope = self.scope
        sizes = {name: hint.get(name) for name in scope.whole}
        mixed = [{**own.point, **sizes} for own in self.instances[1:2]]
        found = [own for own in map(self._allowed, [*mixed, hint]) if own is not None]
        legends = {name: [*own.values()] for name, own in scope.labels.items()}
        points = [*map(numbering(scope), states)]

        def in_region(point: Names) -> bool:
            return statement.admits(View(scope.variables, [], point, legends), points)

        for own in found[-1:]:
            kept = in_region(own)

            def allowed(point: Names, kept: bool = kept) -> bool:
                return scope.allows(point) and (not kept or in_region(point))

            reals = [name for name in scope.symbols if name not in scope.whole]
            found.insert(-1, off_the_ends(own, reals, allowed))
        return iter({str(point): point for point in found}.values())


def _compared(statement: Statement, solved: Solved) -> set[str]:
    on_time()
    try:
        return statement.tried_on(solved)
    except Disagreement as error:
        raise Disagreement(f"“{statement.text}” {_at(solved.point)}{error}") from None


def _is_determined(name: str, instances: Sequence[Solved]) -> bool:
    """Whether it changes, but never alone."""
    views = [own.printed for own in instances]
    changes = any(len({x[v.variables.index(name)] for x in v.points}) > 1 for v in views)
    return changes and not any(own.lines(name, own.inside) for own in instances)


def _state(joint: Joint, values: Point) -> tuple[State, ...]:
    template = tuple(own.starts[0] for own in joint.components)
    kinds = [
        type(x) if isinstance(x, Enum) and isinstance(x, int) else None for x in leaves(template)
    ]
    return tuple(filled(template, (k(x) if k else x for k, x in zip(kinds, values, strict=True))))


def _at(point: Names) -> str:
    return f"At {', '.join(f'{name}={x}' for name, x in point.items())}. " * bool(point)
