"""Run a script's statements in turn, keeping track of what each name holds."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.safe_writing import writable
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.duckdb_database import script_connection
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.queries import TableRef, as_table, expanded, named_table, select_all
from sqlsurvey.errors import DataError, QueryError, SurveyError, message_of
from sqlsurvey.surveysql.query.contents import (
    Content,
    Provenance,
    content,
    refuse,
    refuse_reshaping,
)
from sqlsurvey.surveysql.scripts.names import Names, touches_survey
from sqlsurvey.surveysql.scripts.running import Running
from sqlsurvey.surveysql.scripts.statements import Embedded, ScriptStatement
from sqlsurvey.surveysql.scripts.stored import may_drop_rows
from sqlsurvey.surveysql.scripts.translation import refuse_unweighted

_CHANGING = ("create", "insert", "update", "delete", "merge", "copy", "truncate")
"""DuckDB answers these with a count, which is no result."""
_RESHAPING = {"pivot", "unpivot", "pivot_wider", "pivot_longer", "summarize"}


class Script:
    """The state of one script on one database."""

    def __init__(
        self, session: DuckDBSession, surveys: Mapping[str, Dataset], stack: ExitStack
    ) -> None:
        self.session = session
        self.names = Names(session, surveys, stack)

    @classmethod
    @contextmanager
    def open(cls, connection: Any, surveys: Mapping[str, Dataset]) -> Iterator["Script"]:
        """A script on the user's connection, or else on a new database in memory."""
        with ExitStack() as stack:
            if connection is None:
                connection = stack.enter_context(script_connection(None))
            engine = stack.enter_context(closing(DuckDBEngine(connection)))
            yield cls(stack.enter_context(engine.session()), surveys, stack)

    def run(self, statement: ScriptStatement) -> pa.Table | None:
        """Run one statement, and give its rows if it has any."""
        with at_line(statement), self._with_clause_as_views(statement) as rest:
            return self._run(rest.with_copy_as_query() if self._may_touch(rest) else rest)

    def define_view(
        self, statement: ScriptStatement, queries: list[Embedded], every: bool = False
    ) -> bool:
        """If a statement makes a view that touches a survey, or with `every` any view, keep it."""
        kind, name = statement.target()
        if (kind, statement.words[0]) != ("view", "create") or len(queries) != 1:
            return False
        [query] = queries
        head = [token for token in statement.tokens if token.start < query.start]
        if head[-1].word != "as" or not (every or touches_survey(query.tree)):
            return False
        if name in self.names.views and not statement.replaces:
            if "exists" in (token.word for token in head):
                return True
            raise QueryError(
                f"The view or survey {name} exists already. Write CREATE OR REPLACE VIEW."
            )
        columns = [token.spelling for token in head if token.depth and token.word != ","]
        self.names.define(name, next(statement.queries()).tree, columns)
        return True

    def queries(self, statement: ScriptStatement, every: bool = False) -> list[Embedded]:
        """The statement's queries that touch a survey or what came of one, written out."""
        if not every and not self._may_touch(statement):
            return []
        self.names.opened.clear()
        found = [
            Embedded(query.start, query.end, self.names.written_out(query.tree))
            for query in statement.queries()
        ]
        return [query for query in found if every or content(query.tree) != Content.PLAIN]

    def _may_touch(self, statement: ScriptStatement) -> bool:
        known = {"survey", *(name.rpartition(".")[2] for name in self.names.views)}
        return not known.isdisjoint(map(str.lower, statement.spellings)) or self.names.stored.any()

    def _run(self, statement: ScriptStatement) -> pa.Table | None:
        names, verb, (kind, name) = self.names, statement.words[0], statement.target()
        queries = self.queries(statement)
        if self.define_view(statement, queries):
            return None
        if name in names.views and (verb, kind) == ("drop", "view"):
            del names.views[name]
            return None
        if name in names.views and not (kind == "view" and statement.replaces):
            raise QueryError(
                f"{name} is a survey or a view of one, which can't be changed or made again. "
                "Use another name."
            )
        provenance = self._provenance(statement, queries)
        if path := statement.copied("to"):
            _require_no_input(path, names.inputs)

        text, running = statement.text, Running(self.session)
        with closing(running), ExitStack() as stack:
            for view in dict.fromkeys(statement.tables_outside(queries)):
                if view in names.views and view != name:
                    stack.enter_context(self._as_view(view, running))
            for query in reversed(queries):
                sql = running.sql(query.tree)
                sql = f"({sql})" if text[query.start] == "(" else sql
                text = f"{text[: query.start]}{sql} {text[query.end :]}"
            rows = self.session.run(text)
        self._remember(statement, provenance)
        running.finish()
        return None if verb in _CHANGING and "returning" not in statement.words else rows

    def _provenance(self, statement: ScriptStatement, queries: list[Embedded]) -> Provenance:
        """What a statement handles. A survey's rows may only be shown, stored or copied."""
        names, verb, (kind, name) = self.names, statement.words[0], statement.target()
        words = [token.word for token in statement.outside(queries)]
        tables = [table for table in statement.tables_outside(queries) if table != name]
        trees = [query.tree for query in queries]
        trees += [select_all(names.view(table)) for table in tables if table in names.views]
        found = names.stored.provenance(table.rpartition(".")[2] for table in tables)
        found |= names.stored.provenance(filter(None, [statement.copied("from")]))
        if not _RESHAPING.isdisjoint(words):  # Its table may be a file, or in a function.
            found |= names.stored.provenance(
                token.spelling for token in statement.outside(queries) if token.word[0] == "'"
            )
        for tree in trees:
            holds = content(tree)
            filtered = holds >= Content.STORED_ROWS and may_drop_rows(tree)
            found |= Provenance(min(holds, Content.STORED_ROWS), filtered)

        calls = (word for word, after in pairwise(statement.words) if after == "(")
        if names.stored.provenance(call for call in calls if call != name).summarized:
            refuse_unweighted("macro that aggregates")
        if "survey" in tables and ("survey", "(") in pairwise(words):
            refuse_reshaping()
        is_kept = verb == "prepare" or (verb == "create" and kind != "table")
        if is_kept and any(map(touches_survey, trees)):
            refuse("macro, PREPARE or stored view that reads a survey", "Make it a plain view")
        if found.content == Content.STORED_ROWS:
            if not _RESHAPING.isdisjoint(words):
                refuse_reshaping()
            is_loose = any(table in names.views for table in tables) or "select" in words
            if is_loose or (trees and words[:1] in (["update"], ["merge"], ["set"], ["with"])):
                refuse(
                    f"{verb.upper()} that takes a survey's rows in this way",
                    "It would ignore the weights. Estimate first, in a view, and use that. To "
                    "save rows, write CREATE TABLE, INSERT or COPY with one SELECT",
                )
        return found

    def _remember(self, statement: ScriptStatement, provenance: Provenance) -> None:
        """Note what a statement that has run left in its table or file."""
        stored, verb, (kind, name) = self.names.stored, statement.words[0], statement.target()
        table = name.rpartition(".")[2]
        if kind != "table":
            stored.forget_definitions()
        if statement.replaces:
            self.names.views.pop(name, None)
        if verb == "drop" or statement.replaces:
            stored.drop_table(table)
        if verb == "alter" and statement.words[-3:-1] == ["rename", "to"]:
            stored.add_table(statement.words[-1], stored.drop_table(table))
        elif verb == "delete":
            stored.add_table(table, stored.provenance([table]) | Provenance(filtered=True))
        elif path := statement.copied("to"):
            stored.write_file(path, provenance)
        elif kind and verb != "drop":
            stored.add_table(table, provenance)

    @contextmanager
    def _with_clause_as_views(self, statement: ScriptStatement) -> Iterator[ScriptStatement]:
        """Take off a WITH clause before INSERT, PIVOT or the like, which have no tree."""
        found = statement.loose_with_clause() if self._may_touch(statement) else None
        if not found:
            yield statement
            return
        clause, rest = found
        tables: dict[str, TableRef] = {}
        for step in clause.steps:
            query = expanded(clause.but(source=named_table(step.name)), {})
            tables[step.name.lower()] = as_table(self.names.written_out(query))
        used = [self.names.views[word] for word in rest.words if word in self.names.views]
        if not used and not any(map(content, tables.values())):
            yield statement
            return
        with self.names.having(self.names.views | tables):
            yield rest

    @contextmanager
    def _as_view(self, name: str, running: Running) -> Iterator[None]:
        """Let a statement that has no tree, such as PIVOT, read a view of estimates."""
        sql = running.sql(select_all(self.names.view(name)))
        self.session.run(f"CREATE TEMP VIEW {quote(name)} AS {sql}")
        try:
            yield
        finally:
            with suppress(SurveyError):  # A failure may have aborted the transaction.
                self.session.run(f"DROP VIEW temp.{quote(name)}")


@contextmanager
def at_line(statement: ScriptStatement) -> Iterator[None]:
    """Add the statement's line to any error."""
    try:
        yield
    except SurveyError as error:
        error.args = (f"Line {statement.line}: " + message_of(error),)
        raise


def _require_no_input(path: str, inputs: list[Path]) -> None:
    """COPY may write a file, a folder of them, a device or a URL, but not over an input."""
    if os.path.isdir(path):
        folder = Path(path).resolve()
        if any(one.resolve().is_relative_to(folder) for one in inputs):
            raise DataError(f"Can't write {path}: it holds an input. Choose another path.")
    elif "://" not in path and not path.startswith("/dev/") and not path.endswith("/"):
        writable(path, inputs)
