"""Remember which tables and files a script has filled from a survey."""

import os
from collections.abc import Iterable
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.trees.nodes import walk
from sqlsurvey.engines.trees.queries import Distinct, Join, Limit, QueryNode, Select, TableRef
from sqlsurvey.surveysql.query.contents import Content, Provenance, provenance_of
from sqlsurvey.surveysql.scripts.statements import ScriptStatement


class Stored:
    """A table goes by its last name alone, so a doubt ends in a refusal and not a wrong figure."""

    def __init__(self, session: DuckDBSession) -> None:
        self._session = session
        self._tables: dict[str, Provenance] = {}
        self._files: dict[str, Provenance] = {}
        self._definitions: dict[str, list[str]] | None = None

    def any(self) -> bool:
        return bool(self._tables or self._files)

    def provenance(self, names: Iterable[str]) -> Provenance:
        """What some tables, views, macros, paths and globs have between them."""
        found = Provenance()
        for name in names if self.any() else ():
            found |= self._reached(name, ())
        return found

    def add_table(self, name: str, provenance: Provenance) -> None:
        if provenance.content:
            self._tables[name] = self._tables.get(name, Provenance()) | provenance

    def drop_table(self, name: str) -> Provenance:
        return self._tables.pop(name, Provenance())

    def write_file(self, path: str, provenance: Provenance) -> None:
        if provenance.content:
            self._files[_real(path)] = provenance
        elif os.path.isfile(path):  # A folder may have only been added to.
            self._files.pop(_real(path), None)

    def forget_definitions(self) -> None:
        self._definitions = None

    def _reached(self, name: str, through: tuple[str, ...]) -> Provenance:
        found = self._tables.get(name.lower(), Provenance())
        could_be_path = "." in name or "/" in name
        for path, provenance in self._files.items() if could_be_path else ():
            given = _real(name)
            if fnmatchcase(path, given.replace("**/", "*")) or Path(given).is_relative_to(path):
                found |= provenance
        words = [] if name.lower() in through else self._definition(name.lower())
        for word in set(words):
            found |= self._reached(word, (*through, name.lower()))
        if found.content >= Content.STORED_ROWS and words:
            calls = (a.lower() for a, b in pairwise(words) if b == "(")
            found |= Provenance(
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


def may_drop_rows(query: QueryNode) -> bool:
    """False if a query surely has every row of the survey that it reads."""
    return any(
        isinstance(part, Limit | Distinct)
        or (isinstance(part, Select | TableRef) and part.sample)
        or (
            isinstance(part, Select)
            and (part.where or part.qualify or part.grouping_sets or part.groups_by_all)
        )
        or (isinstance(part, Join) and part.kind != "LEFT")
        or (provenance_of(part) or Provenance()).filtered
        for part in walk(query)
    )


def _real(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))
