"""Reach the statements inside a user's query, and run one of them alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.select import to_sql
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node


@dataclass(frozen=True)
class Part:
    """A statement, with the WITH steps that it can see."""

    node: Node
    session: Session
    with_sources: Callable[[str], str]
    """Makes a bracketed query into a table in which the query's sources are defined."""
    outer_steps: tuple[list[Node], ...] = ()
    """The steps of each WITH around it, outermost first."""
    is_renamed: bool = False
    """True for a step whose columns get other names by position, as in `WITH step(a, b)`."""

    @property
    def branches(self) -> list["Part"]:
        """The statements of a UNION, INTERSECT or EXCEPT."""
        return [self._inside(child) for child in self.node["children"]]

    def behind(self, table: Node) -> "Part | None":
        """The subquery or WITH step that a table of this statement's FROM stands for."""
        if table["type"] == "SUBQUERY":
            return self._inside(table["subquery"]["node"])
        name, scopes = source_name(table), self._scopes
        for depth, steps in reversed(list(enumerate(scopes))):
            for place, step in enumerate(steps):
                if step["key"].lower() == name:
                    seen = (*scopes[:depth], steps[:place])
                    node, renamed = step["value"]["query_node"], bool(step["value"]["aliases"])
                    return replace(self, node=node, outer_steps=seen, is_renamed=renamed)
        return None

    def table(self, select: Node) -> str:
        """A statement as a table that can be queried, as if it stood in this one's place."""
        select = select | {"cte_map": {"map": []}}
        for steps in filter(None, reversed(self._scopes)):
            select = select_from(as_table(select, "part")) | {"cte_map": {"map": steps}}
        return self.with_sources(to_sql(select))

    def columns(self, select: Node) -> list[str]:
        """The lower-case names of the columns of such a statement."""
        names = self.session.schema("data/rows", table=self.table(select), columns=())
        return [name.lower() for name in names]

    @property
    def _scopes(self) -> tuple[list[Node], ...]:
        return (*self.outer_steps, self.node["cte_map"]["map"])

    def _inside(self, node: Node) -> "Part":
        return replace(self, node=node, outer_steps=self._scopes, is_renamed=False)


def source_name(table: Node) -> str | None:
    """The lower-case name of the source or step that a table of a FROM names, if it names any."""
    return lineage.table_name(table).lower() if table["type"] == "BASE_TABLE" else None


def select_from(table: Node, items: str = "*") -> Node:
    """The tree of `SELECT items FROM table`."""
    return parser().parse(f"SELECT {items}")[0] | {"from_table": table}


def as_table(select: Node, alias: str) -> Node:
    """The tree of `(select) AS alias` in a FROM."""
    table: Node = parser().parse("FROM (SELECT 1)")[0]["from_table"]
    return table | {"alias": alias, "subquery": table["subquery"] | {"node": select}}
