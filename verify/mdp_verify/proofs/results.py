"""What `prove` and `recheck` return."""

from __future__ import annotations

import builtins
import gzip
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mdp_core.runtime.atomic import atomic_write
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.evidence import Evidence
from mdp_verify.proofs.certificate_format import Certificate, ModelData
from mdp_verify.proofs.criteria import average, criteria
from mdp_verify.proofs.labels import AFTER, NOTATION, NUMBER
from mdp_verify.proofs.statements import Words
from mdp_verify.verdict import Counterexample

if TYPE_CHECKING:  # the checker imports z3, and these classes are public
    from mdp_verify.proofs.checker import Theorem

SUFFIXES = (".json", ".gz", ".tex", ".md")


@dataclass(frozen=True)
class Proof:
    """The outcome for one property. It is true only if it is proved."""

    property: str
    statement: str
    theorem: Theorem | None = None
    counterexample: Counterexample | None = None
    reason: str = ""  # where an unproved one is stuck, or why a vacuous one says nothing
    vacuous: bool = False
    note: str = ""  # on one that is proved

    @builtins.property
    def evidence(self) -> Evidence | None:
        """A counterexample has been confirmed in rationals."""
        return "proved" if self.theorem else "exact" if self.counterexample else None

    @builtins.property
    def verdict(self) -> str:
        """One of "proved", "fails", "vacuous" and "unproved"."""
        if self.theorem:
            return "proved"
        return "fails" if self.counterexample else "vacuous" if self.vacuous else "unproved"

    def __bool__(self) -> bool:
        return self.theorem is not None

    def __str__(self) -> str:
        detail = self.reason or self.note
        if found := self.counterexample:  # in full, since a rounded value need not fail
            values = ", ".join(f"{name}={value}" for name, value in found.parameters.items())
            detail = f"At {values}. " * bool(values) + found.description
        return f"{self.verdict}: {self.statement}" + (f"\n  {detail}" if detail else "")


