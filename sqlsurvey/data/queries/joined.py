"""One SELECT over named sources. A string of SQL is such a query with no sources."""

import glob
import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from sqlsurvey.data.options import Query
from sqlsurvey.data.queries import lineage
from sqlsurvey.data.queries.inputs import QueryInput, ScopedQuery, require_distinct_ids
from sqlsurvey.data.queries.relabelling import redeclared, relabelled
from sqlsurvey.data.queries.select import is_nondeterministic, subquery, to_sql
from sqlsurvey.data.queries.views import written_out
from sqlsurvey.data.relation import (
    Definition,
    Relation,
    ScannedTable,
    UnopenedSource,
    not_standalone,
    unused_name,
)
from sqlsurvey.engines.base import Engine, Session
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import Node, reference
from sqlsurvey.engines.trees.queries import DerivedTable, Join, Select, TableRef, as_table
from sqlsurvey.errors import QueryError, listing, suggestion

_LEFT_TO_DUCKDB = re.compile(r"\.(json|jsonl|ndjson|db|ddb|duckdb|avro)(\.gz|\.zst)?$", re.I)

Origin = tuple[TableRef, str, str]
"""A table of the outermost FROM, the source that it names, and a column of that source."""


class QueryRelation(Relation):
    """The result of a user's SELECT as a relation. Only the columns that it needs are read."""

    def __init__(
        self, query: Query, engine: DuckDBEngine, resolve: Callable[[Any, Engine], Relation]
    ) -> None:
        self.name = "the query"
        self._borrowed = engine.borrowed
        if odd := [repr(name) for name in query.sources if not name.isidentifier()]:
            raise QueryError(
                f"{listing(odd)} can't name a source. Use letters, digits and underscores."
            )
        self._sql, self._tree = subquery(query.sql)
        given = {name.lower(): source for name, source in query.sources.items()}
        files, self.paths = self._extract_paths(given)
        self._sources = {name: resolve(source, engine) for name, source in (given | files).items()}
        self.paths += tuple(path for source in self._sources.values() for path in source.paths)
        self.reading = ("a query",)
        for name, source in self._sources.items():
            called = source.name if name in files else f"{name} is {source.name}"
            self.reading += (f"{called}: {'; '.join(source.reading)}",)
        self._by_name = lineage.selects_by_name(self._tree)
        self._words = lineage.words(self._tree)
        self._steps = lineage.step_names(self._tree)
        with engine.session() as session:
            self.columns = self._result_columns(session)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        traced = {name: self._origins(name) for name in columns if keys is None or name in keys}
        inputs = self._scan_inputs(session, columns, traced)
        sql, ids, labels = self._with_key_columns(session, inputs, traced)
        table = self._table(session, inputs, sql)
        # On a user's connection, any name may be a view or a macro that hides random().
        if self._borrowed or is_nondeterministic(self._tree):
            kept = dict.fromkeys([*(columns or self.columns[:1]), *ids.values(), *labels.values()])
            table = session.stage("data/rows", table=table, columns=kept)
        lost = [name for name, origins in traced.items() if origins is None]
        whole = self._whole(session, inputs)
        scan = relabelled(whole, inputs, ScannedTable(table, ids, labels), columns, lost)
        return redeclared(whole, inputs, scan, columns)

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        if self._sources:
            raise not_standalone(self.name, "it reads files or objects, and not only tables")
        return ScannedTable(self._table(session, {}, self._sql)), []

    def definition(self, session: Session, columns: Sequence[str]) -> Definition:
        inputs = cache(lambda: self._scan_inputs(session, columns, {}))

        def scanned(name: str) -> TableRef:
            table = self._table(session, {name: inputs()[name]}, f"(FROM {quote(name)})")
            return as_table(parser().parse(table)[0])

        tables: dict[str, TableRef] = {}
        for name, source in self._sources.items():
            needed = [*columns, *self._words] if self._by_name else source.columns
            inner = source.definition(session, needed)
            if isinstance(inner, Definition) and not inner.run:
                tables[name] = as_table(inner.tree)
            else:
                tables[name] = UnopenedSource(source.columns, partial(scanned, name))
        views = partial(session.fetch, "data/tables") if self._borrowed else None
        return Definition(written_out(self._tree, tables, views))

    def _whole(self, session: Session, inputs: Mapping[str, QueryInput]) -> ScopedQuery:
        """The outermost statement as a `ScopedQuery`, from which to reach the nested ones."""
        bare = {name: replace(source, companions={}) for name, source in inputs.items()}
        return ScopedQuery(self._tree, session, partial(self._table, session, bare))

    def _extract_paths(self, given: Collection[str]) -> tuple[dict[str, str], tuple[Path, ...]]:
        """Rewrite each file path in a FROM clause as a named source, so that our readers open it.

        Returns those paths by their new names, and the files in formats that only DuckDB reads.
        """
        names: dict[str, str] = {}
        left: list[Path] = []
        known = {*given, *lineage.step_names(self._tree)}
        taken = {*given, *lineage.words(self._tree)}
        text = self._sql.encode()[1:]
        for table in lineage.tables(self._tree):
            path = lineage.table_name(table)
            if path.lower() in known:
                continue
            is_path = self._is_path(path, text[table.position :].startswith(b"'"))
            if is_path and _LEFT_TO_DUCKDB.search(path):
                left += [Path(found).absolute() for found in glob.glob(path)]
            elif is_path:
                name = names.setdefault(path, unused_name(f"file_{len(names) + 1}", taken))
                # DuckDB lets a query call the table by its file's name.
                stem = re.split(r"[?.]", os.path.basename(path.rstrip("/")))[0]
                table.alias = table.alias or (stem if stem.lower() in taken else "")
                table.path = [name]
        if names:
            self._sql = to_sql(self._tree)
        return {name: path for path, name in names.items()}, tuple(left)

    def _is_path(self, name: str, single_quoted: bool) -> bool:
        """True if a table name in the query is meant as a path or a URL."""
        if not re.search(r"[./\\*]", name):
            return single_quoted and not self._borrowed and os.path.isdir(name)
        return single_quoted or "://" in name or bool(glob.glob(name))

    def _result_columns(self, session: Session) -> tuple[str, ...]:
        """The names of the result's columns.

        Finding a text file's types means reading all of it, so this first tries NULL for every
        column.
        """
        inputs = {name: QueryInput(source.columns) for name, source in self._sources.items()}
        try:
            if "unnest" in self._words:
                inputs = self._scan_inputs(session, (), {})
            names = self._described(session, inputs)
        except QueryError as error:
            if unknown := re.search(r"Table with name (.+) does not exist", str(error)):
                raise self._unknown_table(unknown[1].strip('"')) from None
            if not inputs:
                raise
            names = self._described(session, self._scan_inputs(session, (), {}))
        lowered = [name.lower() for name in names]
        uses = Counter(lowered)
        if repeated := [repr(names[lowered.index(n)]) for n in uses if uses[n] > 1]:
            raise QueryError(
                f"The query gives more than one column named {listing(repeated)}. "
                "Join with USING, leave one out with EXCLUDE (table.column), or rename it with AS."
            )
        return tuple(names)

    def _described(self, session: Session, inputs: Mapping[str, QueryInput]) -> list[str]:
        """The column names that DESCRIBE gives for the query."""
        table = self._table(session, inputs, f"(DESCRIBE {self._sql})")
        return list(session.fetch("data/rows", table=table, columns=["column_name"])[0].to_pylist())

    def _unknown_table(self, name: str) -> QueryError:
        where = "a table on the connection" if self._borrowed else "a path in single quotes"
        hint = suggestion(name, self._sources) or f" Give it as Query(sql, {name}=...)."
        return QueryError(
            f"The query reads {name!r}, which is not one of its sources, nor {where}.{hint}"
        )

    def _table(self, session: Session, inputs: Mapping[str, QueryInput], sql: str) -> str:
        """Wrap `sql` in a WITH clause that defines each source under the user's name for it."""
        if not inputs:
            return sql
        # Each source gets a unique name first. Otherwise the user's name for one source could
        # shadow a table that another reads.
        steps = {
            name: unused_name(session.unique("part"), [*inputs, *self._words]) for name in inputs
        }
        return f"(\n{session.render('data/joined', inputs=inputs, steps=steps, query=sql)}\n)"

    def _origins(self, name: str) -> list[Origin] | None:
        """The source columns that the result's column `name` is a copy of, or None if unknown."""
        found = lineage.origins(self._tree, name.lower()) if self._by_name else None
        if found is None:
            return None
        origins = []
        for table, column in found:
            source = lineage.source_name(table)
            if source in self._steps or isinstance(table, DerivedTable | Join):
                return None
            if source and source in self._sources:
                names = self._sources[source].columns
                origins += [(table, source, own) for own in names if own.lower() == column]
        return origins

    def _scan_inputs(
        self, session: Session, columns: Sequence[str], traced: Mapping[str, list[Origin] | None]
    ) -> dict[str, QueryInput]:
        """Scan the columns that the query needs from each source."""
        wanted = self._words | lineage.words([*map(reference, columns)])
        lost = {name.lower() for name, origins in traced.items() if origins is None}
        carried = {origin[1:] for origins in traced.values() for origin in origins or ()}
        joined = self._join_columns()
        inputs = {}
        for name, source in self._sources.items():
            scanned = inputs[name] = QueryInput(source.columns)
            if self._by_name and name not in self._words:
                continue
            scanned.read = [c for c in source.columns if not self._by_name or c.lower() in wanted]
            keys = [c for c in scanned.read if lost or c.lower() in joined or (name, c) in carried]
            scanned.scan = source.scan(session, scanned.read, keys)
            kinds = session.schema("data/rows", table=scanned.scan.table, columns=scanned.read)
            scanned.floats = [column for column in scanned.read if kinds[column] == "float"]
        require_distinct_ids(session, inputs.values(), joined | lost)
        return inputs

    def _join_columns(self) -> set[str]:
        """The lower-case names of the columns that the query may join on."""
        if (named := lineage.join_words(self._tree)) is not None:
            return named
        names = [name.lower() for source in self._sources.values() for name in source.columns]
        return {name for name in names if names.count(name) > 1}

    def _with_key_columns(
        self,
        session: Session,
        inputs: Mapping[str, QueryInput],
        traced: Mapping[str, list[Origin] | None],
    ) -> tuple[str, dict[str, str], dict[str, str]]:
        """Add columns to the query that pass on its keys' spellings and labels.

        Returns the SQL, and the added columns' names as the `ids` and `labels` of a table.
        """
        taken = {*self.columns, *self._words, *(c for p in inputs.values() for c in p.columns)}

        def fresh(name: str) -> str:
            taken.add(name := unused_name(name, taken))
            return name

        added: list[Node] = []
        found: dict[str, dict[str, str]] = {"ids": {}, "labels": {}}
        for role, names in found.items():
            for name, origins in traced.items():
                companions, plain_keys = [], []
                for table, source, column in origins or ():
                    scanned = inputs[source]
                    if companion := getattr(scanned.scan, role).get(column):
                        inner = fresh(f"{companion} in {source}")
                        scanned.companions[inner] = companion
                        companions.append((table.qualifier, inner))
                    else:
                        plain_keys.append((table.qualifier, column))
                if companions:
                    sql = session.render(
                        "data/carried", companions=companions, plain_keys=plain_keys
                    )
                    names[name] = fresh(f"{name} in {role}")
                    [carried] = parser().parse(sql)
                    assert isinstance(carried, Select)
                    added.append(carried.items[0].but(alias=names[name]))
        if not added:
            return self._sql, {}, {}
        assert isinstance(self._tree, Select)
        return to_sql(self._tree.but(items=self._tree.items + added)), found["ids"], found["labels"]
