"""With weights of 1, survey SQL gives DuckDB's own answer. What it can't answer, it refuses."""

from random import Random

import duckdb
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import only_row, refused, rows_of, survey_of

from sqlsurvey import Design, QueryError, Survey

CHOICES = {
    "g": ["a", "b", None],
    "k": [1, 2, 3, None],
    "y": [None, *range(1, 30)],
    "b": [True, False, None],
    "a - k": [5, 6],
    "a": [1, 4],
    'O"dd': ["it's", "(", "{{ x }}"],
    "n": [1, 2],
    "grouping": [7, 8],
}
random = Random(1)
TABLE = pa.table({name: random.choices(values, k=90) for name, values in CHOICES.items()})


@pytest.fixture(scope="module")
def survey():
    with Survey(TABLE, Design(weight=1)) as survey:
        yield survey


def duckdb_rows(sql):
    with duckdb.connect() as connection:
        return connection.register("survey", TABLE).execute(sql).fetchall()


def wide(result):
    """One tuple for each group, as SQL has it: its keys, any mask, and its estimates."""
    table = result.to_arrow()
    keys, found = table.column_names[: table.column_names.index("variable")], {}
    for row in table.to_pylist():
        found.setdefault(tuple(row[key] for key in keys), []).append(row["estimate"])
    return [(*key, *estimates) for key, estimates in found.items()]


def assert_same(ours, theirs):
    assert len(ours) == len(theirs)
    for row, expected in zip(ours, theirs, strict=True):
        assert row == pytest.approx(expected)


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT count(*), count(g), sum(y) FILTER (b), count(*) FILTER (k > 1) FROM survey",
        "FROM Survey s SELECT s.G, sum(s.Y) t, t / count(*) GROUP BY s.g ORDER BY t DESC;",
        "SELECT k % 2 AS k, avg(y) FROM survey GROUP BY 1 HAVING k >= 0 ORDER BY k DESC",
        "SELECT k, -avg(y) AS k FROM survey GROUP BY k ORDER BY k",
        "SELECT k, -avg(y) AS k FROM survey GROUP BY k ORDER BY k + 0",
        "SELECT k, avg(y) AS y FROM survey GROUP BY k HAVING y > 13 ORDER BY sum(y)",
        "SELECT k + 1 AS j, sum(j) FROM survey WHERE j > 2 GROUP BY j ORDER BY ALL DESC",
        "SELECT g, b, sum(y) FROM survey GROUP BY ALL ORDER BY 1 NULLS FIRST, 2 LIMIT 4 OFFSET 1",
        "SELECT g, avg(y) FROM survey GROUP BY g HAVING quantile_disc(y, 0.3) > 7 ORDER BY sum(k)",
        "SELECT g, avg(y) FROM survey WHERE false GROUP BY g ORDER BY 2",
        'SELECT "O""dd", n, sum("a - k"), sum(a - k) FROM survey GROUP BY 1, 2 ORDER BY 1, 2',
        "SELECT quantile_disc(y, 0.9) / quantile_disc(y, 0.3) + 1 FROM survey",
        "SELECT var_pop(y), var_samp(y), variance(y), stddev_pop(y), stddev_samp(y) FROM survey",
        "SELECT g, covar_pop(y, k), covar_samp(y, k), corr(y, k) FROM survey GROUP BY g ORDER BY g",
        "SELECT g, geomean(y) FROM survey GROUP BY g HAVING stddev(y) > 1 ORDER BY corr(y, k)",
        "SELECT percentile_disc(0.3) WITHIN GROUP (ORDER BY y) FROM survey",
        "SELECT sum(y)::DOUBLE / nullif(sum(k), 0), -avg(y) ^ 2 * pi(), log(sum(y)) FROM survey",
    ],
)
def test_the_answer_is_duckdbs(survey, sql):
    assert_same(wide(survey.query(sql)), duckdb_rows(sql))


