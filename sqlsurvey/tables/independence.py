"""Rao and Scott's test that two categorical columns are independent."""

from dataclasses import dataclass

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.options import read_options
from sqlsurvey.estimation.run import Run
from sqlsurvey.reduction.dataset import Dataset
from sqlsurvey.rows.columns import one_column
from sqlsurvey.statistics.shares import Shares
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.tables.contrasts import MOST_ROWS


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


def independence(dataset: Dataset, a: object, b: object, where: object) -> Independence:
    scope, settings = read_options({"where": where})
    both = (one_column("a", a), one_column("b", b))
    names = f"{both[0].name} and {both[1].name}"
    cells = Shares(names, (Variable(needs=both),), both)
    with Run.open(dataset, scope, settings, [cells]) as run, run.reduced([cells]) as reduction:
        evaluation = cells.evaluate(reduction.totals)
        shape = [len(reduction.totals.levels[column].values) for column in both]
        counts = np.asarray(evaluation.columns["n_level"]).reshape(shape)
        chosen = np.arange(counts.size).reshape(shape)[counts.any(axis=1)][:, counts.any(axis=0)]
        if min(chosen.shape) < 2 or chosen.size > MOST_ROWS:
            raise QueryError(
                f"On the rows that have both, {names} have {chosen.shape[0]:,} and "
                f"{chosen.shape[1]:,} levels. The test takes two or more of each, and at most "
                f"{MOST_ROWS:,} cells."
            )
        method = run.method(reduction)
        [spread] = method.spreads([evaluation])
        variances = spread.components.sum(axis=0)[chosen.ravel()]
        known = not np.isnan(variances).any() and variances.any() and spread.df[0] > 0
        if not known:
            raise QueryError(f"The design gives no variance for the table of {names}, so no test.")
        covariance = method.covariance([(evaluation, chosen.ravel())])
    return _rao_scott(evaluation.values[chosen, 0], covariance, float(spread.df[0]))


def _rao_scott(shares: Floats, covariance: Floats, df: float) -> Independence:
    from scipy.linalg import helmert
    from scipy.special import fdtrc

    expected = np.outer(shares.sum(axis=1), shares.sum(axis=0))
    interactions = np.kron(helmert(shares.shape[0]), helmert(shares.shape[1])).T
    scaled = quotient(interactions, shares.reshape(-1, 1), 0)
    effects = np.linalg.lstsq(interactions.T @ scaled, scaled.T @ covariance @ scaled)[0]
    trace = np.trace(effects)
    if not (trace > 0 and shares.min() >= 0):
        raise QueryError("A cell's weight or the table's variance is not positive, so no test.")
    statistic = ((shares - expected) ** 2 / expected).sum() / trace
    df1 = trace**2 / (effects * effects.T).sum()
    # The F distribution with endless df2 is reached well before this.
    p = fdtrc(df1, min(df1 * df, 1e12), statistic)
    return Independence(float(statistic), float(df1), float(df1 * df), float(p))
