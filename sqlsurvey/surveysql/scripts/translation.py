"""Turn a query that touches a survey into one that DuckDB can run, or refuse it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TypeGuard

import pyarrow as pa

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.trees.nodes import (
    ColumnPosition,
    Node,
    SortDefaults,
    Star,
    WindowCall,
    reference,
    rewritten,
    rewritten_inside,
    walk,
)
from sqlsurvey.engines.trees.queries import (
    DerivedTable,
    Description,
    Join,
    OwnTable,
    Pivot,
    QueryNode,
    Select,
    Subquery,
    TableFunction,
    TableRef,
    as_table,
    named_table,
    select,
    select_all,
)
from sqlsurvey.errors import QueryError, message_of
from sqlsurvey.surveysql.query.answering import EstimatingSelect
from sqlsurvey.surveysql.query.constants import Clock
from sqlsurvey.surveysql.query.contents import (
    Content,
    MethodResult,
    SurveyTable,
    Unweighted,
    aggregates,
    content,
    own_expressions,
    refuse,
    refuse_estimate_on_rows,
    refuse_reshaping,
    refuse_set_operation,
    sides_of,
)
from sqlsurvey.surveysql.query.empty_groups import has_empty_groups, with_empty_groups
from sqlsurvey.surveysql.query.expressions import is_aggregate, sql_of, title_of
from sqlsurvey.surveysql.query.group_table import GroupTable, by_rank, is_figure, with_prefix
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.query.statement import Statement
from sqlsurvey.surveysql.query.survey_rows import SurveyRows
from sqlsurvey.surveysql.scripts.macros import Macros

_FAIR_ON_ESTIMATES = ("count", "count_star", "min", "max")


class Translator(ABC):
    """The walk over a query. Running and compiling differ only in where the figures come from."""

    sees_groups = False
    """True if `figures` can tell estimates from a roll-up, so that any SQL may aggregate them."""

    def __init__(self, session: DuckDBSession) -> None:
        self.session = session
        self._whole: QueryNode | None = None
        self.is_reused = False
        """True while the estimates being made are to be stored, joined or aggregated."""

    @cached_property
    def _macros(self) -> Macros:
        return Macros(self.session)

    @abstractmethod
    def figures(self, estimating: EstimatingSelect, outer: Select) -> Select:
        """The query `outer`, with the table of groups as its source."""

    @abstractmethod
    def rows(self, dataset: Dataset, names: list[str]) -> TableRef:
        """A table with some columns of a survey's rows, as they are."""

    @abstractmethod
    def lookup(self, sql: str) -> Lookup:
        """A plain query that is joined to a survey."""

    @abstractmethod
    def result(self, rows: pa.Table) -> TableRef:
        """A table with the rows that a method has given."""

    def sql(self, query: QueryNode, is_reused: bool = False) -> str:
        """`is_reused` says that the result is stored, and not just shown."""
        self._whole, self.is_reused = query, is_reused
        return parser().query_text(self._query(query))

    @contextmanager
    def _reusing(self, reuses: bool = True) -> Iterator[None]:
        before, self.is_reused = self.is_reused, self.is_reused or reuses
        yield
        self.is_reused = before

    def _query(self, query: QueryNode) -> QueryNode:
        if not isinstance(query, Select):
            if content(query) == Content.SURVEY:
                refuse_set_operation()
            return rewritten_inside(query, self._part)
        macro_aggregates = any(map(self._macros.aggregates, own_expressions(query)))
        if content(query.source) == Content.SURVEY and (aggregates(query) or macro_aggregates):
            return self._estimating(query)
        self._check_plain(query, macro_aggregates)
        in_window = any(
            isinstance(p, WindowCall) and p.is_aggregate for p in own_expressions(query)
        )
        with self._reusing(aggregates(query) or macro_aggregates or in_window):
            return rewritten_inside(query.but(items=[*map(_titled, query.items)]), self._part)

    def _part(self, part: Node) -> Node | None:
        if isinstance(part, QueryNode):
            return self._query(part)
        if isinstance(part, OwnTable):
            shown = {"sample": part.sample, "column_aliases": part.column_aliases}
            return self._own_table(part).but(alias=part.alias, **shown)
        summarizes = isinstance(part, Description) and part.summarizes
        reshapes = summarizes or isinstance(part, Pivot | TableFunction)
        if reshapes and content(part) >= Content.LOOSE_ROWS:
            refuse_reshaping()
        if isinstance(part, Join) and content(part) == Content.SURVEY:
            sides_of(part)
        if reshapes or isinstance(part, Join | Subquery):
            with self._reusing():
                return rewritten_inside(part, self._part)
        return None

    def _own_table(self, table: OwnTable) -> TableRef:
        if isinstance(table, MethodResult):
            return self.result(table.rows)
        if isinstance(table, Unweighted):
            return as_table(self._query(table.query))
        assert isinstance(table, SurveyTable)
        return self.rows(table.dataset, self._columns_named(table.dataset))

    def _check_plain(self, query: Select, macro_aggregates: bool) -> None:
        """Refuse an unweighted aggregate of a survey's rows that only look like a plain table."""
        expressions, holds = list(own_expressions(query)), content(query)
        used = [part.function for part in expressions if is_aggregate(part)]
        used += ["macro"] * macro_aggregates
        source = content(query.source)
        for call in filter(is_figure, expressions):
            if not self._macros.has(name := call.function):
                raise QueryError(
                    f"{name} takes an estimate in the SELECT that makes it, as in SELECT "
                    f"{name}(avg(x)) FROM the survey. Compute it there, and give it an alias."
                )
        if holds >= Content.LOOSE_ROWS:
            for name in (*used, *(p.name for p in expressions if isinstance(p, WindowCall))):
                refuse(
                    f"{name.removesuffix('_star')} of a survey's rows in a window or a subquery, "
                    "or after GROUP BY with no aggregate",
                    "It would ignore the weights and the design. Aggregate the survey itself, or "
                    "if that is meant, write unweighted(s) in its place",
                )
        if source != Content.ESTIMATES:  # Then only a subquery can bring estimates in.
            used = [p.function for p in expressions if is_aggregate(p) and content(p)]
        for name in (
            name for name in used if name not in _FAIR_ON_ESTIMATES and not self.sees_groups
        ):
            refuse(
                f"{name} of estimates in compiled SQL",
                "Estimate the whole in one SELECT, with ROLLUP or a window if need be. To sum by "
                "household first, do that in the survey's source",
            )
        for part in expressions if source >= Content.LOOSE_ROWS else ():
            if isinstance(part, Subquery):
                self._check_inside_rows(part.query, source)

    def _check_inside_rows(self, query: QueryNode, source: Content) -> None:
        """An aggregate in a subquery could be of the outer query's rows, unless it stands alone."""
        if (holds := content(query)) == Content.ESTIMATES and source == Content.SURVEY:
            refuse_estimate_on_rows()
        calls = walk(query)
        if not holds and any(is_aggregate(c) or self._macros.aggregates(c) for c in calls):
            try:
                self.session.run(f"DESCRIBE {parser().query_text(query)}")
            except QueryError as error:
                raise QueryError(
                    message_of(error)
                    + "\nA subquery that aggregates can't use the survey's own columns. "
                    "For that, write a join."
                ) from None

    def _columns_named(self, dataset: Dataset) -> list[str]:
        """The survey's columns that the statement could mean."""
        named: set[str] = set()
        parts = list(_with_unweighted(self._whole))
        tables = {part.alias.lower() for part in parts if isinstance(part, OwnTable | DerivedTable)}
        # The star of `FROM s` in a subquery or a view asks for no column by itself.
        inner = (part.query for part in parts if isinstance(part, Unweighted | DerivedTable))
        passed_on = {id(query.items[0]) for query in inner if _only_passes_on(query)}
        for part in parts:
            if (
                (isinstance(part, Star | ColumnPosition) and id(part) not in passed_on)
                or (isinstance(part, Join) and part.pairing == "NATURAL")
                or (isinstance(part, TableRef) and part.column_aliases)
                or part.bare_name.lower() in tables  # It stands for the whole row.
            ):
                return dataset.selected
            named.update(map(str.lower, part.using if isinstance(part, Join) else part.names))
        return [name for name in dataset.selected if name.lower() in named] or dataset.selected[:1]

    def _fetch(self, plain: QueryNode) -> Lookup:
        with self._reusing():
            return self.lookup(parser().query_text(self._query(plain)))

    @cached_property
    def _clock(self) -> Clock:
        return Clock(self._fetch)

    @cached_property
    def _sort_defaults(self) -> SortDefaults:
        [settings] = self.session.records("surveysql/query/sort_order")
        if settings.pop("collation") not in ("", "binary", "c", "posix"):
            refuse(
                "estimate under a default_collation, which its groups and windows would ignore",
                "RESET default_collation, and group by lower(x) or the like",
            )
        return SortDefaults(**settings)

    def _estimating(self, query: Select) -> Select:
        statement = Statement(
            query, SurveyRows(query.source, self._fetch, query.where, self._clock)
        )
        table = GroupTable(statement, self._sort_defaults)
        selected = [
            with_prefix(table.rewritten(item.node), "shown").but(alias=item.name)
            for item in statement.items
        ]
        having = table.having()
        outer = select(selected).but(
            where=having and having.node,
            qualify=query.qualify and table.clause(query.qualify),
            modifiers=_modifiers(table, query),
        )
        # Any subquery that is left is on other tables.
        outer = rewritten_inside(outer, self._part)
        estimating = EstimatingSelect(table, having)
        if not has_empty_groups(statement):
            return self.figures(estimating, outer)
        sampled = self.figures(estimating, select_all(named_table("figures")))
        return outer.but(source=with_empty_groups(table, sampled))


