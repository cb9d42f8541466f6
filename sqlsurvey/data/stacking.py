"""The base of the readers of files: match columns by name, and add `key=value` folders' keys."""

from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sqlsurvey.data.files.paths import Files
from sqlsurvey.data.missing import computed, stored
from sqlsurvey.data.relation import (
    Relation,
    ScannedTable,
    require_distinct_ignoring_case,
    stated_type,
    unused_name,
)
from sqlsurvey.data.text.cells import CellColumn, typed, with_traits
from sqlsurvey.data.text.spelling import POINT, missing_in
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.errors import DataError, listing

Absent = Mapping[str, Sequence[str]]
"""For each column, the names of the files that lack it."""


class StackedFiles(Relation):
    """Files matched by column name, with the keys of `key=value` folders as further columns."""

    def __init__(self, found: Files) -> None:
        self.name, self.paths, self._found = found.name, found.paths, found
        self._warned_of: set[str] = set()

    @abstractmethod
    def _scan_files(
        self, session: DuckDBSession, names: Sequence[str], keys: Collection[str], file: str
    ) -> tuple[ScannedTable, Absent]:
        """A scan of the files' own columns `names`, with each row's file index as `file`."""

    def scan(
        self, session: Session, columns: Sequence[str], keys: Collection[str] | None = None
    ) -> ScannedTable:
        assert isinstance(session, DuckDBSession)
        require_distinct_ignoring_case(columns, self.name)
        names, file = self._stored(columns), unused_name("file", columns)
        keys = set(columns if keys is None else keys)
        scan, absent = self._scan_files(session, names, keys, file)
        self._warn_of_absent(session, absent, columns)
        folders, cells = self._folder_cells(session, columns, keys)
        if not cells:
            return scan
        # A list for each key, unlike a join, keeps the rows in their order.
        types = {c.name: c.type([POINT] * len(self._found.files)) for c in cells}
        types |= dict.fromkeys(folders.companions, "VARCHAR")
        by_file = session.records("data/by_file", table=folders.table, columns=types)
        lookups = {}
        for name, type_ in types.items():
            values = session.bind("folders", [row[name] for row in by_file])
            lookup = f"CAST({values} AS {type_}[])[{stored(session, file)} + 1]"
            lookups[name] = "NULL" if type_ == "NULL" else lookup
        return replace(
            computed(session, scan, names, lookups),
            ids={**scan.ids, **folders.ids},
            labels={**scan.labels, **folders.labels},
            spellings={**scan.spellings, **folders.spellings},
            wide=[*scan.wide, *folders.wide],
        )

    def value_labels(self) -> Mapping[str, Sequence[Mapping[Any, str]]]:
        """For each labelled column, the value labels from each file that declares any."""
        return {}

    def _set_columns(self, names: Collection[str], headers: Iterable[Iterable[str]]) -> None:
        """Set `columns` to the files' own `names`, and then the folders' other keys.

        `headers` has each file's columns, and is read only if a key is also a column, to check that
        no file has the key in its folder's name alone.
        """
        files, known = self._found.files, {name.lower() for name in names}
        keys = {key.lower(): key for file in files for key in file.partition}
        both = known.intersection(keys)
        for file, header in zip(files, headers, strict=True) if both else ():
            named = both.intersection(map(str.lower, file.partition))
            for key in sorted(named.difference(map(str.lower, header))):
                raise DataError(
                    f"{keys[key]} is a column of some files, but only in the folder's name for "
                    f"{file.name}. Store it the same way in all."
                )
        self._keys = [key for lowered, key in keys.items() if lowered not in known]
        self.columns = (*names, *self._keys)
        self._positions = {name: position for position, name in enumerate(self.columns)}
        self._of_keys = (f"from the folders' names: {', '.join(self._keys)}",) * bool(self._keys)
        """The line of `check()` that lists the folders' keys, if there are any."""

    def _stored(self, columns: Sequence[str]) -> list[str]:
        """The `columns` that are stored in the files, as against their folders' names."""
        return [name for name in columns if name not in self._keys]

    def _require_present(self, names: Sequence[str], present: Collection[str]) -> None:
        for name in (name for name in names if name not in present):
            raise DataError(f"{self.name} has changed, and no longer has the column {name!r}.")

    def _cell_column(self, name: str, is_key: bool) -> CellColumn:
        """A `CellColumn` with the user's missing codes and stated type, and no traits yet."""
        options, names = self._found.options, self._positions
        missing, stated = missing_in(options, name, names), stated_type(options, name, names)
        return CellColumn(name, names[name], key=is_key, missing=missing, stated=stated)

    def _folder_cells(
        self, session: DuckDBSession, columns: Sequence[str], keys: Collection[str]
    ) -> tuple[ScannedTable, list[CellColumn]]:
        """A scan with one row for each file, and the folders' keys among `columns`."""
        if not (cells := [self._cell_column(c, c in keys) for c in columns if c in self._keys]):
            return ScannedTable(""), []
        folders = [{k.lower(): v for k, v in f.partition.items()} for f in self._found.files]
        texts, marks = {}, [POINT] * len(folders)
        for column in cells:
            values = (folder.get(column.name.lower()) for folder in folders)
            kept = [None if v is None or column.missing.matches(v) else v for v in values]
            texts[f"text_{column.position}"] = pa.array(kept, "string")
        table = session.put("folders", pa.table({"file": range(len(folders)), **texts}))
        cells = with_traits(session, table, cells)
        # A missing key has its own spellings, so in a key of text `NA` and spaces are kept.
        for place, column in enumerate(cells):
            if column.type(marks) in ("VARCHAR", "NULL"):
                traits = {0: column.traits - {"na", "spaced"} | {"word"}}
                cells[place] = replace(column, by_file=traits)
        return typed(session, table, cells, marks, "file=index"), cells

    def _warn_of_absent(self, session: Session, absent: Absent, columns: Sequence[str]) -> None:
        """Give one warning for all the `columns` that some files lack. No column is named twice."""
        lacking, files = dict(absent), self._found.files
        for key in (name for name in columns if name in self._keys):
            lacking[key] = [f.name for f in files if key.lower() not in map(str.lower, f.partition)]
        by_files = defaultdict(list)
        for name in (name for name in lacking if lacking[name] and name not in self._warned_of):
            self._warned_of.add(name)
            by_files[listing(lacking[name])].append(repr(name))
        if gaps := [
            f"{listing(names)} {'are' if names[1:] else 'is'} not in {place}"
            for place, names in by_files.items()
        ]:
            session.engine.warn_once(
                f"A column is missing in every row of a file that lacks it: "
                f"{listing(gaps, separator='; ')}. If it has another name there, rename it with "
                "Query. Stacking the files with Query and UNION ALL BY NAME gives no warning."
            )


def match_columns(headers: Iterable[Iterable[str]]) -> dict[str, dict[int, str]]:
    """Match the files' columns: `{first spelling: {file index: name in that file}}`.

    Letter case is ignored, unless some file has two columns that differ only in case.
    """
    listed = [tuple(header) for header in headers]
    counts = (Counter(map(str.lower, header)) for header in set(listed))
    exact = {name for uses in counts for name in uses if uses[name] > 1}
    first: dict[str, str] = {}
    matched: dict[str, dict[int, str]] = defaultdict(dict)
    for file, header in enumerate(listed):
        for name in header:
            common = name if name.lower() in exact else first.setdefault(name.lower(), name)
            matched[common][file] = name
    return dict(matched)
