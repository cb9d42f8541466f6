"""Names for NumPy's arrays, and a few operations on them that many packages need."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def quotient(top: Floats | float, bottom: Floats, otherwise: float = np.nan) -> Floats:
    """`top / bottom`, or `otherwise` where `bottom` is zero."""
    result = np.full(
        np.broadcast_shapes(np.shape(top), np.shape(bottom)),
        otherwise,
        np.result_type(top, bottom, float),
    )
    np.divide(top, bottom, out=result, where=bottom != 0)
    return result


def floats(column: pa.ChunkedArray, missing: float = 0.0) -> Floats:
    """An Arrow column of numbers as an array, with `missing` in place of NULL."""
    if not pa.types.is_primitive(column.type):
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(
        column.cast(pa.float64(), safe=False).fill_null(missing) if column.null_count else column,
        np.float64,
    )


def ints(column: pa.ChunkedArray) -> Ints:
    """An Arrow column of whole numbers, none of them NULL, as an array."""
    return np.asarray(column, np.int64)


def codes_of(column: pa.Array) -> Ints:
    """A code for each row. Rows with equal values get the same code."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return np.asarray(encoded.indices, np.int64)


def sorted_once(numbers: Ints) -> Ints:
    """The distinct numbers, sorted. On a million numbers, `np.unique` is eight times slower."""
    numbers = np.sort(numbers)
    return np.delete(numbers, np.flatnonzero(numbers[1:] == numbers[:-1]))


def distinct(codes: Sequence[Ints], size: int) -> tuple[Ints, Ints]:
    """Number the distinct combinations of some columns of codes, in sorted order.

    Each column has `size` rows of whole numbers from 0 up. Gives the first row that has each
    combination, and the number of each row's combination.
    """
    numbers = np.zeros(size, np.int64)
    first = numbers[:1]
    for column in codes:
        combined = numbers * (column.max(initial=0) + 1) + column
        _, first, numbers = np.unique(combined, return_index=True, return_inverse=True)
    return first, numbers
