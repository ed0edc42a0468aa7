"""Between floats, Python's fractions and FLINT's rationals."""

from fractions import Fraction
from typing import Any

from flint import fmpq

from mdp_core.runtime.errors import InputError
from mdp_core.runtime.numbers import Number, as_fraction, short_fraction

Rational = Any  # flint.fmpq; the same code also runs on balls and on rational functions
Row = dict[int, Rational]  # next states and their chances


def recognised(number: Number) -> Rational:
    return to_rational(short_fraction(number))


def exact_discount(discount: Number | None) -> Rational | None:
    if discount is None:
        return None
    if not 0 <= (factor := to_rational(discount)) < 1:
        raise InputError(f"discount={discount!r}: give a number from 0 up to, but not, 1.")
    return recognised(discount) if isinstance(discount, float) and discount < 1 - 1e-9 else factor


def to_rational(number: object) -> Rational:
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
