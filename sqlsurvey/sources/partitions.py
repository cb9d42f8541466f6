"""Turn Hive-style `key=value` folder names into columns."""

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.sources.base import Scan, stated_type
from sqlsurvey.sources.files.paths import Files
from sqlsurvey.sources.stacking import warn_of_absent
from sqlsurvey.sources.text.cells import CellColumn, typed, with_traits
from sqlsurvey.sources.text.spelling import POINT, Marks


def folder_keys(
    session: DuckDBSession, found: Files, keys: Sequence[str], file: str
) -> Scan | None:
    """A table of the partition `keys` with one row per file, or None if there are no keys.

    The column named by `file` holds the file's index.
    """
    if not keys:
        return None
    cells, columns = folder_cells(session, found, keys)
    return typed(session, cells, columns, [POINT] * len(found.files), file)


def folder_cells(
    session: DuckDBSession, found: Files, keys: Sequence[str]
) -> tuple[str, list[CellColumn]]:
    """A table of cells with each file's partition `keys`, and its columns."""
    for key in keys:
        lacking = [f.name for f in found.files if key.lower() not in map(str.lower, f.partition)]
        warn_of_absent(session.engine, key, lacking)
    marks = [POINT] * len(found.files)
    columns = [CellColumn(key, position) for position, key in enumerate(keys)]
    texts = {
        f"text_{column.position}": pa.array(found.partition_values(column.name), "string")
        for column in columns
    }
    cells = session.put("folders", pa.table({"file": range(len(marks)), **texts}))
    columns = [as_folder_key(column, marks) for column in with_traits(session, cells, columns)]
    return cells, [replace(c, stated=stated_type(found.options, c.name, keys)) for c in columns]


def as_folder_key(column: CellColumn, marks: Sequence[Marks]) -> CellColumn:
    """A column of folders' names, which is typed like the cells of a text file but for its text.

    Writers have their own names for a missing key, so among text `NA` is a value, and no space is
    trimmed.
    """
    if column.type(marks) not in ("VARCHAR", "NULL"):
        return column
    by_file = {
        file: traits - {"na", "spaced"} | {"word"} for file, traits in column.by_file.items()
    }
    return replace(column, by_file=by_file)