@pytest.mark.parametrize(
    ("keys", "groups"),
    [
        ("g, k", "ROLLUP (g, k)"),
        ("g, k", "CUBE (g, k)"),
        ("g, k, b", "g, ROLLUP ((k, b))"),
        ("g, k", "GROUPING SETS ((g), (k), ())"),
        ("g, k", "GROUPING SETS ((g, k))"),
        ('"grouping", k % 2', "ROLLUP (1, 2)"),
    ],
)
def test_subtotals_are_duckdbs_and_follow_their_groups(survey, keys, groups):
    rest = f"avg(y), quantile_disc(a * k, 0.5) FROM survey WHERE y > 2 GROUP BY {groups}"
    order = ", ".join(f"grouping({key}), {key}" for key in keys.split(", "))
    expected = duckdb_rows(f"SELECT {keys}, grouping({keys}), {rest} ORDER BY {order}")
    assert_same(wide(survey.query(f"SELECT {keys}, {rest}")), expected)


def test_having_and_order_by_see_the_mask(survey):
    rest = "sum(y) FROM survey GROUP BY CUBE (g, k) HAVING grouping(k) = 1 ORDER BY grouping(g), 1"
    expected = duckdb_rows(f"SELECT g, k, grouping(g, k), {rest}")
    assert_same(wide(survey.query(f"SELECT g, k, {rest}")), expected)


def arithmetic(leaves):
    forms = ["{} + {}", "{} - {}", "{} * {}", "({}) * ({})", "{} - ({})", "- {} / (1 + ({}) ^ 2)"]
    return st.recursive(
        leaves,
        lambda inner: st.builds(str.format, st.sampled_from(forms), inner, inner),
        max_leaves=4,
    )


ROW_LEVEL = arithmetic(st.sampled_from(["y", "k", '"a - k"', "2e0", "nullif(a, 4)", "(b)::INT"]))
AGGREGATES = st.builds(
    "{}({}){}".format,
    st.sampled_from(["sum", "avg", "count"]),
    ROW_LEVEL,
    st.sampled_from(["", " FILTER (NOT (b AND k = 1) OR g = ')')"]),
)


