"""Everyday SQL on a survey gives DuckDB's own answers at weight 1, and the methods' errors."""

import duckdb
import pytest

from sqlsurvey import Design, QueryError, Survey, compile_sql, run_sql

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore:Some figures have notes")]

LABELS = "FROM (VALUES ('a', 'One'), ('b', 'Two'), ('c', 'None')) AS given(g, name)"
FACTORS = "FROM (VALUES (1, 10), (2, 20), (3, 30)) AS given(k, f)"
ROWS = f"""
    CREATE TABLE t AS FROM (VALUES
        ('a', 1, 1, 2), ('a', 1, 2, 1), ('a', 2, 4, NULL), ('b', 2, 3, 5), ('b', 3, 10, 7),
        ('b', 3, 11, 9), (NULL, 1, 20, 1), (NULL, 2, 40, 3), (NULL, 3, 35, 8)
    ) AS given(g, k, y, x);
    CREATE TABLE l AS {LABELS};
    CREATE TABLE m AS {FACTORS};
"""


def connected():
    connection = duckdb.connect()
    connection.execute(ROWS)
    return connection


def lines(table):
    return [list(row) for row in zip(*(c.to_pylist() for c in table.columns), strict=True)]


def assert_same(found, expected):
    assert len(found) == len(expected)
    for ours, theirs in zip(found, expected, strict=True):
        for one, other in zip(ours, theirs, strict=True):
            assert one == pytest.approx(other)


VIEW = "CREATE VIEW s AS FROM survey(t, weight := 1);"


def ours(sql):
    return lines(run_sql(VIEW + sql, connection=connected()))


def compiled(sql):
    connection = connected()
    survey = Survey("t", Design(1), connection=connection)
    tables = f"CREATE VIEW l AS {LABELS}; CREATE VIEW m AS {FACTORS};"
    return connection.execute(compile_sql(tables + sql, s=survey)).fetchall()


def plain(sql):
    return connected().execute("CREATE VIEW s AS FROM t;" + sql).fetchall()


def recodes(count, step):
    views = "".join(f"CREATE VIEW v{n + 1} AS {step.format(n=n, m=n + 1)};" for n in range(count))
    return "CREATE VIEW v0 AS SELECT *, y AS z0 FROM s;" + views


COMPILABLE = [
    "SELECT g, count_if(x > 1), count_if(y > 2) FILTER (k > 1) / 2 FROM s GROUP BY g ORDER BY g",
    "SELECT g, regr_slope(y, x), 2 * regr_intercept(y, x) FROM s GROUP BY g ORDER BY g",
    "SELECT avg(COLUMNS('^[xy]$')), sum(COLUMNS(* EXCLUDE (g) REPLACE (2 * k AS k))) FROM s",
    "SELECT sum(COLUMNS(['y', 'k'])) FROM s WHERE COLUMNS(lambda c: c IN ('x', 'y')) > 1",
    "SELECT sum(greatest(*COLUMNS('x|y'))), sum(coalesce(*COLUMNS(['x']), 0)) FROM s",
    "SELECT sum(new_y) FROM (SELECT COLUMNS('x|y') + 1 AS 'new_\\0' FROM s)",
    "SELECT current_date, avg(year(today()) - y) FROM s WHERE current_date > DATE '2020-01-01'",
    "SELECT name, sum(y * f) FROM s, l, m WHERE s.g = l.g AND m.k = s.k GROUP BY 1 ORDER BY 1",
    "SELECT name, sum(y * f) FROM l, m, s WHERE s.g = l.g AND m.k = s.k GROUP BY 1 ORDER BY 1",
    "SELECT name, count(y), avg(y) FROM l LEFT JOIN s USING (g) GROUP BY 1 ORDER BY 1",
    "SELECT g, count(y) + 1 FROM s RIGHT JOIN l USING (g) WHERE g > 'a' GROUP BY g ORDER BY g",
    "SELECT name, count(y) FROM l LEFT JOIN s ON l.g = s.g AND y > 5 GROUP BY 1 ORDER BY 1",
    "SELECT name, count(y) FROM l LEFT JOIN s USING (g) WHERE y > 5 GROUP BY 1 ORDER BY 1",
    "SELECT name, count(y) FROM l LEFT JOIN s USING (g) GROUP BY ROLLUP (name) ORDER BY 1",
    "SELECT name FROM l LEFT JOIN s USING (g) GROUP BY 1 HAVING count(y) = 0",
    recodes(16, "SELECT *, CASE WHEN z{n} > 50 - {n} THEN NULL ELSE z{n} END AS z{m} FROM v{n}")
    + "SELECT avg(z16) FROM v16",
    recodes(16, "SELECT * REPLACE (if(y > 50 - {n}, y - 1, y) AS y) FROM v{n} WHERE y > 1")
    + "SELECT avg(y) FROM v16",
]
RUNNABLE = [
    "SELECT sum(COLUMNS('^[ky]$')) FROM s JOIN m ON s.k = m.k",
    "SELECT count(y) FROM (SELECT k, if(k = 1, 'nan'::DOUBLE, k) AS z FROM range(5) AS r(k)) "
    "LEFT JOIN s USING (k) GROUP BY z ORDER BY z",
    "SELECT g, quantile_disc(y, [0.9, 0.1, 0.9]), quantile_disc(y, 1/2) FROM s GROUP BY g",
    "SELECT quantile_disc(y, [0.5]) FILTER (k > 5), quantile_disc(y, [0.1, 0.9])[2] FROM s",
    "CREATE MACRO r(v) AS avg(v); SELECT max(a) FROM (SELECT r(y) AS a FROM s GROUP BY g)",
    "CREATE MACRO p(l, k) AS list_transform(l, lambda x: x + k); SELECT avg(p([y], x)[1]) FROM s",
    "CREATE MACRO h(v DOUBLE) AS v // 2; SELECT sum(h(y)), sum(y.h()) FROM s",
    "CREATE MACRO f(y) AS y.abs() + 1; SELECT sum(f(-x)) FROM s",
    "CREATE SCHEMA o; CREATE MACRO o.abs(v) AS 7; SELECT sum(abs(y)), sum(o.abs(y)) FROM s",
]


