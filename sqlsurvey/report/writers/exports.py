"""Write a report's table as CSV, JSON or Parquet, with every row, column and digit."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.errors import DataError, listing, warn
from sqlsurvey.report.base import Report, spelled
from sqlsurvey.report.characters import CONTROLS

_BATCH = 10_000
_FORMULA = re.compile(r"[\t\r]|[\s\x00]*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# Signs alone, or a number and then a word, as in `-1 to 0`, are no valid formula. To be safe,
# the rest may hold no call and no link to another program.
_INERT = re.compile(r"[-+]+|[-+]\d[\d.,]*[%:]? +[^\W\d_](?:[\w .,:%/'<>+)-]|(?<= )\()*")
# Spreadsheets in some countries split at semicolons, and the rest of a cell could be a formula.
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]|^\s|\s$|^$')


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    for start in range(0, table.num_rows, _BATCH):
        yield from zip(*map(python_values, table.slice(start, _BATCH).columns), strict=True)


def to_csv(report: Report, header: bool = True) -> str:
    """CSV in which null is an empty cell, and empty text is `""`.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    rows = chain([report.table.column_names] * header, _rows(report.table))
    return "".join(",".join(map(_csv_cell, row)) + "\n" for row in rows)


def _is_guarded(value: Any) -> bool:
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
    if _is_guarded(text):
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


def write_csv(batches: pa.RecordBatchReader, path: Path) -> None:
    """Stream rows to a CSV file, and warn if any text had to be given an apostrophe."""
    changed = {name: name for name in batches.schema.names if _is_guarded(name)}
    texts = [field.name for field in batches.schema if _is_text(field.type)]
    with path.open("w", encoding="utf-8", newline="") as stream:
        stream.write(to_csv(Report(batches.schema.empty_table())))
        for batch in batches:
            stream.write(to_csv(Report(pa.table(batch)), header=False))
            for name in texts:
                if found := next(filter(_is_guarded, batch[name].unique().to_pylist()), None):
                    changed.setdefault(name, found)
    if changed:
        examples = listing([f"{value[:40]!r} in {name}" for name, value in changed.items()])
        warn(
            "Text that a spreadsheet could run as a formula is saved with an apostrophe before "
            f"it, which will be read back as part of the text: {examples}. To keep it as it is, "
            "give a path that ends in .parquet."
        )


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def write_parquet(batches: pa.RecordBatchReader, path: Path) -> None:
    """Stream rows to a Parquet file."""
    import pyarrow.parquet as pq

    try:
        with pq.ParquetWriter(path, batches.schema) as writer:
            for batch in batches:
                writer.write(batch)
    except pa.ArrowNotImplementedError as error:
        raise DataError(
            f"Parquet can't hold the type of a column. Cast it to text. ({error})"
        ) from None
