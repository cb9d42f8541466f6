"""The PostgreSQL engine: the server reduces the rows, in a transaction that is rolled back."""

import re
import secrets
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from decimal import Decimal
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from sqlsurvey.basics.extras import require
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.engines.base import Engine, Kind, OutOfMemoryError, Session, closed, resource_errors
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import (
    enclose,
    nodes,
    parse_expression,
    refuse_part,
    row_level_columns,
)
from sqlsurvey.engines.postgres_expressions import in_postgres
from sqlsurvey.engines.postgres_types import arrow_type, as_arrow, type_name
from sqlsurvey.engines.progress import bar
from sqlsurvey.engines.templates import quote
from sqlsurvey.errors import DataError, QueryError, SurveyError, argument

_BATCH_ROWS = 2**12
_LONGEST_NAME = 63
"""The server cuts a name to so many bytes."""


class _Transaction:
    """The one transaction, or savepoint, that all the sessions of a call share."""

    def __init__(self) -> None:
        self.lock, self.depth, self.ending = threading.RLock(), 0, ExitStack()
        self.has_begun = False
        self.has_snapshot = False
        """False inside the caller's READ COMMITTED transaction, where each query sees new rows."""
        self.copies: dict[str, tuple[str, Sequence[str]]] = {}
        """For each source that has been copied, the copy's name and columns."""


_TRANSACTIONS: "weakref.WeakKeyDictionary[Any, _Transaction]" = weakref.WeakKeyDictionary()


class PostgresSession(Session):
    """Runs each statement under a savepoint, so that one which fails spoils no other."""

    most_replicate_columns = 100  # A row must fit in 8 kB, and each step may add a column for each.

    def __init__(self, engine: Engine, connection: Any) -> None:
        super().__init__(f"sqlsurvey_{secrets.token_hex(4)}_")
        self.engine, self._connection = engine, connection
        self.transaction = _TRANSACTIONS[connection]

    def expression(self, text: str, columns: Sequence[str]) -> tuple[str, list[tuple[str, ...]]]:
        tree = parse_expression(text, parser())
        names = row_level_columns(tree, text, parser())
        if called := {node.function for node in nodes(tree) if node.function.isidentifier()}:
            sql = self.render("engines/postgres/functions", names=sorted(called))
            for one in self._records(sql):
                what = "{}(), whose value is not fixed by the data"
                what = "{}(), which makes new rows" if one["makes_rows"] else what
                what = "the aggregate {}()" if one["aggregates"] else what
                refuse_part(text, what.format(one["name"]))
        return enclose(text), names

    def native(self, sql: str, columns: Sequence[str]) -> str:
        return in_postgres(sql, tuple(columns))

    def described(self, sql: str) -> list[Any]:
        """The driver's description of a query's columns. It reads no rows."""
        return self.execute(f"SELECT * FROM (\n{sql}\n) AS described LIMIT 0")[0]

    def execute(self, sql: str) -> tuple[list[Any], list[tuple[Any, ...]]]:
        """Run one statement, and give its columns and rows."""
        with self._statement(sql), self._cursor() as cursor:
            # Asking for binary results also makes the server refuse a second statement.
            cursor.execute(sql, prepare=False, binary=True)
            return list(cursor.description or ()), cursor.fetchall() if cursor.description else []

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Undo a block's settings and tables when it ends."""
        with _translate_errors("SAVEPOINT"), self._connection.transaction(force_rollback=True):
            yield

    def drop(self, name: str) -> None:
        self.execute(f"DROP TABLE pg_temp.{name}")

    def _schema(self, sql: str) -> dict[str, Kind]:
        return {_name(one, sql): _kind(arrow_type(one)) for one in self.described(sql)}

    def _fetch(self, sql: str) -> pa.Table:
        columns, rows = self.execute(sql)
        return as_arrow(columns, rows).rename_columns([_name(one, sql) for one in columns])

    def _records(self, sql: str) -> list[dict[str, Any]]:
        columns, rows = self.execute(sql)
        names = [_name(one, sql) for one in columns]
        return [dict(zip(names, map(_plain, row), strict=True)) for row in rows]

    @contextmanager
    def _stream(self, sql: str) -> Iterator[pa.RecordBatchReader]:
        with self._statement(sql), self._cursor(self.unique("rows")) as cursor:
            columns = cursor.execute(sql, binary=True).description
            fields = ((_name(one, sql), arrow_type(one, fixed=True)) for one in columns)
            schema = pa.schema(fields)

            def batches() -> Iterator[pa.RecordBatch]:
                with _translate_errors(sql):
                    while rows := cursor.fetchmany(_BATCH_ROWS):
                        yield from as_arrow(columns, rows, schema).to_batches()

            yield pa.RecordBatchReader.from_batches(schema, batches())

    def _stage(self, name: str, sql: str) -> None:
        self.execute(f"CREATE TEMP TABLE {name} AS\n{sql}")

    def _put(self, name: str, table: Any) -> None:
        columns = (f"{quote(field.name)} {type_name(field.type)}" for field in table.schema)
        self.execute(f"CREATE TEMP TABLE {name} ({', '.join(columns)})")
        sql = f"COPY {name} FROM STDIN"
        with self._statement(sql), self._cursor() as cursor, cursor.copy(sql) as copy:
            for batch in table.to_batches(2**14):
                for row in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                    copy.write_row(row)

    def _cursor(self, name: str = "") -> Any:
        """A plain cursor, whatever factories the user's connection has."""
        from psycopg import Cursor, ServerCursor, rows

        if name:
            return ServerCursor(self._connection, name, row_factory=rows.tuple_row)
        return Cursor(self._connection, row_factory=rows.tuple_row)

    @contextmanager
    def _statement(self, sql: str) -> Iterator[None]:
        with self._explaining(), _translate_errors(sql), self._connection.transaction():
            yield


