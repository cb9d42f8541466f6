"""The options that say how to read a source, which become the arguments of `Source`."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

from sqlsurvey.cli.flags import NUMBER, Group, each_once
from sqlsurvey.errors import QueryError

_DELIMITERS = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "bar": "|", "space": " "}


def _delimiter(text: str) -> str:
    return _DELIMITERS.get(text.lower(), text)


def _thousands(text: str) -> str:
    return " " if text.lower() == "space" else text


def _code(text: str) -> tuple[str, str | float]:
    column, _, code = text.rpartition("=")
    if "," in code and all(map(NUMBER.fullmatch, code.split(","))):
        raise argparse.ArgumentTypeError(
            f"takes one code, not {code!r}. Repeat it for each, and write decimals with a point"
        )
    if not NUMBER.fullmatch(code) or re.match(r"0\d", code):
        return column.strip(), code
    return column.strip(), int(code) if re.fullmatch(r"[-+]?\d+", code) else float(code)


def _type(text: str) -> tuple[str, str]:
    column, _, kind = (part.strip() for part in text.rpartition("="))
    if not column or kind not in ("text", "number", "date") or re.search(r"=\w+,", column):
        raise argparse.ArgumentTypeError(
            f"takes COLUMN=text, COLUMN=number or COLUMN=date, not {text!r}. Repeat it for each"
        )
    return column, kind


def _layout(given: Sequence[str]) -> str | dict[str, tuple[int, int]]:
    """A codebook's path, or the positions that each `COLUMN=FIRST-LAST` gives."""
    if len(given) == 1 and ("=" not in given[0] or given[0].lower().endswith(".xml")):
        return given[0]
    positions = []
    for text in given:
        if not (found := re.fullmatch(r"([^=]+)=\s*(\d+)(?:-(\d+))?", text)):
            raise QueryError(
                "--layout takes one codebook, or COLUMN=FIRST-LAST like age=5-7, repeated for "
                f"each column, not {text!r}."
            )
        positions.append((found[1].strip(), (int(found[2]), int(found[3] or found[2]))))
    return each_once("--layout", positions)


def source_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `Source`."""
    options = READING.given(arguments)
    options.pop("database", None)
    if "types" in options:
        options["types"] = each_once("--types", options["types"])
    if "layout" in options:
        options["layout"] = _layout(options["layout"])
    by_column: dict[str, list[str | float]] = {}
    for column, code in options.get("missing", ()):
        by_column.setdefault(column, []).append(code)
    if "" in by_column and len(by_column) > 1:
        raise QueryError("Give --missing either CODE, for all columns, or COLUMN=CODE, not both.")
    return options | ({"missing": by_column.get("", by_column)} if by_column else {})


READING = Group(
    "reading the source (what is left out is inferred)",
    {
        "missing": {
            "metavar": "CODE",
            "type": _code,
            "action": "append",
            "help": "a code that means missing, or COLUMN=CODE for one column; may be repeated",
        },
        "labels": {"action": "store_true", "help": "show SPSS, Stata or SAS value labels"},
        "user_missing": {
            "metavar": "RULE",
            "choices": ("missing", "keep"),
            "help": "missing (the default), or keep to analyse the codes that an SPSS, Stata or "
            "SAS file declares missing",
        },
        "types": {
            "metavar": "COLUMN=TYPE",
            "type": _type,
            "action": "append",
            "help": "read a column as text, number or date; may be repeated",
        },
        "layout": {
            "metavar": "LAYOUT",
            "action": "append",
            "help": "an IPUMS codebook (.xml), or for a fixed-width file COLUMN=FIRST-LAST, "
            "repeated, with positions from 1",
        },
        "delimiter": {
            "metavar": "MARK",
            "type": _delimiter,
            "help": "one character, or tab, comma, semicolon, bar or space",
        },
        "decimal": {"metavar": "MARK", "help": "the decimal mark: . or ,"},
        "thousands": {
            "metavar": "MARK",
            "type": _thousands,
            "help": "the mark between thousands: , or . or ' or space",
        },
        "encoding": {"metavar": "NAME", "help": "of a file that is not UTF-8, such as cp1252"},
        "skip": {"metavar": "N", "type": int, "help": "how many lines come before the header"},
        "skip_last": {
            "metavar": "N",
            "type": int,
            "help": "how many rows at the end are totals or notes",
        },
        "sheet": {"metavar": "NAME", "help": "a workbook's sheet, or its position from 1"},
        "member": {"metavar": "NAME", "help": "the file to read in a zip or a folder"},
        "database": {
            "metavar": "FILE",
            "help": "a DuckDB database, opened read-only; SOURCE may then be a table or view",
        },
    },
)
