"""The size of the population."""

from collections.abc import Mapping
from typing import Any

from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import read_options
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.core.terms import EVERY_ROW
from sqlsurvey.inference.intervals import read_interval


def counts(interval: str | None, options: Mapping[str, Any]) -> Plan:
    return Plan(*read_options(options), [Count("count(*)", EVERY_ROW)], read_interval(interval))


class Count(Statistic):
    """N̂ = Σ w"""

    name = "count"
    indicator = 1

    async def fit(self, sample: DomainSample) -> Fit:
        totals = await sample.totals(self.valid.one)
        return Fit(totals[self.valid.one], totals.size(self.valid), is_total=True)
