"""SQL that is compiled for PostgreSQL or Spark gives the figures of `run_sql` on DuckDB."""

import warnings
from itertools import count

import duckdb
import pyarrow as pa
import pytest
from agreeing import assert_same, every_figure
from servers import PASSWORD
from support import PUBLIC, refused

from sqlsurvey import (
    Design,
    QueryError,
    Replicates,
    Stage,
    Survey,
    SurveyWarning,
    compile_sql,
    run_sql,
)
from sqlsurvey.cli import main

TWO_STAGES = [Stage(cluster="dnum", population="fpc1"), Stage(cluster="snum", population="fpc2")]
CHANCE = "CASE WHEN dnum % 3 = 0 THEN 0.3 ELSE 0.05 END"
SCHOOLS = {
    "rows": ("apistrat", Design(weight="pw", strata="stype", population="fpc")),
    "singletons": (
        "apiclus2",
        Design(weight="pw", strata="dnum % 23", cluster="dnum", singleton="center"),
    ),
    "two stages": ("apiclus2", Design(stages=TWO_STAGES)),
    "brewer": (
        "apiclus2",
        Design(stages=[Stage(cluster="dnum", probability=CHANCE, variance="brewer")]),
    ),
    "replicates": ("apiclus1_jk1", Design(weight="w", replicates=Replicates(r"rep\d+", "jk1"))),
}
ESTIMATES = (
    "avg(api00 / 7)",
    "sum(enroll)",
    "stddev(api00)",
    "corr(api00, meals)",
    "geomean(enroll)",
    "avg(CAST(meals > 50 AS INTEGER))",
    "power(avg(api00) / avg(meals), 1.5)",
)
CLAUSES = """
    SELECT coalesce(stype, 'all') AS "School type", awards, grouping(awards, stype) AS mask,
        round(avg(api00), 1) AS mean, round(sum(enroll), -2) AS pupils, ci_low(avg(api00)) AS low,
        n(avg(api00)) / 7 AS sevenths, p_value(avg(api00), 640) AS p,
        CASE WHEN cv(avg(api00)) > 0.03 THEN 'a' ELSE 'B' END AS flag,
        rank() OVER (ORDER BY n(avg(api00)) DESC) AS place
    FROM s WHERE meals / 2 > 4.7 GROUP BY ROLLUP (stype, awards) HAVING n(avg(api00)) > 16
    ORDER BY flag, stype DESC, awards LIMIT 7 OFFSET 1"""
SHARES = """
    SELECT stype, 100 * sum(enroll) / sum(sum(enroll)) OVER () AS share, se(share) AS se,
        se(avg(api00) - lag(avg(api00)) OVER (ORDER BY stype)) AS step
    FROM s GROUP BY {}"""
NEGATIVE = pa.table({"w": [2.0, -1.0, 3.0], "y": [1, 2, 3]})
_NUMBERS = count()


def on_duckdb(rows, name):
    connection = duckdb.connect()
    connection.from_arrow(rows).create(name)
    return connection


def school_rows(kind):
    return duckdb.read_csv(
        str(PUBLIC / f"{SCHOOLS[kind][0]}.csv"), dtype={"awards": "VARCHAR"}
    ).to_arrow_table()


def expected(script, survey):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurveyWarning)
        return run_sql(script, s=survey).to_pylist()


def without_server(script, rows, name, design, dialect):
    """The SQL that is compiled on an empty DuckDB table."""
    survey = Survey(name, design, connection=on_duckdb(rows[:0], name))
    return compile_sql(script, dialect=dialect, s=survey)


def as_view(postgres, sql):
    name = f"compiled_{next(_NUMBERS)}"
    postgres.owner.execute(f"CREATE VIEW {name} AS {sql}")
    cursor = postgres.owner.execute(f"SELECT * FROM {name}")
    return [dict(zip([c.name for c in cursor.description], row, strict=True)) for row in cursor]


def agree_on_postgres(postgres, kind, script):
    rows, design = school_rows(kind), SCHOOLS[kind][1]
    table, wanted = postgres.load(rows), expected(script, Survey(rows, design))
    with Survey(table, design, connection=postgres.url) as survey:
        assert_same(as_view(postgres, compile_sql(script, dialect="postgres", s=survey)), wanted)
    assert_same(as_view(postgres, without_server(script, rows, table, design, "postgres")), wanted)
    return wanted


