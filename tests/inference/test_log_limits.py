"""`interval="log"`: limits and tests on the scale of the estimate's logarithm."""

import numpy as np
import pytest
from score_oracle import combined
from score_samples import MAIN_DESIGNS, opened, oracle_for
from support import assert_rows, only_row, refused, rows_of

from sqlsurvey import QueryError


@pytest.fixture
def survey():
    with opened("clusters") as survey:
        yield survey


@pytest.mark.parametrize("kind", [*MAIN_DESIGNS, "raked clusters"])
def test_limits_and_tests(kind):
    oracle = oracle_for(kind)
    kept = oracle.having(keep=True)
    both = oracle.valid("y", "x", rows=kept)
    ratio = combined(np.divide, oracle.total("y", both), oracle.total("x", both))
    calls = [
        ("count", [], oracle.total(np.ones(len(kept)), kept), 2500),
        ("total", ["y"], oracle.total("y", kept), 50_000),
        # Some of these values are negative, which only the estimate may not be.
        ("mean", ["y - 12"], oracle.mean(oracle.numbers("y") - 12, kept), 10),
        ("ratio", ["y", "x"], ratio, 0.5),
    ]
    with opened(kind) as survey:
        for method, variables, estimator, value in calls:
            options = {"confidence": 0.9, "test_value": value}
            result = getattr(survey, method)(*variables, where="keep", interval="log", **options)
            expected = {"statistic": method} | oracle.counted(estimator, "log", **options)
            assert_rows(rows_of(result), [expected], rel=1e-7)


def test_a_query(survey):
    oracle = oracle_for("clusters")
    sql = "SELECT sum(y), avg(y) / avg(x), stddev(y) FROM survey"
    ratio = combined(np.divide, oracle.mean("y"), oracle.mean("x"))
    estimators = oracle.total("y"), ratio, oracle.std("y")
    expected = [oracle.row(each, "log", test_value=2) for each in estimators]
    assert_rows(rows_of(survey.query(sql, interval="log", test_value=2)), expected, rel=1e-7)


def test_a_contrast_is_tested_against_1(survey):
    oracle = oracle_for("clusters")
    means = [oracle.mean("y", oracle.having(g=g)) for g in "uv"]
    estimator = combined(lambda u, v: 2 * u - v, *means)
    result = survey.mean("y", by="g").contrast([2, -1], interval="log")
    assert_rows(rows_of(result), [oracle.row(estimator, "log", test_value=1)], rel=1e-7)
    # The contrast does not inherit its rows' interval.
    result = survey.mean("y", by="g", interval="log").contrast([2, -1])
    assert_rows(rows_of(result), [oracle.row(estimator, test_value=0)], rel=1e-7)


def test_the_design_effect_does_not_depend_on_the_interval(survey):
    [expected] = oracle_for("clusters").design.estimate("total", "y")
    assert only_row(survey.total("y", interval="log"))["deff"] == pytest.approx(expected["deff"])


def test_an_estimate_that_is_not_positive_has_no_limits_and_no_test(survey):
    oracle = oracle_for("clusters")
    negative = oracle.row(oracle.total(-oracle.numbers("y")))
    rows = rows_of(survey.total(["-y", "0 * y"], interval="log", test_value=1))
    rows += rows_of(survey.total("y").contrast([-1], interval="log"))
    kept = {name: negative[name] for name in ("estimate", "se")}
    null = dict.fromkeys(["ci_low", "ci_high", "t", "p"])
    assert_rows(rows, [kept | null, {"estimate": 0} | null, kept | null])
    assert all(row["note"] for row in rows)


@pytest.mark.parametrize(
    "call",
    [
        lambda s, interval: s.count(interval=interval),
        lambda s, interval: s.total("y", interval=interval),
        lambda s, interval: s.mean("y", interval=interval),
        lambda s, interval: s.ratio("y", "x", interval=interval),
        lambda s, interval: s.query("SELECT sum(y) FROM survey", interval=interval),
        lambda s, interval: s.total("y").contrast([1], interval=interval),
    ],
)
def test_an_unknown_interval_is_refused_with_the_choices(survey, call):
    with refused(QueryError, "wald", "'log'"):
        call(survey, "exact")
