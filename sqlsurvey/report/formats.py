"""Give a report the grid and the writer of a format, as text or as a file."""

import shutil
import sys
from collections.abc import Callable, Iterable
from dataclasses import fields, replace
from itertools import chain, count
from pathlib import Path

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.errors import QueryError, argument, require_choice
from sqlsurvey.report.base import Report
from sqlsurvey.report.grids import document_grid, print_grid, sheet_grids
from sqlsurvey.report.grids.rows import rows_grid
from sqlsurvey.report.grids.style import Style
from sqlsurvey.report.suppression import without_suppressed
from sqlsurvey.report.writers import docx, exports, html, markdown, tex, text, xlsx

_MAX_ROWS = 60
_ANY_WIDTH = sys.maxsize
_EXPORTS = ("csv", "json", "parquet")
"""The formats that keep every row, column and digit. The others are for readers."""
_PACKAGES = {"xlsx": ("xlsxwriter", "An Excel workbook"), "docx": ("docx", "A Word document")}
_NO_STYLE = Style()
_SUFFIXES = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".json": "json",
    ".md": "markdown",
    ".markdown": "markdown",
    ".xlsx": "xlsx",
    ".docx": "docx",
    ".html": "html",
    ".tex": "tex",
}


def format_for(path: PathLike, format: str | None = None) -> str:
    """The format to write: `format` if given, or else the one that the path's suffix implies.

    Raises if the two disagree.
    """
    implied = _SUFFIXES.get(Path(path).suffix.lower())
    if format is None:
        if implied is None:
            raise QueryError(
                f"Can't tell which format to write from the name {Path(path).name!r}. "
                "End it with .csv, .parquet, .json, .md, .xlsx, .docx, .html or .tex."
            )
        return implied
    require_choice("format", format, ["table", *dict.fromkeys(_SUFFIXES.values())])
    if implied not in (None, format):
        raise QueryError(
            argument("format") + f" is {format}, but the name {Path(path).name!r} says {implied}."
        )
    return format


def check_style(format: str, style: Style) -> None:
    """Refuse options that the format can't follow, or a format whose package is not installed."""
    if format in _EXPORTS and style != _NO_STYLE:
        given = next(f.name for f in fields(style) if getattr(style, f.name) is not f.default)
        raise QueryError(
            argument(given) + f" is to shape a finished table, but {format} has the long form "
            "with every figure. Leave it out, or write .xlsx, .docx, .html, .tex or .md."
        )
    if format in _PACKAGES:
        require(*_PACKAGES[format], "office")


def to_text(
    report: Report,
    width: int | None = None,
    max_rows: int | None = _MAX_ROWS,
    style: Style = _NO_STYLE,
) -> str:
    """The report's print. `width` defaults to the terminal's, and `max_rows=None` shows all."""
    width = width or shutil.get_terminal_size().columns
    grid = print_grid(report, style, max_rows)
    if report.wide and not style.chooses_layout and not text.fits(grid, width):
        # One variable by many groups reads better on its side than in several parts.
        turned = print_grid(report, replace(style, transpose=True))
        grid = turned if text.fits(turned, width) else grid
    return text.to_text(grid, width)


def to_html(report: Report, max_rows: int | None = _MAX_ROWS) -> str:
    """The report's print, as an HTML fragment for a notebook."""
    return html.to_fragment(print_grid(report, _NO_STYLE, max_rows))


def to_markdown(report: Report, style: Style = _NO_STYLE) -> str:
    """The report's print with every row, as a pipe table."""
    # Markdown is published, so a suppressed row also loses its notes, which could give it away.
    return markdown.to_markdown(print_grid(without_suppressed(report), style))


def render(report: Report, format: str, style: Style = _NO_STYLE, width: int = 10_000) -> str:
    """The report in any format that is text. `width` is for "table": a file has no limit."""
    check_style(format, style)
    if format in _EXPORTS:
        return exports.to_csv(report) if format == "csv" else exports.to_json(report)
    if format == "table":
        return to_text(report, width, None, style) + "\n"
    if format == "markdown":
        return to_markdown(report, style)
    return {"html": html.to_page, "tex": tex.to_tex}[format](document_grid(report, style))


def rows_as_html(table: pa.Table) -> str:
    """A script's rows as an HTML fragment for a notebook."""
    return html.to_fragment(rows_grid(table, "", null="NULL"))


def rows_as_text(table: pa.Table, format: str) -> str:
    """A script's rows as "table", "csv", "json" or "markdown", with just the columns they have."""
    if format == "table":
        return text.to_text(rows_grid(table, "", null="NULL"), _ANY_WIDTH) + "\n"
    names: list[str] = []
    for name in table.column_names:  # As DuckDB does in a file, tell repeated names apart.
        numbered = (f"{name}_{n}" for n in count(1) if f"{name}_{n}" not in table.column_names)
        names.append(next(one for one in chain([name], numbered) if one not in names))
    table = table.rename_columns(names)
    if format == "markdown":
        return markdown.to_markdown(rows_grid(table, ""))
    return render(Report(table), format)


def write(
    report: Report,
    path: PathLike,
    inputs: Iterable[PathLike] = (),
    format: str | None = None,
    style: Style = _NO_STYLE,
) -> None:
    """Write the report to `path`, atomically, and never over one of `inputs`."""
    with replacing(path, inputs) as temporary:
        format = format_for(path, format)
        check_style(format, style)
        if format == "parquet":
            exports.write_parquet(report.table.to_reader(), temporary)
        elif format == "xlsx":
            report = without_suppressed(report)
            xlsx.write_xlsx(sheet_grids(report, style), style.title_or(""), report.table, temporary)
        elif format == "docx":
            docx.write_docx(document_grid(report, style), temporary)
        else:
            temporary.write_text(render(report, format, style), encoding="utf-8", newline="")


def rows_format(path: PathLike) -> str:
    """The format for rows of data that the path's suffix names: "csv" or "parquet"."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".parquet"):
        raise QueryError(f"Rows are saved as .parquet or .csv, unlike {Path(path).name!r}.")
    return _SUFFIXES[suffix]


def write_rows(
    batches: pa.RecordBatchReader,
    path: PathLike,
    inputs: Iterable[PathLike],
    beside: Callable[[], None] = lambda: None,
) -> None:
    """Stream rows of data to `path`, atomically, and never over one of `inputs`.

    `beside` writes any accompanying files. It runs before the rows are moved into place, so if it
    fails, `path` is left as it was.
    """
    with replacing(path, inputs) as temporary:
        (exports.write_parquet if rows_format(path) == "parquet" else exports.write_csv)(
            batches, temporary
        )
        beside()
