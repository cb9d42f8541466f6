"""A poverty line that is a share of the median, and so has a sampling error of its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sqlsurvey.basics.arrays import Floats, Mask, quotient
from sqlsurvey.basics.matching import python_values
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Domains, EveryRow
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.terms import Expression, Operand, Term, ValidRows
from sqlsurvey.core.totals import Totals
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.statistics.kernel import bandwidth, kernel, up_to

_MOST_SHOWN = 30


def _amount(value: float) -> str:
    """A line as a heading shows it: six digits, or every digit of a larger whole part."""
    return f"{value:,.6g}" if abs(value) < 1e5 else f"{value:,.0f}"


@dataclass(frozen=True)
class RelativeLine:
    """A share of the median of all valid rows, or of each group's, whatever the domains are."""

    y: Column
    valid: ValidRows
    share: float
    within: tuple[EveryRow, ...]

    def find(self, sample: DomainSample) -> "Lines":
        """One pass: each group's median."""
        groups = sample.within(Domains(self.within, whole_sample=True))
        [medians] = groups.quantiles(self.y, self.valid, [0.5])
        return Lines(self, groups, medians)


@dataclass(frozen=True, eq=False)
class Lines:
    """A relative line in each of its groups, as found in a sample."""

    rule: RelativeLine
    groups: DomainSample
    medians: Floats

    @property
    def values(self) -> Floats:
        return self.rule.share * self.medians

    @cached_property
    def _median_on_rows(self) -> Operand:
        return self.groups.parameter("median", self.medians)

    @cached_property
    def on_rows(self) -> Operand:
        """Each row's line."""
        return self.groups.parameter("line", self.values)

    async def bandwidth(self) -> Operand:
        """One pass: each group's bandwidth."""
        return await bandwidth(self.groups, self.rule.valid, self.rule.y, self._median_on_rows)

    async def effect(
        self, sample: DomainSample, slope: Term, width: Operand
    ) -> tuple[Linearized, str]:
        """One pass: the scores that the lines add to each domain's total, and the lines in words.

        Args:
            slope: Each row's part in the derivative of the domain's total by the row's line.
            width: The groups' bandwidths.
        """
        rule, median = self.rule, self._median_on_rows
        below = rule.valid.term("below", up_to(rule.y, median))
        density = rule.valid.term("kernel", kernel(rule.y, median, width))
        at_median = Expression("CASE WHEN {y} = {median} THEN 1 END", y=rule.y, median=median)
        tied = rule.valid.also(at_median).one
        totals = await sample.totals(
            below, rule.valid.one, without_scores=[density, slope, tied], split_by=rule.within
        )
        whole = totals.by(self.groups.domains)
        excess = whole[below] - 0.5 * whole[rule.valid.one]
        # A median of 0 or less has no density on the log scale, so its line has no score.
        lines = excess * -quotient(rule.share, whole.sum(density), 0)
        if (is_tied := (whole.size(tied.valid).n > 1) & (self.medians > 0)).any():
            share = Fit(whole[below] / whole[rule.valid.one], whole.size(rule.valid))
            weight = quotient(whole.sum(tied), share.size.weighted_n) * is_tied
            lines = lines.marked({Note.HEAPED_LINE: await self._is_heaped(share, weight)})

        in_domains, in_groups = map(totals.groups.members, (sample.domains, self.groups.domains))
        slopes = (in_domains * totals.scan.sums(slope)) @ in_groups.T
        rows_used = in_groups @ (totals.scan.counts(slope.valid) * totals.groups.kept)
        return lines.combined(Matrix(slopes)), self._in_words(totals, rows_used)

    async def _is_heaped(self, share: Fit, tied: Floats) -> Mask:
        """Where a value near the median holds more of the weight than F̂'s standard error.

        The line then jumps from heap to heap between samples, which no score can follow.
        """
        variance = await self.groups.variance(share)
        doubtful = (tied > variance.se / 10) & ~variance.census
        if not doubtful.any():
            return doubtful
        shares = 0.5 + np.arange(-3, 3.5, 0.5)[:, None] * variance.se
        distribution = self.groups.distribution(self.rule.y, self.rule.valid, near=[0.5])
        values = distribution.quantiles(np.where((shares > 0) & (shares < 1), shares, np.nan))
        distribution.release()
        return np.asarray(doubtful & (values[2:] == values[:-2]).any(axis=0))

    def _in_words(self, totals: Totals, rows_used: Floats) -> str:
        """The rule, with the line of each group that some domain reaches into."""
        rule = self.rule
        words = f"{100 * rule.share:g}% of the median of {rule.y.name}"
        if not rule.within:
            return words if np.isnan(self.values[0]) else f"{_amount(self.values[0])}, {words}"
        used = np.flatnonzero((rows_used > 0) & ~np.isnan(self.values))
        shown, members = used[:_MOST_SHOWN], totals.groups.members(self.groups.domains)
        examples = members.indices[members.indptr[shown]]
        labels = [python_values(totals.groups.categories(c, examples)[1]) for c in rule.within]
        lines = [
            f"{_amount(value)} for {', '.join(map(str, group))}"
            for value, *group in zip(self.values[shown], *labels, strict=True)
        ]
        if more := len(used) - len(shown):
            lines.append(f"and {more:,} more")
        words += f" within {' and '.join(column.name for column in rule.within)}"
        return f"{words}: {'; '.join(lines)}" if lines else words
