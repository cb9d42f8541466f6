"""What a script means. Figures of public samples are R survey's, and the rest are arithmetic."""

import duckdb
import pandas as pd
import pyarrow as pa
import pytest
from support import PUBLIC, ROOT, refused, rows_of, survey_of, survey_warnings

from sqlsurvey import DataError, Design, QueryError, Replicates, Source, Stage, Survey, run_sql

TINY = {"g": ["a", "a", "b", "c"], "y": [1.0, 3.0, 5.0, float("nan")], "w": [1, 3, 2, 4]}
NHANES = "weight := 'WTMEC2YR', strata := 'SDMVSTRA', cluster := 'SDMVPSU'"


@pytest.fixture(scope="module")
def tiny():
    return survey_of(TINY, weight="w")


@pytest.fixture(scope="module")
def schools():
    return Survey(PUBLIC / "apistrat.csv", Design(weight="pw", strata="stype", population="fpc"))


def values(script, **surveys):
    table = run_sql(script, **surveys)
    return [
        value for row in zip(*(c.to_pylist() for c in table.columns), strict=True) for value in row
    ]


@pytest.mark.parametrize(
    "script",
    [
        "WITH won AS (FROM s WHERE awards = 'Yes') {} won",
        "CREATE VIEW a AS SELECT awards AS x FROM s; CREATE VIEW b AS FROM a WHERE x = 'Yes'; {} b",
        "{} s JOIN (VALUES ('Yes')) t(awards) USING (awards)",
        "{} s WHERE awards IN (SELECT 'Yes')",
        "CREATE TABLE t (n DOUBLE, se DOUBLE); "
        "WITH won AS (FROM s WHERE awards = 'Yes') INSERT INTO t {} won; FROM t",
    ],
)
def test_a_filter_is_a_subpopulation(schools, script):
    found = values(script.format("SELECT count(*), se(count(*)) FROM"), s=schools)
    assert found == pytest.approx([3957.5699539185, 213.11025463135])


def test_a_survey_in_from_and_a_change_by_lag():
    found = values(
        "SELECT avg(HI_CHOL) - lag(avg(HI_CHOL)) OVER (ORDER BY race) AS change, se(change) "
        f"FROM survey('{ROOT}/examples/nhanes.csv', {NHANES}) GROUP BY race ORDER BY race LIMIT 2"
    )
    assert found == pytest.approx([None, None, 0.020157539901961, 0.0084904568719217])


def test_a_share_by_a_window():
    stages = [Stage(cluster="dnum", population="fpc1"), Stage(cluster="snum", population="fpc2")]
    found = values(
        "SELECT count(*) / sum(count(*)) OVER (PARTITION BY awards) AS share, se(share) "
        "FROM s GROUP BY awards, stype ORDER BY awards, stype LIMIT 1",
        s=Survey(PUBLIC / "apiclus2.csv", Design(stages=stages)),
    )
    assert found == pytest.approx([0.39959016393443, 0.10302654039265])


def test_each_function_is_a_column_of_the_methods_result(schools):
    names = ["se", "cv", "ci_low", "ci_high", "moe", "df", "deff", "deft", "n", "weighted_n"]
    calls = (f"{n}(a{', 0.9' * (n in ('ci_low', 'ci_high', 'moe'))})" for n in names)
    found = values(f"SELECT avg(api00) AS a, {', '.join(calls)}, p_value(a, 650) FROM s", s=schools)
    [row] = rows_of(schools.mean("api00", confidence=0.9, test_value=650))
    assert found == pytest.approx([row[name] for name in ["estimate", *names, "p"]])


