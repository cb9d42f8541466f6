"""A variable's geometric mean."""

from dataclasses import dataclass
from typing import Any

from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import DataError, argument, counted
from sqlsurvey.statistics.mean import Mean


@dataclass(frozen=True, eq=False)
class GeometricMean(Statistic):
    """exp of the mean of ln y."""

    y: Column
    name = "geometric_mean"
    interval = "log"

    @property
    def mean_of_logs(self) -> Mean:
        logarithm = Expression("CASE WHEN {y} > 0 THEN ln({y}) END", y=self.y)
        return Mean(self.label, self.valid, logarithm)

    @property
    def not_positive(self) -> ValidRows:
        """The rows with y ≤ 0, which leave the mean undefined under any weight that counts them."""
        return self.valid.also(Expression("CASE WHEN {y} <= 0 THEN 1 END", y=self.y))

    async def fit(self, sample: DomainSample) -> Fit:
        works: list[Any] = [self.mean_of_logs.fit(sample), self._require_positive(sample)]
        mean, _ = await together(works)
        return Fit(mean.estimates.exp(), mean.size, notes=mean.notes)

    async def _require_positive(self, sample: DomainSample) -> None:
        rows = self.not_positive
        totals = await sample.totals(rows.one)
        size, weights = totals.size(rows), totals[rows.one]
        if size.n.any() or weights.deviations.any():
            raise DataError(
                f"{self.y.name} is 0 or less on {counted(max(int(size.n.sum()), 1), 'row')}, so it "
                "has no geometric mean. Leave those rows out with " + argument("where") + "."
            )
