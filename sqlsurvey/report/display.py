"""Choose the heading, columns, rounding and notes of a printed report.

`text` and `notebook` lay out the result, for a terminal and as HTML.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import SHOWN, counted
from sqlsurvey.report.base import Report, spelled
from sqlsurvey.report.characters import printable, printable_lines
from sqlsurvey.report.digits import decimals, figures
from sqlsurvey.report.suppression import HIDDEN, MARKS, flag_notes, without_suppressed

MAX_ROWS = 60
MISSING = "(missing)"
ALL = "(all)"
INDENT = "  "
"""What a label starts with, once for each heading that it lies under."""

_LABELS = ("variable", "statistic", "level", "q")
_SHOWN_IF_EMPTY = ("estimate", "se")
_LONGEST_LABEL = 300
_STATISTICS = {
    "std": "Standard deviation",
    "geometric_mean": "Geometric mean",
    "gini": "Gini coefficient",
    "poverty": "Poverty measure",
    "share_ratio": "Share ratio",
}
"""The titles that are not just the statistic's name with a capital letter."""
_INTERVALS = {"logit": "logit", "log": "log", "cases": "log", "fisher": "Fisher's z"}
"""How headings name the intervals. Any other is a person's name, and gets capitals."""


@dataclass(frozen=True)
class PrintedColumn:
    """A column's name and cells, as printable text."""

    name: str
    cells: list[str]
    figure: bool

    def __post_init__(self) -> None:
        # A print spells a label's line breaks out, so that each row stays on one line.
        object.__setattr__(self, "name", printable(self.name))
        object.__setattr__(self, "cells", [printable(cell) for cell in self.cells])


@dataclass(frozen=True)
class Display:
    """The parts of a shown report, from top to bottom, as printable text."""

    heading: list[str]
    columns: list[PrintedColumn]
    """Labels first, then figures, then the marks of any notes."""
    gap: int | None
    """How many rows are shown before the omitted ones, or None if every row is shown."""
    elision: str
    """The line that stands in for the omitted rows."""
    notes: list[tuple[str, str]]
    """Each note's mark and text."""
    spanning: frozenset[int] = frozenset()
    """The rows that are only a heading, in the first column, which may run across the others."""


def display(report: Report, max_rows: int | None) -> Display:
    """Prepare a report for printing.

    A table longer than `max_rows` keeps its first and last rows. Figures are rounded, and a value
    that every row shares moves from its column to the heading.
    """
    report = for_print(report)
    table = shown = report.table
    gap = None
    if max_rows is not None and table.num_rows > max_rows:
        gap = (max_rows + 1) // 2
        shown = pa.concat_tables([table[:gap], table[table.num_rows - (max_rows - gap) :]])
    data = {name: python_values(shown[name]) for name in shown.column_names}
    lifted = constants(table)
    places = decimals(data)

    keys = key_labels(report, shown)
    columns = [PrintedColumn(label(name), labels, figure=False) for name, labels in keys.items()]
    unsaid = {*lifted, *report.keys, "note", "flag", *["statistic"] * report.named}
    flags = flags_of(report, data)
    for name, column in data.items():
        if name in unsaid:
            continue
        if name in _LABELS or not _numeric(table[name].type):
            labels = ["" if value is None else label(value) for value in column]
            columns.append(PrintedColumn(label(name), labels, figure=False))
        elif name in _SHOWN_IF_EMPTY or table[name].null_count < table.num_rows:
            texts = marked_figures(name, column, places, flags)
            columns.append(PrintedColumn(name, texts, figure=True))
    marks, notes = marks_and_notes(report, data)
    if any(marks):
        columns.append(PrintedColumn("note", marks, figure=False))

    name = title(report, lifted.get("statistic"), lifted.get("variable"))
    heading = [*map(printable, [name, *report.heading]), *_shared(report, lifted)]
    elision = f"... {counted(table.num_rows - shown.num_rows, 'more row')} ..."
    if not table.num_rows:
        notes.append(("Note:", "There are no rows."))
    return Display([line for line in heading if line], columns, gap, elision, notes)


def for_print(report: Report) -> Report:
    """The report without suppressed figures, but with the notes that tell the analyst why."""
    hidden = without_suppressed(report)
    place = report.table.column_names.index("note")
    return replace(hidden, table=hidden.table.set_column(place, "note", report.table["note"]))


def flags_of(report: Report, data: dict[str, list[Any]]) -> list[str | None]:
    """The flag of each shown row, given the rows' columns."""
    has_flags = "flag" in data and "flag" not in report.keys
    return data["flag"] if has_flags else [None] * len(data["note"])


def marked_figures(
    name: str, column: list[Any], places: list[int], flags: list[str | None]
) -> list[str]:
    """A column's figures, with a flag's mark for each that is hidden."""
    return [
        MARKS[flag] if flag in HIDDEN and value is None else text
        for text, value, flag in zip(figures(name, column, places), column, flags, strict=True)
    ]


