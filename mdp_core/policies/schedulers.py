"""Policies that share the budgets out by a score for each arm. They run compiled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.base.errors import InputError, TooLargeError
from mdp_core.model import Coupled, Ints, Model, require_memory
from mdp_core.policies import kernels
from mdp_core.policies.interface import ArmPolicy, NoTable
from mdp_core.policies.tables import TIE, Layout, Scores, exceeding, ranks

MOST_DRAWS = 5e7  # (joint state, set of requests) pairs that `tabulate` goes through
_NONE = np.zeros((0, 0))


class Scheduler(ArmPolicy):
    """A rule held in tables. It never breaks a budget."""

    def _compile(
        self,
        layout: Layout,
        rank: np.ndarray,
        weight: np.ndarray = _NONE,
        requests: np.ndarray = _NONE,
        random_ties: bool = False,
    ) -> None:
        n, budgets, columns = len(self.model.components), *layout.uses.shape[::-1]
        bits = sum((size - 1).bit_length() for size in (n, budgets, columns))
        if bits > kernels.PLACE_BITS or rank.max(initial=0) >= kernels.MAX_RANK:
            raise TooLargeError("There are too many arms, budgets or distinct scores to rank.")
        self.rule = kernels.Rule(
            layout.offset,
            layout.rest,
            np.ascontiguousarray(layout.action),
            layout.uses.argmax(axis=1),
            layout.uses,
            self.model.capacity,
            np.ascontiguousarray(rank, dtype=np.int32),
            np.ascontiguousarray(weight),
            np.ascontiguousarray(requests),
            bool(random_ties),
        )
        self.scratch = kernels.Scratch(
            np.zeros(1, np.uint64),
            np.zeros(n * columns + 1, np.int64),
            np.zeros(budgets, np.int64),
            np.full(n, -1),
            np.zeros(n, np.int64),
            np.zeros((n, budgets)),
            np.zeros(budgets),
            np.zeros(n, np.int64),
        )
        self._sizes = np.array(self.model.shape, np.uint64)

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.scratch.seed[0] = rng.integers(2**63)

    def choose(self, states: Ints) -> Ints:
        states = np.ascontiguousarray(states, dtype=np.int64)
        if states.shape != self._sizes.shape or (states.view(np.uint64) >= self._sizes).any():
            raise InputError(f"choose takes a state number for each arm, not {states}.")
        actions = np.empty_like(states)
        kernels.schedule(self.rule, self.scratch, states, actions)
        return actions

    def tabulate(self, model: Model) -> Any:
        self.require_fit(model)
        if self.rule.random_ties:
            raise NoTable("A policy that breaks ties at random can only be simulated.")
        own, requests = self.model, self.rule.requests
        require_memory(32 * own.n_states, "The policy's table", "Simulate the policy instead")
        if not requests.size:
            return self._joint_actions(self.rule)
        chances = np.diff(requests, axis=1, prepend=0, append=1).clip(min=0)
        by_arm = [chances[at : at + n] for at, n in zip(self.rule.offset, own.shape, strict=True)]
        options = [np.flatnonzero(chance.any(axis=0)) for chance in by_arm]
        if math.prod(map(len, options)) * max(own.n_states, 2000) > MOST_DRAWS:
            raise NoTable("The arms' requests combine in too many ways. Simulate the policy.")
        table = sparse.csr_array((own.n_states, own.n_actions))
        fixed, lines = self.rule._replace(requests=_NONE), np.arange(own.n_states + 1)
        for draw in product(*options):
            self.scratch.request[:] = draw
            weight = np.ones(1)
            for chance, request in zip(by_arm, draw, strict=True):
                weight = np.outer(weight, chance[:, request]).ravel()
            table += sparse.csr_array((weight, self._joint_actions(fixed), lines), table.shape)
        return table

    def _joint_actions(self, rule: kernels.Rule) -> Ints:
        own = self.model
        # Odd multipliers, wrapping at 64 bits, give each joint action its own code.
        digits = np.random.default_rng(0).integers(2**62, size=len(own.shape)) * 2 + 1
        codes, found = own.action_table @ digits, np.empty(own.n_states, np.int64)
        order = np.argsort(codes)
        assert np.diff(codes[order]).all()
        kernels.tabulate(rule, self.scratch, np.array(own.shape), digits, found)
        return order[np.searchsorted(codes[order], found)]


class Priority(Scheduler):
    """Go through the (arm, action) pairs by falling score, taking each that still fits.

    Only scores that exceed `above` count. Ties go to the first budget, then the first arm, unless
    `random_ties`. With `order`, a list of actions, each in turn takes its best free arms.

    `requests` makes the policy random: each arm asks for an action with these chances, and only
    requests count. Room that they leave is shared out by the scores `fill`, if given.
    An arm left out takes its first action that uses no budget, or the number in `rest[k][state]`.
    """

    def __init__(
        self,
        model: Coupled,
        scores: Scores,
        *,
        above: float = -math.inf,
        order: Sequence[Any] | None = None,
        requests: Scores | None = None,
        fill: Scores | None = None,
        rest: Sequence[Any] | None = None,
        random_ties: bool = False,
    ) -> None:
        super().__init__(model)
        if fill is not None and requests is None:
            raise InputError("fill shares out what requests leave; give requests too.")
        layout = Layout(model, rest, scores=scores, requests=requests, fill=fill)
        asked = ranks(exceeding(layout.table("scores"), above))
        spare = np.full_like(asked, -1) if fill is None else ranks(layout.table("fill"))
        rank = np.stack([asked, spare])
        if order is not None:
            if len(order) != len(layout.labels) or set(order) != set(layout.labels):
                raise InputError(f"order must list each of {layout.labels} once.")
            turn = np.array([len(order) - 1 - list(order).index(a) for a in layout.labels])
            rank += (rank >= 0) * turn * (rank.max() + 1)
        rank[0] += (rank[0] >= 0) * (rank[1].max() + 1)
        cumulative = _NONE
        if requests is not None:
            chances = np.nan_to_num(layout.table("requests"))
            cumulative = chances.cumsum(axis=1)
            if chances.min() < 0 or cumulative.max() > 1 + TIE:
                raise InputError("An arm's requests are chances: 0 or more, summing to 1 or less.")
            cumulative[cumulative > 1 - 1e-14] = 1
        self._compile(layout, rank, requests=cumulative, random_ties=random_ties)


class Matching(Scheduler):
    """Take the (arm, action) pairs of greatest total weight that the budgets allow.

    Only positive weights are taken, and no action may draw on two budgets. `rest` is as for
    `Priority`.
    """

    def __init__(
        self, model: Coupled, weights: Scores, *, rest: Sequence[Any] | None = None
    ) -> None:
        super().__init__(model)
        layout = Layout(model, rest, weights=weights)
        if (shared := layout.uses.sum(axis=1) > 1).any():
            raise InputError(
                f"{layout.labels[shared.argmax()]!r} draws on two budgets, so the choice is not "
                "a matching. Use Priority."
            )
        weight = exceeding(layout.table("weights"), 0)
        outweighs_all = (weight[np.isfinite(weight)].max(initial=0) + 1) * len(model.components)
        weight = np.nan_to_num(weight, nan=-np.inf, posinf=outweighs_all)
        self._compile(layout, np.zeros((0, 0, 0)), weight)

    @property
    def prices(self) -> np.ndarray:
        """The last matching's least dual prices: what one more unit of each budget would add."""
        return self.scratch.prices.copy()
