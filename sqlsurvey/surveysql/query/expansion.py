"""Write out a query's views and WITH clauses, and tell what each part of it holds."""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NoReturn

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.expressions import Node
from sqlsurvey.engines.parse_trees import is_query, parts
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query import trees


class Content(IntEnum):
    """What a table's rows are. A table made from several has the last of their kinds."""

    PLAIN = 0
    ESTIMATES = 1
    STORED_ROWS = 2
    """A survey's rows that have been parted from its design."""
    SURVEY = 3


def refuse(what: str, instead: str) -> NoReturn:
    raise QueryError(f"Survey SQL has no {what}. {instead}.")


def refuse_reshaping() -> NoReturn:
    refuse(
        "PIVOT, UNPIVOT, SUMMARIZE or table function on a survey's rows",
        "They would ignore the weights. Estimate first with GROUP BY, and apply it to that",
    )


def own_expressions(query: Node) -> Iterator[Node]:
    """A query's expressions, less those of its FROM clause and of its subqueries."""
    clauses = [value for name, value in query.items() if name != "from_table"]
    return (part for part in parts(clauses, lambda p: not is_query(p)) if "class" in part)


def aggregates(query: Node) -> bool:
    """True if a SELECT makes one row of many."""
    by_all = query.get("aggregate_handling") == "FORCE_AGGREGATES"
    return by_all or bool(query.get("group_sets") or query.get("having")) or _estimates(query)


def _estimates(query: Node) -> bool:
    return any(map(trees.is_aggregate, own_expressions(query)))


def survey_table(dataset: Dataset) -> Node:
    """A survey, as a table in a tree."""
    return {
        "type": "SURVEY",
        "alias": "",
        "sample": None,
        "column_name_alias": [],
        "dataset": dataset,
    }


def content(part: Node) -> Content:
    """What a query or a table holds."""
    if part["type"] == "SURVEY":
        return Content.SURVEY
    if "content" in part:
        return Content(part["content"])
    if part["type"] == "SELECT_NODE":
        source = content(part["from_table"])
        if source == Content.SURVEY and aggregates(part):
            # With no aggregate, GROUP BY is only DISTINCT.
            return Content.ESTIMATES if _estimates(part) else Content.STORED_ROWS
        others = _inner_content([value for name, value in part.items() if name != "from_table"])
        return max(source, min(others, Content.STORED_ROWS))
    return _inner_content(list(part.values()))


def _inner_content(tree: Any) -> Content:
    def is_whole(part: Node) -> bool:
        return is_query(part) or part["type"] == "SURVEY" or "content" in part

    found = (part for part in parts(tree, lambda p: not is_whole(p)) if is_whole(part))
    return max(map(content, found), default=Content.PLAIN)
