"""The share of each level of a column."""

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
    read_interval(interval, (*SHARE_INTERVALS, "wald"))
    return standardized(for_each(variables, options, Proportion, interval=interval), standard)


@dataclass(frozen=True)
class _LevelsInDomains:
    """A class for every domain and level, even where the level does not occur in the domain."""

    domains: Grouping
    column: Column
    whole_sample: bool = False

    @property
    def keys(self) -> tuple[Key, ...]:
        return (*self.domains.keys, self.column)

    def classify(self, groups: Groups) -> tuple[Ints, int]:
        classes, count = self.domains.classify(groups)
        levels = groups.levels(self.column)
        require_few(size := count * len(levels.values), (self.column,))
        within = classes * len(levels.values) + levels.codes
        return np.where((classes < 0) | (levels.codes < 0), -1, within), size


@dataclass(frozen=True)
class LevelTotals:
    """The weight of the rows at each level in each domain, with the levels varying fastest."""

    totals: Totals
    weights: Linearized
    n: Floats
    labels: pa.Array
    """The levels, as they are shown."""


def level_names(labels: pa.Array) -> pa.Array:
    """Levels as the text of a result's column `level`."""
    return pa.array(map(spelling, python_values(labels)), pa.string())


@dataclass(frozen=True, eq=False)
class Proportion(Statistic):
    """p = the weight of the rows at a level, over that of the domain's valid rows."""

    y: Column
    name = "proportion"
    indicator = 1

    @property
    def categories(self) -> tuple[Column, ...]:
        return (self.y,)

    async def level_totals(self, sample: DomainSample) -> LevelTotals:
        totals = await sample.totals(self.valid.one, split_by=self.categories)
        at_levels = totals.by(_LevelsInDomains(sample.domains, self.y))
        labels = totals.groups.levels(self.y).labels
        return LevelTotals(totals, at_levels[self.valid.one], at_levels.counts(self.valid), labels)

    async def fit(self, sample: DomainSample) -> Fit:
        found = await Proportion.level_totals(self, sample)
        in_domains, parts, wholes = found.totals, found.weights, found.totals[self.valid.one]
        domains = np.repeat(np.arange(len(wholes)), len(parts) // max(len(wholes), 1))
        shares = parts / wholes.take(domains)

        levels = np.tile(np.arange(len(found.labels)), len(wholes))
        columns = {
            "n_level": pa.array(found.n.astype(np.int64)),
            "level": level_names(found.labels).take(levels),
        }
        p = np.nan_to_num(shares.values)
        squares = quotient(p * (1 - p), wholes.values[domains], 0)
        moments = in_domains.moments(self.valid, np.zeros(len(p)), squares)
        size = in_domains.size(self.valid).take(domains)
        return Fit(shares, size, domains, columns, {}, moments, whole=1)
