"""The model on more beliefs than its own, chosen for no one cost: an index is for every charge."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from mdp_core.model import MDP
from mdp_core.model.assemble import AssembledRows, assemble_rows
from mdp_core.model.states import ListedStates
from mdp_core.runtime.numbers import Vector
from mdp_core.solvers.pomdp.arrays import owners
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.interpolation import Interpolation
from mdp_core.solvers.pomdp.policy import FINE
from mdp_core.solvers.pomdp.successors import Successors, keys

# All tuned.
_ADDED, _IN_ROUND = 600, 60  # points, at least: in all, and in a round
_ROUNDS = 200  # a belief that drifts gains one point in each
_STEPS, _FAVOURED = 20, 9  # of the walks that weigh the points; and the odds on a walk's own action


class Refined(NamedTuple):
    """The points that it began with are the states of `model` from `first` on. `left` is the share
    of their interpolation's blur that remains."""

    model: MDP
    first: int
    left: float


def refined(beliefs: BeliefModel) -> Refined:
    """Add the next beliefs that are met most and interpolated worst."""
    pomdp, count = beliefs.pomdp, len(beliefs.points.view)
    # A charge makes the action matter in an absorbing state too, which then needs its points.
    charge = np.broadcast_to(1.0 * pomdp.action[:, None], pomdp.cost.shape)
    grid, first = Interpolation(replace(pomdp, parts={"charge": charge})), len(pomdp.corners.view)
    points, most, blurs = grid.points.joined(beliefs.points), max(_ADDED, count // 2), []
    for _ in range(_ROUNDS):
        # The mixtures of least variance are those of Delaunay's triangulation.
        grid.points, grid.values = points, -(points.belief**2).sum(axis=1)
        ahead = Successors(pomdp, points)
        mixtures = grid.mixed(ahead.after)
        moves, blur = ahead.by_row(mixtures), _blur(ahead, mixtures)
        score = _visits(ahead, moves, slice(first, first + count))[ahead.row] * blur
        blurs.append(score.sum())
        room = min(
            first + count + most - len(points.view), max(_IN_ROUND, most // 2 * (count > most))
        )
        worst = np.flatnonzero(blur > FINE * ahead.chance)
        new = ahead.beliefs(worst[np.argsort(-score[worst], kind="stable")])
        distinct = np.sort(np.unique(keys(new, FINE), return_index=True)[1])[:room]
        if not len(distinct):
            break
        points = points.joined(new.at(distinct))
    moves.sort_indices()
    states, parts = ListedStates(range(moves.shape[1])), pomdp.parts.items()
    paid = {name: ahead.paid(part) for name, part in parts}
    rows = AssembledRows(
        states, beliefs.actions, ahead.point, pomdp.action[ahead.choice], moves, paid
    )
    model = assemble_rows(rows, initial=first, rewards=pomdp.sign < 0)
    return Refined(model, first, float(blurs[-1] / (blurs[0] or 1)))


def _blur(ahead: Successors, mixtures: sp.csr_array) -> Vector:
    """By entry: its chance, times the mean distance from its belief to its mixture's members."""
    entry = owners(mixtures.indptr)
    apart = np.abs(ahead.points.belief[mixtures.indices] - ahead.beliefs(entry).belief).sum(axis=1)
    return np.bincount(entry, mixtures.data * apart, len(ahead.row)).astype(float)


def _visits(ahead: Successors, moves: sp.csr_array, start: slice) -> Vector:
    """By row, in walks from each of some points that favour one action after another."""
    action, found = ahead.pomdp.action[ahead.choice], np.zeros(len(ahead.choice))
    for favoured in np.unique(action):
        odds, mass = np.where(action == favoured, _FAVOURED, 1.0), np.zeros(moves.shape[1])
        chance, mass[start] = odds / np.bincount(ahead.point, odds)[ahead.point], 1
        for _ in range(_STEPS):
            found += (taken := mass[ahead.point] * chance)
            mass = taken @ moves
    return found
