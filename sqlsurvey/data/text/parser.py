"""Parse some columns of text files into a table of cells, and cache such tables between calls."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from sqlsurvey.data.files.paths import exact_pattern, reading
from sqlsurvey.data.text.cells import CellColumn, with_traits
from sqlsurvey.data.text.layout import Layout, Readable
from sqlsurvey.data.text.lines import MAX_LINE
from sqlsurvey.data.text.spelling import EITHER_PATTERN, POINT, SPACES_SQL, Marks
from sqlsurvey.data.text.totals import rows_of_totals
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.duckdb_database import KEPT_TABLES
from sqlsurvey.errors import DataError, SurveyError, counted

KEPT = 8
"""How many tables one source caches. The least recently used is evicted first."""

# The sources of a `Query` share a database, and so the numbering of their tables.
_NUMBERS: WeakKeyDictionary[DuckDBEngine, Iterator[int]] = WeakKeyDictionary()


@dataclass(eq=False)
class ParsedTable:
    """A cached table of cells, with its columns' traits and the files' layouts.

    `stamps` identify the versions of the files that were parsed, `log` is the SQL that made the
    table, and `readers` are the live sessions that use the table.
    """

    table: str
    columns: dict[str, CellColumn]
    layouts: Sequence[Layout]
    stamps: Sequence[Hashable]
    log: Sequence[str]
    readers: WeakSet[DuckDBSession] = field(default_factory=WeakSet)


class CellCache:
    """The cached tables of one source. The caller must hold a lock while using it.

    Nothing may be left on a user's connection, so there each table lasts for one call only.
    """

    def __init__(self, engine: DuckDBEngine) -> None:
        self._numbers = _NUMBERS.setdefault(engine, itertools.count(1))
        self._kept: list[ParsedTable] = []
        self._evicted: dict[str, WeakSet[DuckDBSession]] = {}

    def tables(self, stamps: Sequence[Hashable]) -> list[ParsedTable]:
        """The tables that match the files' current `stamps`, newest first. Others are evicted."""
        for parsed in [parsed for parsed in self._kept if parsed.stamps != stamps]:
            self._evict(parsed)
        return self._kept[::-1]

    def use(self, session: DuckDBSession, parsed: ParsedTable) -> None:
        """Mark a table as just used. It will not be dropped while `session` lives."""
        if session.engine.borrowed:
            return
        self._evicted.pop(parsed.table, None)
        parsed.readers.add(session)
        self._kept = [*(other for other in self._kept if other is not parsed), parsed]
        for other in self._kept[:-KEPT]:
            self._evict(other)

    def stage(self, session: DuckDBSession, **context: Any) -> str:
        """Parse the files into a new table of cells, and return its name.

        Unless it is then passed to `use`, the table is dropped when the next one is made.
        """
        if session.engine.borrowed:
            return session.stage("data/cells", **context)
        for table in [table for table, readers in self._evicted.items() if not readers]:
            self.drop(session, table)
        table = f"{KEPT_TABLES}.text_cells_{next(self._numbers)}"
        session.records("data/cells_kept", table=table, **context)
        self._evicted[table] = WeakSet()
        return table

    def drop(self, session: DuckDBSession, table: str) -> None:
        """Free a table that no call reads."""
        if session.engine.borrowed:
            session.drop(table)
            return
        with suppress(SurveyError):
            session.records("data/cells_dropped", table=table)
        del self._evicted[table]

    def _evict(self, parsed: ParsedTable) -> None:
        """Remove a table from the cache. It is dropped later, once no session reads it."""
        self._kept.remove(parsed)
        self._evicted[parsed.table] = parsed.readers


def marks_of(layouts: Sequence[Layout], columns: Sequence[CellColumn]) -> list[Marks]:
    """Each file's decimal and thousands marks, from its first rows and the traits of `columns`."""
    return [
        layout.marks({c.name: c.by_file[file] for c in columns if file in c.by_file})
        for file, layout in enumerate(layouts)
    ]


def plain_decimals(column: CellColumn, marks: Sequence[Marks]) -> bool:
    """True if the column holds decimals that DuckDB's own cast to DOUBLE reads correctly."""
    return column.type(marks) == "DOUBLE" and all(
        replace(marks[file], grouping=True) == POINT for file in column.by_file
    )


