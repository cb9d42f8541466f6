"""The ratio of two variables' totals."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.statistic import Plan, Statistic, for_each_pair
from sqlsurvey.core.terms import Operand
from sqlsurvey.inference.intervals import read_interval
from sqlsurvey.statistics.centered_totals import centered_totals


def ratios(top: object, bottom: object, interval: str | None, options: Mapping[str, Any]) -> Plan:
    arguments = {"numerator": top, "denominator": bottom}
    return for_each_pair(arguments, "{} / {}", options, Ratio, read_interval(interval))


@dataclass(frozen=True, eq=False)
class Ratio(Statistic):
    """R = Σ w·y / Σ w·x. A row's score is (y − R·x) / Σ w·x."""

    y: Operand
    x: Operand = 1
    name = "ratio"

    async def fit(self, sample: DomainSample) -> Fit:
        found = await centered_totals(sample, self.valid, self.y, self.x)
        rest = found.e / found.x
        squares = found.residual_squares(np.nan_to_num(rest.values))
        # Where y is a fixed multiple of x, only rounding would give the ratio an error.
        rest = rest.without_error(squares == 0)
        ratio = rest + found.level if found.level.any() else rest
        size, zero = found.totals.size(self.valid), np.zeros(len(ratio))
        return Fit(
            ratio,
            size,
            notes={Note.ZERO_DENOMINATOR: np.isnan(ratio.values) & (size.n > 0)},
            moments=found.totals.moments(self.valid, zero, quotient(squares, found.x.values**2, 0)),
        )
