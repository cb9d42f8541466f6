"""A source's own query must neither drop sampled units nor repeat sampled rows."""

import math
import re

import duckdb
import pyarrow as pa
import pytest
from support import only_row

from sqlsurvey import Design, DesignError, Query, Replicates, Stage, Survey, run_sql
from sqlsurvey.cli import main

PEOPLE = pa.table(
    {
        "id": [1, 2, 3, 4, 5, 6, 7, 8],
        "h": [1, 1, 1, 1, 2, 2, 2, 2],
        "c": [1, 1, 2, 2, 1, 1, 2, 2],
        "w": [2, 3, 4, 5, 6, 7, 8, 9],
        "y": [0, 1, 1, 1, 0, 1, 1, 1],
    }
)
TABLES = {
    "t": PEOPLE,
    "lab": pa.table({"id": [2, 3, 4, 6, 7, 8], "z": [1, 2, 3, 4, 5, 6]}),
    "drugs": pa.table({"id": [2, 2, 2, 4], "drug": ["a", "b", "c", "a"]}),
    "names": pa.table({"h": [1, 2, 3], "name": ["a", "b", "c"]}),
    "weights": pa.table({"h": [1, 2], "w": [5, 7]}),
    "classes": pa.table({"y": [0, 1], "w": [5, 7]}),
    "copies": pa.table({"id": [*range(1, 9)] * 2, "m": [1] * 8 + [2] * 8, "x": range(16)}),
    "part": Query("FROM t WHERE y = 1", t=PEOPLE),
    "longer": Query("FROM t LEFT JOIN d USING (id)", t=PEOPLE, d=pa.table({"id": [2, 2, 2]})),
}
ROWS = Design("w", strata="h")
CLUSTERS = Design("w", strata="h", cluster="c")
DROPPING = [
    "FROM t WHERE y = 1",
    "SELECT *, y * 2 AS twice FROM t WHERE twice > 0",
    "SELECT h, id + 1 AS w FROM t WHERE y = 1",
    "FROM t JOIN lab USING (id)",
    "FROM lab LEFT JOIN t USING (id)",
    "FROM t SEMI JOIN lab USING (id)",
    "SELECT t.* FROM t, lab WHERE t.id = lab.id",
    "FROM t WHERE id IN (SELECT id FROM lab)",
    "WITH a AS (FROM t WHERE y = 1), b AS (FROM a) FROM (FROM b)",
    "WITH t AS (FROM t WHERE y = 1) FROM t",
    "FROM t WHERE h = 1 AND y = 1 UNION ALL FROM (FROM t WHERE h = 2) WHERE y = 1",
    "FROM (SELECT h, y FROM t) JOIN weights USING (h) WHERE y = 1",
    "SELECT h, w / all_w AS w FROM t, (SELECT sum(w) AS all_w FROM t) WHERE y = 1",
    "FROM t QUALIFY row_number() OVER (PARTITION BY h ORDER BY id) > 1",
    "SELECT id, h, w FROM t GROUP BY ALL HAVING max(y) = 1",
    "SELECT DISTINCT h, w FROM t WHERE y = 1",
    "FROM t ORDER BY y DESC LIMIT 6",
]
REPEATING = [
    "FROM t LEFT JOIN drugs USING (id)",
    "FROM drugs RIGHT JOIN t USING (id)",
    "SELECT DISTINCT id, h, c, w, drug FROM t LEFT JOIN drugs USING (id)",
    "SELECT id, h, c, w, drug, count(*) FROM t LEFT JOIN drugs USING (id) GROUP BY ALL",
    "SELECT *, unnest(CASE WHEN id = 2 THEN [1, 2, 3] ELSE [1] END) FROM t",
]
HARMLESS = [
    "FROM t WHERE y >= 0",
    "FROM t WHERE h = 1",
    "SELECT w, s AS h FROM (SELECT w, h AS s FROM t) WHERE s = 1",
    "FROM names JOIN t USING (h)",
    "FROM t JOIN names USING (h) WHERE name = 'a'",
    "FROM t LEFT JOIN (FROM lab WHERE z > 2) USING (id)",
    "FROM (SELECT h, nullif(w, 2) AS w FROM t) WHERE w IS NOT NULL",
    "SELECT * FROM t, (SELECT avg(y) AS mean FROM t WHERE id > 3)",
    "FROM (SELECT h, y FROM t) JOIN weights USING (h)",
    "FROM (SELECT h, y FROM t) JOIN classes USING (y)",
    "SELECT id, h, w, count(drug) FROM t LEFT JOIN drugs USING (id) GROUP BY ALL",
    "SELECT DISTINCT t.* FROM t LEFT JOIN drugs USING (id)",
    "FROM t LEFT JOIN drugs USING (id) QUALIFY row_number() OVER (PARTITION BY id) = 1",
    "FROM (SELECT *, row_number() OVER (PARTITION BY id) AS n FROM t LEFT JOIN drugs USING (id)) "
    "WHERE n = 1",
    "SELECT h, c, sum(w) AS w FROM t WHERE y = 1 GROUP BY h, c",
]


