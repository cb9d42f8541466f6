"""A variable's geometric mean."""

from dataclasses import dataclass

from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import DataError, counted
from sqlsurvey.statistics.mean import Mean


@dataclass(frozen=True, eq=False)
class GeometricMean(Statistic):
    """exp of the mean of ln y."""

    y: Column
    name = "geometric_mean"
    interval = "log"

    async def fit(self, sample: DomainSample) -> Fit:
        logarithm = Expression("CASE WHEN {y} > 0 THEN ln({y}) END", y=self.y)
        mean, _ = await together(
            [Mean(self.label, self.valid, logarithm).fit(sample), self._require_positive(sample)]
        )
        return Fit(mean.estimates.exp(), mean.size, notes=mean.notes)

    async def _require_positive(self, sample: DomainSample) -> Fit:
        offending = Expression("CASE WHEN {y} <= 0 THEN 1 END", y=self.y)
        rows = ValidRows(*self.valid.required, offending)
        totals = await sample.totals(rows.one)
        size, weights = totals.size(rows), totals[rows.one]
        # A row of weight 0 does no harm, unless a replicate gives it some.
        if size.n.any() or weights.deviations.any():
            raise DataError(
                f"{self.y.name} is 0 or less on {counted(max(int(size.n.sum()), 1), 'row')}, so it "
                "has no geometric mean. Leave those rows out with where."
            )
        return Fit(weights, size)
