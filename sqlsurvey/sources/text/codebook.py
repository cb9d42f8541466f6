"""Read the columns of a fixed-width file from an IPUMS codebook, which is XML in DDI's form."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from sqlsurvey.basics.safe_xml import xml_parser
from sqlsurvey.errors import DataError
from sqlsurvey.sources.base import require_unique
from sqlsurvey.sources.files.paths import File
from sqlsurvey.sources.text.layout import Field
from sqlsurvey.sources.text.stream import open_bytes

MAX_BYTES = 100_000_000


@dataclass(frozen=True)
class Codebook:
    """What is known of a fixed-width file before it is read."""

    fields: Mapping[str, Field]
    labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    encoding: str | None = None
    name: str | None = None
    """The codebook's file, or None if the user gave the positions."""


def read_codebook(file: File) -> Codebook:
    """Read a codebook. Raises unless it describes one kind of record, of fixed width."""
    root = _parse(file)
    variables = root.findall("dataDscr/var")
    if not variables:
        raise _not_a_codebook(file, "it describes no variables")
    if root.find(".//fileStrc[@type='hierarchical']") is not None or (
        len({variable.get("rectype") for variable in variables} - {None}) > 1
    ):
        raise DataError(
            f"{file.name} describes a hierarchical extract, which mixes records of several kinds, "
            "such as households and people. Ask IPUMS for a rectangular extract."
        )
    if "delimited" in root.findtext("fileDscr/fileTxt/format", "").lower():
        raise DataError(f"{file.name} describes a CSV file, which needs no layout. Leave it out.")
    names = [variable.get("name") or variable.get("ID", "") for variable in variables]
    require_unique(names, file.name)
    fields, labels = {}, {}
    for name, variable in zip(names, variables, strict=True):
        fields[name] = _field(variable, name, file)
        if found := _labels(variable, fields[name]):
            labels[name] = found
    return Codebook(fields, labels, _encoding(root), file.name)


def _parse(file: File) -> Element:
    """The file's XML, with no prefixes in its elements' names."""
    with open_bytes(file) as stream:
        content = stream.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise _not_a_codebook(file, f"it is larger than {MAX_BYTES:,} bytes")
    parser, builder = xml_parser(), TreeBuilder()
    parser.StartElementHandler = lambda tag, given: builder.start(tag.rpartition(":")[2], given)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise _not_a_codebook(file, f"its XML can't be read ({error})") from None
    return builder.close()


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
        code = column.read(category.findtext("catValu", "").strip())
        if not (code and (label := category.findtext("labl", "").strip())):
            continue
        try:
            labels[code if column.is_text else float(code) if "." in code else int(code)] = label
        except ValueError:
            continue  # A code that is no number can't occur among numbers.
    return labels


def _encoding(root: Element) -> str | None:
    """The data's encoding, if the codebook names one that is known."""
    stated = root.find("fileDscr/fileTxt/fileType[@charset]")
    try:
        name = None if stated is None else stated.attrib["charset"]
        return name if name and isinstance(codecs.decode(b"0000", name), str) else None
    except (LookupError, ValueError):
        return None


def _not_a_codebook(file: File, reason: str) -> DataError:
    return DataError(
        f"{file.name} is not an IPUMS codebook: {reason}. As layout, give the extract's DDI file "
        "(.xml), or each column's first and last position, like {'age': (5, 7)}."
    )
