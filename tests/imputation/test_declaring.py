"""What `imputed` takes, and what it and its survey refuse."""

import pandas as pd
import pyreadstat
import pytest
from by_hand import COLUMNS, DESIGN, LONG, NAMES, STACKED, WIDE
from support import assert_rows, refused, rows_of, survey_of

from sqlsurvey import (
    DataError,
    Design,
    DesignError,
    QueryError,
    Source,
    Survey,
    SurveyWarning,
    compile_sql,
    run_sql,
)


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


def test_a_copy_numbered_0_by_spss_is_warned_of():
    with pytest.warns(SurveyWarning, match="before imputation"):
        survey_of({"Imputation_": [0, 1, 2]}, weight=1).imputed(stacked="Imputation_")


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
    table = {"a1": [1], "a2": [2], "a10": [10], "b10": [10], "b1": [1], "b2": [2]}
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
    for others in ("k[13]", "k[14]"):
        with refused(DataError, "value labels"):
            survey.imputed({"k": others}).proportion("k")
