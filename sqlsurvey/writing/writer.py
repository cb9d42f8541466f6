"""Write an SPSS or Stata file with pyreadstat, which needs all the rows in memory."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.safe_writing import PathLike, replacing
from sqlsurvey.errors import DataError, QueryError, listing, warn
from sqlsurvey.writing.missing_codes import Coded, is_code, with_codes
from sqlsurvey.writing.programs import STATA, Program
from sqlsurvey.writing.variables import Changes, Variable, shortened, storable, value_labels

MOST_VALUES = 50_000_000
"""Rows times columns."""


def check_names(program: Program, names: Sequence[str]) -> None:
    """Refuse names that the program can't take, or a missing package, before any row is read."""
    _packages(program)
    if refused := [
        repr(name)
        for name in names
        if not re.fullmatch(program.allowed_names, name)
        or re.fullmatch(program.reserved_names, name)
        or len(name.encode()) > program.longest_name
    ]:
        raise QueryError(
            f"A file for {program.name} can't have a column named {listing(refused)}. A name is "
            f"{program.rule_for_names}. Define a column with another name, and drop this one."
        )


def check_size(program: Program, rows: int, columns: int) -> None:
    if rows * columns > MOST_VALUES:
        raise DataError(
            f"A file for {program.name} is put together in memory, and may have {MOST_VALUES:,} "
            f"values, but {rows:,} rows of {columns:,} columns are more. Drop columns, make fewer "
            "replicates, or write .parquet or .csv, which have no limit."
        )


def write_variables(
    program: Program, variables: Sequence[Variable], path: PathLike, inputs: Iterable[PathLike]
) -> None:
    """Write the file, whole or not at all, and warn of what it could not hold as it was."""
    pandas, pyreadstat = _packages(program)
    changes: Changes = defaultdict(list)
    fitted = {variable.name: _fitted(program, variable, changes) for variable in variables}
    series = {name: pandas.Series(c.values, dtype=c.values.dtype) for name, c in fitted.items()}
    declared = {name: column.declared for name, column in fitted.items() if column.declared}
    options: dict[str, Any] = {
        "column_labels": [
            shortened(v.title, program.longest_title, v.name, changes) or None for v in variables
        ],
        "variable_value_labels": {name: c.labels for name, c in fitted.items() if c.labels},
    }
    if program is STATA:
        write = pyreadstat.write_dta
        options["missing_user_values"] = declared
    else:
        write = pyreadstat.write_sav
        formats = {name: form for name, c in fitted.items() if (form := _whole_format(c.values))}
        options |= {"missing_ranges": declared, "variable_format": formats}
    with replacing(path, inputs) as temporary:
        try:
            write(pandas.DataFrame(series, copy=False), str(temporary), **options)
        except (pyreadstat.PyreadstatError, pyreadstat.ReadstatError) as error:
            raise DataError(f"Can't write {path} for {program.name}: {error}.") from None
        for change, names in changes.items():
            warn(f"In the file for {program.name}, {change}: {listing([*dict.fromkeys(names)])}.")


def _packages(program: Program) -> list[Any]:
    purpose = f"Writing {program.name} files"
    return [require(module, purpose, "formats") for module in ("pandas", "pyreadstat")]


def _fitted(program: Program, variable: Variable, changes: Changes) -> Coded:
    """A variable as the program can store it. What had to change is added to `changes`."""
    name, values = variable.name, variable.values
    labels, missing = variable.labels, variable.missing
    if missing:
        # Under user_missing="keep" the codes are among the values, and letters have made them text.
        pairs = zip(values.to_pylist(), missing.codes, strict=True)
        values = pa.chunked_array([[v if code is None else None for v, code in pairs]], values.type)
        if not missing.is_text and not missing.ranges:
            values = _as_numbers(values)
        labels = {code: text for code, text in labels.items() if not is_code(code, missing)}
    values = storable(program, name, values, changes)
    labels = value_labels(program, name, labels, values, changes)
    if missing:
        column = with_codes(program, name, values, missing, changes)
    else:
        column = Coded(_plain(values), [], {})
    most, labels = program.longest_label, labels | column.labels
    return column._replace(labels={c: shortened(t, most, name, changes) for c, t in labels.items()})


def _as_numbers(values: Any) -> Any:
    try:
        return values.cast(pa.float64())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return values


def _plain(values: Any) -> Any:
    """pyreadstat tells dates from times by their Python types."""
    is_date = pa.types.is_date(values.type)
    return np.array(values.to_pylist(), object) if is_date else np.asarray(values)


def _whole_format(values: Any) -> str | None:
    """SPSS's format for whole numbers, which it would otherwise show with two decimals."""
    if values.dtype != np.float64:
        return None
    numbers = values[~np.isnan(values)]
    greatest = np.abs(numbers).max(initial=0)
    if greatest >= 2**53 or (numbers % 1).any():
        return None
    return f"F{max(8, len(str(int(greatest))) + 1)}.0"
