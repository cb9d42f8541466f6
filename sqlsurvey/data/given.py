"""Choose the reader for a source that is not a path: an object, a query or a table's name."""

import os
import re
import sys
from collections.abc import Callable
from typing import Any

from sqlsurvey.basics.filenames import is_glob
from sqlsurvey.data.base import Relation, reject_other_options
from sqlsurvey.data.lakes import delta, iceberg
from sqlsurvey.data.objects import arrow, database, frames
from sqlsurvey.data.options import Query, Source
from sqlsurvey.data.queries.joined import QueryRelation
from sqlsurvey.data.queries.select import looks_like_sql
from sqlsurvey.data.queries.views import catalogue, find_table
from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.errors import DataError, suggestion

_KINDS = (
    "the path or URL of a data file, a folder, glob or list of them, a SELECT, a Query, "
    "a data frame, or Arrow data"
)
_OBJECTS: dict[tuple[str, str], Callable[[Any], Relation]] = {
    ("pyarrow", "Table"): arrow.arrow_table,
    ("pyarrow", "RecordBatch"): arrow.arrow_table,
    ("pyarrow.dataset", "Dataset"): arrow.arrow_dataset,
    ("pyarrow.dataset", "Scanner"): lambda scanner: arrow.arrow_stream(scanner.to_reader()),
    ("pandas", "DataFrame"): frames.pandas_frame,
    ("polars", "DataFrame"): frames.polars_frame,
    ("polars", "LazyFrame"): frames.polars_lazy_frame,
    ("duckdb", "DuckDBPyRelation"): database.DuckDBRelation,
    ("deltalake", "DeltaTable"): delta.delta_table,
    ("pyiceberg.table", "Table"): iceberg.iceberg_table,
    ("pyiceberg.table", "DataScan"): iceberg.iceberg_scan,
}


def given_table(
    options: Source, engine: DuckDBEngine, resolve: Callable[[Any, Engine], Relation]
) -> Relation | None:
    """The relation for an object, a query or a table's name, or None if the source is paths."""
    source = options.path
    if isinstance(source, str) and looks_like_sql(source) and not os.path.exists(source):
        source = Query(source)
    if isinstance(source, Query):
        reject_other_options(options, "a query")
        return QueryRelation(source, engine, resolve)
    if isinstance(source, str) and engine.borrowed and options.filesystem is None:
        return _named_table(source, options, engine)
    if isinstance(source, str | os.PathLike | list | tuple):
        return None
    reject_other_options(options, f"a {type(source).__name__}")
    for (module, name), make in _OBJECTS.items():
        # If the user has such an object, its library is already imported.
        if isinstance(source, getattr(sys.modules.get(module), name, ())):
            return make(source)
    if hasattr(source, "__arrow_c_stream__"):
        return arrow.arrow_stream(source)
    raise DataError(f"A source can't be a value of type {type(source).__name__}. Give {_KINDS}.")


def _named_table(name: str, options: Source, engine: DuckDBEngine) -> Relation | None:
    """The table or view `name` on the user's connection, or None if the name is a path."""
    with engine.session() as session:
        entries = catalogue(session)
    entry = find_table(name, entries)
    exists = os.path.lexists(name)
    if entry and exists:
        raise DataError(
            f"{name} is both a table on the connection and a path. For the table, give "
            f"{f'FROM {name}'!r}; for the path, {f'./{name}'!r}."
        )
    if entry:
        reject_other_options(options, "a table")
        return database.NamedTable(name, entry, engine)
    if exists or not name or is_glob(name) or re.search(r"[/\\]", name):
        return None
    known = [
        entry["table_name"] if entry["searched"] else "{schema_name}.{table_name}".format(**entry)
        for entry in entries
    ]
    raise DataError(
        f"There is no table or view {name} on the connection, and no file of that name."
        + suggestion(name, [*known, *os.listdir()])
    )
