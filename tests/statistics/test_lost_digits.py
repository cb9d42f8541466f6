"""Standard errors keep five digits where large values cancel, or else are null with a note.

`t0` and `t1` are timestamps that spread over a year and lie minutes apart. The expected figures
come from their exact difference, or from exact fractions.
"""

from fractions import Fraction

import numpy as np
import pytest
from score_samples import MAIN_DESIGNS, TABLE, opened, oracle_for
from servers import on_every_server
from support import assert_rows, only_row, rows_of, survey_of

from sqlsurvey import Replicates

pytestmark = pytest.mark.exhaustive


FIVE_DIGITS = 1e-5
WAIT = np.subtract(TABLE["t1"], TABLE["t0"]).astype(float)
POPULATION = 3300
KNOWN_TOTAL = POPULATION * 1_715_000_000


def figures(oracle, estimator):
    row = oracle.row(estimator)
    return {name: row[name] for name in ("estimate", "se")}


@pytest.mark.parametrize("kind", [*MAIN_DESIGNS, "two stages", "poisson", "post-stratified rows"])
def test_a_difference_of_means(kind):
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        results = [
            survey.query("SELECT avg(t1) - avg(t0) FROM survey"),
            survey.mean(["t1", "t0"]).contrast([1, -1]),
        ]
    expected = [figures(oracle, oracle.mean(WAIT))] * 2
    assert_rows([only_row(result) for result in results], expected, rel=FIVE_DIGITS)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_differences_within_groups(kind):
    oracle = oracle_for(kind)
    sql = "SELECT avg(t1) - avg(t0), sum(t1) - sum(t0) FROM survey GROUP BY ROLLUP (g)"
    with opened(kind) as survey:
        result = survey.query(sql)
    expected = [
        figures(oracle, estimator(WAIT, rows))
        for rows in (oracle.having(g="u"), oracle.having(g="v"), True)
        for estimator in (oracle.mean, oracle.total)
    ]
    assert_rows(rows_of(result), expected, rel=FIVE_DIGITS)


@on_every_server
def test_a_difference_of_means_on_a_server(source):
    oracle = oracle_for("rows")
    with opened("rows", source) as survey:
        result = survey.query("SELECT avg(t1) - avg(t0) FROM survey")
    assert_rows(rows_of(result), [figures(oracle, oracle.mean(WAIT))], rel=FIVE_DIGITS)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_the_difference_estimator(kind):
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        row = only_row(survey.assisted_total("t1", "t0", KNOWN_TOTAL, model="difference"))
    expected = oracle.row(oracle.total(WAIT))
    assert row["estimate"] - KNOWN_TOTAL == pytest.approx(expected["estimate"], rel=FIVE_DIGITS)
    assert row["se"] == pytest.approx(expected["se"], rel=FIVE_DIGITS)


def exact_line(weights):
    """The intercept and slope of the weighted regression of `t1` on `t0`."""
    rows = list(zip(map(Fraction, weights), TABLE["t0"], TABLE["t1"], strict=True))
    size = sum(w for w, _, _ in rows)
    x_mean, y_mean = sum(w * x for w, x, _ in rows) / size, sum(w * y for w, _, y in rows) / size
    slope = sum(w * (x - x_mean) * y for w, x, y in rows)
    slope /= sum(w * (x - x_mean) ** 2 for w, x, _ in rows)
    return y_mean - slope * x_mean, slope


def regression_beyond_known_total(weights):
    intercept, slope = exact_line(weights)
    return float(POPULATION * intercept + (slope - 1) * KNOWN_TOTAL)


@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_the_regression_estimator(kind):
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        row = only_row(
            survey.assisted_total(
                "t1", "t0", KNOWN_TOTAL, model="regression", population=POPULATION
            )
        )
    intercept, slope = exact_line(oracle.weight)
    pairs = zip(TABLE["t0"], TABLE["t1"], strict=True)
    residuals = np.array([float(y - intercept - slope * x) for x, y in pairs])
    variance = oracle.design.spread(residuals, oracle.weight > 0, regression_beyond_known_total)
    expected = regression_beyond_known_total(oracle.weight), np.sqrt(variance)
    assert (row["estimate"] - KNOWN_TOTAL, row["se"]) == pytest.approx(expected, rel=FIVE_DIGITS)


