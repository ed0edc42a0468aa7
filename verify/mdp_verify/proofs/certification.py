"""The only place where a property is called proved: when both witnesses agree."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from fractions import Fraction
from functools import partial
from itertools import product
from random import Random
from typing import Any

from mdp_core.model import Family
from mdp_core.runtime.deadline import on_time
from mdp_core.runtime.errors import withdrawn
from mdp_core.second_opinion.parameters import arguments_at
from mdp_core.second_opinion.reached import NO_CAP, described
from mdp_core.second_opinion.reading import Names, Unreadable, read
from mdp_core.symbolic import Trace
from mdp_verify.proofs import certificate_model
from mdp_verify.proofs.certificate_format import Certificate, ModelData
from mdp_verify.proofs.checker import Invalid, Theorem, check
from mdp_verify.proofs.checker.arithmetic import atom
from mdp_verify.proofs.invariants import checker_of, conserved, is_closed, speaks_within, time_left
from mdp_verify.proofs.model_equivalence import retraced
from mdp_verify.proofs.results import Proof, Proofs
from mdp_verify.proofs.second_opinion.cross_check import (
    Hint,
    SecondOpinion,
    Silence,
    TheoremSubject,
)
from mdp_verify.proofs.second_opinion.in_system import in_systems
from mdp_verify.proofs.second_opinion.scope import PrintedScope
from mdp_verify.proofs.second_opinion.sentences import Statement
from mdp_verify.proofs.second_opinion.stability import Overloading, Stability
from mdp_verify.proofs.second_opinion.value_iteration import Disagreement
from mdp_verify.proofs.statements import Words, call_text
from mdp_verify.proofs.vacuity import DROP

_SEEDS = 12  # tuned: samples that are proposed, of which two are used
UNREACHED = "It speaks of some of the stated states, but the model was not found to reach them."


class Withdrawn(Invalid):
    """The checker accepts the certificate, and the second opinion does not."""


def accepted(
    certificate: Certificate, found: Trace, typed: Sequence[str], region: str | None
) -> list[Proof]:
    """Each theorem of a certificate of this trace, proved or vacuous; or else `Invalid`.

    The second opinion also reads the properties as they were `typed`, within the `region`.
    """
    return _confirmed(check(certificate, time_left), certificate, found, typed, region)


def rechecked(
    certificate: Certificate, family: Family[Any] | None, values: Mapping[str, object]
) -> Proofs:
    """With no family, the second opinion runs the certificate's own equations."""
    theorems = check(certificate)
    found = None if family is None else retraced(certificate, family, values)
    proofs = _confirmed(theorems, certificate, found, (), None)
    for k, proof in enumerate(proofs, 1):
        if not proof:
            raise Invalid(f"In theorem {k}: it is vacuous. {proof.reason}")
    return Proofs(proofs, certificate["model"], certificate)


def _confirmed(
    theorems: Sequence[Theorem],
    certificate: Certificate,
    found: Trace | None,
    typed: Sequence[str],
    region: str | None,
) -> list[Proof]:
    model = certificate["model"]
    try:
        words = Words(model)
        texts = [(call_text(t.property, model), words.property(t.property)) for t in theorems]
        scope = words.quantifier(), words.states()
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise Invalid(f"A property has an entry that is malformed: {error}.") from None
    hints = [_hints(theorem, model, found) for theorem in theorems]
    seeds = _seeds(found) if found else (own for own, _ in hints[0])
    proofs = []
    try:
        second = SecondOpinion(_subject(words, found), PrintedScope(*scope), seeds)
        for k, (call, statement) in enumerate(texts):
            # Without the family there may be no example of an unknown function to try.
            tried = found or second.instances
            own = Statement(statement, typed[k] if typed else None, region)
            if not (silence := second.confirm(own, hints[k]) if tried else None):
                proofs.append(Proof(call, statement, theorems[k]))
            elif cause := _why_vacuous(words, certificate["theorems"][k], silence):
                proofs.append(Proof(call, statement, reason=cause, vacuous=True))
            else:
                second.confirm_unreached(own, silence)
                proofs.append(Proof(call, statement, theorems[k], note=UNREACHED))
        if theorems[0].average is not None:
            _confirm_average(certificate, second, found)
        if (swaps := theorems[0].system) is not None:
            actions = [tuple(entry["action"]) for entry in model["actions"]]
            statements = [
                Statement(statement, typed[k] if typed else None, region)
                for k, (_, statement) in enumerate(texts)
            ]
            pairs = [(actions[a], actions[b]) for a, b in swaps]
            for solved, own in product(in_systems(second.instances, pairs), statements):
                on_time()
                own.tried_on(solved)
    except (Disagreement, Unreadable) as error:
        raise Withdrawn(withdrawn(str(error))) from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise Withdrawn(
            f"The cross-check could not evaluate what is stated ({type(error).__name__}: "
            f"{error}), so nothing is called proved. Write the property and its region with "
            "numbers, labels and single parameters."
        ) from error
    return proofs


