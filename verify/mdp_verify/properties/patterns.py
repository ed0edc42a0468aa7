"""Tests of the order in which actions follow one another along a variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask, Model
from mdp_core.structured.lines import Lines
from mdp_verify.choices import unbroken
from mdp_verify.curves import SwitchingCurve
from mdp_verify.facts import Facts
from mdp_verify.finding import NOTHING, Finding
from mdp_verify.properties import kernels
from mdp_verify.regions import context, place


@dataclass(frozen=True)
class Groups:
    """The model's actions sorted into named groups, numbered from 0."""

    of_action: Ints
    names: Sequence[str]


Grouping = Callable[[Model], Groups]  # asked anew for each model: larger caps may add actions
Search = Callable[[Lines], int]  # the first place that breaks the pattern, or −1


def in_stages(
    facts: Facts,
    region: Mask | None,
    *,
    grouping: Grouping,
    stages: Sequence[int] | None,
    along: str,
    increasing: bool = True,
) -> Finding:
    """Along each line the groups come in the order `stages` (by default 0, 1, …), some skipped."""
    groups, choices = grouping(facts.model), facts.choices
    stages = range(len(groups.names)) if stages is None else stages
    advance = np.full((len(stages) + 1, len(groups.names)), len(stages))
    for k in reversed(range(len(stages))):
        advance[k] = advance[k + 1]
        advance[k, stages[k]] = k
    # Ties go as late as they can; a randomised policy must get past all of its actions.
    combine = np.maximum if choices.randomised else np.minimum
    by_entry = advance[:-1, groups.of_action[choices.action]]
    advance = np.ascontiguousarray(combine.reduceat(by_entry, choices.first[:-1], axis=1))
    lines = facts.lines(along, increasing).within(region)
    switches = np.full((len(stages) - 1, len(lines.firsts)), -1)

    def search(lines: Lines) -> int:
        return kernels.follow_stages(lines.order, lines.starts, choices.kind, advance, switches)

    finding = _judge(facts, lines, search, groups, along, region)
    if finding.violated or finding.empty:
        return finding
    curves = tuple(
        SwitchingCurve(groups.names[g], along, increasing, facts.model.states, lines.firsts, at)
        for g, at in zip(stages[1:], switches, strict=True)
    )
    trivial = not ((switches >= 0) & (switches != lines.firsts)).any()
    return replace(finding, switches=curves, trivial=trivial)


def in_runs(facts: Facts, region: Mask | None, *, grouping: Grouping, along: str) -> Finding:
    """Along each line every group takes one run of states at most, in any order."""
    groups, choices = grouping(facts.model), facts.choices
    scratch = [np.zeros(len(groups.names) + 1, dtype=np.int64) for _ in range(3)]

    def search(lines: Lines) -> int:
        if choices.randomised:
            return _mixed_runs(facts, lines, groups)
        arrays = lines.order, lines.starts, *choices.arrays, groups.of_action
        return kernels.one_run_each(*arrays, *scratch)

    return _judge(facts, facts.lines(along).within(region), search, groups, along, region)


def _mixed_runs(facts: Facts, lines: Lines, groups: Groups) -> int:
    """For a randomised policy: no group comes back, and neighbours share one group at most."""
    seen: set[int] = set()
    before: set[int] = set()
    for i, s in enumerate(lines.order):
        if lines.starts[i]:
            seen, before = set(), set()
        here = _groups_at(facts, groups, s)
        if len(here & before) > 1 or (here - before) & seen:
            return i
        seen, before = seen | here, here
    return -1


def persisting(
    facts: Facts, region: Mask | None, *, grouping: Grouping, along: str, increasing: bool
) -> Finding:
    """An action of a group other than −1 that is optimal in a state is optimal further on too."""
    groups, choices = grouping(facts.model), facts.choices
    lines = facts.lines(along, increasing).within(region)
    if lines.starts.all():
        return NOTHING
    at = kernels.nested(lines.order, lines.starts, *choices.arrays, groups.of_action)
    if at < 0:
        return unbroken(facts, region)
    pair = [int(s) for s in lines.order[at - 1 : at + 1]]
    lost = _groups_at(facts, groups, pair[0]) - _groups_at(facts, groups, pair[1]) - {-1}
    margin = facts.regret(pair[1], groups.of_action == min(lost))
    sure = facts.exact or len(choices.at(pair[0])) == 1
    names = replace(groups, of_action=np.arange(facts.model.n_actions))
    text = _describe(facts, names, along, pair)
    return Finding(True, sure, margin and -margin, choices.tolerance_at(pair), text, pair)


def _judge(
    facts: Facts, lines: Lines, search: Search, groups: Groups, along: str, region: Mask | None
) -> Finding:
    if lines.starts.all():
        return NOTHING
    at = search(lines)
    if at < 0:
        return unbroken(facts, region)
    witness = _fewest_states(facts, groups, lines.line_of(at), search)
    # The least that would have to change for one of these states to admit another group.
    regrets = [
        facts.regret(s, ~np.isin(groups.of_action, list(_groups_at(facts, groups, s))))
        for s in witness
    ]
    margin = min((-r for r in regrets if r is not None), key=abs, default=None)
    text = _describe(facts, groups, along, witness)
    return Finding(True, True, margin, facts.choices.tolerance_at(witness), text, witness)


def _groups_at(facts: Facts, groups: Groups, state: Any) -> set[int]:
    return set(groups.of_action[facts.choices.at(state)].tolist())


def _fewest_states(facts: Facts, groups: Groups, line: Ints, search: Search) -> list[int]:
    """States of a broken line that break the pattern by themselves, none of them spare."""

    def broken(states: list[int]) -> bool:
        return search(Lines(np.array(states, dtype=np.int64), np.arange(len(states)) == 0)) >= 0

    offered = [_groups_at(facts, groups, s) for s in line]
    kept = [int(s) for i, s in enumerate(line) if i < 2 or offered[i - 2 : i] != [offered[i]] * 2]
    for state in reversed(list(kept)):
        if len(kept) > 1 and broken(rest := [s for s in kept if s != state]):
            kept = rest
    return kept


def _describe(facts: Facts, groups: Groups, along: str, witness: Sequence[int]) -> str:
    states, joint = facts.model.states, " or " if facts.optimal else " and "
    clauses = []
    for s in witness:
        names = joint.join(groups.names[g] for g in sorted(_groups_at(facts, groups, s)))
        clauses.append(f"{names} at {place(states, s, [along])}")
    subject = "an optimal policy must take" if facts.optimal else "the policy takes"
    text = f"{context(states, witness[0], along)}{subject} {', then '.join(clauses)}."
    return text[0].upper() + text[1:]
