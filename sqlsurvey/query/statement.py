"""Parse a survey's SELECT, refuse what it can't mean, and resolve its names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.errors import QueryError, suggestion
from sqlsurvey.query import trees
from sqlsurvey.rows.names import find_column
from sqlsurvey.sql.expressions import MAX_LENGTH, Node, ParseError, nodes

_KEEP_ROWS = (
    "The source must keep every sampled row, or standard errors will be wrong: use LEFT JOIN "
    "there, and filter only here, with WHERE"
)
_IN_THE_SOURCE = (
    "Add the columns that you need in the Survey's source, which may be a SELECT or a Query, and "
    f"select FROM survey. {_KEEP_ROWS}"
)
_NOT_HERE = {
    "WINDOW": (
        "window function",
        "Compute one over rows in the Survey's source, which may be a SELECT, and one over "
        f"estimates on the result, as in duckdb.sql('SELECT … FROM result'). {_KEEP_ROWS}",
    ),
    "SUBQUERY": ("subquery", _IN_THE_SOURCE),
    "PARAMETER": ("parameter", "Write the value in its place"),
    "POSITIONAL_REFERENCE": ("#position", "Write the column's name"),
}


def refuse(what: str, instead: str) -> NoReturn:
    raise QueryError(f"Survey SQL has no {what}. {instead}.")


@dataclass(frozen=True)
class Item:
    """An expression over the source's exact column names, and what the result calls it."""

    name: str
    node: Node


class Statement:
    """One `SELECT … FROM survey`."""

    def __init__(self, sql: object, columns: Sequence[str]) -> None:
        self.tree = tree = _parse(sql)
        self._sql = str(sql)
        self._columns = columns
        self._table = (tree["from_table"]["alias"] or "survey").lower()
        self.aliases: dict[str, Node] = {}
        self.items: list[Item] = []
        for node in tree["select_list"]:
            if any(part["class"] == "STAR" for part in nodes(node)):
                refuse("* or COLUMNS", "Name each aggregate, as in SELECT avg(income)")
            name = node["alias"] or trees.title(self._unqualified(node))
            self.items.append(Item(name, self.resolved(node)))
            if node["alias"]:
                self.aliases[node["alias"].lower()] = self.items[-1].node
        self.where = tree["where_clause"] and self.resolved(tree["where_clause"])
        if self.where and trees.has_aggregate(self.where):
            refuse("aggregate in WHERE", "To choose groups by their estimates, use HAVING")
        self.keys: list[Item] = []
        self.sets = self._read_groups()
        """The grouping sets, as places in `keys`, or None for a plain GROUP BY."""
        self.estimates = [item for item in self.items if trees.has_aggregate(item.node)]
        self._check_items()

    def resolved(self, node: Node) -> Node:
        """An expression in which names are columns where they can be, and else aliases."""

        def change(part: Node) -> Node | None:
            if part["class"] != "COLUMN_REF":
                return None
            first, *rest = part["column_names"]
            if (name := find_column(first, self._columns)) is not None:
                return trees.reference(name, *rest)
            return None if rest else self.aliases.get(first.lower())

        return dict(trees.rewritten(self._unqualified(node), change), alias="")

    def key_of(self, node: Node) -> int | None:
        """Which group key a resolved expression is."""
        texts = [trees.text(key.node) for key in self.keys]
        return texts.index(text) if (text := trees.text(node)) in texts else None

    def item_at(self, node: Node, clause: str) -> Item | None:
        """The item that a position in GROUP BY or ORDER BY stands for."""
        if (position := trees.number(node)) is None:
            if node["class"] == "CONSTANT" and node["literal"]["kind"] == "STRING":
                raise QueryError(
                    f"{clause} {trees.text(node)} is text, the same for every row. A name takes "
                    "double quotes or none."
                )
            return None
        if position not in range(1, len(self.items) + 1):
            raise QueryError(
                f"{clause} {position:g} is not a position from 1 to {len(self.items)}."
            )
        return self.items[int(position) - 1]

    def refuse_ungrouped(self, node: Node) -> NoReturn:
        name = trees.title(node)
        if trees.bare_name(node) and name not in self._columns:
            hint = suggestion(name, [*self._columns, *self.aliases])
            raise QueryError(f"{name!r} is not a column of the survey, nor an alias.{hint}")
        if node["class"] == "CONSTANT":
            refuse("bare constant in SELECT", f"Leave {name} out, or use GROUP BY ALL")
        raise QueryError(
            f"{name} is neither aggregated nor grouped. Write an aggregate such as avg({name}), "
            "or add it to GROUP BY."
        )

    def _unqualified(self, node: Node) -> Node:
        def change(part: Node) -> Node | None:
            first, *rest = part.get("column_names", [""])
            return trees.reference(*rest) if rest and first.lower() == self._table else None

        return dict(trees.rewritten(node, change))

    def _read_groups(self) -> tuple[tuple[int, ...], ...] | None:
        if self.tree["aggregate_handling"] == "FORCE_AGGREGATES":
            for item in self.items:
                if not trees.has_aggregate(item.node):
                    self._add_key(item)
            return None
        places = []
        for node in self.tree["group_expressions"]:
            item = Item(trees.title(self._unqualified(node)), self.resolved(node))
            places.append(self._add_key(self.item_at(node, "GROUP BY") or item))
        sets = [tuple(sorted({places[n] for n in numbers})) for numbers in self.tree["group_sets"]]
        if len(set(sets)) < len(sets):
            refuse("repeated grouping set", "List each once")
        return tuple(sets) if len(sets) > 1 or self._lists_sets() else None

    def _lists_sets(self) -> bool:
        """A lone grouping set parses like a plain GROUP BY, so see if another can be put by it."""
        widened, count = re.subn(r"(?i)\bGROUPING\s+SETS\s*\(", r"\g<0>(), ", self._sql)
        return count > 0 and len(_parse(widened)["group_sets"]) > 1

    def _add_key(self, given: Item) -> int:
        if trees.has_aggregate(given.node):
            raise QueryError(f"GROUP BY can't take the aggregate {given.name}.")
        if (place := self.key_of(given.node)) is None:
            text, place = trees.text(given.node), len(self.keys)
            self.keys.append(next((i for i in self.items if trees.text(i.node) == text), given))
        return place

    def _check_items(self) -> None:
        for item in self.items:
            if any(node["type"] == "GROUPING_FUNCTION" for node in nodes(item.node)):
                refuse("GROUPING() in SELECT", "The result has that mask in its column grouping")
            if item not in self.estimates and self.key_of(item.node) is None:
                self.refuse_ungrouped(item.node)
        named_keys = {key.name for key in self.keys}
        for item in self.items:
            if item not in self.estimates and item.name not in named_keys:
                raise QueryError(f"{item.name!r} repeats a group's column. Select each once.")
        if not self.estimates:
            raise QueryError("The query estimates nothing. Add an aggregate, such as count(*).")
        for named in (self.keys, self.estimates):
            names = [item.name for item in named]
            if len(set(names)) < len(names):
                twice = max(names, key=names.count)
                raise QueryError(f"The query has {twice!r} twice. Give each its own alias with AS.")


