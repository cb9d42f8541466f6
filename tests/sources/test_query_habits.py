"""A source's own query must not lose rows or labels in silence."""

import csv

import pyarrow as pa
import pytest
from support import rows_of, survey_warnings

from sqlsurvey import Design, Query, Replicates, Source, Survey

PEOPLE = pa.table(
    {
        "id": [1, 2, 3, 4, 5, 6, 7, 8],
        "h": [1, 1, 1, 1, 2, 2, 2, 2],
        "w": [2, 3, 4, 5, 6, 7, 8, 9],
        "y": [0, 1, 1, 1, 0, 1, 1, 1],
    }
)
TABLES = {
    "t": PEOPLE,
    "lab": pa.table({"id": [1, 1, 1, 2, 3, 5, 6, 7], "z": [1, 2, 3, 4, 5, 6, 7, 8]}),
    "names": pa.table({"h": [1, 2, 3], "name": ["a", "b", "c"]}),
    "weights": pa.table({"h": [1, 2], "w": [5, 7]}),
    "part": Query("FROM t WHERE y = 1", t=PEOPLE),
}


def said_by(sql, design=None):
    sources = {name: table for name, table in TABLES.items() if name in sql}
    with survey_warnings() as said:
        survey = Survey(Query(sql, **sources), design or Design("w", strata="h"))
        survey.count()
        survey.count()
    return said


@pytest.mark.parametrize(
    "sql",
    [
        "FROM t WHERE y = 1",
        "SELECT *, y * 2 AS twice FROM t WHERE twice > 0",
        "SELECT h, id + 1 AS w FROM t WHERE y = 1",
        "FROM t JOIN lab USING (id)",
        "FROM lab LEFT JOIN t USING (id)",
        "FROM t SEMI JOIN lab USING (id)",
        "SELECT t.* FROM t, lab WHERE t.id = lab.id",
        "FROM t WHERE id IN (SELECT id FROM lab)",
        "WITH a AS (FROM t WHERE y = 1), b AS (FROM a) FROM (FROM b)",
        "FROM t WHERE h = 1 AND y = 1 UNION ALL FROM t WHERE h = 2 AND y = 1",
        "FROM (SELECT h, y FROM t) JOIN weights USING (h) WHERE y = 1",
        "FROM part",
    ],
)
def test_dropped_rows_warn_once(sql):
    [message] = said_by(sql)
    assert "drops 2 sampled rows" in message
    assert "where=" in message


@pytest.mark.parametrize(
    "sql",
    [
        "FROM t WHERE y >= 0",
        "FROM t WHERE h = 1",
        "SELECT w, s AS h FROM (SELECT w, h AS s FROM t) WHERE s = 1",
        "FROM names JOIN t USING (h)",
        "FROM t JOIN names USING (h) WHERE name = 'a'",
        "FROM t LEFT JOIN (FROM lab WHERE z > 2) USING (id)",
        "FROM (SELECT h, nullif(w, 2) AS w FROM t) WHERE w IS NOT NULL",
        "SELECT * FROM t, (SELECT avg(y) AS mean FROM t WHERE id > 3)",
    ],
)
def test_a_query_that_leaves_the_design_whole_is_silent(sql):
    assert said_by(sql) == []


def test_replicates_may_be_filtered():
    design = Design("w", replicates=Replicates(["a", "b"], "brr"))
    assert said_by("SELECT *, w + 1 AS a, w - 1 AS b FROM t WHERE y = 1", design) == []


@pytest.mark.parametrize(
    "sql",
    [
        "WITH a AS (FROM t) FROM a",
        "WITH a AS (SELECT w, area AS b FROM t) SELECT w, b AS area FROM (FROM a)",
        "FROM t UNION ALL FROM t",
        "SELECT w, area FROM t UNION SELECT w + 1, area AS other FROM t",
        "SELECT w, area FROM t UNION ALL BY NAME SELECT area, w FROM t",
        "SELECT area, sum(w) AS w FROM t GROUP BY area",
    ],
)
def test_spellings_come_through(write, sql):
    path = write("w,area\n2,10\n3,06\n4,10\n")
    result = Survey(Query(sql, t=path), Design("w")).count(by="area")
    assert [row["area"] for row in rows_of(result)] == ["06", "10"]


def test_labels_come_through_and_a_dispute_warns(tmp_path):
    pyreadstat, pandas = pytest.importorskip("pyreadstat"), pytest.importorskip("pandas")
    sources = {}
    for name, labels in {"a": {1: "Yes", 2: "No"}, "b": {1: "No", 2: "Yes"}}.items():
        path, frame = tmp_path / f"{name}.sav", pandas.DataFrame({"answer": [2, 1, 1]})
        pyreadstat.write_sav(frame, path, variable_value_labels={"answer": labels})
        sources[name] = Source(path, labels=True)

    def levels(sql):
        result = Survey(Query(sql, **sources), Design(2)).proportion("answer")
        return [row["level"] for row in rows_of(result)]

    assert levels("WITH c AS (FROM a UNION ALL FROM a) FROM c") == ["Yes", "No"]
    for sql in ("FROM a UNION ALL FROM b", "SELECT COLUMNS('ans') FROM a"):
        with survey_warnings() as said:
            assert levels(sql) == ["1", "2"]
        assert ["answer is shown without its labels" in message for message in said] == [True]


def test_written_rows_keep_their_order_and_spelling(write, tmp_path):
    survey = Survey(Query("FROM (FROM t)", t=write("w,area\n2,10\n3,06\n4,10\n")), Design("w"))
    survey.write(tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as stream:
        assert [row["area"] for row in csv.DictReader(stream)] == ["10", "06", "10"]
