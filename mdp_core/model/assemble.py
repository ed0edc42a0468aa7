"""From outcomes to a validated MDP. Every way of describing a model ends here."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model.mdp import MDP, Fractions, Initial, normalised
from mdp_core.model.scan import Scan, scan
from mdp_core.model.states import StateSpace
from mdp_core.runtime.errors import ModelError, TooLargeError
from mdp_core.runtime.limits import limits
from mdp_core.runtime.numbers import (
    EPS,
    Ints,
    Number,
    Vector,
    as_fraction,
    index_type,
    precision_of,
)

SUM_TOLERANCE = 1e-9
_LOOSEST_SUM = 2.0**-8  # tuned: four spacings of half precision, which sums in single
LARGEST_COST = 1e150  # so that values and their squares stay finite
_TYPED_DIGITS = 14  # tuned: of floats that were computed, 99% need 15 digits or more
MOST_TYPED = 2_000_000  # outcomes kept as typed; exact arithmetic cannot finish on more

Typed = tuple[Sequence[Any], Mapping[str, Sequence[Any]]]
Start = int | Mapping[int, Any]


class OutcomeTable(NamedTuple):
    """A line per outcome, in any order. Repeated lines add up; a cost is paid on its outcome."""

    states: StateSpace
    actions: Sequence[Any]
    state: Ints
    action: Ints
    next_state: Ints
    probability: Vector
    costs: Mapping[str, Vector]
    precision: float = EPS  # of the type that the probabilities came in


class AssembledRows(NamedTuple):
    """A row per (state, action) pair, sorted by state and then action, with expected costs."""

    states: StateSpace
    actions: Sequence[Any]
    state: Ints
    action: Ints
    transitions: sp.csr_array
    costs: Mapping[str, Vector]
    precision: float = EPS

    def name(self, row: int) -> str:
        state, action = self.state[row], self.action[row]
        return f"{self.states.describe(state)}, action {self.actions[action]!r}"


def assemble(
    table: OutcomeTable,
    *,
    initial: Start = 0,
    rewards: bool = False,
    where: Callable[[int], str] | None = None,
    typed: Callable[[], Typed] | None = None,
) -> MDP:
    """Validate a table and make its MDP.

    `initial` is a state number, or maps numbers to probabilities. `where(line)` names a line's
    place in a file. `typed()` returns (probability, costs) by line as exact numbers; without it,
    exact arithmetic reads each float as the decimal it prints as.
    """
    n, lines = table.states.size, len(table.state)
    if not lines:
        raise ModelError("The model has no transitions. Give each state an action and an outcome.")
    key = table.state.astype(np.int64) * len(table.actions) + table.action
    order: Any = np.argsort(key, kind="stable") if (key[1:] < key[:-1]).any() else slice(None)
    key = key[order]
    starts = np.flatnonzero(np.concatenate(([True], key[1:] != key[:-1])))
    state, action = np.divmod(key[starts], len(table.actions))
    del key
    probability = np.asarray(table.probability, dtype=np.float64)[order]
    matrix = by_row(probability, table.next_state[order], np.append(starts[1:], lines), n)
    costs = {name: np.asarray(cost, dtype=np.float64)[order] for name, cost in table.costs.items()}
    rows = AssembledRows(table.states, table.actions, state, action, matrix, costs, table.precision)

    def place(entry: int) -> str:
        return f" ({where(int(np.arange(lines)[order][entry]))})" if where else ""

    model = assemble_lines(rows, initial, rewards, place)
    return with_typed(model, lines, lambda: table, typed, initial)


def by_row(probability: Vector, target: Ints, ends: Ints, n: int) -> sp.csr_array:
    index = index_type(max(n, len(target)))
    indptr: Ints = np.zeros(len(ends) + 1, dtype=index)
    indptr[1:] = ends
    return sp.csr_array((probability, np.asarray(target, dtype=index), indptr), (len(ends), n))


def assemble_lines(
    rows: AssembledRows,
    initial: Start,
    rewards: bool,
    place: Callable[[int], str] = lambda entry: "",
) -> MDP:
    """As `assemble_rows`, with a cost for each entry of the transitions."""
    matrix, scanned, costs = rows.transitions, _check_probabilities(rows, place), {}
    for name, cost in rows.costs.items():
        if (entry := _first_unusable(cost)) is not None:
            raise _bad_cost(rows.name(_row_of(matrix, entry)) + place(entry), name, cost[entry])
        costs[name] = _expected(cost, matrix.data, matrix.indptr, scanned.totals)
    return _finish(rows._replace(costs=costs), scanned, initial, rewards, place)


def with_typed(
    model: MDP,
    lines: int,
    table: Callable[[], OutcomeTable],
    typed: Callable[[], Typed] | None,
    initial: Start,
) -> MDP:
    """The model, which keeps its table for exact arithmetic if it is small enough."""
    small = lines <= MOST_TYPED
    model.typed = _TypedTable(table(), typed, initial, model.sign) if small else too_many_to_type
    return model


def assemble_rows(rows: AssembledRows, *, initial: Start = 0, rewards: bool = False) -> MDP:
    """Validate rows and make their MDP, which shares no array with them."""
    scanned = _check_probabilities(rows, lambda entry: "")
    for name, cost in rows.costs.items():
        if (row := _first_unusable(cost)) is not None:
            raise _bad_cost(rows.name(row), name, cost[row])
    return _finish(rows, scanned, initial, rewards, lambda entry: "")


def _row_of(matrix: sp.csr_array, entry: int) -> int:
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1


def _first_unusable(cost: Vector) -> int | None:
    if cost.min() >= -LARGEST_COST and cost.max() <= LARGEST_COST:
        return None
    return int(np.argmin(np.abs(cost) <= LARGEST_COST))


def _bad_cost(pair: str, part: str, value: float) -> ModelError:
    what = part if part in ("cost", "reward") else f"cost part {part!r}"
    if np.isnan(value):
        return ModelError(f"In {pair}: the {what} is nan, not a number. Give a finite one.")
    return ModelError(
        f"In {pair}: the {what} is {value:g}; it must be finite and within ±{LARGEST_COST:g}. "
        "To forbid an action, leave it out of that state (with arrays, pass allowed=)."
    )


def _sum_tolerance(precision: float, count: Any) -> Any:
    """How far from 1 so many probabilities may sum, if they were normalised in this precision.

    Rounding the entries and dividing them costs a spacing each; the errors of the sum that they
    were divided by add up as a random walk does.
    """
    return np.clip(precision * (2 + np.sqrt(count)), SUM_TOLERANCE, _LOOSEST_SUM)


def _check_probabilities(rows: AssembledRows, place: Callable[[int], str]) -> Scan:
    """Refuse what is not a distribution."""
    p, states = rows.transitions, rows.states
    limits.require("states", states.size, "The model")
    limits.require("transitions", p.nnz, "The model")
    largest = 1 + _sum_tolerance(rows.precision, 1)
    scanned = scan(p, largest)
    if not scanned.in_range:
        broken = ~(p.data >= 0)
        entry = int(np.argmax(broken if broken.any() else p.data > largest))
        value = p.data[entry]
        fault = "not a number" if np.isnan(value) else "negative" if value < 0 else "above 1"
        raise ModelError(
            f"In {rows.name(_row_of(p, entry))}{place(entry)}: the probability of "
            f"{states.describe(p.indices[entry])} is {value:.12g}, which is {fault}. "
            "Probabilities lie between 0 and 1, and sum to 1."
        )
    totals = scanned.totals
    if max(totals.max() - 1, 1 - totals.min()) > SUM_TOLERANCE:
        missed = np.abs(totals - 1) > _sum_tolerance(rows.precision, np.diff(p.indptr))
        if missed.any():
            raise _bad_sum(rows, int(np.argmax(missed)), totals, place)
    return scanned


def _bad_sum(
    rows: AssembledRows, row: int, totals: Vector, place: Callable[[int], str]
) -> ModelError:
    p, total = rows.transitions, totals[row]
    entries = range(p.indptr[row], p.indptr[row + 1])
    head = f"In {rows.name(row)}{place(entries[0]) if entries else ''}: "
    head += f"probabilities sum to {total:.12g}, not 1.\n"
    if total == 0:
        return ModelError(
            head + "If the action is not available there, leave it out (with arrays, pass "
            "allowed=). If the state is final, let it lead to itself."
        )
    listed = [f"{p.data[k]:.12g} to {rows.states.describe(p.indices[k])}" for k in entries[:6]]
    outcomes = ", ".join(listed[:-1]) + " and " * (len(listed) > 1) + listed[-1]
    way_out = "Add the missing outcome, or correct one" if total < 1 else "Correct or remove one"
    if abs(total - 1) < 0.011:
        way_out = "If they were rounded, write them as fractions (1/3) or with ten or more digits"
    return ModelError(f"{head}They are {outcomes}{', …' * (len(entries) > 6)}. {way_out}.")


def _expected(cost: Vector, probability: Vector, indptr: Ints, totals: Vector) -> Vector:
    """Each row's mean cost; exactly its one cost, where the outcomes agree."""
    first = cost[indptr[:-1]]
    varies = np.empty(len(cost), dtype=bool)
    np.not_equal(cost[1:], cost[:-1], out=varies[1:])
    varies[indptr[:-1]] = False
    if not varies.any():
        return first
    mean = np.add.reduceat(cost * probability, indptr[:-1]) / totals
    return np.where(np.logical_or.reduceat(varies, indptr[:-1]), mean, first)


