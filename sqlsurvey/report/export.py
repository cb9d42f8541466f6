"""A report's table as CSV, JSON or Markdown, with every column and digit."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from html import escape
from itertools import chain
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.report.base import Report, spelled
from sqlsurvey.report.characters import CONTROLS, printable

_BATCH = 10_000
_FORMULA = re.compile(r"[\t\r]|[\s\x00]*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Spreadsheets in some countries split at semicolons, and the rest of a cell could be a formula.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$|^$')
# An underscore inside a word is no markup. The last two would turn an address into a link.
_MARKUP = re.compile(r"[\\`*\[\]|~${}]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.")


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    for start in range(0, table.num_rows, _BATCH):
        yield from zip(*map(python_values, table.slice(start, _BATCH).columns), strict=True)


def to_csv(report: Report, header: bool = True) -> str:
    """CSV in which null is an empty cell, and empty text is `""`.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    rows = chain([report.table.column_names] * header, _rows(report.table))
    return "".join(",".join(map(_csv_cell, row)) + "\n" for row in rows)


def _csv_cell(value: Any) -> str:
    # Before Python 3.12, the csv module writes null and empty text alike.
    if value is None:
        return ""
    text = spelled(value)
    if isinstance(value, int | float | Decimal):
        return text
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def to_json(report: Report) -> str:
    """An array of row objects. JSON has no infinite number, so that is the text "Infinity"."""
    names = [_json(name) for name in report.table.column_names]
    rows = ",\n".join(f"  {_json_object(names, row)}" for row in _rows(report.table))
    return f"[\n{rows}\n]\n" if rows else "[]\n"


def _json_object(names: Iterable[str], row: Iterable[Any]) -> str:
    return "{" + ", ".join(f"{k}: {_json(v)}" for k, v in zip(names, row, strict=True)) + "}"


def _json(value: Any) -> str:
    # The json module can't write a decimal as a number without rounding it to a float.
    if value is None:
        return "null"
    if isinstance(value, float):
        if math.isinf(value):
            return f'"{json.dumps(value)}"'
        return "null" if math.isnan(value) else repr(value)
    if isinstance(value, int | Decimal):
        return spelled(value)
    if isinstance(value, dict):
        return _json_object(map(_json, value), value.values())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_json, value))}]"
    text = json.dumps(spelled(value), ensure_ascii=False)
    return CONTROLS.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def to_markdown(report: Report) -> str:
    """A pipe table, in which labels show as they are spelled and null is an empty cell."""
    table = report.table
    numeric = [pa.types.is_floating(t) or pa.types.is_integer(t) for t in table.schema.types]
    rows = chain(
        [map(_markdown_cell, table.column_names), ("---:" if n else ":---" for n in numeric)],
        (map(_markdown_cell, row) for row in _rows(table)),
    )
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _markdown_cell(value: Any) -> str:
    if value is None:
        return ""
    return escape(_MARKUP.sub(r"\\\g<0>", printable(spelled(value))), quote=False)
