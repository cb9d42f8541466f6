"""Arrange the results that have a figure of their own: curves, and a model's subgroups."""

from dataclasses import replace
from itertools import groupby
from typing import Any

from sqlsurvey.basics.matching import records
from sqlsurvey.errors import QueryError, argument, counted
from sqlsurvey.report.base import Report
from sqlsurvey.report.digits import decimals, formatted
from sqlsurvey.report.grids.style import Scale, cell, figure_name
from sqlsurvey.report.labels import estimate_name, key_labels, label, shape_title, subgroup_paths
from sqlsurvey.report.plots.panels import (
    MOST_ROWS,
    MOST_SERIES,
    Line,
    Mark,
    Panel,
    mark_of,
    positive,
)
from sqlsurvey.report.suppression import HIDDEN, MARKS, flag_of

_Row = dict[str, Any]


def curves(report: Report) -> Panel:
    """A curve along the last key, for each combination of the other keys."""
    rows, is_survival = records(report.table), report.shape == "survival"
    keys = {label(name): own for name, own in key_labels(report, report.table).items()}
    keys.popitem()
    if any(row.get("level") is not None for row in rows):
        keys["level"] = [label(row["level"]) for row in rows]
    each: dict[tuple[str, ...], list[_Row]] = {}
    for number, row in enumerate(rows):
        each.setdefault(tuple(own[number] for own in keys.values()), []).append(row)
    if not 0 < len(each) <= MOST_SERIES:
        raise QueryError(
            f"The plot would have {counted(len(each), 'curve')}, and can show from 1 to "
            f"{MOST_SERIES}. Ask for fewer groups in " + argument("by") + "."
        )
    marks: dict[float, list[Mark]] = {}
    names = []
    for series, (path, own) in enumerate(each.items()):
        if is_survival and own[0]["n"] and all(row[report.keys[-1]] for row in own):
            # Every row of the domain is at risk at time 0.
            start = Mark(1, 1, 1, False, series, at_risk=formatted("n", own[0]["n"]))
            marks.setdefault(0, []).append(start)
        for row in own:
            mark = replace(_mark(report, row), series=series)
            if is_survival:
                mark = replace(mark, at_risk=_count(report, row, "at_risk"))
            marks.setdefault(float(row[report.keys[-1]]), []).append(mark)
        flags = {flag_of(report, row) for row in own}
        names.append(", ".join(path) + "".join(MARKS[flag] for flag in MARKS if flag in flags))
    return replace(
        _empty_panel(report),
        lines=[Line("", marks[place], position=place) for place in sorted(marks)],
        legend=", ".join(keys),
        series=names if keys else [],
        kind="steps" if is_survival else "curve",
        scale=label(report.across),
        upright=_axis_name(report),
    )


def subgroups(report: Report) -> Panel:
    """A forest plot, with each row's counts and figures printed beside it."""
    if not 0 < report.table.num_rows <= MOST_ROWS:
        raise QueryError(
            f"The result has {counted(report.table.num_rows, 'row')}, and a plot can show from 1 "
            f"to {MOST_ROWS}. Ask for fewer groups."
        )
    rows, panel = records(report.table), _empty_panel(report)
    places = decimals(report.table)
    counts = ["n", *["events"] * ("events" in report.table.column_names)]
    lines = []
    entries = zip(subgroup_paths(report), rows, places, strict=True)
    for heading, family in groupby(entries, lambda entry: entry[0][0]):
        own = list(family)
        tested = next((row for _, row, _ in own if row["p_interaction"] is not None), None)
        p = cell(report, tested, "p_interaction", Scale(0)).text if tested else ""
        lines.append(Line(heading, [], texts=(*[""] * len(counts), "", p)))
        for group, members in groupby(own, lambda entry: entry[0][1]):
            for place, ((*_, coefficient), row, digits) in enumerate(members):
                sizes = [_count(report, row, count) for count in counts]
                if coefficient and not place:
                    lines.append(Line(group, [], is_subheading=True, texts=(*sizes, "", "")))
                sizes = [""] * len(counts) if coefficient else sizes
                texts = (*sizes, _figures(report, row, digits), "")
                lines.append(Line(coefficient or group, [_mark(report, row)], texts=texts))
    estimate = f"{estimate_name(report)}\n({figure_name(report, 'ci')})"
    columns = (*("n", "Events")[: len(counts)], estimate, "p for\ninteraction")
    return replace(panel, lines=lines, columns=columns, scale=_axis_name(report))


def _empty_panel(report: Report) -> Panel:
    is_log = report.interval == "log"
    no_effect = None if report.shape == "survival" else int(is_log)
    return Panel(shape_title(report), [], "", [], no_effect, is_log)


def _axis_name(report: Report) -> str:
    return estimate_name(report) + " (log scale)" * (report.interval == "log")


def _mark(report: Report, row: _Row) -> Mark:
    mark = mark_of(report, row)
    return positive(mark) if report.interval == "log" else mark


def _figures(report: Report, row: _Row, places: int) -> str:
    """An estimate and its limits, rounded as in a finished table."""
    if (flag := flag_of(report, row)) in HIDDEN:
        return MARKS[flag]
    scale = Scale(max(places - 1, 2 if report.interval == "log" else 0))
    estimate, limits = (cell(report, row, name, scale) for name in ("estimate", "ci"))
    return f"{estimate.text} {limits.text}".strip().replace("-", "−")


def _count(report: Report, row: _Row, name: str) -> str:
    if row[name] is None:
        return MARKS[flag] if (flag := flag_of(report, row)) in HIDDEN else ""
    return formatted(name, row[name])
