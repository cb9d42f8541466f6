"""Detect a text file's delimiter and header from its first rows, and make it fit for DuckDB.

DuckDB's own detection is not used, because it can silently lose rows that it mistakes for comments,
quoted text or a header.
"""

import csv
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import IO, ClassVar

from sqlsurvey.data.files.paths import File, LocalFile
from sqlsurvey.data.options import Source
from sqlsurvey.data.relation import stated_type
from sqlsurvey.data.text.header import Header, Record, TableHead, aligned, table_of
from sqlsurvey.data.text.lines import (
    DecodedLines,
    Head,
    csv_reader,
    is_filled,
    read_head,
    without_last,
)
from sqlsurvey.data.text.spelling import SPACES, Marks, Traits, infer_marks, traits_of
from sqlsurvey.errors import SHOWN, DataError, argument, counted, listing

DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
"""In order of preference: a comma is the likeliest to be part of a cell."""


@dataclass(frozen=True)
class Layout:
    """How one delimited file is laid out. Sheets and fixed-width files have subclasses."""

    file: File
    options: Source
    delimiter: str
    header: Header
    traits: Mapping[str, Traits]
    """The forms of each column's cells in the first rows."""
    encoding: str = "utf-8"
    simple_header: bool = False
    """True if DuckDB can be trusted to skip the titles and the header.

    A line break inside a quoted name, for example, can make it skip every row.
    """
    unusable: Mapping[str, str] = field(default_factory=dict)
    """For each column that can't be read, the end of the error message that says why."""
    unit: ClassVar[str] = "line"
    has_typical_traits: ClassVar[bool] = True
    """False if `traits` cover only some cells, as a sheet's cover only its text cells."""

    def renamed(self, names: Mapping[str, str]) -> "Layout":
        """The layout with each column renamed by `names`, to match the other files' spelling."""
        header = replace(self.header, names=tuple(names[own] for own in self.header.names))
        traits = {names[own]: found for own, found in self.traits.items()}
        unusable = {names[own]: reason for own, reason in self.unusable.items()}
        return replace(self, header=header, traits=traits, unusable=unusable)

    def marks(self, known: Mapping[str, Traits]) -> Marks:
        """Infer the file's decimal and thousands marks.

        `known` has the traits of the columns that have been read in full. The other columns are
        judged by their first rows.
        """
        # The commas in a column of text say nothing of how the file writes numbers.
        traits = (
            known.get(name, first)
            for name, first in self.traits.items()
            if stated_type(self.options, name, self.traits) in (None, "number")
        )
        return infer_marks(traits, self.delimiter, self.options)

    def is_ambiguous(self, name: str, traits: Traits, marks: Marks) -> bool:
        """True if the column's numbers, which have these `traits`, fit both decimal marks."""
        return marks.is_ambiguous(traits)

    def describe(self, marks: Marks) -> str:
        """How the file is read, for `check()`."""
        ways = [self._kind()]
        if self.encoding != "utf-8":
            ways.append(f"in {self.encoding}")
        if self.header.line > 1:
            ways.append(f"header on {self.unit} {self.header.line}")
        if marks.decimal == ",":
            ways.append("decimal commas")
        return ", ".join([*ways, *self.header.remarks])

    def _kind(self) -> str:
        return f"separated by {DELIMITERS.get(self.delimiter, repr(self.delimiter))}"

    def readable(self, folder: Path, names: Collection[str]) -> "Readable":
        """The file itself, or a copy in `folder` that has at least the columns `names`."""
        if self.encoding == "utf-8":
            path = self.file.local(folder)
        else:
            with new_copy(folder) as copy:
                copy.writelines(DecodedLines(self.file, self.encoding))
            path = Path(copy.name)
        given = Readable(self, path, self.header.rows_line - 1, is_checked=False)
        if self.simple_header and not self.options.skip_last:
            return given
        return given.rewritten(folder, self.options.skip_last)


