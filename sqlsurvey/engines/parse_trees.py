"""Walk and rewrite the trees in which DuckDB's parser gives a query."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node
from sqlsurvey.errors import QueryError

_MOST_PARTS = 2_000_000


def changed(tree: Any, change: Callable[[Node], Node | None]) -> Any:
    """A copy of a tree in which each outermost part that `change` answers for is replaced.

    Unlike `trees.rewritten`, it offers queries and tables too, and not only expressions.
    """
    top = [tree]
    waiting: list[tuple[Any, Any]] = [(top, 0)]
    while waiting:
        holder, place = waiting.pop()
        part = holder[place]
        if isinstance(part, dict) and "type" in part and (new := change(part)) is not None:
            holder[place] = new
        elif isinstance(part, dict | list):
            copy = holder[place] = part.copy()
            waiting += [
                (copy, key) for key in (copy if isinstance(copy, dict) else range(len(copy)))
            ]
    return top[0]


def parts(tree: Any, enter: Callable[[Node], bool] = lambda _: True) -> Iterator[Node]:
    """A tree's queries, tables and expressions. It looks inside those that `enter` accepts."""
    waiting = [tree]
    for _ in range(_MOST_PARTS):
        if not waiting:
            return
        part = waiting.pop()
        if isinstance(part, dict) and "type" in part:
            yield part
            if not enter(part):
                continue
        inner = part.values() if isinstance(part, dict) else part
        waiting += [one for one in reversed(list(inner)) if isinstance(one, dict | list)]
    raise QueryError("The query is too large once its views are written out. Simplify it.")


def is_query(part: Node) -> bool:
    return "cte_map" in part


def as_table(query: Node, names: list[str] | None = None) -> Node:
    """A query as a subquery in FROM."""
    table: Node = parser().parse("FROM (SELECT 1)")[0]["from_table"]
    return table | {
        "subquery": table["subquery"] | {"node": query},
        "column_name_alias": names or [],
    }


def select_all(table: Node) -> Node:
    """`SELECT * FROM table`"""
    return parser().parse("FROM t")[0] | {"from_table": table}


def expanded(query: Node, named: Mapping[str, Node], other: Callable[[Node], Node | None]) -> Node:
    """A query with no WITH clause, in which each name of `named` has become its table.

    `other` is offered every other part, and may replace it.
    """
    known = dict(named)
    for entry in query["cte_map"]["map"]:
        name, given = entry["key"].lower(), entry["value"]
        if given["query_node"]["type"] == "RECURSIVE_CTE_NODE":
            inner = {key: table for key, table in known.items() if key != name}
            body = given | {"query_node": expanded(given["query_node"], inner, other)}
            whole = parser().parse("FROM t")[0] | {"cte_map": {"map": [entry | {"value": body}]}}
            whole["from_table"] |= {"table_name": name, "qualified_name": {"path": [name]}}
            known[name] = as_table(whole)
        else:
            known[name] = as_table(expanded(given["query_node"], known, other), given["aliases"])

    def change(part: Node) -> Node | None:
        if is_query(part):
            return expanded(part, known, other)
        path = part["qualified_name"]["path"] if part["type"] == "BASE_TABLE" else []
        if len(path) == 1 and (table := known.get(path[0].lower())):
            return in_place_of(part, table)
        return other(part)

    clauses = {name: changed(value, change) for name, value in query.items() if name != "cte_map"}
    return clauses | {"cte_map": {"map": []}}


def in_place_of(name: Node, table: Node) -> Node:
    """A view's table, with the alias and the like that a query gives to the view's name."""
    if name["at_clause"]:
        raise QueryError(
            "Survey SQL has no AT on a survey. Give that version as the survey's source."
        )
    renamed = name["column_name_alias"]
    return table | {
        "alias": name["alias"] or name["qualified_name"]["path"][-1],
        "sample": name["sample"],
        "column_name_alias": renamed + table["column_name_alias"][len(renamed) :],
    }
