"""`Query`, and paths inside SQL."""

import math

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from support import assert_rows, refused, rows_of

from sqlsurvey import DataError, Design, Query, QueryError, Source, Survey
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.queries.joined import QueryRelation

DEMO = pa.table({"id": [1, 2, 3], "w": [10, 10, 30], "age": [20, 40, 60]})
LAB = pa.table({"id": [1, 2], "y": [5.0, math.nan], "spare": [0, 0]})
JOIN = "SELECT * FROM demo LEFT JOIN lab USING (id)"


def test_a_join_on_a_users_connection_leaves_nothing_there(write):
    connection = duckdb.connect()
    connection.execute("CREATE TABLE lab AS SELECT 'hidden' AS y; CREATE TABLE k AS SELECT 2 AS k")
    query = Query(f"{JOIN}, k", demo=DEMO, lab=write("id,y\n1,5\n3,7\n"))
    survey = Survey(query, Design("w"), connection=connection)
    assert_rows(rows_of(survey.total("k * y")), [{"estimate": 2 * (50 + 210), "n": 2}])
    assert connection.sql("SHOW TABLES").fetchall() == [("k",), ("lab",)]


def test_only_the_columns_needed_are_read(read, engine):
    asked = []

    def spy(source, engine):
        relation = resolve(source, engine)
        scan = relation.scan
        relation.scan = lambda session, names, keys: asked.append(names) or scan(session, names)
        return relation

    relation = QueryRelation(Query(f"{JOIN} WHERE age < 50", demo=DEMO, lab=LAB), engine, spy)
    assert (relation.columns, asked) == (("id", "w", "age", "y", "spare"), [])
    assert read(relation, ["y"]) == {"y": [5, None]}
    assert asked == [["id", "age"], ["id", "y"]]


@pytest.mark.parametrize(
    ("sql", "expected"),
    [
        ("SELECT DISTINCT * FROM demo", [10, 10, 30]),
        ("FROM demo UNION FROM demo", [10, 10, 30]),
        ("FROM demo WHERE false UNION ALL FROM lab", [5, None]),
        ("FROM demo NATURAL JOIN lab", [10, 10]),
        ("FROM demo AS d(a, b, w)", [20, 40, 60]),
        ("FROM (FROM demo) AS d(a, b, w)", [20, 40, 60]),
        ("WITH d(a, b, w) AS (FROM demo) FROM d", [20, 40, 60]),
        ("SELECT #3 AS w FROM demo", [20, 40, 60]),
        ("FROM demo ORDER BY 3 DESC LIMIT 1", [30]),
        ("FROM demo ORDER BY ALL DESC LIMIT 1", [30]),
        ("FROM demo WHERE COLUMNS('ag.') > 50", [30]),
        ("FROM demo WHERE contains(CAST(demo AS VARCHAR), '60')", [30]),
        ("FROM demo WHERE 2 IN (SELECT * EXCLUDE (y, spare) FROM lab)", [10, 10, 30]),
        ("SELECT id_1 AS w FROM (FROM demo, lab) WHERE age = 20", [1, 2]),
        ("SELECT * EXCLUDE (w) RENAME (age AS w) FROM demo", [20, 40, 60]),
        ("FROM query_table('demo') WHERE age > 50", [30]),
        ("WITH demo AS (FROM demo WHERE age > 50) FROM demo", [30]),
        ("FROM demo JOIN lab USING (id) WHERE y > 1", [10]),
    ],
)
def test_columns_that_are_used_without_a_name_are_read(read, sql, expected):
    assert read(Query(sql, demo=DEMO, lab=LAB), ["w"]) == {"w": expected}


def test_nested_values_and_names_like_the_engines_own(read):
    nested = pa.table({"s": [{"a": 1, "b": 2}]})
    assert read(Query("SELECT unnest(s) FROM t", t=nested)) == {"a": [1], "b": [2]}
    assert read(Query("SELECT s.b FROM t", t=nested)) == {"b": [2]}
    inner = Query("FROM source_2", source_2=LAB)
    query = Query("FROM source_2 JOIN part_1 USING (id)", source_2=DEMO, part_1=inner)
    assert read(query, ["age", "y"]) == {"age": [20, 40], "y": [5, None]}


