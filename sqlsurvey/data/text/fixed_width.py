"""Fixed-width files, laid out by the user's positions or by an IPUMS codebook (DDI XML).

The columns in use are cut out into a delimited file, and then follow every rule for text files.
"""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element
from xml.parsers import expat

from sqlsurvey.basics.decoding import is_encoding
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.basics.safe_xml import xml_tree
from sqlsurvey.data.files.paths import File, Files, LocalFile
from sqlsurvey.data.options import Source
from sqlsurvey.data.relation import require_unique
from sqlsurvey.data.text.header import Header
from sqlsurvey.data.text.layout import Layout, Readable, new_copy, read_layout
from sqlsurvey.data.text.lines import DecodedLines, Head, is_filled, read_head, without_last
from sqlsurvey.data.text.relation import TextFiles
from sqlsurvey.data.text.spelling import SPACES, traits_of
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import DataError, QueryError, argument, listing

_MAX_CODEBOOK_BYTES = 100_000_000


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


@dataclass(frozen=True)
class Codebook:
    """A file's columns, as an IPUMS codebook or the user's positions describe them."""

    fields: Mapping[str, Field]
    documentation: Mapping[str, tuple[str, Mapping[Any, str]]] = field(default_factory=dict)
    """Each variable's label and value labels, by its name in lower case."""
    encoding: str | None = None
    name: str | None = None
    """The codebook's file, or None if the user gave the positions."""


class DescribedFiles(TextFiles):
    """Fixed-width files, or an IPUMS extract in CSV, which has its decimals applied already."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        options, given, paths = found.options, found.options.layout, found.paths
        assert given is not None
        if not isinstance(given, Mapping):
            path = Path(os.path.expanduser(given)).absolute()
            shown = without_credentials(os.fsdecode(given))
            book = _read_codebook(LocalFile(shown, (path.name,), path))
            paths += (path,)
        elif options.labels is True:
            raise QueryError(
                argument("labels", True)
                + " needs a codebook as "
                + argument("layout")
                + ". With positions, give the labels themselves, as with "
                + argument("labels", {"race": {1: "White"}})
                + "."
            )
        else:
            book = Codebook({name: Field(first - 1, last) for name, (first, last) in given.items()})
        self._codebook, types = book, dict(options.types or {})
        for name in (name for name, one in book.fields.items() if one.is_text):
            types.setdefault(name, "text")
        options = replace(options, types=types, encoding=options.encoding or book.encoding)
        super().__init__(replace(found, options=options, paths=paths), engine)

    @property
    def documentation(self) -> Mapping[str, tuple[str, Mapping[Any, str]]]:
        known = self._codebook.documentation
        return {name: known[name.lower()] for name in self.columns if name.lower() in known}

    def value_labels(self) -> Mapping[str, Sequence[Mapping[Any, str]]]:
        return {name: [labels] for name, (_, labels) in self.documentation.items() if labels}

    def _layout(self, file: File) -> Layout:
        options, book = self._found.options, self._codebook
        skip = options.skip or 0
        head = read_head(file, options.encoding, skip + (options.skip_last or 0))
        # A codebook says "fixed length fields" of a CSV file too, so only a header shows one.
        cells = re.split("[,;\t|]", "".join(head.lines[skip : skip + 1]).lower())
        if any(cell.strip('" \r\n') in book.documentation for cell in cells):
            return read_layout(file, options)
        return fixed_layout(file, head, options, book.fields, book.name)


def _read_codebook(file: File) -> Codebook:
    """Read a codebook. Raises unless it describes one kind of record."""
    with file.unpacked() as stream:
        content = stream.read(_MAX_CODEBOOK_BYTES + 1)
    if len(content) > _MAX_CODEBOOK_BYTES:
        raise _not_a_codebook(file, f"it is larger than {_MAX_CODEBOOK_BYTES:,} bytes")
    try:
        root = xml_tree(content)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise _not_a_codebook(file, f"its XML can't be read ({error})") from None
    if not (variables := root.findall("dataDscr/var")):
        raise _not_a_codebook(file, "it describes no variables")
    if root.find(".//fileStrc[@type='hierarchical']") is not None or (
        len({variable.get("rectype") for variable in variables} - {None}) > 1
    ):
        raise DataError(
            f"{file.name} describes a hierarchical extract, which mixes records of several kinds, "
            "such as households and people. Ask IPUMS for a rectangular extract."
        )
    names = [variable.get("name") or variable.get("ID", "") for variable in variables]
    require_unique(names, file.name)
    fields, documentation = {}, {}
    for name, variable in zip(names, variables, strict=True):
        fields[name] = _field(variable, name, file)
        title = variable.findtext("labl", "").strip()
        documentation[name.lower()] = title, _labels(variable, fields[name])
    stated = (one.get("charset", "") for one in root.iterfind("fileDscr/fileTxt/fileType"))
    return Codebook(fields, documentation, next(filter(is_encoding, stated), None), file.name)


def _field(variable: Element, name: str, file: File) -> Field:
    location = variable.find("location")
    place = {} if location is None else location.attrib
    try:
        first, decimals = int(place["StartPos"]), int(variable.get("dcml") or 0)
        last = int(place.get("EndPos") or first + int(place["width"]) - 1)
        if not (name and 1 <= first <= last and 0 <= decimals < 100):
            raise ValueError
    except (KeyError, ValueError):
        raise _not_a_codebook(file, f"{name!r} has no valid position and decimals") from None
    is_text = variable.find("varFormat[@type='character']") is not None
    return Field(first - 1, last, None if is_text else decimals, is_text)


def _labels(variable: Element, column: Field) -> dict[Any, str]:
    """The variable's labels, by the value that each code has once it is read."""
    labels: dict[Any, str] = {}
    for category in variable.findall("catgry"):
        code = column.read(category.findtext("catValu", ""))
        if code and (label := category.findtext("labl", "").strip()):
            with suppress(ValueError):  # A code that is no number can't occur among numbers.
                key = code if column.is_text else float(code) if "." in code else int(code)
                labels[key] = label
    return labels


def _not_a_codebook(file: File, reason: str) -> DataError:
    return DataError(
        f"{file.name} is not an IPUMS codebook: {reason}. Give the extract's DDI file (.xml), or "
        "each column's first and last position, like " + argument("layout", {"age": (5, 7)}) + "."
    )
