"""`CREATE VIEW` of a query that reads a survey."""

import glob
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sqlsurvey.basics.filenames import FORMATS, local_path, suffix_of
from sqlsurvey.data.queries.select import looks_like_sql, subquery
from sqlsurvey.data.queries.views import Entry, full_name
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import Node, Star, rewritten, string_constant
from sqlsurvey.engines.trees.queries import QueryNode, Select, TableFunction, TableName, as_table
from sqlsurvey.errors import QueryError, SurveyError
from sqlsurvey.surveysql.query.contents import Content, aggregates, content
from sqlsurvey.surveysql.query.expressions import title_of
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.query.survey_rows import SurveyRows
from sqlsurvey.surveysql.scripts.calls import argument_value, arguments_of, call_of
from sqlsurvey.surveysql.scripts.names import Names, Surveys, Within, touches_survey
from sqlsurvey.surveysql.scripts.parameters import value_sql
from sqlsurvey.surveysql.scripts.statements import Embedded, ScriptStatement
from sqlsurvey.surveysql.scripts.stored_views import StoredView, is_stored
from sqlsurvey.surveysql.scripts.survey_function import read_call, with_design_fixed


def view_query(statement: ScriptStatement) -> tuple[Embedded, list[str]] | None:
    """The query of a CREATE VIEW and any names for its columns. None for any other statement."""
    if (statement.words[0], statement.target()[0]) != ("create", "view"):
        return None
    queries = list(statement.queries())
    head = [token for token in statement.tokens if queries and token.start < queries[0].start]
    if len(queries) != 1 or head[-1].word != "as" or statement.text[queries[0].end :].strip():
        return None
    return queries[0], [token.spelling for token in head if token.depth and token.word != ","]


def refuse_existing(name: str) -> None:
    raise QueryError(f"The view or survey {name} exists already. Write CREATE OR REPLACE VIEW.")


