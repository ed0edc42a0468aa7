"""A factored model as one step function, which is what a trace reads."""

from __future__ import annotations

from collections import namedtuple
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from mdp_core.model.description import Description
from mdp_core.model.factored.tabulation import StageFunction, names_read
from mdp_core.model.stand_ins import Interval

ACTION = "action"
_ENDLESS = 10**9  # beyond this, the end of a range is a cap that was removed
_ENDS = 3  # tuned: values from each end of a variable, which start the search for the states


def as_one_step(
    variables: Mapping[str, Iterable[Any]],
    actions: Any,
    stages: Sequence[StageFunction],
    initial: Any,
    rewards: bool,
) -> Description:
    domains: dict[str, Any] = {
        name: own if isinstance(own, Interval) else [*map(_plain, own)]
        for name, own in variables.items()
    }
    record: Any = namedtuple("State", domains)  # type: ignore[misc]
    unnamed = "reward" if rewards else "cost"

    reads: dict[tuple[int, tuple[str, ...]], list[str]] = {}

    def called(function: Callable[..., Any], known: Mapping[str, Any]) -> Any:
        if (key := (id(function), tuple(known))) not in reads:
            reads[key] = names_read(function, known, "A stage")
        return function(**{name: known[name] for name in reads[key]})

    def through(k: int, chance: Any, known: dict[str, Any], paid: dict[str, Any]) -> Iterator[Any]:
        if k == len(stages):
            yield chance, record._make(known[name] for name in domains), paid
            return
        for p, sets, cost in called(stages[k], known):
            if (
                type(p := _plain(p)) not in (int, float) or p
            ):  # a later stage may fail where it is 0
                parts = cost if isinstance(cost, Mapping) else {unnamed: cost}
                more = {name: paid.get(name, 0) + _plain(x) for name, x in parts.items()}
                after = known | {name: _plain(x) for name, x in sets.items()}
                yield from through(k + 1, chance * p, after, paid | more)

    def step(state: Any, action: Any) -> Iterator[Any]:
        return through(0, 1, state._asdict() | {ACTION: action}, {})

    start: Any
    if initial is None or (isinstance(initial, Mapping) and all(type(x) is str for x in initial)):
        given = initial or {}
        start = record._make(given[x] if x in given else _first(domains[x]) for x in domains)
    elif isinstance(initial, Mapping):
        start = {record._make(state): weight for state, weight in initial.items()}
    else:
        start = record._make(initial)
    offers = (lambda state: called(actions, state._asdict())) if callable(actions) else actions
    return Description(start, offers, step, _Corners(record, [*domains.values()]), rewards)


def _plain(value: Any) -> Any:
    """A stage on arrays gives NumPy's scalars for single numbers."""
    if type(value) in (int, float):
        return value
    if type(value) is tuple:
        return tuple(map(_plain, value))
    return (
        value.item() if type(value) is np.ndarray or issubclass(type(value), np.generic) else value
    )


def _is_removed(end: Any) -> bool:
    """Whether the end of a range is a cap that was removed."""
    return end.is_removed if hasattr(end, "poly") else abs(end) > _ENDLESS


def _first(values: Any) -> Any:
    if not isinstance(values, Interval):
        return values[0]
    return 0 if _is_removed(values.start) else values.start


class _Corners:
    """Every combination is a state. These are listed only on numbers."""

    def __init__(self, record: Any, domains: Sequence[Any]):
        self.record, self.domains = record, domains

    def __iter__(self) -> Iterator[Any]:
        def ends(values: Any) -> list[Any]:
            if not isinstance(values, range):
                return values
            own = [_first(values), *values[:_ENDS], *values[-_ENDS:]]
            return [x for x in dict.fromkeys(own) if abs(x) < _ENDLESS]

        return map(self.record._make, product(*map(ends, self.domains)))