@dataclass(frozen=True)
class Readable:
    """A delimited file in UTF-8 for DuckDB to read: the original, or a copy."""

    layout: Layout
    path: Path
    skip: int = 1
    """How many lines come before the rows."""
    is_checked: bool = True
    """True for a copy that Python wrote, in which every row has the right number of cells."""
    surplus: int = 0
    """How many cells follow the columns in each row."""

    def rows(self, strict: bool = False) -> Iterator[tuple[int, list[str]]]:
        """The line and the cells of each row that is not blank."""
        name, line = self.layout.file.name, self.skip + 1
        lines = islice(DecodedLines(LocalFile(name, (), self.path), None), self.skip, None)
        reader = csv_reader(lines, self.layout.delimiter, strict)
        try:
            for cells in reader:
                if is_filled("".join(cells)):
                    yield line, cells
                line = self.skip + 1 + reader.line_num
        except csv.Error as error:
            if not strict:
                raise
            limit = f" within {csv.field_size_limit():,} characters"
            raise DataError(
                f"A quoted cell on line {line} of {name} does not end"
                f"{limit if 'limit' in str(error) else ' where it should'}. Close the quotation, "
                "and double each quotation mark inside it."
            ) from None

    def rewritten(self, folder: Path, skip_last: int | None = None) -> "Readable":
        """Copy the rows with Python's CSV reader: no titles, uniform line ends, all cells quoted.

        Raises, with line numbers, if any row has the wrong number of cells.
        """
        header = self.layout.header
        width, trailing = len(header.names), header.trailing and not self.is_checked
        ragged: dict[int, int] = {}
        count = 0
        with new_copy(folder) as copy:
            writer = csv.writer(copy, delimiter=self.layout.delimiter, quoting=csv.QUOTE_ALL)
            writer.writerow([""] * width)  # DuckDB takes its line end from the first line.
            for line, cells in without_last(self.rows(strict=True), skip_last):
                if len(cells) == width + trailing and not "".join(cells[width:]).strip():
                    writer.writerow(cells[:width])
                elif (count := count + 1) <= SHOWN:
                    ragged[line] = len(cells)
        if not count:
            return Readable(self.layout, Path(copy.name))
        name, cells_of = self.layout.file.name, counted(width, "cell")
        expected = f"The header of {name}, on line {header.line}, has {cells_of}"
        if trailing:
            expected = f"The first rows of {name} have {cells_of} and then a delimiter"
        lines = listing([f"line {line} has {cells}" for line, cells in ragged.items()], count)
        row_names = " If the rows start with R's row names, add a name for them to the header."
        raise DataError(
            f"{expected}, but {counted(count, 'row does', 'rows do')} not: {lines}. Give every "
            "row one cell per column, and quote a cell that holds the delimiter. If the header "
            "was misjudged, give "
            + argument("skip", of="Source")
            + " or "
            + argument("delimiter")
            + ", and for notes under the data, "
            + argument("skip_last", of="Source")
            + "."
            + (row_names if set(ragged.values()) == {width + 1} else "")
        )


def new_copy(folder: Path) -> IO[str]:
    """Open a new text file in `folder` for writing."""
    return NamedTemporaryFile("w", -1, "utf-8", "", ".csv", dir=folder, delete=False)


