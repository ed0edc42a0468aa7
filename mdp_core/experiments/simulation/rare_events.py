"""How often the runs should have met the states that they met seldom or never.

An arm's moves are known everywhere; only the policy is not. So each arm's chain is solved exactly,
under the frequencies with which the runs took each action. Where they never went, the frequencies
are those of the rarest states that they did reach.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.bandits.arm_criterion import ArmCriterion
from mdp_core.bandits.policies import Policy
from mdp_core.experiments.simulation.experiment import Experiment
from mdp_core.experiments.simulation.rules import StagePolicy
from mdp_core.experiments.simulation.runs import Sample
from mdp_core.linalg.poisson import Chain
from mdp_core.model import MDP, Initial
from mdp_core.operators.bracket import Discount
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Vector

# All tuned. The first five count visits.
_RARE = 10  # of a row
_FRONTIER = 50  # to the rarest states, in all
_FEW, _PRIOR = 30, 2  # of a state, whose frequencies are then drawn towards the frontier's
_USUAL, _ASKED = 0.3, 32  # an action this frequent is among so many answers, if it is still taken
_MOST_ASKED, _MOST_ARMS_ASKED = 10_000, 3_000_000  # states; and those times the arms
_MOST_CHAINS = 3000  # kinds of arm × stages


def can_model(experiment: Experiment, sample: Sample) -> bool:
    """Whether each arm is a chain by itself, under a criterion that it can be solved for."""
    model, world = experiment.model, experiment.worlds[0]
    if model is None or len(experiment.worlds) > 1 or not (experiment.play or sample.size.warmup):
        return False
    if world.joint and (experiment.criterion is not None or (world.shared and not model.exogenous)):  # type: ignore[union-attr]
        return False
    is_whole = sample.lines == (experiment.horizon or 1)
    return is_whole and sample.lines * len(world.rows) <= _MOST_CHAINS


def visit_weights(experiment: Experiment, lines: int) -> Vector:
    """What one visit adds to each line of a tally, at most."""
    factor = experiment.play.factor if experiment.play else 1.0
    weights = experiment.worlds[0].slot_worth * factor ** np.arange(lines, dtype=float)
    return np.maximum(weights, np.finfo(float).tiny)[:, None]


def corrections(
    experiment: Experiment, sample: Sample, played: Vector, known: Vector | None
) -> list[Vector]:
    """What to add to the tally `played` in its rare rows; one for each guess at the policy. Its
    chances by row may be `known`."""
    world, counts = experiment.worlds[0], played / visit_weights(experiment, sample.lines)
    found = [np.zeros(played.shape), np.zeros(played.shape)]
    ask = None if known is not None else _asker(experiment, counts)
    for arm, rows in world.rows.items():
        own, seen = played[:, rows], counts[:, rows]
        guesses = [_by_line(experiment, arm, seen) if known is None else known]
        if ask and (probed := _probed(arm, seen[0], guesses[0][0], ask)) is not None:
            guesses.append(probed[None])
        for k, chances in enumerate(guesses):
            expected = _occupancy(experiment, arm, chances)
            total = own.sum() / (expected.sum() or 1)
            expected *= sample.size.runs if experiment.has_goal else total
            # In the long run, a state that is hard to enter may be harder still to leave.
            rare = (seen < _RARE) | ((expected > 2 * own) & (experiment.play is None))
            for each in found[k:]:
                each[:, rows] = np.where(rare, expected - own, 0)
    return found


def _normalised(arm: MDP, weights: Vector) -> Vector:
    """Chances by row. A state with no weight takes all its actions alike."""
    firsts = arm.first_row[:-1]
    weights = weights + (np.add.reduceat(weights, firsts) == 0)[arm.row_state]
    return weights / np.add.reduceat(weights, firsts)[arm.row_state]


def _by_line(experiment: Experiment, arm: MDP, counts: Vector) -> Vector:
    """One stage has few visits, so it borrows from the others, unless each has its own rule."""
    if len(counts) == 1 or isinstance(experiment.policy, StagePolicy):
        return np.array([_frequencies(arm, own) for own in counts])
    prior = _PRIOR * _frequencies(arm, counts.sum(axis=0))
    return np.array([_normalised(arm, own + prior) for own in counts])


def _frequencies(arm: MDP, counts: Vector) -> Vector:
    visits = np.add.reduceat(counts, arm.first_row[:-1])
    order = np.argsort(visits, kind="stable")
    frontier = np.zeros(arm.n_states, dtype=bool)
    frontier[order[: visits[order].cumsum().searchsorted(_FRONTIER) + 1]] = True
    taken: Any = np.bincount(arm.row_action, counts * frontier[arm.row_state], arm.n_actions)
    prior = _PRIOR * _normalised(arm, taken[arm.row_action]) * (visits < _FEW)[arm.row_state]
    return _normalised(arm, counts + prior)


Asker = Callable[[MDP, int], Iterator[int]]
"""The actions that a policy gives an arm in a state, with the others in one typical state after
another."""


def _asker(experiment: Experiment, counts: Vector) -> Asker | None:
    """None if the policy remembers, or if asking it would take long."""
    world, policy = experiment.worlds[0], experiment.policy
    remembers = isinstance(experiment.given, Policy) and not experiment.is_compiled
    if remembers or experiment.horizon or isinstance(policy, StagePolicy) or not world.joint:
        return None
    visits = {arm: np.bincount(arm.row_state, counts[0, rows]) for arm, rows in world.rows.items()}
    unseen = sum(int((own == 0).sum()) for own in visits.values())
    if not 0 < unseen <= min(_MOST_ASKED, _MOST_ARMS_ASKED / experiment.arms):
        return None
    policy.reset(rng := np.random.default_rng(0))
    places: dict[MDP, list[int]] = {arm: [] for arm in visits}
    for k, arm in enumerate(world.components):
        places[arm].append(k)
    typical, sizes = np.empty((_ASKED, experiment.arms), np.int64), np.array(world.model.shape)
    for arm, own in visits.items():
        shape = _ASKED, len(places[arm])
        typical[:, places[arm]] = rng.choice(arm.n_states, shape, p=own / own.sum())
    sizes = sizes[: experiment.arms]

    def ask(arm: MDP, state: int) -> Iterator[int]:
        k = places[arm][-1]
        for others in typical:
            states = others % sizes + state // sizes[k] * sizes  # all at one shared value
            states[k] = state
            try:
                yield world.action_of(policy, states, k)
            except Exception:  # it need not be defined in states that it never reaches
                continue

    return ask


def _probed(arm: MDP, counts: Vector, chances: Vector, ask: Asker) -> Vector | None:
    """The chances, less each usual action that the policy gives up in a state that no run reached.
    None if it gives up none."""
    found = chances.copy()
    for state in np.flatnonzero(np.add.reduceat(counts, arm.first_row[:-1]) == 0).tolist():
        rows = slice(*arm.first_row[state : state + 2])
        actions, answers = arm.row_action[rows].tolist(), Counter[int]()
        missing = {a for a, chance in zip(actions, chances[rows], strict=True) if chance >= _USUAL}
        for action in ask(arm, state):
            answers[action] += 1
            missing.discard(action)
            if not missing:
                break
        if missing and answers.total() == _ASKED:
            found[rows] *= [a not in missing for a in actions]
            found[rows] += [answers[a] / _ASKED for a in actions]
    return None if (found == chances).all() else _normalised(arm, found)


def _occupancy(experiment: Experiment, arm: MDP, chances: Vector) -> Vector:
    """By line and row."""
    world, play = experiment.worlds[0], experiment.play
    moves: Any = arm.transitions @ world.shared_moves(arm) if world.shared else arm.transitions
    start = world.beginning(arm)
    if play and experiment.horizon:
        lines, forward = [], moves.T
        for own in chances:
            lines.append(start[arm.row_state] * own)
            start = play.factor * (forward @ lines[-1])
        return np.array(lines)
    going = ~experiment.ended() if experiment.has_goal else np.ones(arm.n_states, dtype=bool)
    weights = chances[0] * going[arm.row_state]
    chain = sparse.csr_array((weights, np.arange(len(weights)), arm.first_row)) @ moves
    chain = sparse.csr_array(chain + sparse.diags_array(1.0 * ~going))
    chain.eliminate_zeros()
    chain.sort_indices()
    if experiment.criterion is None:
        discount = ArmCriterion.of(world.model, **experiment.options).of_arm(arm)
    else:
        discount = experiment.criterion.discount
    initial = Initial(np.flatnonzero(start), start[start > 0])
    solver = Chain(chain, Discount.of(discount))
    found = solver.occupancy(initial, total=experiment.has_goal, vouch=False)
    if not np.isfinite(found.mass).all():
        raise InputError("The chain could not be solved.")
    return (found.mass[arm.row_state] * weights)[None]
