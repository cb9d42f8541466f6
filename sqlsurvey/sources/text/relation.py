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
from sqlsurvey.sources.base import Relation, Scan, require_apart, spare_name
from sqlsurvey.sources.files.paths import File, Files, changed_while_read, reading
from sqlsurvey.sources.missing import require_known
from sqlsurvey.sources.text.cache import CellCache, Parsed
from sqlsurvey.sources.text.cells import Column, typed
from sqlsurvey.sources.text.layout import Layout, read_layout
from sqlsurvey.sources.text.missing import missing_in
from sqlsurvey.sources.text.parser import Parser, Part, expected_column, marks_of, plain_decimals
from sqlsurvey.sources.text.spelling import Marks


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
        _require_related(layouts)
        stored = _all_names(layouts)
        self._keys = found.partition_keys(stored, (layout.names for layout in layouts))
        self.columns = (*stored, *self._keys)
        require_known(found.options, self.columns, self.name)
        self._describe(layouts, [layout.marks(found.options, {}) for layout in layouts])

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        assert isinstance(session, DuckDBSession)
        require_apart(columns, self.name)
        keys = columns if keys is None else keys
        with self._lock:
            stamps = self._stamps()
            tables = self._cache.tables(stamps)
            if parsed := next((one for one in tables if self._serves(one, columns, keys)), None):
                session.log += [f"-- An earlier call made {parsed.table}.", *parsed.log]
            else:
                parsed = self._parse(session, columns, keys, stamps)
            self._cache.use(session, parsed)
        found = [replace(parsed.columns[name], key=name in keys) for name in columns]
        parts = self._parts(parsed.layouts, columns)
        marks = marks_of(self._found, parts, found)
        self._describe(parsed.layouts, marks)
        for column in found:
            _refuse_unsound(column, parts, marks)
        return typed(session, parsed.table, found, marks, spare_name("file", columns))

    def _layout(self, file: File) -> Layout:
        return read_layout(file, self._found.options)

    def _stamps(self) -> list[Hashable]:
        with reading(self.name):
            return [file.stamp() for file in self._found.files]

    def _serves(self, parsed: Parsed, names: Sequence[str], keys: Collection[str]) -> bool:
        """Whether a table has a call's columns, with their spelling where the call needs it."""
        if not all(name in parsed.columns for name in names):
            return False
        columns = [parsed.columns[name] for name in names]
        marks = marks_of(self._found, self._parts(parsed.layouts, names), columns)
        doubles = [column for column in columns if column.storage == "DOUBLE"]
        return all(c.name not in keys and plain_decimals(c, marks) for c in doubles)

    def _parse(
        self,
        session: DuckDBSession,
        names: Sequence[str],
        keys: Collection[str],
        stamps: Sequence[Hashable],
    ) -> Parsed:
        # Cells are found by position, so a file that was saved again needs its header read again.
        parts = self._parts([self._layout(file) for file in self._found.files], names)
        marks = marks_of(self._found, parts, ())
        expected = []
        for position, name in enumerate(names):
            if name not in self._keys and not any(name in part.positions for part in parts):
                raise DataError(f"{self.name} has changed, and no longer has the column {name!r}.")
            missing = missing_in(self._found.options, name, self.columns)
            column = Column(name, position, key=name in keys, missing=missing)
            expected.append(expected_column(column, parts, marks))
        start = len(session.log)
        with tempfile.TemporaryDirectory(dir=session.engine.scratch) as folder:
            parser = Parser(session, self._cache, self._found, self._keys, parts, Path(folder))
            table, columns = parser.read(expected)
        if self._stamps() != stamps:
            raise changed_while_read(self.name)
        layouts = [
            replace(part.layout, encoding=given.encoding or part.layout.encoding)
            for part, given in zip(parts, parser.inputs, strict=True)
        ]
        return Parsed(table, {c.name: c for c in columns}, layouts, stamps, session.log[start:])

    def _parts(self, layouts: Sequence[Layout], columns: Sequence[str]) -> list[Part]:
        """Each file's columns by the source's names, ignoring letter case unless it matters."""
        alike = Counter(name.lower() for name in self.columns)
        parts = []
        for layout in layouts:
            exact = {name: position for position, name in enumerate(layout.names)}
            loose = {name.lower(): at for name, at in exact.items() if alike[name.lower()] == 1}
            positions = {name: exact.get(name, loose.get(name.lower())) for name in columns}
            parts.append(Part(layout, {n: at for n, at in positions.items() if at is not None}))
        return parts

    def _describe(self, layouts: Sequence[Layout], marks: Sequence[Marks]) -> None:
        ways = Counter(map(Layout.describe, layouts, marks))
        self.reading = tuple(f"{counted(count, self._noun)} {way}" for way, count in ways.items())


def _refuse_unsound(column: Column, parts: Sequence[Part], marks: Sequence[Marks]) -> None:
    """Refuse a column that could be misread."""
    numeric = column.type(marks) != "VARCHAR"
    for file, traits in column.by_file.items():
        layout, position = parts[file].layout, parts[file].positions.get(column.name)
        subject = f"The column {column.name!r} of {layout.file.name}"
        if "nul" in traits:
            raise DataError(f"{subject} has a NUL character, so the file may be damaged.")
        if layout.sheet and position is not None:
            if position in layout.sheet.unusable:
                raise DataError(f"{subject} {layout.sheet.unusable[position]}")
            traits = layout.traits[position]  # What a sheet stores as a number is never in doubt.
        if numeric and marks[file].in_doubt(traits):
            example = "1.234" if "point_either" in traits else "1,234"
            raise DataError(
                f"{subject} has numbers like {example}, and the file does not show whether that "
                "mark is a decimal or a thousands mark. Give the decimal mark, as in "
                "Source(path, decimal=',') or Source(path, decimal='.')."
            )


def _require_related(layouts: Sequence[Layout]) -> None:
    """Refuse a codebook or a part with no header, whose rows would be stacked as empty ones."""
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
