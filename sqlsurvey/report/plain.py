"""Lay out the rows of a script's SELECT, with just the columns and the order that it asked for."""

from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.report.base import spelled
from sqlsurvey.report.characters import cells, printable

_DIGITS = 6


def to_plain_text(table: pa.Table) -> str:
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
