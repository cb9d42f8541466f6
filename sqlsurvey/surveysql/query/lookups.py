"""Add columns to a survey's rows from plain tables, without adding or losing a row."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from sqlsurvey.basics.matching import place, records
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.relation import Relation, ScannedTable, Wrapper, unused_name
from sqlsurvey.data.rows.meanings import Meanings
from sqlsurvey.data.rows.names import Input, find_column
from sqlsurvey.data.rows.origins import Expressions
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import enclose, nodes
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, reference, rewritten
from sqlsurvey.engines.trees.queries import QueryNode
from sqlsurvey.errors import SHOWN, DataError, QueryError, listing, message_of
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import sql_of


@dataclass(frozen=True)
class Lookup:
    """A plain table that a query joins to a survey, or reads in a subquery."""

    sql: str
    rows: pa.Table
    """The rows, under names unlike the survey's columns. When compiling, the table is empty."""


Fetch = Callable[[QueryNode], Lookup]
"""Runs a query on plain tables."""


class WithLookup(Wrapper):
    """A relation with a lookup's columns, or with one column that is computed from a lookup."""

    def __init__(
        self,
        relation: Relation,
        lookup: Lookup,
        sql: str,
        uses: Sequence[str],
        computed: str | None,
    ) -> None:
        """Add the columns of the one row of `lookup` that meets the condition `sql`.

        With `computed`, add only a column of that name, whose expression `sql` reads the table
        `sqlsurvey_lookup`. `uses` are the relation's columns that `sql` needs.
        """
        super().__init__(relation, "joined to another table")
        self._added = [computed] if computed else lookup.rows.column_names
        self.columns = (*relation.columns, *self._added)
        self._lookup, self._uses, self._computed = lookup, uses, computed
        self._given = Input(enclose(sql), tuple(uses), computed=True)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        scan = self._relation.scan(session, *self._own(columns, keys))
        lookup = f"SELECT * FROM {session.put('lookup', self._lookup.rows)}"
        context = self._context(session, scan, lookup)
        if not self._computed and (
            found := records(session.fetch("surveysql/query/repeated_keys", **context))
        ):
            names = {name: name for name in self._uses}
            shown = listing([place(names, row) for row in found], None, "; ")
            raise DataError(
                f"The joined table has several rows for {shown}, which would count those rows of "
                "the survey several times. Join with ON or USING, to a table that has one row for "
                "each key."
            )
        return self._joined(session, scan, context)

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        scan, checks = self._relation.standalone(session, *self._own(columns, keys))
        names = ", ".join(map(quote, self._lookup.rows.column_names))
        lookup = f"SELECT * FROM ({self._lookup.sql}) AS given({names})"
        context = self._context(session, scan, lookup)
        if not self._computed:
            repeated = session.render("surveysql/query/repeated_keys", **context)
            checks = [*checks, session.render("surveysql/query/stop_on_repeats", repeated=repeated)]
        return self._joined(session, scan, context), checks

    def _own(
        self, columns: Sequence[str], keys: Collection[str] | None
    ) -> tuple[list[str], list[str] | None]:
        """The columns and keys to ask of the relation."""
        own = list(dict.fromkeys([*(c for c in columns if c not in self._added), *self._uses]))
        spelled = set(Expressions({}).keys([self._given]))
        return own, None if keys is None else [c for c in own if c in keys or c in spelled]

    def _context(self, session: Session, scan: ScannedTable, lookup: str) -> dict[str, object]:
        """As in any row expression, a column has its spelling, labels and order, and no NaN."""
        assert isinstance(session, DuckDBSession)
        kinds, orders = session.schema_and_orders("data/rows", table=scan.table, columns=self._uses)
        given = Meanings(session, scan, kinds, {**orders, **scan.orders}, {}).applied(self._given)

        def without_nan(part: Node) -> Node | None:
            is_float = kinds.get(part.bare_name) == "float"
            return parsed("CASE WHEN NOT isnan(x) THEN x END", x=part) if is_float else None

        return {
            "table": scan.table,
            "lookup": lookup,
            "given": sql_of(rewritten(parsed(given.sql), without_nan)),
            "uses": given.sources,
            "limit": SHOWN,
        }

    def _joined(
        self, session: Session, scan: ScannedTable, context: dict[str, object]
    ) -> ScannedTable:
        sql = session.render("surveysql/query/lookup", computed=self._computed, **context)
        rows = self._lookup.rows
        # An ENUM has come through Arrow as a dictionary, whose values are in their order.
        orders = {
            name: rows[name].chunk(0).dictionary.to_pylist()
            for name in self._added
            if not self._computed and len(rows) and pa.types.is_dictionary(rows[name].type)
        }
        return replace(scan, table=f"(\n{sql}\n)", orders={**scan.orders, **orders})


def fetch_lookup(dataset: Dataset, fetch: Fetch, query: QueryNode) -> Lookup:
    """Run a query on plain tables, whose rows are to be joined to the survey's."""
    if not isinstance(dataset.engine, DuckDBEngine):
        refuse("join or subquery on a server", "Add the columns to the source with a left join")
    try:
        return fetch(query)
    except QueryError as error:
        if "Referenced" not in str(error):
            raise
        raise QueryError(
            message_of(error)
            + "\nA subquery or a joined table can't use the survey's own columns. "
            "Compare with them in a join's ON."
        ) from None


def with_lookup(
    dataset: Dataset, lookup: Lookup, expression: Node, computed: str | None = None
) -> Dataset:
    """The survey with a lookup's columns, joined where `expression` holds.

    With `computed`, it gains only a column of that name, whose value is `expression`.
    """
    expression = _without_derived(expression, dataset)
    used = (part.names[0] for part in nodes(expression) if isinstance(part, ColumnRef))
    uses = [name for name in dict.fromkeys(used) if name in dataset.relation.columns]
    relation = WithLookup(dataset.relation, lookup, sql_of(expression), uses, computed)
    extended = replace(dataset, relation=relation)
    if extended.replicates != dataset.replicates:
        raise QueryError(
            "The pattern of the replicate weights also matches a column of the joined table. "
            "Rename that column, or make the pattern stricter."
        )
    return extended


def unused_names(dataset: Dataset, wanted: Sequence[str]) -> list[str]:
    """Names for new columns, unlike those that the survey has."""
    names: list[str] = []
    for name in wanted:
        # The space keeps it from passing for one of the replicates, which a pattern may name.
        names.append(unused_name(f"{name} (joined)", [*dataset.columns, *names]))
    return names


def _without_derived(expression: Node, dataset: Dataset) -> Node:
    """An expression in the source's columns alone, under their exact names."""
    written: dict[str, Node] = {}

    def change(part: Node) -> Node | None:
        if not (name := find_column(part.bare_name, dataset.columns)):
            return None
        if name not in dataset.definitions:
            return reference(name)
        if any(name in one.definitions for one in dataset.imputations):
            refuse(f"join or subquery on the imputed {name}", "Use CASE, or a list after IN")
        if name not in written:
            written[name] = rewritten(parsed(dataset.definitions[name].sql), change)
        return written[name]

    return rewritten(expression, change)