class PostgresEngine(Engine):
    """Runs each call on the user's psycopg connection, or on one of its own to a URL."""

    dialect = "postgres"
    source = ""
    """The SQL of the survey's rows, once they have been opened."""

    def __init__(
        self, connection: Any, memory_limit: str | None, threads: int | None, progress: bool
    ) -> None:
        super().__init__()
        self._psycopg = require("psycopg", "PostgreSQL", "postgres")
        if threads is not None and not (is_number(threads) and threads >= 1 and threads % 1 == 0):
            raise QueryError(argument("threads") + f" takes a whole number, not {threads!r}.")
        self._limits = {"memory": memory_limit, "threads": threads and int(threads)}
        self._progress, self._is_open = progress, True
        self._url = connection if isinstance(connection, str) else None
        self._closing = ExitStack()
        weakref.finalize(self, self._closing.close)
        self.connection = self._connect(self._url) if self._url else connection

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        if self._url and self._is_open and self.connection.closed:
            self.connection = self._connect(self._url)
        shared = _TRANSACTIONS.setdefault(self.connection, _Transaction())
        with shared.lock:
            shared.depth += 1
            try:
                yield
            finally:
                shared.depth -= 1
                if not shared.depth:
                    shared.has_begun, shared.copies = False, {}
                    with suppress(self._psycopg.OperationalError):  # The server has rolled back.
                        shared.ending.close()

    @contextmanager
    def session(self) -> Iterator[PostgresSession]:
        if not self._is_open:
            raise closed()
        with self.snapshot(), ExitStack() as stack, resource_errors():
            session = PostgresSession(self, self.connection)
            if not session.transaction.has_begun:
                self._begin(session)
            if self._progress:
                stack.enter_context(bar(lambda: (len(session.log), None)))
            yield session

    def column_types(self, derived: Mapping[str, str]) -> dict[str, pa.DataType]:
        with self.session() as session:
            sql = f"SELECT * FROM {self.source} AS source_table"
            columns = session.described(sql)
            for name, given in derived.items():
                value = session.native(given, [one.name for one in columns])
                sql = f"SELECT *, {value} AS {quote(name)} FROM (\n{sql}\n) AS source_table"
                columns = session.described(sql)
        return {one.name: arrow_type(one) for one in columns}

    def close(self) -> None:
        self._is_open = False
        self._closing.close()

    def _begin(self, session: PostgresSession) -> None:
        shared, states = session.transaction, self._psycopg.pq.TransactionStatus
        status = self.connection.info.transaction_status
        if status == states.INERROR:
            raise DataError("The connection's transaction has failed. Roll it back first.")
        with _translate_errors("BEGIN"):
            shared.ending.enter_context(self.connection.transaction(force_rollback=True))
            if status == states.IDLE:
                self.connection.execute(
                    "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ", prepare=False
                )
        [found] = session._records(session.render("engines/postgres/settings", **self._limits))
        if not found["can_stage"]:
            raise DataError(
                "sqlsurvey keeps its totals in temporary tables, which this connection can't make. "
                "Ask for the TEMPORARY privilege on the database, and use a transaction that is "
                "not read-only, on a server that is not a standby."
            )
        shared.has_begun, shared.has_snapshot = True, found["has_snapshot"]

    def _connect(self, url: str) -> Any:
        try:
            connection = self._psycopg.connect(
                url, autocommit=True, client_encoding="UTF8", fallback_application_name="sqlsurvey"
            )
        except (self._psycopg.Error, UnicodeError) as error:
            reason = _without_password(str(error), url).strip().splitlines()[0]
        else:
            self._closing.callback(connection.close)
            return connection
        raise DataError(f"Can't connect to PostgreSQL: {reason}")  # With no cause attached.


