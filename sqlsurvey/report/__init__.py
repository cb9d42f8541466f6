"""Show a table of estimates to a reader, or export it."""

from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable
from sqlsurvey.report.export import to_csv, to_json, to_markdown
from sqlsurvey.report.formats import check_style, format_for, render, write
from sqlsurvey.report.formatted import Style
from sqlsurvey.report.notebook import to_html
from sqlsurvey.report.plot import plot_format, to_axes, write_plot
from sqlsurvey.report.text import to_text

__all__ = [
    "Report",
    "Style",
    "check_style",
    "format_for",
    "plot_format",
    "printable",
    "render",
    "to_axes",
    "to_csv",
    "to_html",
    "to_json",
    "to_markdown",
    "to_text",
    "write",
    "write_plot",
]
