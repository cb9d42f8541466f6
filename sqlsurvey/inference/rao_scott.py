"""Rao and Scott's test that two categorical columns are independent."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.errors import QueryError


@dataclass(frozen=True)
class Independence:
    """The second-order F test. A small `p` is evidence that the columns are associated."""

    statistic: float
    df1: float
    df2: float
    p: float

    def __str__(self) -> str:
        degrees = f"{self.df1:.4g} and {self.df2:.4g} degrees of freedom"
        return f"Rao-Scott F = {self.statistic:.4g} on {degrees}, p = {self.p:.3g}"


def rao_scott(shares: Floats, covariance: Floats, df: float) -> Independence:
    """The test, given a table's shares, their covariances and the design's degrees of freedom."""
    from scipy.linalg import helmert
    from scipy.special import fdtrc

    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    contrasts = np.kron(helmert(shares.shape[0]), helmert(shares.shape[1])).T
    scaled = quotient(contrasts, shares.reshape(-1, 1), 0)
    effects = np.linalg.lstsq(contrasts.T @ scaled, scaled.T @ covariance @ scaled)[0]
    trace = np.trace(effects)
    if not (trace > 0 and shares.min() >= 0):
        raise QueryError("A cell's weight or the table's variance is not positive, so no test.")
    statistic = ((shares - expected) ** 2 / expected).sum() / trace
    df1 = trace**2 / (effects * effects.T).sum()
    # The F distribution with infinite df2 is reached well before this.
    p = fdtrc(df1, min(df1 * df, 1e12), statistic)
    return Independence(float(statistic), float(df1), float(df1 * df), float(p))


def interactions(shape: tuple[int, ...], shares: Floats) -> tuple[Floats, Floats]:
    """A table's log odds ratios, which are 0 under independence, and their derivatives."""
    contrasts = np.kron(*(np.diff(np.eye(size), axis=0) for size in shape))
    return contrasts @ np.log(shares), np.asarray(contrasts / shares)


def departures(shape: tuple[int, ...], shares: Floats) -> tuple[Floats, Floats]:
    """For a table with an empty cell: the shares less the products of their margins."""
    table = shares.reshape(shape)
    rows, columns = (np.eye(size)[:-1] for size in shape)
    of_rows, of_columns = (
        (rows @ table.sum(axis=1))[:, None],
        (columns @ table.sum(axis=0))[:, None],
    )
    slopes = np.kron(rows, columns - of_columns) - np.kron(of_rows + 0 * rows, columns)
    return (table[:-1, :-1] - of_rows * of_columns.T).ravel(), np.asarray(slopes)
