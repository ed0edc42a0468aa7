"""Find lemmas that give a property, and that the Bellman operator keeps together.

Only the lemmas that a proof uses are themselves proved. One that is not kept leaves the pool, and
whatever used it is tried again. This is Houdini, driven by the goal (Flanagan and Leino, Houdini,
an Annotation Assistant for ESC/Java).

A step that splits into events is first tried an event at a time.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from mdp_core.runtime.deadline import OutOfTime, seconds_left, time_limited
from mdp_core.symbolic import Trace
from mdp_verify.proofs.case_analysis import Node, Search, Stuck
from mdp_verify.proofs.events import Event, events_data, events_of
from mdp_verify.proofs.goals import Goal, step_goal
from mdp_verify.proofs.lemmas import Lemma
from mdp_verify.proofs.operators import tree_data
from mdp_verify.proofs.stages import StagedStep

_FEW_LEMMAS = 2  # tuned: so few are not worth thinning
_THINNING = (5.0, 0.5)  # tuned: seconds for that, by events and on the whole step


@dataclass(frozen=True)
class Shown:
    tree: Node
    used: tuple[Lemma, ...]


class _Closed(NamedTuple):
    """The trees of some goals, and the step of each lemma that they add to those kept."""

    trees: list[Node]
    steps: dict[Lemma, Shown]


class Houdini:
    """It remembers its work from one property to the next."""

    def __init__(self, trace: Trace, stages: StagedStep | None = None):
        self.trace, self.stages, self.thorough = trace, stages, False
        self.kept: dict[Lemma, Shown] = {}  # each with its step, which uses only these
        self.working: Lemma | None = None
        self._shown: dict[Goal, Shown] = {}
        self._stuck: dict[tuple[Goal, bool], list[tuple[frozenset[Lemma], Stuck]]] = {}

    @cached_property
    def events(self) -> list[Event]:
        return [] if self.stages else events_of(self.trace)

    @property
    def parts(self) -> dict[str, object]:
        """The keys of a certificate that say how the step is split."""
        if self.stages:
            decisions, (chance,) = ([*map(tree_data, own.trees)] for own in self.stages)
            return {"stages": {"decision": decisions, "chance": chance}}
        by_events = any("events" in step.tree for step in self.kept.values())
        return events_data(self.events) if by_events else {}

    def establish(self, goals: Sequence[Goal], pool: Sequence[Lemma]) -> list[Node]:
        """A tree for each goal. `Stuck` names the first lemma that was lost, or else the goal."""
        pool = list(dict.fromkeys([*self.kept, *filter(self._starts_true, pool)]))
        if self.stages:
            decision = self.stages.decision
            goals = [g if g.is_of_value else replace(g, operator=decision) for g in goals]
        try:
            found = self._closed(goals, pool, whole=False)
        except Stuck as stuck:
            if not (stuck.lemma and self.events):
                raise
            found = self._closed(goals, pool, whole=True)
        found = self._with_fewer_lemmas(goals, found)
        self.kept |= found.steps
        return found.trees

    def _closed(self, goals: Sequence[Goal], pool: Sequence[Lemma], *, whole: bool) -> _Closed:
        """With `whole`, a lemma that some event does not keep is tried on the whole step."""
        pool, lost = list(pool), list[Stuck]()
        while True:
            needed: list[Lemma] = []
            try:
                self.working = None
                trees = [self._show(goal, pool, needed).tree for goal in goals]
            except Stuck as stuck:
                raise [*lost, stuck][0] from None
            steps = {}
            try:
                for self.working in needed:
                    if (lemma := self.working) not in self.kept:
                        steps[lemma] = self._step(lemma, pool, needed, whole)
            except Stuck as stuck:
                lost.append(Stuck(stuck.goal, stuck.case, stuck.best, lemma))
                pool.remove(lemma)
            else:
                return _Closed(trees, steps)

    def _with_fewer_lemmas(self, goals: Sequence[Goal], found: _Closed) -> _Closed:
        """Each new lemma is left out in turn, if the others will do and events still keep them."""
        whole = any("events" not in step.tree for step in found.steps.values())
        with suppress(OutOfTime), time_limited(min(_THINNING[whole], seconds_left() / 2)):
            for lemma in sorted(found.steps, key=lambda own: own.size):
                if lemma in found.steps and len(found.steps) + len(self.kept) > _FEW_LEMMAS:
                    pool = [own for own in (*self.kept, *found.steps) if own != lemma]
                    with suppress(Stuck):
                        found = self._closed(goals, pool, whole=whole)
        return found

    def _step(self, lemma: Lemma, pool: list[Lemma], needed: list[Lemma], whole: bool) -> Shown:
        if self.events:
            goals = (step_goal(self.trace, lemma, event.operator) for event in self.events)
            more = list(needed)
            try:
                parts = [self._show(goal, pool, more) for goal in goals]
            except Stuck:
                if not whole:
                    raise
            else:
                needed += more[len(needed) :]
                used = dict.fromkeys(own for part in parts for own in part.used)
                return Shown({"events": [part.tree for part in parts]}, tuple(used))
        operator = self.stages[lemma.after] if self.stages else None
        return self._show(step_goal(self.trace, lemma, operator), pool, needed)

    def _starts_true(self, lemma: Lemma) -> bool:
        if not lemma.constant:
            return True
        domain = Search(self.trace, step_goal(self.trace, lemma), [], []).root
        return domain.nonnegative(lemma.constant)

    def _show(self, goal: Goal, pool: list[Lemma], needed: list[Lemma]) -> Shown:
        if goal not in self._shown or not set(self._shown[goal].used) <= set(pool):
            for tried, stuck in self._stuck.get(key := (goal, self.thorough), ()):
                if tried >= set(pool):
                    raise stuck
            search = Search(self.trace, goal, pool, {*needed, *self.kept}, self.thorough)
            try:
                self._shown[goal] = Shown(search.run(), tuple(search.used))
            except Stuck as stuck:
                self._stuck.setdefault(key, []).append((frozenset(pool), stuck))
                raise
        needed += [lemma for lemma in self._shown[goal].used if lemma not in needed]
        return self._shown[goal]
