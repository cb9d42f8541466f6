"""Test whether categorical columns are independent."""

from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from sqlsurvey.basics.arrays import Floats, Ints, codes_of, distinct, ints
from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import read_options, require_joint_df
from sqlsurvey.core.passes import run_together
from sqlsurvey.core.statistic import Plan
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.data.rows.columns import one_column
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.covariance import MOST_ROWS, covariance_of
from sqlsurvey.estimation.joint_tests import joint_test_of
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.result import estimate
from sqlsurvey.inference.rao_scott import Independence, departures, interactions, rao_scott
from sqlsurvey.inference.wald import WaldTest
from sqlsurvey.statistics.cross_table import CrossTable
from sqlsurvey.statistics.proportion import Proportion


@dataclass(frozen=True, eq=False)
class _SmallTable(CrossTable):
    """A table that is refused, before any variance is taken, if it has too many cells to test."""

    async def fit(self, sample: DomainSample) -> Fit:
        totals = await sample.totals(self.valid.one, split_by=self.categories)
        occurring = totals.scan.counts(self.valid) > 0
        a, b = (len(np.unique(totals.groups.levels(c).codes[occurring])) for c in self.categories)
        if a * b > MOST_ROWS:
            raise _wrong_size(self.label, a, b)
        return await super().fit(sample)


def independence(
    dataset: Dataset, a: object, b: object, where: object, df: object
) -> Independence | WaldTest:
    require_joint_df(df)
    first, second = one_column("a", a), one_column("b", b)
    valid, label = ValidRows(first, second), f"{first.name} and {second.name}"
    table = _SmallTable(label, valid, Proportion(label, valid, first), (second,))
    plan = Plan(*read_options({"where": where, "df": df}), [table])
    with ExitStack() as held:
        return run_together([test_table(estimate(dataset, plan, held), 0, 0)])[0]


async def test_table(
    origin: Origin, number: int, domain: int, without: Collection[str] = ()
) -> Independence | WaldTest:
    """The test in one domain, given an origin whose statistic `number` is a `CrossTable`.

    `without` names the table's columns to leave out, spelled as a finished table's groups.
    """
    table = origin.estimated[number]
    origin = replace(origin, estimated=[table])
    cells = _occurring_cells(table.fit, domain, without)
    if min(cells.shape) < 2:
        raise _wrong_size(table.statistic.label, *cells.shape)
    # Every cell's share rests on all the table's rows, so they have the same df.
    se, df = table.variance.se[cells], float(table.variance.df[cells[0, 0]])
    if np.isnan(se).any() or not se.any() or df <= 0:
        raise QueryError(
            f"The design gives no variance for the table of {table.statistic.label}, so no test."
        )
    if origin.imputations:
        every_cell = replace(origin, order=cells.ravel())
        has_zero = any((copy.fit.estimates.values[cells] <= 0).any() for copy in table.imputations)

        def hypotheses(values: Floats) -> tuple[Floats, Floats]:
            shares, slopes = _as_shares(values)
            tested, further = (departures if has_zero else interactions)(cells.shape, shares)
            return tested, further @ slopes

        return await joint_test_of(every_cell, np.arange(cells.size), hypotheses)
    matrix = await covariance_of(replace(origin, order=cells.ravel()))
    shares = table.fit.estimates.values[cells.ravel()]
    if without:
        shares, slopes = _as_shares(shares)
        matrix = slopes @ matrix @ slopes.T
    return rao_scott(shares.reshape(cells.shape), matrix, df)


def _as_shares(cells: Floats) -> tuple[Floats, Floats]:
    """Some cells as shares of their own sum, and the shares' derivatives by the cells."""
    shares = cells / cells.sum()
    return shares, (np.eye(len(cells)) - shares[:, None]) / cells.sum()


def _occurring_cells(fit: Fit, domain: int, without: Collection[str]) -> Ints:
    """A domain's estimates as a table, less the rows and columns that nobody is in."""
    estimates = np.flatnonzero(fit.domain_numbers == domain)
    if without:
        _, *labels = (python_values(levels.take(estimates)) for levels in fit.keys.values())
        names = (", ".join(map(spelling, group)) for group in zip(*labels, strict=True))
        estimates = estimates[np.array([name not in without for name in names], bool)]
    first, *others = (codes_of(levels)[estimates] for levels in fit.keys.values())
    (rows, row), (columns, column) = (distinct(c, len(estimates)) for c in ([first], others))
    cells = np.zeros((len(rows), len(columns)), np.int64)
    cells[row, column] = estimates
    if cells.size > len(estimates):
        raise QueryError("The imputations have different levels, so no test. Merge rare levels.")
    counts = (ints(fit.columns["n_level"]) + (fit.estimates.values > 0))[cells]
    return np.asarray(cells[counts.any(axis=1)][:, counts.any(axis=0)])


def _wrong_size(names: str, rows: int, columns: int) -> QueryError:
    return QueryError(
        f"On the rows that have both, {names} have {rows:,} and {columns:,} levels. The test "
        f"takes two or more of each, and at most {MOST_ROWS:,} cells."
    )
