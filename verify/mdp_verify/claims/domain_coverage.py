"""Whether a claim's whole domain meets a theorem's assumptions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from fractions import Fraction
from itertools import pairwise
from types import FunctionType
from typing import Any

import numpy as np

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Case, Poly, leaves
from mdp_core.symbolic.logic import Logic
from mdp_core.symbolic.parameters import Setting
from mdp_core.symbolic.paths import Raised, Scope, current, explore
from mdp_core.symbolic.symbols import Symbol, is_number, poly_of, symbol
from mdp_verify.claims.domains import as_domains
from mdp_verify.claims.for_all import ForAll
from mdp_verify.proofs.prove import family_of


class Uncovered(Exception):
    """Why a theorem does not cover a claim."""


class _Unknowns:
    """Symbols for the numbers of a domain, on one path."""

    def __init__(self) -> None:
        self.count = 0

    def number(self, low: float, high: float, *, whole: bool = False) -> Any:
        self.count += 1
        name, run = f"{'whole' if whole else 'real'}_{self.count}", current()
        run.case.logic.whole.update([name] * whole)
        self.ascending([low, found := symbol(Poly.of(name)), high])
        return found

    def ascending(self, values: Sequence[object]) -> None:
        run = current()
        for a, b in pairwise(values):
            if is_number(a) and is_number(b) and not (gap := poly_of(b) - poly_of(a)).is_constant:
                run.case = run.case.given(run.case.logic.inequality(gap))


@dataclass(eq=False)
class Part:
    """A part of the domain on which the fixed values, and the lengths of lists, are the same."""

    case: Case
    arguments: dict[str, Any]


def over_domain(
    domain: Mapping[str, object], function: Callable[[dict[str, Any]], object]
) -> list[object]:
    """What the function gives on each path, at symbols that range over the whole domain."""

    def run() -> object:
        unknowns, drawn = _Unknowns(), dict[str, Any]()
        for name, own in as_domains(domain).items():
            drawn[name] = own.in_symbols(unknowns, drawn)
        return function(drawn)

    everywhere = Logic(set()).case()
    tree = explore(Scope(everywhere, frozenset(), frozenset()), everywhere, run)
    return [leaf for _, leaf in leaves(tree, everywhere)]


def parts(
    theorem: ForAll, assume: Sequence[str], domain: Mapping[str, object]
) -> Iterator[tuple[dict[str, object], Part]]:
    """Each part of the domain, with the values that the family takes there."""
    family, _ = family_of(theorem.family)
    caps, named = family.caps.values(), Setting.names(assume)

    def part(drawn: dict[str, Any]) -> Part:
        given = theorem.arguments(**drawn)
        for cap in set(caps) & set(given) - named:
            current().stop(Uncovered(f"the claim gives {cap} a value, and the theorem has no cap."))
        arguments = {name: v if name in named else _settled(v) for name, v in given.items()}
        return Part(current().case, arguments)

    for own in over_domain(domain, part):
        if isinstance(own, Raised):
            raise InputError(f"The claim's parameters do not give the family's. {own}")
        assert isinstance(own, Part)
        values = {
            name: _blank(value) if name in named else value
            for name, value in own.arguments.items()
            if not (name in named and callable(family.defaults.get(name)))
        }
        yield values, own


def key_of(value: object) -> Hashable:
    """Equal only for the same values, so that they may share a proof. A `repr` may omit parts."""
    kind: Any = type(value)
    if isinstance(value, np.ndarray | np.generic):
        return kind, str(value.dtype), key_of(value.tolist())
    if type(value) is dict:
        return dict, key_of([*value.items()])
    if isinstance(value, list | tuple):
        return kind, *map(key_of, value)
    if value is None or isinstance(value, int | float | str | Fraction | Enum | FunctionType):
        return kind, value
    return object()


def _settled(value: object) -> object:
    """A parameter that is no symbol of the theorem takes each of its values in turn."""
    if isinstance(value, list | tuple):
        return [*map(_settled, value)]
    if not isinstance(value, Symbol):
        return value
    if not current().case.logic.is_whole(value.poly):
        current().stop(Uncovered("the assumptions leave fixed a parameter that the domain varies."))
    return int(value)


def _blank(value: object) -> object:
    return [*map(_blank, value)] if isinstance(value, list | tuple) else None


def _entries(name: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, list | tuple | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(f"{name}[{key!r}]", item)
    else:
        yield name, value


def require_assumptions(setting: Setting, variables: Sequence[str], part: Part) -> None:
    arguments, case, logic = setting.family.defaults | part.arguments, part.case, part.case.logic
    at = {
        path: poly_of(value)
        for name in setting.named
        for path, value in _entries(name + "_" * (name in variables), arguments[name])
    }
    for name in setting.whole & set(at):
        if not logic.is_whole(at[name]):
            raise Uncovered(f"the theorem is about whole {name}, and the domain is not.")
    for clause in setting.clauses:
        if not any(case.implies(logic.moved(fact, at)) for fact in clause):
            raise Uncovered(f"the domain does not ensure that {' or '.join(map(str, clause))}.")
    for name, shapes in setting.unknown.items():  # the domain gives a table of its values
        table = arguments[name]
        rises = isinstance(table, list) and all(
            case.nonnegative(poly_of(b) - poly_of(a)) for a, b in pairwise(table)
        )
        if shapes != ("nondecreasing",) or not rises:
            raise Uncovered(f"the domain does not ensure that {name} is {' and '.join(shapes)}.")
