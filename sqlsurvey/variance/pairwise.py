"""The Yates-Grundy and Horvitz-Thompson variances, as a quadratic form in the units' scores."""

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.safeguards import unless_rounding
from sqlsurvey.variance.first_stage_units import FirstStageUnits
from sqlsurvey.variance.joint import Pairs


class Pairwise:
    """The matrix Q of the variance zᵀQz."""

    def __init__(self, units: FirstStageUnits, pairs: Pairs) -> None:
        own = units.probability
        upper = sparse.csr_array(
            (1 - own[pairs.first] * own[pairs.second] / pairs.joint, (pairs.first, pairs.second)),
            shape=(units.count, units.count),
        )
        off_diagonal = upper + upper.T
        self.units = units
        self._differences = units.stage.given.variance == "yates-grundy"
        diagonal = -off_diagonal.sum(axis=1) if self._differences else 1 - own
        self.form = (off_diagonal + sparse.diags_array(diagonal)).tocsr()
        self._sizes = abs(self.form).sum(axis=1)

    def squares(self, scores: Floats) -> Floats:
        """The variance for each row of scores."""
        scores = self._centered(scores)
        variance = ((self.form @ scores.T).T * scores).sum(axis=1)
        return unless_rounding(variance, scores**2 @ self._sizes)

    def products(self, scores: Floats) -> Floats:
        """The covariance of each row of scores with each."""
        scores = self._centered(scores)
        return np.asarray(scores @ (self.form @ scores.T))

    def _centered(self, scores: Floats) -> Floats:
        """Yates-Grundy sees only differences, which good size measures make small."""
        if not self._differences:
            return scores
        stratum = self.units.stratum
        sizes = np.bincount(stratum)
        means = np.add.reduceat(scores, np.cumsum(sizes) - sizes, axis=1) / sizes
        return np.asarray(scores - means[:, stratum])
