"""A compiled query is right for rows that it has never seen, or else it stops."""

import json
import subprocess
import sys

import duckdb
import pytest
from agreeing import agree, assert_same
from support import refused

from sqlsurvey import (
    Design,
    QueryError,
    Replicates,
    Source,
    Stage,
    Survey,
    SurveyError,
    compile_sql,
    run_sql,
)

pytestmark = pytest.mark.exhaustive


SAMPLE = """SELECT i % 3 AS h, i % 12 AS psu, 40 AS psus, 1.5e0 + i % 5 AS w, w + i % 2 AS r1,
    w - i % 3 / 2 AS r2, i % 2 AS g, 1e0 + (i * i) % 17 AS y FROM range(60) AS t(i)"""
DESIGN = Design(weight="w", strata="h", cluster="psu", population="psus", singleton="error")
QUERY = "SELECT g, avg(y) AS mean, se(avg(y)) AS se, ci_low(avg(y)) AS low FROM s GROUP BY g"
READER = """import duckdb, json, sys
rows = duckdb.connect(sys.argv[1], read_only=True).sql("FROM means")
print(json.dumps([dict(zip(rows.columns, row)) for row in rows.fetchall()]))
assert "sqlsurvey" not in sys.modules"""


def sample_in(connection, design=DESIGN):
    connection.execute(f"CREATE TABLE sample AS {SAMPLE}")
    return Survey("sample", design, connection=connection)


def test_a_stored_view_needs_only_duckdb(tmp_path):
    path = tmp_path / "warehouse.duckdb"

    def read():
        return subprocess.run([sys.executable, "-c", READER, path], capture_output=True, text=True)

    with duckdb.connect(path) as connection:
        survey = sample_in(connection)
        connection.execute(f"CREATE VIEW means AS {compile_sql(QUERY, s=survey)}")
        connection.execute("""INSERT INTO sample
            SELECT * REPLACE (h + 3 AS h, g + 1 AS g, nullif(y * y, 4) AS y) FROM sample""")
        expected = run_sql(QUERY, s=survey).to_pylist()
    assert len(expected) == 3
    assert_same(json.loads(read().stdout), expected)
    with duckdb.connect(path) as connection:
        connection.execute("UPDATE sample SET w = -1 WHERE rowid = 7")
    stopped = read()
    assert stopped.returncode and "The weight w is negative" in stopped.stderr


def test_each_fault_stops_it():
    connection = duckdb.connect()
    survey = sample_in(connection)
    # It has the name of one of the compiled query's own steps.
    connection.execute("CREATE TABLE cells AS FROM (VALUES (0, 'a'), (1, 'b')) AS t(g, name)")
    script = "SELECT name, geomean(y) FROM s JOIN cells USING (g) GROUP BY name"
    assert len(agree(script, connection, s=survey)) == 2
    sql = compile_sql(script, s=survey)
    for change, message in {
        "UPDATE sample SET psu = NULL WHERE rowid = 7": "psu is missing",
        "UPDATE sample SET psus = 3": "below the number of sampled units",
        "UPDATE sample SET psus = 41 WHERE rowid = 7": "varies",
        "UPDATE sample SET h = 9 WHERE rowid = 7": "one sampled unit",
        "UPDATE sample SET y = 'inf' WHERE rowid = 7": "infinite",
        "UPDATE sample SET y = 0 WHERE rowid = 7": "no geometric mean",
        "UPDATE sample SET w = NULL": "not positive",
        "DELETE FROM sample": "no rows",
        "INSERT INTO cells VALUES (1, 'c')": "repeated key",
    }.items():
        connection.execute(f"BEGIN; {change}")
        with refused(duckdb.InvalidInputException, message):
            connection.execute(sql).fetchall()
        connection.execute("ROLLBACK")


def test_a_missing_replicate_stops_it_but_a_kept_negative_weight_does_not():
    connection = duckdb.connect()
    design = Design(weight="w", replicates=Replicates(r"r\d", "brr"), negative_weights="keep")
    survey = sample_in(connection, design)
    sql = compile_sql(QUERY, s=survey)
    connection.execute("UPDATE sample SET w = -1 WHERE rowid = 7")
    assert_same(
        connection.sql(sql).to_arrow_table().to_pylist(), run_sql(QUERY, s=survey).to_pylist()
    )
    connection.execute("UPDATE sample SET r2 = NULL WHERE rowid = 7")
    with refused(duckdb.InvalidInputException, "replicate weight is missing"):
        connection.execute(sql).fetchall()


