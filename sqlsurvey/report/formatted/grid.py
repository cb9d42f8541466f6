"""`Grid`, a finished table in no particular format, and its assembly from labelled cells."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from sqlsurvey.report.digits import rounded

UNDEFINED = "–"
SMALLEST_P = 0.001


@dataclass(frozen=True)
class Figure:
    """A number as it is shown, with the punctuation around it."""

    value: float | None
    places: int = 0
    before: str = ""
    after: str = ""
    is_p: bool = False

    @property
    def text(self) -> str:
        if self.value is None:
            digits = UNDEFINED
        elif self.is_p and self.value < SMALLEST_P:
            digits = f"<{SMALLEST_P}"
        else:
            digits = rounded(self.value, self.places)
        return f"{self.before}{digits}{self.after}"


@dataclass(frozen=True)
class Cell:
    """Figures such as 47.2 (16.9), and then marks. A suppressed cell has only `words`."""

    figures: tuple[Figure, ...] = ()
    marks: str = ""
    """Footnote signs and significance letters, which are raised where a format can."""
    words: str = ""
    is_flush: bool = False
    """Whether it lines up with the others' last digits and not their points, as an n does."""

    @property
    def text(self) -> str:
        """The cell without its marks."""
        return self.words or " ".join(figure.text for figure in self.figures)


@dataclass(frozen=True)
class Span:
    """A heading over the columns from `start` up to `stop`."""

    text: str
    start: int
    stop: int


@dataclass(frozen=True)
class Row:
    """A label in the stub, and the cells beside it."""

    label: str
    indent: int
    cells: list[Cell]
    is_heading: bool = False
    """Whether it names a variable or a section, and so is bold."""


@dataclass(frozen=True)
class Grid:
    """A finished table. Its text has no control codes but line breaks."""

    title: str
    corner: str
    """The heading of the stub."""
    headings: list[list[Span]]
    """From the top down. Each row covers every column, with empty text where there is none."""
    rows: list[Row]
    notes: list[tuple[str, str]]
    """Each footnote's mark, which may be empty, and its text."""

    @property
    def width(self) -> int:
        """The number of columns, without the stub."""
        return self.headings[0][-1].stop

    @property
    def footnotes(self) -> list[str]:
        """The notes as a page has them: the general ones in a paragraph, then each marked one."""
        general = " ".join(note for mark, note in self.notes if not mark)
        marked = [f"{mark} {note}" for mark, note in self.notes if mark]
        return [f"Note: {general}", *marked] if general else marked

    def part(self, start: int, stop: int) -> "Grid":
        """The stub with only some of the columns."""
        headings = [
            [
                Span(span.text, max(span.start, start) - start, min(span.stop, stop) - start)
                for span in spans
                if span.start < stop and span.stop > start
            ]
            for spans in self.headings
        ]
        return replace(
            self,
            headings=[spans for spans in headings if any(s.text for s in spans)] or headings[-1:],
            rows=[replace(row, cells=row.cells[start:stop]) for row in self.rows],
        )


class Label(NamedTuple):
    """A heading or a row's label. `key` keeps apart two things that read the same."""

    text: str
    key: Hashable = None
    is_heading: bool = False


Path = tuple[Label, ...]
"""The labels that lead to a row or a column, from the outermost in. Some may be empty."""


def arranged(
    down: Sequence[Path], across: Sequence[Path], cells: Mapping[tuple[Path, Path], Cell]
) -> tuple[list[list[Span]], list[Row]]:
    """A grid's headings and rows. Neighbours share the labels that their paths start with.

    The paths `across` are equally long. `cells` may also fill the row of an outer label, under the
    start of a path.
    """
    across = across or [(Label(""),)]
    headings = []
    for depth in range(1, len(across[0]) + 1):
        runs = groupby(enumerate(across), lambda pair: pair[1][:depth])  # noqa: B023
        found = [(path[-1].text, [i for i, _ in run]) for path, run in runs]
        headings.append([Span(text, own[0], own[-1] + 1) for text, own in found])

    rows = []
    last: Path = ()
    for path in down:
        named = [depth for depth, label in enumerate(path, 1) if label.text] or [len(path)]
        for indent, depth in enumerate(named):
            is_last = depth == named[-1]
            if is_last or path[:depth] != last[:depth]:
                own = [cells.get((path if is_last else path[:depth], c), Cell()) for c in across]
                label = path[depth - 1]
                rows.append(Row(label.text, indent, own, label.is_heading or not is_last))
        last = path
    return [spans for spans in headings if any(s.text for s in spans)] or headings[-1:], rows
