"""Run a script's statements in turn. A survey's rows go only to an estimate, a view or the user."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.safe_writing import cannot_write, writable
from sqlsurvey.engines.base import NoRoomError
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.templates import literal, quote
from sqlsurvey.engines.trees.queries import (
    QueryNode,
    TableRef,
    as_table,
    expanded,
    named_table,
    select_all,
)
from sqlsurvey.errors import DataError, QueryError, SurveyError
from sqlsurvey.surveysql.query.contents import Content, content, refuse, refuse_reshaping
from sqlsurvey.surveysql.query.expressions import OWN_AGGREGATES
from sqlsurvey.surveysql.query.group_table import FIGURES
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.scripts.names import Names, Surveys, touches_survey
from sqlsurvey.surveysql.scripts.running import Running
from sqlsurvey.surveysql.scripts.statements import Embedded, ScriptStatement, at_line
from sqlsurvey.surveysql.scripts.stored_views import NEEDS_SQLSURVEY
from sqlsurvey.surveysql.scripts.views import Views, refuse_existing, view_query

_CHANGING = ("create", "insert", "update", "delete", "merge", "copy", "truncate", "set", "reset")
"""DuckDB answers these with a count or a word of success, which is no result."""
_READING_NOTHING = ("begin", "start", "commit", "end", "rollback", "abort", "drop", "use", "detach")
"""These run even where the catalogue can't be read, as in a transaction that has failed."""
_RESHAPING = {"pivot", "unpivot", "pivot_wider", "pivot_longer", "summarize"}
_SHOWING = {"explain", "analyze", "(", ")"}
_ONE_WAY_OUT = (
    "They would lose their weights and design. To keep the survey, make a view. For the rows as a "
    "plain table, write unweighted(s) in place of the survey"
)


class Script:
    """The state of one script on one database."""

    def __init__(self, session: DuckDBSession, surveys: Surveys) -> None:
        self.session, self.given, self.server = session, surveys.given, surveys.server
        self.names = Names(session, surveys, self._fetch)
        self._views = Views(session, self.names, surveys, self._fetch)

    @classmethod
    @contextmanager
    def open(cls, connection: Any, surveys: Surveys) -> Iterator["Script"]:
        """A script on a DuckDB connection."""
        with closing(DuckDBEngine(connection)) as engine, engine.session() as session:
            yield cls(session, surveys)

    def run(self, statement: ScriptStatement) -> pa.Table | None:
        """Run one statement, and give its rows if it has any."""
        verb, (kind, path) = statement.words[0], statement.target()
        changes_meanings = verb not in ("select", "from")  # WITH may lead to an INSERT.
        try:
            with at_line(statement), _deep_queries():
                if (verb, kind) == ("create", "view"):
                    changes_meanings = self.names.has(path)
                    self.names.forget(results=changes_meanings)
                if (verb, kind) == ("drop", "view"):
                    self._views.dropped(path)
                    if self.given.pop(".".join(path).lower(), None):
                        return None
                rows = self._run(statement)
        finally:
            if changes_meanings or kind:
                self.names.forget(results=changes_meanings or kind != "view")
        return None if verb in _CHANGING and "returning" not in statement.words else rows

    def define_view(self, statement: ScriptStatement) -> bool:
        """For compiling: keep a CREATE VIEW's query without storing it. False for any other."""
        if not (found := view_query(statement)):
            return False
        (query, columns), name = found, statement.target()[1][-1].lower()
        if name in (*self.names.local, *self.given) and not statement.replaces:
            if "exists" in (token.word for token in statement.outside([query])):
                return True
            refuse_existing(name)
        self.names.local[name] = as_table(query.tree, columns).but(alias=name)
        self.names.view([name])  # One that leads back to itself is refused now.
        return True

    def queries(self, statement: ScriptStatement, every: bool = False) -> list[Embedded]:
        """The statement's queries that read a survey, or `every` one, with views written out."""
        found = [
            Embedded(query.start, query.end, self.names.written_out(query.tree))
            for query in statement.queries()
        ]
        return [query for query in found if every or touches_survey(query.tree)]

    def _fetch(self, query: QueryNode) -> Lookup:
        with closing(Running(self.session)) as running:
            return running.lookup(running.sql(query))

    def _run(self, statement: ScriptStatement) -> pa.Table | None:
        (kind, path), spellings = statement.target(), map(str.lower, statement.spellings)
        if statement.words[0] in _READING_NOTHING or self.names.survey_names().isdisjoint(
            spellings
        ):
            return self._execute(statement)
        if self._views.create(statement):
            return None
        name = ".".join(path).lower()
        if name in self.given and not (kind == "view" and statement.replaces):
            raise QueryError(
                f"{name} is a survey, which can't be changed or made again. Use another name."
            )
        with self._with_clause_as_views(statement) as rest:
            rows = self._run_translated(rest.with_copy_as_query())
        self.given.pop(name, None)
        return rows

    def _run_translated(self, statement: ScriptStatement) -> pa.Table | None:
        queries, target = self.queries(statement), statement.target()[1]
        # A statement such as PIVOT or UPDATE has no tree, so its views become a WITH clause.
        named = (path for path in statement.tables_outside(queries) if path != target)
        views = {
            path[-1]: self.names.with_aggregating_macros(select_all(view))
            for path in named
            if (view := self.names.view(path))
        }
        outside = list(statement.outside(queries))
        words = [token.word for token in outside]
        if words[:1] == ["call"] and any(self.names.view([token.spelling]) for token in outside):
            refuse("CALL that takes a survey's rows", _ONE_WAY_OUT)
        is_shown = _SHOWING.issuperset(words)
        _require_no_way_out(statement, words, [*(q.tree for q in queries), *views.values()])

        text = statement.text
        with closing(Running(self.session)) as running:
            for query in reversed(queries):
                sql = running.sql(query.tree, is_reused=not is_shown)
                sql = f"({sql})" if text[query.start] == "(" else sql
                text = f"{text[: query.start]}{sql} {text[query.end :]}"
            if views:
                steps = (
                    f"{quote(n)} AS ({running.sql(v, is_reused=True)})" for n, v in views.items()
                )
                start = statement.query_start()
                text = f"{text[:start]} WITH {', '.join(steps)} {text[start:]}"
            rows = self._execute(ScriptStatement(text, statement.line))
        running.finish()
        return rows

    def _execute(self, statement: ScriptStatement) -> pa.Table | None:
        """Run a statement that DuckDB understands."""
        with ExitStack() as stack:
            text = stack.enter_context(_copying_whole(statement, self.names.inputs))
            if statement.words[0] == "create" and {"macro", "function"} & {*statement.words[:5]}:
                stack.enter_context(self._figures_known(statement))
            try:
                return self.session.run(text)
            except DataError as error:
                if NEEDS_SQLSURVEY in str(error):  # A macro or a plain view led to a stored one.
                    refuse("way for this statement to read a survey's rows", _ONE_WAY_OUT)
                raise

    @contextmanager
    def _figures_known(self, statement: ScriptStatement) -> Iterator[None]:
        """DuckDB checks a new macro's body, so `se` and the like need stand-ins for that moment."""
        known = {
            found["name"].lower() for found in self.session.records("surveysql/scripts/macros")
        }
        own = statement.words[: statement.words.index("(")] if "(" in statement.words else []
        names = {*FIGURES, *OWN_AGGREGATES}.intersection(statement.words) - known - {*own}
        for name in names:
            self.session.run(self.session.render("surveysql/scripts/stand_in", name=name))
        try:
            yield
        finally:
            for name in names:
                with suppress(SurveyError):  # A failure may have aborted the transaction.
                    self.session.run(f"DROP MACRO temp.{name}")

    @contextmanager
    def _with_clause_as_views(self, statement: ScriptStatement) -> Iterator[ScriptStatement]:
        """Take off a WITH clause before INSERT, PIVOT or the like, which have no tree."""
        if not (found := statement.loose_with_clause()):
            yield statement
            return
        clause, rest = found
        clause, tables = self.names.with_queries_as_arguments(clause), dict[str, TableRef]()
        for step in clause.steps:
            query = expanded(clause.but(source=named_table(step.name)), {})
            tables[step.name.lower()] = as_table(query)
        with self.names.having(tables):
            yield rest