@settings(max_examples=settings().max_examples // 2)
@given(arithmetic(AGGREGATES))
def test_an_expression_and_its_title_mean_what_was_written(survey, expression):
    row = only_row(survey.query(f"SELECT {expression} FROM survey"))
    [(written, titled)] = duckdb_rows(f"SELECT {expression}, {row['variable']} FROM survey")
    assert [row["estimate"], titled] == pytest.approx([float(written)] * 2, abs=1e-6)


def test_titles_are_as_a_person_writes_them(survey):
    titles = [
        "count(*)",
        "sum(y) / nullif(sum(k), 0)",
        "sqrt(2 * sum(y + 1))",
        "-sum(y) - (sum(k) - 1)",
        "count(*) FILTER (WHERE y > 2 AND g = '(a)')",
        "avg(CASE WHEN y > 1 THEN 1 ELSE 0 END)",
    ]
    result = survey.query(f"SELECT {', '.join(titles)} FROM survey")
    assert [row["variable"] for row in rows_of(result)] == titles


def test_keys_keep_their_padding_and_sort_as_numbers(tmp_path):
    (path := tmp_path / "padded.csv").write_text("state,y\n06,1\n06,3\n10,5\n09,7\n")
    with Survey(path, Design(weight=1)) as survey:
        sql = (
            "SELECT state, sum(y) FROM survey GROUP BY ROLLUP (1) HAVING state < 10 ORDER BY 1 DESC"
        )
        assert wide(survey.query(sql)) == [("09", 0, 7), ("06", 0, 4)]


def test_what_is_undefined_is_null_with_a_note():
    sql = "SELECT sum(y) / sum(0), ln(-sum(y)), sqrt(sum(y - 2)) FROM survey"
    rows = rows_of(survey_of({"y": [1, 3]}, weight=1).query(sql))
    assert [(row["estimate"], row["se"]) for row in rows] == [(None, None), (None, None), (0, None)]
    assert all(row["note"] and row["statistic"] == "expression" for row in rows)


REFUSALS = {
    "": "empty",
    "DROP TABLE x": "Write SELECT … FROM survey",
    "SELEC 1": "not valid SQL",
    "SELECT avg(y) FROM survey; SELECT 1": "one statement, not 2",
    "SELECT avg(y) FROM other": "FROM survey",
    "SELECT avg(y) FROM survey JOIN survey USING (k)": "source",
    "WITH t AS (FROM survey LIMIT 3) SELECT avg(y) FROM t": "WHERE",
    "SELECT avg(y) FROM survey UNION SELECT 1": "run_sql",
    "SELECT avg(y) FROM survey WHERE y > (SELECT avg(y) FROM survey)": "subquery",
    "SELECT avg(y) FROM survey USING SAMPLE 5": "WHERE",
    "SELECT avg(y) FROM survey QUALIFY true": "HAVING",
    "SELECT avg(y) FROM survey WHERE avg(y) > 1": "HAVING",
    "SELECT avg(y) FROM survey WHERE y > ?": "value",
    "SELECT avg(y) FROM survey LIMIT 50%": "whole number",
    "SELECT avg(y) FROM survey GROUP BY 1": "aggregate",
    "SELECT avg(y) FROM survey GROUP BY 2": "position",
    "SELECT avg(y) FROM survey GROUP BY 'g'": "is text",
    "SELECT avg(y) FROM survey GROUP BY g, ROLLUP (g)": "List each once",
    "SELECT avg(y) FROM survey GROUP BY g HAVING k > 1": "k is neither",
    "SELECT avg(y) FROM survey GROUP BY g ORDER BY max(y)": "quantile_disc",
    "SELECT g, g AS h, avg(y) FROM survey GROUP BY g": "'h' repeats",
    "SELECT g, grouping(g), avg(y) FROM survey GROUP BY CUBE (g)": "column grouping",
    "SELECT g FROM survey GROUP BY g": "count(*)",
    "SELECT DISTINCT avg(y) FROM survey": "GROUP BY",
}
REFUSED_ITEMS = {
    "*": "Name each",
    "y": "avg(y)",
    "1, avg(y)": "constant",
    "avg(yy)": "'yy' is not a column",
    "min(y)": "quantile_disc",
    "count(DISTINCT g)": "FILTER",
    "avg(y) OVER ()": "Give it an estimate",
    "y.count()": "Write count(x)",
    "pow(b := sum(y), a := 2)": "can't be part",
    "sum(y ORDER BY k)": "Leave it out",
    "sum(avg(y))": "inside an aggregate",
    "sum(y, k)": "number of arguments",
    "round(avg(y))": "apply it to the result",
    "sum(y) // 2": "can't be part",
    "avg(y)::INT": "can't be part",
    "quantile_disc(y, 2)": "from 0 to 1",
    "quantile_disc(y, 0.5 ORDER BY y DESC)": "Leave it out",
    "sum(random())": "not fixed",
    "sum(y), sum(y)": "alias",
}
REFUSALS |= {f"SELECT {items} FROM survey": said for items, said in REFUSED_ITEMS.items()}


@pytest.mark.parametrize("sql", REFUSALS)
def test_a_refusal_says_what_to_write(survey, sql):
    with refused(QueryError, REFUSALS[sql]):
        survey.query(sql)


@pytest.mark.slow
def test_a_long_chain_is_answered_or_refused(survey):
    def chain(length):
        return f"SELECT sum({' + '.join(['k'] * length)}) FROM survey"

    assert wide(survey.query(chain(150))) == duckdb_rows(chain(150))
    with refused(QueryError, "200 levels"):
        survey.query(chain(210))


def test_groups_and_filters_come_from_the_sql(survey):
    with refused(QueryError, "GROUP BY"):
        survey.query("SELECT avg(y) FROM survey", by="g")
