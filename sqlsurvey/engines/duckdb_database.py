"""A survey's private DuckDB database.

Starting and ending one takes longer than all the queries of a small call. So when a survey is
done with its database after little work, that is emptied and kept for the next.
"""

import ctypes
import os
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import duckdb

from sqlsurvey.errors import QueryError

KEPT_TABLES = "sqlsurvey_kept"
"""The catalogue for tables that outlast a call. All others go with their cursor."""
_LITTLE_WORK = 0.5
"""Seconds. Longer work may leave much freed memory, which only ending the database hands back."""

# A finalizer may run in the middle of any code, so these are shared without a lock.
_spare: deque[tuple[dict[str, Any], Any]] = deque(maxlen=1)


class Database:
    """In memory, and used by one engine alone."""

    def __init__(self, spill: Path, memory_limit: str | None, threads: int | None) -> None:
        self._limits = _limits(memory_limit, threads)
        self._connection = _spare_with(self._limits) or _connect(self._limits)
        self._connection.execute("SET temp_directory = ?", [str(spill)])
        self._connection.execute(f"ATTACH ':memory:' AS {KEPT_TABLES}")
        self._lock = threading.Lock()

    def cursor(self) -> Any:
        with self._lock:
            return self._connection.cursor()

    def end(self, worked: float) -> None:
        """Give it up, once no cursor is open. `worked` is the seconds that its calls took."""
        connection, self._connection = self._connection, None
        if worked < _LITTLE_WORK:
            # DuckDB refuses this once it has spilled or failed, and is then not worth keeping.
            with suppress(duckdb.Error):
                connection.execute(f"DETACH {KEPT_TABLES}; SET temp_directory = ''")
                _spare.append((self._limits, connection))
                return
        connection.close()


def abandon(holder: object) -> None:
    """Keep Python from ever freeing what holds a connection. After a fork, that would crash."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(holder))


def _limits(memory_limit: str | None, threads: int | None) -> dict[str, Any]:
    limits: dict[str, Any] = {}
    if threads is not None:
        if isinstance(threads, bool) or not isinstance(threads, int) or threads < 1:
            raise QueryError(f"threads must be a whole number from 1 up, not {threads!r}.")
        limits["threads"] = threads
    if memory_limit is not None:
        limits["memory_limit"] = str(memory_limit)
    return limits


def _spare_with(limits: dict[str, Any]) -> Any:
    with suppress(IndexError):
        its_limits, connection = _spare.pop()
        if its_limits == limits:
            return connection
        connection.close()
    return None


def _connect(limits: dict[str, Any]) -> Any:
    config = {
        "autoinstall_known_extensions": False,
        # Otherwise a table's name in a source's SQL could pick up one of our own variables.
        "python_enable_replacements": False,
    }
    try:
        connection = duckdb.connect(config=config | limits)
    except duckdb.Error:
        if "memory_limit" not in limits:
            raise
        raise QueryError(
            f"memory_limit takes a size such as '500MB' or '4GB', not {limits['memory_limit']!r}."
        ) from None
    # Left alone, it reads so far ahead that the bytes have gone cold when their turn comes.
    connection.execute("SET GLOBAL read_ahead_depth = 2 * current_setting('threads')")
    return connection


if hasattr(os, "register_at_fork"):
    # A child would inherit the database without its threads.
    os.register_at_fork(before=_spare.clear)