def _require_no_way_out(
    statement: ScriptStatement, words: list[str], trees: list[QueryNode]
) -> None:
    """Refuse a statement that would part a survey's rows from their design.

    `words` are the statement's own, outside the `trees` that read a survey.
    """
    verb, kind = statement.words[0], statement.target()[0]
    has_rows = any(content(tree) >= Content.LOOSE_ROWS for tree in trees)
    if has_rows and not _RESHAPING.isdisjoint(words):
        refuse_reshaping()
    if ("survey", "(") in pairwise(words):
        refuse_reshaping()
    if has_rows and not _SHOWING.issuperset(words):
        refuse(f"{verb.upper()} that takes a survey's rows", _ONE_WAY_OUT)
    if trees and (verb == "prepare" or (verb == "create" and kind != "table")):
        refuse(
            "macro or PREPARE that reads a survey, or view that reshapes its estimates",
            "Make it a plain view, or store the estimates, or unweighted(s), in a table",
        )


@contextmanager
def _copying_whole(statement: ScriptStatement, inputs: list[Path]) -> Iterator[str]:
    """The statement's text. A COPY leaves nothing new if it fails, and never replaces an input."""
    token = statement.copied_to()
    path = os.path.expanduser(token.spelling) if token else ""
    if not token or token.word == "(" or "://" in path or path.startswith("/dev/"):
        yield statement.text
    elif os.path.isdir(path):
        if any(one.resolve().is_relative_to(Path(path).resolve()) for one in inputs):
            raise DataError(f"Can't write {path}: it holds an input. Choose another path.")
        yield statement.text
    else:
        # The name stays, since DuckDB takes the format from it, and may make it a folder.
        target = writable(path.rstrip("/"), inputs)
        try:
            with tempfile.TemporaryDirectory(prefix=".sqlsurvey-", dir=target.parent) as folder:
                temporary = Path(folder, Path(path).name)
                after = statement.text[token.end :]
                try:
                    yield f"{statement.text[: token.start]}{literal(str(temporary))}{after}"
                except NoRoomError as error:
                    raise (
                        error.at(path) if Path(folder) in error.path.parents else error
                    ) from None
                if target.is_file() and temporary.is_file():
                    shutil.copymode(target, temporary)
                if temporary.exists():
                    temporary.replace(target)
        except OSError as error:
            raise cannot_write(path, error) from None


@contextmanager
def _deep_queries() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise QueryError("The views are nested too deeply. Merge some of them.") from None
