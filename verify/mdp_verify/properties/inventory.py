"""Base-stock and (s, S) policies (Scarf, The Optimality of (S, s) Policies in the Dynamic Inventory
Problem), and their modified forms under a capacity (Federgruen and Zipkin, An Inventory Model with
Limited Production Capacity and Uncertain Demands)."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mdp_core.model import Ints, Mask, Model
from mdp_core.model.mdp import gathered
from mdp_core.runtime.errors import InputError
from mdp_core.solvers.structured.actions import choices, component_of, own_actions, whose
from mdp_core.solvers.structured.fields import are_numbers, field_names
from mdp_core.solvers.structured.quantities import Along, Derived, ranked, whole_multiples
from mdp_verify.arithmetic.numbers import Numbers
from mdp_verify.arithmetic.subjects import Subject, numbers_of
from mdp_verify.checking import check
from mdp_verify.effort import Effort, current_effort
from mdp_verify.precision import settle
from mdp_verify.properties.catalogue import BASE_STOCK, S_S, PropertyKind
from mdp_verify.properties.orders import acts_as_level, low_levels_order_nothing
from mdp_verify.properties.walk import allowed_actions, unbroken
from mdp_verify.property import OfSomePolicy
from mdp_verify.state_regions import Where, context, point, region_of, sentence, variable_or_total
from mdp_verify.stock_levels import StockLevels
from mdp_verify.trial import NOTHING, Trial
from mdp_verify.verdict import Verdict, show

_BEYOND = 2**60  # any amount
_MOST_LISTED = 4  # tied orders that a counterexample spells out


@BASE_STOCK.checked_by
def base_stock(
    subject: Subject,
    along: Along | Sequence[str] | None = None,
    *,
    field: str | None = None,
    up_to: bool | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Order up to S when the stock is below S, and otherwise nothing. The rest is as for `s_S`."""
    return _ordering(BASE_STOCK, subject, along, field, up_to, component, where, truncation)


@S_S.checked_by
def s_S(
    subject: Subject,
    along: Along | Sequence[str] | None = None,
    *,
    field: str | None = None,
    up_to: bool | None = None,
    component: int | None = None,
    where: Where = None,
    truncation: bool = True,
) -> Verdict:
    """Order up to S when the stock is s or less, and otherwise nothing.

    The stock `along` is a variable, a list of variables to add, or a function of the state. The
    action, or its `field`, is the quantity ordered or, if `up_to`, the stock after ordering. By
    default the transitions say which; failing that, it is the latter if the least action allowed
    is the stock, and never less.

    A state that allows no order as large as S asks for must order the most that it allows; the
    policy is then called modified. The verdict has the `levels`, or `stock_levels` if they depend
    on other variables.
    """
    return _ordering(S_S, subject, along, field, up_to, component, where, truncation)


def _ordering(
    kind: PropertyKind, subject: Subject, along: Along | Sequence[str] | None, field: str | None,
    up_to: bool | None, component: int | None, where: Where, truncation: bool,
) -> Verdict:  # fmt: skip
    numbers = numbers_of(subject)
    by = variable_or_total(numbers.model.states, along)
    component = component_of(numbers.model, numbers.quantity(by).uses, component)
    owner = f" for {field}" * bool(field) + whose(numbers.model, component)

    def statement(article: str) -> str:
        return kind.said(policy=numbers.who, a=article, whose=owner, along=by)

    plain = statement("a" if kind is BASE_STOCK else "an")
    claimed = _OrderUpTo(plain, by, component, bool(up_to), kind is BASE_STOCK, action_field=field)
    if up_to is None:
        orders = _Orders(numbers, claimed)
        shown = orders.act_as_levels()
        claimed = replace(claimed, up_to=orders.look_like_levels() if shown is None else shown)
    verdict = check(numbers, claimed, where, truncation)
    if not verdict.holds or (levels := verdict.stock_levels) is None:
        meaning = "the stock after ordering" if claimed.up_to else "the quantity ordered"
        note = f"This reads {field or 'the action'} as {meaning}; up_to= says which it is."
        visited = _where_it_goes(numbers, claimed, where) if verdict.counterexample else ""
        return replace(verdict, stock_levels=None).noting(visited, note if up_to is None else "")
    said = verdict.statement.replace(plain, statement("a modified") if levels.modified else plain)
    notes = levels.summary(claimed.base_stock), *verdict.notes
    return replace(verdict, statement=said, notes=notes)


def is_level(numbers: Numbers, stocks: Sequence[str], field: str | None) -> bool | None:
    """Whether the transitions show the order to be a level or a quantity; None if neither."""
    by = variable_or_total(numbers.model.states, stocks)
    claimed = _OrderUpTo("", by, None, up_to=False, base_stock=False, action_field=field)
    return _Orders(numbers, claimed).act_as_levels()