@pytest.mark.parametrize("kind", ["post-stratified rows", "raked clusters", "raked replicates"])
def test_a_calibrated_total_of_large_values(kind):
    # The weights add up to a known number, so a constant adds nothing to the variance.
    oracle = oracle_for(kind)
    with opened(kind) as survey:
        result = survey.total("score + 1e9")
    expected = figures(oracle, oracle.total("score"))
    expected["estimate"] += 1e9 * POPULATION
    assert_rows(rows_of(result), [expected], rel=FIVE_DIGITS)


@pytest.mark.parametrize(("function", "method"), [("sqrt", "std"), ("", "variance")])
@pytest.mark.parametrize("kind", MAIN_DESIGNS)
def test_arithmetic_that_leaves_no_digits_is_null_with_a_note(kind, function, method):
    oracle = oracle_for(kind)
    select = ", ".join(f"{function}(avg({x} * {x}) - avg({x}) ^ 2)" for x in ("k", "(k + 1e9)"))
    with opened(kind) as survey:
        kept, lost = rows_of(survey.query(f"SELECT {select} FROM survey"))
    assert_rows([kept], [oracle.row(getattr(oracle, method)("k", corrected=False))])
    assert_rows([lost], [dict.fromkeys(["estimate", "se", "ci_low", "ci_high"])])
    assert lost["note"]


def test_a_calibrated_difference_of_large_totals_keeps_its_error():
    random, rows = np.random.default_rng(0), np.arange(2000)
    start, gap = random.integers(0, 400, 2000) + 1.7e12, random.integers(0, 30, 2000)
    weights, half, cluster = random.uniform(5, 20, 2000), rows % 2, rows // 10
    table = {"w": weights, "c": cluster, "b": half, "t0": start, "t1": start + gap}
    survey = survey_of(table, weight="w", cluster="c").poststratify("b", {0: 12e3, 1: 13e3})
    sums = np.bincount(half, weights)
    residuals = gap - (np.bincount(half, weights * gap) / sums)[half]
    totals = np.bincount(cluster, weights * ([12e3, 13e3] / sums)[half] * residuals)
    found = only_row(survey.total(["t1", "t0"]).contrast([1, -1]))
    assert found["se"] == pytest.approx((200 * totals.var(ddof=1)) ** 0.5, rel=1e-5)


@pytest.mark.parametrize("level", ["1e10", "1e11", "1.7e12"])
def test_a_root_does_not_hide_that_no_digits_are_left(level):
    survey = survey_of({"y": np.random.default_rng(0).integers(0, 400, 240)}, weight=5)
    sql = f"SELECT sqrt(avg((y + {level}) ^ 2) - avg(y + {level}) ^ 2) FROM survey"
    row = only_row(survey.query(sql))
    assert (row["estimate"], row["se"]) == (None, None)
    assert "no digits" in row["note"]


@pytest.mark.filterwarnings("error")
def test_an_estimate_too_large_to_square_has_no_error_and_says_so():
    table = {"y": [200, 210, 205], "w": [5] * 3, "r1": [0, 7, 8], "r2": [8, 0, 7]}
    survey = survey_of(table, weight="w", replicates=Replicates(r"r\d", "jk1"))
    row = only_row(survey.query("SELECT exp(3 * avg(y)) FROM survey"))
    assert row["se"] is None
    assert "too large" in row["note"]


def test_only_what_the_known_totals_fix_says_that_they_do():
    table = {"b": [0, 1] * 6, "g": list("uuuuvvvvvvvv"), "w": range(3, 15)}
    survey = survey_of(table, weight="w").poststratify("b", {0: 50, 1: 60})
    assert ["known totals" in row["note"] for row in rows_of(survey.count(by="b"))] == [True] * 2
    assert not any("known totals" in row["note"] for row in rows_of(survey.proportion("g", by="g")))
