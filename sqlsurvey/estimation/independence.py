"""Test whether two categorical columns are independent."""

import numpy as np

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.fit import chosen
from sqlsurvey.core.options import read_options
from sqlsurvey.core.passes import run_together
from sqlsurvey.core.statistic import Plan
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.contrasts import MOST_ROWS
from sqlsurvey.estimation.run import Run
from sqlsurvey.inference.rao_scott import Independence, rao_scott
from sqlsurvey.rows.columns import one_column
from sqlsurvey.statistics.proportion import Proportion


def independence(dataset: Dataset, a: object, b: object, where: object, df: object) -> Independence:
    both = (one_column("a", a), one_column("b", b))
    names = f"{both[0].name} and {both[1].name}"
    table = Proportion(names, ValidRows(*both), both)
    with Run.open(dataset, Plan(*read_options({"where": where, "df": df}), [table])) as run:
        [fit] = run_together([table.fit(run.samples[0])])
        shape = [len(run.scanner.groups(both).levels(column).values) for column in both]
        counts = np.asarray(fit.columns["n_level"]).reshape(shape)
        cells = np.arange(counts.size).reshape(shape)[counts.any(axis=1)][:, counts.any(axis=0)]
        if min(cells.shape) < 2 or cells.size > MOST_ROWS:
            raise QueryError(
                f"On the rows that have both, {names} have {cells.shape[0]:,} and "
                f"{cells.shape[1]:,} levels. The test takes two or more of each, and at most "
                f"{MOST_ROWS:,} cells."
            )
        shares = chosen([(fit, cells.ravel())])
        [variance] = run.method.variances([shares])
        variances = variance.beyond_rounding.sum(axis=0)
        # Every cell's share rests on all the table's rows, so they have the same df.
        degrees = (
            variance.df[0] if isinstance(chosen_df := run.plan.settings.df, str) else chosen_df
        )
        if np.isnan(variances).any() or not variances.any() or degrees <= 0:
            raise QueryError(f"The design gives no variance for the table of {names}, so no test.")
        covariance = run.method.covariance(shares)
    return rao_scott(fit.estimates.values[cells], covariance, float(degrees))
