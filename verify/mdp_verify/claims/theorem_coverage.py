"""Whether a theorem covers a claim: its model, its caps, its whole domain and its criterion."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mdp_core.runtime.errors import InputError
from mdp_core.symbolic import Trace, trace
from mdp_core.symbolic.interrupts import interruptible
from mdp_core.symbolic.parameters import Setting
from mdp_verify.claims.domain_coverage import (
    Uncovered,
    key_of,
    over_domain,
    parts,
    require_assumptions,
)
from mdp_verify.claims.for_all import ForAll
from mdp_verify.claims.formula_coverage import formulas_note
from mdp_verify.proofs import certificates
from mdp_verify.proofs.any_system import SystemProver
from mdp_verify.proofs.certification import accepted
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.conjectures import read_conjecture
from mdp_verify.proofs.prove import TIME_LIMIT, family_of
from mdp_verify.proofs.prover import Prover
from mdp_verify.proofs.report import report
from mdp_verify.proofs.results import Proofs
from mdp_verify.verdict import Doubt, ProofNote, Verdict

_shared: dict[tuple[ForAll, Hashable], tuple[Trace, Proofs]] = {}  # claims may share a theorem


@interruptible()
def with_proofs(
    verdict: Verdict, domain: Mapping[str, object], theorems: Sequence[ForAll]
) -> Verdict:
    """A verdict that holds, made "proved" if one of the theorems covers the claim."""
    for theorem in theorems:
        try:
            if theorem.formulas:
                notes = [formulas_note(own, domain) for own in _components(theorem, domain)]
                note = ProofNote(" ".join(dict.fromkeys(notes)))
                verdict = replace(verdict, evidence="proved").noting(note)
                continue
            proofs = _proofs(theorem, domain)
        except Uncovered as why:
            verdict = verdict.noting(Doubt(f"Not proved: {why}"))
            continue
        shown = [own.theorems[0] for own in proofs]
        scope = proofs[0].scope.partition("\n")[0].replace("For ", "Proved for ", 1)
        scope += f" It is about the states with {theorem.where}." * bool(theorem.where)
        others = " So too for the domain's other lengths and fixed values." * (len(proofs) > 1)
        discounted = theorem.discounted and all(own.bounded_below for own in shown)
        if discounted or all(own.average == "proved" for own in proofs):
            verdict = replace(verdict, evidence="proved").noting(ProofNote(scope + others))
        else:
            criteria = str(proofs[0].criteria).removeprefix("This holds")
            start = "With no cap, it" if theorem.uncapped else "It"
            verdict = verdict.noting(ProofNote(f"{start} is proved{criteria}"))
    return verdict


def _components(theorem: ForAll, domain: Mapping[str, object]) -> list[ForAll]:
    """The theorem with each component's arguments. A shorter system repeats its last."""
    if not (each := theorem.each):
        return [theorem]

    def arguments(k: int, /, **drawn: object) -> Mapping[str, object]:
        return each(**drawn)[: k + 1][-1]

    counts = over_domain(domain, lambda drawn: len(each(**drawn)))
    most = max(own if isinstance(own, int) else 1 for own in counts)  # `parts` reports an error
    return [replace(theorem, each=None, arguments=partial(arguments, k)) for k in range(most)]


def _proofs(theorem: ForAll, domain: Mapping[str, object]) -> list[Proofs]:
    family, _ = family_of(theorem.family)
    caps = list(dict.fromkeys(family.caps.values()))
    kept = [] if theorem.uncapped else [c for c in caps if c not in Setting.names(theorem.assume)]
    assume = [*theorem.assume, *(f"{cap} >= 1" for cap in kept)]
    found: dict[Any, Proofs] = {}
    components = _components(theorem, domain)
    for values, own in (part for one in components for part in parts(one, assume, domain)):
        if (key := (theorem, key_of(values))) not in _shared:
            traced = trace(family, assume, values)
            _shared[key] = traced, _proved(theorem, traced)
        traced, found[key] = _shared[key]
        require_assumptions(traced.setting, traced.variables, own)
    return list(found.values())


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
    in_any_system = theorem.each is not None
    key = json.dumps(asked, sort_keys=True) + " in any system" * in_any_system
    name = f"{traced.setting.family.name}-{hashlib.sha256(key.encode()).hexdigest()[:10]}.json.gz"
    path = Path(theorem.stored, name) if theorem.stored else None
    if path and path.is_file():
        with suppress(Invalid, LookupError, TypeError):  # a damaged one is sought again
            stored = certificates.read_certificate(path)
            if [stored["model"], [own["property"] for own in stored["theorems"]]] == asked:
                proofs = Proofs(accepted(stored, traced, texts, theorem.where), model, stored)
                if proofs and proofs.theorems[0].system == (() if in_any_system else None):
                    return proofs
    prover = (SystemProver if in_any_system else Prover)(traced, (), TIME_LIMIT)
    proofs = report(prover, wanted, [prover.settle(own) for own in wanted], texts, theorem.where)
    if not proofs:
        raise Uncovered(" ".join(str(next(own for own in proofs if not own)).split()))
    if path:
        with suppress(InputError):  # the folder is missing, or read-only
            proofs.save(path)
    return proofs
