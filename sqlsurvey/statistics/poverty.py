"""The poverty rate, gap and severity of Foster, Greer and Thorbecke."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.matching import python_value
from sqlsurvey.basics.notes import Note
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.groups import EveryRow
from sqlsurvey.core.linearized import Linearized
from sqlsurvey.core.passes import together
from sqlsurvey.core.safeguards import LINE_ROUNDING, SINGLE_LINE_ROUNDING
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Expression, Operand, ValidRows, Writer
from sqlsurvey.data.rows.columns import Column, columns, one_column
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.statistics.kernel import bandwidth, kernel
from sqlsurvey.statistics.relative_line import Lines, RelativeLine

_MEASURES = {0.0: "rate", 1.0: "gap", 2.0: "severity"}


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
        raise QueryError(
            argument("share") + f" takes a positive number, such as 0.6, not {share!r}."
        )
    groups = tuple(EveryRow(c.text, c.name) for c in columns("within", within, least=0))
    if line is None:
        of_all = unfiltered or y
        others = (one for one in valid.required if one != y)  # Those that listwise asks for.
        relative = RelativeLine(of_all, ValidRows(of_all, *others, *groups), float(share), groups)
        return Poverty(label, valid.also(*groups), y, relative, float(alpha))
    if groups or share != 0.6:
        raise QueryError(
            argument("within")
            + " and "
            + argument("share")
            + " make a line from the median. Leave them out, or "
            + argument("line")
            + "."
        )
    if not (is_number(line) or isinstance(line, str | Mapping)):
        raise QueryError(argument("line") + f" takes a number or a column, not {line!r}.")
    line = python_value(line)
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
    def interval(self) -> str | None:
        return "log" if self.alpha else None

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
        if isinstance(self.line, Column):
            return await self._below(sample, self.line, self.line.name)
        lines = self.line.find(sample)
        slope, width = await together([self._slope(sample, lines), lines.bandwidth()])
        effect, in_words = await lines.effect(sample, self.valid.term("slope", slope), width)
        return await self._below(sample, lines.on_rows, in_words, effect)

    async def _below(
        self, sample: DomainSample, t: Operand, in_words: str, effect: Linearized | float = 0
    ) -> Fit:
        """The measure for the line t. The line's own error adds `effect` to Σ w·k."""
        valid = self.valid
        formula = "power(1 - {y} / {t}, {alpha})" if self.alpha else "1e0"
        k = valid.term("k", self._of_the_poor(formula, t))
        not_positive = valid.also(Expression("CASE WHEN {t} <= 0 THEN 1 END", t=t))
        totals = await sample.totals(
            k, valid.one, without_scores=[not_positive.one], split_by=self.categories
        )
        size = totals.size(valid)
        undefined = (totals.size(not_positive).n > 0) & (self.alpha > 0)
        mean = np.where(undefined, np.nan, quotient(totals.sum(k), size.weighted_n))
        scores = (totals[k] - mean * totals[valid.one] + effect) * quotient(1, size.weighted_n)
        measure = _MEASURES.get(self.alpha, f"with alpha {self.alpha:g}")
        return Fit(
            scores.with_values(mean),
            size,
            notes={Note.NO_GAP: undefined},
            remarks=(f"Poverty {measure}, with the line at {in_words}",),
            whole=None if self.alpha else 1,
        )

    async def _slope(self, sample: DomainSample, lines: Lines) -> Operand:
        """A row's derivative of k by t. The rate's k is a step, which a kernel smooths."""
        if self.alpha:
            derivative = "{alpha} * power(1 - {y} / {t}, {alpha} - 1) * {y} / ({t} * {t})"
            return self._of_the_poor(derivative, lines.on_rows)
        width = await bandwidth(sample, self.valid, self.y, lines.on_rows)
        return kernel(self.y, lines.on_rows, width)

    def _of_the_poor(self, formula: str, t: Operand) -> Operand:
        """A formula's value below the line, else 0. An income within rounding is on the line."""
        is_poor = "{y} < {t} - abs({t}) * {rounding}" + " AND {t} > 0" * (self.alpha > 0)
        rounding = _Rounding((self.y, t) if isinstance(t, Column) else (self.y,))
        text = f"CASE WHEN {is_poor} THEN {formula} ELSE 0e0 END"
        return Expression(text, y=self.y, t=t, alpha=self.alpha, rounding=rounding)


@dataclass(frozen=True)
class _Rounding:
    """An operand: the largest relative gap between an income and the line that is rounding."""

    columns: tuple[Column, ...]

    def sql(self, writer: Writer) -> str:
        stored = (writer.rows.add("stored", writer.rows.reader.value(c)) for c in self.columns)
        is_single = " OR ".join(map(writer.rows.session.macros.is_single_precision, stored))
        single, double = writer.sql(SINGLE_LINE_ROUNDING), writer.sql(LINE_ROUNDING)
        return f"(CASE WHEN {is_single} THEN {single} ELSE {double} END)"
