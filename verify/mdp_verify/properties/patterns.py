"""Properties of the order in which actions follow one another along a variable."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mdp_core.model import Mask, Model
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Derived
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.properties import kernels
from mdp_verify.properties.walk import Groups, Walk, unbroken
from mdp_verify.property import OfSomePolicy
from mdp_verify.switching_curves import SwitchingCurve
from mdp_verify.trial import NOTHING, Trial


@dataclass(frozen=True)
class Pattern(OfSomePolicy):
    """Along each line the groups come in the order `stages` (by default 0, 1, …), some skipped."""

    grouping: Callable[[Model], Groups]  # asked anew for each model: larger caps may add actions
    along: str | Derived
    increasing: bool = True
    stages: Sequence[int] | None = None

    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial:
        lines = numbers.lines(self.along, self.increasing).within(region)
        if lines.starts.all():
            return NOTHING
        walk = Walk(numbers, numbers.quantity(self.along), self.grouping(numbers.model), lines)
        return self.follow(walk, region)

    def of_every_choice(self, numbers: Numbers, region: Mask | None) -> bool:
        lines, sets = numbers.lines(self.along).within(region), numbers.sets
        if lines.level is not None:  # states that must act alike may be chosen apart
            groups = self.grouping(numbers.model)
            offers = sets.table(len(groups.names), groups.of_action).sum(axis=1)
            if (offers[sets.kind[np.concatenate(lines.twins())]] > 1).any():
                return False
        return super().of_every_choice(numbers, region)

    def follow(self, walk: Walk, region: Mask | None) -> Trial:
        groups, lines, sets = walk.groups, walk.lines.distinct(), walk.sets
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

        trial = walk.judge(search, region)
        if trial.violated or trial.empty:
            return trial
        curves = tuple(
            SwitchingCurve(groups.names[g], self.increasing, walk.along, lines.firsts, at)
            for g, at in zip(stages[1:], switches, strict=True)
        )
        trivial = not ((switches >= 0) & (switches != lines.firsts)).any()
        return replace(trial, switches=curves, trivial=trivial)


class OneRunEach(Pattern):
    """Along each line every group takes one run of states at most, in any order."""

    def of_every_choice(self, numbers: Numbers, region: Mask | None) -> bool:
        def alone(group: int) -> Pattern:
            def grouping(model: Model) -> Groups:
                return Groups((self.grouping(model).of_action == group).astype(np.int64), ["", ""])

            return Pattern("", grouping, self.along, stages=(0, 1, 0))

        offered = np.unique(self.grouping(numbers.model).of_action[numbers.sets.action])
        return all(alone(group).of_every_choice(numbers, region) for group in offered)

    def follow(self, walk: Walk, region: Mask | None) -> Trial:
        sets, groups = walk.sets, walk.groups
        scratch = [np.zeros(len(groups.names) + 1, dtype=np.int64) for _ in range(3)]

        def search(lines: Lines) -> int:
            if sets.randomised:
                return _mixed_runs(sets, lines, groups)
            arrays = lines.order, lines.starts, *sets.arrays, groups.of_action
            return kernels.one_run_each(*arrays, *scratch)

        return walk.judge(search, region)


def _mixed_runs(sets: ActionSets, lines: Lines, groups: Groups) -> int:
    """For a randomised policy: no group comes back, and neighbours share one group at most."""
    seen: set[int] = set()
    before: set[int] = set()
    for i, s in enumerate(lines.order):
        if lines.starts[i]:
            seen, before = set(), set()
        here = groups.at(sets, s)
        if len(here & before) > 1 or (here - before) & seen:
            return i
        seen, before = seen | here, here
    return -1


class Persisting(Pattern):
    """An action of a group other than −1 that is optimal in a state stays so further on."""

    trial = Pattern.decided  # it speaks of every tied action, and chooses none

    def of_every_choice(self, numbers: Numbers, region: Mask | None) -> bool:
        """Wherever such an action may be optimal, the next state can have no other."""
        sets, group = numbers.sets, self.grouping(numbers.model).of_action
        lines = numbers.lines(self.along, self.increasing).within(region).looped()
        before, after = (sets.kind[states] for states in lines.runs(2))
        offers = np.logical_or.reduceat(group[sets.action] >= 0, sets.first[:-1])
        return not (offers[before] & (np.diff(sets.first)[after] > 1)).any()

    def follow(self, walk: Walk, region: Mask | None) -> Trial:
        numbers, groups, lines = walk.numbers, walk.groups, walk.lines.looped()
        sets = numbers.sets
        at = kernels.nested(lines.order, lines.starts, *sets.arrays, groups.of_action)
        if at < 0:
            return unbroken(numbers, region)
        pair = [int(s) for s in lines.order[at - 1 : at + 1]]
        lost = groups.at(sets, pair[0]) - groups.at(sets, pair[1]) - {-1}
        margin = numbers.regret(pair[1], groups.of_action == min(lost))
        sure = numbers.exact or len(groups.at(sets, pair[0])) == 1
        names = replace(groups, of_action=np.arange(numbers.model.n_actions))
        text = replace(walk, groups=names).describe(pair)
        return Trial(True, sure, margin and -margin, sets.tolerance_at(pair), text, pair)
