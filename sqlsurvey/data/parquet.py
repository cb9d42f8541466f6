"""Parquet files. Local files are read in place. Of remote ones, the columns used are copied."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import pyarrow as pa

from sqlsurvey.data import mixed_types
from sqlsurvey.data.compiled_files import parquet_rows
from sqlsurvey.data.files.paths import (
    File,
    Files,
    LocalFile,
    changed_while_read,
    exact_pattern,
    reading,
)
from sqlsurvey.data.files.zips import Member
from sqlsurvey.data.relation import (
    ScannedTable,
    not_standalone,
    require_distinct_ignoring_case,
    require_unique,
    stated_type,
)
from sqlsurvey.data.stacking import Absent, StackedFiles
from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, counted, message_of

Types = Mapping[str, Sequence[pa.DataType]]
"""For each column, its type in each file."""


class ParquetFiles(StackedFiles):
    """One or more Parquet files, stacked by column name."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        super().__init__(found)
        self._last_read: tuple[list[Hashable], dict[str, Kind]] = [], {}
        self._last_statistics: tuple[object, ScannedTable] = None, ScannedTable("")
        # One call may fetch several times, and must get the same files each time.
        self._fetched: WeakKeyDictionary[Session, list[Hashable]] = WeakKeyDictionary()
        with engine.session() as session:
            files = self._local(session, None)
            names = self._schema(session, files, self._bind(session, files))
        self._set_columns(names, (_footer(file).names for file in found.files))
        self.reading = (counted(len(files), "Parquet file"), *self._of_keys)

    def _scan_files(
        self, session: DuckDBSession, names: Sequence[str], keys: Collection[str], file: str
    ) -> tuple[ScannedTable, Absent]:
        files = self._local(session, names)
        paths, version = self._bind(session, files), tuple(self._stamps(files))
        kinds = self._schema(session, files, paths)
        self._require_present(names, kinds)
        mixed, absent = _differences(session, files, paths, names)
        if mixed:
            return ScannedTable(
                self._stacked(session, files, names, mixed, file), version=version
            ), absent
        table = _rows(session, paths, list(kinds), names, file, ())
        numbers = [name for name in names if name not in keys and kinds[name] in NUMBERS]
        asked, known = self._last_statistics
        if asked != (version, numbers):
            known = _with_statistics(session, ScannedTable(table), numbers)
            self._last_statistics = (version, numbers), known
        return replace(known, table=table, kinds=kinds, version=version), absent

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        assert isinstance(session, DuckDBSession)
        lowered = {name.lower() for name in columns}
        require_distinct_ignoring_case([c for c in self.columns if c.lower() in lowered], self.name)
        names, files = self._stored(columns), self._local(session, None)
        mixed, absent = _differences(session, files, self._bind(session, files), names)
        for name in mixed:
            raise not_standalone(self.name, f"its files have different types for {name}")
        self._warn_of_absent(session, absent, columns)
        scan, folders = self._folder_cells(session, columns, columns if keys is None else keys)
        if folders and "filename" in map(str.lower, self.columns):
            raise not_standalone(self.name, "its column filename hides the folders' names")
        return parquet_rows(session, self._found, names, folders, scan)

    def _stacked(
        self,
        session: DuckDBSession,
        files: Sequence[LocalFile],
        names: Sequence[str],
        mixed: Types,
        file: str,
    ) -> str:
        """A table of the files' rows, where the `mixed` columns are cast before they meet."""
        indexes_by_types = defaultdict(list)
        for index, types in enumerate(zip(*mixed.values(), strict=True)):
            indexes_by_types[types].append(index)
        parts = []
        for types, indexes in indexes_by_types.items():
            own = [files[index] for index in indexes]
            paths = self._bind(session, own)
            header = list(self._schema(session, own, paths))
            table = _rows(session, paths, header, names, file, indexes)
            parts.append(
                mixed_types.FileGroup(table, dict(zip(mixed, types, strict=True)), own[0].name)
            )
        stated = {name: stated_type(self._found.options, name, self.columns) for name in mixed}
        return mixed_types.stacked(session, parts, [*names, file], stated)

    def _local(self, session: DuckDBSession, columns: Sequence[str] | None) -> list[LocalFile]:
        """A local path for each file. Remote and zipped files are copied by `_local_copy`."""
        files = self._found.files
        if len(local := [file for file in files if isinstance(file, LocalFile)]) == len(files):
            return local
        folder = session.folder()
        paths = [folder / f"{number}.parquet" for number in range(len(files))]
        # Latency outweighs transfer time, so several files are fetched at once.
        with ThreadPoolExecutor(8) as pool, reading(self.name):
            if columns is not None and session not in self._fetched:
                self._fetched[session] = list(pool.map(lambda file: file.stamp(), files))
            try:
                return list(pool.map(lambda f, to: _local_copy(f, columns, to), files, paths))
            finally:
                # Rows come in many requests, and a file that is replaced midway may look damaged.
                stamps = self._fetched.get(session)
                if stamps and stamps != list(pool.map(lambda file: file.stamp(), files)):
                    raise changed_while_read(self.name) from None

    def _bind(self, session: DuckDBSession, files: Sequence[LocalFile]) -> str:
        """Bind the files' paths, and return the placeholder.

        A query with this placeholder fails if the files have changed, since the types and
        statistics found earlier would no longer hold.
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
                kinds = session.schema("data/parquet_files", paths=paths)
            except DataError as error:
                # DuckDB does not always say which file it could not open.
                for file in files:
                    _footer(file)
                raise DataError(f"Can't read {self.name}: " + message_of(error)) from None
            kinds = dict(zip(self._true_names(list(kinds), files), kinds.values(), strict=True))
            self._last_read = stamps, kinds
        return kinds

    def _true_names(self, names: list[str], files: Sequence[LocalFile]) -> list[str]:
        """Undo DuckDB's renaming of columns whose names differ only in letter case."""
        lowered = {name.lower() for name in names}
        if not any(re.sub(r"_\d+$", "", name) in lowered - {name} for name in lowered):
            return names
        # Beside a column `a`, DuckDB calls `A` by the name `A_1`, and `A` would then mean `a`.
        headers: list[list[str]] = [_footer(file).names for file in files]
        if all(header == headers[0] for header in headers):
            require_unique(headers[0], self.name)
            return headers[0]
        for header in headers:
            require_distinct_ignoring_case(header, self.name)
        return names


