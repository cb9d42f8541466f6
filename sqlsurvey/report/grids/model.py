"""A document's grid of a model: terms and their levels down, and its equations side by side.

Stacked models have a column each, with the limits beside the estimate.
"""

from sqlsurvey.basics.matching import records
from sqlsurvey.report.base import Report
from sqlsurvey.report.digits import decimals
from sqlsurvey.report.grids.footnotes import Footnotes
from sqlsurvey.report.grids.grid import Cell, Grid, Label, Numeral, Path, arranged
from sqlsurvey.report.grids.style import UNWEIGHTED, Scale, Style, cell, figure_name
from sqlsurvey.report.labels import singular, worded
from sqlsurvey.report.model_terms import (
    equations,
    has_odds_ratios,
    model_remarks,
    model_title,
    row_label,
)

_REFERENCE = Cell(words="Ref.", is_flush=True)
_SPLINE = Cell(words="Included", is_flush=True)


def model_grid(report: Report, style: Style) -> Grid:
    """Lay out a report that has a `ModelLayout`."""
    assert report.model
    rows, is_ratio = records(report.table), report.model.exponentiated
    usual = ["estimate", *["se"] * (not is_ratio), "ci", "p", "n"]
    shown = style.figures(report, ["estimate", "ci", "n"] if report.models else usual)
    figures = [name for name in shown if name != "n"] or ["n"]
    with_limits = bool(report.models) and {"estimate", "ci"} <= set(figures)
    if with_limits:
        figures.remove("ci")
    places = decimals(report.table)

    footnotes = Footnotes(report, shown)
    cells: dict[tuple[Path, Path], Cell] = {}
    sizes: dict[tuple[Path, Path], Cell] = {}
    across: list[Path] = []
    down: list[Path] = []
    has_blanks = False
    for number, equation in enumerate(equations(report, style.terms)):
        estimate = "Odds ratio" if has_odds_ratios(report) else "Estimate"
        if report.models or (is_ratio and report.model.family == "cox"):
            estimate = singular(equation.scale)
            estimate += f" ({figure_name(report, 'ci')})" * with_limits
        names = [Label(estimate if n == "estimate" else figure_name(report, n), n) for n in figures]
        columns = [
            (
                Label(worded(equation.domain, " = ")),
                Label(worded(equation.outcome, " vs "), number),
                n,
            )
            for n in names
        ]
        across += columns
        for place, own in enumerate(equation.rows):
            if not own.depth:
                term = Label(row_label(report, own), place, is_heading=True)
            path = (term, Label(row_label(report, own) * own.depth, place))
            if not own.is_heading:
                down.append(path)
            has_blanks |= own.is_absent
            if own.is_reference:
                cells[path, columns[0]] = _REFERENCE
            elif own.is_spline:
                cells[path, columns[0]] = _SPLINE
            elif own.row is not None:
                row = rows[own.row]
                scale = Scale(style.places_or(max(places[own.row] - 1, 2 if is_ratio else 0)))
                made = [cell(report, row, name, scale) for name in figures]
                if with_limits and (first := made[figures.index("estimate")]).figures:
                    limits = cell(report, row, "ci", scale).figures
                    made[figures.index("estimate")] = Cell(first.figures + limits)
                made[0] = footnotes.marked(made[0], row)
                cells |= {(path, c): one for c, one in zip(columns, made, strict=True)}
        for name, count in {UNWEIGHTED: equation.n, "Unweighted events": equation.events}.items():
            if "n" in shown and count is not None:
                size = Cell((Numeral(count),), is_flush=True)
                sizes[(Label(name, "n"), Label("")), columns[0]] = size

    cells |= sizes
    down = list(dict.fromkeys([*down, *(path for path, _ in sizes)]))
    remarks = model_remarks(report)
    if _SPLINE in cells.values():
        remarks.append("A spline has no single ratio, so its coefficients are not shown")
    if report.models:
        remarks += ["CI: confidence interval"] * ("ci" in shown)
        remarks += ["Ref.: reference level"] * (_REFERENCE in cells.values())
        remarks += ["A blank cell's term or level is not in that model"] * has_blanks
    notes = footnotes.for_document(cells.values(), remarks)
    if style.transpose:
        down, across, cells = across, down, {(b, a): made for (a, b), made in cells.items()}
    corner = "" if style.transpose else "Term"
    return Grid(style.title_or(model_title(report)), corner, *arranged(down, across, cells), notes)
