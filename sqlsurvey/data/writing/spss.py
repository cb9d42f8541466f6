"""Write an SPSS file with pyreadstat, which needs all the rows in memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.data.writing.variables import Fitted, whole_width
from sqlsurvey.errors import DataError, argument

_OBJECT_BYTES = 64
"""The approximate size of a text or a date as a Python object, beyond its content."""


def packages() -> list[Any]:
    return [require(module, "Writing SPSS files", "formats") for module in ("pandas", "pyreadstat")]


def within_memory(batches: Iterable[pa.RecordBatch], limit: int) -> Iterator[pa.RecordBatch]:
    """Pass the batches on, and raise once their rows would take over `limit` bytes in pandas."""
    size = 0
    for batch in batches:
        for values in batch.columns:
            kind = values.type
            size += 8 * len(values)
            if pa.types.is_date(kind) or not (
                pa.types.is_primitive(kind) or pa.types.is_decimal(kind)
            ):
                size += values.nbytes + _OBJECT_BYTES * (len(values) - values.null_count)
        if size > limit:
            raise DataError(
                "A file for SPSS is put together in memory, and this one needs more than "
                f"{limit / 1e6:,.0f} MB. Raise "
                + argument("memory_limit")
                + ", drop columns, or write .parquet, .csv or .dta, which have no limit. SPSS can "
                "import the last two."
            )
        yield batch


def write_sav(columns: Iterable[Fitted], path: PathLike, inputs: Iterable[PathLike]) -> None:
    pandas, pyreadstat = packages()
    columns = list(columns)
    arrays = {column.name: _values(column) for column in columns}
    series = {name: pandas.Series(own, dtype=own.dtype, copy=False) for name, own in arrays.items()}
    with replacing(path, inputs) as temporary:
        try:
            pyreadstat.write_sav(
                pandas.DataFrame(series, copy=False),
                str(temporary),
                column_labels=[column.title or None for column in columns],
                variable_value_labels={c.name: c.labels for c in columns if c.labels},
                missing_ranges={c.name: c.missing_ranges for c in columns if c.missing_ranges},
                variable_format={c.name: form for c in columns if (form := _format(c))},
            )
        except (pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
            # pyreadstat gives no reason. If the disk is full, this write raises a clearer error.
            with temporary.open("ab") as file:
                file.write(bytes(2**16))
            raise DataError(f"Can't write {path} for SPSS: {error}.") from None


def _values(column: Fitted) -> Any:
    values = column.values
    if values.dtype == "datetime64[D]":
        return values.astype(object)  # pyreadstat tells dates from times by their Python types.
    if values.dtype == object and column.labels:
        # pyreadstat makes room for a labelled code's characters, not for its bytes. SPSS pads all
        # text with spaces, so padding one value widens the column and changes nothing else.
        first = values[0] or ""
        lack = max(len(code.encode()) for code in column.labels) - len(first.encode())
        return np.array([first + " " * lack, *values[1:]], object)
    return values


def _format(column: Fitted) -> str | None:
    """The source's format, or one for whole numbers, which would otherwise show two decimals."""
    if column.display_format or column.values.dtype != np.float64:
        return column.display_format
    width = whole_width(column.values)
    return f"F{max(8, width)}.0" if width else None
