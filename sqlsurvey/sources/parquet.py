"""Parquet files. Local ones are read in place. Of others, the columns used are copied first."""

import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.engines.base import NUMBERS, Kind, Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, counted
from sqlsurvey.sources.base import (
    Relation,
    Scan,
    require_distinct_ignoring_case,
    require_unique,
    unused_name,
)
from sqlsurvey.sources.files.paths import (
    File,
    Files,
    LocalFile,
    changed_while_read,
    exact_pattern,
    reading,
)
from sqlsurvey.sources.files.zips import Member
from sqlsurvey.sources.partitions import folder_keys


class ParquetFiles(Relation):
    """Files matched by column name, with the keys of `key=value` folders as further columns."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        self.name = found.name
        self.paths = found.paths
        self._found = found
        self._last_read: tuple[list[Hashable], dict[str, Kind]] = [], {}
        with engine.session() as session:
            files = self._local(session, None)
            stored = list(self._schema(session, files, self._bind(session, files)))
        self._keys = found.partition_keys(stored, map(_footer_names, found.files))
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
        if len(files) > 1 and wanted and (wide := _file_forcing_doubles(session, paths, wanted)):
            paths = self._bind(session, [*files, wide])
        file = unused_name("file", columns)
        folders = folder_keys(session, self._found, [c for c in columns if c in self._keys], file)
        sql = session.render(
            "sources/parquet_rows",
            paths=paths,
            width=len(kinds),
            columns={name: list(kinds).index(name) for name in wanted},
            folders=folders and folders.table,
            file=file,
        )
        scan = Scan(f"(\n{sql}\n)", *((folders.ids, folders.labels) if folders else ()))
        numbers = [name for name in wanted if name not in (keys or ()) and kinds[name] in NUMBERS]
        return _with_statistics(session, replace(scan, kinds=kinds), numbers)

    def _local(self, session: DuckDBSession, columns: Sequence[str] | None) -> list[LocalFile]:
        """The files as local files. Those that are remote or zipped are copied.

        A copy of a remote file has only `columns`. If `columns` is None, a copy has only the
        schema.
        """
        files = self._found.files
        if len(local := [file for file in files if isinstance(file, LocalFile)]) == len(files):
            return local
        folder = session.folder()
        copies = [folder / f"{number}.parquet" for number in range(len(files))]
        # Latency outweighs transfer time, so several files are fetched at once.
        pool = ThreadPoolExecutor(8)
        try:
            return list(pool.map(lambda file, to: _local_copy(file, columns, to), files, copies))
        finally:
            pool.shutdown(cancel_futures=True)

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
                    _footer_names(file)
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
        headers = [_footer_names(file) for file in files]
        if all(header == headers[0] for header in headers):
            require_unique(headers[0], self.name)
            return headers[0]
        for header in headers:
            require_distinct_ignoring_case(header, self.name)
        return names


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


def _file_forcing_doubles(
    session: DuckDBSession, paths: str, columns: Sequence[str]
) -> LocalFile | None:
    """An empty file of DOUBLE columns to read with the others, or None if none is needed.

    If a column is a 32-bit float in one file and an integer in another, DuckDB reads it as a 32-bit
    float and loses digits. The extra file makes it choose DOUBLE.
    """
    mixed = session.fetch("sources/parquet_mixed_floats", paths=paths)["name"].to_pylist()
    narrow = [name for name in columns if name.lower() in mixed]
    if not narrow:
        return None
    import pyarrow.parquet

    path = session.folder() / "doubles.parquet"
    pyarrow.parquet.write_table(pa.schema(dict.fromkeys(narrow, pa.float64())).empty_table(), path)
    return LocalFile(path.name, (path.name,), path)


def _local_copy(file: File, columns: Sequence[str] | None, path: Path) -> LocalFile:
    """A local copy of a file with only `columns`, or with only the schema if that is None."""
    import pyarrow.parquet

    if isinstance(file, LocalFile):
        return file
    if isinstance(file, Member) and columns is not None:
        # Seeking backwards in a zip unpacks it again from the start, so copy the whole file.
        return LocalFile(file.name, file.parts, file.local(path.parent))
    with _open_parquet(file) as stored:
        schema = stored.schema_arrow
        batches: Iterator[pa.RecordBatch] = iter(())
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


def _footer_names(file: File) -> list[str]:
    with _open_parquet(file) as stored:
        return list(stored.schema_arrow.names)


@contextmanager
def _open_parquet(file: File) -> Iterator[Any]:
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
