"""What `imputed` takes, and what it and its survey refuse."""

import re

import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from by_hand import COLUMNS, DESIGN, LONG, NAMES, STACKED, WIDE
from support import assert_rows, refused, rows_of, survey_of

from sqlsurvey import (
    DataError,
    Design,
    DesignError,
    Query,
    QueryError,
    Source,
    Survey,
    compile_sql,
    run_sql,
)

pytestmark = pytest.mark.exhaustive


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, DesignError, "either columns"),
        ({"columns": NAMES, "stacked": "g"}, DesignError, "either columns"),
        ({"columns": ["y1", "y2"]}, DesignError, "takes a dict"),
        ({"columns": {"y": "y"}}, DesignError, "whole names"),
        ({"columns": {"y": ["y1", "y1"]}}, DesignError, "different columns"),
        ({"columns": {"y": r"y\d", "k": "k[12]"}}, DesignError, "y has 3"),
        ({"columns": {"y": ["y1", "y9"]}}, QueryError, "y9"),
        ({"columns": {"x": r"y\d"}}, QueryError, "already a column"),
        ({"columns": {"y": ["k1", "rare2"]}}, DataError, "differ in their type"),
        ({"columns": NAMES, "variance": "last"}, DesignError, "first"),
        ({"stacked": "k1"}, DataError, "whole copies"),
        ({"stacked": "psu + 1"}, DesignError, "own columns"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with refused(error, words):
        Survey(WIDE, DESIGN).imputed(**arguments)


def test_stacked_copies_come_before_weighting_and_only_once():
    with refused(DesignError, "Reorder"):
        Survey(LONG, DESIGN).poststratify("g", {"u": 7, "v": 5}).imputed(stacked="m")
    with refused(DesignError, "already"):
        STACKED.imputed({"z": ["x", "y"]})


def with_copy_0(name, numbers):
    """Three copies of four rows, whose totals of y are 3, 19 and 23."""
    rows = {"h": [1, 1, 2, 2] * 3, "y": [1, 2, None, None, 1, 2, 7, 9, 1, 2, 10, 10]}
    return pd.DataFrame({name: pd.Series(numbers).repeat(4).reset_index(drop=True), **rows})


def ways_out(source, design, name):
    """The refusal's two queries, and the column by which the second numbers the copies."""
    with pytest.raises(DataError, match="before imputation") as caught:
        Survey(source, design).imputed(stacked=name)
    pattern = r"source (SELECT .*)\. If .* source (SELECT .*), and give stacked='(\w+)'"
    return re.search(pattern, str(caught.value).replace("...", "t")).groups()


@pytest.mark.parametrize("design", [Design(1), Design(1, strata="h")])
@pytest.mark.parametrize(
    ("name", "numbers", "suffix"),
    [
        ("m", [0, 1, 2], None),
        ("imputation", [0.0, 1.0, 2.0], None),
        (".imp", pd.Categorical(["0", "1", "2"]), None),
        ("m", pd.Categorical([0, 1, 2], ordered=True), None),
        ("m", ["0", "a", "b"], None),
        ("m", ["00", "01", "02"], "csv"),
        ("Imputation_", [0, 1, 2], "sav"),
    ],
)
def test_a_copy_numbered_0_is_left_out_or_renumbered(name, numbers, suffix, design, tmp_path):
    source = frame = with_copy_0(name, numbers)
    if suffix == "csv":
        frame.to_csv(source := tmp_path / "long.csv", index=False)
    elif suffix == "sav":
        labels = {name: {0: "Original data"}}
        pyreadstat.write_sav(frame, tmp_path / "long.sav", variable_value_labels=labels)
        source = Source(tmp_path / "long.sav", labels=True)
    left_out, kept, renumbered = ways_out(source, design, name)
    for sql, stacked, total in [(left_out, name, 21), (kept, renumbered, 15)]:
        survey = Survey(Query(sql, t=source), design).imputed(stacked=stacked)
        assert_rows(rows_of(survey.total("y")), [{"estimate": total}])


def test_a_copy_numbered_0_on_spark(spark):
    frame = spark.createDataFrame(pa.Table.from_pandas(with_copy_0("m", [0, 1, 2])))
    frame.createOrReplaceTempView("t")
    left_out, kept, renumbered = ways_out(frame, Design(1), "m")
    for sql, stacked, total in [(left_out, "m", 21), (kept, renumbered, 15)]:
        survey = Survey(spark.sql(sql), Design(1)).imputed(stacked=stacked)
        assert_rows(rows_of(survey.total("y")), [{"estimate": total}])


@pytest.mark.parametrize(
    ("sql", "dropped"),
    [
        ("SELECT h, y, m FROM (FROM t WHERE m > 0)", 0),
        ("SELECT h, y, k AS m FROM (SELECT h, y, m AS k FROM t) WHERE k IN (1, 2)", 0),
        ("FROM t WHERE m > 0 AND h = 1", 0),
        ("FROM t WHERE y IS NOT NULL AND h = 2", 0),
        ("FROM t JOIN (VALUES (1), (2)) AS wanted(m) USING (m)", 0),
        ("FROM (SELECT DISTINCT h FROM t) JOIN t USING (h) WHERE m > 0", 0),
        ("SELECT * REPLACE (m + 1 AS m) FROM t WHERE h = 1", 0),
        ("FROM t WHERE m > 0 AND y > 1", 2),
    ],
)
def test_a_filter_of_whole_copies_drops_no_units(sql, dropped):
    survey = Survey(Query(sql, t=with_copy_0("m", [0, 1, 2])), Design(1, strata="h"))
    if dropped:
        with refused(DesignError, f"drops {dropped} sampled rows"):
            survey.imputed(stacked="m").total("y")
    else:
        assert rows_of(survey.imputed(stacked="m").total("y"))[0]["se"] >= 0


def test_a_pattern_that_may_take_the_original_column_is_refused():
    survey = survey_of({"y": [1, None], "y0": [1, None], "y1": [1, 3], "y2": [1, 5]}, weight=1)
    for pattern in (r"y\d", "y[12]?"):
        with refused(DesignError, "not numbered from 1 to 3", "as a list"):
            survey.imputed({"z": pattern})
    assert_rows(rows_of(survey.imputed({"z": ["y1", "y2"]}).total("z")), [{"estimate": 5}])


def test_nothing_takes_the_first_imputation_alone(tmp_path):
    for attempt in (
        lambda: COLUMNS.write(tmp_path / "rows.csv"),
        lambda: run_sql("SELECT y FROM s", s=COLUMNS),
        lambda: COLUMNS.query("SELECT avg(x) FROM survey JOIN (SELECT 1 AS k) USING (k)"),
        lambda: COLUMNS.query("SELECT avg(x) FROM survey WHERE k IN (SELECT 1)"),
    ):
        with refused(QueryError, "imput"):
            attempt()
    with refused(DataError, "only some imputations"):
        COLUMNS.regress("y ~ rare")
    assert "those of the first imputation" in repr(COLUMNS.check())


def test_compiling_is_refused(tmp_path):
    WIDE.to_pandas().to_parquet(tmp_path / "wide.parquet")
    survey = Survey(tmp_path / "wide.parquet", DESIGN).imputed(NAMES)
    with refused(QueryError, "imputations"):
        compile_sql("SELECT avg(y) FROM s", s=survey)


def test_a_pattern_pairs_columns_by_their_numbers():
    table = {f"a{n}": [n] for n in range(1, 11)} | {f"b{n:02}": [n] for n in range(10, 0, -1)}
    survey = survey_of({name: 2 * one for name, one in table.items()}, weight=1)
    survey = survey.imputed({"a": r"a\d+", "b": r"b\d+"})
    assert_rows(rows_of(survey.total("abs(a - b)")), [{"estimate": 0}])


def test_whole_numbers_and_fractions_are_the_same_domains():
    table = {"k1": [1, 1, 2, 2], "k2": [1.0, 2.0, 2.0, 2.5]}
    survey = survey_of(table, weight=2).imputed({"k": r"k\d"})
    expected = {1: 3, 2: 4, 2.5: 1}
    assert {row["k"]: row["estimate"] for row in rows_of(survey.count(by="k"))} == expected
    assert [row["level"] for row in rows_of(survey.proportion("k"))] == ["1", "2", "2.5"]


def test_a_declared_order_is_kept():
    def ordered(values):
        return pd.Categorical(values, ["low", "mid", "high"], ordered=True)

    frame = pd.DataFrame({"k1": ordered(["mid", "high"]), "k2": ordered(["low", "high"])})
    survey = Survey(frame, Design(2)).imputed({"k": r"k\d"})
    assert [row["k"] for row in rows_of(survey.count(by="k"))] == ["low", "mid", "high"]
    assert [row["level"] for row in rows_of(survey.proportion("k"))] == ["low", "mid", "high"]


def test_imputed_columns_keep_their_value_labels(tmp_path):
    frame = pd.DataFrame({"k1": [1, 1, 3, 3], "k2": [1, 2, 2, 3], "k3": 1, "k4": [1, 2, 2, 3]})
    names = {1: "low", 2: "mid", 3: "high"}
    labels = {"k1": names, "k2": names, "k4": {1: "Low", 2: "Mid", 3: "High"}}
    pyreadstat.write_sav(frame, tmp_path / "k.sav", variable_value_labels=labels)
    survey = Survey(Source(tmp_path / "k.sav", labels=True), Design(2))
    imputed = survey.imputed({"k": "k[12]"})
    counts = imputed.count(by="k")
    expected = [("low", 3), ("mid", 2), ("high", 3)]
    assert [(row["k"], row["estimate"]) for row in rows_of(counts)] == expected
    assert_rows(rows_of(counts.contrast({"gap": {2: 1, 1: -1}})), [{"estimate": -1}])
    shares = [(row["level"], 8 * row["estimate"]) for row in rows_of(imputed.table("k"))]
    assert shares == expected
    for others in (["k1", "k3"], ["k1", "k4"]):
        with refused(DataError, "value labels"):
            survey.imputed({"k": others}).proportion("k")
