"""SPSS, Stata and SAS files, whose used columns are streamed into the engine."""

import re
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.data.files.paths import File, Files, reading
from sqlsurvey.data.missing import computed, stored
from sqlsurvey.data.mixed_types import require_plain_numbers
from sqlsurvey.data.options import Source
from sqlsurvey.data.relation import ROW_NUMBER, ScannedTable, UserMissing, stated_type
from sqlsurvey.data.stacking import Absent, StackedFiles, match_columns
from sqlsurvey.data.statistical.file import Code, FileColumn, StatisticalFile, Type
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, argument, counted, listing

_ARROW: dict[Type, pa.DataType] = {
    "double": pa.float64(),
    "float": pa.float32(),
    "text": pa.string(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
}
_LETTER = re.compile(r"\.[A-Za-z_]")

Matched = Mapping[str, Mapping[StatisticalFile, str]]
"""For each column, its name in each file that has the column."""


class StatisticalFiles(StackedFiles):
    """SPSS, Stata or SAS files, stacked by column name."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        require("pyreadstat", f"Reading {found.format} files", "formats")
        super().__init__(found)
        options, self._scratch, self._lock = found.options, engine.scratch, threading.Lock()
        self._files = [self._opened(file, options) for file in found.files]
        self._set_columns(_matched(self._files), (file.variables for file in self._files))
        self.reading = (counted(len(self._files), f"{found.format} file"), *self._of_keys)
        if options.encoding:
            self.reading += (f"in {options.encoding}",)
        if options.user_missing == "keep":
            self.reading += ("user-missing values kept",)
        if not options.labels and (count := len(self.value_labels())):
            unshown = f"value labels for {counted(count, 'column')}, not shown without "
            self.reading += (unshown + argument("labels", True),)

    @property
    def documentation(self) -> dict[str, tuple[str, Mapping[Code, str]]]:
        """Each column's labels. Where files disagree, the last file's labels are given."""
        return {
            name: (file.title(own), file.variables[own].labels)
            for name, by_file in _matched(self._files).items()
            for file, own in by_file.items()
        }

    def value_labels(self) -> Mapping[str, Sequence[Mapping[Any, str]]]:
        return {
            name: labels
            for name, by_file in _matched(self._files).items()
            if (labels := [one.labels for one in _variables(by_file) if one.labels])
        }

    @property
    def display_formats(self) -> dict[str, str]:
        found = {
            name: {file.variables[own].display_format for file, own in stored.items()}
            for name, stored in _matched(self._files).items()
        }
        return {name: own.pop() if len(own) == 1 else "" for name, own in found.items()}

    def user_missing(self, columns: Sequence[str]) -> dict[str, UserMissing]:
        if any(file.true_suffix == ".por" for file in self._found.files):
            return {}  # pyreadstat can't keep a portable file's codes.
        keeping = replace(self._found.options, user_missing="keep")
        files = [self._opened(file, keeping) for file in self._found.files]
        matched = {
            name: by_file
            for name, by_file in _prepared(files, columns).items()
            if any(one.has_codes for one in _variables(by_file))
            and not any(one.unit for one in _variables(by_file))
        }
        codes: dict[str, list[Code | None]] = {name: [] for name in matched}
        for _, size, arrays in _batches(files if matched else (), matched):
            for name, found in codes.items():
                found += _codes(*arrays[name]) if name in arrays else [None] * size
        return {name: _described(codes[name], _variables(matched[name])) for name in matched}

    def _scan_files(
        self, session: DuckDBSession, names: Sequence[str], keys: Collection[str], file: str
    ) -> tuple[ScannedTable, Absent]:
        with self._lock:
            for position, opened in enumerate(self._files):
                with reading(opened.file.name):
                    if opened.file.stamp() != opened.stamp:
                        self._files[position] = self._opened(opened.file, self._found.options)
            files = list(self._files)
            matched = _prepared(files, names)
        self._require_present(names, {*matched, ROW_NUMBER})
        table, whole = _load_rows(session, files, matched, file, ROW_NUMBER in names)
        # These formats store integers as doubles, on which `age // 10` would not round down.
        casts = {name: f"CAST({stored(session, name)} AS BIGINT)" for name in whole}
        scan = computed(session, ScannedTable(table), [*names, file], casts)
        for name, by_file in matched.items():
            numeric = [f for f, own in by_file.items() if f.variables[own].type != "text"]
            is_stated = stated_type(self._found.options, name, self.columns)
            if 0 < len(numeric) < len(by_file) and not is_stated:
                require_plain_numbers(session, scan.table, name, numeric[0].file.name)
        return scan, {n: [f.file.name for f in files if f not in matched[n]] for n in matched}

    def _opened(self, file: File, options: Source) -> StatisticalFile:
        return StatisticalFile(file, self._found.format, options, self._scratch)


def _matched(files: Sequence[StatisticalFile]) -> Matched:
    return {
        name: {files[index]: own for index, own in by_index.items()}
        for name, by_index in match_columns(file.variables for file in files).items()
    }


def _prepared(files: Sequence[StatisticalFile], names: Sequence[str]) -> Matched:
    """Match the columns `names` across files, and retype those that keep `.a` to `.z` as text."""
    every = _matched(files)
    matched = {name: every[name] for name in names if name in every}
    for file in files:
        file.find_special_missing([own[file] for own in matched.values() if file in own])
    return matched


def _variables(by_file: Mapping[StatisticalFile, str]) -> list[FileColumn]:
    return [file.variables[own] for file, own in by_file.items()]


def _batches(
    files: Sequence[StatisticalFile], matched: Matched
) -> Iterator[tuple[int, int, dict[str, tuple[FileColumn, pa.Array]]]]:
    """Yield each batch's file index, its number of rows, and the columns that its file has."""
    for index, file in enumerate(files):
        own = {name: by_file[file] for name, by_file in matched.items() if file in by_file}
        for size, arrays in file.batches(list(own.values())):
            yield index, size, {n: (file.variables[its], arrays[its]) for n, its in own.items()}


def _load_rows(
    session: DuckDBSession,
    files: Sequence[StatisticalFile],
    matched: Matched,
    file: str,
    is_numbered: bool,
) -> tuple[str, set[str]]:
    """Stream the files into a table. Returns the table's name, and its columns of whole numbers."""
    types = {name: _common_type(name, by_file) for name, by_file in matched.items()}
    whole = {name for name, type_ in types.items() if type_ in ("double", "float")}
    fields = {file: pa.int32(), **{name: _ARROW[type_] for name, type_ in types.items()}}
    schema = pa.schema(fields | ({ROW_NUMBER: pa.int64()} if is_numbered else {}))
    failures: list[BaseException] = []

    def batches() -> Iterator[pa.RecordBatch]:
        count = 0
        try:
            for index, size, found in _batches(files, matched):
                arrays: dict[str, Any] = {name: pa.nulls(size, fields[name]) for name in types}
                arrays |= {name: _cast(*found[name], types[name]) for name in found}
                whole.difference_update([name for name in whole if not _is_whole(arrays[name])])
                arrays[file] = np.full(size, index, np.int32)
                arrays[ROW_NUMBER] = np.arange(count, count := count + size)
                yield pa.record_batch([arrays[name] for name in schema.names], schema)
        except (Exception, KeyboardInterrupt) as error:
            failures.append(error)  # The engine would turn it into an error of its own.

    stream = session.put("stream", pa.RecordBatchReader.from_batches(schema, batches()))
    table = session.stage("data/rows", table=stream, columns=())
    if failures:
        raise failures[0]
    return table, whole


def _common_type(name: str, by_file: Mapping[StatisticalFile, str]) -> Type:
    """The type that can hold a column's values from every file."""
    types = {file.variables[own].type: file.file.name for file, own in by_file.items()}
    if len(types) == 1:
        return next(iter(types))
    if "text" in types:
        return "text"
    if types.keys() == {"date", "timestamp"}:
        return "timestamp"
    if types.keys() == {"float", "double"}:
        return "double"
    examples = [f"{kind} in {file}" for kind, file in types.items()]
    raise DataError(
        f"{name} is a date in some files and a number in others: {listing(examples)}. "
        "Give it one format in all."
    )


def _cast(variable: FileColumn, values: pa.Array, type_: Type) -> pa.Array:
    """One file's values in the column's type. A 32-bit float's 0.1 stays 0.1."""
    if variable.type == "float" and type_ != "float":
        exact = np.asarray(values.cast(pa.float64()))
        shortest = np.array(python_values(values.cast(pa.float32())), np.float64)
        values = pa.array(np.where(exact == np.floor(exact), exact, shortest), mask=np.isnan(exact))
    if type_ == "text" and values.type != pa.string():
        values = pa.array([v if v is None else spelling(v) for v in values.to_pylist()])
    return values.cast(_ARROW[type_])


def _is_whole(values: pa.Array) -> bool:
    numbers = np.asarray(values.drop_null())
    return bool(((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)).all())


def _codes(variable: FileColumn, values: pa.Array) -> list[Code | None]:
    """The values that are user-missing codes, with None in place of the others."""
    if variable.lettered:
        return [v.lower() if v and _LETTER.fullmatch(v) else None for v in values.to_pylist()]
    distinct = values.drop_null().unique().to_pylist()
    codes = {v: v for v in distinct if any(low <= v <= high for low, high in variable.missing)}
    return [codes.get(value) for value in np.asarray(values).tolist()]


def _described(codes: list[Code | None], variables: Sequence[FileColumn]) -> UserMissing:
    ranges = {variable.missing for variable in variables}
    return UserMissing(
        codes,
        ranges.pop() if len(ranges) == 1 else (),
        {code: label for variable in variables for code, label in variable.labels.items()},
        any(variable.type == "text" and not variable.lettered for variable in variables),
    )
