"""Contrasts' keys, later requests, limits and refusals."""

import json

import duckdb
import numpy as np
import pytest
from support import ROOT, assert_rows, design_from, only_row, refused, rows_of, survey_of

from sqlsurvey import DataError, Design, QueryError, Survey

FROM_R = json.loads((ROOT / "tests" / "statistics" / "afterwards.json").read_text("utf-8"))
TABLE = {
    "g": ["a", "a", "b", "b", None, None],
    "k": [1.0, 10.0, 2.0, 1.0, 1.0, 1.0],
    "y": [1, 3, 5, 9, 10, 14],
}


@pytest.fixture(scope="module")
def survey():
    """Each row is there twice, so that no domain is one unit."""
    with survey_of({name: values * 2 for name, values in TABLE.items()}, weight=5) as survey:
        yield survey


@pytest.mark.parametrize("case", FROM_R, ids=lambda case: case["id"])
def test_later_requests_agree_with_r(case):
    with Survey(ROOT / case["source"], design_from(case["design"])) as survey:
        means = survey.mean("api00", by="stype")
        assert means.covariance() == pytest.approx(np.array(case["covariance"]), rel=1e-9, abs=1e-9)
        assert_rows(rows_of(means.contrast({"gap": {"E": 1, "M": -1}})), case["gap"])
        assert vars(survey.independence("stype", "awards")) == pytest.approx(case["independence"])


@pytest.mark.parametrize(
    ("call", "coefficients", "estimate"),
    [
        (lambda s: s.mean("y", by="g"), {None: 1, "a": -1}, 10),
        (lambda s: s.total("y", by="k"), {1: 1, 10.0: -1}, 310),
        (lambda s: s.mean(["y", "k"]), {"y": 1, "k": -3}, -1),
        (lambda s: s.describe("y", by="g"), {("b", "total"): 1, ("a", "mean"): -1}, 138),
        (lambda s: s.proportion("k", by="g"), {("a", "10"): 1, ("b", 1): -2}, -0.5),
        (lambda s: s.proportion("y > 1"), {True: 3, "false": -3}, 2),
        (
            lambda s: s.query("SELECT avg(y) FROM survey GROUP BY ROLLUP (g) ORDER BY 1 DESC"),
            {(None, 0): 1, (None, 1): -1},
            5,
        ),
        (
            lambda s: s.query("SELECT sum(y) AS t, median(y) FROM survey GROUP BY ROLLUP (g)"),
            {(None, 1, "t"): 1, ("a", "t"): -1},
            380,
        ),
    ],
)
def test_a_contrast_finds_its_rows_by_key(survey, call, coefficients, estimate):
    row = only_row(call(survey).contrast({"gap": coefficients}))
    assert (row["variable"], row["statistic"], row["deff"]) == ("gap", "contrast", None)
    assert (row["estimate"], row["t"]) == pytest.approx((estimate, estimate / row["se"]))


def test_later_requests_follow_a_querys_order(survey):
    whole = survey.mean("y", by="k").covariance()
    some = survey.query("SELECT avg(y) FROM survey GROUP BY k ORDER BY k < 2, k LIMIT 2 OFFSET 1")
    assert some.covariance() == pytest.approx(whole[np.ix_([2, 0], [2, 0])])
    assert only_row(some.contrast([1, -1]))["estimate"] == pytest.approx(3 - 8.5)


def test_contrasts_can_be_contrasted(survey):
    means = survey.mean("y", by="g")
    gaps = means.contrast({"one": {"b": 1, "a": -1}, "two": {None: 1, "a": -1}})
    twice, once = (
        only_row(gaps.contrast({"two": 1, "one": -1})),
        only_row(means.contrast([0, -1, 1])),
    )
    assert (twice["estimate"], twice["se"]) == pytest.approx((5, once["se"]))


def test_bad_coefficients_are_refused(survey):
    means = survey.mean("y", by="g")
    for coefficients, phrase in [
        ({"gap": {"c": 1}}, "'c'"),
        ({"gap": {("a", "y"): 1}}, "like 'a'"),
        ({"gap": {"a": float("nan")}}, "finite"),
        ({"gap": {}}, "is 0"),
        ([1, -1], "3 rows"),
        ([0, 0, 0], "is 0"),
        ("a - b", "dict"),
        ({}, "dict"),
    ]:
        with refused(QueryError, phrase):
            means.contrast(coefficients)


@pytest.mark.parametrize(
    "changed", ["('a', 1), ('a', 2), ('b', 9)", "('a', 1), ('b', 4), ('c', 2)"]
)
def test_changed_data_is_noticed(tmp_path, changed):
    def write(rows):
        duckdb.sql(f"FROM (VALUES {rows}) AS t(g, y)").write_parquet(str(path))

    path = tmp_path / "rows.parquet"
    write("('a', 1), ('a', 2), ('b', 4)")
    with Survey(path, Design(weight=10)) as survey:
        means = survey.mean("y", by="g")
        write(changed)
        with refused(DataError, "changed"):
            means.covariance()
        with refused(DataError, "changed"):
            means.contrast([1, -1])


def test_endless_tables_are_refused():
    with survey_of({"id": range(5001)}, weight=10) as survey:
        totals = survey.total("id", by="id")
        with refused(QueryError, "5,001 rows", "contrast"):
            totals.covariance()
        assert only_row(totals.contrast({5000: 1, 1: -1}))["estimate"] == 49_990
        with refused(QueryError, "25,010,001 cells"):
            survey.proportion("id", by="id")


def test_levels_are_text_in_their_own_order(survey):
    rows = rows_of(survey.proportion("k"))
    assert [(row["level"], row["n_level"]) for row in rows] == [("1", 8), ("2", 2), ("10", 2)]


def test_a_quantile_is_exact_where_the_weight_just_reaches_q():
    rows = rows_of(survey_of({"y": range(1, 11)}, weight=0.1).quantile("y", [0.7, 0.3, 1]))
    assert [(row["q"], row["estimate"]) for row in rows] == [(0.3, 3), (0.7, 7), (1, 10)]


@pytest.mark.parametrize(
    ("call", "phrase"),
    [
        (lambda s: s.mean("y", interval="logit"), "0 and 1"),
        (lambda s: s.proportion("g", interval="exact"), "wilson"),
        (lambda s: s.mean("y", standardize=("g", {"a": 1})), "'b'"),
        (lambda s: s.mean("y", standardize=("g", {"a": 2, "b": -1})), "shares or counts"),
        (lambda s: s.quantile("y", 50), "from 0 to 1"),
        (lambda s: s.quantile("y", interval="replicate"), "replicates"),
        (lambda s: s.independence("g", "y > 0"), "two or more"),
    ],
)
def test_bad_arguments_are_refused(survey, call, phrase):
    with refused(QueryError, phrase):
        call(survey)


def test_a_contrast_notices_a_renamed_domain(tmp_path):
    (path := tmp_path / "rows.csv").write_text("g,y\na,1\na,2\nb,4\nb,6\n")
    result = Survey(path, Design(5)).mean("y", by="g")
    path.write_text("g,y\naa,1\naa,2\nb,4\nb,6\n")
    with pytest.raises(DataError, match="changed"):
        result.contrast({"a": 1, "b": -1})
