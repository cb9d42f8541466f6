"""The adjusted Wald test that several estimates are all 0."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.core.scores import Matrix
from sqlsurvey.errors import QueryError

_SINGULAR = 1e-10
"""An eigenvalue of the estimates' correlations that is below this is taken for 0."""


@dataclass(frozen=True)
class WaldTest:
    """An adjusted Wald F test. A small `p` is evidence against the hypothesis."""

    statistic: float
    df1: float
    df2: float
    p: float
    _NAME: ClassVar[str] = "Adjusted Wald"

    def __str__(self) -> str:
        degrees = f"{self.df1:.4g} and {self.df2:.4g} degrees of freedom"
        return f"{self._NAME} F = {self.statistic:.4g} on {degrees}, p = {self.p:.3g}"


def independent_rows(matrix: Matrix) -> Ints:
    """The rows that are no combination of those before them."""
    dense, kept = matrix[:, np.unique(matrix.indices)].toarray(), []
    dense /= np.maximum(np.linalg.norm(dense, axis=1, keepdims=True), 1e-300)
    for number, row in enumerate(dense):
        if (size := row @ row) > _SINGULAR**2:
            kept.append(number)
            later = dense[number + 1 :]
            later -= np.outer(later @ row / size, row)
    return np.array(kept, np.int64)


def whitening(covariance: Floats) -> Floats:
    """The matrix that turns estimates into as many independent ones as they hold, with se 1."""
    se = np.sqrt(np.diag(covariance))
    if np.isnan(se).any() or not se.any():
        raise QueryError("Some of the estimates have no standard error, so there is no test.")
    inverse = quotient(1, se, 0)
    sizes, directions = np.linalg.eigh(covariance * np.outer(inverse, inverse))
    kept = sizes > _SINGULAR
    return np.asarray(inverse[:, None] * directions[:, kept] / np.sqrt(sizes[kept]))


@np.errstate(divide="ignore", invalid="ignore")
def welch_df(variances: Floats, degrees: Floats) -> Floats:
    """Welch and Satterthwaite's degrees of freedom for sums, given as samples by sums.

    A sum with no variance, or an unknown one, has the fewest among its samples.
    """
    shares = variances / variances.sum(axis=0)
    df = 1 / np.where(shares > 0, shares**2 / degrees, 0).sum(axis=0)
    # Rounding gives a lone sample exactly its own degrees of freedom.
    return np.asarray(np.where(np.isnan(shares).any(axis=0), degrees.min(axis=0), df.round(9)))


def wald_test(estimates: Floats, covariance: Floats, df: float, hypotheses: int) -> WaldTest:
    """F = W·(d − q + 1) / (d·q), where W = θᵀV⁻θ, q is the rank of V and d is `df`.

    `hypotheses` is how many of the estimates do not follow from the others.
    """
    from scipy.special import chdtrc, fdtrc

    scale = whitening(covariance)
    q = scale.shape[1]
    # Too few units also cap the rank, at the degrees of freedom.
    if q > df or (hypotheses > df and q == df):
        raise QueryError(
            f"A test of {max(q, hypotheses)} estimates takes as many degrees of freedom, but the "
            f"design has {df:g}. Test fewer at once."
        )
    wald = float(((estimates @ scale) ** 2).sum())
    if np.isinf(df):
        return WaldTest(wald / q, float(q), df, float(chdtrc(q, wald)))
    statistic = wald * (df - q + 1) / (df * q)
    return WaldTest(statistic, float(q), df - q + 1, float(fdtrc(q, df - q + 1, statistic)))
