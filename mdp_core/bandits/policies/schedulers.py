"""Policies that share the budgets out by a score for each arm. They run compiled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from mdp_core.bandits.policies import kernels
from mdp_core.bandits.policies.interface import ArmPolicy, NoTable
from mdp_core.bandits.policies.random_ties import among_ties
from mdp_core.bandits.policies.tables import TIE, ScoreLayout, Scores, exceeding, ranks
from mdp_core.model import Coupled, Ints, Model, require_memory
from mdp_core.model.mdp import PolicyArray
from mdp_core.runtime.errors import InputError, TooLargeError
from mdp_core.runtime.numbers import Vector

MOST_DRAWS = 5e7  # (joint state, set of requests) pairs that `tabulate` goes through
MOST_PACKED = 10**8  # arms × uses of the budgets, in a knapsack's table
_NONE, _UNRANKED = np.zeros((0, 0)), np.zeros((0, 0, 0))


def cells(model: Coupled) -> int:
    """How many uses of the budgets there are."""
    return math.prod((model.capacity + 1).tolist())


def _finite(worth: np.ndarray, arms: int) -> np.ndarray:
    """With -inf for nan, and for inf a number that outweighs all others together."""
    outweighs_all = (np.abs(worth[np.isfinite(worth)]).max(initial=0) + 1) * 2 * arms
    return np.nan_to_num(worth, nan=-np.inf, neginf=-np.inf, posinf=outweighs_all)


def _packing(layout: ScoreLayout, worth: np.ndarray, ending: np.ndarray | None) -> kernels.Packing:
    """`ending` is by row of the shared state's MDP."""
    model, arms = layout.model, len(layout.model.components)
    if arms * cells(model) > MOST_PACKED or len(layout.labels) >= 2**15:
        raise TooLargeError(
            f"The budgets can be used in {cells(model):,} ways, too many to find the best. Use "
            "Priority, or coarser weights."
        )
    worth = _finite(worth, arms)
    last_resort = -(np.abs(worth[worth > -np.inf]).max(initial=0) + 1) * 2 * arms
    worth = np.where((worth == -np.inf) & layout.allowed() & layout.owed, last_resort, worth)
    shape: Any = model.capacity + 1
    used = np.indices(shape).reshape(len(shape), -1).T
    before: Any = np.ravel_multi_index(layout.uses.T, shape, mode="clip")
    fits = (used + layout.uses[:, None] < shape).all(axis=2)
    spare = model.capacities[:, None] - used
    table = np.where(np.where(model.exact, spare == 0, spare >= 0).all(axis=2), 0, -np.inf)
    if ending is not None and model.shared is not None:
        uses = model.shared_uses[model.shared.row_action]
        table[model.shared.row_state, np.ravel_multi_index(uses.T, shape)] += ending
    return kernels.Packing(
        np.ascontiguousarray(worth),
        np.where(fits, np.arange(len(used)) + before[:, None], -1),
        before,
        table,
        np.zeros((2, len(used))),
        np.zeros((arms, len(used)), np.int16),
    )


