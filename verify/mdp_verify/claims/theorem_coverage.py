"""Whether a theorem covers a claim: its model, its caps, its whole domain and its criterion."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Case, Poly, Trace, leaves, trace
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.logic import Logic
from mdp_core.symbolic.parameters import Setting
from mdp_core.symbolic.paths import Raised, Scope, current, explore
from mdp_core.symbolic.symbols import Symbol, is_number, poly_of, symbol
from mdp_verify.claims.domains import as_domains
from mdp_verify.claims.for_all import ForAll
from mdp_verify.formulas.formula import formula
from mdp_verify.proofs import certificates
from mdp_verify.proofs.certification import accepted
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.conjectures import read_conjecture
from mdp_verify.proofs.prove import TIME_LIMIT, family_of
from mdp_verify.proofs.prover import Prover
from mdp_verify.proofs.results import Proofs
from mdp_verify.properties.comparisons import equal
from mdp_verify.verdict import Doubt, ProofNote, Verdict

_shared: dict[tuple[ForAll, str], tuple[Trace, Proofs]] = {}  # claims may share a theorem
_settled_formulas: set[tuple[ForAll, str]] = set()


class _Uncovered(Exception):
    pass


@interruptible()
def with_proofs(
    verdict: Verdict, domain: Mapping[str, object], theorems: Sequence[ForAll]
) -> Verdict:
    """A verdict that holds, made "proved" if one of the theorems covers the claim."""
    for theorem in theorems:
        try:
            if theorem.formulas:
                note = ProofNote(_formulas(theorem, domain))
                verdict = replace(verdict, evidence="proved").noting(note)
                continue
            proofs = _proofs(theorem, domain)
        except _Uncovered as why:
            verdict = verdict.noting(Doubt(f"Not proved: {why}"))
            continue
        shown = [own.theorems[0] for own in proofs]
        scope = proofs[0].scope.partition("\n")[0].replace("For ", "Proved for ", 1)
        scope += f" It is about the states with {theorem.where}." * bool(theorem.where)
        others = " So too for the domain's other lengths and fixed values." * (len(proofs) > 1)
        if all(own.finite or (theorem.discounted and own.bounded_below) for own in shown):
            verdict = replace(verdict, evidence="proved").noting(ProofNote(scope + others))
        else:
            criteria = str(proofs[0].criteria).removeprefix("This holds")
            start = "With no cap, it" if theorem.uncapped else "It"
            verdict = verdict.noting(ProofNote(f"{start} is proved{criteria}"))
    return verdict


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
class _Part:
    """A part of the domain on which the fixed values, and the lengths of lists, are the same."""

    case: Case
    arguments: dict[str, Any]


def _proofs(theorem: ForAll, domain: Mapping[str, object]) -> list[Proofs]:
    family, _ = family_of(theorem.family)
    caps = list(dict.fromkeys(family.caps.values()))
    kept = [] if theorem.uncapped else [c for c in caps if c not in Setting.names(theorem.assume)]
    assume = [*theorem.assume, *(f"{cap} >= 1" for cap in kept)]
    found: dict[Any, Proofs] = {}
    for values, own in _parts(theorem, assume, domain):
        if (key := (theorem, repr(values))) not in _shared:
            traced = trace(family, assume, values)
            _shared[key] = traced, _proved(theorem, traced)
        traced, found[key] = _shared[key]
        _require_assumptions(traced.setting, traced.variables, own)
    return list(found.values())


def _formulas(theorem: ForAll, domain: Mapping[str, object]) -> str:
    """A note on where the theorem's formulas are proved, if that is all over the domain."""
    family, _ = family_of(theorem.family)
    for values, own in _parts(theorem, theorem.assume, domain):
        _require_assumptions(Setting(family, theorem.assume, values), (), own)
        if (key := (theorem, repr(values))) in _settled_formulas:
            continue
        for of, printed in theorem.formulas.items():
            verdict = equal(formula(family, of, theorem.assume, values=values), printed)
            if not verdict.holds:
                raise _Uncovered(" ".join(str(verdict).split()))
        _settled_formulas.add(key)
    conditions = " and ".join(text for text in theorem.assume if not text.isidentifier())
    return f"Derived and proved with no cap{f', wherever {conditions}' * bool(conditions)}."


