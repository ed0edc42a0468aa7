"""Call a stage for each combination of what it reads: one at a time, or all at once on arrays.

Not every combination can occur, so a fault in one is only noted here. It is raised if some state
and action lead to it.
"""

from __future__ import annotations

import inspect
import itertools
import math
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, update_wrapper
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model.assemble import LARGEST_COST, SUM_TOLERANCE
from mdp_core.model.factored.arrays import Coder, as_arrays, labels, taken
from mdp_core.model.factored.states import KEPT, OUTSIDE, VariableValues
from mdp_core.runtime.errors import InputError, ModelError, warn
from mdp_core.runtime.limits import limits, require_memory
from mdp_core.runtime.numbers import Ints, Mask, Vector

StageFunction = Callable[..., Iterable[tuple[Any, Mapping[str, Any], Any]]]
_BITS = 30  # for a variable's number, in the key of an outcome
_ON_ARRAYS = 10  # tuned: times quicker than one outcome at a time
_MANY_LINES = 20_000_000
_CHECKED_EVERY = 2**20  # outcomes


class OnArrays:
    def __init__(self, function: StageFunction):
        update_wrapper(self, function)
        self.function = function

    def __call__(self, *values: Any, **named: Any) -> Iterable[tuple[Any, Mapping[str, Any], Any]]:
        return self.function(*values, **named)


def on_arrays(stage: StageFunction) -> StageFunction:
    """Mark a stage of `build_factored` as written on arrays, so that it is called only once.

    Each argument has an entry for every combination of what the stage reads; a variable that is a
    tuple comes as a tuple of arrays. The stage yields arrays, or numbers that hold for all entries.
    """
    return OnArrays(stage)


def names_read(function: Callable[..., object], known: Iterable[str], what: str) -> list[str]:
    """Its parameters; but not one with a default, unless that has a variable's name."""
    known, bound = list(known), function.keywords if isinstance(function, partial) else {}
    names = []
    for name, own in inspect.signature(function).parameters.items():
        is_named = own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)
        if is_named and name in known and name not in bound:
            names.append(name)
        elif own.default is own.empty:
            raise ModelError(
                f"{what} reads {str(own).partition(':')[0]!r}, which is no variable, and which no "
                f"earlier stage sets. It may read: {', '.join(known)}."
            )
    return names


def by_position(function: Callable[..., Any], names: Sequence[str]) -> Callable[..., Any]:
    leading = list(inspect.signature(function).parameters.values())[: len(names)]
    if [p.name for p in leading if p.kind <= p.POSITIONAL_OR_KEYWORD] == list(names):
        return function
    return lambda *values: function(**dict(zip(names, values, strict=True)))


class Outcomes(NamedTuple):
    """A line for each outcome, with the number of the value that it gives each variable."""

    row: Ints
    probability: Vector
    sets: dict[str, Ints]
    costs: dict[str, Vector]  # by row: the sum of probability times cost
    failed: Mask  # the rows in which the stage raised an error, or gave what is no outcome