class CellParser:
    """Parses the files for one call, and retries with rewritten copies if DuckDB can't."""

    def __init__(self, session: DuckDBSession, cache: CellCache, name: str, folder: Path) -> None:
        """`name` is the source's name in messages, and `folder` takes any copies of the files."""
        self._session, self._cache, self._name, self._folder = session, cache, name, folder
        self._inputs: list[Readable] = []

    def read(
        self, layouts: Sequence[Layout], wanted: Sequence[CellColumn]
    ) -> tuple[str, list[CellColumn], list[Layout]]:
        """Returns the table's name, its columns with the traits of all cells, and the layouts.

        The files are parsed again in two cases: a column stored as DOUBLE turns out not to be plain
        decimals, or a row is empty in every column read, so that the other columns are needed to
        tell whether it is blank.
        """
        marks, names = marks_of(layouts, ()), [column.name for column in wanted]
        self._inputs = [self._input(one, names, marks[at]) for at, one in enumerate(layouts)]
        if _in_transaction(self._session):
            # A failed parse would abort the user's transaction, so Python checks the files first.
            self._rewrite(range(len(layouts)))
        expected, whole_rows = [_with_storage(one, layouts, marks) for one in wanted], False
        while True:
            cells = self._stage(expected, whole_rows)
            counts = self._session.records("data/blanks", cells=cells)[0]
            if not counts["rows"]:
                raise DataError(f"{self._name} has no rows of data under a header.")
            columns = with_traits(self._session, cells, expected)
            marks = marks_of(layouts, columns)
            lost = {
                c.name for c in columns if c.storage == "DOUBLE" and not plain_decimals(c, marks)
            }
            if not lost and not counts["blank"]:
                return cells, columns, [given.layout for given in self._inputs]
            self._cache.drop(self._session, cells)
            whole_rows = whole_rows or bool(counts["blank"])
            expected = [
                replace(c, storage=None, by_file={}) if c.name in lost else c for c in expected
            ]

    def _input(self, layout: Layout, names: Sequence[str], marks: Marks) -> Readable:
        """A file in a form that DuckDB can read, without any row of totals."""
        with reading(layout.file.name):
            given = layout.readable(self._folder, names)
            if not (count := rows_of_totals(given, marks, layout.options.skip_last)):
                return given
            remark = f"{counted(count, 'last row')} left out as totals"
            header = replace(layout.header, remarks=(*layout.header.remarks, remark))
            told = replace(layout, header=header, simple_header=False)
            return replace(given, layout=told).rewritten(self._folder, count)

    def _rewrite(self, files: Sequence[int]) -> None:
        for file in files:
            if not self._inputs[file].is_checked:
                self._inputs[file] = self._inputs[file].rewritten(self._folder)

    def _stage(self, columns: Sequence[CellColumn], whole_rows: bool) -> str:
        """Make the table of cells. `whole_rows` reads every field, to leave out blank rows."""
        codes = {
            column.position: self._session.bind("codes", column.missing.pattern)
            for column in columns
            if column.missing.pattern
        }
        is_first_try = True
        while True:
            try:
                return self._cache.stage(
                    self._session,
                    groups=self._groups(columns),
                    columns=columns,
                    numeric_columns=[column for column in columns if column.storage],
                    spaces=SPACES_SQL,
                    codes=codes,
                    either=EITHER_PATTERN,
                    whole_rows=whole_rows,
                    max_line=MAX_LINE,
                )
            except DataError as error:
                # Python's reader is slower, but takes lines of spaces and mixed line ends, and can
                # name a bad line. If DuckDB's message names a file, only that is rewritten first.
                left = [file for file, given in enumerate(self._inputs) if not given.is_checked]
                if not left:
                    reason = str(error).splitlines()[0]
                    raise DataError(f"Can't read {self._name}: {reason}") from None
                named = [file for file in left if str(self._inputs[file].path) in str(error)]
            self._rewrite(named if named and is_first_try else left)
            is_first_try = False

    def _groups(self, columns: Sequence[CellColumn]) -> list[dict[str, Any]]:
        """Group the files that have the same layout, so that one `read_csv` can read each group."""
        alike = defaultdict(list)
        for file, given in enumerate(self._inputs):
            layout = given.layout
            alike[layout.header.names, layout.delimiter, given.skip, given.surplus].append(file)
        groups = []
        for (names, delimiter, skip, surplus), files in alike.items():
            patterns = [exact_pattern(self._inputs[file].path) for file in files]
            paths = self._session.bind("files", patterns)
            self._session.log.append(f"-- {paths} stands for files of {self._name!r}.")
            positions = {c.name: names.index(c.name) for c in columns if c.name in names}
            groups.append(
                {
                    "paths": paths,
                    "files": files,
                    "has_one_file": len(files) == 1,
                    "width": len(names) + surplus,
                    "delimiter": ord(delimiter),
                    "lines_above_header": skip - 1,
                    "positions": positions,
                    "fields": list(positions.values()) or [0],
                }
            )
        return groups


def _with_storage(
    column: CellColumn, layouts: Sequence[Layout], marks: Sequence[Marks]
) -> CellColumn:
    """Choose a column's storage from its first rows. A wrong choice costs only time."""
    name = column.name
    first = {file: one.traits[name] for file, one in enumerate(layouts) if name in one.traits}
    seen = replace(column, by_file=first)
    if not all(layout.has_typical_traits for layout in layouts):
        return column
    if seen.traits <= {"integer", "missing"}:
        return replace(column, storage="BIGINT")
    if not column.key and plain_decimals(seen, marks):
        # Cells that are stored as doubles are not examined again, so their traits are kept.
        return replace(seen, storage="DOUBLE")
    return column


def _in_transaction(session: DuckDBSession) -> bool:
    """True if the user has a transaction open, in which case two statements get the same id."""
    return session.engine.borrowed and bool(
        session.fetch("data/transaction") == session.fetch("data/transaction")
    )
