"""Arithmetic on a query's aggregates, as a statistic."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import MOST_ESTIMATE_ERROR, VALUE_ROUNDING
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.count import Count

Formula = Callable[[Mapping[Statistic, Linearized]], Linearized]
"""Computes an expression from its aggregates' estimates."""


@dataclass(frozen=True, eq=False)
class Arithmetic(Statistic):
    """A formula in other statistics. Its own valid rows are those that any of them takes."""

    aggregates: tuple[Statistic, ...]
    formula: Formula
    name = "expression"

    @property
    def columns(self) -> list[Column]:
        return [*super().columns, *(c for one in self.aggregates for c in one.columns)]

    async def fit(self, sample: DomainSample) -> Fit:
        count = Count(self.label, self.valid)
        *fits, rows = await together(one.fit(sample) for one in (*self.aggregates, count))
        estimates = self.formula(
            {a: f.estimates for a, f in zip(self.aggregates, fits, strict=True)}
        )
        notes = {"the expression is undefined": np.isnan(estimates.values) & (rows.size.n > 0)}
        fit = Fit(estimates, rows.size, notes=notes)

        rounding = VALUE_ROUNDING * estimates.magnitudes
        if not np.any(rounding > MOST_ESTIMATE_ERROR * np.abs(estimates.values)):
            return fit
        # A difference near 0 is a fine answer if its rounding is small beside its se, or if it
        # is exactly 0 on every row.
        variance = await sample.variance(replace(fit, title=self.label))
        exact = (estimates.values == 0) & ~(
            np.sqrt(np.abs(variance.components)) > 1e-7 * rounding
        ).any(axis=0)
        lost = ~exact & (
            rounding > MOST_ESTIMATE_ERROR * np.fmax(np.abs(estimates.values), variance.se)
        )
        notes["its terms are so nearly equal that rounding leaves no digits"] = lost
        return replace(fit, estimates=estimates * np.where(lost, np.nan, 1))
