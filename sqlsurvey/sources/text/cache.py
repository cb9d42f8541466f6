"""Keep tables of cells from one call to the next, in a survey's private database."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.duckdb_database import KEPT_TABLES
from sqlsurvey.errors import SurveyError
from sqlsurvey.sources.text.cells import Column
from sqlsurvey.sources.text.layout import Layout

KEPT = 8
"""How many tables one source keeps. The one that was used longest ago goes first."""

# The sources of a `Query` share a database, and so the numbering of their tables.
_NUMBERS: WeakKeyDictionary[DuckDBEngine, Iterator[int]] = WeakKeyDictionary()


@dataclass(eq=False)
class Parsed:
    """A table of cells, and the state of the files that it was made from."""

    table: str
    columns: dict[str, Column]
    layouts: Sequence[Layout]
    stamps: Sequence[Hashable]
    log: Sequence[str]
    readers: WeakSet[DuckDBSession] = field(default_factory=WeakSet)


class CellCache:
    """One source's tables. Its owner lets in one thread at a time.

    On a user's connection, where nothing may stay, a table goes with its call.
    """

    def __init__(self, engine: DuckDBEngine) -> None:
        self._numbers = _NUMBERS.setdefault(engine, itertools.count(1))
        self._kept: list[Parsed] = []
        self._unwanted: dict[str, WeakSet[DuckDBSession]] = {}

    def tables(self, stamps: Sequence[Hashable]) -> list[Parsed]:
        """Those that are up to date, latest first."""
        for parsed in [parsed for parsed in self._kept if parsed.stamps != stamps]:
            self._retire(parsed)
        return self._kept[::-1]

    def use(self, session: DuckDBSession, parsed: Parsed) -> None:
        """Keep a table for later calls, and for at least as long as `session` lives."""
        if session.engine.borrowed:
            return
        self._unwanted.pop(parsed.table, None)
        parsed.readers.add(session)
        self._kept = [*(other for other in self._kept if other is not parsed), parsed]
        for other in self._kept[:-KEPT]:
            self._retire(other)

    def stage(self, session: DuckDBSession, **context: Any) -> str:
        """Make a table of cells. Unless it is then used, the next one replaces it."""
        if session.engine.borrowed:
            return session.stage("sources/cells", **context)
        for table in [table for table, readers in self._unwanted.items() if not readers]:
            self.drop(session, table)
        table = f"{KEPT_TABLES}.text_cells_{next(self._numbers)}"
        session.records("sources/cells_kept", table=table, **context)
        self._unwanted[table] = WeakSet()
        return table

    def drop(self, session: DuckDBSession, table: str) -> None:
        """Free a table that no call reads."""
        if session.engine.borrowed:
            session.drop(table)
            return
        with suppress(SurveyError):
            session.records("sources/cells_dropped", table=table)
        del self._unwanted[table]

    def _retire(self, parsed: Parsed) -> None:
        self._kept.remove(parsed)
        self._unwanted[parsed.table] = parsed.readers
