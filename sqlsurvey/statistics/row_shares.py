"""A table's row percents: each group's share of the rows at a level, among those in any group."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit, SampleSize
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.scores import Matrix
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.proportion import Proportion, level_names


@dataclass(frozen=True, eq=False)
class RowShares(Proportion):
    """The domains' keys are the table's `by` columns, and then those of a breakdown."""

    by: int
    """How many `by` columns there are."""
    is_condition: bool
    """True to keep only the rows that meet the condition, as the one level."""

    async def fit(self, sample: DomainSample) -> Fit:
        found, keys = await self.level_totals(sample), sample.domains.keys
        groups, each = found.totals.groups, len(found.labels)
        inner, count = sample.domains.classify(groups)
        outer, has_group = np.zeros(count, np.int64), np.ones(count, bool)
        inside = inner >= 0
        outer[inner[inside]] = Domains(keys[: self.by]).classify(groups)[0][inside]
        for key in keys[self.by :]:
            assert isinstance(key, Column)
            has_group[inner[inside]] &= groups.levels(key).codes[inside] >= 0

        domains, levels = np.divmod(np.arange(count * each), max(each, 1))
        rows, cells = outer[domains] * each + levels, np.flatnonzero(has_group[domains])
        in_row = Matrix((np.ones(len(cells)), (rows[cells], cells)), (len(rows), len(rows)))
        taken = np.flatnonzero((levels == 1) | (not self.is_condition))
        of_cells = SampleSize(found.n, found.weights.values, found.weights.scores)
        size = of_cells.combined(in_row).take(rows[taken])
        parts = found.weights.take(taken) * has_group[domains[taken]].astype(float)
        shares = parts / found.weights.combined(in_row).take(rows[taken])

        columns = {"n_level": pa.array(found.n[taken].astype(np.int64))}
        if not self.is_condition:
            columns["level"] = level_names(found.labels).take(levels)
        p = np.nan_to_num(shares.values)
        squares = quotient(p * (1 - p), size.weighted_n, 0)
        moments = found.totals.moments(self.valid, np.zeros(len(p)), squares)
        return Fit(shares, size, domains[taken], columns, {}, moments, whole=1)
