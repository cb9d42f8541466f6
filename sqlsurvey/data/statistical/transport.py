"""Split a SAS transport (.xpt) file into smaller ones, and check that it is complete.

The format is a header and then rows of one width, padded with blanks to lines of 80 bytes.
ReadStat takes a file that is cut short for a shorter table, and a second data set for more rows.
"""

import mmap
from collections.abc import Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from sqlsurvey.errors import DataError

_LINE = 80
_ROWS = b"HEADER RECORD*******OBS"
_MEMBER = b"HEADER RECORD*******MEMB"
_PIECE = 32_000_000


def restore_letters(
    columns: dict[str, Any], piece: bytes, rows: int, widths: Mapping[str, int]
) -> None:
    """Put the letters of special missing values, which pyreadstat drops, into a piece's columns.

    `widths` has the bytes of every column, in order. Such a value is its letter, and then zeros.
    """
    start = piece.find(_ROWS) + _LINE
    table = np.frombuffer(piece, np.uint8, rows * sum(widths.values()), start).reshape(rows, -1)
    for (name, width), end in zip(widths.items(), accumulate(widths.values()), strict=True):
        if isinstance(columns.get(name), np.ndarray):
            cells = table[:, end - width : end]
            lettered = np.isin(cells[:, 0], list(b"_ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
            if len(found := np.flatnonzero(lettered & ~cells[:, 1:].any(axis=1))):
                columns[name] = columns[name].tolist()
                for row in found:
                    columns[name][row] = chr(cells[row, 0])


def pieces(path: Path, name: str, width: int, most: int) -> Iterator[tuple[bytes, int]]:
    """Yield valid transport files of at most `most` rows each, with their numbers of rows.

    `width` is the length of a row in bytes, and `name` is the file's name for messages.
    """
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as view:
        start = view.find(_ROWS) + _LINE
        if view.find(_MEMBER, start) >= 0:
            raise DataError(f"{name} holds several data sets. Save each to a file of its own.")
        rows = (len(view) - start) // width if width > 0 else 0
        # Only version 8 counts its rows, and not every program that writes it does.
        count = view[start - 32 : start - 17].strip()
        declared = int(count) if view[start - 57 : start - 55] == b"V8" and count.isdigit() else 0
        if len(view) % _LINE or view[start + rows * width :].strip(b" ") or rows < declared:
            raise DataError(f"Can't read {name}: it is cut short or damaged.")
        while rows > declared and len(view) - (last := start + (rows - 1) * width) < _LINE:
            if view[last : last + width].strip(b" "):
                break
            rows -= 1
        step = max(1, min(most, _PIECE // max(width, 1)))
        for first in range(0, rows, step):
            size = min(step, rows - first)
            body = view[start + first * width : start + (first + size) * width]
            header = bytearray(view[:start])
            if declared:
                header[-32:-17] = b"%15d" % size
            yield bytes(header) + body + b" " * (-len(body) % _LINE), size
