"""Match PostgreSQL's types with Arrow's, so that a key comes back to the server as it left."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from sqlsurvey.errors import DataError

_NUMERIC = 1700
_TYPES: dict[int, tuple[str, pa.DataType]] = {
    16: ("boolean", pa.bool_()),
    21: ("smallint", pa.int16()),
    23: ("integer", pa.int32()),
    20: ("bigint", pa.int64()),
    700: ("real", pa.float32()),
    701: ("double precision", pa.float64()),
    25: ('text COLLATE "C"', pa.string()),
    17: ("bytea", pa.binary()),
    1082: ("date", pa.date32()),
    1083: ("time", pa.time64("us")),
    1114: ("timestamp", pa.timestamp("us")),
    1184: ("timestamptz", pa.timestamp("us", "UTC")),
    1005: ("smallint[]", pa.list_(pa.int16())),
    1007: ("integer[]", pa.list_(pa.int32())),
    1016: ("bigint[]", pa.list_(pa.int64())),
    1022: ("double precision[]", pa.list_(pa.float64())),
    1009: ('text[] COLLATE "C"', pa.list_(pa.string())),
}
"""Each type's name and Arrow type, by its OID. Columns of any other type are read as text."""


def is_text(column: Any) -> bool:
    """True if a column, as the driver describes it, is text or is read as text."""
    return bool(arrow_type(column) == pa.string())


def arrow_type(column: Any, fixed: bool = False) -> pa.DataType:
    """The Arrow type of a column, as the driver describes it.

    A `numeric` of no stated size fits no decimal type. If the type must be `fixed` before the rows
    are seen, as for a stream, it is a double. Otherwise a small decimal type stands in for it.
    """
    if column.type_code != _NUMERIC:
        return _TYPES.get(column.type_code, _TYPES[25])[1]
    if column.precision and column.precision <= 38 and 0 <= column.scale <= column.precision:
        return pa.decimal128(column.precision, column.scale)
    return pa.float64() if fixed else pa.decimal128(12, 4)


def as_arrow(
    columns: Sequence[Any], rows: Sequence[tuple[Any, ...]], schema: pa.Schema | None = None
) -> pa.Table:
    """The driver's rows as a table. Without a `schema`, each decimal gets the digits it needs."""
    arrays = []
    for place, column in enumerate(columns):
        values, type_ = [row[place] for row in rows], arrow_type(column, schema is not None)
        if column.type_code == _NUMERIC and not (schema and pa.types.is_decimal(type_)):
            if not schema and any(value is not None for value in values):
                with suppress(pa.ArrowException, TypeError):  # It is infinite, or too long.
                    arrays.append(pa.array(values))
                    continue
                type_ = pa.float64()
            values = [None if value is None else float(value) for value in values]
        arrays.append(pa.array(values, type_))
    return pa.Table.from_arrays(arrays, schema.names if schema else [c.name for c in columns])


def type_name(type_: pa.DataType) -> str:
    """The server's type for an Arrow type."""
    if pa.types.is_dictionary(type_):
        return type_name(type_.value_type)
    if pa.types.is_decimal(type_) or pa.types.is_unsigned_integer(type_):
        return "numeric"
    alike = {pa.null(): pa.int32(), pa.int8(): pa.int16(), pa.large_string(): pa.string()}
    for name, known in _TYPES.values():
        if known == alike.get(type_, type_):
            return name
    raise DataError(f"A column of the type {type_} can't be sent to PostgreSQL. Make it text.")
