"""Estimates that carry their scores and their replicates through arithmetic.

A statistic computes with these as with plain numbers, so `total_y / total_x` is a ratio with its
standard error. The chain rule gives the scores, and every replicate goes through the same formula.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, Mask, quotient
from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.terms import EVERY_ROW


def stack_notes(notes: Sequence[Notes], sizes: Sequence[int]) -> Notes:
    """The notes of several sets of estimates, one after another."""
    parts = list(zip(notes, sizes, strict=True))
    return {
        note: np.concatenate([part.get(note, np.zeros(size, bool)) for part, size in parts])
        for note in dict.fromkeys(note for part in notes for note in part)
    }


@dataclass(frozen=True, eq=False)
class Linearized:
    """Some estimates, usually one for each domain."""

    values: Floats
    """NaN where an estimate is undefined."""
    scores: Scores
    deviations: Floats
    """Estimates by replicates: each replicate's estimate less the full sample's, or NaN.

    Holding the differences keeps their digits when the estimates are large."""
    magnitudes: Floats
    """How large each value would be had no terms cancelled: the scale of its rounding."""
    unscored: Notes = field(default_factory=dict)
    """The estimates whose scores do not give their error, by the reason. Arithmetic passes each
    reason on. `ZERO_SE_BY_LUCK` removes only the limits and tests, and any other reason the se."""

    __array_ufunc__ = None  # So that `array * estimates` comes here, and not to NumPy.

    @classmethod
    def stack(cls, parts: Sequence["Linearized"]) -> "Linearized":
        """Several sets of estimates, one after another."""
        return cls(
            np.concatenate([part.values for part in parts]),
            Scores.stack([part.scores for part in parts]),
            np.concatenate([part.deviations for part in parts]),
            np.concatenate([part.magnitudes for part in parts]),
            stack_notes([part.unscored for part in parts], [len(part) for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.values)

    def take(self, estimates: Ints) -> "Linearized":
        """Some of the estimates, by position."""
        return Linearized(
            self.values[estimates],
            self.scores.take(estimates),
            self.deviations[estimates],
            self.magnitudes[estimates],
            {reason: mask[estimates] for reason, mask in self.unscored.items()},
        )

    def combined(self, coefficients: Matrix) -> "Linearized":
        """Weighted sums of the estimates, given a matrix of sums by estimates."""
        sizes = abs(coefficients)
        return Linearized(
            coefficients @ self.values,
            self.scores.combined(coefficients),
            coefficients @ self.deviations,
            sizes @ np.nan_to_num(self.magnitudes),
            {reason: sizes @ mask > 0 for reason, mask in self.unscored.items()},
        )

    def through(self, function: Callable[["Linearized"], "Linearized"]) -> "Linearized":
        """A function of the estimates. With many terms this is quicker than a direct call."""
        # Given scores that are 1 on their own estimate, the function's scores are its slopes.
        own = ClassTotals(EVERY_ROW.one, Domains(), self.values)
        found = function(replace(self, scores=Scores.of(own)))
        return replace(found, scores=self.scores.combined(found.scores.slopes[own]))

    def as_estimates(self, numbers: "Linearized | Floats | float") -> "Linearized":
        """Constants as estimates with no error, as many as these. A `Linearized` is unchanged."""
        if isinstance(numbers, Linearized):
            return numbers
        values = np.zeros(len(self)) + numbers
        return Linearized(values, Scores(len(self)), np.zeros(self.deviations.shape), abs(values))

    def marked(self, reasons: Notes) -> "Linearized":
        """The same estimates, with further reasons why some are `unscored`."""
        more = {reason: self.unscored.get(reason, False) | mask for reason, mask in reasons.items()}
        return replace(self, unscored={**self.unscored, **more})

    def with_values(self, values: Floats) -> "Linearized":
        """Other values with these scores. Each replicate keeps its distance from the estimate."""
        return replace(self, values=values, magnitudes=np.abs(values))

    def __add__(self, other: "Linearized | Floats | float") -> "Linearized":
        other = self.as_estimates(other)
        deviations = self.deviations + other.deviations
        return _chain(self.values + other.values, deviations, (self, 1), (other, 1))

    def __neg__(self) -> "Linearized":
        return self * -1

    def __sub__(self, other: "Linearized | Floats | float") -> "Linearized":
        return self + -other

    @np.errstate(all="ignore")
    def __mul__(self, other: "Linearized | Floats | float") -> "Linearized":
        other = self.as_estimates(other)
        x, y, dx, dy = self.values, other.values, self.deviations, other.deviations
        return _chain(x * y, x[:, None] * dy + (y[:, None] + dy) * dx, (self, y), (other, x))

    def without_error(self, exact: Mask) -> "Linearized":
        """The same values, where those that are `exact` have no scores and no deviations."""
        if not exact.any():
            return self
        return replace(
            self * np.where(exact, 0.0, 1), values=self.values, magnitudes=self.magnitudes
        )

    @np.errstate(all="ignore")
    def __truediv__(self, other: "Linearized | Floats | float") -> "Linearized":
        other = self.as_estimates(other)
        ratio, inverse = quotient(self.values, other.values), quotient(1, other.values)
        excess = self.deviations - ratio[:, None] * other.deviations
        deviations = quotient(excess, other.replicates())
        return _chain(ratio, deviations, (self, inverse), (other, -ratio * inverse))

    @np.errstate(all="ignore")
    def __pow__(self, other: "Linearized | Floats | float") -> "Linearized":
        other = self.as_estimates(other)
        x, y, bases = self.values, other.values, self.replicates()
        # NumPy gives 1 for NaN to the power 0, and for 1 to the power NaN.
        values = np.where(np.isnan(x + y), np.nan, x**y)
        exponents = y[:, None] + other.deviations
        direct = np.where(np.isnan(bases + exponents), np.nan, bases**exponents - values[:, None])
        growth = exponents * self.log().deviations + other.deviations * np.log(x)[:, None]
        deviations = np.where(np.isnan(growth), direct, values[:, None] * np.expm1(growth))
        return _chain(values, deviations, (self, y * x ** (y - 1)), (other, values * np.log(x)))

    __radd__ = __add__
    __rmul__ = __mul__

    def sqrt(self) -> "Linearized":
        return self**0.5

    @np.errstate(all="ignore")
    def log(self) -> "Linearized":
        x = np.where(self.values > 0, self.values, np.nan)
        deviations = np.where(self.replicates() > 0, np.log1p(self.deviations / x[:, None]), np.nan)
        return _chain(np.log(x), deviations, (self, 1 / x))

    @np.errstate(all="ignore")
    def exp(self) -> "Linearized":
        values = np.exp(self.values)
        return _chain(values, values[:, None] * np.expm1(self.deviations), (self, values))

    def replicates(self) -> Floats:
        """Estimates by replicates. A value within rounding of 0 is set to 0."""
        values = self.values[:, None]
        found = values + self.deviations
        return np.where(np.abs(found) <= SOLVING_ROUNDING * np.abs(values), 0, found)


def _chain(
    values: Floats, deviations: Floats, *arguments: tuple[Linearized, Floats | float]
) -> Linearized:
    """A function's result, given each argument with the function's derivative in that argument."""
    defined = np.isfinite(values)
    scores, magnitudes = Scores(len(values)), np.zeros(len(values))
    unscored: dict[Note, Mask] = {}
    for argument, derivative in arguments:
        if not argument.scores.slopes:
            continue
        has_slope = defined & np.isfinite(derivative)
        slope = np.where(has_slope, derivative, 0)
        scores += argument.scores.times(slope)
        magnitudes += np.abs(slope) * np.nan_to_num(argument.magnitudes)
        no_slope = {Note.NO_SLOPE: defined & ~has_slope}
        for reason, mask in (*argument.unscored.items(), *no_slope.items()):
            if mask.any():
                unscored[reason] = unscored.get(reason, False) | mask
    return Linearized(
        np.where(defined, values, np.nan),
        scores,
        np.where(np.isfinite(deviations), deviations, np.nan),
        np.maximum(magnitudes, np.abs(values)),
        unscored,
    )
