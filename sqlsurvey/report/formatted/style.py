"""What the user chooses about a finished table, and the cells and footnotes that follow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.basics.matching import records
from sqlsurvey.basics.notes import notes_of
from sqlsurvey.errors import QueryError, suggestion
from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.display import constants, limits
from sqlsurvey.report.formatted.grid import UNDEFINED, Cell, Figure
from sqlsurvey.report.suppression import HIDDEN, MARKS, flag_notes, flag_of

UNWEIGHTED = "Unweighted n"
_FIGURES = {
    # What `show` calls a figure: its heading, and its decimal places, unless the estimate's.
    "se": ("SE", None),
    "moe": ("Margin of error", None),
    "cv": ("CV", 3),
    "deff": ("Design effect", 2),
    "df": ("df", 0),
    "t": ("t", 2),
    "p": ("p", 3),
    "n": (UNWEIGHTED, 0),
    "n_level": ("Unweighted count", 0),
    "n_effective": ("Effective n", 0),
    "weighted_n": ("Weighted n", 0),
}
CHOICES = ("estimate", "spread", "ci", *_FIGURES)


@dataclass(frozen=True)
class Style:
    """The options of `Estimates.write`."""

    title: str | None = None
    transpose: bool = False
    show: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.title, str | None):
            raise QueryError(f"title must be text, not {self.title!r}.")
        if not isinstance(self.transpose, bool):
            raise QueryError(f"transpose must be True or False, not {self.transpose!r}.")
        if not isinstance(self.show, str | list | tuple | None) or self.show in ([], ()):
            raise QueryError(f'show takes a list like ["estimate", "ci"], not {self.show!r}.')
        for name in self._chosen():
            if name not in CHOICES:
                raise QueryError(
                    f"show has no figure {name!r}.{suggestion(str(name), CHOICES)} "
                    f"The figures are {', '.join(CHOICES)}."
                )

    def _chosen(self) -> list[str]:
        return [self.show] if isinstance(self.show, str) else list(self.show or ())

    def figures(self, report: Report, usual: Sequence[str]) -> list[str]:
        """The figures to show, in order: those chosen, or else the `usual` ones."""
        has = {*report.table.column_names, "ci", *["spread"] * bool(report.wide)}
        for name in self._chosen():
            if name not in has or name in report.keys:
                raise QueryError(f"show asks for {name}, which this result does not have.")
        if self._chosen() == ["spread"]:
            raise QueryError("spread is shown beside the estimate. Add estimate to show.")
        return list(dict.fromkeys(self._chosen() or usual))

    def heading(self, usual: str) -> str:
        return usual if self.title is None else printable_lines(self.title)


def figure_name(report: Report, name: str) -> str:
    """The heading of any figure but the estimate."""
    return f"{report.confidence * 100:.10g}% CI" if name == "ci" else _FIGURES[name][0]


@dataclass(frozen=True)
class Scale:
    """How one row's estimate is shown, and with it the figures in the same unit."""

    places: int
    percent: bool = False

    def figure(self, value: float | None, before: str = "", after: str = "") -> Figure:
        scaled = value * 100 if value is not None and self.percent else value
        return Figure(scaled, self.places, before, after)

    def bracketed(self, *values: float | None) -> tuple[Figure, ...]:
        """`(1.2)` or `(1.2, 3.4)`, or nothing if no value is known."""
        if all(value is None for value in values):
            return ()
        return tuple(
            self.figure(value, "(" * (i == 1), ")" if i == len(values) else ",")
            for i, value in enumerate(values, 1)
        )


def cell(report: Report, row: dict[str, Any], name: str, scale: Scale) -> Cell:
    """One figure of one row. It is empty if the row is hidden or has no estimate."""
    if name in ("n", "df"):
        return Cell((Figure(row[name]),))
    if flag_of(report, row) in HIDDEN or (row["estimate"] is None and name != "estimate"):
        return Cell()
    if name == "ci":
        return Cell(scale.bracketed(row["ci_low"], row["ci_high"]) or (Figure(None),))
    places = None if name == "estimate" else _FIGURES[name][1]
    if places is None:
        return Cell((scale.figure(row[name]),))
    return Cell((Figure(row[name], places, is_p=name == "p"),))


class Footnotes:
    """Numbers the rows' notes as they are met, and then lists all that stands under a table."""

    def __init__(self, report: Report, shown: Sequence[str]) -> None:
        self._report, self._shown = report, shown
        rows = records(report.table)
        own = [self._of(row["note"]) for row in rows if flag_of(report, row) not in HIDDEN]
        self._general = [note for note in own[0] if all(note in o for o in own)] if own else []
        self._numbers: dict[str, int] = {}

    def _of(self, note: str | None) -> list[str]:
        """A row's notes, less those on figures not shown. Its flag has a footnote of its own."""
        unseen = {"flag", *{"cv", "deff"}.difference(self._shown)}
        return [one.text for one in notes_of(note) if unseen.isdisjoint(one.columns)]

    def marked(self, first: Cell, row: dict[str, Any], letters: str = "") -> Cell:
        """The first of a row's cells, with the marks of its flag, its letters and its notes."""
        flag = flag_of(self._report, row)
        if flag in HIDDEN:
            return Cell(first.figures, MARKS[flag]) if first.figures else Cell(words=MARKS[flag])
        notes = [n for n in self._of(row["note"]) if n not in self._general]
        numbers = sorted(self._numbers.setdefault(n, len(self._numbers) + 1) for n in notes)
        marks = [MARKS[flag] if flag else "", letters, *(f"[{number}]" for number in numbers)]
        return Cell(first.figures, "".join(marks))

    def listed(self, cells: Sequence[Cell], remarks: Sequence[str] = ()) -> list[tuple[str, str]]:
        """General notes first, then the marked ones."""
        report = self._report
        said = [*remarks, *report.heading]
        if "ci" in self._shown:
            said.append(limits(report, constants(report.table).get("df")))
        notes = [("", text) for text in (*said, *self._general)]
        notes += flag_notes(report)
        notes += [(f"[{number}]", note) for note, number in self._numbers.items()]
        if any(figure.value is None for own in cells for figure in own.figures):
            notes.append((UNDEFINED, "Not available"))
        return [(mark, _sentence(printable_lines(text))) for mark, text in notes if text]


def _sentence(text: str) -> str:
    first = text.split(" ")[0]
    text = text[0].upper() + text[1:] if first.isalpha() and first not in _FIGURES else text
    return text if text.endswith(".") else f"{text}."
