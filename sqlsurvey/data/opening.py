"""Choose the engine and the reader for whatever a user gives as a source."""

import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlsurvey.basics.filenames import is_glob, local_path, local_table_format, without_credentials
from sqlsurvey.data import lakes
from sqlsurvey.data.excel import ExcelSheets
from sqlsurvey.data.files.paths import Files
from sqlsurvey.data.files.remote import Address
from sqlsurvey.data.files.search import Place, find_files
from sqlsurvey.data.files.zips import require_one_table
from sqlsurvey.data.labels import WithLabels
from sqlsurvey.data.missing import WithMissing
from sqlsurvey.data.objects import arrow, database, frames
from sqlsurvey.data.objects.copied import CopiedTable
from sqlsurvey.data.objects.postgres import PostgresRows
from sqlsurvey.data.objects.spark import SparkFrame, is_spark_frame
from sqlsurvey.data.options import Query, Source
from sqlsurvey.data.parquet import ParquetFiles
from sqlsurvey.data.queries.joined import QueryRelation
from sqlsurvey.data.queries.select import looks_like_sql
from sqlsurvey.data.queries.views import catalogue, find_table
from sqlsurvey.data.relation import Relation, reject_other_options
from sqlsurvey.data.stacking import StackedFiles
from sqlsurvey.data.stated_types import WithTypes
from sqlsurvey.data.statistical.relation import StatisticalFiles
from sqlsurvey.data.text.fixed_width import DescribedFiles
from sqlsurvey.data.text.relation import TextFiles
from sqlsurvey.engines.base import Engine
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.postgres import PostgresEngine, is_postgres
from sqlsurvey.engines.progress import is_wanted
from sqlsurvey.engines.spark import SparkEngine
from sqlsurvey.errors import DataError, QueryError, argument, require_choice, suggestion

_CELL_OPTIONS = ("decimal", "thousands", "skip", "skip_last")
_OPTIONS = {
    "text": (*_CELL_OPTIONS, "delimiter", "encoding"),
    "fixed-width": (*_CELL_OPTIONS, "layout", "encoding", "labels"),
    "Excel": (*_CELL_OPTIONS, "sheet"),
    **dict.fromkeys(["SPSS", "Stata", "SAS"], ("encoding", "labels", "user_missing")),
    "Parquet": (),
}
"""The formats that can be read, and the format-specific options of `Source` that each takes."""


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
    ("deltalake", "DeltaTable"): lakes.delta_table,
    ("pyiceberg.table", "Table"): lakes.iceberg_table,
    ("pyiceberg.table", "DataScan"): lakes.iceberg_scan,
}