def _finish(
    rows: AssembledRows, scanned: Scan, initial: Start, rewards: bool, place: Callable[[int], str]
) -> MDP:
    n = rows.states.size
    counts = np.bincount(rows.state, minlength=n)
    first_row: Ints = np.concatenate(([0], np.cumsum(counts)))
    if not counts.all():
        raise _dead_end(rows, int(np.argmin(counts)), place)
    matrix, totals = scanned.copy, scanned.totals
    # A sum is itself rounded, so only a larger miss is worth a division.
    if max(totals.max() - 1, 1 - totals.min()) > 2 * EPS:
        scales = np.where(np.abs(totals - 1) > 2 * EPS, totals, 1)
        matrix.data /= np.repeat(scales, np.diff(matrix.indptr))
    if scanned.tidy:
        matrix.has_canonical_format = True
    else:
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
    sign = -1 if rewards else 1
    parts = {name: np.array(cost, dtype=np.float64) for name, cost in rows.costs.items()}
    cost = reduce(np.add, parts.values()) if parts else np.zeros(len(totals))
    cost = -cost if rewards else cost
    first_row = first_row.astype(matrix.indptr.dtype)
    row_action = rows.action.astype(np.int32)
    start = initial_distribution(initial, rows.states)
    return MDP(rows.states, rows.actions, first_row, row_action, matrix, cost, parts, start, sign)


