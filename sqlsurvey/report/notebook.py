"""Lay a report out for a notebook."""

from collections.abc import Sequence
from html import escape

from sqlsurvey.report.base import Report
from sqlsurvey.report.display import INDENT, MAX_ROWS, PrintedColumn, display
from sqlsurvey.report.formatted import Style, to_grid
from sqlsurvey.report.formatted.html import to_fragment
from sqlsurvey.report.model_display import display_model

# These keep MathJax from typesetting a label such as "$10 to $20".
_NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def to_html(report: Report, max_rows: int | None = MAX_ROWS) -> str:
    """The report as an HTML fragment, which inherits its styling from the page."""
    if report.wide:
        return to_fragment(to_grid(report, Style()))
    shown = (display_model if report.model else display)(report, max_rows)
    columns = shown.columns
    title, *heading = map(escape, shown.heading)
    rows = [_row("td", row, columns) for row in zip(*(c.cells for c in columns), strict=True)]
    for row in shown.spanning:
        heading_cell = _cell("th", columns[0].cells[row], "left", f' colspan="{len(columns)}"')
        rows[row] = f"<tr>{heading_cell}</tr>"
    if shown.gap is not None:
        cell = f'<td colspan="{len(columns)}" style="text-align:center">{shown.elision}</td>'
        rows.insert(shown.gap, f"<tr>{cell}</tr>")
    notes = "<br>".join(escape(f"{mark} {note}") for mark, note in shown.notes)
    return "\n".join(
        [
            f'<div class="sqlsurvey {_NOT_MATHEMATICS}">',
            f"<p>{'<br>'.join([f'<strong>{title}</strong>', *heading])}</p>",
            '<table style="font-variant-numeric:tabular-nums">',
            f"<thead>{_row('th', [column.name for column in columns], columns)}</thead>",
            "<tbody>",
            *rows,
            "</tbody>",
            "</table>",
            *([f"<p>{notes}</p>"] if notes else []),
            "</div>",
        ]
    )


def _row(tag: str, row: Sequence[str], columns: list[PrintedColumn]) -> str:
    cells = (
        _cell(tag, cell, "right" if column.figure else "left")
        for cell, column in zip(row, columns, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _cell(tag: str, text: str, side: str, attributes: str = "") -> str:
    bare = text.lstrip(" ")
    depth = (len(text) - len(bare)) // len(INDENT)
    style = f"text-align:{side}" + (f";padding-left:{0.5 + 1.5 * depth:g}em" if depth else "")
    return f'<{tag}{attributes} style="{style}">{escape(bare)}</{tag}>'
