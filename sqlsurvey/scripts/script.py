"""Run a script's statements in turn, keeping track of what each name holds."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.safe_writing import writable
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBEngine, DuckDBSession
from sqlsurvey.engines.duckdb_database import script_connection
from sqlsurvey.errors import QueryError, SurveyError
from sqlsurvey.estimation.opening import open_dataset
from sqlsurvey.query import trees
from sqlsurvey.query.expansion import (
    Content,
    as_table,
    content,
    expanded,
    parts,
    refuse,
    select_all,
    survey_table,
)
from sqlsurvey.scripts.running import Running
from sqlsurvey.scripts.statements import Embedded, ScriptStatement
from sqlsurvey.scripts.survey_function import read_call
from sqlsurvey.sql.expressions import Node
from sqlsurvey.sql.templates import quote


class Script:
    """The state of one script on one database."""

    def __init__(
        self, session: DuckDBSession, surveys: Mapping[str, Dataset], stack: ExitStack
    ) -> None:
        self.session = session
        self.inputs: list[Path] = [path for dataset in surveys.values() for path in dataset.paths]
        """The files that its surveys read, which no output may replace."""
        self._stack = stack
        self._named = {name.lower(): survey_table(dataset) for name, dataset in surveys.items()}
        """The surveys, and the views that touch one."""
        self._stored: dict[str, Content] = {}
        """The tables and files that this script has filled from a survey."""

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
        with at_line(statement):
            return self._run(self._with_copy_as_query(statement))

    def define_view(
        self, statement: ScriptStatement, queries: list[Embedded], every: bool = False
    ) -> bool:
        """If a statement makes a view that touches a survey, or with `every` any view, keep it."""
        kind, name = statement.target() or ("", "")
        if (kind, statement.words[0]) != ("view", "create") or len(queries) != 1:
            return False
        [query], words = queries, [t.word for t in statement.tokens if t.start < queries[0].start]
        if words[-1] != "as" or not (
            every or any(part["type"] == "SURVEY" for part in parts(query.tree))
        ):
            return False
        if name in self._named and "replace" not in words[:3]:
            if "exists" in words:
                return True
            raise QueryError(
                f"The view or survey {name} exists already. Write CREATE OR REPLACE VIEW."
            )
        listed = [
            t for t in statement.tokens if t.start < query.start and t.depth and t.word != ","
        ]
        self._named[name] = as_table(query.tree, [statement.spelling(token) for token in listed])
        return True

    def queries(self, statement: ScriptStatement, every: bool = False) -> list[Embedded]:
        """The statement's queries that touch a survey or what came of one, written out."""
        known = {"survey", *self._named, *self._stored}
        if not every and known.isdisjoint(word.strip("'") for word in statement.words):
            return []
        found = [
            Embedded(q.start, q.end, expanded(q.tree, self._named, self._table))
            for q in statement.queries()
        ]
        return [query for query in found if every or content(query.tree) != Content.PLAIN]

    def _run(self, statement: ScriptStatement) -> pa.Table | None:
        kind, name = statement.target() or ("", "")
        verb, queries = statement.words[0], self.queries(statement)
        if verb == "drop" and kind == "view" and self._named.pop(name, None):
            return None
        if self.define_view(statement, queries):
            return None
        if kind and name in self._named:
            raise QueryError(f"{name} is a survey or a view of one, so it can't be a {kind} too.")
        holds = self._content(statement, queries)
        path = _copied_to(statement) if holds else None
        if path and "://" not in path:
            writable(path, self.inputs)

        text, running = statement.text, None
        with ExitStack() as stack:
            if holds:
                running = Running(self.session)
                for token in statement.tables_outside(queries):
                    if token.word in self._named:
                        stack.enter_context(self._as_view(token.word, running))
                for query in reversed(queries):
                    text = f"{text[: query.start]}{running.sql(query.tree)} {text[query.end :]}"
            rows = self.session.run(text)
        if running:
            running.finish()
        if verb == "drop" or (verb == "create" and "replace" in statement.words[:3]):
            self._stored.pop(name, None)
        if holds and (kind or path):
            stored = (path or name).lower()
            self._stored[stored] = max(
                self._stored.get(stored, Content.PLAIN), min(holds, Content.STORED_ROWS)
            )
        return rows

    def _content(self, statement: ScriptStatement, queries: list[Embedded]) -> Content:
        """What a statement handles. A survey's rows may only be shown, stored or copied."""
        outside = [token.word for token in statement.tables_outside(queries)]
        found = [content(query.tree) for query in queries]
        loose = [content(self._named[word]) for word in outside if word in self._named]
        loose += [Content.SURVEY] * any(
            a == "survey" and b == "(" for a, b in _pairs(statement, queries)
        )
        reshapes = {"pivot", "unpivot", "macro", "function"} & set(
            _words_outside(statement, queries)
        )
        if reshapes:
            loose += [self._stored[word] for word in outside if word in self._stored]
        if reshapes & {"macro", "function"} and statement.words[0] == "create" and found + loose:
            refuse("macro that reads a survey", "Make it a view")
        if max(loose + found * bool(reshapes), default=Content.PLAIN) >= Content.STORED_ROWS:
            refuse(
                "PIVOT, UNPIVOT, UPDATE or the like on a survey's rows",
                "It would ignore the weights. Estimate first, in a view or a subquery, and apply it to that",
            )
        return max(found + loose, default=Content.PLAIN)

    @contextmanager
    def _as_view(self, name: str, running: Running) -> Iterator[None]:
        """Let a statement that has no tree, such as PIVOT, read a view of estimates."""
        self.session.run(
            f"CREATE TEMP VIEW {quote(name)} AS {running.sql(select_all(self._named[name]))}"
        )
        try:
            yield
        finally:
            self.session.run(f"DROP VIEW temp.{quote(name)}")

    def _with_copy_as_query(self, statement: ScriptStatement) -> ScriptStatement:
        """`COPY name TO` as `COPY (FROM name) TO`, if the name came of a survey."""
        words, tokens = statement.words, statement.tokens
        if (
            words[0] != "copy"
            or words[2:3] != ["to"]
            or words[1] not in (*self._named, *self._stored)
        ):
            return statement
        return ScriptStatement(
            f"COPY (FROM {quote(words[1])}) {statement.text[tokens[2].start :]}", statement.line
        )

    def _table(self, part: Node) -> Node | None:
        """A call of `survey`, or a table or file that this script filled, as what it holds."""
        if part["type"] == "BASE_TABLE":
            holds = self._stored.get(part["table_name"].lower())
            return (holds and part | {"content": int(holds)}) or None
        if part["type"] != "TABLE_FUNCTION":
            return None
        if trees.function_name(part["function"]) != "survey":
            texts = (one["literal"].get("text", "") for one in parts(part) if one.get("literal"))
            holds = max(
                (self._stored.get(text.lower(), Content.PLAIN) for text in texts), default=None
            )
            return part | {"content": int(holds)} if holds else None
        source, design, is_table = read_call(part["function"])
        if is_table and source.path.lower() in self._named:
            refuse("survey of a survey", f"Select from {source.path} itself")
        dataset = open_dataset(
            source, design, connection=self.session.engine.connection if is_table else None
        )
        self._stack.callback(dataset.engine.close)
        self.inputs += dataset.paths
        kept = {name: part[name] for name in ("sample", "column_name_alias")}
        return survey_table(dataset) | kept | {"alias": part["alias"] or "survey"}


@contextmanager
def at_line(statement: ScriptStatement) -> Iterator[None]:
    """Add the statement's line to any error."""
    try:
        yield
    except SurveyError as error:
        error.args = (f"Line {statement.line}: {error}",)
        raise


def _words_outside(statement: ScriptStatement, queries: list[Embedded]) -> list[str]:
    return [
        t.word for t in statement.tokens if not any(q.start <= t.start < q.end for q in queries)
    ]


def _pairs(statement: ScriptStatement, queries: list[Embedded]) -> Iterator[tuple[str, str]]:
    """Each word outside the queries that stands where a table could, with the word after it."""
    starts = {token.start for token in statement.tables_outside(queries)}
    for token, after in zip(statement.tokens, statement.tokens[1:], strict=False):
        if token.start in starts and statement.target() != ("table", token.word):
            yield token.word, after.word


def _copied_to(statement: ScriptStatement) -> str | None:
    """The file that a COPY statement writes."""
    for before, token in zip(statement.tokens, statement.tokens[1:], strict=False):
        if statement.words[0] == "copy" and (before.word, before.depth) == ("to", 0):
            return statement.spelling(token)
    return None
