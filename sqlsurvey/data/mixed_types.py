"""Stack a column whose type differs between files, without silently changing any value."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

import pyarrow as pa

from sqlsurvey.data.missing import computed, stored
from sqlsurvey.data.relation import ScannedTable, UnclearColumn
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import argument

_EXACT_IN_DOUBLE = 2**53
_DECIMAL_DIGITS = 38


class FileGroup(NamedTuple):
    """A group of files that store the mixed columns in the same types."""

    table: str
    types: Mapping[str, pa.DataType]
    file: str
    """The name of one of the files, for messages."""


def stacked(
    session: Session,
    parts: Sequence[FileGroup],
    columns: Sequence[str],
    stated: Mapping[str, str | None],
) -> str:
    """SQL that stacks the parts. `stated` maps each column to cast to the user's type, or None."""
    common = {name: _common_type(session, name, parts, type_) for name, type_ in stated.items()}
    tables = []
    for part in parts:
        casts = {
            name: _cast_sql(stored(session, name), part.types[name], to)
            for name, to in common.items()
        }
        tables.append(computed(session, ScannedTable(part.table), columns, casts).table)
    table = f"(\n{session.render('data/parquet_stacked', tables=tables)}\n)"
    for name in (name for name in common if common[name] == "VARCHAR" and not stated[name]):
        numeric = next(part for part in parts if is_number(part.types[name]))
        require_plain_numbers(session, table, name, numeric.file)
    return table


def is_number(type_: pa.DataType) -> bool:
    return any(
        is_a(type_) for is_a in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    )


def is_text(type_: pa.DataType) -> bool:
    return type_ in (pa.string(), pa.large_string(), pa.string_view())


def needs_cast(types: Sequence[pa.DataType]) -> bool:
    """True if DuckDB's own choice of one type for these could change values."""
    numbers = {type_ for type_ in types if is_number(type_)}
    if numbers and any(map(is_text, types)):
        return True
    return len(numbers) > 1 and not all(map(pa.types.is_integer, numbers))


def _common_type(
    session: Session, column: str, parts: Sequence[FileGroup], stated: str | None
) -> str:
    """The SQL type that holds every value of a column for which `needs_cast` is true.

    Raises if no type can, unless the user has `stated` that the values are numbers.
    """
    typed = [(part.types[column], part.table) for part in parts]
    if stated == "text" or any(is_text(type_) for type_, _ in typed):
        return "VARCHAR"
    floats = [table for type_, table in typed if pa.types.is_floating(type_)]
    exact = [one for one in typed if is_number(one[0]) and not pa.types.is_floating(one[0])]
    if not exact:
        return "DOUBLE"
    scale = max(getattr(type_, "scale", 0) for type_, _ in exact)
    wide = [table for type_, table in exact if _whole_digits(type_) > 15 or not floats]
    largest, _ = _extent(session, column, wide)
    if not floats and largest < 10 ** (_DECIMAL_DIGITS - scale):
        return f"DECIMAL({_DECIMAL_DIGITS}, {scale})"
    if largest <= _EXACT_IN_DOUBLE:
        return "DOUBLE"
    largest_float, whole = _extent(session, column, floats)
    fits = bool(floats) and whole and not scale and max(largest, largest_float) < 2**63
    # A float that large may have lost digits before it was saved.
    if stated is None and (not fits or largest_float >= _EXACT_IN_DOUBLE):
        raise UnclearColumn(
            f"The column {column!r} has exact numbers as large as {largest} in some files, and "
            "floating-point numbers or fractions in others. Those hold about 16 digits, so ids "
            "may merge or split. Give "
            + argument("types", {column: "text"}, of="Source")
            + " to keep every digit that is stored, or 'number' if they are amounts.",
            column,
        )
    return "BIGINT" if fits else "DOUBLE"


def _cast_sql(value: str, own: pa.DataType, common: str) -> str:
    """SQL that gives `value` the type `common`. As text, 1.0 is `1` and NaN is missing."""
    if pa.types.is_float32(own) and common == "DOUBLE":
        # Cast directly, 0.1 would become 0.10000000149, and differ from the other files' 0.1.
        shortest = f"CAST(CAST({value} AS VARCHAR) AS DOUBLE)"
        return f"CASE WHEN {value} = floor({value}) THEN {value} ELSE {shortest} END"
    if pa.types.is_floating(own) and common != "DOUBLE":
        value = f"CASE WHEN NOT isnan({value}) THEN {value} END"
    if common != "VARCHAR" or not is_number(own) or pa.types.is_integer(own):
        return f"CAST({value} AS {common})"
    text = rf"regexp_replace(CAST({value} AS VARCHAR), '\.0*$|(\.\d*[1-9])0+$', '\1')"
    if pa.types.is_decimal(own):
        return text
    whole = f"CAST(TRY_CAST({value} AS HUGEINT) AS VARCHAR)"
    return f"coalesce(CASE WHEN {value} = floor({value}) THEN {whole} END, {text})"


def require_plain_numbers(session: Session, table: str, column: str, file: str) -> None:
    """Raise if a column that has numbers in `file`, and text elsewhere, has text such as `01`."""
    [odd] = session.records("data/odd_spelling", table=table, column=column)
    if odd["text"] is not None:
        number = repr(odd["number"]).removesuffix(".0")
        raise UnclearColumn(
            f"The column {column!r} holds numbers in {file} and text in other files, where "
            f"{odd['text']!r} and {number} may be one value or two. Give "
            + argument("types", {column: "number"}, of="Source")
            + " to make them one, or 'text' to keep them apart.",
            column,
        )


def _whole_digits(type_: pa.DataType) -> int:
    """The most digits that an integer or decimal type has before the point."""
    if pa.types.is_decimal(type_):
        return int(type_.precision - type_.scale)
    return len(str(2**type_.bit_width))


def _extent(session: Session, column: str, tables: Sequence[str]) -> tuple[Decimal, bool]:
    """A column's largest absolute value in the tables, and whether all its values are whole."""
    rows = [session.records("data/extent", table=table, column=column)[0] for table in tables]
    ends = [Decimal(row[end]).copy_abs() for row in rows for end in ("low", "high") if row[end]]
    return max(ends, default=Decimal(0)), all(row["whole"] is not False for row in rows)