ANSWERS = {
    "SELECT count(*), n(count(*)), round(avg(y), 1) FROM s": [10, 4, 3.3],
    "SELECT count(*) / sum(count(*)) OVER () FROM s GROUP BY g HAVING g > 'a'": [1 / 3, 2 / 3],
    "SELECT g, sum(y), (SELECT sum(y) FROM s) FROM s WHERE g = 'a' GROUP BY ALL": ["a", 10, 20],
    "SELECT g FROM s GROUP BY g HAVING avg(y) > (SELECT avg(y) FROM s)": ["b"],
    "SELECT count(*), max(t) FROM (SELECT count(*) AS t FROM s GROUP BY g)": [3, 4],
    "WITH e AS (SELECT g, count(*) AS t FROM s GROUP BY g) PIVOT e ON g USING max(t)": [4, 2, 4],
    "CREATE TABLE t (a DOUBLE); INSERT INTO t VALUES ((SELECT sum(y) FROM s)); FROM t": [20],
    "WITH v AS (FROM s WHERE g = 'b') SELECT y FROM v": [5],
    "SELECT y FROM s WHERE w > 1": [3, 5, None],
    "SELECT count(*) FROM s ANTI JOIN (VALUES ('a')) t(g) USING (g)": [6],
    # NaN is missing in a join, as anywhere.
    "SELECT count(*) FROM s JOIN (VALUES (4)) t(least) ON y > least": [2],
    "CREATE TYPE e AS ENUM ('z', 'y'); SELECT k FROM s "
    "JOIN (VALUES ('a', 'y'::e), ('b', 'z'::e)) t(g, k) USING (g) GROUP BY k": ["z", "y"],
    "CREATE VIEW a AS FROM s; CREATE VIEW b AS FROM a; "
    "CREATE OR REPLACE VIEW a AS FROM s WHERE g = 'b'; SELECT count(*) FROM main.b": [2],
    "CREATE MACRO twice(x) AS 2 * x; SELECT sum(twice(y)) FROM s": [40],
    "SELECT sum(list_transform([1], lambda y: y + z)[1]) FROM (SELECT y AS z FROM s)": [26],
    "CREATE TABLE t AS FROM unweighted(s); SELECT sum(y) FROM survey(t, weight = w)": [20],
    "CREATE TABLE t AS SELECT sum(y) FROM s; SHOW TABLES": ["t"],
}


@pytest.mark.parametrize("script", ANSWERS)
def test_an_answer(tiny, script):
    assert values(script, s=tiny) == pytest.approx(ANSWERS[script])


def test_a_padded_code_keeps_its_spelling_in_a_join_and_as_a_key(tmp_path):
    (path := tmp_path / "padded.csv").write_text("state,y\n06,1\n06,3\n10,5\n")
    script = (
        "SELECT 'US' || state, sum(y) FROM s JOIN (VALUES ('06')) t(code) "
        "ON CAST(state AS VARCHAR) = code GROUP BY state"
    )
    assert values(script, s=Survey(path, Design(weight=2))) == ["US06", 8]


def test_a_joined_column_never_passes_for_a_replicate():
    table = {"g": [1, 2], "w": [1, 1], "rep1": [2, 0], "rep2": [0, 2]}
    survey = survey_of(table, weight="w", replicates=Replicates("rep.*", "jk1"))
    with refused(QueryError, "pattern"):
        run_sql("SELECT sum(g) FROM s JOIN (SELECT 1 AS g, 9 AS report) USING (g)", s=survey)


def test_keys_have_their_labels_and_order():
    frame = pd.DataFrame({"g": pd.Categorical(["lo", "hi"], ["lo", "hi"], True), "k": [1, 2]})
    survey = Survey(Source(frame, labels={"k": {1: "yes", 2: "no"}}), Design(weight=1))
    found = values("SELECT g, k, g > 'lo' FROM s GROUP BY g, k ORDER BY g", s=survey)
    assert found == ["lo", "yes", False, "hi", "no", True]


def test_a_mean_in_one_cluster_has_no_cv_and_one_warning():
    survey = survey_of(
        {"c": [1, 1, 2, 3], "g": [1, 1, 2, 2], "y": [1, 2, 3, 4]}, weight=2, cluster="c"
    )
    with survey_warnings() as said:
        found = values("SELECT g FROM s GROUP BY g HAVING cv(avg(y)) < 0.3", s=survey)
    assert found == [2]
    assert len(said) == 1
    assert "lie in one cluster" in said[0]


