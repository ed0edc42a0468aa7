"""The actions on offer along each line, and the fewest states that break a pattern in them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask
from mdp_core.solvers.structured.lines import Lines
from mdp_core.solvers.structured.quantities import Quantity
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.state_regions import context, point, sentence
from mdp_verify.trial import NOTHING, Trial, too_loose

Search = Callable[[Lines], int]  # the first place that breaks the pattern, or −1
_BLOCK = 2**22  # pairs of a state and an action, held at a time


@dataclass(frozen=True)
class Groups:
    """The model's actions sorted into named groups, numbered from 0."""

    of_action: Ints
    names: Sequence[str]

    def at(self, sets: ActionSets, state: int | np.integer) -> set[int]:
        return set(self.of_action[sets.at(state)].tolist())


@dataclass(frozen=True)
class Walk:
    """States on one level must act alike, so the first stands for all with what they share."""

    numbers: Numbers
    along: Quantity
    groups: Groups
    lines: Lines

    @cached_property
    def _shared(self) -> tuple[Mask, Any]:
        """The groups that each level offers, and the levels whose states cannot act alike."""
        sets, begins = self.numbers.sets, np.flatnonzero(self.lines.fresh)
        offers = sets.table(len(self.groups.names), self.groups.of_action)
        own = offers[sets.kind[self.lines.order]]
        common, either = (f.reduceat(own, begins) for f in (np.logical_and, np.logical_or))
        if not sets.randomised:
            return common, ~np.any(common, axis=1)
        mixes = np.logical_or.reduceat(own.sum(axis=1) > 1, begins)  # then it is the switch
        return either, (either.sum(axis=1) > 1) & ~mixes

    @cached_property
    def sets(self) -> ActionSets:
        own = self.numbers.sets
        if self.lines.level is None:
            return own
        (offers, split), n_groups = self._shared, len(self.groups.names)
        table = np.zeros((len(own.kind), n_groups), dtype=bool)
        table[:, self.groups.of_action[0]] = True  # any, for the states that are not walked
        table[self.lines.distinct().order[~split]] = offers[~split]
        example = np.zeros(n_groups, dtype=np.int64)
        example[self.groups.of_action] = np.arange(len(self.groups.of_action))
        state, group = np.nonzero(table)
        return ActionSets.of(state, example[group], randomised=own.randomised)

    def judge(self, search: Search, region: Mask | None) -> Trial:
        numbers, groups, lines = self.numbers, self.groups, self.lines.distinct()
        if self.lines.level is not None and (split := self._shared[1]).any():
            witness = self._deciding(lines.order[np.argmax(split)])
            text = f"{self.describe(witness, ', but ')[:-1]}, where {self.along.name} is the same."
        elif lines.starts.all():
            return NOTHING
        elif (at := search(lines)) < 0:
            return unbroken(numbers, region)
        else:
            levels = self._fewest(lines.line_of(at), search)
            witness = [s for first in levels for s in self._deciding(first)]
            text = self.describe(witness)
        # The least that would have to change for one of these states to admit another group.
        others = (~np.isin(groups.of_action, list(groups.at(numbers.sets, s))) for s in witness)
        regrets = map(numbers.regret, witness, others)
        margin = min((-r for r in regrets if r is not None), key=abs, default=None)
        return Trial(True, True, margin, numbers.sets.tolerance_at(witness), text, witness)

    def _deciding(self, first: int | np.integer) -> list[int]:
        """The states of a level that change what it offers."""
        order, level, sets = self.lines.order, self.lines.level, self.numbers.sets
        kept, so_far = [int(first)], self.groups.at(sets, first)
        for s in () if level is None else order[level[order] == level[first]].tolist():
            own = self.groups.at(sets, s)
            if (after := so_far | own if sets.randomised else so_far & own) != so_far:
                kept, so_far = [*kept, s], after
        return kept

    def _fewest(self, line: Ints, search: Search) -> list[int]:
        """States of a broken line that break the pattern by themselves, none of them spare."""

        def broken(states: list[int]) -> bool:
            return search(Lines(np.array(states, dtype=np.int64), np.arange(len(states)) == 0)) >= 0

        offers = [self.groups.at(self.sets, s) for s in line]
        kept = [int(s) for i, s in enumerate(line) if i < 2 or offers[i - 2 : i] != [offers[i]] * 2]
        for state in reversed(list(kept)):
            if len(kept) > 1 and broken(rest := [s for s in kept if s != state]):
                kept = rest
        return kept

    def describe(self, witness: Sequence[int], then: str = ", then ") -> str:
        numbers, groups, clauses = self.numbers, self.groups, []
        for s in witness:
            names = (groups.names[g] for g in sorted(groups.at(numbers.sets, s)))
            taken = (" or " if numbers.optimal else " and ").join(names)
            clauses.append(f"{taken} at {point(self.along, s)}")
        subject = "an optimal policy must take" if numbers.optimal else "the policy takes"
        return sentence(f"{context(self.along, witness[0])}{subject} {then.join(clauses)}.")


def allowed_actions(numbers: Numbers, states: Ints) -> Iterator[tuple[Ints, Mask]]:
    """Some of the states at a time, with the actions that each allows."""
    step = max(_BLOCK // numbers.model.n_actions, 1)
    for start in range(0, len(states), step):
        at = states[start : start + step]
        yield at, np.isfinite(numbers.model.costs(at))


def unbroken(numbers: Numbers, region: Mask | None) -> Trial:
    """A pattern can be kept in the region, as far as its ties are real."""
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
