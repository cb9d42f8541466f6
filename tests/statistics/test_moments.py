"""Variances, standard deviations, correlations and geometric means."""

import json
import math

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from score_oracle import ScoreOracle, combined
from score_samples import DESIGNS, MAIN_DESIGNS, opened, oracle_for
from servers import on_every_engine, on_every_server
from support import ROOT, assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import DataError, Design, QueryError, Survey

pytestmark = pytest.mark.exhaustive


# Each method's variables, the scale of its limits, and a value to test.
METHODS = {
    "variance": (["y"], "log", 150),
    "std": (["y"], "log", 12),
    "correlation": (["y", "x"], "fisher", 0.5),
    "geometric_mean": (["y"], "log", 18),
}
FROM_R = [
    case
    for case in json.loads((ROOT / "tests" / "reference" / "moments.json").read_text("utf-8"))
    if case["method"] in METHODS
]


@pytest.mark.parametrize("case", FROM_R, ids=lambda case: case["id"])
def test_the_oracle_agrees_with_r(case):
    table = pyarrow.csv.read_csv(ROOT / case["source"]).to_pydict()
    oracle = ScoreOracle(table, case["design"], case.get("calibrate"))
    estimator, scale = getattr(oracle, case["method"]), METHODS[case["method"]][1]
    options = dict(case["options"])
    by = options.pop("by", None)
    rows = []
    for stored in case["rows"]:
        key = {by: stored[by]} if by else {}
        domain = oracle.having(**key) if by else True
        rows.append(key | oracle.counted(estimator(*case["arguments"], domain), scale, **options))
    assert_rows(rows, case["rows"])


def assert_the_oracles(survey, oracle, method):
    names, scale, value = METHODS[method]
    result = getattr(survey, method)(*names, by="side", where="keep", test_value=value)
    labels = {"variable": ", ".join(names), "statistic": method, "deff": None, "deft": None}
    expected = []
    for side in ("left", "right"):
        estimator = getattr(oracle, method)(*names, oracle.having(side=side, keep=True))
        expected.append(
            labels | {"side": side} | oracle.counted(estimator, scale, test_value=value)
        )
    assert_rows(rows_of(result), expected, rel=1e-7)


@pytest.mark.parametrize("kind", DESIGNS)
def test_every_design(kind):
    with opened(kind) as survey:
        for method in METHODS:
            assert_the_oracles(survey, oracle_for(kind), method)


@on_every_server
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("rows", "variance"),
        ("two stages", "correlation"),
        ("replicates", "std"),
        ("post-stratified rows", "geometric_mean"),
    ],
)
def test_on_a_server(source, kind, method):
    with opened(kind, source) as survey:
        assert_the_oracles(survey, oracle_for(kind), method)


@on_every_engine
def test_a_variance_worked_by_hand(source):
    # The mean is 4, and the squares about it are 9, 1 and 4, whose weighted mean is 4.5. With
    # the factor 3/2, the rows' weighted scores are 27/16, -21/16 and -6/16.
    table = {"w": [1, 1, 2], "y": [1, 3, 6]}
    row = only_row(Survey(source(pa.table(table)), Design("w")).variance("y"))
    se = math.sqrt(1.5 * (27**2 + 21**2 + 6**2)) / 16
    assert_rows([row], [{"estimate": 6.75, "se": se, "n": 3}])


@pytest.mark.parametrize("listwise", [False, True])
@pytest.mark.parametrize("method", ["variance", "std", "geometric_mean"])
def test_each_variable_has_its_own_rows_unless_listwise(method, listwise):
    oracle, options = oracle_for("two stages"), {"confidence": 0.8, "df": "domain"}
    with opened("two stages") as survey:
        result = getattr(survey, method)(["y", "x"], listwise=listwise, **options)
    rows = oracle.valid("y", "x") if listwise else True
    expected = [
        {"variable": y}
        | oracle.counted(getattr(oracle, method)(y, rows), METHODS[method][1], **options)
        for y in "yx"
    ]
    assert_rows(rows_of(result), expected)


@pytest.mark.parametrize("listwise", [False, True])
def test_every_a_goes_with_every_b_on_the_rows_that_have_both(listwise):
    oracle = oracle_for("clusters")
    with opened("clusters") as survey:
        result = survey.correlation(["y", "k"], ["x", "score"], listwise=listwise, df=math.inf)
    rows = oracle.valid("y", "x") if listwise else True
    expected = [
        {"variable": f"{a}, {b}"}
        | oracle.counted(oracle.correlation(a, b, rows), "fisher", df=math.inf)
        for a in ("y", "k")
        for b in ("x", "score")
    ]
    assert_rows(rows_of(result), expected)


