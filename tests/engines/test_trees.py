"""The typed nodes read what DuckDB's parser gives, and DuckDB reads back the nodes that we make."""

import pytest

from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.trees.nodes import Lambda, reference, rewritten, walk
from sqlsurvey.engines.trees.queries import OwnTable, as_table, expanded, named_table, select_all


@pytest.mark.parametrize(
    ("sql", "operator", "operands"),
    [
        *((f"a {op} b", op, "ab") for op in ("=", "<>", "<", ">", "<=", ">=", "AND", "OR")),
        *((f"a {op} b", op, "ab") for op in ("IS DISTINCT FROM", "IS NOT DISTINCT FROM")),
        *((f"a {op}", op, "a") for op in ("IS NULL", "IS NOT NULL")),
        ("NOT a", "NOT", "a"),
        ("a IN (b, c)", "IN", "abc"),
        ("a BETWEEN b AND c", "BETWEEN", "abc"),
        ("coalesce(a, b)", "COALESCE", "ab"),
        ("TRY(a)", "TRY", "a"),
        ("grouping(a, b)", "GROUPING", "ab"),
        ("a[b]", "element", "ab"),
        ("a[b:c]", "slice", "abc"),
        ("a + b", "", ""),
    ],
)
def test_operators_have_their_operands_in_order(sql, operator, operands):
    node = parsed(sql)
    assert (node.operator, "".join(one.bare_name for one in node.operands)) == (operator, operands)


def test_literals():
    assert [parsed(sql).signed_number for sql in ("1_000", "-2.5", "'1'")] == [1000, -2.5, None]
    assert [parsed(sql).string for sql in ("'it''s'", "''", "1")] == ["it's", "", None]
    assert [parsed(sql).boolean for sql in ("TRUE", "false", "'true'")] == [True, False, None]
    assert [parsed(sql).is_null for sql in ("NULL", "'NULL'")] == [True, False]


def test_the_arrow_of_json_is_no_lambda():
    assert [
        one.parameters
        for one in walk(parsed("f(lambda x, y: x, j -> 'a')"))
        if isinstance(one, Lambda)
    ] == [["x", "y"]]


def test_a_copy_shares_no_change_with_its_original():
    [query] = parser().parse("FROM (SELECT 1) AS t")
    before = parser().query_text(query)
    query.source.but(query=select_all(named_table("u")))
    for node in walk(rewritten(query)):
        if node.number:
            node.become(reference("x"))
    assert parser().query_text(query) == before


def test_a_misspelt_attribute_is_refused():
    with pytest.raises(AttributeError):
        reference("x").but(alais="y")


def test_made_queries_print():
    inner = as_table(select_all(named_table("a b", "c")), ["x"]).but(alias="t")
    assert parser().query_text(select_all(inner)) == 'SELECT * FROM (SELECT * FROM "a b".c) AS t(x)'
    [query] = parser().parse("WITH w AS (FROM s) FROM w")
    written = parser().query_text(expanded(query, {"s": OwnTable("survey")}))
    assert written == "SELECT * FROM (SELECT * FROM s) AS w"


def test_a_deep_expression_is_rewritten_and_printed():
    tree = rewritten(
        parsed(" + ".join(["x"] * 190)), lambda one: reference("y") if one.names else None
    )
    assert parser().text(tree) == "(" * 189 + "y" + " + y)" * 189
