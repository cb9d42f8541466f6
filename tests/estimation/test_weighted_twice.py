"""An estimate that multiplies by a weight is refused, and fair uses of the weight are not."""

import duckdb
import pyarrow as pa
import pyarrow.csv
import pytest
from support import only_row, refused, rows_of, survey_of

from sqlsurvey import Design, QueryError, Replicates, Stage, Survey, compile_sql, run_sql
from sqlsurvey.cli import main

ROWS = {
    "w": [1, 3, 2, 5],
    "y": [1, 2, 3, 6],
    "c": [1, 1, 2, 3],
    "p": [1, 1 / 3, 1 / 2, 1 / 5],
    "r1": [2, 0, 4, 5],
    "r2": [0, 6, 0, 5],
}
REPLICATES = Replicates(r"r\d", "brr")


@pytest.fixture(scope="module")
def survey():
    return survey_of(ROWS, weight="w", replicates=REPLICATES)


@pytest.fixture
def path(tmp_path):
    pyarrow.csv.write_csv(pa.table(ROWS), tmp_path / "rows.csv")
    return tmp_path / "rows.csv"


@pytest.mark.parametrize(
    "call",
    [
        lambda s: s.total("w"),
        lambda s: s.describe("r2"),
        lambda s: s.ratio("y", "w"),
        lambda s: s.mean({"named": "y * W"}),
        lambda s: s.quantile("y * r1"),
        lambda s: s.gini("y * w / 100"),
        lambda s: s.table(["y", "w * y"], "c"),
        lambda s: s.regress("w * y ~ c"),
        lambda s: s.regress("I(r1 * y) ~ c"),
        lambda s: s.imputed({"z": ["y", "c"]}).mean("z * w"),
        lambda s: s.trim(upper=4).total("w * y"),
    ],
)
def test_methods_refuse(survey, call):
    with refused(QueryError, "weighted twice", "Leave the weight out", "with_columns"):
        call(survey)


@pytest.mark.parametrize(
    "select",
    [
        "sum(W * y) / sum(w) FROM s",
        "sum(s.r1) FROM s",
        "avg(y * coalesce(w, 0)::DOUBLE) FROM s",
        "avg(least(w, 4) * y) FROM s",
        "avg(CASE WHEN y > 2 THEN w ELSE 0 END) FROM s",
        "avg(if(y > 2, w, 0)) FROM s",
        "avg(y / (1 / w)) FROM s",
        "corr(c, multiply(y, r2)) FROM s",
        "percentile_disc(0.5) WITHIN GROUP (ORDER BY w * y) FROM s",
        "c, sum(w) / sum(sum(w)) OVER () FROM s GROUP BY c",
        "c, count(*) FROM s GROUP BY c HAVING sum(w) > 2",
        "sum(x) FROM (SELECT w * y AS x FROM s)",
    ],
)
def test_sql_refuses(path, select):
    survey = Survey(path, Design("w", replicates=REPLICATES))
    for call in (
        lambda: survey.query(f"WITH s AS (FROM survey) SELECT {select}"),
        lambda: run_sql(f"SELECT {select}", s=survey),
        lambda: compile_sql(f"SELECT {select}", s=survey),
    ):
        with refused(QueryError, "weighted twice"):
            call()


@pytest.mark.parametrize(
    ("design", "variable"),
    [
        (Design("w / 10"), "y * w"),
        (Design("1 / p"), "y / p"),
        (Design("w * c"), "c * y * w"),
        (Design("halved"), "y * halved"),
        (Design("halved"), "y * w"),
        (Design(stages=[Stage(probability="p", variance="brewer")]), "y / p"),
    ],
)
def test_the_weight_may_be_an_expression(design, variable):
    survey = Survey(pa.table(ROWS), design).with_columns({"halved": "w / 2"})
    with refused(QueryError, "weighted twice"):
        survey.mean(variable)
    survey.total(["c", "y * p"])


def test_the_refusal_comes_before_any_row_is_read():
    with refused(QueryError, "weighted twice"):
        survey_of(ROWS | {"w": [-1] * 4}, weight="w").total("w * y")


@pytest.mark.parametrize(
    ("aggregate", "expected"),
    [
        ("avg(w)", 39 / 11),
        ("avg(w / 1000)", 0.039 / 11),
        ("avg(r1 / w)", 1),
        ("avg(w + y)", (39 + 43) / 11),
        ("avg(CASE WHEN y > 2 THEN w END)", 29 / 7),
        ("median(w)", 3),
        ("avg(w > 2)", 8 / 11),
        ("sum(y) FILTER (w > 2)", 36),
        ("sum(if(w > 2, y, 0))", 36),
        ("sum(y * sign(w))", 43),
        ("count(w * y)", 11),
        ("sum(y / w)", 12),
        ("sum(y * pow(w, -1))", 12),
    ],
)
def test_fair_uses_of_the_weight(survey, aggregate, expected):
    found = only_row(survey.query(f"SELECT {aggregate} FROM survey"))
    assert found["estimate"] == pytest.approx(expected)


def test_the_weight_may_be_described_or_be_a_predictor():
    survey = survey_of(ROWS, weight="w")
    for result in (survey.mean("w"), survey.table("w"), survey.regress("w ~ 1")):
        assert only_row(result)["estimate"] == pytest.approx(39 / 11)
    assert len(rows_of(survey.regress("y ~ w + I(w * c)"))) == 3
    assert len(rows_of(survey.correlation("y", "w"))) == 1


def test_a_derived_column_is_taken_as_meant(path, capsys):
    survey = Survey(path, Design("w")).with_columns({"v": "w * y", "copy": "w"})
    total = 1 + 9 * 2 + 4 * 3 + 25 * 6
    assert [row["estimate"] for row in rows_of(survey.total(["v", "copy * y"]))] == [total] * 2
    assert only_row(survey.query("SELECT sum(v) FROM survey"))["estimate"] == total
    assert duckdb.sql(compile_sql("SELECT sum(v) FROM s", s=survey)).fetchall() == [(total,)]
    script = f"""CREATE VIEW t AS SELECT *, w * y AS v FROM '{path}';
        SELECT sum(v) AS total FROM survey(t, weight := 'w')"""
    assert run_sql(script).to_pylist() == [{"total": total}]
    assert main(["total", str(path), "w * y", "--weight", "w"]) == 2
    assert "--define" in capsys.readouterr().err
    assert main(["total", str(path), "v", "--weight", "w", "--define", "v=w * y"]) == 0


def test_sparks_own_quotes(spark):
    survey = Survey(spark.createDataFrame(pa.table(ROWS)), Design("w"))
    with refused(QueryError, "weighted twice"):
        survey.mean("`w` * double(y)")
