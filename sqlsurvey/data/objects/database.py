"""Sources that are already in DuckDB: a table or view on the user's connection, or a relation."""

import re
from collections.abc import Collection, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.data.objects.arrow import ArrowSource, as_ordered, library_errors, spooled
from sqlsurvey.data.options import Query
from sqlsurvey.data.queries.select import looks_like_sql
from sqlsurvey.data.queries.views import Entry, catalogue, find_table, full_name, written_out
from sqlsurvey.data.relation import Definition, Relation, ScannedTable
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine, beside_relation, relation_batches
from sqlsurvey.engines.duckdb_parser import ParseError, parser
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import DataError


class NamedTable(Relation):
    """A table, which is read in place, or a view."""

    def __init__(self, name: str, entry: Entry, engine: DuckDBEngine) -> None:
        self.name = name
        self._parts, self._is_view = full_name(entry), entry["is_view"]
        # Fully qualified, so that neither a later `USE` nor a CTE of the same name can redirect it.
        self._table = ".".join(map(quote, self._parts))
        self.reading = (f"the {'view' if entry['is_view'] else 'table'} {'.'.join(self._parts)}",)
        self.paths = _files_named(entry["definition"] or "")
        with engine.session() as session:
            self.columns = tuple(session.schema("data/rows", table=self._table, columns=()))

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        now = [entry for entry in catalogue(session) if full_name(entry) == self._parts]
        if not now:
            raise DataError(f"The connection no longer has {self.name}.")
        if now[0]["is_view"]:
            # A view may call random(), or be slow, so its rows are copied once.
            kept = columns or self.columns[:1]
            return ScannedTable(session.stage("data/rows", table=self._table, columns=kept))
        return ScannedTable(self._table)

    def definition(self, session: Session, columns: Sequence[str]) -> Definition | None:
        if not self._is_view:
            return None
        [tree] = parser().parse(f"FROM {self._table}")
        return Definition(written_out(tree, {}, partial(session.fetch, "data/tables")))

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        # A bare name stays bare, so that the query suits a database of another name.
        is_bare = self.name.lower() == self._parts[-1].lower()
        return ScannedTable(quote(self._parts[-1]) if is_bare else self._table), []


class DuckDBRelation(ArrowSource):
    """A relation, which runs on its own connection, once for each call."""

    def __init__(self, relation: Any) -> None:
        with library_errors("the relation"):
            names, self._sql = list(relation.columns), relation.sql_query()
        self._run = partial(beside_relation, relation)

        def read(columns: Sequence[str]) -> pa.Table:
            with relation_batches(relation, [names.index(name) for name in columns]) as reader:
                return as_ordered(spooled(reader, reader.schema)).rename_columns(list(columns))

        super().__init__("the relation", "a DuckDB relation", names, read, _files_named(self._sql))

    def definition(self, session: Session, columns: Sequence[str]) -> Definition | None:
        try:
            [tree] = parser().parse(self._sql)
        except (ValueError, ParseError):  # Such a relation was not made from SQL.
            return None
        views = partial(self._run, session.render("data/tables"))
        return Definition(written_out(tree, {}, views), self._run)


def as_relation(source: str | Query, connection: Any) -> Any:
    """A table's name or a SELECT as a relation on a connection. A path stays as it is."""
    sql = source.sql if isinstance(source, Query) else source
    with closing(DuckDBEngine(connection)) as engine, engine.session() as session:
        if isinstance(source, str) and not looks_like_sql(source):
            if not (entry := find_table(source, catalogue(session))):
                return source
            sql = f"FROM {'.'.join(map(quote, full_name(entry)))}"
        session.run(f"DESCRIBE {sql}")  # Raises a SurveyError for bad SQL.
    return connection.sql(sql)


def _files_named(sql: str) -> tuple[Path, ...]:
    """Every quoted string in some SQL that could be a file's path or a glob.

    The paths serve only to stop outputs from replacing inputs, so false matches do no harm.
    """
    quoted = re.findall(r"'((?:[^']|'')*)'|\"((?:[^\"]|\"\")*)\"", sql)
    texts = (single.replace("''", "'") or double for single, double in quoted)
    return tuple(Path(text).absolute() for text in texts if re.search(r"\.\w+$", text))
