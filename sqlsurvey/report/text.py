"""Lay a report out for a terminal."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import cells, hanging, wrap
from sqlsurvey.report.digits import UNDEFINED
from sqlsurvey.report.display import MAX_ROWS, PrintedColumn, display
from sqlsurvey.report.formatted import Style, to_grid
from sqlsurvey.report.formatted.text import fits
from sqlsurvey.report.formatted.text import to_text as grid_text
from sqlsurvey.report.model_display import display_model
from sqlsurvey.report.paper import REFERENCE
from sqlsurvey.report.suppression import MARKS

_GUTTER = "  "
_DROP_FIRST = (
    ("deft",),
    ("moe",),
    ("weighted_n",),
    ("cv",),
    ("t",),
    ("deff",),
    ("n_effective",),
    ("df",),
)
"""The numeric columns that are dropped, in this order, before any label is wrapped."""
_DROP_LAST = (("n",), ("n_level",), ("ci_low", "ci_high"))
"""The columns that are dropped if the table is still too wide with its labels wrapped."""
_MODEL_DROPS = (), (("t",), ("df",), ("ci_low", "ci_high"))
"""The same two lists for a model, whose labels are wrapped before any figure is dropped."""
_NARROWEST_LABEL = 10
_MAX_PADDING = 3


def to_text(report: Report, width: int | None = None, max_rows: int | None = MAX_ROWS) -> str:
    """The report as a text table.

    `width` defaults to the terminal's. `max_rows` limits the rows shown, and None shows them all.
    """
    width = width or shutil.get_terminal_size().columns
    if report.wide:
        # One variable by many groups reads better on its side than in several parts.
        usual, turned = (to_grid(report, Style(transpose=way)) for way in (False, True))
        return grid_text(turned if fits(turned, width) and not fits(usual, width) else usual, width)
    shown = (display_model if report.model else display)(report, max_rows)
    drops = _MODEL_DROPS if report.model else (_DROP_FIRST, _DROP_LAST)
    # A heading that runs across the table takes no room in its column.
    first, *rest = shown.columns
    labels = ["" if row in shown.spanning else cell for row, cell in enumerate(first.cells)]
    every = [replace(first, cells=labels), *rest]
    columns, widths, dropped = _fit(list(map(_align_decimals, every)), width, *drops)
    if "ci_low" in dropped:
        # Showing the confidence limits matters more than aligning decimal points.
        columns, widths, dropped = _fit(every, width, *drops)

    lines = [part for line in shown.heading for part in hanging(line, 2, width)]
    lines += ["", *_row([column.name for column in columns], columns, widths)]
    lines.append(_GUTTER.join("-" * size for size in widths))
    rows = [_row(row, columns, widths) for row in zip(*(c.cells for c in columns), strict=True)]
    for row in shown.spanning:
        rows[row] = _wrap_indented(first.cells[row], width)
    if shown.gap is not None:
        rows.insert(shown.gap, [shown.elision])
    lines += [line for row in rows for line in row]

    notes = list(shown.notes)
    if dropped:
        notes.append(("Not shown:", f"{', '.join(dropped)}. Exports have every column."))
    if notes:
        lines.append("")
    for mark, note in notes:
        lines += hanging(f"{mark} {note}", min(len(mark) + 1, 6), width)
    return "\n".join(lines)


def _wrap_indented(text: str, width: int) -> list[str]:
    """Wrap text, and if it is indented, indent its later lines further still."""
    indent = len(text) - len(text.lstrip(" "))
    if not indent or cells(text) <= width:
        return wrap(text, width)
    first, *rest = wrap(text[indent:], width - indent - 1)
    return [" " * indent + first, *(" " * (indent + 1) + line for line in rest)]


def _align_decimals(column: PrintedColumn) -> PrintedColumn:
    """Pad a numeric column to align its decimal points, unless that takes too much padding."""
    if not column.figure:
        return column
    tails = {cell: len(cell) - cell.find(".") if "." in cell else 0 for cell in column.cells}
    for no_number in (UNDEFINED, REFERENCE, "", *MARKS.values()):
        tails.pop(no_number, None)
    longest = max(tails.values(), default=0)
    if longest - min(tails.values(), default=0) > _MAX_PADDING:
        return column
    padded = [cell + " " * (longest - tails.get(cell, longest)) for cell in column.cells]
    return replace(column, cells=padded)


def _fit(
    columns: list[PrintedColumn],
    width: int,
    first: tuple[tuple[str, ...], ...],
    last: tuple[tuple[str, ...], ...],
) -> tuple[list[PrintedColumn], list[int], list[str]]:
    """Fit the table into `width`. Returns the columns kept, their widths, and the names dropped."""
    full = [max(map(cells, [column.name, *column.cells])) for column in columns]
    least = [
        size if column.figure else min(size, _NARROWEST_LABEL)
        for column, size in zip(columns, full, strict=True)
    ]
    kept = set(range(len(columns)))

    def excess(chosen: set[int], sizes: list[int]) -> int:
        return sum(sizes[i] for i in chosen) + len(_GUTTER) * (len(chosen) - 1) - width

    def named(names: tuple[str, ...]) -> set[int]:
        return {i for i, column in enumerate(columns) if column.figure and column.name in names}

    for order, sizes in ((first, full), (last, least)):
        for names in order:
            if excess(kept, sizes) > 0:
                kept -= named(names)
    # Dropping a wide column may have made room for narrow ones that were dropped earlier.
    # Lesser figures never take the room of the limits.
    has_limits = named(("ci_low",)) <= kept
    for names in reversed(first + last if has_limits else last):
        if excess(kept | named(names), full) <= 0:
            kept |= named(names)
    while excess(kept, full) > 0 and (loose := [i for i in sorted(kept) if full[i] > least[i]]):
        full[max(loose, key=full.__getitem__)] -= 1
    dropped = [column.name for i, column in enumerate(columns) if i not in kept]
    return [columns[i] for i in sorted(kept)], [full[i] for i in sorted(kept)], dropped


def _row(row: Sequence[str], columns: list[PrintedColumn], widths: list[int]) -> list[str]:
    """One row's lines: several if a label wraps."""
    return [
        _GUTTER.join(
            part.rjust(size) if column.figure else part + " " * (size - cells(part))
            for part, column, size in zip(parts, columns, widths, strict=True)
        ).rstrip()
        for parts in zip_longest(*map(_wrap_indented, row, widths), fillvalue="")
    ]
