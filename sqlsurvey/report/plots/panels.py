"""Arrange a report's rows into the panels, lines and marks that `figure` draws."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Any

from sqlsurvey.basics.matching import records
from sqlsurvey.errors import QueryError, argument, counted
from sqlsurvey.report.base import PERCENTS, Report
from sqlsurvey.report.labels import (
    ALL,
    MISSING,
    UNITS,
    breakdowns,
    is_code,
    key_labels,
    label,
    title,
    worded,
)
from sqlsurvey.report.model_terms import (
    REFERENCE,
    Equation,
    TermRow,
    equations,
    model_title,
    scale_name,
)
from sqlsurvey.report.suppression import flag_of

MOST_ROWS = 400
MOST_PANELS = 12
MOST_SERIES = 6
"""More colours than this can't be told apart, so further values get lines of their own."""

_Value = tuple[str, str]
"""A value's label and its `repr`, which keeps different values with the same label apart."""
_PERCENTS = (*PERCENTS, "poverty")


@dataclass(frozen=True)
class Mark:
    """One estimate. NaN stands for null."""

    estimate: float
    low: float
    high: float
    doubtful: bool
    """True if a limit is unknown, in which case the mark is hollow."""
    series: int = 0
    subtotal: bool = False
    flag: str | None = None
    at_risk: str = ""
    """On a survival curve, the count to print under the axis."""


@dataclass(frozen=True)
class Line:
    """A label and the marks beside it."""

    label: str
    marks: list[Mark]
    is_term: bool = False
    """True for a model's term, which stands out from levels even if it has marks."""
    is_reference: bool = False
    position: float = 0
    """The label's place on the horizontal axis, in a plot of lines."""
    is_subheading: bool = False
    texts: tuple[str, ...] = ()
    """The line's entries in the panel's `columns`."""

    @property
    def is_heading(self) -> bool:
        return not self.marks and not self.is_reference


@dataclass(frozen=True)
class Panel:
    """The estimates that share a scale."""

    title: str
    lines: list[Line]
    legend: str
    series: list[str]
    """The label of each colour in the legend. Empty if the panel has a single colour."""
    no_effect: float | None = None
    """Where to draw a line, if the estimates are comparisons."""
    is_log: bool = False
    scale: str = ""
    """The name of the horizontal axis."""
    kind: str = "point"
    """The user's "point", "bar" or "line", or else "curve" or "steps"."""
    percent: bool = False
    """Whether the estimates are shares, to label as percents."""
    upright: str = ""
    """The name of the vertical axis, in a plot of curves."""
    columns: tuple[str, ...] = ()
    """The headings of any figures that are printed right of the marks."""

    @property
    def is_upright(self) -> bool:
        """Whether the estimates are on the vertical axis."""
        return self.kind in ("line", "curve", "steps")


def panels(report: Report, kind: str = "point", percent: bool = False) -> list[Panel]:
    """One panel for each variable and statistic, except that named contrasts share one."""
    if not report.table.num_rows:
        raise QueryError("The result has no rows, so there is nothing to plot.")
    if report.table.num_rows > MOST_ROWS:
        raise QueryError(
            f"The result has {counted(report.table.num_rows, 'row')}, and a plot can show at most "
            f"{MOST_ROWS}. Ask for fewer groups, with "
            + argument("where")
            + " or with a query's HAVING or LIMIT."
        )
    keys, rows = key_labels(report, report.table), records(report.table)
    names = list(map(label, keys))
    is_compared = "label" in rows[0] and "label" not in keys
    paths = [
        [(own[i], repr(row[name])) for name, own in keys.items()] for i, row in enumerate(rows)
    ]
    order = list(range(len(rows)))
    if stacked := breakdowns(report):
        columns = [stacked.names, stacked.groups, *stacked.by.values()]
        names = ["", "", *stacked.by]
        paths = [[(text, "") for text in own] for own in zip(*columns, strict=True)]
        order = stacked.order()
    found: dict[tuple[str | None, str], list[tuple[dict[str, Any], list[_Value]]]] = {}
    for row, values in ((rows[i], paths[i]) for i in order):
        variable = None if _inner(row) == "variable" else row["variable"]
        if is_compared:
            values.append((label(row["label"]), ""))
        if inner := _inner(row):
            values.append((label(row[inner]), repr(row[inner])))
        found.setdefault((variable, row["statistic"]), []).append((row, values))
    if len(found) > MOST_PANELS:
        raise QueryError(
            f"The result needs {len(found)} panels, one for each variable and statistic, and a "
            f"plot can show at most {MOST_PANELS}. Ask for fewer variables."
        )
    names += [""] * is_compared
    made = []
    for (variable, _), entries in found.items():
        own, inside = [row for row, _ in entries], [path for _, path in entries]
        panel = _panel(report, variable, names, own, inside, kind, stacked is not None)
        is_share = report.wide and report.wide.kinds[variable or ""] in _PERCENTS
        made.append(replace(panel, kind=kind, percent=bool(is_share) if report.wide else percent))
    return made


