"""Add columns to a survey's rows from plain tables, without adding or losing a row."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from sqlsurvey.basics.matching import place, records
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import SHOWN, DataError, listing
from sqlsurvey.sources.base import Relation, Scan, Wrapper
from sqlsurvey.sql.templates import quote


@dataclass(frozen=True)
class Lookup:
    """A plain table that a query joins to a survey, or reads in a subquery."""

    sql: str
    rows: pa.Table
    """Under the names that its columns take beside the survey's. A compiled query has none."""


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
        self._lookup, self._sql, self._uses, self._computed = lookup, sql, uses, computed

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        own = self._own(columns)
        scan = self._relation.scan(session, own, keys and [key for key in keys if key in own])
        lookup = f"SELECT * FROM {session.put('lookup', self._lookup.rows)}"
        if not self._computed:
            found = records(session.fetch("query/repeated_keys", **self._context(scan, lookup)))
            if found:
                shown = listing(
                    [place({name: name for name in self._uses}, row) for row in found], None, "; "
                )
                raise DataError(
                    f"The joined table has several rows for {shown}, which would count those rows "
                    "of the survey several times. Join with ON or USING, to a table that has one "
                    "row for each key."
                )
        return self._joined(session, scan, lookup)

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[Scan, list[str]]:
        own = self._own(columns)
        scan, checks = self._relation.standalone(
            session, own, keys and [k for k in keys if k in own]
        )
        names = ", ".join(map(quote, self._lookup.rows.column_names))
        lookup = f"SELECT * FROM ({self._lookup.sql}) AS given({names})"
        if not self._computed:
            repeated = session.render("query/repeated_keys", **self._context(scan, lookup))
            checks = [*checks, session.render("query/stop_on_repeats", repeated=repeated)]
        return self._joined(session, scan, lookup), checks

    def _own(self, columns: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*(c for c in columns if c not in self._added), *self._uses]))

    def _context(self, scan: Scan, lookup: str) -> dict[str, object]:
        return {
            "table": scan.table,
            "lookup": lookup,
            "given": self._sql,
            "uses": self._uses,
            "limit": SHOWN,
        }

    def _joined(self, session: Session, scan: Scan, lookup: str) -> Scan:
        sql = session.render("query/lookup", computed=self._computed, **self._context(scan, lookup))
        return replace(scan, table=f"(\n{sql}\n)")
