"""The verdicts, failures first, each with a link to the view that shows it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from mdp_core.model.caps import cap_values
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.stage_axis import STAGE, names_stage, over_stages
from mdp_figures.distortion import caps_text, larger_result
from mdp_figures.page.lattice import has_lattice
from mdp_figures.page.markup import Html, joined, tag
from mdp_figures.page.views import Sight

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation
    from mdp_verify import Verdict

_GROUPS = {  # a heading, and a sign that does without colour
    "fails": ("Fails", "✗"),
    "inconclusive": ("Undecided", "?"),
    "untestable": ("Untestable", "?"),
    "holds": ("Holds", "✓"),
}
_GROUNDS = (
    "These are checks of this instance, and not proofs. Exact: decided in fractions. Bounded: by a "
    "margin wider than any error. Estimated: wider than an estimate of it. Within: differences "
    "that small were taken for ties."
)
_FURTHEST = 4  # derived: a check finds a failure within two steps of the caps, then goes two more


class Findings:
    def __init__(self, result: Evaluation, verdicts: Iterable[Verdict] | None):
        from mdp_verify import discover
        from mdp_verify.verdict import CapWarning

        try:
            found = discover(result) if verdicts is None else verdicts
            remarks = getattr(found, "remarks", ())
        except InputError as error:
            found, remarks = [], (f"Not checked: {error}",)
        self.result = result
        self.verdicts = sorted(found, key=lambda verdict: [*_GROUPS].index(verdict.status))
        if not self.verdicts and not remarks:
            remarks = (
                "No structure was found." if verdicts is None else "No verdicts were given.",
            )
        notes = [*remarks, *(note for verdict in self.verdicts for note in verdict.notes)]
        # What the caps do to the answer stands once, beside the answer.
        warnings = {note for note in notes if isinstance(note, CapWarning)}
        self.remarks = [remark for remark in remarks if remark not in warnings]
        self._said = {*remarks, *warnings}
        self.sights = [self._sight(verdict) for verdict in self.verdicts]

    def _sight(self, verdict: Verdict) -> Sight | None:
        example = verdict.counterexample
        result: Evaluation | None = self.result
        if example is not None:
            result = None if example.parameters else self._with_caps(example.caps)
        named = example.variables[0] if example and example.variables else verdict.along
        if result is not None and STAGE in named and names_stage(result, STAGE):
            result = None if has_lattice(result.model) else over_stages(result)
        labels = example.states if example else ()
        if result is None or not all(state in result.model.states for state in labels):
            return None
        states = [result.model.states.index(state) for state in labels]
        along = [name for name in verdict.along if name in result.model.states.variables]
        if not states and not along:
            return None
        caption = " ".join(filter(None, [verdict.statement, verdict.reason, str(example or "")]))
        return Sight(
            result, states, along, verdict.of_values, verdict.status, verdict.outcome, caption,
            verdict.action_field,
        )  # fmt: skip

    def _with_caps(self, caps: Mapping[str, object] | None) -> Evaluation | None:
        if not caps or caps == cap_values(self.result.model):
            return self.result
        larger = (larger_result(self.result, step) for step in range(1, _FURTHEST + 1))
        return next((each for each in larger if each and cap_values(each.model) == caps), None)

    def _of(self, status: str) -> list[int]:
        return [k for k, verdict in enumerate(self.verdicts) if verdict.status == status]

    def tally(self, proved: bool) -> Html:
        counts = [
            (f"{sign} {heading}: {len(self._of(status))}", status)
            for status, (heading, sign) in _GROUPS.items()
            if self._of(status)
        ] + [("Proofs and formulas", "theorems")] * proved
        buttons = [tag("button", text, class_=to, data_to=to) for text, to in counts]
        return tag("nav", buttons, aria_label="Findings")

    def section(self, *, linked: bool) -> Html:
        groups = [
            joined(
                tag("h3", heading, id=status),
                tag(
                    "ul", [self._item(k, sign, linked) for k in self._of(status)], class_="findings"
                ),
            )
            for status, (heading, sign) in _GROUPS.items()
            if self._of(status)
        ]
        remarks = [tag("p", remark, class_="muted") for remark in self.remarks]
        key = tag("p", _GROUNDS, class_="muted") if groups else None
        return tag("section", tag("h2", "Structure"), key, groups, remarks, id="structure")

    def _item(self, k: int, sign: str, linked: bool) -> Html:
        verdict, sight, link = self.verdicts[k], self.sights[k], None
        if sight and linked:
            words = "Show the counterexample" if sight.states else "Show it"
            if cap_values(sight.result.model) != cap_values(self.result.model):
                words += f", at {caps_text(sight.result.model)}"
            link = tag("p", tag("a", words, href=f"#finding={k}"))
        details = " ".join(line for line in verdict.details if line not in self._said)
        return tag(
            "li",
            tag("p", tag("strong", f"{sign} {verdict.outcome}"), " ", verdict.statement),
            tag("p", details, class_="muted") if details else None,
            link,
            class_=f"card {verdict.status}",
        )
