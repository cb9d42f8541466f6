"""Put user-missing codes back among a column's values, in the form that SPSS or Stata takes."""

from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.matching import spelling
from sqlsurvey.data.base import UserMissing
from sqlsurvey.data.writing.programs import STATA, Program
from sqlsurvey.data.writing.stata import missing_value
from sqlsurvey.data.writing.variables import Changes


class Coded(NamedTuple):
    """A column's values, with its user-missing codes put back among them."""

    values: Any
    ranges: list[dict[str, Any]]
    """The runs of codes that SPSS is to declare."""
    labels: dict[Any, str]
    """The value labels of the user-missing codes."""


def with_codes(
    program: Program, name: str, values: Any, missing: UserMissing, changes: Changes
) -> Coded:
    """Put the codes of `missing` into `values`, in the form that the program takes.

    `values` come from `storable`, and are null wherever `missing` has a code. SPSS declares some of
    a column's own values missing. Stata has `.a` to `.z`, for numbers only. A code of the other
    program's form is replaced, and its value label gives the original code.
    """
    plain = np.array(values)
    found = [*dict.fromkeys(code for code in missing.codes if code is not None)]
    new: dict[Any, Any] | None = None
    declared: list[Any] = []
    if values.type == (pa.large_string() if missing.is_text else pa.float64()):
        if program is not STATA and missing.ranges:
            new = {code: code for code in found}
            declared = [{"lo": low, "hi": high} for low, high in missing.ranges]
        elif not missing.is_text:
            labelled = [code for code in missing.labels if is_code(code, missing)]
            found = sorted({*found, *labelled}, key=lambda code: (isinstance(code, str), code))
            new, declared = (_letters(found), []) if program is STATA else _numbers(found, plain)
    if new is None:
        if found:
            changes["user-missing codes become plain missing values"].append(name)
        return Coded(plain, [], {})
    labels = {new.get(c, c): text for c, text in missing.labels.items() if is_code(c, missing)}
    spelled = {code: f".{to}" if program is STATA else to for code, to in new.items()}
    if replaced := {code: to for code, to in spelled.items() if code != to}:
        said = ", ".join(f"{spelling(code)} as {spelling(to)}" for code, to in replaced.items())
        changes["user-missing codes are replaced"].append(f"{name} ({said})")
        labels = {new[code]: spelling(code) for code in replaced} | labels
    if program is STATA:
        new = {code: missing_value(letter) for code, letter in new.items()}
    rows = [row for row, code in enumerate(missing.codes) if code is not None]
    plain[rows] = [new[missing.codes[row]] for row in rows]
    return Coded(plain, declared, labels)


def is_code(value: Any, missing: UserMissing) -> bool:
    """True if a value that has a label is one of the column's user-missing codes."""
    if isinstance(value, str) != missing.is_text:
        return isinstance(value, str) and value.startswith(".")
    return any(low <= value <= high for low, high in missing.ranges)


def _letters(codes: list[Any]) -> dict[Any, str] | None:
    """Stata's letter for each code, or None if there are too many. A letter stays as it is."""
    if len(codes) > len(ascii_lowercase):
        return None
    own = {f".{letter}": letter for letter in ascii_lowercase}
    free = (letter for code, letter in own.items() if code not in codes)
    return {code: own.get(code) or next(free) for code in codes}


def _numbers(codes: list[Any], values: Any) -> tuple[dict[Any, float], list[dict[str, float]]]:
    """Numbers for the codes, such as -101 and -102, in a range below every value."""
    greatest = np.abs(values[np.isfinite(values)]).max(initial=0)
    start = 10.0 ** len(str(int(greatest)))
    step = max(1, start / 1e12)  # Neighbouring codes must differ as doubles.
    new = {code: -start - step * n for n, code in enumerate(codes, 1)}
    return new, [{"lo": min(new.values()), "hi": max(new.values())}] if new else []
