"""A survey's private DuckDB database.

Opening and closing a database takes longer than all the queries of a small call. So a database that
has done little work is emptied, and kept as a spare for the next survey.
"""

import ctypes
import os
import tempfile
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb

from sqlsurvey.errors import DataError, QueryError, argument

KEPT_TABLES = "sqlsurvey_kept"
"""The catalogue for tables that outlast a call. All other tables are dropped with their cursor."""
_LITTLE_WORK = 0.5
"""A database is reused only after fewer seconds of work than this.

Longer work may leave much freed memory, which only closing the database returns to the system.
"""

# A finalizer may run in the middle of any code, so these are shared without a lock.
_spare: deque[tuple[dict[str, Any], Any]] = deque(maxlen=1)


class Database:
    """An in-memory database that belongs to one engine, and spills to the folder `spill`."""

    def __init__(self, spill: Path, memory_limit: str | None, threads: int | None) -> None:
        self._limits = _limits(memory_limit, threads)
        self._connection = _take_spare(self._limits) or _connect(self._limits)
        self._connection.execute("SET temp_directory = ?", [str(spill)])
        self._connection.execute(f"ATTACH ':memory:' AS {KEPT_TABLES}")
        self._lock = threading.Lock()

    def cursor(self) -> Any:
        with self._lock:
            return self._connection.cursor()

    def end(self, worked: float) -> None:
        """Close the database, or keep it as the spare. No cursor may be open.

        `worked` is the total time of its calls, in seconds.
        """
        connection, self._connection = self._connection, None
        if worked < _LITTLE_WORK:
            # DuckDB refuses this once it has spilled or failed, and is then not worth keeping.
            with suppress(duckdb.Error):
                connection.execute(f"DETACH {KEPT_TABLES}; SET temp_directory = ''")
                _spare.append((self._limits, connection))
                return
        connection.close()


def abandon(holder: object) -> None:
    """Leak an object that holds a connection, since freeing it in a forked child would crash."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(holder))


def _limits(memory_limit: str | None, threads: int | None) -> dict[str, Any]:
    """Validate the user's resource limits, and return them as DuckDB settings."""
    limits: dict[str, Any] = {}
    if threads is not None:
        if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
            raise QueryError(
                argument("threads") + f" must be a whole number from 1 up, not {threads!r}."
            )
        limits["threads"] = threads
    if memory_limit is not None:
        limits["memory_limit"] = str(memory_limit)
    return limits


def _take_spare(limits: dict[str, Any]) -> Any:
    """Take the spare connection if it has these limits. Otherwise close it and return None."""
    with suppress(IndexError):
        its_limits, connection = _spare.pop()
        if its_limits == limits:
            return connection
        connection.close()
    return None


@contextmanager
def script_connection(
    path: str | None,
    read_only: bool = False,
    memory_limit: str | None = None,
    threads: int | None = None,
) -> Iterator[Any]:
    """A connection to a database file, or to a new database in memory, that spills privately."""
    with tempfile.TemporaryDirectory(prefix="sqlsurvey-") as spill:
        try:
            connection = _connect(_limits(memory_limit, threads), path or ":memory:", read_only)
        except duckdb.Error as error:
            raise DataError(f"Can't open the database {path}: {error}") from None
        with connection:
            connection.execute("SET temp_directory = ?", [spill])
            yield connection


def _connect(limits: dict[str, Any], path: str = ":memory:", read_only: bool = False) -> Any:
    config = {
        "autoinstall_known_extensions": False,
        # Otherwise a table's name in a source's SQL could pick up one of our own variables.
        "python_enable_replacements": False,
    }
    try:
        connection = duckdb.connect(path, read_only=read_only, config=config | limits)
    except duckdb.Error:
        if "memory_limit" not in limits:
            raise
        raise QueryError(
            argument("memory_limit")
            + f" takes a size such as '500MB' or '4GB', not {limits['memory_limit']!r}."
        ) from None
    # By default DuckDB reads so far ahead that the data has left the processor's cache by the time
    # it is used.
    connection.execute("SET GLOBAL read_ahead_depth = 2 * current_setting('threads')")
    # After a join, this rule copies a named expression into each of its uses. A model's query then
    # takes ten times as long to plan.
    connection.execute("SET disabled_optimizers = 'partial_aggregate_pushdown'")
    return connection


if hasattr(os, "register_at_fork"):
    # A child would inherit the database without its threads.
    os.register_at_fork(before=_spare.clear)
