"""A breadth-first search that interprets a recorded step function.

An instruction is (operation, a, b, c), and leaves its result in the register of its own number.
Every register is a float. Whole numbers stay below 2⁵³, where floats are exact; whatever would
leave that range, or make Python raise, stops the search.
"""

import math
from typing import Any

import numpy as np
from numba import int64, uint64

from mdp_core.base.jit import NO_ALLOCATION, njit

# Arithmetic on registers a and b; c says that the result is whole.
ADD, SUBTRACT, MULTIPLY, DIVIDE, LEAST, GREATEST, NEGATE, ABSOLUTE = range(8)
QUOTIENT, REMAINDER, POWER, FLOOR, CEILING, TRUNCATE, NEAREST, COPY = range(8, 16)
EXP, EXPM1, LOG, LOG1P, ROOT, SINE, COSINE, TANH = range(16, 24)
# Tests of a against b. If true they go to c, and otherwise to the next instruction.
LESS, AT_MOST, EQUAL = range(24, 27)
JUMP = 27  # to c
SWITCH = 28  # to where the memo says, for the value of a
ENTRY = 29  # number a of the table that starts at register b and has c entries
CALL = 30  # function a, of the c registers listed from operand b, as the memo has it
KIND = 31  # the type of the last call's result
OFFER = 32  # the state has list a of actions
ROW = 33  # run an action's code, at c
OUTCOME = 34  # weight a, a state of form b; from operand c, its variables and then the costs
END_ROW = 35
END_STATE = 36

PAUSED, UNTRACED, UNKNOWN_CALL, FULL, STUCK = range(5)
DONE, FOUND, ROWS, LINES, PLACE = range(5)  # the counters
LARGEST_WHOLE = 2.0**53
MOST_ARGUMENTS = 6  # tuned: of a call that is remembered
_LANES = 16  # slots in a cache line
_MIXER = 0x9E3779B97F4A7C15  # 2⁶⁴ over the golden ratio


@njit(wraps=True, forceinline=True, **NO_ALLOCATION)
def _look_up(slots: Any, keys: Any, key: Any) -> tuple[int, int, int]:
    """The number of this row of `keys`, or -1; and its slot in the hash table, and its tag.

    A slot holds 1 + the number, and above that the tag, which spares most reads of other rows.
    Keys that differ a little in one place share a cache line, since a search meets them together.
    """
    mixed = lane = uint64(0)
    for k in range(len(key)):
        value = key[k] + 0.0
        if k == len(key) - 2 and abs(value) < LARGEST_WHOLE:
            lane = uint64(int(value) & (_LANES - 1))
            value -= lane
        mixed = (mixed ^ np.float64(value).view(np.uint64)) * uint64(_MIXER)
        mixed ^= mixed >> uint64(32)
    mixed *= uint64(_MIXER)
    mask = len(slots) - 1
    slot, tag = int64((mixed >> uint64(32)) + lane) & mask, int64(mixed >> uint64(33)) & ~mask
    while slots[uint64(slot)]:
        held = slots[uint64(slot)]
        if held & ~mask == tag:
            row, same = uint64((held & mask) - 1), True
            for k in range(len(key)):
                same &= keys[row, k] == key[k]
            if same:
                return (held & mask) - 1, slot, tag
        slot = (slot + _LANES + 1) & mask
    return -1, slot, tag


@njit(**NO_ALLOCATION)
def enter(slots: Any, keys: Any, start: int, stop: int) -> None:
    for row in range(start, stop):
        _, slot, tag = _look_up(slots, keys, keys[row])
        slots[slot] = tag | (row + 1)


@njit(error_model="numpy", **NO_ALLOCATION)
def _seldom(operation: int, x: float, y: float, whole: int) -> float:
    """The result, or nan where Python would give no such number."""
    if operation == QUOTIENT:
        return int(x) // int(y) if y else math.nan
    if operation == REMAINDER:
        return int(x) % int(y) if y else math.nan
    if operation == POWER:
        if not whole:
            return math.pow(x, y)
        if y < 0 or (y > 53 and abs(x) > 1):
            return math.nan
        result = 1.0
        for _ in range(int(y if y <= 53 else 2 + y % 2)):
            result *= x
        return result
    if operation == FLOOR:
        return np.floor(x)
    if operation == CEILING:
        return np.ceil(x)
    if operation == TRUNCATE:
        return np.trunc(x)
    if operation == EXP:
        return math.exp(x)
    if operation == LOG:
        return math.log(x)
    if operation == NEAREST:
        return np.rint(x)
    if operation == EXPM1:
        return math.expm1(x)
    if operation == LOG1P:
        return math.log1p(x)
    if operation == SINE:
        return math.sin(x)
    if operation == COSINE:
        return math.cos(x)
    if operation == TANH:
        return math.tanh(x)
    return math.sqrt(x) if operation == ROOT else x


