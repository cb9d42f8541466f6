"""A variable's total, and the size of the population, which is the total of 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import read_options
from sqlsurvey.core.statistic import Plan, Statistic, for_each
from sqlsurvey.core.terms import EVERY_ROW, Operand
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.inference.intervals import read_interval
from sqlsurvey.statistics.centered_totals import centered_totals


def totals(variables: object, interval: str | None, options: Mapping[str, Any]) -> Plan:
    return for_each(variables, options, Total, interval=read_interval(interval))


@dataclass(frozen=True, eq=False)
class Total(Statistic):
    """Σ w·y. A row's score is y."""

    y: Operand
    name = "total"

    @property
    def indicator(self) -> Operand:
        return self.y

    async def fit(self, sample: DomainSample) -> Fit:
        found = await centered_totals(sample, self.valid, self.y)
        total = found.e + found.x * found.level if found.level.any() else found.e
        squares = found.residual_squares(quotient(found.e.values, found.x.values, 0))
        moments = found.totals.moments(self.valid, total.values, squares)
        whole = 1 if isinstance(self.y, Column) and sample.is_condition(self.y) else None
        size = found.totals.size(self.valid)
        return Fit(total, size, moments=moments, is_total=True, whole=whole)


def counts(interval: str | None, options: Mapping[str, Any]) -> Plan:
    return Plan(*read_options(options), [Count("count(*)", EVERY_ROW)], read_interval(interval))


class Count(Statistic):
    """N̂ = Σ w"""

    name = "count"
    indicator = 1

    async def fit(self, sample: DomainSample) -> Fit:
        totals = await sample.totals(self.valid.one)
        return Fit(totals[self.valid.one], totals.size(self.valid), is_total=True)
