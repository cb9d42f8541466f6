"""Turn a query that touches a survey into one that DuckDB can run, or refuse it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NoReturn

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.engines.duckdb import DuckDBSession
from sqlsurvey.engines.duckdb_parser import parser
from sqlsurvey.engines.expressions import Node
from sqlsurvey.engines.parse_trees import changed, is_query, parts
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query import trees
from sqlsurvey.surveysql.query.answering import Question
from sqlsurvey.surveysql.query.expansion import (
    Content,
    aggregates,
    content,
    own_expressions,
    refuse,
    refuse_reshaping,
)
from sqlsurvey.surveysql.query.group_table import GroupTable, by_rank, is_figure, with_prefix
from sqlsurvey.surveysql.query.lookups import Lookup
from sqlsurvey.surveysql.query.row_rules import (
    refuse_estimate_on_rows,
    refuse_set_operation,
    sides_of,
)
from sqlsurvey.surveysql.query.statement import Item, Statement
from sqlsurvey.surveysql.query.survey_rows import SurveyRows
from sqlsurvey.surveysql.scripts.macros import Macros

_FAIR_ON_ESTIMATES = ("count", "count_star", "min", "max")


class Translator(ABC):
    """The walk over a query. Running and compiling differ only in where the figures come from."""

    def __init__(self, session: DuckDBSession) -> None:
        self.session = session
        self._whole: Node = {}

    @cached_property
    def _macros(self) -> Macros:
        return Macros(self.session)

    @abstractmethod
    def figures(self, question: Question, outer: Node) -> Node:
        """`outer`, selecting from the small table that it was rewritten for."""

    @abstractmethod
    def rows(self, dataset: Dataset, names: list[str]) -> Node:
        """A table with some columns of a survey's rows, as they are."""

    @abstractmethod
    def lookup(self, sql: str) -> Lookup:
        """A plain query that is joined to a survey."""

    def sql(self, query: Node) -> str:
        self._whole = query
        return parser().query_text(self._query(query))

    def _query(self, query: Node) -> Node:
        source = content(query["from_table"]) if query["type"] == "SELECT_NODE" else content(query)
        if query["type"] != "SELECT_NODE" and source == Content.SURVEY:
            refuse_set_operation()
        macro_aggregates = any(map(self._macros.aggregates, own_expressions(query)))
        if source == Content.SURVEY and (aggregates(query) or macro_aggregates):
            return self._estimating(self._macros.written_out(query))
        if query["type"] == "SELECT_NODE":
            self._check_plain(query, macro_aggregates)
            query = query | {"select_list": [*map(_titled, query["select_list"])]}
        return {name: changed(value, self._part) for name, value in query.items()}

    def _part(self, part: Node) -> Node | None:
        if is_query(part):
            return self._query(part)
        if part["type"] == "SURVEY":
            table = self.rows(part["dataset"], self._columns_named(part["dataset"]))
            return table | {name: part[name] for name in ("alias", "sample", "column_name_alias")}
        summarizes = part["type"] == "SHOW_REF" and part.get("show_type") == "SUMMARY"
        if (
            (summarizes or part["type"] in ("PIVOT", "TABLE_FUNCTION"))
            and "content" not in part
            and content(part) >= Content.STORED_ROWS
        ):
            refuse_reshaping()
        if part["type"] == "JOIN" and content(part) == Content.SURVEY:
            sides_of(part)
        return None

    def _check_plain(self, query: Node, macro_aggregates: bool) -> None:
        """Refuse to aggregate, without weights, what only looks like a plain table."""
        expressions, holds = list(own_expressions(query)), content(query)
        used = [trees.function_name(part) for part in expressions if trees.is_aggregate(part)]
        used += ["macro"] * macro_aggregates
        source = content(query["from_table"])
        for call in filter(is_figure, expressions):
            if not self._macros.has(name := trees.function_name(call)):
                raise QueryError(
                    f"{name} takes an estimate in the SELECT that makes it, as in SELECT "
                    f"{name}(avg(x)) FROM the survey. Compute it there, and give it an alias."
                )
        if holds >= Content.STORED_ROWS:
            windows = (
                p["function_name"].lower() for p in expressions if p["type"] == "WINDOW_AGGREGATE"
            )
            for name in (*used, *windows):
                refuse_unweighted(f"{name.removesuffix('_star')} of")
        if source != Content.ESTIMATES:  # Then only a subquery can bring estimates in.
            used = [
                trees.function_name(p) for p in expressions if trees.is_aggregate(p) and content(p)
            ]
        for name in (name for name in used if name not in _FAIR_ON_ESTIMATES):
            refuse(
                f"{name} of estimates, whose error it would lose",
                "Estimate the whole in one SELECT, with ROLLUP or a window if need be. To sum by "
                "household first, do that in the survey's source",
            )
        for part in expressions if source >= Content.STORED_ROWS else ():
            if part["class"] == "SUBQUERY":
                self._check_inside_rows(part["subquery"]["node"], source)

    def _check_inside_rows(self, query: Node, source: Content) -> None:
        """An aggregate in a subquery could be of the outer query's rows, unless it stands alone."""
        if (holds := content(query)) == Content.ESTIMATES and source == Content.SURVEY:
            refuse_estimate_on_rows()
        calls = [part for part in parts(query) if "class" in part]
        if not holds and any(trees.is_aggregate(c) or self._macros.aggregates(c) for c in calls):
            try:
                self.session.run(f"DESCRIBE {parser().query_text(query)}")
            except QueryError as error:
                raise QueryError(
                    f"{error}\nA subquery that aggregates can't use the survey's own columns. "
                    "For that, write a join."
                ) from None

    def _columns_named(self, dataset: Dataset) -> list[str]:
        """The survey's columns that the statement could mean."""
        named: set[str] = set()
        tables = {part["alias"].lower() for part in parts(self._whole) if part["type"] == "SURVEY"}
        for part in parts(self._whole):
            if (
                part.get("class") in ("STAR", "POSITIONAL_REFERENCE")
                or part.get("ref_type") == "NATURAL"
                or part.get("column_name_alias")
                or (trees.bare_name(part) or "").lower() in tables  # It stands for the whole row.
            ):
                return list(dataset.columns)
            named.update(
                name.lower()
                for name in (*part.get("column_names", ()), *part.get("using_columns", ()))
            )
        return [name for name in dataset.columns if name.lower() in named] or [dataset.columns[0]]

    def _estimating(self, query: Node) -> Node:
        rows = SurveyRows(
            query["from_table"], lambda plain: self.lookup(parser().query_text(plain))
        )
        statement = Statement(query, rows)
        table = GroupTable(statement)
        selected = [
            with_prefix(table.rewritten(item.node), "shown") | {"alias": item.name}
            for item in statement.items
        ]
        having = query["having"] and Item(
            trees.title(query["having"]), table.clause(query["having"])
        )
        outer = parser().parse("FROM t ORDER BY domain")[0]
        outer |= {
            "select_list": selected,
            "where_clause": having and having.node,
            "qualify": query["qualify"] and table.clause(query["qualify"]),
            "modifiers": _modifiers(table, query["modifiers"], outer["modifiers"][0]),
        }
        # Any subquery that is left is on other tables.
        outer = {name: changed(value, self._part) for name, value in outer.items()}
        return self.figures(Question(table, having), outer)


