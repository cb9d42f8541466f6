"""The variance from replicate weights: the scaled sum of squares of the replicates' deviations."""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.fit import Fit, Variance
from sqlsurvey.design.values import Replicates
from sqlsurvey.variance.stage_sums import Counts
from sqlsurvey.variance.support import Support


def _scale(replicates: Replicates, count: int) -> float:
    if replicates.scale is not None:
        return replicates.scale
    return {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (replicates.rho or 0)) ** 2),
        "jk1": (count - 1) / count,
        "jk2": 1,
        "jkn": 1,
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }[replicates.method]


def replicate_factors(replicates: Replicates, count: int) -> Floats:
    """The coefficient of each replicate's squared deviation in the variance."""
    given = 1 if replicates.coefficients is None else replicates.coefficients
    return np.asarray(_scale(replicates, count) * np.broadcast_to(given, count), float)


class Replication:
    """The variance method for designs with replicates."""

    def __init__(
        self, replicates: Replicates, count: int, weight_error: float, support: Support
    ) -> None:
        """`weight_error` is the relative error that weighting steps left in the weights."""
        self._weight_error = weight_error
        self._factors = replicate_factors(replicates, count)
        self._about_mean = replicates.center == "mean"
        self._support = support

    def variances(self, fits: Sequence[Fit]) -> list[Variance]:
        return list(map(self._variance, fits, self._support.first_stage_counts(fits)))

    def covariances(self, fits: Sequence[Fit]) -> list[Floats]:
        return [deviations @ deviations.T for deviations in map(self._scaled_deviations, fits)]

    def _variance(self, fit: Fit, counts: Counts) -> Variance:
        variance = (self._scaled_deviations(fit) ** 2).sum(axis=1)
        # Each replicate's sums are rounded on their own, by more if they are long. A level that
        # centring took off the values is not in those sums.
        error = np.finfo(float).eps * (4 + np.sqrt(fit.size.n)) + 10 * self._weight_error
        summed = np.fmin(np.abs(fit.estimates.values), fit.estimates.scores.gross_total())
        notes = {Note.REPLICATE_UNDEFINED: np.isnan(variance)}
        noise = (error * summed) ** 2 * self._factors.sum()
        return self._support.variance(fit, counts, variance[None], noise, notes)

    def _scaled_deviations(self, fit: Fit) -> Floats:
        """Estimates by replicates, scaled so that their squares add up to the variance."""
        used = self._factors > 0
        deviations = fit.estimates.deviations[:, used]
        if self._about_mean:
            deviations -= deviations.mean(axis=1, keepdims=True)
        return np.asarray(deviations * np.sqrt(self._factors[used]))
