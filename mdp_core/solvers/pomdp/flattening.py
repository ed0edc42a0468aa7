"""From a hidden chain and its beliefs in fractions to the arrays that the solver reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mdp_core.model import MDP
from mdp_core.solvers.pomdp.arrays import BeliefPoints, Pomdp, branched, ranges
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.pomdp.hidden_chain import Belief, HiddenChain, Signal
from mdp_core.solvers.pomdp.policy import BeliefPolicy
from mdp_core.solvers.pomdp.product_mdp import Links
from mdp_core.solvers.pomdp.successors import doubting, nearest
from mdp_core.solvers.results.evaluation import Evaluation

Updates = dict[tuple[int, int, Signal], list[tuple[float, int]]]
"""For a point, an action and a signal, the weights of the next points. The start is (-1, -1)."""


def flattened(
    hidden: HiddenChain, beliefs: Sequence[Belief], updates: Updates, model: MDP, names: list[str]
) -> BeliefModel:
    """`names` are those of the hidden values' probabilities."""
    width, labels = max(map(len, hidden.views)), hidden.chain.actions
    actions = [*model.actions, *(action for action in labels if action not in model.actions)]
    number = [actions.index(action) for action in labels]
    choices = sorted(hidden.moves, key=lambda choice: (choice[0], number[choice[1]]))
    pomdp, points = _pomdp(hidden, choices, number, width), _points(beliefs, width)
    rank, kind = {own: k for k, own in enumerate(hidden.kinds)}, np.zeros(pomdp.ended.shape, int)
    kind[pomdp.places] = [rank[hidden.unseen[s]] for view in hidden.views for s in view]

    # A point may rule out what then happens. A controller then starts afresh from the signal.
    ahead = doubting(pomdp, points)
    afresh = nearest(points, ahead.beliefs(np.arange(len(ahead.branch)))).tolist()
    signals = zip(ahead.after.view.tolist(), pomdp.observation[ahead.branch].tolist(), strict=True)
    sources = zip(ahead.point[ahead.row].tolist(), ahead.choice[ahead.row].tolist(), strict=True)
    mixtures = [
        updates.get((point, choices[c][1], signal), [(1.0, instead)])
        for (point, c), signal, instead in zip(sources, signals, afresh, strict=True)
    ]
    links, blur = _links(points, ahead.point[ahead.row], ahead.branch, mixtures)
    first = np.arange(len(hidden.start))
    start, more = _links(points, 0 * first, first, [updates[-1, -1, own] for own in hidden.start])
    return BeliefModel(
        pomdp, points, links, start, [*hidden.visible, *names[1:]], names[0], hidden.seen, kind,
        actions, hidden.observations, True, max(blur, more), model.cost, model.initial, acting,
    )  # fmt: skip


def acting(result: Evaluation) -> BeliefPolicy:
    stage = getattr(result.criterion, "stage", 0)
    return BeliefPolicy(result.model.flatten(), result.estimate.policy, stage=stage, source=result)


def _points(beliefs: Sequence[Belief], width: int) -> BeliefPoints:
    rows = [(*chances, *[0] * (width - len(chances))) for _, chances in beliefs]
    return BeliefPoints(np.array([view for view, _ in beliefs]), np.array(rows, dtype=float))


def _pomdp(
    hidden: HiddenChain, choices: list[tuple[int, int]], number: list[int], width: int
) -> Pomdp:
    lines = [
        (c, *signal, k, j, float(p))
        for c, choice in enumerate(choices)
        for k, signal, j, p in hidden.moves[choice]
    ]
    size, (view, action) = np.array([len(own) for own in hidden.views]), np.array(choices).T
    columns = map(np.array, zip(*lines, strict=True))
    moves, observation = branched(size, ranges(view, len(size)), *columns)
    parts = {name: np.zeros((len(choices), width)) for name in hidden.chain.parts}
    for name, part in parts.items():
        costs = [hidden.costs[s, a][name] for v, a in choices for s in hidden.views[v]]
        part[np.arange(width) < size[view, None]] = costs
    chances, beliefs = zip(*hidden.start.values(), strict=True)
    return Pomdp(
        moves, np.array(number)[action], observation, parts, hidden.chain.sign,
        _points(beliefs, width), np.array(chances, dtype=float), np.zeros((len(size), width), bool),
    )  # fmt: skip


def _links(
    points: BeliefPoints,
    node: np.ndarray,
    branch: np.ndarray,
    mixtures: list[list[tuple[float, int]]],
) -> tuple[Links, float]:
    """Also the most that a mixture moves a probability, on average."""
    counts = np.array([len(mixture) for mixture in mixtures])
    weight, target = map(np.array, zip(*(x for mixture in mixtures for x in mixture), strict=True))
    first, members = np.cumsum(counts) - counts, points.belief[target]
    means = np.add.reduceat(weight[:, None] * members, first).repeat(counts, axis=0)
    blur = np.add.reduceat(weight[:, None] * np.abs(members - means), first).max()
    return Links(node.repeat(counts), branch.repeat(counts), target, weight), float(blur)
