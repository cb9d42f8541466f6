"""Delimited text files: the columns that a call uses are parsed, and kept in the engine."""

import tempfile
import threading
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from pathlib import Path

from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, counted, listing
from sqlsurvey.sources.base import (
    Relation,
    Scan,
    require_distinct_ignoring_case,
    stated_type,
    unused_name,
)
from sqlsurvey.sources.files.paths import File, Files, changed_while_read, reading
from sqlsurvey.sources.missing import require_known
from sqlsurvey.sources.partitions import as_folder_key
from sqlsurvey.sources.stacking import warn_of_absent
from sqlsurvey.sources.standalone import text_scan
from sqlsurvey.sources.text.cache import CellCache, ParsedTable
from sqlsurvey.sources.text.cells import CellColumn, typed
from sqlsurvey.sources.text.layout import Layout, read_layout
from sqlsurvey.sources.text.letters import warn_of_foreign_letters
from sqlsurvey.sources.text.missing import missing_in
from sqlsurvey.sources.text.parser import (
    FileColumns,
    Parser,
    expected_column,
    marks_of,
    plain_decimals,
)
from sqlsurvey.sources.text.spelling import Marks
from sqlsurvey.sources.text.totals import warn_of_totals


class TextFiles(Relation):
    """Files matched by column name, with the keys of `key=value` folders as further columns."""

    _noun = "text file"

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        self.name = found.name
        self.paths = found.paths
        self._found = found
        self._cache = CellCache(engine)
        self._lock = threading.Lock()
        layouts = [self._layout(file) for file in found.files]
        _require_shared_columns(layouts)
        stored = _all_names(layouts)
        self._keys = found.partition_keys(stored, (layout.names for layout in layouts))
        self.columns = (*stored, *self._keys)
        require_known(found.options, self.columns, self.name)
        self._describe(layouts, [layout.marks(found.options, {}) for layout in layouts])

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        return self._read(session, columns, keys)[0]

    def standalone(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> tuple[Scan, list[str]]:
        scan, found, files, marks = self._read(session, columns, keys)
        layouts = [one.layout for one in files]
        return text_scan(session, self._found, layouts, marks, found, files[0].positions, scan)

    def _read(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None
    ) -> tuple[Scan, list[CellColumn], list[FileColumns], list[Marks]]:
        """The scan, with what was found of its columns and of each file."""
        assert isinstance(session, DuckDBSession)
        require_distinct_ignoring_case(columns, self.name)
        keys = columns if keys is None else keys
        with self._lock:
            stamps = self._stamps()
            tables = self._cache.tables(stamps)
            if parsed := next((one for one in tables if self._can_reuse(one, columns, keys)), None):
                session.log += [f"-- An earlier call made {parsed.table}.", *parsed.log]
            else:
                parsed = self._parse(session, columns, keys, stamps)
            self._cache.use(session, parsed)
        found = [replace(parsed.columns[name], key=name in keys) for name in columns]
        text_files = self._locate_columns(parsed.layouts, columns)
        marks = marks_of(self._found, text_files, found)
        self._describe(parsed.layouts, marks)
        for column in found:
            _require_readable(column, text_files, marks)
            if column.name not in self._keys:
                absent = [f.layout.file.name for f in text_files if column.name not in f.positions]
                warn_of_absent(session.engine, column.name, absent)
        found = [as_folder_key(c, marks) if c.name in self._keys else c for c in found]
        scan = typed(session, parsed.table, found, marks, unused_name("file", columns))
        return replace(scan, version=tuple(stamps)), found, text_files, marks

    def _layout(self, file: File) -> Layout:
        return read_layout(file, self._found.options)

    def _stamps(self) -> list[Hashable]:
        """A value for each file that changes when the file does."""
        with reading(self.name):
            return [file.stamp() for file in self._found.files]

    def _can_reuse(self, parsed: ParsedTable, names: Sequence[str], keys: Collection[str]) -> bool:
        """True if a cached table has the columns `names`, with the spelling of those in `keys`."""
        if not all(name in parsed.columns for name in names):
            return False
        columns = [parsed.columns[name] for name in names]
        marks = marks_of(self._found, self._locate_columns(parsed.layouts, names), columns)
        doubles = [column for column in columns if column.storage == "DOUBLE"]
        return all(c.name not in keys and plain_decimals(c, marks) for c in doubles)

    def _parse(
        self,
        session: DuckDBSession,
        names: Sequence[str],
        keys: Collection[str],
        stamps: Sequence[Hashable],
    ) -> ParsedTable:
        """Parse the columns `names` of all the files into a new table of cells."""
        # Cells are found by position, so a file that was saved again needs its header read again.
        text_files = self._locate_columns([self._layout(file) for file in self._found.files], names)
        marks = marks_of(self._found, text_files, ())
        expected = []
        for position, name in enumerate(names):
            if name not in self._keys and not any(
                name in text_file.positions for text_file in text_files
            ):
                raise DataError(f"{self.name} has changed, and no longer has the column {name!r}.")
            missing = missing_in(self._found.options, name, self.columns)
            column = CellColumn(name, position, key=name in keys, missing=missing)
            column = replace(column, stated=stated_type(self._found.options, name, self.columns))
            expected.append(expected_column(column, text_files, marks))
        start = len(session.log)
        with tempfile.TemporaryDirectory(dir=session.engine.scratch) as folder:
            parser = Parser(session, self._cache, self._found, self._keys, text_files, Path(folder))
            table, columns = parser.read(expected)
            marks = marks_of(self._found, text_files, columns)
            for text_file, given, mark in zip(text_files, parser.inputs, marks, strict=True):
                if not text_file.layout.fixed:
                    with reading(text_file.layout.file.name):
                        warn_of_totals(session.engine, text_file.layout, given, mark)
        if self._stamps() != stamps:
            raise changed_while_read(self.name)
        layouts = [
            replace(text_file.layout, encoding=given.encoding or text_file.layout.encoding)
            for text_file, given in zip(text_files, parser.inputs, strict=True)
        ]
        warn_of_foreign_letters(session, table, columns, layouts)
        return ParsedTable(
            table, {c.name: c for c in columns}, layouts, stamps, session.log[start:]
        )

    def _locate_columns(
        self, layouts: Sequence[Layout], columns: Sequence[str]
    ) -> list[FileColumns]:
        """Locate `columns` in each file, ignoring letter case unless it tells columns apart."""
        alike = Counter(name.lower() for name in self.columns)
        text_files = []
        for layout in layouts:
            exact = {name: position for position, name in enumerate(layout.names)}
            loose = {name.lower(): at for name, at in exact.items() if alike[name.lower()] == 1}
            positions = {name: exact.get(name, loose.get(name.lower())) for name in columns}
            text_files.append(
                FileColumns(layout, {n: at for n, at in positions.items() if at is not None})
            )
        return text_files

    def _describe(self, layouts: Sequence[Layout], marks: Sequence[Marks]) -> None:
        """Update `reading`, the description that `check()` shows."""
        ways = Counter(map(Layout.describe, layouts, marks))
        self.reading = tuple(f"{counted(count, self._noun)} {way}" for way, count in ways.items())


def _require_readable(
    column: CellColumn, text_files: Sequence[FileColumns], marks: Sequence[Marks]
) -> None:
    """Raise if a column has a NUL, a formula with no value, or an ambiguous decimal mark."""
    numeric = column.type(marks) != "VARCHAR"
    for file, traits in column.by_file.items():
        layout, position = text_files[file].layout, text_files[file].positions.get(column.name)
        subject = f"The column {column.name!r} of {layout.file.name}"
        if "nul" in traits:
            raise DataError(f"{subject} has a NUL character, so the file may be damaged.")
        if layout.sheet and position is not None:
            if position in layout.sheet.unusable:
                raise DataError(f"{subject} {layout.sheet.unusable[position]}")
            traits = layout.traits[position]  # What a sheet stores as a number is never in doubt.
        if numeric and marks[file].is_ambiguous(traits):
            example = "1.234" if "point_either" in traits else "1,234"
            raise DataError(
                f"{subject} has numbers like {example}, and the file does not show whether that "
                "mark is a decimal or a thousands mark. Give the decimal mark, as in "
                "Source(path, decimal=',') or Source(path, decimal='.')."
            )


def _require_shared_columns(layouts: Sequence[Layout]) -> None:
    """Raise if a file shares no column with the widest one.

    It is probably a codebook or a file with no header, and its rows would be read as all missing.
    """
    widest = max(layouts, key=lambda layout: len(layout.names))
    known = {name.lower() for name in widest.names}
    if apart := [one.file.name for one in layouts if known.isdisjoint(map(str.lower, one.names))]:
        raise DataError(
            f"No column of {widest.file.name} is in {listing(apart)}, so they are not parts of "
            "one table. Give each part a header, or pick the data with a glob or with member."
        )


def _all_names(layouts: Sequence[Layout]) -> list[str]:
    """Every file's columns, under the first spelling of each."""
    names: dict[str, None] = {}
    for header in dict.fromkeys(layout.names for layout in layouts):
        known = {name.lower() for name in names}
        alike = Counter(name.lower() for name in header)
        new = [name for name in header if name.lower() not in known or alike[name.lower()] > 1]
        names.update(dict.fromkeys(new))
    return list(names)