class Proofs(list[Proof]):
    """An outcome for each property. `certificate` covers those that are proved, or is None."""

    def __init__(
        self,
        outcomes: Iterable[Proof],
        model: ModelData,
        certificate: Certificate | None,
        notes: Iterable[str] = (),
        lacking: str = "",
    ):
        super().__init__(outcomes)
        self.certificate, self.notes, self._words = certificate, tuple(notes), Words(model)
        self._lacking = lacking  # of Sennott's conditions

    def __bool__(self) -> bool:
        """True if there is a property, and each is proved."""
        return len(self) > 0 and all(self)

    @property
    def theorems(self) -> list[Theorem]:
        """What the checker accepted, for each property that is proved."""
        return [proof.theorem for proof in self if proof.theorem]

    @property
    def scope(self) -> str:
        """The parameters and states that the verdicts are about."""
        states = f"{self._words.states()} {self._words.conventions(self.theorems)}".strip()
        said = " ".join([states, *self.lemmas, *(proof.statement for proof in self)])
        notation = f" {NOTATION}" * (f"{AFTER}(" in said or f"{NUMBER}(" in said)
        parameters = self._words.parameters()
        if any(theorem.system is not None for theorem in self.theorems):
            parameters = re.sub(r" ?The model is arm (\d+) alone.$", "", parameters)
            arm = self._words.model["arm"]
            whose = "The model" if arm is None else f"Arm {arm}"
            parameters = f"{parameters} {whose} is part of any system, of any size.".strip()
        return f"{parameters}\n{states}{notation}"

    @property
    def criteria(self) -> str | None:
        """The horizons, discounts and average cost that the theorems cover, in words."""
        return criteria(self._words, self.theorems[0]) if self.theorems else None

    @property
    def average(self) -> str | None:
        """What they lack of the average cost; "proved" if they cover it, with no more assumed.

        Conditions on the parameters are given as `assume` takes them.
        """
        if not self.theorems:
            return None
        found = average(self._words, self.theorems[0])
        return f"{found}: {self._lacking}" if self._lacking and found != "proved" else found

    @property
    def lemmas(self) -> list[str]:
        """What value iteration was shown to keep, in the model's own sign.

        G is the value of ordering nothing.
        """
        return [
            self._words.inequality(own["terms"], own["constant"], "VG"[bool(lemma.get("after"))])
            + self._words.where(own["where"])
            for lemma in (self.certificate["lemmas"] if self.certificate else ())
            for own in self._words.labels.cases(lemma)
        ]

    def __str__(self) -> str:
        lines = [*map(str, self)] or ["There is no structure to prove."]
        lines += ["", self.scope]
        if self.criteria:
            lines.append(self.criteria.replace("This holds", "What is proved holds"))
        if self._lacking and self.average not in (None, "proved"):
            lines.append(f"Of Sennott's conditions: {self._lacking}.")
        lines += ["Lemmas:"] * bool(self.lemmas) + [f"  {lemma}" for lemma in self.lemmas]
        if any("G(" in lemma for lemma in self.lemmas):
            lines.append("G is the value of ordering nothing.")
        return "\n".join([*lines, *self.notes])

    __repr__ = __str__

    def to_list(self) -> list[dict[str, Any]]:
        """In the types of strict JSON, as `--json` prints it."""
        return [
            {
                "property": proof.property,
                "verdict": proof.verdict,
                "statement": proof.statement,
                "scope": self.scope.replace("\n", " "),
                "assumptions": self._words.model["assumptions"],
                "criteria": self.criteria if proof else None,
                "average": self.average if proof else None,
                "lemmas": self.lemmas if proof else None,
                "counterexample": proof.counterexample and proof.counterexample.to_dict(),
                "stuck": proof.reason or None,
                "note": proof.note or None,
                "witness": proof.theorem and self._witness(proof.theorem),
            }
            for proof in self
        ]

    def _witness(self, theorem: Theorem) -> dict[str, object]:
        witness, variables = theorem.witnesses[0], self._words.model["variables"]
        labels = self._words.model["labels"]
        states = (zip(variables, state, strict=True) for state in dict.fromkeys(witness.states))
        return {
            "parameters": {n: None if x is None else str(x) for n, x in witness.parameters.items()},
            "states": [{n: labels[n][x] if n in labels else x for n, x in own} for own in states],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """The certificate as `.json` or `.json.gz`, or the proof as `.tex` or `.md`."""
        suffix = suffix_of(path)
        if self.certificate is None:
            raise InputError(f"Nothing was proved, so there is nothing to write to {path}.")
        if suffix in (".json", ".gz"):
            return _write_certificate(self.certificate, path)
        from mdp_verify.proofs import write_up

        write = write_up.as_latex if suffix == ".tex" else write_up.as_markdown
        text = write(self.certificate, self.theorems, [proof.note for proof in self if proof])
        with atomic_write(path) as file:
            file.write(text)


def suffix_of(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower()) not in SUFFIXES:
        raise InputError(
            f"Cannot write {path}: use .json for a certificate, .tex or .md for a proof."
        )
    return suffix


def _write_certificate(certificate: Certificate, path: str | os.PathLike[str]) -> None:
    """As JSON with a line for each part of the model, lemma and theorem; gzipped for `.gz`."""

    def laid_out(node: object, depth: int) -> str:
        if depth == 2 or not node or not isinstance(node, dict | list):
            return json.dumps(node, ensure_ascii=False, allow_nan=False)
        keys = (
            [f"{json.dumps(key)}: " for key in node] if isinstance(node, dict) else [""] * len(node)
        )
        items = node.values() if isinstance(node, dict) else node
        lines = [
            " " * (depth + 1) + k + laid_out(x, depth + 1) for k, x in zip(keys, items, strict=True)
        ]
        opening, closing = "{}" if isinstance(node, dict) else "[]"
        return f"{opening}\n" + ",\n".join(lines) + f"\n{' ' * depth}{closing}"

    data = (laid_out(certificate, 0) + "\n").encode()
    with atomic_write(path, "wb") as file:
        file.write(gzip.compress(data, mtime=0) if str(path).endswith(".gz") else data)
