"""Trace, in a query's parse tree, which columns it reads and which it passes to its result.

Names are in lower case. Where the tree is ambiguous, each function gives the cautious answer.
"""

import re
from collections.abc import Iterator

from sqlsurvey.data.queries.select import walk
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node

_SELF_CONTAINED = re.compile(r"range|generate_series|unnest|read_\w+", re.IGNORECASE)


def tables(tree: Node) -> list[Node]:
    """Every table that is named in a FROM."""
    return [node for node in walk(tree) if node.get("type") == "BASE_TABLE"]


def table_name(table: Node) -> str:
    """A table's qualified name, with its letter case kept."""
    return ".".join(table["qualified_name"]["path"])


def step_names(tree: Node) -> set[str]:
    """The names that WITH defines."""
    maps = (node["cte_map"]["map"] for node in walk(tree) if "cte_map" in node)
    return {step["key"].lower() for steps in maps for step in steps}


def words(tree: object) -> set[str]:
    """Every string in a tree, in lower case. This is a superset of the names that it uses."""
    values = (value for node in walk(tree) for value in node.values())
    items = (item for value in values for item in (value if isinstance(value, list) else [value]))
    found = {item.lower() for item in items if isinstance(item, str)}
    # A subquery's second column `a` is called `a_1`.
    return found | {re.sub(r"([_:]\d+)+$", "", word) for word in found}


def join_words(tree: Node) -> set[str] | None:
    """The names by which rows are joined, grouped or made distinct. None if any may be."""
    every = list(walk(tree))
    if any(node.get("ref_type") == "NATURAL" for node in every):
        return None
    parts = ("using_columns", "condition", "group_expressions", "partitions", "distinct_on_targets")
    return words([{part: node.get(part) for part in parts} for node in every])


def selects_by_name(tree: Node) -> bool:
    """True if columns that the query does not name can't affect its rows or its other columns.

    Such columns need not be read. It is false for NATURAL joins, positional references and the
    like.
    """
    every = list(walk(tree))
    rows = {(node.get("alias") or "").lower() for node in every if "sample" in node}
    rows |= {table_name(table).lower() for table in tables(tree)}
    harmless = {id(star) for node in every for star in _plain_stars(node)}
    # Where the columns of a SELECT count by position, its stars matter after all.
    harmless -= {id(star) for node in every for star in walk(_by_position(node))}
    return not any(
        (node.get("class") == "STAR" and id(node) not in harmless)
        or node.get("class") == "POSITIONAL_REFERENCE"
        or (node.get("class") == "COLUMN_REF" and node["column_names"][-1].lower() in rows)
        or node.get("ref_type") == "NATURAL"
        or node.get("type") in ("PIVOT", "SHOW_REF", "RECURSIVE_CTE_NODE")
        or (node.get("type") == "BASE_TABLE" and node["column_name_alias"])
        or (
            node.get("type") == "TABLE_FUNCTION"
            and not _SELF_CONTAINED.fullmatch(node["function"].get("function_name", ""))
        )
        for node in every
    )


def _plain_stars(node: Node) -> list[Node]:
    """The `*` items of a SELECT that only pass columns through."""
    if node.get("type") != "SELECT_NODE" or _merges_rows(node):
        return []
    orders = [order for step in node["modifiers"] for order in step.get("orders", ())]
    if any(part.get("class") == "CONSTANT" for part in walk(orders)):
        return []
    stars = (item for item in node["select_list"] if item["class"] == "STAR")
    return [star for star in stars if not star["columns"] and not star["expr"]]


def _merges_rows(select: Node) -> bool:
    """True if a SELECT combines rows, by DISTINCT or by grouping."""
    return bool(
        any(step["type"] == "DISTINCT_MODIFIER" for step in select["modifiers"])
        or select["group_expressions"]
        or select["group_sets"]
        or select["having"]
        or select["aggregate_handling"] != "STANDARD_HANDLING"
    )


def _by_position(node: Node) -> object:
    """The parts of a node whose columns it takes by position, or compares whole."""
    if node.get("type") == "SET_OPERATION_NODE":
        stacked = node["setop_type"] == "UNION_BY_NAME" and node["setop_all"]
        return None if stacked and not node["modifiers"] else node
    if node.get("class") == "SUBQUERY" and node["subquery_type"] != "EXISTS":
        return node["subquery"]
    return node if node.get("column_name_alias") or node.get("aliases") else None


def origins(tree: Node, name: str) -> list[tuple[Node, str]] | None:
    """Where the result's column `name` may come from unchanged, as pairs of table and column.

    The tables are those of the outermost FROM. A computed column gives an empty list, and None
    means that the origin is unknown. `selects_by_name` must be true of the query.
    """
    return selected(tree, name) if keeps_rows_apart(tree) else None


def keeps_rows_apart(tree: Node) -> bool:
    """True for a SELECT that neither groups nor aggregates, nor takes distinct rows."""
    return tree["type"] == "SELECT_NODE" and not _merges_rows(tree) and not _aggregates(tree)


def selected(select: Node, name: str) -> list[tuple[Node, str]] | None:
    """`origins` for a SELECT that may merge rows."""
    items, leaves = select["select_list"], list(visible_tables(select["from_table"]))
    found: list[tuple[Node, str]] = []
    for item in items:
        if item["class"] == "STAR":
            found += _through_star(item, leaves, name)
        elif item["class"] == "COLUMN_REF":
            *owner, column = (part.lower() for part in item["column_names"])
            if (item["alias"].lower() or column) == name:
                if column != name and any(other["alias"].lower() == column for other in items):
                    return None
                return [(leaf, column) for leaf in leaves if owner in ([], [alias(leaf)])]
        elif item["alias"].lower() == name:
            return []
    return found


def alias(table: Node) -> str:
    """The name that qualifies a table's columns: its alias, or else its own name."""
    return str(table["alias"] or table.get("table_name", "")).lower()


def _aggregates(select: Node) -> bool:
    """True if the select list calls an aggregate function."""
    calls = (node for node in walk(select["select_list"]) if node.get("class") == "FUNCTION")
    return any(parser().function_kind(c["function_name"].lower()) == "aggregate" for c in calls)


def visible_tables(table: Node) -> Iterator[Node]:
    """The tables of a FROM clause whose columns are visible to the select list."""
    if table["type"] != "JOIN" or table["alias"]:
        yield table
        return
    yield from visible_tables(table["left"])
    if table["join_type"] not in ("SEMI", "ANTI"):
        yield from visible_tables(table["right"])


def _through_star(star: Node, leaves: list[Node], name: str) -> Iterator[tuple[Node, str]]:
    """The tables and columns that a `*` outputs as `name`, after EXCLUDE, REPLACE and RENAME."""
    replaced = [entry["key"] for entry in star["replace_list"]]
    for leaf in leaves:
        if star["relation_name"].lower() not in ("", alias(leaf)):
            continue
        renamed = {
            entry["key"]["column"].lower(): entry["value"].lower()
            for entry in star["rename_list"]
            if entry["key"]["table"].lower() in ("", alias(leaf))
        }
        excluded = [
            entry["column"]
            for entry in star["qualified_exclude_list"]
            if entry["table"].lower() == alias(leaf)
        ]
        gone = {column.lower() for column in (*star["exclude_list"], *excluded, *replaced)}
        for old, new in ({name: name} | renamed).items():
            if new == name and old not in gone:
                yield leaf, old
