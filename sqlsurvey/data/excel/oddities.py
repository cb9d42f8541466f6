"""Scan a workbook for problems that python-calamine does not report.

Calamine returns an empty cell for an error such as #DIV/0! and for a formula that was never
calculated, and both would pass for missing values. It also aborts the process if a sheet's range of
cells is too large for memory.
"""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_xml import xml_parser, xml_tree
from sqlsurvey.data.files.paths import check_unpacked_size
from sqlsurvey.errors import DataError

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
