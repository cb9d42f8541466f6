"""Files that `layout` describes: by positions, or by an IPUMS codebook, which is XML of the DDI."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element
from xml.parsers import expat

from sqlsurvey.basics.decoding import is_encoding
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.basics.safe_xml import xml_tree
from sqlsurvey.data.base import require_unique
from sqlsurvey.data.files.paths import File, Files, LocalFile
from sqlsurvey.data.text.fixed import Field, fixed_layout
from sqlsurvey.data.text.layout import Layout, read_layout
from sqlsurvey.data.text.lines import read_head
from sqlsurvey.data.text.relation import TextFiles
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import DataError, QueryError, argument

MAX_BYTES = 100_000_000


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
            book = _read(LocalFile(without_credentials(os.fsdecode(given)), (path.name,), path))
            paths += (path,)
        elif options.labels is True:
            raise QueryError(
                argument("labels", True)
                + " needs a codebook as "
                + argument("layout")
                + ". With positions, give the labels themselves as a dict, or name the codes by "
                + argument("with_columns")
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


def _read(file: File) -> Codebook:
    """Read a codebook. Raises unless it describes one kind of record."""
    with file.unpacked() as stream:
        content = stream.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise _not_a_codebook(file, f"it is larger than {MAX_BYTES:,} bytes")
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
