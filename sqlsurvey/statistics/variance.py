"""A variable's variance and standard deviation in the population, and two variables' covariance."""

from dataclasses import dataclass, replace

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand
from sqlsurvey.statistics.central_moments import central_moments


@dataclass(frozen=True, eq=False)
class Covariance(Statistic):
    """Σ w(y − ȳ)(x − x̄) / N̂, times n / (n − 1) if `corrected`. n counts as a constant."""

    y: Operand
    x: Operand | None = None
    """The default is y itself."""
    corrected: bool = True
    name = "covariance"

    async def fit(self, sample: DomainSample) -> Fit:
        moments = await central_moments(sample, self.valid, self.y, self.x or self.y)
        n = moments.size.n
        if not self.corrected:
            return Fit(moments.ab, moments.size)
        notes = {Note.ONE_ROW_ONLY: n == 1}
        return Fit(moments.ab * quotient(n, n - 1), moments.size, notes=notes)


class VarianceOfValues(Covariance):
    """The covariance of a variable with itself."""

    name = "variance"
    interval = "log"


class StandardDeviation(Covariance):
    """The root of the variance."""

    name = "std"
    interval = "log"

    async def fit(self, sample: DomainSample) -> Fit:
        variance = await super().fit(sample)
        negative = {Note.NEGATIVE_WEIGHTS: variance.estimates.values < 0}
        notes = {**variance.notes, **negative}
        return replace(variance, estimates=variance.estimates.sqrt(), notes=notes)
