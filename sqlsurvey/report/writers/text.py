"""Write a grid for a terminal.

A grid that is too wide is narrowed as its `Narrowing` says, or if it has none, split into parts.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from operator import mul

from sqlsurvey.report.characters import cells, hanging, wrap
from sqlsurvey.report.grids.grid import Align, Cell, Grid, Narrowing
from sqlsurvey.report.writers import fitting

_GUTTER = "  "
_INDENT = "  "
_NARROWEST_LABEL = 10


def _marks(marks: str) -> str:
    return f" {marks}" if marks[:1].isalpha() else marks


_RULER = fitting.Ruler(
    cells, lambda marks: cells(_marks(marks)), cells, len(_GUTTER), len(_INDENT), longest_label=34
)


@dataclass(frozen=True)
class _Layout:
    """A grid or a part of one, with the widths chosen for it."""

    grid: Grid
    sizes: list[int]
    """The width of the stub, which is 0 if there is none, and then of each column."""
    measures: list[fitting.Measure]
    dropped: Sequence[str] = ()
    """The headings of the columns that were left out."""


def to_text(grid: Grid, width: int) -> str:
    """The grid in lines of at most `width` terminal cells, if its figures allow."""
    if grid.narrowing:
        layouts = [_narrowed(grid, grid.narrowing, width)]
    else:
        parts = fitting.parts(grid, _RULER, width)
        layouts = [_full_size(part, _RULER) for part in parts]
    notes = list(grid.notes)
    if dropped := layouts[0].dropped:
        notes.append(("Not shown:", f"{', '.join(dropped)}. Exports have every column."))
    blocks = [
        [line for text in (grid.title, *grid.subtitle) if text for line in hanging(text, 2, width)],
        *([line.rstrip() for line in _table(layout, width)] for layout in layouts),
        [line for mark, note in notes for line in hanging(f"{mark} {note}".lstrip(), 2, width)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def fits(grid: Grid, width: int) -> bool:
    """Whether the grid can be written in one part."""
    return fitting.total_width(grid, _RULER) <= width


def _full_size(grid: Grid, ruler: fitting.Ruler) -> _Layout:
    """The layout in which each column has all the room that the ruler allows it."""
    measures = fitting.measures(grid, ruler)
    sizes = [fitting.stub_width(grid, ruler), *fitting.widths(grid, ruler, measures)]
    return _Layout(grid, list(map(math.ceil, sizes)), measures)


def _narrowed(grid: Grid, narrowing: Narrowing, width: int) -> _Layout:
    """Fit a grid with one row of headings into `width`, by dropping figures and wrapping labels."""
    ruler = replace(_RULER, longest_label=math.inf, longest_heading=math.inf)
    layout = _fitted(grid, narrowing, width, ruler)
    if any(name in layout.dropped for names in narrowing.major[-1:] for name in names):
        # The most important figures matter more than decimal points that line up.
        return _fitted(grid, narrowing, width, replace(ruler, most_padding=0))
    return layout


def _fitted(grid: Grid, narrowing: Narrowing, width: int, ruler: fitting.Ruler) -> _Layout:
    # In these lists the stub comes first.
    names = [grid.corner, *(span.text for span in grid.headings[-1])]
    is_figure = [False, *(grid.align(i) != "left" for i in range(grid.width))]
    layout = _full_size(grid, ruler)
    full = layout.sizes
    least = [size if is_figure[i] else min(size, _NARROWEST_LABEL) for i, size in enumerate(full)]
    kept = set(range(not grid.has_stub, len(names)))

    def is_too_wide(chosen: set[int], sizes: list[int]) -> bool:
        return fitting.spanned([sizes[i] for i in chosen], ruler) > width

    def named(group: Sequence[str]) -> set[int]:
        return {i for i, name in enumerate(names) if is_figure[i] and name in group}

    for groups, sizes in ((narrowing.minor, full), (narrowing.major, least)):
        for group in groups:
            if is_too_wide(kept, sizes):
                kept -= named(group)
    # Dropping a wide column may have made room for narrow ones that were dropped earlier.
    # Minor figures never take the room of the most important ones.
    has_best = all(named(group) <= kept for group in narrowing.major[-1:])
    for group in reversed(narrowing.minor * has_best + narrowing.major):
        if not is_too_wide(kept | named(group), full):
            kept |= named(group)
    while is_too_wide(kept, full) and (loose := [i for i in sorted(kept) if full[i] > least[i]]):
        full[max(loose, key=full.__getitem__)] -= 1
    columns = sorted(kept - {0})
    dropped = [name for i, name in enumerate(names) if i and i not in kept]
    narrower = grid.only([i - 1 for i in columns]) if dropped else grid
    measures = [layout.measures[i - 1] for i in columns]
    return _Layout(narrower, [full[i] for i in (0, *columns)], measures, dropped)


def _table(layout: _Layout, width: int) -> Iterator[str]:
    grid, (stub, *sizes) = layout.grid, layout.sizes

    def line(label: str, texts: Iterable[str]) -> str:
        return _GUTTER.join([_placed(label, stub, "left"), *texts] if stub else texts)

    for spans in grid.headings:
        is_last = spans is grid.headings[-1]
        rooms = [int(fitting.spanned(sizes[s.start : s.stop], _RULER)) for s in spans]
        aligns = [grid.align(span.start) for span in spans]
        texts = [wrap(grid.corner * is_last, stub), *map(wrap, (s.text for s in spans), rooms)]
        # Headings of fewer lines sit at the bottom.
        for corner, *own in reversed(list(zip_longest(*(t[::-1] for t in texts), fillvalue=""))):
            yield line(corner, map(_placed, own, rooms, aligns))
        rules = ("-" if span.text or is_last else " " for span in spans)
        yield line("-" * stub * is_last, map(mul, rules, rooms))

    aligns = [grid.align(i) for i in range(grid.width)]
    for row in grid.rows:
        if row.runs_across:
            yield from _label_lines(row.label, row.indent, width)
            continue
        labels = _label_lines(row.label, row.indent, stub) if row.label else []
        texts = list(map(_cell_lines, row.cells, layout.measures, sizes))
        for label, *own in zip_longest(labels, *texts, fillvalue=""):
            yield line(label, map(_placed, own, sizes, aligns))


def _label_lines(label: str, depth: int, room: int) -> list[str]:
    """A label of the stub. If it wraps, its later lines are set in by half a step."""
    indent = _INDENT * depth
    return [indent + line for line in hanging(label, 1, max(room - len(indent), 2))]


def _cell_lines(cell: Cell, measure: fitting.Measure, room: int) -> list[str]:
    if not cell.figures and measure.width > room:
        return wrap(cell.text, room)
    text = " " * int(measure.padding[cell]) + cell.text + _marks(cell.marks)
    return [_placed(line, math.ceil(measure.width), "left") for line in text.split("\n")]


def _placed(text: str, room: int, align: Align) -> str:
    spare = room - cells(text)
    after = spare if align == "left" else spare // 2 if align == "centre" else 0
    return " " * (spare - after) + text + " " * after
