"""A call on PostgreSQL sees one snapshot, and leaves the server and the connection as they were."""

import math
import os
import signal
import threading
import time
import traceback
from datetime import date
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from servers import PASSWORD, free_port
from support import assert_rows, only_row, refused, rows_of

from sqlsurvey import DataError, Design, DesignError, QueryError, Replicates, Source, Survey
from sqlsurvey.cli import main

pytestmark = pytest.mark.postgres

ROWS = {"c": [1, 1, 2, 3, 3], "w": [2, 2, 4, 1, 3], "y": [1, 2, 5, 4, 0]}
DESIGN = Design("w", cluster="c")
TOTAL = (30, math.sqrt(1.5 * 152))
"""The clusters' totals are 6, 20 and 4, whose squares about their mean add up to 152."""


@pytest.fixture
def connection(postgres):
    import psycopg

    with psycopg.connect(postgres.url, row_factory=psycopg.rows.dict_row) as opened:
        yield opened


@pytest.fixture
def table(postgres):
    return postgres.load(ROWS)


def total(survey, variable="y", **options):
    row = only_row(survey.total(variable, **options))
    return pytest.approx((row["estimate"], row["se"]))


def state(connection):
    """The settings, the temporary tables and the transaction of a connection."""
    status = connection.info.transaction_status
    with connection.transaction():
        settings = connection.execute("SELECT name, setting FROM pg_settings").fetchall()
        tables = connection.execute("SELECT relname FROM pg_class WHERE relpersistence = 't'")
        return status, settings, tables.fetchall()


def before_each_statement(monkeypatch, act):
    from sqlsurvey.engines.postgres import PostgresSession

    execute = PostgresSession.execute

    def acting(session, sql):
        act(sql)
        return execute(session, sql)

    monkeypatch.setattr(PostgresSession, "execute", acting)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_concurrent_writer_is_not_seen(postgres, connection, table, in_transaction, monkeypatch):
    survey = Survey(table, DESIGN, connection=connection)
    calls = [lambda s: s.regress("y ~ c", family="poisson"), lambda s: s.gini("y")]
    calls.append(lambda s: s.table(["y", "y > 1"]))
    for call in calls:
        expected = rows_of(call(Survey(pa.table(ROWS), DESIGN)))
        has_read = []

        def write(sql, has_read=has_read):
            if has_read:
                postgres.owner.execute(f"UPDATE {table} SET y = y + c")
            has_read += [sql] * ("_cells_" in sql)

        if in_transaction:
            connection.execute("SELECT 1")
        with monkeypatch.context() as patch:
            before_each_statement(patch, write)
            assert_rows(rows_of(call(survey)), expected, rel=1e-9)
        connection.rollback()
        postgres.owner.execute(f"DROP TABLE {table}")
        postgres.load(ROWS, table)


@pytest.mark.parametrize("autocommit", [False, True])
def test_nothing_is_left_behind(connection, table, autocommit):
    connection.autocommit = autocommit
    before, survey = state(connection), Survey(table, DESIGN, connection=connection, threads=1)
    assert total(survey) == TOTAL
    with refused(DataError, "infinite"):
        survey.mean("c / y")
    survey.close()
    assert state(connection) == before


def test_the_callers_transaction_is_kept_even_if_a_call_fails(connection, table):
    connection.execute(f"CREATE TEMP TABLE mine AS SELECT * FROM {table}")
    connection.execute("SET LOCAL work_mem = '1MB'")
    before, survey = state(connection), Survey("mine", DESIGN, connection=connection)
    with refused(DataError, "invalid input"):
        survey.mean("CAST('x' || y AS integer)")
    assert total(survey) == TOTAL
    assert state(connection) == before
    with pytest.raises(Exception, match="division"):
        connection.execute("SELECT 1 / 0")
    with refused(DataError, "Roll it back"):
        survey.total("y")
    connection.rollback()


def sleepers(postgres):
    sql = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'"
    return [pid for (pid,) in postgres.owner.execute(sql)]


