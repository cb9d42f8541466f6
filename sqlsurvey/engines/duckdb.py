"""The DuckDB engine: a private in-memory database, or the user's own connection."""

import re
import secrets
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.engines.base import (
    Engine,
    Kind,
    NoRoomError,
    OutOfMemoryError,
    Session,
    closed,
    disk_is_full,
    resource_errors,
)
from sqlsurvey.engines.duckdb_database import KEPT_TABLES, Workspace
from sqlsurvey.engines.duckdb_parser import DuckDBParser, parser
from sqlsurvey.engines.expressions import enclose, parse_expression, row_level_columns
from sqlsurvey.engines.interruption import Result, Runner
from sqlsurvey.engines.nan import without_inner_nan
from sqlsurvey.engines.ordering import in_order
from sqlsurvey.engines.progress import bar
from sqlsurvey.engines.templates import literal
from sqlsurvey.errors import DataError, QueryError, SurveyError, argument

_KINDS: dict[str, Kind] = {
    r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER": "integer",
    r"FLOAT|DOUBLE": "float",
    r"DECIMAL.*\)": "decimal",
    r"BOOLEAN": "boolean",
    r"(?s)VARCHAR|ENUM.*\)": "text",
    r'"?NULL"?': "null",
}

_IN_NUMPY = {
    "BOOLEAN": pa.bool_(),
    "TINYINT": pa.int8(),
    "SMALLINT": pa.int16(),
    "INTEGER": pa.int32(),
    "BIGINT": pa.int64(),
    "UTINYINT": pa.uint8(),
    "USMALLINT": pa.uint16(),
    "UINTEGER": pa.uint32(),
    "UBIGINT": pa.uint64(),
    "FLOAT": pa.float32(),
    "DOUBLE": pa.float64(),
    "VARCHAR": pa.string(),
}
"""The types whose values are sure to reach Arrow unchanged by way of NumPy."""

_BATCH_ROWS = 2**17
_BATCH_VALUES = 2**22
"""Rows times columns in a batch of rows to be saved. Batches lie outside DuckDB's memory limit."""

# Surveys that share a user's connection must take turns on it.
_CONNECTION_LOCK = threading.RLock()


