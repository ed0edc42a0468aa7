"""The states in which a cap changes what the policy does, as larger caps show."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mdp_core.model import Ints, Model
from mdp_core.model.caps import cap_values, caps_of
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.stage_axis import StagedResult, over_stages
from mdp_figures.beliefs import Actor, points_at, probabilities
from mdp_figures.decisions import WHOLE, ActionPart, polished
from mdp_figures.slices import fixed_text
from mdp_verify.arithmetic.larger_caps import at_larger_caps
from mdp_verify.arithmetic.subjects import numbers_of

if TYPE_CHECKING:
    from mdp_core.solvers.results.evaluation import Evaluation

_STEPS = 2, 1  # of the caps: the furthest that the checks go, or else the nearest
_BLOCK = 2**22  # action values at a time


def larger_result(result: Evaluation, step: int) -> Evaluation | None:
    """The result with its caps raised by so many steps, shared with the checks; or None."""
    if not caps_of(result.model):
        return None
    if isinstance(result, StagedResult):
        return (larger := larger_result(result.whole, step)) and over_stages(larger)
    try:
        found: Any = numbers_of(result).larger(step)
    except InputError:  # no check reads it: only a mixture attains it, or it is too large
        return at_larger_caps(result, step)
    return found and found.result


def caps_text(model: Model) -> str:
    caps = cap_values(model)
    alike = len(caps) > 1 and len({*map(str, caps.values())}) == 1
    return f"caps of {next(iter(caps.values()))}" if alike else fixed_text(caps)


def furthest(result: Evaluation) -> Evaluation | None:
    return next(filter(None, (larger_result(result, step) for step in _STEPS)), None)


def distorted_states(
    result: Evaluation, larger: Evaluation, at: np.ndarray, shown: ActionPart = WHOLE
) -> np.ndarray:
    """Whether each of these states takes an action that the `larger` result would not."""
    small, large = polished(result), polished(larger)
    labels = (small.model.states[s] for s in at)
    places = np.array(
        [large.model.states.index(x) if x in large.model.states else -1 for x in labels]
    )
    own, theirs = _matched(small.model, large.model, shown)
    taken = own[small.policy.actions_taken[at]]
    kept = (places >= 0) & (taken >= 0)
    known = np.flatnonzero(kept)
    for block in np.array_split(known, 1 + known.size * large.model.n_actions // _BLOCK):
        if large.is_optimal:
            kept[block] = (large.optimal(places[block]) & (theirs == taken[block, None])).any(
                axis=1
            )
        else:
            kept[block] = theirs[large.policy.actions_taken[places[block]]] == taken[block]
    return ~kept


def _matched(small: Model, large: Model, shown: ActionPart) -> tuple[Ints, Ints]:
    """For each model's actions, numbers that agree where they are shown alike; or else −1."""
    (labels, own), (others, theirs) = shown.labels(small), shown.labels(large)
    numbers = {label: k for k, label in enumerate(others)}
    return np.array([numbers.get(label, -1) for label in labels])[own], theirs


def distorted_beliefs(actor: Actor, larger: Evaluation, shown: ActionPart = WHOLE) -> np.ndarray:
    """The same at beliefs, beyond the error in the `larger` result's action values."""
    (taken, _, _, near), model = actor.acts, actor.result.model
    if near is not None:
        return distorted_states(actor.result, larger, near, shown)
    small, large = model.components[0].beliefs, larger.model.components[0].beliefs
    if probabilities(small) != probabilities(large):
        return distorted_states(actor.result, larger, small.nearest(actor.points), shown)
    views = {seen: view for view, seen in enumerate(large.seen)}
    view, given = actor.points.view, np.zeros((len(taken), len(probabilities(small)) + 1))
    np.add.at(given, (np.arange(len(view))[:, None], small.kind[view]), actor.points.belief)
    there = np.array([views.get(seen, -1) for seen in small.seen])[view]
    points, known = points_at(large, there, given[:, 1:])
    if (q := Actor(larger, points).acts.q) is None:
        return distorted_states(actor.result, larger, small.nearest(actor.points), shown)
    own, theirs = _matched(model, larger.model, shown)
    alike = theirs == np.append(own, -1)[taken[known], None]
    error = np.max(polished(larger).h_errors) + 1e-9 * np.abs(q.min(axis=1))
    known[known] = (alike & (q <= (q.min(axis=1) + error)[:, None])).any(axis=1)
    return ~known & (taken < model.n_actions)
