"""Take the figures that a reliability rule suppresses out of a report, before anyone sees it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import records
from sqlsurvey.report.base import PERCENTS, Report

MARKS = {"suppress": "*", "caution": "†", "complement": "‡"}
"""The sign of each flag. A "complement" is reliable, but would give a suppressed figure away."""
HIDDEN = ("suppress", "complement")

_COMPLEMENT = "Not shown, because a suppressed figure could be worked out from it."
_NO_FIGURES = {"variable", "statistic", "label", "level", "term", "q", "df", "n", "flag"}
"""The columns that a hidden row keeps, besides its keys."""
_SUMMED = ("weighted_n", "n_level")
"""Columns that all rows lose, since a total less the other groups would give a hidden group."""

_Row = dict[str, Any]


def has_flags(report: Report) -> bool:
    """Whether a rule of reliability gave the column `flag`. A `by` column may have that name."""
    return "flag" in report.table.column_names and "flag" not in report.keys


def flag_of(report: Report, row: _Row) -> str | None:
    """The flag that a rule of reliability gave the row, if any."""
    return None if "flag" in report.keys else row.get("flag")


def without_suppressed(report: Report) -> Report:
    """The report with nulls for the suppressed figures, and for those that would give them away.

    A report that has been through this function is returned as it is.
    """
    table = report.table
    if not has_flags(report):
        return report
    flags = table["flag"].to_pylist()
    if "suppress" not in flags or "complement" in report.flags:
        return report
    rows = records(table)
    hidden = _with_complements(report, rows)
    flags = ["complement" if i in hidden and f != "suppress" else f for i, f in enumerate(flags)]
    changed = {"flag": flags}
    for name in set(table.column_names) - _NO_FIGURES - set(report.keys):
        changed[name] = [
            None if i in hidden or name in _SUMMED else row[name] for i, row in enumerate(rows)
        ]
    if report.shape == "subgroups":  # With the other groups, the test would give a hidden one.
        families = [repr([row[name] for name in report.keys[:-1]]) for row in rows]
        untested = {families[i] for i in hidden}
        changed["p_interaction"] = [
            None if family in untested else row["p_interaction"]
            for family, row in zip(families, rows, strict=True)
        ]
    if report.wide and "letters" in changed:
        changed["letters"] = list(_letters(report, rows, hidden))
    for name, values in changed.items():
        place = table.column_names.index(name)
        table = table.set_column(place, name, pa.array(values, table[name].type))
    return replace(report, table=table, flags={**report.flags, "complement": _COMPLEMENT})


def flag_notes(report: Report) -> list[tuple[str, str]]:
    """The mark and the meaning of each flag that some row has."""
    if not has_flags(report):
        return []
    used = report.table["flag"].unique().to_pylist()
    return [(mark, report.flags.get(flag, flag)) for flag, mark in MARKS.items() if flag in used]


def _with_complements(report: Report, rows: Sequence[_Row]) -> set[int]:
    """The suppressed rows, and enough others that no sum gives one of them away."""
    hidden = {i for i, row in enumerate(rows) if row["flag"] == "suppress"}
    sizes = {i: abs(row["estimate"]) for i, row in enumerate(rows) if row["estimate"] is not None}
    sums = [[i for i in parts if i in sizes] for parts in _sums(report, rows)]
    before = None
    while before != len(hidden):
        before = len(hidden)
        for parts in sums:
            unknown = [i for i in parts if i in hidden]
            shown = [i for i in parts if i not in hidden]
            # If nothing is left over for the hidden parts, each of them is known to be 0.
            if shown and unknown and (len(unknown) == 1 or not any(sizes[i] for i in unknown)):
                hidden.add(min(shown, key=lambda i: (not sizes[i], sizes[i])))
    return hidden | _telling_nets(report, rows, hidden)


def _telling_nets(report: Report, rows: Sequence[_Row], hidden: set[int]) -> set[int]:
    """The nets of each group with a hidden level. A net less its other levels would reveal that."""
    layout = report.wide
    if not layout or not layout.nets or layout.row_percents:
        return set()
    places = [repr([row[name] for name in (*report.keys, "variable")]) for row in rows]
    nets = {i for i, row in enumerate(rows) if layout.is_net(row)}
    with_hidden = {
        places[i] for i in hidden - nets if layout.kinds[rows[i]["variable"]] == "levels"
    }
    return {i for i in nets if places[i] in with_hidden}


def _sums_of_table(report: Report, rows: Sequence[_Row]) -> Iterator[list[int]]:
    """A variable's levels in one group, or across a breakdown its row percents or its totals."""
    layout = report.wide
    assert layout
    *by, breakdown, group = report.keys
    parts, wholes = defaultdict(list), {}
    for i, row in enumerate(rows):
        kind, place = layout.kinds[row["variable"]], repr([row[n] for n in (*by, "variable")])
        if kind == "total" and row[group] is None:
            wholes[place] = i
        elif kind == "total" or (layout.row_percents and kind in PERCENTS):
            parts[place, row[breakdown], row.get("level")].append(i)
        elif kind == "levels" and not layout.is_net(row):
            parts[place, row[breakdown], row[group]].append(i)
    for (place, *_), own in parts.items():
        yield [*own, wholes[place]] if place in wholes else own


def _sums(report: Report, rows: Sequence[_Row]) -> Iterator[list[int]]:
    """Sets of rows in which any one follows from the rest.

    The shares of a variable's levels add up to 1 and their differences to 0, and counts and
    totals to their subtotal.
    """
    if report.wide:
        yield from _sums_of_table(report, rows)
        return
    levels = defaultdict(list)
    for i, row in enumerate(rows):
        if (
            row["statistic"] in ("proportion", "margin", "contrast")
            and row.get("level") is not None
        ):
            levels[repr([row.get(name) for name in (*report.keys, "variable", "label")])].append(i)
    yield from levels.values()
    if not report.subtotals:
        return
    *names, mask = report.keys

    def subtotal(row: _Row, summed: int) -> str:
        kept = [row[name] for bit, name in enumerate(reversed(names)) if not summed >> bit & 1]
        return repr([row["variable"], summed, kept])

    additive = {i: row for i, row in enumerate(rows) if row["statistic"] in ("count", "total")}
    places = {subtotal(row, row[mask]): i for i, row in additive.items()}
    parts = defaultdict(list)
    for summed in {row[mask] for row in additive.values()}:
        for i, row in additive.items():
            if summed != row[mask] == summed & row[mask] and subtotal(row, summed) in places:
                parts[places[subtotal(row, summed)], row[mask]].append(i)
    yield from ([whole, *own] for (whole, _), own in parts.items())


def _letters(report: Report, rows: Sequence[_Row], hidden: set[int]) -> Iterator[str | None]:
    """Each row's letters, less those of hidden cells, which a comparison would put a bound on."""
    assert report.wide
    *outer, breakdown, group = report.keys

    def compared(row: _Row) -> str:
        return repr([row.get(name) for name in (*outer, breakdown, "variable", "level")])

    gone = defaultdict(set)
    for row in (rows[i] for i in hidden):
        gone[compared(row)].add(report.wide.group_letters.get((row[breakdown], row[group])))
    for i, row in enumerate(rows):
        # In a breakdown of many groups each has several letters, and spaces come between them.
        is_long = len(report.wide.group_letters.get((row[breakdown], row[group]), "")) > 1
        own = (row["letters"] or "").split() if is_long else row["letters"] or ""
        kept = (" " * is_long).join(one for one in own if one not in gone[compared(row)])
        yield None if i in hidden else kept or None
