"""Weighted quantiles that are then held fixed: the knots of splines, and the bounds of groups."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sqlsurvey.basics.matching import spelling
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.options import Settings
from sqlsurvey.core.statistic import Plan
from sqlsurvey.core.terms import ValidRows, columns_in
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.data.rows.derived import define
from sqlsurvey.data.rows.written import as_sql
from sqlsurvey.engines.templates import number
from sqlsurvey.errors import DataError, QueryError, argument, listing
from sqlsurvey.estimation.run import Run
from sqlsurvey.statistics.mean import Mean

MOST_GROUPS = 100


def cutoffs(
    dataset: Dataset,
    column: Column,
    shares: Sequence[float],
    valid: ValidRows | None = None,
    where: tuple[Column, ...] = (),
) -> list[float]:
    """A column's quantiles on some rows. With imputations each is the median of theirs."""
    valid = ValidRows(*(columns_in(valid.one) if valid else ()), column)
    plan = Plan(dataset.scope(Scope(where=where)), Settings(), [Mean(column.name, valid, column)])
    found = []
    for copy in dataset.copies():
        with Run.open(copy, plan) as run:
            found.append(run.samples[0].quantiles(column, valid, shares)[:, 0])
    if np.isnan(found).any():
        raise DataError(f"No row of the subpopulation has {column.name} and the other variables.")
    return [float(value) for value in np.median(found, axis=0)]


def ntile(dataset: Dataset, given: object, groups: Any, name: object) -> Dataset:
    """Add a column that numbers the subpopulation's weighted quantile groups."""
    column = one_column("column", given)
    if not (is_number(groups) and groups in range(2, MOST_GROUPS + 1)):
        raise QueryError(
            argument("groups") + f" takes a number from 2 to {MOST_GROUPS}, not {groups!r}."
        )
    count = int(groups)
    *bounds, greatest = cutoffs(dataset, column, [n / count for n in range(1, count + 1)])
    if len({*bounds, greatest}) < count:
        raise DataError(
            f"So many rows share a value of {column.name} that some of its {count} groups would "
            f"be empty. Their upper ends are {listing([*map(_shown, [*bounds, greatest])])}. Ask "
            "for fewer, or write the groups with CASE."
        )
    x = f"CAST({as_sql(dataset.columns, column)} AS DOUBLE)"
    whens = [f"WHEN {x} <= {number(bound)} THEN {n}" for n, bound in enumerate(bounds, 1)]
    text = f"CASE {' '.join(whens)} WHEN {x} IS NOT NULL THEN {count} END"
    for condition in reversed(dataset.subpopulation):
        text = (
            f"CASE WHEN CAST({as_sql(dataset.columns, condition)} AS INTEGER) = 1 THEN {text} END"
        )
    with dataset.engine.session() as session:
        definitions = dict(define(session, dataset.relation, dataset.definitions, {name: text}))
    digits = next(n for n in range(6, 18) if len({_shown(x, n) for x in bounds}) == len(bounds))
    shown = [_shown(bound, digits) for bound in bounds]
    ranges = [f"≤ {shown[0]}", *(f"> {a} to {b}" for a, b in pairwise(shown)), f"> {shown[-1]}"]
    labels = tuple((n, f"{n} ({one})") for n, one in enumerate(ranges, 1))
    definitions[str(name)] = replace(definitions[str(name)], labels=labels)
    return replace(dataset, definitions=definitions)


def _shown(value: float, digits: int = 6) -> str:
    return spelling(value if value % 1 == 0 else float(f"{value:.{digits}g}"))