@pytest.mark.parametrize("kind", [*MAIN_DESIGNS, "raked clusters"])
@pytest.mark.parametrize("method", ["variance", "std", "correlation"])
def test_a_large_offset_changes_nothing(kind, method):
    oracle, (names, scale, _) = oracle_for(kind), METHODS[method]
    # The domains lie far apart too, so no one centre suits both.
    shifted = [f"{name} + if(g = 'u', 1e10, -1e10)" for name in names]
    with opened(kind) as survey:
        result = getattr(survey, method)(*shifted, by="g")
    estimators = (getattr(oracle, method)(*names, oracle.having(g=g)) for g in "uv")
    assert_rows(rows_of(result), [oracle.row(each, scale) for each in estimators], rel=1e-6)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("variance", "rows"),
        ("std", "raked clusters"),
        ("correlation", "replicates"),
        ("geometric_mean", "yates-grundy"),
    ],
)
def test_covariances_and_contrasts(method, kind):
    oracle, names = oracle_for(kind), METHODS[method][0]
    with opened(kind) as survey:
        result = getattr(survey, method)(*names, by="g")
        covariance, gap = result.covariance(), result.contrast({"gap": {"u": 1, "v": -1}})
    parts = [getattr(oracle, method)(*names, oracle.having(g=g)) for g in "uv"]
    assert covariance == pytest.approx(oracle.matrix(parts), rel=1e-7, abs=1e-12)
    # A contrast has symmetric limits, whatever those of its rows.
    assert_rows(rows_of(gap), [oracle.row(combined(np.subtract, *parts), test_value=0)], rel=1e-7)


SMALL = {
    "g": ["empty", "empty", "equal", "equal", "equal", "one", "one", "some", "some", "some"],
    "y": [None, None, 0.1, 0.1, 0.1, 5, None, 1, 3, 8],
    "x": [1, 2, 3, 4, 6, 6, 7, 2, 1, 4],
}


@pytest.mark.parametrize(
    ("method", "estimates"),
    [
        ("variance", [None, 0, None, 13]),
        ("std", [None, 0, None, math.sqrt(13)]),
        ("correlation", [None, None, None, 9 / math.sqrt(26 * 14 / 3)]),
        ("geometric_mean", [None, 0.1, 5, 24 ** (1 / 3)]),
    ],
)
def test_domains_with_no_rows_one_row_or_one_value(method, estimates):
    rows = rows_of(getattr(survey_of(SMALL, weight=7), method)(*METHODS[method][0], by="g"))
    sizes = [0, 3, 1, 3]
    assert_rows(rows, [{"estimate": e, "n": n} for e, n in zip(estimates, sizes, strict=True)])
    for row in rows:
        assert all(math.isfinite(value) for value in row.values() if isinstance(value, float))
        assert row["note"] or None not in (row["estimate"], row["se"], row["ci_low"])
        assert row["estimate"] is not None or row["se"] is row["ci_low"] is row["ci_high"] is None


@pytest.mark.parametrize("method", METHODS)
def test_a_subpopulation_with_no_rows(method):
    row = only_row(getattr(survey_of(SMALL, weight=7), method)(*METHODS[method][0], where="x > 9"))
    assert (row["estimate"], row["se"], row["n"]) == (None, None, 0)
    assert row["note"]


def test_a_perfect_correlation_stays_within_its_bounds():
    with opened("clusters") as survey:
        rows = rows_of(survey.correlation("y", ["0.3 * y + 7", "-y"]))
    assert_rows(rows, [{"estimate": 1}, {"estimate": -1}])
    for row in rows:
        assert row["note"] or row["ci_low"] is not None
        assert all(abs(row[name] or 0) <= 1 for name in ("estimate", "ci_low", "ci_high"))


@pytest.mark.parametrize(("method", "value"), [("correlation", 2), ("geometric_mean", -1)])
def test_a_value_that_is_off_the_scale_is_never_tested(method, value):
    with opened("clusters") as survey:
        try:
            row = only_row(getattr(survey, method)(*METHODS[method][0], test_value=value))
        except QueryError as error:
            assert "test_value" in str(error)
        else:
            assert (row["t"], row["p"]) == (None, None)
            assert row["note"]


@on_every_engine
@pytest.mark.parametrize("lowest", [0, -3])
def test_a_geometric_mean_needs_positive_values_in_the_subpopulation_only(source, lowest):
    survey = Survey(source(pa.table({"dose": [2, 8, lowest, None], "k": [1, 1, 2, 1]})), Design(5))
    with refused(DataError, "dose"):
        survey.geometric_mean("dose")
    assert_rows(rows_of(survey.geometric_mean("dose", where="k = 1")), [{"estimate": 4, "n": 2}])
