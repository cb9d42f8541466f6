"""The grid that an analyst sees: a row for each estimate or coefficient, with every figure."""

from dataclasses import replace
from itertools import islice
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import counted
from sqlsurvey.report.base import Report, is_numeric
from sqlsurvey.report.characters import printable
from sqlsurvey.report.digits import P_VALUES, column_places, decimals, formatted
from sqlsurvey.report.grids.footnotes import Footnotes
from sqlsurvey.report.grids.grid import Align, Cell, Grid, Narrowing, Numeral, Row, one_heading
from sqlsurvey.report.grids.style import Style
from sqlsurvey.report.labels import constants, key_labels, label, limits, title
from sqlsurvey.report.model_terms import REFERENCE, model_remarks, model_title, term_rows
from sqlsurvey.report.suppression import HIDDEN, MARKS, has_flags, without_suppressed

_LABELS = ("variable", "statistic", "level", "q")
_SHOWN_IF_EMPTY = ("estimate", "se")
_MODEL_FIGURES = ("estimate", "se", "ci_low", "ci_high", "t", "p")
_LIMITS = ("ci_low", "ci_high")
_LESSER = ("deft", "moe", "weighted_n", "cv", "t", "deff", "n_effective", "df")
_NARROWING = Narrowing(tuple((name,) for name in _LESSER), (("n",), ("n_level",), _LIMITS))
_SHAPE_NARROWING = Narrowing((("df",), ("se",), ("p",)), (("n",), ("events",)))
_MODEL_NARROWING = Narrowing((), (("t",), ("df",), _LIMITS))


def analysts_grid(report: Report, style: Style, max_rows: int | None) -> Grid:
    """Lay out estimates or a model, in at most `max_rows` rows."""
    # A suppressed row loses its figures, but keeps the note that tells the analyst why.
    hidden = without_suppressed(report)
    place = report.table.column_names.index("note")
    report = replace(hidden, table=hidden.table.set_column(place, "note", report.table["note"]))
    grid = (_coefficients if report.model else _estimates)(report, max_rows)
    subtitle = [printable(line) for line in grid.subtitle if line]
    return replace(grid, title=style.title_or(grid.title), subtitle=subtitle)


def _estimates(report: Report, max_rows: int | None) -> Grid:
    """A long table keeps its first and last rows. A value that all rows share is said above it."""
    table = shown = report.table
    before_gap = None
    if max_rows is not None and table.num_rows > max_rows:
        before_gap = (max_rows + 1) // 2
        shown = pa.concat_tables([table[:before_gap], table[len(table) - max_rows + before_gap :]])
    same = constants(table)
    columns = _Columns(report, shown)
    for name, labels in key_labels(report, shown).items():
        columns.add_text(label(name), labels)
    if report.levels:
        columns.data["term"] = [report.levels.get(term, term) for term in columns.data["term"]]
    said_elsewhere = {*same, *report.keys, "note", "flag", *["statistic"] * report.named}
    if report.shape:
        said_elsewhere |= _left_out_of_shape(report)
    for name, values in columns.data.items():
        if name in said_elsewhere:
            continue
        if name in _LABELS or not is_numeric(table[name].type):
            columns.add_text(label(name), ["" if v is None else label(v) for v in values])
        elif name in _SHOWN_IF_EMPTY or table[name].null_count < table.num_rows:
            columns.add_figures(name)
    notes = columns.add_notes() if table.num_rows else [("Note:", "There are no rows.")]

    rows = [Row("", 0, columns.row(i)) for i in range(shown.num_rows)]
    if before_gap is not None:
        rows.insert(before_gap, columns.gap(counted(len(table) - len(shown), "more row")))
    sizes = [f"{n} = {formatted(n, same[n])}" for n in ("n", "weighted_n") if n in same]
    sizes = [] if report.shape == "curve" else sizes  # A model's heading has its rows.
    in_every_row = f"In every row: {', '.join(sizes)}" if sizes else ""
    return Grid(
        title(report, same.get("statistic"), same.get("variable")),
        "",
        one_heading(columns.names),
        rows,
        notes,
        subtitle=[*report.heading, limits(report, same.get("df")), in_every_row],
        aligns=columns.aligns,
        narrowing=_SHAPE_NARROWING if report.shape else _NARROWING,
    )


