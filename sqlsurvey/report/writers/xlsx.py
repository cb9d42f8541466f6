"""Write a grid as an Excel workbook, with XlsxWriter."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cache
from io import BytesIO
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import QueryError
from sqlsurvey.report.base import spelled
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.grids.grid import Cell, Grid, Numeral
from sqlsurvey.report.writers.fitting import PAGE, ems, parts, stub_width, widths

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_576, 16_384, 32_767
_DIGIT = 0.52
"""Excel measures columns in digits. This is one, in ems."""
_LINE = 13.5
"""The height of a line of text, in points."""
_PADDING = 0.3
"""The ems of a cell's width that its text can't use."""
_THIN, _THICK = 1, 2
_PAGE_WIDTH, _PRINT_SCALE = 100, 62
"""The most ems across a printed page, and the percent of full size at which they fit."""
_LONGEST_NAME = 31
_NOT_IN_NAMES = re.compile(r"[\[\]:*?/\\'\"#!\s\U00010000-\U0010ffff]+")
"""The characters that Excel forbids or counts twice in a sheet's name, or that break a link."""


def write_xlsx(grids: Sequence[Grid], title: str, long: pa.Table, path: Path) -> None:
    """One grid is the sheet "Table". Several follow "Contents", which has `title`.

    The last sheet, "Data", has `long`. No sheet has a formula, or a link out of the workbook.
    """
    from xlsxwriter import Workbook

    stream = BytesIO()
    font = {"font_name": "Arial", "font_size": 10}
    with Workbook(stream, {"in_memory": True, "default_format_properties": font}) as book:
        book.set_properties({"title": (title or grids[0].title * (len(grids) == 1))[:255]})
        names = ["Table"]
        if len(grids) > 1:
            names = [_sheet_name(number, grid.title) for number, grid in enumerate(grids, 1)]
            _write_contents(_Sheet(book, "Contents"), title or "Contents", names, grids)
        for name, grid in zip(names, grids, strict=True):
            _write_grid(_Sheet(book, name), grid)
        _write_long(_Sheet(book, "Data"), long)
    path.write_bytes(stream.getvalue())


class _Sheet:
    """A worksheet that never turns text into a formula or a number."""

    def __init__(self, book: Any, name: str) -> None:
        self.page = book.add_worksheet(name)
        self._format = cache(lambda **look: book.add_format(look))

    def put(self, row: int, column: int, value: Any, across: int = 1, **look: Any) -> None:
        if row >= _MOST_ROWS or column + across > _MOST_COLUMNS:
            raise QueryError("The table is too large for a worksheet. Write .csv or .parquet.")
        if isinstance(value, str) and "\n" in value:
            look["text_wrap"] = True  # Excel shows a line break only in a cell that wraps.
        format = self._format(**look)
        if across > 1:
            self.page.merge_range(row, column, row, column + across - 1, "", format)
        if value is None or value == "":
            self.page.write_blank(row, column, None, format)
        elif isinstance(value, bool):
            self.page.write_boolean(row, column, value, format)
        elif _is_exact(value):
            self.page.write_number(row, column, float(value), format)
        elif (text := printable_lines(spelled(value))[:_LONGEST_TEXT]).startswith("<r>"):
            # XlsxWriter would take this for XML of its own making, and not escape it.
            self.page.write_rich_string(row, column, text[:1], text[1:2], text[2:], format)
        else:
            self.page.write_string(row, column, text, format)

    def fit(self, row: int, lines: int) -> None:
        """Make a row tall enough for some lines. Not every program does so on opening a file."""
        if lines > 1:
            self.page.set_row(row, lines * _LINE + 1)


def _sheet_name(number: int, title: str) -> str:
    """The number makes the name unique, and unlike any that Excel reserves."""
    return _NOT_IN_NAMES.sub(" ", f"{number} {title}")[:_LONGEST_NAME].strip()


