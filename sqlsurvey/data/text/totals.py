"""Find a file's last row if it adds up the rows above it, and so is no respondent."""

import csv
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice

from sqlsurvey.data.text.layout import Readable
from sqlsurvey.data.text.lines import csv_reader, is_filled, without_last
from sqlsurvey.data.text.spelling import GAPS, SPACES, Marks, is_word
from sqlsurvey.errors import DataError, argument, counted, listing

_TOTAL = re.compile(
    r"(?i)\b(tota+l[esit]*|totaux|sum[ams]*|summe|somme|^all|overall|(ins)?gesamt\w*|ensemble"
    r"|razem|ogółem|celkem|yhteensä|i alt|összesen|toplam|ukupno|jumlah|итого|всего)\b"
    "|[合总總][计計]"
)
_TAIL_BYTES = 1 << 17
_LAST_ROWS = 4
"""How many rows at the end are tried, since rows such as `Mean` may follow the totals."""
_COLUMNS = 20
"""How many of a row's numbers are tested as totals."""
_OVERSHOOT = 10
"""A column is given up once its absolute values sum to this many times its supposed total.

In an ordinary file that takes a few rows, so the rest of the file is never read.
"""
_DIGITS = {
    ".": str.maketrans("", "", GAPS + ","),
    ",": str.maketrans(",", ".", GAPS + "."),
}


def rows_of_totals(given: Readable, marks: Marks, skip_last: int | None) -> int:
    """How many rows to leave out: a last row that is labelled as totals, and any notes under it.

    Raises if a row adds up but has no clear label, or has other rows than notes under it, unless
    the user has given `skip_last`.
    """
    if skip_last == 0:
        return 0
    names = given.layout.header.names
    # A row that Python can't read, as with a huge cell, is no row of totals.
    with suppress(csv.Error):
        for position, (row, below) in enumerate(islice(_last_rows(given), _LAST_ROWS)):
            if len(row) != len(names):
                continue
            is_last, words = position == 0, list(filter(is_word, row))
            labels = [w for w in words if _TOTAL.search(w) and not _recurs(given, row.index(w), w)]
            numbers = ((at, _number(cell, marks)) for at, cell in enumerate(row))
            totals = dict(islice(((at, value) for at, value in numbers if value), _COLUMNS))
            # Small numbers add up by chance, so a row that does not call itself a total needs most
            # of its columns to add up, and more terms in them. A label allows for rounding too.
            most = len(totals) // 2 + 1
            needed = 1 if labels and is_last else most
            above = (cells for _, cells in without_last(given.rows(), below + 1))
            if labels:
                terms, fewest = _adding_up(above, totals, marks, needed, 1e-3), 2
            elif is_last:
                terms, fewest = _adding_up(above, totals, marks, needed, 1e-6), 6 if row[0] else 3
                terms = {at: count for at, count in terms.items() if count > 2}
            else:
                continue
            if len(terms) < needed or sum(terms.values()) < fewest:
                continue
            # Among other words, such as a respondent's answers, `Total` may not be the row's label.
            if labels and is_last and (len(terms) >= most or len(" ".join(words).split()) <= 2):
                return below + 1
            if skip_last is None:
                place = (
                    "The last row" if is_last else f"{counted(below, 'row')} from the end, a row"
                )
                label = f", {(labels or words)[0]!r}," if words else ""
                raise DataError(
                    f"{place} of {given.layout.file.name}{label} adds up the rows above it in "
                    f"{listing([repr(names[at]) for at in terms])}. If it is a row of totals, give "
                    + argument("skip_last", below + 1, of="Source")
                    + ". If it is a respondent, give "
                    + argument("skip_last", 0)
                    + "."
                )
    return 0


def _recurs(given: Readable, position: int, text: str) -> bool:
    """True if several rows have `text` in one column, which makes it an answer and not a label."""
    rows = (row for _, row in given.rows() if row[position : position + 1] == [text])
    return len(list(islice(rows, 2))) > 1


def _adding_up(
    rows: Iterable[list[str]],
    totals: Mapping[int, float],
    marks: Marks,
    needed: int,
    tolerance: float,
) -> dict[int, int]:
    """For each column in which `rows` sum to its entry of `totals`, the count of nonzero terms.

    The result is empty as soon as fewer than `needed` columns can still add up.
    """
    sums, sizes = dict.fromkeys(totals, 0.0), dict.fromkeys(totals, 0.0)
    terms: Counter[int] = Counter()
    for row in rows:
        if len(sums) < needed:
            return {}
        for at in list(sums):
            if at < len(row) and (value := _number(row[at], marks)):
                sums[at] += value
                sizes[at] += abs(value)
                terms[at] += 1
                if sizes[at] > _OVERSHOOT * abs(totals[at]):
                    del sums[at]
    return {
        at: terms[at]
        for at, found in sums.items()
        if math.isclose(found, totals[at], rel_tol=tolerance)
    }


def _last_rows(given: Readable) -> Iterator[tuple[list[str], int]]:
    """From the end upward, each row that is no note: its trimmed cells, and the rows below it."""
    with given.path.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
        lines = stream.read().splitlines(keepends=True)
    below = 0
    while lines:
        # A quoted cell may span lines, so take lines until the quotation marks pair up.
        taken = [lines.pop()]
        quotes = taken[0].count(b'"')
        while lines and quotes % 2:
            taken.append(lines.pop())
            quotes += taken[-1].count(b'"')
        texts = (line.decode(errors="replace") for line in reversed(taken))
        for row in reversed(list(csv_reader(texts, given.layout.delimiter))):
            filled = list(filter(is_filled, row))
            if len(filled) > 1 or (filled and not is_word(filled[0].strip(SPACES))):
                yield [cell.strip(SPACES) for cell in row], below
            below += bool(filled)


def _number(cell: str, marks: Marks) -> float:
    """The cell's value, or 0 if it is not a finite number."""
    try:
        value = float(cell.translate(_DIGITS[marks.decimal]))
    except ValueError:
        return 0
    return value if math.isfinite(value) else 0
