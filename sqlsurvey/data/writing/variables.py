"""Fit one column's values and labels to SPSS or Stata. Any change is refused or recorded."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.matching import positions, spelling
from sqlsurvey.data.relation import UserMissing
from sqlsurvey.data.writing.programs import PROGRAMS, STATA, Program
from sqlsurvey.errors import DataError

Changes = defaultdict[str, list[str]]
"""For each kind of change that writing made, the columns affected. Each kind gets one warning."""
_STATA_CODES = range(-2_147_483_647, 2_147_483_621)
_STATA_GREATEST = 8.98e307


@dataclass(frozen=True)
class Variable:
    """A column to be written."""

    name: str
    title: str = ""
    labels: Mapping[Any, str] = field(default_factory=dict)
    missing: UserMissing | None = None
    display_format: str = ""
    """The display format in the source file, such as Stata's `%tm`."""


@dataclass(frozen=True)
class Fitted:
    """A column as the program can store it."""

    name: str
    values: Any
    """A NumPy array of doubles, dates, timestamps, or texts and None."""
    title: str
    labels: Mapping[Any, str]
    """The value labels, by code, or by the letter of a missing value such as Stata's `.a`."""
    missing_ranges: list[dict[str, Any]]
    """SPSS's user-missing codes, each run from `lo` to `hi`."""
    display_format: str | None


def storable(program: Program, name: str, values: pa.ChunkedArray, changes: Changes) -> Any:
    """The values as Arrow's doubles, text, dates or timestamps."""
    if pa.types.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    kind = values.type
    if kind in (pa.string(), pa.large_string(), pa.string_view()):
        return _text(program, name, values.cast(pa.large_string()), changes)
    if pa.types.is_date(kind):
        return values.cast(pa.date32())
    if pa.types.is_timestamp(kind):
        if kind.tz:
            changes["times are saved in UTC, with no zone"].append(name)
        cut = values.cast(pa.timestamp("ms", kind.tz), safe=False)
        if not cut.cast(kind).equals(values):
            changes["times are cut to milliseconds"].append(name)
        return cut.cast(pa.timestamp("ms")).cast(pa.timestamp("us"))
    is_exact = pa.types.is_integer(kind) or pa.types.is_decimal(kind)
    if not (is_exact or pa.types.is_floating(kind) or kind in (pa.bool_(), pa.null())):
        raise _cannot_hold(program, name, f"is of type {kind}")
    # By way of text, a decimal becomes its nearest double.
    values = values.cast(pa.string()) if pa.types.is_decimal(kind) else values
    values = values.cast(pa.float64(), safe=False)
    sizes = np.abs(np.asarray(values))
    if is_exact and (sizes >= 2**53).any():
        raise _cannot_hold(program, name, "has numbers too long to keep every digit")
    if program is STATA and (sizes > _STATA_GREATEST).any():
        raise _cannot_hold(program, name, "has numbers that are infinite, or nearly so")
    return values


def _text(program: Program, name: str, values: Any, changes: Changes) -> Any:
    texts = values.drop_null().unique().to_pylist()
    if any("\0" in text for text in texts):
        raise _cannot_hold(program, name, "has a null character", "Replace that")
    if any(len(text.encode()) > program.longest_text for text in texts):
        problem = f"has text of more than {program.longest_text:,} bytes"
        raise _cannot_hold(program, name, problem, "Shorten that")
    if any(text != text.strip() or not text for text in texts):
        changes["empty text reads as missing, and spaces around text are lost"].append(name)
    return values


def _cannot_hold(program: Program, name: str, problem: str, remedy: str = "") -> DataError:
    return DataError(
        f"{program.name} can't hold {name}, which {problem}. {remedy or 'Cast it to text'}, drop "
        "the column, or write .parquet."
    )


def value_labels(
    program: Program, name: str, given: Mapping[Any, str], values: Any, changes: Changes
) -> dict[Any, str]:
    """The labels, under codes of the type that the storable `values` have."""
    labels: dict[Any, str] = {}
    is_text = values.type == pa.large_string()
    texts = values.drop_null().unique().to_pylist() if is_text and given else []
    # The code 6 also labels the text '06'.
    matched = dict(zip(texts, positions(texts, list(given)), strict=True)) if texts else {}
    for place, (code, label) in enumerate(given.items()):
        codes: list[Any] = []
        if is_text and program is not STATA:
            codes = [text for text, found in matched.items() if found == place] or [spelling(code)]
        elif values.type == pa.float64() and (number := _number(code)) is not None:
            is_whole = number.is_integer() and int(number) in _STATA_CODES
            codes = [number] if program is not STATA else [int(number)] * is_whole
        if not codes:
            changes["value labels are left out of codes that can't take one"].append(name)
        labels |= dict.fromkeys(codes, label)
    return labels


def _number(code: Any) -> float | None:
    try:
        return float(code) if np.isfinite(float(code)) else None
    except (TypeError, ValueError):
        return None


def shortened(text: str, most: int, name: str, changes: Changes, unit: str = "bytes") -> str:
    """A label of the column `name`, in at most so many bytes or characters."""
    short = text.encode()[:most].decode(errors="ignore") if unit == "bytes" else text[:most]
    if short != text:
        changes[f"labels are cut to {most:,} {unit}"].append(name)
    return short


def time_format(program: Program, variable: Variable, changes: Changes) -> str | None:
    """The source's format for a period or time of day, such as `%tm`, if the program has it."""
    given = variable.display_format
    if re.fullmatch(program.time_formats, given):
        return given
    if any(re.fullmatch(other.time_formats, given) for other in PROGRAMS.values()):
        changes["periods and times of day are plain numbers"].append(f"{variable.name} ({given})")
    return None


def whole_width(values: Any) -> int | None:
    """The width of the longest number, with room for a sign, or None unless all are whole."""
    numbers = values[~np.isnan(values)]
    greatest = np.abs(numbers).max(initial=0)
    return None if greatest >= 2**53 or (numbers % 1).any() else len(str(int(greatest))) + 1
