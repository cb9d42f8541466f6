"""Choose the heading, columns, rounding and notes of a printed model."""

from itertools import islice

from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import counted
from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable
from sqlsurvey.report.digits import decimals
from sqlsurvey.report.display import (
    INDENT,
    Display,
    PrintedColumn,
    constants,
    flags_of,
    for_print,
    limits,
    marked_figures,
    marks_and_notes,
)
from sqlsurvey.report.paper import REFERENCE, paper_remarks, paper_rows, paper_title

_FIGURES = ("estimate", "se", "ci_low", "ci_high", "t", "p")


def display_model(report: Report, max_rows: int | None) -> Display:
    """Prepare a model for printing. A long one keeps its first rows, which have their headings."""
    report = for_print(report)
    rows = list(islice(paper_rows(report), max_rows))
    while rows and rows[-1].is_heading:
        rows.pop()
    shown = report.table[: sum(row.row is not None for row in rows)]
    data = {name: python_values(shown[name]) for name in shown.column_names}
    places, df = decimals(data), constants(report.table).get("df")

    def column(name: str, cells: list[str], figure: bool = True) -> PrintedColumn:
        spare = [REFERENCE * (row.is_reference and name == "estimate") for row in rows]
        pairs = zip(rows, spare, strict=True)
        return PrintedColumn(name, [s if r.row is None else cells[r.row] for r, s in pairs], figure)

    columns = [PrintedColumn("term", [INDENT * r.depth + r.label for r in rows], figure=False)]
    for name in (*_FIGURES, *["df"] * (df is None)):
        columns.append(
            column(name, marked_figures(name, data[name], places, flags_of(report, data)))
        )
    marks, notes = marks_and_notes(report, data)
    if any(marks):
        columns.append(column("note", marks, figure=False))

    heading = [*map(printable, [paper_title(report), *report.heading]), *paper_remarks(report)]
    omitted = report.table.num_rows - shown.num_rows
    return Display(
        [*heading, limits(report, df)],
        columns,
        len(rows) if omitted else None,
        f"... {counted(omitted, 'more coefficient')} ...",
        notes,
        spanning=frozenset(number for number, row in enumerate(rows) if row.is_heading),
    )
