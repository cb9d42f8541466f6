"""Lay a report out as a `Grid`, which every writer takes. No grid holds a suppressed figure.

A new kind of result needs one function from a `Report` to a `Grid`, and a line in `document_grid`.
"""

from dataclasses import replace

from sqlsurvey.errors import QueryError, argument
from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.grids.grid import Grid
from sqlsurvey.report.grids.long import long_grid
from sqlsurvey.report.grids.model import model_grid
from sqlsurvey.report.grids.printed import analysts_grid
from sqlsurvey.report.grids.rows import rows_grid
from sqlsurvey.report.grids.style import Style
from sqlsurvey.report.grids.wide import each_variable, wide_grid
from sqlsurvey.report.suppression import without_suppressed

_MOST_ON_A_SHEET = 10
"""A workbook of more variables than this has a sheet for each."""


def document_grid(report: Report, style: Style) -> Grid:
    """The preset for publication: a few figures, with headings in words and shares as percents."""
    if style.terms is not None and not report.model:
        raise QueryError(argument("terms") + " is for a model's coefficients. Leave it out.")
    if report.has_estimates:
        lay_out = wide_grid if report.wide else model_grid if report.model else long_grid
        grid = lay_out(without_suppressed(report), style)
    else:
        grid = rows_grid(report.table, style.title_or(""), with_stub=True)
    if style.notes is None:
        return grid
    given = [style.notes] if isinstance(style.notes, str) else style.notes
    notes = [("", printable_lines(note)) for note in given if note]
    notes += [(mark, note) for mark, note in grid.notes if mark]
    return replace(grid, notes=notes, has_users_notes=True)


def sheet_grids(report: Report, style: Style) -> list[Grid]:
    """The grids of a workbook: the document's, or for a long `Table` one for each variable."""
    if not report.wide or len(report.wide.kinds) <= _MOST_ON_A_SHEET:
        return [document_grid(report, style)]
    parts = each_variable(without_suppressed(report))
    return [document_grid(part, replace(style, title=title)) for title, part in parts]


def print_grid(report: Report, style: Style, max_rows: int | None = None) -> Grid:
    """The preset for a terminal, a notebook and Markdown: every figure, under its column's name.

    A `Table` prints as it is published, and so do stacked models and a result whose style chooses a
    layout. A title changes only the title.
    """
    if not report.has_estimates:
        return rows_grid(report.table, style.title_or(""))
    if report.wide or report.models or style.chooses_layout:
        return document_grid(report, style)
    return analysts_grid(report, style, max_rows)
