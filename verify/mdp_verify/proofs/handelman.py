"""Write a goal as a sum of facts with non-negative weights: a linear program, made exact.

That is a certificate by Farkas' lemma (Schrijver, Theory of Linear and Integer Programming). A
weight is a sum of products of the case's inequalities, so that its sign is plain (Handelman,
Representing Polynomials by Positive Linear Functions on Compact Convex Polyhedra).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import combinations
from typing import Any

from mdp_core.runtime.deadline import on_time
from mdp_core.symbolic import Poly
from mdp_core.symbolic.polynomials import ONE, Monomial, product
from mdp_verify.proofs.linear_program import cheapest

Form = dict[Hashable, Poly]
"""The coefficient of each unknown, and under None what is free of them."""
Product = tuple[Poly, ...]
Weight = list[tuple[Any, Product]]
"""A sum of positive numbers times products of factors."""

_MOST_COLUMNS = 40_000  # tuned: a larger program takes seconds
_REST_PRICE = 1e-3  # tuned: what is left over hardly counts against a proof


@dataclass(frozen=True)
class Representation:
    """scale × goal = Σ weights[k] × facts[k] + rest."""

    scale: Weight
    weights: dict[int, Weight]
    rest: Weight


@lru_cache(maxsize=2**14)
def _divisors(monomial: Monomial) -> frozenset[Monomial]:
    return frozenset(m for k in range(len(monomial) + 1) for m in combinations(monomial, k))


def _times(a: Monomial, b: Monomial) -> Monomial:
    return tuple(sorted(a + b)) if a and b else a or b


@lru_cache(maxsize=2**14)
def _expanded(factors: Product) -> Poly:
    return product(factors)


@lru_cache(maxsize=2**16)
def _multiplied(factors: Product, poly: Poly) -> Poly:
    return _expanded(factors) * poly


class Basis:
    """Products of factors that are known not to be negative."""

    def __init__(self, factors: Sequence[Poly]):
        self.factors = list(factors)
        self._making = cache(self._making)  # type: ignore[method-assign]

    def _making(self, monomial: Monomial) -> frozenset[tuple[int, ...]]:
        if not monomial:
            return frozenset([()])
        found = set()
        for k, factor in enumerate(self.factors):
            for own in factor.terms:
                if monomial[0] in own and own in _divisors(monomial):
                    rest = tuple(sorted((Counter(monomial) - Counter(own)).elements()))
                    found |= {tuple(sorted((k, *others))) for others in self._making(rest)}
        return frozenset(found)

    def making(self, monomials: Iterable[Monomial]) -> list[Product]:
        """The products in which one of these monomials arises."""
        found = sorted({numbers for m in monomials for numbers in self._making(m)})
        return [tuple(self.factors[k] for k in numbers) for numbers in found]


def combine(
    goal: Form,
    facts: Sequence[tuple[Form, float]],
    basis: Basis,
    *,
    wide: bool,
    scales: Sequence[Poly] = (),
) -> Representation | None:
    """Each fact has a price, and the cheapest sum is sought. `scales` are known to be positive."""
    multiples = [(), *((scale,) for scale in scales)]
    allowed = _weight_monomials(goal, [form for form, _ in facts], multiples)
    columns: list[tuple[Any, Product, Form, float]] = [
        ("scale", own, {key: -c for key, c in goal.items()}, len(own)) for own in multiples
    ]
    fitting: dict[frozenset[Monomial], list[Product]] = {}
    for k, (form, price) in enumerate(facts):
        own = frozenset(m for key, c in form.items() if key is not None for m in c.terms)
        if own not in fitting:
            on_time()
            fits = any if wide else all
            usable = [m for m in allowed if fits(_times(m, n) in allowed for n in own)]
            # A factor such as Λ − λ − μ brings in monomials that other factors must cancel.
            brought = {m for factors in basis.making(usable) for m in _expanded(factors).terms}
            fitting[own] = basis.making([(), *usable, *brought])
        columns += [(k, factors, form, price * (1 + len(factors) / 8)) for factors in fitting[own]]
        if len(columns) > _MOST_COLUMNS:
            return None
    free = {
        m for _, f, form, _ in columns if None in form for m in _multiplied(f, form[None]).terms
    }
    for _ in range(2 + wide):  # a factor may bring in monomials that other factors must cancel
        rests = basis.making({d for m in free for d in _divisors(m)} | {()})
        free |= {m for factors in rests for m in _expanded(factors).terms}
        if len(rests) * len(rests) > _MOST_COLUMNS:
            break
    columns += [("rest", factors, {None: ONE}, _REST_PRICE) for factors in rests]

    number: dict[Any, int] = {"scale": 0}
    entries = [
        {
            number.setdefault((key, m), len(number)): c
            for key, coefficient in form.items()
            for m, c in _multiplied(factors, coefficient).terms.items()
        }
        | ({0: 1} if owner == "scale" else {})
        for owner, factors, form, _ in columns
    ]
    solution = cheapest(entries, [price for *_, price in columns], len(number))
    if solution is None:
        return None
    found: dict[Any, Weight] = {}
    for k, amount in solution.items():
        found.setdefault(columns[k][0], []).append((amount, columns[k][1]))
    return Representation(found.pop("scale"), rest=found.pop("rest", []), weights=found)


def _weight_monomials(
    goal: Form, facts: Sequence[Form], multiples: Sequence[Product]
) -> set[Monomial]:
    """What can multiply an unknown once the goal is scaled, and its minima are written out."""
    found: set[Monomial] = {()}
    for key, coefficient in goal.items():
        if key is not None:
            found |= set(coefficient.terms)
        if isinstance(key, int):  # a minimum, which the facts bound by an action's value
            inner = {
                m for f in facts if key in f for k, c in f.items() if k is not None for m in c.terms
            }
            found |= {_times(m, n) for m in coefficient.terms for n in inner}
    scaled = {_times(m, n) for m in found for own in multiples for n in _expanded(own).terms}
    return {d for m in scaled for d in _divisors(m)}
