"""A survey's private DuckDB database, and the scratch folder that it spills to."""

import ctypes
import os
import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb

from sqlsurvey.engines.base import closed
from sqlsurvey.engines.templates import render
from sqlsurvey.errors import DataError, QueryError, SurveyError, argument

KEPT_TABLES = "sqlsurvey_kept"
"""The catalogue for tables that outlast a call. All other tables are dropped with their cursor."""


class Workspace:
    """A scratch folder and an optional database, with a count of their users.

    The engine is one user and each running call is another, so closing a survey does not remove
    them from under a call on another thread.
    """

    def __init__(self) -> None:
        try:
            self.scratch = Path(tempfile.mkdtemp(prefix="sqlsurvey-"))
        except OSError as error:
            raise SurveyError(
                "Can't make a folder for scratch files. Free some room, or set the environment "
                f"variable TMPDIR to a folder that has some. ({error.strerror})"
            ) from None
        self._database: Any = None
        self._process = os.getpid()
        self._lock = threading.RLock()
        self._users = 1

    def open_database(self, memory_limit: str | None, threads: int | None) -> None:
        self._database = _connect(_limits(memory_limit, threads))
        self._database.execute("SET temp_directory = ?", [str(self.scratch / "spill")])
        self._database.execute(f"ATTACH ':memory:' AS {KEPT_TABLES}")

    def cursor(self) -> Any:
        with self._lock:
            return self._database.cursor()

    @contextmanager
    def call(self) -> Iterator[None]:
        """Keep the workspace alive for the length of one call."""
        with self._lock:
            if not self._users:
                raise closed()
            self._users += 1
        try:
            yield
        finally:
            self.leave()

    def leave(self) -> None:
        """Remove one user, and clean up after the last."""
        if self._process != os.getpid():
            abandon(self._database)  # The database and the folder belong to the parent process.
            return
        with self._lock:
            self._users -= 1
            if self._users:
                return
        try:
            if self._database:
                self._database.close()
        finally:
            shutil.rmtree(self.scratch, ignore_errors=True)


def abandon(holder: object) -> None:
    """Never free an object that holds a connection, since that crashes a forked child."""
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
            if path and path != ":memory:" and not (read_only or os.path.exists(path)):
                with _connect({}) as maker:
                    maker.execute(render("engines/new_database", "duckdb", path=path))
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