def refuse_unweighted(what: str) -> NoReturn:
    refuse(
        f"{what} a survey's rows in a window or a subquery, after GROUP BY with no aggregate, or "
        "after they were stored in a table or file",
        "It would ignore the weights and the design. Aggregate the survey itself, or a view of it",
    )


def _titled(item: Node) -> Node:
    """Name a column by what was written, before a subquery in it is translated."""
    is_untitled = not item["alias"] and item["class"] != "STAR" and content(item)
    return item | {"alias": trees.title(item)} if is_untitled else item


def _modifiers(table: GroupTable, given: list[Node], by_domain: Node) -> list[Node]:
    """DISTINCT, ORDER BY and LIMIT over the small table. Ties keep the groups' own order."""
    distinct = [
        one
        | {
            "distinct_on_targets": [
                i.node for t in one["distinct_on_targets"] for i in table.sorting(t)
            ]
        }
        for one in given
        if "DISTINCT" in one["type"]
    ]
    orders = [
        entry | {"expression": _qualified(by_rank(item.node))}
        for one in given
        for entry in one.get("orders", ())
        for item in table.sorting(entry["expression"])
    ]
    orders += [
        one | {"expression": _qualified(one["expression"])}
        for one in by_domain["orders"]
        if not distinct
    ]
    limits = [one for one in given if "LIMIT" in one["type"]]
    order_by = [by_domain | {"orders": orders}] if orders else []
    return [*distinct, *order_by, *limits]


def _qualified(node: Node) -> Node:
    """An expression whose columns can't be mistaken for the select list's aliases."""

    def change(part: Node) -> Node | None:
        name = trees.bare_name(part)
        return (
            part
            if part["class"] == "SUBQUERY"
            else trees.reference("figures", name)
            if name
            else None
        )

    return dict(trees.rewritten(node, change))