def _rows(
    session: DuckDBSession,
    paths: str,
    header: Sequence[str],
    names: Sequence[str],
    file: str,
    indexes: Sequence[int],
) -> str:
    """SQL for a table of the columns `names`, from files whose own columns are `header`.

    `indexes` are those files' positions among the source's files, or empty if they are all of them.
    """
    places = {name.lower(): at for at, name in enumerate(header)}
    places |= {name: at for at, name in enumerate(header)}
    columns = {name: places.get(name, places.get(name.lower())) for name in names}
    context = {"width": len(header), "columns": columns, "file": file, "indexes": indexes}
    return f"(\n{session.render('data/parquet_rows', paths=paths, **context)}\n)"


def _differences(
    session: DuckDBSession, files: Sequence[LocalFile], paths: str, names: Sequence[str]
) -> tuple[Types, Absent]:
    """Of the columns `names`, those whose types need a cast, and those that some files lack."""
    if len(files) == 1 or not names:
        return {}, {}
    alike = session.fetch("data/parquet_alike", paths=paths, count=len(files))
    agreed = set(alike["name"].to_pylist())
    types: dict[str, list[pa.DataType]] = {n: [] for n in names if n.lower() not in agreed}
    absent = defaultdict(list)
    for file in files if types else ():
        exact = {field.name: field.type for field in _footer(file)}
        loose = {name.lower(): type_ for name, type_ in exact.items()}
        for name, found in types.items():
            type_ = exact.get(name, loose.get(name.lower(), pa.null()))
            found.append(type_.value_type if pa.types.is_dictionary(type_) else type_)
            if name.lower() not in loose:
                absent[name].append(file.name)
    return {name: own for name, own in types.items() if mixed_types.needs_cast(own)}, absent


def _with_statistics(
    session: DuckDBSession, scan: ScannedTable, numbers: Sequence[str]
) -> ScannedTable:
    """Add to the scan which columns the files' footers show to be complete and positive."""
    # This query reads the start of each column, so with many columns it costs more than it saves.
    if not 0 < len(numbers) <= 40:
        return scan
    for row in session.records("data/statistics", table=scan.table, columns=numbers):
        # On a connection whose optimiser is off, they are NULL.
        found = {name: known or {} for name, known in zip(numbers, row.values(), strict=True)}
        complete = {name for name, known in found.items() if known.get("has_null") is False}
        positive = {name for name in complete if found[name].get("min", 0) > 0}
        scan = replace(scan, complete=complete, positive=positive)
    return scan


def _local_copy(file: File, columns: Sequence[str] | None, path: Path) -> LocalFile:
    """A local copy of a file with only `columns`, or with only the schema if that is None."""
    import pyarrow.parquet

    if isinstance(file, LocalFile):
        return file
    if isinstance(file, Member) and columns is not None:
        # Seeking backwards in a zip unpacks it again from the start, so copy the whole file.
        return LocalFile(file.name, file.parts, file.local(path.parent))
    with _opened(file) as stored:
        schema, batches = stored.schema_arrow, list[pa.RecordBatch]()
        if columns is not None:
            lowered = {name.lower() for name in columns}
            # Rows count even where the file has none of the columns.
            names = [name for name in schema.names if name.lower() in lowered] or schema.names[:1]
            schema = pa.schema(map(schema.field, names))
            batches = stored.iter_batches(2**17, columns=names, use_threads=False)
        with pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for batch in batches:
                writer.write(batch.select(schema.names))
    return LocalFile(file.name, file.parts, path)


def _footer(file: File) -> pa.Schema:
    with _opened(file) as stored:
        return stored.schema_arrow


@contextmanager
def _opened(file: File) -> Iterator[Any]:
    """Open a file with pyarrow, turning its failures into a `DataError`."""
    import pyarrow.parquet  # Slow to load, and seldom needed.

    try:
        with file.open(read_ahead=False) as stream:
            yield pyarrow.parquet.ParquetFile(
                stream, pre_buffer=False, coerce_int96_timestamp_unit="us"
            )
    except (OSError, pa.ArrowException) as error:
        reason = getattr(error, "strerror", None) or "it is damaged, cut short or not Parquet"
        raise DataError(f"Can't read {file.name}: {reason}.") from None
