"""Proofs and formulas, each with the parameters and states that it is about."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from mdp_core.runtime.errors import InputError
from mdp_figures.page.markup import Html, folded, joined, tag

if TYPE_CHECKING:
    from mdp_verify.formulas.results import Formula
    from mdp_verify.proofs.results import Proofs

_STATUS = {"proved": ("holds", "✓"), "fails": ("fails", "✗")}


def theorems_section(
    theorems: Iterable[Proofs | Formula] | Mapping[str, Iterable[Proofs | Formula]],
) -> Html | None:
    groups = theorems if isinstance(theorems, Mapping) else {"": theorems}
    parts = [
        joined(tag("h3", heading) if heading else None, cards)
        for heading, listed in groups.items()
        if (cards := [*map(_card, _as_list(listed))])
    ]
    scope = (
        "Each is about the parameters and states that it names, which may leave out this page's."
    )
    heading = joined(tag("h2", "Proofs and formulas"), tag("p", scope, class_="muted"))
    return tag("section", heading, parts, id="theorems") if parts else None


def _as_list(given: object) -> Iterable[object]:
    """The result of `prove` is itself a list."""
    return [given] if hasattr(given, "lemmas") or not isinstance(given, Iterable) else given


def _card(item: object) -> Html:
    # Not above: a page without theorems need not load the prover.
    from mdp_verify.formulas.results import Formula
    from mdp_verify.proofs.results import Proofs

    if isinstance(item, Proofs):
        return _proofs(item)
    if isinstance(item, Formula):
        return _formula(item)
    raise InputError(f"theorems takes results of prove, recheck and formula, not {item!r:.80}.")


def _verdict(verdict: str, statement: str) -> Html:
    sign = _STATUS.get(verdict, ("", "?"))[1]
    return tag("p", tag("strong", f"{sign} {verdict}"), " ", statement)


def _status(verdicts: set[str]) -> str:
    if "fails" in verdicts:
        return "card fails"
    return "card holds" if verdicts == {"proved"} else "card inconclusive"


def _proofs(proofs: Proofs) -> Html:
    lines = [
        joined(
            _verdict(proof.verdict, proof.statement),
            [tag("p", line.strip(), class_="muted") for line in str(proof).splitlines()[1:]],
        )
        for proof in proofs
    ] or [tag("p", "There is no structure to prove.")]
    scope = [proofs.scope, proofs.criteria, *proofs.notes]
    lemmas = proofs.lemmas and folded(
        "The inequalities that value iteration keeps", tag("pre", "\n".join(proofs.lemmas))
    )
    about = tag("p", " ".join(filter(None, scope)), class_="muted")
    return tag("div", lines, about, lemmas, class_=_status({proof.verdict for proof in proofs}))


def _formula(formula: Formula) -> Html:
    verdict = "no formula" if formula.verdict == "none" else formula.verdict
    body = "\n".join(line.removeprefix("  ") for line in str(formula).splitlines()[1:])
    latex = bool(formula.pieces) and folded("As LaTeX", tag("pre", formula.latex()))
    heading = _verdict(verdict, formula.statement)
    return tag("div", heading, tag("pre", body), latex, class_=_status({verdict}))
