"""Find lemmas that give a property, and that the Bellman operator keeps together.

Only the lemmas that a proof uses are themselves proved. One that is not kept leaves the pool, and
whatever used it is tried again. This is Houdini, driven by the goal (Flanagan and Leino, Houdini,
an Annotation Assistant for ESC/Java).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mdp_core.symbolic import Trace
from mdp_verify.proofs.case_analysis import Node, Search, Stuck
from mdp_verify.proofs.conjectures import Goal, step_goal
from mdp_verify.proofs.lemmas import Lemma
from mdp_verify.proofs.operators import tree_data
from mdp_verify.proofs.stages import Stages


@dataclass(frozen=True)
class Shown:
    tree: Node
    used: tuple[Lemma, ...]


class Induction:
    """It remembers its work from one property to the next."""

    def __init__(self, trace: Trace, stages: Stages | None = None):
        self.trace, self.stages, self.thorough = trace, stages, False
        self.kept: dict[Lemma, Shown] = {}  # each with its step, which uses only these
        self.working: Lemma | None = None
        self._shown: dict[Goal, Shown] = {}
        self._stuck: dict[tuple[Goal, bool], list[tuple[frozenset[Lemma], Stuck]]] = {}

    @property
    def parts(self) -> dict[str, object]:
        """The keys of a certificate that say how the step is split."""
        if not self.stages:
            return {}
        decisions, (chance,) = ([*map(tree_data, own.trees)] for own in self.stages)
        return {"stages": {"decision": decisions, "chance": chance}}

    def establish(self, goals: Sequence[Goal], pool: Sequence[Lemma]) -> list[Node]:
        """A tree for each goal. `Stuck` names the first lemma that was lost, or else the goal."""
        pool = list(dict.fromkeys([*self.kept, *filter(self._starts_true, pool)]))
        lost: list[Stuck] = []
        if self.stages:
            decision = self.stages.decision
            goals = [g if g.is_of_value else replace(g, operator=decision) for g in goals]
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
                        steps[lemma] = self._step(lemma, pool, needed)
            except Stuck as stuck:
                lost.append(Stuck(stuck.goal, stuck.case, stuck.best, lemma))
                pool.remove(lemma)
            else:
                self.kept |= steps
                return trees

    def _step(self, lemma: Lemma, pool: list[Lemma], needed: list[Lemma]) -> Shown:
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
