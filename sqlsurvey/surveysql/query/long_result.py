"""`Survey.query`: one SELECT, answered as a long table with a row for each group and estimate."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import ints
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.options import read_options
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.expressions import MAX_LENGTH, nodes
from sqlsurvey.engines.trees.nodes import WindowCall
from sqlsurvey.engines.trees.queries import Limit, QueryNode, Select, Subquery, expanded
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.result import Result, result_of
from sqlsurvey.inference.intervals import read_interval
from sqlsurvey.surveysql.query.aggregates import listed_q
from sqlsurvey.surveysql.query.answering import Answer, EstimatingSelect
from sqlsurvey.surveysql.query.constants import number_of
from sqlsurvey.surveysql.query.contents import Content, SurveyTable, content, refuse
from sqlsurvey.surveysql.query.empty_groups import has_empty_groups
from sqlsurvey.surveysql.query.expressions import has_aggregate
from sqlsurvey.surveysql.query.group_figures import Order, evaluated
from sqlsurvey.surveysql.query.group_table import GroupTable, is_figure
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.query.statement import Item, Statement
from sqlsurvey.surveysql.query.survey_rows import SurveyRows


def query(
    dataset: Dataset, sql: object, interval: str | None, options: Mapping[str, Any]
) -> tuple[Result, Origin]:
    if "by" in options or "where" in options:
        raise QueryError(
            "query takes its groups and filter from the SQL: write GROUP BY and WHERE."
        )
    _, settings = read_options(options, domains=False)
    limits = read_interval(interval)
    tree = _parse(sql, dataset)
    rows = SurveyRows(tree.source, lambda plain: _fetch(dataset, plain), tree.where)
    statement = Statement(tree, rows, str(sql))
    if has_empty_groups(statement):
        refuse(
            "survey on the optional side of a join here",
            "To show empty groups, use " + argument("run_sql"),
        )
    shown = _estimates_of(statement)
    settings.require_tested([item.name for item in shown])

    table = GroupTable(statement)
    for item in shown:
        table.add_estimate(item)
    having = table.having()
    order: list[Order] = []
    kept = slice(None)
    for limit in tree.limits:
        kept = _range_of(limit)
    for key in tree.order_by:
        order += [(item, key.descends, key.nulls_first) for item in table.sorting(key.expression)]
    conditions = [having] if having else []
    for item in [*conditions, *(item for item, *_ in order)]:
        if any(isinstance(part, Subquery | WindowCall) for part in nodes(item.node)):
            refuse(
                "subquery or bare window in query's HAVING or ORDER BY",
                "Use " + argument("run_sql"),
            )
    for figure in table.figures.values():
        if listed_q(table.estimates[figure.estimate].node):
            refuse("list of quantiles here", "Use one, as in quantile_disc(x, 0.5)")
    listwise = [item.node for item in shown] if settings.listwise else []
    answer = Answer(EstimatingSelect(table, having), settings, limits, listwise)

    groups = np.arange(answer.domains.count)
    if having or order:
        groups = ints(evaluated(answer.columns, answer.domains, conditions, order)["domain"])
    origin = answer.origin(len(shown))
    every_row = np.arange(sum(len(one.fit) for one in origin.estimated))
    origin = replace(origin, order=every_row).only(groups[kept])
    return result_of(origin), origin


def _parse(sql: object, dataset: Dataset) -> Select:
    if not isinstance(sql, str) or len(sql) > MAX_LENGTH or "\0" in sql:
        raise QueryError(f"query takes one SELECT as text, of at most {MAX_LENGTH:,} characters.")
    try:
        statements = parser().parse(sql)
    except ParseError as error:
        if "serialized" in str(error):  # DuckDB gives the tree of nothing but a SELECT.
            refuse(
                "statement but SELECT here",
                "Write SELECT … FROM survey, or use " + argument("run_sql"),
            )
        raise QueryError(f"The query is not valid SQL: {error}.") from None
    if not statements:
        raise QueryError("The query is empty. Write SELECT … FROM survey.")
    if len(statements) > 1:
        raise QueryError(
            f"query takes one statement, not {len(statements)}. Use " + argument("run_sql") + "."
        )
    tree = expanded(statements[0], {"survey": SurveyTable(dataset)})
    if not isinstance(tree, Select):
        refuse(
            "UNION, INTERSECT or EXCEPT here",
            "Use GROUPING SETS or FILTER, or " + argument("run_sql"),
        )
    if content(tree.source) == Content.ESTIMATES:
        refuse(
            "query on estimates here",
            "Make the outermost SELECT the one that estimates, or use " + argument("run_sql"),
        )
    if content(tree.source) != Content.SURVEY:
        raise QueryError("A survey's rows are the table survey. Write SELECT … FROM survey.")
    if tree.qualify:
        refuse("QUALIFY here", "Use HAVING, ORDER BY and LIMIT, or " + argument("run_sql"))
    if tree.distincts:
        refuse("SELECT DISTINCT", "Use GROUP BY")
    return tree


def _fetch(dataset: Dataset, plain: QueryNode) -> Lookup:
    """Run a query on plain tables: files, or the tables of the survey's own connection."""
    assert isinstance(dataset.engine, DuckDBEngine)
    sql = parser().query_text(plain)
    with closing(DuckDBEngine(dataset.engine.connection)) as engine, engine.session() as session:
        return Lookup(sql, session.run(sql))


def _estimates_of(statement: Statement) -> list[Item]:
    """The select list's estimates. Everything else in it must be a key, once."""
    estimates = [item for item in statement.items if has_aggregate(item.node)]
    for item in statement.items:
        if any(node.operator == "GROUPING" for node in nodes(item.node)):
            refuse("GROUPING() in SELECT", "The result has that mask in its column grouping")
        if any(map(is_figure, nodes(item.node))):
            refuse(
                f"{item.name} in query's SELECT",
                "The result has every figure as a column. To choose the columns, use "
                + argument("run_sql"),
            )
        if item not in estimates and statement.key_of(item.node) is None:
            statement.refuse_ungrouped(item.node)
    for item in statement.items:
        if item not in estimates and item.name not in (key.name for key in statement.keys):
            raise QueryError(f"{item.name!r} repeats a group's column. Select each once.")
    if not estimates:
        raise QueryError("The query estimates nothing. Add an aggregate, such as count(*).")
    for named in (statement.keys, estimates):
        names = [item.name for item in named]
        if len(set(names)) < len(names):
            twice = max(names, key=names.count)
            raise QueryError(f"The query has {twice!r} twice. Give each its own alias with AS.")
    return estimates


def _range_of(modifier: Limit) -> slice:
    given = {"LIMIT": modifier.limit, "OFFSET": modifier.offset}
    found: dict[str, int] = {}
    for clause, node in given.items():
        if node and not node.is_null:
            count = number_of(node)
            if count is None or count < 0 or count % 1 or modifier.is_percent:
                raise QueryError(f"{clause} takes a whole number of groups, as in {clause} 10.")
            found[clause] = int(count)
    start = found.get("OFFSET", 0)
    return slice(start, start + found["LIMIT"] if "LIMIT" in found else None)
