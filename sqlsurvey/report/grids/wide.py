"""The grid of a `Table`: variables one way, and groups the other."""

import re
from collections import defaultdict
from collections.abc import Sequence
from statistics import median_low
from typing import Any

from sqlsurvey.basics.matching import records
from sqlsurvey.report.base import Report
from sqlsurvey.report.digits import significant_places
from sqlsurvey.report.grids.footnotes import Footnotes
from sqlsurvey.report.grids.grid import Cell, Grid, Label, Numeral, Path, arranged
from sqlsurvey.report.grids.style import UNWEIGHTED, Scale, Style, cell, figure_name
from sqlsurvey.report.labels import MISSING, TOTAL, grouped_by, joined, label

_Row = dict[str, Any]
_BLANK = Label("")
_P = Label("p", "test")
_N = Label(UNWEIGHTED, "n")
_CODE = re.compile(r"[-\d.]+|true|false")
_SPREADS = {"mean": ("std",), "median": ("q1", "q3")}
_UNITS = {
    "mean": ("mean", " (SD)"),
    "median": ("median", " (Q1, Q3)"),
    "total": ("total", ""),
    "geometric_mean": ("geometric mean", ""),
    "gini": ("Gini coefficient", ""),
    "poverty": ("% in poverty", ""),
    "share_ratio": ("quintile share ratio", ""),
}


def wide_grid(report: Report, style: Style) -> Grid:
    """Lay out a report that has a `TableLayout` and no suppressed figures."""
    return _Wide(report, style).grid()


