"""A source's own query must not lose labels or spellings in silence."""

import csv

import pytest
from support import refused, rows_of

from sqlsurvey import DataError, Design, Query, Source, Survey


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


def test_labels_come_through_and_a_dispute_is_refused(tmp_path):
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
        with refused(DataError, "answer would lose its labels", "labels="):
            levels(sql)


def test_written_rows_keep_their_order_and_spelling(write, tmp_path):
    survey = Survey(Query("FROM (FROM t)", t=write("w,area\n2,10\n3,06\n4,10\n")), Design("w"))
    survey.write(tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as stream:
        assert [row["area"] for row in csv.DictReader(stream)] == ["10", "06", "10"]
