"""Whatever would be silently wrong is refused, with what to write."""

import pytest
from support import refused, survey_of

from sqlsurvey import QueryError, run_sql

UNWEIGHTED = "ignore the weights"
REFUSALS = {
    "SELECT avg(y) FROM (SELECT DISTINCT y FROM s)": "after DISTINCT",
    "SELECT avg(y) FROM (FROM s LIMIT 2)": "after LIMIT",
    "SELECT avg(y) FROM (FROM s OFFSET 2)": "OFFSET",
    "SELECT avg(y) FROM s TABLESAMPLE 2": "SAMPLE",
    "SELECT avg(y) FROM (FROM s QUALIFY row_number() OVER () = 1)": "QUALIFY",
    "SELECT avg(r) FROM (SELECT rank() OVER (ORDER BY y) AS r FROM s)": "after a window",
    "SELECT count(*) FROM (SELECT unnest([1, 2]) FROM s)": "new rows",
    "SELECT count(*) FROM (SELECT g FROM s GROUP BY ALL)": "GROUP BY with no aggregate",
    "SELECT avg(y) OVER () FROM s": UNWEIGHTED,
    "SELECT (SELECT avg(y)) FROM s": "survey's own columns",
    "SELECT avg(y) FROM (SELECT y, 1 AS w FROM s)": "column of the design",
    "CREATE TABLE t AS FROM s": "unweighted(s)",
    "CREATE TABLE t AS SELECT g FROM s GROUP BY g": "unweighted(s)",
    "CREATE TABLE t AS FROM range(9) WHERE range IN (SELECT y FROM s)": "unweighted(s)",
    "CREATE TABLE t (y INT); INSERT INTO t SELECT y FROM s": "unweighted(s)",
    "CREATE TABLE t (y INT); UPDATE t SET y = s.y FROM s": "unweighted(s)",
    "COPY s TO 'o.csv'": "unweighted(s)",
    "SET VARIABLE v = (SELECT y FROM s LIMIT 1)": "unweighted(s)",
    "PREPARE p AS FROM s": "unweighted(s)",
    "CALL query_table('s')": "unweighted(s)",
    "SELECT row_number() OVER () FROM s": "unweighted(s)",
    "CREATE VIEW v AS FROM s; CREATE MACRO m(t) AS TABLE FROM query_table(t); FROM m('' || 'v')": (
        "unweighted("
    ),
    "FROM unweighted(nothing)": "takes a survey first",
    "FROM rake((FROM s WHERE y > 1), {'g': {'a': 5, 'b': 5}})": "whole sample",
    "FROM mean(s, 'y', bye := 'g')": "'by'",
    "FROM mean(s, 'y', 'g')": "named arguments",
    "FROM mean(s, y + 1)": "single quotes",
    "SELECT $year": "$year has no value",
    "CREATE TABLE t (y INT); MERGE INTO t USING s ON false WHEN NOT MATCHED THEN INSERT": "MERGE",
    "SELECT avg(y) FROM (FROM s UNION ALL FROM s)": "stack years",
    "FROM s JOIN s AS other USING (g)": "unweighted(s)",
    "SELECT avg(y) FROM s FULL JOIN (SELECT 'a' AS g) USING (g)": "LEFT JOIN",
    "SELECT avg(y) FROM (SELECT 'a' AS g) FULL JOIN s USING (g)": "FULL join",
    "SELECT avg(y) FROM s JOIN (SELECT 0.5 AS p) ON random() < p": "random()",
    "SELECT avg(y) FROM s WHERE EXISTS (SELECT 1 WHERE s.y > 1)": "join",
    "PIVOT s ON g USING avg(y)": UNWEIGHTED,
    "WITH v AS (FROM s) PIVOT v ON g USING avg(y)": UNWEIGHTED,
    "UNPIVOT s ON y, w": UNWEIGHTED,
    "SUMMARIZE s": UNWEIGHTED,
    "FROM histogram(s, y)": "table function",
    "CREATE MACRO m() AS TABLE FROM s": "view",
    "CREATE MACRO share(x) AS x / sum(x) OVER (); SELECT share(y) FROM s": "window",
    "SELECT avg(y < (SELECT median(y) FROM s)) FROM s": "own error",
    "SELECT y - (SELECT avg(y) FROM s) FROM s": "own error",
    "SELECT se(round(avg(y))) FROM s": "round",
    "SELECT se(y) FROM s": "se(avg(x))",
    "SELECT se(lag(sum(y)) OVER (ORDER BY sum(y))) FROM s GROUP BY g": "orders by an estimate",
    "SELECT ci_low(avg(y), 95) FROM s": "between 0 and 1",
    "CREATE OR REPLACE VIEW s AS FROM s": "itself",
    "DELETE FROM s": "can't be changed",
    "FROM survey('a.csv', wieght := 'w')": "'weight'",
    "FROM survey('a.csv', cluster := 'a', cluster := 'b')": "twice",
}


@pytest.fixture(scope="module")
def survey():
    return survey_of({"g": ["a", "a", "b"], "y": [1, 3, 5], "w": [1, 3, 2]}, weight="w")


@pytest.mark.parametrize("script", REFUSALS)
def test_a_refusal_says_what_to_write(survey, script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with refused(QueryError, "Line 1", REFUSALS[script]):
        run_sql(script, s=survey)
