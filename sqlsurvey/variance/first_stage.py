"""What the first stage adds to the engine's sums: pairwise terms, and the rules for lone units."""

from collections.abc import Mapping

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask, quotient
from sqlsurvey.reduction.reducer import Reducer
from sqlsurvey.variance.joint import read_pairs
from sqlsurvey.variance.pairwise import Pairwise
from sqlsurvey.variance.units import Units

Reach = Mapping[str, Floats]


class FirstStage:
    """One call finds this once."""

    def __init__(self, reducer: Reducer) -> None:
        session, layout, dataset = reducer.session, reducer.layout, reducer.dataset
        self.strata = layout.stages[0]
        self._rule = dataset.design.singleton if self.strata.lone else "zero"
        self.units: Units | None = None
        """All units for a pairwise form, the lone ones for centring, and otherwise None."""
        self._pairwise: Pairwise | None = None
        if dataset.joint is not None or self._rule == "center":
            self.units = units = Units(session, layout, lone_only=dataset.joint is None)
            alone = np.bincount(units.stratum)[units.stratum] == 1
            self._centered = (1 - units.probability) * alone * (self._rule == "center")
            if dataset.joint is not None:
                self._pairwise = Pairwise(units, read_pairs(session, dataset.joint, units))

    def reach(self, df: object) -> list[str]:
        """The counts of `Squares.reach` that a call will use."""
        wanted = {
            "units": True,
            "strata": df in ("domain", "strata") or self.strata.lone > 0,
            "lone": self.strata.lone > 0,
            "sampled": self._rule == "center",
            "weighted": df == "strata",
        }
        return [name for name, needed in wanted.items() if needed]

    def center(self, total: Floats, reach: Reach) -> Floats:
        """The mean score that lone units are measured from."""
        return quotient(total, reach["sampled"], 0) if self._rule == "center" else 0 * total

    def squares(self, scores: Floats, distances: Floats) -> Floats:
        """Given outputs by units, their pairwise variance and that of centred lone units."""
        variance: Floats = distances**2 @ self._centered
        return variance + self._pairwise.squares(scores) if self._pairwise else variance

    def products(self, scores: Floats, distances: Floats) -> Floats:
        """`squares` for every pair of outputs."""
        covariance: Floats = distances * self._centered @ distances.T
        return covariance + self._pairwise.products(scores) if self._pairwise else covariance

    def lone_rule(self, reach: Reach) -> tuple[Floats, Mask]:
        """What the first stage's variance is multiplied by, and where it is unknown."""
        strata, lone = reach["strata"], reach["lone"]
        only_lone, ones = (strata > 0) & (lone == strata), np.ones(len(lone))
        if self._rule == "average":
            return quotient(strata, strata - lone, 1), only_lone
        if self._rule == "center":
            return ones, only_lone & (lone < 2)
        return ones, np.full(len(lone), self.strata.lone == self.strata.count)
