"""Make the estimates that a SELECT names. `Survey.query` and scripts both come through here."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sqlsurvey.basics.arrays import Ints, floats, ints
from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.options import Settings
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.duckdb_parser import parsed
from sqlsurvey.engines.expressions import nodes
from sqlsurvey.engines.trees.nodes import Node
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.contrasts import across_rows
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.result import estimate
from sqlsurvey.estimation.weighted_twice import WeightedTwice
from sqlsurvey.statistics.quantile import Quantiles
from sqlsurvey.statistics.total import Count
from sqlsurvey.surveysql.query.aggregates import Aggregates, listed_q
from sqlsurvey.surveysql.query.arithmetic import Arithmetic
from sqlsurvey.surveysql.query.as_survey import as_column
from sqlsurvey.surveysql.query.contents import refuse
from sqlsurvey.surveysql.query.expressions import is_aggregate, title_of
from sqlsurvey.surveysql.query.group_figures import evaluated, figure_column, key_columns
from sqlsurvey.surveysql.query.group_table import FigureColumn, GroupTable
from sqlsurvey.surveysql.query.statement import Item

MOST_KEYS = 30
"""How many columns grouping sets may have, since their mask has a bit for each."""


class EstimatingSelect:
    """A SELECT that aggregates a survey, with its dataset, domains and subpopulation."""

    def __init__(self, table: GroupTable, having: Item | None) -> None:
        """Every clause, and so `having`, must already have been rewritten by `table`."""
        self.table, self.having = table, having
        statement = table.statement
        self.dataset = statement.rows.dataset
        if statement.sets and len(statement.keys) > MOST_KEYS:
            raise QueryError(f"Grouping sets take at most {MOST_KEYS} columns.")
        where = statement.rows.where
        scope = Scope(
            tuple(replace(self.column(key.node), name=key.name) for key in statement.keys),
            (replace(self.column(where), name=statement.rows.where_title),) if where else (),
            statement.sets,
        )
        self.scope = self.dataset.scope(scope)
        weighted_twice = WeightedTwice(self.dataset)
        for call in filter(is_aggregate, nodes([item.node for item in table.estimates])):
            if (name := call.function) not in ("count", "count_if", "countif"):
                within_group = [order.expression for order in call.order_by]
                variables = call.arguments + within_group
                weighted_twice.check(title_of(call), variables, is_summed=name == "sum")

    def column(self, node: Node) -> Column:
        return as_column(self.dataset, node)


class Answer:
    """An estimating SELECT's estimates, and the columns of its table of groups."""

    def __init__(
        self,
        estimating: EstimatingSelect,
        settings: Settings,
        interval: str | None,
        listwise: Sequence[Node] = (),
    ) -> None:
        table = estimating.table
        aggregates = Aggregates(estimating.column, listwise, settings.confidence)
        self._asked = [aggregates.statistic(item.name, item.node) for item in table.estimates]
        self._for_figure = {name: self._statistic_of(one) for name, one in table.figures.items()}
        every = list(dict.fromkeys([*self._asked, *self._for_figure.values()]))
        across = [
            one for one in every if isinstance(one, Arithmetic) and (one.windows or one.factors)
        ]
        factors = [factor for one in across for factor in one.factors]
        of_keys = [
            Item(title_of(one.node), parsed("CAST(+a AS DOUBLE)", a=table.rewritten(one.node)))
            for one in factors
        ]
        first = [one for one in every if one not in across]
        first += [aggregate for one in across for aggregate in one.aggregates]

        # Estimates with windows come second, since they see only the groups that pass HAVING.
        plan = Plan(
            estimating.scope,
            settings,
            first or [Count("count(*)", EVERY_ROW)],
            interval,
            named=True,
        )
        origin = estimate(estimating.dataset, plan)
        self._found = dict(zip(plan.statistics, origin.estimated, strict=True))
        self._origin, self.domains = origin, origin.keys
        self.columns = key_columns(self.domains)
        if factors:
            found = evaluated(self.columns, self.domains, values=of_keys)
            for n, factor in enumerate(factors):
                factor.values = floats(found[f"found_{n}"], np.nan)
        self._found |= {one: self._across(one) for one in across if not one.windows}
        self._add_figures(table)
        if across := [one for one in across if one.windows]:
            kept = self._kept(estimating)
            for statistic in across:
                for window in statistic.windows:
                    window.find_members(
                        table.rewritten(window.node.but(arguments=[])), self.columns, kept
                    )
                self._found[statistic] = self._across(statistic)
            self._add_figures(table)

    def origin(self, count: int) -> Origin:
        """The `Origin` of the first `count` estimates alone."""
        shown = self._asked[:count]
        plan = replace(self._origin.plan, statistics=shown)
        return replace(self._origin, plan=plan, estimated=[self._found[one] for one in shown])

    def estimated(self, figure_name: str) -> Estimated:
        return self._found[self._for_figure[figure_name]]

    def _statistic_of(self, figure: FigureColumn) -> Statistic:
        """Woodruff's limits depend on the confidence, so a quantile is estimated for each one."""
        statistic = self._asked[figure.estimate]
        if isinstance(statistic, Quantiles) and figure.argument and figure.name != "p_value":
            return replace(statistic, confidence=figure.argument)
        return statistic

    def _add_figures(self, table: GroupTable) -> None:
        for name, statistic in self._for_figure.items():
            if name not in self.columns and statistic in self._found:
                figure = table.figures[name]
                q = listed_q(table.estimates[figure.estimate].node)
                self.columns[name] = figure_column(figure, self._found[statistic], q)

    def _kept(self, estimating: EstimatingSelect) -> Ints:
        if estimating.having is None:
            return np.arange(self.domains.count)
        names = {part.bare_name for part in nodes(estimating.having.node)}
        if names & (self._for_figure.keys() - self.columns.keys()):
            refuse("window in HAVING", "Use QUALIFY in a script, or filter in an outer query")
        return ints(evaluated(self.columns, self.domains, [estimating.having])["domain"])

    def _across(self, statistic: Arithmetic) -> Estimated:
        parts = [self._found[one] for one in statistic.aggregates]
        if not self.domains.count:
            return replace(parts[0], statistic=statistic)
        estimated, sql = across_rows(
            replace(self._origin, estimated=parts),
            statistic.label,
            lambda found: statistic.formula(
                dict(zip(statistic.aggregates, found, strict=True)), []
            ),
            statistic.is_total,
        )
        self._origin = replace(self._origin, sql=f"{self._origin.sql}\n\n{sql}")
        return estimated
