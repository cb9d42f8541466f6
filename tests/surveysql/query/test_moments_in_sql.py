"""Survey SQL's variances, covariances, correlations and geometric means."""

import numpy as np
import pytest
from score_oracle import combined
from score_samples import DESIGNS, MAIN_DESIGNS, opened, oracle_for
from servers import on_every_server
from support import assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import DataError, QueryError

pytestmark = pytest.mark.exhaustive


def aggregates(oracle, rows=True):
    """Each one's SQL, with its statistic, its estimator and the scale of its limits."""
    return {
        "var_pop(y)": ("variance", oracle.variance("y", rows, corrected=False), "log"),
        "var_samp(y)": ("variance", oracle.variance("y", rows), "log"),
        "variance(x)": ("variance", oracle.variance("x", rows), "log"),
        "stddev_pop(y)": ("std", oracle.std("y", rows, corrected=False), "log"),
        "stddev_samp(y)": ("std", oracle.std("y", rows), "log"),
        "stddev(x)": ("std", oracle.std("x", rows), "log"),
        "covar_pop(y, x)": ("covariance", oracle.covariance("y", "x", rows, False), "wald"),
        "covar_samp(y, x)": ("covariance", oracle.covariance("y", "x", rows), "wald"),
        "corr(y, x)": ("correlation", oracle.correlation("y", "x", rows), "fisher"),
        "geomean(y)": ("geometric_mean", oracle.geometric_mean("y", rows), "log"),
    }


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_an_aggregate_alone_has_its_methods_statistic_and_limits(kind):
    oracle = oracle_for(kind)
    asked = aggregates(oracle)
    with opened(kind) as survey:
        result = survey.query(f"SELECT {', '.join(asked)} FROM survey", test_value=0.5)
    expected = [
        {"variable": sql, "statistic": statistic, "deff": None}
        | oracle.counted(estimator, scale, test_value=0.5)
        for sql, (statistic, estimator, scale) in asked.items()
    ]
    assert_rows(rows_of(result), expected, rel=1e-7)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_filters_and_subtotals(kind):
    oracle = oracle_for(kind)
    select = ", ".join(f"{sql} FILTER (k > 1)" for sql in aggregates(oracle))
    with opened(kind) as survey:
        result = survey.query(f"SELECT g, {select} FROM survey WHERE keep GROUP BY ROLLUP (g)")
    chosen = oracle.having(keep=True) & (oracle.numbers("k") > 1)
    groups = {"u": oracle.having(g="u"), "v": oracle.having(g="v"), None: True}
    expected = [
        {"g": g, "grouping": int(g is None)} | oracle.counted(estimator, scale)
        for g, rows in groups.items()
        for _, estimator, scale in aggregates(oracle, chosen & rows).values()
    ]
    assert_rows(rows_of(result), expected, rel=1e-7)


def assert_arithmetic(survey, oracle):
    u, v = oracle.having(g="u"), oracle.having(g="v")
    asked = {
        "stddev_pop(y) / avg(y)": combined(
            np.divide, oracle.std("y", corrected=False), oracle.mean("y")
        ),
        "covar_samp(y, x) / var_samp(x)": combined(
            np.divide, oracle.covariance("y", "x"), oracle.variance("x")
        ),
        "corr(y, x) * corr(y, x)": combined(np.square, oracle.correlation("y", "x")),
        "geomean(y) FILTER (g = 'u') / geomean(y) FILTER (g = 'v')": combined(
            np.divide, oracle.geometric_mean("y", u), oracle.geometric_mean("y", v)
        ),
        "stddev(x) FILTER (g = 'u') - stddev(x)": combined(
            np.subtract, oracle.std("x", u), oracle.std("x")
        ),
    }
    result = survey.query(f"SELECT {', '.join(asked)} FROM survey")
    expected = [{"statistic": "expression"} | oracle.counted(each) for each in asked.values()]
    assert_rows(rows_of(result), expected, rel=1e-7)


@pytest.mark.parametrize("kind", DESIGNS)
def test_arithmetic(kind):
    with opened(kind) as survey:
        assert_arithmetic(survey, oracle_for(kind))


@on_every_server
def test_arithmetic_on_a_server(source):
    with opened("clusters", source) as survey:
        assert_arithmetic(survey, oracle_for("clusters"))


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_a_large_offset_changes_nothing_in_groups_or_their_subtotal(kind):
    oracle = oracle_for(kind)
    select = "var_pop(y + 1e10), covar_samp(y + 1e10, x - 1e10), 2 * stddev(y + 1e10)"
    with opened(kind) as survey:
        result = survey.query(f"SELECT {select} FROM survey GROUP BY ROLLUP (g)")
    expected = [
        oracle.row(estimator, scale)
        for rows in (oracle.having(g="u"), oracle.having(g="v"), True)
        for estimator, scale in (
            (oracle.variance("y", rows, corrected=False), "log"),
            (oracle.covariance("y", "x", rows), "wald"),
            (combined(lambda std: 2 * std, oracle.std("y", rows)), "wald"),
        )
    ]
    assert_rows(rows_of(result), expected, rel=1e-6)


def test_one_row_has_a_variance_only_without_the_factor():
    sql = "SELECT var_pop(y), var_samp(y), covar_pop(y, y), covar_samp(y, y) FROM survey"
    rows = rows_of(survey_of({"y": [4, None, None]}, weight=3).query(sql))
    assert [row["estimate"] for row in rows] == [0, None, 0, None]
    assert all(row["note"] for row in rows)


def test_geomean_needs_positive_values_among_its_own_rows():
    survey = survey_of({"dose": [2, 8, 0]}, weight=3)
    with refused(DataError, "dose"):
        survey.query("SELECT geomean(dose) FROM survey")
    row = only_row(survey.query("SELECT geomean(dose) FILTER (dose > 0) FROM survey"))
    assert row["estimate"] == pytest.approx(4)


@pytest.mark.parametrize("item", ["corr(y)", "stddev(y, y)", "var_pop(DISTINCT y)"])
def test_wrong_arguments_are_refused(item):
    with refused(QueryError):
        survey_of({"y": [1, 2]}, weight=3).query(f"SELECT {item} FROM survey")
