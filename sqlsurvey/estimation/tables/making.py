"""Estimate a table, as one call whose domains are its breakdowns' groups."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.options import read_options, require_joint_df
from sqlsurvey.core.statistic import Plan
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError, argument, require_choice
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.result import Result, estimate, result_of
from sqlsurvey.estimation.tables.breakdowns import Breakdown, TableGroups, read_breakdowns, scope_of
from sqlsurvey.estimation.tables.differences import standardized_differences
from sqlsurvey.estimation.tables.significance import TestedRows, families_of, letters_of, tests_of
from sqlsurvey.estimation.tables.variables import TableVariables, read_variables, statistics_of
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
    percent: str,
    smd: bool,
    options: Mapping[str, Any],
) -> tuple[Result, Origin]:
    require_choice("tests", tests, (True, False))
    require_choice("smd", smd, (True, False))
    require_choice("percent", percent, ("column", "row"))
    if percent == "row" and standardize is not None:
        raise QueryError("Row percents can't be standardised.")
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
    compares = tests or letters or smd
    if (compares or percent == "row") and not any(one.columns for one in breakdowns):
        option = "tests" if tests else "letters" if letters else "smd" if smd else "percent"
        raise QueryError(argument(option) + " compares groups. Give " + argument("groups") + ".")
    standard = None if standardize is None else Standard.read(standardize)
    asked = read_variables(dataset, variables, statistic, dataset.scope(given).where)
    settings.require_tested(list(asked.kinds))
    scope = scope_of(given, breakdowns)
    remarks = [_remark(standard, given.by, breakdowns)] if standard else []
    statistics = statistics_of(
        asked.each, standard, interval, settings, len(given.by) if percent == "row" else None
    )
    plan = Plan(scope, settings, statistics, remarks=tuple(remarks))

    WeightedTwice(dataset).check_plan(plan)
    with ExitStack() as held:  # Tests and letters come from the scans of the cells.
        origin = estimate(dataset, plan, held if compares else None)
        found = TableGroups(origin.keys, scope, breakdowns, len(given.by))
        origin = origin.only(found.shown)
        result = result_of(origin, found.keys)
        families = families_of(origin, found, breakdowns, asked.each) if tests or smd else []
        figures: dict[str, list[float | None]] = {}
        footnote = ""
        if tests:
            figures, footnote = tests_of(origin, found, breakdowns, asked.each, families, standard)
        if smd:
            figures["smd"] = standardized_differences(origin, found, asked.each, families)
        nets = [one for one in asked.each if one.is_net]
        layout = TableLayout(
            asked.kinds,
            dataset.variable_labels([*asked.titled, *(c for c in scope.by if c.name == c.text)]),
            _table_of_tests(result, asked, families, figures) if figures else None,
            letters,
            names_of_tests=footnote,
            bases=asked.bases,
            nets={a.name: tuple(str(b.level) for b in nets if b.name == a.name) for a in nets},
            row_percents=percent == "row",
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


def _table_of_tests(
    result: Result,
    asked: TableVariables,
    families: Sequence[TestedRows],
    figures: Mapping[str, Sequence[float | None]],
) -> pa.Table:
    table, keys = result.report.table, len(result.report.keys)
    labels = table.select([*range(keys - 1), table.column_names.index("variable")])
    tests = labels.take(pa.array([family.first for family in families], pa.int64()))
    if "choices" in asked.kinds.values():
        levels = [asked.each[family.place].level for family in families]
        tests = tests.append_column("level", pa.array(levels, pa.string()))
    for name, values in figures.items():
        tests = tests.append_column(name, pa.array(values, pa.float64()))
    return tests


def _remark(standard: Standard, by: Sequence[Column], breakdowns: Sequence[Breakdown]) -> str:
    """Say which figures are standardised. Those within one level of the standard are not."""
    name = standard.column.name
    crude = [standard.column in (*by, *one.columns) for one in breakdowns]
    if all(crude):
        return f"Not standardised, since every figure is for one level of {name}"
    return standard.remark + f", except that the figures by {name} are crude" * any(crude)
