"""Trace, in a query's parse tree, which columns it reads and which it passes to its result.

Names are in lower case. Where the tree is ambiguous, each function gives the cautious answer.
"""

import re
from collections.abc import Iterator
from typing import TypeGuard

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.trees.nodes import (
    ColumnPosition,
    ColumnRef,
    Constant,
    Node,
    Star,
    Tree,
    WindowCall,
    reference,
    strings_in,
    walk,
)
from sqlsurvey.engines.trees.queries import (
    Description,
    Distinct,
    Join,
    Pivot,
    QueryNode,
    RecursiveQuery,
    Select,
    SetOperation,
    Subquery,
    TableFunction,
    TableName,
    TableRef,
)

_SELF_CONTAINED = re.compile(r"range|generate_series|unnest|read_\w+", re.IGNORECASE)


def tables(tree: Node) -> list[TableName]:
    """Every table that is named in a FROM."""
    return [node for node in walk(tree) if isinstance(node, TableName)]


def table_name(table: TableName) -> str:
    """A table's qualified name, with its letter case kept."""
    return ".".join(table.path)


def source_name(table: TableRef) -> str | None:
    """The lower-case name of the source or step that a table of a FROM names, if it names any."""
    return table_name(table).lower() if isinstance(table, TableName) else None


def step_names(tree: Node) -> set[str]:
    """The names that WITH defines."""
    queries = (node for node in walk(tree) if isinstance(node, QueryNode))
    return {step.name.lower() for query in queries for step in query.steps}


def words(tree: Tree) -> set[str]:
    """Every string in a tree, in lower case. This is a superset of the names that it uses."""
    found = {text.lower() for text in strings_in(tree)}
    # A subquery's second column `a` is called `a_1`.
    return found | {re.sub(r"([_:]\d+)+$", "", word) for word in found}


def join_words(tree: Node) -> set[str] | None:
    """The names by which rows are joined, grouped or made distinct. None if any may be."""
    keys: list[Tree] = []
    for node in walk(tree):
        if isinstance(node, Join):
            if node.pairing == "NATURAL":
                return None
            keys += [node.condition, *map(reference, node.using)]
        elif isinstance(node, Select):
            keys += node.group_by
        elif isinstance(node, WindowCall):
            keys += node.partitions
        elif isinstance(node, Distinct):
            keys += node.on
    return words(keys)


def selects_by_name(tree: Node) -> bool:
    """True if columns that the query does not name can't affect its rows or its other columns.

    Such columns need not be read. It is false for NATURAL joins, positional references and the
    like.
    """
    every = list(walk(tree))
    rows = {node.alias.lower() for node in every if isinstance(node, TableRef)}
    rows |= {table_name(table).lower() for table in tables(tree)}
    harmless = {id(star) for node in every for star in _plain_stars(node)}
    # Where the columns of a SELECT count by position, its stars matter after all.
    harmless -= {id(star) for node in every for star in walk(_by_position(node))}
    return not any(
        (isinstance(node, Star) and id(node) not in harmless)
        or isinstance(node, ColumnPosition | Pivot | Description | RecursiveQuery)
        or (node.names and node.names[-1].lower() in rows)
        or (isinstance(node, Join) and node.pairing == "NATURAL")
        or (isinstance(node, TableName) and node.column_aliases)
        or (isinstance(node, TableFunction) and not _SELF_CONTAINED.fullmatch(node.call.function))
        for node in every
    )


def _plain_stars(node: Node) -> list[Node]:
    """The `*` items of a SELECT that only pass columns through."""
    if not isinstance(node, Select) or node.distincts or node.is_grouped:
        return []
    if any(isinstance(part, Constant) for part in walk(node.order_by)):
        return []
    stars = (item for item in node.items if isinstance(item, Star))
    return [star for star in stars if not star.is_columns and not star.pattern]


def _by_position(node: Node) -> Tree:
    """The parts of a node whose columns it takes by position, or compares whole."""
    if isinstance(node, SetOperation) and (
        node.modifiers or not (node.by_name and node.keeps_duplicates)
    ):
        return node
    if isinstance(node, Subquery) and not node.is_exists:
        return node.query
    if isinstance(node, QueryNode) and not isinstance(node, RecursiveQuery):
        return [step.query for step in node.steps if step.column_aliases]
    return node if isinstance(node, TableRef) and node.column_aliases else None


def origins(tree: Node, name: str) -> list[tuple[TableRef, str]] | None:
    """Where the result's column `name` may come from unchanged, as pairs of table and column.

    The tables are those of the outermost FROM. A computed column gives an empty list, and None
    means that the origin is unknown. `selects_by_name` must be true of the query.
    """
    return selected(tree, name) if keeps_rows_apart(tree) else None


def keeps_rows_apart(tree: Node) -> TypeGuard[Select]:
    """True for a SELECT that neither groups nor aggregates, nor takes distinct rows."""
    if not isinstance(tree, Select) or tree.distincts or tree.is_grouped:
        return False
    calls = (node.function for node in walk(tree.items) if node.function)
    return not any(parser().function_kind(name) == "aggregate" for name in calls)


def selected(select: Select, name: str) -> list[tuple[TableRef, str]] | None:
    """`origins` for a SELECT that may merge rows."""
    items, leaves = select.items, list(visible_tables(select.source))
    found: list[tuple[TableRef, str]] = []
    for item in items:
        if isinstance(item, Star):
            found += _through_star(item, leaves, name)
        elif isinstance(item, ColumnRef):
            *owner, column = (part.lower() for part in item.names)
            if (item.alias.lower() or column) == name:
                if column != name and any(other.alias.lower() == column for other in items):
                    return None
                return [(leaf, column) for leaf in leaves if owner in ([], [leaf.qualifier])]
        elif item.alias.lower() == name:
            return []
    return found


def visible_tables(table: TableRef) -> Iterator[TableRef]:
    """The tables of a FROM clause whose columns are visible to the select list."""
    if not isinstance(table, Join) or table.alias:
        yield table
        return
    yield from visible_tables(table.left)
    if table.kind not in ("SEMI", "ANTI"):
        yield from visible_tables(table.right)


def _through_star(star: Star, leaves: list[TableRef], name: str) -> Iterator[tuple[TableRef, str]]:
    """The tables and columns that a `*` outputs as `name`, after EXCLUDE, REPLACE and RENAME."""
    for leaf in leaves:
        if star.table.lower() not in ("", leaf.qualifier):
            continue
        renamed = {
            old.lower(): new.lower()
            for table, old, new in star.renamed
            if table.lower() in ("", leaf.qualifier)
        }
        excluded = [
            column for table, column in star.excluded_from_tables if table.lower() == leaf.qualifier
        ]
        gone = {column.lower() for column in (*star.excluded, *excluded, *star.replaced)}
        for old, new in ({name: name} | renamed).items():
            if new == name and old not in gone:
                yield leaf, old