def _where_it_goes(numbers: Numbers, claimed: _OrderUpTo, where: Where) -> str:
    """A floor on the backlog often breaks the form, but only in states that are never seen."""
    if current_effort() in (Effort.SURVEY, Effort.SEARCH) or not numbers.stationary:
        return ""
    region = region_of(numbers.model.states, where)
    visited = numbers.reached & (True if region is None else region)
    verdict = settle(numbers, replace(claimed, statement=""), visited)[0]
    if not verdict.holds or verdict.vacuous or verdict.stock_levels is None:
        return ""
    rule = verdict.stock_levels.summary(claimed.base_stock)
    return f"In the states that the policy visits, {rule[0].lower()}{rule[1:]}"


def amounts(model: Model, component: int | None, field: str | None) -> np.ndarray:
    """The number that each of the model's actions stands for."""
    own, of_action = choices(model, component, field)
    values = own if field is None else [each.value for each in own]
    if not are_numbers(values):
        names = ", ".join(field_names(own_actions(model, component)))
        way_out = f" Name the order with field=, from: {names}." * bool(names and not field)
        if model.is_joint and component is None:
            way_out = " Say whose order it is, with component=0 or another."
        raise InputError(f"An order must be a number, and not {own[0]!r}.{way_out}")
    if not all(map(math.isfinite, values)):
        raise InputError("An order must be a finite number.")
    return np.array(values)[of_action]


@dataclass(frozen=True)
class _OrderUpTo(OfSomePolicy):
    along: str | Derived
    component: int | None
    up_to: bool
    base_stock: bool

    def of_sets(self, numbers: Numbers, region: Mask | None) -> Trial:
        lines = numbers.lines(self.along).within(region)
        if lines.starts.all():
            return NOTHING
        orders = _Orders(numbers, self)
        fit = orders.fit(lines.order, lines.starts)
        if not fit.found.all():
            line = lines.line_of(int(np.flatnonzero(lines.starts)[np.argmin(fit.found)]))
            return orders.violation(line)
        along, levels = numbers.quantity(self.along), np.column_stack([fit.s, fit.S])
        found = StockLevels(fit.modified, along, lines.firsts, fit.orders, levels, orders.unit)
        last = orders.stock[lines.order[np.roll(lines.starts, -1)]]
        trivial = not (fit.orders & (fit.s < last)).any()
        return replace(unbroken(numbers, region), levels=found, trivial=trivial)

    def of_every_choice(self, numbers: Numbers, region: Mask | None) -> bool:
        """Said only where every choice orders the same."""
        sets = numbers.sets
        amount = ranked(amounts(numbers.model, self.component, self.action_field))[1][sets.action]
        low, high = (f.reduceat(amount, sets.first[:-1]) for f in (np.minimum, np.maximum))
        return not (low < high)[sets.kind if region is None else sets.kind[region]].any()


class _Fit(NamedTuple):
    """For each line: whether there are levels, whether it must ever order, and the least levels."""

    found: Mask
    orders: Mask
    s: Ints
    S: Ints
    modified: bool