@njit(nogil=True, error_model="numpy", **NO_ALLOCATION)
def search(
    stop: int, counters: Any, code: Any, registers: Any, operands: Any, tables: Any, forms: Any,
    witness: Any, memo_slots: Any, memo_keys: Any, memo: Any, asked: Any,
    slots: Any, states: Any, form: Any, key: Any, offer: Any,
    row_end: Any, target: Any, weight: Any, source: Any, costs: Any,
) -> int:  # fmt: skip
    """Expand states up to number `stop`, and say why it stopped. A state is done whole, or again.

    A row of `states` holds the variables, and then the class of the state's form; `forms` has that
    class and the start of the form's code. `witness` keeps the last state on each path.
    """
    width = len(key) - 1
    while counters[DONE] < min(stop, counters[FOUND]):
        state, row, line = counters[DONE], counters[ROWS], counters[LINES]
        for k in range(width):
            registers[k] = states[state, k]
        at, back, kind = uint64(forms[form[state], 1]), uint64(0), 0.0
        while True:
            operation, a, b, c = code[at, 0], uint64(code[at, 1]), uint64(code[at, 2]), code[at, 3]
            after = at + uint64(1)
            if operation < LESS:
                x, y = registers[a], registers[b]
                if operation == ADD:
                    x += y
                elif operation == SUBTRACT:
                    x -= y
                elif operation == MULTIPLY:
                    x *= y
                elif operation == DIVIDE:
                    x /= y
                elif operation == LEAST:
                    x = y if y < x else x
                elif operation == GREATEST:
                    x = y if y > x else x
                elif operation == NEGATE:
                    x = -x
                elif operation == ABSOLUTE:
                    x = abs(x)
                else:
                    x = _seldom(operation, x, y, c)
                if not abs(x) < (LARGEST_WHOLE if c else math.inf):
                    return STUCK
                registers[at] = x + 0.0 if c else x  # a whole zero has no sign
            elif operation == OUTCOME:
                if registers[a] != 0:
                    found = counters[FOUND]
                    if line == len(target) or found == len(form):
                        return FULL
                    key[width] = forms[b, 0]
                    stays = key[width] == states[state, width]
                    for k in range(width):
                        key[k] = registers[uint64(operands[uint64(c + k)])]
                        stays &= key[k] == registers[k]
                    number, slot, tag = (state, 0, 0) if stays else _look_up(slots, states, key)
                    if number < 0:
                        for k in range(width + 1):
                            states[found, k] = key[k]
                        number, form[found] = found, b
                        slots[slot], counters[FOUND] = tag | (found + 1), found + 1
                    target[line], weight[line], source[line] = number, registers[a], at
                    for k in range(c + width + 1, c + width + 1 + 2 * operands[c + width], 2):
                        costs[operands[k], line] = registers[operands[k + 1]]
                    line += 1
            elif operation <= EQUAL:
                x, y = registers[a], registers[b]
                if x < y if operation == LESS else x <= y if operation == AT_MOST else x == y:
                    after = uint64(c)
            elif operation == JUMP:
                after = uint64(c)
            elif operation == ROW:
                back, after = after, uint64(c)
            elif operation == END_ROW:
                if row == len(row_end):
                    return FULL
                row_end[row], witness[at], after = line, state, back
                row += 1
            elif operation == OFFER:
                offer[state], witness[at] = a, state
            elif operation == END_STATE:
                break
            elif operation == ENTRY:
                if not -c <= registers[a] < c:
                    return STUCK
                registers[at] = tables[int(b) + int(registers[a]) + (c if registers[a] < 0 else 0)]
            elif operation == KIND:
                registers[at] = kind
            else:
                for k in range(len(asked)):
                    asked[k] = 0.0
                if operation == SWITCH:
                    asked[0], asked[1] = -1.0 - at, registers[a]
                else:
                    asked[0] = a
                    for k in range(c):
                        asked[k + 1] = registers[operands[int(b) + k]]
                for k in range(1, len(asked)):
                    if asked[k] == 0 and math.copysign(1.0, asked[k]) < 0:
                        asked[k] = -math.inf  # the memo must tell the two zeros apart
                known = _look_up(memo_slots, memo_keys, asked)[0]
                if known < 0:
                    counters[PLACE] = back
                    return UNTRACED if operation == SWITCH else UNKNOWN_CALL
                if operation == SWITCH:
                    after = uint64(memo[known, 0])
                else:
                    registers[at], kind = memo[known, 0], memo[known, 1]
            if not after:
                counters[PLACE] = back
                return UNTRACED
            at = after
        counters[DONE], counters[ROWS], counters[LINES] = state + 1, row, line
    return PAUSED
