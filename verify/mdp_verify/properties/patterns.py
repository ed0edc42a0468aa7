"""Properties of the order in which actions follow one another along a variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask, Model
from mdp_core.structured.lines import Lines
from mdp_verify.backends.numbers import Numbers
from mdp_verify.curves import SwitchingCurve
from mdp_verify.properties import kernels
from mdp_verify.property import Property
from mdp_verify.regions import context, place, sentence
from mdp_verify.trial import NOTHING, Trial, too_loose


@dataclass(frozen=True)
class Groups:
    """The model's actions sorted into named groups, numbered from 0."""

    of_action: Ints
    names: Sequence[str]


Search = Callable[[Lines], int]  # the first place that breaks the pattern, or −1


@dataclass(frozen=True)
class Pattern(Property):
    """Along each line the groups come in the order `stages` (by default 0, 1, …), some skipped."""

    grouping: Callable[[Model], Groups]  # asked anew for each model: larger caps may add actions
    along: str
    increasing: bool = True
    stages: Sequence[int] | None = None

    def trial(self, numbers: Numbers, region: Mask | None) -> Trial:
        lines = numbers.lines(self.along, self.increasing).within(region)
        if lines.starts.all():
            return NOTHING
        return self.follow(numbers, self.grouping(numbers.model), lines, region)

    def follow(self, numbers: Numbers, groups: Groups, lines: Lines, region: Mask | None) -> Trial:
        sets, along, increasing = numbers.sets, self.along, self.increasing
        stages = self.stages or range(len(groups.names))
        advance = np.full((len(stages) + 1, len(groups.names)), len(stages))
        for k in reversed(range(len(stages))):
            advance[k] = advance[k + 1]
            advance[k, stages[k]] = k
        # Ties go as late as they can; a randomised policy must get past all of its actions.
        combine = np.maximum if sets.randomised else np.minimum
        by_entry = advance[:-1, groups.of_action[sets.action]]
        advance = np.ascontiguousarray(combine.reduceat(by_entry, sets.first[:-1], axis=1))
        switches = np.full((len(stages) - 1, len(lines.firsts)), -1)

        def search(lines: Lines) -> int:
            return kernels.follow_stages(lines.order, lines.starts, sets.kind, advance, switches)

        trial = _judge(numbers, lines, search, groups, along, region)
        if trial.violated:
            return trial
        curves = tuple(
            SwitchingCurve(
                groups.names[g], along, increasing, numbers.model.states, lines.firsts, at
            )
            for g, at in zip(stages[1:], switches, strict=True)
        )
        trivial = not ((switches >= 0) & (switches != lines.firsts)).any()
        return replace(trial, switches=curves, trivial=trivial)


class OneRunEach(Pattern):
    """Along each line every group takes one run of states at most, in any order."""

    def follow(self, numbers: Numbers, groups: Groups, lines: Lines, region: Mask | None) -> Trial:
        sets = numbers.sets
        scratch = [np.zeros(len(groups.names) + 1, dtype=np.int64) for _ in range(3)]

        def search(lines: Lines) -> int:
            if sets.randomised:
                return _mixed_runs(numbers, lines, groups)
            arrays = lines.order, lines.starts, *sets.arrays, groups.of_action
            return kernels.one_run_each(*arrays, *scratch)

        return _judge(numbers, lines, search, groups, self.along, region)


def _mixed_runs(numbers: Numbers, lines: Lines, groups: Groups) -> int:
    """For a randomised policy: no group comes back, and neighbours share one group at most."""
    seen: set[int] = set()
    before: set[int] = set()
    for i, s in enumerate(lines.order):
        if lines.starts[i]:
            seen, before = set(), set()
        here = _groups_at(numbers, groups, s)
        if len(here & before) > 1 or (here - before) & seen:
            return i
        seen, before = seen | here, here
    return -1


