"""Numbers that carry their derivatives, so that a formula yields its own gradient."""

from dataclasses import dataclass, field

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.statistics.terms import Term


@dataclass(frozen=True)
class Dual:
    """Values, as outputs by weights, and the full sample's slopes on the terms' totals."""

    value: Floats
    slopes: dict[Term, Floats] = field(default_factory=dict)

    @classmethod
    def constant(cls, number: float) -> "Dual":
        return cls(np.full((1, 1), float(number)))

    def __add__(self, other: "Dual") -> "Dual":
        return chain(self.value + other.value, (self, _ONE), (other, _ONE))

    def __sub__(self, other: "Dual") -> "Dual":
        return chain(self.value - other.value, (self, _ONE), (other, -_ONE))

    def __mul__(self, other: "Dual") -> "Dual":
        return chain(self.value * other.value, (self, other.value), (other, self.value))

    def __truediv__(self, other: "Dual") -> "Dual":
        value, inverse = quotient(self.value, other.value), quotient(_ONE, other.value[:, :1])
        return chain(value, (self, inverse), (other, -value[:, :1] * inverse))


_ONE = np.ones((1, 1))


def chain(value: Floats, *arguments: tuple[Dual, Floats]) -> Dual:
    """A function's result, given each argument with the function's derivative in it."""
    slopes: dict[Term, Floats] = {}
    for argument, derivative in arguments:
        for term, slope in argument.slopes.items():
            slopes[term] = slopes.get(term, 0) + slope * derivative[:, 0].astype(np.float64)
    return Dual(value, slopes)


def logarithm(argument: Dual) -> Dual:
    positive = np.where(argument.value > 0, argument.value, np.nan)
    return chain(np.log(positive), (argument, 1 / positive))


def exponential(argument: Dual) -> Dual:
    value = np.exp(argument.value)
    return chain(value, (argument, value))


def power(base: Dual, exponent: Dual) -> Dual:
    x, y = base.value, exponent.value
    # NumPy gives 1 for NaN to the power 0, and for 1 to the power NaN.
    value = np.where(np.isnan(x + y), np.nan, x**y)
    return chain(value, (base, y * x ** (y - 1)), (exponent, value * np.log(x)))
