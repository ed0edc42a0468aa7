"""The numbers of all stages of a horizon, each stage's with its own bounds on their errors."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from mdp_core.model import Ints, Mask, Vector
from mdp_core.model.mdp import gathered
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.results.evaluation import Evaluation
from mdp_core.solvers.structured.stage_axis import StagedResult, over_stages
from mdp_verify.arithmetic.action_sets import ActionSets
from mdp_verify.arithmetic.floats import EVEN, ROUNDING, FloatNumbers
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.rationals import RationalNumbers

_EXACT_BACKUPS = 10  # tuned: for each state that rationals may take, as each stage is solved anew


class StagedNumbers(Numbers):
    """`stages` has each stage's numbers: all in floats, or all in rationals."""

    def __init__(self, first: Numbers, source: StagedResult, stages: Sequence[Numbers]) -> None:
        super().__init__(source.model)
        self._first, self._staged, self._stages = first, source.staged, stages
        self.result, self.source, self.criterion = first.result, source, first.criterion
        self.optimal, self.exact = first.optimal, stages[0].exact
        self.usable = all(each.usable for each in stages)
        self.rounded = any(getattr(each, "rounded", False) for each in stages)
        # Each stage's floats leave out its own constant, and stages are compared with one another.
        self._shifts = [each.base - stages[0].base for each in stages]

    @cached_property
    def levels(self) -> list[np.ndarray]:  # type: ignore[override]
        pairs = zip(self._stages, self._shifts, strict=True)
        return [np.concatenate([x.levels[0] + (float(by) if by else 0) for x, by in pairs])]

    @cached_property
    def _h_errors(self) -> Vector:
        own = self._staged.states.collect(lambda k, at: self._stages[k].errors(0, at), None)
        if not any(self._shifts):
            return own
        shifts = np.repeat(np.array(self._shifts, dtype=float), np.diff(self._staged.states.begins))
        return own + ROUNDING * (np.abs(shifts) + np.abs(self.levels[0]))

    @cached_property
    def error(self) -> float:  # type: ignore[override]
        return 0 if self.exact else max(self._h_errors.max(), *(x.error for x in self._stages))

    @cached_property
    def even(self) -> bool:  # type: ignore[override]
        return bool(self.error <= EVEN * self.unit)

    @cached_property
    def unit(self) -> float:
        return min(each.unit for each in self._stages)

    def errors(self, level: int, at: Ints) -> np.ndarray:
        return self._h_errors[at]

    def action_errors(self, level: int, at: Ints) -> np.ndarray:
        return self._staged.by_action(lambda k, own: self._stages[k].action_errors(0, own), at, 0)

    def sizes(self, at: Ints) -> Vector:
        return self._staged.states.collect(lambda k, own: self._stages[k].sizes(own), at)

    def action_values(self, at: Ints) -> tuple[list[np.ndarray], Mask]:
        split = self._staged.states.split(at)
        found = {k: self._stages[k].action_values(own) for k, _, own in split}
        q = self._staged.by_action(lambda k, _: found[k][0][0], at, 0 if self.exact else np.inf)
        return [q], self._staged.by_action(lambda k, _: found[k][1], at, False)

    @cached_property
    def sets(self) -> ActionSets:  # type: ignore[override]
        staged, states, actions = self._staged, [], []
        own = [each.sets for each in self._stages]
        for sets, begin, number in zip(
            own, staged.states.begins, staged.action_numbers, strict=False
        ):
            entries, state = gathered(sets.first, sets.kind)
            states.append(begin + state)
            actions.append(number[sets.action[entries]])
        state, action = np.concatenate(states), np.concatenate(actions)
        order = np.lexsort((action, state))
        leads: list[Any] = [sets.lead for sets in own]
        return ActionSets.of(
            state[order],
            action[order],
            randomised=own[0].randomised,
            tolerance=np.concatenate([np.broadcast_to(x.tolerance, len(x.kind)) for x in own]),
            lead=None if any(lead is None for lead in leads) else np.concatenate(leads),
        )

    @property
    def remark(self) -> str:
        return f"This is of stages {self.criterion.stage} to {self.criterion.horizon - 1}."

    def _affordable(self, limit: int) -> bool:
        backups = self.model.n_states * len(self._stages) / 2
        return backups <= _EXACT_BACKUPS * limit and all(x._affordable(limit) for x in self._stages)

    def _in_rationals(self) -> Numbers:
        floats = cast(Sequence[FloatNumbers], self._stages)
        exact = [RationalNumbers(each, each.polished) for each in floats]
        return StagedNumbers(self._first, self.source, exact)

    @property
    def cap_warning(self) -> str | None:
        return self._first.cap_warning

    def far_from(self, base: Numbers) -> str | None:
        return self._first.far_from(cast(StagedNumbers, base)._first)

    def larger(self, step: int) -> Numbers | None:
        return (larger := self._first.larger(step)) and staged_numbers(larger)


def staged_numbers(first: Numbers) -> StagedNumbers:
    """From the numbers of a horizon's first stage, with which they are kept."""
    if first.interpolated:
        raise InputError(
            "A POMDP's stages are checked one at a time: pass the result's .at(t), and a variable."
        )
    if "_over_stages" not in vars(first):
        source = over_stages(cast(Evaluation, first.result))
        stages = [first, *map(FloatNumbers, source.stages[1:])]
        vars(first)["_over_stages"] = StagedNumbers(first, source, stages)
    return cast(StagedNumbers, vars(first)["_over_stages"])