def _dead_end(rows: AssembledRows, state: int, place: Callable[[int], str]) -> ModelError:
    entries = np.flatnonzero(rows.transitions.indices == state)
    source = ""
    if len(entries):
        pair = rows.name(_row_of(rows.transitions, entries[0]))
        source = f", yet it is a next state in {pair}{place(entries[0])}"
    return ModelError(
        f"There are no actions in {rows.states.describe(state)}{source}. "
        "Give it an action; if it is final, one that leads back to it."
    )


def _support(initial: Start) -> dict[int, Any]:
    weights = initial if isinstance(initial, Mapping) else {initial: 1}
    return {state: weights[state] for state in sorted(weights) if weights[state] != 0}


def initial_distribution(initial: Start, states: StateSpace) -> Initial:
    support = _support(initial)
    weights = np.array(list(support.values()), dtype=np.float64)
    allowed = _sum_tolerance(precision_of(*set(map(type, support.values()))), len(weights))
    if not ((weights > 0).all() and abs(weights.sum() - 1) <= allowed):
        raise ModelError(
            f"The initial distribution sums to {weights.sum():.12g}, with least entry "
            f"{weights.min(initial=1):.12g}. Give probabilities that sum to 1."
        )
    if not 0 <= min(support) <= max(support) < states.size:
        raise ModelError(f"The initial state must be one of the {states.size} states.")
    return Initial(np.array(list(support), dtype=np.int64), weights / weights.sum())


def too_many_to_type() -> Fractions:
    raise TooLargeError(
        f"Exact arithmetic takes models of up to {MOST_TYPED:,} outcomes. Lower the caps."
    )


class Verbatim(Fractions):
    """Numbers that are known to be the user's own: none came from a rounded float."""


def looks_computed(number: Number) -> bool:
    """Whether it is a float with more digits than people type, such as 0.30000000000000004."""
    return isinstance(number, float | np.floating) and float(
        f"{number:.{_TYPED_DIGITS}g}"
    ) != float(number)


@dataclass(frozen=True)
class _TypedTable:
    table: OutcomeTable
    typed: Callable[[], Typed] | None
    initial: Start
    sign: int

    def __call__(self) -> Fractions:
        table = self.table
        chances, costs = self.typed() if self.typed else (table.probability, table.costs)
        moves: dict[tuple[int, int], dict[int, Fraction]] = defaultdict(dict)
        paid: dict[tuple[int, int], Fraction] = defaultdict(Fraction)
        pairs = zip(table.state.tolist(), table.action.tolist(), strict=True)
        exact = lru_cache(2**12, typed=True)(as_fraction)  # the same few numbers recur
        for line, (pair, target) in enumerate(zip(pairs, table.next_state.tolist(), strict=True)):
            if table.probability[line] > 0:
                chance = exact(chances[line])
                moves[pair][target] = moves[pair].get(target, 0) + chance
                paid[pair] += chance * sum(exact(part[line]) for part in costs.values())
        probability: list[Fraction] = []
        cost = []
        for pair, row in sorted(moves.items()):
            probability += normalised(row[target] for target in sorted(row))
            cost.append(self.sign * paid[pair] / sum(row.values()))
        given = (number for column in (chances, *costs.values()) for number in column)
        kind = Fractions if any(map(looks_computed, given)) else Verbatim
        return kind(probability, cost, normalised(_support(self.initial).values()))
