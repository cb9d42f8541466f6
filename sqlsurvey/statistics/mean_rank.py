"""The mean of a variable's ranks, by which Lumley and Scott's test compares groups."""

from dataclasses import dataclass

from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Domains
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.mean import Mean


@dataclass(frozen=True, eq=False)
class MeanRank(Statistic):
    """A value's rank is the weight below that value plus half its own. Ranks are held fixed."""

    y: Column
    within: tuple[Column, ...]
    """The columns within whose combinations the rows are ranked."""
    name = "mean_rank"

    async def fit(self, sample: DomainSample) -> Fit:
        ranks = sample.within(Domains(self.within)).midranks(self.y, self.valid)
        return await Mean(self.label, self.valid, ranks).fit(sample)
