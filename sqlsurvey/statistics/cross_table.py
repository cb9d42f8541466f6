"""The shares of the cells of a variable by some groups, which a test of independence takes."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import distinct
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.proportion import LevelTotals, Proportion


@dataclass(frozen=True, eq=False)
class CrossTable(Statistic):
    """A cross table that needs only the totals of the variable's own statistic in the groups.

    Rows whose group is missing are left out. The keys `level_0`, `level_1`… name each cell.
    """

    shares: Proportion | Mean
    """The variable's shares: those of its levels, or the mean of a condition."""
    groups: tuple[Column, ...]
    name = "proportion"

    @property
    def categories(self) -> tuple[Column, ...]:
        return (*self.shares.categories, *self.groups)

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return self.shares.scan_keys

    async def fit(self, sample: DomainSample) -> Fit:
        finer = sample.within(Domains((*sample.domains.keys, *self.groups)))
        found = await self._level_totals(finer)
        groups, each = found.totals.groups, len(found.labels)
        members = groups.members(finer.domains)
        examples = members.indices[members.indptr[:-1]]
        levels = [groups.levels(column) for column in self.groups]
        known = np.flatnonzero(np.all([one.codes[examples] >= 0 for one in levels], axis=0))
        codes = [one.codes[examples[known]] for one in levels]
        domain, count = sample.domains.classify(groups)
        domain = domain[examples[known]]

        # A domain's cells are in order by level, and then by group.
        level, place = np.divmod(np.arange(each * len(known)), max(len(known), 1))
        cells = distinct([domain[place], level, place], len(place))[0]
        level, place = level[cells], place[cells]
        taken, domains = known[place] * each + level, domain[place]
        in_domain = Matrix((np.ones(len(taken)), (domains, taken)), (count, len(found.n)))
        shares = found.weights.through(lambda x: x.take(taken) / x.combined(in_domain[domains]))
        of_domain = Matrix((np.ones(len(known)), (domain, known)), (count, len(examples)))
        size = found.totals.size(self.valid).combined(of_domain[domains])

        labels = [one.labels.take(code[place]) for one, code in zip(levels, codes, strict=True)]
        keys = {f"level_{n}": x for n, x in enumerate([found.labels.take(level), *labels])}
        columns = {"n_level": pa.array(found.n[taken].astype(np.int64))}
        return Fit(shares, size, domains, columns, keys=keys, whole=1)

    async def _level_totals(self, sample: DomainSample) -> LevelTotals:
        if isinstance(self.shares, Proportion):
            return await self.shares.level_totals(sample)
        y = self.valid.term("y", self.shares.y)
        totals = await sample.totals(y, self.valid.one)
        both = totals.side_by_side([self.valid.one, y])
        each = sparse.kron(sparse.eye_array(len(both) // 2), [[1, -1], [0, 1]], "csr")
        weights = both.combined(each)
        # The scan does not count the rows that meet a condition, but their weight shows any.
        has_rows = (np.abs(weights.values) > SUM_ROUNDING * weights.magnitudes).astype(float)
        weights = replace(weights, values=weights.values * has_rows)
        return LevelTotals(totals, weights, has_rows, pa.array([False, True]))
