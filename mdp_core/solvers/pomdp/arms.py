"""A `Coupled` system with arms on grids of beliefs, and its policy run on their hidden chains."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from mdp_core.model import MDP, Model
from mdp_core.model.coupled import Coupled
from mdp_core.model.kinds import Listed, ModelLike, components_as_written
from mdp_core.operators.bracket import Bracket
from mdp_core.reductions.derived import repriced
from mdp_core.runtime.errors import ModelError, TooLargeError
from mdp_core.runtime.numbers import Ints
from mdp_core.solvers import unconstrained
from mdp_core.solvers.criteria import canonicalise
from mdp_core.solvers.pomdp.arrays import NoHiddenProblem
from mdp_core.solvers.pomdp.policy import FINE
from mdp_core.solvers.pomdp.product_mdp import ProductMDP
from mdp_core.solvers.results.constrained import ConstrainedSolution
from mdp_core.solvers.results.evaluation import Evaluation

_MOST_PAIRS = 300_000  # tuned: joint states of a controller that is evaluated in seconds
_KEPT = 1e-6  # tuned: by how much, relatively, a system's controller may pass a limit


def on_grid(part: Listed | None) -> bool:
    """A part as it was written may be no `MDP`."""
    return isinstance(part, MDP) and part.interpolated


def has_hidden_chain(model: ModelLike | None) -> bool:
    """Whether its own moves are only those of a grid."""
    return any(part.interpolated for part in getattr(model, "components", ()))


def is_fine(model: Model) -> bool:
    """Whether the points of each grid may pass for all beliefs."""
    parts = (part for part in model.components if part.interpolated)
    return all(part.beliefs is not None and part.beliefs.blur <= FINE for part in parts)


def usual_memory(model: Coupled) -> str:
    """For a policy that is not evaluated with both. On a coarse grid, rounding may never move."""
    return "rounding" if is_fine(model) else "drawing"


def require_hidden_chains(model: Model, criterion: Any) -> None:
    """Knowing more can only help if all that is paid is a mean over the hidden state. `criterion`
    is None for arms whose joint states are not listed."""
    stages = range(getattr(criterion, "horizon", None) or 0)
    if any(criterion.model_at(t) is not model for t in stages):
        raise NoHiddenProblem("the model changes with the stage")
    names = [name for name in ("terminal", "goal") if model.is_joint and hasattr(criterion, name)]
    for k, part in enumerate(components_as_written(model)):
        if not on_grid(part):
            continue
        if part.beliefs is None:
            raise NoHiddenProblem("a model that an earlier release saved has no hidden chain")
        part.beliefs.require_as_built(part, criterion)
        for name in names:
            values, view = getattr(criterion, name), part.beliefs.points.view
            _, first, same = np.unique(view, return_index=True, return_inverse=True)
            if not np.array_equal(
                values.reshape(model.shape).take(first[same], k).ravel(), values.ravel()
            ):
                raise NoHiddenProblem(
                    f"in a Coupled system, the {name} may read only visible fields"
                )


def on_pairs(model: Coupled, memory: str) -> tuple[Any, list[Ints]]:
    """The system whose arms hold a hidden state beside a point of their grid; and for each axis,
    the points. `memory` is "rounding" or "drawing"."""
    written = components_as_written(model)
    return with_pairs(model, {x: getattr(x.beliefs, memory) for x in written if on_grid(x)})


def with_pairs(model: Coupled, own: Mapping[MDP, ProductMDP]) -> tuple[Any, list[Ints]]:
    """The same from each arm's pairs, whose nodes are its points."""
    axes = zip_longest(components_as_written(model), model.shape)  # a shared state has the last
    every = cache(np.arange)  # like arms get one array
    points = [own[part].node if part in own else every(size) for part, size in axes]
    system = model.remade(lambda part: own[part].model if part in own else part)
    if system is None:
        raise NoHiddenProblem("its arms are no longer at hand as they were written. Build it again")
    return system, points


def can_be_evaluated(model: Coupled) -> bool:
    """Whether the system on pairs is small enough."""
    sizes = (
        int(part.beliefs.pomdp.moves.size[part.beliefs.points.view].sum()) if on_grid(part) else n
        for part, n in zip_longest(components_as_written(model), model.shape)
    )
    return math.prod(sizes) <= _MOST_PAIRS


class Controlled(NamedTuple):
    """What a policy costs with one kind of memory."""

    cost: float
    ends: Bracket
    memory: str


def best_controlled(result: Evaluation) -> Controlled | None:
    """The better kind, of those that can be evaluated and keep any limits."""
    runs: list[Controlled] = []
    for memory, run in _runs(result):
        cost, ends = run.model.sign * float(run.answer), run.estimate.bracket
        if isinstance(result, ConstrainedSolution):
            limits = (result.subject_to or {}).items()
            if any(run.parts[name] > limit + _KEPT * abs(limit) for name, limit in limits):
                continue
            cost = run.model.sign * sum(run.parts[name] for name in result.optimised)
            ends = Bracket(cost - _KEPT * abs(cost), cost + _KEPT * abs(cost))
        runs.append(Controlled(cost, ends, memory))
        if ends.upper - result.estimate.bracket.lower <= 1e-8 * abs(cost):
            break
    return min(runs, default=None)


def _runs(result: Evaluation) -> Iterator[tuple[str, Evaluation]]:
    """The policy's runs with each kind of memory, as far as they can be evaluated."""
    model: Any = result.model
    given: Any = result.criterion
    tables = [
        result.policy.table,
        *(given.table_at(t, model) for t in range(1, given.horizon or 0)),
    ]
    for memory in ("rounding", "drawing") if can_be_evaluated(model) else ():
        try:
            system, points = on_pairs(model, memory)
            point = np.ravel_multi_index(np.ix_(*points), model.shape).ravel()
            if given.horizon:
                terminal = model.sign * given.terminal[point]
                asked = {"discount": given.discount, "horizon": given.horizon, "terminal": terminal}
                pairs, criterion = canonicalise(system, **asked)
            elif hasattr(given, "goal"):
                pairs = system if given.name == "until" else repriced(system, {}, model.sign)
                criterion = replace(given, goal=given.goal[point])
            else:
                pairs, criterion = system, given
            policy = [table[point] for table in tables]
            yield (
                memory,
                unconstrained.evaluation(pairs, criterion, policy if given.horizon else policy[0]),
            )
        except TooLargeError:
            return
        except ModelError:  # it may miss the goal
            continue