class _Orders:
    """One model's stocks and orders, in whole units. An order's target is the stock after it."""

    def __init__(self, numbers: Numbers, claimed: _OrderUpTo):
        self.numbers, self.claimed = numbers, claimed
        self.along = numbers.quantity(claimed.along)
        stocks, ranks = self.along.ranked()
        given = amounts(numbers.model, claimed.component, claimed.action_field)
        (stocks, self.amount), unit = whole_multiples(stocks, given)
        self.stock: Ints = stocks[ranks]
        self.unit: Fraction = unit
        self.offset = 0 * self.stock if claimed.up_to else self.stock  # from an amount to a target

    def act_as_levels(self) -> bool | None:
        return acts_as_level(self.numbers, self.along.uses, self.stock, self.amount)

    @cached_property
    def _never_disposes(self) -> bool:
        return low_levels_order_nothing(self.numbers, self.stock, self.amount)

    def look_like_levels(self) -> bool:
        is_stock = False
        for at, allowed in allowed_actions(self.numbers, np.arange(len(self.stock))):
            least, stock = np.where(allowed, self.amount, _BEYOND).min(axis=1), self.stock[at]
            if (least < np.minimum(stock, self.amount.max())).any():
                return False
            is_stock |= bool(((least == stock) & (stock != 0)).any())
        return is_stock

    @cached_property
    def _limits(self) -> tuple[Ints, Ints]:
        """Each state's highest target, and that of ordering nothing: the highest that adds none."""
        most, nothing = np.empty((2, len(self.stock)), dtype=np.int64)
        for at, allowed in allowed_actions(self.numbers, np.arange(len(self.stock))):
            adds_none = self.amount <= (self.stock[at] - self.offset[at])[:, None]
            most[at] = np.where(allowed, self.amount, -_BEYOND).max(axis=1)
            nothing[at] = np.where(allowed & adds_none, self.amount, -_BEYOND).max(axis=1)
        return most + self.offset, nothing + self.offset

    def _targets(self, states: Ints) -> tuple[Ints, Ints]:
        """Pairs of a place in `states` and a target that is on offer there, each once."""
        sets, (distinct, rank) = self.numbers.sets, ranked(self.amount)
        kind, offered = np.nonzero(sets.table(len(distinct), rank))
        first, own = np.append(0, np.cumsum(np.bincount(kind))), sets.kind[states]
        place = np.repeat(np.arange(len(states)), np.diff(first)[own])
        target = distinct[offered[gathered(first, own)[0]]] + self.offset[states[place]]
        nothing = self._limits[1][states[place]]
        if self.claimed.up_to and (target < nothing).any() and self._never_disposes:
            place, target = np.unique([place, np.maximum(target, nothing)], axis=1)
        return place, target

    def fit(self, states: Ints, starts: Mask) -> _Fit:
        """The least s is the highest stock that must order. S is then a target on which all the
        states that order agree; one whose highest target is on offer agrees to any above it."""
        stock, most, nothing = self.stock[states], *(own[states] for own in self._limits)
        line, begins = np.cumsum(starts) - 1, np.flatnonzero(starts)
        place, target = self._targets(states)
        idles, mixes = target == nothing[place], self.numbers.sets.randomised

        def count(chosen: Mask) -> Ints:
            return np.bincount(place[chosen], minlength=len(states))

        must = count(~idles) > 0 if mixes else count(idles) == 0
        orders = np.logical_or.reduceat(must, begins)
        s = np.maximum.reduceat(np.where(must, stock, stock.min()), begins)
        if mixes:  # it may randomise between ordering and not at s, and in no other way
            kept = ~(idles & (must & (stock == s[line]))[place])
            kept &= (count(kept) == 1)[place]
            place, target, idles = place[kept], target[kept], idles[kept]
        bound = np.ones(len(states), dtype=bool) if self.claimed.base_stock else stock <= s[line]
        values, rank = ranked(np.concatenate([stock, target]))
        width = len(values) + 1  # so that keys sort by line, and then by stock or target
        stock_key = line * width + rank[: len(states)]
        target_key = line[place] * width + rank[len(states) :]
        raises = bound[place] & (target > stock[place])
        is_most = bound[place] & (target == most[place]) & (raises | idles)
        keys = np.unique(target_key[raises & (target > s[line[place]])])  # the candidates for S

        def upto(among: Ints) -> Ints:
            """For each candidate, how many of these keys lie on its line and not above it."""
            among = np.sort(among)
            return among.searchsorted(keys, "right") - among.searchsorted(keys - keys % width)

        exactly = target_key[raises & ~is_most]
        agreeing = upto(exactly) - upto(exactly + 1)
        agreeing += upto(np.maximum(target_key, stock_key[place] + 1)[is_most])
        keys = keys[agreeing == upto(stock_key[bound] + 1)]
        fitted, least = np.unique(keys // width, return_index=True)
        found, S = ~orders, s.copy()
        found[fitted], S[fitted] = True, values[keys[least] % width]
        ordering = orders[line] & bound & (stock < S[line])
        s = np.maximum.reduceat(np.where(ordering, stock, stock.min()), begins)
        return _Fit(found, orders, s, S, bool((ordering & (most < S[line])).any()))

    def violation(self, line: Ints) -> Trial:
        numbers, witness = self.numbers, self._fewest(line)
        clauses = (f"{self._offers(s)} at {point(self.along, s)}" for s in witness)
        subject = "an optimal policy must order" if numbers.optimal else "the policy orders"
        text = sentence(f"{context(self.along, witness[0])}{subject} {', and '.join(clauses)}.")
        others = (~np.isin(self.amount, self.amount[numbers.sets.at(s)]) for s in witness)
        regrets = map(numbers.regret, witness, others)
        margin = min((-r for r in regrets if r is not None), key=abs, default=None)
        return Trial(True, True, margin, numbers.sets.tolerance_at(witness), text, witness)

    def _fewest(self, line: Ints) -> list[int]:
        """States of a broken line that fit no levels by themselves, none of them spare."""
        kept: list[int] = []  # places on the line, falling

        def broken(first: int) -> bool:
            states = np.append(line[:first], line[kept[::-1]])
            return bool(len(states)) and not self.fit(states, np.arange(len(states)) == 0).found[0]

        while needed := bisect_left(range(kept[-1] if kept else len(line)), True, key=broken):
            kept.append(needed - 1)
        return [int(s) for s in line[kept[::-1] or [0]]]

    def _offers(self, state: int) -> str:
        most, nothing = (own[state] for own in self._limits)
        names = []
        for target in self._targets(np.array([state]))[1].tolist():
            way = "up" if target > self.stock[state] else "down"
            level = show(target if self.unit == 1 else float(target * self.unit))
            name = "nothing" if target == nothing else f"{way} to {level}"
            names.append(name + " (the most allowed)" * bool(target == most))
        names[_MOST_LISTED:-1] = ["…"] * (len(names) > _MOST_LISTED + 1)
        return (" or " if self.numbers.optimal else " and ").join(names)