def _left_out_of_shape(report: Report) -> set[str]:
    """The columns that a print of curves or subgroups leaves out."""
    names = {"cv", "moe", "weighted_n", "t", *["n"] * (report.shape == "survival")}
    if report.shape == "subgroups" and len(report.table["term"].unique()) == 1:
        names.add("term")  # The title has it.
    return names


def _coefficients(report: Report, max_rows: int | None) -> Grid:
    """A long model keeps only its first rows, since later ones would lose their headings."""
    terms = list(islice(term_rows(report), max_rows))
    while terms and terms[-1].is_heading:
        terms.pop()
    shown = report.table[: sum(term.row is not None for term in terms)]
    df = constants(report.table).get("df")
    columns = _Columns(report, shown)
    for name in (*_MODEL_FIGURES, *["df"] * (df is None)):
        columns.add_figures(name)
    notes = columns.add_notes()

    rows = []
    for term in terms:
        cells = columns.row(term.row)
        if term.is_reference:
            cells[0] = Cell(words=REFERENCE)
        rows.append(Row(term.label, term.depth, cells, term.is_heading, term.is_heading))
    if omitted := report.table.num_rows - shown.num_rows:
        rows.append(columns.gap(counted(omitted, "more coefficient")))
    if report.model and report.model.exponentiated and report.model.splines:
        notes.append(("Note:", "a spline's rows can't be read as ratios; curve gives those"))
    return Grid(
        model_title(report),
        "term",
        one_heading(columns.names),
        rows,
        notes,
        subtitle=[*report.heading, *model_remarks(report), limits(report, df)],
        aligns=columns.aligns,
        narrowing=_MODEL_NARROWING,
    )


class _Columns:
    """Collects a print's columns from left to right, for the `shown` rows of a report's table."""

    def __init__(self, report: Report, shown: pa.Table) -> None:
        self.data: dict[str, list[Any]] = {n: python_values(shown[n]) for n in shown.column_names}
        self.names: list[str] = []
        self.aligns: list[Align] = []
        self._cells: list[list[Cell]] = []
        self._places = decimals(shown)
        self._flags = self.data["flag"] if has_flags(report) else [None] * shown.num_rows
        self._footnotes = Footnotes(report)

    def add_text(self, name: str, texts: list[str]) -> None:
        self._add(name, "left", [Cell(words=text) for text in texts])

    def add_figures(self, name: str) -> None:
        """Add a numeric column. A hidden figure shows its flag's mark, and a null one a dash."""
        values = self.data[name]
        figures = zip(values, column_places(name, values, self._places), self._flags, strict=True)
        cells = [
            Cell(words=MARKS[flag] if flag in HIDDEN else "-")
            if value is None
            else Cell((Numeral(value, places, is_p=name in P_VALUES),))
            for value, places, flag in figures
        ]
        self._add(name, "right", cells)

    def add_notes(self) -> list[tuple[str, str]]:
        """Add the column of footnote marks, if any row has one, and return the footnotes."""
        marks = list(map(self._footnotes.marks, self._flags, self.data["note"]))
        if any(marks):
            self.add_text("note", marks)
        return self._footnotes.for_print()

    def _add(self, name: str, align: Align, cells: list[Cell]) -> None:
        self.names.append(name)
        self.aligns.append(align)
        self._cells.append(cells)

    def row(self, number: int | None) -> list[Cell]:
        """The cells of one shown row, or for None, empty cells."""
        return [Cell() if number is None else column[number] for column in self._cells]

    def gap(self, omitted: str) -> Row:
        """The row that stands for those left out."""
        return Row(f"... {omitted} ...", 0, self.row(None), runs_across=True)
