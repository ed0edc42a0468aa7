"""Total costs with no fixed end: stochastic shortest paths, reachability, and over all time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from mdp_core.linalg.poisson import Chain
from mdp_core.model import MDP, Model
from mdp_core.model.occupancy import Visits
from mdp_core.model.states import State
from mdp_core.operators.bracket import Bracket
from mdp_core.operators.graph import end_components, may_reach, sure_to_reach
from mdp_core.problem.estimate import Estimate
from mdp_core.problem.stopping import Stop, Stopping
from mdp_core.reductions.absorbing import Absorbing, in_total, reaching
from mdp_core.reductions.derived import FOLLOW
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.numbers import EPS, Ints, Mask
from mdp_core.solvers.criteria.criterion import Criterion, Play, Warm, noun
from mdp_core.solvers.criteria.improper_policies import note_left_out
from mdp_core.solvers.methods.stochastic_shortest_path import least_totals

if TYPE_CHECKING:  # FLINT is slow to import
    from mdp_core.model.rational import RationalModel
    from mdp_core.solvers.methods.rational_policy_iteration import Optimum


class _Absorbed(Criterion):
    """A total that the graph settles in some states. In the others it runs until those."""

    def _absorbing(self, mdp: MDP) -> Absorbing:
        raise NotImplementedError

    def optimum(self, model: Model, stopping: Stopping, method: str, warm: Warm) -> Estimate:
        reduced = self._absorbing(model.flatten())
        mdp, found = reduced.model, least_totals(reduced.model, reduced.goal, stopping)
        settled, (lower, upper, rounding) = mdp.sign * reduced.settled, found.bracket
        with np.errstate(invalid="ignore"):
            known = float(mdp.initial.weights @ settled[mdp.initial.states])
        if np.isnan(known):
            raise ModelError("From some initial states the total is inf, and from others -inf.")
        slack = 2 * EPS * len(mdp.initial.states) * abs(known) if abs(known) < np.inf else 0
        return replace(
            found,
            h=found.h + settled,
            policy=reduced.lift(found.policy),
            bracket=Bracket(known + lower - slack, known + upper + slack, rounding),
            stop=found.stop if abs(known) < np.inf else Stop.CONVERGED,
        )

    def exactly(
        self, numbers: RationalModel, policy: Ints, *, bias: bool, max_dense: int | None
    ) -> Optimum:
        from mdp_core.model.rational import RationalModel
        from mdp_core.runtime.rationals import to_rational
        from mdp_core.solvers.methods.rational_policy_iteration import policy_iteration

        flat, reduced = numbers.flat, self._absorbing(numbers.flat)
        mdp, own = reduced.model, RationalModel(reduced.model)
        start = least_totals(mdp, reduced.goal, Stopping(self.per_step, 1e-6))
        goal, count = np.flatnonzero(reduced.goal).tolist(), len(own.rows)
        rests = dict(zip(goal, range(count, count + len(goal)), strict=True))
        rows: Any = SimpleNamespace(
            rows=[*own.rows, *({s: to_rational(1)} for s in goal)],
            cost=[*own.cost, *[to_rational(0)] * len(goal)],
            choices=[
                [rests[s]] if s in rests else list(choices) for s, choices in enumerate(own.choices)
            ],
            time=None,
        )
        taken = [rests.get(s, r) for s, r in enumerate(own.rows_taken(start.policy))]
        found = policy_iteration(rows, taken, None, bias=False, max_dense=max_dense)
        if any(found.gains or ()):
            raise ModelError(
                "A cycle gathers a little for as long as one likes: there is no optimum."
            )
        actions = np.append(mdp.row_action, np.zeros(len(goal), dtype=int))
        chosen = numbers.rows_taken(reduced.lift(actions[found.rows]))
        h, optimal = [], []
        for s, (value, best) in enumerate(zip(found.h, found.optimal, strict=True)):
            settled = mdp.sign * float(reduced.settled[s])
            h.append(value + int(settled) if abs(settled) < np.inf else settled)
            tied = flat.row(s, [a for a in actions[best] if a < flat.n_actions] or [0])
            optimal.append(
                list(numbers.choices[s])
                if s in rests
                else sorted({chosen[s], *tied.tolist()} - {-1})
            )
        return replace(found, rows=chosen, gains=None, h=h, optimal=optimal)

    def _ended(self, found: Estimate) -> Mask:
        return np.isinf(found.h)

    def idle(self, found: Estimate) -> Mask:
        return self._ended(found)

    def visits(self, model: Model, found: Estimate, *, rough: bool) -> Iterator[Visits]:
        ended = self._ended(found)
        moves = sp.diags_array(~ended * 1.0) @ model.chain(found.policy) + sp.diags_array(
            ended * 1.0
        )
        moves = sp.csr_array(moves)
        moves.eliminate_zeros()
        mass = Chain(moves).occupancy(model.initial, total=True, vouch=not rough).mass
        yield Visits.of(model, found.policy, mass)


@dataclass(frozen=True, eq=False)
class _ToGoal(_Absorbed):
    goal: Mask

    def _ended(self, found: Estimate) -> Mask:
        return self.goal | np.isinf(found.h)

    def _described(self, model: Model) -> str:
        first, more = model.states.describe(int(self.goal.argmax())), int(self.goal.sum()) - 1
        return f"{first} or one of {more:,} other states" if more else first

    def packed(self, packer: Any) -> dict[str, Any]:
        return {"goal": packer.array(self.goal)}

    @classmethod
    def unpacked(cls, packed: dict[str, Any], unpacker: Any, model: Model) -> Criterion:
        return cls(unpacker.vector(packed["goal"], model).astype(bool))


class Until(_ToGoal):
    """The total until the goal, over the policies that are sure to reach it."""

    name = "until"

    def label(self, model: Model) -> str:
        return f"total {noun(model)} until {self._described(model)}"

    def _absorbing(self, mdp: MDP) -> Absorbing:
        sure, safe = sure_to_reach(mdp, np.ones(len(mdp.cost), dtype=bool), self.goal)
        if (lost := mdp.initial.states[~sure[mdp.initial.states]]).size:
            who = "the policy does not reach" if mdp.actions == (FOLLOW,) else "no policy reaches"
            raise ModelError(
                f"From {mdp.states.describe(lost[0])}, {who} the goal with probability 1, so the "
                "total is infinite. Add the dead ends to the goal, or use a discount."
            )
        return Absorbing.until(mdp, self.goal, sure, safe)

    def optimum(self, model: Model, stopping: Stopping, method: str, warm: Warm) -> Estimate:
        mdp = model.flatten()
        found, away = super().optimum(mdp, stopping, method, warm), ~self.goal[mdp.row_state]
        if mdp.actions != (FOLLOW,):
            note_left_out(
                mdp, self.goal, np.isinf(found.h), lambda: end_components(mdp, away)[0] >= 0
            )
        return found

    def play(self, model: Model) -> Play:
        self._absorbing(model.flatten())  # which refuses a goal that may be missed
        return Play(None, ends=lambda slot, s: 0.0 if self.goal[model.states.index(s)] else None)


class Reach(_ToGoal):
    """The chance of reaching the goal. The model's costs are 0; for rewards it is maximised."""

    name = "reach"

    def label(self, model: Model) -> str:
        return f"probability of reaching {self._described(model)}"

    def _absorbing(self, mdp: MDP) -> Absorbing:
        return reaching(mdp, self.goal, maximise=mdp.sign < 0)

    def play(self, model: Model) -> Play:
        mdp = model.flatten()
        ended = self.goal | ~may_reach(mdp, np.ones(len(mdp.cost), dtype=bool), self.goal)

        def ends(slot: int, state: State) -> float | None:
            return float(self.goal[s]) if ended[s := model.states.index(state)] else None

        return Play(None, ends=ends)


@dataclass(frozen=True)
class Total(_Absorbed):
    name = "total"

    def label(self, model: Model) -> str:
        return f"total {noun(model)} over all time"

    def _absorbing(self, mdp: MDP) -> Absorbing:
        return in_total(mdp)

    def play(self, model: Model) -> Play:
        mdp = model.flatten()
        if in_total(mdp).infinite[mdp.initial.states].any():
            raise InputError("The total is infinite, so there is nothing to estimate.")
        paying = np.logical_or.reduceat(mdp.cost != 0, mdp.first_row[:-1])
        ended = ~may_reach(mdp, np.ones(len(mdp.cost), dtype=bool), paying)
        return Play(None, ends=lambda slot, s: 0.0 if ended[model.states.index(s)] else None)