class _Wide:
    """Builds a `Table`'s grid, in which a group's path and a variable's path locate each cell.

    A group's path is its `by` values, its breakdown and its label. A variable's path is its name
    and its level. The path that runs across the page ends with the name of the figure.
    """

    def __init__(self, report: Report, style: Style) -> None:
        assert report.wide
        self.report, self.layout, self.style = report, report.wide, style
        self.rows = records(report.table)
        kinds = set(self.layout.kinds.values())
        # A table with letters, or with tests of more than shares, has no room for limits as well.
        tested = self.layout.letters or (self.layout.tests is not None and kinds != {"share"})
        self.shown = style.figures(report, ["estimate", "spread", *["ci"] * (not tested), "n"])
        self.figures = [name for name in self.shown if name not in ("spread", "n")]
        self.with_spread = {
            row["variable"] for row in self.rows if (row.get("std"), row.get("q1")) != (None, None)
        }
        self.all_percents = kinds <= {"share", "levels", "choices"}
        self.footnotes = Footnotes(report, self.shown)
        self.cells: dict[tuple[Path, Path], Cell] = {}
        self.groups = dict.fromkeys(map(self._group, self.rows))
        self.variables: dict[Path, None] = {}

    def grid(self) -> Grid:
        by_variable: dict[str, list[_Row]] = {name: [] for name in self.layout.kinds}
        for row in self.rows:
            by_variable[row["variable"]].append(row)
        sizes = {
            name: {self._group(row): row["n"] for row in rows} for name, rows in by_variable.items()
        }
        common = self._common_size(sizes) if "n" in self.shown else None
        if common and not self.style.transpose:
            self._add_sizes((_BLANK, _N), common)
        for name, rows in by_variable.items():
            self._add_estimates(name, rows)
            if "n" in self.shown and sizes[name] != common:
                self._add_sizes((self._variable(name), _N), sizes[name])
        if common and self.style.transpose:
            self._add_sizes((_BLANK, _N), common)
        if self.layout.tests is not None:
            self._add_tests(records(self.layout.tests))

        down, across = list(self.variables), list(self.groups)
        if self.style.transpose:
            down, across = across, down
        used: dict[Path, dict[Path, None]] = defaultdict(dict)
        for _, path in self.cells:
            used[path[:-1]][path] = None
        across = [path for start in across for path in sorted(used[start], key=self._order)]
        notes = self.footnotes.for_document(self.cells.values(), self._remarks())
        title = self.style.title_or(self._title())
        return Grid(title, "Characteristic", *arranged(down, across, self.cells), notes)

    def _order(self, path: Path) -> int:
        return self.figures.index(str(path[-1].key)) if path[-1].key else 0

    def _named(self, name: str) -> str:
        return label(self.layout.titles.get(name, name))

    def _outer(self, row: _Row) -> Path:
        """The path of a row's `by` values."""
        labels = []
        for name in self.report.keys[:-2]:
            text = MISSING if row[name] is None else label(row[name])
            unclear = row[name] is None or _CODE.fullmatch(text)
            said = f"{self._named(name)}: {text}" if unclear else text
            labels.append(Label(said, repr(row[name])))
        return tuple(labels)

    def _group(self, row: _Row) -> Path:
        breakdown, group = (row[name] for name in self.report.keys[-2:])
        if group is None:
            return (*self._outer(row), _BLANK, Label(TOTAL, is_heading=True))
        letter = self.layout.group_letters.get((breakdown, group))
        text = f"{label(group)} ({letter})" if letter else label(group)
        return (*self._outer(row), Label(self._named(breakdown), breakdown), Label(text, group))

    def _unit(self, variable: str) -> str:
        name, spread = _UNITS.get(self.layout.kinds[variable], ("%", ""))
        return name + spread * ("spread" in self.shown and variable in self.with_spread)

    def _variable(self, name: str) -> Label:
        """A variable's label, with its unit unless a column's heading gives that."""
        headed = self.style.transpose or (self.all_percents and len(self.figures) > 1)
        unit = "" if headed or not self.figures else f", {self._unit(name)}"
        return Label(self._named(name) + unit, name, is_heading=True)

    def _figure(self, name: str, variable: str) -> Label:
        if name != "estimate":
            return Label(figure_name(self.report, name), name)
        if self.style.transpose:
            unit = self._unit(variable)
            return Label(unit[0].upper() + unit[1:], name)
        text = "%" if self.all_percents else "Estimate"
        return Label(text if len(self.figures) > 1 else "", name)

    def _put(self, variable: Path, group: Path, figure: Label, made: Cell) -> None:
        down, across = (group, variable) if self.style.transpose else (variable, group)
        self.cells[down, (*across, figure)] = made

    def _add_estimates(self, name: str, rows: Sequence[_Row]) -> None:
        kind, heading = self.layout.kinds[name], self._variable(name)
        scale = _scale(kind, rows, "se" in self.shown)
        for row in rows if self.figures else ():
            level = (
                Label(label(row["level"]), row["level"])
                if kind in ("levels", "choices")
                else _BLANK
            )
            path, group = (heading, level), self._group(row)
            self.variables[path] = None
            for figure in self.figures:
                made = cell(self.report, row, figure, scale)
                if figure == "estimate" and "spread" in self.shown:
                    spread = scale.bracketed(*(row[n] for n in _SPREADS.get(kind, ())))
                    made = Cell(made.figures + spread)
                if figure == self.figures[0]:
                    letters = row["letters"] if self.layout.letters else None
                    made = self.footnotes.marked(made, row, letters or "")
                self._put(path, group, self._figure(figure, name), made)

    def _common_size(self, sizes: dict[str, dict[Path, int]]) -> dict[Path, int] | None:
        """The largest n of each group, to show once, unless only one of many variables has it."""
        largest = max(sizes.values(), key=lambda own: sum(own.values()))
        return largest if list(sizes.values()).count(largest) >= min(2, len(sizes)) else None

    def _add_sizes(self, path: Path, sizes: dict[Path, int]) -> None:
        figure = _BLANK
        if self.style.transpose:
            path, figure = (path[0], Label("", "n")), Label(UNWEIGHTED)
        elif self.figures:
            figure = self._figure(self.figures[0], "")
        self.variables[path] = None
        for group, n in sizes.items():
            self._put(path, group, figure, Cell((Numeral(n),), is_flush=True))

    def _add_tests(self, tests: Sequence[_Row]) -> None:
        """Give each breakdown a last column or row, with a p-value where each variable starts."""
        starts = {path[0].key: path for path in reversed(self.variables)}
        tested = set()
        for test in tests:
            name, breakdown = test["variable"], test[self.report.keys[-2]]
            if name not in starts or not self.figures:
                continue
            group = (*self._outer(test), Label(self._named(breakdown), breakdown), _P)
            tested.add(group)
            made = Cell((Numeral(test["p"], 3, is_p=True),))
            if self.style.transpose:
                self._put(starts[name], group, self._figure(self.figures[0], name), made)
            else:
                has_levels = self.layout.kinds[name] == "levels"
                self._put(starts[name][: 1 if has_levels else 2], group, _BLANK, made)
        blocks = defaultdict(list)
        for group in self.groups:
            blocks[group[:-1]].append(group)
        self.groups = dict.fromkeys(
            group for outer, own in blocks.items() for group in (*own, *({(*outer, _P)} & tested))
        )

    def _title(self) -> str:
        names = [self._named(name) for name in self.layout.kinds]
        return (joined(names) if len(names) <= 2 else "Characteristics") + grouped_by(self.report)

    def _remarks(self) -> list[str]:
        remarks = ["Estimates are weighted; n is the unweighted number of valid responses"]
        if "n" not in self.shown:
            remarks = ["Estimates are weighted"]
        if self.layout.tests is not None:
            remarks.append(f"p: {self.layout.names_of_tests}")
        if self.layout.letters:
            remarks.append(
                "Letters name the groups of the same breakdown that a figure is significantly "
                f"above (p < {self.layout.letters:g})"
            )
        return remarks


def _scale(kind: str, rows: Sequence[_Row], with_se: bool) -> Scale:
    """Percents get one decimal. The rest get three digits, or more if the se calls for it."""
    if kind in ("share", "levels", "choices", "poverty"):
        return Scale(1, percent=True)
    values = [
        row[name] for row in rows for name in ("estimate", *_SPREADS.get(kind, ())) if row[name]
    ]
    if kind == "median" and not with_se and all(value % 1 == 0 for value in values):
        return Scale(0)

    def typical(name: str, digits: int) -> int:
        known = [abs(row[name]) for row in rows if row[name]]
        return significant_places(median_low(known), digits) if known else 0

    own = typical("estimate", 3)
    # A constant's standard error is rounding error, and would call for endless places.
    return Scale(max(0, own, min(typical("se", 1 + with_se), own + 3)))
