"""Show the groups of `labels LEFT JOIN survey` that have no sampled rows.

The estimates are those of the inner join. A label that no row matches has no weight, so its
counts and totals are 0 and its other estimates are NULL.
"""

import pyarrow as pa

from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.templates import quote, render
from sqlsurvey.engines.trees.nodes import Node, WindowCall, conjuncts, rewritten
from sqlsurvey.engines.trees.queries import (
    QueryNode,
    TableName,
    TableRef,
    as_table,
    in_place_of,
)
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.aggregates import TOTALS
from sqlsurvey.surveysql.query.constants import value_of
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import is_aggregate, sql_of, title_of
from sqlsurvey.surveysql.query.group_table import FigureColumn, GroupTable
from sqlsurvey.surveysql.query.statement import Statement
from sqlsurvey.surveysql.query.survey_rows import LabelTable


def has_empty_groups(statement: Statement) -> bool:
    """True if a label that no row matches still makes a group. As in SQL, WHERE may drop it."""
    labels = statement.rows.labels
    if not labels or not statement.keys:
        return False
    conditions = _conditions(statement, labels)
    if any(_drops_unmatched(condition, labels) for condition in conditions):
        return False
    for node in [*conditions, *(key.node for key in statement.keys)]:
        if not _names(node) <= {*labels.lookup.rows.column_names[:-1]}:
            refuse(
                f"{title_of(node)} in WHERE or GROUP BY with the survey on a join's optional side",
                "Group by the other table's columns, and put conditions on the survey in ON",
            )
    return True


def with_empty_groups(table: GroupTable, figures: QueryNode) -> TableRef:
    """The table of groups with a row for every label. `figures` has the groups with rows."""
    statement = table.statement
    labels = statement.rows.labels
    assert labels
    for part in nodes([item.node for item in table.estimates]):
        is_share = isinstance(part, WindowCall) and (
            sql_of(part.but(arguments=[], partitions=[])) == sql_of(parsed("sum() OVER ()"))
        )
        if isinstance(part, WindowCall) and not is_share:
            refuse(
                "error of an ordered window over groups that may be empty",
                "Write an inner join, or compare the groups with FILTER",
            )
    sql = render(
        "surveysql/query/empty_groups",
        "duckdb",
        labels=labels.lookup.sql,
        names=", ".join(map(quote, labels.lookup.rows.column_names)),
        places=range(len(statement.keys)),
        conditions=[_without_nan(one, labels) for one in _conditions(statement, labels)],
        keys=[_without_nan(key.node, labels) for key in statement.keys],
        sets=statement.sets,
        empty={name: _when_empty(table, figure) for name, figure in table.figures.items()},
    )

    def change(part: Node) -> Node | None:
        if isinstance(part, TableName) and part.path == ["sqlsurvey_sampled"]:
            return in_place_of(part, as_table(figures))
        return None

    return as_table(rewritten(parser().parse(sql)[0], change)).but(alias="figures")


def _conditions(statement: Statement, labels: LabelTable) -> list[Node]:
    """The conditions that apply after the join."""
    later = statement.rows.conditions[labels.conditions_before :]
    return [part for condition in later for part in conjuncts(condition)]


def _without_nan(node: Node, labels: LabelTable) -> str:
    """An expression as SQL in which NaN is missing, as it is on the survey's rows."""
    guard = (
        "CASE WHEN typeof(a) NOT IN ('FLOAT', 'DOUBLE') OR CAST(a AS VARCHAR) NOT LIKE '%nan' "
        "THEN a END"
    )
    floats = {one.name for one in labels.lookup.rows.schema if pa.types.is_floating(one.type)}
    inner = rewritten(
        node, lambda part: parsed(guard, a=part) if part.bare_name in floats else None
    )
    return sql_of(parsed(guard, a=inner))


def _names(node: Node) -> set[str]:
    return {part.names[0] for part in nodes(node) if part.names}


def _drops_unmatched(condition: Node, labels: LabelTable) -> bool:
    """True if a condition is sure to fail where the survey's columns are NULL."""
    absent = {*labels.survey_columns, labels.lookup.rows.column_names[-1]}
    if not _names(condition) & absent:
        return False
    if condition.operator in ("=", "<>", "<", ">", "<=", ">=") and any(
        operand.bare_name in absent for operand in condition.operands
    ):
        return True
    padded = rewritten(condition, lambda p: parsed("NULL") if p.bare_name in absent else None)
    try:
        return not value_of(padded)
    except QueryError:
        return False


def _when_empty(table: GroupTable, figure: FigureColumn) -> str:
    """A figure's value in a group with no rows, as SQL."""
    estimate = table.estimates[figure.estimate].node
    if figure.name in ("n", "weighted_n") and not any(
        isinstance(part, WindowCall) for part in nodes(estimate)
    ):
        return "0"
    if figure.name != "estimate":
        return "NULL"

    def change(part: Node) -> Node | None:
        if not is_aggregate(part):
            return None
        return parsed("CAST(0 AS DOUBLE)" if part.function in TOTALS else "CAST(NULL AS DOUBLE)")

    if is_aggregate(estimate):
        return "0" if estimate.function in TOTALS else "NULL"
    value = parsed("TRY(a)", a=rewritten(estimate, change))
    return sql_of(parsed("CASE WHEN isfinite(a) THEN a END", a=value))