def _parse(sql: object) -> Node:
    if not isinstance(sql, str) or len(sql) > MAX_LENGTH or "\0" in sql:
        raise QueryError(f"query takes one SELECT as text, of at most {MAX_LENGTH:,} characters.")
    try:
        statements = parser().parse(sql)
    except ParseError as error:
        if "serialized" in str(error):  # DuckDB gives the tree of nothing but a SELECT.
            refuse("statement but SELECT", "Write SELECT … FROM survey")
        raise QueryError(f"The query is not valid SQL: {error}.") from None
    if not statements:
        raise QueryError("The query is empty. Write SELECT … FROM survey.")
    if len(statements) > 1:
        raise QueryError(f"query takes one statement, not {len(statements)}. Call it for each.")
    [tree] = statements
    if tree["type"] != "SELECT_NODE":
        refuse("UNION, INTERSECT or EXCEPT", "Use GROUPING SETS or FILTER, or make two queries")
    table = tree["from_table"]
    if tree["cte_map"]["map"] or table["type"] in ("JOIN", "SUBQUERY", "PIVOT"):
        refuse("join, WITH, PIVOT or subquery", _IN_THE_SOURCE)
    if [part.lower() for part in table.get("qualified_name", {}).get("path", [])] != ["survey"]:
        raise QueryError("A survey's rows are the table survey. Write SELECT … FROM survey.")
    if tree["sample"] or table["sample"] or table["at_clause"] or table["column_name_alias"]:
        refuse("SAMPLE, AT or renaming in FROM", "Write FROM survey, and WHERE for a subpopulation")
    if tree["qualify"]:
        refuse("QUALIFY", "Use HAVING, ORDER BY and LIMIT")
    for modifier in tree["modifiers"]:
        if modifier["type"] not in ("ORDER_MODIFIER", "LIMIT_MODIFIER"):
            refuse("SELECT DISTINCT", "Use GROUP BY")
    for node in nodes(tree):
        if node["class"] in _NOT_HERE:
            refuse(*_NOT_HERE[node["class"]])
    return tree
