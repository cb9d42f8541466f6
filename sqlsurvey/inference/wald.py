"""The adjusted Wald test that several estimates are all 0."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints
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

    def __str__(self) -> str:
        degrees = f"{self.df1:.4g} and {self.df2:.4g} degrees of freedom"
        return f"Adjusted Wald F = {self.statistic:.4g} on {degrees}, p = {self.p:.3g}"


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


def wald_test(estimates: Floats, covariance: Floats, df: float, hypotheses: int) -> WaldTest:
    """F = W·(d − q + 1) / (d·q), where W = θᵀV⁻θ, q is the rank of V and d is `df`.

    `hypotheses` is how many of the estimates do not follow from the others.
    """
    from scipy.special import chdtrc, fdtrc

    se = np.sqrt(np.diag(covariance))
    if np.isnan(se).any() or not se.any():
        raise QueryError("Some of the estimates have no standard error, so there is no test.")
    varying = se > 0
    se, estimates = se[varying], estimates[varying]
    sizes, directions = np.linalg.eigh(covariance[np.ix_(varying, varying)] / np.outer(se, se))
    kept = sizes > _SINGULAR
    q = int(kept.sum())
    # Too few units also cap the rank, at the degrees of freedom.
    if q > df or (hypotheses > df and q == df):
        raise QueryError(
            f"A test of {max(q, hypotheses)} estimates takes as many degrees of freedom, but the "
            f"design has {df:g}. Test fewer at once."
        )
    wald = float((((estimates / se) @ directions[:, kept]) ** 2 / sizes[kept]).sum())
    if np.isinf(df):
        return WaldTest(wald / q, float(q), df, float(chdtrc(q, wald)))
    statistic = wald * (df - q + 1) / (df * q)
    return WaldTest(statistic, float(q), df - q + 1, float(fdtrc(q, df - q + 1, statistic)))
