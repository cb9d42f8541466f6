"""Detect a text file's encoding, delimiter and header from its first rows.

DuckDB's own detection is not used, because it can silently lose rows that it mistakes for comments,
quoted text or a header.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlsurvey.errors import DataError
from sqlsurvey.sources.files.paths import File
from sqlsurvey.sources.options import Source
from sqlsurvey.sources.text.header import HEAD_ROWS, Record, names_of, table_of
from sqlsurvey.sources.text.missing import missing_in
from sqlsurvey.sources.text.spelling import SPACES, Marks, Traits, infer_marks
from sqlsurvey.sources.text.stream import (
    MAX_LINE,
    EncodingError,
    encoding_name,
    guessed_encoding,
    is_compressed,
    lines_of,
    open_bytes,
    stated_encoding,
)

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
"""In order of preference: a comma is the likeliest to be part of a cell."""

_HEAD_CHARACTERS = 16_000
_HEAD_MEGABYTES = 8


@dataclass(frozen=True)
class Sheet:
    """A workbook's sheet, whose rows have been copied to a CSV file."""

    name: str
    copy: Path
    marks: Marks
    unusable: Mapping[int, str] = field(default_factory=dict)
    """For each column that can't be read, by its position, the reason why."""


@dataclass(frozen=True)
class Layout:
    """How one text file or sheet is laid out."""

    file: File
    delimiter: str
    names: tuple[str, ...]
    header_line: int
    """The line on which the header starts, counted from 1."""
    rows_line: int
    """The first line after the header."""
    traits: tuple[Traits, ...]
    """The forms of each column's cells in the first rows; for a sheet, in all cells of text."""
    encoding: str | None = None
    """None if everything read so far is ASCII."""
    guessed: bool = False
    """True if the encoding is a guess, which later lines may disprove."""
    packed: bool = False
    """True if the file is compressed."""
    simple_header: bool = True
    """True if DuckDB can be trusted to skip the titles and the header.

    A line break inside a quoted name, for example, can make it skip every row.
    """
    sheet: Sheet | None = None

    def marks(self, options: Source, known: Mapping[int, Traits]) -> Marks:
        """Infer the file's decimal and thousands marks.

        `known` has the traits of the columns that have been read in full, by position. The other
        columns are judged by their first rows.
        """
        if self.sheet:
            return self.sheet.marks
        traits = (known.get(at, first) for at, first in enumerate(self.traits))
        return infer_marks(traits, self.delimiter, options)

    def describe(self, marks: Marks) -> str:
        """How it is read, for `check()`."""
        delimiter = DELIMITERS.get(self.delimiter, repr(self.delimiter))
        ways = [f"at sheet {self.sheet.name!r}" if self.sheet else f"separated by {delimiter}"]
        if self.encoding:
            ways.append(f"in {encoding_name(self.encoding)}")
        if self.header_line > 1:
            ways.append(f"header on {'row' if self.sheet else 'line'} {self.header_line}")
        if marks.decimal == ",":
            ways.append("decimal commas")
        return ", ".join(ways)


def read_layout(file: File, options: Source) -> Layout:
    """Read the start of a file, and detect its layout."""
    skip = options.skip or 0
    encoding = stated = stated_encoding(file, options.encoding)
    try:
        lines, complete, packed = _head(file, stated or "utf-8", skip)
    except EncodingError:
        if stated:
            raise
        encoding = guessed_encoding(file, _HEAD_MEGABYTES)
        lines, complete, packed = _head(file, encoding, skip)
    text = "".join(lines)
    candidates = [mark for mark in DELIMITERS if mark == "," or mark in text]
    if hint := re.match(r'"?sep=([^"\r\n])"?[,;\t|]*[\r\n]', text, re.IGNORECASE):
        candidates, skip = [hint[1]], max(skip, 1)
    tables = {
        mark: table_of(_records(lines, skip, mark, complete), titled=options.skip is None)
        for mark in options.delimiter or candidates
    }
    delimiter = max(tables, key=lambda mark: _delimiter_score(tables[mark], mark))
    if not tables[delimiter] or (complete and len(tables[delimiter]) == 1):
        after = f", after the {skip:,} lines that skip passes over" if options.skip else ""
        raise DataError(f"{file.name} has no rows of data under a header{after}.")
    header, *rows = tables[delimiter]
    names = names_of(header, file.name)
    regular = [row.cells for row in rows if len(row.cells) == len(names)] or [[""] * len(names)]
    return Layout(
        file,
        delimiter,
        names,
        header.first_line,
        header.last_line + 1,
        traits_of(zip(*regular, strict=True), names, options),
        encoding or (None if text.isascii() else "utf-8"),
        guessed=stated is None,
        packed=packed,
        simple_header=header.first_line == header.last_line
        and '"' not in "".join(lines[: header.first_line - 1])
        and len({line[len(line.rstrip("\r\n")) :] for line in lines[: header.last_line]}) == 1
        # After more than one space, DuckDB takes a quotation mark for part of the cell.
        and '  "' not in text,
    )


def traits_of(
    columns: Iterable[Iterable[str]], names: Sequence[str], options: Source
) -> tuple[Traits, ...]:
    """The forms of each column's cells, with the user's missing codes counted as missing."""
    return tuple(
        missing_in(options, name, names).traits(cells)
        for name, cells in zip(names, columns, strict=True)
    )


def csv_reader(lines: Iterator[str], delimiter: str, strict: bool) -> Any:
    """Python's reader, set to read as DuckDB does."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)


def _head(file: File, encoding: str, skip: int) -> tuple[list[str], bool, bool]:
    """The first lines, whether they are the whole file, and whether the file is compressed."""
    lines: list[str] = []
    size = 0
    with open_bytes(file) as stream:
        packed = is_compressed(stream)
        for line in lines_of(stream, file.name, encoding):
            enough = 3 if size > MAX_LINE else HEAD_ROWS
            if size > _HEAD_CHARACTERS and len(lines) > skip + enough:
                return lines, False, packed
            lines.append(line)
            size += len(line) * (len(lines) > skip)
    return lines, True, packed


def _records(lines: Sequence[str], skip: int, delimiter: str, complete: bool) -> list[Record]:
    """Parse the lines after the first `skip`. `complete` is true if they end the file."""
    records, line = [], skip
    reader = csv_reader(iter(lines[skip:]), delimiter, strict=False)
    try:
        for cells in reader:
            first, line = line + 1, skip + reader.line_num
            records.append(Record(first, line, [cell.strip(SPACES) for cell in cells]))
    except csv.Error:
        # A cell is too long for Python, perhaps for want of a closing quote. DuckDB will judge.
        return [*records, Record(line + 1, line + 1, ["?"])]
    # The last record of a head may be cut in the middle of a quoted cell.
    return records if complete else records[:-1]


def _delimiter_score(table: Sequence[Record], delimiter: str) -> tuple[int, int]:
    """Score a delimiter by the rows that are as wide as the header, and then by that width.

    If every delimiter gives a single column, the comma scores highest.
    """
    if not table or len(table[0].cells) == 1:
        return 0, delimiter == ","
    width = len(table[0].cells)
    return sum(len(record.cells) == width for record in table), width
