"""Delimited text files: the columns that a call uses are parsed, and kept in the engine."""

import tempfile
import threading
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlsurvey.data.compiled_files import text_rows
from sqlsurvey.data.files.paths import File, Files, changed_while_read, reading
from sqlsurvey.data.missing import require_known
from sqlsurvey.data.relation import ScannedTable, repeated_name
from sqlsurvey.data.stacking import Absent, StackedFiles, match_columns
from sqlsurvey.data.text.cells import CellColumn, refuse_marks, typed
from sqlsurvey.data.text.layout import Layout, read_layout
from sqlsurvey.data.text.parser import CellCache, CellParser, ParsedTable, marks_of, plain_decimals
from sqlsurvey.data.text.spelling import Marks
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, argument, counted, listing


class TextFiles(StackedFiles):
    """Delimited text files, each column of which gets its type from all its values."""

    _noun = "text file"

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        super().__init__(found)
        self._cache = CellCache(engine)
        self._lock = threading.Lock()
        layouts = self._layouts()
        _require_shared_columns(layouts)
        headers = [layout.header for layout in layouts]
        self._set_columns(match_columns(h.names for h in headers), (h.names for h in headers))
        self.repeated = {name: own for one in headers for name, own in one.repeated.items()}
        self._titles = {
            name: title
            for header in headers
            for name, title in zip(header.names, header.titles, strict=False)
            if title
        }
        require_known(found.options, self.columns, self.name)
        self._describe(layouts, marks_of(layouts, ()))

    @property
    def documentation(self) -> Mapping[str, tuple[str, Mapping[Any, str]]]:
        return {name: (title, {}) for name, title in self._titles.items()}

    def _scan_files(
        self, session: DuckDBSession, names: Sequence[str], keys: Collection[str], file: str
    ) -> tuple[ScannedTable, Absent]:
        parsed, columns, marks = self._read(session, names, keys)
        absent = {
            name: [one.file.name for one in parsed.layouts if name not in one.traits]
            for name in names
        }
        scan = typed(session, parsed.table, columns, marks, file)
        return replace(scan, version=tuple(parsed.stamps)), absent

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[ScannedTable, list[str]]:
        assert isinstance(session, DuckDBSession)
        scan, keys = self.scan(session, columns, keys), columns if keys is None else keys
        parsed, cells, marks = self._read(session, self._stored(columns), keys)
        folders = self._folder_cells(session, columns, keys)[1]
        return text_rows(session, self._found, parsed.layouts, marks, cells, folders, scan)

    def _read(
        self, session: DuckDBSession, names: Sequence[str], keys: Collection[str]
    ) -> tuple[ParsedTable, list[CellColumn], list[Marks]]:
        """The table of cells, the columns `names` with their traits, and each file's marks."""
        for name in self.repeated.keys() & names:
            raise repeated_name(name, self.repeated[name], self.name)
        with self._lock:
            stamps = self._stamps()
            tables = self._cache.tables(stamps)
            if parsed := next((one for one in tables if _can_reuse(one, names, keys)), None):
                session.log += [f"-- An earlier call made {parsed.table}.", *parsed.log]
            else:
                parsed = self._parse(session, names, keys, stamps)
            self._cache.use(session, parsed)
        columns = [replace(parsed.columns[name], key=name in keys) for name in names]
        marks = marks_of(parsed.layouts, columns)
        self._describe(parsed.layouts, marks)
        for column in columns:
            _require_readable(session, parsed, column, marks)
        return parsed, columns, marks

    def _layout(self, file: File) -> Layout:
        return read_layout(file, self._found.options)

    def _layouts(self) -> list[Layout]:
        """Read each file's layout afresh, and give matching columns the same name in all files."""
        layouts = [self._layout(file) for file in self._found.files]
        matched = match_columns(layout.header.names for layout in layouts)
        common = {own: name for name, by_file in matched.items() for own in by_file.values()}
        return [layout.renamed(common) for layout in layouts]

    def _stamps(self) -> list[Hashable]:
        """A value for each file that changes when the file does."""
        with reading(self.name):
            return [file.stamp() for file in self._found.files]

    def _parse(
        self,
        session: DuckDBSession,
        names: Sequence[str],
        keys: Collection[str],
        stamps: Sequence[Hashable],
    ) -> ParsedTable:
        """Parse the columns `names` of all the files into a new table of cells."""
        # Cells are found by position, so a file that was saved again needs its header read again.
        layouts, start = self._layouts(), len(session.log)
        self._require_present(names, {name for layout in layouts for name in layout.traits})
        wanted = [self._cell_column(name, name in keys) for name in names]
        with tempfile.TemporaryDirectory(dir=session.engine.scratch) as folder:
            parser = CellParser(session, self._cache, self.name, Path(folder))
            table, columns, layouts = parser.read(layouts, wanted)
        if self._stamps() != stamps:
            raise changed_while_read(self.name)
        by_name = {column.name: column for column in columns}
        return ParsedTable(table, by_name, layouts, stamps, session.log[start:])

    def _describe(self, layouts: Sequence[Layout], marks: Sequence[Marks]) -> None:
        """Update `reading`, the description that `check()` shows."""
        ways = Counter(one.describe(mark) for one, mark in zip(layouts, marks, strict=True))
        self.reading = tuple(f"{counted(count, self._noun)} {way}" for way, count in ways.items())


def _can_reuse(parsed: ParsedTable, names: Sequence[str], keys: Collection[str]) -> bool:
    """True if a cached table has the columns `names`, with the spelling of those in `keys`."""
    if not all(name in parsed.columns for name in names):
        return False
    columns = [parsed.columns[name] for name in names]
    marks = marks_of(parsed.layouts, columns)
    doubles = [column for column in columns if column.storage == "DOUBLE"]
    return all(c.name not in keys and plain_decimals(c, marks) for c in doubles)


def _require_readable(
    session: DuckDBSession, parsed: ParsedTable, column: CellColumn, marks: Sequence[Marks]
) -> None:
    """Raise if a column has a NUL, a formula with no value, or an ambiguous decimal mark."""
    name, is_numeric = column.name, column.type(marks) != "VARCHAR"
    for file, layout in enumerate(parsed.layouts):
        traits = column.by_file.get(file, frozenset())
        subject = f"The column {name!r} of {layout.file.name}"
        if "nul" in traits:
            raise DataError(f"{subject} has a NUL character, so the file may be damaged.")
        if name in layout.unusable:
            raise DataError(f"{subject} {layout.unusable[name]}")
        may_be_list = marks[file].among_commas and "comma" in traits and not column.stated
        if is_numeric and (may_be_list or layout.is_ambiguous(name, traits, marks[file])):
            refuse_marks(session, parsed.table, column, file, subject, may_be_list)


def _require_shared_columns(layouts: Sequence[Layout]) -> None:
    """Raise if a file shares no column with the widest file.

    Such a file is probably a codebook or lacks a header, and its rows would be read as all missing.
    """
    widest = max(layouts, key=lambda layout: len(layout.traits))
    if apart := [one.file.name for one in layouts if widest.traits.keys().isdisjoint(one.traits)]:
        raise DataError(
            f"No column of {widest.file.name} is in {listing(apart)}, so they are not parts of "
            "one table. Give each part a header, or pick the data with a glob or with "
            + argument("member")
            + "."
        )