class DuckDBSession(Session):
    """Runs the queries of one call on one DuckDB cursor."""

    engine: "DuckDBEngine"
    is_local = True

    def __init__(self, engine: "DuckDBEngine", cursor: Any, prefix: str = "") -> None:
        super().__init__(prefix)
        self.engine = engine
        self._cursor = cursor
        # The user's connection may have macros and functions of its own.
        self._parser = DuckDBParser(cursor) if engine.borrowed else parser()
        self._parameters: dict[str, Any] = {}
        self._checks: dict[str, Callable[[], None]] = {}
        self._runner = Runner(cursor.interrupt)
        self._staged: list[str] = []
        self._pending_drops: list[str] = []
        self._registered: list[str] = []
        self._folders: list[str] = []

    def folder(self) -> Path:
        """A new scratch folder, which lasts as long as the session."""
        self._folders.append(tempfile.mkdtemp(dir=self.engine.scratch))
        return Path(self._folders[-1])

    def bind(self, name: str, value: Any, check: Callable[[], None] | None = None) -> str:
        """Bind a value, such as a list of paths, and return its placeholder for use in SQL.

        `check` runs after each statement that uses the placeholder, and may raise to reject its
        result.
        """
        name = self.unique(name)
        self._parameters[name] = value
        if check:
            self._checks[name] = check
        return f"${name}"

    def with_values_written(self, sql: str) -> str:
        """`sql` with each bound value in place of its placeholder, so that it runs anywhere."""

        def written(found: re.Match[str]) -> str:
            known = found[1] in self._parameters
            return f"({literal(self._parameters[found[1]])})" if known else found[0]

        return re.sub(r"""'[^']*'|"[^"]*"|--.*|\$(\w+)""", written, sql)

    def expression(self, text: str, columns: Sequence[str]) -> tuple[str, list[tuple[str, ...]]]:
        tree = parse_expression(text, self._parser)
        names = row_level_columns(tree, text, self._parser)
        return enclose(without_inner_nan(tree, self._parser) or text), names

    def run(self, sql: str) -> pa.Table | None:
        """Run one of the user's own statements, and give its rows if it has any."""

        def work() -> pa.Table | None:
            relation = self._cursor.sql(sql)
            return None if relation is None else relation.to_arrow_table()

        return self._run(sql, work)

    def end_transaction(self, keep: bool) -> None:
        """Commit or roll back the transaction, if one is open."""

        def end() -> None:
            try:
                self._cursor.execute("COMMIT" if keep else "ROLLBACK").fetchall()
            except duckdb.TransactionException as error:
                if "no transaction is active" not in str(error):
                    raise

        self._run("-- the end of a transaction", end)

    def memory_limit(self) -> int:
        return int(self._limits["bytes"])

    def threads(self) -> int:
        return int(self._limits["threads"])

    @cached_property
    def _limits(self) -> dict[str, Any]:
        return self._records(self.render("engines/limits"))[0]

    def batches(
        self, template: str, length: int, /, **context: Any
    ) -> AbstractContextManager[pa.RecordBatchReader]:
        return self._stream(self._logged(template, context), length)

    @property
    def can_keep(self) -> bool:
        return not self.engine.borrowed

    def keep(self, table: str) -> str:
        name = f"{KEPT_TABLES}.{table}_{secrets.token_hex(4)}"
        self.records("engines/keep", name=name, table=table)
        return name

    def drop(self, name: str) -> None:
        self._pending_drops.append(name)  # Dropped just before the next query, if there is one.

    def schema_and_orders(
        self, template: str, /, **context: Any
    ) -> tuple[dict[str, Kind], dict[str, tuple[str, ...]]]:
        types = self._types(self.render(template, **context))
        orders = {name: levels for name, type_ in types.items() if (levels := _levels(type_))}
        return {name: _kind(type_) for name, type_ in types.items()}, orders

    def _schema(self, sql: str) -> dict[str, Kind]:
        return {name: _kind(type_) for name, type_ in self._types(sql).items()}

    def _types(self, sql: str) -> dict[str, str]:
        return {row["column_name"]: row["column_type"] for row in self._records(f"DESCRIBE {sql}")}

    def _fetch(self, sql: str) -> pa.Table:
        return self._run(sql, lambda: self._query(sql).to_arrow_table())

    def _numbers(self, sql: str) -> pa.Table:
        def by_way_of_numpy() -> pa.Table | None:
            result = self._execute(sql)
            types = {name: _IN_NUMPY.get(str(type_)) for name, type_, *_ in result.description}
            if not all(types.values()):
                result.fetchall()  # An unread result would make the next query fail.
                return None
            arrays = result.fetchnumpy()
            return pa.table({name: pa.array(arrays[name], type_) for name, type_ in types.items()})

        found = self._run(sql, by_way_of_numpy)
        return self._fetch(sql) if found is None else found

    def _records(self, sql: str) -> list[dict[str, Any]]:
        rows = self._run(sql, lambda: self._execute(sql).fetchall())
        names = [column[0] for column in self._cursor.description]
        return [dict(zip(names, row, strict=True)) for row in rows]

    @contextmanager
    def stream_in_order(
        self, steps: Mapping[str, str], names: Mapping[str, str]
    ) -> Iterator[pa.RecordBatchReader]:
        length = max(1, min(_BATCH_ROWS, _BATCH_VALUES // max(1, len(names))))
        sql = self.render("data/rows/with_position", steps=steps, aliases=list(names))
        with self._stream(sql, length) as stream:
            schema = pa.schema(zip(names.values(), stream.schema.types, strict=False))
            with closing(in_order(stream, length, self.folder())) as batches:
                named = (batch.rename_columns(schema.names) for batch in batches)
                yield pa.RecordBatchReader.from_batches(schema, named)

    @contextmanager
    def _stream(self, sql: str, length: int = _BATCH_ROWS) -> Iterator[pa.RecordBatchReader]:
        reader = self._run(sql, lambda: self._query(sql).to_arrow_reader(length))

        def batches() -> Iterator[pa.RecordBatch]:
            # Arrow hands on the query's failure as an OSError. It is translated here, or the
            # writer of the batches would take it for a failure of its own file.
            with _translate_errors(sql, self._cursor, OSError):
                yield from iter(lambda: self._runner.run(lambda: next(reader, None)), None)
            self._check(sql)

        with self._explaining(), reader:
            yield pa.RecordBatchReader.from_batches(reader.schema, batches())

    def _stage(self, name: str, sql: str) -> None:
        self._staged.append(name)
        self._records(f"CREATE TEMP TABLE {name} AS {sql}")

    def _put(self, name: str, table: Any) -> None:
        with _translate_errors(name):
            self._cursor.register(name, table)
        self._registered.append(name)

    def _parameters_in(self, sql: str) -> dict[str, Any] | None:
        """The bound parameters that `sql` uses, or None. DuckDB rejects unused ones."""
        used = set(re.findall(r"\$(\w+)", sql))
        return {name: value for name, value in self._parameters.items() if name in used} or None

    def _execute(self, sql: str) -> Any:
        return self._cursor.execute(self._parser.statement(sql), self._parameters_in(sql))

    def _query(self, sql: str) -> Any:
        """The query as a DuckDB relation, which is needed for Arrow results.

        This binds the query three times where `_execute` binds it once, so it is slower.
        """
        return self._cursor.sql(sql, params=self._parameters_in(sql))

    def _run(self, sql: str, work: Callable[[], Result]) -> Result:
        """Run `work`, which executes `sql`, so that Ctrl-C stops it and its errors become ours."""
        with self._explaining(), _translate_errors(sql, self._cursor):
            while self._pending_drops:
                self._drop(self._pending_drops.pop())
            result = self._runner.run(work)
        self._check(sql)
        return result

    def _check(self, sql: str) -> None:
        """Run the checks that were registered with the parameters that `sql` uses."""
        for name in self._checks.keys() & (self._parameters_in(sql) or ()):
            self._checks[name]()

    def _drop(self, name: str) -> None:
        self._cursor.execute(f"DROP TABLE IF EXISTS temp.{name}").fetchall()
        self._staged.remove(name)

    def _progress(self) -> tuple[int, float | None]:
        """The running query's number and its completed fraction, if known, for the progress bar."""
        percent = -1.0
        with suppress(duckdb.Error):
            percent = self._cursor.query_progress()
        return len(self.log), percent / 100 if percent > 0 else None

    def _clear(self) -> None:
        """Release the session's thread and folders, and its tables on a user's connection."""
        self._runner.close()
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)
        if not self.engine.borrowed:
            return  # The tables go with the cursor.
        for name in self._registered:
            with suppress(duckdb.Error):
                self._cursor.unregister(name)
        for name in list(self._staged):
            with suppress(duckdb.Error):
                self._drop(name)


class DuckDBEngine(Engine):
    """Runs each call on a new cursor of a private database, or on the user's connection.

    `borrowed` is true for a user's connection, on which calls run one at a time.
    """

    dialect = "duckdb"

    def __init__(
        self,
        connection: Any = None,
        memory_limit: str | None = None,
        threads: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        self._progress = progress
        self.borrowed = connection is not None
        self._workspace = Workspace()
        self.scratch = self._workspace.scratch
        """A private folder for spilled and converted data, removed with the engine."""
        self._finalizer = weakref.finalize(self, self._workspace.leave)
        if connection is None:
            self._workspace.open_database(memory_limit, threads)
        elif not isinstance(connection, duckdb.DuckDBPyConnection):
            raise QueryError(
                argument("connection")
                + f" takes a DuckDB connection, not a {type(connection).__name__}. "
                "A Survey also takes one of psycopg 3, or a URL that starts postgresql://."
            )
        elif memory_limit is not None or threads is not None:
            raise QueryError(
                argument("memory_limit")
                + " and "
                + argument("threads")
                + " would change your connection's settings. Leave them out, and set them on the "
                "connection."
            )
        self.connection = connection

    @contextmanager
    def session(self) -> Iterator[DuckDBSession]:
        if not self._finalizer.alive:
            raise closed()
        with self._workspace.call(), ExitStack() as stack, resource_errors():
            if self.borrowed:
                # A new cursor would not see the user's temp tables, `USE` or open transaction.
                stack.enter_context(_CONNECTION_LOCK)
                cursor, prefix = self.connection, f"sqlsurvey_{secrets.token_hex(4)}_"
            else:
                cursor, prefix = stack.enter_context(self._workspace.cursor()), ""
                if self._progress:  # DuckDB measures the progress, and we draw it.
                    cursor.execute("SET enable_progress_bar_print = false")
                    cursor.execute("SET enable_progress_bar = true")
            session = DuckDBSession(self, cursor, prefix)
            stack.callback(session._clear)
            if self._progress:
                stack.enter_context(bar(session._progress))
            yield session

    def close(self) -> None:
        self._finalizer()


@contextmanager
def relation_batches(relation: Any, positions: Sequence[int]) -> Iterator[pa.RecordBatchReader]:
    """Stream some columns of a user's DuckDB relation, holding the lock on users' connections."""
    with _CONNECTION_LOCK, _translate_errors("-- the relation's own query"):
        chosen = relation.project(", ".join(f"#{position + 1}" for position in positions))
        with chosen.to_arrow_reader(_BATCH_ROWS) as reader:
            yield reader


def register(connection: Any, name: str, rows: Any) -> None:
    """Make a frame or Arrow data a temporary view on a connection."""
    try:
        with _CONNECTION_LOCK:
            connection.register(name, rows)
    except duckdb.Error:
        kind = type(rows).__name__
        raise QueryError(f"{name} takes a Survey, a frame or Arrow data, not a {kind}.") from None


def unregister(connection: Any, name: str) -> None:
    with _CONNECTION_LOCK, suppress(duckdb.Error):
        connection.unregister(name)


def beside_relation(relation: Any, sql: str) -> pa.Table:
    """Run a query on the connection of a user's relation, which DuckDB does not hand out."""
    view = f"sqlsurvey_{secrets.token_hex(8)}"
    with _CONNECTION_LOCK, _translate_errors(sql):
        try:
            return relation.query(view, sql).to_arrow_table()
        finally:
            relation.query(view, f"DROP VIEW {view}")


def _kind(type_: str) -> Kind:
    return next((kind for form, kind in _KINDS.items() if re.fullmatch(form, type_)), "other")


def _levels(type_: str) -> tuple[str, ...]:
    """The categories of an ENUM type, and none for any other."""
    if not (type_.startswith("ENUM(") and type_.endswith(")")):
        return ()
    return tuple(text.replace("''", "'") for text in re.findall(r"'((?:[^']|'')*)'", type_))


@contextmanager
def _translate_errors(
    sql: str, cursor: Any = None, other: type[Exception] = RuntimeError
) -> Iterator[None]:
    """Turn DuckDB's exceptions, and those of an `other` type, into ours, with the SQL as a note."""
    try:
        yield
    except (duckdb.Error, RuntimeError, other) as error:
        if isinstance(error, duckdb.InterruptException) or "Query interrupted" in str(error):
            raise KeyboardInterrupt from None
        # What follows `LINE` points into our SQL, which the user did not write.
        message = without_credentials(re.split(r"\n+LINE \d+:", str(error))[0].strip())
        ours: SurveyError
        if re.search(
            "No space left|quota exceeded|File too large|max_temp_directory_size", message
        ):
            ours = _no_room(message.splitlines()[0], cursor)
        elif isinstance(error, duckdb.OutOfMemoryException) or message.startswith("Out of Memory"):
            ours = OutOfMemoryError(
                "DuckDB ran out of memory. Raise "
                + argument("memory_limit")
                + ", lower "
                + argument("threads")
                + f", or ask for fewer domains or columns at once. ({message.splitlines()[0]})"
            )
        elif isinstance(
            error, duckdb.BinderException | duckdb.CatalogException | duckdb.ParserException
        ):
            ours = QueryError(message)
        else:
            ours = DataError(message)
        ours.add_note(f"The SQL that failed:\n{without_credentials(sql)}")
        raise ours from None


def _no_room(reason: str, cursor: Any) -> SurveyError:
    """The error for a full disk: that of a script's output, of a user's spill folder, or ours."""
    place = None
    if named := re.search(r'file \\?"(.*?)\\?"', reason):
        place = named[1]
    elif cursor is not None:  # DuckDB has stopped spilling short of filling the disk.
        with suppress(duckdb.Error):
            [(place,)] = cursor.execute("SELECT current_setting('temp_directory')").fetchall()
    if place is None or place.startswith(str(Path(tempfile.gettempdir(), "sqlsurvey-"))):
        return disk_is_full(reason)
    if named and "duckdb_temp_" not in place:
        return NoRoomError.at(place)
    return SurveyError(
        f"There is no room for scratch files in {Path(place).parent if named else place}. Free "
        f"some, or give the connection another temp_directory or a higher memory_limit. ({reason})"
    )
