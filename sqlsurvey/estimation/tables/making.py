"""Estimate a table, as one call whose domains are its breakdowns' groups."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.options import read_options, require_joint_df
from sqlsurvey.core.statistic import Plan
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError, argument, require_choice
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.result import Result, estimate, result_of
from sqlsurvey.estimation.tables.breakdowns import Breakdown, TableGroups, read_breakdowns, scope_of
from sqlsurvey.estimation.tables.significance import letters_of, tests_of
from sqlsurvey.estimation.tables.variables import read_variables, statistics_of
from sqlsurvey.estimation.weighted_twice import WeightedTwice
from sqlsurvey.inference.intervals import SHARE_INTERVALS, read_interval
from sqlsurvey.inference.table import with_columns
from sqlsurvey.report.base import TableLayout
from sqlsurvey.statistics.standardized import Standard


def make_table(
    dataset: Dataset,
    variables: object,
    groups: object,
    total: bool,
    statistic: object,
    tests: bool,
    letters: float | None,
    standardize: object,
    options: Mapping[str, Any],
) -> tuple[Result, Origin]:
    require_choice("tests", tests, (True, False))
    if letters is not None and not (is_number(letters) and 0 < letters < 1):
        raise QueryError(
            argument("letters") + f" takes the tests' level, such as 0.05, not {letters!r}."
        )
    options = dict(options)
    if (interval := options.pop("interval", None)) is not None:
        read_interval(interval, (*SHARE_INTERVALS, "wald"))
    given, settings = read_options(options)
    if tests:
        require_joint_df(settings.df)
    breakdowns = read_breakdowns(groups, total, given.by)
    if (tests or letters) and not any(one.columns for one in breakdowns):
        raise QueryError(
            argument("tests")
            + " and "
            + argument("letters")
            + " compare groups. Give "
            + argument("groups")
            + "."
        )
    standard = None if standardize is None else Standard.read(standardize)
    kinds = read_variables(dataset, variables, statistic)
    settings.require_tested([column.name for column in kinds])
    scope = scope_of(given, breakdowns)
    remarks = [_remark(standard, given.by, breakdowns)] if standard else []
    statistics = statistics_of(kinds, standard, interval, settings)
    plan = Plan(scope, settings, statistics, remarks=tuple(remarks))

    WeightedTwice(dataset).check_plan(plan)
    with ExitStack() as held:  # Tests and letters come from the scans of the cells.
        origin = estimate(dataset, plan, held if tests or letters else None)
        found = TableGroups(origin.keys, scope, breakdowns, len(given.by))
        origin = origin.only(found.shown)
        result = result_of(origin, found.keys)
        tested, footnote = None, ""
        if tests:
            tested, footnote = tests_of(result, origin, found, breakdowns, kinds, standard)
        layout = TableLayout(
            {column.name: kind for column, kind in kinds.items()},
            dataset.variable_labels(c for c in (*kinds, *scope.by) if c.name == c.text),
            tested,
            letters,
            names_of_tests=footnote,
        )
        table = result.report.table
        if letters:
            column, of_groups = letters_of(result, origin, found, letters)
            table, layout = (
                with_columns(table, letters=column),
                replace(layout, group_letters=of_groups),
            )
    report = replace(result.report, table=table, subtotals=False, wide=layout)
    return replace(result, report=report), origin.closed()


def _remark(standard: Standard, by: Sequence[Column], breakdowns: Sequence[Breakdown]) -> str:
    """Say which figures are standardised. Those within one level of the standard are not."""
    name = standard.column.name
    crude = [standard.column in (*by, *one.columns) for one in breakdowns]
    if all(crude):
        return f"Not standardised, since every figure is for one level of {name}"
    return standard.remark + f", except that the figures by {name} are crude" * any(crude)
