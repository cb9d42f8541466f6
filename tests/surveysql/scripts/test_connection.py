"""The connection follows PEP 249, so other tools can run survey SQL through it."""

import datetime
import os
import signal
import sys

import pandas as pd
import pyarrow as pa
import pytest
from support import refused, survey_of

import sqlsurvey
from sqlsurvey import QueryError, SurveyError, connect
from sqlsurvey.cli import main

TOTALS = "SELECT g, sum(y) AS total FROM s GROUP BY g"
EXPECTED = [("a", 10), ("b", 10)]


@pytest.fixture
def survey():
    return survey_of({"g": ["a", "a", "b"], "y": [1, 3, 5], "w": [1, 3, 2]}, weight="w")


@pytest.fixture
def database(survey):
    with connect(s=survey) as opened:
        yield opened


@pytest.fixture
def shell():
    from IPython.core.interactiveshell import InteractiveShell

    yield InteractiveShell.instance()
    InteractiveShell.clear_instance()


TOWNS = "(VALUES ('a', 'One'), ('b', 'Two')) AS t(g, town)"


@pytest.mark.parametrize(
    ("rows", "title"),
    [
        (f"survey JOIN {TOWNS} USING (g)", "the row has a match in t"),
        (f"survey SEMI JOIN {TOWNS} USING (g)", "the row has a match in t"),
        ("survey ANTI JOIN (VALUES ('a')) AS t(g) USING (g)", "the row has no match in t"),
        (f"survey LEFT JOIN {TOWNS} USING (g) WHERE town = 'One'", "t.town = 'One'"),
        ("survey WHERE y > (SELECT 2)", "y > (SELECT 2)"),
        ("(FROM survey WHERE y = 1 OR y = 3) WHERE w > 0", "(y = 1 OR y = 3) and w > 0"),
    ],
)
def test_a_heading_words_the_conditions_of_joins_and_views(survey, rows, title):
    with connect(survey=survey) as database:
        database.sql(f"CREATE VIEW v AS FROM {rows}")
        of_view = database.survey("v").total("y")
    for result in (of_view, survey.query(f"SELECT sum(y) FROM {rows}")):
        assert f"\nWhere: {title}\n" in str(result)


def test_cursors_fetch_and_share_temporary_objects(database):
    first, second = database.cursor(), database.cursor()
    assert first.execute("CREATE TEMP VIEW v AS FROM s; SET VARIABLE k = 2").description is None
    second.execute("SELECT y * getvariable('k') AS twice FROM v")
    assert [column[0] for column in second.description] == ["twice"]
    assert [second.fetchone(), second.fetchmany(), second.fetchall()] == [(2,), [(6,)], [(10,)]]
    assert second.fetchone() is None
    assert (sqlsurvey.apilevel, sqlsurvey.paramstyle) == ("2.0", "qmark")
    database.close()
    with refused(sqlsurvey.Error, "closed"):
        first.execute("SELECT 1")


@pytest.mark.parametrize(
    "value", ["'; DROP VIEW v; --", "$x ?", "a\0b", -2, 0.1, None, True, [1, 2], datetime.date.min]
)
def test_a_parameter_stays_a_value(database, value):
    assert database.execute("SELECT ?, '?', $$?$$ -- ?", [value]).fetchall() == [(value, "?", "?")]
    assert database.execute("SELECT 1; SELECT $X", {"x": value}).fetchall() == [(value,)]


def test_parameters_go_wherever_a_literal_may(database):
    script = "SELECT quantile_disc(y, $q), sum(y-$k), ci_low(avg(y), $q) < avg(y) FROM s LIMIT $n"
    assert database.execute(script, {"q": 0.9, "k": -1, "n": 1}).fetchall() == [(5, 26, True)]
    database.execute("CREATE TABLE t (k INT)")
    database.executemany("INSERT INTO t VALUES (?)", [[1], [2]])
    assert database.execute("SELECT sum(k) FROM t").fetchall() == [(3,)]
    for script, parameters in {
        "SELECT ?; SELECT 1": [1],
        "SELECT ?": [1, 2],
        "SELECT $a": {},
    }.items():
        with refused(QueryError, "arameter"):
            database.execute(script, parameters)


