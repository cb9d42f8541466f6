"""Quantiles: exact, with Woodruff's limits or the replicates' own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.faults import require_unchanged
from sqlsurvey.core.fit import Fit, Variance, stack
from sqlsurvey.core.options import read_options
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import SOLVING_ROUNDING
from sqlsurvey.core.statistic import Plan, Statistic, for_each
from sqlsurvey.errors import QueryError, require_choice
from sqlsurvey.inference.intervals import t_quantile
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.kernel import up_to
from sqlsurvey.statistics.mean import Mean


def quantiles(variables: object, q: object, interval: str, options: Mapping[str, Any]) -> Plan:
    require_choice("interval", interval, ("woodruff", "replicate"))
    kind = Quantiles if interval == "woodruff" else ReplicatedQuantiles
    confidence = read_options(options)[1].confidence
    return for_each(variables, options, partial(kind, q=read_q(q), confidence=confidence))


def read_q(q: Any) -> tuple[float, ...]:
    given = list(q) if isinstance(q, Iterable) and not isinstance(q, str | Mapping) else [q]
    if not given or not all(is_number(share) and 0 <= share <= 1 for share in given):
        raise QueryError(f"q takes a number from 0 to 1, or a list of them, not {q!r}.")
    return tuple(sorted(set(map(float, given))))


@dataclass(frozen=True, eq=False)
class Quantiles(Statistic):
    """One variable's quantiles, with Woodruff's limits.

    F̂ is the share of the population up to the estimate. The limits are the quantiles at F̂'s own
    limits, and se is their distance over 2t. The score is F̂'s, times −se / se(F̂).
    """

    y: Column
    q: tuple[float, ...]
    confidence: float
    name = "quantile"

    async def fit(self, sample: DomainSample) -> Fit:
        distribution = sample.distribution(self.y, self.valid, near=self.q)
        values = distribution.quantiles(np.outer(self.q, np.ones(distribution.domain_count)))
        shares = await together(self._share_up_to(sample, cutoffs) for cutoffs in values)
        variances = await together(map(sample.variance, shares))
        margins = np.array([t_quantile(v.df, self.confidence) * v.se for v in variances])
        centers = np.array([share.estimates.values for share in shares])
        ends = np.vstack([centers - margins, centers + margins])
        ends[(ends < 0) | (ends > 1 + SOLVING_ROUNDING)] = np.nan
        lows, highs = np.split(distribution.quantiles(np.minimum(ends, 1)), 2)
        distribution.release()
        return self._stacked(map(self._woodruff, values, shares, variances, lows, highs))

    async def _share_up_to(self, sample: DomainSample, cutoffs: Floats) -> Fit:
        below = up_to(self.y, sample.parameter("cutoff", cutoffs))
        share = await Mean(self.label, self.valid, below).fit(sample)
        require_unchanged(len(share) == len(cutoffs))
        return replace(share, title=f"the share up to a quantile of {self.label}")

    def _woodruff(
        self, values: Floats, share: Fit, of_share: Variance, low: Floats, high: Floats
    ) -> Fit:
        se = (high - low) / (2 * t_quantile(of_share.df, self.confidence))
        stretch = quotient(se, of_share.se)
        estimates = replace(
            (share.estimates * -np.nan_to_num(stretch)).with_values(values),
            unscored={
                "it takes a quantile whose se is null or rests on one value": np.isnan(stretch)
                & ~np.isnan(values)
            },
        )
        beyond = np.isnan(se) & ~np.isnan(of_share.se) & (of_share.df > 0)
        notes = {
            **of_share.notes,
            "a limit lies beyond the sample, so no se": beyond,
            "the limits fall on one value, so se means little": se == 0,
            "no degrees of freedom, so no limits": ~np.isnan(of_share.se) & (of_share.df <= 0),
        }
        components = of_share.beyond_rounding * np.nan_to_num(stretch) ** 2 + 0 * se
        variance = Variance(components, of_share.df, np.zeros(len(se)), notes)
        return Fit(
            estimates,
            share.size,
            notes=share.notes,
            variance=variance,
            limits=np.array([low, high]),
        )

    def _stacked(self, fits: Iterable[Fit]) -> Fit:
        pairs = zip(self.q, fits, strict=True)
        return stack([replace(fit, columns={"q": pa.repeat(q, len(fit))}) for q, fit in pairs])


class ReplicatedQuantiles(Quantiles):
    """Quantiles that are found again under each replicate."""

    async def fit(self, sample: DomainSample) -> Fit:
        if not sample.scanner.dataset.replicates:
            raise QueryError("interval='replicate' needs a design with replicates.")
        found = sample.replicated_quantiles(self.y, self.valid, self.q)
        totals = await sample.totals(self.valid.one)
        count = totals[self.valid.one]
        require_unchanged(len(count) == found.shape[1])
        return self._stacked(
            Fit(
                replace(
                    (count * 0).with_values(values[:, 0]), deviations=values[:, 1:] - values[:, :1]
                ),
                totals.size(self.valid),
            )
            for values in found
        )
