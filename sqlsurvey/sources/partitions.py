"""Turn Hive-style `key=value` folder names into columns."""

from collections.abc import Sequence

import pyarrow as pa

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.sources.base import Scan
from sqlsurvey.sources.files.paths import Files
from sqlsurvey.sources.text.cells import CellColumn, typed, with_traits
from sqlsurvey.sources.text.spelling import POINT


def folder_keys(
    session: DuckDBSession, found: Files, keys: Sequence[str], file: str
) -> Scan | None:
    """A table of the partition `keys` with one row per file, or None if there are no keys.

    The column named by `file` holds the file's index. Keys are typed like the cells of a text file.
    """
    if not keys:
        return None
    count = len(found.files)
    columns = [CellColumn(key, position) for position, key in enumerate(keys)]
    texts = {
        f"text_{column.position}": pa.array(found.partition_values(column.name), "string")
        for column in columns
    }
    cells = session.put("folders", pa.table({"file": range(count), **texts}))
    return typed(session, cells, with_traits(session, cells, columns), [POINT] * count, file)
