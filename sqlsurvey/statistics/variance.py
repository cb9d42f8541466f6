"""A variable's variance and standard deviation in the population, and two variables' covariance."""

from dataclasses import dataclass

from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand
from sqlsurvey.statistics.central_moments import CentralMoments, D, central_moments


@dataclass(frozen=True, eq=False)
class Covariance(Statistic):
    """Σ w(y − ȳ)(x − x̄) / N̂, times n / (n − 1) if `corrected`. n counts as a constant."""

    y: Operand
    x: Operand | None = None
    """The default is y itself."""
    corrected: bool = True
    name = "covariance"

    @property
    def pair(self) -> tuple[Operand, Operand]:
        return self.y, self.x or self.y

    def formula(self, moments: CentralMoments[D]) -> D:
        return moments.ab * moments.n / (moments.n - 1) if self.corrected else moments.ab

    async def fit(self, sample: DomainSample) -> Fit:
        moments = await central_moments(sample, self.valid, *self.pair)
        return Fit(self.formula(moments), moments.size, notes=self._notes(moments))

    def _notes(self, moments: CentralMoments[Linearized]) -> Notes:
        return {Note.ONE_ROW_ONLY: moments.n == 1} if self.corrected else {}


class VarianceOfValues(Covariance):
    """The covariance of a variable with itself."""

    name = "variance"
    interval = "log"


class StandardDeviation(Covariance):
    """The root of the variance."""

    name = "std"
    interval = "log"

    def formula(self, moments: CentralMoments[D]) -> D:
        return super().formula(moments).sqrt()

    def _notes(self, moments: CentralMoments[Linearized]) -> Notes:
        negative = super().formula(moments).values < 0
        return {**super()._notes(moments), Note.NEGATIVE_WEIGHTS: negative}
