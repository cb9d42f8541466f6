"""The variance from singletons: first-stage strata with one unit that is not a certainty."""

from collections.abc import Iterator

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask, quotient
from sqlsurvey.core.stages import Strata
from sqlsurvey.variance.first_stage_units import FirstStageUnits, blocks
from sqlsurvey.variance.stage_sums import Counts
from sqlsurvey.variance.stage_variances import StageVariance

SINGLETON_COUNTS = ("strata", "singletons", "sampled_units")
"""The counts that the rules `center` and `average` need for each estimate."""


class Singletons:
    """The design's rule for singletons, applied to the strata that an estimate's scores lie in."""

    def __init__(self, strata: Strata, rule: str) -> None:
        self._strata = strata
        self.rule = rule if strata.singletons else "zero"
        self.counts_needed = [] if self.rule == "zero" else list(SINGLETON_COUNTS)

    def unknown(self, found: StageVariance) -> Mask:
        """Where every stratum is a singleton, and "center" or "average" is of no help."""
        counts = self._counts(found)
        only_singletons = (counts["strata"] > 0) & (counts["singletons"] == counts["strata"])
        return np.asarray(only_singletons & ((counts["singletons"] < 2) | (self.rule == "average")))

    def inflation(self, found: StageVariance) -> Floats:
        """Under "average", the factor on each estimate's first-stage variance."""
        counts = self._counts(found)
        return quotient(counts["strata"], counts["strata"] - counts["singletons"], 1)

    def distances(self, found: StageVariance, units: FirstStageUnits) -> Iterator[Floats]:
        """Under "center", √(1 − f) times each singleton's distance from the mean of all units.

        Their squares add to the variance. They come as estimates by units, some units at a time.
        """
        assert found.unit_totals and found.unit_rows is not None
        center = quotient(found.scores.total(), self._counts(found)["sampled_units"], 0)
        alone = np.bincount(units.stratum, units.probability < 1)[units.stratum] == 1
        scale = np.sqrt(np.where(alone, 1 - units.probability, 0))
        for block in blocks(units.count, found.scores.size):
            distances = (found.unit_totals.array(units=block) - center[:, None]) * scale[block]
            if not found.scores.whole_sample:
                distances *= found.unit_rows[:, block].toarray() > 0
            yield distances

    def _counts(self, found: StageVariance) -> Counts:
        if not found.scores.whole_sample:
            return found.counts
        strata = self._strata
        counts = strata.count, strata.singletons, strata.units
        return {
            name: np.full(found.scores.size, float(count))
            for name, count in zip(self.counts_needed, counts, strict=True)
        }
