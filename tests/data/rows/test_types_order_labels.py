"""A column keeps its spelling, order and labels. Expected counts are sums of the weights shown."""

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import refused, rows_of

from sqlsurvey import DataError, Design, Query, QueryError, Source, Survey

pytestmark = pytest.mark.exhaustive


W = [10, 20, 30, 40]
LEVELS, EDU = ["low", "mid", "high"], ["high", "low", "mid", "high"]
DESIGN = Design("w")


def count(survey, where):
    return rows_of(survey.count(where=where))[0]["estimate"]


def groups(result, key):
    return [(row[key], pytest.approx(row["estimate"])) for row in rows_of(result)]


def csv(folder, text, name="a.csv"):
    (folder / name).write_text(text)
    return folder / name


def ordered(kind="pandas"):
    frame = pd.DataFrame({"w": W, "edu": pd.Categorical(EDU, LEVELS, ordered=True)})
    if kind in ("table", "relation"):
        connection = duckdb.connect()
        connection.execute(
            f"CREATE TABLE t AS SELECT unnest({W}) AS w, "
            f"CAST(unnest({EDU}) AS ENUM('low', 'mid', 'high', 'it''s')) AS edu"
        )
        if kind == "table":
            return Survey("t", DESIGN, connection=connection)
        return Survey(connection.table("t"), DESIGN)
    sources = {
        "pandas": frame,
        "arrow": pa.table(frame),
        "polars": pl.DataFrame({"w": W, "edu": pl.Series(EDU, dtype=pl.Enum(LEVELS))}),
        "missing": Source(frame, missing=["none"]),
        "query": Query("WITH a AS (FROM t) SELECT w, edu FROM a", t=frame),
    }
    return Survey(sources[kind], DESIGN)


@pytest.mark.parametrize(
    "kind", ["pandas", "arrow", "polars", "table", "relation", "missing", "query"]
)
def test_categories_compare_and_sort_in_their_declared_order(kind):
    survey = ordered(kind)
    assert count(survey, "edu >= 'mid'") == 80
    assert groups(survey.count(by="edu"), "edu") == [("low", 20), ("mid", 30), ("high", 50)]


def test_order_reaches_levels_derived_columns_and_survey_sql():
    survey = ordered().with_columns({"part": "CASE WHEN w > 10 THEN edu END", "e": "edu"})
    assert [row["level"] for row in rows_of(survey.proportion("part"))] == LEVELS
    assert count(survey, "part BETWEEN 'mid' AND 'high' AND e >= part") == 70
    assert count(survey, "greatest(edu, 'mid') = 'mid'") == 50
    assert count(survey, "greatest(edu, 'mid') > 'mid'") == 50
    sql = "SELECT edu, count(*) FROM survey GROUP BY edu HAVING edu > 'low' ORDER BY edu DESC"
    assert groups(survey.query(sql), "edu") == [("high", 50), ("mid", 30)]
    with refused(QueryError, "medium", "edu"):
        count(survey, "edu > 'medium'")


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.quantile("y", [0.3, 0.5], by=["g", "edu"], where="y > 1"),
        lambda s: s.query("SELECT edu, median(y), stddev(y) FROM survey GROUP BY ROLLUP (edu)"),
        lambda s: s.mean("y", by="g", standardize=("edu", {"low": 1, "mid": 2, "high": 5})),
        lambda s: s.poststratify("edu", {"low": 7, "mid": 9, "high": 4, None: 3}).mean(
            "y", by="edu"
        ),
        lambda s: s.proportion("edu", by="g"),
    ],
)
def test_an_order_moves_rows_but_not_their_numbers(call):
    plain = pd.DataFrame({"w": range(1, 61), "y": range(60), "g": [0, 1] * 30})
    plain["edu"] = ["mid", "high", "low", "high", None] * 12
    declared = plain.assign(edu=pd.Categorical(plain["edu"], LEVELS, ordered=True))
    expected, found = (
        sorted(
            rows_of(call(Survey(frame, DESIGN))), key=lambda r: str((r.get("edu"), r.get("level")))
        )
        for frame in (plain, declared)
    )
    assert found == [pytest.approx(row) for row in expected]


def test_unordered_and_numeric_categories_compare_by_value():
    numbers = pd.Categorical([3, 1, 2, 3], [3, 2, 1], ordered=True)
    frame = pd.DataFrame({"w": W, "edu": pd.Categorical(EDU, LEVELS), "k": numbers})
    survey = Survey(frame, DESIGN)
    assert (count(survey, "edu >= 'mid'"), count(survey, "k >= 2")) == (30, 80)
    assert groups(survey.count(by="k"), "k") == [(3, 50), (2, 30), (1, 20)]


