"""`Grid`, a table for a reader in no particular format, and its assembly from labelled cells.

As in typesetting, the stub is the column of row labels at the left.
"""

from bisect import bisect_left
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal, NamedTuple

from sqlsurvey.report.digits import rounded

UNDEFINED = "–"

Align = Literal["left", "centre", "right"]


class Numeral(NamedTuple):
    """A number as it is shown, with the punctuation around it."""

    value: float | None
    places: int = 0
    before: str = ""
    after: str = ""
    is_p: bool = False
    """True for a p-value, which is shown as `<0.001` where its places would round it away."""
    spelling: str = ""
    """The digits to show, in place of rounding to `places`."""

    @property
    def least(self) -> str:
        """The smallest positive number that `places` can show."""
        return rounded(10**-self.places, self.places)

    @property
    def text(self) -> str:
        if self.value is None:
            digits = UNDEFINED
        elif self.is_p and self.value < 10**-self.places:
            digits = f"<{self.least}"
        else:
            digits = self.spelling or rounded(self.value, self.places)
        return f"{self.before}{digits}{self.after}"


class Cell(NamedTuple):
    """Figures such as 47.2 (16.9), and then marks. A label or a suppressed cell has `words`."""

    figures: tuple[Numeral, ...] = ()
    marks: str = ""
    """Footnote signs and significance letters, which are raised where a format can."""
    words: str = ""
    is_flush: bool = False
    """True if the cell lines up with its column's last digits and not the points, as an n does."""

    @property
    def text(self) -> str:
        """The cell without its marks."""
        return self.words or " ".join([figure.text for figure in self.figures])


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
    """True if the label names a variable or a section, and so is bold."""
    runs_across: bool = False
    """True if the cells are empty, and the label may take their room."""


@dataclass(frozen=True)
class Narrowing:
    """The figures that a narrow terminal may drop, as groups of headings, least important first."""

    minor: tuple[tuple[str, ...], ...] = ()
    """Dropped before any label is wrapped."""
    major: tuple[tuple[str, ...], ...] = ()
    """Dropped only if the grid is still too wide with its labels wrapped."""


@dataclass(frozen=True)
class Grid:
    """A table for a reader. Its text has no control codes but line breaks."""

    title: str
    corner: str
    """The heading of the stub."""
    headings: list[list[Span]]
    """From the top down. Each row covers every column, with empty text where there is none."""
    rows: list[Row]
    notes: Sequence[tuple[str, str]] = ()
    """Each footnote's mark, which may be empty, and its text."""
    subtitle: Sequence[str] = ()
    """A print's lines under the title. A document has the same facts in its footnotes."""
    aligns: Sequence[Align] = ()
    """Each column's alignment. If this is empty, all are centred."""
    narrowing: Narrowing | None = None
    """If this is None, a terminal keeps every column, and splits a wide grid into parts."""
    has_users_notes: bool = False
    """True if the general notes are the user's, which stand as they were given."""

    def align(self, column: int) -> Align:
        return self.aligns[column] if self.aligns else "centre"

    @property
    def has_stub(self) -> bool:
        return bool(self.corner) or any(row.label for row in self.rows if not row.runs_across)

    @property
    def width(self) -> int:
        """The number of columns, without the stub."""
        return self.headings[0][-1].stop

    @property
    def footnotes(self) -> list[str]:
        """The notes as a page has them: the general ones in a paragraph, then each marked one."""
        general = [note for mark, note in self.notes if not mark]
        if general and not self.has_users_notes:
            general = [f"Note: {' '.join(general)}"]
        return [*general, *(f"{mark} {note}" for mark, note in self.notes if mark)]

    def only(self, columns: Sequence[int]) -> "Grid":
        """The stub with only some of the columns, which are given in rising order."""
        headings = []
        for spans in self.headings:
            ends = [(bisect_left(columns, s.start), bisect_left(columns, s.stop)) for s in spans]
            own = zip(spans, ends, strict=True)
            headings.append([Span(s.text, start, stop) for s, (start, stop) in own if start < stop])
        return replace(
            self,
            headings=_without_blank_rows(headings),
            rows=[replace(row, cells=[row.cells[i] for i in columns]) for row in self.rows],
            aligns=list(map(self.align, columns)),
        )


def one_heading(names: Sequence[str]) -> list[list[Span]]:
    """The headings of a grid whose columns have one name each."""
    return [[Span(name, i, i + 1) for i, name in enumerate(names)]]


def _without_blank_rows(headings: list[list[Span]]) -> list[list[Span]]:
    return [spans for spans in headings if any(span.text for span in spans)] or headings[-1:]


class Label(NamedTuple):
    """A heading or a row's label. `key` tells apart two labels with the same text."""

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
    return _without_blank_rows(headings), rows