def test_query_shares_the_front_end(tiny):
    result = tiny.query(
        "WITH known AS (FROM survey JOIN (VALUES ('a', 'x'), ('b', 'z')) t(g, k) USING (g)) "
        "SELECT k, count(*) / sum(count(*)) OVER () FROM known GROUP BY k ORDER BY n(count(*))"
    )
    assert [(row["k"], row["estimate"]) for row in rows_of(result)] == [("z", 1 / 3), ("x", 2 / 3)]


def test_statements_before_a_failure_stay_done_and_views_of_a_survey_are_not_stored(tiny):
    script = """CREATE VIEW v AS FROM s; -- a comment; with a semicolon
        CREATE TABLE done AS SELECT 'é;' AS text, sum(y) FROM v;

        CREATE TABLE failed AS
        SELECT sum(y) FROM v JOIN (VALUES ('a'), ('a')) t(g) USING (g);
        CREATE TABLE later AS SELECT 1"""
    connection = duckdb.connect()
    with refused(DataError, "Line 4", "g = 'a'"):
        run_sql(script, connection=connection, s=tiny)
    assert connection.sql("SHOW TABLES").fetchall() == [("done",)]
    assert connection.sql("FROM done").fetchall() == [("é;", 20)]


def test_a_syntax_error_runs_nothing():
    connection = duckdb.connect()
    with refused(QueryError, "Line 2", "not valid SQL"):
        run_sql("CREATE TABLE t (a INT);\nSELEC 1", connection=connection)
    assert connection.sql("SHOW TABLES").fetchall() == []


def test_copy_gives_no_rows_and_spares_an_input(tmp_path):
    (path := tmp_path / "in.csv").write_text("y\n1\n2\n")
    survey = Survey(path, Design(weight=2))
    assert run_sql(f"COPY (SELECT sum(y) AS t FROM s) TO '{tmp_path}/out.csv'", s=survey) is None
    assert (tmp_path / "out.csv").read_text() == "t\n6.0\n"
    with refused(DataError, "one of the inputs"):
        run_sql(f"COPY (SELECT 1) TO '{path}'", s=survey)
    assert path.read_text() == "y\n1\n2\n"


def test_a_window_over_too_many_groups_is_refused():
    survey = Survey(pa.table({"g": range(1_100)}), Design(weight=2))
    with refused(QueryError, "1,000"):
        run_sql("SELECT se(count(*) / sum(count(*)) OVER ()) FROM s GROUP BY g", s=survey)


def test_spark_gives_the_same_figures_and_refuses_a_join(spark, tiny):
    frame = spark.createDataFrame(list(zip(*TINY.values(), strict=True)), list(TINY))
    survey = Survey(frame, Design(weight="w"))
    script = """
        CREATE VIEW v AS SELECT g, 2 * y AS z FROM s WHERE g <> 'c';
        CREATE TABLE t AS
        SELECT g, sum(z) / sum(sum(z)) OVER () AS share, se(share) FROM v GROUP BY g;
        FROM t ORDER BY g"""
    assert values(script, s=survey) == pytest.approx(values(script, s=tiny))
    for rest in ("JOIN (VALUES ('a')) t(g) USING (g)", "WHERE g IN (SELECT 'a')"):
        with refused(QueryError, "on a server"):
            run_sql(f"SELECT sum(y) FROM s {rest}", s=survey)


def test_a_quantiles_margin_of_error_is_half_its_interval_at_any_confidence(schools):
    figures = ", ".join(f"{name}(median(enroll), 0.8)" for name in ("ci_low", "ci_high", "moe"))
    low, high, moe = values(f"SELECT {figures} FROM s", s=schools)
    assert moe == pytest.approx((high - low) / 2)
