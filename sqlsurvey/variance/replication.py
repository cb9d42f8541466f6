"""The variance from replicate weights: the scaled spread of the replicates' estimates."""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.design.values import Replicates
from sqlsurvey.statistics.base import Evaluation
from sqlsurvey.variance.base import Spread, one_unit


def replicate_df(replicates: Replicates, count: int) -> float:
    return count - 1 if replicates.df is None else replicates.df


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


class Replication:
    """The variance method for designs with replicates."""

    def __init__(self, replicates: Replicates, count: int, shortfall: float) -> None:
        """`shortfall` is how nearly adjusted weights meet their totals."""
        self._shortfall = shortfall
        given = 1 if replicates.coefficients is None else replicates.coefficients
        self._factors = _scale(replicates, count) * np.broadcast_to(given, count)
        self._about_mean = replicates.center == "mean"
        self._df = replicate_df(replicates, count)

    def spreads(self, evaluations: Sequence[Evaluation]) -> list[Spread]:
        return [self._spread(evaluation) for evaluation in evaluations]

    def covariance(self, chosen: Sequence[tuple[Evaluation, Ints]]) -> Floats:
        distances = np.vstack([self._distances(evaluation)[rows] for evaluation, rows in chosen])
        return distances @ distances.T

    def _spread(self, evaluation: Evaluation) -> Spread:
        variance = (self._distances(evaluation) ** 2).sum(axis=1)
        # Each replicate's estimate is rounded on its own, by more if its sums are long.
        step = np.finfo(evaluation.values.dtype).eps * (4 + np.sqrt(evaluation.n))
        if evaluation.values.dtype == np.float64:  # A large level, if pivoted, cancels exactly.
            step += 10 * self._shortfall
        noise = (step * evaluation.values[:, 0].astype(np.float64)) ** 2 * self._factors.sum()
        unknown = "some replicates give no estimate, so the variance is unknown"
        notes = [(np.isnan(variance), unknown), *one_unit(evaluation, evaluation.n == 1, "row")]
        return Spread(variance[None], np.full(len(variance), float(self._df)), noise, tuple(notes))

    def _distances(self, evaluation: Evaluation) -> Floats:
        """Outputs by replicates, scaled so that their squares add up to the variance."""
        used = self._factors > 0
        values = evaluation.values
        distances = (values[:, 1:][:, used] - values[:, :1]).astype(np.float64)
        if self._about_mean:
            distances -= distances.mean(axis=1, keepdims=True)
        return np.asarray(distances * np.sqrt(self._factors[used]))
