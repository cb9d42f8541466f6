"""Workbooks. A sheet is copied to a CSV file, and so follows every rule for text files.

The sheet's XML is also scanned for problems that python-calamine does not report. Calamine returns
an empty cell for an error such as #DIV/0! and for a formula that was never calculated, and both
would pass for missing values. It also aborts the process if a sheet's range is too large for
memory.
"""

import csv
import datetime
import io
import posixpath
import re
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_xml import xml_parser, xml_tree
from sqlsurvey.data.files.paths import File, Files, check_unpacked_size, reading
from sqlsurvey.data.options import Source
from sqlsurvey.data.text.header import Record, TableHead, table_of
from sqlsurvey.data.text.layout import Layout, Readable, new_copy
from sqlsurvey.data.text.lines import without_last
from sqlsurvey.data.text.relation import TextFiles
from sqlsurvey.data.text.spelling import (
    NUMBERS,
    SPACES,
    Marks,
    Traits,
    form_of,
    infer_marks,
    traits_of,
)
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import DataError, SurveyError, argument, counted, listing, suggestion

MAX_CELLS = 100_000_000
"""The most cells allowed in the rectangle that a sheet's values span."""
SPARSE_FROM = 3_000_000
MAX_SPARSENESS = 100
"""A rectangle of over `SPARSE_FROM` cells may have this many for each one that holds a value.

Calamine takes 32 bytes for every cell in it, however empty.
"""

Place = tuple[int, int]
"""A cell's row and column, from 0."""


@dataclass
class ProblemCells:
    """Cells that calamine returns as empty, but that hold an error or an uncalculated formula."""

    errors: dict[Place, str] = field(default_factory=dict)
    uncalculated: list[Place] = field(default_factory=list)


def check_workbook(path: Path, name: str) -> None:
    """Refuse a zipped workbook that is damaged or would unpack to too much."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked_size(
                name, path.stat().st_size, sum(i.file_size for i in archive.infolist())
            )
            if archive.testzip():
                raise zipfile.BadZipFile


def find_problem_cells(path: Path, sheet: str, name: str) -> ProblemCells:
    """Scan one sheet, and raise if it is too large."""
    with path.open("rb") as stream:
        if stream.read(4) == b"\xd0\xcf\x11\xe0":
            return _errors_in_xls(path, sheet, name)
    if not zipfile.is_zipfile(path):
        return ProblemCells()
    with zipfile.ZipFile(path) as archive:
        members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
        if "xl/workbook.xml" not in members:
            return ProblemCells()
        sheets = xml_tree(archive.read(members["xl/workbook.xml"])).iter("sheet")
        links = xml_tree(archive.read(members["xl/_rels/workbook.xml.rels"]))
        link = {one.attrib["name"]: one.attrib["id"] for one in sheets}[sheet]
        target = {one.attrib["Id"]: one.attrib["Target"] for one in links}[link]
        target = re.sub("^(/?xl/|/)", "", target.lower())
        scanner = _SheetScanner()
        parser = xml_parser()
        parser.StartElementHandler, parser.CharacterDataHandler = scanner.start, scanner.text
        with archive.open(members[posixpath.normpath(f"xl/{target}")]) as stream:
            parser.ParseFile(stream)
        scanner.close_cell()
    limit = min(MAX_CELLS, max(SPARSE_FROM, MAX_SPARSENESS * scanner.filled))
    if scanner.height * scanner.width > limit:
        raise DataError(
            f"The sheet {sheet!r} of {name} spans {scanner.height:,} rows and {scanner.width:,} "
            f"columns, and the limit is {limit:,} cells for one with {scanner.filled:,} values. "
            f"Delete any stray cell far from the table (the last is {scanner.last}), or save the "
            "sheet as CSV."
        )
    return scanner.found


def _errors_in_xls(path: Path, sheet: str, name: str) -> ProblemCells:
    """Find the error cells in a sheet of the old, binary format."""
    xlrd = require("xlrd", f"Reading {name}", "formats")
    with xlrd.open_workbook(
        path, io.StringIO(), on_demand=True, ragged_rows=True, ignore_workbook_corruption=True
    ) as book:
        cells = book.sheet_by_name(sheet)
        return ProblemCells(
            {
                (row, column): xlrd.error_text_from_code.get(
                    cells.cell_value(row, column), "#ERROR!"
                )
                for row in range(cells.nrows)
                for column, kind in enumerate(cells.row_types(row))
                if kind == xlrd.XL_CELL_ERROR
            }
        )


class _SheetScanner:
    """XML handlers that record a sheet's extent and its problem cells.

    A cell or row may omit its address, and then comes right after the previous one.
    """

    def __init__(self) -> None:
        self.found = ProblemCells()
        self.height = self.width = self.filled = 0
        self.last = self._address = ""
        self._row = self._column = -1
        self._type, self._element = "", ""
        self._formula = self._valued = False

    def start(self, element: str, attributes: dict[str, str]) -> None:
        self._element = element = element.rpartition(":")[2]
        if element == "c":
            self.close_cell()
            self._type = attributes.get("t", "")
            self._address = address = attributes.get("r", "")
            if address:
                letters = address.rstrip("0123456789")
                self._row, self._column = int(address[len(letters) :]) - 1, _column(letters)
            else:
                self._column += 1
        elif element in ("v", "is", "f") and self._column >= 0:
            self._formula |= element == "f"
            self.filled += element != "f"
            self.last = self._address or f"in row {self._row + 1}"
            self.height = max(self.height, self._row + 1)
            self.width = max(self.width, self._column + 1)
        elif element == "row":
            self.close_cell()
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
        elif element == "extLst":
            self.close_cell()
            self._column = -1  # Rules for formats have formulas too.

    def text(self, text: str) -> None:
        if self._element in ("v", "t") and not self._valued and text.strip():
            self._valued = True
            if self._type == "e":
                self.found.errors[self._row, self._column] = text

    def close_cell(self) -> None:
        if self._formula and not self._valued and self._type not in ("str", "inlineStr"):
            self.found.uncalculated.append((self._row, self._column))
        self._formula = self._valued = False


@cache
def _column(letters: str) -> int:
    """The index of a column from its letters: 0 for A, and 26 for AA."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


