"""A document's grid of estimates: a row for each estimate, and a column for each figure."""

from dataclasses import replace
from itertools import groupby
from typing import Any

from sqlsurvey.basics.matching import records
from sqlsurvey.report.base import Report
from sqlsurvey.report.digits import decimals
from sqlsurvey.report.grids.footnotes import Footnotes
from sqlsurvey.report.grids.grid import Cell, Grid, Label, Path, arranged
from sqlsurvey.report.grids.style import Scale, Style, cell, figure_name
from sqlsurvey.report.labels import (
    ALL,
    MISSING,
    TOTAL,
    breakdowns,
    constants,
    estimate_name,
    grouped_by,
    is_code,
    key_labels,
    label,
    subgroup_paths,
    title,
    worded,
)

_NAMES = {"label": "Comparison", "q": "Quantile"}
_GROUP = "Characteristic"
_FIGURES = {
    "survival": ["at_risk", "events", "estimate", "ci"],
    "curve": ["estimate", "ci"],
    "subgroups": ["n", "events", "estimate", "ci", "p_interaction"],
}


def long_grid(report: Report, style: Style) -> Grid:
    """Lay out a report of estimates that has no suppressed figures."""
    if stacked := breakdowns(report):
        report = replace(report, table=report.table.take(stacked.order()))
    table = report.table
    rows = records(table)
    same = constants(table)
    tested = "p" in table.column_names and "p" not in report.keys
    usual_figures = _FIGURES.get(report.shape, ["estimate", "se", "ci", *["p"] * tested, "n"])
    shown = style.figures(report, [n for n in usual_figures if n in ("ci", *table.column_names)])
    percents = [row["statistic"] in ("proportion", "survival") for row in rows]
    all_percents = bool(rows) and all(percents)
    names, paths = _paths(report, rows, same)

    estimate = "%" if all_percents else "Estimate"
    if report.shape:
        estimate = estimate_name(report) + ", %" * all_percents
    least = 2 if report.shape and report.interval == "log" else 0
    figures = [(Label(estimate if n == "estimate" else figure_name(report, n)),) for n in shown]
    places = decimals(table)
    footnotes = Footnotes(report, shown)
    marked = "estimate" if report.shape and "estimate" in shown else shown[0]
    cells: dict[tuple[Path, Path], Cell] = {}
    for row, path, own in zip(rows, paths, places, strict=True):
        # A print has three digits of the standard error, and a finished table two.
        usual_places = max(own - 3, 1) if all_percents else max(own - 1, least)
        scale = Scale(style.places_or(usual_places), all_percents)
        for name, figure in zip(shown, figures, strict=True):
            made = cell(report, row, name, scale)
            made = footnotes.marked(made, row) if name == marked else made
            place = path
            if report.shape == "subgroups" and not style.transpose:
                # A breakdown's test, and a group's counts, stand once beside its heading.
                if name == "p_interaction":
                    place = path[:1]
                elif name in ("n", "events") and path[-1].text:
                    place = path[:2]
                if place != path and row[name] is None:
                    continue
            cells[(figure, place) if style.transpose else (place, figure)] = made

    usual = title(report, same.get("statistic"), same.get("variable"))
    heading = style.title_or(usual + grouped_by(report))
    notes = footnotes.for_document(cells.values())
    if style.transpose:
        return Grid(heading, "", *arranged(figures, paths, cells), notes)
    return Grid(heading, " / ".join(names), *arranged(paths, figures, cells), notes)


def _paths(
    report: Report, rows: list[dict[str, Any]], same: dict[str, Any]
) -> tuple[list[str], list[Path]]:
    """The names of the columns that tell the rows apart, and each row's labels in them."""
    if report.shape == "subgroups":
        pairs = enumerate(subgroup_paths(report))
        return ["Subgroup"], [(Label(a), Label(b), Label(c, i)) for i, (a, b, c) in pairs]
    columns = {label(name): own for name, own in key_labels(report, report.table).items()}
    if stacked := breakdowns(report):
        columns = {"": stacked.names, _GROUP: stacked.groups, **stacked.by}
    for name in ("variable", "statistic", "level", "term", "q", "label"):
        is_known = name in (*same, *report.keys) or (name == "statistic" and report.named)
        if not is_known and any(row.get(name) is not None for row in rows):
            is_levels = name == "level" and "variable" in same
            own = ["" if row[name] is None else label(row[name]) for row in rows]
            named = label(same["variable"]) if is_levels else _NAMES.get(name, name.capitalize())
            columns[name if named in columns else named] = own
    if not columns:
        return [], [(Label(TOTAL, i),) for i in range(len(rows))]

    def said(name: str, text: str) -> str:
        # With several columns, a bare "1" is ambiguous.
        is_plain = name == _GROUP or (report.shape and name == label(report.keys[-1]))
        if len(columns) > 1 and not is_plain and (is_code(text) or text in (ALL, MISSING)):
            return f"{name}: {'all' if text == ALL else worded(text)}"
        return TOTAL if text == ALL else worded(text)

    texts = [tuple(map(said, columns, own)) for own in zip(*columns.values(), strict=True)]
    outer = [start for start, _ in groupby(own[:-1] for own in texts)]
    if len(outer) > len(set(outer)) or len(outer) == len(texts):
        # A query's ORDER BY has scattered the groups, or no two rows share one.
        texts = [(", ".join(filter(None, own)),) for own in texts]
    return list(filter(None, columns)), [
        (*map(Label, own[:-1]), Label(own[-1], i)) for i, own in enumerate(texts)
    ]
