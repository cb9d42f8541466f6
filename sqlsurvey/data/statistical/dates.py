"""The numbers that SPSS, Stata and SAS show as dates and times."""

import re
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DataError

Calendar = Literal["date", "timestamp"]

_DAY = 86_400_000_000
_EPOCHS = {"SPSS": -141_428 * _DAY, "Stata": -3653 * _DAY, "SAS": -3653 * _DAY}
"""Each program's day 0, in microseconds from 1970."""
_DATE_FORMATS: dict[str, list[tuple[str, Calendar, int]]] = {
    "SPSS": [
        (r"([AEJS]?DATE|QYR|MOYR|WKYR)[\d.]*", "date", 1_000_000),
        (r"(DATETIME|YMDHMS)[\d.]*", "timestamp", 1_000_000),
    ],
    "Stata": [(r"%-?t?d.*", "date", _DAY), (r"%-?tc.*", "timestamp", 1000)],
    "SAS": [
        (r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|[BE])8601DA|MONYY)[\d.]*", "date", _DAY),
        (r"(WEEK|WORD)DAT[EX][\d.]*", "date", _DAY),
        (r"(DATETIME|DTDATE|DATEAMPM|MDYAMPM|(IS|[BE])8601D[TN])[\d.]*", "timestamp", 1_000_000),
    ],
}
"""The display formats that make a number a date, and the microseconds in its unit."""


def calendar_of(program: str, display_format: str) -> tuple[Calendar, int] | None:
    """The type that a display format stands for, and the microseconds in its unit."""
    for form, kind, unit in _DATE_FORMATS[program]:
        if re.fullmatch(form, display_format):
            return kind, unit
    return None


def to_dates(
    values: Any, missing: Any, kind: str, unit: int, program: str, column: str
) -> pa.Array:
    """Convert an array of numbers to dates or timestamps. `column` names the array in messages."""
    numbers = np.where(missing, 0, values)
    if (np.abs(numbers) > 4_000_000 * _DAY / unit).any():
        raise DataError(
            f"{column} is formatted as a date, but holds numbers too large "
            "for one. Change its format."
        )
    # Whole units first, since a double can't hold microseconds since 1582.
    whole = np.floor(numbers)
    ticks = whole.astype(np.int64) * unit + _EPOCHS[program]
    ticks += np.round((numbers - whole) * unit).astype(np.int64)
    if kind == "date":
        return pa.array((ticks // _DAY).astype(np.int32), pa.date32(), mask=missing)
    return pa.array(ticks, pa.timestamp("us"), mask=missing)
