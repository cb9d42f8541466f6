"""A report's table as CSV or JSON, with every column and digit, or as Markdown for reading."""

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
from sqlsurvey.report.characters import CONTROLS, printable_lines
from sqlsurvey.report.digits import decimals, figures, plain
from sqlsurvey.report.suppression import MARKS, flag_notes, without_suppressed

_BATCH = 10_000
_FORMULA = re.compile(r"[\t\r]|[\s\x00]*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Signs alone, or a number and then a word, as in `-1 to 0`, are no valid formula. To be safe,
# the rest may hold no call and no link to another program.
_INERT = re.compile(r"[-+]+|[-+]\d[\d.,]*[%:]? +[^\W\d_](?:[\w .,:%/'<>+)-]|(?<= )\()*")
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


def is_guarded(value: Any) -> bool:
    """True if CSV puts an apostrophe before the value, lest a spreadsheet run it as a formula."""
    if value is None or isinstance(value, int | float | Decimal):
        return False
    text = spelled(value)
    return bool(_FORMULA.match(text) and not (_NUMBER.fullmatch(text) or _INERT.fullmatch(text)))


def _csv_cell(value: Any) -> str:
    # Before Python 3.12, the csv module writes null and empty text alike.
    if value is None:
        return ""
    text = spelled(value)
    if isinstance(value, int | float | Decimal):
        return text
    if is_guarded(text):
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
    """A pipe table of every row, with figures rounded as in print and no empty columns.

    Labels show as they are spelled, and null is an empty cell.
    """
    report = without_suppressed(report)
    table = report.table
    data = {name: python_values(table[name]) for name in table.column_names}
    has_estimates = {"variable", "statistic", "estimate", "se", "ci_low", "ci_high"} <= set(data)
    places = decimals(data) if has_estimates else None
    columns = []
    for (name, values), kind in zip(data.items(), table.schema.types, strict=True):
        is_label = name in (*report.keys, "q")
        needed = is_label or name in ("estimate", "se") or not values
        if not needed and all(value is None for value in values):
            continue
        numeric = pa.types.is_floating(kind) or pa.types.is_integer(kind)
        cells = values
        if numeric and not is_label and places is not None:
            cells = figures(name, values, places)
        elif pa.types.is_floating(kind) and not is_label:
            # Such a table may hold codes, so whole numbers stay as they are.
            cells = [plain(value) if value and value % 1 else value for value in values]
        shown = ("" if v is None else markdown_text(c) for v, c in zip(values, cells, strict=True))
        columns.append([markdown_text(name), "---:" if numeric else ":---", *shown])
    lines = [f"| {' | '.join(row)} |\n" for row in zip(*columns, strict=True)]
    flags = {mark: flag for flag, mark in MARKS.items()}
    lines += [f"\n{flags[mark]}: {markdown_text(note)}\n" for mark, note in flag_notes(report)]
    return "".join(lines)


def markdown_text(value: Any) -> str:
    """A value as Markdown that shows it just as it is spelled."""
    text = escape(_MARKUP.sub(r"\\\g<0>", printable_lines(spelled(value))), quote=False)
    return text.replace("\n", "<br>")
