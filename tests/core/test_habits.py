"""Habits, conventions and prints that once gave or showed a wrong number."""

import csv
import math

import duckdb
import numpy as np
import pytest
from support import PUBLIC, ROOT, assert_rows, only_row, refused, survey_of, survey_warnings

from sqlsurvey import DataError, Design, DesignError, QueryError, Replicates, Survey
from sqlsurvey.report import to_text

KEPT = ROOT / "tests" / "fixtures" / "designs"
NEGATIVE = {"w": [10, 20, -5, 40], "y": [1, 2, 3, 6], "c": [1, 1, 2, 3], "x": [1, 3, 2, 5]}
NO_CASES = "race = 4 AND RIAGENDR = 2 AND agecat = '(0,19]'"


@pytest.fixture(scope="module")
def nhanes():
    design = Design("WTMEC2YR", strata="SDMVSTRA", cluster="SDMVPSU")
    return Survey(ROOT / "examples" / "nhanes.csv", design)


def test_a_dict_as_where_is_refused(nhanes):
    where = {"HI_CHOL": "race = 1"}
    for call in (
        lambda: nhanes.mean("HI_CHOL", where=where),
        lambda: nhanes.table(["HI_CHOL", "agecat"], where=where),
        lambda: nhanes.regress("HI_CHOL ~ agecat", where=where),
        lambda: nhanes.independence("HI_CHOL", "agecat", where=where),
    ):
        with refused(QueryError, "where", "a list", "not a dict"):
            call()


def test_a_filter_in_survey_sql_is_a_subpopulation(nhanes):
    found = only_row(nhanes.query("SELECT count(*) FROM (FROM survey WHERE race = 4)"))
    assert found["se"] == pytest.approx(only_row(nhanes.count(where="race = 4"))["se"])


def test_negative_weights_are_refused_or_kept():
    with refused(DesignError, "negative_weights='keep'"):
        survey_of(NEGATIVE, weight="w").count()
    survey = survey_of(NEGATIVE, weight="w", negative_weights="keep")
    expected = {"estimate": 275 / 65, "se": 1.5968878384315266, "n": 4, "df": 3}
    assert_rows([only_row(survey.mean("y"))], [expected])
    summary = survey.check()
    assert (summary.zero_weights, summary.least_weight) == (0, -5)
    assert "negative weights kept" in summary.design
    with refused(QueryError, "0 and 1"):
        survey.mean("if(y = 3, 3, 0)", interval="logit")
    with refused(DesignError, "adds up to -1"):
        survey_of({"w": [1, -2]}, weight="w", negative_weights="keep").count()


def test_a_cluster_of_negative_weight_counts():
    survey = survey_of(NEGATIVE, weight="w", cluster="c", negative_weights="keep")
    se = math.sqrt(3 * np.var([50, -15, 240], ddof=1))
    assert_rows([only_row(survey.total("y"))], [{"estimate": 275, "se": se, "df": 2}])


def test_negative_weights_are_calibrated():
    w, y = np.array(NEGATIVE["w"]), np.array(NEGATIVE["y"])
    x = np.column_stack([np.ones(4), NEGATIVE["x"]])
    factors = 1 + x @ np.linalg.solve(x.T * w @ x, np.array([70, 270]) - w @ x)
    survey = survey_of(NEGATIVE, weight="w", negative_weights="keep")
    row = only_row(survey.calibrate({"x": 270}, population=70).total("y"))
    assert_rows([row], [{"estimate": w * factors @ y, "n": 4}])


def test_a_row_of_negative_weight_needs_its_replicates():
    table = {"w": [5, -1, 5], "a": [6, None, 4], "b": [4, -1, 6]}
    replicates = Replicates(["a", "b"], "brr")
    with refused(DesignError, "a (1)"):
        survey_of(table, weight="w", replicates=replicates, negative_weights="keep").count()


