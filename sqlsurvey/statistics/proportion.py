"""The share of each level of a column, or of each cell of several."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, quotient
from sqlsurvey.basics.matching import python_values, spelling
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Grouping, Groups, Key, require_few
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.statistic import Plan, Statistic, for_each
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.inference.intervals import SHARE_INTERVALS, read_interval
from sqlsurvey.statistics.standardized import standardized


def proportions(
    variables: object, interval: str | None, standard: object, options: Mapping[str, Any]
) -> Plan:
    plan = for_each(
        variables,
        options,
        lambda label, valid, y: Proportion(label, valid, (y,)),
        interval=read_interval(interval, (*SHARE_INTERVALS, "wald")),
    )
    return standardized(plan, standard)


@dataclass(frozen=True)
class _LevelsInDomains:
    """A class for every domain and level, even where the level does not occur in the domain."""

    domains: Grouping
    columns: tuple[Column, ...]
    whole_sample: bool = False

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*self.domains.keys, *self.columns)

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        classes, count = self.domains.classify(groups)
        levels = [groups.levels(column) for column in self.columns]
        require_few(size := count * math.prod(len(level.values) for level in levels), self.columns)
        for level in levels:
            within = classes * len(level.values) + level.codes
            classes = np.where((classes < 0) | (level.codes < 0), -1, within)
        return classes, size


@dataclass(frozen=True)
class LevelTotals:
    """The weight of the rows at each level in each domain, with the levels varying fastest."""

    totals: Totals
    weights: Linearized
    n: Floats
    labels: pa.Array
    """The levels of the first column, as they are shown."""


@dataclass(frozen=True, eq=False)
class Proportion(Statistic):
    """p = the weight of the rows at a level, over that of the domain's valid rows."""

    of: tuple[Column, ...]
    name = "proportion"
    indicator = 1

    @property
    def categories(self) -> tuple[Column, ...]:
        return self.of

    async def level_totals(self, sample: DomainSample) -> LevelTotals:
        totals = await sample.totals(self.valid.one, split_by=self.of)
        at_levels = totals.by(_LevelsInDomains(sample.domains, self.of))
        labels = totals.groups.levels(self.of[0]).labels
        return LevelTotals(totals, at_levels[self.valid.one], at_levels.counts(self.valid), labels)

    async def fit(self, sample: DomainSample) -> Fit:
        found = await Proportion.level_totals(self, sample)
        in_domains, parts, wholes = found.totals, found.weights, found.totals[self.valid.one]
        domains = np.repeat(np.arange(len(wholes)), len(parts) // max(len(wholes), 1))
        shares = parts / wholes.take(domains)

        columns = {"n_level": pa.array(found.n.astype(np.int64))}
        if len(self.of) == 1:
            labels = python_values(found.labels)
            names = pa.array(map(spelling, labels), pa.string())
            columns["level"] = names.take(np.tile(np.arange(len(names)), len(wholes)))
        p = np.nan_to_num(shares.values)
        squares = quotient(p * (1 - p), wholes.values[domains], 0)
        moments = in_domains.moments(self.valid, np.zeros(len(p)), squares)
        size = in_domains.size(self.valid).take(domains)
        return Fit(shares, size, domains, columns, {}, moments, whole=1)
