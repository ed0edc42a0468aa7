"""A claim is data: a statement, its source, a parameter domain and a check."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace

from mdp_core.experiments.sweeps import Executor
from mdp_core.model import as_fraction
from mdp_core.runtime.errors import InputError
from mdp_verify.claims.for_all import ForAll
from mdp_verify.claims.search import search
from mdp_verify.verdict import STATUSES, Status, Verdict, as_verdict, show_parameters


@dataclass(frozen=True, eq=False)
class Claim:
    """A statement about every instance in a domain.

    `check` takes the parameters that it names. It returns a `Verdict` or a bool, or yields several,
    or returns None for an instance outside the statement's premise. To confirm a failure it is
    called once more with fractions, and with `exact=True` if it has such a parameter.
    """

    statement: str
    _: KW_ONLY
    source: str = ""  # "Authors, Theorem 1"; what follows the first comma names the claim
    domain: Mapping[str, object] = field(default_factory=dict)
    check: Callable[..., object] | None = None
    expected: Status = "holds"
    correction: Claim | None = None  # what does hold; it gets a row of its own
    misprint: bool = False  # the failure is a probable slip of the pen, not an error of reasoning
    untestable: str = ""  # in place of a check: why no finite check can test the statement
    note: str = ""
    examples: Sequence[Mapping[str, object]] = ()  # instances to try before any is drawn
    instances: int = 30
    proofs: Sequence[ForAll] = ()  # it is "proved" if one of these covers it
    algebraic: bool = False  # the check is arithmetic that gives a bool, and is also run on symbols
    obstacle: str = ""  # what stands in the way of a proof; shown unless it fails or is proved

    def __post_init__(self) -> None:
        if (self.check is None) == (not self.untestable):
            raise InputError(
                f"Claim {self.name!r}: give either a check, or untestable='the reason why not'."
            )
        if self.expected not in STATUSES:
            raise InputError(f"Claim {self.name!r}: expected={self.expected!r} is not a verdict.")
        if self.algebraic and self.proofs:
            raise InputError(f"Claim {self.name!r}: give `proofs` or algebraic=True, not both.")
        if self.instances < 1:
            raise InputError(f"Claim {self.name!r}: instances={self.instances} must be at least 1.")
        if self.untestable:
            object.__setattr__(self, "expected", "untestable")

    @property
    def name(self) -> str:
        """Such as "Theorem 1": the source after its first comma, or else the statement."""
        return self.source.split(", ", 1)[-1] or self.statement

    def run(
        self, *, seed: int = 0, instances: int | None = None, executor: Executor | None = None
    ) -> Verdict:
        """Search the domain for a counterexample; shrink it, and confirm it exactly if possible."""
        if self.untestable:
            return self.at()
        instances = self.instances if instances is None else instances
        verdict = search(self, seed=seed, instances=instances, executor=executor)
        if self.algebraic and verdict.holds:
            from mdp_verify.claims.symbolic_check import with_algebra  # it imports z3

            return with_algebra(verdict, self.domain, self._checked)
        if not (self.proofs and verdict.holds):
            return verdict
        from mdp_verify.claims.theorem_coverage import with_proofs  # it imports z3

        return with_proofs(verdict, self.domain, self.proofs)

    def _checked(self, parameters: Mapping[str, object]) -> object:
        assert self.check is not None
        return self.check(**self.arguments(parameters))

    def assert_expected(self, *, seed: int = 0, instances: int | None = None) -> None:
        """For pytest: raise AssertionError, with the counterexample, on an unexpected verdict."""
        __tracebackhide__ = True
        verdict = self.run(seed=seed, instances=instances)
        if verdict.status != self.expected:
            raise AssertionError(f"Expected {self.expected!r}, but the claim {verdict}")

    def at(self, /, **parameters: object) -> Verdict:
        """The verdict on one instance."""
        if self.untestable:
            return Verdict("untestable", self.statement, reason=self.untestable)
        verdict = self.ask(parameters)
        if verdict is None:
            reason = "This instance is outside the claim's premise."
            return Verdict("inconclusive", self.statement, reason=reason)
        return replace(verdict, statement=self.statement)

    def arguments(self, parameters: Mapping[str, object]) -> dict[str, object]:
        """Those parameters that the check takes: others only set the lengths of lists."""
        assert self.check is not None
        taken = inspect.signature(self.check).parameters
        if any(p.kind is p.VAR_KEYWORD for p in taken.values()):
            return dict(parameters)
        if unknown := [name for name in parameters if name not in {*taken, *self.domain}]:
            raise InputError(
                f"Claim {self.name!r} has no parameter {unknown[0]!r}; it has {', '.join(taken)}."
            )
        needed = [name for name, p in taken.items() if p.default is p.empty and name != "exact"]
        if missing := [name for name in needed if name not in parameters]:
            raise InputError(f"Claim {self.name!r} needs a value for {', '.join(missing)}.")
        return {name: value for name, value in parameters.items() if name in taken}

    def ask(self, parameters: Mapping[str, object], *, exact: bool = False) -> Verdict | None:
        """Call the check once; None if the instance is outside the premise."""
        assert self.check is not None
        arguments = self.arguments(parameters)
        if "exact" in inspect.signature(self.check).parameters:
            arguments.setdefault("exact", exact)
        if self.algebraic:
            arguments = {name: _in_fractions(value) for name, value in arguments.items()}
        try:
            result = self.check(**arguments)
            return None if result is None else as_verdict(result)
        except Exception as error:
            error.add_note(f"While checking {self.name!r} with {show_parameters(parameters)}.")
            raise


def _in_fractions(value: object) -> object:
    if isinstance(value, list):
        return [*map(_in_fractions, value)]
    return as_fraction(value) if isinstance(value, float) else value


def with_corrections(claims: Sequence[Claim]) -> list[Claim]:
    """Each claim once, each followed by its correction."""
    listed: list[Claim] = []
    for first in claims:
        claim: Claim | None = first
        while claim is not None and claim not in listed:
            if not isinstance(claim, Claim):
                raise InputError(f"Expected a list of Claim; found {claim!r}.")
            listed.append(claim)
            claim = claim.correction
    return listed
