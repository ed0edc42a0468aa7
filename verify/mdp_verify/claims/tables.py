"""The table of a paper's verdicts, for the terminal, JSON and the docs."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError
from mdp_verify.claims.claim import Claim
from mdp_verify.verdict import Doubt, ProofNote, Verdict

BEGIN, END = "<!-- verdicts -->", "<!-- /verdicts -->"


@dataclass(frozen=True)
class VerdictRow:
    paper: str
    claim: Claim
    verdict: Verdict

    @property
    def surprise(self) -> bool:
        return self.verdict.status != self.claim.expected

    @property
    def outcome(self) -> str:
        if self.verdict.fails and self.claim.misprint:
            return f"{self.verdict.outcome}, a probable misprint"
        return self.verdict.outcome

    @property
    def obstacle(self) -> str:
        unproved = self.verdict.holds and self.verdict.evidence != "proved"
        return self.claim.obstacle if unproved else ""

    @property
    def remarks(self) -> list[str]:
        verdict, correction = self.verdict, self.claim.correction
        lines = [verdict.reason, str(verdict.counterexample or ""), self.claim.note]
        if verdict.holds:  # a `holds` must say what it leaves open
            lines += [note for note in verdict.notes if isinstance(note, Doubt | ProofNote)]
        lines.append(self.obstacle and f"In the way of a proof: {self.obstacle}")
        return [*filter(None, lines), *([f"See {correction.name}."] if correction else [])]

    def to_dict(self) -> dict[str, object]:
        found = self.verdict.to_dict()
        return {
            "paper": self.paper,
            "claim": self.claim.name,
            "statement": found.pop("property"),
            **found,
            "instances": self.verdict.instances or 0,
            "expected": self.claim.expected,
            "misprint": self.claim.misprint,
            "correction": self.claim.correction and self.claim.correction.name,
            "note": self.claim.note or None,
            "obstacle": self.obstacle or None,
        }


def markdown(rows: Sequence[VerdictRow]) -> str:
    lines = ["| Result | Statement | Verdict | Counterexample and remarks |", "|---|---|---|---|"]
    for row in rows:
        outcome = _text(row.outcome)
        cells = [_text(row.claim.name), _text(row.claim.statement)]
        cells += [f"**{outcome}**" if row.verdict.fails else outcome, _text(" ".join(row.remarks))]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def _text(cell: str) -> str:
    cell = " ".join(cell.split()).replace("&", "&amp;").replace("<", "&lt;")
    return re.sub(r"([\\`*|\[\]]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", cell)


def around_table(page: Path) -> tuple[str, str]:
    """A page's text before and after its table."""
    try:
        text = page.read_text(encoding="utf-8")
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"Cannot read the page {page}: {error}.") from None
    before, _, rest = text.partition(BEGIN)
    _, end, after = rest.partition(END)
    if not end:
        raise InputError(f"{page} needs the lines {BEGIN} and {END}, to put the table between.")
    return before, after


def write_into(page: Path, rows: Sequence[VerdictRow]) -> None:
    before, after = around_table(page)
    with atomic_write(page, "wb") as file:
        file.write(f"{before}{BEGIN}\n\n{markdown(rows)}\n\n{END}{after}".encode())
