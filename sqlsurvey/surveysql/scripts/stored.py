"""Remember which tables and files a script has filled from a survey."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node
from sqlsurvey.engines.parse_trees import parts
from sqlsurvey.surveysql.query.expansion import Content
from sqlsurvey.surveysql.scripts.statements import ScriptStatement


@dataclass(frozen=True)
class Holding:
    """What a table or file has from a survey."""

    content: Content = Content.PLAIN
    filtered: bool = False
    """True if some of the survey's rows may have been left out."""
    summarized: bool = False
    """True for a view or macro of the database that aggregates such rows, without weights."""

    def __or__(self, other: "Holding") -> "Holding":
        return Holding(
            max(self.content, other.content),
            self.filtered or other.filtered,
            self.summarized or other.summarized,
        )


class Stored:
    """A table goes by its last name alone, so a doubt ends in a refusal and not a wrong figure."""

    def __init__(self, session: DuckDBSession) -> None:
        self._session = session
        self._tables: dict[str, Holding] = {}
        self._files: dict[str, Holding] = {}
        self._definitions: dict[str, list[str]] | None = None

    def any(self) -> bool:
        return bool(self._tables or self._files)

    def holding(self, names: Iterable[str]) -> Holding:
        """What some tables, views, macros, paths and globs have between them."""
        found = Holding()
        for name in names if self.any() else ():
            found |= self._reached(name, ())
        return found

    def add_table(self, name: str, holding: Holding) -> None:
        if holding.content:
            self._tables[name] = self._tables.get(name, Holding()) | holding

    def drop_table(self, name: str) -> Holding:
        return self._tables.pop(name, Holding())

    def write_file(self, path: str, holding: Holding) -> None:
        if holding.content:
            self._files[_real(path)] = holding
        elif os.path.isfile(path):  # A folder may have only been added to.
            self._files.pop(_real(path), None)

    def forget_definitions(self) -> None:
        self._definitions = None

    def _reached(self, name: str, through: tuple[str, ...]) -> Holding:
        found = self._tables.get(name.lower(), Holding())
        could_be_path = "." in name or "/" in name
        for path, holding in self._files.items() if could_be_path else ():
            given = _real(name)
            if fnmatchcase(path, given.replace("**/", "*")) or Path(given).is_relative_to(path):
                found |= holding
        words = [] if name.lower() in through else self._definition(name.lower())
        for word in set(words):
            found |= self._reached(word, (*through, name.lower()))
        if found.content >= Content.STORED_ROWS and words:
            calls = (a.lower() for a, b in pairwise(words) if b == "(")
            found |= Holding(
                filtered=not {"where", "join", "limit"}.isdisjoint(map(str.lower, words)),
                summarized=any(parser().function_kind(call) == "aggregate" for call in calls),
            )
        return found

    def _definition(self, name: str) -> list[str]:
        """The words of the database's views and macros of some name."""
        if self._definitions is None:
            self._definitions = {}
            for found in self._session.records("surveysql/scripts/definitions"):
                words = ScriptStatement(found["sql"] or "", 1).spellings
                self._definitions.setdefault(found["name"].lower(), []).extend(words)
        return self._definitions.get(name, [])


def may_drop_rows(query: Node) -> bool:
    """False if a query surely has every row of the survey that it reads."""
    return any(
        part.get("where_clause")
        or part.get("sample")
        or part.get("qualify")
        or part.get("group_sets")
        or part.get("aggregate_handling") == "FORCE_AGGREGATES"
        or part.get("filtered")
        or part.get("join_type", "LEFT") != "LEFT"
        or "LIMIT" in str(part["type"])
        or part["type"] == "DISTINCT_MODIFIER"
        for part in parts(query)
    )


def _real(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))
