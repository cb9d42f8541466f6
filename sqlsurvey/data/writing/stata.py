"""Write Stata's format 118, which every edition from Stata 14 on opens.

pyreadstat can give two columns one set of value labels, and pandas writes no `.a` to `.z` and
renames columns such as `class`. Both also hold every row in memory. Here each column's bytes go to
a scratch file, from which the rows are then assembled.
"""

import struct
import tempfile
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import IO, Any

import numpy as np

from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.data.writing.variables import Fitted, whole_width

_DOUBLE, _STRL, _LONGEST_STR = 65_526, 32_768, 2045
_DAY_0 = np.datetime64("1960-01-01")
_MISSING_AS_CODE = 2_147_483_621
"""Stands for `.` among value labels. `.a` to `.z` follow it."""
_BYTES_AT_ONCE = 2**24


def missing_value(letter: str = "") -> float:
    """The double that stands for `.`, or for a letter's missing value such as `.a`."""
    return 2.0**1023 * (1 + _rank(letter) / 4096)


def _rank(letter: str) -> int:
    return ascii_lowercase.index(letter) + 1 if letter else 0


@dataclass(frozen=True)
class _Stored:
    """A column whose values are in the scratch file, `width` bytes each from the byte `start`."""

    name: str
    title: str
    labels: Mapping[Any, str]
    display_format: str
    type: int
    width: int
    start: int
    text_offsets: Sequence[int]
    """For long text, where each row's record starts in its scratch file, and then the last end."""


def write_dta(
    columns: Iterable[Fitted], rows: int, path: PathLike, inputs: Iterable[PathLike]
) -> None:
    with tempfile.TemporaryFile() as cells, tempfile.TemporaryFile() as long_texts:
        stored = [_store(n, column, cells, long_texts) for n, column in enumerate(columns, 1)]
        # A failure to write the scratch files must not pass for a failure of the output.
        cells.flush()
        long_texts.flush()
        with replacing(path, inputs) as temporary, temporary.open("wb") as file:
            _write_sections(file, stored, rows, cells, long_texts)


def _store(number: int, column: Fitted, cells: IO[bytes], long_texts: IO[bytes]) -> _Stored:
    """Add a column's values to `cells`. Texts too long for a cell go to `long_texts`."""
    values, start, offsets = column.values, cells.tell(), array("q", [long_texts.tell()])
    if values.dtype != object:
        numbers, display_format = _numbers(values)
        cells.write(np.where(np.isnan(numbers), missing_value(), numbers).astype("<f8").tobytes())
        type_, width, display_format = _DOUBLE, 8, column.display_format or display_format
    elif (width := max(len((text or " ").encode()) for text in values)) <= _LONGEST_STR:
        cells.writelines(_padded(text or "", width) for text in values)
        type_, display_format = width, f"%{min(max(width, 9), 80)}s"
    else:
        type_, width, display_format = _STRL, 8, "%80s"
        for row, text in enumerate(values, 1):
            # The cell holds its own column and row, under which the text is filed, or 0 if empty.
            cells.write(struct.pack("<Q", number | row << 16 if text else 0))
            if text:
                content = text.encode() + b"\0"
                long_texts.write(struct.pack("<3sIQBI", b"GSO", number, row, 130, len(content)))
                long_texts.write(content)
            offsets.append(long_texts.tell())
    return _Stored(
        column.name, column.title, column.labels, display_format, type_, width, start, offsets
    )


def _numbers(values: Any) -> tuple[Any, str]:
    """Numbers, dates or timestamps as Stata's doubles, with the format that shows them."""
    if values.dtype == np.float64:
        width = whole_width(values[values < missing_value()])
        return values, f"%{max(10, (width or 0) + 1)}.0g"
    if values.dtype == "datetime64[D]":
        return (values - _DAY_0) / np.timedelta64(1, "D"), "%td"
    return (values.astype("datetime64[ms]") - _DAY_0) / np.timedelta64(1, "ms"), "%tc"


def _write_sections(
    file: IO[bytes], columns: Sequence[_Stored], rows: int, cells: IO[bytes], long_texts: IO[bytes]
) -> None:
    file.write(b"<stata_dta><header><release>118</release><byteorder>LSF</byteorder>")
    file.write(struct.pack("<3sH7sQ4s", b"<K>", len(columns), b"</K><N>", rows, b"</N>"))
    file.write(b"<label>\0\0</label><timestamp>\0</timestamp></header>")
    sections: dict[str, Iterable[bytes]] = {
        "map": [bytes(8 * 14)],
        "variable_types": (struct.pack("<H", column.type) for column in columns),
        "varnames": (_padded(column.name, 129) for column in columns),
        "sortlist": [bytes(2 * len(columns) + 2)],
        "formats": (_padded(column.display_format, 57) for column in columns),
        "value_label_names": (_padded(c.name if c.labels else "", 129) for c in columns),
        "variable_labels": (_padded(column.title, 321) for column in columns),
        "characteristics": [],
        "data": _rows(columns, rows, cells),
        "strls": _long_texts(columns, rows, long_texts),
        "value_labels": (_label_set(column) for column in columns if column.labels),
    }
    offsets = [0]
    for tag, parts in sections.items():
        offsets.append(file.tell())
        file.write(f"<{tag}>".encode())
        file.writelines(parts)
        file.write(f"</{tag}>".encode())
    offsets.append(file.tell())
    file.write(b"</stata_dta>")
    offsets.append(file.tell())
    file.seek(offsets[1] + len("<map>"))
    file.write(struct.pack("<14Q", *offsets))


def _rows(columns: Sequence[_Stored], rows: int, cells: IO[bytes]) -> Iterator[bytes]:
    step = max(1, _BYTES_AT_ONCE // sum(column.width for column in columns))
    for first in range(0, rows, step):
        count, parts = min(step, rows - first), []
        for column in columns:
            cells.seek(column.start + first * column.width)
            part = np.frombuffer(cells.read(count * column.width), np.uint8)
            parts.append(part.reshape(count, column.width))
        yield np.hstack(parts).tobytes()


def _long_texts(columns: Sequence[_Stored], rows: int, long_texts: IO[bytes]) -> Iterator[bytes]:
    """The records of long text. The format requires them row by row, in the order of the cells."""
    by_column = [column.text_offsets for column in columns if column.type == _STRL]
    for row in range(rows if by_column else 0):
        for offsets in by_column:
            long_texts.seek(offsets[row])
            yield long_texts.read(offsets[row + 1] - offsets[row])


def _label_set(column: _Stored) -> bytes:
    """A column's value labels, as a set with the column's own name."""
    texts = {
        _MISSING_AS_CODE + _rank(code) if isinstance(code, str) else code: label.encode() + b"\0"
        for code, label in column.labels.items()
    }
    codes = sorted(texts)
    ends = np.cumsum([0, *(len(texts[code]) for code in codes)])
    table = np.array([len(codes), ends[-1], *ends[:-1], *codes], "<i4").tobytes()
    table += b"".join(texts[code] for code in codes)
    return b"<lbl>" + struct.pack("<I", len(table)) + _padded(column.name, 132) + table + b"</lbl>"


def _padded(text: str, width: int) -> bytes:
    return text.encode().ljust(width, b"\0")