def test_a_result_prints_and_converts(database):
    database.register("names", pa.table({"g": ["a", "b"], "name": ["<b>", "two"]}))
    result = database.sql("SELECT name, sum(y) FROM s JOIN names USING (g) GROUP BY name")
    assert repr(result).split()[-4:] == ["<b>", "10", "two", "10"]
    assert "&lt;b&gt;" in result._repr_html_()
    assert result.to_pandas().shape == result.to_polars().shape == (2, 2)
    assert repr(database.sql("FROM range(50)")).endswith("And 10 more rows.")
    with refused(SurveyError, "a frame"):
        database.register("bad", 3)


@pytest.mark.filterwarnings("ignore:pandas only supports")
def test_pandas_reads_a_query(database):
    frame = pd.read_sql(TOTALS + " HAVING total > ?", database, params=[0])
    assert list(frame.itertuples(index=False, name=None)) == EXPECTED


@pytest.mark.slow
def test_jupysql_runs_a_query(database, shell):
    shell.user_ns["database"] = database
    shell.run_line_magic("load_ext", "sql")
    shell.run_line_magic("sql", "database")
    shell.run_cell_magic("sql", "", "CREATE VIEW v AS FROM s")
    assert (
        list(map(tuple, shell.run_cell_magic("sql", "", TOTALS.replace("FROM s", "FROM v"))))
        == EXPECTED
    )


@pytest.mark.slow
def test_the_magic_sees_the_notebooks_surveys_and_variables(survey, database, shell):
    shell.user_ns.update(people=survey, least=3, database=database)
    shell.run_line_magic("load_ext", "sqlsurvey")
    shell.run_cell_magic("sqlsurvey", "", "CREATE VIEW some_ AS FROM people WHERE y >= $least")
    found = shell.run_cell_magic("sqlsurvey", "", "SELECT sum(y) FROM some_")
    assert found.to_arrow()[0].to_pylist() == [19]
    assert len(shell.run_cell_magic("sqlsurvey", "database", TOTALS)) == 2


def test_the_command_sets_parameters(tmp_path, capsys):
    (script := tmp_path / "a.sql").write_text("SELECT $year + 1 AS next, $code AS code")
    assert (
        main(["run", str(script), "--set", "year=2023", "--set", "code=06", "--format", "csv"]) == 0
    )
    assert capsys.readouterr().out.split() == ["next,code", "2024,06"]


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_the_prompt_on_a_terminal(tmp_path):
    import pexpect

    (tmp_path / "a.csv").write_text("y,w\n1,100\n3,11\n")
    environment = os.environ | {"HOME": str(tmp_path), "TERM": "dumb"}

    def hear():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def opened():
        arguments = ["-m", "sqlsurvey", "run", "--database", "a.duckdb"]
        child = pexpect.spawn(
            sys.executable, arguments, cwd=tmp_path, env=environment, timeout=60, preexec_fn=hear
        )
        child.expect("sqlsurvey> ")
        return child

    child = opened()
    for typed, shown in {
        "CREATE VIEW s AS": "...> ",
        "FROM survey('a.csv', weight := 'w');": "sqlsurvey> ",
        "SELECT nothing FROM s;": "error: ",
        "SELECT ';": "...> ",
    }.items():
        child.sendline(typed)
        child.expect_exact(shown)
    child.sendintr()
    child.expect("sqlsurvey> ")
    child.sendline("SELECT sum(y) FROM s;")
    child.expect("133")
    child.expect("sqlsurvey> ")
    child.sendeof()
    child.expect(pexpect.EOF)
    child = opened()
    child.send("\x10\n")  # Ctrl-P brings back the last line.
    child.expect("133")
    child.sendline("quit")
    child.expect(pexpect.EOF)
    child.close()
    assert child.exitstatus == 0
