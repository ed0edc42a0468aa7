"""The paths recorded so far, merged into a tree of instructions for each form and action."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model.compiled import machine as op
from mdp_core.model.compiled.forms import Forms, numbers_of, unshadowed
from mdp_core.model.compiled.recording import (
    NUMBERS,
    Call,
    Instruction,
    Recorded,
    Tape,
    Untraceable,
    fits,
    kind_of,
    mapped,
    operand,
    pinned,
    value_of,
)
from mdp_core.model.compiled.shadows import Shadows
from mdp_core.model.states import filled, leaves

_FIRST_SIZE = 2**8
_LARGE = 2**24  # tuned: smaller arrays grow fourfold, which saves copying


def with_room(array: Any, size: int, axis: int = 0) -> Any:
    """The array, or a copy that is padded with zeros to a power of two."""
    if size <= array.shape[axis]:
        return array
    shape = list(array.shape)
    bits = (size - 1).bit_length()
    shape[axis] = 1 << bits + (bits % 2 if _FIRST_SIZE < size < _LARGE else 0)
    larger = np.zeros(shape, array.dtype)
    larger[tuple(map(slice, array.shape))] = array
    return larger


class Keys:
    """A hash table of rows of floats, numbered as they are added."""

    def __init__(self, width: int):
        self.rows, self.slots = np.zeros((0, width)), np.zeros(0, np.int32)
        self.reserve(_FIRST_SIZE, 0)

    def reserve(self, size: int, count: int) -> None:
        if size > len(self.rows):
            self.rows = with_room(self.rows, size)
            self.slots = np.zeros(2 * len(self.rows), np.int32)
            op.enter(self.slots, self.rows, 0, count)

    def add(self, number: int, row: Any) -> None:
        self.reserve(number + 1, number)
        self.rows[number] = row
        op.enter(self.slots, self.rows, number, number + 1)


class Source(NamedTuple):
    """What an OUTCOME instruction yields: a type for each number, or the fraction that it is."""

    weight: Any
    costs: dict[Any, Any]  # by part; a cost without parts is under None


class Program:
    """Address 0 stands for code that is not recorded yet. The first registers hold the state."""

    def __init__(self, actions: Any, step: Callable[[Any, Any], Any], width: int):
        self._shadows, self.forms, self.width = Shadows(), Forms(), width
        self._actions = self._shadows.of(actions) if callable(actions) else lambda state: actions
        self._step = self._shadows.of(step)
        self.code = np.zeros((_FIRST_SIZE, 4), np.int64)
        self.registers, self.tables = np.zeros(_FIRST_SIZE), np.zeros(_FIRST_SIZE)
        self.operands = np.zeros(_FIRST_SIZE, np.int64)
        self.witness = np.zeros(_FIRST_SIZE, np.int64)
        self.starts = np.zeros((_FIRST_SIZE, 2), np.int64)  # by form: its class, and its code
        self.memo_keys, self.memo = Keys(1 + op.MOST_ARGUMENTS), np.zeros((_FIRST_SIZE, 2))
        self.size, self._operands, self._entries, self._remembered = width + 1, 0, 0, 0
        self.offers: dict[tuple[Any, ...], int] = {}
        self.parts: dict[Any, int] = {}
        self.sources: dict[int, Source] = {}
        self._constants: dict[str, int] = {}
        self._calls: dict[Call, int] = {}
        self._listed_calls: list[Call] = []
        self._tables: dict[Any, int] = {}
        self._roots: dict[Any, int] = {}
        self._action_at: dict[int, Any] = {}
        self._segments: dict[Any, tuple[int, list[Instruction]]] = {}

    def form(self, state: Any) -> int:
        if (form := self.forms.number(state)) >= len(self.starts) or not self.starts[form, 1]:
            self.starts = with_room(self.starts, form + 1)
            self.starts[form] = self.forms.classes[form], self._write([(op.JUMP, 0, 0, 0)])
        return form

    def padded(self, state: Any) -> list[Any]:
        if len(numbers := numbers_of(state)) > self.width:
            raise Untraceable("states grow longer")
        return numbers + [0] * (self.width - len(numbers))

    def record(self, state: Any, back: int) -> None:
        """Add this state's path: through the action whose ROW is before `back`, or its list."""
        tape, form = Tape(self.width), self.form(state)
        given = self._recorded(state, tape)
        if not back:
            offered = tuple(map(unshadowed, mapped(pinned, tuple(self._actions(given)))))
            self._merge(int(self.starts[form, 1]), tape, lambda _: self._offer(form, offered))
            return
        outcomes = []
        for weight, successor, cost in self._step(given, self._shadows.of(self._action_at[back])):
            if type(weight) is Recorded or weight != 0:
                costs = dict(cost.items()) if isinstance(cost, Mapping) else {None: cost}
                if isinstance(cost, Mapping) and not all(type(part) is str for part in costs):
                    raise Untraceable("a cost part is not named by a text")
                outcomes.append((weight, self.form(successor), self.padded(successor), costs))
        root = int(self.code[back - 1, 3])
        self._merge(root, tape, lambda register: self._outcomes(outcomes, register))

    def answer(self, asked: Any) -> None:
        """Make the call that the search has asked for."""
        number, *values = asked.tolist()
        value = self._listed_calls[int(number)].at(-0.0 if v == -math.inf else v for v in values)
        self._remember(asked, (value if fits(value) else 0, kind_of(value)))

    def _recorded(self, state: Any, tape: Tape) -> Any:
        values, numbers = list(leaves(state)), numbers_of(state)
        place = 0
        for k, leaf in enumerate(values):
            if place < len(numbers) and leaf is numbers[place]:
                number = Recorded(tape, place, leaf)
                values[k], place = number if type(leaf) in NUMBERS else pinned(number), place + 1
            values[k] = values[k] if type(values[k]) is Recorded else self._shadows.of(leaf)
        return filled(state, iter(values), kind=self._shadows.of)

    def _offer(self, form: int, offered: tuple[Any, ...]) -> list[Any]:
        rows = []
        for action in offered:
            if (key := (form, action, repr(action))) not in self._roots:
                self._roots[key] = self._write([(op.JUMP, 0, 0, 0)])
            rows.append((op.ROW, action, 0, self._roots[key]))
        offer = self.offers.setdefault(offered, len(self.offers))
        return [(op.OFFER, offer, 0, 0), *rows, (op.END_STATE, 0, 0, 0)]

    def _outcomes(self, outcomes: list[Any], register: Callable[[Any], int]) -> list[Any]:
        code = []
        for weight, form, numbers, costs in outcomes:
            source = Source(_kind(weight), {part: _kind(cost) for part, cost in costs.items()})
            listed = [*(register(operand(number)) for number in numbers), len(costs)]
            for part, cost in costs.items():
                listed += self.parts.setdefault(part, len(self.parts)), register(operand(cost))
            code.append((op.OUTCOME, register(operand(weight)), form, self._list(listed), source))
        return [*code, (op.END_ROW, 0, 0, 0)]

    def _merge(self, root: int, tape: Tape, ending: Callable[[Any], list[Any]]) -> None:
        """A segment runs up to a test. Those that earlier paths have written are only checked."""
        addresses = list(range(self.width))

        def register(given: int | str) -> int:
            return addresses[given] if isinstance(given, int) else self._constant(given)

        for instruction in tape.instructions:  # so that no constant lands inside a segment
            for given in instruction.operands:
                if isinstance(given, str):
                    self._constant(given)
        branch: tuple[int, Any] = root, True
        start = 0
        for stop in [*(place - self.width + 1 for place in sorted(tape.outcomes)), None]:
            segment = tape.instructions[start:stop]
            if branch in self._segments:
                at, written = self._segments[branch]
                if written != segment or stop is None:
                    raise Untraceable("it does not do the same each time")
                addresses += range(at, at + len(segment))
            else:
                at = self.size
                addresses += range(at, at + len(segment))
                self._write([self._encoded(instruction, register) for instruction in segment])
                last = self._write([(op.JUMP, 0, 0, 0)])  # where a failed test goes on
                if stop is None:
                    self._end(last, ending(register))
                self._link(*branch, at)
                self._segments[branch] = at, segment
            if stop is not None:
                branch, start = (addresses[-1], tape.outcomes[self.width + stop - 1]), stop

    def _end(self, jump: int, code: list[Any]) -> None:
        for at, (operation, a, b, c, *source) in enumerate(code, self.size):
            if operation == op.ROW:
                self._action_at[at + 1], a = a, 0
            elif source:
                self.sources[at] = source[0]
            code[at - self.size] = operation, a, b, c
        start = self._write(code)
        self.code[jump, 3] = start

    def _link(self, test: int, outcome: Any, start: int) -> None:
        if isinstance(outcome, str):
            value = -math.inf if outcome == (-0.0).hex() else float.fromhex(outcome)
            self._remember([-1 - test, value] + [0] * (op.MOST_ARGUMENTS - 1), (start, 0))
        else:
            self.code[test if outcome else test + 1, 3] = start

    def _encoded(self, instruction: Instruction, register: Callable[[Any], int]) -> Any:
        operation, operands, detail = instruction
        registers = list(map(register, operands))
        if operation == op.CALL:
            if detail not in self._calls:
                self._calls[detail] = len(self._calls)
                self._listed_calls.append(detail)
            return operation, self._calls[detail], self._list(registers), len(registers)
        if operation == op.ENTRY:
            if detail not in self._tables:
                start = self._tables[detail] = self._entries
                self._entries += len(detail.values)
                self.tables = with_room(self.tables, self._entries)
                self.tables[start : self._entries] = detail.values
            return operation, registers[0], self._tables[detail], len(detail.values)
        return operation, registers[0], registers[-1], detail

    def _write(self, code: list[Any]) -> int:
        start, self.size = self.size, self.size + len(code)
        if self.size > len(self.code):
            grown = (with_room(a, self.size) for a in (self.code, self.registers, self.witness))
            self.code, self.registers, self.witness = grown
        if code:
            self.code[start : self.size] = code
        return start

    def _constant(self, bits: str) -> int:
        if bits not in self._constants:
            at = self._constants[bits] = self._write([(op.JUMP, 0, 0, 0)])
            self.registers[at] = float.fromhex(bits)
        return self._constants[bits]

    def _list(self, operands: list[int]) -> int:
        start, self._operands = self._operands, self._operands + len(operands)
        self.operands = with_room(self.operands, self._operands)
        self.operands[start : self._operands] = operands
        return start

    def _remember(self, key: Iterable[Any], answer: tuple[Any, int]) -> None:
        self.memo_keys.add(self._remembered, key)
        self.memo = with_room(self.memo, self._remembered + 1)
        self.memo[self._remembered] = answer
        self._remembered += 1


def _kind(number: Any) -> Any:
    if type(number) is Fraction and (float(number) or not number):
        return number
    if not fits(value := value_of(number)):
        raise Untraceable(f"it yields {value!r}")
    return type(value)
