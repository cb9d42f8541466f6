"""The bootstrap of Rao, Wu, Yue and Beaumont, for any number of stages.

A seed must give the same replicates in every release. So the draws come straight from the bits of
PCG64, which NumPy promises never to change, and their order here is fixed too.
"""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.variance.resampling.units import Units


class _Stage:
    """Draws n − 1 of each stratum's n uncertain units, with replacement."""

    def __init__(self, units: Units) -> None:
        sizes = np.bincount(units.stratum, units.is_uncertain).astype(np.int64)
        self.is_resampled = units.is_uncertain & (sizes[units.stratum] > 1)
        self._units = np.flatnonzero(self.is_resampled)
        self._n = n = sizes[units.stratum[self._units]]
        strata = units.stratum[self._units]
        first = np.searchsorted(strata, strata)
        is_draw = np.arange(len(n)) != first
        self._starts, self._among = first[is_draw], n[is_draw]

    def departures(self, bits: np.random.PCG64) -> Floats:
        """m·n / (n − 1) − 1 for a unit that is drawn m times, and 0 for one that takes no part."""
        uniform = (bits.random_raw(len(self._starts)) >> np.uint64(11)) * 2.0**-53
        drawn = self._starts + (uniform * self._among).astype(np.int64)
        times, found = np.bincount(drawn, minlength=len(self._n)), np.zeros(len(self.is_resampled))
        found[self._units] = times * self._n / (self._n - 1) - 1
        return found


def bootstrap(stages: Sequence[Units], count: int, seed: int) -> Floats:
    """The factors of the last stage's units, as replicates by units."""
    size = len(stages[-1].stratum)
    draws, scales = [_Stage(units) for units in stages], []
    # `above` is the probability of the units above, and `spread` the mean square of their factors.
    above, spread = np.ones(size), np.ones(size)
    for units, draw in zip(stages, draws, strict=True):
        probability = units.probability[units.of_last]
        scales.append(np.sqrt((1 - probability) * above / spread))
        spread = spread + above * (1 - probability) * draw.is_resampled[units.of_last]
        above = above * probability
    bits, factors = np.random.PCG64([abs(seed), int(seed < 0)]), np.ones((count, size))
    for replicate in factors:
        for units, draw, scale in zip(stages, draws, scales, strict=True):
            replicate *= 1 + scale * draw.departures(bits)[units.of_last]
    return factors
