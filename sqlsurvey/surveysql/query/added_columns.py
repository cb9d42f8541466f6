"""Give a survey the columns that a query's joins and subqueries bring."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.base import unused_name
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.engines.duckdb import DuckDBEngine
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import ColumnRef, Node, reference, rewritten
from sqlsurvey.engines.trees.queries import QueryNode
from sqlsurvey.errors import QueryError
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import sql_of
from sqlsurvey.surveysql.query.lookups import Lookup, WithLookup

Fetch = Callable[[QueryNode], Lookup]
"""Runs a query on plain tables."""


def fetch_lookup(dataset: Dataset, fetch: Fetch, query: QueryNode) -> Lookup:
    """Run a query on plain tables, whose rows are to be joined to the survey's."""
    if not isinstance(dataset.engine, DuckDBEngine):
        refuse("join or subquery on Spark", "Add the columns to the DataFrame with a left join")
    try:
        return fetch(query)
    except QueryError as error:
        if "Referenced" not in str(error):
            raise
        raise QueryError(
            f"{error}\nA subquery or a joined table can't use the survey's own columns. "
            "Compare with them in a join's ON."
        ) from None


def with_lookup(
    dataset: Dataset, lookup: Lookup, expression: Node, computed: str | None = None
) -> Dataset:
    """The survey with a lookup's columns, joined where `expression` holds.

    With `computed`, it gains only a column of that name, whose value is `expression`.
    """
    expression = _without_derived(expression, dataset)
    used = (part.names[0] for part in nodes(expression) if isinstance(part, ColumnRef))
    uses = [name for name in dict.fromkeys(used) if name in dataset.relation.columns]
    relation = WithLookup(dataset.relation, lookup, sql_of(expression), uses, computed)
    extended = replace(dataset, relation=relation)
    if extended.replicates != dataset.replicates:
        raise QueryError(
            "The pattern of the replicate weights also matches a column of the joined table. "
            "Rename that column, or make the pattern stricter."
        )
    return extended


def unused_names(dataset: Dataset, wanted: Sequence[str]) -> list[str]:
    """Names for new columns, unlike those that the survey has."""
    names: list[str] = []
    for name in wanted:
        # The space keeps it from passing for one of the replicates, which a pattern may name.
        names.append(unused_name(f"{name} (joined)", [*dataset.columns, *names]))
    return names


def _without_derived(expression: Node, dataset: Dataset) -> Node:
    """An expression in the source's columns alone, under their exact names."""

    def change(part: Node) -> Node | None:
        if not (name := find_column(part.bare_name, dataset.columns)):
            return None
        if name not in dataset.definitions:
            return reference(name)
        if any(name in one.definitions for one in dataset.imputations):
            refuse(f"join or subquery on the imputed {name}", "Use CASE, or a list after IN")
        return _without_derived(parsed(dataset.definitions[name].sql), dataset)

    return rewritten(expression, change)