def once_it_sleeps(postgres, act):
    def wait():
        while not (found := sleepers(postgres)):
            time.sleep(0.02)
        act(found[0])

    threading.Thread(target=wait, daemon=True).start()


def slow(table, **options):
    sql = f"SELECT c, w, y + length(pg_sleep(y * 9)::text) AS y FROM {table}"
    return Survey(sql, DESIGN, whole_sample=True, **options)


def test_ctrl_c_cancels_the_query_in_the_server(postgres, connection, table, ctrl_c):
    before, survey = state(connection), slow(table, connection=connection)
    once_it_sleeps(postgres, lambda _: os.kill(os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        survey.total("y")
    assert sleepers(postgres) == []
    assert state(connection) == before


def test_a_killed_connection_is_an_error_and_a_url_connects_again(postgres, table):
    survey = slow(table, connection=postgres.url)
    ending = "SELECT pg_terminate_backend(%s)"
    once_it_sleeps(postgres, lambda pid: postgres.owner.execute(ending, [pid]))
    with refused(DataError, "connection", "lost"):
        survey.total("y")
    postgres.owner.execute(f"UPDATE {table} SET y = 0")
    assert only_row(survey.count())["estimate"] == 12


def test_a_password_is_shown_nowhere(postgres, table, capsys):
    survey = Survey(table, DESIGN, connection=postgres.url)
    shown = [repr(survey), str(survey.check()), survey.total("y").sql]
    wrong = postgres.url.replace(PASSWORD, f"{PASSWORD}%zz"), postgres.url.replace("analyst", "x")
    for url in (*wrong, f"postgresql://a:{PASSWORD}@127.0.0.1:{free_port()}/b"):
        with pytest.raises(DataError, match="connect") as error:
            Survey(table, DESIGN, connection=url)
        shown += traceback.format_exception(error.value)
        assert main(["count", table, "--weight", "w", "--database", url]) != 0
    assert main(["total", table, "y", "--weight", "w", "--database", postgres.url]) == 0
    printed = capsys.readouterr()
    assert " 30" in printed.out
    assert PASSWORD not in " ".join([*shown, *printed])


def test_without_temporary_tables_it_says_so(connection, table):
    connection.read_only = True
    with refused(DataError, "temporary tables"):
        Survey(table, DESIGN, connection=connection)


def test_division_never_truncates(postgres):
    name = postgres.load({"V005": [1_500_000, 2_500_000], "y": [1, 2], "fpc": [30, 30]})
    survey = Survey(name, Design(weight="v005 / 1000000", rate="15 / FPC"), connection=postgres.url)
    # The weighted values are 1.5 and 5, and half of the population is sampled.
    assert total(survey) == (6.5, math.sqrt(0.5) * 3.5)


@pytest.mark.parametrize(
    "options",
    [
        {"variables": "ln(y)", "where": "y > 0"},
        {"variables": ["y / y", "sqrt(y - 1)", "(y - 2) ^ 3", "y % 2", "y // 2", "exp(-y * 2000)"]},
        {"variables": "round(y / 2)", "by": {"k": "round(y / 2)"}},
        {"variables": ["round(y / 8, 2)", "round(n, 0)"], "by": {"k": "round(y / 4, 1)"}},
        {"variables": "n", "by": "t"},
        {"variables": "y", "by": {"big": "upper(t) || 'é'"}, "where": "t < 'b' OR t ILIKE 'é'"},
        {"variables": "y", "by": ["d", "n"]},
        {"variables": {"a" * 70: "CAST(y AS DOUBLE) * 1e-3"}, "by": "if(y > 1, 'a', 'B')"},
    ],
)
def test_expressions_mean_what_they_do_on_duckdb(postgres, options):
    numbers = [Decimal("1.50"), Decimal("1.5"), None, Decimal(2), Decimal(2)]
    days = [date(2020, 1, day) for day in (1, 1, 2, 2, 2)]
    rows = pa.table(ROWS | {"t": ["a", "B", "É", "B", "a"], "n": numbers, "d": days})
    name = postgres.load(rows)
    postgres.owner.execute(f"UPDATE {name} SET n = 'NaN' WHERE n IS NULL")
    found = Survey(name, Design("w"), connection=postgres.url).total(**options)
    assert_rows(rows_of(found), rows_of(Survey(rows, Design("w")).total(**options)), rel=1e-9)


@pytest.mark.parametrize(
    "text", ["y; DROP TABLE x", "y) FROM x; SELECT (1", "pg_sleep(1)", "every(y > 1)", "y --\n, w"]
)
def test_an_expression_is_one_expression_of_one_row(postgres, table, text):
    with refused(QueryError):
        Survey(table, DESIGN, connection=postgres.url).mean(text)


def test_an_enums_order_and_labels(postgres):
    name = postgres.load(ROWS | {"level": ["low", "high", "mid", "low", "high"]})
    postgres.owner.execute(
        "CREATE TYPE grade AS ENUM ('low', 'mid', 'high');"
        f"ALTER TABLE {name} ALTER level TYPE grade USING level::grade"
    )
    survey = Survey(name, Design("w"), connection=postgres.url)
    found = [(row["k"], row["estimate"]) for row in rows_of(survey.count(by={"k": "level"}))]
    assert found == [("low", 3), ("mid", 4), ("high", 5)]
    assert only_row(survey.count(where="level >= 'mid'"))["estimate"] == 9


def test_sources(postgres, table):
    def opened(source, design=DESIGN, **options):
        return Survey(source, design, connection=postgres.url, **options)

    postgres.owner.execute(
        f'CREATE SCHEMA acs; CREATE VIEW acs."People" AS SELECT * FROM {table};'
        "CREATE TABLE acs.names AS SELECT * FROM (VALUES (1, 'a'), (1, 'b'), (2, 'c')) t(c, name)"
    )
    lookup = "(SELECT * FROM acs.names WHERE name <> 'a') AS names USING (c)"
    for source in ("acs.people", f"SELECT * FROM {table} LEFT JOIN {lookup};"):
        assert total(opened(source)) == TOTAL
    for rest in ("WHERE c < 3", "LIMIT 2", f"JOIN {lookup}", "LEFT JOIN acs.names USING (c)"):
        with refused(DesignError, "whole_sample"):
            opened(f"SELECT * FROM {table} {rest}").total("y")
    assert total(opened(f"SELECT * FROM {table} WHERE c < 3", whole_sample=True)) == (26, 14)
    with refused(DataError, "acs.People"):
        opened("acs.peple")
    with refused(QueryError):
        opened(f"SELECT 1; DROP TABLE {table}")
    with refused(QueryError, "types"):
        opened(Source(table, types={"y": "text"}))
    totals = postgres.load({"c": [1, 2, 3], "population": [8, 8, 8]})
    assert only_row(opened(table).poststratify("c", str(totals)).count())["estimate"] == 24


def test_many_replicates(postgres, tmp_path):
    generator = np.random.default_rng(1)
    columns = {"w": np.ones(40), "y": generator.normal(size=40), "c": np.arange(40) // 2}
    rows = pa.table(columns | {f"r{n}": generator.uniform(0.5, 1.5, 40) for n in range(1, 601)})
    given = Design("w", replicates=Replicates(r"r\d+", "bootstrap"))
    surveys = [
        (Survey(source, given, **options), Survey(source, Design("w", cluster="c"), **options))
        for source, options in ((rows, {}), (postgres.load(rows), {"connection": postgres.url}))
    ]
    found = []
    for survey, clustered in surveys:
        made = clustered.make_replicates("bootstrap", count=1200, seed=1)
        made.write(
            path := tmp_path / f"{len(found)}.parquet", drop=[f"r{n}" for n in range(1, 601)]
        )
        results = [survey.mean("y"), survey.regress("y ~ c")]
        results += [one.quantile("y", interval="replicate") for one in (survey, made)]
        found.append(([row for one in results for row in rows_of(one)], pq.read_table(path)))
    assert_rows(found[1][0], found[0][0], rel=1e-9)
    assert found[1][1].equals(found[0][1])