class Scheduler(ArmPolicy):
    """A rule held in tables. It never breaks a budget."""

    matching: np.ndarray | None = None
    packing: kernels.Packing | None = None
    relaxation: Any = None  # that it was made from, so that `compare` need not find it again

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"relaxation": None}

    def _compile(
        self,
        layout: ScoreLayout,
        rank: np.ndarray = _UNRANKED,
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
            (layout.uses > 0).argmax(axis=1),
            layout.uses,
            np.ascontiguousarray(self.model.capacities),
            self.model.exact,
            self.model.shape[0],
            np.ascontiguousarray(rank, dtype=np.int32),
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
        self._sizes = np.array([arm.n_states for arm in self.model.components], np.uint64)

    @property
    def parts(self) -> tuple[Any, ...]:
        """As the kernels take them."""
        return self.rule, self.scratch, self.matching, self.packing

    @staticmethod
    def require_met(met: bool) -> None:
        if not met:
            raise TooLargeError(
                "Going by falling score has missed an exact budget, and the budgets can be used in "
                "too many ways to search them. Use coarser weights, or at_most."
            )

    def reset(self, rng: np.random.Generator) -> None:
        super().reset(rng)
        self.scratch.seed[0] = rng.integers(2**63)

    def choose(self, states: Ints) -> Ints:
        states = np.ascontiguousarray(states, dtype=np.int64)
        if states.shape != self._sizes.shape or (states.view(np.uint64) >= self._sizes).any():
            raise InputError(f"choose takes a state number for each arm, not {states}.")
        actions = np.empty_like(states)
        self.require_met(kernels.schedule(*self.parts, states, actions))
        return actions

    def _seeing(self, system: Coupled, points: Sequence[Ints]) -> ArmPolicy:
        if not is_compiled(self):
            return super()._seeing(system, points)
        rule, numbers = self.rule, dict[tuple[int, int], int]()
        keys = zip(rule.offset.tolist(), map(id, points), strict=False)  # a shared value's are last
        kind = [numbers.setdefault(key, len(numbers)) for key in keys]
        first = np.unique(kind, return_index=True)[1]
        each = self._lines(points, first)
        lines = np.concatenate([rule.offset[k] + own for k, own in zip(first, each, strict=True)])
        made = copy(self)
        made.model, made.scratch = system, kernels.Scratch._make(map(np.copy, self.scratch))
        made.rule = rule._replace(
            offset=np.cumsum([0, *map(len, each)])[kind],
            rest=rule.rest[lines],
            per_value=system.shape[0],
            rank=rule.rank.take(lines, axis=1) if rule.rank.size else rule.rank,
            requests=rule.requests[lines] if rule.requests.size else rule.requests,
        )
        made.matching = None if self.matching is None else self.matching[lines]
        made.packing = self.packing and self.packing._replace(worth=self.packing.worth[lines])
        made._sizes = np.array([arm.n_states for arm in system.components], np.uint64)
        return made

    def tabulate(self, model: Model) -> PolicyArray:
        self.require_fit(model)
        own, requests = self.model, self.rule.requests
        require_memory(32 * own.n_states, "The policy's table", "Simulate the policy instead")
        if self.rule.random_ties:
            first = self.rule._replace(random_ties=False, requests=_NONE)
            return among_ties(own, self.rule, self._joint_actions(first))
        if not requests.size:
            return self._joint_actions(self.rule)
        chances = np.diff(requests, axis=1, prepend=0, append=1).clip(min=0)
        by_arm = [
            chances[at : at + arm.n_states].reshape(own.n_values, -1, chances.shape[1])
            for at, arm in zip(self.rule.offset, own.components, strict=True)
        ]
        options = [np.flatnonzero(chance.any(axis=(0, 1))) for chance in by_arm]
        if math.prod(map(len, options)) * max(own.n_states, 2000) > MOST_DRAWS:
            raise NoTable("The arms' requests combine in too many ways. Simulate the policy.")
        table = sparse.csr_array((own.n_states, own.n_actions))
        fixed, lines = self.rule._replace(requests=_NONE), np.arange(own.n_states + 1)
        for draw in product(*options):
            self.scratch.request[:] = draw
            weight = np.ones((1, own.n_values))
            for chance, request in zip(by_arm, draw, strict=True):
                weight = (weight[:, None] * chance[..., request].T).reshape(-1, own.n_values)
            entries = weight.ravel(), self._joint_actions(fixed), lines
            table += sparse.csr_array(entries, table.shape)
        return table

    def _joint_actions(self, rule: kernels.Rule) -> Ints:
        own, n = self.model, len(self.model.components)
        # Odd multipliers, wrapping at 64 bits, give each joint action its own code.
        digits = np.random.default_rng(0).integers(2**62, size=n) * 2 + 1
        codes, found = own.action_table @ digits, np.empty(own.n_states, np.int64)
        order = np.argsort(codes)
        assert np.diff(codes[order]).all()
        counting = np.array(own.shape[:n]), digits, np.zeros(n, np.int64)
        self.require_met(kernels.tabulate(rule, *self.parts[1:], *counting, found))
        return order[np.searchsorted(codes[order], found)]


def is_compiled(policy: object) -> bool:
    """Whether it is a `Scheduler` that no subclass has taught to choose or learn in Python."""
    return isinstance(policy, Scheduler) and all(
        getattr(type(policy), name) is getattr(Scheduler, name) for name in ("choose", "learn")
    )


class Priority(Scheduler):
    """Go through the (arm, action) pairs by falling score, taking each that still fits.

    Only scores that exceed `above` count. Ties go to the first budget, then the first arm, unless
    `random_ties`. With `order`, a list of actions, each in turn takes its best free arms.

    `requests` makes the policy random: each arm asks for an action with these chances, and only
    requests count. Room that they leave is shared out by the scores `fill`, if given.
    An arm left out takes its first action that uses no budget, or the number in `rest[k][state]`.

    An exact budget that is not full goes on to the scores that do not count, and then to pairs with
    none. If that misses it, the choice is the one of greatest total score × weight that meets it.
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
        layout = ScoreLayout(model, rest, scores=scores, requests=requests, fill=fill)
        table = layout.table("scores")
        asked = ranks(exceeding(table, above))
        spare = np.full_like(asked, -1) if fill is None else ranks(layout.table("fill"))
        rank = np.stack([asked, spare])
        if order is not None:
            if len(order) != len(layout.labels) or set(order) != set(layout.labels):
                raise InputError(f"order must list each of {layout.labels} once.")
            turn = np.array([len(order) - 1 - list(order).index(a) for a in layout.labels])
            rank += (rank >= 0) * turn * (rank.max() + 1)
        rank[0] += (rank[0] >= 0) * (rank[1].max() + 1)
        if layout.owed.any():
            owed = np.where(layout.allowed() & layout.owed, ranks(table) + 1, -1)
            rank = np.where(rank >= 0, rank + owed.max() + 1, owed)
            # One budget that counts arms is always filled by the first that come.
            may_miss = layout.uses.shape[1] > 1 or np.ptp(layout.uses)
            if may_miss and len(model.components) * cells(model) <= MOST_PACKED:
                worth = np.where((asked >= 0) | layout.owed, table, np.nan)
                self.packing = _packing(layout, worth * (layout.uses @ model.units), None)
        cumulative = _NONE
        if requests is not None:
            chances = np.nan_to_num(layout.table("requests"))
            cumulative = chances.cumsum(axis=1)
            if chances.min() < 0 or cumulative.max() > 1 + TIE:
                raise InputError("An arm's requests are chances: 0 or more, summing to 1 or less.")
            cumulative[cumulative > 1 - 1e-14] = 1
        self._compile(layout, rank, requests=cumulative, random_ties=random_ties)


class Knapsack(Scheduler):
    """Take the (arm, action) pairs of greatest total weight, whatever the budgets are.

    `ending` adds a worth to each use at each shared value, by row of the shared state's MDP.
    """

    def __init__(
        self,
        model: Coupled,
        weights: Scores,
        rest: Sequence[Any] | None,
        ending: np.ndarray | None = None,
    ) -> None:
        super().__init__(model)
        self._pack(ScoreLayout(model, rest, weights=weights), ending)

    def _pack(self, layout: ScoreLayout, ending: Vector | None = None) -> None:
        table = layout.table("weights")
        self.packing = _packing(layout, np.where(layout.owed, table, exceeding(table, 0)), ending)
        self._compile(layout)


class Matching(Knapsack):
    """Take the (arm, action) pairs of greatest total weight that the budgets allow.

    Only positive weights are taken, unless an exact budget needs others, and no action may draw on
    two budgets. `rest` is as for `Priority`.
    """

    def __init__(
        self, model: Coupled, weights: Scores, *, rest: Sequence[Any] | None = None
    ) -> None:
        Scheduler.__init__(self, model)
        layout = ScoreLayout(model, rest, weights=weights)
        if (shared := (layout.uses > 0).sum(axis=1) > 1).any():
            raise InputError(
                f"{layout.labels[shared.argmax()]!r} draws on two budgets, so the choice is not "
                "a matching. Use Priority."
            )
        if layout.owed.any() or layout.uses.max() > 1:
            self._pack(layout)
            return
        weight = _finite(exceeding(layout.table("weights"), 0), len(model.components))
        self.matching = np.ascontiguousarray(weight)
        self._compile(layout)

    @property
    def prices(self) -> np.ndarray:
        """The last matching's least dual prices: what one more unit of each budget would add."""
        if self.matching is None:
            raise InputError("With weights or an exact budget, a matching has no dual prices.")
        return self.scratch.prices / self.model.units
