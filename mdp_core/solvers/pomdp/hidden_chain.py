"""A hidden chain with its observations, and Bayes' rule on it, in fractions."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from numbers import Real
from typing import Any, NamedTuple

from mdp_core.model import MDP
from mdp_core.model.assemble import SUM_TOLERANCE
from mdp_core.model.description import Description
from mdp_core.model.states import Action, State, named_values
from mdp_core.runtime.errors import InputError, ModelError
from mdp_core.runtime.numbers import short_fraction

Observe = Callable[[Any, Any, Any], Iterable[tuple[Any, Any]]]
Signal = tuple[int, int]  # the view that is reached, and the number of the observation
Move = tuple[int, Signal, int, Fraction]  # from a place in one view to a place in the next
_ZERO = Fraction(0)


class Belief(NamedTuple):
    """A view is the states with the same visible part. `chances` has an entry for each."""

    view: int
    chances: tuple[Fraction, ...]


class HiddenChain:
    """`chain` is the model in which everything is seen. Actions go by its numbers."""

    def __init__(self, chain: MDP, said: Description, observe: Observe, visible: Sequence[str]):
        self.chain, self.visible = chain, tuple(visible)
        seen, self.unseen = zip(*(_split(s, self.visible) for s in chain.states), strict=True)
        self.kinds = _in_order(self.unseen)
        rank = {kind: k for k, kind in enumerate(self.kinds)}
        members = defaultdict(list)
        for s in sorted(range(chain.n_states), key=lambda s: rank[self.unseen[s]]):
            members[seen[s]].append(s)
        self.seen, self.views = list(members), list(members.values())
        self.place = {s: (v, k) for v, view in enumerate(self.views) for k, s in enumerate(view)}
        self.offered = [self._offered(view) for view in self.views]
        self.moves: dict[tuple[int, int], list[Move]] = defaultdict(list)
        self.costs: dict[tuple[int, int], dict[str, Fraction]] = {}
        observations: dict[Any, int] = {}
        for s, a in zip(chain.row_state.tolist(), chain.row_action.tolist(), strict=True):
            self._read(s, a, said, observe, observations)
        self.observations = list(observations)
        weights = said.initial if isinstance(said.initial, Mapping) else {said.initial: 1}
        begin = zip(weights, _distribution(weights.values()), strict=True)
        places = [(self.place[chain.states.index(state)], p) for state, p in begin]
        self.start = self._conditioned(((v, 0), k, p) for (v, k), p in places)

    def _offered(self, view: list[int]) -> list[int]:
        chain = self.chain
        offers = [chain.row_action[chain.first_row[s] : chain.first_row[s + 1]] for s in view]
        for s, offer in zip(view, offers, strict=True):
            if offer.tolist() != offers[0].tolist():
                raise ModelError(
                    f"The actions differ between {chain.states.describe(view[0])} and "
                    f"{chain.states.describe(s)}, which look the same. Offer the same actions in "
                    "both, or name the variables that they depend on in visible=."
                )
        return offers[0].tolist()

    def _read(
        self, s: int, a: int, said: Description, observe: Observe, observations: dict[Any, int]
    ) -> None:
        state, action = self.chain.states[s], self.chain.actions[a]
        outcomes = [outcome for outcome in said.outcomes(state, action) if outcome[0] != 0]
        (view, k), cost = self.place[s], dict.fromkeys(self.chain.parts, _ZERO)
        chances = _distribution(outcome[0] for outcome in outcomes)
        for p, (_, after, parts) in zip(chances, outcomes, strict=True):
            for name in parts.keys() & cost.keys():
                cost[name] += p * short_fraction(parts[name])
            reached, j = self.place[self.chain.states.index(after)]
            for q, observation in _observed(observe, state, action, after):
                signal = reached, observations.setdefault(observation, len(observations))
                self.moves[view, a].append((k, signal, j, p * q))
        self.costs[s, a] = cost

    def _conditioned(
        self, masses: Iterable[tuple[Signal, int, Fraction]]
    ) -> dict[Signal, tuple[Fraction, Belief]]:
        joint: dict[Signal, list[Fraction]] = {}
        for signal, j, mass in masses:
            if mass:
                if signal not in joint:
                    joint[signal] = [_ZERO] * len(self.views[signal[0]])
                joint[signal][j] += mass
        return {
            signal: (total := sum(row, _ZERO), Belief(signal[0], tuple(x / total for x in row)))
            for signal, row in joint.items()
        }

    def after(self, belief: Belief, a: int) -> dict[Signal, tuple[Fraction, Belief]]:
        """Each signal's probability, and the belief that it leaves."""
        b, moves = belief.chances, self.moves[belief.view, a]
        return self._conditioned((signal, j, b[k] * p) for k, signal, j, p in moves if b[k])

    def cost(self, belief: Belief, a: int) -> dict[str, Fraction]:
        held = [(p, s) for p, s in zip(belief.chances, self.views[belief.view], strict=True) if p]
        return {
            name: sum((p * self.costs[s, a][name] for p, s in held), _ZERO)
            for name in self.chain.parts
        }


def _split(state: State, visible: Sequence[str]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """A state's visible values, and the names and values of the rest."""
    fields = named_values(state)
    for name in visible:
        if name not in fields:
            raise InputError(f"visible names {name!r}, but {state!r} has: {', '.join(fields)}.")
    rest = tuple(field for field in fields.items() if field[0] not in visible)
    return tuple(fields[name] for name in visible), rest


def _in_order(kinds: Iterable[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(kinds))
    with suppress(TypeError):
        return sorted(distinct)
    return distinct


def _distribution(weights: Iterable[Any]) -> list[Fraction]:
    """Rounding goes to the largest entry: to divide by the sum would lengthen every fraction."""
    chances = [short_fraction(weight) for weight in weights]
    chances[chances.index(max(chances))] += 1 - sum(chances)
    return chances


def _observed(
    observe: Observe, state: State, action: Action, after: object
) -> list[tuple[Fraction, Any]]:
    place = f"From {state!r} to {after!r}, by action {action!r}"
    try:
        given = observe(state, action, after)
        pairs = (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )
    except Exception as error:
        error.add_note(f"{place}.")
        raise
    for pair in pairs:
        if not (
            isinstance(pair, tuple | list)
            and len(pair) == 2
            and isinstance(pair[0], Real | Decimal)
        ):
            raise ModelError(
                f"{place}: observe gave {pair!r}. It must yield (probability, observation) pairs; "
                "where nothing is seen, yield (1, None)."
            )
        try:
            hash(pair[1])
        except TypeError:
            raise ModelError(f"{place}: the observation {pair[1]!r} is not hashable.") from None
    weights = [float(pair[0]) for pair in pairs]
    if not (abs(sum(weights) - 1) <= SUM_TOLERANCE and min(weights) >= 0):
        raise ModelError(
            f"{place}: the observations have the probabilities {weights}. They must lie between 0 "
            "and 1, and sum to 1. Add the missing observation, or correct one."
        )
    chances = _distribution(pair[0] for pair in pairs)
    return [(q, pair[1]) for q, pair in zip(chances, pairs, strict=True) if q]