def test_passes_over_a_volatile_join_agree(engine):
    relation = resolve(Query("SELECT random() AS x FROM demo", demo=DEMO), engine)
    with engine.session() as session:
        table = relation.scan(session, ["x"]).table
        passes = [session.fetch("data/rows", table=table, columns=["x"]) for _ in range(2)]
    assert sorted(passes[0]["x"].to_pylist()) == sorted(passes[1]["x"].to_pylist())


def test_spellings_and_labels_come_through_a_join(read, write, tmp_path):
    demo = write("id,psu,state\n1,1.1,06\n2,1.10,06\n3,1.2,12\n")
    frame, labels = pd.DataFrame({"id": [1, 2], "sex": [2, 1]}), {"sex": {1: "Male", 2: "Female"}}
    pyreadstat.write_sav(frame, tmp_path / "lab.sav", variable_value_labels=labels)
    sources = {"demo": demo, "lab": Source(tmp_path / "lab.sav", labels=True)}
    found = read(Query(JOIN, **sources))
    assert found["ids", "psu"] == ["1.1", "1.10", "1.2"]
    assert found["labels", "state"] == ["06", "06", "12"]
    assert found["labels", "sex"] == ["Female", "Male", None]
    sql = "SELECT d.psu AS unit, l.* REPLACE (3 - sex AS sex) FROM demo d JOIN lab l USING (id)"
    assert read(Query(sql, **sources), ["id", "unit", "sex"]) == {
        "id": [1, 2],
        "unit": [1.1, 1.1],
        "sex": [1, 2],
        ("ids", "unit"): ["1.1", "1.10"],
    }


def test_ids_never_merge_in_silence(read, write):
    both, one = write("psu\n1.1\n1.10\n", "both.csv"), write("psu\n1.10\n", "one.csv")
    for query in (
        Query("SELECT DISTINCT psu FROM a", a=both),
        Query("FROM a JOIN b USING (psu)", a=one, b=pa.table({"psu": [1.1]})),
    ):
        with refused(DataError, "psu", "1.1 and 1.10"):
            read(query)
    for sql in ("FROM (SELECT psu AS unit FROM a)", "SELECT count(*) AS n FROM a GROUP BY psu"):
        with refused(DataError, "1.10", "types="):
            read(Query(sql, a=both))
    assert read(Query("FROM (SELECT psu, 1 AS k FROM a)", a=both), keys=["k"])["psu"] == [1.1, 1.1]


def test_a_path_in_sql_goes_through_our_readers(read, write, engine, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = write("id;x\n1;2,5\n2;#N/A\n", "é.csv")
    pyarrow.parquet.write_table(LAB, "lab.parquet")
    relation = resolve(
        "SELECT 'é', é.x FROM 'é.csv' JOIN lab.parquet USING (id) WHERE y > 1", engine
    )
    assert read(relation, ["x"]) == {"x": [2.5]}
    assert set(relation.paths) == {text, tmp_path / "lab.parquet"}
    write('{"x": 1}', "a.json")
    assert read("FROM 'a.json'") == {"x": [1]}
    assert resolve(Query("FROM a", a=text), engine).paths == (text,)


@pytest.mark.parametrize(
    ("sql", "phrases"),
    [
        ("FROM demos", ["'demos'", "Did you mean 'demo'"]),
        ("FROM other", ["Query(sql, other=...)"]),
        ("FROM demo JOIN lab ON demo.id = lab.id", ["more than one column named 'id'", "USING"]),
        ("SELECT agee FROM demo", ["agee"]),
    ],
)
def test_a_faulty_query_is_refused(engine, sql, phrases):
    with refused(QueryError, *phrases):
        resolve(Query(sql, demo=DEMO, lab=LAB), engine)


def test_a_faulty_name_is_refused(engine):
    with refused(QueryError, "'a b'"):
        resolve(Query("FROM a", **{"a b": DEMO}), engine)
