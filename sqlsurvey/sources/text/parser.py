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
from sqlsurvey.sources.text.cells import Column, with_spellings
from sqlsurvey.sources.text.copies import mended, readable, rewritten
from sqlsurvey.sources.text.layout import Layout
from sqlsurvey.sources.text.spelling import EITHER, FORMS, POINT, SPACES_SQL, Marks
from sqlsurvey.sources.text.stream import MAX_LINE


@dataclass(frozen=True)
class Part:
    """One file, and where it has those of a call's columns that it has."""

    layout: Layout
    positions: Mapping[str, int]


def marks_of(found: Files, parts: Sequence[Part], columns: Sequence[Column]) -> list[Marks]:
    """Each file's marks, in the light of `columns`."""
    return [
        part.layout.marks(
            found.options,
            {part.positions[c.name]: c.by_file[file] for c in columns if c.name in part.positions},
        )
        for file, part in enumerate(parts)
    ]


def plain_decimals(column: Column, marks: Sequence[Marks]) -> bool:
    """Whether DuckDB's own cast to DOUBLE reads the column's numbers rightly."""
    return column.type(marks) == "DOUBLE" and all(
        replace(marks[file], grouping=True) == POINT for file in column.by_file
    )


def expected_column(column: Column, parts: Sequence[Part], marks: Sequence[Marks]) -> Column:
    """A column with the storage that suits its first rows. That affects only speed."""
    by_file = {
        file: part.layout.traits[part.positions[column.name]]
        for file, part in enumerate(parts)
        if column.name in part.positions
    }
    column = replace(column, by_file=by_file)
    if any(part.layout.sheet for part in parts):
        return column
    if column.traits <= {"integer", "missing"}:
        return replace(column, storage="BIGINT")
    if not column.key and plain_decimals(column, marks):
        return replace(column, storage="DOUBLE")
    return column


class Parser:
    """Parses one call's files."""

    def __init__(
        self,
        session: DuckDBSession,
        cache: CellCache,
        found: Files,
        partition_keys: Sequence[str],
        parts: Sequence[Part],
        folder: Path,
    ) -> None:
        self._session, self._cache, self._found, self._parts = session, cache, found, parts
        self._folders = [folder / str(file) for file in range(len(parts))]
        # A parse that fails would abort the user's transaction, so Python must look first.
        prepare = rewritten if _in_transaction(session) else readable
        self.inputs = list(map(prepare, (part.layout for part in parts), self._folders))
        self._partitions = {
            key: session.bind("folders", found.partition_values(key)) for key in partition_keys
        }

    def read(self, expected: Sequence[Column]) -> tuple[str, list[Column]]:
        """The table, and its columns with the traits of all their cells.

        One parse is enough unless later rows belie the first: a column of decimals turns out to
        be text, or a row is empty in every column read, so that only the rest can tell if it is
        blank.
        """
        whole_rows = False
        while True:
            cells = self._stage(expected, whole_rows)
            counts = self._session.records("sources/blanks", cells=cells)[0]
            if not counts["rows"]:
                raise DataError(f"{self._found.name} has no rows of data under a header.")
            columns = with_spellings(self._session, cells, expected)
            marks = marks_of(self._found, self._parts, columns)
            lost = {
                c.name for c in columns if c.storage == "DOUBLE" and not plain_decimals(c, marks)
            }
            if not lost and not counts["blank"]:
                return cells, columns
            self._cache.drop(self._session, cells)
            whole_rows = whole_rows or bool(counts["blank"])
            expected = [replace(c, storage=None) if c.name in lost else c for c in expected]

    def _stage(self, columns: Sequence[Column], whole_rows: bool) -> str:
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
                layout, folder = self._parts[file].layout, self._folders[file]
                self.inputs[file] = mended(layout, folder, self.inputs[file])

    def _groups(self) -> list[dict[str, Any]]:
        """The files that one `read_csv` can take together, since it finds columns by position."""
        alike = defaultdict(list)
        for file, (part, given) in enumerate(zip(self._parts, self.inputs, strict=True)):
            alike[part.layout.names, part.layout.delimiter, given.skip].append(file)
        groups = []
        for (names, delimiter, skip), files in alike.items():
            paths = self._session.bind("files", [exact_pattern(self.inputs[f].path) for f in files])
            self._session.log.append(f"-- {paths} stands for files of {self._found.name!r}.")
            positions = self._parts[files[0]].positions
            groups.append(
                {
                    "paths": paths,
                    "files": files,
                    "has_one_file": len(files) == 1,
                    "width": len(names),
                    "delimiter": ord(delimiter),
                    "lines_above_header": skip - 1,
                    "positions": positions,
                    "fields": list(positions.values()) or [0],
                }
            )
        return groups


def _in_transaction(session: DuckDBSession) -> bool:
    """Whether the user has begun one: otherwise each statement has a transaction of its own."""
    return session.engine.borrowed and bool(
        session.fetch("sources/transaction") == session.fetch("sources/transaction")
    )
