"""The rows of a factored model as fractions, from its stages as the user wrote them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from mdp_core.model.assemble import MOST_TYPED, Verbatim, looks_computed, too_many_to_type
from mdp_core.model.factored.tabulation import Written
from mdp_core.model.mdp import MDP, Fractions, normalised
from mdp_core.model.states import State
from mdp_core.runtime.numbers import as_fraction

_Row = tuple[list[tuple[Fraction, Mapping[str, State]]], Fraction]  # outcomes, and the mean cost
_SAME = 1e-9  # tuned: far above rounding, and far below a change of model


class InFractions:
    def __init__(self, stages: Sequence[Written]):
        self.stages, self.is_verbatim = stages, True

    def __call__(self, flat: MDP) -> Fractions | None:
        """None if the stages no longer give these rows: what they close over may have changed."""
        if flat.transitions.nnz > MOST_TYPED:
            too_many_to_type()
        try:
            targets, probability, cost = self._rows(flat)
        except Exception:
            return None
        p, slack = flat.transitions, 1e-14 * np.abs(flat.cost).max() + flat.cost_error
        if not np.array_equal(targets, p.indices):
            return None
        same_moves = np.allclose(np.array(probability, float), p.data, rtol=_SAME, atol=0)
        if not (same_moves and np.allclose(np.array(cost, float), flat.cost, _SAME, slack)):
            return None
        weights = flat.initial.weights
        is_verbatim = self.is_verbatim and not any(map(looks_computed, weights))
        return (Verbatim if is_verbatim else Fractions)(probability, cost, normalised(weights))

    def _row(self, k: int, point: tuple[State, ...]) -> _Row:
        stage = self.stages[k]
        places = [own.numbers[value] for own, value in zip(stage.reads, point, strict=True)]
        row = int(np.ravel_multi_index(places, stage.shape)) if places else 0
        # Copied at once, since a stage may go on to change what it has yielded.
        given = [(p, dict(sets), [*parts.values()]) for p, sets, parts in stage.outcomes(row) if p]
        self.is_verbatim &= not any(looks_computed(x) for p, _, own in given for x in (p, *own))
        chances = normalised(p for p, _, _ in given)
        paid = (p * as_fraction(x) for p, own in zip(chances, given, strict=True) for x in own[2])
        return [(p, own[1]) for p, own in zip(chances, given, strict=True)], sum(paid, Fraction())

    def _rows(self, flat: MDP) -> tuple[list[int], list[Fraction], list[Fraction]]:
        row_of, states = cache(self._row), list(flat.states)
        variables = states[0]._fields
        reads = [[own.name for own in stage.reads] for stage in self.stages]
        needed = [
            [*dict.fromkeys(variables + tuple(x for own in reads[k:] for x in own))]
            for k in range(len(reads) + 1)
        ]
        targets, probability, costs = list[int](), list[Fraction](), list[Fraction]()
        for s, a in zip(flat.row_state.tolist(), flat.row_action.tolist(), strict=True):
            start = states[s]._asdict() | {"action": flat.actions[a]}
            law, cost = {tuple(map(start.get, needed[0])): Fraction(1)}, Fraction()
            for k, names in enumerate(reads):
                after: dict[tuple[State, ...], Fraction] = defaultdict(Fraction)
                for point, weight in law.items():
                    now = dict(zip(needed[k], point, strict=True))
                    outcomes, paid = row_of(k, tuple(now[name] for name in names))
                    cost += weight * paid
                    for chance, sets in outcomes:
                        after[tuple(map({**now, **sets}.get, needed[k + 1]))] += weight * chance
                law = after
            row = sorted((flat.states.index(point), weight) for point, weight in law.items())
            targets += [target for target, _ in row]
            probability += [weight for _, weight in row]
            costs.append(flat.sign * cost)
        return targets, probability, costs
