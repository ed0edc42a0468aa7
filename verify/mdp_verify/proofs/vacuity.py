"""Why a property says nothing of any state, and what to ask in its place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mdp_core.symbolic import Trace
from mdp_verify.proofs.certificates import model_data, theorem_data
from mdp_verify.proofs.checker import Checker, Invalid
from mdp_verify.proofs.conjectures import Conjecture
from mdp_verify.proofs.goals import Route
from mdp_verify.proofs.invariants import checker_of
from mdp_verify.proofs.lemmas import is_held, shifted
from mdp_verify.proofs.statements import Words, listed

DROP = "Drop a variable that the others determine from the state, and compute it in the step."


@dataclass(frozen=True)
class Vacuous:
    reason: str


class Vacuity:
    """The checker decides whether a property is vacuous. This only finds the cause."""

    def __init__(self, trace: Trace):
        self.trace, self.model = trace, model_data(trace)
        self.words = Words(self.model)

    @cached_property
    def _checker(self) -> Checker:
        return checker_of(self.model)

    def of(self, stated: Conjecture, route: Route | None) -> Vacuous | None:
        def speaks(own: Conjecture) -> bool:
            try:
                return bool(self._checker.witnesses(theorem_data(self.trace, own, route)))
            except Invalid:
                return False

        if speaks(stated):
            return None
        if stated.where and speaks(replace(stated, where=())):
            region = self.words.conditions([*map(str, stated.where)])
            return Vacuous(f"With {region}, {self._lacking(stated)}. Widen the region.")
        cause = self._no_state(stated) or self._determined(stated)
        return Vacuous(
            cause or f"Whatever the region, {self._lacking(stated)}. {self._advice(stated)}"
        )

    def _lacking(self, stated: Conjecture) -> str:
        if stated.inequality:
            return "its points are never all states"
        actions = listed([*map(repr, stated.actions)], "or")
        if not stated.along:
            return f"{actions} is never available"
        lacking = f"there are too few states along {listed(stated.along, 'or')} to compare"
        if stated.kind.about == "action values":
            return f"{lacking}, or none that offer two of the actions"
        return f"{lacking}, or none that offer {actions}" if actions else lacking

    def _advice(self, stated: Conjecture) -> str:
        leave = " Leave out a variable that takes too few values." * (len(stated.along) > 1)
        return self.words.states() + (leave or " Ask about states and actions that exist.")

    def _no_state(self, stated: Conjecture) -> str | None:
        trace, lemma = self.trace, stated.inequality
        for _, offset in lemma.terms if lemma else ():
            assert lemma is not None
            point = shifted(trace.variables, offset)
            at = dict(zip(trace.variables, point, strict=True))
            inside = [trace.logic.moved(fact, at) for fact in trace.inside]
            if is_held(offset) and not trace.scope.assumed.given(*inside, *lemma.where).possible:
                text = self.words.point([*map(str, point)])
                return f"V({text}) is never at a state. {self.words.states()} Name one of those."
        return None

    def _determined(self, stated: Conjecture) -> str | None:
        trace, terms = self.trace, stated.inequality.terms if stated.inequality else ()
        columns: Any = zip(trace.variables, *(offset for _, offset in terms), strict=True)
        moved = {*stated.along, *(name for name, *own in columns if len({*own}) > 1)}
        for fact in trace.inside:
            tied = [name for name in trace.variables if name in fact.body.names]
            if len(tied) > 1 and not moved.isdisjoint(tied) and trace.case.zero(fact.poly):
                name = min(moved.intersection(tied))
                equation = f"{fact}".replace(">=", "==").replace("<=", "==")
                return f"Every state has {equation}, so {name} never changes alone. {DROP}"
        return None