def _write_contents(sheet: _Sheet, title: str, names: list[str], grids: Sequence[Grid]) -> None:
    room = 42
    sheet.page.set_column(0, 0, 5)
    sheet.page.set_column(1, 1, room / _DIGIT)
    sheet.put(0, 0, title, 2, bold=True, font_size=11, text_wrap=True, valign="top")
    sheet.fit(0, _lines(title, room))
    for number, (name, grid) in enumerate(zip(names, grids, strict=True), 1):
        row = number + 1
        sheet.put(row, 0, number, align="left", valign="top")
        sheet.page.write_url(row, 1, f"internal:'{name}'!A1")
        sheet.put(row, 1, grid.title, font_color="#0645AD", underline=1, text_wrap=True)
        sheet.fit(row, _lines(grid.title, room))
    sheet.page.hide_gridlines(2)
    sheet.page.fit_to_pages(1, 0)


def _is_exact(value: Any) -> bool:
    """Whether Excel can hold the value as a number. A code of 16 digits would lose its last."""
    if isinstance(value, float):
        return math.isfinite(value)
    return isinstance(value, int | Decimal) and -(10**15) < value < 10**15


def _number_format(figure: Numeral) -> str:
    """A format that shows the number as `figure.text` does, brackets and all."""
    if figure.is_p:
        return f'[<{figure.least}]"<{figure.least}";0.{"0" * figure.places}'
    if figure.spelling:
        return "General"
    digits = "0.00E+00" if "e" in figure.text else f"#,##0.{'0' * figure.places}".rstrip(".")
    before, after = (f'"{text}"' if text else "" for text in (figure.before, figure.after))
    return f"{before}{digits}{after};{before}-{digits}{after}" if before else digits + after


def _pieces(cell: Cell, figures: int, has_marks: bool) -> list[Numeral | str]:
    """Spread a cell over columns of the sheet: its first figure, its marks, its other figures."""
    own: list[Numeral | str] = [cell.words] if cell.words else list(cell.figures)
    own += [""] * (figures - len(own))
    return [own[0], *[cell.marks] * has_marks, *own[1:]]


def _text(piece: Numeral | str) -> str:
    return piece if isinstance(piece, str) else piece.text


