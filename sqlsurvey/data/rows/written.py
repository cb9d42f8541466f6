"""Build expressions, such as nets and predictions, that are then read like a user's own."""

from collections.abc import Sequence
from typing import Any

from sqlsurvey.basics.matching import spelling
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.engines.expressions import enclose
from sqlsurvey.engines.templates import number, quote


def as_sql(names: Sequence[str], column: Column) -> str:
    """A user's column as SQL: quoted if it is one of `names`, or else in brackets."""
    name = find_column(str(column.text), names)
    return enclose(str(column.text)) if name is None else quote(name)


def equals(macros: Any, sql: str, value: object) -> str:
    """The condition that `sql` equals `value`. Take a column's values from `exact_values`."""
    if value is None:
        return f"{sql} IS NULL"
    if isinstance(value, bool | int):
        return f"{sql} = {value}"
    if isinstance(value, float) and is_number(value):
        return f"CAST({sql} AS DOUBLE) = {number(value)}"
    return f"{sql} = {macros.text(spelling(value))}"
