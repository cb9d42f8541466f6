"""The grid of a `Table`: variables one way, and groups the other."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median_low
from typing import Any

import pyarrow.compute as pc

from sqlsurvey.basics.matching import records
from sqlsurvey.report.base import PERCENTS, Report
from sqlsurvey.report.digits import significant_places
from sqlsurvey.report.grids.footnotes import Footnotes
from sqlsurvey.report.grids.grid import Cell, Grid, Label, Numeral, Path, arranged
from sqlsurvey.report.grids.style import Scale, Style, cell, figure_name
from sqlsurvey.report.labels import (
    MISSING,
    TOTAL,
    UNITS,
    grouped_by,
    is_code,
    joined,
    label,
    worded,
)
from sqlsurvey.report.suppression import HIDDEN, flag_of

_Row = dict[str, Any]
_Sizes = dict[Path, tuple[int | None, ...]]
_BLANK = Label("")
_SIZES = ("n", "weighted_n")
"""The figures that describe a variable's base, and so are not repeated for each level."""
_TESTS = {"p": Label("p", ("test", "p")), "smd": Label("SMD", ("test", "smd"))}
_SPREADS = {"mean": ("std",), "median": ("q1", "q3")}
_SPREAD_NAMES = {"mean": " (SD)", "median": " (Q1, Q3)"}


def wide_grid(report: Report, style: Style) -> Grid:
    """Lay out a report that has a `TableLayout` and no suppressed figures."""
    return _Wide(report, style).grid()


