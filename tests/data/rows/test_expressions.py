"""Users' expressions mean what they say, on our connection and on theirs."""

import duckdb
import pyarrow as pa
import pytest
from support import only_row, rows_of

from sqlsurvey import Design, DesignError, QueryError, Stage, Survey

ROWS = "SELECT i % 2 h, i // 4 c, 2.0 + i % 3 w, (i * i % 7)::DOUBLE y, i % 3 g FROM range(24) t(i)"
CLUSTERS = Design("w", strata="h", cluster="c")


@pytest.fixture(scope="module")
def quotients():
    fields = [{"a": a} for a in (float("nan"), float("nan"), 0.1, 0.9)]
    table = pa.table({"y": [0.0, 0, 1, 9], "x": [0.0, 0, 10, 10], "s": fields})
    return Survey(table, Design(10))


@pytest.mark.parametrize(
    "text",
    [
        "y / x > 0.5",
        "100 * y / x - 1 > 49",
        "sqrt(y - 1) > 1",
        "s.a > 0.5",
        "CAST(y / x > 0.5 AS INTEGER) / 2 > 0.25",
        "coalesce(y / x, NULL) > 0.5 -- a comment",
    ],
)
def test_nan_inside_an_expression_is_missing(quotients, text):
    row = only_row(quotients.mean(text))
    assert (row["estimate"], row["n"]) == (0.5, 2)
    assert only_row(quotients.count(where=text))["estimate"] == 10


def test_division_of_other_types_is_left_alone(quotients):
    text = "to_days(y::INTEGER) / 2 > INTERVAL 1 DAY"
    assert only_row(quotients.mean(text))["estimate"] == 0.25


def test_a_lambda_does_not_hide_a_column(quotients):
    text = "list_transform([x], lambda y: y)[1] + y"
    assert only_row(quotients.total(text))["estimate"] == 300


def test_a_misspelt_function_is_not_blamed_on_text():
    with pytest.raises(QueryError, match="lenght"):
        Survey(pa.table({"code": ["A1", "7"]}), Design(1)).mean("lenght(code)")


def test_a_connections_sort_order_changes_nothing():
    connection = duckdb.connect(config={"default_order": "desc"})
    theirs, ours = (Survey(ROWS, CLUSTERS, connection=c) for c in (connection, None))
    for got, wanted in zip(*(rows_of(s.mean("y", by="g")) for s in (theirs, ours)), strict=True):
        assert got == pytest.approx(wanted)


@pytest.mark.parametrize("body", ["unnest([a, a])", "a * random()", "avg(a) OVER ()"])
def test_a_users_macro_must_be_row_level_too(body):
    connection = duckdb.connect()
    connection.execute(f"CREATE MACRO theirs(a) AS {body}; CREATE MACRO twice(a) AS 2 * a")
    survey = Survey(ROWS, CLUSTERS, connection=connection)
    assert only_row(survey.total("twice(y)"))["estimate"] == 290
    with pytest.raises(QueryError, match="one row alone"):
        survey.total("theirs(y)")


def test_a_tiny_spread_survives_a_large_offset():
    survey = Survey("SELECT (i % 2) / 8192 AS y FROM range(40000) t(i)", Design(9))
    plain, shifted = rows_of(survey.mean(["y", "y + 1e9"]))
    assert shifted["se"] == pytest.approx(plain["se"], rel=1e-6)


def test_brewer_needs_the_probability_of_a_unit_of_weight_zero():
    table = pa.table({"c": [1, 2, 3], "p": [0.2, 0.3, None], "w": [5, 3.3, 0]})
    design = Design("w", stages=[Stage(cluster="c", probability="p", variance="brewer")])
    with pytest.raises(DesignError, match="p is missing"):
        Survey(table, design).count()