@pytest.mark.parametrize("sql", COMPILABLE + RUNNABLE, ids=lambda sql: sql[-60:])
def test_at_weight_one_the_answers_are_duckdbs(sql):
    sql += " ORDER BY g" * sql.endswith("GROUP BY g")
    assert_same(ours(sql), plain(sql))
    if sql in COMPILABLE:
        assert_same(compiled(sql), plain(sql))


SAME_ERRORS = {
    "count_if(x > 1)": "sum(x > 1)",
    "avg(y) * k": "avg(y * k)",
    "sum(y) / (k + 1) / sum(x) + k": "sum(y / (k + 1)) / sum(x)",
    "quantile_disc(y, [0.9, 0.5])[2]": "median(y)",
    "poverty(y, share := 1/2, alpha := 2 - 1)": "poverty(y, share := 0.5, alpha := 1)",
    "sum(y) - lag(sum(y), 3 - 2) OVER (ORDER BY k)": "sum(y) - lag(sum(y)) OVER (ORDER BY k)",
}


@pytest.mark.parametrize(("one", "other"), SAME_ERRORS.items())
def test_two_spellings_have_one_margin_of_error(one, other):
    select = "SELECT moe({}, {}) FROM s GROUP BY k"
    assert_same(ours(select.format(one, "CAST(0.9 AS DOUBLE)")), ours(select.format(other, 0.9)))


def test_the_methods_give_the_same_errors():
    survey = Survey(connected().sql("FROM t").to_arrow_table(), Design("k"))
    model = survey.regress("y ~ x").to_arrow().select(["estimate", "se"])
    line = survey.query("SELECT regr_intercept(y, x), regr_slope(y, x) FROM survey")
    assert_same(lines(line.to_arrow().select(["estimate", "se"])), lines(model))
    errors = survey.quantile("y", [0.3, 0.6]).to_arrow()["se"].to_pylist()
    assert lines(run_sql("SELECT se(quantile(y, [0.6, 0.3])) FROM s", s=survey)) == [[errors[::-1]]]
    scaled = survey.query("SELECT k, avg(y) * k AS a FROM survey GROUP BY ROLLUP (k) HAVING a > 20")
    assert scaled.to_arrow()["estimate"].to_pylist() == pytest.approx([94 / 3, 56])


def test_errors_across_no_groups():
    assert ours("SELECT se(avg(y) * k), quantile(y, [0.5]) FROM s WHERE false GROUP BY k") == []


@pytest.mark.slow
def test_hundreds_of_recodes():
    step = "v{m} AS (SELECT * REPLACE (if(y > 20, y - 1, y) AS y) FROM v{n})"
    steps = ", ".join(step.format(n=n, m=n + 1) for n in range(300))
    assert ours(f"WITH v0 AS (FROM s), {steps} SELECT sum(y) FROM v300") == [[91]]


def test_a_macro_may_hold_a_figure():
    made = "CREATE TEMP MACRO se(e) AS e; CREATE MACRO err(v) AS se(avg(v)); DROP MACRO temp.se;"
    assert_same(ours(made + "SELECT err(y) FROM s"), ours("SELECT se(avg(y)) FROM s"))


def test_an_empty_group_has_no_weight():
    sql = "SELECT count(*) AS c, n(c), sum(y), sum(y) / c FROM l LEFT JOIN s USING (g) GROUP BY g"
    assert ours(sql)[-1] == [0, 0, 0, None]


@pytest.mark.parametrize("nulls", ["NULLS FIRST", "NULLS LAST", "SQLITE", "POSTGRES"])
@pytest.mark.parametrize("order", ["ASC", "DESC"])
def test_a_window_sees_the_scripts_sort_order(order, nulls):
    settings = f"SET default_order = '{order}'; SET default_null_order = '{nulls}';"
    select = "SELECT avg(y) - lag(avg(y)) OVER (ORDER BY g) AS d, {} FROM s GROUP BY g ORDER BY g"
    found = ours(settings + select.format("se(d) IS NULL"))
    assert_same(found, plain(settings + select.format("d IS NULL")))


REFUSED = {
    "SET default_collation = 'nocase'; SELECT avg(y) FROM s GROUP BY g": "default_collation",
    "SELECT count(*) FROM l LEFT JOIN s USING (g) GROUP BY name, k": "optional side",
    "SELECT count(*) FROM l LEFT JOIN s USING (g) WHERE y IS NULL GROUP BY g": "optional side",
    "SELECT se(lag(sum(y)) OVER (ORDER BY g)) FROM l LEFT JOIN s USING (g) GROUP BY g": "empty",
    "SELECT se(avg(y) * x) FROM s GROUP BY k": "neither aggregated nor grouped",
    "CREATE MACRO f(v INT) AS v; SELECT sum(f(y / 2)) FROM s": "macro f",
    "CREATE MACRO f(v) AS avg(v); SELECT f(y) FILTER (k > 1) FROM s": "macro f",
}


@pytest.mark.parametrize(("sql", "words"), REFUSED.items())
def test_refusals(sql, words):
    with pytest.raises(QueryError, match=words):
        ours(sql)


def test_the_error_of_an_estimate_times_a_key_is_not_compiled():
    with pytest.raises(QueryError, match="can't be compiled"):
        compiled("SELECT se(avg(y) * k) FROM s GROUP BY k")
