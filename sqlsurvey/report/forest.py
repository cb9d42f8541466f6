"""Arrange a model's coefficients as a forest plot."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sqlsurvey.basics.matching import records
from sqlsurvey.errors import QueryError, counted
from sqlsurvey.report.base import Report
from sqlsurvey.report.panels import MOST_ROWS, MOST_SERIES, Line, Mark, Panel, mark_of
from sqlsurvey.report.paper import (
    REFERENCE,
    Equation,
    PaperRow,
    equations,
    paper_title,
    scale_name,
)


def forest(report: Report) -> Panel:
    """One panel, with a colour for each equation, or a line for each if they are many.

    The intercept and thresholds would stretch the scale, so they are drawn only if they are all
    that the model has.
    """
    assert report.model
    if report.table.num_rows > MOST_ROWS:
        raise QueryError(
            f"The model has {counted(report.table.num_rows, 'coefficient')}, and a plot can show "
            f"at most {MOST_ROWS}. Ask for fewer terms or domains."
        )
    found, is_log = list(equations(report)), report.model.exponentiated
    if not all(row.is_baseline for row in found[0].rows):
        found = [replace(e, rows=[row for row in e.rows if not row.is_baseline]) for e in found]
    marks = [mark_of(report, row) for row in records(report.table)]
    if is_log:
        marks = list(map(_positive, marks))
    names = [", ".join(filter(None, [e.domain, e.outcome])) for e in found]
    is_many = len(found) > MOST_SERIES
    return Panel(
        paper_title(report),
        _line_for_each(found, names, marks) if is_many else _colour_for_each(found, marks),
        legend="",
        series=[] if is_many or not names[0] else names,
        no_effect=1 if is_log else 0,
        is_log=is_log,
        scale=scale_name(report).capitalize() + " (log scale)" * is_log,
    )


def _positive(mark: Mark) -> Mark:
    """A log axis has no place for a ratio that has been rounded to 0."""
    estimate, low, high = (v if v > 0 else math.nan for v in (mark.estimate, mark.low, mark.high))
    doubtful = mark.doubtful or math.isnan(low + high)
    return replace(mark, estimate=estimate, low=low, high=high, doubtful=doubtful)


def _marks(rows: Sequence[PaperRow], marks: Sequence[Mark]) -> list[Mark]:
    return [marks[row.row] for row in rows if row.row is not None]


def _colour_for_each(found: Sequence[Equation], marks: Sequence[Mark]) -> list[Line]:
    lines = []
    for rows in zip(*(equation.rows for equation in found), strict=True):
        first = rows[0]
        own = [replace(mark, series=series) for series, mark in enumerate(_marks(rows, marks))]
        text = f"{first.label} ({REFERENCE})" if first.is_reference else first.label
        lines.append(Line(text, own, is_term=not first.depth, is_reference=first.is_reference))
    return lines


def _line_for_each(
    found: Sequence[Equation], names: Sequence[str], marks: Sequence[Mark]
) -> list[Line]:
    """A heading for each coefficient, with every equation's estimate of it below."""
    lines: list[Line] = []
    term = against = ""
    for place, first in enumerate(found[0].rows):
        if first.is_heading:
            term, against = first.label, _against(found[0].rows[place + 1 :])
        elif not first.is_reference:
            lines.append(
                Line(f"{term}: {first.label}{against}" if first.depth else first.label, [])
            )
            own = _marks([equation.rows[place] for equation in found], marks)
            lines += [Line(name, [mark]) for name, mark in zip(names, own, strict=True)]
    return lines


def _against(rows: Sequence[PaperRow]) -> str:
    """Words for the reference among the levels that `rows` start with, if there is one."""
    for row in rows:
        if row.is_reference or not row.depth:
            return f" vs {row.label}" * row.is_reference
    return ""
