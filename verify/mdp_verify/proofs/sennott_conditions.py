"""Extend a certificate to the average cost: search for what `checker.average` asks.

Where the assumptions are not enough, it assumes all that might help, and drops what is not needed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import combinations, islice, permutations, product
from typing import Any

from mdp_core.runtime.deadline import on_time
from mdp_verify.proofs.certificate_format import Certificate
from mdp_verify.proofs.checker import Invalid
from mdp_verify.proofs.checker.arithmetic import ONE, ZERO, Case, atom
from mdp_verify.proofs.checker.average import SennottConditions
from mdp_verify.proofs.invariants import time_left
from mdp_verify.proofs.lyapunov_search import LyapunovSearch, bounds, negative, text_of

_MOST_ORDERS = 6  # tuned: all the orders of three variables
Monotone = Mapping[str, int]
"""Variables in which V rises, or with −1 falls."""
Part = dict[str, Any]  # of a certificate's `average`


def with_average(
    certificate: Certificate, extended: Callable[[Monotone], tuple[Certificate, Part]]
) -> Certificate | str:
    """The longer certificate, or which part was not found; nothing, if there is none to seek.

    `extended` proves V monotone where it can: a certificate with the lemmas, and the proofs.
    """
    checker = SennottConditions(certificate, time_left)
    if not (unbounded := checker.unbounded()) or not checker.bounded_below(unbounded):
        return ""
    if checker.quantity or checker.draw:
        return "they are not sought for a quantity or an unknown law"
    search, helpful = LyapunovSearch(checker), _helpful(checker)
    if not (found := search.find([], asking=False) or search.find(helpful, asking=True)):
        return (
            "no polynomial Lyapunov function was found. The system may be unstable; or a cost may "
            "be no polynomial"
        )
    drift, asked = found
    given = _needed(checker, [], [*helpful, *asked], checker.check_drift, drift)
    known = _monotone(checker)

    def references(monotone: Monotone, *, asking: bool) -> Iterator[tuple[Part, list[str]]]:
        more = [text for text in helpful * asking if text not in given]
        for part in _references(checker, monotone):
            if _passes(checker, [*given, *more], checker.check_reference, part):
                yield part, _needed(checker, given, more, checker.check_reference, part)

    if not (best := next(references(known, asking=False), None)):
        wished = ((x, sign) for x in checker.variables for sign in bounds(checker, x))
        new = [own for own in wished if own[0] not in known and extended(dict([own]))[1]]
        choices = [known | dict(own) for k in range(len(new) + 1) for own in combinations(new, k)]
        free = (own for monotone in choices[1:] for own in references(monotone, asking=False))
        asks = (own for monotone in choices for own in references(monotone, asking=True))
        if not (best := next(free, None) or min(asks, key=lambda own: len(own[1]), default=None)):
            return (
                "there is a Lyapunov function, but no reference state was found to bound the values"
            )
    reference, more = best
    added = {x: sign for x, sign in reference["monotone"].items() if x not in known}
    proof = drift | reference
    given = _needed(checker, [], [*more, *given], _check_both(checker), proof) if more else given
    longer, proofs = extended(added)
    return longer | {"average": {"given": given} | proof | {"proofs": proofs}}


def _check_both(checker: SennottConditions) -> Callable[[Part, Case], None]:
    def check(proof: Part, states: Case) -> None:
        checker.check_drift(proof, states)
        checker.check_reference(proof, states)

    return check


def _passes(
    checker: SennottConditions,
    given: Sequence[str],
    check: Callable[[Part, Case], None],
    part: Part,
) -> bool:
    on_time()
    with suppress(Invalid):
        check(part, checker.states_given(given))
        return True
    return False


def _needed(
    checker: SennottConditions,
    given: Sequence[str],
    more: Sequence[str],
    check: Callable[[Part, Case], None],
    part: Part,
) -> list[str]:
    """Of the further conditions, some that are enough, and of which none can be dropped."""
    if not more or _passes(checker, given, check, part):
        return []
    kept = [*dict.fromkeys(more)]
    for text in [*kept]:
        if _passes(checker, [*given, *(own for own in kept if own != text)], check, part):
            kept.remove(text)
    return kept


def _helpful(checker: SennottConditions) -> list[str]:
    """That no parameter or probability is at an end of its range, as far as that can be."""
    names = [name for name in checker.parameters if name != checker.model["rate"]]
    rows = (row for tree in checker.trees for _, row in checker.rows(tree, ()) if row)
    weights = [checker.read(weight, checker.names) for row in rows for weight, _ in row["moves"]]
    ends = [*map(atom, names), *(ONE - atom(name) for name in names)]
    case, found = checker.assumed, []
    for k, poly in enumerate(dict.fromkeys([*ends, *(w for w in weights if w.atoms <= {*names})])):
        implied = checker.follows(checker.assumed if k < len(ends) else case, (poly, True))
        at_end = not implied and checker.follows(checker.assumed, (poly, False))
        if at_end and checker.example((*case, (poly, True))):
            case += ((poly, True),)
            found.append(negative(ZERO - poly))
    return found


def _monotone(checker: SennottConditions) -> dict[str, int]:
    return {
        x: sign
        for x in checker.variables
        for sign in bounds(checker, x)
        if checker.has_monotone_lemma(x, sign)
    }


def _references(checker: SennottConditions, monotone: Monotone) -> Iterator[Part]:
    """Each monotone variable at its best end, and each other at its start or at an end."""
    start = checker.point(checker.model["starts"][0], checker.parameters)
    values = [
        [bounds(checker, x)[monotone[x]]] if x in monotone else [own, *bounds(checker, x).values()]
        for x, own in zip(checker.variables, start, strict=True)
    ]
    for point in dict.fromkeys(product(*values)):
        for order in islice(permutations(checker.variables), _MOST_ORDERS):
            yield {"reference": [*map(text_of, point)], "order": [*order], "monotone": {**monotone}}