def is_postgres(connection: Any) -> bool:
    """True for a PostgreSQL URL or a connection of psycopg 3."""
    if isinstance(connection, str):
        return bool(re.match(r"postgres(ql)?://", connection))
    return any(
        (one.__module__.partition(".")[0], one.__name__) == ("psycopg", "Connection")
        for one in type(connection).__mro__
    )


def _without_password(message: str, url: str) -> str:
    """A badly escaped password is cut into pieces, which the driver quotes as a host or a port."""
    passwords = re.findall(r"://[^:]*:(.*)@", url) + re.findall(r"password=([^&]*)", url)
    for password in (*passwords, *map(unquote, passwords)):
        for piece in filter(None, (password, *re.split(r"[@/:?&=,#\[\]]", password))):
            message = re.sub(rf"(?<![A-Za-z]){re.escape(piece)}(?![A-Za-z])", "***", message)
    return message


def _name(column: Any, sql: str) -> str:
    """A column's name as the query has it, before the server cut it short."""
    if len(column.name.encode()) > _LONGEST_NAME - 4:
        start = re.escape(column.name.replace('"', '""'))
        if whole := re.findall(rf'(?<="){start}(?:[^"]|"")*|{start}\w*', sql):
            return str(whole[-1]).replace('""', '"')
    return str(column.name)


def _plain(value: Any) -> Any:
    if not isinstance(value, Decimal):
        return value
    return int(value) if value.is_finite() and value.as_tuple().exponent == 0 else float(value)


def _kind(type_: pa.DataType) -> Kind:
    tests: dict[Kind, Any] = {
        "integer": pa.types.is_integer,
        "float": pa.types.is_floating,
        "decimal": pa.types.is_decimal,
        "boolean": pa.types.is_boolean,
        "text": pa.types.is_string,
    }
    return next((kind for kind, test in tests.items() if test(type_)), "other")


@contextmanager
def _translate_errors(sql: str) -> Iterator[None]:
    """Turn psycopg's exceptions into ours, with the failing SQL as a note."""
    import psycopg

    try:
        yield
    except psycopg.Error as error:
        state = error.sqlstate or ""
        message = error.diag.message_primary or str(error).strip().partition("\n")[0]
        ours: SurveyError
        if state in ("53200", "54000", "54011"):
            ours = OutOfMemoryError(
                "The query is too large for PostgreSQL. Ask for fewer variables, terms or "
                f"replicates at once. ({message})"
            )
        elif state.startswith(("08", "57P")) or (
            not state and isinstance(error, psycopg.OperationalError)
        ):
            ours = DataError(f"The connection to PostgreSQL was lost: {message}")
        else:
            is_mistaken = state.startswith(("42", "0A")) and state != "42501"
            ours = (QueryError if is_mistaken else DataError)(message)
        ours.add_note(f"The SQL that failed:\n{sql}")
        raise ours from None
