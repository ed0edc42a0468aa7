"""A model's POMDP, and a result's finite-state controller, in a saved file."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mdp_core.io.saved.values import ValuePacker, ValueUnpacker, require, within
from mdp_core.model import MDP, Initial
from mdp_core.model.mdp import gathered
from mdp_core.runtime.json_type import Json
from mdp_core.solvers.criteria import Criterion
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Moves, Pomdp, owners
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.controller import Controller
from mdp_core.solvers.pomdp.flattening import acting
from mdp_core.solvers.pomdp.product_mdp import Links
from mdp_core.solvers.pomdp.results import (
    HiddenConstrainedSolution,
    HiddenEvaluation,
    HiddenSolution,
    Played,
)

HIDDEN_KINDS = HiddenEvaluation, HiddenSolution, HiddenConstrainedSolution


def _arrays(packer: ValuePacker, arrays: Iterable[ArrayLike]) -> list[Json]:
    return [packer.array(own) for own in arrays]


def packed_beliefs(beliefs: BeliefModel, packer: ValuePacker) -> dict[str, Json]:
    pomdp = beliefs.pomdp
    labels = beliefs.fields, beliefs.seen, beliefs.actions, beliefs.observations
    tuples = pomdp.moves, pomdp.start, beliefs.points, beliefs.links, beliefs.start, beliefs.initial
    others = pomdp.action, pomdp.observation, pomdp.start_chance, beliefs.kind, beliefs.cost
    return {
        "tuples": [_arrays(packer, own) for own in tuples],
        "arrays": _arrays(packer, others),
        "parts": {name: packer.array(part) for name, part in pomdp.parts.items()},
        "labels": [packer.label(tuple(own)) for own in labels],
        "facts": [pomdp.sign, beliefs.is_chosen, beliefs.blur, beliefs.first],
    }


def unpacked_beliefs(packed: dict[str, Any], unpacker: ValueUnpacker) -> BeliefModel:
    kinds: Any = Moves, BeliefPoints, BeliefPoints, Links, Links, Initial
    moves, first, points, links, start, initial = (
        kind(*map(unpacker.array, own)) for kind, own in zip(kinds, packed["tuples"], strict=True)
    )
    action, observation, chance, kind, cost = map(unpacker.array, packed["arrays"])
    parts = {name: unpacker.array(part) for name, part in packed["parts"].items()}
    fields, seen, actions, observations = map(unpacker.label, packed["labels"])
    sign, is_chosen, blur, name = packed["facts"]
    pomdp = Pomdp(
        moves, action, observation, parts, sign, first, chance, np.zeros(kind.shape, bool)
    )

    # The kernels trust these arrays, and would read outside them.
    views, width = kind.shape
    nested = moves.first_choice, moves.first_branch, moves.first_move
    counts = views, len(action), len(moves.reached), len(moves.chance)
    for ends, own, inner in zip(nested, counts, counts[1:], strict=False):
        require(ends.shape == (own + 1,) and ends[0] == 0 and ends[-1] == inner)
        require((np.diff(ends) > 0).all())
    require(len(moves.size) == views and within(moves.size - 1, width))
    require(within(moves.reached, views) and within(action, len(actions)))
    require(moves.source.shape == moves.target.shape == moves.chance.shape)
    branch = owners(moves.first_move)
    require(within(moves.source, moves.size[pomdp.choice_view[pomdp.branch_choice[branch]]]))
    require(within(moves.target, moves.size[moves.reached[branch]]))
    require(all(part.shape == (len(action), width) for part in parts.values()))
    for view, belief in first, points:
        require(belief.shape == (len(view), width) and within(view, views))
    return BeliefModel(
        pomdp, points, links, start, fields, name, seen, kind, actions, observations, is_chosen,
        blur, cost, initial, acting,
    )  # fmt: skip


def packed_result(result: HiddenEvaluation, packer: ValuePacker) -> dict[str, Json]:
    def controller(own: Controller) -> list[Json]:
        return [
            *_arrays(packer, (own.choice, own.link, own.alpha, own.start, own.weights)),
            own.gain,
        ]

    parts, long_run, points, *rest = result.played
    packed: dict[str, Json] = {"played": [parts, long_run, *_arrays(packer, (*points, *rest))]}
    if isinstance(result, HiddenSolution | HiddenConstrainedSolution):
        packed["controller"] = controller(result.controller)
    if isinstance(result, HiddenSolution):
        packed["action_bounds"] = packer.array(result.action_bounds)
    if isinstance(result, HiddenConstrainedSolution):
        packed["controllers"] = [[chance, controller(own)] for chance, own in result.controllers]
    return packed | {"estimated": result.estimated}


def unpacked_result(
    packed: dict[str, Any], unpacker: ValueUnpacker, model: MDP, criterion: Criterion
) -> dict[str, Any]:
    """The further fields of the result."""

    def controller(own: list[Any]) -> Controller:
        pomdp = model.beliefs.posed(model, criterion)
        pomdp = replace(pomdp, start=pomdp.at_stage(pomdp.start, getattr(criterion, "stage", 0)))
        choice, link, alpha, start, weights = map(unpacker.array, own[:-1])
        found = Controller(pomdp, choice, link, alpha, start, weights, own[-1])
        require(within(choice, len(pomdp.action)) and (choice[1:] >= choice[:-1]).all())
        require(alpha.shape == (len(choice), pomdp.cost.shape[1]))
        require(len(np.unique(found.view)) == pomdp.views and within(link, len(choice)))
        branch = gathered(pomdp.moves.first_branch, choice)[0]
        require(np.array_equal(found.view[link], pomdp.moves.reached[branch]))
        return found

    parts, long_run, *arrays = packed["played"]
    view, belief, action, mass = map(unpacker.array, arrays)
    fields = packed | {"played": Played(parts, long_run, BeliefPoints(view, belief), action, mass)}
    if "controller" in packed:
        fields["controller"] = controller(packed["controller"])
    if "action_bounds" in packed:
        fields["action_bounds"] = unpacker.array(packed["action_bounds"])
    if "controllers" in packed:
        fields["controllers"] = [(chance, controller(own)) for chance, own in packed["controllers"]]
    return fields
