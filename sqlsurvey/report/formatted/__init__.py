"""Finished tables: a report becomes one `Grid`, and each format has a writer for that."""

from sqlsurvey.report.base import Report
from sqlsurvey.report.formatted.grid import Grid
from sqlsurvey.report.formatted.long import long_grid, plain_grid
from sqlsurvey.report.formatted.model import model_grid
from sqlsurvey.report.formatted.style import Style
from sqlsurvey.report.formatted.wide import wide_grid
from sqlsurvey.report.suppression import without_suppressed

__all__ = ["Grid", "Style", "to_grid"]


def to_grid(report: Report, style: Style) -> Grid:
    """Lay a report out as a finished table, which holds no suppressed figure."""
    if not {"variable", "statistic", "estimate", "se"} <= set(report.table.column_names):
        return plain_grid(report, style)
    lay_out = wide_grid if report.wide else model_grid if report.model else long_grid
    return lay_out(without_suppressed(report), style)
