"""What is asked of a finished table: its covariances, and contrasts of its rows.

A result keeps no scratch tables, so these read the data again.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.errors import DataError, QueryError
from sqlsurvey.estimation.figures import Figures
from sqlsurvey.estimation.run import MultiPass, Outcome, Plan, Run, splits_of, variables_of
from sqlsurvey.reduction.dataset import Dataset
from sqlsurvey.statistics.base import Evaluation, Statistic
from sqlsurvey.statistics.combination import combine
from sqlsurvey.statistics.totals import Totals

MOST_ROWS = 5_000


@dataclass(frozen=True, eq=False)
class _Rows:
    """One statistic's rows of a result."""

    statistic: Statistic
    figures: Figures
    rows: Ints
    outputs: Ints
    keys: pa.Table

    def evaluate(self, totals: Totals) -> Evaluation:
        now, then = self.statistic.evaluate(totals), self.figures
        estimate = now.values[:, 0].astype(np.float64)
        # A total near 0 is the difference of large sums, whose last digits vary with the threads.
        slack = 1e-9 * (np.abs(then.estimate) + np.nan_to_num(then.se)) + 1e-12
        if not (
            (not self.keys.num_columns or self.keys.equals(totals.keys))
            and np.array_equal(now.n, then.n)
            and np.allclose(now.weighted_n, then.weighted_n, rtol=1e-9, atol=0)
            and np.array_equal(np.isnan(estimate), np.isnan(then.estimate))
            and not np.any(np.abs(estimate - then.estimate) > slack)
        ):
            raise DataError(
                "The data has changed since these estimates were made. Make them again."
            )
        return now


def _rows_by_statistic(plan: Plan, outcome: Outcome) -> list[_Rows]:
    found, start = [], 0
    for statistic, figures in zip(plan.statistics, outcome.figures, strict=True):
        outputs = outcome.order - start
        rows = np.flatnonzero((outputs >= 0) & (outputs < len(figures.n)))
        found += [_Rows(statistic, figures, rows, outputs[rows], outcome.keys)] * (len(rows) > 0)
        start += len(figures.n)
    return found


def _require_smooth(found: Sequence[_Rows], what: str) -> None:
    if any(isinstance(rows.statistic, MultiPass) for rows in found):
        raise QueryError(
            f"Quantiles have no {what} here. To compare distributions, compare the share of rows "
            "up to a value, which is the mean of a condition."
        )


def covariance(dataset: Dataset, plan: Plan, outcome: Outcome) -> Floats:
    """Rows by rows of a result. It is NaN where `se` is null."""
    found, size = _rows_by_statistic(plan, outcome), len(outcome.order)
    _require_smooth(found, "covariance")
    if size > MOST_ROWS:
        raise QueryError(
            f"The result has {size:,} rows, and covariance takes at most {MOST_ROWS:,}. "
            "Ask for fewer domains, or use contrast."
        )
    if not found:
        return np.zeros((0, 0))
    statistics = [rows.statistic for rows in found]
    with (
        Run.open(dataset, plan.scope, plan.settings, statistics) as run,
        run.reduced(statistics, together=True) as reduction,
    ):
        chosen = [(rows.evaluate(reduction.totals), rows.outputs) for rows in found]
        matrix = run.method(reduction).covariance(chosen)
    se = np.concatenate([rows.figures.se[rows.outputs] for rows in found])
    # The variances were taken with more care for rounding, and the rest must agree with them.
    matrix = (matrix + matrix.T) / 2 * np.outer(np.sign(se), np.sign(se))
    np.fill_diagonal(matrix, se**2)
    order = np.argsort(np.concatenate([rows.rows for rows in found]))
    return np.asarray(matrix[np.ix_(order, order)] + 0.0)


class _Contrasts(Statistic):
    """Contrasts that take rows of the same statistics."""

    name = label = "contrast"

    def __init__(self, found: Sequence[_Rows], matrix: sparse.csr_array, names: pa.Array) -> None:
        self._found, self._matrix, self._names = found, matrix, names
        statistics = [rows.statistic for rows in found]
        self.variables, self.splits = tuple(variables_of(statistics)), tuple(splits_of(statistics))

    def evaluate(self, totals: Totals) -> Evaluation:
        takings = []
        for rows in self._found:
            evaluation, taken = rows.evaluate(totals), self._matrix[:, rows.rows].tocoo()
            places, shape = (
                (taken.row, rows.outputs[taken.col]),
                (taken.shape[0], len(evaluation.n)),
            )
            takings.append((evaluation, sparse.csr_array((taken.data, places), shape)))
        values, gradient = combine(takings)
        firsts = [rows.statistic.variables[0] for rows in self._found]
        return Evaluation(
            values,
            gradient,
            np.zeros(len(values), np.int64),
            gradient.fold.sum(np.max([totals.counts[v] for v in firsts], axis=0)),
            gradient.fold.sum(np.max([totals.weight(v) for v in firsts], axis=0)),
            columns={"variable": self._names},
            notes=((np.isnan(values[:, 0]), "it takes a row that has no estimate"),),
            is_total=all(evaluation.is_total for evaluation, _ in takings),
            rough=np.sum(
                [abs(m) @ e.rough for e, m in takings if e.rough is not None]
                or [np.zeros(len(values))],
                axis=0,
            )
            > 0,
        )


def contrasts(plan: Plan, outcome: Outcome, names: Sequence[str], matrix: sparse.csr_array) -> Plan:
    """The plan for a matrix of contrasts by rows of a result."""
    found = _rows_by_statistic(plan, outcome)
    takes = np.array([abs(matrix[:, rows.rows]).sum(axis=1) > 0 for rows in found]).T
    alike: dict[tuple[_Rows, ...], list[int]] = defaultdict(list)
    for number, taken in enumerate(takes):
        alike[tuple(found[n] for n in np.flatnonzero(taken))].append(number)
    _require_smooth([rows for taken in alike for rows in taken], "contrasts")
    statistics = [
        _Contrasts(taken, matrix[numbers], pa.array(names, pa.string()).take(numbers))
        for taken, numbers in alike.items()
    ]
    order = np.argsort(np.concatenate(list(alike.values())))
    return replace(
        plan,
        settings=replace(plan.settings, test_value=0, deff=None),
        statistics=statistics,
        named=True,
        finish=lambda outcome: replace(outcome, keys=pa.table({}), order=order),
    )
