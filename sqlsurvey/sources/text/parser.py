"""Parse some columns of text files into a table of cells."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.errors import DataError
from sqlsurvey.sources.files.paths import Files, exact_pattern
from sqlsurvey.sources.text.cache import CellCache
from sqlsurvey.sources.text.cells import CellColumn, with_traits
from sqlsurvey.sources.text.copies import readable, repaired_copy, rewritten, sliced
from sqlsurvey.sources.text.layout import Layout
from sqlsurvey.sources.text.spelling import EITHER, FORMS, POINT, SPACES_SQL, Marks
from sqlsurvey.sources.text.stream import MAX_LINE


@dataclass(frozen=True)
class FileColumns:
    """One file's layout, and the position in it of each requested column that it has."""

    layout: Layout
    positions: Mapping[str, int]


def marks_of(
    found: Files, text_files: Sequence[FileColumns], columns: Sequence[CellColumn]
) -> list[Marks]:
    """Each file's decimal and thousands marks, using what is known of `columns`."""
    return [
        text_file.layout.marks(
            found.options,
            {
                text_file.positions[c.name]: c.by_file[file]
                for c in columns
                if c.name in text_file.positions
            },
        )
        for file, text_file in enumerate(text_files)
    ]


def plain_decimals(column: CellColumn, marks: Sequence[Marks]) -> bool:
    """True if the column holds decimals that DuckDB's own cast to DOUBLE reads correctly."""
    return column.type(marks) == "DOUBLE" and all(
        replace(marks[file], grouping=True) == POINT for file in column.by_file
    )


def expected_column(
    column: CellColumn, text_files: Sequence[FileColumns], marks: Sequence[Marks]
) -> CellColumn:
    """Choose a column's storage from its first rows. A wrong choice costs only time."""
    by_file = {
        file: text_file.layout.traits[text_file.positions[column.name]]
        for file, text_file in enumerate(text_files)
        if column.name in text_file.positions
    }
    column = replace(column, by_file=by_file)
    if any(text_file.layout.sheet for text_file in text_files):
        return column
    if column.traits <= {"integer", "missing"}:
        return replace(column, storage="BIGINT")
    if not column.key and plain_decimals(column, marks):
        return replace(column, storage="DOUBLE")
    return column


class Parser:
    """Parses the files for one call, and retries with repaired copies if DuckDB can't read them."""

    def __init__(
        self,
        session: DuckDBSession,
        cache: CellCache,
        found: Files,
        partition_keys: Sequence[str],
        text_files: Sequence[FileColumns],
        folder: Path,
    ) -> None:
        self._session, self._cache, self._found, self._text_files = (
            session,
            cache,
            found,
            text_files,
        )
        self._folders = [folder / str(file) for file in range(len(text_files))]
        # A failed parse would abort the user's transaction, so Python validates the file first.
        prepare = rewritten if _in_transaction(session) else readable
        self.inputs = [
            sliced(one.layout, place, set(one.positions.values()))
            if one.layout.fixed
            else prepare(one.layout, place)
            for one, place in zip(text_files, self._folders, strict=True)
        ]
        self._partitions = {
            key: session.bind("folders", found.partition_values(key)) for key in partition_keys
        }

    def read(self, expected: Sequence[CellColumn]) -> tuple[str, list[CellColumn]]:
        """Parse the files. Returns the table's name, and its columns with the traits of all cells.

        The files are parsed again in two cases: a column stored as DOUBLE turns out not to be plain
        decimals, or a row is empty in every column read, so that the other columns are needed to
        tell whether it is blank.
        """
        whole_rows = False
        while True:
            cells = self._stage(expected, whole_rows)
            counts = self._session.records("sources/blanks", cells=cells)[0]
            if not counts["rows"]:
                raise DataError(f"{self._found.name} has no rows of data under a header.")
            columns = with_traits(self._session, cells, expected)
            marks = marks_of(self._found, self._text_files, columns)
            lost = {
                c.name for c in columns if c.storage == "DOUBLE" and not plain_decimals(c, marks)
            }
            if not lost and not counts["blank"]:
                return cells, columns
            self._cache.drop(self._session, cells)
            whole_rows = whole_rows or bool(counts["blank"])
            expected = [replace(c, storage=None) if c.name in lost else c for c in expected]

    def _stage(self, columns: Sequence[CellColumn], whole_rows: bool) -> str:
        """Make the table of cells. `whole_rows` reads every field, to leave out blank rows."""
        codes = {
            column.position: self._session.bind("codes", column.missing.pattern)
            for column in columns
            if column.missing.pattern
        }
        while True:
            try:
                return self._cache.stage(
                    self._session,
                    groups=self._groups(),
                    columns=columns,
                    numeric_columns=[column for column in columns if column.storage],
                    spaces=SPACES_SQL,
                    codes=codes,
                    either="|".join(FORMS[name] for name in EITHER),
                    partitions=self._partitions,
                    whole_rows=whole_rows,
                    max_line=MAX_LINE,
                )
            except DataError as error:
                # Python is slower, but reads more (a line of spaces, mixed line ends), and knows
                # the line of what it can't read. DuckDB's message may say which file to start on.
                left = [file for file, given in enumerate(self.inputs) if not given.rewritten]
                if not left:
                    reason = str(error).splitlines()[0]
                    raise DataError(f"Can't read {self._found.name}: {reason}") from None
                named = [file for file in left if str(self.inputs[file].path) in str(error)]
            for file in left if any(given.rewritten for given in self.inputs) else named or left:
                layout, folder = self._text_files[file].layout, self._folders[file]
                self.inputs[file] = repaired_copy(layout, folder, self.inputs[file])

    def _groups(self) -> list[dict[str, Any]]:
        """Group the files that have the same layout, so that one `read_csv` can read each group."""
        alike = defaultdict(list)
        for file, (text_file, given) in enumerate(zip(self._text_files, self.inputs, strict=True)):
            alike[text_file.layout.names, text_file.layout.delimiter, given.skip].append(file)
        groups = []
        for (names, delimiter, skip), files in alike.items():
            paths = self._session.bind("files", [exact_pattern(self.inputs[f].path) for f in files])
            self._session.log.append(f"-- {paths} stands for files of {self._found.name!r}.")
            positions = self._text_files[files[0]].positions
            groups.append(
                {
                    "paths": paths,
                    "files": files,
                    "has_one_file": len(files) == 1,
                    # The copy of a fixed-width file has one more cell, which marks each record.
                    "width": len(names) + bool(self._text_files[files[0]].layout.fixed),
                    "delimiter": ord(delimiter),
                    "lines_above_header": skip - 1,
                    "positions": positions,
                    "fields": list(positions.values()) or [0],
                }
            )
        return groups


def _in_transaction(session: DuckDBSession) -> bool:
    """True if the user has a transaction open, in which case two statements get the same id."""
    return session.engine.borrowed and bool(
        session.fetch("sources/transaction") == session.fetch("sources/transaction")
    )
