"""Cut the lines of a fixed-width file into cells."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from sqlsurvey.errors import DataError
from sqlsurvey.sources.text.layout import Field, Layout
from sqlsurvey.sources.text.spelling import SPACES


def is_record(line: str) -> bool:
    """False for a blank line, and for the character 1A with which DOS ends a file."""
    return bool(line.strip(SPACES + "\x1a"))


def slicer(fields: Sequence[Field], width: int, encoding: str | None) -> Callable[[str], list[str]]:
    """A function from a line, without its end, to the cells of `fields`.

    Positions count characters. But some programs count bytes, which shows where a line has the
    usual `width` only in bytes.
    """
    spans = [slice(one.start, one.stop) for one in fields]
    codec = encoding or "utf-8"

    def cells(line: str) -> list[str]:
        if len(line) < width and len(raw := line.encode(codec)) == width:
            return [raw[span].decode(codec, "replace") for span in spans]
        return [line[span] for span in spans]

    return cells


def delimited_lines(
    lines: Iterable[str], layout: Layout, positions: Collection[int], encoding: str
) -> Iterator[str]:
    """The records among `lines` as delimited text, under an empty header.

    Only the columns at `positions` are filled. One more cell ends each row, so that a record whose
    columns are all empty is not taken for a blank row.
    """
    assert layout.fixed
    fixed = layout.fixed
    used = [fixed.fields[at] for at in sorted(positions)]
    cut, end = slicer(used, fixed.width, encoding), max(one.stop for one in fixed.fields)
    places = ['"{}"' if at in positions else "" for at in range(len(fixed.fields))]
    row = layout.delimiter.join([*places, "x\n"]).format
    yield layout.delimiter * len(places) + "x\n"
    for number, line in enumerate(lines, layout.rows_line):
        if not is_record(line):
            continue
        line = line.rstrip("\r\n")
        if len(line) != end:
            _require_whole(line, number, layout, end, encoding)
        cells = zip(used, cut(line), strict=True)
        yield row(*[one.read(cell.strip(SPACES)).replace('"', '""') for one, cell in cells])


def _require_whole(line: str, number: int, layout: Layout, end: int, encoding: str) -> None:
    """Raise if a line stops inside a number, or does not fit its codebook.

    It may be short for another reason: many programs drop the spaces at a line's end.
    """
    assert layout.fixed
    fixed, size = layout.fixed, len(line)
    if size > end and not (fixed.codebook and is_record(line[end:])):
        return
    if size < end and len(line.encode(encoding)) >= (end if fixed.codebook else fixed.width):
        return
    subject = f"Line {number} of {layout.file.name} ends at position {size}"
    for name, one in zip(layout.names, fixed.fields, strict=True):
        is_cut = one.start < size < one.stop and not one.is_text
        if is_cut and re.fullmatch(r" *[+-]?[0-9.,]+", line[one.start :]):
            raise DataError(
                f"{subject}, inside the number in {name!r}. Check that the file is whole, and "
                "that the layout is this file's. If both hold, pad the lines with spaces."
            )
    if fixed.codebook and (size > end or (size == fixed.width and not fixed.fields[-1].is_text)):
        raise DataError(
            f"{subject}, but the records of {fixed.codebook} end at {end}. As layout, give the "
            "codebook of the same extract."
        )
