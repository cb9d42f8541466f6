"""Find the header among the first rows of a text file or a sheet."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlsurvey.errors import DataError, counted
from sqlsurvey.sources.base import require_unique, unused_name
from sqlsurvey.sources.text.exports import further_headers
from sqlsurvey.sources.text.spelling import NUMBERS, form_of

MAX_COLUMNS = 50_000
HEAD_ROWS = 50
"""The minimum number of rows that are examined to find the header."""


class Record(NamedTuple):
    """One parsed row: its trimmed cells, and the lines that it spans, counted from 1."""

    first_line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return len(self.cells) - self.cells.count("")


@dataclass(frozen=True)
class Table:
    """The header and the first rows of data."""

    header: Record
    rows: Sequence[Record]
    rows_line: int
    """The first line after the header, and after any further header rows."""
    remarks: tuple[str, ...] = ()
    """What is unusual about it, for `check()`."""
    trailing: bool = False
    """True if a delimiter ends each row, but not the header."""


def table_of(records: Sequence[Record], titled: bool) -> Table | None:
    """The header and the rows under it, without blank rows. None if there is no header.

    If `titled` is true, title rows above the header are detected and left out.
    """
    records = [record for record in records if record.filled]
    if not records:
        return None
    start = _header_position(records) if titled else 0
    # SurveyMonkey's first row can be so sparse that it passes for a title.
    for position in (start, start - 1) if start else (0,):
        header, *rows = records[position:]
        count, program = further_headers(header.cells, [row.cells for row in rows])
        if count:
            remark = f"{counted(count, 'further header row')} of {program} skipped"
            return Table(header, rows[count:], rows[count - 1].last_line + 1, (remark,))
    return Table(records[start], records[start + 1 :], records[start].last_line + 1)


def _header_position(records: Sequence[Record]) -> int:
    """The header's index among rows that are not blank."""
    fullest = max((record.filled for record in records), default=0)
    for position, record in enumerate(records):
        # Titles fill few cells. What follows them is the header, unless it looks like data.
        if record.filled > max(1, fullest / 2) and not _in_preamble(records, position):
            named = 2 * _count_numbers(record) < record.filled
            if position and named and _spans(record, records[position:]):
                return position
            break
    return _header_below_titles(records)


def _spans(header: Record, records: Sequence[Record]) -> bool:
    """True if `header`, the first of `records`, is as wide as the rest but for a last delimiter."""
    surplus = _width(records) - len(header.cells)
    if surplus == 1:
        return not any(record.cells[-1] for record in records[1:])
    return surplus == 0 or (surplus == -1 and not header.cells[-1])


def names_of(header: Record, source: str) -> tuple[str, ...]:
    """The column names in a header. An empty one is named by its position, as in `column3`."""
    if len(header.cells) > MAX_COLUMNS:
        raise DataError(
            f"{source} has {len(header.cells):,} columns, and the limit is {MAX_COLUMNS:,}."
        )
    cells = [unicodedata.normalize("NFC", cell) for cell in header.cells]
    rivals = [cell for cell in cells if cell.lower().startswith("column")]
    names = tuple(name or unused_name(f"column{at}", rivals) for at, name in enumerate(cells, 1))
    try:
        require_unique(names, source)
    except DataError as error:
        raise DataError(
            f"{error} If line {header.first_line} is not the header, give the number of lines "
            "above the header as Source(path, skip=...)."
        ) from None
    return names


def _header_below_titles(records: Sequence[Record]) -> int:
    """The header's index if titles with delimiters, like `Homes, wave 2`, precede it, or else 0.

    A header with too few cells looks just like such a title. So the row chosen must have a word
    above a column of numbers, and the rows skipped must not look like a table.
    """
    width = _width(records)
    position = next(at for at, record in enumerate(records) if len(record.cells) == width)
    titles, (header, *rows) = records[:position], records[position:]
    names = {cell.lower() for cell in header.cells if cell}
    if not titles or any(
        2 * _count_numbers(title) > title.filled or names.intersection(map(str.lower, title.cells))
        for title in titles
    ):
        return 0
    columns = zip(*(row.cells for row in rows[:HEAD_ROWS] if len(row.cells) == width), strict=True)
    heads = [
        form_of(name)
        for name, cells in zip(header.cells, columns, strict=False)
        if name and (forms := set(map(form_of, cells)) - {"missing"}) and forms <= NUMBERS
    ]
    # If the title has several cells, it may be the real header, and this row may be data with a
    # word like `refused` among its numbers. So every numeric column must have a word.
    enough = any if all(title.filled == 1 for title in titles) else all
    return position if heads and enough(form == "word" for form in heads) else 0


def _in_preamble(records: Sequence[Record], position: int) -> bool:
    """True for a row like `Exported,2024-05-01` that a blank line separates from a wider header."""
    for record, following in zip(
        records[position:HEAD_ROWS], records[position + 1 :], strict=False
    ):
        if not record.cells[0] or any(record.cells[2:]):
            return False
        if following.filled > 2:
            return following.first_line > record.last_line + 1 and not _count_numbers(following)
    return False


def _count_numbers(record: Record) -> int:
    return sum(form_of(cell) in NUMBERS for cell in record.cells)


def _width(records: Sequence[Record]) -> int:
    """The most common number of cells in the last five rows, which are unlikely to be titles."""
    return Counter(len(record.cells) for record in records[-5:][::-1]).most_common(1)[0][0]