def opened(sql, design=ROWS, **options):
    sources = {name: table for name, table in TABLES.items() if re.search(rf"\b{name}\b", sql)}
    return Survey(Query(sql, **sources), design, **options)


@pytest.fixture
def database():
    with duckdb.connect() as connection:
        for name, table in TABLES.items():
            if isinstance(table, pa.Table):
                connection.from_arrow(table).create(name)
        yield connection


@pytest.mark.parametrize("sql", [*DROPPING, "FROM part"])
def test_dropped_units_are_refused(sql):
    with pytest.raises(DesignError, match=r"drops 2 sampled rows.*where=.*whole_sample=True"):
        opened(sql).count()


@pytest.mark.parametrize("sql", [*REPEATING, "FROM longer"])
def test_repeated_rows_are_refused(sql):
    with pytest.raises(DesignError, match=r"adds 2 rows.*one row for each key.*whole_sample=True"):
        opened(sql, CLUSTERS).count()


def test_repeats_are_refused_when_the_key_is_the_cluster_and_under_replicates():
    sql = "SELECT *, w + 1 AS a, w - 1 AS b FROM t LEFT JOIN drugs USING (id)"
    given = Design("w", replicates=Replicates(["a", "b"], "brr"))
    for design in (Design("w", cluster="id"), given):
        with pytest.raises(DesignError, match="repeats sampled rows"):
            opened(sql, design).count()


@pytest.mark.parametrize("sql", HARMLESS)
@pytest.mark.filterwarnings("ignore:.*no weight")
def test_a_query_that_leaves_the_design_whole_gives_the_figures_of_its_rows(sql, database):
    rows = database.sql(sql).to_arrow_table()
    assert only_row(opened(sql).count()) == pytest.approx(only_row(Survey(rows, ROWS).count()))


def test_rows_may_go_if_every_cluster_stays():
    # The clusters' totals are 3 and 9, and 7 and 17.
    row = only_row(opened("FROM t WHERE y = 1", CLUSTERS).count())
    assert (row["estimate"], row["se"]) == pytest.approx((36, math.hypot(6, 10)))
    with pytest.raises(DesignError, match="drops 1 sampled cluster "):
        opened("FROM t WHERE id > 2", CLUSTERS).count()


def test_a_later_stage_that_counts_may_lose_no_unit():
    design = Design("w", stages=[Stage(strata="h", cluster="c", population=5), Stage(population=9)])
    with pytest.raises(DesignError, match="drops 2 sampled rows"):
        opened("FROM t WHERE y = 1", design).count()


def test_strata_and_clusters_may_be_computed():
    assert only_row(opened("FROM t WHERE id > 4", Design("w", strata="id > 4")).count())["n"] == 4
    assert only_row(opened("FROM t WHERE id > 1", Design("w", cluster="id > 4")).count())["n"] == 7
    with pytest.raises(DesignError, match="drops 1 sampled row"):
        opened("FROM t WHERE id > 1", Design("w", strata="id > 4")).count()


def test_rows_may_go_under_given_replicates():
    design = Design("w", replicates=Replicates(["a", "b"], "brr"))
    row = only_row(opened("SELECT *, w + 1 AS a, w - 1 AS b FROM t WHERE y = 1", design).count())
    assert (row["estimate"], row["se"]) == pytest.approx((36, 6))