def _parts(
    theorem: ForAll, assume: Sequence[str], domain: Mapping[str, object]
) -> Iterator[tuple[dict[str, object], _Part]]:
    """Each part of the domain, with the values that the family takes there."""
    family, _ = family_of(theorem.family)
    caps, named = family.caps.values(), Setting.names(assume)

    def part() -> _Part:
        unknowns, drawn = _Unknowns(), {}  # type: ignore[var-annotated]
        for name, own in as_domains(domain).items():
            drawn[name] = own.in_symbols(unknowns, drawn)
        given = theorem.arguments(**drawn)
        for cap in set(caps) & set(given) - named:
            current().stop(
                _Uncovered(f"the claim gives {cap} a value, and the theorem has no cap.")
            )
        arguments = {name: v if name in named else _settled(v) for name, v in given.items()}
        return _Part(current().case, arguments)

    everywhere = Logic(set()).case()
    tree = explore(Scope(everywhere, frozenset(), frozenset()), everywhere, part)
    for _, own in leaves(tree, everywhere):
        if isinstance(own, Raised):
            raise InputError(f"The claim's parameters do not give the family's. {own}")
        assert isinstance(own, _Part)
        values = {
            name: _blank(value) if name in named else value
            for name, value in own.arguments.items()
            if not (name in named and callable(family.defaults.get(name)))
        }
        yield values, own


def _settled(value: object) -> object:
    """A parameter that is no symbol of the theorem takes each of its values in turn."""
    if isinstance(value, list | tuple):
        return [*map(_settled, value)]
    if not isinstance(value, Symbol):
        return value
    if not current().case.logic.is_whole(value.poly):
        current().stop(
            _Uncovered("the assumptions leave fixed a parameter that the domain varies.")
        )
    return int(value)


def _blank(value: object) -> object:
    return [*map(_blank, value)] if isinstance(value, list | tuple) else None


def _entries(name: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, list | tuple | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(f"{name}[{key!r}]", item)
    else:
        yield name, value


def _require_assumptions(setting: Setting, variables: Sequence[str], part: _Part) -> None:
    arguments, case, logic = setting.family.defaults | part.arguments, part.case, part.case.logic
    at = {
        path: poly_of(value)
        for name in setting.named
        for path, value in _entries(name + "_" * (name in variables), arguments[name])
    }
    for name in setting.whole & set(at):
        if not logic.is_whole(at[name]):
            raise _Uncovered(f"the theorem is about whole {name}, and the domain is not.")
    for clause in setting.clauses:
        if not any(case.implies(logic.moved(fact, at)) for fact in clause):
            raise _Uncovered(f"the domain does not ensure that {' or '.join(map(str, clause))}.")
    for name, shapes in setting.unknown.items():  # the domain gives a table of its values
        table = arguments[name]
        rises = isinstance(table, list) and all(
            case.nonnegative(poly_of(b) - poly_of(a)) for a, b in pairwise(table)
        )
        if shapes != ("nondecreasing",) or not rises:
            raise _Uncovered(f"the domain does not ensure that {name} is {' and '.join(shapes)}.")


def _proved(theorem: ForAll, traced: Trace) -> Proofs:
    """From a stored certificate if there is one for exactly this, and else by a search."""
    texts = (
        theorem.properties(traced.variables) if callable(theorem.properties) else theorem.properties
    )
    wanted = [read_conjecture(traced, text, theorem.where) for text in texts]
    if not wanted:
        raise InputError("ForAll needs at least one property.")
    model = certificates.model_data(traced)
    asked = [model, [certificates.property_data(traced, own) for own in wanted]]
    key = json.dumps(asked, sort_keys=True)
    name = f"{traced.setting.family.name}-{hashlib.sha256(key.encode()).hexdigest()[:10]}.json.gz"
    path = Path(theorem.stored, name) if theorem.stored else None
    if path and path.is_file():
        with suppress(Invalid, LookupError, TypeError):  # a damaged one is sought again
            stored = certificates.read_certificate(path)
            if [stored["model"], [own["property"] for own in stored["theorems"]]] == asked:
                proofs = Proofs(accepted(stored, traced, texts, theorem.where), model, stored)
                if proofs:
                    return proofs
    prover = Prover(traced, (), TIME_LIMIT)
    proofs = prover.report(wanted, [prover.settle(own) for own in wanted], texts, theorem.where)
    if not proofs:
        raise _Uncovered(" ".join(str(next(own for own in proofs if not own)).split()))
    if path:
        with suppress(InputError):  # the folder is missing, or read-only
            proofs.save(path)
    return proofs
