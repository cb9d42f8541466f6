"""Compiled SQL as a dbt model: its references, its text, and the scripts that it comes from."""

import os
import re
import shutil
import subprocess

import duckdb
import jinja2
import numpy as np
import pytest
from agreeing import agree, assert_same
from support import ROOT, refused

from sqlsurvey import DataError, Design, QueryError, Survey, compile_sql, run_sql
from sqlsurvey.cli import main
from sqlsurvey.surveysql.compiling.dbt import source_comment, source_of

pytestmark = pytest.mark.exhaustive


PEOPLE = "SELECT i % 2 AS g, 1e0 + i % 3 AS w, 1e0 * i * i AS y FROM range(12) AS t(i)"
MARKS = re.compile(r"\{[{%#]")


@pytest.fixture
def connection():
    with duckdb.connect() as found:
        found.execute(f"""CREATE TABLE people AS {PEOPLE}; CREATE SCHEMA raw;
            CREATE TABLE raw.labels AS FROM (VALUES (0, 'a'), (1, 'b')) AS t(g, name)""")
        yield found


def rendered(sql):
    calls = {"ref": lambda name: f"main.{name}", "source": lambda *names: ".".join(names)}
    return jinja2.Template(sql).render(calls)


def rows_of(connection, sql):
    return connection.sql(sql).to_arrow_table().to_pylist()


@pytest.mark.parametrize(
    "script",
    [
        """SELECT labels.name, se(avg(y)) AS se FROM survey({{ ref("people") }}, weight := 'w') s
        JOIN {{source('raw',  'labels')}} ON labels.g = s.g GROUP BY 1 -- {{ ref('none') }}""",
        """CREATE VIEW plain AS SELECT *, y + 1 AS z FROM {{ ref("people") }};
        CREATE VIEW s AS FROM survey(plain, weight := 'w');
        SELECT l.name, m FROM (SELECT g, avg(z) AS m FROM s GROUP BY g)
        JOIN {{source('raw',  'labels')}} l USING (g) ORDER BY 1""",
    ],
)
def test_references_are_written_back_as_typed(connection, script):
    sql = compile_sql(script, connection=connection)
    typed = ['{{ ref("people") }}', "{{source('raw',  'labels')}}"]
    assert all(call in sql for call in typed)
    assert not MARKS.search(sql.replace(typed[0], "").replace(typed[1], ""))
    assert source_of(sql) == script
    assert not rows_of(connection, "FROM duckdb_views() WHERE NOT internal")
    connection.execute("UPDATE people SET y = y * w")
    expected = run_sql(rendered(script), connection=connection).to_pylist()
    assert_same(rows_of(connection, rendered(sql)), expected)


def test_a_reference_to_a_given_survey_keeps_its_design(connection):
    people = Survey("people", Design(weight="w"), connection=connection)
    script = "SELECT avg(people.y) AS mean, se(mean) AS se FROM {{ ref('people') }}"
    sql = compile_sql(script, people=people)
    assert "FROM {{ ref('people') }}" in sql
    expected = run_sql(script.replace("{{ ref('people') }}", "people"), people=people)
    assert_same(rows_of(connection, rendered(sql)), expected.to_pylist())


def test_other_jinja_and_unbuilt_tables_are_refused(connection):
    mean = "SELECT avg(y) FROM survey({}, weight := 'w')"
    for call in ("{{ var('x') }}", "{{ ref(name) }}", "{{ source('x') }}"):
        with refused(QueryError, "only ref"):
            compile_sql(mean.format(call), connection=connection)
    with refused(DataError, "no table peple", "people"):
        compile_sql(mean.format("{{ ref('peple') }}"), connection=connection)


@pytest.mark.parametrize("kind", ["csv", "parquet", "table", "view"])
def test_no_name_value_or_path_starts_a_tag(connection, tmp_path, kind):
    connection.execute("""CREATE TABLE "t{{ 1 }}" AS SELECT w AS "w{#", y AS "y {% 1 %}",
        ['{{ Q1 }}', '{{{%''#'][g + 1] AS "g{{", w > 1 AS "it's {{" FROM people""")
    path = tmp_path / f"{{{{ a }}}}.{'csv' if kind == 'csv' else 'parquet'}"
    connection.execute('COPY "t{{ 1 }}" TO ?', [str(path)])
    source = {"table": '"t{{ 1 }}"', "view": "v"}.get(kind, f"'{path}'")
    script = f"CREATE OR REPLACE VIEW v AS FROM '{path}';" * (kind == "view")
    script += f"""/* {{% if %}} */ SELECT "g{{{{", avg("y {{% 1 %}}" + "w{{#"),
        se(sum("y {{% 1 %}}") FILTER ("g{{{{" <> '{{{{ Q1 }}}}' AND "it's {{{{")) AS "{{{{ se }}}}"
        FROM survey({source}, weight := 'w{{#') GROUP BY 1"""
    assert not MARKS.search(compile_sql(script, connection=connection))
    rows = rows_of(connection, rendered(compile_sql(script, connection=connection)))
    assert_same(rows, run_sql(script, connection=connection).to_pylist())
    assert [row["g{{"] for row in rows] == ["{{ Q1 }}", "{{{%'#"]


