"""The factored MDP. It answers from its stages, and writes rows out only for what needs them."""

from __future__ import annotations

import copy
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from mdp_core.model.by_pairs import ByPairs
from mdp_core.model.factored.contraction import Contraction
from mdp_core.model.factored.stages import Costs, Dynamics, StageTable
from mdp_core.model.factored.states import FactoredStates
from mdp_core.model.mdp import MDP, Fractions, Initial, gathered, require_part
from mdp_core.model.states import Action
from mdp_core.runtime.display import Facts, listed
from mdp_core.runtime.limits import count_text, limits, require_memory
from mdp_core.runtime.numbers import Ints, Vector, index_type
from mdp_core.runtime.strategy import Method, Strategy

_OUTCOMES = 2**21  # that are followed through a stage at a time
_FEW = 1_000_000  # tuned: transitions, which are written out in a fraction of a second
_SAMPLED, _SAMPLED_OUTCOMES = 64, 4000  # the most, from which the size of all rows is estimated
_CANCELLED = 16  # tuned: times the usual cost, up to which a sum's own allowance covers it
_NEEDS_ROWS = (
    "Goals, exact answers, exports and the methods lp and policy-iteration need them; the default "
    "solve does not. Lower the caps"
)


def forward(
    dynamics: Dynamics, states: Ints, actions: Ints, stages: int | None = None
) -> Iterator[sp.csr_array]:
    """The law of the live axes after so many stages, as a row for each pair, some at a time. A pair
    that is not allowed has an empty row."""
    stages = len(dynamics.stages) if stages is None else stages
    allowed = dynamics.allows(states, actions)
    points = dynamics.of_pairs(
        states[allowed], actions[allowed], dynamics.strides(dynamics.live[0])
    )
    pending = [(0, np.append(0, np.cumsum(allowed)), points, np.ones(len(points)))]
    while pending:
        k, ends, points, weights = pending.pop()
        shape = len(ends) - 1, math.prod(dynamics.sizes[axis] for axis in dynamics.live[k])
        law = sp.csr_array((weights, points, ends), shape)
        law.sum_duplicates()
        if k == stages:
            yield law
            continue
        stage, after = dynamics.stages[k], dynamics.strides(dynamics.live[k + 1])
        moves, ends, points, weights = stage.moves, law.indptr, law.indices, law.data
        rows = dynamics.renumbered(points, dynamics.live[k], dynamics.strides(stage.reads))
        counts = np.append(0, np.cumsum(moves.indptr[rows + 1] - moves.indptr[rows]))
        if counts[-1] > _OUTCOMES and (half := shape[0] // 2):
            for part in (law[half:], law[:half]):
                pending.append((k, part.indptr, part.indices, part.data))
            continue
        entries, place = gathered(moves.indptr, rows)
        kept = dynamics.renumbered(points, dynamics.live[k], after)[place]
        points = kept + dynamics.renumbered(moves.indices[entries], stage.writes, after)
        pending.append((k + 1, counts[ends], points, weights[place] * moves.data[entries]))


class Factored(ByPairs, MDP):
    """An `MDP` whose step is a list of stages. Make one with `build_factored`."""

    states: FactoredStates

    def __new__(cls, *given: object, **fields: Any) -> Any:
        """`dataclasses.replace` gives fields by name, and so makes a plain `MDP` of the rows."""
        return MDP(**fields) if fields else super().__new__(cls)

    def __init__(
        self, states: FactoredStates, actions: Sequence[Action], dynamics: Dynamics,
        stage_parts: Mapping[str, Costs], initial: Initial, sign: int, /,
    ):  # fmt: skip
        self.states, self.actions, self.initial, self.sign = states, actions, initial, sign
        self.dynamics, self.stage_parts = dynamics, dict(stage_parts)
        self.stage_costs = self.weighted(dict.fromkeys(stage_parts, sign))
        self.as_written: Callable[[MDP], Fractions | None] | None = None

    def __copy__(self) -> Factored:
        made = object.__new__(Factored)
        vars(made).update({name: x for name, x in vars(self).items() if name != "_flat"})
        return made

    def __deepcopy__(self, memo: object) -> Factored:  # nothing writes to its tables
        return copy.copy(self)

    def __getstate__(self) -> dict[str, object]:
        """Neither the user's functions nor what can be made again need travel."""
        own = {x: value for x, value in vars(self).items() if not _is_derived(x)}
        return own | {"as_written": None}

    def __repr__(self) -> str:
        return (
            f"<Factored: {self.n_states:,} states ({', '.join(self.states.variables)}), "
            f"{self.n_actions:,} actions>"
        )

    def outline(self) -> Facts:
        return [("actions", listed(self.actions))]

    @cached_property
    def fingerprint(self) -> str:
        labels = [(own.name, own.values) for own in self.states.domains], list(self.actions)
        dynamics, digest = (
            self.dynamics,
            hashlib.sha256(repr((labels, self.sign, self.parts)).encode()),
        )
        digest.update(repr((dynamics.sizes, dynamics.final, dynamics.offer_reads)).encode())
        arrays = [
            dynamics.offered,
            *self.stage_costs,
            *(x for own in self.stage_parts.values() for x in own),
        ]
        for stage in dynamics.stages:
            digest.update(repr((stage.reads, stage.writes)).encode())
            arrays += [stage.moves.indptr, stage.moves.indices, stage.moves.data]
        for values in arrays:
            digest.update((np.asarray(values, np.float64) + 0.0).tobytes())
        return digest.hexdigest()

    # Costs

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(self.stage_parts)

    @property
    def cost_terms(self) -> Costs:
        return self.stage_costs

    def weighted(self, weights: Mapping[str, float]) -> Costs:
        terms = [(weights[name], own) for name, own in self.stage_parts.items() if name in weights]
        return tuple(
            reduce(
                np.add, (weight * own[k] for weight, own in terms), np.zeros(stage.moves.shape[0])
            )
            for k, stage in enumerate(self.dynamics.stages)
        )

    def with_cost_terms(self, terms: Sequence[Vector]) -> Factored:
        made = copy.copy(self)
        for name in ("cost", "fingerprint", "_by_row"):
            vars(made).pop(name, None)
        made.contraction, made.stage_costs = self.contraction, tuple(terms)
        made.cost_error = self.cost_error  # which was in the numbers that these came from
        made.origin = made.as_written = None
        return made

    @cached_property
    def _by_row(self) -> Factored:
        """With a first stage that reads every state and action, and so can pay any cost by row."""
        own, size = self.dynamics, self.n_states * self.n_actions
        paying = StageTable(tuple(range(own.action + 1)), (), sp.csr_array(np.ones((size, 1))))
        parts = {name: (np.zeros(size), *costs) for name, costs in self.stage_parts.items()}
        dynamics = replace(own, stages=(paying, *own.stages))
        made = Factored(self.states, self.actions, dynamics, parts, self.initial, 1)
        made.cost_error = self.cost_error
        return made

    def _with_cost(self, cost: Vector) -> Factored:
        first, *rest = self._by_row.weighted({})
        first[self._row_keys] = cost
        return self._by_row.with_cost_terms((first, *rest))

    @cached_property
    def cost_error(self) -> float:  # type: ignore[override]
        costs, zero = self.stage_costs, np.zeros(self.n_states)
        signs = [{k for k, own in enumerate(costs) if (sign * own > 0).any()} for sign in (1, -1)]
        if not all(signs) or len(set.union(*signs)) < 2:
            return 0.0
        most = np.empty((2, self.n_states))  # that an action pays, and that it earns; negated
        for sign, out in zip((1, -1), most, strict=True):
            self.contraction.least(zero, 0, tuple(np.minimum(sign * x, 0) for x in costs), out)
        cancelled = float(-most.max(axis=0).min())
        net = np.abs(self.pair_costs(*self._sample))
        if cancelled <= _CANCELLED * np.median(net):
            return 0.0
        return 2 * cancelled * self.dynamics.relative_error

    def _stage_costs(self, part: str | None) -> Costs:
        require_part(part, self.parts)
        return self.stage_costs if part is None else self.stage_parts[part]

    # From the stages

    @cached_property
    def contraction(self) -> Contraction:
        return Contraction(self.dynamics)

    def table(self, h: Vector, factor: float, costs: Costs, at: ArrayLike | None) -> Vector:
        """c + γPh as (states, actions), for all states or the numbers `at`; inf if not allowed."""
        size = self.n_states if at is None else np.size(at)
        require_memory(8 * size * self.n_actions, "A table of states by actions", "Ask for fewer")
        states = np.arange(size) if at is None else np.asarray(at, dtype=np.int64)
        return self.contraction.at(h, factor, costs, states, None)

    def costs(self, at: ArrayLike | None = None, part: str | None = None) -> Vector:
        return self.table(np.zeros(self.n_states), 0, self._stage_costs(part), at)

    def expect(self, h: Vector, at: ArrayLike | None = None) -> Vector:
        means = self.table(h, 1, self.weighted({}), at)
        states = np.arange(self.n_states) if at is None else np.asarray(at, dtype=np.int64)
        return np.where(
            self.dynamics.allows(states[:, None], np.arange(self.n_actions)), means, np.nan
        )

    def pair_costs(self, states: Ints, actions: Ints, part: str | None = None) -> Vector:
        pairs = np.asarray(states, dtype=np.int64), np.asarray(actions, dtype=np.int64)
        return self.contraction.at(np.zeros(self.n_states), 0, self._stage_costs(part), *pairs)

    def pair_transitions(self, states: Ints, actions: Ints) -> sp.csr_array:
        parts, held = list[sp.csr_array](), 0
        for part in forward(self.dynamics, np.asarray(states, dtype=np.int64), np.asarray(actions)):
            if parts:  # so that a matrix that will not fit is refused from its first rows
                share = sum(own.shape[0] for own in parts) / len(states)
                what = f"The transitions of {count_text(len(states))} states and actions"
                require_memory(int(12 * held * (2 / share - 1)), what, "Lower the caps")
            part.eliminate_zeros()  # of products that underflow
            part.indices = part.indices.astype(index := index_type(max(self.n_states, part.nnz)))
            part.indptr = part.indptr.astype(index)
            parts.append(part)
            held += part.nnz
        return parts[0] if len(parts) == 1 else sp.csr_array(sp.vstack(parts, format="csr"))

    @cached_property
    def n_pairs(self) -> int:
        offered = self.dynamics.offered
        return int(offered.sum()) * (self.n_states * self.n_actions // offered.size)

    @cached_property
    def _sample(self) -> tuple[Ints, Ints]:
        """Some allowed pairs, seeded."""
        rng = np.random.default_rng(0)
        states = rng.integers(self.n_states, size=_SAMPLED)
        allowed = self.dynamics.allows(states[:, None], np.arange(self.n_actions))
        return states, np.argmax(allowed * (1 + rng.random(allowed.shape)), axis=1)

    @cached_property
    def outcomes_per_pair(self) -> float:
        """An estimate."""
        states, actions = self._sample
        count, done = self.pair_transitions(states[:2], actions[:2]).nnz, 2
        if (more := min(_SAMPLED_OUTCOMES // count * 2, _SAMPLED)) > done:
            count, done = self.pair_transitions(states[:more], actions[:more]).nnz, more
        return float(count / done)

    @property
    def n_transitions(self) -> int:
        return math.ceil(self.n_pairs * self.outcomes_per_pair)

    # The rows

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        what = f"Listing {count_text(self.n_pairs)} states and actions"
        require_memory(40 * self.n_states * self.n_actions, what, _NEEDS_ROWS)
        allowed = self.dynamics.allows(np.arange(self.n_states)[:, None], np.arange(self.n_actions))
        first_row = np.append(0, np.cumsum(allowed.sum(axis=1)))
        return first_row, np.nonzero(allowed)[1].astype(np.int32)

    @cached_property
    def first_row(self) -> Ints:  # type: ignore[override]
        return self._pairs[0].astype(index_type(max(2 * self.n_transitions, self.n_pairs)))

    @cached_property
    def row_action(self) -> Ints:  # type: ignore[override]
        return self._pairs[1]

    @cached_property
    def cost(self) -> Vector:  # type: ignore[override]
        return self.pair_costs(self.row_state, self.row_action)

    @cached_property
    def cost_parts(self) -> dict[str, Vector]:  # type: ignore[override]
        return {name: self.pair_costs(self.row_state, self.row_action, name) for name in self.parts}

    @cached_property
    def transitions(self) -> sp.csr_array:
        what = f"Writing out about {count_text(self.n_transitions)} transitions of a factored model"
        require_memory(2 * self.flat_bytes(), what, _NEEDS_ROWS)
        limits.require("transitions", self.n_transitions, "The factored model, written out,")
        return self.pair_transitions(self.row_state, self.row_action)

    @cached_property
    def _flat(self) -> MDP:
        _ = self.transitions  # refused before anything else is listed
        flat = replace(self, origin=None, typed=None)
        origin = self.origin and replace(self.origin, then=partial(_flattened, self.origin.then))
        return replace(flat, origin=origin, typed=_AsWritten(flat, self.as_written))

    def on_pairs(self, states: Ints, actions: Ints) -> MDP:
        """The `MDP` that allows only these pairs, which are in order and cover every state."""
        moves, cost = self.pair_transitions(states, actions), self.pair_costs(states, actions)
        first_row = np.searchsorted(states, np.arange(self.n_states + 1)).astype(moves.indptr.dtype)
        parts = {name: self.pair_costs(states, actions, name) for name in self.parts}
        rows = first_row, actions.astype(np.int32), moves, cost, parts
        own = self.initial, self.sign, self.origin
        return MDP(self.states, self.actions, *rows, *own, cost_error=self.cost_error)

    def flatten(self) -> MDP:
        return self._flat

    @property
    def typed(self) -> Callable[[], Fractions]:  # type: ignore[override]
        return lambda: self.flatten().rational()


ROWS = Strategy[Factored, bool](
    Method("written out", lambda _: False, suits=lambda model: model.n_transitions <= _FEW),
    Method("in stages", lambda _: True),
)


def is_kept_in_stages(model: object) -> TypeGuard[Factored]:
    """Whether it is factored, and too large for work that could do either to write its rows out."""
    return isinstance(model, Factored) and ROWS.run(model)


def _flattened(then: Callable[[Any], MDP] | None, made: MDP) -> MDP:
    return (then(made) if then else made).flatten()


def _is_derived(name: str) -> bool:
    return isinstance(getattr(Factored, name, None), cached_property)


class _AsWritten:
    """The fractions of the user's own stages, if those are at hand; else of the floats."""

    def __init__(self, flat: MDP, as_written: Callable[[MDP], Fractions | None] | None):
        self.flat, self.as_written = flat, as_written

    def __call__(self) -> Fractions:
        return (self.as_written and self.as_written(self.flat)) or self.flat.rational()

    def __reduce__(self) -> tuple[type, tuple[MDP, None]]:
        return _AsWritten, (self.flat, None)
