"""Quantiles: exact, with Woodruff's limits or the replicates' own."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.errors import QueryError, require_choice
from sqlsurvey.estimation.descriptives import each
from sqlsurvey.estimation.figures import Figures, end_to_end
from sqlsurvey.estimation.run import MultiPass, Plan, Run
from sqlsurvey.inference import t_quantile
from sqlsurvey.reduction.faults import require_unchanged
from sqlsurvey.statistics import formula
from sqlsurvey.statistics.base import Evaluation, Statistic
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.statistics.totals import Totals
from sqlsurvey.tables.distribution import Distribution


def quantiles(variables: object, q: object, interval: str, options: Mapping[str, Any]) -> Plan:
    require_choice("interval", interval, ("woodruff", "replicate"))
    shares = read_shares(q)
    return each(variables, options, lambda label, y: Quantiles(label, (y,), shares, interval))


def read_shares(q: Any) -> tuple[float, ...]:
    given = list(q) if isinstance(q, Iterable) and not isinstance(q, str | Mapping) else [q]
    if not given or not all(is_number(share) and 0 <= share <= 1 for share in given):
        raise QueryError(f"q takes a number from 0 to 1, or a list of them, not {q!r}.")
    return tuple(sorted(set(map(float, given))))


@dataclass(frozen=True, eq=False)
class Quantiles(MultiPass):
    """One variable's quantiles."""

    label: str
    variables: tuple[Variable, ...]
    shares: tuple[float, ...]
    method: str = "woodruff"
    name: str = "quantile"

    def measure(self, run: Run) -> Figures:
        if self.method == "replicate" and not run.reducer.dataset.replicates:
            raise QueryError("interval='replicate' needs a design with replicates.")
        found = [
            replace(
                figures, domain=domains[figures.domain] if domains is not None else figures.domain
            )
            for part, domains in run.grouping_sets()
            for figures in self._measure(part)
        ]
        return replace(end_to_end(found), label=self.label, name=self.name)

    def _measure(self, run: Run) -> list[Figures]:
        [variable] = self.variables
        distribution = Distribution(run.reducer, variable, self.method == "replicate")
        size = distribution.size
        values = distribution.quantiles(np.repeat(np.array(self.shares)[:, None], size, axis=1))
        if self.method == "replicate":
            counted = Variable(needs=tuple(variable.columns))
            found = run.measure([_Found(self.label, (counted,), given) for given in values])
        else:
            estimates = values[:, :, 0]
            below = [
                formula.ratio(self.label, replace(variable, cutoff=n + 1))
                for n in range(len(self.shares))
            ]
            shares = run.measure(below, distribution.joining(estimates))
            found = _woodruff(distribution, estimates, shares, run.settings.confidence)
        distribution.release()
        return [
            replace(figures, columns={"q": pa.repeat(q, size)})
            for q, figures in zip(self.shares, found, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Found(Statistic):
    """Values under every weight that are already known, and only need their spread."""

    label: str
    variables: tuple[Variable, ...]
    values: Floats
    name: str = "quantile"

    def evaluate(self, totals: Totals) -> Evaluation:
        counted = formula.count(self.label, self.variables[0]).evaluate(totals)
        require_unchanged(len(counted.n) == len(self.values))
        return replace(counted, values=self.values, is_total=False)


def _woodruff(
    distribution: Distribution, estimates: Floats, shares: Sequence[Figures], confidence: float
) -> list[Figures]:
    """Read the quantiles at the limits of the share of rows up to each estimate."""
    require_unchanged(len(shares[0].n) == distribution.size)
    limits = np.array([limit for share in shares for limit in (share.low, share.high)])
    limits[(limits < 0) | (limits > 1 + 1e-12)] = np.nan
    read = distribution.quantiles(np.minimum(limits, 1))[:, :, 0]
    found = []
    for estimate, share, low, high in zip(estimates, shares, read[::2], read[1::2], strict=True):
        se = (high - low) / (2 * t_quantile(share.df, confidence))
        notes = [
            *(note for note in share.notes if "deff" not in note[1]),
            (np.isnan(se) & ~np.isnan(share.low), "a limit lies beyond the sample, so no se"),
            (se == 0, "the limits fall on one value, so se means little"),
        ]
        found.append(
            replace(
                share,
                estimate=estimate,
                components=share.components * quotient(se**2, share.se**2, 0) + 0 * se,
                se=se,
                low=low,
                high=high,
                deff=np.full(len(se), np.nan),
                notes=tuple(notes),
            )
        )
    return found
