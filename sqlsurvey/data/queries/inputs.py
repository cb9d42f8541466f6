"""The parts of a user's query: its scanned sources, and the statements nested in it."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace

from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.select import to_sql
from sqlsurvey.data.relation import ScannedTable
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.trees.queries import (
    DerivedTable,
    QueryNode,
    SetOperation,
    TableRef,
    WithStep,
    as_table,
    select_all,
)
from sqlsurvey.errors import SHOWN, DataError, argument, listing


@dataclass
class QueryInput:
    """One source of a query. The columns that are not in `read` are supplied as NULL."""

    columns: Sequence[str]
    read: Sequence[str] = ()
    scan: ScannedTable | None = None
    floats: Collection[str] = ()
    """The floating-point columns, whose NaN is turned into NULL."""
    companions: dict[str, str] = field(default_factory=dict)
    """The scan's columns of labels and spellings, keyed by their names inside the query."""


def require_distinct_ids(
    session: Session, inputs: Collection[QueryInput], keys: Collection[str] | None
) -> None:
    """Raise if a column in `keys` (any column, if None) has ids like `1.1` and `1.10`."""
    spelled = {c.lower() for source in inputs if source.scan for c in source.scan.ids}
    for name in sorted(spelled if keys is None else spelled.intersection(keys)):
        columns = [
            (source.scan.table, column, source.scan.ids.get(column))
            for source in inputs
            for column in source.read
            if source.scan
            and column.lower() == name
            and (column in source.scan.ids or column in source.floats)
        ]
        found = session.fetch("data/merged_ids", columns=columns, limit=SHOWN).to_pylist()
        if found:
            pairs = [f"{row['one']} and {row['other']}" for row in found]
            raise DataError(
                f"{columns[0][1]} has values that differ only in spelling, which the query takes "
                f"for one number: {listing(pairs, found[0]['total'])}. Give its source "
                + argument("types", {columns[0][1]: "text"})
                + " if they are different ids, or else 'number'."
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
        name, scopes = lineage.source_name(table), self._scopes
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
        """The lower-case names of the columns of `table(select)`."""
        names = self.session.schema("data/rows", table=self.table(select), columns=())
        return [name.lower() for name in names]

    @property
    def _scopes(self) -> tuple[list[WithStep], ...]:
        return (*self.outer_steps, self.node.steps)

    def _inside(self, node: QueryNode) -> "ScopedQuery":
        return replace(self, node=node, outer_steps=self._scopes, is_renamed=False)
