"""Resolve the names in a query: surveys, the views that read them, and their table functions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.matching import python_values
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.options import Source
from sqlsurvey.data.queries.views import Entry, catalogue, find_table, full_name
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parsed, parser
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.templates import quote
from sqlsurvey.engines.trees.nodes import N, Node, rewritten, walk
from sqlsurvey.engines.trees.queries import (
    OwnTable,
    QueryNode,
    Subquery,
    TableFunction,
    TableName,
    TableRef,
    as_table,
    expanded,
    in_place_of,
    select_all,
)
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.opening import open_dataset
from sqlsurvey.surveysql.query.as_survey import view_dataset
from sqlsurvey.surveysql.query.contents import (
    Content,
    MethodResult,
    SurveyTable,
    Unweighted,
    content,
    refuse,
)
from sqlsurvey.surveysql.query.expressions import sql_of, title_of
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.query.survey_rows import SurveyRows
from sqlsurvey.surveysql.scripts.calls import argument_value, arguments_of, call_of
from sqlsurvey.surveysql.scripts.macros import Macros
from sqlsurvey.surveysql.scripts.methods import Methods
from sqlsurvey.surveysql.scripts.parameters import value_sql
from sqlsurvey.surveysql.scripts.stored_views import is_stored, stored_view
from sqlsurvey.surveysql.scripts.survey_function import SurveyCall, read_call

_MOST_OPEN = 16
"""How many calls of `survey` stay open, each with the text that it has parsed."""


@dataclass
class Surveys:
    """The surveys that a connection holds between its scripts."""

    methods: Methods
    given: dict[str, Dataset] = field(default_factory=dict)
    """The surveys registered from Python, by lower-case name."""
    opened: dict[str, Dataset] = field(default_factory=dict)
    """The latest calls of `survey`, by their text."""
    borrowed_views: set[str] = field(default_factory=set)
    """The views that had to be temporary, and that go when the connection closes."""
    server: Any = None
    """A PostgreSQL URL or connection, for the tables that the script's own database lacks."""

    def close(self) -> None:
        while self.opened:
            self.opened.popitem()[1].engine.close()


@dataclass(frozen=True)
class Within:
    """The views that are being written out, each by its full name or as ("", name)."""

    views: tuple[tuple[str, ...], ...] = ()

    @property
    def schema(self) -> tuple[str, ...]:
        """The database and schema in which the innermost view looks for a name first."""
        is_lasting = self.views and self.views[-1][0] not in ("", "temp")
        return self.views[-1][:-1] if is_lasting else ()

    @property
    def is_stored(self) -> bool:
        """True if the innermost view is one that the database holds."""
        return bool(self.views and self.views[-1][0])

    def inside(self, view: Sequence[str]) -> "Within":
        return Within((*self.views, tuple(view)))


_OUTSIDE = Within()


