"""Write a grid for a terminal."""

import math
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from sqlsurvey.report.characters import cells, hanging, wrap
from sqlsurvey.report.formatted.fitting import (
    Ruler,
    columns,
    parts,
    stub_width,
    total_width,
    widths,
)
from sqlsurvey.report.formatted.grid import Cell, Grid

_GUTTER = "  "


def _marks(marks: str) -> str:
    return f" {marks}" if marks[:1].isalpha() else marks


_RULER = Ruler(cells, lambda marks: cells(_marks(marks)), cells, len(_GUTTER), 2, 34)


def to_text(grid: Grid, width: int) -> str:
    """The grid as lines of text. If it is wider than `width`, its parts come one below another."""
    lines = [*hanging(grid.title, 2, width), ""] if grid.title else []
    for part in parts(grid, _RULER, width):
        lines += [*(line.rstrip() for line in _table(part)), ""]
    for mark, note in grid.notes:
        lines += hanging(f"{mark} {note}".lstrip(), 2, width)
    return "\n".join(lines).rstrip()


def fits(grid: Grid, width: int) -> bool:
    """Whether the grid can be written in one part."""
    return total_width(grid, _RULER) <= width


def _table(grid: Grid) -> Iterator[str]:
    stub = math.ceil(stub_width(grid, _RULER))
    sizes = [math.ceil(size) for size in widths(grid, _RULER)]
    for spans in grid.headings:
        is_last = spans is grid.headings[-1]
        rooms = [
            sum(sizes[s.start : s.stop]) + len(_GUTTER) * (s.stop - s.start - 1) for s in spans
        ]
        texts = [wrap(grid.corner * is_last, stub), *map(wrap, (s.text for s in spans), rooms)]
        # Headings of fewer lines sit at the bottom.
        for corner, *own in reversed(list(zip_longest(*(t[::-1] for t in texts), fillvalue=""))):
            yield _line(corner, stub, own, rooms)
        rules = ["-" * room * bool(s.text or is_last) for s, room in zip(spans, rooms, strict=True)]
        yield _line("-" * stub * is_last, stub, rules, rooms)

    measures = columns(grid, _RULER)

    def aligned(cell: Cell, i: int) -> str:
        text = " " * int(measures[i].padding[cell]) + cell.text + _marks(cell.marks)
        return text + " " * (math.ceil(measures[i].width) - cells(text))

    for row in grid.rows:
        indent = "  " * row.indent
        *above, last = wrap(row.label, max(stub - len(indent), 1))
        yield from (indent + line for line in above)
        texts = [aligned(cell, i).split("\n") for i, cell in enumerate(row.cells)]
        for label, *own in zip_longest([indent + last], *texts, fillvalue=""):
            yield _line(label, stub, own, sizes)


def _line(label: str, stub: int, texts: Sequence[str], rooms: Sequence[int]) -> str:
    spare = [room - cells(text) for text, room in zip(texts, rooms, strict=True)]
    centred = (" " * (s - s // 2) + t + " " * (s // 2) for t, s in zip(texts, spare, strict=True))
    return _GUTTER.join([label + " " * (stub - cells(label)), *centred])
