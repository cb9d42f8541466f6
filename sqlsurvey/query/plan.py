"""The plan of `query`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.options import read_options
from sqlsurvey.core.statistic import Plan
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.result import Arrange
from sqlsurvey.inference.intervals import read_interval
from sqlsurvey.query import trees
from sqlsurvey.query.aggregates import Aggregates
from sqlsurvey.query.arrangement import Arrangement
from sqlsurvey.query.statement import Statement
from sqlsurvey.query.weighted_twice import check_aggregates
from sqlsurvey.rows.columns import Column
from sqlsurvey.sql.expressions import Node, enclose

MOST_KEYS = 30
"""How many columns grouping sets may have, since their mask has a bit for each."""


def query_plan(
    dataset: Dataset, sql: object, interval: str, options: Mapping[str, Any]
) -> tuple[Plan, Arrange]:
    """The statistics that a SELECT asks for, and what chooses and orders their rows."""
    if "by" in options or "where" in options:
        raise QueryError(
            "query takes its groups and filter from the SQL: write GROUP BY and WHERE."
        )
    _, settings = read_options(options, domains=False)
    names = dataset.columns
    derived = {name: given.sql for name, given in dataset.definitions.items()}
    statement = Statement(sql, names)
    if statement.sets and len(statement.keys) > MOST_KEYS:
        raise QueryError(f"Grouping sets take at most {MOST_KEYS} columns.")

    def column(node: Node) -> Column:
        if (name := trees.bare_name(node)) and name in names:
            return Column(name)
        text = dataset.engine.from_query(node, trees.written(node), derived)
        # In brackets, the expression a - b can't be taken for a column of that name.
        is_taken = any(text.lower() == other.lower() for other in names)
        return Column(enclose(text) if is_taken else text, trees.title(node))

    scope = Scope(
        tuple(replace(column(key.node), name=key.name) for key in statement.keys),
        (column(statement.where),) if statement.where else (),
        statement.sets,
    )
    arrangement = Arrangement(statement)
    listwise = [item.node for item in statement.estimates] if settings.listwise else []
    aggregates = Aggregates(column, listwise, settings.confidence)
    statistics = [aggregates.statistic(item.name, item.node) for item in arrangement.estimates]
    check_aggregates(dataset, [item.node for item in arrangement.estimates])
    # By default each statistic has its own limits, as a correlation has Fisher's.
    limits = "log" if read_interval(interval) == "log" else None
    return Plan(scope, settings, statistics, limits, named=True), arrangement.rows
