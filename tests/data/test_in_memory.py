"""Frames, datasets and streams, and what a user has in DuckDB."""

from concurrent.futures import ThreadPoolExecutor

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from support import only_row, refused

from sqlsurvey import DataError, Design, Survey
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.options import Source

COLUMNS = {"w": [1, 2, 3], "a.b": [10.0, float("nan"), 30.0], "*": ["p", "q", "p"]}
TABLE = pa.table(COLUMNS)


class Exporter:
    def __arrow_c_stream__(self, requested_schema=None):
        return TABLE.__arrow_c_stream__(requested_schema)


def total(source, variable="x", **options):
    return only_row(Survey(source, Design(weight=1), **options).total(variable))["estimate"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pd.DataFrame(COLUMNS).astype({"*": "category", "w": "Int8"}).set_index("w"),
        lambda: pl.DataFrame(COLUMNS, schema_overrides={"*": pl.Categorical, "w": pl.Int128}),
        lambda: pl.LazyFrame(COLUMNS, schema_overrides={"*": pl.Categorical}),
        lambda: ds.dataset(TABLE),
        lambda: ds.Scanner.from_batches(TABLE.to_reader(1)),
        lambda: TABLE.set_column(2, "*", TABLE["*"].cast(pa.string_view())).to_reader(2),
        Exporter,
        lambda: duckdb.connect().from_arrow(TABLE),
    ],
    ids=["pandas", "polars", "lazy", "dataset", "scanner", "stream", "exporter", "relation"],
)
def test_calls_from_several_threads_agree(make):
    survey = Survey(make(), Design(weight="w"))
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda _: survey.total("a.b", where="\"*\" = 'p'"), range(2))
    assert [only_row(result)["estimate"] for result in results] == [1 * 10 + 3 * 30] * 2


def test_pandas_types(read):
    frame = pd.DataFrame(
        {
            2020: [1, 2, 3],
            "large": pd.array([2**62 + 1, None, 0], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "objects": pd.array([1, pd.NA, 2.5], object),
            "mixed": [1.0, "refused", None],
            "band": pd.cut([1, 7, 99], [0, 5, 10]),
            "code": pd.Categorical([7, None, 9]),
            "sparse": pd.arrays.SparseArray([0, 0, 4]),
        },
        index=[9, 9, 4],
    )
    assert read(frame) == {
        "2020": [1, 2, 3],
        "large": [2**62 + 1, None, 0],
        "flag": [True, None, False],
        "objects": [1, None, 2.5],
        "mixed": ["1", "refused", None],
        "band": ["(0, 5]", "(5, 10]", None],
        "code": [7, None, 9],
        "sparse": [0, 0, 4],
    }
    with refused(DataError, "is named '1'"):
        read(pd.DataFrame({1: [1], "1": [2]}))


def test_a_later_change_to_a_frame_is_not_seen(engine, read):
    frame = pd.DataFrame({"x": [1], "y": [2]})
    relation = resolve(frame, engine)
    frame.insert(0, "z", [3])
    assert read(relation) == {"x": [1], "y": [2]}


def test_missing_codes_apply_to_a_frame():
    assert total(Source(pd.DataFrame({"x": [1, -9, 4]}), missing=[-9])) == 5


def test_a_stream_that_fails_or_is_spent_gives_no_answer(engine):
    def batches():
        yield from TABLE.to_batches()
        raise ValueError("the line went dead")

    with refused(DataError, "the line went dead"):
        resolve(pa.RecordBatchReader.from_batches(TABLE.schema, batches()), engine)
    spent = TABLE.to_reader()
    spent.read_all()
    with refused(DataError, "read already"):
        resolve(spent, engine)


def test_a_dataset_whose_types_drift_is_not_rounded(read, tmp_path):
    pq.write_table(pa.table({"x": [1]}), tmp_path / "a.parquet")
    pq.write_table(pa.table({"x": [2.6]}), tmp_path / "b.parquet")
    with refused(DataError, "2.6"):
        read(ds.dataset(tmp_path))


@pytest.fixture
def connection():
    with duckdb.connect() as connection:
        connection.execute("""
            CREATE TABLE people AS SELECT 1 AS x FROM range(2);
            CREATE TEMP TABLE people AS SELECT 2 AS x FROM range(2);
            CREATE SCHEMA waves;
            CREATE VIEW waves."first wave" AS SELECT 3 AS x FROM range(2);
            CREATE TABLE "a.b" AS SELECT 4 AS x FROM range(2);
        """)
        yield connection


def state(connection):
    queries = ["SHOW ALL TABLES", "SELECT name, value FROM duckdb_settings()"]
    return [sorted(connection.sql(query).fetchall()) for query in queries]


def test_names_mean_what_they_do_in_sql_and_nothing_is_left(connection):
    before = state(connection)
    names = {"PEOPLE": 4, "memory.main.people": 2, 'waves."first wave"': 6, "a.b": 8}
    assert {name: total(name, connection=connection) for name in names} == names
    assert total(connection.table("people"), connection=connection) == 4
    assert total(connection.sql("FROM people").to_arrow_reader(1), connection=connection) == 4
    assert state(connection) == before


def test_an_open_transaction_is_seen_and_stays_open(connection):
    connection.execute("BEGIN; INSERT INTO people VALUES (10)")
    with refused(DataError, "no table or view peeple", "'people'"):
        total("peeple", connection=connection)
    assert total("people", connection=connection) == total(connection.table("people")) == 14
    connection.execute("ROLLBACK")
    assert connection.sql("SELECT sum(x) FROM people").fetchall() == [(4,)]


def test_a_later_use_does_not_change_the_table(connection):
    survey = Survey("a.b", Design(weight=1), connection=connection)
    connection.execute('USE waves; CREATE TABLE "a.b" AS SELECT 0 AS x')
    assert only_row(survey.total("x"))["estimate"] == 8


def test_a_name_that_is_also_a_path_is_refused(connection, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("x\n5\n6\n", "people/a.csv")
    with refused(DataError, "both a table"):
        total("people", connection=connection)
    assert total("./people", connection=connection) == 11


def test_a_read_only_connection(tmp_path):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM range(4) r(x); CREATE VIEW v AS FROM t")
    with duckdb.connect(tmp_path / "a.duckdb", read_only=True) as connection:
        assert total("t", connection=connection) == total("v", connection=connection) == 6
