"""Run the compiled search, give it the paths that it asks for, and test what it has found."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from mdp_core.base.errors import TooLargeError
from mdp_core.model.compiled import machine as op
from mdp_core.model.compiled.forms import Labels, PackedStates, numbers_of
from mdp_core.model.compiled.program import Keys, Program, Source, with_room
from mdp_core.model.compiled.recording import Untraceable
from mdp_core.model.explored import Explored, Found, pairs_of
from mdp_core.model.runaway import GrowthWatch

# Tuned: what recording a path and answering a call cost, in plain calls of the step function.
_PATH_PRICE, _CALL_PRICE = 60, 8
# Tuned: past a first allowance, recording may cost this share of the plain calls made so far, and
# twice that of those it has saved.
_STAKE = 0.15
_SPREAD = 100  # tuned: states that are tested besides the first and last on each path


class _TooDear(Exception):
    """So far, recording has cost more than it saves."""


class Search:
    """It starts from the roots, and so first repeats what has been `found` state by state."""

    def __init__(self, found: Found, roots: int, actions: Any, step: Callable[[Any, Any], Any]):
        self.found, self.roots, self.actions, self.step = found, roots, actions, step
        self.allowance, self._started = len(found.row_end), False

    def run(self) -> Explored | None:
        """The whole model; or None, if it is to be tried again when more has been found."""
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise"):  # the plain one warns
                refusal = self._search()
                self._audit()
                if refusal is None:
                    return self._explored()
        except _TooDear:
            return None
        except Exception as error:  # if the fault is the model's, the plain search will name it
            raise Untraceable(error) from error
        raise refusal

    def _allocate(self, width: int) -> None:
        self.keys, self.counters = Keys(width + 1), np.zeros(5, np.int64)
        self.form, self.offer, self.target, self.source = np.zeros((4, 0), np.int32)
        self.row_end, self.weight, self.costs = np.zeros(0, np.int64), np.zeros(0), np.zeros((1, 0))
        self.key, self.asked = np.zeros(width + 1), np.zeros(1 + op.MOST_ARGUMENTS)

    def _start(self) -> None:
        states, actions = self.found.states, self.actions
        width = max(len(numbers_of(state)) for state in states[:: len(states) // _SPREAD + 1])
        self.program = program = Program(actions, self.step, width)
        self._allocate(width)
        self._make_room(self.roots)
        for k, state in enumerate(states[: self.roots]):
            form = self.form[k] = program.form(state)
            self.keys.add(k, [*program.padded(state), program.forms.classes[form]])
        self.counters[op.FOUND] = self.roots
        self.watch = GrowthWatch(self.labels, actions, self.step)
        self.spent, self.witnesses, self._started = 0, set[int](), True

    @property
    def labels(self) -> Labels:
        count = self.counters[op.FOUND]
        return Labels(self.program.forms, self.form[:count], self.keys.rows[:count])

    def _make_room(self, more: int) -> None:
        """Whichever array is nearly full grows."""
        _, found, rows, lines, _ = self.counters.tolist()
        self.keys.reserve(found + more, found)
        self.form, self.offer = (with_room(a, len(self.keys.rows)) for a in (self.form, self.offer))
        self.row_end = with_room(self.row_end, rows + more)
        by_line = self.target, self.source, self.weight
        self.target, self.source, self.weight = (with_room(a, lines + more) for a in by_line)
        self.costs = with_room(self.costs, lines + more, axis=1)

    def _search(self) -> TooLargeError | None:
        if not self._started:
            self._start()
        program, counters, every = self.program, self.counters, self.watch.EVERY
        while (done := int(counters[op.DONE])) < counters[op.FOUND]:
            if self.spent > max(
                self.allowance, _STAKE * (len(self.found.row_end) + 2 * counters[op.ROWS])
            ):
                raise _TooDear
            reason = op.search(
                done - done % every + every, counters, program.code, program.registers,
                program.operands, program.tables, program.starts, program.witness,
                program.memo_keys.slots, program.memo_keys.rows, program.memo, self.asked,
                self.keys.slots, self.keys.rows, self.form, self.key, self.offer,
                self.row_end, self.target, self.weight, self.source, self.costs,
            )  # fmt: skip
            if reason == op.UNKNOWN_CALL:
                self.spent += _CALL_PRICE
                program.answer(self.asked)
            elif reason == op.UNTRACED:
                self.spent += _PATH_PRICE
                self.witnesses.add(state := int(counters[op.DONE]))
                program.record(self.labels[state], int(counters[op.PLACE]))
                self.costs = with_room(self.costs, len(program.parts))
            elif reason == op.FULL:
                self._make_room(program.size)  # no state has more outcomes than that
            elif reason == op.STUCK:
                raise Untraceable("a number is out of range")
            elif counters[op.DONE] < counters[op.FOUND]:
                self.watch.states = self.labels
                try:
                    self.watch.check(int(counters[op.DONE]), int(counters[op.LINES]))
                except TooLargeError as refusal:
                    return refusal
        return None

    def _audit(self) -> None:
        """Hold each path against the function itself, at its first state and its last."""
        found, done = self.found, int(self.counters[op.DONE])
        if done >= len(found.offer) and not (
            np.array_equal(self.row_end[: len(found.row_end)], found.row_end)
            and np.array_equal(self.target[: len(found.target)], found.target)
        ):
            raise Untraceable("the two searches differ")
        offers, labels = list(self.program.offers), self.labels
        counts = np.array([len(offered) for offered in offers])[self.offer[:done]]
        last_row = np.cumsum(counts)
        chosen = {*self.witnesses, *self.program.witness.tolist()}
        for number in sorted(chosen.union(range(0, done, done // _SPREAD + 1))):
            state = labels[number]
            offered = tuple(self.actions(state)) if callable(self.actions) else self.actions
            if offered != offers[self.offer[number]]:
                raise Untraceable(f"the actions differ in {state!r}")
            for row, action in enumerate(offered, last_row[number] - counts[number]):
                lines = range(self.row_end[row - 1] if row else 0, self.row_end[row])
                outcomes = (outcome for outcome in self.step(state, action) if outcome[0] != 0)
                for line, outcome in zip(lines, outcomes, strict=True):
                    if not self._agrees(line, labels, *outcome):
                        raise Untraceable(f"the outcomes differ in {state!r}")

    def _agrees(self, line: int, labels: Labels, weight: Any, successor: Any, cost: Any) -> bool:
        program = self.program
        source = program.sources[self.source[line]]
        costs = cost if isinstance(cost, Mapping) else {None: cost}
        if list(costs) != list(source.costs) or successor != labels[self.target[line]]:
            return False
        triples = [(weight, source.weight, self.weight[line])]
        triples += [
            (v, source.costs[k], self.costs[program.parts[k], line]) for k, v in costs.items()
        ]
        return program.forms.number(successor) == program.code[self.source[line], 2] and all(
            float(given).hex() == value.hex() and kind in (type(given), given)
            for given, kind, value in triples
        )

    def _explored(self) -> Explored:
        program, (_, count, rows, lines, _) = self.program, self.counters.tolist()
        forms = copy.copy(program.forms)
        states = PackedStates(Labels(forms, self.form[:count], self.keys.rows[:count].copy()))
        pairs = pairs_of(states, list(program.offers), self.offer[:count], self.row_end[:rows])
        source, weight = self.source[:lines], self.weight[:lines]
        costs = {part: self.costs[k, :lines] for part, k in program.parts.items()}
        typed = _Typed(program.sources, source, weight, costs)
        shapes = list(dict.fromkeys(tuple(s.costs) for s in program.sources.values()))
        shape, whole = np.zeros(program.size, np.int32), np.zeros(program.size, bool)
        for at, given in program.sources.items():
            shape[at], whole[at] = shapes.index(tuple(given.costs)), given.weight in (int, bool)
        kinds = [kind for s in program.sources.values() for kind in (s.weight, *s.costs.values())]
        return Explored(
            pairs, self.target[:lines], weight, costs, shapes,
            shape[source] if len(shapes) > 1 else None,
            lambda: whole[source],
            typed if any(type(kind) is Fraction for kind in kinds) else None,
        )  # fmt: skip


@dataclass(frozen=True)
class _Typed:
    """The numbers by line, in the types that the step function gives them."""

    sources: dict[int, Source]
    source: Any
    weight: Any
    costs: dict[Any, Any]

    def __call__(self) -> tuple[list[Any], dict[Any, list[Any]]]:
        sources = list(map(self.sources.__getitem__, self.source.tolist()))

        def typed(kinds: list[Any], values: Any) -> list[Any]:
            pairs = zip(kinds, values.tolist(), strict=True)
            return [kind if type(kind) is Fraction else kind(value) for kind, value in pairs]

        return typed([source.weight for source in sources], self.weight), {
            part: typed([source.costs.get(part, int) for source in sources], values)
            for part, values in self.costs.items()
        }
