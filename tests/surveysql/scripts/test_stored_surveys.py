"""A view of a survey lasts in the database, and no plain client takes it for rows."""

import shutil

import duckdb
import pyarrow as pa
import pytest
from support import PUBLIC, ROOT, refused, rows_of, survey_of

from sqlsurvey import DataError, Design, QueryError, Survey, connect, run_sql

TINY = "CREATE TABLE tiny AS FROM (VALUES ('a', 1, 1), ('a', 3, 3), ('b', 5, 2)) t(g, y, w);"
VIEW = "CREATE VIEW s AS FROM survey(tiny, weight := 'w');"
TOTAL = 1 * 1 + 3 * 3 + 5 * 2
SCHOOLS = Design(weight="pw", strata="stype", population="fpc")
WINNERS = [3957.5699539185, 213.11025463135]
"""R survey's count of the schools with awards, and its standard error."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def answer(database, script, parameters=None):
    return [value for row in database.execute(script, parameters).fetchall() for value in row]


def stored(path="a.duckdb"):
    with duckdb.connect(path, read_only=True) as plain:
        return sorted(row[0] for row in plain.sql("SHOW TABLES").fetchall())


def test_paths_designs_parameters_and_variables_are_fixed(tmp_path, monkeypatch):
    shutil.copy(PUBLIC / "apistrat.csv", "schools.csv")
    SCHOOLS.save("design.toml")
    (tmp_path / "names.csv").write_text("stype,name\nE,small\nM,large\nH,large\n")
    with connect("a.duckdb") as database:
        database.execute(
            "SET VARIABLE least = 0;"
            "CREATE VIEW schools AS FROM survey($file, design := 'design.toml') "
            "JOIN 'names.csv' USING (stype);"
            "CREATE VIEW won AS FROM schools WHERE awards = $won AND pw > getvariable('least')",
            {"file": "schools.csv", "won": "Yes"},
        )
    Design(weight=1).save("design.toml")
    monkeypatch.chdir(tmp_path.parent)
    with connect(tmp_path / "a.duckdb", read_only=True) as database:
        assert answer(database, "SELECT count(*), se(count(*)) FROM won") == pytest.approx(WINNERS)
        [row] = rows_of(database.survey("won").count(where="name IS NOT NULL"))
        assert [row["estimate"], row["se"]] == pytest.approx(WINNERS)


def test_the_database_of_format_1_opens():
    shutil.copy(ROOT / "tests" / "fixtures" / "databases" / "version_1.duckdb", "a.duckdb")
    with connect("a.duckdb") as database:
        assert answer(database, "SELECT count(*), se(count(*)) FROM won") == pytest.approx(WINNERS)
        assert answer(database, "FROM winners") == pytest.approx(WINNERS)
        counts = answer(database, "SELECT count(*) FROM weighted GROUP BY awards ORDER BY awards")
        assert counts == pytest.approx([2027, 4167])


def test_a_later_format_is_refused():
    with connect("a.duckdb") as database:
        database.execute(TINY + VIEW)
    with duckdb.connect("a.duckdb") as plain:
        [(sql,)] = plain.sql("SELECT sql FROM duckdb_views() WHERE view_name = 's'").fetchall()
        plain.execute("DROP VIEW s;" + sql.replace('"sqlsurvey": 1', '"sqlsurvey": 2'))
    with connect("a.duckdb") as database, refused(DataError, "Upgrade"):
        database.sql("SELECT sum(y) FROM s")


@pytest.mark.parametrize("query", ["FROM s", "SELECT count(*) FROM s", "SELECT avg(y) FROM e"])
def test_a_plain_client_gets_an_error_that_names_sqlsurvey(query):
    with connect("a.duckdb") as database:
        database.execute(TINY + VIEW + "CREATE VIEW e AS SELECT g, sum(y) AS y FROM s GROUP BY g")
    with duckdb.connect("a.duckdb") as plain:
        assert [row[0] for row in plain.sql("DESCRIBE s").fetchall()] == ["g", "y", "w"]
        with pytest.raises(duckdb.Error, match="sqlsurvey"):
            plain.sql(query).fetchall()


def test_a_new_database_has_a_format_that_older_duckdb_opens():
    connect("a.duckdb").close()
    with duckdb.connect("a.duckdb") as plain:
        [(tags,)] = plain.sql("SELECT tags FROM duckdb_databases() WHERE NOT internal").fetchall()
    assert tags["storage_version"].startswith("v1.5")


def test_a_view_follows_its_table_and_outlasts_export_renaming_and_attaching():
    with connect("a.duckdb") as database:
        database.execute(TINY + VIEW + "CREATE VIEW part AS FROM s WHERE g <> 'b'")
        database.execute(
            "INSERT INTO tiny VALUES ('c', 7, 1); ALTER TABLE tiny ADD z INT DEFAULT 2"
        )
        assert answer(database, "SELECT sum(y), sum(z) FROM part") == [17, 10]
        database.execute("EXPORT DATABASE 'out'")
    with connect() as database:
        assert answer(database, "IMPORT DATABASE 'out'; SELECT sum(y) FROM part") == [17]
    with connect() as database:
        database.execute("CREATE TABLE tiny AS SELECT 0 AS y, 1 AS w; ATTACH 'a.duckdb' AS other")
        assert answer(database, "SELECT sum(y) FROM other.part") == [17]
        assert answer(database, "ALTER VIEW other.part RENAME TO p; SELECT sum(y) FROM other.p")


def test_a_rollback_undoes_both_creating_and_dropping():
    with connect() as database:
        database.execute(TINY + "BEGIN;" + VIEW)
        database.rollback()
        with refused(QueryError, "does not exist"):
            database.sql("FROM s")
        database.execute(VIEW + "BEGIN; DROP VIEW s; ROLLBACK")
        database.commit()
        assert answer(database, "SELECT sum(y) FROM s") == [TOTAL]


def test_a_view_replaces_an_earlier_scripts_but_not_its_own():
    with connect() as database:
        database.execute(TINY + VIEW)
        assert answer(database, VIEW.replace("'w'", "1") + "SELECT sum(y) FROM s") == [9]
        with refused(QueryError, "exists already"):
            database.execute(VIEW + VIEW)
        database.execute("CREATE VIEW IF NOT EXISTS s AS FROM survey(tiny, weight := 1)")
        assert answer(database, "SELECT sum(y) FROM s") == [TOTAL]
        with refused(QueryError, "itself"):
            database.execute("CREATE VIEW t AS FROM s; CREATE OR REPLACE VIEW s AS FROM t")


def test_views_that_cannot_last_are_temporary():
    given = survey_of({"y": [1, 2], "w": [3, 4]}, weight="w")
    with connect("a.duckdb", given=given) as database:
        database.execute(
            TINY
            + "CREATE VIEW tiny AS FROM survey(tiny, weight := 'w'); CREATE VIEW b AS FROM tiny;"
            "CREATE VIEW c AS FROM given; CREATE TEMP VIEW d AS FROM c"
        )
        assert answer(database, "SELECT sum(y) FROM b UNION ALL SELECT sum(y) FROM d") == [
            TOTAL,
            11,
        ]
    assert stored() == ["tiny"]
    with connect("a.duckdb", read_only=True) as database:
        assert answer(database, VIEW + "SELECT sum(y) FROM s") == [TOTAL]
    with duckdb.connect("a.duckdb") as plain:
        run_sql("CREATE VIEW tiny AS FROM survey(tiny, weight := 'w')", connection=plain)
        assert plain.sql("SELECT sum(y) FROM tiny").fetchall() == [(9,)]


def test_a_view_as_a_survey_has_its_columns_and_its_subpopulation():
    with connect() as database:
        database.execute(
            TINY
            + VIEW
            + "CREATE VIEW v AS SELECT * REPLACE (10 * y AS y), y AS old FROM s WHERE y > 1"
        )
        survey = database.survey("v")
        assert [row["estimate"] for row in rows_of(survey.total(["y", "old"]))] == [190, 19]
        assert [row["estimate"] for row in rows_of(survey.total("y", where="g = 'a'"))] == [90]
        assert run_sql("SELECT y FROM v", v=survey)["y"].to_pylist() == [30, 50]
        with refused(QueryError, "whole sample"):
            survey.trim(upper=2)
        with refused(QueryError, "not a survey"):
            database.survey("tiny")


def test_a_copy_that_fails_leaves_nothing(tmp_path):
    failing = "COPY (SELECT if(range < 300000, range, error('no')) FROM range(400000)) TO '{}'"
    (tmp_path / "old.csv").write_text("kept")
    for path in ("old.csv", "new.parquet"):
        with refused(DataError, "no"):
            run_sql(failing.format(path))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.csv", "kept")]
    run_sql("COPY (SELECT 1 AS k, 2 AS x) TO 'parts' (FORMAT parquet, PARTITION_BY k)")
    assert [path.name for path in (tmp_path / "parts").iterdir()] == ["k=1"]


class TestRollingUp:
    PEOPLE = pa.table({"home": [n // 2 for n in range(24)], "y": [1, 2] * 12, "w": [100] * 24})
    BY_HOME = "(SELECT home, sum(y) AS y FROM {} GROUP BY home)"

    @pytest.mark.parametrize(
        "script",
        [
            "CREATE TABLE t AS {}",
            "SELECT sum(y) FROM {}",
            "FROM range(3) JOIN {} ON home = range",
        ],
    )
    def test_weighted_sums_by_household_are_refused(self, script):
        survey = Survey(self.PEOPLE, Design("w"))
        with refused(QueryError, "unweighted", "n(count(*))"):
            run_sql(script.format(self.BY_HOME.format("s")), s=survey)
        run_sql(
            script.format("(SELECT home, sum(y) AS y, n(sum(s.y)) FROM s GROUP BY 1)"), s=survey
        )

    def test_large_groups_are_refused_if_each_is_one_cluster(self):
        rows = pa.table({"home": [n // 8 for n in range(96)], "y": [1] * 96})
        script = f"SELECT sum(y) FROM {self.BY_HOME.format('s')}"
        assert run_sql(script, s=Survey(rows, Design(2)))[0].to_pylist() == [192]
        with refused(QueryError, "unweighted"):
            run_sql(script, s=Survey(rows, Design(2, cluster="home")))

    def test_unweighted_gives_the_households_own_sums(self):
        homes = survey_of({"home": list(range(12)), "w": [50] * 12}, weight="w")
        script = (
            f"SELECT sum(y) FROM homes JOIN {self.BY_HOME.format('unweighted(s)')} USING (home)"
        )
        found = run_sql(script, homes=homes, s=Survey(self.PEOPLE, Design("w")))
        assert found[0].to_pylist() == [12 * 50 * 3]


@pytest.mark.slow
def test_a_long_chain_of_views_recodes_one_column():
    views = (f"CREATE VIEW s{n + 1} AS SELECT * REPLACE (y + 1 AS y) FROM s{n};" for n in range(99))
    with connect("a.duckdb") as database:
        database.execute(TINY + VIEW + "CREATE VIEW s0 AS FROM s;" + "".join(views))
    with connect("a.duckdb") as database:
        assert answer(database, "SELECT sum(y) FROM s99") == [TOTAL + 99 * 6]