def _write_grid(sheet: _Sheet, grid: Grid) -> None:
    """Each figure gets a cell, so that it can be a number, and marks get one after the first."""
    body: list[list[Numeral | str]] = [[] for _ in grid.rows]
    sizes = [[stub_width(grid, PAGE) + 1]]
    for i, least in enumerate(widths(grid, PAGE)):
        cells = [row.cells[i] for row in grid.rows] + [Cell()]
        shape = max(1, *(len(c.figures) for c in cells)), any(c.marks for c in cells)
        pieces = [_pieces(cell, *shape) for cell in cells]
        own = [max(ems(_text(p)) for p in column) + 0.5 for column in zip(*pieces, strict=True)]
        own[0] += max(least + 0.6 - sum(own), 0.9)
        sizes.append(own)
        for line, more in zip(body, pieces, strict=False):
            line += more
    starts = list(accumulate(map(len, sizes)))
    flat = [size for own in sizes for size in own]
    for column, size in enumerate(flat[:_MOST_COLUMNS]):
        sheet.page.set_column(column, column, size / _DIGIT)

    # A page ends between two of the grid's columns, so a figure keeps its marks and its limits.
    pages = parts(grid, replace(PAGE, gutter=0), _PAGE_WIDTH, list(map(sum, sizes)))
    ends = [starts[column] for column in accumulate(page.width for page in pages)]

    def paragraph(row: int, start: int, text: str, size: int, **look: Any) -> None:
        # Excel does not fit a row's height to merged cells.
        look |= {"font_size": size, "text_wrap": True, "valign": "top"}
        sheet.put(row, start, text, ends[0] - start, **look)
        lines = _lines(text, sum(flat[start : ends[0]]) * 10.5 / size)
        sheet.page.set_row(row, lines * size * 1.35 + 4 * (not row))

    paragraph(0, 0, grid.title, 11, bold=True)
    for row, spans in enumerate(grid.headings, 1):
        is_last = spans is grid.headings[-1]
        look: dict[str, Any] = {"bold": True, "text_wrap": True, "top": _THICK * (row == 1)}
        sheet.put(row, 0, grid.corner * is_last, bottom=_THIN * is_last, **look)
        lines = _lines(grid.corner * is_last, flat[0])
        for span in spans:
            start, stop = starts[span.start], starts[span.stop]
            rule = _THIN * bool(is_last or span.text)
            align = "right" if is_last and stop - start == 1 else "center"
            sheet.put(row, start, span.text, stop - start, align=align, bottom=rule, **look)
            lines = max(lines, _lines(span.text, sum(flat[start:stop])))
        sheet.page.set_row(row, lines * _LINE + 3)

    top = len(grid.headings) + 1
    for row, (own_row, line) in enumerate(zip(grid.rows, body, strict=True), top):
        rule = _THICK * (own_row is grid.rows[-1])
        look = {"bold": own_row.is_heading, "indent": own_row.indent, "text_wrap": True}
        sheet.put(row, 0, own_row.label, bottom=rule, align="left", **look)
        texts = (_text(piece) for piece in line)
        label_lines = _lines(own_row.label, flat[0] - own_row.indent)
        sheet.fit(row, max(label_lines, *(text.count("\n") + 1 for text in texts)))
        for column, piece in enumerate(line, 1):
            is_first, is_last = column in starts, column + 1 in starts
            is_left = not is_first and (is_last or isinstance(piece, str))
            look = {"bottom": rule, "align": "left" if is_left else "right"}
            if isinstance(piece, Numeral) and _is_exact(piece.value):
                sheet.put(row, column, piece.value, num_format=_number_format(piece), **look)
            else:
                sheet.put(row, column, _text(piece), **look)
    for row, note in enumerate(grid.footnotes, top + len(grid.rows)):
        # Later pages repeat the stub, and would show a slice of any note that started in it.
        paragraph(row, int(len(pages) > 1), note, 9)

    sheet.page.hide_gridlines(2)
    sheet.page.freeze_panes(top, 1)
    sheet.page.repeat_rows(1, top - 1)
    sheet.page.repeat_columns(0)
    if len(pages) == 1:
        sheet.page.fit_to_pages(1, 0)
    else:  # Excel ignores the breaks of a sheet that is fitted to pages.
        sheet.page.set_print_scale(_PRINT_SCALE)
        sheet.page.set_v_pagebreaks(ends[:-1])
    if sum(flat) > 55:
        sheet.page.set_landscape()


def _lines(text: str, room: float) -> int:
    """How many lines text takes in a cell that is `room` ems wide. Excel breaks at spaces."""
    room, count = max(room - _PADDING, 1), 0
    for own in text.split("\n"):
        line, count = "", count + 1
        for word in own.split(" "):
            if line and PAGE.heading(f"{line} {word}") > room:
                line, count = "", count + 1
            line += " " * bool(line)
            for character in word:  # A word that is wider than the cell is broken anywhere.
                if line and PAGE.heading(line + character) > room:
                    line, count = "", count + 1
                line += character
    return count


def _write_long(sheet: _Sheet, table: pa.Table) -> None:
    lines: dict[int, int] = {}
    for column, name in enumerate(table.column_names):
        sheet.put(0, column, name, bold=True, bottom=_THIN)
        for row, value in enumerate(python_values(table[name]), 1):
            sheet.put(row, column, value)
            if isinstance(value, str) and "\n" in value:
                lines[row] = max(lines.get(row, 1), _lines(value, 14 * _DIGIT))
    for row, count in lines.items():
        sheet.fit(row, count)
    sheet.page.set_column(0, table.num_columns - 1, 14)
    sheet.page.freeze_panes(1, 0)
