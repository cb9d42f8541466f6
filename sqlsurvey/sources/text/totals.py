"""Warn of a file's last row if it adds up the rows above it, and so is no respondent."""

import csv
import math
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice

from sqlsurvey.engines.base import Engine
from sqlsurvey.errors import listing
from sqlsurvey.sources.text.copies import Readable
from sqlsurvey.sources.text.layout import Layout, csv_reader
from sqlsurvey.sources.text.spelling import GAPS, SPACES, Marks

_TOTAL = re.compile(
    r"(?i)\b(tota+l[esit]*|totaux|sum[ams]*|summe|somme|all|overall|(ins)?gesamt\w*|ensemble"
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


def warn_of_totals(engine: Engine, layout: Layout, given: Readable, marks: Marks) -> None:
    """Warn if the last row of `given`, the readable form of a file, holds columns' totals."""
    # DuckDB has read the file. What Python can't, such as a huge cell, is no sign of totals.
    with suppress(csv.Error):
        last = _last_row(given, layout.delimiter)
        if len(last) != len(layout.names):
            return
        numbers = {at: _number(cell, marks) for at, cell in enumerate(last)}
        totals = dict(islice(((at, value) for at, value in numbers.items() if value), _COLUMNS))
        words = [cell for cell in last if any(map(str.isalpha, cell))]
        labels = list(filter(_TOTAL.search, words))
        # Small numbers add up by chance, so a row that does not call itself a total needs most
        # of its columns to add up, and more terms in them. A label allows for rounding too.
        needed = 1 if labels else len(totals) // 2 + 1
        with given.path.open(encoding="utf-8", errors="replace", newline="") as text:
            rows = csv_reader(islice(text, given.skip, None), layout.delimiter, strict=False)
            terms = _adding_up(rows, totals, marks, needed, 1e-3 if labels else 1e-6)
        if not labels:
            terms = {at: count for at, count in terms.items() if count > 2}
        if len(terms) >= needed and sum(terms.values()) >= (2 if labels else 6 if last[0] else 3):
            label = f", {(labels or words)[0]!r}," if words else ""
            engine.warn_once(
                f"The last row of {layout.file.name}{label} adds up the rows above it in "
                f"{listing([repr(layout.names[at]) for at in terms])}, but is counted as a "
                "respondent. If it is a row of totals, delete it, or leave it out with where."
            )


def _adding_up(
    rows: Iterable[Sequence[str]],
    totals: Mapping[int, float],
    marks: Marks,
    needed: int,
    tolerance: float,
) -> dict[int, int]:
    """The columns whose last value, in `totals`, is the sum of the others, with how many those are.

    Zeros are not counted. Nothing is found if fewer than `needed` columns can add up.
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
        at: terms[at] - 1
        for at, found in sums.items()
        if math.isclose(found - totals[at], totals[at], rel_tol=tolerance)
    }


def _last_row(given: Readable, delimiter: str) -> list[str]:
    """The trimmed cells of the last line that is not blank."""
    with given.path.open("rb") as stream:
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - _TAIL_BYTES))
        tail = stream.read()
    lines = (line.decode(errors="replace") for line in reversed(tail.splitlines()))
    for line in lines:
        for row in csv_reader(iter([line]), delimiter, strict=False):
            if any(cells := [cell.strip(SPACES) for cell in row]):
                return cells
    return []


def _number(cell: str, marks: Marks) -> float:
    """The cell's value, or 0 if it is not a finite number."""
    try:
        value = float(cell.translate(_DIGITS[marks.decimal]))
    except ValueError:
        return 0
    return value if math.isfinite(value) else 0