def read_layout(file: File, options: Source) -> Layout:
    """Read the start of a delimited file, and detect its layout."""
    skip = options.skip or 0
    head = read_head(file, options.encoding, skip + (options.skip_last or 0))
    lines, text = head.lines, "".join(head.lines)
    if options.delimiter is None:
        _require_not_fixed_width(lines[skip:], file.name)
    candidates = [mark for mark in DELIMITERS if mark == "," or mark in text]
    if re.match(r'"[^"]*"( "[^"]*")+[\r\n]', "".join(lines[skip : skip + 1])):
        candidates = [" "]  # The default of R's write.table.
    if hint := re.match(r'"?sep=([^"\r\n])"?[,;\t|]*[\r\n]', text, re.IGNORECASE):
        candidates, skip = [hint[1]], max(skip, 1)
    tables = {
        mark: aligned(table, lines, mark)
        for mark in options.delimiter or candidates
        if (table := table_of(_records(head, skip, mark), options))
    }
    delimiter = max(tables, key=lambda mark: _delimiter_score(tables[mark], mark), default="")
    if not tables or (head.complete and not tables[delimiter].rows):
        skipped = options.skip or options.skip_last
        after = ", apart from those that are skipped" if skipped else ""
        raise DataError(f"{file.name} has no rows of data under a header{after}.")
    table = tables[delimiter]
    header, top = table.header(file.name), table.top
    width = len(header.names)
    regular = [row.cells for row in table.rows if len(row.cells) == width] or [[""] * width]
    simple_header = (
        not header.remarks
        and top.first_line == top.last_line
        and '"' not in "".join(lines[: top.first_line - 1])
        and len({line[len(line.rstrip("\r\n")) :] for line in lines[: top.last_line]}) == 1
        # After more than one space, DuckDB takes a quotation mark for part of the cell.
        and '  "' not in text
    )
    traits = traits_of(zip(*regular, strict=True), header.names, options)
    return Layout(file, options, delimiter, header, traits, head.encoding, simple_header)


def _records(head: Head, skip: int, delimiter: str) -> list[Record]:
    """Parse the lines after the first `skip`."""
    records, line = [], skip
    reader = csv_reader(head.lines[skip:], delimiter)
    try:
        for cells in reader:
            first, line = line + 1, skip + reader.line_num
            records.append(Record(first, line, [cell.strip(SPACES + "\x1a") for cell in cells]))
    except csv.Error:
        # A cell is too long for Python, perhaps for want of a closing quote. DuckDB will judge.
        return [*records, Record(line + 1, line + 1, ["?"])]
    # The last record of a head may be cut in the middle of a quoted cell.
    return records if head.complete else records[:-1]


def _delimiter_score(table: TableHead, delimiter: str) -> tuple[int, int]:
    """Score a delimiter by the rows that are as wide as the header, and then by that width.

    If every delimiter gives a single column, the comma scores highest.
    """
    width = len(table.top.cells)
    if width == 1:
        return 0, delimiter == ","
    return 1 + sum(len(record.cells) == width for record in table.rows), width


def _require_not_fixed_width(head: Sequence[str], name: str) -> None:
    """Raise if the first line is a record like the others, and would be lost as the header."""
    lines = [line.rstrip("\r\n") for line in head if is_filled(line)]
    if len(lines) < 2 or '"' in lines[0]:
        return
    first, *rest = lines
    even = all(len(line) == len(first) for line in rest)
    marks = [mark for mark in DELIMITERS if mark in first]
    # A record's text may hold a comma, but then the lines have them in differing numbers.
    if marks and (not even or any(len({one.count(mark) for one in lines}) == 1 for mark in marks)):
        return
    # Where every other line has a digit, a record has one too, or a gap. A name has letters.
    above = [
        character for character, *below in zip(*lines, strict=False) if "".join(below).isdigit()
    ]
    numbers = even and len(first) > 4 and re.fullmatch(r"[ .+-]*[0-9][0-9 .+-]*", first)
    if numbers or (sum(map(str.isdigit, above)) >= 3 and not any(map(str.isalpha, above))):
        raise DataError(
            f"{name} looks like a fixed-width file: it has no delimiter, and its first line, "
            f"{first[:40]!r}, is no header. Give each column's first and last position, as in "
            + argument("layout", {"age": (5, 7)}, of="Source")
            + ", or an IPUMS codebook, as in "
            + argument("layout", "cps.xml")
            + ". If that line does name a single column, give "
            + argument("delimiter", ",")
            + "."
        )
