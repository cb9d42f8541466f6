"""Measure a grid: line up its decimal points, size its columns, and split it to fit a page."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from sqlsurvey.report.characters import cells
from sqlsurvey.report.grids.grid import Cell, Grid

_WHOLE = re.compile(r"[(<]?-?[\d,]*\d")
_NARROW = dict.fromkeys(" .,:;'|!ijlftI", 0.28) | dict.fromkeys("()[]-r*", 0.34)


def ems(text: str) -> float:
    """About how wide text is in a sans-serif font, in units of its size. Digits are exact."""
    if "\n" in text:
        return max(map(ems, text.split("\n")))
    return sum(
        _NARROW.get(c) or (0.86 if c in "mwMW%" else 0.7 if c.isupper() else 0.556 * cells(c))
        for c in text
    )


@dataclass(frozen=True)
class Ruler:
    """How a format measures text."""

    width: Callable[[str], float]
    marks: Callable[[str], float]
    heading: Callable[[str], float]
    gutter: float
    """The space between two columns."""
    indent: float
    longest_label: float
    """A label in the stub that is longer than this wraps."""
    longest_heading: float = 12
    """A heading of no more characters than this stays on one line."""
    most_padding: int = 3
    """The most digits' worth of space that a column flush right adds to line up its points."""


PAGE = Ruler(ems, lambda text: 0.75 * ems(text), lambda text: 1.1 * ems(text), 1.1, 1, 19)
"""The ruler of formats with a proportional font. Its unit is the em."""


@dataclass(frozen=True)
class Measure:
    """The width of a column's cells, and the padding that lines them up."""

    width: float
    padding: Mapping[Cell, float]
    """The space to put before each cell."""


def measures(grid: Grid, ruler: Ruler) -> list[Measure]:
    """The measures of each column's cells."""
    methods = {"left": _flush_left, "centre": _on_first_points, "right": _flush_right}
    return [
        methods[grid.align(i)]({row.cells[i] for row in grid.rows}, ruler)
        for i in range(grid.width)
    ]


def _flush_left(own: set[Cell], ruler: Ruler) -> Measure:
    return Measure(max((ruler.width(c.text) for c in own), default=0), dict.fromkeys(own, 0))


def _flush_right(own: set[Cell], ruler: Ruler) -> Measure:
    """Decimal points line up too, unless the numbers of decimals differ too much."""
    texts = {cell: cell.text for cell in own}
    decimals = {c: text.partition(".") for c, text in texts.items() if c.figures}
    tails = {cell: ruler.width(point + digits) for cell, (_, point, digits) in decimals.items()}
    longest = max(tails.values(), default=0)
    if longest - min(tails.values(), default=0) > ruler.most_padding * ruler.width("0"):
        tails = {}
    spans = {c: ruler.width(text) + longest - tails.get(c, longest) for c, text in texts.items()}
    width = max(spans.values(), default=0)
    return Measure(width, {cell: width - span for cell, span in spans.items()})


def _on_first_points(own: set[Cell], ruler: Ruler) -> Measure:
    """Cells such as `47.2 (16.9)` line up on the decimal point of their first figure."""
    places = max((cell.figures[0].places for cell in own if cell.figures), default=0)
    fraction = ruler.width("." + "0" * min(places, 2)) if places else 0

    # Percents can't line up with the likes of 47.2 (16.9) and stay under their heading.
    is_centred = any(len(cell.figures) > 1 and not cell.figures[0].before for cell in own)

    def before_point(cell: Cell) -> float:
        if is_centred:
            return ruler.width(cell.text) / 2
        if cell.is_flush:
            return ruler.width(cell.text) - fraction
        found = _WHOLE.match(cell.text)
        return ruler.width(found[0] if found and cell.figures else cell.text[:1])

    most = max(map(before_point, own), default=0)
    padding = {cell: most - before_point(cell) for cell in own}
    ends = (padding[c] + ruler.width(c.text) + ruler.marks(c.marks) for c in own)
    return Measure(max(ends, default=0), padding)


def stub_width(grid: Grid, ruler: Ruler) -> float:
    """The width of the row labels, beyond which they wrap."""
    rows = (row for row in grid.rows if row.label and not row.runs_across)
    labels = [ruler.heading(row.label) + row.indent * ruler.indent for row in rows]
    return min(max([ruler.heading(grid.corner), *labels]), ruler.longest_label)


def widths(grid: Grid, ruler: Ruler, known: Sequence[Measure] = ()) -> list[float]:
    """Each column's width without its gutter. Headings wrap, but keep their words whole.

    `known` is the result of `measures`, if the caller has it.
    """
    sizes = [column.width for column in known or measures(grid, ruler)]
    for spans in reversed(grid.headings):
        for span in spans:
            count = span.stop - span.start
            word = max(map(ruler.heading, span.text.split(" ")))
            lines = 1 if len(span.text) <= ruler.longest_heading else 2.5
            least = min(max(word, ruler.heading(span.text) / lines), ruler.longest_label)
            lack = least - spanned(sizes[span.start : span.stop], ruler)
            for i in range(span.start, span.stop):
                sizes[i] += max(lack, 0) / count
    return sizes


def spanned(sizes: Sequence[float], ruler: Ruler) -> float:
    """The width of neighbouring columns, with the gutters between them."""
    return sum(sizes) + ruler.gutter * (len(sizes) - 1)


def total_width(grid: Grid, ruler: Ruler) -> float:
    return spanned([stub_width(grid, ruler), *widths(grid, ruler)], ruler)


def parts(grid: Grid, ruler: Ruler, room: float, known: Sequence[float] = ()) -> list[Grid]:
    """The grid in parts that are at most `room` wide, each with the stub.

    A split falls between outer headings if their columns fit, and otherwise between inner ones.
    `known` is the widths of the stub and of each column, if the format has its own.
    """
    stub, *sizes = known or [stub_width(grid, ruler), *widths(grid, ruler)]

    def fits(start: int, stop: int) -> bool:
        return spanned([stub, *sizes[start:stop]], ruler) <= room

    def blocks(start: int, stop: int, depth: int) -> list[tuple[int, int]]:
        if fits(start, stop) or stop - start == 1:
            return [(start, stop)]
        if depth == len(grid.headings):
            return [(i, i + 1) for i in range(start, stop)]
        inner = [span for span in grid.headings[depth] if start <= span.start < stop]
        return [block for span in inner for block in blocks(span.start, span.stop, depth + 1)]

    joined: list[tuple[int, int]] = []
    for start, stop in blocks(0, grid.width, 0):
        if joined and fits(joined[-1][0], stop):
            start = joined.pop()[0]
        joined.append((start, stop))
    return [grid.only(range(*block)) for block in joined]
