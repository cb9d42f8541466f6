"""A name means the table, macro or survey that DuckDB's rules give it, as that is now."""

import types

import pytest

from sqlsurvey import QueryError, connect, load_ipython_extension

SURVEY = (
    "CREATE TABLE t AS FROM (VALUES (1, 10, 1), (2, 20, 1), (3, 60, 8)) v(id, x, w);"
    "CREATE VIEW s AS FROM survey(t, weight := 'w');"
)
MEAN = (10 + 20 + 60 * 8) / 10
BY_MACRO = "CREATE MACRO m(a) AS avg(a); CREATE VIEW v AS SELECT 'a' AS g, m(x) AS y FROM s;"


@pytest.fixture
def database():
    with connect() as opened:
        opened.execute(SURVEY)
        yield opened


def answer(database, script):
    return [value for row in database.execute(script).fetchall() for value in row]


def test_a_method_sees_rows_that_were_inserted_after_a_with_clause(database):
    script = (
        "CREATE VIEW v AS FROM mean(s, 'x'); FROM v;"
        "WITH a AS (SELECT 4, 100, 10) INSERT INTO t FROM a; SELECT estimate FROM v"
    )
    assert answer(database, script) == pytest.approx([(MEAN + 100) / 2])


def test_a_with_clause_is_not_passed_over_as_a_source(database):
    with pytest.raises(QueryError, match="WITH clause's table"):
        database.sql("WITH t AS (FROM t WHERE id < 3) SELECT avg(x) FROM survey(t, weight := 'w')")
    with pytest.raises(QueryError, match="WITH clause's table"):
        database.sql("WITH t AS (FROM t LIMIT 2) FROM mean(survey(t, weight := 'w'), 'x')")
    script = "WITH t AS (FROM survey(t, weight := 'w')) SELECT avg(x) FROM t"
    assert answer(database, script) == pytest.approx([MEAN])


def test_a_stored_view_does_not_see_the_with_clause_of_an_insert(database):
    script = (
        "CREATE TABLE kept AS SELECT 1 AS id; CREATE TABLE r (y DOUBLE);"
        "CREATE VIEW v AS FROM s JOIN kept USING (id);"
        "WITH kept AS (SELECT 3 AS id) INSERT INTO r SELECT avg(x) FROM v; FROM r"
    )
    assert answer(database, script) == [10]


def test_an_attached_view_calls_the_macros_of_its_own_database(tmp_path):
    with connect(tmp_path / "a.duckdb") as database:
        database.execute(
            f"{SURVEY}{BY_MACRO} CREATE MACRO k(a) AS a * 2;"
            "CREATE VIEW doubled AS SELECT k(x) AS y FROM s"
        )
    with connect() as database:
        database.execute(f"ATTACH '{tmp_path / 'a.duckdb'}' AS a (READ_ONLY)")
        for macros in ("SELECT 1", "CREATE MACRO k(a) AS a * 3; CREATE MACRO m(a) AS a"):
            database.execute(macros)
            assert answer(database, "SELECT avg(y) FROM a.doubled") == pytest.approx([2 * MEAN])
            assert answer(database, "SELECT y FROM a.v") == pytest.approx([MEAN])


def test_a_copied_database_keeps_its_surveys(database):
    script = "ATTACH ':memory:' AS b; COPY FROM DATABASE memory TO b; DELETE FROM t;"
    assert answer(database, f"{script} SELECT avg(x) FROM b.s") == pytest.approx([MEAN])


def test_a_view_that_estimates_through_a_macro_is_estimates(database):
    assert answer(database, f"{BY_MACRO} PIVOT v ON g USING first(y)") == pytest.approx([MEAN])
    database.execute("CREATE VIEW z AS FROM s")
    with pytest.raises(QueryError, match="takes a survey first"):
        database.execute("CREATE OR REPLACE VIEW z AS FROM unweighted(v)")


def test_a_method_takes_decimals_in_a_list_and_null_for_no_test(database):
    script = "SELECT estimate FROM quantile(s, 'x', [0.05, 0.5]::DECIMAL(3, 2)[])"
    assert answer(database, script) == [10, 60]
    assert answer(database, "SELECT estimate FROM mean(s, 'x', test := NULL)") == [MEAN]


def test_surveys_whose_names_differ_only_in_case_are_refused(database):
    with pytest.raises(QueryError, match="same name"):
        connect(a=database.survey("s"), A=database.survey("s"))


def test_the_magic_follows_the_notebooks_variables(database):
    magics, variables = [], {"g": database.survey("s"), "h": database.survey("s")}
    load_ipython_extension(
        types.SimpleNamespace(
            user_ns=variables, register_magic_function=lambda magic, _: magics.append(magic)
        )
    )
    [magic] = magics
    magic("", "CREATE OR REPLACE VIEW g AS FROM h WHERE id < 3")
    assert magic("", "SELECT avg(x) AS y FROM g").to_arrow()["y"].to_pylist() == [15]
    variables["h"] = None
    with pytest.raises(QueryError, match="does not exist"):
        magic("", "SELECT avg(x) FROM h")


@pytest.mark.parametrize("table", ["'f.csv'", "read_csv('f.csv')"])
def test_the_paths_in_a_source_query_are_stored_absolute(database, table, tmp_path, monkeypatch):
    for folder, rows in (("a", "x,w\n1,1\n5,3\n"), ("b", "x,w\n0,1\n0,1\n")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "f.csv").write_text(rows)
    monkeypatch.chdir(tmp_path / "a")
    database.execute(f"CREATE VIEW q AS FROM survey($$SELECT * FROM {table}$$, weight := 'w')")
    monkeypatch.chdir(tmp_path / "b")
    assert answer(database, "SELECT avg(x) FROM q") == [(1 + 5 * 3) / 4]
