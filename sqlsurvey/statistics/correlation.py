"""Pearson's correlation of two variables."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand
from sqlsurvey.statistics.central_moments import CentralMoments, D, central_moments


@dataclass(frozen=True, eq=False)
class Correlation(Statistic):
    """r = the covariance over the product of the standard deviations."""

    a: Operand
    b: Operand
    name = "correlation"
    interval = "fisher"

    @property
    def pair(self) -> tuple[Operand, Operand]:
        return self.a, self.b

    def formula(self, moments: CentralMoments[D]) -> D:
        r = moments.ab / (moments.aa.sqrt() * moments.bb.sqrt())
        # Rounding can take a perfect correlation just past 1, or leave it just short.
        perfect, sign = abs(abs(r.values) - 1) < SUM_ROUNDING, (r.values > 0) * 2 - 1
        exact: D = r.without_error(perfect) + perfect * (sign - r.values)
        return exact

    async def fit(self, sample: DomainSample) -> Fit:
        moments = await central_moments(sample, self.valid, *self.pair)
        r = self.formula(moments)
        undefined = np.isnan(r.values) & (moments.size.n > 0)
        return Fit(r, moments.size, notes={Note.CONSTANT_VARIABLE: undefined})
