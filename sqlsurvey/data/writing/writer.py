"""Write rows as an SPSS or Stata file, fitting one column at a time to the program's limits."""

import re
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from string import ascii_lowercase
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.matching import spelling
from sqlsurvey.basics.safe_writing import PathLike
from sqlsurvey.data.relation import ROW_NUMBER, UserMissing
from sqlsurvey.data.writing import spss, stata
from sqlsurvey.data.writing.programs import SPSS, STATA, Program
from sqlsurvey.data.writing.stata import missing_value
from sqlsurvey.data.writing.variables import (
    Changes,
    Fitted,
    Variable,
    shortened,
    storable,
    time_format,
    value_labels,
)
from sqlsurvey.errors import QueryError, argument, listing, warn


def check_names(program: Program, names: Sequence[str]) -> None:
    """Refuse names that the program can't take, or a missing package, before any row is read."""
    if program is SPSS:
        spss.packages()
    if len(names) > program.most_columns:
        raise QueryError(
            f"A file for {program.name} may have {program.most_columns:,} columns, not "
            f"{len(names):,}. Drop some, or write .parquet."
        )
    if refused := [
        repr(name)
        for name in names
        if not re.fullmatch(program.allowed_names, name)
        or re.fullmatch(program.reserved_names, name)
        or len(name.encode()) > program.longest_name
    ]:
        raise QueryError(
            f"A file for {program.name} can't have a column named {listing(refused)}. A name is "
            f"{program.rule_for_names}. Define a column with another name by "
            + argument("with_columns")
            + ", and "
            + argument("drop")
            + " this one."
        )


def write_variables(
    program: Program,
    stream: pa.RecordBatchReader,
    variables: Sequence[Variable],
    memory_limit: int,
    path: PathLike,
    inputs: Iterable[PathLike],
) -> None:
    """Write the file, whole or not at all, and warn of any value or label that had to change.

    `stream` has each variable's values, and `ROW_NUMBER` if any variable has user-missing codes.
    """
    changes: Changes = defaultdict(list)
    for field in stream.schema:
        storable(program, field.name, pa.chunked_array([], field.type), changes)
    batches = spss.within_memory(stream, memory_limit) if program is SPSS else stream
    with _by_column(batches, stream.schema) as scratch:

        def values(name: str) -> Any:
            return scratch.read([name], use_threads=False)[name]

        places = values(ROW_NUMBER).to_pylist() if any(v.missing for v in variables) else []

        def columns() -> Iterator[Fitted]:
            yield from (_fitted(program, v, values(v.name), places, changes) for v in variables)
            # Warn before the file is opened, so a warning raised as an error leaves no file.
            for change, names in changes.items():
                said = listing([*dict.fromkeys(names)])
                warn(f"In the file for {program.name}, {change}: {said}.")

        if program is STATA:
            stata.write_dta(columns(), scratch.metadata.num_rows, path, inputs)
        else:
            spss.write_sav(columns(), path, inputs)


@contextmanager
def _by_column(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[Any]:
    """The rows in a scratch file of Parquet, from which a column can be read alone."""
    import pyarrow.parquet as pq

    with tempfile.TemporaryFile() as file:
        with pq.ParquetWriter(file, schema, use_dictionary=False, write_statistics=False) as writer:
            for batch in batches:
                writer.write(batch)
        yield pq.ParquetFile(file)


def _fitted(
    program: Program, variable: Variable, values: Any, places: Sequence[int], changes: Changes
) -> Fitted:
    """A variable as the program can store it. Any change is recorded in `changes`.

    `places` has the `ROW_NUMBER` of each of `values`.
    """
    name, labels, missing = variable.name, variable.labels, variable.missing
    if missing:
        missing = replace(missing, codes=[missing.codes[place] for place in places])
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
        column = Coded(np.asarray(values), [], {})
    most, labels = program.longest_label, labels | column.labels
    return Fitted(
        name,
        column.values,
        shortened(variable.title, program.longest_title, name, changes, program.unit_of_titles),
        {code: shortened(label, most, name, changes) for code, label in labels.items()},
        column.ranges,
        time_format(program, variable, changes) if values.type == pa.float64() else None,
    )


def _as_numbers(values: Any) -> Any:
    try:
        return values.cast(pa.float64())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return values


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
