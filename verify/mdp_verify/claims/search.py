"""Counterexample search: sample a claim's domain, shrink a failure, confirm it in rationals.

Claessen and Hughes, QuickCheck: A Lightweight Tool for Random Testing of Haskell Programs.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Protocol

from mdp_core.experiments.sweeps import Executor
from mdp_core.model.family import as_fractions
from mdp_core.runtime.errors import InputError, TruncationWarning
from mdp_verify.claims.domains import Domain, Parameters, as_domains, draws, refit
from mdp_verify.effort import Effort, effort
from mdp_verify.verdict import Counterexample, Doubt, Verdict, all_of, show_parameters

BATCH = 64  # instances handed to the workers at a time
SHRINK_CHECKS = 80
DRAWS_PER_INSTANCE = 20  # repeats, and instances outside the premise, are drawn again


class Searchable(Protocol):
    @property
    def statement(self) -> str: ...
    @property
    def domain(self) -> Mapping[str, object]: ...
    @property
    def examples(self) -> Sequence[Mapping[str, object]]: ...
    def arguments(self, parameters: Parameters) -> Parameters: ...
    def ask(self, parameters: Parameters, *, exact: bool) -> Verdict | None: ...


def search(claim: Searchable, *, seed: int, instances: int, executor: Executor | None) -> Verdict:
    if instances < 1:
        raise InputError(f"instances={instances} must be at least 1.")
    domains = as_domains(claim.domain)
    passed: list[Verdict] = []
    undecided: list[tuple[Parameters, Verdict]] = []
    candidates = _candidates(claim, domains, seed, instances)
    for parameters, verdict in _decided(claim, candidates, executor, min(instances, BATCH)):
        if verdict is not None and verdict.fails:
            verdict = _pin_down(claim, domains, parameters, verdict)
            if verdict.fails:
                count = len(passed) + 1
                return replace(verdict, statement=claim.statement, instances=count)
        if verdict is None:
            continue
        if verdict.holds:
            passed.append(verdict)
        else:
            undecided.append((parameters, verdict))
        if len(passed) + len(undecided) >= max(instances, len(claim.examples)):
            break
    return _summary(claim, passed, undecided)


def try_instance(
    claim: Searchable, parameters: Parameters, level: Effort = Effort.SEARCH
) -> Verdict | None:
    exact = level is Effort.CONFIRM
    with effort(level), warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)  # small caps are sampled on purpose
        return claim.ask(as_fractions(parameters) if exact else parameters, exact=exact)


def _decided(
    claim: Searchable, candidates: Iterator[Parameters], executor: Executor | None, size: int
) -> Iterator[tuple[Parameters, Verdict | None]]:
    """The instances in order, so that the verdict does not depend on the workers."""

    def attempt(parameters: Parameters) -> tuple[bool, Verdict | None]:
        try:
            return True, try_instance(claim, parameters)
        except Exception:  # it is raised here below, unless the search ends before its turn
            return False, None

    while batch := list(islice(candidates, 1 if executor is None else size)):
        results = [(False, None)] if executor is None else executor.map(attempt, batch)
        for parameters, (done, verdict) in zip(batch, results, strict=True):
            yield parameters, verdict if done else try_instance(claim, parameters)


def _candidates(
    claim: Searchable, domains: Mapping[str, Domain], seed: int, instances: int
) -> Iterator[Parameters]:
    lowest = next(draws(domains, seed, 2))
    examples = [{**lowest, **example} for example in claim.examples]
    drawn = islice(draws(domains, seed, instances // 4), DRAWS_PER_INSTANCE * instances)
    seen = set()
    for source in (examples, drawn if domains or not examples else ()):
        for parameters in source:
            if repr(parameters) not in seen:
                seen.add(repr(parameters))
                yield parameters


def _pin_down(
    claim: Searchable, domains: Mapping[str, Domain], parameters: Parameters, verdict: Verdict
) -> Verdict:
    """The smallest failure that rationals confirm, or their verdict if they confirm none."""
    smallest = _shrink(claim, domains, parameters, verdict)
    for instance, rough in (smallest, (parameters, verdict)):
        verdict = _confirm(claim, instance, rough)
        if verdict.fails:
            arguments = claim.arguments(instance)
            call = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
            found = verdict.counterexample or Counterexample(f"Not so: {verdict.statement}")
            found = replace(
                found, parameters={**arguments, **found.parameters}, reproduce=f"claim.at({call})"
            )
            return replace(verdict, counterexample=found)
    return verdict


def _shrink(
    claim: Searchable, domains: Mapping[str, Domain], parameters: Parameters, verdict: Verdict
) -> tuple[Parameters, Verdict]:
    tried = {repr(parameters)}
    shrunk = True
    while shrunk:
        shrunk = False
        for name, domain in domains.items():
            for value in domain.simpler(parameters[name]):
                candidate = refit(domains, {**parameters, name: value})
                if repr(candidate) in tried:
                    continue
                if len(tried) > SHRINK_CHECKS:
                    return parameters, verdict
                tried.add(repr(candidate))
                try:
                    outcome = try_instance(claim, candidate)
                except (InputError, ArithmeticError):
                    continue  # round numbers hit singular cases; the failure in hand still stands
                if outcome is not None and outcome.fails:
                    parameters, verdict, shrunk = candidate, outcome, True
                    break
    return parameters, verdict


def _confirm(claim: Searchable, parameters: Parameters, rough: Verdict) -> Verdict:
    try:
        verdict = try_instance(claim, parameters, Effort.CONFIRM)
    except Exception as error:  # the check ran on floats, so it is the fractions it cannot take
        return rough.noting(f"Not confirmed in fractions: the check raised {type(error).__name__}.")
    if verdict is None:
        reason = "It fails in floating point, but in fractions it is outside the premise."
        return Verdict("inconclusive", claim.statement, reason=reason)
    return verdict


def _summary(
    claim: Searchable, passed: list[Verdict], undecided: list[tuple[Parameters, Verdict]]
) -> Verdict:
    doubt = "No instance drawn meets the claim's premise."
    if undecided:
        parameters, first = undecided[0]
        doubt = (
            f"{len(undecided)} of {len(passed) + len(undecided)} instances were inconclusive, "
            f"such as {show_parameters(parameters) or 'this one'}: {first.reason}"
        )
    if len(passed) <= len(undecided):
        artefact = bool(undecided) and all(verdict.artefact for _, verdict in undecided)
        return Verdict(
            "inconclusive", claim.statement, reason=doubt, artefact=artefact, instances=len(passed)
        )
    verdict = replace(all_of(passed, claim.statement), instances=len(passed))
    return verdict.noting(Doubt(doubt) if undecided else "")
