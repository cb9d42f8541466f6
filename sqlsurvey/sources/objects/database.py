"""Sources that are already in DuckDB: a table or view on the user's connection, or a relation."""

import re
from collections.abc import Collection, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine, relation_batches
from sqlsurvey.errors import DataError, listing
from sqlsurvey.sources.base import Relation, Scan
from sqlsurvey.sources.objects.arrow import ArrowSource, library_errors, spooled
from sqlsurvey.sources.objects.orders import as_ordered
from sqlsurvey.sources.options import Query
from sqlsurvey.sources.queries.select import looks_like_sql
from sqlsurvey.sql.templates import quote

_PART = r'"(?:[^"]|"")+"|[^".]+'
Entry = dict[str, Any]
"""A row of `sources/tables`."""


class NamedTable(Relation):
    """A table, which is read in place, or a view."""

    def __init__(self, name: str, entry: Entry, engine: DuckDBEngine) -> None:
        self.name = name
        self._parts = _parts(entry)
        # Fully qualified, so that neither a later `USE` nor a CTE of the same name can redirect it.
        self._table = ".".join(map(quote, self._parts))
        self.reading = (f"the {'view' if entry['is_view'] else 'table'} {'.'.join(self._parts)}",)
        self.paths = _files_named(entry["definition"] or "")
        with engine.session() as session:
            self.columns = tuple(session.schema("sources/rows", table=self._table, columns=()))

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        now = [entry for entry in catalogue(session) if _parts(entry) == self._parts]
        if not now:
            raise DataError(f"The connection no longer has {self.name}.")
        if now[0]["is_view"]:
            # It may hide random(), or be slow, so it runs once.
            kept = columns or self.columns[:1]
            return Scan(session.stage("sources/rows", table=self._table, columns=kept))
        return Scan(self._table)

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[Scan, list[str]]:
        # A bare name stays bare, so that the query suits a database of another name.
        is_bare = self.name.lower() == self._parts[-1].lower()
        return Scan(quote(self._parts[-1]) if is_bare else self._table), []


def catalogue(session: Session) -> list[Entry]:
    """Every table and view that the connection has."""
    logged = len(session.log)
    entries: list[Entry] = session.fetch("sources/tables").to_pylist()
    del session.log[logged:]
    return entries


def find_table(name: str, entries: Sequence[Entry]) -> Entry | None:
    """Resolve a name as SQL would, or failing that as a literal table name. None if there is none.

    DuckDB is not asked, since for an unknown name it would read a file or a Python variable.
    """
    readings = [[name]]
    if re.fullmatch(rf"(?:{_PART})(?:\.(?:{_PART})){{0,2}}", name):
        written = re.findall(_PART, name)
        readings.insert(0, [p[1:-1].replace('""', '"') if p[0] == '"' else p for p in written])
    for parts in readings:
        found = [entry for entry in entries if _matches_name(entry, [p.lower() for p in parts])]
        found = [entry for entry in found if entry["rank"] == min(e["rank"] for e in found)]
        if len(found) > 1:
            names = listing([".".join(_parts(entry)) for entry in found])
            raise DataError(f"{name} could be {names}. Give its full name.")
        if found:
            return found[0]
    return None


def duckdb_relation(relation: Any) -> Relation:
    """A relation, which runs on its own connection, once for each call."""
    with library_errors("the relation"):
        names = list(relation.columns)
        paths = _files_named(relation.sql_query())

    def read(columns: Sequence[str]) -> pa.Table:
        with relation_batches(relation, [names.index(name) for name in columns]) as reader:
            return as_ordered(spooled(reader, reader.schema)).rename_columns(list(columns))

    return ArrowSource("the relation", "a DuckDB relation", names, read, paths)


def as_relation(source: str | Query, connection: Any) -> Any:
    """A table's name or a SELECT as a relation on a connection. A path stays as it is."""
    sql = source.sql if isinstance(source, Query) else source
    with closing(DuckDBEngine(connection)) as engine, engine.session() as session:
        if isinstance(source, str) and not looks_like_sql(source):
            if not (entry := find_table(source, catalogue(session))):
                return source
            sql = f"FROM {'.'.join(map(quote, _parts(entry)))}"
        session.run(f"DESCRIBE {sql}")  # Its errors are ours.
    return connection.sql(sql)


def _parts(entry: Entry) -> tuple[str, str, str]:
    """The database, schema and table names of an entry."""
    return entry["database_name"], entry["schema_name"], entry["table_name"]


def _matches_name(entry: Entry, parts: Sequence[str]) -> bool:
    """True if a name with these lower-case dotted parts can refer to the entry."""
    database, schema, table = (part.lower() for part in _parts(entry))
    names = [[database, schema, table]]
    if entry["searched"]:
        names += [[table], [schema, table], [database, table]]
    if entry["in_current_database"]:
        names.append([schema, table])
    if schema == "main":
        names.append([database, table])
    return parts in names


def _files_named(sql: str) -> tuple[Path, ...]:
    """Every quoted string in some SQL that could be a file's path or a glob.

    They are only protected from being overwritten, so false matches do no harm.
    """
    quoted = re.findall(r"'((?:[^']|'')*)'|\"((?:[^\"]|\"\")*)\"", sql)
    texts = (single.replace("''", "'") or double for single, double in quoted)
    return tuple(Path(text).absolute() for text in texts if re.search(r"\.\w+$", text))