def _confirm_average(certificate: Certificate, second: SecondOpinion, found: Trace | None) -> None:
    """On instances of its own, since its conditions narrow the parameters."""
    model, proof = certificate["model"], certificate["average"]
    scope, seeds = copy(second.scope), [own.point for own in second.instances]
    if proof["given"]:
        given, checker = read(Words(model).conditions(proof["given"])), checker_of(model)
        scope.assumed = lambda point: second.scope.allows(point) and given(point)
        facts = (checker.fact(text, checker.parameters) for text in proof["given"])
        value = checker.example((*checker.assumed, *facts))
        seeds.append({name: value and value(atom(name)) for name in model["symbols"]})
    instances = Overloading(second.subject, scope, seeds).instances
    if found and not instances:
        raise Disagreement("No instance was found on which to try the Lyapunov function.")
    for solved in instances:
        on_time()
        Stability(proof, [entry["action"] for entry in model["actions"]], scope, solved).confirm()


def _why_vacuous(words: Words, theorem: dict[str, Any], silence: Silence) -> str | None:
    """That a few instances reach no such state is not enough: other parameters may."""
    model, stated = words.model, theorem["property"]
    if name := silence.determined:
        return f"In the states that the model reaches, the other variables determine {name}. {DROP}"
    samples = [(dict(own.point), own.printed.points) for own in silence.tried]
    if (
        samples
        and (facts := conserved(model, samples))
        and not speaks_within(model, theorem, facts)
    ):
        return (
            f"The model reaches no states that it could compare: each has "
            f"{words.conditions(facts)}. {DROP}"
        )
    region = " ".join([*stated["where"], *stated.get("at", ())])
    if {*re.findall(r"[A-Za-z_]\w*", region)} <= {*model["variables"]}:
        whole = (tuple(sorted(own.printed.points)) for own in silence.tried if own.reached.complete)
        if any(is_closed(model, states) for states in dict.fromkeys(whole)):
            return (
                "The model reaches no states that it could compare. Ask about states that it "
                "reaches."
            )
    return None


def _subject(words: Words, found: Trace | None) -> TheoremSubject:
    model = words.model
    bounds = [read(text) for text in model["assumptions"] if words.about_rate(text)]

    def fast_enough(point: Names, rate: Fraction) -> bool:
        names = certificate_model.with_powers(model, point)
        names[str(model["rate"])] = rate * read(str(found.scale) if found else "1")(names)
        return all(bound(names) for bound in bounds)

    if found is None:
        return TheoremSubject(partial(certificate_model.model_of, model), dict, fast_enough)
    values = found.setting.values | dict.fromkeys(model["removed caps"], NO_CAP)
    arguments = partial(arguments_at, values, variables=model["variables"])
    return TheoremSubject(
        partial(described, found.setting.family, arm=model["arm"]), arguments, fast_enough
    )


def _seeds(found: Trace) -> Iterator[Names]:
    rng = Random(0)
    for k in range(_SEEDS):
        first = {} if k else found.setting.own_values
        if (point := found.setting.sample(found.scope.assumed, rng, first)) is not None:
            yield point


def _hints(theorem: Theorem, model: ModelData, found: Trace | None) -> list[Hint]:
    labels = found.labels if found else model["labels"]

    def values(state: Sequence[int]) -> tuple[object, ...]:
        pairs = zip(model["variables"], state, strict=True)
        return tuple(labels[name][x] if name in labels else x for name, x in pairs)

    return [(own.parameters, [*map(values, own.states)]) for own in theorem.witnesses]