@dataclass(frozen=True, kw_only=True)
class _SheetLayout(Layout):
    """A sheet whose rows have been copied to a CSV file. `traits` cover all its text cells."""

    sheet: str
    copy: Path
    unit = "row"
    has_typical_traits = False

    def marks(self, known: Mapping[str, Traits]) -> Marks:
        # Only numbers stored as text have marks. The others are written to match them.
        return infer_marks(self.traits.values(), "\t", self.options)

    def is_ambiguous(self, name: str, traits: Traits, marks: Marks) -> bool:
        return marks.is_ambiguous(self.traits.get(name, frozenset()))

    def _kind(self) -> str:
        return f"at sheet {self.sheet!r}"

    def readable(self, folder: Path, names: Collection[str]) -> Readable:
        return Readable(self, self.copy)


class ExcelSheets(TextFiles):
    """One sheet of each workbook, matched by column name."""

    _noun = "workbook"

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        self._scratch = engine.scratch
        self._copied: dict[int, tuple[Hashable, _SheetLayout]] = {}
        super().__init__(found, engine)

    def _layout(self, file: File) -> Layout:
        """Copy the workbook's sheet to a CSV file, unless an up-to-date copy exists."""
        calamine = require("python_calamine", f"Reading {file.name}", "formats")
        with reading(file.name):
            stamp = file.stamp()
            known, old = self._copied.get(id(file), (None, None))
            if old and known == stamp:
                return old
            with tempfile.TemporaryDirectory(dir=self._scratch) as folder:
                path = file.local(Path(folder))
                # From a stream, the format is told by the content and not by the name.
                with path.open("rb") as stream, _workbook_errors(file.name, calamine):
                    check_workbook(path, file.name)
                    book = calamine.CalamineWorkbook.from_filelike(stream)
                    grid = _choose_sheet(book, path, file.name, self._found.options)
            layout = _copy_to_csv(grid, file, self._found.options, self._scratch)
            self._copied[id(file)] = stamp, layout
            if old:
                old.copy.unlink()
        return layout


@dataclass(frozen=True)
class _Grid:
    """One sheet's cells."""

    name: str
    sheet: Any
    problems: ProblemCells

    @property
    def left(self) -> int:
        """The index of the first column in use."""
        return int(self.sheet.start[1]) if self.sheet.start else 0

    def rows(self, skip: int) -> Iterator[list[Any]]:
        """The rows after the first `skip`, each from the column `left`."""
        errors = defaultdict(list)
        for (row, column), text in self.problems.errors.items():
            errors[row].append((column - self.left, text))
        for row, cells in enumerate(self.sheet.iter_rows() if self.sheet.start else ()):
            for column, text in errors.get(row, ()):
                cells[column] = text
            if row >= skip:
                yield cells

    def table(self, options: Source) -> TableHead | None:
        """The header and the first rows under it."""
        skip = options.skip or 0
        records = (
            Record(line, line, [_text(cell, ".") for cell in cells])
            for line, cells in enumerate(self.rows(skip), skip + 1)
        )
        return table_of(records, options)