def connect(
    source: Any,
    *,
    connection: Any = None,
    memory_limit: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> tuple[Engine, Relation]:
    """Create the engine that suits `source`, and open the source as a relation on it."""
    require_choice("progress", progress, (True, False, None))
    rows = source.path if isinstance(source, Source) else source
    engine: Engine
    if is_spark_frame(rows):
        if (connection, memory_limit, threads) != (None, None, None):
            raise QueryError(
                argument("connection")
                + ", "
                + argument("memory_limit")
                + " and "
                + argument("threads")
                + " do not apply to Spark. Leave them out, and give its resources to its session."
            )
        engine = SparkEngine(rows, is_wanted(progress))
    elif is_postgres(connection):
        engine = PostgresEngine(connection, memory_limit, threads, is_wanted(progress))
        if not isinstance(rows, str | Query) or _is_local_file(rows):
            engine.close()
            raise DataError("On PostgreSQL, the source is a table, a view or a SELECT.")
    else:
        engine = DuckDBEngine(connection, memory_limit, threads, is_wanted(progress))
    try:
        return engine, resolve(source, engine)
    except BaseException:
        engine.close()
        raise


def resolve(source: Any, engine: Engine) -> Relation:
    """Open `source` as a relation on an existing engine, which may have a session open."""
    options = source if isinstance(source, Source) else Source(source)
    if not isinstance(engine, DuckDBEngine):
        return _on_server(options, engine)
    if is_spark_frame(options.path):
        raise DataError(
            "A Spark DataFrame can't be part of a Query or a local survey. Prepare it in "
            "Spark and give it alone, or if it is small, give frame.toArrow()."
        )
    labels: Mapping[str, Mapping[Any, str]] | StackedFiles | None
    labels = options.labels if isinstance(options.labels, Mapping) else None
    if labels is not None:
        options = replace(options, labels=False)  # The user's labels replace the file's own.
    relation = _object_or_query(options, engine) or _stored_table(options, engine)
    if options.labels and isinstance(relation, StackedFiles):
        labels = relation
    # The cells of text files and sheets have their codes taken out before they are typed.
    if options.missing is not None and not isinstance(relation, TextFiles):
        relation = WithMissing(relation, options)
    if options.types:
        relation = WithTypes(relation, options.types)
    return WithLabels(relation, labels) if labels else relation


def _on_server(options: Source, engine: Engine) -> Relation:
    """A server's own rows, or a small local table that is sent there."""
    rows = options.path
    relation: Relation
    if is_spark_frame(rows) and isinstance(engine, SparkEngine):
        relation = SparkFrame(rows)
    elif (
        isinstance(engine, PostgresEngine)
        and isinstance(rows, str | Query)
        and not _is_local_file(rows)
        and not (engine.source and _reads_local_rows(rows))
    ):
        relation = found = PostgresRows(rows, engine)
        engine.source = engine.source or found.table
    else:
        return CopiedTable(*connect(options))
    labels = options.labels if isinstance(options.labels, Mapping) else None
    reject_other_options(options, "a server's rows", *["labels"] * (labels is not None))
    if options.types:
        raise QueryError(argument("types") + " does not apply to a server's rows. Use CAST.")
    relation = relation if options.missing is None else WithMissing(relation, options)
    return WithLabels(relation, labels) if labels else relation


def _reads_local_rows(source: str | Query) -> bool:
    """True for a query that has named sources, or a file's path in quotes."""
    quoted = re.findall(r"'([^']*)'", source if isinstance(source, str) else source.sql)
    return bool(getattr(source, "sources", None)) or any(map(_is_local_file, quoted))


def _is_local_file(source: object) -> bool:
    return isinstance(source, str) and "." in source and os.path.isfile(os.path.expanduser(source))


def _stored_table(options: Source, engine: DuckDBEngine) -> Relation:
    """The relation for a source given by paths or URLs: a Delta or Iceberg table, or files."""
    given = options.path if isinstance(options.path, list | tuple) else [options.path]
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise DataError(
            "A source can't be this list. A list takes paths and URLs; for options, put it in "
            "one Source, and to stack other sources, use Query with UNION ALL BY NAME."
        )
    places = [_place(os.fsdecode(path), options.filesystem) for path in given]
    if lake := _lake_table(places, options):
        return lake
    found = find_files(places, options, engine.scratch)
    what = f"{found.name}, which holds {found.format} data"
    reject_other_options(options, what, "member", "filesystem", *_OPTIONS[found.format])
    if options.member is None:
        require_one_table(found, lambda part: _files(part, engine))
    return _files(found, engine)


def _place(text: str, filesystem: Any) -> Place:
    """Interpret the user's text as a local path or a remote address."""
    if not text or "\0" in text:
        raise DataError(f"A source needs a path, not {without_credentials(text)!r}.")
    if filesystem is not None:
        return Address.of(text, filesystem)
    if os.path.lexists(text):
        return Path(text)
    if re.match(r"(?i)\s*[a-z][a-z0-9+:]+://", text):
        return local_path(text.strip()) or Address.of(text.strip(), None)
    return Path(os.path.expanduser(text))


def _lake_table(places: Sequence[Place], options: Source) -> Relation | None:
    """The Delta or Iceberg table at the one place given, or None if it is not such a table."""
    if len(places) > 1:
        return None
    place = places[0]
    if place.name.endswith(lakes.ICEBERG_METADATA):
        kind: str | None = "Iceberg"
    else:
        kind = local_table_format(place) if isinstance(place, Path) else place.table_format()
    if kind not in ("Delta", "Iceberg"):
        return None
    reject_other_options(options, f"{kind} tables", "filesystem")
    if kind == "Delta":
        return lakes.delta_at(place, own_filesystem=options.filesystem is not None)
    return lakes.iceberg_at(place)


def _files(found: Files, engine: DuckDBEngine) -> Relation:
    """The reader for the files' format."""
    if found.format == "Parquet":
        return ParquetFiles(found, engine)
    if found.format == "text":
        return TextFiles(found, engine)
    if found.format == "fixed-width":
        return DescribedFiles(found, engine)
    if found.format == "Excel":
        return ExcelSheets(found, engine)
    return StatisticalFiles(found, engine)


def _object_or_query(options: Source, engine: DuckDBEngine) -> Relation | None:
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