def test_only_a_design_that_needs_it_is_saved_as_version_2(tmp_path):
    design = Design("w", strata="h", negative_weights="keep")
    assert Design.load(KEPT / "version_2.toml") == design
    design.save(tmp_path / "kept.toml")
    assert (tmp_path / "kept.toml").read_text() == (KEPT / "version_2.toml").read_text()


def test_a_plan_with_unequal_probabilities_gives_rs_total():
    joint = PUBLIC / "election_joint.csv"
    source = f"SELECT *, 1 / p AS wt FROM '{PUBLIC / 'election_pps.csv'}'"
    survey = Survey(source, Design.load(KEPT / "unequal.csaplan", joint=joint))
    expected = {"estimate": 64518472.38054, "se": 2406525.8092164}
    assert_rows([only_row(survey.total("Bush"))], [expected])
    with refused(DesignError, "no use for", "joint="):
        Design.load(KEPT / "version_2.toml", joint=joint)


def test_korn_graubard_at_0_and_1_takes_every_row_as_a_trial():
    table = {"c": [1, 2] * 12, "y": [0] * 24}
    survey = survey_of(table, weight=5, cluster="c")
    none = only_row(survey.mean("y", interval="korn-graubard"))
    every = only_row(survey.mean("1 - y", interval="korn-graubard"))
    limit = 0.025 ** (1 / 24)
    assert_rows([none, every], [{"ci_high": 1 - limit}, {"ci_low": limit}])


def test_independence_takes_df(nhanes):
    test = nhanes.independence("race", "RIAGENDR", where="SDMVSTRA < 80", df="domain")
    from_r = [0.58680696973423, 1.8879836242069, 9.4399181210347, 0.56596861039108]
    assert [test.statistic, test.df1, test.df2, test.p] == pytest.approx(from_r, rel=1e-9)
    test = nhanes.independence("race", "RIAGENDR", df=7)
    assert test.df2 == pytest.approx(7 * test.df1)


def test_new_cluster_ids_are_a_change_in_the_data():
    connection = duckdb.connect()
    connection.execute("CREATE TABLE t AS SELECT i, i // 4 AS c, i % 2 AS g FROM range(16) r(i)")
    result = Survey("t", Design(5, cluster="c"), connection=connection).mean("i * i", by="g")
    connection.execute("UPDATE t SET c = i // 2 % 4")
    for call in (result.covariance, lambda: result.contrast([1, -1])):
        with refused(DataError, "changed"):
            call()


def test_an_empty_cells_limits_are_printed(nhanes):
    assert "0.0544" in str(nhanes.mean("HI_CHOL", where=NO_CASES, interval="korn-graubard"))


def test_a_narrow_print_keeps_the_limits_longer_than_deft(nhanes):
    report = nhanes.total("HI_CHOL", by="race")._report
    for width in range(30, 100):
        lines = to_text(report, width).splitlines()
        [header] = [line.split() for line in lines if line.startswith("race ")]
        assert "ci_low" in header or not {"deft", "deff", "cv"} & {*header}


def test_markdown_is_rounded_and_has_no_empty_column(nhanes, tmp_path):
    nhanes.mean("HI_CHOL", deff=None).write(tmp_path / "a.md")
    *_, header, _, row = (tmp_path / "a.md").read_text().splitlines()
    assert "| 0.11214 | 0.00545 |" in row
    assert not {"deff", "deft", "note"} & {*header.split()}


def test_writing_spares_text_that_is_no_formula_and_warns_of_the_rest(tmp_path):
    def written(texts):
        survey_of({"band": texts}, weight=2).write(tmp_path / "out.csv")
        with (tmp_path / "out.csv").open() as stream:
            return [row["band"] for row in csv.DictReader(stream)]

    inert = ["-1 to 0", "-9. Refused (skip)", "+5 years", "-"]
    assert written(inert) == inert
    live = ["=1+1", "-1+2", "-A1", "-1 x+cmd|' /C calc'!A0", "-1 x+SUM(A1)", "@SUM(A1)"]
    with survey_warnings() as said:
        assert written(live) == [f"'{text}" for text in live]
    [message] = said
    assert "'=1+1' in band" in message