class Names:
    """Writes out a script's surveys and views.

    As in DuckDB, the names in a view are looked up each time that the view is used.
    """

    def __init__(
        self, session: DuckDBSession, surveys: Surveys, fetch: Callable[[QueryNode], Lookup]
    ) -> None:
        """`fetch` runs a query that has been written out."""
        self._session, self._surveys, self._fetch = session, surveys, fetch
        self.local: dict[str, TableRef] = {}
        """Views that the database does not have: a WITH clause's, or those being compiled."""
        self._with_names: set[str] = set()
        """The names in `local` that are a WITH clause's, which no stored view sees."""
        self.inputs: list[Path] = [p for dataset in surveys.given.values() for p in dataset.paths]
        """The files that the script's surveys read, which no output may replace."""
        self.is_temporary = False
        """Set when a name is a temporary view's or a given survey's, which will not last."""
        self._results: dict[object, Dataset | pa.Table] = {}
        self._written: dict[tuple[str, ...], tuple[TableRef, bool]] = {}
        """The stored views that have been written out, each with its `is_temporary`."""

    @cached_property
    def _entries(self) -> list[Entry]:
        return catalogue(self._session)

    def forget(self, results: bool) -> None:
        """Take note that a statement has changed the database's names, and perhaps its rows."""
        vars(self).pop("_entries", None)
        if results:
            self._results.clear()
            self._written.clear()

    @contextmanager
    def having(self, views: Mapping[str, TableRef]) -> Iterator[None]:
        """Know a WITH clause's tables as views, for one statement."""
        before, self.local = self.local, {**self.local, **views}
        self._with_names = set(views)
        try:
            yield
        finally:
            self.local, self._with_names = before, set()

    def survey_names(self) -> set[str]:
        """Lower-case words, at least one of which is in any statement that reads a survey."""
        stored = (e["table_name"].lower() for e in self._entries if is_stored(e["definition"]))
        return {"survey", "unweighted", *self._surveys.given, *self.local, *stored}

    def has(self, path: Sequence[str]) -> bool:
        """True if a survey, table or view in any schema has the name."""
        known = (entry["table_name"].lower() for entry in self._entries)
        return path[-1].lower() in (*self._surveys.given, *known)

    def entry(self, path: Sequence[str], within: Within = _OUTSIDE) -> Entry | None:
        """The table or view of a name. In a view's query, the view's name means a hidden table."""
        last = path[-1].lower()
        named = [entry for entry in self._entries if entry["table_name"].lower() == last]
        others = [entry for entry in named if full_name(entry) not in within.views]
        for before in dict.fromkeys([within.schema, within.schema[:1], ()]):
            if found := find_table(".".join(map(quote, [*before, *path])), others):
                return found
        if len(others) < len(named):
            _refuse_circle(path[-1])
        return None

    def view(self, path: Sequence[str], within: Within = _OUTSIDE) -> TableRef | None:
        """A survey, or a view that reads one, as a table that is written out."""
        name = path[-1].lower()
        is_bare = all(part.lower() in ("temp", "memory", "main") for part in path[:-1])
        if is_bare and ("", name) not in within.views:
            if name in self.local and not (name in self._with_names and within.is_stored):
                query = self.written_out(select_all(self.local[name]), within.inside(["", name]))
                return as_table(query).but(mark=True)
            if name in self._surveys.given and not within.schema:
                self.is_temporary = True
                return SurveyTable(self._surveys.given[name])
        entry = self.entry(path, within)
        if not entry and ("", name) in within.views:
            _refuse_circle(path[-1])
        if not (entry and is_stored(entry["definition"])):
            return None
        self._write_innermost_first(entry, within)
        table, is_temporary = self._written[full_name(entry)]
        self.is_temporary |= is_temporary
        return table

    def _write_innermost_first(self, outermost: Entry, within: Within) -> None:
        """Write out a stored view and those below it, however long their chain is."""
        waiting, was_temporary = [(outermost, within)], self.is_temporary
        while waiting:
            entry, within = waiting.pop()
            if full_name(entry) in self._written:
                continue
            inside = within.inside(full_name(entry))
            view = stored_view(entry["table_name"], entry["definition"])
            [query] = parser().parse(view.sql)
            paths = (part.path for part in walk(expanded(query, {})) if isinstance(part, TableName))
            below = [
                (found, inside)
                for found in filter(None, (self.entry(path, inside) for path in paths))
                if is_stored(found["definition"]) and full_name(found) not in self._written
            ]
            if below:
                waiting += [(entry, within), *below]
                continue
            if not entry["searched"]:
                query = Macros(self._session).qualified(query, *full_name(entry)[:2])
            self.is_temporary = entry["database_name"] == "temp"
            table = as_table(self.written_out(query, inside), view.column_aliases).but(mark=True)
            self._written[full_name(entry)] = table, self.is_temporary
        self.is_temporary = was_temporary

    def written_out(self, query: QueryNode, within: Within = _OUTSIDE) -> QueryNode:
        """A query with no WITH, in which surveys and the views that read them are written out."""

        def change(part: Node) -> Node | None:
            if isinstance(part, TableName):
                if view := self.view(part.path, within):
                    return in_place_of(part, view)
                entry = self.entry(part.path, within) if within.views else None
                if entry and entry != self.entry(part.path):
                    return part.but(path=full_name(entry), alias=part.alias or part.path[-1])
            if not isinstance(part, TableFunction):
                return None
            return self._table_function(part, within)

        _refuse_with_table_as_source(query)
        query = expanded(self.with_queries_as_arguments(self.with_variables(query)), {})
        query = rewritten(query, change)
        return query if within.views else self.with_aggregating_macros(query)

    def with_aggregating_macros(self, query: QueryNode) -> QueryNode:
        """A written-out query with its macros' aggregates in sight, so that `content` is right."""
        return Macros(self._session).in_estimates(query) if touches_survey(query) else query

    def dataset(self, table: TableRef) -> Dataset:
        """A table that holds a survey's rows, as a survey."""
        if isinstance(table, SurveyTable) and not table.column_aliases:
            return table.dataset
        return view_dataset(SurveyRows(table, self._fetch))

    def with_variables(self, tree: N) -> N:
        """A tree with the value of each `getvariable`, which a survey's engine would not see."""

        def change(part: Node) -> Node | None:
            if part.function != "getvariable":
                return None
            return parsed(value_sql(self.evaluate(part))).but(alias=part.alias)

        return rewritten(tree, change)

    def with_queries_as_arguments(self, query: QueryNode) -> QueryNode:
        """Write each table that a table function takes as a subquery, which names can reach."""

        def as_subquery(value: Node) -> Node:
            if value.names:
                return parsed(f"(FROM {sql_of(value)})")
            if value.function in ("survey", *self._surveys.methods.functions):
                return parsed(f"(FROM {sql_of(with_subqueries(value))})")
            return rewritten(value, change)

        def with_subqueries(call: Node) -> Node:
            if not self.takes_a_survey(call):
                return call
            first, named = as_subquery(call.arguments[0]), {}
            if call.function != "unweighted":
                for name, (option, value) in self._surveys.methods.options(call).items():
                    named[name] = as_subquery(value) if option.is_source else value
            elif len(call.arguments) > 1:
                raise QueryError("unweighted() takes one survey, by its name or as a subquery.")
            return call_of(call.function, [first], named)

        def change(part: Node) -> Node | None:
            if isinstance(part, TableFunction) and self.takes_a_survey(part.call):
                return part.but(call=with_subqueries(part.call))
            return None

        return rewritten(query, change)

    def evaluate(self, expression: Node) -> Any:
        """The value of a constant expression."""
        rows = self._session.run(f"SELECT {sql_of(expression)}")
        assert rows is not None
        return python_values(rows.column(0))[0]

    def takes_a_survey(self, call: Node) -> bool:
        """False for a table macro of the user's that has a method's name and takes a constant."""
        is_known = call.function in ("unweighted", *self._surveys.methods.functions)
        unnamed = arguments_of(call)[0] if is_known else []
        first = list(nodes(unnamed[0])) if unnamed else []
        return any(p.names or isinstance(p, Subquery) or p.function == "survey" for p in first)

    def _table_function(self, part: TableFunction, within: Within) -> TableRef | None:
        call, function = part.call, part.call.function
        table: TableRef
        if function == "survey":
            table = SurveyTable(self._survey(call, within))
        elif not self.takes_a_survey(call):
            self._refuse_survey_as_text(call, within)
            return None
        elif function == "unweighted":
            table = Unweighted(self._argument(call.arguments[0], function, within))
        else:
            found = self._method(call, within)
            is_table = isinstance(found, pa.Table)
            table = MethodResult(function, found) if is_table else SurveyTable(found)
        alias = part.alias or function
        return table.but(alias=alias, sample=part.sample, column_aliases=part.column_aliases)

    def _refuse_survey_as_text(self, call: Node, within: Within) -> None:
        """`query_table('s')` and the like would look for a table that has a survey's name."""
        if call.function.startswith("read_") or call.function in ("unnest", "range"):
            return
        for part in nodes(call):
            words = (part.string or "").replace("(", " ").replace(")", " ").split()
            for word in (*part.names[-1:], *words):
                if word.lower() in self.survey_names() - {"survey"} and self.view([word], within):
                    refuse(
                        f"table function on a survey, as {call.function} is here",
                        f"Select from the survey itself, or from unweighted({word})",
                    )

    def _subquery(self, given: Subquery, within: Within) -> QueryNode:
        """A table function's argument, written out as a whole query even inside a view."""
        query = self.written_out(given.query, within)
        return self.with_aggregating_macros(query) if within.views else query

    def _argument(self, given: Node, function: str, within: Within) -> QueryNode:
        """The query of a function's first argument, which must give a survey's rows."""
        query = self._subquery(given, within) if isinstance(given, Subquery) else None
        if not query or content(query) < Content.LOOSE_ROWS:
            raise QueryError(
                f"{function}() takes a survey first, by its name or as a subquery, and "
                f"{title_of(given)} is none."
            )
        return query

    def _method(self, call: Node, within: Within) -> Dataset | pa.Table:
        function, methods = call.function, self._surveys.methods
        query = self._argument(call.arguments[0], function, within)
        key = sql_of(call), within.schema
        if key not in self._results or self.local:
            given = {}
            for name, (option, value) in methods.options(call).items():
                if option.is_source and isinstance(value, Subquery):
                    given[name] = self._table(self._subquery(value, within))
                else:
                    given[name] = argument_value(value, function, self.evaluate)
            self._results[key] = methods.call(function, self.dataset(as_table(query)), given)
        found = self._results[key]
        self.inputs += found.paths if isinstance(found, Dataset) else ()
        return found

    def _table(self, query: QueryNode) -> pa.Table:
        if content(query) > Content.ESTIMATES:
            refuse("survey's rows as known totals", "Give a plain table")
        return self._fetch(query).rows

    def _survey(self, call: Node, within: Within) -> Dataset:
        """Open a call of `survey`. One that has the same files and columns as before is reused."""
        read = read_call(call, self.evaluate)
        if read.table:
            if self.view(read.table, within):
                refuse("survey of a survey", f"Select from {'.'.join(read.table)} itself")
            server = None if self.entry(read.table, within) else self._surveys.server
            connection = server or self._session.engine.connection
            return self._open(read, self._table_name(read.table, within), connection)
        opened, key = self._surveys.opened, sql_of(call)
        dataset, earlier = self._open(read, read.path), opened.pop(key, None)
        if earlier and _is_same(earlier, dataset):
            dataset.engine.close()
            dataset = earlier
        opened[key] = dataset
        if len(opened) > _MOST_OPEN:
            del opened[next(iter(opened))]  # It closes once nothing uses it.
        return dataset

    def _table_name(self, path: Sequence[str], within: Within) -> str:
        entry = self.entry(path, within)
        if entry and entry != self.entry(path):
            path = full_name(entry)
        return ".".join(map(quote, path)) if len(path) > 1 else path[0]

    def _open(self, read: SurveyCall, path: Any, connection: Any = None) -> Dataset:
        source = Source(path, **read.options)
        dataset = open_dataset(source, read.design, read.whole_sample, connection=connection)
        self.inputs += dataset.paths
        return dataset


