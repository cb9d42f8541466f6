"""No script gives an unweighted aggregate of a survey's rows unless it says `unweighted`."""

import tempfile
from contextlib import chdir, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import survey_of

from sqlsurvey import QueryError, SurveyError, connect, run_sql

WEIGHTED, UNWEIGHTED = 100 * 7 + 1000 * 12, 7 + 12
PASSING_ON = [
    "CREATE VIEW {new} AS FROM {old}",
    "CREATE TEMP VIEW {new} AS WITH a AS (FROM {old}) SELECT y FROM a WHERE y > 0",
    "CREATE VIEW {new} AS SELECT DISTINCT y FROM {old}",
    "CREATE VIEW {new} AS SELECT y FROM {old} GROUP BY y",
    "CREATE VIEW {new} AS SELECT range AS y FROM range(20) WHERE range IN (SELECT y FROM {old})",
    "CREATE SCHEMA {new}_; CREATE VIEW {new}_.v AS FROM {old}; CREATE VIEW {new} AS FROM {new}_.v",
    "CREATE SCHEMA {new}_; CREATE TABLE {new}_.t AS FROM {old}; CREATE VIEW {new} AS FROM {new}_.t",
    "CREATE TABLE {new} AS FROM {old}",
    "CREATE TABLE {new} AS TABLE {old}",
    "CREATE TABLE {new} AS (SELECT y FROM {old} UNION ALL SELECT 0)",
    "CREATE TABLE {new} AS SELECT unnest((SELECT list(y) FROM (FROM {old} LIMIT 9))) AS y",
    "CREATE TABLE {new} AS SELECT unnest(ARRAY(SELECT y FROM {old})) AS y",
    "CREATE TABLE {new} AS SELECT value AS y FROM (UNPIVOT {old} ON y)",
    "CREATE TABLE {new} AS FROM query_table('{old}')",
    "CREATE TABLE {new} AS FROM query('FROM ' || '{old}')",
    "CREATE TABLE {new} (y INT); INSERT INTO {new} SELECT y FROM {old}",
    "CREATE TABLE {new} (y INT); WITH a AS (FROM {old}) INSERT INTO {new} SELECT y FROM a",
    "CREATE TABLE {new} (y INT); MERGE INTO {new} USING {old} AS o ON false "
    "WHEN NOT MATCHED THEN INSERT VALUES (o.y)",
    "CREATE TABLE {new} AS SELECT range AS y FROM range(20); "
    "DELETE FROM {new} WHERE y NOT IN (SELECT y FROM {old})",
    "CREATE TABLE {new} (y INT); PREPARE p AS INSERT INTO {new} SELECT y FROM {old}; EXECUTE p",
    "CREATE MACRO {new}_() AS TABLE FROM {old}; CREATE TABLE {new} AS FROM {new}_()",
    "CREATE MACRO {new}_(t) AS TABLE FROM query_table(t); CREATE VIEW {new} AS FROM {new}_({old})",
    "SET VARIABLE v = ARRAY(SELECT y FROM {old}); "
    "CREATE TABLE {new} AS SELECT unnest(getvariable('v')) AS y",
    "COPY {old} TO '{new}.csv'; CREATE VIEW {new} AS FROM '{new}.csv'",
    "COPY (FROM {old}) TO '{new}.parquet'; CREATE TABLE {new} AS FROM '{new}.parquet'",
    "BEGIN; CREATE VIEW {new} AS FROM {old}; ROLLBACK; CREATE TABLE {new} AS FROM {old}",
    "ATTACH ':memory:' AS {new}_; COPY FROM DATABASE memory TO {new}_; "
    "CREATE VIEW {new} AS FROM {new}_.{old}",
    "EXPORT DATABASE '{new}'; CREATE VIEW {new} AS FROM '{new}/{old}.csv'",
    "CREATE VIEW {new} AS FROM survey({old}, weight := 1)",
    "CREATE TABLE {new} AS FROM unweighted({old})",
]
SUMS = [
    "SELECT sum(y) FROM {}",
    "SELECT sum(y) OVER () FROM {}",
    "SELECT sum(y) FROM (FROM {} LIMIT 5)",
    "SELECT list_sum(ARRAY(SELECT y FROM {}))",
    "PIVOT {} ON y > -1 USING sum(y) GROUP BY ()",
    "SELECT 2 * CAST(avg AS DOUBLE) FROM (SUMMARIZE {})",
]


@pytest.mark.slow
@settings(max_examples=6 * settings().max_examples)
@given(st.booleans(), st.lists(st.sampled_from(PASSING_ON), max_size=3))
def test_rows_leave_only_through_unweighted(is_stored, steps):
    rows = {"y": [7, 12], "w": [100, 1000]}
    surveys = {} if is_stored else {"t0": survey_of(rows, weight="w")}
    with tempfile.TemporaryDirectory() as folder, chdir(folder), connect(**surveys) as database:
        if is_stored:
            database.execute("COPY (FROM (VALUES (7, 100), (12, 1000)) t(y, w)) TO 'rows.csv'")
            database.execute("CREATE VIEW t0 AS FROM survey('rows.csv', weight := 'w')")
        assert database.execute("SELECT sum(y) FROM t0").fetchall() == [(WEIGHTED,)]
        old, done = "t0", []
        for number, step in enumerate(steps, 1):
            with suppress(SurveyError):
                database.execute(step.format(old=old, new=f"t{number}"))
                old, done = f"t{number}", [*done, step]
            database.rollback()
        for query in SUMS:
            with suppress(SurveyError):
                found = database.execute(query.format(old)).fetchone()
                assert UNWEIGHTED not in found or "unweighted" in " ".join(done), (done, query)


def test_a_window_over_a_roll_up_is_refused_as_an_aggregate_is():
    script = (
        "CREATE TABLE t AS SELECT i // 2 AS home, 50 AS w FROM range(24) r(i);"
        "SELECT avg(size > 2) OVER () FROM "
        "(SELECT home, count(*) AS size FROM survey(t, weight := 'w') GROUP BY home)"
    )
    with pytest.raises(QueryError, match="look like households"):
        run_sql(script)
