"""Cache parsed text files between calls, as tables of cells in a survey's private database."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from sqlsurvey.data.text.cells import CellColumn
from sqlsurvey.data.text.layout import Layout
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.duckdb_database import KEPT_TABLES
from sqlsurvey.errors import SurveyError

KEPT = 8
"""How many tables one source caches. The least recently used is evicted first."""

# The sources of a `Query` share a database, and so the numbering of their tables.
_NUMBERS: WeakKeyDictionary[DuckDBEngine, Iterator[int]] = WeakKeyDictionary()


@dataclass(eq=False)
class ParsedTable:
    """A cached table of cells, with its columns' traits and the files' layouts.

    `stamps` identify the versions of the files that were parsed, `log` is the SQL that made the
    table, and `readers` are the live sessions that use the table.
    """

    table: str
    columns: dict[str, CellColumn]
    layouts: Sequence[Layout]
    stamps: Sequence[Hashable]
    log: Sequence[str]
    readers: WeakSet[DuckDBSession] = field(default_factory=WeakSet)


class CellCache:
    """The cached tables of one source. The caller must hold a lock while using it.

    Nothing may be left on a user's connection, so there each table lasts for one call only.
    """

    def __init__(self, engine: DuckDBEngine) -> None:
        self._numbers = _NUMBERS.setdefault(engine, itertools.count(1))
        self._kept: list[ParsedTable] = []
        self._evicted: dict[str, WeakSet[DuckDBSession]] = {}

    def tables(self, stamps: Sequence[Hashable]) -> list[ParsedTable]:
        """The tables that match the files' current `stamps`, newest first. Others are evicted."""
        for parsed in [parsed for parsed in self._kept if parsed.stamps != stamps]:
            self._evict(parsed)
        return self._kept[::-1]

    def use(self, session: DuckDBSession, parsed: ParsedTable) -> None:
        """Mark a table as just used. It will not be dropped while `session` lives."""
        if session.engine.borrowed:
            return
        self._evicted.pop(parsed.table, None)
        parsed.readers.add(session)
        self._kept = [*(other for other in self._kept if other is not parsed), parsed]
        for other in self._kept[:-KEPT]:
            self._evict(other)

    def stage(self, session: DuckDBSession, **context: Any) -> str:
        """Parse the files into a new table of cells, and return its name.

        Unless it is then passed to `use`, the table is dropped when the next one is made.
        """
        if session.engine.borrowed:
            return session.stage("data/cells", **context)
        for table in [table for table, readers in self._evicted.items() if not readers]:
            self.drop(session, table)
        table = f"{KEPT_TABLES}.text_cells_{next(self._numbers)}"
        session.records("data/cells_kept", table=table, **context)
        self._evicted[table] = WeakSet()
        return table

    def drop(self, session: DuckDBSession, table: str) -> None:
        """Free a table that no call reads."""
        if session.engine.borrowed:
            session.drop(table)
            return
        with suppress(SurveyError):
            session.records("data/cells_dropped", table=table)
        del self._evicted[table]

    def _evict(self, parsed: ParsedTable) -> None:
        """Remove a table from the cache. It is dropped later, once no session reads it."""
        self._kept.remove(parsed)
        self._evicted[parsed.table] = parsed.readers