def touches_survey(tree: Node) -> bool:
    """True if a query that has been written out can't run as it was typed."""
    return any(
        isinstance(part, OwnTable) or (isinstance(part, TableRef) and part.mark)
        for part in walk(tree)
    )


def _refuse_with_table_as_source(query: QueryNode) -> None:
    """`survey(name)` opens the database's table, even if a WITH clause has hidden that name."""
    for outer in (part for part in walk(query) if isinstance(part, QueryNode)):
        for place, step in enumerate(outer.steps, 1):
            for part in walk(outer.but(steps=outer.steps[place:])):
                sources = arguments_of(part)[0] if part.function == "survey" else []
                if any(source.bare_name.lower() == step.name.lower() for source in sources):
                    refuse(
                        f"survey() of a WITH clause's table, as {step.name} is here",
                        "Make that a view or a table first. To choose a subpopulation, put WHERE "
                        "after survey()",
                    )


def _is_same(a: Dataset, b: Dataset) -> bool:
    """A lake's table is fixed at its version when it is opened, so only files are kept open."""
    are_files = all(path.is_file() for path in a.paths) and bool(a.paths)
    return are_files and (a.paths, a.columns, a.design) == (b.paths, b.columns, b.design)


def _refuse_circle(name: str) -> None:
    raise QueryError(f"The view {name} selects from itself. Give the new one another name.")