def each_variable(report: Report) -> Iterator[tuple[str, Report]]:
    """Each variable's title, and a report of that variable alone."""
    layout = report.wide
    assert layout
    for name, kind in layout.kinds.items():
        is_own = pc.field("variable") == name
        tests = None if layout.tests is None else layout.tests.filter(is_own)
        own = replace(layout, kinds={name: kind}, tests=tests)
        title = label(layout.titles.get(name, name))
        yield title, replace(report, table=report.table.filter(is_own), wide=own)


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
        self.sizes = [name for name in self.shown if name in _SIZES]
        self.figures = [name for name in self.shown if name not in ("spread", *_SIZES)]
        self.with_counts = ("n_level", "estimate") in pairwise(self.figures)
        """True if a percent shares its cell with its count, as "n (%)"."""
        if self.with_counts:
            self.figures.remove("n_level")
        self.with_spread = {
            row["variable"] for row in self.rows if (row.get("std"), row.get("q1")) != (None, None)
        }
        self.all_percents = kinds <= set(PERCENTS)
        self.footnotes = Footnotes(report, self.shown)
        self.cells: dict[tuple[Path, Path], Cell] = {}
        self.groups = dict.fromkeys(map(self._group, self.rows))
        self.variables: dict[Path, None] = {}
        self.margins: dict[Path, None] = {}
        """The paths that follow a breakdown's groups: the bases of row percents, and the tests."""

    def grid(self) -> Grid:
        by_variable: dict[str, list[_Row]] = {name: [] for name in self.layout.kinds}
        for row in sorted(self.rows, key=self.layout.is_net):
            by_variable[row["variable"]].append(row)
        sizes = {
            name: {self._group(row): tuple(_whole(row[n]) for n in self.sizes) for row in rows}
            for name, rows in by_variable.items()
            if not self._has_row_percents(name)
        }
        common = self._common_sizes(sizes)
        if common and not self.style.transpose:
            self._add_sizes(None, common)
        for name, rows in by_variable.items():
            self._add_estimates(name, rows)
            if self._has_row_percents(name):
                self._add_sizes_of_rows(name, rows)
            elif sizes[name] != common or self._base(name):
                self._add_sizes(name, sizes[name])
        if common and self.style.transpose:
            self._add_sizes(None, common)
        if self.layout.tests is not None and self.figures:
            self._add_tests(records(self.layout.tests))
        blocks = defaultdict(list)
        for group in (*self.groups, *self.margins):
            blocks[group[:-1]].append(group)

        down, across = list(self.variables), [group for own in blocks.values() for group in own]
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
            unclear = row[name] is None or is_code(text)
            said = f"{self._named(name)}: {worded(text)}" if unclear else text
            labels.append(Label(said, repr(row[name])))
        return tuple(labels)

    def _group(self, row: _Row) -> Path:
        breakdown, group = (row[name] for name in self.report.keys[-2:])
        if group is None:
            return (*self._outer(row), _BLANK, Label(TOTAL, is_heading=True))
        letter = self.layout.group_letters.get((breakdown, group))
        text = worded(label(group), ", ") + f" ({letter})" * bool(letter)
        return (*self._breakdown(row), Label(text, group))

    def _breakdown(self, row: _Row) -> Path:
        name = row[self.report.keys[-2]]
        return (*self._outer(row), Label(self._named(name), name))

    def _has_row_percents(self, variable: str) -> bool:
        return self.layout.row_percents and self.layout.kinds[variable] in PERCENTS

    def _base(self, variable: str) -> str:
        """The name of a question's own base. It is empty if everyone was asked."""
        base = self.layout.bases.get(variable, "true")
        return "" if base.strip().lower() == "true" else self._named(base)

    def _percent(self) -> str:
        unit = "row %" if self.layout.row_percents else "%"
        return f"n ({unit})" if self.with_counts else unit

    def _unit(self, variable: str) -> str:
        kind = self.layout.kinds[variable]
        has_spread = "spread" in self.shown and variable in self.with_spread
        return UNITS.get(kind, self._percent()) + _SPREAD_NAMES.get(kind, "") * has_spread

    def _variable(self, name: str) -> Label:
        """A variable's label, with its unit and its base unless other headings give those."""
        headed = self.style.transpose or (self.all_percents and len(self.figures) > 1)
        text = self._named(name)
        if not headed and "estimate" in self.figures:
            text += f"{'' if text.endswith(('?', ':')) else ','} {self._unit(name)}"
        has_row = self.sizes and not (self.style.transpose or self._has_row_percents(name))
        base = f" (base: {self._base(name)})" if self._base(name) and not has_row else ""
        return Label(text + base, name, is_heading=True)

    def _level(self, row: _Row) -> Label:
        if self.layout.kinds[row["variable"]] not in ("levels", "choices"):
            return _BLANK
        if self.layout.is_net(row):
            return Label(f"Net: {label(row['level'])}", row["level"], is_heading=True)
        return Label(worded(label(row["level"])), row["level"])

    def _figure(self, name: str, variable: str) -> Label:
        if name != "estimate":
            return Label(figure_name(self.report, name), name)
        if not self.style.transpose and len(self.figures) == 1:
            return Label("", name)
        text = self._percent() if self.all_percents else "Estimate"
        text = self._unit(variable) if self.style.transpose else text
        return Label(text if text.startswith("n (") else text[0].upper() + text[1:], name)

    def _put(self, variable: Path, group: Path, figure: Label, made: Cell) -> None:
        down, across = (group, variable) if self.style.transpose else (variable, group)
        self.cells[down, (*across, figure)] = made

    def _add_estimates(self, name: str, rows: Sequence[_Row]) -> None:
        kind, heading = self.layout.kinds[name], self._variable(name)
        scale = _scale(kind, rows, "se" in self.shown)
        scale = replace(scale, places=self.style.places_or(scale.places))
        for row in rows if self.figures else ():
            path, group = (heading, self._level(row)), self._group(row)
            self.variables[path] = None
            for figure in self.figures:
                made = cell(self.report, row, figure, scale)
                if figure == "estimate" and "spread" in self.shown:
                    spread = scale.bracketed(*(row[n] for n in _SPREADS.get(kind, ())))
                    made = Cell(made.figures + spread)
                if figure == "estimate" and self.with_counts and kind in PERCENTS and made.figures:
                    made = Cell((Numeral(row["n_level"]), *scale.bracketed(row["estimate"])))
                if figure == self.figures[0]:
                    letters = row["letters"] if self.layout.letters else None
                    made = self.footnotes.marked(made, row, letters or "")
                self._put(path, group, self._figure(figure, name), made)

    def _common_sizes(self, sizes: dict[str, _Sizes]) -> _Sizes | None:
        """Each group's largest base, to show once, unless only one of many variables has it."""
        each = [own for name, own in sizes.items() if not self._base(name)]
        if not each or self.layout.row_percents:
            return None
        largest = max(each, key=lambda own: sum(n or 0 for both in own.values() for n in both))
        return largest if each.count(largest) >= min(2, len(sizes)) else None

    def _add_sizes(self, variable: str | None, sizes: _Sizes) -> None:
        """Show the sizes of a variable's base, or for None those that variables share."""
        heading = _BLANK if variable is None else self._variable(variable)
        base = "" if variable is None else self._base(variable)
        for place, name in enumerate(self.sizes):
            text = figure_name(self.report, name)
            if self.style.transpose:
                path, figure = (heading, Label("", (name,))), Label(text)
            else:
                text = f"Base: {base} ({text.lower()})" if base else text
                path = (heading, Label(text, (name,)))
                figure = self._figure(self.figures[0], "") if self.figures else _BLANK
            self.variables[path] = None
            for group, own in sizes.items():
                self._put(path, group, figure, Cell((Numeral(own[place]),), is_flush=True))

    def _add_sizes_of_rows(self, variable: str, rows: Sequence[_Row]) -> None:
        """A row percent's base is its level's rows, which a breakdown's groups share."""
        for row in (row for row in rows if row[self.report.keys[-1]] is not None):
            path = (self._variable(variable), self._level(row))
            for name in self.sizes:
                self.variables[path] = None
                margin = Label(figure_name(self.report, name), (name,))
                self._put_in_margin(path, row, margin, Cell((Numeral(row[name]),)))

    def _add_tests(self, tests: Sequence[_Row]) -> None:
        """Put each test beside its choice, or else where its variable starts."""
        starts = {path[0].key: path for path in reversed(self.variables)}
        hidden = {self._family(r) for r in self.rows if flag_of(self.report, r) in HIDDEN}
        for test in (test for test in tests if test["variable"] in starts):
            path, kind = starts[test["variable"]], self.layout.kinds[test["variable"]]
            if kind == "choices":
                path = (path[0], self._level(test))
            elif kind == "levels" and not self.style.transpose:
                path = path[:1]
            for name in (name for name in _TESTS if name in test):
                # A standardised difference and the other group's figure would give a hidden one.
                value = None if name == "smd" and self._family(test) in hidden else test[name]
                made = Cell((Numeral(value, 3, is_p=name == "p"),))
                self._put_in_margin(path, test, _TESTS[name], made)

    def _family(self, row: _Row) -> tuple[Path, str, str | None]:
        """A key that a test shares with each row that the test compares."""
        is_choice = self.layout.kinds[row["variable"]] == "choices"
        return self._breakdown(row), row["variable"], row["level"] if is_choice else None

    def _put_in_margin(self, path: Path, row: _Row, margin: Label, made: Cell) -> None:
        group = (*self._breakdown(row), margin)
        self.margins[group] = None
        is_under_figure = self.style.transpose and self.figures
        figure = self._figure(self.figures[0], row["variable"]) if is_under_figure else _BLANK
        self._put(path, group, figure, made)

    def _title(self) -> str:
        names = [self._named(name) for name in self.layout.kinds]
        return (joined(names) if len(names) <= 2 else "Characteristics") + grouped_by(self.report)

    def _remarks(self) -> list[str]:
        kinds, margins = set(self.layout.kinds.values()), {path[-1] for path in self.margins}
        remarks = ["Estimates are weighted"]
        if self.with_counts and kinds & set(PERCENTS):
            remarks.append("In n (%), the count is unweighted and the percent weighted")
        elif "n" in self.shown:
            remarks[0] += "; n is the unweighted number of valid responses"
        if "estimate" in self.figures and self.layout.row_percents and kinds & set(PERCENTS):
            line = "column" if self.style.transpose else "row"
            remarks.append(f"Percents are of the {line}, and add to 100 over a breakdown's groups")
        elif "estimate" in self.figures and "choices" in kinds:
            remarks.append("Where several answers were allowed, percents may add to more than 100")
        if _TESTS["p"] in margins:
            remarks.append(f"p: {self.layout.names_of_tests}")
        if _TESTS["smd"] in margins:
            counts = Counter(group[:-1] for group in self.groups)
            pairs = ", averaged over pairs of groups" * (max(counts.values()) > 2)
            remarks.append(f"SMD: absolute standardised mean difference{pairs}")
        if self.layout.letters and self.figures:
            remarks.append(
                "Letters name the groups of the same breakdown that a figure is significantly "
                f"above (p < {self.layout.letters:g})"
            )
        return remarks


def _whole(size: float | None) -> int | None:
    return None if size is None else round(size)


def _scale(kind: str, rows: Sequence[_Row], with_se: bool) -> Scale:
    """Percents get one decimal. The rest get three digits, or more if the se calls for it."""
    if kind in (*PERCENTS, "poverty"):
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
