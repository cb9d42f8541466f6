"""The covariances of a result's rows. They take another reading of the data."""

from dataclasses import replace

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.fit import chosen
from sqlsurvey.core.passes import run_together
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.run import Run
from sqlsurvey.estimation.same_data import require_same_data
from sqlsurvey.estimation.shown import rows_of, shown_by_statistic
from sqlsurvey.inference.rubin import pooled_covariance

MOST_ROWS = 5_000
"""The most estimates that a full matrix of covariances is made for."""


def covariance(origin: Origin) -> Floats:
    """Rows by rows of a result. It is NaN where `se` is null."""
    shown, size = shown_by_statistic(origin), len(origin.order)
    if size > MOST_ROWS:
        raise QueryError(
            f"The result has {size:,} rows, and covariance takes at most {MOST_ROWS:,}. "
            "Ask for fewer domains, or use contrast."
        )
    if not shown:
        return np.zeros((0, 0))
    if copies := origin.copies():
        estimates = np.array([rows_of(copy).estimates.values for copy in copies])
        sampling = copies[: origin.dataset.sampling_variances]
        matrix = pooled_covariance(estimates, [covariance(copy) for copy in sampling])
        # A model's exp() was taken after pooling, and so its se differs a little from these.
        se = np.concatenate([one.variance.se for one in origin.estimated])[origin.order]
        scale = quotient(se, np.sqrt(np.diag(matrix)), 0)
        return np.asarray(matrix * np.outer(scale, scale))
    with Run.open(origin.dataset, origin.plan) as run:
        run_together([require_same_data(replace(run.samples[0], keys=()), origin, shown)])
        matrix = run.method.covariance(chosen([(s.estimated.fit, s.estimates) for s in shown]))
    se = np.concatenate([s.estimated.variance.se[s.estimates] for s in shown])
    # The variances were taken with more care for rounding, and the rest must agree with them.
    matrix = np.where(np.outer(se, se) == 0, 0, (matrix + matrix.T) / 2 + 0 * np.outer(se, se))
    np.fill_diagonal(matrix, se**2)
    order = np.argsort(np.concatenate([one.rows for one in shown]))
    return np.asarray(matrix[np.ix_(order, order)] + 0.0)
