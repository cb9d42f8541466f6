"""Resolve the names of a SELECT that estimates: its items, its filter and its groups."""

import re
from dataclasses import dataclass
from typing import NoReturn

from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import (
    BoundParameter,
    ColumnPosition,
    ColumnRef,
    Constant,
    Node,
    Star,
    WindowCall,
    reference,
    rewritten,
)
from sqlsurvey.engines.trees.queries import Select, Subquery
from sqlsurvey.errors import QueryError, suggestion
from sqlsurvey.surveysql.query.contents import Content, content, own_expressions, refuse
from sqlsurvey.surveysql.query.expressions import has_aggregate, is_aggregate, sql_of, title_of
from sqlsurvey.surveysql.query.survey_rows import SurveyRows

_NOT_HERE: dict[type[Node], tuple[str, str]] = {
    Star: ("* or COLUMNS here", "Name each aggregate, as in SELECT avg(income)"),
    BoundParameter: ("parameter", "Write the value in its place"),
    ColumnPosition: ("#position", "Write the column's name"),
}


@dataclass(frozen=True)
class Item:
    """An expression over the source's exact column names, and its name in the result."""

    name: str
    node: Node


class Statement:
    """One SELECT that aggregates a survey's rows."""

    def __init__(self, tree: Select, rows: SurveyRows, sql: str = "") -> None:
        """The WHERE of `tree` joins the conditions of `rows`. `sql` is the text, if known."""
        items = [one for item in tree.items for one in rows.each_column(item)]
        tree = tree.but(items=items, where=tree.where and rows.for_every_column(tree.where))
        self.tree, self.rows, self._sql = tree, rows, sql
        self.aliases: dict[str, Node] = {}
        self.items: list[Item] = []
        if tree.sample:
            refuse("SAMPLE of a survey's rows", "Choose a subpopulation with WHERE")
        for part in own_expressions(tree.but(modifiers=[])):
            if type(part) in _NOT_HERE:
                refuse(*_NOT_HERE[type(part)])
        for node in tree.items:
            self.items.append(Item(node.alias or self._title(node), self.resolved(node)))
            if node.alias:
                self.aliases[node.alias.lower()] = self.items[-1].node
        if tree.where:
            rows.conditions.append(self._row_level(tree.where))
            if has_aggregate(rows.conditions[-1]):
                refuse("aggregate in WHERE", "To choose groups by their estimates, use HAVING")
        self.keys: list[Item] = []
        self.sets = self._read_groups()
        """The grouping sets, as places in `keys`, or None for a plain GROUP BY."""

    def resolved(self, node: Node) -> Node:
        """An expression in which names are columns where they can be, and else aliases.

        A subquery becomes a column of the rows only inside an aggregate, or if it is a key.
        """
        keys = [sql_of(key) for key in self.tree.group_by]
        by_all = self.tree.groups_by_all
        if by_all and not has_aggregate(node) and content(node) == Content.PLAIN:
            return self._row_level(node)
        if not any(isinstance(part, Subquery) or self.rows.time_of(part) for part in nodes(node)):
            return self._row_level(node)

        def change(part: Node) -> Node | None:
            if is_aggregate(part) or (part.is_expression and sql_of(part) in keys):
                return self._row_level(part)
            if time := self.rows.time_of(part):
                return time
            if isinstance(part, ColumnRef):
                return self._row_level(part)
            if isinstance(part, Subquery):
                return part.but(operand=part.operand and self.resolved(part.operand))
            return None

        return rewritten(node, change).but(alias="")

    def is_column(self, node: Node) -> bool:
        name = node.bare_name.lower()
        return any(column.name.lower() == name for column in self.rows.columns)

    def _row_level(self, node: Node) -> Node:
        return self.rows.resolved(node, lambda name: self.aliases.get(name.lower()))

    def key_of(self, node: Node) -> int | None:
        """Which group key a resolved expression is."""
        texts = [sql_of(key.node) for key in self.keys]
        return texts.index(text) if (text := sql_of(node)) in texts else None

    def item_at(self, node: Node, clause: str) -> Item | None:
        """The item that a position in GROUP BY or ORDER BY stands for."""
        if (position := node.number) is None:
            if node.string is not None:
                raise QueryError(
                    f"{clause} {sql_of(node)} is text, the same for every row. A name takes "
                    "double quotes or none."
                )
            return None
        if position not in range(1, len(self.items) + 1):
            raise QueryError(
                f"{clause} {position:g} is not a position from 1 to {len(self.items)}."
            )
        return self.items[int(position) - 1]

    def refuse_ungrouped(self, node: Node) -> NoReturn:
        name = title_of(node)
        if node.bare_name and name not in (columns := self.rows.dataset.columns):
            hint = suggestion(name, [*columns, *self.aliases])
            raise QueryError(f"{name!r} is not a column of the survey, nor an alias.{hint}")
        if any(isinstance(part, WindowCall) for part in nodes(node)):
            refuse("window on a survey's rows", "Give it an estimate, as in sum(sum(x)) OVER ()")
        if isinstance(node, Constant):
            refuse("bare constant in SELECT", f"Leave {name} out, or use GROUP BY ALL")
        raise QueryError(
            f"{name} is neither aggregated nor grouped. Write an aggregate such as avg({name}), "
            "or add it to GROUP BY."
        )

    def _title(self, node: Node) -> str:
        """An expression's name in the result: its text, without the names of tables."""

        def change(part: Node) -> Node | None:
            first, *rest = part.names or [""]
            return reference(*rest) if rest and self.rows.has_table(first) else None

        return title_of(rewritten(node, change))

    def _read_groups(self) -> tuple[tuple[int, ...], ...] | None:
        if self.tree.groups_by_all:
            for item in self.items:
                if not any(is_aggregate(p) or isinstance(p, WindowCall) for p in nodes(item.node)):
                    self._add_key(item)
            return None
        places = []
        for node in self.tree.group_by:
            item = Item(self._title(node), self._row_level(node))
            places.append(self._add_key(self.item_at(node, "GROUP BY") or item))
        sets = [tuple(sorted({places[n] for n in numbers})) for numbers in self.tree.grouping_sets]
        if len(set(sets)) < len(sets):
            refuse("repeated grouping set", "List each once")
        return tuple(sets) if len(sets) > 1 or self._lists_sets() else None

    def _lists_sets(self) -> bool:
        """A lone grouping set parses like a plain GROUP BY, so see if another can be put by it."""
        widened, count = re.subn(r"(?i)\bGROUPING\s+SETS\s*\(", r"\g<0>(), ", self._sql)
        queries = parser().parse(widened) if count else []
        return any(isinstance(one, Select) and len(one.grouping_sets) > 1 for one in queries)

    def _add_key(self, given: Item) -> int:
        if has_aggregate(given.node):
            raise QueryError(f"GROUP BY can't take the aggregate {given.name}.")
        if (place := self.key_of(given.node)) is None:
            text, place = sql_of(given.node), len(self.keys)
            self.keys.append(next((i for i in self.items if sql_of(i.node) == text), given))
        return place
