"""SPSS, Stata and SAS files, whose used columns are streamed into the engine."""

import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.errors import DataError, counted, listing
from sqlsurvey.sources.base import (
    ROW_NUMBER,
    Relation,
    Scan,
    UserMissing,
    require_distinct_ignoring_case,
    stated_type,
    unused_name,
)
from sqlsurvey.sources.files.paths import File, Files, reading
from sqlsurvey.sources.mixed_types import warn_of_spellings
from sqlsurvey.sources.partitions import folder_keys
from sqlsurvey.sources.stacking import warn_of_absent
from sqlsurvey.sources.statistical.file import StatisticalFile, Type
from sqlsurvey.sources.statistical.user_missing import read_codes
from sqlsurvey.sources.statistical.value_labels import Code, shown_codes

_ARROW: dict[Type, pa.DataType] = {
    "double": pa.float64(),
    "float": pa.float32(),
    "text": pa.string(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
}


@dataclass
class _MergedColumn:
    """One column across all the files, and what has been learned from its values so far."""

    name: str
    stored: dict[StatisticalFile, str]
    """Its name in each file that has it."""
    type: Type
    whole: bool
    """True while every value seen is a whole number, so that the column can become BIGINT.

    These formats store integers as doubles, on which `age // 10` would not round down.
    """
    labelled: bool
    codes: set[Code] = field(default_factory=set)

    def take(self, file: StatisticalFile, values: pa.Array) -> pa.Array:
        """Cast a batch of one file's values to the column's type; update `whole` and `codes`."""
        if self.type != "float" and file.variables[self.stored[file]].type == "float":
            values = _to_doubles(values)
        if self.type == "text" and values.type != pa.string():
            values = pa.array([v if v is None else spelling(v) for v in values.to_pylist()])
        values = values.cast(_ARROW[self.type])
        if self.whole:
            numbers = np.asarray(values.drop_null())
            self.whole = bool(((numbers == np.floor(numbers)) & (np.abs(numbers) < 2**53)).all())
        if self.labelled:
            self.codes.update(values.drop_null().unique().to_pylist())
        return values

    def codebook(self) -> dict[Code, str]:
        """The declared labels by code. Where files disagree, the last one's count."""
        by_file = (file.variables[name].labels for file, name in self.stored.items())
        return {code: label.strip() for labels in by_file for code, label in labels.items()}

    def labels(self) -> pa.Table | None:
        """A table of each code that occurs and its label, or None if no such code has a label."""
        by_file = [
            {
                spelling(code) if self.type == "text" else code: label
                for code, label in file.variables[name].labels.items()
            }
            for file, name in self.stored.items()
        ]
        codes = pa.array(list(self.codes), _ARROW[self.type])
        plain = (_to_doubles(codes) if self.type == "float" else codes).to_pylist()
        texts = shown_codes(self.name, plain, by_file)
        return pa.table({"code": codes, "label": [texts[c] for c in plain]}) if texts else None


class StatisticalFiles(Relation):
    """Files matched by column name, with the keys of `key=value` folders as further columns."""

    def __init__(self, found: Files, engine: DuckDBEngine) -> None:
        require("pyreadstat", f"Reading {found.format} files", "formats")
        self.name = found.name
        self.paths = found.paths
        self._found = found
        self._scratch = engine.scratch
        self._lock = threading.Lock()
        self._files = [self._opened(file) for file in found.files]
        stored = _match_columns(self._files)
        self._keys = found.partition_keys(stored, (file.variables for file in self._files))
        self.columns = (*stored, *self._keys)
        self.reading = (counted(len(self._files), f"{found.format} file"),)
        if found.options.encoding:
            self.reading += (f"in {found.options.encoding}",)
        if found.options.user_missing == "keep":
            self.reading += ("user-missing values kept",)
        if labelled := [name for name, names in stored.items() if _has_labels(names)]:
            use = "shown" if found.options.labels is True else "not shown without labels=True"
            self.reading += (f"value labels for {counted(len(labelled), 'column')}, {use}",)
        if self._keys:
            self.reading += (f"from the folders' names: {', '.join(self._keys)}",)

    @property
    def documentation(self) -> dict[str, tuple[str, Mapping[Code, str]]]:
        """Where files disagree, the last one's labels are given."""
        return {
            name: (file.title(own), file.variables[own].labels)
            for name, stored in _match_columns(self._files).items()
            for file, own in stored.items()
        }

    @property
    def display_formats(self) -> dict[str, str]:
        found = {
            name: {file.variables[own].display_format for file, own in stored.items()}
            for name, stored in _match_columns(self._files).items()
        }
        return {name: own.pop() if len(own) == 1 else "" for name, own in found.items()}

    def user_missing(self, columns: Sequence[str]) -> dict[str, UserMissing]:
        found = self._found
        if any(file.true_suffix == ".por" for file in found.files):
            return {}  # pyreadstat can't keep a portable file's codes.
        options = replace(found.options, user_missing="keep")
        files = [StatisticalFile(f, found.format, options, self._scratch) for f in found.files]
        stored = _match_columns(files)
        return read_codes(files, {name: stored[name] for name in columns if name in stored})

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> Scan:
        assert isinstance(session, DuckDBSession)
        require_distinct_ignoring_case(columns, self.name)
        files = self._current()
        stored = _match_columns(files)
        with self._lock:
            for one in files:
                one.find_special_missing(
                    [stored[c][one] for c in columns if one in stored.get(c, ())]
                )
        merged = []
        doubtful = {}
        for name in (name for name in columns if name not in (*self._keys, ROW_NUMBER)):
            if name not in stored:
                raise DataError(f"{self.name} has changed, and no longer has the column {name!r}.")
            warn_of_absent(
                session.engine, name, [f.file.name for f in files if f not in stored[name]]
            )
            kind = _common_type(name, stored[name])
            numeric = [f for f, own in stored[name].items() if f.variables[own].type != "text"]
            if (
                kind == "text"
                and numeric
                and not stated_type(self._found.options, name, self.columns)
            ):
                doubtful[name] = numeric[0].file.name
            shown = self._found.options.labels is True and (keys is None or name in keys)
            labelled = shown and kind not in ("date", "timestamp") and _has_labels(stored[name])
            merged.append(
                _MergedColumn(name, stored[name], kind, kind in ("double", "float"), labelled)
            )
        rows = _load_rows(session, files, merged, ROW_NUMBER in columns)
        file = unused_name("file", columns)
        folders = folder_keys(session, self._found, [c for c in columns if c in self._keys], file)
        tables = {
            column.name: session.put("labels", table)
            for column in merged
            if column.labelled and (table := column.labels()) is not None
        }
        labels: dict[str, str] = {}
        for name in tables:
            labels[name] = unused_name(f"{name} as labelled", [*columns, *labels.values()])
        sql = session.render(
            "sources/statistical_rows",
            rows=rows,
            columns=merged,
            labels=labels,
            tables=tables,
            folders=folders and folders.table,
            file=file,
            row_number=ROW_NUMBER in columns and ROW_NUMBER,
        )
        ids, padded = (folders.ids, folders.labels) if folders else ({}, {})
        warn_of_spellings(session, f"(\n{sql}\n)", doubtful)
        codebooks = {column.name: column.codebook() for column in merged if column.name in labels}
        spellings = folders.spellings if folders else {}
        return Scan(
            f"(\n{sql}\n)", ids, {**labels, **padded}, spellings=spellings, codebooks=codebooks
        )

    def _opened(self, file: File) -> StatisticalFile:
        found = self._found
        opened = StatisticalFile(file, found.format, found.options, self._scratch)
        if opened.empty:
            raise DataError(f"{file.name} has no rows.")
        return opened

    def _current(self) -> list[StatisticalFile]:
        """The opened files, after reopening any that has changed on disk."""
        with self._lock:
            for position, opened in enumerate(self._files):
                with reading(opened.file.name):
                    if opened.file.stamp() != opened.stamp:
                        self._files[position] = self._opened(opened.file)
            return list(self._files)


def _match_columns(files: Sequence[StatisticalFile]) -> dict[str, dict[StatisticalFile, str]]:
    """For each column, its name in each file that has it.

    Letter case is ignored, unless some file has two columns that differ only in case.
    """
    exact: set[str] = set()
    for file in files:
        spellings = {name.lower(): name for name in file.variables}
        exact.update(name.lower() for name in file.variables if spellings[name.lower()] != name)
    first: dict[str, str] = {}
    matched: dict[str, dict[StatisticalFile, str]] = {}
    for file in files:
        for name in file.variables:
            common = name if name.lower() in exact else first.setdefault(name.lower(), name)
            matched.setdefault(common, {})[file] = name
    return matched


def _has_labels(stored: dict[StatisticalFile, str]) -> bool:
    return any(file.variables[name].labels for file, name in stored.items())


def _common_type(name: str, stored: dict[StatisticalFile, str]) -> Type:
    """The type that can hold a column's values from every file."""
    types = {file.variables[own].type: file.file.name for file, own in stored.items()}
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


def _to_doubles(values: pa.Array) -> pa.Array:
    """Convert 32-bit floats to doubles by their shortest decimal, so that 0.1 stays 0.1."""
    exact = np.asarray(values.cast(pa.float64()))
    shortest = np.array(python_values(values.cast(pa.float32())), np.float64)
    return pa.array(np.where(exact == np.floor(exact), exact, shortest), mask=np.isnan(exact))


def _load_rows(
    session: Session,
    files: Sequence[StatisticalFile],
    columns: Sequence[_MergedColumn],
    numbered: bool,
) -> str:
    """Stream the files into an engine table, one batch at a time, and return the table's name."""
    fields = {f"value_{n}": _ARROW[column.type] for n, column in enumerate(columns)}
    if numbered:
        fields["position"] = pa.int64()
    schema = pa.schema({"file": pa.int32(), **fields})
    failures: list[BaseException] = []

    def batches() -> Iterator[pa.RecordBatch]:
        count = 0
        try:
            for position, file in enumerate(files):
                names = [column.stored[file] for column in columns if file in column.stored]
                for size, values in file.batches(names):
                    arrays: list[Any] = [np.full(size, position, np.int32)]
                    arrays += [
                        column.take(file, values[column.stored[file]])
                        if file in column.stored
                        else pa.nulls(size, _ARROW[column.type])
                        for column in columns
                    ]
                    if numbered:
                        arrays.append(np.arange(count, count := count + size))
                    yield pa.record_batch(arrays, schema)
        except (Exception, KeyboardInterrupt) as error:
            failures.append(error)  # The engine would turn it into an error of its own.

    stream = session.put("stream", pa.RecordBatchReader.from_batches(schema, batches()))
    table = session.stage("sources/rows", table=stream, columns=())
    if failures:
        raise failures[0]
    return table