def test_a_positional_contrast_follows_the_declared_order():
    result = ordered().count(by="edu")
    assert rows_of(result.contrast({"high": 1, "low": -1}))[0]["estimate"] == 30
    assert rows_of(result.contrast([-1, 0, 1]))[0]["estimate"] == 30


def test_text_functions_see_the_spelling(tmp_path):
    survey = Survey(csv(tmp_path, "area,w\n0603,10\n0604,20\n6030,30\n,40\n"), DESIGN)
    survey = survey.with_columns({"part": "if(w > 10, area, NULL)"})
    for where in ("area LIKE '06%'", "area::TEXT LIKE '06%'", "concat(area, 'x')[1] = '0'"):
        assert count(survey, where) == 30
    assert count(survey, "left(part, 2) = '06'") == 20
    assert [count(survey, f"area = {one}") for one in ("603", "'603'", "'0603'")] == [10] * 3


@pytest.mark.parametrize("digits", [19, 25, 45])
def test_long_whole_numbers_stay_apart(tmp_path, digits):
    stem = "1" * (digits - 1)
    survey = Survey(csv(tmp_path, f"id,w\n{stem}1,10\n{stem}2,20\n"), DESIGN)
    assert count(survey, f"id = '{stem}2'") == count(survey, f"id = {stem}2") == 20
    assert groups(survey.count(by="id"), "id") == [(f"{stem}1", 10), (f"{stem}2", 20)]
    assert count(survey, "id * id * id > 1e30") == 30


def test_decimal_commas_among_commas_are_refused_until_settled(tmp_path):
    path = csv(tmp_path, 'q,w\n"2,10",10\n"2,1",20\n')
    with refused(DataError, "'q'", "'2,10'", "types=", "decimal="):
        count(Survey(path, DESIGN), "q = 2.1")
    assert count(Survey(path, DESIGN), "w > 10") == 20
    assert count(Survey(Source(path, decimal=","), DESIGN), "q = 2.1") == 30
    assert count(Survey(Source(path, types={"q": "text"}), DESIGN), "q = '2,10'") == 10


def test_files_that_pad_differently_are_refused_until_settled(tmp_path):
    paths = [csv(tmp_path, "a,w\n100,10\n"), csv(tmp_path, "a,w\n00100,20\n", "b.csv")]
    with refused(DataError, "100 and 00100", "types="):
        Survey(paths, DESIGN).count(by="a")
    for type_, expected in {"number": [(100, 30)], "text": [("00100", 20), ("100", 10)]}.items():
        survey = Survey(Source(paths, types={"a": type_}), DESIGN)
        assert groups(survey.count(by="a"), "a") == expected


def test_types_convert_any_source():
    table = pa.table(
        {"w": [10, 20], "x": [1.0, 2.5], "n": ["10", "NA"], "d": [20301231, 20310101], "s": [*"1b"]}
    )
    types = {"X": "text", "n": "number", "d": "date", "s": "number"}
    survey = Survey(Source(table, types=types), DESIGN)
    assert [count(survey, c) for c in ("x LIKE '1'", "n > 9", "year(d) = 2031")] == [10, 10, 20]
    with refused(DataError, "'b'", "missing"):
        survey.mean("s")
    with refused(DataError, "date", "2.5"):
        Survey(Source(table, types={"x": "date"}), DESIGN).count(by="x")
    with refused(QueryError, "types", "nope"):
        Survey(Source(table, types={"nope": "text"}), DESIGN)


def test_a_label_works_wherever_a_code_does():
    labels = {"r": {1: "Yes", 2: "No", 9: "Refused"}}
    survey = Survey(Source(pa.table({"w": W, "r": [1.0, 2, 2, 3]}), labels=labels), DESIGN)
    result = survey.count(by="r")
    assert groups(result, "r") == [("Yes", 10), ("No", 50), ("3", 40)]
    conditions = ("r = 'No'", "r IN ('Yes', 3)", "r >= 'No'", "r <> 'Refused'")
    assert [count(survey, where) for where in conditions] == [50, 50, 90, 100]
    assert rows_of(result.contrast({"No": 1, 1: -1}))[0]["estimate"] == 40
    assert rows_of(survey.proportion("r").contrast({2: 1}))[0]["estimate"] == 0.5
    assert count(survey.poststratify("r", {"Yes": 5, 2: 7, 3: 9}), "r = 1") == pytest.approx(5)
    sql = "SELECT r, count(*) FROM survey GROUP BY r HAVING r = 'No'"
    assert groups(survey.query(sql), "r") == [("No", 50)]
    with refused(DataError, "'Noo'", "'No'"):
        count(survey, "r = 'Noo'")