def _inner(row: dict[str, Any]) -> str | None:
    """The column in which a domain's rows differ, if a panel can hold several of them."""
    if row["statistic"] == "quantile":
        return "q" if "q" in row else None
    if row["statistic"] == "contrast" and "label" in row:  # From `compare` or `trend`.
        return next((name for name in ("level", "term", "q") if row.get(name) is not None), None)
    return {"proportion": "level", "contrast": "variable"}.get(row["statistic"])


def _panel(
    report: Report,
    variable: str | None,
    names: list[str],
    rows: Sequence[dict[str, Any]],
    values: Sequence[list[_Value]],
    kind: str,
    is_stacked: bool,
) -> Panel:
    statistic, inner = rows[0]["statistic"], _inner(rows[0])
    heading = label(variable) if report.named and variable else title(report, statistic, variable)
    if statistic == "quantile" and inner and len({row["q"] for row in rows}) == 1:
        values = [own[:-1] for own in values]
        if not report.named:
            q = rows[0]["q"]
            heading = f"{'Median' if q == 0.5 else f'{label(q)} quantile'} of {label(variable)}"
    elif inner == "q":
        values = [[*own[:-1], (f"q = {own[-1][0]}", own[-1][1])] for own in values]
        names = [*names, ""]
    elif inner:
        names = [*names, "" if report.wide or variable is None else label(variable)]
    if report.wide and variable is not None:
        # The axis already has the percent signs.
        unit = UNITS.get(report.wide.kinds[variable], "").removeprefix("% ")
        if report.wide.row_percents and report.wide.kinds[variable] in PERCENTS:
            unit = "row percents"
        heading = label(report.wide.titles.get(variable, variable)) + f", {unit}" * bool(unit)

    paths = [tuple(own) for own in values]
    found = [mark_of(report, row) for row in rows]
    no_effect = int(report.interval == "log") if statistic == "contrast" else None
    if kind == "line":
        panel = _across(report, names, rows, paths, found, is_stacked)
        return replace(panel, title=heading, no_effect=no_effect)
    if is_stacked:
        # A query's rows come in any order, but a group's must be neighbours to share a line.
        places = {start: i for i, start in enumerate(dict.fromkeys(p[:2] for p in paths))}
        ordered = sorted(zip(paths, found, strict=True), key=lambda pair: places[pair[0][:2]])
        paths, found = [path for path, _ in ordered], [mark for _, mark in ordered]
    series = [] if is_stacked and len(names) == 2 else _series(paths)
    marks: dict[tuple[_Value, ...], list[Mark]] = defaultdict(list)
    for mark, path in zip(found, paths, strict=True):
        place = series.index(path[-1]) if series else 0
        mark = replace(mark, series=place, subtotal=not path[0][0] if is_stacked else mark.subtotal)
        marks[path[:-1] if series else path].append(mark)
    legend = names[-1] if series else ""
    return Panel(heading, _lines(marks, names), legend, [text for text, _ in series], no_effect)


