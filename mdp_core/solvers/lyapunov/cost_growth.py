"""Bounds on a cost along the rays that leave a box: polynomials, powers and exponentials."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mdp_core.symbolic import Poly
from mdp_core.symbolic.logic import Function
from mdp_core.symbolic.polynomials import Call


class UnsupportedError(Exception):
    """The model is outside what can be proved. The message completes "No bracket was proved:"."""


class GrowthTerm(NamedTuple):
    """`size` × tⁿ × baseᵗ, at t steps along `variable`. With a fractional power, it lies between
    that for a base of 1 and that for `base`."""

    size: float
    variable: str | None
    power: int = 0
    base: float = 1.0
    exact: bool = True

    @property
    def grows(self) -> bool:
        return self.base > 1 or (self.base == 1 and self.power > 0)

    def most(self, rate: float) -> float:
        """The greatest of |term| / rateᵗ."""
        if self.base > rate or (self.base == rate and self.power):
            return math.inf
        peak = self.power / (math.e * math.log(rate / self.base)) if self.power else 1
        return abs(self.size) * peak**self.power


def terms(
    cost: Poly, point: Mapping[str, int], far: set[str], functions: Mapping[str, Function]
) -> list[GrowthTerm]:
    """The cost at `point` plus any steps along the `far` variables."""
    shifted = cost.substitute(
        {v: Poly.of(v) + x if v in far else Poly.of(x) for v, x in point.items()}
    )
    found = []
    for monomial, coefficient in shifted.terms.items():
        size, power, base, stretch = float(coefficient), 0, 1.0, 1.0
        moving = set().union(*(Poly.of(factor).names & far for factor in monomial))
        if len(moving) > 1:
            raise UnsupportedError(f"the cost multiplies {' and '.join(sorted(moving))}")
        for factor in monomial:
            if not isinstance(factor, Call):
                power += 1
                continue
            function, argument = functions[factor.function], factor.argument
            start, slope = (
                float(argument.constant),
                float(sum(argument.terms.values()) - argument.constant),
            )
            if argument.degree > 1 or argument.calls or slope < 0:
                raise UnsupportedError(f"the cost has the power {factor}, which is not simple")
            if function.base is not None:
                size *= float(function.base.constant) ** start
                base *= float(function.base.constant) ** slope
            else:
                assert function.exponent is not None
                exponent = float(function.exponent.constant)
                if slope and (exponent < 0 or start <= 0):
                    raise UnsupportedError("the cost divides by an unbounded variable")
                size *= start**exponent
                if slope:  # (x + t)^e ≤ x^e × exp(et / x)
                    stretch *= math.exp(exponent * slope / start)
        if stretch > 1 > base:
            raise UnsupportedError("the cost multiplies a fractional power and a decaying one")
        found.append(
            GrowthTerm(size, min(moving, default=None), power, base * stretch, stretch == 1)
        )
    return found


def least(own: list[GrowthTerm]) -> float:
    """A lower bound along all the rays."""
    total = 0.0
    for term in own:
        if term.size < 0 and (term.grows or not term.exact):
            raise UnsupportedError("the cost may fall without bound, or the reward rise")
        if term.size < 0:
            total -= term.most(1)
        elif not term.power and term.base >= 1:
            total += term.size
    return total


def most(own: list[GrowthTerm], rates: Mapping[str, float]) -> tuple[float, dict[str, float]]:
    """(c, κ) such that the cost is at most c + Σ κ × rateᵗ, summed over the variables."""
    constant, factors = 0.0, dict.fromkeys(rates, 0.0)
    for term in own:
        if term.size < 0:
            constant += term.size if term.variable is None else 0
        elif term.variable is not None and term.grows:
            factors[term.variable] += term.most(rates[term.variable])
        else:
            constant += term.most(1)
    return constant, factors


def outgrows(own: list[GrowthTerm], variable: str, base: float) -> bool:
    """Whether the cost rises at least as fast as baseᵗ; as t, for a base of 1."""
    sure = (term for term in own if term.variable == variable and term.size > 0 and term.exact)
    return any(term.base >= base and term.grows for term in sure)