def marks_and_notes(
    report: Report, data: dict[str, list[Any]]
) -> tuple[list[str], list[tuple[str, str]]]:
    """Each shown row's marks for its flag and its notes, and the footnotes to those."""
    marks, notes = _footnotes(report.table["note"], data["note"])
    signs = [MARKS[flag] if flag else "" for flag in flags_of(report, data)]
    notes += [(mark, printable(note)) for mark, note in flag_notes(report)]
    return [sign + own for sign, own in zip(signs, marks, strict=True)], notes


def _numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind))


def key_labels(report: Report, rows: pa.Table) -> dict[str, list[str]]:
    """The labels of each `by` column, for `rows` taken from the report's table.

    A column that a subtotal sums over reads "(all)", so the `grouping` mask itself is left out.
    """
    names = report.keys[:-1] if report.subtotals else report.keys
    masks = rows[report.keys[-1]].to_pylist() if report.subtotals else [0] * rows.num_rows
    return {
        name: [
            ALL if mask >> (len(names) - 1 - place) & 1 else MISSING if v is None else label(v)
            for v, mask in zip(python_values(rows[name]), masks, strict=True)
        ]
        for place, name in enumerate(names)
    }


def label(value: Any) -> str:
    """A value as printable text with its line breaks, shortened if it is very long."""
    text = spelled(value)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}...{text[-_LONGEST_LABEL // 2 :]}"
    # Quote text that could be misread: "", "a " with its space, or "(all)" as a value in the data.
    plain = text not in ("", ALL, MISSING) and text == text.strip(" \r\n")
    return printable_lines(text if plain else f'"{text}"')


def constants(table: pa.Table) -> dict[str, Any]:
    """The columns that can move to the heading because all rows agree, and their values."""
    names = ["variable", "statistic", "df"] + (["n", "weighted_n"] if table.num_rows > 1 else [])
    return {
        name: table[name][0].as_py()
        for name in names
        if table.num_rows
        and not table[name].null_count
        and pc.all(pc.equal(table[name], table[name][0])).as_py()
    }


def title(report: Report, statistic: str | None, variable: str | None) -> str:
    """A title such as "Mean of income". `statistic` or `variable` is None where rows differ."""
    if statistic == "count" and variable == "count(*)":
        return "Population count"
    if statistic == "contrast" and variable is not None:
        return f"Contrast: {label(variable)}"
    if statistic in (None, "expression") or (report.named and variable is not None):
        return "Estimates" if variable is None else f"Estimates of {label(variable)}"
    name = _STATISTICS.get(str(statistic), label(statistic).capitalize())
    return f"{name}s" if variable is None else f"{name} of {label(variable)}"


def limits(report: Report, df: float | None) -> str:
    """The heading's line about the confidence limits. `df` is None where rows differ in it."""
    parts = [f"Limits: {report.confidence * 100:.10g}% confidence"]
    if report.interval != "wald":
        parts.append(_INTERVALS.get(report.interval, report.interval.title()))
    if df == math.inf:
        parts.append("normal distribution")
    elif df is not None:
        [said] = figures("df", [df], [])
        parts.append(f"{said} degree{'' if said == '1' else 's'} of freedom")
    return ", ".join(parts)


def _shared(report: Report, lifted: dict[str, Any]) -> list[str]:
    counts = ", ".join(
        f"{name} = {figures(name, [lifted[name]], [])[0]}"
        for name in ("n", "weighted_n")
        if name in lifted
    )
    return [limits(report, lifted.get("df")), counts and f"In every row: {counts}"]


def _footnotes(
    column: pa.ChunkedArray, shown: list[str | None]
) -> tuple[list[str], list[tuple[str, str]]]:
    """Each shown row's footnote marks, such as "[1,2]", and the footnotes.

    `column` has the notes of all rows. A note that every row has needs no mark, and the notes of
    omitted rows are listed last.
    """
    distinct = [_split(cell) for cell in pc.unique(column).to_pylist()]
    every = dict.fromkeys(note for cell in distinct for note in cell)
    general = [note for note in every if all(note in cell for cell in distinct)]
    numbers: dict[str, int] = {}
    marks = []
    for cell in shown:
        own = {numbers.setdefault(n, len(numbers) + 1) for n in _split(cell) if n not in general}
        marks.append(f"[{','.join(map(str, sorted(own)))}]" if own else "")
    unseen = [note for note in every if note not in numbers and note not in general]
    if len(unseen) > SHOWN:
        unseen[SHOWN:] = [counted(len(unseen) - SHOWN, "more note")]
    notes = [
        *(("Note:", note) for note in general),
        *((f"[{number}]", note) for note, number in numbers.items()),
        *(("In rows not shown:", note) for note in unseen),
    ]
    return marks, [(mark, printable(note)) for mark, note in notes]


def _split(cell: str | None) -> list[str]:
    return cell.split("; ") if cell else []
