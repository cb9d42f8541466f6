"""Test that several of a result's rows, or functions of them, are all 0."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, floats
from sqlsurvey.core.options import require_joint_df
from sqlsurvey.core.passes import run_together, together
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.covariance import covariance_of
from sqlsurvey.estimation.origin import Origin, fit_of_rows, least_df, values_of
from sqlsurvey.estimation.result import Result
from sqlsurvey.inference.rubin import pooled_test
from sqlsurvey.inference.wald import WaldTest, independent_rows, wald_test

Hypotheses = Callable[[Floats], tuple[Floats, Floats]]
"""From some estimates: the quantities that are tested, and their derivatives by the estimates."""


def as_they_are(values: Floats) -> tuple[Floats, Floats]:
    return values, np.eye(len(values))


def logarithms(values: Floats) -> tuple[Floats, Floats]:
    if not np.all(values > 0):
        raise QueryError("Some of the estimates are not positive, so no test on the log scale.")
    return np.log(values), np.diag(1 / values)


def joint_test(
    origin: Origin, rows: Ints, hypotheses: Hypotheses, df: float | None = None
) -> WaldTest:
    """The test of some of a result's rows. By default `df` is the fewest that any of them has."""
    return run_together([joint_test_of(origin, rows, hypotheses, df)])[0]


async def joint_test_of(
    origin: Origin, rows: Ints, hypotheses: Hypotheses, df: float | None = None
) -> WaldTest:
    """`joint_test`, from queries that are shared with other tests."""
    require_joint_df(origin.plan.settings.df)
    origin = replace(origin, order=origin.order[rows])
    copies = origin.copies() or [origin]
    tested, slopes = zip(*(hypotheses(values_of(copy)) for copy in copies), strict=True)
    sampling = copies[: max(origin.dataset.sampling_variances, 1)]
    matrices = await together(map(covariance_of, sampling))
    covariances = [one @ matrix @ one.T for one, matrix in zip(slopes, matrices, strict=False)]
    df = df or min(map(least_df, copies))
    if origin.imputations:
        pooled_df = least_df(origin) if len(rows) == 1 else None
        return pooled_test(np.array(tested), covariances, df, pooled_df)
    return wald_test(tested[0], covariances[0], df, len(tested[0]))


def require_testable(table: pa.Table) -> None:
    """Refuse a joint test of rows whose errors are not all known."""
    if not table.num_rows or table["se"].null_count:
        raise QueryError("Some of the rows have no standard error, so there is no test.")
    if (np.isnan(floats(table["moe"], np.nan)) & (floats(table["df"]) > 0)).any():
        raise QueryError(
            "Some of the rows take an estimate whose se is 0 by the luck of the draw, so there is "
            "no test. Leave its group out, or use independence."
        )


def test_every_row(result: Result, origin: Origin) -> WaldTest:
    """The test that every row is 0, or 1 if their limits are on the log scale."""
    require_joint_df(origin.plan.settings.df)
    table = result.report.table
    require_testable(table)
    rows, fit = np.arange(table.num_rows), fit_of_rows(origin)
    if fit.contrast_of:
        # Replicates would not show that the ratio 3 / 2 follows from 2 / 1 and 3 / 1.
        rows = independent_rows(fit.contrast_of[0])
    hypotheses = logarithms if result.report.interval == "log" else as_they_are
    test = joint_test(origin, rows, hypotheses)
    if result.has_exp and test.df1 < len(rows):  # A model's coefficients, or contrasts of them.
        raise QueryError(
            "Some of these estimates are too closely correlated to be tested together. Centre a "
            "predictor whose values are far from 0, as in I(year - 2000), or test fewer at once."
        )
    return test
