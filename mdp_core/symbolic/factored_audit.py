"""Hold a factored model's step function against the tables that `build_factored` makes.

A trace and its cross-check call each stage on single numbers. The tables call a stage `on_arrays`
once, where `np.max(x)` or a sum of two comparisons means something else.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Iterator, Mapping
from functools import cache
from random import Random
from typing import Any

import numpy as np

from mdp_core.model.description import Description, describe
from mdp_core.model.factored.description import as_one_step
from mdp_core.model.factored.model import Factored
from mdp_core.model.states import Action
from mdp_core.runtime.deadline import OutOfTime, on_time
from mdp_core.symbolic.parameters import CHARGE, Setting
from mdp_core.symbolic.paths import Raised, TraceError

_STATES, _ACTIONS = 128, 3  # tuned: the most that are compared
_SMALL_CAP = 8  # tuned: for a model that is too large to build at its own
_CLOSE = 1e-9  # tuned: far above the rounding of a step in floats


def audit_tables(setting: Setting, point: Mapping[str, Any]) -> None:
    """Raise a `TraceError` at the first difference. Other models have no tables."""
    described = setting.described(setting.concrete(point)).components
    if not any(map(_is_factored, described)):
        return
    arguments, model = _built(setting, point)
    joint = describe(setting.family, arguments)
    built = model.components if joint.coupled else [model]
    for k, (description, part) in enumerate(zip(joint.components, built, strict=True)):
        if _is_factored(description) and setting.arm in (None, k):
            _require_same(description, part)


def _is_factored(description: Description) -> bool:
    return inspect.getmodule(description.states) is inspect.getmodule(as_one_step)


def _built(setting: Setting, point: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
    """At the sample if it can be, since a parameter's own value may be 0."""
    small = setting.concrete(point, _SMALL_CAP)
    if setting.charged:
        del small[CHARGE]
    caps = {cap: setting.values[cap] for cap in setting.removed if cap in setting.values}
    for arguments in (small | caps, small, setting.values):
        try:
            return arguments, setting.family(**arguments)
        except OutOfTime:
            raise
        except Exception as error:
            failure = error
    raise TraceError(f"The model cannot be built, to test its trace. {Raised(failure)}")


def _pairs(description: Description, model: Factored) -> Iterator[tuple[Any, Action]]:
    domains, count, rng = model.states.domains, model.n_states, Random(0)
    for number in rng.sample(range(count), min(count, _STATES)):
        places = zip(domains, np.unravel_index(number, [*map(len, domains)]), strict=True)
        state = description.starts[0]._make(own.values[k] for own, k in places)
        offered = description.offered(state)
        yield from ((state, action) for action in rng.sample(offered, min(len(offered), _ACTIONS)))


def _require_same(description: Description, model: Factored) -> None:
    @cache
    def number(state: Any) -> int:
        return model.states.index(model.states.with_values(state._asdict()))

    def difference(state: Any, action: Action, row: Any, cost: float) -> str | None:
        gaps, paid = dict(zip(row.indices.tolist(), row.data, strict=True)), []
        try:
            for weight, target, parts in description.outcomes(state, action):
                if weight:
                    gaps[number(target)] = gaps.get(number(target), 0) - float(weight)
                    paid += [float(weight * amount) for amount in parts.values()]
        except Exception as error:
            return f"there they raise. {Raised(error)}"
        if not abs(math.fsum(paid) - cost) <= _CLOSE * max([1, *map(abs, paid)]):
            return f"the cost or reward is {cost:.10g}, not {math.fsum(paid):.10g}"
        return None if max(map(abs, gaps.values())) <= _CLOSE else "the next states differ"

    pairs = [*_pairs(description, model)]
    numbers = np.array([(number(state), model.action_number(action)) for state, action in pairs]).T
    rows, costs = model.pair_transitions(*numbers), model.sign * model.pair_costs(*numbers)
    for k, (state, action) in enumerate(pairs):
        on_time()
        if found := difference(state, action, rows[k : k + 1], costs[k]):
            raise TraceError(
                f"In {state!r}, action {action!r}: the stages give other outcomes in the model "
                f"than on single numbers: {found}. A stage `on_arrays` must treat each entry "
                "alone. Use no np.max or np.cumsum of an argument, and no + or ~ on comparisons."
            )