def test_the_opening_comment_gives_the_script_back():
    script = "SELECT '{{{', '{\\{', '{\\\\%'\n\n--| {#\n  FROM t"
    assert not MARKS.search(source_comment(script))
    assert source_of(f"-- Title\n{source_comment(script)}\nSELECT 1\n--| no") == script


def test_macros_and_a_plain_view_over_a_file(connection, tmp_path):
    connection.execute("COPY people TO ?", [str(path := tmp_path / "people.csv")])
    script = f"""CREATE MACRO half(x) AS x / 2; CREATE MACRO tidy(x) AS round(half(x), 3);
        CREATE VIEW plain(g, w, y, z) AS SELECT *, half(y) FROM '{path}';
        SELECT g, tidy(m) AS m, se FROM (
            SELECT g, avg(half(z)) AS m, tidy(se(avg(z))) AS se
            FROM survey(plain, weight := 'w') GROUP BY g
        )"""
    sql = compile_sql(script)
    assert_same(rows_of(duckdb.connect(), sql), run_sql(script).to_pylist())
    # Running it first leaves macros of the same names on the connection.
    agree(script, connection)
    assert connection.sql("SELECT half(3)").fetchall() == [(1.5,)]
    with refused(QueryError, "table macro"):
        compile_sql(f"""CREATE MACRO two() AS TABLE SELECT 2 AS n;
            FROM two(), (SELECT avg(y) FROM survey('{path}', weight := 'w'))""")


def test_check_fails_on_a_file_that_is_out_of_date(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect("dev.duckdb") as connection:
        connection.execute(f"CREATE TABLE people AS {PEOPLE}")
    script, model = tmp_path / "mean.sql", tmp_path / "model.sql"
    script.write_text("SELECT avg(y)\nFROM survey({{ ref('people') }}, weight := 'w')\n")
    compiling = ["compile", "--database", "dev.duckdb"]

    def passes():
        checks = (["mean.sql", "--check", "model.sql"], ["--check", "model.sql"])
        return [not main([*compiling, *check]) for check in checks]

    assert not main([*compiling, "mean.sql"])
    model.write_text(sql := capsys.readouterr().out)
    assert passes() == [True, True]
    model.write_text(sql.replace("avg(y)", "sum(y)", 1))
    assert passes() == [False, False]
    assert "model.sql is out of date" in capsys.readouterr().err
    model.write_text(sql)
    script.write_text(script.read_text().replace("avg", "sum"))
    assert passes() == [False, True]


def by_the_textbook(path):
    """Each stratum's mean score with its standard error, and its share of the pupils."""
    schools = duckdb.connect().read_csv(str(path)).fetchnumpy()
    pupils = schools["pw"] * schools["enroll"]
    for name in "EHM":
        inside = schools["stype"] == name
        scores, n = schools["api00"][inside], inside.sum()
        variance = (1 - n / schools["fpc"][inside][0]) * scores.var(ddof=1) / n
        share = pupils[inside].sum() / pupils.sum()
        yield {"score": scores.mean(), "se": np.sqrt(variance), "share_of_pupils": share}


@pytest.mark.slow
def test_dbt_builds_the_example_after_its_input(tmp_path):
    if not (dbt := os.environ.get("SQLSURVEY_DBT")):
        pytest.skip("Set SQLSURVEY_DBT to the dbt program of an environment with dbt-duckdb.")
    project, data = tmp_path / "dbt", tmp_path / "apistrat.csv"
    built = shutil.ignore_patterns("*.duckdb", "target", "logs")
    shutil.copytree(ROOT / "examples" / "dbt", project, ignore=built)
    shutil.copy(ROOT / "examples" / "apistrat.csv", data)
    database, script = project / "schools.duckdb", (project / "scores.sql").read_text()
    model = project / "models" / "scores.sql"
    assert source_of(model.read_text()) == script.strip()

    def build():
        quiet = {"DO_NOT_TRACK": "1", "DBT_SEND_ANONYMOUS_USAGE_STATS": "false"}
        command = [dbt, "run", "--profiles-dir", "."]
        done = subprocess.run(command, cwd=project, env=os.environ | quiet, capture_output=True)
        assert done.returncode == 0, done.stdout.decode()
        with duckdb.connect(database, read_only=True) as connection:
            rows = rows_of(connection, "FROM scores ORDER BY school_type")
            assert_same(rows, list(by_the_textbook(data)))
            assert_same(rows, run_sql(rendered(script), connection=connection).to_pylist())
            # The next build takes the model as it compiles today.
            model.write_text(compile_sql(script, connection=connection))
        return rows

    first = build()
    changed = "SELECT * REPLACE (api00 + meals AS api00, enroll + ell AS enroll) FROM read_csv(?)"
    with duckdb.connect() as connection:
        connection.execute(f"CREATE TABLE changed AS {changed}", [str(data)])
        connection.execute("COPY changed TO ?", [str(data)])
    assert build()[0]["score"] > first[0]["score"] + 10