class Views:
    """Stores one script's views."""

    def __init__(
        self,
        session: DuckDBSession,
        names: Names,
        surveys: Surveys,
        fetch: Callable[[QueryNode], Lookup],
    ) -> None:
        self._session, self._names, self._surveys, self._fetch = session, names, surveys, fetch
        self._made: set[str] = set()

    def create(self, statement: ScriptStatement) -> bool:
        """Store the view of a CREATE VIEW that reads a survey. False for any other statement."""
        if not (found := view_query(statement)):
            return False
        (query, aliases), names, path = found, self._names, statement.target()[1]
        name, head = ".".join(path).lower(), [t.word for t in statement.outside([query])]
        existing = names.entry(path)
        is_ours = bool(existing and is_stored(existing["definition"]))
        is_given = name in self._surveys.given
        if (is_ours or is_given) and head[head.index("view") + 1 :][:2] == ["if", "not"]:
            return True
        asks_temporary = not {"temp", "temporary"}.isdisjoint(head[: head.index("view")])
        # A temporary view may hide a lasting one, and read it.
        is_replaced = is_ours and (_is_temporary(existing) or not asks_temporary)
        within = Within().inside(["", name]) if is_given else Within()
        if existing and is_replaced:
            within = within.inside(full_name(existing))
        elif len(path) > 1:
            within = within.inside(path)
        names.is_temporary = False
        if not touches_survey(written := names.written_out(query.tree, within)):
            return False
        if not statement.replaces and (is_given or (is_replaced and name in self._made)):
            refuse_existing(name)

        hides = existing and not is_ours and not (existing["is_view"] and statement.replaces)
        is_read_only = self._session.records("surveysql/scripts/database")[0]["readonly"]
        must_be_temporary = len(path) == 1 and (hides or is_read_only or names.is_temporary)
        view = StoredView(parser().query_text(self._fixed(query.tree)), aliases)
        columns = self._placeholder_columns(query.tree) or self._columns(written)
        placeholder = view.placeholder([*aliases, *columns[len(aliases) :]])
        is_temporary = asks_temporary or must_be_temporary
        target = ".".join(map(quote, path))
        if existing and is_replaced and _is_temporary(existing) and not is_temporary:
            self._session.run(f"DROP VIEW temp.{quote(path[-1])}")
        self._session.run(
            f"CREATE OR REPLACE {'TEMP ' * bool(is_temporary)}VIEW {target} AS {placeholder}"
        )
        if must_be_temporary and not asks_temporary:
            self._surveys.borrowed_views.add(path[0])
        self._surveys.given.pop(name, None)
        self._made.add(name)
        return True

    def dropped(self, path: tuple[str, ...]) -> None:
        self._made.discard(".".join(path).lower())

    def _placeholder_columns(self, query: QueryNode) -> list[str]:
        """The columns of a query on one stored view, without writing out the views below it."""
        if not isinstance(query, Select) or query.steps or aggregates(query):
            return []
        entry = isinstance(query.source, TableName) and self._names.entry(query.source.path)
        if entry and is_stored(entry["definition"]):
            with suppress(SurveyError):  # A placeholder's columns all have one type.
                rows = self._session.run(f"DESCRIBE {parser().query_text(query)}")
                return [] if rows is None else list(rows["column_name"].to_pylist())
        return []

    def _columns(self, query: QueryNode) -> list[str]:
        """The names of a query's columns. As a rule they are known without reading any row."""
        if isinstance(query, Select):
            parts = (part for item in query.items for part in (item, *item.children))
            if not any(isinstance(part, Star) for part in parts):
                return [item.alias or (item.names or [title_of(item)])[-1] for item in query.items]
            if content(query) == Content.SURVEY:
                with suppress(QueryError):  # Its rows can be shown, though not estimated from.
                    return [one.name for one in SurveyRows(as_table(query), self._fetch).columns]
        return list(self._fetch(query).rows.column_names)

    def _fixed(self, query: QueryNode) -> QueryNode:
        """A query that means the same later, in any folder."""
        names = self._names

        def absolute(node: Node) -> Node:
            is_constant = not any(part.names for part in (node, *node.arguments))
            paths = argument_value(node, "A source", names.evaluate) if is_constant else None
            if isinstance(paths, str) and looks_like_sql(paths):
                return string_constant(parser().query_text(rewritten(subquery(paths)[1], change)))
            return parsed(value_sql(_absolute(paths))) if isinstance(paths, str | list) else node

        def change(part: Node) -> Node | None:
            if isinstance(part, TableName) and not names.entry(part.path):
                text = ".".join(part.path)
                if suffix_of(text) in (*FORMATS, ".json") and glob.glob(os.path.expanduser(text)):
                    alias = part.alias or os.path.basename(text).partition(".")[0]
                    return part.but(path=[_absolute(text)], alias=alias)
            if not isinstance(part, TableFunction):
                return None
            function = part.call.function
            reads_files = function.startswith("read_") or function.endswith("_scan")
            is_method = function in self._surveys.methods.functions and names.takes_a_survey(
                part.call
            )
            if not (reads_files or is_method or function == "survey"):
                return None
            unnamed, named = arguments_of(part.call)
            if is_method:
                options = self._surveys.methods.options(part.call)
                unnamed = [rewritten(unnamed[0], change)]
                named = {
                    name: absolute(value)
                    if option.is_source and value.string
                    else rewritten(value, change)
                    for name, (option, value) in options.items()
                }
            elif unnamed:
                unnamed[0] = absolute(unnamed[0])
            if function == "survey":
                named = with_design_fixed(named, read_call(part.call, names.evaluate).design)
                if "layout" in named and named["layout"].string:
                    named["layout"] = absolute(named["layout"])
            return part.but(call=call_of(function, unnamed, named))

        return rewritten(names.with_queries_as_arguments(names.with_variables(query)), change)


def _is_temporary(entry: Entry | None) -> bool:
    return bool(entry and entry["database_name"] == "temp")


def _absolute(given: Any) -> Any:
    if isinstance(given, list):
        return [_absolute(one) for one in given]
    if not isinstance(given, str) or looks_like_sql(given):
        return given
    path = local_path(os.path.expanduser(given))
    return str(path) + "/" * given.endswith("/") if path else given
