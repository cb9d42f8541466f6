"""Quantiles: exact, with Woodruff's limits or the replicates' own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Mask, quotient
from sqlsurvey.basics.matching import python_value
from sqlsurvey.basics.notes import Note
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit, Variance, stack
from sqlsurvey.core.options import read_options
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import SOLVING_ROUNDING, SUM_ROUNDING
from sqlsurvey.core.statistic import Plan, Statistic, for_each
from sqlsurvey.core.terms import Expression, Operand, Term
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError, argument, require_choice
from sqlsurvey.inference.intervals import t_quantile
from sqlsurvey.statistics.kernel import up_to


def quantiles(
    variables: object, q: object, interval: str, interpolate: bool, options: Mapping[str, Any]
) -> Plan:
    require_choice("interpolate", interpolate, (True, False))
    require_choice("interval", interval, ("woodruff", "replicate"))
    kind = Quantiles if interval == "woodruff" else ReplicatedQuantiles
    confidence = read_options(options)[1].confidence
    make = partial(kind, q=read_q(q), confidence=confidence, interpolate=interpolate)
    return for_each(variables, options, make)


def read_q(q: Any) -> tuple[float, ...]:
    given = list(q) if isinstance(q, Iterable) and not isinstance(q, str | Mapping) else [q]
    if not given or not all(is_number(share) and 0 <= share <= 1 for share in given):
        raise QueryError(
            argument("q") + f" takes a number from 0 to 1, or a list of them, not {q!r}."
        )
    return tuple(sorted({float(python_value(share)) for share in given}))


@dataclass(frozen=True, eq=False)
class _Band:
    """F̂, the share of the population up to a quantile, and the limits that F̂'s error gives."""

    share: Fit
    variance: Variance
    low: Floats
    high: Floats
    """These two are shares. The quantile's limits are the quantiles at them."""
    is_heaped: Mask
    """Where the rows tied at the estimate weigh more than the band is wide."""


