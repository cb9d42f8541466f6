"""The ratio, difference and regression estimators agree with their textbook formulas."""

import numpy as np
import pyarrow.csv
import pytest
from oracle_weights import oracle_of
from support import PUBLIC, assert_rows, design_from, only_row, refused, rows_of, survey_of

from sqlsurvey import QueryError, Survey

TABLE = pyarrow.csv.read_csv(PUBLIC / "apiclus1_jk1.csv")
X, N = 3914069, 6194
DESIGNS = {
    "clusters": {"weight": "w", "stages": [{"cluster": "dnum", "population": 757}]},
    "rows": {"weight": "w", "stages": [{"strata": "stype"}]},
    "jk1": {"weight": "w", "stages": [{}], "replicates": {"columns": r"rep\d+", "method": "jk1"}},
}


def textbook(model, w, y, x):
    """The total, and the scores whose total has its variance."""
    if model == "ratio":
        ratio = w @ y / (w @ x)
        return X * ratio, X * (y - ratio * x) / (w @ x)
    if model == "difference":
        return X + w @ (y - x), y - x
    slope, intercept = np.polyfit(x, y, 1, w=np.sqrt(w))
    return N * intercept + slope * X, y - intercept - slope * x


@pytest.mark.parametrize("model", ["ratio", "difference", "regression"])
@pytest.mark.parametrize("design", DESIGNS)
def test_assisted_estimates(design, model):
    oracle = oracle_of(TABLE.to_pydict(), DESIGNS[design])
    y, x = oracle.numbers("api00"), oracle.numbers("api99")
    total, scores = textbook(model, oracle.weight, y, x)
    se = oracle.spread(scores, oracle.kept, lambda w: textbook(model, w, y, x)[0]) ** 0.5
    survey = Survey(TABLE, design_from(DESIGNS[design]))
    for method, size in ((survey.assisted_total, 1), (survey.assisted_mean, N)):
        result = method("api00", "api99", X, model=model, population=N)
        assert_rows(rows_of(result), [{"estimate": total / size, "se": se / size, "n": 183}])


@pytest.mark.parametrize("design", DESIGNS)
def test_adding_a_billion_leaves_the_regressions_error(design):
    survey = Survey(TABLE, design_from(DESIGNS[design]))
    plain, *shifted = (
        only_row(survey.assisted_mean(y, x, known, model="regression", population=N))["se"]
        for y, x, known in [
            ("api00", "api99", X),
            ("api00 + 1e9", "api99", X),
            ("api00", "api99 + 1e9", X + 1e9 * N),
        ]
    )
    assert shifted == pytest.approx([plain, plain], rel=1e-6)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_line_that_fits_exactly_has_no_error(design):
    survey = Survey(TABLE, design_from(DESIGNS[design]))
    row = only_row(
        survey.assisted_total("7 + api99 / 3", "api99", X, model="regression", population=N)
    )
    assert (row["estimate"], row["se"]) == (pytest.approx(7 * N + X / 3), 0)


@pytest.mark.parametrize(("model", "x"), [("regression", "3"), ("ratio", "0")])
def test_an_x_that_cannot_help_gives_no_estimate(model, x):
    survey = survey_of({"y": [1, 2, 4]}, weight=5)
    row = only_row(survey.assisted_total("y", x, 40, model=model, population=15))
    assert (row["estimate"], row["se"]) == (None, None)
    assert "x " in row["note"]


@pytest.mark.parametrize(
    ("method", "options", "phrase"),
    [
        ("assisted_total", {"model": "regression"}, "population"),
        ("assisted_mean", {}, "population"),
        ("assisted_total", {"population": 0}, "positive"),
        ("assisted_total", {"model": "greg"}, "difference"),
        ("assisted_total", {"x_total": "9"}, "x_total"),
        ("assisted_total", {"by": "x"}, "by"),
        ("assisted_total", {"where": "x > 1"}, "where"),
        ("assisted_total", {"y": ["y", "x"]}, "one"),
    ],
)
def test_refusals(method, options, phrase):
    survey = survey_of({"y": [1, 2], "x": [1, 3]}, weight=5)
    with refused(QueryError, phrase):
        getattr(survey, method)(**{"y": "y", "x": "x", "x_total": 9, "model": "ratio"} | options)
