"""Build a factored MDP from its variables, actions and stages."""

from __future__ import annotations

import itertools
import keyword
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from mdp_core.model.assemble import initial_distribution
from mdp_core.model.build import refuse_text, without_garbage_collection
from mdp_core.model.cuts import Listing, keep_listing, reading_laws
from mdp_core.model.description import Described, describing
from mdp_core.model.exploration import merge_orders
from mdp_core.model.factored.contraction import Contraction
from mdp_core.model.factored.description import ACTION, as_one_step
from mdp_core.model.factored.fractions import InFractions
from mdp_core.model.factored.fusion import fused
from mdp_core.model.factored.model import Factored, forward
from mdp_core.model.factored.stages import Axes, Dynamics, StageTable, strides
from mdp_core.model.factored.states import KEPT, FactoredStates, VariableValues
from mdp_core.model.factored.tabulation import (
    Outcomes,
    StageFunction,
    Written,
    by_position,
    names_read,
)
from mdp_core.model.sources import marked, written_in
from mdp_core.model.states import Action, InitialLike, State
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.limits import limits, require_memory
from mdp_core.runtime.numbers import Ints, Mask, Vector, index_type


def build_factored(
    variables: Mapping[str, Iterable[State]],
    actions: Iterable[Action] | Callable[..., Iterable[Action]],
    stages: Sequence[StageFunction],
    *,
    initial: InitialLike | Mapping[str, State] = None,
    rewards: bool = False,
) -> Factored:
    """Make the MDP whose step is a list of stages. Its transition matrix is never formed.

    `variables` gives each state variable's values, and the states are all their combinations.
    `actions` is a list, or a function whose parameters name the variables that it reads.

    A stage's parameters name what it reads: variables, `action`, and temporaries that earlier
    stages have set. It yields (probability, {name: value}, cost). A variable that it does not set
    keeps its value, and a new name is a temporary. The costs of the stages add up. A stage is
    called once for each combination of what it reads; or just once, if it is marked `on_arrays`.

    `initial` is a state, maps states to probabilities, or gives some variables' values by name. By
    default each variable starts at its first value. With `rewards=True` the numbers are maximised.
    """
    if callable(stages) or not (stages := list(stages)) or not all(map(callable, stages)):
        raise InputError("stages must be a list of one or more functions.")
    if keep := describing.get():
        described = as_one_step(variables, actions, stages, initial, rewards)
        return cast(Factored, Described(keep(described)))
    with without_garbage_collection(), reading_laws() as read:
        states = _states(variables)
        builder = _Builder(states, actions, "reward" if rewards else "cost")
        for number, stage in enumerate(stages, 1):
            builder.add(number, stage)
        dynamics = builder.finished()
    keep_listing(states, Listing(tuple(read.cuts), sum(own.effort for own in builder.written)))
    start = initial_distribution(_start(states, initial), states)
    parts = {
        name: tuple(own.get(name, np.zeros(stage.moves.shape[0])) for own, stage in builder.costs)
        for name in dict.fromkeys(name for own, _ in builder.costs for name in own)
    }
    model = Factored(states, builder.actions, *fused(dynamics, parts), start, -1 if rewards else 1)
    model.as_written = InFractions(builder.written)
    return marked(model, written_in(getattr(stages[0], "__wrapped__", stages[0])))


def _states(variables: Mapping[str, Iterable[State]]) -> FactoredStates:
    if not isinstance(variables, Mapping) or not variables:
        raise InputError('variables must map names to their values, as {"stock": range(21)} does.')
    domains = []
    for name, values in variables.items():
        is_name = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_name or name.startswith("_") or name == ACTION:
            raise ModelError(
                f"{name!r} cannot name a variable: a stage must take it as a parameter."
            )
        if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
            raise ModelError(f"The values of {name} are {values!r:.80}. List them, in order.")
        listed = values.tolist() if isinstance(values, np.ndarray) else values
        domains.append(_distinct(VariableValues(name, limits.listed("states", listed, name))))
    states = FactoredStates(domains)
    limits.require("states", states.size, "The model")
    require_memory(18 * states.size, f"A model of {states.size:,} states", "Lower the caps")
    names = [name for domain in domains for name in domain.columns]
    if twice := {name for name in names if names.count(name) > 1}:
        raise ModelError(f"{min(twice)} names a variable and a field of a tuple. Rename one.")
    return states


