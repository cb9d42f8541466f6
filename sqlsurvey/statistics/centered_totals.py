"""The totals of y and x, taken so that y keeps its digits however large it is beside its spread.

Timestamps are an example: their squares, and the differences between their replicates, are lost
in rounding. If the first pass shows that, a second totals e = y − level·x in place of y, where the
level is each domain's own ratio of y to x. For a mean or a total, x is 1.
"""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core import safeguards
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.terms import Expression, Operand, ValidRows, product
from sqlsurvey.core.totals import Totals
from sqlsurvey.errors import DataError


@dataclass(frozen=True)
class CenteredTotals:
    """In each domain, the total of y is level · x + e."""

    totals: Totals
    level: Floats
    """0 unless a second pass was needed."""
    e: Linearized
    x: Linearized
    ee: Floats
    ex: Floats
    xx: Floats
    """These three are the weighted sums of squares and products of e and x."""

    def residual_squares(self, slope: Floats) -> Floats:
        """Σ w·(e − slope·x)², or 0 where that is only rounding."""
        parts = np.array([self.ee, -2 * slope * self.ex, slope**2 * self.xx])
        squares = safeguards.unless_rounding(parts.sum(axis=0), np.abs(parts).sum(axis=0))
        in_values = (safeguards.VALUE_ROUNDING * self.level) ** 2 * np.abs(self.xx)
        return np.where(np.abs(squares) <= in_values, 0, squares)


async def centered_totals(
    sample: DomainSample, valid: ValidRows, y: Operand, x: Operand = 1
) -> CenteredTotals:
    first = await _one_pass(sample, valid, y, x, 0)
    n = first.totals.size(valid).n
    for total, squares in ((first.e.values, first.ee), (first.x.values, first.xx)):
        if np.any((squares == 0) & (total != 0) & (n > 0)):
            raise DataError("Some values are too small to square. Multiply them by a power of ten.")
    level = quotient(first.ex, first.xx, 0)
    residual = first.ee - level * first.ex
    # One row has no spread to lose, and nor has a column of ones.
    varies = (n > 1) & ((first.ee != first.ex) | (first.ex != first.xx))
    if not np.any(varies & (np.abs(first.ee) > safeguards.MOST_SQUARES_LOSS * np.abs(residual))):
        return first
    e = Expression("{y} - {level}", y=y, level=product(sample.parameter("level", level), x))
    return await _one_pass(sample, valid, e, x, level)


async def _one_pass(
    sample: DomainSample, valid: ValidRows, e: Operand, x: Operand, level: Floats | float
) -> CenteredTotals:
    top, bottom = valid.term("y", e), valid.term("x", x)
    products = [
        valid.term("y_squared", product(e, e)),
        top if x == 1 else valid.term("y_times_x", product(e, x)),
        valid.term("x_squared", product(x, x)),
    ]
    totals = await sample.totals(top, bottom, without_scores=products)
    ee, ex, xx = map(totals.sum, products)
    return CenteredTotals(
        totals, level + np.zeros(len(ee)), totals[top], totals[bottom], ee, ex, xx
    )
