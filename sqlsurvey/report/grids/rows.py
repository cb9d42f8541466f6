"""The grid of rows that are not estimates, such as a script's SELECT or an allocation."""

from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.report.base import is_numeric, spelled
from sqlsurvey.report.characters import printable_lines
from sqlsurvey.report.grids.grid import Align, Cell, Grid, Narrowing, Numeral, Row, one_heading

_DIGITS = 6


def rows_grid(table: pa.Table, title: str, with_stub: bool = False, null: str = "") -> Grid:
    """Every row and column, in the table's order.

    `with_stub` makes the first column the stub, and `null` is the text of a missing value.
    """
    names = list(map(printable_lines, table.column_names))
    aligns: list[Align] = ["right" if is_numeric(kind) else "left" for kind in table.schema.types]
    lines = zip(*([_cell(v, null) for v in python_values(c)] for c in table.columns), strict=True)
    if with_stub and len(names) > 1:
        corner, names, aligns = names[0], names[1:], ["centre"] * len(names[1:])
        rows = [Row(first.text, 0, others) for first, *others in lines]
    else:
        corner, rows = "", [Row("", 0, list(cells)) for cells in lines]
    return Grid(title, corner, one_heading(names), rows, aligns=aligns, narrowing=Narrowing())


def _cell(value: Any, null: str) -> Cell:
    if value is None:
        return Cell(words=null)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell(words=printable_lines(spelled(value)))
    return Cell((Numeral(value, spelling=_number(value)),))


def _number(value: float) -> str:
    """A long fraction is cut to six significant digits. A code or a rounded value keeps all."""
    if not isinstance(value, float) or float(f"{value:.12g}") == value:
        return spelled(value)
    return f"{value:.0f}" if 10 ** (_DIGITS - 1) <= abs(value) < 1e15 else f"{value:.{_DIGITS}g}"
