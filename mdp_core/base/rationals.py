"""Between floats, Python's fractions and FLINT's rationals."""

from fractions import Fraction
from typing import Any

from flint import fmpq

from mdp_core.base.errors import InputError
from mdp_core.base.numbers import EPS, as_fraction

Rational = Any  # flint.fmpq


def recognised(number: Any) -> Rational:
    """A number that was kept as a float: 0.3333333333333333 is 1/3, and 1 − 0.7 is 3/10."""
    typed = as_fraction(number)
    short = typed.limit_denominator(10**6)
    return to_rational(short if abs(short - typed) <= 4 * EPS * abs(typed) else typed)


def to_rational(number: Any) -> Rational:
    if isinstance(number, fmpq):
        return number
    try:
        fraction = as_fraction(number)
    except (TypeError, ValueError):
        raise InputError(f"{number!r} is not a finite number.") from None
    return fmpq(fraction.numerator, fraction.denominator)


def to_fraction(number: Rational) -> Fraction:
    return Fraction(int(number.p), int(number.q))


def fraction_text(number: Fraction) -> str:
    """ "p/q" in lowest terms, at any length: Python refuses to print over 4,300 digits."""
    rational = to_rational(number)
    return f"{rational.p}/{rational.q}"
