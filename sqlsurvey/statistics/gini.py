"""The Gini coefficient, as Eurostat defines it."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression
from sqlsurvey.data.rows.columns import Column


@dataclass(frozen=True, eq=False)
class Gini(Statistic):
    """G = Σ w·d / (N·Y), where a row's d is Σ w′·(y − y′) over the rows with a lower y′.

    A row's score is (2·(d + Y) − (G + 1)·(Y + N·y)) / (N·Y). Replicates follow that score.
    """

    y: Column
    name = "gini"

    async def fit(self, sample: DomainSample) -> Fit:
        weight, amount = sample.cumulative(self.y, self.valid)
        ahead = Expression("{y} * {weight} - {amount}", y=self.y, weight=weight, amount=amount)
        terms = self.valid.term("ahead", ahead), self.valid.term("y", self.y), self.valid.one
        totals = await sample.totals(*terms)
        d, y, one = (totals[term] for term in terms)

        size, total = one.values, y.values
        scale = quotient(1, np.where(total > 0, size * total, 0))
        gini = d.values * scale
        scores = (2 * d + (1 - gini) * total * one - (gini + 1) * size * y) * scale
        notes = {Note.NO_GINI: (total <= 0) & (size != 0)}
        return Fit(scores.with_values(gini), totals.size(self.valid), notes=notes)
