"""`sqlsurvey run` and `compile`, and a SOURCE in a database or a .sql file."""

import io
import json
import shlex
from pathlib import Path

import duckdb
import pytest

from sqlsurvey.cli import main

TOTAL = "SELECT sum(y) AS total, se(sum(y)) AS se FROM survey(t, weight := w)"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line beside a database, and give its standard output and error."""
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("w.duckdb") as connection:
        connection.execute("CREATE TABLE t AS FROM (VALUES (1, 2), (4, 2)) t(y, w)")

    def run(line, given="", status=0):
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(given.encode())))
        actual = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert actual == status, err
        return out, err

    return run


def test_run_shows_each_select_and_keeps_its_tables(run):
    Path("a.sql").write_text(f"CREATE TABLE e AS {TOTAL}; FROM e; SELECT 'a' AS x, 1 / 3 AS y")
    out, _ = run("run a.sql --database w.duckdb")
    assert out == "total  se\n-----  --\n   10   6\n\nx         y\n-  --------\na  0.333333\n"
    assert run("run --database w.duckdb --format csv", "FROM e")[0] == "total,se\n10,6\n"


def test_an_export_has_every_column(run):
    out, _ = run("run - --format markdown", "SELECT 1 AS a, 2 AS a, NULL AS b")
    assert out.startswith("| a | a_1 | b |")


def test_an_error_gives_the_line_after_what_was_shown(run):
    out, err = run("run --format json", "SELECT 1 AS a;\n\nFROM nothing", status=2)
    assert json.loads(out) == [{"a": 1}]
    assert err.startswith("error: Line 3:")


def test_compiled_sql_runs_in_duckdb_alone(run):
    out, _ = run("compile --database w.duckdb", TOTAL)
    with duckdb.connect("w.duckdb") as connection:
        assert connection.sql(out).fetchall() == [pytest.approx((10, 6))]


@pytest.mark.parametrize("source", ["t", "@rows.sql"])
def test_a_source_in_a_database(run, source):
    Path("rows.sql").write_text("-- Every row.\nSELECT * FROM t;\n")
    given = f"{source} --database w.duckdb --threads 1 --format json"
    [row] = json.loads(run(f"total --weight w {given.replace(' ', ' y ', 1)}")[0])
    assert (row["estimate"], row["se"]) == pytest.approx((10, 6))
    assert [row["name"] for row in json.loads(run(f"columns {given}")[0])] == ["y", "w"]
    assert len(json.loads(run(f"select {given} --method srs --n 1 --seed 1")[0])) == 1


@pytest.mark.parametrize(
    ("line", "script", "said"),
    [
        ("count t --weight w --database none.duckdb", "", "No such file"),
        ("run --database a.csv", "SELECT 1", "not a DuckDB database"),
        ("count t --weight w --database w.duckdb --output w.duckdb --format csv", "", "inputs"),
        ("run --database w.duckdb", "COPY t TO 'w.duckdb'", "inputs"),
        ("count w.duckdb --weight w", "", "--database FILE"),
        ("run none.sql", "", "none.sql"),
    ],
)
def test_a_wrong_file_is_refused_and_nothing_changes(run, line, script, said):
    Path("a.csv").write_text("y\n1\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert said in run(line, script, status=2)[1]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