@pytest.mark.postgres
@pytest.mark.parametrize("kind", SCHOOLS)
def test_every_figure_on_postgres(postgres, kind):
    script = f"SELECT awards, {every_figure(*ESTIMATES)} FROM s WHERE meals > 9 GROUP BY 1"
    assert len(agree_on_postgres(postgres, kind, script)) == 2


@pytest.mark.postgres
@pytest.mark.parametrize(
    ("kind", "script"),
    [
        ("rows", CLAUSES),
        ("rows", SHARES.format("ROLLUP (stype)")),
        ("replicates", SHARES.format("stype HAVING n(count(*)) > 15")),
        (
            "two stages",
            "SELECT avg(api00) AS mean, se(mean) AS se, count(*) AS n FROM s WHERE meals < 0",
        ),
    ],
    ids=["clauses", "shares of subtotals", "shares after having", "no rows"],
)
def test_the_last_select_on_postgres(postgres, kind, script):
    assert agree_on_postgres(postgres, kind, script)


@pytest.mark.postgres
@pytest.mark.parametrize(
    "script",
    [
        "SELECT size, avg(y) AS mean, se(mean - lag(mean) OVER (ORDER BY size)) AS step "
        "FROM s GROUP BY 1 ORDER BY 1 DESC",
        "SELECT day, y > 2 AS high, sum(y) AS total FROM s GROUP BY ALL HAVING day > '2020-01-01'",
        """SELECT name AS "It's", avg(y > 2) AS share, ci_high(share) AS high
            FROM s WHERE name <> 'it''s' GROUP BY 1""",
        "SELECT round(avg(x), 2) AS mean, se(avg(x)) AS se, "
        "exp(-900 * avg(y)) AS tiny, ln(-avg(y)) AS none FROM s",
        "CREATE MACRO half(a) AS a / 2; CREATE VIEW v AS SELECT half(Y) AS h FROM s; "
        "SELECT sum(h) AS total FROM v",
        "SELECT y % 2 AS odd, count(*) AS total, "
        "sum(count(*)) OVER (ORDER BY odd ROWS 1 PRECEDING) AS both FROM s GROUP BY 1",
    ],
    ids=["enum", "date", "text", "undefined", "macro", "frame"],
)
def test_columns_of_each_type_on_postgres(postgres, script):
    name, local = f"typed_{next(_NUMBERS)}", duckdb.connect()
    for database in (local, postgres.owner):
        database.execute(
            f"""CREATE TYPE {name}_size AS ENUM ('small', 'medium', 'large');
            CREATE TABLE {name} (w numeric(4, 1), y smallint, x float8, name text,
                size {name}_size, day date);
            INSERT INTO {name} VALUES (1.5, 1, 0.5, 'a', 'large', '2020-01-02'),
                (2, 2, 'NaN', 'B', 'small', '2020-01-01'), (3, 4, 2.25, 'a', 'medium', NULL),
                (1, 7, 3, 'it''s', 'small', '2020-01-02'), (4, 3, NULL, 'B', 'large', '2020-01-03'),
                (2, 9, 1, NULL, 'medium', '2020-01-03')"""
        )
    surveys = [Survey(name, Design(weight="W"), connection=one) for one in (local, postgres.url)]
    wanted = expected(script, surveys[0])
    for survey in surveys:
        assert_same(as_view(postgres, compile_sql(script, dialect="postgres", s=survey)), wanted)


@pytest.mark.postgres
def test_a_negative_weight_stops_a_postgres_view(postgres):
    import psycopg

    script = f"SELECT avg(y) AS mean FROM survey({postgres.load(NEGATIVE)}, weight := 'w')"
    sql = compile_sql(script, connection=postgres.url, dialect="postgres")
    with pytest.raises(psycopg.Error, match="weight w is negative"):
        as_view(postgres, sql)


