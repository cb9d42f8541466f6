"""Gaussian kernels, which stand in for a density where a score needs one."""

from math import pi, sqrt

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.safeguards import SQUARES_ROUNDING
from sqlsurvey.core.terms import Expression, Operand, ValidRows, product


async def bandwidth(sample: DomainSample, valid: ValidRows, y: Operand, near: Operand) -> Operand:
    """One pass: sd·N^(−1/5) in each domain, or NULL where y does not vary.

    `near` is any number near the values, which keeps the digits of their squares.
    """
    centered = Expression("{y} - {near}", y=y, near=near)
    terms = [valid.term("moment", value) for value in (centered, product(centered, centered))]
    totals = await sample.totals(plain=terms)
    size = totals.sum(valid.one)
    mean, squares = (quotient(totals.sum(term), size) for term in terms)
    varies = (squares - mean**2 > SQUARES_ROUNDING * squares) & (size > 0)
    variance: Floats = np.where(varies, squares - mean**2, np.nan)
    return sample.parameter("bandwidth", np.sqrt(variance) * np.where(varies, size, 1) ** -0.2)


def kernel(y: Operand, at: Operand, width: Operand) -> Expression:
    """A row's kernel. Its weighted mean is the density at that point."""
    u = Expression("({y} - {at}) / {width}", y=y, at=at, width=width)
    return Expression(
        "exp(-{u} * {u} / 2) / ({width} * {root})", u=u, width=width, root=sqrt(2 * pi)
    )


def up_to(y: Operand, cutoff: Operand) -> Expression:
    """1 where y is at most the cutoff, and 0 above it."""
    return Expression("CAST(CAST({y} <= {cutoff} AS INTEGER) AS DOUBLE)", y=y, cutoff=cutoff)
