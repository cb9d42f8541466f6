"""SQL strings and Arrow tables as sources."""

import duckdb
import pyarrow as pa
import pytest

from sqlsurvey import DataError, QueryError
from sqlsurvey.data.opening import connect, resolve


@pytest.mark.parametrize(
    "sql",
    [
        "select ';' AS x;",
        "SELECT ';' AS x; -- done;",
        "-- a note\nWITH t AS (SELECT ';' AS x) FROM t -- more",
        "/* a note */ (FROM (VALUES (';')) t(x))",
    ],
)
def test_one_statement(read, sql):
    assert read(sql) == {"x": [";"]}


@pytest.mark.parametrize(
    "sql",
    ["SELECT 1; SELECT 2", "SELECT 1; CREATE TABLE t (x INT)", "SELECT 1) UNION (SELECT 2"],
)
def test_anything_else_is_refused(read, sql):
    with pytest.raises(QueryError, match="must be one SELECT statement"):
        read(sql)


def two_passes(engine, relation):
    with engine.session() as session:
        table = relation.scan(session, ["x"]).table
        passes = [session.fetch("data/rows", table=table, columns=["x"]) for _ in range(2)]
    return [sorted(rows["x"].to_pylist()) for rows in passes]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT random() AS x FROM range(50)",
        "FROM range(1000) t(x) WHERE x IN (FROM range(1000) WHERE random() < 0.5)",
        "FROM range(1000) t(x) USING SAMPLE 50",
        "SELECT epoch_us(current_timestamp) AS x",
    ],
)
def test_passes_over_a_volatile_query_agree(engine, sql):
    first, second = two_passes(engine, resolve(sql, engine))
    assert first and first == second


def test_passes_over_a_users_volatile_view_agree():
    connection = duckdb.connect()
    connection.execute("CREATE VIEW drawn AS SELECT random() AS x FROM range(50)")
    first, second = two_passes(*connect("FROM drawn", connection=connection))
    assert len(first) == 50 and first == second
    assert connection.sql("SHOW TABLES").fetchall() == [("drawn",)]


def test_a_steady_query_is_not_copied(engine):
    with engine.session() as session:
        resolve("SELECT x + 1 AS y FROM range(9) t(x) WHERE x > 2", engine).scan(session, ["y"])
        assert session.log == []


def test_arrow(read):
    columns = {"x": [1, 2], "X": pa.array([0.5, None], "float16")}
    columns["town"] = pa.array(["a", "b"]).dictionary_encode()
    assert read(pa.table(columns), ["x", "town"]) == {"x": [1, 2], "town": ["a", "b"]}
    assert read(pa.record_batch(columns), ["X"]) == {"X": [0.5, None]}


def test_arrow_with_no_column_used_keeps_its_rows(engine):
    with engine.session() as session:
        table = resolve(pa.table({"x": [1, 2]}), engine).scan(session, []).table
        assert session.fetch("data/rows", table=table, columns=()).num_rows == 2


def test_arrow_with_a_repeated_name_is_refused(read):
    with pytest.raises(DataError, match="is named 'x'"):
        read(pa.table([[1], [2]], names=["x", "x"]))
