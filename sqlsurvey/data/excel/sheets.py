"""Workbooks. A sheet is copied to a CSV file, and so follows every rule for text files."""

import csv
import datetime
import tempfile
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlsurvey.basics.extras import require
from sqlsurvey.data.excel.oddities import ProblemCells, check_workbook, find_problem_cells
from sqlsurvey.data.files.paths import File, Files, reading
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
    oddities: ProblemCells

    @property
    def left(self) -> int:
        """The index of the first column in use."""
        return int(self.sheet.start[1]) if self.sheet.start else 0

    def rows(self, skip: int) -> Iterator[list[Any]]:
        """The rows after the first `skip`, each from the column `left`."""
        errors = defaultdict(list)
        for (row, column), text in self.oddities.errors.items():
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
        oddities = find_problem_cells(path, sheet, name)
        return _Grid(sheet, book.get_sheet_by_name(sheet, load_merged_cells=False), oddities)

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
    for row, column in grid.oddities.uncalculated:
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
