"""Find a file's last row if it adds up the rows above it, and so is no respondent."""

import csv
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice

from sqlsurvey.data.text.layout import Readable
from sqlsurvey.data.text.lines import csv_reader, is_filled
from sqlsurvey.data.text.spelling import GAPS, SPACES, Marks, is_word
from sqlsurvey.errors import DataError, listing

_TOTAL = re.compile(
    r"(?i)\b(tota+l[esit]*|totaux|sum[ams]*|summe|somme|^all|overall|(ins)?gesamt\w*|ensemble"
    r"|razem|ogółem|celkem|yhteensä|i alt|összesen|toplam|ukupno|jumlah|итого|всего)\b"
    "|[合总總][计計]"
)
_TAIL_BYTES = 1 << 17
_COLUMNS = 20
"""How many of the last row's numbers are tried."""
_OVERSHOOT = 10
"""A column is given up once its absolute values add up to this many times its last one.

In an ordinary file that takes a few rows, so the rest is never read.
"""
_DIGITS = {
    ".": str.maketrans("", "", GAPS + ","),
    ",": str.maketrans(",", ".", GAPS + "."),
}


def rows_of_totals(given: Readable, marks: Marks, skip_last: int | None) -> int:
    """How many rows to leave out: a last row that is labelled as totals, and any notes under it.

    Raises if that row adds up but its label leaves doubt, unless the user has given `skip_last`.
    """
    # What Python can't read, such as a huge cell, is no sign of totals.
    with suppress(csv.Error):
        names = given.layout.header.names
        last, notes = _last_row(given)
        if skip_last == 0 or len(last) != len(names):
            return 0
        numbers = {at: _number(cell, marks) for at, cell in enumerate(last)}
        totals = dict(islice(((at, value) for at, value in numbers.items() if value), _COLUMNS))
        words = list(filter(is_word, last))
        labels = [w for w in words if _TOTAL.search(w) and not _recurs(given, last.index(w), w)]
        # Small numbers add up by chance, so a row that does not call itself a total needs most
        # of its columns to add up, and more terms in them. A label allows for rounding too.
        most = len(totals) // 2 + 1
        needed = 1 if labels else most
        terms = _adding_up(given, totals, marks, needed, 1e-3 if labels else 1e-6)
        if not labels:
            terms = {at: count for at, count in terms.items() if count > 2}
        if len(terms) < needed or sum(terms.values()) < (2 if labels else 6 if last[0] else 3):
            return 0
        # Among other words, such as a respondent's answers, `Total` may not be the row's label.
        if labels and (len(terms) >= most or len(" ".join(words).split()) <= 2):
            return 1 + notes
        if skip_last is None:
            label = f", {(labels or words)[0]!r}," if words else ""
            raise DataError(
                f"The last row of {given.layout.file.name}{label} adds up the rows above it in "
                f"{listing([repr(names[at]) for at in terms])}. If it is a row of totals, give "
                f"Source(path, skip_last={1 + notes}). If it is a respondent, give skip_last=0."
            )
    return 0


def _recurs(given: Readable, position: int, text: str) -> bool:
    """True if several rows have `text` in one column, which makes it an answer and no label."""
    rows = (row for _, row in given.rows() if row[position : position + 1] == [text])
    return len(list(islice(rows, 2))) > 1


def _adding_up(
    given: Readable, totals: Mapping[int, float], marks: Marks, needed: int, tolerance: float
) -> dict[int, int]:
    """The columns whose last value, in `totals`, is the sum of the others, with how many those are.

    Zeros are not counted. Nothing is found if fewer than `needed` columns can add up.
    """
    sums, sizes = dict.fromkeys(totals, 0.0), dict.fromkeys(totals, 0.0)
    terms: Counter[int] = Counter()
    for _, row in given.rows():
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
        at: terms[at] - 1
        for at, found in sums.items()
        if math.isclose(found - totals[at], totals[at], rel_tol=tolerance)
    }


def _last_row(given: Readable) -> tuple[list[str], int]:
    """The trimmed cells of the last row that is no note, and how many notes follow it."""
    with given.path.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
        tail = stream.read()
    notes = 0
    for line in reversed(tail.splitlines()):
        for row in csv_reader([line.decode(errors="replace")], given.layout.delimiter):
            filled = list(filter(is_filled, row))
            if len(filled) > 1 or (filled and not is_word(filled[0].strip(SPACES))):
                return [cell.strip(SPACES) for cell in row], notes
            notes += len(filled)
    return [], 0


def _number(cell: str, marks: Marks) -> float:
    """The cell's value, or 0 if it is not a finite number."""
    try:
        value = float(cell.translate(_DIGITS[marks.decimal]))
    except ValueError:
        return 0
    return value if math.isfinite(value) else 0
