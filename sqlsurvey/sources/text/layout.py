"""Detect a text file's encoding, delimiter and header from its first rows.

DuckDB's own detection is not used, because it can silently lose rows that it mistakes for comments,
quoted text or a header.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from sqlsurvey.errors import DataError
from sqlsurvey.sources.base import stated_type
from sqlsurvey.sources.files.paths import File
from sqlsurvey.sources.options import Source
from sqlsurvey.sources.text.header import HEAD_ROWS, Record, Table, names_of, table_of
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
from sqlsurvey.sources.text.surplus import aligned
from sqlsurvey.sources.text.unstated import require_not_fixed_width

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
class Field:
    """One column of a fixed-width file: the characters `line[start:stop]`."""

    start: int
    stop: int
    decimals: int | None = None
    """If a codebook says that it is a number, how many of its digits are decimals."""
    is_text: bool = False
    """True if a codebook says that it is text."""

    def read(self, cell: str) -> str:
        """A trimmed cell. A codebook's number loses its padding, and gains its decimal point."""
        if self.decimals is None or not cell.removeprefix("-").isdecimal() or len(cell) > 300:
            return cell
        return str(int(cell) / 10**self.decimals if self.decimals else int(cell))


@dataclass(frozen=True)
class Fixed:
    """The columns of a fixed-width file."""

    fields: tuple[Field, ...]
    width: int
    """The length of a whole line, judging by the first ones."""
    codebook: str | None


class Head(NamedTuple):
    """The first lines of a file. `encoding`, `guessed` and `packed` are as in `Layout`."""

    lines: list[str]
    complete: bool
    """True if they are the whole file."""
    encoding: str | None
    guessed: bool
    packed: bool


@dataclass(frozen=True)
class Layout:
    """How one text file or sheet is laid out."""

    file: File
    delimiter: str
    names: tuple[str, ...]
    header_line: int
    """The line on which the header starts, counted from 1, or 0 if there is no header."""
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
    fixed: Fixed | None = None
    trailing: bool = False
    """True if a delimiter ends each row, but not the header."""
    remarks: tuple[str, ...] = ()
    """What else `check()` should say of it."""

    def marks(self, options: Source, known: Mapping[int, Traits]) -> Marks:
        """Infer the file's decimal and thousands marks.

        `known` has the traits of the columns that have been read in full, by position. The other
        columns are judged by their first rows.
        """
        if self.sheet:
            return self.sheet.marks
        # The commas in a column of text say nothing of how the file writes numbers.
        traits = (
            known.get(at, first)
            for at, (name, first) in enumerate(zip(self.names, self.traits, strict=False))
            if stated_type(options, name, self.names) in (None, "number")
        )
        return infer_marks(traits, self.delimiter, options)

    def describe(self, marks: Marks) -> str:
        """How it is read, for `check()`."""
        delimiter = DELIMITERS.get(self.delimiter, repr(self.delimiter))
        ways = [f"at sheet {self.sheet.name!r}" if self.sheet else f"separated by {delimiter}"]
        if self.fixed:
            ways = [f"of fixed width, laid out by {self.fixed.codebook or 'the positions given'}"]
        if self.encoding:
            ways.append(f"in {encoding_name(self.encoding)}")
        if self.header_line > 1:
            ways.append(f"header on {'row' if self.sheet else 'line'} {self.header_line}")
        if marks.decimal == ",":
            ways.append("decimal commas")
        return ", ".join([*ways, *self.remarks])


def read_layout(file: File, options: Source) -> Layout:
    """Read the start of a file, and detect its layout."""
    skip = options.skip or 0
    head = read_head(file, options.encoding, skip)
    lines = head.lines
    if options.delimiter is None:
        require_not_fixed_width(lines[skip:], DELIMITERS, file.name)
    text = "".join(lines)
    candidates = [mark for mark in DELIMITERS if mark == "," or mark in text]
    if re.match(r'"[^"]*"( "[^"]*")+[\r\n]', "".join(lines[skip : skip + 1])):
        candidates = [" "]  # The default of R's write.table.
    if hint := re.match(r'"?sep=([^"\r\n])"?[,;\t|]*[\r\n]', text, re.IGNORECASE):
        candidates, skip = [hint[1]], max(skip, 1)
    tables = {
        mark: aligned(table, lines, mark)
        for mark in options.delimiter or candidates
        if (table := table_of(_records(lines, skip, mark, head.complete), options.skip is None))
    }
    delimiter = max(tables, key=lambda mark: _delimiter_score(tables[mark], mark), default="")
    if not tables or (head.complete and not tables[delimiter].rows):
        after = f", after the {skip:,} lines that skip passes over" if options.skip else ""
        raise DataError(f"{file.name} has no rows of data under a header{after}.")
    table = tables[delimiter]
    header, rows = table.header, table.rows
    names = names_of(header, file.name)
    regular = [row.cells for row in rows if len(row.cells) == len(names)] or [[""] * len(names)]
    return Layout(
        file,
        delimiter,
        names,
        header.first_line,
        table.rows_line,
        traits_of(zip(*regular, strict=True), names, options),
        head.encoding,
        head.guessed,
        head.packed,
        trailing=table.trailing,
        remarks=table.remarks,
        simple_header=not table.remarks
        and header.first_line == header.last_line
        and '"' not in "".join(lines[: header.first_line - 1])
        and len({line[len(line.rstrip("\r\n")) :] for line in lines[: header.last_line]}) == 1
        # After more than one space, DuckDB takes a quotation mark for part of the cell.
        and '  "' not in text,
    )


def read_head(file: File, given: str | None, skip: int) -> Head:
    """Read enough lines after the first `skip` to judge a file by. `given` is its encoding."""
    encoding = stated = stated_encoding(file, given)
    try:
        lines, complete, packed = _head(file, stated or "utf-8", skip)
    except EncodingError:
        if stated:
            raise
        encoding = guessed_encoding(file, _HEAD_MEGABYTES)
        lines, complete, packed = _head(file, encoding, skip)
    encoding = encoding or (None if all(map(str.isascii, lines)) else "utf-8")
    return Head(lines, complete, encoding, stated is None, packed)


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
    size = rows = quotes = 0
    with open_bytes(file) as stream:
        packed = is_compressed(stream)
        for line in lines_of(stream, file.name, encoding):
            enough = len(lines) > skip + 3 if size > MAX_LINE else rows > HEAD_ROWS
            if size > _HEAD_CHARACTERS and enough:
                return lines, False, packed
            lines.append(line)
            if len(lines) > skip:
                size += len(line)
                # One row, such as that of a survey's questions, may have many lines in quotes.
                quotes += line.count('"')
                rows += quotes % 2 == 0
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


def _delimiter_score(table: Table, delimiter: str) -> tuple[int, int]:
    """Score a delimiter by the rows that are as wide as the header, and then by that width.

    If every delimiter gives a single column, the comma scores highest.
    """
    width = len(table.header.cells)
    if width == 1:
        return 0, delimiter == ","
    return 1 + sum(len(record.cells) == width for record in table.rows), width
