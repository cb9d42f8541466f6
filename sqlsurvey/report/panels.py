"""Arrange a report's rows into the panels, lines and marks that `plot` draws."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from sqlsurvey.basics.matching import records
from sqlsurvey.errors import QueryError, counted
from sqlsurvey.report.base import Report
from sqlsurvey.report.display import ALL, key_labels, label, title

MOST_ROWS = 400
MOST_PANELS = 12
MOST_SERIES = 6
"""More colours than this can't be told apart, so further values get lines of their own."""

_CODE = re.compile(r"[-\d.]+|true|false")
_Value = tuple[str, str]
"""A value's label and its `repr`, which keeps different values with the same label apart."""


@dataclass(frozen=True)
class Mark:
    """One estimate. NaN stands for null."""

    estimate: float
    low: float
    high: float
    doubtful: bool
    """Whether a limit is unknown, or the limits mean little."""
    series: int = 0
    subtotal: bool = False


@dataclass(frozen=True)
class Line:
    """A label and the marks beside it."""

    label: str
    marks: list[Mark]
    is_term: bool = False
    """True for a model's term, which stands out from levels even if it has marks."""
    is_reference: bool = False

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


def panels(report: Report) -> list[Panel]:
    """One panel for each variable and statistic, except that all contrasts share one."""
    if not report.table.num_rows:
        raise QueryError("The result has no rows, so there is nothing to plot.")
    if report.table.num_rows > MOST_ROWS:
        raise QueryError(
            f"The result has {counted(report.table.num_rows, 'row')}, and a plot can show at most "
            f"{MOST_ROWS}. Ask for fewer groups, with where or with a query's HAVING or LIMIT."
        )
    keys = key_labels(report, report.table)
    found: dict[tuple[str | None, str], list[tuple[dict[str, Any], list[_Value]]]] = {}
    for number, row in enumerate(records(report.table)):
        values = [(labels[number], repr(row[name])) for name, labels in keys.items()]
        variable = None if row["statistic"] == "contrast" else row["variable"]
        if inner := _inner(row):
            values.append((label(row[inner]), repr(row[inner])))
        found.setdefault((variable, row["statistic"]), []).append((row, values))
    if len(found) > MOST_PANELS:
        raise QueryError(
            f"The result needs {len(found)} panels, one for each variable and statistic, and a "
            f"plot can show at most {MOST_PANELS}. Ask for fewer variables."
        )
    return [
        _panel(report, variable, list(map(label, keys)), *zip(*entries, strict=True))
        for (variable, _), entries in found.items()
    ]


def _inner(row: dict[str, Any]) -> str | None:
    """The column in which a domain's rows differ, if a panel can hold several of them."""
    return {"proportion": "level", "quantile": "q", "contrast": "variable"}.get(row["statistic"])


def _panel(
    report: Report,
    variable: str | None,
    names: list[str],
    rows: Sequence[dict[str, Any]],
    values: Sequence[list[_Value]],
) -> Panel:
    statistic, inner = rows[0]["statistic"], _inner(rows[0])
    heading = label(variable) if report.named and variable else title(report, statistic, variable)
    if inner == "q" and len({row["q"] for row in rows}) == 1:
        values = [own[:-1] for own in values]
        if not report.named:
            q = rows[0]["q"]
            heading = f"{'Median' if q == 0.5 else f'{label(q)} quantile'} of {label(variable)}"
    elif inner == "q":
        values = [[*own[:-1], (f"q = {own[-1][0]}", own[-1][1])] for own in values]
        names = [*names, ""]
    elif inner:
        names = [*names, label(variable)]

    paths = [tuple(own) for own in values]
    series = _series(paths)
    marks: dict[tuple[_Value, ...], list[Mark]] = defaultdict(list)
    for row, path in zip(rows, paths, strict=True):
        subtotal = report.subtotals and bool(row["grouping"])
        place = series.index(path[-1]) if series else 0
        mark = replace(mark_of(row), series=place, subtotal=subtotal)
        marks[path[:-1] if series else path].append(mark)
    legend = names[-1] if series else ""
    no_effect = 0 if statistic == "contrast" else None
    return Panel(heading, _lines(marks, names), legend, [text for text, _ in series], no_effect)


def mark_of(row: dict[str, Any]) -> Mark:
    """The mark for a row of a result."""
    estimate, low, high = (_number(row[name]) for name in ("estimate", "ci_low", "ci_high"))
    doubtful = math.isnan(low + high) or "means little" in (row["note"] or "")
    return Mark(estimate, low, high, doubtful)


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
            f"{name} = {text}" if len(path) > 1 and _CODE.fullmatch(text) else text
            for name, (text, _) in zip(names, path, strict=False)
        ]

    paths = list(marks)
    if len(paths[0]) < 2 or not _in_blocks(paths):
        return [Line(", ".join(said(path)), marks[path]) for path in paths]
    lines = []
    for _, (first, *rest) in groupby(paths, lambda path: path[:-1]):
        lines.append(Line(", ".join(said(first)[:-1]), []))
        lines += [Line(said(path)[-1], marks[path]) for path in (first, *rest)]
    return lines