def test_text_that_is_both_is_a_code_in_an_expression_and_a_label_in_a_key():
    table = pa.table({"w": W, "r": [*"abbc"]})
    survey = Survey(Source(table, labels={"r": {"a": "b", "b": "Bee"}}), DESIGN)
    assert count(survey, "r = 'b'") == count(survey, "r = 'Bee'") == 50
    assert rows_of(survey.count(by="r").contrast({"b": 1}))[0]["estimate"] == 10


def test_zeros_that_pandas_misread_are_refused():
    survey = Survey(pd.DataFrame({"w": [1, 2], "y": [5.397605346934028e-79, 1]}), DESIGN)
    with refused(DataError, "y holds", "read_sas", "path"):
        survey.mean("y > 0")
    assert count(survey, "w > 1") == 2


def test_a_failed_conversion_names_its_column():
    survey = Survey(pa.table({"w": [1, 2], "status": [*"b1"], "other": [*"xy"]}), DESIGN)
    with refused(DataError, "status has", "'b'", "missing"):
        survey.mean("status = 1 AND other <> 'z'")


def test_a_long_sum_is_within_the_limit():
    survey, terms = Survey(pa.table({"w": [1, 3], "y": [1, 5]}), DESIGN), " + ".join(["y"] * 190)
    for result in (survey.mean(terms), survey.query(f"SELECT avg({terms}) AS m FROM survey")):
        assert rows_of(result)[0]["estimate"] == pytest.approx(760)
    assert count(survey, f"({terms}) / 190 > 2") == 3


def test_an_order_that_is_lost_is_refused_where_it_is_used():
    parts = [pa.DictionaryArray.from_arrays([0, 1], [*one], ordered=True) for one in ("ab", "ba")]
    table = pa.table({"w": W, "edu": pa.chunked_array(parts)})
    hidden = Query("SELECT COLUMNS('w|edu') FROM t", t=table.slice(0, 2))
    for source, expected in ((table, 50), (hidden, 20)):
        with refused(DataError, "edu", "order", "types="):
            count(Survey(source, DESIGN), "edu > 'a'")
        assert count(Survey(source, DESIGN), "edu = 'b'") == expected
        assert count(Survey(Source(source, types={"edu": "text"}), DESIGN), "edu > 'a'") == expected


ANSWERS = Source(
    pa.table({"w": W, "q": [2, 1, 9, None], "again": [1, 1, 1, 1]}),
    labels={"q": {1: "Yes", 2: "No", 9: "Unsure"}},
)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("CASE WHEN w > 10 THEN q END", [("Yes", 0.4), ("Unsure", 0.6)]),
        ("nullif(q, 9)", [("Yes", 2 / 3), ("No", 1 / 3)]),
        ("coalesce(q, -1)", [("-1", 0.4), ("Yes", 0.2), ("No", 0.1), ("Unsure", 0.3)]),
        ("coalesce(nullif(q, 'Unsure'), again)", [("Yes", 0.9), ("No", 0.1)]),
    ],
)
def test_labels_pass_through_case_nullif_and_coalesce(expression, expected):
    survey = Survey(ANSWERS, DESIGN)
    assert groups(survey.table({"v": expression}), "level") == expected
    assert groups(survey.with_columns({"v": expression}).proportion("v"), "level") == expected


def test_a_derived_columns_labels_reach_sql_and_a_written_file(tmp_path):
    survey = Survey(ANSWERS, DESIGN).with_columns({"v": "nullif(q, 9)"})
    sql = "SELECT v, count(*) FROM survey WHERE v < 9 GROUP BY v"
    assert groups(survey.query(sql), "v") == [("Yes", 20), ("No", 10)]
    survey.write(tmp_path / "out.dta")
    assert pd.read_stata(tmp_path / "out.dta")["v"].tolist()[:2] == ["No", "Yes"]


def test_a_computed_value_has_no_labels():
    table = Survey(ANSWERS, DESIGN).table({"v": "CASE WHEN q = 9 THEN q - 6 ELSE q END"})
    assert rows_of(table)[0]["estimate"] == pytest.approx((20 + 20 + 90) / 60)


def test_an_order_of_numbers_passes_through_coalesce():
    frame = pd.DataFrame({"w": W, "k": pd.Categorical([3, 1, None, 3], [3, 2, 1], ordered=True)})
    table = Survey(frame, DESIGN).table({"v": "coalesce(k, 0)"})
    assert groups(table, "level") == [("3", 0.5), ("1", 0.2), ("0", 0.3)]


def test_labels_that_repeat_their_codes_leave_a_quantity():
    labels = {"age": {0: "Less than 1 year old", **{age: str(age) for age in range(1, 90)}}}
    survey = Survey(Source(pa.table({"w": W, "age": [0, 10, 20, 30]}), labels=labels), DESIGN)
    assert [row["estimate"] for row in rows_of(survey.table(["age", "least(age, 20)"]))] == [20, 16]