def test_a_folder_of_parquet_files_may_grow(tmp_path):
    folder = tmp_path / "it's [new]"
    save = f"COPY ({SAMPLE}) TO ? (FORMAT parquet, PARTITION_BY g)"
    duckdb.connect().execute(save, [str(folder)])
    source = Source(folder, missing={"y": [1]}, labels={"g": {0: "o'clock $codes_1"}})
    sql = compile_sql(QUERY, s=Survey(source, DESIGN))
    for name in ("g=7", "_temporary"):
        (folder / name).mkdir()
    data = next((folder / "g=0").iterdir()).read_bytes()
    (folder / "g=7" / "more.parquet").write_bytes(data)
    rows = duckdb.connect().sql(sql).to_arrow_table().to_pylist()
    assert [row["g"] for row in rows] == ["o'clock $codes_1", "1", "7"]
    assert_same(rows, run_sql(QUERY, s=Survey(source, DESIGN)).to_pylist())
    (folder / "_temporary" / "more.parquet").write_bytes(data)
    with refused(duckdb.InvalidInputException, "unfinished"):
        duckdb.connect().execute(sql).fetchall()


TEXT = "A title\nw;g;y;note\n2;06;1,5;a\n3;06; 2.000,25 ;b\n;;;\n1;7;NA;c\n4;7;-9;d\n2;7;8;e\n"


def test_text_is_read_as_it_was_found(tmp_path):
    path = tmp_path / "sample.csv"
    path.write_text(TEXT)
    source = Source(path, skip=1, missing={"y": [-9]})
    script = "SELECT g, sum(y) AS total, se(sum(y)) AS se FROM s GROUP BY g"
    rows = agree(script, s=Survey(source, Design(weight="w")))
    assert [(row["g"], row["total"]) for row in rows] == [("06", 6003.75), ("7", 16)]
    sql = compile_sql(script, s=Survey(source, Design(weight="w")))
    for old, new, message in [
        ("w;g;y", "g;w;y", "header"),
        ("1,5", "refused", "y has the value refused"),
        ("1,5", "1.5", "y has the value 1.5"),
        ("4;7", "4,5;7", "w has the value 4,5"),
    ]:
        path.write_text(TEXT.replace(old, new))
        with refused(duckdb.InvalidInputException, message):
            duckdb.connect().execute(sql).fetchall()


def test_text_that_only_python_reads_is_refused(tmp_path):
    (path := tmp_path / "sample.csv").write_text("w,g,y\n1,é,2\n1,é,3\n", "utf-16")
    with refused(QueryError, "UTF-8", "Parquet"):
        compile_sql(QUERY, s=Survey(path, Design(weight="w")))


@pytest.mark.parametrize("groups", ["level", "ROLLUP (level)"])
def test_groups_keep_their_declared_order(groups):
    connection = duckdb.connect()
    level = "CAST(['low', 'mid', 'high'][h + 1] AS ENUM('low', 'mid', 'high'))"
    connection.execute(f"CREATE TABLE sample AS SELECT *, {level} AS level FROM ({SAMPLE})")
    survey = Survey("FROM main.sample", DESIGN, connection=connection)
    select = f"SELECT level, avg(y) FROM s WHERE level > 'low' GROUP BY {groups}"
    rows = agree(f"{select} HAVING level IS NOT NULL ORDER BY level DESC", connection, s=survey)
    assert [row["level"] for row in rows] == ["high", "mid"]
    with refused(QueryError, "level", "its order"):
        compile_sql(f"{select} HAVING level < 'high'", s=survey)


REPLICATED = Design(weight="w", replicates=Replicates(r"r\d", "brr"))
MULTIPLIED = Design(weight="w", replicates=Replicates(r"r\d", "brr", multiplier="psus"))
RATES = Design(stages=[Stage(strata="h", cluster="psu", rate="4 / psus")])


@pytest.mark.parametrize("having", ["", "HAVING g > 5"])
@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (REPLICATED, "r1 = r1 / w, r2 = r2 / w", "another scale"),
        (REPLICATED, "r1 = 100 * r1, r2 = NULL, w = 0 WHERE g = 1", "another scale"),
        (REPLICATED, "r1 = 'nan' WHERE rowid = 7", "replicate weight is missing"),
        (MULTIPLIED, "psus = NULL WHERE rowid = 7", "replicate weight is missing"),
        (MULTIPLIED, "r1 = 'inf', y = -1 WHERE rowid = 7", "replicate weight is infinite"),
        (DESIGN, "w = 'inf' WHERE rowid = 7", "is infinite"),
        (DESIGN, "w = w * 1e120", "adds up"),
        (DESIGN, "h = NULL WHERE rowid = 7", "h is missing"),
        (DESIGN, "psus = NULL WHERE rowid = 7", "psus is missing"),
        (DESIGN, "g = 'inf' WHERE rowid = 7", "can't be a category"),
        (RATES, "psus = 2", "is outside"),
    ],
)
def test_it_stops_where_run_sql_refuses(design, change, message, having):
    connection = duckdb.connect()
    connection.execute(f"CREATE TABLE sample AS SELECT * REPLACE (g * 1e0 AS g) FROM ({SAMPLE})")
    script = f"SELECT g, se(avg(y)) FROM s WHERE y > 0 GROUP BY g {having}"
    sql = compile_sql(script, s=Survey("sample", design, connection=connection))
    connection.execute(f"UPDATE sample SET {change}")
    with pytest.raises(SurveyError):
        run_sql(script, s=Survey("sample", design, connection=connection))
    with refused(duckdb.InvalidInputException, message):
        connection.execute(sql).fetchall()