@dataclass(frozen=True, eq=False)
class Quantiles(Statistic):
    """One variable's quantiles, with Woodruff's limits.

    se is the limits' distance over 2t. The score is F̂'s, times −se / se(F̂).
    """

    y: Column
    q: tuple[float, ...]
    confidence: float
    interpolate: bool = False
    name = "quantile"

    async def fit(self, sample: DomainSample) -> Fit:
        distribution = sample.distribution(self.y, self.valid, near=self.q)
        shares = np.outer(self.q, np.ones(distribution.domain_count))
        if self.interpolate:
            found = distribution.neighbours(shares)
            values, each = found.values, (self.q, found.lower, found.upper, found.fraction)
            bands = await together(map(partial(self._interpolated_band, sample), *each))
        else:
            values = distribution.quantiles(shares)
            bands = await together(map(partial(self._band, sample), self.q, values))
        ends = np.array([*(band.low for band in bands), *(band.high for band in bands)])
        ends = np.where((ends < 0) | (ends > 1 + SOLVING_ROUNDING), np.nan, np.minimum(ends, 1))
        if self.interpolate:
            limits = distribution.neighbours(ends).values
        else:
            limits = distribution.quantiles(ends)
        distribution.release()
        return self._stacked(map(self._woodruff, values, bands, *np.split(limits, 2)))

    async def _band(self, sample: DomainSample, q: float, cutoffs: Floats) -> _Band:
        """The band is centred on F̂, or on q if ties have carried F̂ well past q."""
        cutoff = sample.parameter("cutoff", cutoffs)
        text = "CAST(CAST({y} < {cutoff} AS INTEGER) AS DOUBLE)"
        below = self.valid.term("below", Expression(text, y=self.y, cutoff=cutoff))
        share, totals = await self._share(sample, up_to(self.y, cutoff), [below])
        require_unchanged(len(share) == len(cutoffs))
        variance = await sample.variance(share)
        t, s, center = t_quantile(variance.df, self.confidence), variance.se, share.estimates.values
        tied = center - quotient(totals.sum(below), share.size.weighted_n)
        is_past, s_low = center - q > s / 2, s
        if is_past.any():
            strictly_below, _ = await self._share(sample, below.value)
            s_low = np.where(is_past, np.maximum(s, (await sample.variance(strictly_below)).se), s)
        center = np.where(is_past, q, center)
        is_heaped = (tied > 2 * t * s) & ~variance.census
        return _Band(share, variance, center - t * s_low, center + t * s, is_heaped)

    async def _interpolated_band(
        self, sample: DomainSample, q: float, lower: Floats, upper: Floats, fraction: Floats
    ) -> _Band:
        """A row at the upper neighbour counts in F̂ by the fraction of the way to that value."""
        numbers = {"lower": lower, "upper": upper, "fraction": fraction}
        counted = Expression(
            "CASE WHEN {y} <= {lower} THEN 1e0 WHEN {y} <= {upper} THEN {fraction} "
            "WHEN {y} > {upper} THEN 0e0 END",
            y=self.y,
            **{name: sample.parameter(name, values) for name, values in numbers.items()},
        )
        share, _ = await self._share(sample, counted)
        require_unchanged(len(share) == len(upper))
        variance = await sample.variance(share)
        margin = t_quantile(variance.df, self.confidence) * variance.se
        return _Band(share, variance, q - margin, q + margin, np.zeros(len(share), bool))

    async def _share(
        self, sample: DomainSample, counted: Operand, without_scores: Sequence[Term] = ()
    ) -> tuple[Fit, Totals]:
        """The weighted mean of `counted`, and the totals behind that mean."""
        part = self.valid.term("counted", counted)
        totals = await sample.totals(part, self.valid.one, without_scores=without_scores)
        share = totals[part] / totals[self.valid.one]
        share = share.without_error(np.abs(share.values - 1) < SUM_ROUNDING)
        title = f"the share up to a quantile of {self.label}"
        return Fit(share, totals.size(self.valid), title=title), totals

    def _woodruff(self, values: Floats, band: _Band, low: Floats, high: Floats) -> Fit:
        of_share = band.variance
        se = (high - low) / (2 * t_quantile(of_share.df, self.confidence))
        is_flat = (se == 0) & ~of_share.census & ~band.is_heaped
        notes = {
            **of_share.notes,
            Note.LIMIT_BEYOND_SAMPLE: (np.isnan(se) & ~np.isnan(of_share.se) & (of_share.df > 0)),
            Note.HEAPED: band.is_heaped,
            Note.FLAT_LIMITS: is_flat,
            Note.NO_DF: ~np.isnan(of_share.se) & (of_share.df <= 0),
        }
        se = np.where(band.is_heaped | is_flat, np.nan, se)
        stretch = np.nan_to_num(quotient(se, of_share.se))
        estimates = (band.share.estimates * -stretch).with_values(values)
        components = of_share.beyond_rounding * stretch**2 + 0 * se
        variance = Variance(components, of_share.df, np.zeros(len(se)), of_share.census, notes)
        return Fit(estimates, band.share.size, variance=variance, limits=np.array([low, high]))

    def _stacked(self, fits: Iterable[Fit]) -> Fit:
        pairs = zip(self.q, fits, strict=True)
        return stack([replace(fit, columns={"q": pa.repeat(q, len(fit))}) for q, fit in pairs])


class ReplicatedQuantiles(Quantiles):
    """Quantiles that are found again under each replicate."""

    async def fit(self, sample: DomainSample) -> Fit:
        if not sample.replicate_count:
            raise QueryError(argument("interval", "replicate") + " needs a design with replicates.")
        found = sample.replicated_quantiles(self.y, self.valid, self.q, self.interpolate)
        bands = await together(map(partial(self._band, sample), self.q, found[:, :, 0]))
        fits = []
        for values, band in zip(found, bands, strict=True):
            fixed = (band.share.estimates * 0).with_values(values[:, 0])
            estimates = replace(fixed, deviations=values[:, 1:] - values[:, :1])
            if not self.interpolate:
                estimates = estimates.marked({Note.HEAPED: band.is_heaped})
            fits.append(Fit(estimates, band.share.size))
        return self._stacked(fits)