def _across(
    report: Report,
    names: list[str],
    rows: Sequence[dict[str, Any]],
    paths: Sequence[tuple[_Value, ...]],
    marks: Sequence[Mark],
    is_stacked: bool,
) -> Panel:
    """A panel in which the first `by` column runs across, and the other keys name the lines."""
    first = 2 * is_stacked
    has_by = len(report.keys) > (2 if report.wide else report.subtotals)
    if not has_by or len(names) <= first:
        raise QueryError(
            argument("kind", "line")
            + " draws along the first column of "
            + argument("by")
            + ", such as a year. Give one."
        )
    column = report.keys[0] if report.wide or not is_stacked else None
    others = [i for i in range(is_stacked, len(names)) if i != first]
    series: dict[tuple[_Value, ...], int] = {}
    lines: dict[_Value, Line] = {}
    for row, path, mark in zip(rows, paths, marks, strict=True):
        if path[first][0] in (ALL, MISSING):
            continue  # It has no place on the axis.
        own = (*path[:is_stacked], *(path[i] for i in others))
        position = _position(row[column] if column else None)
        line = lines.setdefault(path[first], Line(path[first][0], [], position=position))
        line.marks.append(replace(mark, series=series.setdefault(own, len(series)), subtotal=False))
    if not lines or len(series) > MOST_SERIES:
        raise QueryError(
            f"The plot would have {counted(len(series), 'line')}, and can show from 1 to "
            f"{MOST_SERIES}. Put the column that runs across first in "
            + argument("by")
            + ", or ask for fewer groups."
        )
    found = list(lines.values())
    if len({line.position for line in found if not math.isnan(line.position)}) < len(found):
        found = [replace(line, position=i) for i, line in enumerate(found)]
    texts = [", ".join(text for text, _ in own[is_stacked:]) for own in series]
    if len(set(texts)) < len(texts) or (is_stacked and any(map(is_code, texts))):
        texts = [" ".join(text for text, _ in own).strip() for own in series]
    legend = ", ".join(filter(None, (names[i] for i in others)))
    found.sort(key=lambda line: line.position)
    return Panel("", found, legend, texts if len(texts) > 1 else [], scale=names[first])


def _position(key: Any) -> float:
    """A number's or a date's place on an axis. Anything else has NaN."""
    if isinstance(key, date):
        return key.toordinal()
    return _number(float(key)) if isinstance(key, int | float | Decimal) else math.nan


def mark_of(report: Report, row: dict[str, Any]) -> Mark:
    """The mark for a row of a result."""
    estimate, low, high = (_number(row[name]) for name in ("estimate", "ci_low", "ci_high"))
    doubtful = math.isnan(low + high)
    subtotal = report.subtotals and bool(row[report.keys[-1]])
    return Mark(estimate, low, high, doubtful, subtotal=subtotal, flag=flag_of(report, row))


def _number(value: float | None) -> float:
    return value if value is not None and math.isfinite(value) else math.nan


def _in_blocks(paths: Sequence[tuple[_Value, ...]]) -> bool:
    """Whether paths that differ only in their last value are adjacent.

    A path is the values that identify a row in its panel. A query's ORDER BY can scatter them.
    """
    runs = [outer for outer, _ in groupby(path[:-1] for path in paths)]
    return len(runs) == len(set(runs))


def _series(paths: Sequence[tuple[_Value, ...]]) -> list[_Value]:
    """The values of the last column, to show as colours. Empty if they need lines of their own."""
    if len(paths[0]) < 2 or not _in_blocks(paths):
        return []
    blocks = [list(block) for _, block in groupby(paths, lambda path: path[:-1])]
    # Take the order from the longest block, which lacks the fewest values.
    found = dict.fromkeys(p[-1] for block in sorted(blocks, key=len, reverse=True) for p in block)
    # Nested columns, like counties in regions, would leave most places on each line empty.
    suit = len(found) <= MOST_SERIES and 2 * len(paths) > len(found) * len(blocks)
    return sorted(found, key=lambda value: value[0] == ALL) if suit else []