def _with_unweighted(query: QueryNode | None) -> Iterator[Node]:
    """Every node of a query, and of the queries inside `unweighted`."""
    for part in walk(query):
        yield part
        if isinstance(part, Unweighted):
            yield from _with_unweighted(part.query)


def _only_passes_on(query: QueryNode) -> TypeGuard[Select]:
    if not isinstance(query, Select) or len(query.items) > 1 or query.modifiers or query.is_grouped:
        return False
    return sql_of(query.items[0]) == "*"


def _titled(item: Node) -> Node:
    """Name a column by what was written, before a subquery in it is translated."""
    is_untitled = not item.alias and not isinstance(item, Star) and content(item)
    return item.but(alias=title_of(item)) if is_untitled else item


def _modifiers(table: GroupTable, query: Select) -> list[Node]:
    """DISTINCT, ORDER BY and LIMIT over the table of groups. Ties keep the groups' own order."""
    [by_domain] = parser().parse("FROM t ORDER BY figures.domain ASC")
    distincts = [
        one.but(on=[item.node for given in one.on for item in table.sorting(given)])
        for one in query.distincts
    ]
    keys = [
        key.but(expression=_qualified(by_rank(item.node)))
        for key in query.order_by
        for item in table.sorting(key.expression)
    ]
    keys += [] if distincts else by_domain.order_by
    order_by = [by_domain.modifiers[0].but(keys=keys)] if keys else []
    return [*distincts, *order_by, *query.limits]


def _qualified(node: Node) -> Node:
    """An expression whose columns can't be mistaken for the select list's aliases."""

    def change(part: Node) -> Node | None:
        if isinstance(part, Subquery):
            return part
        return reference("figures", part.bare_name) if part.bare_name else None

    return rewritten(node, change)