class Persisting(Pattern):
    """An action of a group other than −1 that is optimal in a state stays so further on."""

    def follow(self, numbers: Numbers, groups: Groups, lines: Lines, region: Mask | None) -> Trial:
        sets, along = numbers.sets, self.along
        at = kernels.nested(lines.order, lines.starts, *sets.arrays, groups.of_action)
        if at < 0:
            return unbroken(numbers, region)
        pair = [int(s) for s in lines.order[at - 1 : at + 1]]
        lost = _groups_at(numbers, groups, pair[0]) - _groups_at(numbers, groups, pair[1]) - {-1}
        margin = numbers.regret(pair[1], groups.of_action == min(lost))
        sure = numbers.exact or len(sets.at(pair[0])) == 1
        names = replace(groups, of_action=np.arange(numbers.model.n_actions))
        text = _describe(numbers, names, along, pair)
        return Trial(True, sure, margin and -margin, sets.tolerance_at(pair), text, pair)


def unbroken(numbers: Numbers, region: Mask | None) -> Trial:
    """The trial that a pattern can be kept in the region, as far as its ties are real."""
    sets = numbers.sets
    lead, closest = None, 0
    if sets.lead is not None:
        leads = sets.lead if region is None else np.where(region, sets.lead, np.inf)
        closest = int(np.argmin(leads))
        lead = float(leads[closest])
    sure = numbers.exact or not sets.tied(region)
    if sure or numbers.even:
        return Trial(False, sure, lead, sets.tolerance_at(closest))
    several = (np.diff(sets.first) > 1)[sets.kind]
    tied = np.flatnonzero(several if region is None else several & region)
    loose = too_loose(sets.tolerance[tied], numbers.sizes(tied))
    return Trial(False, False, lead, sets.tolerance_at(tied), loose=loose)


def _judge(
    numbers: Numbers, lines: Lines, search: Search, groups: Groups, along: str, region: Mask | None
) -> Trial:
    at = search(lines)
    if at < 0:
        return unbroken(numbers, region)
    witness = _fewest_states(numbers, groups, lines.line_of(at), search)
    # The least that would have to change for one of these states to admit another group.
    regrets = [
        numbers.regret(s, ~np.isin(groups.of_action, list(_groups_at(numbers, groups, s))))
        for s in witness
    ]
    margin = min((-r for r in regrets if r is not None), key=abs, default=None)
    text = _describe(numbers, groups, along, witness)
    return Trial(True, True, margin, numbers.sets.tolerance_at(witness), text, witness)


def _groups_at(numbers: Numbers, groups: Groups, state: Any) -> set[int]:
    return set(groups.of_action[numbers.sets.at(state)].tolist())


def _fewest_states(numbers: Numbers, groups: Groups, line: Ints, search: Search) -> list[int]:
    """States of a broken line that break the pattern by themselves, none of them spare."""

    def broken(states: list[int]) -> bool:
        return search(Lines(np.array(states, dtype=np.int64), np.arange(len(states)) == 0)) >= 0

    offered = [_groups_at(numbers, groups, s) for s in line]
    kept = [int(s) for i, s in enumerate(line) if i < 2 or offered[i - 2 : i] != [offered[i]] * 2]
    for state in reversed(list(kept)):
        if len(kept) > 1 and broken(rest := [s for s in kept if s != state]):
            kept = rest
    return kept


def _describe(numbers: Numbers, groups: Groups, along: str, witness: Sequence[int]) -> str:
    states, joint = numbers.model.states, " or " if numbers.optimal else " and "
    clauses = []
    for s in witness:
        names = joint.join(groups.names[g] for g in sorted(_groups_at(numbers, groups, s)))
        clauses.append(f"{names} at {place(states, s, [along])}")
    subject = "an optimal policy must take" if numbers.optimal else "the policy takes"
    return sentence(f"{context(states, witness[0], along)}{subject} {', then '.join(clauses)}.")
