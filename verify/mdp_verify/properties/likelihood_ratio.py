"""Monotonicity in the likelihood-ratio (MLR) order of beliefs.

A belief b′ is above b if b′(j) b(i) ≥ b′(i) b(j) whenever hidden value j is above i (Lovejoy, "Some
Monotonicity Results for Partially Observed Markov Decision Processes"). The order is partial, so
every such pair of the model's beliefs is compared, with all else held fixed.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from mdp_core.model import Ints, Mask, Model, require_memory
from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import EPS
from mdp_core.solvers.pomdp.belief_model import BeliefModel
from mdp_core.solvers.structured.actions import component_of, whose
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_of
from mdp_verify.checking import check
from mdp_verify.properties import belief_theorems
from mdp_verify.properties.catalogue import MLR_MONOTONE_POLICY, MLR_MONOTONE_VALUE
from mdp_verify.properties.inequalities import Inequalities, ValueShape, compared
from mdp_verify.properties.policy import Actions, ranked
from mdp_verify.properties.walk import Groups, unbroken
from mdp_verify.property import OfSomePolicy
from mdp_verify.state_regions import Where, place, rises
from mdp_verify.trial import NOTHING, Trial
from mdp_verify.verdict import Verdict, show

_BLOCK = 2**18  # pairs compared at a time
_ROUNDING = 8 * EPS  # of a product of two probabilities


@MLR_MONOTONE_VALUE.checked_by
def mlr_monotone_value(
    subject: Subject,
    *,
    hidden: Sequence[object] | None = None,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """The value never falls (never rises, if decreasing) as the belief rises in likelihood ratio.

    `hidden` lists the hidden values from the lowest, by default sorted. In a `Coupled` model the
    belief is that of `component`.
    """
    numbers = numbers_of(subject)
    order = _Order.of(numbers.model, hidden, component)
    sign = 1 if rises(direction) else -1
    statement = MLR_MONOTONE_VALUE.said(sign > 0, value=numbers.values_name, along=order.name)
    return check(numbers, _Value(statement, sign, order), where, truncation)


@MLR_MONOTONE_POLICY.checked_by
def mlr_monotone_policy(
    subject: Subject,
    *,
    order: Sequence[Actions] | None = None,
    hidden: Sequence[object] | None = None,
    field: str | None = None,
    direction: str = "increasing",
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """As the belief rises in likelihood ratio, the action only moves on through `order`.

    `order` and `field` are as for `monotone_policy`, and the rest as for `mlr_monotone_value`.
    """
    numbers = numbers_of(subject)
    beliefs = _Order.of(numbers.model, hidden, component)
    own = beliefs.component if numbers.model.is_joint else None
    grouping = partial(ranked, order=order, component=own, increasing=rises(direction), field=field)
    listed = ", then ".join(grouping(numbers.model, owned=False).names)
    statement = MLR_MONOTONE_POLICY.said(policy=numbers.who, along=beliefs.name, order=listed)
    return check(numbers, _Policy(statement, grouping, beliefs), where, truncation)


@dataclass(frozen=True)
class _Order:
    component: int
    hidden: Sequence[Any] | None  # as given: larger caps may add hidden values
    name: str

    @staticmethod
    def of(model: Model, hidden: Sequence[object] | None, component: int | None) -> _Order:
        component_of(model, (), component)  # refuses one that the model lacks
        known = [k for k, part in enumerate(model.components) if part.beliefs is not None]
        known = [k for k in known if component in (None, k)]
        if not known:
            raise InputError("The likelihood-ratio order is of beliefs: use build_beliefs.")
        if len(known) > 1:
            raise InputError(f"Say whose belief is meant, with component={known[0]} or another.")
        _numbered(model.components[known[0]].beliefs, hidden)
        listed = "" if hidden is None else f" of {' < '.join(map(str, hidden))}"
        return _Order(
            known[0], hidden, f"the likelihood-ratio order{listed}{whose(model, known[0])}"
        )

    def pairs(self, model: Model, region: Mask | None) -> tuple[Ints, Ints]:
        """All the states that differ only in the belief: the lower, and the higher."""
        beliefs = model.components[self.component].beliefs
        shape = model.shape if model.is_joint else (model.n_states,)
        counts = np.bincount(beliefs.points.view).astype(float)
        count = counts @ counts * math.prod(shape) / shape[self.component]
        require_memory(48 * count, "Comparing all pairs of beliefs", "Give a coarser grid=")
        states = np.moveaxis(np.arange(model.n_states).reshape(shape), self.component, 0)
        low, high = (
            states[own].ravel() for own in _comparable(beliefs, _numbered(beliefs, self.hidden))
        )
        kept = slice(None) if region is None else region[low] & region[high]
        return low[kept], high[kept]


def _numbered(beliefs: BeliefModel, hidden: Sequence[object] | None) -> list[int]:
    """A hidden value is known by its variable. The first has none, and is the one left over."""
    names = beliefs.fields[len(beliefs.seen[0]) :]
    if hidden is None:
        return list(range(len(names) + 1))
    words = [re.sub(r"\W", "_", re.sub(r"^-", "minus_", str(value))) for value in hidden]
    whole = {text: k for k, name in enumerate(names, 1) for text in (name, name[2:])}

    def number(word: str) -> int:
        ending = [k for k, name in enumerate(names, 1) if name.endswith(f"_{word}")]
        ending = [k for k in ending if k not in map(whole.get, words)]
        return whole.get(word, ending[0] if len(ending) == 1 else 0)

    found = list(map(number, words))
    if isinstance(hidden, str) or sorted(found) != list(range(len(names) + 1)):
        raise InputError(
            f"hidden={hidden!r}: list each of the {len(names) + 1} hidden values once, from the "
            f"lowest. All but one may also go by their variables: {', '.join(names)}."
        )
    return found


def _comparable(beliefs: BeliefModel, order: Sequence[int]) -> tuple[Ints, Ints]:
    view, belief = beliefs.points
    rank, found = np.argsort(order), []
    members = np.split(np.argsort(view, kind="stable"), np.cumsum(np.bincount(view))[:-1])
    for v, at in enumerate(members):
        size = beliefs.pomdp.moves.size[v]
        columns = belief[at, :size].T[np.argsort(rank[beliefs.kind[v, :size]])]
        low, high = np.nonzero(~np.eye(len(at), dtype=bool))
        strictly = np.zeros(len(low), dtype=bool)  # so that rounding orders no pair both ways
        for i, j in combinations(columns, 2):
            up, down = i[low] * j[high], j[low] * i[high]
            kept = up >= down * (1 - _ROUNDING)
            low, high, strictly = (
                x[kept] for x in (low, high, strictly | (up > down * (1 + _ROUNDING)))
            )
        found.append((at[low[strictly]], at[high[strictly]]))
    low, high = map(np.concatenate, zip(*found, strict=True))
    return low, high


class _Rises(Inequalities):
    def describe(self, numbers: Numbers, run: list[int]) -> str:
        name, change = compared(numbers, run)
        low, high = (place(numbers.model.states, s) for s in run)
        return f"The {name} changes by {show(change(*run[::-1]))} from ({low}) up to ({high})."


@dataclass(frozen=True)
class _Value(ValueShape):
    order: _Order

    def inequalities(self, numbers: Numbers, region: Mask | None) -> Iterator[Inequalities]:
        low, high = self.order.pairs(numbers.model, region)
        along = numbers.quantity(numbers.model.states.variables[-1])
        for at in (slice(k, k + _BLOCK) for k in range(0, len(low), _BLOCK)):
            yield _Rises((low[at], high[at]), (-1, 1), along)

    def by_theorem(self, numbers: Numbers) -> Trial | None:
        beliefs = numbers.model.components[self.order.component].beliefs
        order = _numbered(beliefs, self.order.hidden)
        return belief_theorems.monotone_in_order(numbers, order, self.sign)


@dataclass(frozen=True)
class _Policy(OfSomePolicy):
    grouping: Callable[[Model], Groups]
    order: _Order

    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial:
        low, high = self.order.pairs(numbers.model, region)
        if not len(low):
            return NOTHING
        groups, sets = self.grouping(numbers.model), numbers.sets
        offers = sets.table(len(groups.names), groups.of_action)
        ranks = np.arange(offers.shape[1])
        least, most = offers.argmax(axis=1)[sets.kind], (offers * ranks).max(axis=1)[sets.kind]
        taken, limit = (most, least) if sets.randomised else (least, most)
        # The least monotone choice: each state takes the first group that those below it allow.
        from_top = np.minimum.accumulate(np.where(offers, ranks, len(ranks))[:, ::-1], axis=1)
        causes = list[Ints]()  # in each round, the state below that raised a state's group
        while not (stuck := np.flatnonzero(taken[low] > limit[high])).size:
            if not (late := np.flatnonzero(taken[low] > taken[high])).size:
                break
            causes.append(cause := np.full(len(taken), -1))
            late = late[np.argsort(-taken[low[late]], kind="stable")]
            raised, first = np.unique(high[late], return_index=True)
            cause[raised] = low[late[first]]
            taken[raised] = from_top[sets.kind[raised], -1 - taken[cause[raised]]]
        if stuck.size:
            chain = [int(high[stuck[0]]), int(low[stuck[0]])]
            for cause in reversed(causes):
                chain += [int(cause[chain[-1]])] if cause[chain[-1]] >= 0 else []
            return _broken(numbers, groups, chain[::-1])
        compared = np.zeros(len(taken), dtype=bool)
        compared[low] = compared[high] = True
        return replace(unbroken(numbers, compared), trivial=not (taken[low] < taken[high]).any())


def _broken(numbers: Numbers, groups: Groups, chain: list[int]) -> Trial:
    """Each belief of the `chain` is above the one before."""
    sets, joining = numbers.sets, " or " if numbers.optimal else " and "
    clauses = (
        f"{joining.join(groups.names[g] for g in sorted(groups.at(sets, s)))} at "
        f"({place(numbers.model.states, s)})"
        for s in chain
    )
    subject = "An optimal policy must take" if numbers.optimal else "The policy takes"
    text = f"{subject} {', then, higher up, '.join(clauses)}."
    others = (~np.isin(groups.of_action, list(groups.at(sets, s))) for s in chain)
    regrets = [r for r in map(numbers.regret, chain, others) if r is not None]
    margin = -min(regrets, key=abs) if regrets else None
    return Trial(True, True, margin, sets.tolerance_at(chain), text, chain)
