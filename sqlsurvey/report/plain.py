"""Lay out the rows of a script's SELECT, with just the columns and the order that it asked for."""

from itertools import chain, count
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.report.base import Report, spelled
from sqlsurvey.report.characters import cells, printable
from sqlsurvey.report.formats import render

_DIGITS = 6


def rows_as_text(table: pa.Table, format: str) -> str:
    """The rows as "table", "csv", "json" or "markdown"."""
    if format == "table":
        return _aligned(table)
    names: list[str] = []
    for name in table.column_names:  # As DuckDB does in a file, tell repeated names apart.
        numbered = (f"{name}_{n}" for n in count(1) if f"{name}_{n}" not in table.column_names)
        names.append(next(one for one in chain([name], numbered) if one not in names))
    table = table.rename_columns(names)
    # Markdown leaves out an empty column, unless it is a key.
    empty = tuple(name for name in names if table[name].null_count == len(table))
    return render(Report(table, keys=empty), format)


def _aligned(table: pa.Table) -> str:
    """Every row, with numbers on the right."""
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        texts = [printable(name), *(printable(_cell(value)) for value in python_values(column))]
        width, kind = max(map(cells, texts)), column.type
        texts.insert(1, "-" * width)
        right = pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)
        gaps = (" " * (width - cells(text)) for text in texts)
        columns.append([g + t if right else t + g for t, g in zip(texts, gaps, strict=True)])
    return "".join(f"{'  '.join(row).rstrip()}\n" for row in zip(*columns, strict=True))


def _cell(value: Any) -> str:
    """A long fraction is cut to six significant digits. One that `round` has made is left alone."""
    if value is None:
        return "NULL"
    if not isinstance(value, float) or float(f"{value:.12g}") == value:
        return spelled(value)
    return f"{value:.0f}" if 10 ** (_DIGITS - 1) <= abs(value) < 1e15 else f"{value:.{_DIGITS}g}"
