"""Covariances, contrasts and arithmetic of quantiles."""

import numpy as np
import pytest
from score_oracle import combined
from score_samples import DESIGNS, MAIN_DESIGNS, opened, oracle_for
from servers import on_every_server
from support import assert_rows, only_row, refused, rows_of

from sqlsurvey import QueryError

pytestmark = pytest.mark.exhaustive


def assert_a_gap_in_medians(survey, oracle):
    medians = survey.quantile("y", by="g", where="keep")
    parts = [oracle.quantile("y", 0.5, oracle.having(g=g, keep=True)) for g in "uv"]
    covariance = medians.covariance()
    assert covariance == pytest.approx(oracle.matrix(parts), rel=1e-7)
    assert np.diag(covariance) == pytest.approx([row["se"] ** 2 for row in rows_of(medians)])
    expected = oracle.row(combined(np.subtract, *parts), test_value=0)
    assert_rows(rows_of(medians.contrast({"gap": {"u": 1, "v": -1}})), [expected], rel=1e-7)


@pytest.mark.parametrize("kind", DESIGNS)
def test_a_gap_in_medians(kind):
    with opened(kind) as survey:
        assert_a_gap_in_medians(survey, oracle_for(kind))


@on_every_server
def test_a_gap_in_medians_on_a_server(source):
    with opened("clusters", source) as survey:
        assert_a_gap_in_medians(survey, oracle_for("clusters"))


@pytest.mark.parametrize("kind", [*MAIN_DESIGNS, "raked clusters"])
def test_arithmetic_with_filters_and_subtotals(kind):
    oracle = oracle_for(kind)
    sql = """
        SELECT quantile_disc(y, 0.7) / median(y), avg(y) - median(y),
            median(x) FILTER (k > 1) - median(y)
        FROM survey GROUP BY ROLLUP (g)
    """
    with opened(kind) as survey:
        result = survey.query(sql)
    expected = []
    for rows in (oracle.having(g="u"), oracle.having(g="v"), True):
        median, filtered = oracle.quantile("y", 0.5, rows), rows & (oracle.numbers("k") > 1)
        estimators = [
            combined(np.divide, oracle.quantile("y", 0.7, rows), median),
            combined(np.subtract, oracle.mean("y", rows), median),
            combined(np.subtract, oracle.quantile("x", 0.5, filtered), median),
        ]
        expected += [{"statistic": "expression"} | oracle.counted(each) for each in estimators]
    assert_rows(rows_of(result), expected, rel=1e-7)


def test_a_quantile_covaries_with_a_mean():
    oracle = oracle_for("two stages")
    with opened("two stages") as survey:
        covariance = survey.query("SELECT median(y), avg(x) FROM survey").covariance()
    expected = oracle.matrix([oracle.quantile("y", 0.5), oracle.mean("x")])
    assert expected[0, 1] > 0
    assert covariance == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kind", ["replicates", "raked replicates"])
def test_the_replicates_own_quantiles(kind):
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        result = survey.quantile("y", [0.25, 0.75], interval="replicate")
        covariance, spread = result.covariance(), result.contrast([-1, 1])
    low, high = (oracle.replicate_quantile("y", q) for q in (0.25, 0.75))
    assert covariance == pytest.approx(oracle.matrix([low, high]))
    assert_rows(rows_of(spread), [oracle.row(combined(np.subtract, high, low), test_value=0)])


def test_a_contrasts_key_ends_with_q():
    oracle = oracle_for("rows")
    with opened("rows") as survey:
        alone = survey.quantile("y", [0.25, 0.75], where="g = 'u'")
        several = survey.quantile(["x", "y"], [0.25, 0.75], by="g")
        results = [
            alone.contrast({"spread": {0.75: 1, 0.25: -1}}),
            several.contrast({"spread": {("u", "y", 0.75): 1, ("u", "y", 0.25): -1}}),
        ]
        with refused(QueryError, "0.5"):
            alone.contrast({"spread": {0.75: 1, 0.5: -1}})
    parts = (oracle.quantile("y", q, oracle.having(g="u")) for q in (0.75, 0.25))
    expected = {"variable": "spread", "statistic": "contrast"}
    expected |= oracle.row(combined(np.subtract, *parts))
    assert_rows([only_row(result) for result in results], [expected] * 2)


# The smallest value's lower limit lies beyond the sample, so its se is null. The share of rows up
# to the largest is always 1, so that share's se is 0.
@pytest.mark.parametrize("q", [0, 1])
@pytest.mark.parametrize("kind", ["clusters", "rows"])
def test_what_uses_a_quantile_with_no_score_has_no_se(kind, q):
    oracle = oracle_for(kind)
    y, inside = oracle.numbers("y"), oracle.valid("y")
    end, median = (oracle.value_at(y, share, inside, oracle.weight) for share in (q, 0.5))
    with opened(kind) as survey:
        contrasts = survey.quantile("y", [q, 0.5]).contrast(
            {"gap": {q: 1, 0.5: -1}, "median": {0.5: 1}}
        )
        arithmetic = survey.query(f"SELECT quantile_disc(y, {q}) - median(y) FROM survey")
    gap, unharmed = rows_of(contrasts)
    for row in (gap, only_row(arithmetic)):
        assert_rows([row], [{"estimate": end - median, "se": None, "ci_low": None}])
        assert row["note"]
    assert_rows([unharmed], [oracle.row(oracle.quantile("y", 0.5))])
