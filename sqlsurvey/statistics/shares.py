"""The share of each level of a column, or of each cell of several."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.errors import QueryError
from sqlsurvey.rows.columns import Column
from sqlsurvey.statistics.base import Evaluation, Gradient, Scatter, Shared, Statistic
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.statistics.totals import Fold, Totals

MOST_CELLS = 10_000_000


def require_few(cells: int, columns: tuple[Column, ...]) -> None:
    """Refuse a table that a continuous column has made endless."""
    if cells > MOST_CELLS:
        raise QueryError(
            f"The levels of {' × '.join(column.name for column in columns)} in every domain make "
            f"{cells:,} cells, and {MOST_CELLS:,} is the most. Merge levels with an expression."
        )


@dataclass(frozen=True, eq=False)
class Shares(Statistic):
    """Every level appears in every domain.

    A row's score is (whether it has the level − the share) / the domain's weight. Only the first
    part is the level's own, so that a row is not scored once for each level.
    """

    label: str
    variables: tuple[Variable, ...]
    splits: tuple[Column, ...]
    interval: str = "wald"
    name: str = "proportion"

    def evaluate(self, totals: Totals) -> Evaluation:
        domains, [variable] = totals.domains, self.variables
        levels = [totals.levels[column] for column in self.splits]
        shape = (domains.size, *(len(level.values) for level in levels))
        require_few(size := math.prod(shape), self.splits)
        codes = np.array([domains.outputs, *(level.codes[domains.groups] for level in levels)])
        present = (codes >= 0).all(axis=0)
        cells = np.ravel_multi_index(tuple(codes[:, present]), shape) if size else codes[0, :0]
        fold = Fold(np.asarray(cells), domains.groups[present], (size, domains.shape[1]))
        domain = np.repeat(np.arange(domains.size), math.prod(shape[1:]))

        one, counts = variable.numerator, totals.counts[variable]
        parts = fold.sum(totals.sums[one])
        # Added up from its levels, a domain with one level has a share of exactly 1.
        wholes = parts.reshape(domains.size, math.prod(shape[1:]), parts.shape[1]).sum(axis=1)
        values = quotient(parts, wholes[domain])
        share, slope = np.nan_to_num(values[:, 0]), quotient(np.ones(domains.size), wholes[:, 0], 0)
        columns = {"n_level": pa.array(fold.sum(counts).astype(np.int64))}
        if len(levels) == 1:
            names = pa.array(map(spelling, python_values(levels[0].labels)), pa.string())
            columns["level"] = names.take(np.tile(np.arange(len(names)), domains.size))
        return Evaluation(
            values,
            Gradient(fold, {one: slope[domain[fold.outputs]]}),
            domain,
            domains.sum(counts)[domain],
            wholes[domain, 0],
            Scatter(np.zeros(size), share * (1 - share) * slope[domain]),
            columns,
            shared=Shared(Gradient(domains, {one: slope[domains.outputs]}), domain, -share),
        )
