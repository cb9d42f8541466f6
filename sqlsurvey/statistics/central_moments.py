"""Weighted variances and covariances, which several statistics are made of."""

from dataclasses import dataclass, replace

import numpy as np

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import SampleSize
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.safeguards import SQUARES_ROUNDING, VALUE_ROUNDING
from sqlsurvey.core.terms import Expression, Operand, ValidRows, product


@dataclass(frozen=True)
class CentralMoments:
    """Σ w(a − ā)², Σ w(a − ā)(b − b̄) and Σ w(b − b̄)² in each domain, each over Σ w."""

    aa: Linearized
    ab: Linearized
    bb: Linearized
    size: SampleSize


async def central_moments(
    sample: DomainSample, valid: ValidRows, a: Operand, b: Operand
) -> CentralMoments:
    """Two passes: one for the means, and one for the products about them."""
    raw = {y: valid.term("y", y) for y in (a, b)}
    first = await sample.totals(plain=list(raw.values()))
    centers = {y: quotient(first.sum(term), first.sum(valid.one), 0) for y, term in raw.items()}
    centered = {
        y: Expression("{y} - {mean}", y=y, mean=sample.parameter("mean", center))
        for y, center in centers.items()
    }
    deviations = {y: valid.term("deviation", value) for y, value in centered.items()}
    pairs = (a, a), (a, b), (b, b)
    products = {(y, x): valid.term("moment", product(centered[y], centered[x])) for y, x in pairs}
    totals = await sample.totals(valid.one, *deviations.values(), *products.values())

    # The means are only near the centres: they are rounded, and each replicate has its own.
    weight = totals[valid.one]
    means = {y: totals[term] / weight for y, term in deviations.items()}
    moments = {
        (y, x): totals[term] / weight - means[y] * means[x] for (y, x), term in products.items()
    }
    varies = {}
    for y, center in centers.items():
        rounding = (VALUE_ROUNDING * center) ** 2 + SQUARES_ROUNDING * means[y].values ** 2
        varies[y] = np.abs(moments[y, y].values) > rounding
    aa, ab, bb = (moments[y, x] * np.where(varies[y] & varies[x], 1.0, 0) for y, x in pairs)
    return CentralMoments(_not_negative(aa), ab, _not_negative(bb), totals.size(valid))


def _not_negative(variance: Linearized) -> Linearized:
    """Make a replicate's variance exactly 0 where it is left with one value, and only rounding."""
    exact = np.where(variance.replicates() == 0, -variance.values[:, None], variance.deviations)
    return replace(variance, deviations=exact)
