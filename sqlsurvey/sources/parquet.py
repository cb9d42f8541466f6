"""Parquet files. Local ones are read in place. Of others, the columns used are copied first."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import pyarrow as pa

from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, counted
from sqlsurvey.sources import mixed_types
from sqlsurvey.sources.base import (
    Relation,
    Scan,
    not_standalone,
    require_distinct_ignoring_case,
    require_unique,
    stated_type,
    unused_name,
)
from sqlsurvey.sources.files.paths import (
    Files,
    LocalFile,
    changed_while_read,
    exact_pattern,
    reading,
)
from sqlsurvey.sources.parquet_copies import footer_names, footer_types, local_copies
from sqlsurvey.sources.partitions import folder_cells, folder_keys
from sqlsurvey.sources.stacking import warn_of_absent
from sqlsurvey.sources.standalone import file_patterns, folder_cell, typed_cells
from sqlsurvey.sources.text.cells import typed
from sqlsurvey.sources.text.spelling import POINT
from sqlsurvey.sql.templates import quote


class ParquetFiles(Relation):
    """Files matched by column name, with the keys of `key=value` folders as further columns."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        self.name = found.name
        self.paths = found.paths
        self._found = found
        self._last_read: tuple[list[Hashable], dict[str, Kind]] = [], {}
        self._last_statistics: tuple[object, Scan] = None, Scan("")
        # One call may fetch several times, and must get the same files each time.
        self._fetched: WeakKeyDictionary[Session, list[Hashable]] = WeakKeyDictionary()
        with engine.session() as session:
            files = self._local(session, None)
            stored = list(self._schema(session, files, self._bind(session, files)))
        self._keys = found.partition_keys(stored, map(footer_names, found.files))
        self.columns = (*stored, *self._keys)
        self.reading = (counted(len(files), "Parquet file"),)
        if self._keys:
            self.reading += (f"from the folders' names: {', '.join(self._keys)}",)

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        assert isinstance(session, DuckDBSession)
        require_distinct_ignoring_case(columns, self.name)
        wanted = [name for name in columns if name not in self._keys]
        files = self._local(session, wanted)
        paths = self._bind(session, files)
        kinds = self._schema(session, files, paths)
        if lost := [name for name in wanted if name not in kinds]:
            raise DataError(f"{self.name} has changed, and no longer has the column {lost[0]!r}.")
        file = unused_name("file", columns)
        folders = folder_keys(session, self._found, [c for c in columns if c in self._keys], file)
        join = {"folders": folders and folders.table, "file": file}
        # `folders` tells of the keys' spellings.
        scan = replace(folders or Scan(""), version=tuple(self._stamps(files)))
        stored = self._differing_types(session, files, paths, wanted)
        if mixed := {n: types for n, types in stored.items() if mixed_types.needs_cast(types)}:
            return replace(scan, table=self._stacked(session, files, wanted, mixed, join))
        values = {name: f"stored.column_{list(kinds).index(name)}" for name in wanted}
        table = _rows(session, paths=paths, width=len(kinds), columns=values, indexes=(), **join)
        numbers = [name for name in wanted if name not in (keys or ()) and kinds[name] in NUMBERS]
        asked, known = self._last_statistics
        if asked != (scan.version, numbers):
            known = _with_statistics(session, Scan(table), numbers)
            self._last_statistics = (scan.version, numbers), known
        return replace(
            scan, table=table, kinds=kinds, complete=known.complete, positive=known.positive
        )

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[Scan, list[str]]:
        assert isinstance(session, DuckDBSession)
        patterns, checks = file_patterns(session, self._found)
        lowered = {name.lower() for name in columns}
        alike = [name for name in self.columns if name.lower() in lowered]
        require_distinct_ignoring_case(alike, self.name)
        wanted, files = [c for c in columns if c not in self._keys], self._local(session, None)
        stored = self._differing_types(session, files, self._bind(session, files), wanted)
        for name in (name for name, types in stored.items() if mixed_types.needs_cast(types)):
            raise not_standalone(self.name, f"its files have different types for {name}")
        cells = {f"stored_{n}": quote(name) for n, name in enumerate(wanted)}
        values, scan = dict(zip(wanted, cells, strict=True)), Scan("")
        if folders := [name for name in columns if name in self._keys]:
            if "filename" in map(str.lower, self.columns):
                raise not_standalone(self.name, "its column filename hides the folders' names")
            table, found = folder_cells(session, self._found, folders)
            scan = typed(session, table, found, [POINT] * len(files), unused_name("file", columns))
            cells |= {f"text_{one.position}": folder_cell(one.name) for one in found}
            of_folders, scan = typed_cells(found, POINT, scan, folders)
            values |= of_folders
        sql = session.render(
            "compiled/file_rows", text=None, patterns=patterns, cells=cells, columns=values
        )
        return replace(scan, table=f"(\n{sql}\n)"), checks

    def _differing_types(
        self, session: DuckDBSession, files: Sequence[LocalFile], paths: str, wanted: Sequence[str]
    ) -> dict[str, list[pa.DataType]]:
        """Each file's type for the columns on which the files disagree.

        Where a file lacks a column, the type is Arrow's null, and the user is warned.
        """
        if len(files) == 1 or not wanted:
            return {}
        alike = session.fetch("sources/parquet_alike", paths=paths, count=len(files))
        agreed = set(alike["name"].to_pylist())
        differing = [name for name in wanted if name.lower() not in agreed]
        footers = [footer_types(file, differing) for file in files] if differing else []
        for name in differing:
            lacking = [f.name for f, types in zip(files, footers, strict=True) if name not in types]
            warn_of_absent(session.engine, name, lacking)
        return {name: [types.get(name, pa.null()) for types in footers] for name in differing}

    def _stacked(
        self,
        session: DuckDBSession,
        files: Sequence[LocalFile],
        wanted: Sequence[str],
        mixed: Mapping[str, Sequence[pa.DataType]],
        join: Mapping[str, object],
    ) -> str:
        """A table of the files' rows, where the `mixed` columns are cast before they meet."""
        indexes_by_types = defaultdict(list)
        for index, types in enumerate(zip(*mixed.values(), strict=True)):
            indexes_by_types[types].append(index)
        groups = []
        for types, indexes in indexes_by_types.items():
            own = [files[index] for index in indexes]
            paths = self._bind(session, own)
            names = self._true_names(
                list(session.schema("sources/parquet_files", paths=paths)), own
            )
            positions = {name.lower(): at for at, name in enumerate(names)}
            positions |= {name: at for at, name in enumerate(names)}
            found = {name: positions.get(name, positions.get(name.lower())) for name in wanted}
            values = {n: "NULL" if at is None else f"stored.column_{at}" for n, at in found.items()}
            context = {"paths": paths, "width": len(names), "indexes": indexes, **join}
            groups.append((dict(zip(mixed, types, strict=True)), values, context))
        as_stored = [
            (kinds, _rows(session, columns=values, **rest)) for kinds, values, rest in groups
        ]
        doubtful = {}
        for name, by_file in mixed.items():
            stated = stated_type(self._found.options, name, self.columns)
            parts = [(kinds[name], table) for kinds, table in as_stored]
            common = mixed_types.common_type(session, name, parts, stated)
            for kinds, values, _ in groups:
                values[name] = mixed_types.cast_sql(values[name], kinds[name], common)
            if common == "VARCHAR" and stated is None:
                doubtful[name] = files[list(map(mixed_types.is_number, by_file)).index(True)].name
        tables = [_rows(session, columns=values, **rest) for _, values, rest in groups]
        table = f"(\n{session.render('sources/parquet_stacked', tables=tables)}\n)"
        mixed_types.warn_of_spellings(session, table, doubtful)
        return table

    def _local(self, session: DuckDBSession, columns: Sequence[str] | None) -> list[LocalFile]:
        """The files as local files. See `local_copies`."""
        files = self._found.files
        if len(local := [file for file in files if isinstance(file, LocalFile)]) == len(files):
            return local
        return local_copies(files, columns, session.folder(), self._fetched.setdefault(session, []))

    def _bind(self, session: DuckDBSession, files: Sequence[LocalFile]) -> str:
        """Bind the files' paths, and return the placeholder.

        A query that uses it fails if the files have changed, since it relies on what earlier
        queries found in them.
        """
        stamps = self._stamps(files)

        def require_unchanged() -> None:
            if self._stamps(files) != stamps:
                raise changed_while_read(self.name)

        patterns = [exact_pattern(file.path) for file in files]
        paths = session.bind("files", patterns, require_unchanged)
        session.log.append(f"-- {paths} stands for the files of {self.name!r}.")
        return paths

    def _stamps(self, files: Sequence[LocalFile]) -> list[Hashable]:
        with reading(self.name):
            return [(file.path, file.stamp()) for file in files]

    def _schema(
        self, session: DuckDBSession, files: Sequence[LocalFile], paths: str
    ) -> dict[str, Kind]:
        """The files' columns and types, which are read again if any file has changed."""
        stamps = self._stamps(files)
        known, kinds = self._last_read
        if stamps != known:
            try:
                kinds = session.schema("sources/parquet_files", paths=paths)
            except DataError as error:
                # DuckDB does not always say which file it could not open.
                for file in files:
                    footer_names(file)
                raise DataError(f"Can't read {self.name}: {error}") from None
            kinds = dict(zip(self._true_names(list(kinds), files), kinds.values(), strict=True))
            self._last_read = stamps, kinds
        return kinds

    def _true_names(self, names: list[str], files: Sequence[LocalFile]) -> list[str]:
        """Undo DuckDB's renaming of columns whose names differ only in letter case."""
        lowered = {name.lower() for name in names}
        if not any(re.sub(r"_\d+$", "", name) in lowered - {name} for name in lowered):
            return names
        # Beside a column `a`, DuckDB calls `A` by the name `A_1`, and `A` would then mean `a`.
        headers = [footer_names(file) for file in files]
        if all(header == headers[0] for header in headers):
            require_unique(headers[0], self.name)
            return headers[0]
        for header in headers:
            require_distinct_ignoring_case(header, self.name)
        return names


def _rows(session: DuckDBSession, **context: object) -> str:
    return f"(\n{session.render('sources/parquet_rows', **context)}\n)"


def _with_statistics(session: DuckDBSession, scan: Scan, numbers: Sequence[str]) -> Scan:
    """Add to the scan which columns the files' footers show to be complete and positive."""
    # This query reads the start of each column, so with many columns it costs more than it saves.
    if not 0 < len(numbers) <= 40:
        return scan
    for row in session.records("sources/statistics", table=scan.table, columns=numbers):
        # On a connection whose optimiser is off, they are NULL.
        found = {name: known or {} for name, known in zip(numbers, row.values(), strict=True)}
        complete = {name for name, known in found.items() if known.get("has_null") is False}
        positive = {name for name in complete if found[name].get("min", 0) > 0}
        scan = replace(scan, complete=complete, positive=positive)
    return scan