def test_stacked_imputations_account_for_repeats_but_only_once_declared():
    survey = opened("FROM t JOIN copies USING (id)")
    assert only_row(survey.imputed(stacked="m").count())["estimate"] == 44
    with pytest.raises(DesignError, match=r"imputed\(stacked"):
        survey.count()
    with pytest.raises(DesignError, match="drops 1 sampled row"):
        opened("FROM t JOIN (FROM copies WHERE id > 1) USING (id)").imputed(stacked="m").count()
    with pytest.raises(DesignError, match="repeats sampled rows"):
        sql = "FROM t JOIN copies USING (id) LEFT JOIN drugs USING (id)"
        opened(sql).imputed(stacked="m").count()


def test_a_whole_copy_may_go():
    stacked = "SELECT *, unnest([0, 1, 2]) AS m FROM t"
    rows = duckdb.connect().register("t", PEOPLE).sql(stacked).to_arrow_table()
    survey = Survey(Query("FROM rows WHERE m <> 0", rows=rows), ROWS).imputed(stacked="m")
    assert only_row(survey.count())["estimate"] == 44


def test_a_query_that_cannot_be_followed_is_refused():
    with pytest.raises(DesignError, match=r"Can't tell.*whole_sample"):
        opened("FROM t EXCEPT FROM t WHERE y = 0").count()


def test_whole_sample_states_that_the_rows_are_meant(tmp_path, capsys):
    assert only_row(opened(DROPPING[0], whole_sample=True).count())["estimate"] == 36
    assert only_row(opened(REPEATING[0], whole_sample=True).count())["estimate"] == 50

    path = tmp_path / "a.csv"
    path.write_text("w,y\n1,0\n2,1\n4,1\n")
    command = ["count", f"FROM '{path}' WHERE y = 1", "--weight", "w", "--format", "csv"]
    assert main(command) != 0
    assert "give --whole-sample" in capsys.readouterr().err
    assert main([*command, "--whole-sample"]) == 0
    assert "count,6,2," in capsys.readouterr().out

    script = f"CREATE VIEW v AS FROM '{path}' WHERE y = 1; SELECT count(*) AS n FROM survey(v, %s)"
    with pytest.raises(DesignError, match="whole_sample"):
        run_sql(script % "weight := w")
    assert run_sql(script % "weight := w, whole_sample := true").to_pylist() == [{"n": 6}]


@pytest.mark.parametrize("source", ["outer_view", "FROM outer_view", "relation"])
def test_views_and_relations_are_followed(source, database):
    def count(sql):
        database.execute(f'CREATE OR REPLACE VIEW "inner AS (view" AS {sql}')
        database.execute('CREATE OR REPLACE VIEW outer_view AS FROM "inner AS (view"')
        if source == "relation":
            return Survey(database.view("outer_view"), ROWS).count()
        return Survey(source, ROWS, connection=database).count()

    with pytest.raises(DesignError, match="drops 2 sampled rows"):
        count(DROPPING[0])
    with pytest.raises(DesignError, match="adds 2 rows"):
        count(REPEATING[0])
    assert only_row(count("FROM t JOIN names USING (h) WHERE name = 'a'"))["estimate"] == 14
    assert len(database.sql("FROM duckdb_views() WHERE NOT internal")) == 2


def test_a_relations_own_filter_is_refused(database):
    for relation in (database.table("t"), database.from_arrow(PEOPLE)):
        with pytest.raises(DesignError, match="whole_sample"):
            Survey(relation.filter("y = 1"), ROWS).count()
        assert only_row(Survey(relation.filter("h = 1"), ROWS).count())["estimate"] == 14


def test_a_view_keeps_its_own_schema_and_names(database):
    database.execute(
        "CREATE SCHEMA s; CREATE TABLE s.t AS SELECT h, w, 1 AS y FROM main.t;"
        "CREATE VIEW s.v (stratum, weight) AS FROM t WHERE y = 1"
    )
    survey = Survey("s.v", Design("weight", strata="stratum"), connection=database)
    assert only_row(survey.count())["estimate"] == 44
