"""Number the notes of a report's rows, and list the footnotes under its grid."""

from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow.compute as pc

from sqlsurvey.errors import SHOWN, counted
from sqlsurvey.report.base import Report
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.grids.grid import UNDEFINED, Cell
from sqlsurvey.report.grids.style import FIGURES
from sqlsurvey.report.labels import constants, limits
from sqlsurvey.report.suppression import HIDDEN, MARKS, flag_notes, flag_of, has_flags


class Footnotes:
    """Numbers the rows' notes in the order that they are met. A note of every row needs no mark.

    A document gives `figures`, the ones that it shows. Its reader then gets no note on a hidden
    row or on a figure that is not shown, and a flag's footnote without each row's reason for it.
    """

    def __init__(self, report: Report, figures: Sequence[str] | None = None) -> None:
        self._report, self._figures = report, figures or ()
        table, unseen = report.table, set[str]()
        if figures is not None:
            seen = {*figures, *["ci_low", "ci_high"] * ("ci" in figures)}
            unseen = {"flag", *FIGURES} - seen
            if has_flags(report):
                table = table.filter([flag not in HIDDEN for flag in table["flag"].to_pylist()])
        elif report.shape:  # A curve's reference has no cv and no test, which needs no note.
            unseen = {"cv", *["t", "p"] * (report.shape == "curve")}
        self._unseen = unseen
        self._texts = {
            key: [note.text for note in report.notes_in(key) if self._is_seen(note.columns)]
            for key in pc.unique(table["note"]).to_pylist()
        }
        """For each distinct value of the column `note`, the notes to show."""
        each = self._texts.values()
        self._all = list(dict.fromkeys(text for texts in each for text in texts))
        self._general = [text for text in self._all if all(text in texts for texts in each)]
        self._numbers: dict[str, int] = {}

    def _is_seen(self, columns: Sequence[str]) -> bool:
        """Whether to show a note on these columns. A note that names none is on the whole row."""
        return not columns or not self._unseen.issuperset(columns)

    def marks(self, flag: str | None, note: str | None, letters: str = "") -> str:
        """A row's marks, such as `†b[1]`, given its columns `flag`, `note` and `letters`."""
        own = [text for text in self._texts[note] if text not in self._general]
        numbers = sorted(self._numbers.setdefault(text, len(self._numbers) + 1) for text in own)
        return "".join([MARKS[flag] if flag else "", letters, *(f"[{n}]" for n in numbers)])

    def marked(self, first: Cell, row: dict[str, Any], letters: str = "") -> Cell:
        """The first of a row's cells in a document, with the row's marks."""
        flag = flag_of(self._report, row)
        if flag in HIDDEN:
            return Cell(first.figures, MARKS[flag]) if first.figures else Cell(words=MARKS[flag])
        return Cell(first.figures, self.marks(flag, row["note"], letters))

    def for_print(self) -> list[tuple[str, str]]:
        """The notes as the column `note` words them, with those of omitted rows last."""
        omitted = [t for t in self._all if t not in self._numbers and t not in self._general]
        if len(omitted) > SHOWN:
            omitted[SHOWN:] = [counted(len(omitted) - SHOWN, "more note")]
        notes = [("Note:", text) for text in self._general] + self._marked_notes()
        notes += [("In rows not shown:", text) for text in omitted]
        return [(mark, printable_lines(text)) for mark, text in notes]

    def for_document(
        self, cells: Iterable[Cell], remarks: Sequence[str] = ()
    ) -> list[tuple[str, str]]:
        """Sentences: the `remarks`, the design and the general notes, and then the marked notes."""
        report = self._report
        heading = [
            line for line in report.heading if report.explained.get(line) not in self._unseen
        ]
        general = [*remarks, *heading]
        if {"ci", "ci_low", "ci_high", "moe"}.intersection(self._figures):
            general.append(limits(report, constants(report.table).get("df")))
        notes = [("", text) for text in (*general, *self._general)] + self._marked_notes()
        if any(figure.value is None for cell in cells for figure in cell.figures):
            notes.append((UNDEFINED, "Not available"))
        return [(mark, _sentence(printable_lines(text))) for mark, text in notes if text]

    def _marked_notes(self) -> list[tuple[str, str]]:
        numbered = [(f"[{number}]", text) for text, number in self._numbers.items()]
        return [*flag_notes(self._report), *numbered]


def _sentence(text: str) -> str:
    """Add a full stop, and a capital unless the text starts with a symbol such as `p` or `se`."""
    first = text.split(" ")[0]
    text = text[0].upper() + text[1:] if first.isalpha() and first not in FIGURES else text
    return text if text.endswith(".") else f"{text}."
