"""Make temporary copies of text files that DuckDB can't read directly.

A file may need decompressing, converting to UTF-8, or rewriting row by row. All are streamed.
"""

import csv
import shutil
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sqlsurvey.errors import SHOWN, DataError, counted, listing
from sqlsurvey.sources.files.paths import reading
from sqlsurvey.sources.text.layout import Layout, csv_reader
from sqlsurvey.sources.text.slices import delimited_lines
from sqlsurvey.sources.text.spelling import SPACES
from sqlsurvey.sources.text.stream import guessed_encoding, lines_of, open_bytes


@dataclass(frozen=True)
class Readable:
    """A UTF-8 file for DuckDB to read: the original, or a copy with the same columns."""

    path: Path
    skip: int
    """How many lines come before the rows."""
    encoding: str | None = None
    """The original's encoding, if the whole of it was decoded to make this copy."""
    rewritten: bool = False


def readable(layout: Layout, folder: Path) -> Readable:
    """The file itself if DuckDB is likely to read it well, and otherwise a copy in `folder`."""
    if layout.sheet or not layout.simple_header:
        return rewritten(layout, folder)
    if layout.encoding not in (None, "utf-8"):
        return _recoded(layout, folder, _encoding(layout))
    if not layout.packed:
        with reading(layout.file.name):
            return Readable(layout.file.local(_ensure_folder(folder)), layout.header_line)
    # DuckDB unpacks gzip too, but ignores the checksum that would show damage.
    copy = folder / "unpacked.csv"
    with (
        open_bytes(layout.file) as stream,
        (_ensure_folder(folder) / copy.name).open("wb") as target,
    ):
        shutil.copyfileobj(stream, target)
    return Readable(copy, layout.header_line)


def repaired_copy(layout: Layout, folder: Path, failed: Readable) -> Readable:
    """Make a better copy after DuckDB could not read `failed`.

    It converts the encoding if that was misjudged, and otherwise rewrites the rows.
    """
    encoding = failed.encoding or _encoding(layout)
    if encoding != (failed.encoding or "utf-8"):
        return _recoded(layout, folder, encoding)
    return rewritten(layout, folder, encoding)


def rewritten(layout: Layout, folder: Path, encoding: str | None = None) -> Readable:
    """Rewrite the file with Python's CSV reader: no titles, uniform line ends, all cells quoted.

    Raises, with line numbers, if any row has the wrong number of cells.
    """
    if layout.sheet:
        return Readable(layout.sheet.copy, 1, rewritten=True)
    name, width, line = layout.file.name, len(layout.names), layout.rows_line
    encoding = encoding or _encoding(layout)
    copy = _ensure_folder(folder) / "rewritten.csv"
    ragged: list[str] = []
    count = 0
    widths: set[int] = set()
    with open_bytes(layout.file) as stream, copy.open("w", encoding="utf-8", newline="") as target:
        lines = islice(lines_of(stream, name, encoding), layout.rows_line - 1, None)
        reader = csv_reader(lines, layout.delimiter, strict=True)
        writer = csv.writer(target, delimiter=layout.delimiter, quoting=csv.QUOTE_ALL)
        writer.writerow([""] * width)  # DuckDB takes its line end from the first line.
        try:
            for cells in reader:
                if len(cells) == width + layout.trailing and not "".join(cells[width:]).strip():
                    writer.writerow(cells[:width] if layout.trailing else cells)
                    widths.add(width)
                elif "".join(cells).strip(SPACES + "\x1a"):  # DOS ends a file with 1A.
                    count += 1
                    widths.add(len(cells))
                    if count <= SHOWN:
                        ragged.append(f"line {line} has {len(cells)}")
                line = layout.rows_line + reader.line_num
        except csv.Error as error:
            limit = f" within {csv.field_size_limit():,} characters"
            raise DataError(
                f"A quoted cell on line {line} of {name} does not end"
                f"{limit if 'limit' in str(error) else ' where it should'}. Close the quotation, "
                "and double each quotation mark inside it."
            ) from None
    if count and layout.trailing:
        raise DataError(
            f"The first rows of {name} have {counted(width, 'cell')} and then a delimiter, but "
            f"{counted(count, 'row does', 'rows do')} not: {listing(ragged, count)}. Give every "
            "row one cell per column. If the rows start with R's row names, name that column."
        )
    if count:
        row_names = " If the rows start with R's row names, add a name for them to the header."
        raise DataError(
            f"The header of {name}, on line {layout.header_line}, has {counted(width, 'cell')}, "
            f"but {counted(count, 'row does', 'rows do')} not: {listing(ragged, count)}. "
            "Give every row one cell per column, and quote a cell that holds the delimiter. If "
            "the header was misjudged, use Source(path, skip=..., delimiter=...)."
            + (row_names if widths == {width + 1} else "")
        )
    return Readable(copy, 1, encoding, rewritten=True)


def sliced(layout: Layout, folder: Path, positions: Collection[int]) -> Readable:
    """Copy the columns at `positions` of a fixed-width file to a delimited one."""
    encoding = _encoding(layout)
    copy = _ensure_folder(folder) / "sliced.csv"
    with open_bytes(layout.file) as stream, copy.open("w", encoding="utf-8", newline="") as target:
        lines = islice(lines_of(stream, layout.file.name, encoding), layout.rows_line - 1, None)
        target.writelines(delimited_lines(lines, layout, positions, encoding))
    return Readable(copy, 1, encoding, rewritten=True)


def _recoded(layout: Layout, folder: Path, encoding: str) -> Readable:
    """Copy the file, converting it from `encoding` to UTF-8."""
    copy = _ensure_folder(folder) / "recoded.csv"
    with open_bytes(layout.file) as stream, copy.open("w", encoding="utf-8", newline="") as target:
        target.writelines(lines_of(stream, layout.file.name, encoding))
    return Readable(copy, layout.header_line, encoding)


def _encoding(layout: Layout) -> str:
    """The file's encoding. If it was guessed from the first lines, guess again from all of them."""
    return guessed_encoding(layout.file) if layout.guessed else layout.encoding or "utf-8"


def _ensure_folder(folder: Path) -> Path:
    folder.mkdir(exist_ok=True)
    return folder
