"""Gaussian kernels on the log scale, which stand in for a density where a score needs one."""

from math import pi, sqrt

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.safeguards import SQUARES_ROUNDING
from sqlsurvey.core.terms import Expression, Operand, ValidRows, Weight


async def bandwidth(sample: DomainSample, valid: ValidRows, y: Operand, at: Operand) -> Operand:
    """One pass: sd·n^(−1/5) in each domain, or NULL where the positive values of y do not vary.

    sd is that of ln(y / at), so groups with their own `at` may each have their own currency.
    n is Kish's effective size, which the weights' scale does not change.
    """
    positive = valid.also(_where_positive("1", y, at))
    moments = (_where_positive(f"power(ln({{y}} / {{at}}), {k})", y, at) for k in (1, 2))
    terms = [*(positive.term("moment", one) for one in moments), positive.term("w", Weight())]
    totals = await sample.totals(without_scores=terms)
    size = totals.sum(positive.one)
    mean, squares, mean_weight = (quotient(totals.sum(term), size) for term in terms)
    varies = (squares - mean**2 > SQUARES_ROUNDING * squares) & (size > 0)
    variance: Floats = np.where(varies, squares - mean**2, np.nan)
    effective_size = np.where(varies, quotient(size, mean_weight), 1)
    return sample.parameter("bandwidth", np.sqrt(variance) * effective_size**-0.2)


def kernel(y: Operand, at: Operand, width: Operand) -> Expression:
    """A row's kernel, whose weighted mean is the density of y at `at`."""
    formula = "exp(-least(power(ln({y} / {at}) / {width}, 2) / 2, 150)) / ({width} * {at} * {root})"
    return _where_positive(formula, y, at, width=width, root=sqrt(2 * pi))


def up_to(y: Operand, cutoff: Operand) -> Expression:
    """1 where y is at most the cutoff, and 0 above it."""
    return Expression("CAST(CAST({y} <= {cutoff} AS INTEGER) AS DOUBLE)", y=y, cutoff=cutoff)


def _where_positive(formula: str, y: Operand, at: Operand, **others: Operand) -> Expression:
    """A formula's value where y and `at` have logarithms. Other rows add nothing to a total."""
    return Expression(
        f"CASE WHEN {{y}} > 0 AND {{at}} > 0 THEN {formula} END", y=y, at=at, **others
    )
