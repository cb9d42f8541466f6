"""Find the header among the first rows of a text file or a sheet."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest
from typing import NamedTuple

from sqlsurvey.data.options import Source
from sqlsurvey.data.relation import unused_name
from sqlsurvey.data.text.lines import HEAD_ROWS, without_last
from sqlsurvey.data.text.spelling import NUMBERS, form_of, is_word, missing_in
from sqlsurvey.errors import DataError, argument, counted

MAX_COLUMNS = 50_000
_MOST_FURTHER_ROWS = 4
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']\s*:""")
_QUALTRICS_LABELS = {
    ("startdate", "Start Date"),
    ("enddate", "End Date"),
    ("recordeddate", "Recorded Date"),
    ("responseid", "Response ID"),
    ("ipaddress", "IP Address"),
    ("status", "Response Type"),
    ("duration (in seconds)", "Duration (in seconds)"),
    ("v1", "ResponseID"),
    ("responseid", "ResponseID"),
}
"""Columns that Qualtrics adds to every survey: the name in lower case, and the text under it."""
_KINDS_OF_ANSWER = ("Response", "Open-Ended Response")
"""SurveyMonkey's second header under a question that has one column."""

Row = Sequence[str]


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
class Header:
    """The columns' names and labels, and the lines that the header takes."""

    names: tuple[str, ...]
    line: int
    """The line on which the header starts, counted from 1, or 0 if there is no header."""
    rows_line: int
    """The first line after the header, and after any further header rows."""
    titles: Sequence[str] = ()
    """The columns' labels."""
    repeated: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For each name that several columns have, the positional names given to them."""
    remarks: tuple[str, ...] = ()
    """Notes for `check()` on how the file was read, such as rows that were skipped."""
    trailing: bool = False
    """True if a delimiter ends each row, but not the header."""


@dataclass(frozen=True)
class TableHead:
    """The row of names, any further header rows, and the first rows of data."""

    top: Record
    further: Sequence[Record]
    rows: Sequence[Record]
    remarks: tuple[str, ...] = ()
    trailing: bool = False

    def header(self, source: str) -> Header:
        """Name the columns. An empty or repeated name gives way to one like `column3`."""
        cells = [unicodedata.normalize("NFC", cell) for cell in self.top.cells]
        if len(cells) > MAX_COLUMNS:
            raise DataError(
                f"{source} has {len(cells):,} columns, and the limit is {MAX_COLUMNS:,}."
            )
        rivals, uses = [cell for cell in cells if cell.lower().startswith("column")], Counter(cells)
        names, titles, repeated = [], [], defaultdict(list)
        for at, cell in enumerate(cells):
            names.append(
                cell if cell and uses[cell] == 1 else unused_name(f"column{at + 1}", rivals)
            )
            texts = [text for row in self.further for text in row.cells[at : at + 1]]
            if cell and uses[cell] > 1:
                repeated[cell].append(names[at])
                texts.insert(0, cell)
            titles.append(" ".join(dict.fromkeys(filter(_is_label, texts))))
        line, rows_line = self.top.first_line, [self.top, *self.further][-1].last_line + 1
        if repeated and 2 * _count_numbers(self.top) > self.top.filled:
            raise DataError(
                f"Line {line} of {source} has mostly numbers, and repeats {min(repeated)!r}, so "
                "it is no header. Add one, or say how many lines precede it: "
                + argument("skip", of="Source")
                + "."
            )
        return Header(tuple(names), line, rows_line, titles, repeated, self.remarks, self.trailing)


def table_of(records: Iterable[Record], options: Source) -> TableHead | None:
    """The header and the first rows under it, without blank rows. None if there is no header.

    Unless the user gives `skip`, title rows above the header are detected and left out.
    """
    filled = without_last((record for record in records if record.filled), options.skip_last)
    if not (head := list(islice(filled, 4 * HEAD_ROWS))):
        return None
    start = _header_position(head) if options.skip is None else 0
    # SurveyMonkey's first row can be so sparse that it passes for a title.
    for position in (start, start - 1) if start else (0,):
        top, *rows = head[position:]
        count, program = _exported_rows(top.cells, [row.cells for row in rows])
        if count:
            break
    else:
        top, *rows = head[start:]
        count, program = _describing_rows(top.cells, [row.cells for row in rows], options), "labels"
    remark = f"{counted(count, 'further header row')} of {program} skipped"
    return TableHead(top, rows[:count], rows[count:], (remark,) if count else ())


def aligned(table: TableHead, lines: Sequence[str], delimiter: str) -> TableHead:
    """Make the header and the rows equally wide, if a last delimiter or R's row names explain it.

    Any other mismatch is left for `Readable.rewritten` to report, with its line numbers.
    """
    header, rows = table.top, table.rows
    widths = {len(row.cells) - len(header.cells) for row in rows}
    if widths == {-1} and not header.cells[-1]:
        return _remarked(table, "a delimiter ends the header", top=_trimmed(header))
    if widths != {1}:
        return table
    mark = re.escape(delimiter)
    starts = [lines[row.first_line - 1] for row in rows]
    # R quotes every name, and the row names too, though they are numbers.
    from_r = (
        re.fullmatch(f'"[^"]*"({mark}"[^"]*")*', lines[header.first_line - 1].rstrip())
        and all(re.match(f'"[0-9]+"{mark}', line) for line in starts)
        and len({row.cells[0] for row in rows}) == len(rows)
    )
    if any(row.cells[-1] for row in rows):
        named = header._replace(cells=["", *header.cells])
        return _remarked(table, "R's row names as column1", top=named) if from_r else table
    if from_r and any(re.search(f"{mark}[0-9]", line) for line in starts):
        return table  # These may be row names, and a last column that is empty.
    rows = list(map(_trimmed, rows))
    return _remarked(replace(table, trailing=True), "a delimiter ends each row", header, rows)


def _trimmed(record: Record) -> Record:
    return record._replace(cells=record.cells[:-1])


def _remarked(table: TableHead, remark: str, top: Record, rows: Sequence[Record] = ()) -> TableHead:
    return replace(table, top=top, rows=rows or table.rows, remarks=(*table.remarks, remark))


def _describing_rows(names: Row, rows: Sequence[Row], options: Source) -> int:
    """How many of the first `rows` describe the columns, as those of NHGIS and the census do.

    Such a row has no number in any column that is otherwise numbers, and words in at least two.
    """
    columns = list(zip(names, zip_longest(*rows, fillvalue=""), strict=False))

    def are_words(name: str, cells: Iterable[str]) -> Iterable[bool]:
        return (is_word(c) and not missing_in(options, name, names).matches(c) for c in cells)

    def is_numeric(name: str, cells: Row) -> bool:
        return not any(are_words(name, cells)) and any(form_of(c) in NUMBERS for c in cells)

    worded = [(name, cells) for name, cells in columns if all(are_words(name, cells[:1]))]
    for count in range(_MOST_FURTHER_ROWS, 0, -1):
        if sum(is_numeric(name, cells[count:]) for name, cells in worded) < 2:
            continue
        numeric = [
            (name, cells[:count]) for name, cells in columns if is_numeric(name, cells[count:])
        ]
        words = zip(*(are_words(name, cells) for name, cells in numeric), strict=True)
        has_number = any(form_of(cell) in NUMBERS for _, cells in numeric for cell in cells)
        if not has_number and min(map(sum, words)) >= 2:
            return count
    return 0


def _exported_rows(names: Row, rows: Sequence[Row]) -> tuple[int, str]:
    """How many of the `rows` under `names` belong to the header, and which program wrote them.

    Only wording that those programs write counts, since a mistake would lose a respondent.
    """
    for count, row in enumerate(rows[:2], 1):
        if 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in row) > len(row) - row.count(""):
            return count, "Qualtrics"
    # Qualtrics's workbooks and older files have the questions' text, but no row of import ids.
    if rows and not _QUALTRICS_LABELS.isdisjoint(zip(map(str.lower, names), rows[0], strict=False)):
        return 1, "Qualtrics"
    return (1, "SurveyMonkey") if rows and _lists_answers(names, rows) else (0, "")


def _lists_answers(names: Row, rows: Sequence[Row]) -> bool:
    """True if the first row is SurveyMonkey's second header: no ids, and the answers' choices."""
    first, *others = rows
    under = {
        re.sub("[ _]", "", name.lower()): cell for name, cell in zip(names, first, strict=False)
    }
    if under.get("respondentid") == under.get("collectorid") == "":
        return True
    signs = {"Open-Ended Response"}
    if under.get("respondentid") == "":
        signs |= {"Response", "Other (please specify)"}
    return not under.get("respondentid") and any(
        cell in signs and all(cell not in row[at : at + 1] for row in others)
        for at, cell in enumerate(first)
    )


def _is_label(text: str) -> bool:
    return bool(text) and text not in _KINDS_OF_ANSWER and not _IMPORT_ID.match(text)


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
