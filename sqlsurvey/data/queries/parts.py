"""Reach the statements inside a user's query, and run one of them alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.select import to_sql
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.trees.queries import (
    DerivedTable,
    NamedTable,
    QueryNode,
    SetOperation,
    TableRef,
    WithStep,
    as_table,
    select_all,
)


@dataclass(frozen=True)
class ScopedQuery:
    """A statement, with the WITH steps that it can see."""

    node: QueryNode
    session: Session
    with_sources: Callable[[str], str]
    """Makes a bracketed query into a table in which the query's sources are defined."""
    outer_steps: tuple[list[WithStep], ...] = ()
    """The steps of each WITH around it, outermost first."""
    is_renamed: bool = False
    """True for a step whose columns get other names by position, as in `WITH step(a, b)`."""

    @property
    def branches(self) -> list["ScopedQuery"]:
        """The statements of a UNION, INTERSECT or EXCEPT."""
        assert isinstance(self.node, SetOperation)
        return [self._inside(child) for child in self.node.branches]

    def behind(self, table: TableRef) -> "ScopedQuery | None":
        """The subquery or WITH step that a table of this statement's FROM stands for."""
        if isinstance(table, DerivedTable):
            return self._inside(table.query)
        name, scopes = source_name(table), self._scopes
        for depth, steps in reversed(list(enumerate(scopes))):
            for place, step in enumerate(steps):
                if step.name.lower() == name:
                    seen = (*scopes[:depth], steps[:place])
                    node, renamed = step.query, bool(step.column_aliases)
                    return replace(self, node=node, outer_steps=seen, is_renamed=renamed)
        return None

    def table(self, select: QueryNode) -> str:
        """A statement as a table that can be queried, as if it stood in this one's place."""
        select = select.but(steps=[])
        for steps in filter(None, reversed(self._scopes)):
            select = select_all(as_table(select).but(alias="part")).but(steps=steps)
        return self.with_sources(to_sql(select))

    def columns(self, select: QueryNode) -> list[str]:
        """The lower-case names of the columns of such a statement."""
        names = self.session.schema("data/rows", table=self.table(select), columns=())
        return [name.lower() for name in names]

    @property
    def _scopes(self) -> tuple[list[WithStep], ...]:
        return (*self.outer_steps, self.node.steps)

    def _inside(self, node: QueryNode) -> "ScopedQuery":
        return replace(self, node=node, outer_steps=self._scopes, is_renamed=False)


def source_name(table: TableRef) -> str | None:
    """The lower-case name of the source or step that a table of a FROM names, if it names any."""
    return lineage.table_name(table).lower() if isinstance(table, NamedTable) else None
