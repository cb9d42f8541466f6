"""Read a text file as lines, and its lines as rows of cells."""

import csv
import io
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice, tee
from typing import Any, NamedTuple, TypeVar

from sqlsurvey.basics.decoding import decode_chunks, undecodable
from sqlsurvey.data.files.paths import File
from sqlsurvey.data.text.spelling import SPACES
from sqlsurvey.errors import DataError, argument

MAX_LINE = 2_000_000
HEAD_ROWS = 50
"""The minimum number of rows that are examined to find the header."""
_HEAD_CHARACTERS = 16_000

Row = TypeVar("Row")


class DecodedLines:
    """A file's decoded lines, with their line ends.

    Once reading starts, `encoding` is that of the byte-order mark, if the file has one.
    """

    def __init__(self, file: File, encoding: str | None) -> None:
        self._file, self.encoding = file, encoding or "utf-8"

    def __iter__(self) -> Generator[str, None, None]:
        name, count, rest = self._file.name, 0, ""
        with self._file.unpacked() as stream:
            chunks = iter(lambda: stream.read(2**16), b"")
            try:
                texts, self.encoding = decode_chunks(chunks, self.encoding)
                for text in texts:
                    # The last line may go on in the next chunk.
                    lines = io.StringIO(rest + text, newline="").readlines()
                    _require_text(lines, count + 1, name)
                    count, rest = count + len(lines) - 1, lines.pop()
                    yield from lines
            except UnicodeError as error:
                before = getattr(error, "object", b"")[: getattr(error, "start", 0)]
                count += rest.count("\n") + before.count(b"\n")
                raise undecodable(name, f"line {count + 1}") from None
        yield from filter(None, [rest])


def _require_text(lines: list[str], first: int, name: str) -> None:
    """Raise if a chunk's lines hold a NUL, or if the first of them, line `first`, is too long."""
    if len(lines[0]) > MAX_LINE:
        raise DataError(f"Line {first} of {name} is longer than {MAX_LINE:,} characters.")
    if "\0" in "".join(lines):
        number = next(number for number, line in enumerate(lines, first) if "\0" in line)
        raise DataError(
            f"Can't read {name}: line {number} has a NUL character, so it is damaged or is not "
            "text. If it is text, save it as UTF-8, or give its encoding, as in "
            + argument("encoding", "utf-16-le", of="Source")
            + "."
        )


class Head(NamedTuple):
    """The first lines of a file."""

    lines: list[str]
    complete: bool
    """True if the lines are the whole file."""
    encoding: str


def read_head(file: File, encoding: str | None, skip: int) -> Head:
    """Read `skip` lines, and then enough to detect the file's delimiter and header."""
    decoded, lines = DecodedLines(file, encoding), list[str]()
    size = rows = quotes = 0
    with closing(iter(decoded)) as remaining:
        for line in remaining:
            enough = len(lines) > skip + 3 if size > MAX_LINE else rows > HEAD_ROWS
            if size > _HEAD_CHARACTERS and enough:
                return Head(lines, False, decoded.encoding)
            lines.append(line)
            if len(lines) > skip:
                size += len(line)
                # One row, such as that of a survey's questions, may have many lines in quotes.
                quotes += line.count('"')
                rows += quotes % 2 == 0
    return Head(lines, True, decoded.encoding)


def csv_reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    """Python's CSV reader, set to split lines as DuckDB does."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)


def is_filled(text: str) -> bool:
    """False for blank text, and for the character 1A with which DOS ends a file."""
    return bool(text.strip(SPACES + "\x1a"))


def without_last(rows: Iterable[Row], count: int | None) -> Iterator[Row]:
    """All but the last `count` rows."""
    ahead, behind = tee(rows)
    return (row for _, row in zip(islice(ahead, count, None), behind, strict=False))
