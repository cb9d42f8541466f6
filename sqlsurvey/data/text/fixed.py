"""Fixed-width files. The columns in use are cut out, and then follow every rule for text files."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from sqlsurvey.data.files.paths import File
from sqlsurvey.data.options import Source
from sqlsurvey.data.text.header import Header
from sqlsurvey.data.text.layout import Layout, Readable, new_copy
from sqlsurvey.data.text.lines import DecodedLines, Head, is_filled, without_last
from sqlsurvey.data.text.spelling import SPACES, traits_of
from sqlsurvey.errors import DataError, argument, listing


@dataclass(frozen=True)
class Field:
    """One column of a fixed-width file: the characters `line[start:stop]`."""

    start: int
    stop: int
    decimals: int | None = None
    """For a codebook's numeric variable, the number of implied decimals. Otherwise None."""
    is_text: bool = False
    """True for a codebook's character variable."""

    def read(self, cell: str) -> str:
        """A cell, trimmed. A codebook's number loses its padding, and gains its decimal point."""
        cell = cell.strip(SPACES)
        if self.decimals is None or not cell.removeprefix("-").isdecimal() or len(cell) > 300:
            return cell
        return str(int(cell) / 10**self.decimals if self.decimals else int(cell))


@dataclass(frozen=True, kw_only=True)
class FixedLayout(Layout):
    """The layout of a file with no header, whose columns stand at known positions."""

    fields: Mapping[str, Field]
    width: int
    """The usual length of a line, judging by the file's first lines."""
    codebook: str | None

    def _kind(self) -> str:
        return f"of fixed width, laid out by {self.codebook or 'the positions given'}"

    def readable(self, folder: Path, names: Collection[str]) -> Readable:
        """Copy the columns `names` to a delimited file, in which the other columns are empty.

        One more cell ends each row, so that a record with no values is not taken for a blank row.
        """
        used = [one for name, one in self.fields.items() if name in names]
        cut = _slicer(used, self.width, self.encoding)
        end = max(one.stop for one in self.fields.values())
        places = ['"{}"' if name in names else "" for name in self.fields]
        row = self.delimiter.join([*places, "x\n"]).format
        lines = islice(
            enumerate(DecodedLines(self.file, self.encoding), 1), self.options.skip, None
        )
        records = ((number, line.rstrip("\r\n")) for number, line in lines if is_filled(line))
        with new_copy(folder) as copy:
            copy.write(self.delimiter * len(places) + "x\n")
            for number, line in without_last(records, self.options.skip_last):
                if len(line) != end:
                    self._require_whole(line, number, end)
                copy.write(row(*[cell.replace('"', '""') for cell in cut(line)]))
        return Readable(self, Path(copy.name), surplus=1)

    def _require_whole(self, line: str, number: int, end: int) -> None:
        """Raise if a line stops inside a number, or does not fit its codebook.

        Other short lines pass, since many programs drop the spaces at a line's end.
        """
        size, last = len(line), [*self.fields.values()][-1]
        if size > end and not (self.codebook and is_filled(line[end:])):
            return
        if size < end and len(line.encode(self.encoding)) >= (end if self.codebook else self.width):
            return
        subject = f"Line {number} of {self.file.name} ends at position {size}"
        for name, one in self.fields.items():
            is_cut = one.start < size < one.stop and not one.is_text
            if is_cut and re.fullmatch(r" *[+-]?[0-9.,]+", line[one.start :]):
                raise DataError(
                    f"{subject}, inside the number in {name!r}. Check that the file is whole, and "
                    "that the layout is this file's. If both hold, pad the lines with spaces."
                )
        if self.codebook and (size > end or (size == self.width and not last.is_text)):
            raise DataError(
                f"{subject}, but the records of {self.codebook} end at {end}. As "
                + argument("layout")
                + ", give the codebook of the same extract."
            )


def fixed_layout(
    file: File, head: Head, options: Source, fields: Mapping[str, Field], codebook: str | None
) -> FixedLayout:
    """Check `fields` against a file's first lines. `codebook` names the file that gave them."""
    skip, names, spans = options.skip or 0, tuple(fields), tuple(fields.values())
    records = (line.rstrip("\r\n") for line in head.lines[skip:] if is_filled(line))
    if not (lines := list(without_last(records, options.skip_last))):
        raise DataError(f"{file.name} has no rows of data.")
    # Only a line of ASCII has the same length in bytes and in characters.
    width = max(map(len, filter(str.isascii, lines)), default=max(one.stop for one in spans))
    longest = max(len(line.encode()) for line in lines)
    beyond = [repr(name) for name, one in fields.items() if one.start >= longest]
    # Lines may have lost the spaces at their ends, but then their lengths would differ.
    if beyond and head.complete and len(set(map(len, lines))) == 1:
        raise DataError(
            f"The lines of {file.name} end at position {longest}, but "
            + argument("layout")
            + f" puts {listing(beyond)} after that. Check that the layout is this file's."
        )
    rows = map(_slicer(spans, width, head.encoding), lines)
    return FixedLayout(
        file,
        options,
        # As in a file separated by commas, a codebook's 1.234 is never taken for thousands.
        "," if codebook else "\t",
        Header(names, 0, skip + 1),
        traits_of(zip(*rows, strict=True), names, options),
        head.encoding,
        fields=fields,
        width=width,
        codebook=codebook,
    )


def _slicer(fields: Sequence[Field], width: int, encoding: str) -> Callable[[str], list[str]]:
    """A function from a line, without its end, to the cells of `fields`.

    Positions count characters. But some programs count bytes, which shows where a line has the
    usual `width` only in bytes.
    """
    spans = [(one.read, slice(one.start, one.stop)) for one in fields]

    def cells(line: str) -> list[str]:
        if len(line) < width and len(raw := line.encode(encoding)) == width:
            return [read(raw[span].decode(encoding, "replace")) for read, span in spans]
        return [read(line[span]) for read, span in spans]

    return cells