def _distinct(domain: VariableValues) -> VariableValues:
    try:
        if domain.values and len(domain.numbers) == len(domain):
            return domain
    except TypeError:
        raise ModelError(
            f"The values of {domain.name} must be hashable. Use tuples for lists."
        ) from None
    raise ModelError(f"List one or more values of {domain.name}, each once.")


def _start(states: FactoredStates, initial: object) -> dict[int, Any]:
    names = [domain.name for domain in states.domains]
    if initial is None:
        return {0: 1}
    if isinstance(initial, Mapping) and all(isinstance(key, str) for key in initial):
        if unknown := initial.keys() - set(names):
            raise InputError(
                f"initial names {min(unknown)!r}; the variables are {', '.join(names)}."
            )
        initial = states.with_values(initial)
    given = initial if isinstance(initial, Mapping) else {initial: 1}
    return {states.index(state): weight for state, weight in given.items()}


def _at(names: Sequence[str], point: Sequence[State]) -> str:
    return "".join(f" at {name}={value!r}" for name, value in zip(names, point, strict=True))


class _Builder:
    def __init__(self, states: FactoredStates, actions: Any, unnamed: str):
        self.states, self.unnamed = states, unnamed
        self.domains = list(states.domains)  # of each axis
        self.axis = {domain.name: k for k, domain in enumerate(self.domains)}  # each name's latest
        self.offer_reads, self.offered = self._offers(actions)
        self.written: list[Written] = []
        self.costs: list[tuple[dict[str, Vector], StageTable]] = []
        self.failed: list[Mask] = []
        self.unread: dict[str, str] = {}  # temporaries, with the stage that set each

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.domains))

    def _offers(self, actions: Any) -> tuple[Axes, Mask]:
        refuse_text(actions)
        names = names_read(actions, self.axis, "actions") if callable(actions) else []
        offer = by_position(actions, names) if callable(actions) else lambda: actions
        reads, offers, offer_at = [self.axis[name] for name in names], dict[Any, int](), []
        for point in itertools.product(*(self.domains[axis].values for axis in reads)):
            try:
                offer_at.append(offers.setdefault(own := tuple(offer(*point)), len(offers)))
                if not own or len(set(own)) < len(own):
                    raise ModelError(f"List one or more actions{_at(names, point)}, each once.")
            except Exception as error:
                if not isinstance(error, InputError):
                    error.add_note(f"In actions{_at(names, point)}.")
                raise
        self.actions = merge_orders(list(offers))
        offered = np.array([[x in own for x in self.actions] for own in map(set, offers)])
        self.axis[ACTION] = len(self.domains)
        self.domains.append(VariableValues(ACTION, self.actions))
        return (*reads, self.axis[ACTION]), offered[offer_at].ravel()

    def _wanted(self, reads: Axes) -> Mask | None:
        """The rows of a stage whose action may be offered, by what the stage reads of the state."""
        if self.offered.all() or self.offer_reads[-1] not in reads:
            return None
        offered = self.offered.reshape([self.sizes[axis] for axis in self.offer_reads])
        unseen = tuple(k for k, axis in enumerate(self.offer_reads) if axis not in reads)
        seen = [axis for axis in self.offer_reads if axis in reads]
        offered = np.transpose(offered.any(unseen), [seen.index(x) for x in reads if x in seen])
        shape = [self.sizes[axis] for axis in reads]
        own = [size if axis in seen else 1 for axis, size in zip(reads, shape, strict=True)]
        return np.broadcast_to(offered.reshape(own), shape).ravel()

    def add(self, number: int, function: StageFunction) -> None:
        name = getattr(getattr(function, "func", function), "__name__", "<>")
        title = f"stage {number}" if name.startswith("<") else f"stage {name}"
        names = names_read(function, self.axis, title[0].upper() + title[1:])
        reads = tuple(self.axis[name] for name in names)
        declared = {domain.name: domain for domain in self.states.domains}
        own = Written(title, function, [self.domains[x] for x in reads], declared, self.unnamed)
        found = own.tabulate(self._wanted(reads), self.axis)
        if ACTION in found.sets:
            raise ModelError(f"In {title}: a stage cannot set the action. Give it a new name.")
        # A temporary that only impossible combinations set has no values.
        found = found._replace(sets={x: at for x, at in found.sets.items() if len(own.sets[x])})
        reads, found = self._with_kept(own, reads, found)
        for axis in reads:
            self.unread.pop(self.domains[axis].name, None)
        writes = tuple(range(len(self.domains), len(self.domains) + len(found.sets)))
        for name, axis in zip(found.sets, writes, strict=True):
            self.axis[name] = axis
            self.domains.append(own.sets[name])
            self.unread |= {name: title} if own.sets[name].grows else {}
        if found.failed.all():
            own.raise_fault(self._first_wanted(own, reads))
        self.written.append(own)
        self.failed.append(found.failed)
        self.costs.append((found.costs, StageTable(reads, writes, self._matrix(writes, found))))

    def _first_wanted(self, own: Written, reads: Axes) -> int:
        wanted = self._wanted(reads[: len(own.reads)])
        return 0 if wanted is None else int(np.argmax(wanted))

    def _with_kept(self, own: Written, reads: Axes, found: Outcomes) -> tuple[Axes, Outcomes]:
        """A variable that only some outcomes set is read as well, for the others to keep it."""
        for name in [name for name, numbers in found.sets.items() if (numbers == KEPT).any()]:
            before = self.domains[axis := self.axis[name]]
            if axis not in reads:
                size, reads = len(before), (*reads, axis)
                own.require_room(len(found.row) * size)
                found = Outcomes(
                    np.add.outer(found.row * size, np.arange(size)).ravel(),
                    np.repeat(found.probability, size),
                    {x: np.repeat(numbers, size) for x, numbers in found.sets.items()},
                    {x: np.repeat(cost, size) for x, cost in found.costs.items()},
                    np.repeat(found.failed, size),
                )
            place = found.row // strides(reads, self.sizes)[axis] % len(before)
            same = np.array([own.sets[name].number(value) for value in before.values])
            found.sets[name] = np.where(found.sets[name] == KEPT, same[place], found.sets[name])
        return reads, found

    def _matrix(self, writes: Axes, found: Outcomes) -> sp.csr_array:
        shape = len(found.failed), math.prod(self.sizes[axis] for axis in writes)
        limits.require("transitions", shape[1], "What one stage sets, in all its combinations,")
        column: Ints = np.zeros(len(found.row), dtype=np.int64)
        for numbers, stride in zip(
            found.sets.values(), strides(writes, self.sizes).values(), strict=True
        ):
            column += numbers * stride
        index = index_type(max(*shape, len(column)))
        places = found.row.astype(index), column.astype(index)
        moves = sp.csr_array((found.probability, places), shape)
        lengths = np.diff(moves.indptr)
        moves.data[np.repeat(lengths == 1, lengths)] = 1  # whatever the sum of its parts rounds to
        return moves

    def finished(self) -> Dynamics:
        final = tuple(self.axis[domain.name] for domain in self.states.domains)
        stages = tuple(stage for _, stage in self.costs)
        dynamics = Dynamics(self.sizes, stages, final, self.offer_reads, self.offered)
        for k, (stage, failed) in enumerate(zip(stages, self.failed, strict=True)):
            wanted = self._wanted(stage.reads)
            if (failed if wanted is None else failed & wanted).any():
                self._require_impossible(dynamics, k)
        for name, title in self.unread.items():
            known = ", ".join(domain.name for domain in self.states.domains)
            raise ModelError(
                f"In {title}: {name!r} is set, but it is no variable, and no later stage reads it. "
                f"The variables are {known}."
            )
        return dynamics

    def _require_impossible(self, dynamics: Dynamics, k: int) -> None:
        """Raise the fault of a failed row of stage k, if any state and action lead to it.

        With -1 for the cost of those rows, and weights of 1, so that no chance underflows, a least
        total is negative just where one can be met.
        """
        *earlier, last = dynamics.stages[: k + 1]
        stages = [replace(own, moves=(own.moves != 0).astype(np.float64)) for own in earlier]
        stages.append(StageTable(last.reads, (), sp.csr_array(np.ones((last.moves.shape[0], 1)))))
        first = replace(dynamics, stages=tuple(stages), final=tuple(range(dynamics.action)))
        costs = (*(np.zeros(own.moves.shape[0]) for own in earlier), -1.0 * self.failed[k])
        contraction, h = Contraction(first), np.zeros(self.states.size)
        contraction.least(h, 0, costs, least := np.empty(len(h)))
        if not least.min() < 0:
            return
        state = np.argmax(least < 0, keepdims=True)
        action = contraction.at(h, 0, costs, state, None).argmin(axis=1)
        (law,) = forward(
            replace(dynamics, stages=(*stages[:-1], *dynamics.stages[k:])), state, action, k
        )
        rows = dynamics.renumbered(law.indices, dynamics.live[k], dynamics.strides(last.reads))
        own, failed = self.written[k], self.failed[k]
        own.raise_fault(int(rows[failed[rows]][0]) * own.size // len(failed))
