"""The paragraphs of a written proof that verify Sennott's conditions, and pass to the limit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.checker.arithmetic import ZERO, Case, P
from mdp_verify.proofs.checker.average import SennottConditions, along
from mdp_verify.proofs.invariants import time_left
from mdp_verify.proofs.lyapunov_search import pinned, substituted, text_of
from mdp_verify.proofs.statements import Words, listed
from mdp_verify.proofs.typesetting import factored

_SOURCE = "Sennott, Stochastic Dynamic Programming and the Control of Queueing Systems"


def average_paragraphs(certificate: Certificate, words: Words) -> list[tuple[str, str, list[str]]]:
    checker, proof = SennottConditions(certificate, time_left), certificate["average"]
    degree, parts = proof["degree"], [*map(words.math, proof["lyapunov"])]
    function, first, weights = parts[0], "this", ""
    if parts[1:]:
        function = f"a weighted sum of {listed(parts)}"
        first = "the first of these that is not 0"
        weights = (
            " The directions are a compact set, so the sum's term is negative in all of them once "
            "each weight is large enough beside the next."
        )
    total = checker.model["total"]
    drift = (
        f"Assume also that {words.conditions(proof['given'])}. "
        * bool(proof["given"])
        + f"Add a constant, so that no cost is negative. Consider the policy that takes "
        f"{_policy(checker, proof, words)}, with {function} as a Lyapunov function. Neither its "
        f"drift nor the cost has a degree above {degree}. Outside a finite set, the terms of that "
        f"degree in the drift{' of each part in turn' * len(parts[1:2])}"
        f"{f', times {words.math(total)},' * (total != '1')} are:"
    )
    z = ", ".join(words.math(x).strip("$") for x in words.labels.point(proof["reference"], ()))
    size = "the state's norm" + f" to the power {degree}" * (degree > 1)
    items = [*_drifts(checker, proof, words)]
    limit = (
        f"By the assumptions{' and the inequalities of its case' * (len(items) > 1)}, {first} is "
        f"negative in every direction to infinity.{weights} So the drift is at most a constant "
        rf"less a positive multiple of {size}. Hence $(1 - \gamma)V$ is bounded at each state, and "
        f"the policy reaches a finite set at a finite expected cost. Some path leads from each "
        f"state to $({z})${_order(proof, words)}. So the relative value $V - V({z})$ is bounded "
        rf"above at each state, uniformly in $\gamma$. {_below(checker, proof, words, z)} These "
        f"are the conditions (SEN) of {_SOURCE}, Section 7.2. By Theorem 7.2.3 there, the relative "
        r"values converge along some sequence $\gamma \to 1$, and each stationary policy that is "
        "greedy for their limit is average-optimal. That limit meets the lemma, so the proofs "
        "above apply to it."
    )
    return [("Average cost.", drift, items), ("", limit, [])]


def _policy(checker: SennottConditions, proof: Any, words: Words) -> str:
    rows = [id(row) for _, row in checker.under(proof["policy"], checker.states)]
    steps = []
    for action, test in proof["policy"]:
        own = [row for _, row in checker.rows(checker.trees[action], checker.states)]
        if any(id(row) in rows for row in own):
            where = f" if {words.conditions([test])}" if test else ""
            steps.append(words.action(action) + " where it can" * (None in own) + where)
            if not test and None not in own:
                break
    return ", and else ".join(steps)


def _order(proof: Any, words: Words) -> str:
    first, *later = map(words.math, proof["order"])
    then = "".join(
        f"; and once it is there, one brings {name} nearer and keeps that" for name in later
    )
    return f": some move of positive probability brings {first} nearer to its value there{then}"


def _below(checker: SennottConditions, proof: Any, words: Words, z: str) -> str:
    monotone = [*map(words.math, proof["monotone"])]
    if len(monotone) == len(checker.variables):
        return f"$V$ is monotone in {listed(monotone)}, so the relative value is not negative."
    finite = {*checker.unbounded()} <= {*proof["monotone"]}
    reasons = [f"$V$ is monotone in {listed(monotone)}"] * bool(monotone)
    reasons += ["the cost tends to infinity with the state"] * (not finite)
    return (
        f"Since {listed(reasons)}, $V$ comes within a constant of its infimum in a fixed finite "
        f"set of states to which paths lead from $({z})$. So the relative value is bounded below."
    )


def _drifts(checker: SennottConditions, proof: Any, words: Words) -> Iterator[str]:
    """One item for each list of leading terms, with the cases in which it arises."""
    states, found = checker.states_given(proof["given"]), dict[str, list[str]]()
    plain = {along(x): x for x in checker.variables}
    for case, row in checker.under(proof["policy"], states):
        cone, free = checker.directions(case)
        values = pinned(checker, case, [x for x in checker.variables if x not in free])
        terms, left = [], (*case, *cone)
        for part in proof["lyapunov"]:
            if free and not checker.follows(left, checker.no_direction(free)):
                top = checker.leading(checker.drift(part, row), free, proof["degree"])
                named = ((tuple(plain.get(a, a) for a in m), c) for m, c in top)
                terms.append(words.math(_collected(substituted(P(named), values), free)))
                left += ((top, False),)
        if terms:
            guards = words.conditions(_guards(checker, states, case, values))
            found.setdefault(", then ".join(terms), []).append(guards)
    for text, cases in found.items():
        yield text + f", if {'; or if '.join(cases)}" * all(cases) + "."


def _guards(
    checker: SennottConditions, states: Case, case: Case, values: dict[str, Any]
) -> list[str]:
    """What a case adds to being a state, without what the rest of it implies."""
    texts = [f"{x} {sign} {value}" for x, value in values.items() for sign in (">=", "<=")]
    known = (*states, *(checker.fact(text, checker.names) for text in texts))
    facts = [*dict.fromkeys(case[len(states) :])]
    for fact in [*facts]:
        if checker.follows((*known, *(own for own in facts if own != fact)), fact):
            facts.remove(fact)
    for poly, strict in facts:
        left, right = (text_of(P((m, k * c) for m, c in poly if k * c > 0)) for k in (1, -1))
        if any(x in m for m, c in poly if c > 0 for x in checker.variables):
            texts.append(f"{left} >{'=' * (not strict)} {right}")
        else:
            texts.append(f"{right} <{'=' * (not strict)} {left}")
    return texts


def _collected(poly: P, free: list[str]) -> str:
    """With each monomial in the free variables once."""
    groups: dict[tuple[str, ...], P] = {}
    for m, c in sorted(poly):
        key = tuple(x for x in m if x in free)
        groups[key] = groups.get(key, ZERO) + P([(tuple(x for x in m if x not in free), c)])
    terms = (
        factored(f"({text_of(own)})*{text_of(P([(m, 1)]))}") for m, own in sorted(groups.items())
    )
    return " + ".join(terms).replace("+ -", "- ") or "0"
