"""A proportion from a 0/1 term for each level, so that many questions can share one scan."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.matching import exact_values
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.terms import Condition, Operand, Term, ValidRows, Writer
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.engines.templates import number
from sqlsurvey.statistics.proportion import LevelTotals, Proportion, level_names

MOST_LEVELS = 12
"""With more levels than this, grouping by the column costs less than a sum for each."""


@dataclass(frozen=True)
class AtLevel(Condition):
    """The condition that a column equals one level."""

    column: Column
    level: float | str

    def test(self, writer: Writer) -> str:
        rows, level = writer.rows, self.level
        value = rows.add("value", rows.reader.value(self.column))
        if isinstance(level, str):
            level = rows.session.macros.text(level)
        elif isinstance(level, float):
            level = number(level)
        return f"{value} IS NOT DISTINCT FROM {level}"

    def excludes(self, other: Operand) -> bool:
        return isinstance(other, AtLevel) and other.column == self.column and other != self


@dataclass(frozen=True, eq=False)
class IndicatorProportion(Proportion):
    """The figures of a `Proportion`. A level's score is (its 0/1 term − p) / N̂."""

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return ()

    async def _indicators(self, sample: DomainSample) -> tuple[list[Term], pa.Array] | None:
        """Each level's term and its label, or None if the levels are better taken as groups."""
        column = self.y
        levels = (await sample.whole().totals(split_by=[column])).groups.levels(column)
        values = exact_values(levels.values)
        is_few = 0 < len(set(values)) == len(values) <= MOST_LEVELS
        if sample.replicate_count or not is_few or type(values[0]) not in (int, float, str):
            return None
        others = [operand for operand in self.valid.required if operand != column]
        return [ValidRows(*others, AtLevel(column, value)).one for value in values], levels.labels

    async def level_totals(self, sample: DomainSample) -> LevelTotals:
        if not (found := await self._indicators(sample)):
            return await super().level_totals(sample)
        terms, labels = found
        totals = await sample.totals(*terms, without_scores=[self.valid.one])
        n = np.column_stack([totals.counts(term.valid) for term in terms]).ravel()
        return LevelTotals(totals, totals.side_by_side(terms), n, labels)

    async def fit(self, sample: DomainSample) -> Fit:
        if not (found := await self._indicators(sample)):
            return await super().fit(sample)
        terms, labels = found
        totals = await sample.totals(*terms, without_scores=[self.valid.one])

        size, parts = totals.size(self.valid), np.column_stack([*map(totals.sum, terms)])
        count, each = parts.shape
        whole = parts.sum(axis=1, keepdims=True)
        shares, domains = quotient(parts, whole), np.repeat(np.arange(count), each)
        slopes, starts = {}, np.arange(count * each + 1)
        for level, term in enumerate(terms):
            slope = np.nan_to_num(quotient((np.arange(each) == level) - shares, whole)).ravel()
            taken = ClassTotals(term, sample.domains, parts[:, level])
            slopes[taken] = Matrix((slope, domains.copy(), starts.copy()), (count * each, count))
        p = shares.ravel()
        estimates = Linearized(p, Scores(len(p), slopes), np.zeros((len(p), 0)), np.abs(p))

        counts = np.column_stack([totals.counts(term.valid) for term in terms])
        columns = {
            "n_level": pa.array(counts.ravel().astype(np.int64)),
            "level": level_names(labels).take(np.tile(np.arange(each), count)),
        }
        squares = np.nan_to_num(quotient(shares * (1 - shares), whole)).ravel()
        moments = totals.moments(self.valid, np.zeros(len(p)), squares)
        return Fit(estimates, size.take(domains), domains, columns, {}, moments, whole=1)
