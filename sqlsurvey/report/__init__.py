"""Show a table of estimates to a reader, or export it.

A function of `grids/` lays a `Report` out as a `Grid`, and the format's one writer in `writers/`
writes the grid. `formats` joins the two. `plots/` draws a report.
"""

from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable
from sqlsurvey.report.formats import (
    check_style,
    format_for,
    render,
    rows_as_html,
    rows_as_text,
    to_html,
    to_markdown,
    to_text,
    write,
)
from sqlsurvey.report.grids.style import Style
from sqlsurvey.report.model_terms import model_title
from sqlsurvey.report.plots.figure import plot_format, to_axes, write_plot
from sqlsurvey.report.writers.exports import to_csv, to_json

__all__ = [
    "Report",
    "Style",
    "check_style",
    "format_for",
    "model_title",
    "plot_format",
    "printable",
    "render",
    "rows_as_html",
    "rows_as_text",
    "to_axes",
    "to_csv",
    "to_html",
    "to_json",
    "to_markdown",
    "to_text",
    "write",
    "write_plot",
]
