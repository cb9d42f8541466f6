"""Fit a call's statistics in each set of domains, and find their variances."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit, Variance, VarianceMethod, stack
from sqlsurvey.core.passes import run_together, together
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.design.values import with_replacement
from sqlsurvey.engines.base import OutOfMemoryError
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.domains import DomainKeys, domain_keys, domain_sets, scan_keys
from sqlsurvey.estimation.estimated import Estimated
from sqlsurvey.estimation.reliability import counted_rows
from sqlsurvey.inference.figures import where_defined
from sqlsurvey.variance.linearization import Linearization
from sqlsurvey.variance.replication import Replication
from sqlsurvey.variance.support import Support

MOST_AT_ONCE = 50
"""How many variables are fitted together. Their scans' tables are all held until they are done."""


class Run:
    """One call, on one session."""

    def __init__(self, scanner: Scanner, plan: Plan) -> None:
        self.scanner = scanner
        self.plan = plan
        sets = domain_sets(plan.scope)
        self.samples = [
            DomainSample(scanner, domains, self._variances, keys)
            for domains, keys in zip(sets, scan_keys(sets), strict=True)
        ]
        self.keys: DomainKeys | None = None
        """The domains, once a statistic has been fitted."""

    @classmethod
    @contextmanager
    def open(cls, dataset: Dataset, plan: Plan, scanner: Scanner | None = None) -> Iterator["Run"]:
        """A run that can read the columns of a plan's statistics, on a new or an open scanner."""
        if scanner:
            yield cls(scanner, plan)
            return
        df = plan.settings.df
        if dataset.design.replicates and df in ("domain", "strata", "satterthwaite"):
            raise QueryError(
                argument("df", df)
                + " counts strata and clusters, which given replicates do not show. Give a number."
            )
        columns = [column for statistic in plan.statistics for column in statistic.columns]
        categories = [column for statistic in plan.statistics for column in statistic.categories]
        # A figure that overflows becomes null, with a note.
        with dataset.engine.session() as session, np.errstate(over="ignore", invalid="ignore"):
            where, keys = plan.scope.where, [*plan.scope.by, *categories]
            yield cls(Scanner(session, dataset, where, columns, keys), plan)

    @cached_property
    def method(self) -> VarianceMethod:
        dataset, support = self.scanner.dataset, Support(self.scanner, self.plan.settings.df)
        if replicates := dataset.replication:
            error = sum(step.relative_error for step in dataset.steps)
            return Replication(replicates, len(dataset.replicates), error, support)
        return Linearization(self.scanner, support)

    @cached_property
    def sql(self) -> str:
        """The statements that have run: those that estimate, and then those that read files."""
        session = self.scanner.session
        reading = ["-- Before all that, the source was read as follows.", *session.reading_log]
        return without_credentials("\n\n".join(session.log + reading * bool(session.reading_log)))

    def estimate(self, keep_scans: bool = False) -> list[Estimated]:
        """Estimate the plan's statistics, from as few scans as memory allows."""
        found: dict[Statistic, Estimated] = {}
        waiting = _batches(self.plan.statistics)
        while waiting:
            batch = waiting.pop(0)
            try:
                found |= zip(batch, run_together(map(self._estimate, batch)), strict=True)
            except OutOfMemoryError:
                if len(batch) == 1:
                    raise
                waiting[:0] = [batch[: len(batch) // 2], batch[len(batch) // 2 :]]
                keep_scans = False
            if not keep_scans:
                self.scanner.release()
        return [found[statistic] for statistic in self.plan.statistics]

    async def _estimate(self, statistic: Statistic) -> Estimated:
        parts = await together(self._in_one_set(statistic, sample) for sample in self.samples)
        fits, variances, counted = zip(*parts, strict=True)
        keys = self.keys = self.keys or domain_keys(self.plan.scope, self.scanner.groups)
        domains = []
        for fit, places in zip(fits, keys.places, strict=True):
            require_unchanged(fit.domain_numbers.max(initial=-1) < len(places))
            domains.append(places[fit.domain_numbers])
        return Estimated(
            self.plan,
            statistic,
            replace(stack(fits), domains=np.concatenate(domains), title=fits[0].title),
            Variance.stack(variances),
            self._scaled,
            np.hstack(counted) if all(one is not None for one in counted) else None,
        )

    async def _in_one_set(
        self, statistic: Statistic, sample: DomainSample
    ) -> tuple[Fit, Variance, Floats | None]:
        fit = replace(await statistic.fit(sample), title=f"{statistic.name}({statistic.label})")
        fit, variance = await sample.as_part(fit)
        if self.plan.settings.reliability != "nchs":
            return fit, variance, None
        return fit, variance, await counted_rows(statistic, sample, fit)

    def _variances(self, fits: Sequence[Fit]) -> list[Variance]:
        pairs = zip(fits, self.method.variances(fits), strict=True)
        return [where_defined(fit, variance, self.plan.settings.df) for fit, variance in pairs]

    @property
    def _scaled(self) -> bool:
        """True if the weights look scaled: they average below 2, and no stage says otherwise."""
        dataset, design = self.scanner.dataset, self.scanner.design
        weight = dataset.steps[-1].weight_sums[1] if dataset.steps else design.weight
        return (
            all(map(with_replacement, dataset.design.stages)) and weight < 2 * design.positive_rows
        )


def _batches(statistics: Sequence[Statistic]) -> list[list[Statistic]]:
    """Statistics that group by different columns share no scan, so they are batched apart."""
    batches: list[list[Statistic]] = []
    last: dict[object, list[Statistic]] = {}
    for statistic in statistics:
        batch = last.get(statistic.scan_keys)
        if batch is None or len({one.label for one in (*batch, statistic)}) > MOST_AT_ONCE:
            batch = last[statistic.scan_keys] = []
            batches.append(batch)
        batch.append(statistic)
    return batches
