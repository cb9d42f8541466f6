"""Arithmetic on a query's aggregates, as a statistic."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Mask
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import MOST_ESTIMATE_ERROR, VALUE_ROUNDING
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.count import Count
from sqlsurvey.surveysql.query.windows import Window

Computation = Callable[[Mapping[Statistic, Linearized], list[Linearized]], Linearized]
"""Computes an expression from its aggregates' estimates. It adds to the list whatever it takes a
root, power or logarithm of, since those can hide that their argument has no digits left."""


@dataclass(frozen=True, eq=False)
class Arithmetic(Statistic):
    """A formula in other statistics. Its own valid rows are those that any of them takes."""

    aggregates: tuple[Statistic, ...]
    formula: Computation
    is_total: bool
    """True if it is a weighted sum of totals and counts."""
    multiple: float | None
    """If it only multiplies its one aggregate by a number, that number."""
    compares_totals: bool
    """True if its totals may be of different groups, and so each needs an error of its own."""
    windows: tuple[Window, ...] = ()
    """With any, it takes in other groups, and is made from their estimates and not by `fit`."""
    name = "expression"

    @property
    def columns(self) -> list[Column]:
        return [*super().columns, *(c for one in self.aggregates for c in one.columns)]

    @property
    def categories(self) -> tuple[Column, ...]:
        return tuple(dict.fromkeys(c for one in self.aggregates for c in one.categories))

    async def fit(self, sample: DomainSample) -> Fit:
        count = Count(self.label, self.valid)
        *fits, rows = await together(one.fit(sample) for one in (*self.aggregates, count))
        # A part may lie in one cluster though the whole does not, and a quantile may be heaped.
        scanner = sample.scanner
        may_be_lone = self.compares_totals and bool(scanner.stages)
        may_be_lone = may_be_lone and any(strata.singletons for strata in scanner.design.stages)
        doubtful = [
            n
            for n, fit in enumerate(fits)
            if fit.variance or (not self.multiple and (may_be_lone or not fit.is_total))
        ]
        parts = await together(sample.as_part(fits[n]) for n in doubtful)
        for n, (part, _) in zip(doubtful, parts, strict=True):
            fits[n] = part
        degrees = [variance.df for part, variance in parts if not part.is_total]
        found = {one: fit.estimates for one, fit in zip(self.aggregates, fits, strict=True)}
        arguments: list[Linearized] = []
        estimates = self.formula(found, arguments)
        checks = (_has_no_digits(sample, Fit(one, rows.size)) for one in (estimates, *arguments))
        lost = np.any(await together(checks), axis=0)
        notes = {
            Note.UNDEFINED: np.isnan(estimates.values) & (rows.size.n > 0) & ~lost,
            Note.NO_DIGITS: lost,
        }
        remarks = tuple(remark for fit in fits for remark in fit.remarks)
        return Fit(
            estimates * np.where(lost, np.nan, 1),
            rows.size,
            notes=notes,
            is_total=self.is_total,
            remarks=remarks,
            whole=self.multiple and fits[0].whole and self.multiple * fits[0].whole,
            least_df=np.min(degrees, axis=0) if degrees else None,
        )


async def _has_no_digits(sample: DomainSample, fit: Fit) -> Mask:
    """Where an estimate's rounding is large beside both the estimate and its standard error."""
    values, rounding = fit.estimates.values, VALUE_ROUNDING * fit.estimates.magnitudes
    if not (doubtful := rounding > MOST_ESTIMATE_ERROR * np.abs(values)).any():
        return doubtful
    variance = await sample.variance(fit)
    # A difference that is exactly 0 on every row has lost nothing.
    varies = (np.abs(variance.components) > VALUE_ROUNDING * rounding**2).any(axis=0)
    precise = rounding <= MOST_ESTIMATE_ERROR * variance.se
    return np.asarray(doubtful & ((values != 0) | varies) & ~precise)