@contextmanager
def _workbook_errors(name: str, calamine: Any) -> Iterator[None]:
    """Turn any failure of the zip, XML or workbook readers into a `DataError`."""
    try:
        yield
    except (SurveyError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except calamine.PasswordError:
        raise DataError(f"Can't read {name}: it has a password. Save it without one.") from None
    except BaseException:  # A panic in Rust is not an `Exception`.
        raise DataError(
            f"Can't read {name}: it is empty, damaged or not a workbook. Open it in a spreadsheet "
            "program, and save it as .xlsx or CSV."
        ) from None


def _choose_sheet(book: Any, path: Path, name: str, options: Source) -> _Grid:
    """The sheet that the user names, or else the only one that looks like a table."""

    def grid(sheet: str) -> _Grid:
        problems = find_problem_cells(path, sheet, name)
        return _Grid(sheet, book.get_sheet_by_name(sheet, load_merged_cells=False), problems)

    sheets = [one for one in book.sheets_metadata if str(one.typ).endswith("WorkSheet")]
    if options.sheet is not None:
        return grid(_find_sheet(str(options.sheet), [one.name for one in sheets], name))
    best: tuple[bool, ...] = ()
    tied: list[str] = []
    for one in sheets:
        candidate = grid(one.name)
        found = candidate.table(options)
        table = [found.top, *found.rows] if found else []
        # Notes fill one column, and a list of variables has no numbers.
        wide = sum(record.filled > 1 for record in table) > 1
        numeric = any(form_of(cell) in NUMBERS for record in table[1:] for cell in record.cells)
        rank = (len(table) > 1, wide and numeric, str(one.visible).endswith(".Visible"))
        if rank > best:
            best, tied, chosen = rank, [], candidate
        if rank == best:
            tied.append(one.name)
    if not best or not best[0]:
        raise DataError(f"{name} has no rows of data under a header.")
    if len(tied) > 1:
        raise DataError(
            f"{name} has {len(tied)} sheets with data: {listing([*map(repr, tied)])}. Pick one, "
            "as in " + argument("sheet", tied[0], of="Source") + "."
        )
    return chosen


def _find_sheet(wanted: str, names: Sequence[str], source: str) -> str:
    """Find a sheet by its name, ignoring case and outer spaces, or else by its position from 1."""
    for name in names:
        if name.strip().lower() == wanted.strip().lower():
            return wanted if wanted in names else name
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    hint = suggestion(wanted, names) or f" Its sheets are {listing(list(map(repr, names)))}."
    raise DataError(f"{source} has no sheet {wanted!r}.{hint}")


def _copy_to_csv(grid: _Grid, file: File, options: Source, folder: Path) -> _SheetLayout:
    """Write the rows under the header to a CSV file in `folder`."""
    table = grid.table(options)
    if not (table and table.rows):
        raise DataError(f"The sheet {grid.name!r} of {file.name} has no rows under a header.")
    header = table.header(file.name)
    names, above = header.names, header.rows_line - 1

    def rows() -> Iterator[list[Any]]:
        filled = (row for row in grid.rows(above) if any(_text(cell, ".") for cell in row))
        return without_last(filled, options.skip_last)

    texts: list[set[str]] = [set() for _ in names]
    for cells in rows():
        for seen, cell in zip(texts, cells, strict=True):
            if isinstance(cell, str):
                seen.add(cell.strip(SPACES))
    formulas = defaultdict(list)
    for row, column in grid.problems.uncalculated:
        if row >= above and 0 <= column - grid.left < len(names):
            formulas[names[column - grid.left]].append(f"row {row + 1}")
    unusable = {
        name: f"has {counted(len(places), 'formula')} with no saved value: {listing(places)}. "
        "Open the workbook in a spreadsheet program, and save it again."
        for name, places in formulas.items()
    }
    traits = traits_of(texts, names, options)
    with new_copy(folder) as copy:
        layout = _SheetLayout(
            file,
            options,
            ",",
            header,
            traits,
            unusable=unusable,
            sheet=grid.name,
            copy=Path(copy.name),
        )
        decimal, writer = layout.marks({}).decimal, csv.writer(copy, quoting=csv.QUOTE_ALL)
        writer.writerow([""] * len(names))
        writer.writerows([_text(cell, decimal) for cell in cells] for cells in rows())
    return layout


def _text(cell: Any, decimal: str) -> str:
    """A cell as text that loses nothing of its value."""
    if isinstance(cell, str):
        return cell.strip(SPACES)
    if isinstance(cell, float):
        whole = cell.is_integer() and abs(cell) < 1e18
        return str(int(cell)) if whole else repr(cell).replace(".", decimal)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    if isinstance(cell, datetime.timedelta):
        hours, rest = divmod(abs(cell), datetime.timedelta(hours=1))
        return f"{'-' * (cell.days < 0)}{hours:02}{str(rest)[1:]}"
    return str(cell).lower()