@pytest.mark.postgres
def test_the_commands_find_tables_in_the_server(postgres, tmp_path, capsys):
    postgres.owner.execute("CREATE SCHEMA compiled")
    postgres.load({"W": [1, 3, 2], "g": ["a", "B", "a"]}, "compiled.people")
    script = "SELECT g, count(*) AS total FROM survey({}, weight := 'w / 2') GROUP BY g"
    path = tmp_path / "rates.sql"

    def output(command, table, *flags):
        path.write_text(script.format(table))
        assert not main([command, str(path), "--database", postgres.url, *flags])
        return capsys.readouterr().out

    sql = output("compile", "compiled.people", "--dialect", "postgres")
    assert PASSWORD not in sql
    assert as_view(postgres, sql) == [{"g": "B", "total": 1.5}, {"g": "a", "total": 1.5}]
    model = output("compile", "{{ source('compiled', 'people') }}", "--dialect", "postgres")
    assert "FROM {{ source('compiled', 'people') }} AS" in model
    assert '"people"' not in model
    assert output("run", "compiled.people", "--format", "csv").count("1.5") == 2
    with refused(QueryError, "dialect"):
        compile_sql(script.format("compiled.people"), connection=postgres.url)


@pytest.mark.spark
@pytest.mark.parametrize(
    ("kind", "script"),
    [
        ("rows", CLAUSES),
        (
            "replicates",
            "SELECT se(sum(enroll) / sum(sum(enroll)) OVER ()) AS se FROM s GROUP BY stype",
        ),
        (
            "two stages",
            f"SELECT {every_figure('stddev(api00)', 'sum(enroll)')} FROM s WHERE meals > 9",
        ),
    ],
    ids=["clauses", "shares", "every figure"],
)
def test_the_figures_on_spark(spark, kind, script):
    rows, design = school_rows(kind), SCHOOLS[kind][1]
    spark.createDataFrame(rows).createOrReplaceTempView("schools")
    found = spark.sql(without_server(script, rows, "schools", design, "spark")).collect()
    assert_same([row.asDict() for row in found], expected(script, Survey(rows, design)))


@pytest.mark.spark
def test_a_frame_stands_for_its_table_and_a_negative_weight_stops_spark(spark):
    survey = Survey(spark.createDataFrame(NEGATIVE[:1]), Design(weight="w"))
    sql = compile_sql("SELECT avg(y / 2) AS mean FROM people", dialect="spark", people=survey)
    model = compile_sql("SELECT avg(y) FROM {{ ref('people') }}", dialect="spark", people=survey)
    assert "FROM {{ ref('people') }} AS" in model
    spark.createDataFrame(NEGATIVE).createOrReplaceTempView("people")
    with pytest.raises(Exception, match="weight w is negative"):
        spark.sql(sql).collect()


@pytest.mark.parametrize("dialect", ["postgres", "spark"])
def test_ref_is_written_back(dialect):
    script = "SELECT avg(y) FROM survey({{ ref('people') }}, weight := 'w')"
    sql = compile_sql(script, connection=on_duckdb(NEGATIVE, "people"), dialect=dialect)
    assert "FROM {{ ref('people') }} AS" in sql
    assert "dbt table" not in sql


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("SELECT avg(y) FROM s JOIN (SELECT 1 AS y) USING (y)", "view on the server"),
        ("SELECT * FROM (SELECT avg(y) FROM s)", "query around"),
        ("SELECT avg(y) FROM s UNION ALL SELECT sum(y) FROM s", "query around"),
        ("SELECT avg(y // 2) FROM s", "column of the source"),
        ("SELECT avg(y) FROM s WHERE y", "comparison"),
        ("SELECT printf('%f', avg(y)) FROM s", "compiled view"),
        ("SELECT DISTINCT avg(y) FROM s GROUP BY w", "compiled view"),
        ("SELECT avg(y), '{{ x }}' AS note FROM s", "dbt"),
        (f"SELECT avg(api00) FROM survey('{PUBLIC}/apistrat.csv', weight := 'pw')", "table's name"),
    ],
)
def test_what_a_server_might_read_differently_is_refused(script, words):
    with refused(QueryError, words):
        without_server(script, NEGATIVE, "people", Design(weight="w"), "postgres")


def test_an_unknown_dialect_is_refused():
    with refused(QueryError, "dialect", "postgres"):
        compile_sql("SELECT 1", dialect="postgresql")
