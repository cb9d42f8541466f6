"""The shape of a result, the ways to name things, and the ways to take a result away."""

import dataclasses
import datetime
import json
import math
import shutil

import duckdb
import pyarrow.parquet
import pytest
from support import MADE, ROOT, assert_rows, only_row, refused, rows_of, survey_of

from sqlsurvey import DataError, Design, Survey, SurveyError

CLUSTERS = Design("w", strata="h", cluster="psu")
FIGURES = ["estimate", "se", "cv", "ci_low", "ci_high", "moe", "df", "deff", "deft"]
COLUMNS = ["variable", "statistic", *FIGURES, "n", "weighted_n", "note"]


@pytest.fixture(scope="module")
def tiny():
    with Survey(MADE / "tiny.csv", CLUSTERS) as survey:
        yield survey


@pytest.fixture(scope="module")
def result(tiny):
    return tiny.describe(["y", "b"], by={"group": "nullif(g, 'u')"})


def test_rows_go_by_domain_with_null_last_then_variable_then_statistic(result):
    assert result.to_arrow().column_names == ["group", *COLUMNS]
    assert [tuple(row.values())[:3] for row in rows_of(result)] == [
        (group, variable, statistic)
        for group in ("v", None)
        for variable in ("y", "b")
        for statistic in ("mean", "total")
    ]


def test_every_numerator_goes_over_every_denominator(tiny):
    totals = {"y": 460, "b": 40, "x": 320, "1": 90}
    expected = [
        {"variable": f"{y} / {x}", "estimate": totals[y] / totals[x]} for y in "yb" for x in "x1"
    ]
    assert_rows(rows_of(tiny.ratio(["y", "b"], ["x", "1"])), expected)


def test_test_values_go_by_variable(tiny):
    y, x = rows_of(tiny.total({"income": "y", "size": "x"}, test_value={"income": 400}))
    assert (y["variable"], y["t"]) == ("income", pytest.approx(60 / math.sqrt(54_700)))
    assert (x["variable"], x["t"], x["p"]) == ("size", None, None)


def test_infinite_df_gives_normal_limits_and_deff_can_be_skipped(tiny):
    row = only_row(tiny.total("y", df=math.inf, deff=None))
    assert_rows([row], [{"moe": 1.959963984540054 * math.sqrt(54_700), "deff": None}])


def test_a_columns_name_is_never_read_as_sql():
    names = ["a - b", "api.stu", 'say "{{ 1 }}"', "select", "it's; --", "größe", "?", "$1"]
    table = {"a": [9, 9], "b": [1, 1]} | {name: [i, 1] for i, name in enumerate(names)}
    rows = rows_of(survey_of(table, weight=2).total(names))
    assert_rows(rows, [{"variable": n, "estimate": 2 * i + 2} for i, n in enumerate(names)])


def test_letter_case_is_ignored(tiny):
    assert [row["estimate"] for row in rows_of(tiny.total("Y", by="SEX"))] == [240, 220]


@pytest.mark.parametrize("name", ["n", "estimate", "flag"])
def test_a_by_column_gives_way_to_a_result_column(name):
    result = survey_of({name: [7, 7]}, weight=2).count(by=name)
    assert result.to_arrow().column_names == [f"{name}_by", *COLUMNS]
    assert_rows(rows_of(result), [{f"{name}_by": 7, "estimate": 4, "n": 2}])


@pytest.mark.parametrize(
    "values",
    [
        [9, 10],
        [False, True],
        ["", "x'); --"],
        [datetime.date(2020, 1, 2), datetime.date(2021, 1, 1)],
    ],
    ids=str,
)
def test_domains_keep_their_type_and_its_order(values):
    rows = rows_of(survey_of({"g": [None, *values[::-1]]}, weight=2).count(by="g"))
    assert [repr(row["g"]) for row in rows] == [*map(repr, values), "None"]


def test_nan_and_null_are_one_domain():
    rows = rows_of(survey_of({"g": [math.nan, None, 0.0, -0.0, 1.5]}, weight=2).count(by="g"))
    assert [(row["g"], row["n"]) for row in rows] == [(0, 2), (1.5, 1), (None, 2)]


def test_other_libraries_get_the_same_table(result):
    estimates = [row["estimate"] for row in rows_of(result)]
    assert list(result.to_pandas()["estimate"]) == estimates
    assert result.to_polars().to_dicts() == rows_of(result)
    assert duckdb.connect().sql("FROM result").to_arrow_table().to_pylist() == rows_of(result)


def test_files_get_the_same_table(result, tmp_path):
    result.write(tmp_path / "out.json")
    result.write(tmp_path / "out.parquet")
    assert json.loads((tmp_path / "out.json").read_text()) == rows_of(result)
    assert pyarrow.parquet.read_table(tmp_path / "out.parquet").to_pylist() == rows_of(result)


def test_a_result_is_not_written_over_its_source(tmp_path):
    source = shutil.copy(MADE / "tiny.csv", tmp_path)
    with Survey(source, CLUSTERS) as survey, refused(DataError, "input"):
        survey.count().write(source)
    assert (tmp_path / "tiny.csv").read_bytes() == (MADE / "tiny.csv").read_bytes()


def test_a_result_shows_its_design_in_a_terminal_and_a_notebook(result, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert max(map(len, repr(result).splitlines())) <= 80
    for shown in (str(result), repr(result), result._repr_html_()):
        assert "(missing)" in shown
        assert "psu" in shown


def test_a_result_outlives_its_survey_which_then_refuses_calls():
    with Survey(MADE / "tiny.csv", CLUSTERS) as survey:
        result = survey.total("y")
    assert_rows(result.components().to_pylist(), [{"stage": 1, "variance": 54_700.0}])
    assert "SELECT" in result.sql
    with refused(SurveyError, "closed"):
        survey.total("y")


def test_check_summarises_nhanes():
    design = Design("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
    with Survey(ROOT / "examples" / "nhanes.csv", design) as survey:
        summary = survey.check()
    expected = {"rows": 8591, "strata": 15, "clusters": 31, "df": 16, "singletons": 0}
    assert_rows([dataclasses.asdict(summary)], [expected])
    assert "8,591" in str(summary)
    with pytest.raises(dataclasses.FrozenInstanceError):
        summary.rows = 0
