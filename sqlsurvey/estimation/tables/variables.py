"""Choose a table's figure for each variable: a share, each level's share, or a statistic."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.basics.question import Question
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import Settings
from sqlsurvey.core.passes import together
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand, Term, ValidRows, rows_with_weight
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.reader import NUMERIC, Reader
from sqlsurvey.engines.base import Session
from sqlsurvey.errors import QueryError, argument, listing, require_choice, suggestion
from sqlsurvey.estimation.tables.questions import Marked, QuestionReader, TableVariable, matching
from sqlsurvey.inference.table import nullable
from sqlsurvey.report.base import Kind
from sqlsurvey.statistics.geometric_mean import GeometricMean
from sqlsurvey.statistics.gini import Gini
from sqlsurvey.statistics.indicator_proportion import IndicatorProportion
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.poverty import poverty
from sqlsurvey.statistics.proportion import Proportion
from sqlsurvey.statistics.quantile import Quantiles
from sqlsurvey.statistics.row_shares import RowShares
from sqlsurvey.statistics.share_ratio import ShareRatio
from sqlsurvey.statistics.standardized import Standard
from sqlsurvey.statistics.total import Total

_MANY_QUESTIONS = 4
"""Fewer categorical variables than this are quicker with a scan each."""
_OTHERS: dict[str, Callable[[str, ValidRows, Column], Statistic]] = {
    "total": Total,
    "geometric_mean": GeometricMean,
    "gini": Gini,
    "poverty": poverty,
    "share_ratio": ShareRatio,
}
_MARKED = re.compile(r"\s*C\((.+)\)\s*", re.DOTALL)


@dataclass(frozen=True)
class TableVariables:
    each: list[TableVariable]
    kinds: dict[str, Kind]
    """By name. A question of several choices is one entry."""
    bases: dict[str, str]
    titled: list[Column]
    """The columns that the user has not named, which take their labels as their titles."""


def read_variables(
    dataset: Dataset, given: object, statistic: object, where: Sequence[Column]
) -> TableVariables:
    """The variables, in order, each with the statistic that the table shows."""
    with dataset.engine.session() as session:
        entries = _entries(session, dataset, given)
        chosen = _chosen(statistic, list(entries))
        questions = {
            name: QuestionReader(session, dataset, name, one, where)
            for name, one in entries.items()
            if isinstance(one, Question)
        }
        plain = {name: Column(one, name) for name, one in entries.items() if isinstance(one, str)}
        asked = [*plain.values(), *(c for one in questions.values() for c in one.columns)]
        bases = [column for one in questions.values() for column in one.base]
        reader = Reader(session, dataset.relation, bases, asked, dataset.definitions)
        reader.require_categories(plain.values())
        found = TableVariables(
            [], {}, {}, [column for column in asked if column.name == column.text]
        )
        for name in entries:
            if question := questions.get(name):
                own = question.variables(reader)
                found.kinds[name] = "choices" if question.has_choices else own[0].kind
                if question.base:
                    found.bases[name] = " and ".join(column.name for column in question.base)
            else:
                own = [TableVariable(plain[name], _kind(reader, plain[name], chosen.get(name)))]
                found.kinds[name] = own[0].kind
            found.each.extend(own)
    for name, kind in found.kinds.items() if isinstance(statistic, Mapping) else ():
        if (wanted := chosen.get(name, "mean")) not in ("mean", kind):
            raise QueryError(f"{name} is categorical or a condition, so it has no {wanted}.")
    return found


def _entries(session: Session, dataset: Dataset, given: object) -> dict[str, str | Question]:
    """Each variable by its name, with patterns written out. `C(x)` is a question."""
    found: dict[str, str | Question] = {}
    texts: set[str] = set()
    for entry in given if isinstance(given, list | tuple) and given else [given]:
        pairs: Iterable[tuple[Any, Any]] = [(None, entry)]
        if isinstance(entry, Mapping) and entry:
            pairs = entry.items()
        elif isinstance(entry, str) and (names := matching(session, dataset, entry)):
            pairs = [(None, name) for name in names]
        for name, one in pairs:
            if not isinstance(one, Question):
                [column] = columns(
                    "variables",
                    {one if name is None else name: one} if isinstance(one, str) else [given],
                )
                if column.text in texts:
                    raise QueryError(argument("variables") + f" has {one!r} more than once.")
                texts.add(one)
                if inner := _MARKED.fullmatch(one):
                    one = Marked(inner[1].strip())
            if name is None:
                own = one if isinstance(one, str) else one.columns
                name = ", ".join(column.name for column in columns("columns", own))
            if found.setdefault(str(name), one) is not one:
                raise QueryError(argument("variables") + f" has {name!r} more than once.")
    return found


def _chosen(statistic: object, names: list[str]) -> Mapping[str, object]:
    chosen = statistic if isinstance(statistic, Mapping) else dict.fromkeys(names, statistic)
    for name, one in chosen.items():
        require_choice("statistic", one, ("mean", "median", *_OTHERS))
        if name not in names:
            raise QueryError(
                argument("statistic")
                + f" has {name!r}, which is not among the variables ({listing(names)})."
                + suggestion(str(name), names)
            )
    return chosen


def _kind(reader: Reader, column: Column, statistic: object) -> Kind:
    kind = reader.value(column).kind
    is_code = reader.label(column) is not None and not reader.is_labelled_quantity(column)
    if is_code or reader.is_ordered(column) or kind not in NUMERIC:
        return "levels"
    return "share" if kind == "boolean" else cast(Kind, statistic or "mean")


def statistics_of(
    variables: Sequence[TableVariable],
    standard: Standard | None,
    interval: str | None,
    given: Settings,
    row_percents_by: int | None,
) -> list[Statistic]:
    """Each variable's statistic.

    Args:
        interval: The kind of limits for the shares.
        row_percents_by: For row percents, the number of `by` columns.
    """
    found: list[Statistic] = []
    is_many = sum(one.kind == "levels" for one in variables) >= _MANY_QUESTIONS
    proportion = IndicatorProportion if is_many else Proportion
    for variable in variables:
        y, kind = variable.column, variable.kind
        valid = ValidRows(*(one.column for one in variables) if given.listwise else [y])
        limits = interval if kind in ("levels", "share", "poverty") else None
        crude: Statistic = MeanWithSpread(y.name, valid, y)
        if kind == "levels":
            crude = proportion(y.name, valid, y)
        elif kind == "share":
            crude = Mean(y.name, valid, y)
        elif kind == "median":
            if standard:
                raise QueryError(f"A median can't be standardised. Take the mean of {y.name}.")
            crude = _MedianWithQuartiles(y.name, valid, y, (0.25, 0.5, 0.75), given.confidence)
        elif kind in _OTHERS:
            if standard:
                raise QueryError(f"{kind} can't be standardised. Take the mean of {y.name}.")
            crude = _OTHERS[kind](y.name, valid, y)
        shown = crude
        if row_percents_by is not None and kind in ("levels", "share"):
            shown = RowShares(y.name, valid, y, row_percents_by, kind == "share")
        is_counted = kind == "share" and shown is crude
        found.append(
            TableRow(y.name, valid, y, crude, shown, standard, limits, variable.level, is_counted)
        )
    return found


@dataclass(frozen=True, eq=False)
class TableRow(Statistic):
    """A statistic that is standardised in every breakdown but the standard's own."""

    y: Column
    crude: Statistic
    """The statistic that tests start from."""
    shown: Statistic
    """The same, unless the table has row percents."""
    standard: Standard | None
    limits: str | None
    level: str | None
    """The name of a choice or a net."""
    is_counted: bool
    """True if y is a condition, and the rows that meet it are to be counted as `n_level`."""

    @property
    def name(self) -> str:
        return self.crude.name if self.level is None else "proportion"

    @property
    def interval(self) -> str | None:
        return self.limits or self.shown.interval

    @property
    def indicator(self) -> Operand | None:
        return self.shown.indicator

    @property
    def categories(self) -> tuple[Column, ...]:
        return (*self.shown.categories, *([self.standard.column] if self.standard else []))

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return self.shown.scan_keys

    async def fit(self, sample: DomainSample) -> Fit:
        works: list[Any] = [self._estimates(sample), self._n_level(sample)]
        fit, columns = await together(works)
        if self.level is not None:
            columns["level"] = pa.repeat(self.level, len(fit))
        assert isinstance(fit, Fit)
        return replace(fit, columns={**fit.columns, **columns})

    async def _estimates(self, sample: DomainSample) -> Fit:
        if self.standard is None or self.standard.column in sample.domains.keys:
            return await self.shown.fit(sample)
        fit = await self.standard.applied_to(self.crude).fit(sample)
        if isinstance(self.crude, MeanWithSpread):  # A standardised mean has no spread.
            return replace(fit, columns={"std": pa.nulls(len(fit), pa.float64())})
        return fit

    async def _n_level(self, sample: DomainSample) -> dict[str, pa.Array]:
        if not self.is_counted:
            return {}
        valid = self.valid
        if self.standard and self.standard.column not in sample.domains.keys:
            valid = valid.also(self.standard.column)
        term = Term(self.y, valid, rows_with_weight(valid).weight, "rows")
        totals = await sample.totals(without_scores=[term])
        return {"n_level": pa.array(totals.sum(term).astype(np.int64))}


class MeanWithSpread(Mean):
    """A mean, with the standard deviation that its design effect has found already."""

    async def fit(self, sample: DomainSample) -> Fit:
        fit = await super().fit(sample)
        assert fit.moments
        n = fit.size.n
        variance = fit.moments.squares * fit.size.weighted_n * quotient(n, n - 1)
        std = np.sqrt(np.where((variance < 0) | (n == 0), np.nan, variance))
        return replace(fit, columns={"std": nullable(std)})


class _MedianWithQuartiles(Quantiles):
    """The middle one of the three quartiles, with the other two beside it."""

    def _stacked(self, fits: Iterable[Fit]) -> Fit:
        first, median, third = fits
        quartiles = {"q1": nullable(first.estimates.values), "q3": nullable(third.estimates.values)}
        return replace(median, columns={"q": pa.repeat(0.5, len(median)), **quartiles})
