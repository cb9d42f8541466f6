"""The poverty rate, gap and severity of Foster, Greer and Thorbecke."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import Domains, EveryRow
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import together
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, Operand, Term, ValidRows
from sqlsurvey.errors import QueryError, listing
from sqlsurvey.rows.columns import Column, columns, one_column
from sqlsurvey.statistics.kernel import bandwidth, kernel, up_to

_MEASURES = {0.0: "rate", 1.0: "gap", 2.0: "severity"}


@dataclass(frozen=True)
class RelativeLine:
    """A share of the median of all valid rows, or of each group's, whatever the domains are."""

    y: Column
    share: float
    within: tuple[EveryRow, ...]


def poverty(
    label: str,
    valid: ValidRows,
    y: Column,
    line: Any = None,
    share: Any = 0.6,
    alpha: Any = 0,
    within: Any = None,
    unfiltered: Column | None = None,
) -> "Poverty":
    """Check the arguments. `unfiltered` is y as it was before any FILTER, for the median."""
    if not (is_number(alpha) and (alpha == 0 or alpha >= 1)):
        raise QueryError(f"alpha takes 0, or a number from 1 up, not {alpha!r}.")
    if not (is_number(share) and share > 0):
        raise QueryError(f"share takes a positive number, such as 0.6, not {share!r}.")
    groups = tuple(EveryRow(c.text, c.name) for c in columns("within", within, least=0))
    if line is None:
        relative = RelativeLine(unfiltered or y, float(share), groups)
        return Poverty(label, valid.also(*groups), y, relative, float(alpha))
    if groups or share != 0.6:
        raise QueryError("within and share make a line from the median. Leave them out, or line.")
    given = Column(float(line), f"{line:,.10g}") if is_number(line) else one_column("line", line)
    return Poverty(label, valid.also(given), y, given, float(alpha))


@dataclass(frozen=True, eq=False)
class Poverty(Statistic):
    """The mean of k = (1 − y/t)^alpha for y below the line t, and of 0 for the rest.

    Its score is (k − the estimate) / N, plus the line's score times the estimate's slope in t.
    """

    y: Column
    line: Column | RelativeLine
    alpha: float
    name = "poverty"

    @property
    def indicator(self) -> Operand | None:
        return None if self.alpha else 1

    @property
    def columns(self) -> list[Column]:
        return [*super().columns, *([self.line.y] if isinstance(self.line, RelativeLine) else [])]

    @property
    def categories(self) -> tuple[Column, ...]:
        return self.line.within if isinstance(self.line, RelativeLine) else ()

    async def fit(self, sample: DomainSample) -> Fit:
        valid, line, further = self.valid, self.line, None
        if isinstance(line, Column):
            t: Operand = line
            said = line.name
        else:
            t, lines, further = await self._through_line(sample, line)
            said = listing([f"{value:,.6g}" for value in lines[~np.isnan(lines)]])
            said += f", {100 * line.share:g}% of the median of {line.y.name}"
            said += "".join(f" within {column.name}" for column in line.within)
        k = self._of_the_poor("k", "power(1 - {y} / {t}, {alpha})" if self.alpha else "1e0", t)
        lineless = valid.also(Expression("CASE WHEN {t} <= 0 THEN 1 END", t=t))
        totals = await sample.totals(k, valid.one, plain=[lineless.one], split_by=self.categories)

        size, undefined = totals.size(valid), (totals.size(lineless).n > 0) & (self.alpha > 0)
        mean = np.where(undefined, np.nan, quotient(totals.sum(k), size.weighted_n))
        scores = totals[k] - mean * totals[valid.one]
        scores = (scores if further is None else scores + further) * quotient(1, size.weighted_n)
        measure = _MEASURES.get(self.alpha, f"with alpha {self.alpha:g}")
        return Fit(
            scores.with_values(mean),
            size,
            notes={"the line is not positive, so no gap": undefined},
            remarks=(f"Poverty {measure}, below the line {said}",),
        )

    async def _through_line(
        self, sample: DomainSample, line: RelativeLine
    ) -> tuple[Operand, Floats, Linearized]:
        """The line on the rows, its values, and the scores that it adds to each domain's Σ w·k."""
        groups = sample.within(Domains(line.within, whole_sample=True))
        valid = ValidRows(line.y, *line.within)
        [medians] = groups.quantiles(line.y, valid, [0.5])
        median, t = (
            groups.parameter("median", medians),
            groups.parameter("line", line.share * medians),
        )
        typical = float(np.nanmean(medians)) if np.isfinite(medians).any() else 0.0
        of_all, of_domain = await together(
            [
                bandwidth(groups, valid, line.y, median),
                bandwidth(sample, self.valid, self.y, typical),
            ]
        )
        below = valid.term("below", up_to(line.y, median))
        density = valid.term("kernel", kernel(line.y, median, of_all))
        slope = self.valid.term("kernel", kernel(self.y, t, of_domain))
        if self.alpha:
            derivative = "{alpha} * power(1 - {y} / {t}, {alpha} - 1) * {y} / ({t} * {t})"
            slope = self._of_the_poor("slope", derivative, t)
        totals = await sample.totals(below, valid.one, plain=[density, slope], split_by=line.within)

        whole = totals.by(groups.domains)
        lines = (whole[below] - 0.5 * whole[valid.one]) * -quotient(
            line.share, whole.sum(density), 0
        )
        members = totals.groups.members
        slopes = (members(sample.domains) * totals.scan.sums(slope)) @ members(groups.domains).T
        return t, line.share * medians, lines.combined(Matrix(slopes))

    def _of_the_poor(self, name: str, formula: str, t: Operand) -> Term:
        has_line = " AND {t} > 0" * (self.alpha > 0)
        text = f"CASE WHEN {{y}} < {{t}}{has_line} THEN {formula} ELSE 0e0 END"
        return self.valid.term(name, Expression(text, y=self.y, t=t, alpha=self.alpha))
