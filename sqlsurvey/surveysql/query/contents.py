"""Tell whether a query or a table holds a survey's rows, estimates or plain rows, and refuse
the operations after which the design would no longer describe the rows.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NoReturn

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.trees.nodes import Node, Tree, WindowCall, walk
from sqlsurvey.engines.trees.queries import (
    DerivedTable,
    Join,
    OwnTable,
    QueryNode,
    Select,
    TableRef,
)
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.expressions import is_aggregate

WOULD_DROP = "Removing rows would make the standard errors wrong. Choose a subpopulation with WHERE"
_STACK = "To stack years or samples, do so in the survey's source, and make the year a stratum"
_ROLL_UP = (
    "One design gives the estimates, so write the other as unweighted(s), as in FROM homes JOIN "
    f"(SELECT id, sum(income) AS income FROM unweighted(people) GROUP BY id) USING (id). {_STACK}"
)
_MAKING_ROWS = ("unnest", "unlist", "generate_subscripts", "regexp_split_to_table")


class Content(IntEnum):
    """The kind of a table's rows. A table made from several has the greatest of their kinds."""

    PLAIN = 0
    ESTIMATES = 1
    LOOSE_ROWS = 2
    """A survey's rows that a subquery or a bare GROUP BY has parted from its design."""
    SURVEY = 3


def refuse(what: str, instead: str) -> NoReturn:
    raise QueryError(f"Survey SQL has no {what}. " + instead + ".")


def refuse_reshaping() -> NoReturn:
    refuse(
        "PIVOT, UNPIVOT, SUMMARIZE or table function on a survey's rows",
        "They would ignore the weights. Estimate first with GROUP BY, and apply it to that, or to "
        "unweighted(s)",
    )


def own_expressions(query: QueryNode) -> Iterator[Node]:
    """A query's expressions, less those of its FROM clause and of its subqueries."""
    parts = walk(query.clauses, lambda part: not isinstance(part, QueryNode))
    return (part for part in parts if part.is_expression)


def aggregates(query: Select) -> bool:
    """True if a SELECT makes one row of many."""
    return query.is_grouped or _estimates(query)


def _estimates(query: QueryNode) -> bool:
    return any(map(is_aggregate, own_expressions(query)))


class SurveyTable(OwnTable):
    """A survey, as a table in a query's tree."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__("survey")
        self.dataset = dataset


class Unweighted(OwnTable):
    """`unweighted(s)`: a survey's rows as a plain table."""

    def __init__(self, query: QueryNode) -> None:
        super().__init__("unweighted")
        self.query = query


class MethodResult(OwnTable):
    """The table that an estimating method has given."""

    def __init__(self, name: str, rows: pa.Table) -> None:
        super().__init__(name)
        self.rows = rows


def content(part: Node) -> Content:
    """The kind of rows that a query, a table or the subqueries of an expression give."""
    if isinstance(part, SurveyTable):
        return Content.SURVEY
    if isinstance(part, MethodResult):
        return Content.ESTIMATES
    if isinstance(part, Select):
        source = content(_below_plain_views(part.source))
        if source == Content.SURVEY and aggregates(part):
            # With no aggregate, GROUP BY is only DISTINCT.
            return Content.ESTIMATES if _estimates(part) else Content.LOOSE_ROWS
        others = _inner_content(part.clauses)
        return max(source, min(others, Content.LOOSE_ROWS))
    return _inner_content(part.children)


def _below_plain_views(table: TableRef) -> TableRef:
    """The table under a chain of views that neither aggregate nor hold a subquery."""
    while isinstance(table, DerivedTable):
        query = table.query
        if not isinstance(query, Select) or aggregates(query) or _inner_content(query.clauses):
            break
        table = query.source
    return table


def _inner_content(tree: Tree) -> Content:
    def is_whole(part: Node) -> bool:
        return isinstance(part, QueryNode | SurveyTable | MethodResult)

    found = (part for part in walk(tree, lambda p: not is_whole(p)) if is_whole(part))
    return max(map(content, found), default=Content.PLAIN)


def require_every_row(query: QueryNode) -> Select:
    """Refuse a query under an estimate, unless it has one row for each of the survey's."""
    if not isinstance(query, Select):
        refuse_set_operation()
    clauses = {"SAMPLE": query.sample, "QUALIFY": query.qualify}
    clauses |= {"DISTINCT": query.distincts, "LIMIT or OFFSET": query.limits}
    for name in (name for name, given in clauses.items() if given):
        refuse(f"estimate after {name} on a survey's rows", WOULD_DROP)
    for part in own_expressions(query):
        if isinstance(part, WindowCall):
            refuse(
                "estimate after a window on a survey's rows",
                "The window would ignore the weights. If it is part of the data, as a household's "
                "size is, compute it on unweighted(s), and join that to the survey",
            )
        if (name := part.function) in _MAKING_ROWS:
            refuse(
                f"estimate after {name} on a survey's rows",
                "It makes new rows. Do that in the survey's source, with the old row as a cluster",
            )
    return query


def sides_of(join: Join) -> tuple[TableRef, TableRef]:
    """The survey's side of a join, and the plain table's."""
    ours, other = sorted([join.left, join.right], key=lambda side: -content(side))
    if content(other) >= Content.LOOSE_ROWS:
        refuse("join of a survey's rows to a survey's rows", _ROLL_UP)
    if content(other) == Content.ESTIMATES:
        refuse_estimate_on_rows()
    keeping = ("SEMI", "ANTI") if ours is join.left else ()
    if join.kind not in ("INNER", "LEFT", "RIGHT", *keeping):
        refuse(
            "FULL join, or survey on the right of a SEMI or ANTI join",
            "Rows that were not sampled have no weight. Write survey LEFT JOIN table",
        )
    return ours, other


def refuse_set_operation() -> NoReturn:
    refuse("UNION, INTERSECT or EXCEPT of a survey's rows", _STACK)


def refuse_estimate_on_rows() -> NoReturn:
    refuse(
        "estimate inside a survey's rows, by a join or a subquery",
        "Its own error would be left out. To compare estimates, use arithmetic or a window on them "
        "in one SELECT, as in se(sum(x) / sum(sum(x)) OVER ())",
    )
