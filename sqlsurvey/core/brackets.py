"""Find exact quantiles of many rows without sorting them all.

A small random sample shows roughly where each quantile lies. Only the values in a bracket around it
are then kept apart. Those between the brackets are merged, which leaves every cumulative weight in
a bracket as it was. If an answer falls on a merged value, all the values are sorted after all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.distribution import Distribution, Neighbours
from sqlsurvey.core.groups import Grouping
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.terms import Expression, Operand, Parameter, Term

LEAST_ROWS = 200_000
"""Fewer rows than this are as quickly sorted whole."""
RATE = 0.02
LEAST_VALUES = 100
"""A domain with fewer distinct values than this in the random sample keeps all of its own."""
MARGIN = 0.01
"""The share that a bracket allows on each side for limits, beyond the random sample's own error."""
_MOST_BRACKETS = 5
_ABOVE_ALL = float(np.finfo(float).max)


class BracketedDistribution:
    """A `Distribution` under the full sample's weight, quick for quantiles near given shares."""

    def __init__(self, scanner: Scanner, domains: Grouping, y: Term, near: Sequence[float]) -> None:
        self._scanner, self._domains, self._y = scanner, domains, y
        self._merged: Floats | None = None
        """The values that others have been merged into."""
        # With negative weights, the cumulative weight could pass a share among merged values.
        if len(near) <= _MOST_BRACKETS and scanner.weights.are_never_negative and self._is_large():
            y = replace(y, value=self._bracketed(np.array(sorted(near))[:, None]))
        self._distribution = Distribution(scanner, domains, y)
        self.domain_count = self._distribution.domain_count

    def quantiles(self, shares: Floats) -> Floats:
        """As for a `Distribution`, but without the axis of weights."""
        found = self._distribution.quantiles(shares)[:, :, 0]
        return self.quantiles(shares) if self._sorts_all(found) else found

    def neighbours(self, shares: Floats) -> Neighbours:
        """As for a `Distribution`, but without the axis of weights."""
        found = self._distribution.neighbours(shares)
        if self._sorts_all(np.array([found.lower, found.upper])):
            return self.neighbours(shares)
        return Neighbours(found.lower[:, :, 0], found.upper[:, :, 0], found.fraction[:, :, 0])

    def _sorts_all(self, found: Floats) -> bool:
        """Sort all the values after all if an answer fell on a merged one, and give True if so."""
        if self._merged is None or not np.isin(found, self._merged).any():
            return False
        self.release()
        self._merged = None
        self._distribution = Distribution(self._scanner, self._domains, self._y)
        return True

    def release(self) -> None:
        self._distribution.release()

    def _is_large(self) -> bool:
        steps = self._scanner.rows().steps
        [found] = self._scanner.session.records("data/rows/at_least", steps=steps, limit=LEAST_ROWS)
        return bool(found["n_rows"] == LEAST_ROWS)

    def _bracketed(self, near: Floats) -> Operand:
        """y, with the values below each bracket moved up to just below it."""
        rough = Distribution(self._scanner, self._domains, self._y, rate=RATE)
        n = rough.distinct_values
        if rough.is_infinite or not (n >= LEAST_VALUES).any():
            rough.release()
            return self._y.value
        margin = np.where(n < LEAST_VALUES, np.nan, MARGIN + 2.2 / np.sqrt(np.maximum(n, 1)))
        ends = np.vstack([near - margin, near + margin])
        found = rough.quantiles(np.where((ends > 0) & (ends < 1), ends, np.nan))[:, :, 0]
        rough.release()
        lows, highs = np.split(found, 2)
        lows = np.nextafter(lows, -np.inf)
        self._merged = np.append(lows, _ABOVE_ALL)

        # An end that is NULL merges nothing.
        operands: dict[str, Operand] = {"y": self._y.value, "top": _ABOVE_ALL}
        cases, above = "", "TRUE"
        for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
            operands[f"low_{k}"] = Parameter("low", self._domains, low)
            operands[f"high_{k}"] = Parameter("high", self._domains, high)
            cases += f" WHEN {above} AND {{y}} <= {{low_{k}}} THEN {{low_{k}}}"
            above = f"{{y}} > {{high_{k}}}"
        merged = Expression(f"CASE{cases} WHEN {above} THEN {{top}} ELSE {{y}} END", **operands)
        # Adding 0 × y makes an infinite value NaN, so that it is still refused.
        return Expression("{merged} + 0 * {y}", merged=merged, y=self._y.value)
