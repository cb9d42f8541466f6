"""Decide what a reader sees of a report. The terminal and the notebook only lay it out."""

import math
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import SHOWN, counted
from sqlsurvey.report.base import Report, spelled
from sqlsurvey.report.characters import printable
from sqlsurvey.report.digits import decimals, figures

MAX_ROWS = 60
MISSING = "(missing)"
ALL = "(all)"

_LABELS = ("variable", "statistic", "level", "q")
_SHOWN_IF_EMPTY = ("estimate", "se")
_LONGEST_LABEL = 300


@dataclass(frozen=True)
class Column:
    """A column's name and cells, as printable text."""

    name: str
    cells: list[str]
    figure: bool


@dataclass(frozen=True)
class Display:
    """The parts of a shown report, from top to bottom, as printable text."""

    heading: list[str]
    columns: list[Column]
    """Labels first, then figures, then the marks of any notes."""
    gap: int | None
    """How many rows come before those that are left out, if any are."""
    elision: str
    notes: list[tuple[str, str]]
    """Each note's mark and text."""


def display(report: Report, max_rows: int | None) -> Display:
    """Round the first and last rows, and move what all rows share out of the table."""
    table = shown = report.table
    gap = None
    if max_rows is not None and table.num_rows > max_rows:
        gap = (max_rows + 1) // 2
        shown = pa.concat_tables([table[:gap], table[table.num_rows - (max_rows - gap) :]])
    data = {name: python_values(shown[name]) for name in shown.column_names}
    lifted = constants(table)
    groups = list(zip(data["variable"], data["statistic"], strict=True))
    places = decimals(data["estimate"], data["se"], groups)

    keys = key_labels(report, shown)
    columns = [Column(label(name), labels, figure=False) for name, labels in keys.items()]
    unsaid = {*lifted, *report.keys, "note", *["statistic"] * report.named}
    for name, column in data.items():
        if name in unsaid:
            continue
        if name in _LABELS or not _numeric(table[name].type):
            labels = ["" if value is None else label(value) for value in column]
            columns.append(Column(label(name), labels, figure=False))
        elif name in _SHOWN_IF_EMPTY or table[name].null_count < table.num_rows:
            columns.append(Column(name, figures(name, column, places), figure=True))
    marks, notes = _notes(table["note"], data["note"])
    if any(marks):
        columns.append(Column("note", marks, figure=False))

    name = title(report, lifted.get("statistic"), lifted.get("variable"))
    heading = [name, *map(printable, report.heading), *_shared(report, lifted)]
    elision = f"... {counted(table.num_rows - shown.num_rows, 'more row')} ..."
    if not table.num_rows:
        notes.append(("Note:", "There are no rows."))
    return Display([line for line in heading if line], columns, gap, elision, notes)


def _numeric(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind))


def key_labels(report: Report, rows: pa.Table) -> dict[str, list[str]]:
    """Each key's labels in some of a report's rows. They say what the mask of subtotals does."""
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
    """A value as a reader sees it."""
    text = spelled(value)
    if len(text) > _LONGEST_LABEL:
        text = f"{text[: _LONGEST_LABEL // 2]}...{text[-_LONGEST_LABEL // 2 :]}"
    # Quotes tell "" from a blank cell, "a " from "a", and a user's "(all)" from ours.
    plain = text not in ("", ALL, MISSING) and text == text.strip(" ")
    return printable(text if plain else f'"{text}"')


def constants(table: pa.Table) -> dict[str, Any]:
    """The columns that are better said once, with their one value."""
    names = ["variable", "statistic", "df"] + (["n", "weighted_n"] if table.num_rows > 1 else [])
    return {
        name: table[name][0].as_py()
        for name in names
        if table.num_rows
        and not table[name].null_count
        and pc.all(pc.equal(table[name], table[name][0])).as_py()
    }


def title(report: Report, statistic: str | None, variable: str | None) -> str:
    """What rows are called that share a statistic, a variable, both or neither."""
    if statistic == "count" and variable == "count(*)":
        return "Population count"
    if statistic == "contrast" and variable is not None:
        return f"Contrast: {label(variable)}"
    if statistic in (None, "expression") or (report.named and variable is not None):
        return "Estimates" if variable is None else f"Estimates of {label(variable)}"
    name = label(statistic).capitalize()
    return f"{name}s" if variable is None else f"{name} of {label(variable)}"


def limits(report: Report, df: float | None) -> str:
    """What the limits are, given any degrees of freedom that all rows share."""
    parts = [f"Limits: {report.confidence * 100:.10g}% confidence"]
    if report.interval != "wald":
        parts.append("logit" if report.interval == "logit" else report.interval.title())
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


def _notes(
    column: pa.ChunkedArray, shown: list[str | None]
) -> tuple[list[str], list[tuple[str, str]]]:
    """The shown rows' marks, and each note once. Rows left out still have theirs said."""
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
