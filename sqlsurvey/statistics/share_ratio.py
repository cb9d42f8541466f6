"""The ratio of the income of the top to that of the bottom, such as the quintile share ratio."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, Operand, product
from sqlsurvey.errors import QueryError
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.kernel import bandwidth, kernel, up_to


@dataclass(frozen=True, eq=False)
class ShareRatio(Statistic):
    """(Y − L(1 − q)) / L(q), where L(p) is the total of y up to the quantile at p."""

    y: Column
    q: float = 0.2
    name = "share_ratio"

    def __post_init__(self) -> None:
        if not (is_number(self.q) and 0 < self.q <= 0.5):
            raise QueryError(f"q takes a share above 0 and up to 0.5, such as 0.2, not {self.q!r}.")

    async def fit(self, sample: DomainSample) -> Fit:
        shares, y = (float(self.q), 1 - float(self.q)), self.valid.term("y", self.y)
        cutoffs = sample.quantiles(self.y, self.valid, shares)
        width = await bandwidth(sample, self.valid, self.y, sample.parameter("cutoff", cutoffs[0]))
        parts = (
            self._total_up_to(sample, *one, width) for one in zip(shares, cutoffs, strict=True)
        )
        bottom, all_but_top = await together(parts)
        cutoff = sample.parameter("cutoff", cutoffs[1])
        above = self.valid.also(Expression("CASE WHEN {y} > {c} THEN 1 END", y=self.y, c=cutoff))
        totals = await sample.totals(y, plain=[above.one])
        top, size = totals[y] - all_but_top, totals.size(self.valid)

        ratio = quotient(top.values, bottom.values)
        scores = (top - ratio * bottom) * quotient(1, bottom.values)
        notes = {
            "the total of the bottom is zero, so no ratio": (bottom.values == 0) & (size.n > 0),
            "the total of the bottom is negative, so the ratio means little": bottom.values < 0,
            "no value lies above the top's cutoff, so the ratio means little": (
                (totals.size(above).n == 0) & np.isfinite(ratio)
            ),
        }
        return Fit(scores.with_values(ratio), size, notes=notes)

    async def _total_up_to(
        self, sample: DomainSample, p: float, quantile: Floats, width: Operand
    ) -> Linearized:
        """L(p), with score y·b − m·(b − p). b is 1 up to the quantile, and m the mean y at it."""
        valid, cutoff = self.valid, sample.parameter("cutoff", quantile)
        below, near = up_to(self.y, cutoff), kernel(self.y, cutoff, width)
        count, amount = valid.term("below", below), valid.term("y_below", product(self.y, below))
        nearby = [valid.term("kernel", near), valid.term("y_kernel", product(self.y, near))]
        totals = await sample.totals(
            amount, count, valid.one, valid.term("y", self.y), plain=nearby
        )
        weight, weighted_y = map(totals.sum, nearby)
        m = np.where(weight != 0, quotient(weighted_y, weight), quantile)
        scores = totals[amount] - (totals[count] - p * totals[valid.one]) * m
        return scores.with_values(totals.sum(amount))