def _lines(marks: dict[tuple[_Value, ...], list[Mark]], names: Sequence[str]) -> list[Line]:
    def said(path: tuple[_Value, ...]) -> list[str]:
        # With several columns, a bare "1" is ambiguous, so write "sex = 1".
        return [
            f"{name} = {text}" if name and len(path) > 1 and is_code(text) else text
            for name, (text, _) in zip(names, path, strict=False)
        ]

    paths = list(marks)
    if len(paths[0]) < 2 or not _in_blocks(paths):
        return [Line(", ".join(filter(None, said(path))), marks[path]) for path in paths]
    lines = []
    for _, (first, *rest) in groupby(paths, lambda path: path[:-1]):
        if heading := ", ".join(filter(None, said(first)[:-1])):
            lines.append(Line(heading, []))
        lines += [Line(said(path)[-1], marks[path]) for path in (first, *rest)]
    return lines


def forest(report: Report) -> Panel:
    """A model's forest plot, with a colour for each equation, or a line each if they are many.

    The intercept and thresholds would stretch the scale, so they are drawn only if they are all
    that the model has. Ratios leave out a spline.
    """
    assert report.model
    if report.table.num_rows > MOST_ROWS:
        raise QueryError(
            f"The model has {counted(report.table.num_rows, 'coefficient')}, and a plot can show "
            f"at most {MOST_ROWS}. Ask for fewer terms or domains."
        )
    found, is_log = list(equations(report)), report.model.exponentiated
    splines = [row.label for e in found for row in e.rows if row.is_spline]
    if not all(row.is_baseline for row in found[0].rows):
        found = [
            replace(e, rows=[r for r in e.rows if not (r.is_baseline or r.label in splines)])
            for e in found
        ]
    if not found[0].rows:
        raise QueryError(
            "A spline has no single ratio to plot. Plot its " + argument("curve") + "."
        )
    marks = [mark_of(report, row) for row in records(report.table)]
    if is_log:
        marks = list(map(positive, marks))
    names = [", ".join(filter(None, [e.domain, e.outcome])) for e in found]
    is_many = len(found) > MOST_SERIES
    return Panel(
        model_title(report),
        _line_for_each(found, names, marks) if is_many else _colour_for_each(found, marks),
        legend="",
        series=[] if is_many or not names[0] else names,
        no_effect=1 if is_log else 0,
        is_log=is_log,
        scale=scale_name(report).capitalize() + " (log scale)" * is_log,
    )


def positive(mark: Mark) -> Mark:
    """The mark with NaN for any ratio that has been rounded to 0, which a log axis can't show."""
    estimate, low, high = (v if v > 0 else math.nan for v in (mark.estimate, mark.low, mark.high))
    doubtful = mark.doubtful or math.isnan(low + high)
    return replace(mark, estimate=estimate, low=low, high=high, doubtful=doubtful)


def _colour_for_each(found: Sequence[Equation], marks: Sequence[Mark]) -> list[Line]:
    lines = []
    for rows in zip(*(equation.rows for equation in found), strict=True):
        first = rows[0]
        own = [replace(marks[r.row], series=n) for n, r in enumerate(rows) if r.row is not None]
        is_reference = not own and not first.is_heading
        text = worded(first.label, " × ") + f" ({REFERENCE})" * is_reference
        lines.append(Line(text, own, is_term=not first.depth, is_reference=is_reference))
    return lines


def _line_for_each(
    found: Sequence[Equation], names: Sequence[str], marks: Sequence[Mark]
) -> list[Line]:
    """A heading for each coefficient, with every equation's estimate of it below."""
    lines: list[Line] = []
    term = against = ""
    for place, first in enumerate(found[0].rows):
        if first.is_heading:
            references = {_against(equation.rows[place + 1 :]) for equation in found} - {""}
            term, against = first.label, references.pop() if len(references) == 1 else ""
        elif any(equation.rows[place].row is not None for equation in found):
            lines.append(
                Line(f"{term}: {first.label}{against}" if first.depth else first.label, [])
            )
            own = zip(names, (equation.rows[place].row for equation in found), strict=True)
            lines += [Line(name, [marks[row]]) for name, row in own if row is not None]
    return lines


def _against(rows: Sequence[TermRow]) -> str:
    """Text such as " vs a", if the levels that `rows` start with include a reference."""
    for row in rows:
        if row.is_reference or not row.depth:
            return f" vs {row.label}" * row.is_reference
    return ""
