"""A variable's total."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.statistic import Plan, Statistic, for_each
from sqlsurvey.core.terms import Operand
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
