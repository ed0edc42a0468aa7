"""Merge the equal outcomes of a large search as it goes on, and say early how large it will be."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from mdp_core.model.assemble import (
    MOST_TYPED,
    SUM_TOLERANCE,
    AssembledRows,
    Start,
    _bad_cost,
    _check_probabilities,
    _expected,
    _first_unusable,
    by_row,
)
from mdp_core.model.exploration import (
    PLAIN,
    Exploration,
    OutcomeArrays,
    lines_of,
    named_costs,
    pairs_found,
)
from mdp_core.model.mdp import MDP
from mdp_core.model.states import ListedStates
from mdp_core.runtime.errors import warn
from mdp_core.runtime.limits import bytes_text, limits, require_memory
from mdp_core.runtime.numbers import Ints, Vector

# All tuned.
_BLOCK = 2**18  # outcomes that are merged at a time
_MANY = 8  # outcomes of a pair, on average, from which merging pays
_SLOW = 20_000_000  # outcomes, which take a quarter of a minute or more to list
_FEWEST_ROWS = 4  # from which the rest are estimated
_SAMPLES = 32  # waiting states whose actions are counted
_BYTES_PER_TRANSITION, _BYTES_PER_ROW = 36, 100  # at the peak, as the model is assembled
_WAY_OUT = "Write the step as stages, with build_factored"


class Merger:
    """Empties a search's lists of outcomes into arrays, with one entry for each transition and an
    expected cost for each pair.

    It begins only past the outcomes that exact arithmetic takes, so no typed number is lost.
    """

    def __init__(
        self, found: Exploration, unnamed: str, offered: Callable[[Any], Iterable[Any]]
    ) -> None:
        self.found, self.unnamed, self._offered = found, unnamed, offered
        self.due = MOST_TYPED  # the length of the lists at which to `merge`
        self.outcomes = self.rows = self.transitions = 0  # that have been merged
        self._targets: list[Ints] = []
        self._weights: list[Vector] = []
        self._lengths: list[Ints] = []
        self._costs: list[dict[str, Vector]] = []
        self._peaks: list[Vector] = []
        self._began, self._has_warned = time.perf_counter(), False

    def merge(self) -> None:
        """Between two rows."""
        found = self.found
        if not self.rows and len(found.target) < _MANY * len(found.row_end):
            self.due += _BLOCK
            return
        listed = np.diff(found.row_end, prepend=0)
        self._take()
        self.due = _BLOCK
        limits.require("transitions", self.outcomes, "The model")
        what = f"Building on past {self.transitions:,} transitions"
        require_memory(self.bytes_to_come, what, _WAY_OUT)
        if not self._has_warned and self.rows >= _FEWEST_ROWS:
            self._warn_if_slow(float(np.median(listed)))

    @property
    def bytes_to_come(self) -> int:
        """What the merged rows will need, beyond what they hold."""
        return (_BYTES_PER_TRANSITION - 12) * self.transitions + _BYTES_PER_ROW * self.rows

    def _take(self) -> None:
        found = self.found
        ends = np.array(found.row_end, dtype=np.int64)
        starts = np.concatenate(([0], ends[:-1]))
        if (empty := starts == ends).any():
            raise found.no_outcome(self.rows + int(empty.argmax()))
        lines = lines_of(found, ends, self.unnamed, lambda row: found.name(self.rows + row))
        totals = np.add.reduceat(lines.weight, starts)
        if not (lines.weight.min() >= 0 and np.abs(totals - 1).max() <= SUM_TOLERANCE):
            _check_probabilities(self._as_rows(lines, ends), lambda entry: "")
            lines = lines._replace(weight=lines.weight / np.repeat(totals, ends - starts))
            totals = np.ones(len(ends))  # they were of single precision
        bounds, costs = np.concatenate(([0], ends)), {}
        for part, cost in named_costs(lines.costs, lines.shapes, lines.shape, self.unnamed).items():
            if (line := _first_unusable(cost)) is not None:
                row = int(np.searchsorted(ends, line, "right"))
                raise _bad_cost(self._as_rows(lines, ends).name(row), part, cost[line])
            if lines.shapes != [PLAIN] or cost.any():  # a plain 0 names no part
                costs[part] = _expected(cost, lines.weight, bounds, totals)
        self._peaks.append(peaks_by_row(lines.costs, ends))
        matrix = by_row(lines.weight, lines.target, ends, len(found.states))
        matrix.sum_duplicates()
        self._targets.append(matrix.indices.copy())  # not a view of all the outcomes
        self._weights.append(matrix.data.copy())
        self._lengths.append(np.diff(matrix.indptr))
        self._costs.append(costs)
        self.outcomes += len(found.target)
        self.rows += len(ends)
        self.transitions += matrix.nnz
        for taken in (found.target, found.probability, found.cost, found.row_end):
            taken.clear()

    def _as_rows(self, lines: OutcomeArrays, ends: Ints) -> AssembledRows:
        """For an error to name its place."""
        states = ListedStates(self.found.states)
        state, actions = zip(*self.found.pairs(self.rows, len(ends)), strict=True)
        matrix = by_row(lines.weight, lines.target, ends, states.size)
        own = np.array(state), np.arange(len(ends))
        return AssembledRows(states, actions, *own, matrix, {}, lines.precision)

    def _warn_if_slow(self, median: float) -> None:
        """The pairs that are waiting are taken to be like those that are done, but for a few that
        fan out, as a start may."""
        found = self.found
        waiting = range(len(found.offer) - 1, len(found.states))
        sample = waiting[:: len(waiting) // _SAMPLES + 1]
        rows = len(waiting) * np.mean([len([*self._offered(found.states[k])]) for k in sample])
        each = min(self.outcomes / self.rows, 4 * median)
        if (outcomes := self.outcomes + rows * each) < _SLOW:
            return
        self._has_warned, times = True, outcomes / self.outcomes
        seconds = (time.perf_counter() - self._began) * times
        memory = (self.bytes_to_come + 12 * self.transitions) * times
        wait = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        warn(
            f"The {len(found.states):,} states found so far have about "
            f"{float(f'{outcomes:.2g}'):,.0f} outcomes, which will take about {wait} and "
            f"{bytes_text(memory)} to list. {_WAY_OUT}, which does not list them.",
            UserWarning,
        )

    def model(self, initial: Start, rewards: bool) -> tuple[MDP, Vector]:
        """With the largest absolute cost of an outcome, by row."""
        if self.found.row_end:
            self._take()
        parts = dict.fromkeys(part for block in self._costs for part in block) or [self.unnamed]
        blocks = list(zip(self._costs, map(len, self._lengths), strict=True))
        costs = {
            part: np.concatenate([block.get(part, np.zeros(rows)) for block, rows in blocks])
            for part in parts
        }
        pairs = pairs_found(self.found, np.cumsum(_joined(self._lengths), dtype=np.int64))
        lines = _joined(self._targets), _joined(self._weights)
        model = pairs.model(*lines, costs, initial, rewards, None, outcomes=self.outcomes)
        return model, _joined(self._peaks)


def _joined(blocks: list[Any]) -> Any:
    whole = np.concatenate(blocks)
    blocks.clear()
    return whole


def peaks_by_row(costs: dict[Any, Vector], ends: Sequence[int] | Ints) -> Vector:
    sizes = sum(map(np.abs, costs.values()), np.zeros(ends[-1]))
    return np.maximum.reduceat(sizes, np.concatenate(([0], ends[:-1])).astype(np.int64))