@dataclass
class Written:
    """A stage as the user wrote it. `sets` holds the declared variables, and gains temporaries."""

    title: str
    function: StageFunction
    reads: list[VariableValues]
    sets: dict[str, VariableValues]
    unnamed: str  # the name of a cost that has no parts
    effort: int = 0  # of its table, in outcomes of a plain step function
    _new: list[str] = field(default_factory=list)  # the temporaries that it is the first to set
    _lines: int = 0
    _coders: dict[str, Coder] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.call = by_position(self.function, [domain.name for domain in self.reads])
        self.shape = tuple(map(len, self.reads))
        self.size = math.prod(self.shape)

    @property
    def is_on_arrays(self) -> bool:
        inner = self.function.func if isinstance(self.function, partial) else self.function
        return isinstance(inner, OnArrays)

    def domain(self, name: str) -> VariableValues:
        if name not in self.sets:
            self.sets[name] = VariableValues(name, grows=True)
        return self.sets[name]

    def tabulate(self, wanted: Mask | None, known: Collection[str]) -> Outcomes:
        """`wanted` leaves out rows that never occur. The `known` names have a value to keep."""
        self.require_room(self.size)
        found = self._at_once(wanted) if self.is_on_arrays else self._one_by_one(wanted)
        self.effort = len(found.row) // (_ON_ARRAYS if self.is_on_arrays else 1)
        totals = np.bincount(found.row, found.probability, self.size)
        failed = found.failed | ~(np.abs(totals - 1) <= SUM_TOLERANCE)
        failed[found.row[~(found.probability > 0)]] = True
        self._new = [name for name in found.sets if name not in known and len(self.sets[name])]
        for name, numbers in found.sets.items():
            failed[found.row[numbers <= (KEPT if name in self._new else OUTSIDE)]] = True
        for cost in found.costs.values():
            failed |= ~(np.abs(cost) <= LARGEST_COST)
        totals[failed] = 1
        costs = {name: np.where(failed, 0, cost / totals) for name, cost in found.costs.items()}
        kept = ~failed[found.row] if failed.any() else slice(None)
        row, sets = found.row[kept], {name: x[kept] for name, x in found.sets.items()}
        return Outcomes(row, found.probability[kept] / totals[row], sets, costs, failed)

    def require_room(self, lines: int) -> None:
        limits.require("transitions", lines, f"The table of {self.title}")
        way_out = "Split it into stages that each read less, or lower the caps"
        require_memory(80 * lines, f"The table of {self.title}", way_out)
        if lines > _MANY_LINES >= self._lines:
            reads = ", ".join(domain.name for domain in self.reads)
            warn(
                f"The table of {self.title} has over {_MANY_LINES:,} outcomes, from {self.size:,} "
                f"combinations of {reads}, and will take gigabytes. Give what is not random a "
                "stage of its own, so that the random one reads less.",
                UserWarning,
            )
        self._lines = max(lines, self._lines)

    def _one_by_one(self, wanted: Mask | None) -> Outcomes:
        call, failed = self.call, np.zeros(self.size, dtype=bool)
        slots: dict[str, tuple[Callable[[Any], Any], VariableValues, int]] = {}
        keys, chances, ends, plain = list[int](), array("d"), array("q"), array("d")
        parts: dict[str, list[float]] = defaultdict(lambda: [0.0] * self.size)
        points = itertools.product(*(domain.values for domain in self.reads))
        asked = itertools.repeat(True, self.size) if wanted is None else wanted.tolist()
        has_plain, next_check = False, _CHECKED_EVERY
        for row, (point, is_asked) in enumerate(zip(points, asked, strict=True)):
            merged: dict[int, float] = {}
            paid = 0.0
            try:
                for chance, values, cost in call(*point) if is_asked else ():
                    if not (chance := float(chance)) > 0:  # a float32 would round the sums
                        if chance == 0:
                            continue
                        raise ValueError(chance)
                    key = 0
                    for name, value in values.items():
                        if (slot := slots.get(name)) is None:
                            domain = self.domain(name)
                            slot = slots[name] = domain.numbers.get, domain, _BITS * len(slots)
                        if (number := slot[0](value)) is None and (
                            number := slot[1].number(value)
                        ) < 0:
                            raise ValueError(value)
                        key |= (number + 1) << slot[2]
                    merged[key] = merged.get(key, 0.0) + chance
                    if type(cost) in (int, float) or not isinstance(cost, Mapping):
                        paid, has_plain = paid + chance * float(cost), True
                    else:
                        for name, part in cost.items():
                            parts[name][row] += chance * float(part)
                chances.extend(merged.values())
                keys.extend(merged)
            except Exception as error:
                if isinstance(error, MemoryError):
                    raise
                failed[row] = True
            plain.append(paid)
            ends.append(len(keys))
            if len(keys) > next_check:
                self.require_room(next_check := len(keys) + _CHECKED_EVERY)
        codes = np.array(keys, dtype=np.int64 if _BITS * len(slots) < 64 else object)
        sets = {
            name: (codes >> shift & 2**_BITS - 1).astype(np.int64) + KEPT
            for name, (_, _, shift) in slots.items()
        }
        costs = {name: np.array(part) for name, part in parts.items()}
        if has_plain:
            costs[self.unnamed] = costs.get(self.unnamed, 0) + np.array(plain)
        rows = np.repeat(np.arange(self.size), np.diff(ends, prepend=0))
        return Outcomes(rows, np.array(chances), sets, costs, failed)

    def _arrays(self, rows: Ints) -> list[Any]:
        places = np.unravel_index(rows, self.shape) if self.shape else ()
        return [as_arrays(own.values, at) for own, at in zip(self.reads, places, strict=True)]

    def _on(self, rows: Ints) -> Iterator[tuple[Vector, Mapping[str, Any], dict[str, Vector]]]:
        def spread(value: Any) -> Vector:
            return np.broadcast_to(np.asarray(value, dtype=np.float64), len(rows))

        try:
            with np.errstate(all="ignore"):  # they may be of combinations that cannot occur
                for chance, values, cost in self.call(*self._arrays(rows)):
                    parts = cost if isinstance(cost, Mapping) else {self.unnamed: cost}
                    yield spread(chance), dict(values.items()), {x: spread(parts[x]) for x in parts}
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(f"In {self.title}, on arrays of {len(rows):,} entries.")
            raise

    def _at_once(self, wanted: Mask | None) -> Outcomes:
        asked = np.arange(self.size) if wanted is None else np.flatnonzero(wanted)
        rows, chances, lines = [np.zeros(0, dtype=np.int64)], [np.zeros(0)], 0
        sets: dict[str, dict[int, Ints]] = defaultdict(dict)
        costs: dict[str, Vector] = defaultdict(lambda: np.zeros(self.size))
        for chance, values, parts in self._on(asked):
            at = np.flatnonzero(chance != 0)
            if not len(at):
                continue
            self.require_room(lines := lines + len(at))
            own = slice(None) if len(at) == len(asked) else at
            for name, value in values.items():
                if name not in self._coders:
                    self._coders[name] = Coder(self.domain(name))
                try:
                    sets[name][len(rows)] = self._coders[name](
                        taken(value, len(asked), own), len(at)
                    )
                except (TypeError, ValueError):
                    raise ModelError(
                        f"In {self.title}: {name} must be set to one value, to an array of "
                        f"{len(asked):,} entries, or to a tuple of those."
                    ) from None
            rows.append(asked[at])
            chances.append(chance[at])
            with np.errstate(all="ignore"):
                for name, part in parts.items():
                    costs[name][own if wanted is None else rows[-1]] += chances[-1] * part[own]
        numbers = {
            name: np.concatenate([own.get(k, np.full(len(x), KEPT)) for k, x in enumerate(rows)])
            for name, own in sets.items()
        }
        failed = np.zeros(self.size, dtype=bool)
        return Outcomes(np.concatenate(rows), np.concatenate(chances), numbers, dict(costs), failed)

    def point(self, row: int) -> list[Any]:
        places = np.unravel_index(row, self.shape) if self.shape else ()
        return [domain.values[k] for domain, k in zip(self.reads, places, strict=True)]

    def outcomes(self, row: int) -> Iterator[tuple[Any, Mapping[str, Any], Mapping[str, Any]]]:
        """Those of one row, in the user's own numbers."""
        if self.is_on_arrays:
            for chance, values, parts in self._on(np.array([row])):
                own = {x: next(iter(labels(taken(values[x], 1, slice(None)), 1))) for x in values}
                yield chance.item(), own, {name: part.item() for name, part in parts.items()}
            return
        given = self.call(*self.point(row))
        for outcome in given if isinstance(given, Iterable) else [given]:
            is_triple = isinstance(outcome, tuple | list) and len(outcome) == 3
            if not (is_triple and isinstance(outcome[1], Mapping)):
                raise ModelError(
                    f"{self.place(row)}: it gave {outcome!r}. A stage must yield (probability, "
                    "{variable: value}, cost)."
                )
            chance, values, cost = outcome
            yield chance, values, cost if isinstance(cost, Mapping) else {self.unnamed: cost}

    def place(self, row: int) -> str:
        read = zip(self.reads, self.point(row), strict=True)
        return f"In {self.title}" + "".join(f", {own.name}={value!r}" for own, value in read)

    def raise_fault(self, row: int) -> None:
        """Call it again in a row that failed, and say why."""
        place, total = self.place(row), 0.0
        try:
            for chance, values, parts in self.outcomes(row):
                total += float(chance)
                if not float(chance) >= 0:
                    raise ModelError(f"{place}: a probability is {chance}. They lie in [0, 1].")
                for name, value in values.items() if chance else ():
                    self._require_value(name, value, place)
                for name in set(self._new) - values.keys() if chance else ():
                    raise ModelError(
                        f"{place}: an outcome does not set {name}, though others do. A new name "
                        "is a temporary, and needs a value in every outcome."
                    )
                for name, part in parts.items() if chance else ():
                    if not abs(part) <= LARGEST_COST:
                        raise ModelError(
                            f"{place}: {name} is {part}; it must be finite. To forbid an action, "
                            "give `actions` as a function that leaves it out."
                        )
        except Exception as error:
            if not isinstance(error, InputError):
                error.add_note(f"{place}.")
            raise
        if not abs(total - 1) <= SUM_TOLERANCE:
            raise ModelError(
                f"{place}: probabilities sum to {total:.12g}, not 1. Add the missing outcome, or "
                "correct one. For a law with a tail, use structmdp.distribution."
            )
        raise ModelError(
            f"{place}: it failed, but not when it was called again by itself. Its outcomes must "
            "depend only on what it reads."
        )

    def _require_value(self, name: str, value: Any, place: str) -> None:
        try:
            number = self.domain(name).number(value)
        except TypeError:
            raise ModelError(
                f"{place}: {name} is set to {value!r}, which is not hashable. Use tuples for lists."
            ) from None
        if number < 0:
            first, last = (self.sets[name].values[k] for k in (0, -1))
            raise ModelError(
                f"{place}: {name} is set to {value!r}, which is not among its values ({first!r} to "
                f"{last!r}). Declare more values, or cap it; or pass it on under a new name."
            )
