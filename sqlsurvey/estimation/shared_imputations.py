"""Find the work that a survey's imputations can share, where their columns lie side by side."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass
from typing import Any

from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import Expression, ValidRows
from sqlsurvey.data.rows.columns import Column, ImputedColumn
from sqlsurvey.data.rows.derived import needed_by
from sqlsurvey.data.rows.names import ColumnNames, Input


def imputed_among(dataset: Dataset, columns: Iterable[Column]) -> dict[Column, Input]:
    """The given columns that read an imputed variable, directly or through derived columns."""
    imputed = dataset.imputations[0].definitions.keys()
    with dataset.engine.session() as session:
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        inputs = {column: names.resolve(column) for column in columns}
    return {c: i for c, i in inputs.items() if imputed & set(needed_by([i], dataset.definitions))}


def has_one_weighting(dataset: Dataset) -> bool:
    """True if the imputations have the same rows and weights."""
    first = dataset.imputations[0]
    return all(
        one.rows is None
        and one.steps == first.steps
        and one.generated_replicates is first.generated_replicates
        for one in dataset.imputations
    )


def side_by_side(dataset: Dataset, plan: Plan) -> list[list[Statistic]] | None:
    """Each imputation's statistics, if all can be estimated in the same scans.

    That takes the same weights and domains in each, and no imputed variable inside an expression.
    A statistic that uses no imputed variable is the same object in every list.
    """
    if not has_one_weighting(dataset):
        return None
    shared = [*plan.scope.by, *plan.scope.where]
    used = [column for one in plan.statistics for column in (*one.columns, *one.categories)]
    imputed, first = imputed_among(dataset, [*shared, *used]), dataset.imputations[0].definitions
    is_bare = all(not given.computed and given.sources[0] in first for given in imputed.values())
    if imputed.keys() & shared or not is_bare:
        return None

    def in_imputation(number: int, statistic: Statistic) -> Any:
        def member(column: Column) -> Column:
            if column not in imputed:
                return column
            own = dataset.imputations[number].definitions[imputed[column].sources[0]]
            return ImputedColumn(
                column.text, column.name, own.sql if own.computed else own.sources[0]
            )

        uses_any = imputed.keys() & {*statistic.columns, *statistic.categories}
        return _with_columns(statistic, member) if uses_any else statistic

    numbers = range(len(dataset.imputations))
    return [[in_imputation(n, statistic) for statistic in plan.statistics] for n in numbers]


def _with_columns(value: Any, change: Callable[[Column], Column]) -> Any:
    """A copy of a statistic, or of any part of one, with each of its columns changed."""
    match value:
        case Column():
            return change(value)
        case ValidRows():
            return ValidRows(*_with_columns(value.required, change))
        case Expression():
            return Expression(value.text, **_with_columns(dict(value.operands), change))
        case dict():
            return dict(_with_columns(list(value.items()), change))
        case _ if type(value) in (tuple, list, frozenset):
            return type(value)(_with_columns(part, change) for part in value)
        case _ if is_dataclass(value) and not isinstance(value, type):
            changed = copy.copy(value)
            vars(changed).clear()  # Any cached property goes too.
            for field in fields(value):
                vars(changed)[field.name] = _with_columns(getattr(value, field.name), change)
            return changed
    return value
