"""Choose a table's figure for each variable: a share, each level's share, or a statistic."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, cast

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import quotient
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import Settings
from sqlsurvey.core.statistic import Statistic
from sqlsurvey.core.terms import Operand, ValidRows
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.reader import NUMERIC, Reader
from sqlsurvey.errors import QueryError, argument, listing, require_choice, suggestion
from sqlsurvey.inference.table import nullable
from sqlsurvey.statistics.gini import Gini
from sqlsurvey.statistics.indicator_proportion import IndicatorProportion
from sqlsurvey.statistics.mean import Mean
from sqlsurvey.statistics.poverty import poverty
from sqlsurvey.statistics.proportion import Proportion
from sqlsurvey.statistics.quantile import Quantiles
from sqlsurvey.statistics.share_ratio import ShareRatio
from sqlsurvey.statistics.standardized import Standard

_MANY_QUESTIONS = 4
"""Fewer categorical variables than this are quicker with a scan each."""
Kind = Literal["share", "levels", "mean", "median", "gini", "poverty", "share_ratio"]
_INEQUALITY: dict[str, Callable[[str, ValidRows, Column], Statistic]] = {
    "gini": Gini,
    "poverty": poverty,
    "share_ratio": ShareRatio,
}
_MARKED = re.compile(r"\s*C\((.+)\)\s*", re.DOTALL)


def read_variables(dataset: Dataset, given: object, statistic: object) -> dict[Column, Kind]:
    """The variables, in order, each with the statistic that the table shows."""
    marked = {}
    for column in columns("variables", given):
        if inner := _MARKED.fullmatch(str(column.text)):
            name = inner[1].strip() if column.name == column.text else column.name
            column = Column(inner[1].strip(), name)
        if column in marked:
            raise QueryError(argument("variables") + f" has {column.text!r} more than once.")
        marked[column] = bool(inner)
    names = [column.name for column in marked]
    chosen = statistic if isinstance(statistic, Mapping) else dict.fromkeys(names, statistic)
    for name, one in chosen.items():
        require_choice("statistic", one, ("mean", "median", *_INEQUALITY))
        if name not in names:
            raise QueryError(
                argument("statistic")
                + f" has {name!r}, which is not among the variables ({listing(names)})."
                + suggestion(str(name), names)
            )
    with dataset.engine.session() as session:
        reader = Reader(session, dataset.relation, [], list(marked), dataset.definitions)
        reader.require_categories(column for column in marked if not marked[column])
        kinds: dict[Column, Kind] = {
            column: "levels" if is_marked else _kind(reader, column, chosen.get(column.name))
            for column, is_marked in marked.items()
        }
    for column, kind in kinds.items() if isinstance(statistic, Mapping) else ():
        if (asked := chosen.get(column.name, "mean")) not in ("mean", kind):
            raise QueryError(f"{column.name} is categorical or a condition, so it has no {asked}.")
    return kinds


def _kind(reader: Reader, column: Column, statistic: object) -> Kind:
    kind = reader.value(column).kind
    is_code = reader.label(column) is not None and not reader.is_labelled_quantity(column)
    if is_code or reader.is_ordered(column) or kind not in NUMERIC:
        return "levels"
    return "share" if kind == "boolean" else cast(Kind, statistic or "mean")


def statistics_of(
    kinds: Mapping[Column, Kind], standard: Standard | None, interval: str | None, given: Settings
) -> list[Statistic]:
    """Each variable's statistic. `interval` is the kind of limits for the shares."""
    found: list[Statistic] = []
    is_many = list(kinds.values()).count("levels") >= _MANY_QUESTIONS
    proportion = IndicatorProportion if is_many else Proportion
    for y, kind in kinds.items():
        valid = ValidRows(*kinds if given.listwise else [y])
        limits = interval if kind in ("levels", "share", "poverty") else None
        crude: Statistic = _MeanWithSpread(y.name, valid, y)
        if kind == "levels":
            crude = proportion(y.name, valid, (y,))
        elif kind == "share":
            crude = Mean(y.name, valid, y)
        elif kind == "median":
            if standard:
                raise QueryError(f"A median can't be standardised. Take the mean of {y.name}.")
            crude = _MedianWithQuartiles(y.name, valid, y, (0.25, 0.5, 0.75), given.confidence)
        elif kind in _INEQUALITY:
            if standard:
                raise QueryError(f"{kind} can't be standardised. Take the mean of {y.name}.")
            crude = _INEQUALITY[kind](y.name, valid, y)
        found.append(TableRow(y.name, valid, crude, standard, limits))
    return found


@dataclass(frozen=True, eq=False)
class TableRow(Statistic):
    """A statistic that is standardised in every breakdown but the standard's own."""

    crude: Statistic
    standard: Standard | None
    limits: str | None

    @property
    def name(self) -> str:
        return self.crude.name

    @property
    def interval(self) -> str | None:
        return self.limits or self.crude.interval

    @property
    def indicator(self) -> Operand | None:
        return self.crude.indicator

    @property
    def categories(self) -> tuple[Column, ...]:
        return (*self.crude.categories, *([self.standard.column] if self.standard else []))

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        return self.crude.scan_keys

    async def fit(self, sample: DomainSample) -> Fit:
        if self.standard is None or self.standard.column in sample.domains.keys:
            return await self.crude.fit(sample)
        fit = await self.standard.applied_to(self.crude).fit(sample)
        if isinstance(self.crude, _MeanWithSpread):  # A standardised mean has no spread.
            return replace(fit, columns={"std": pa.nulls(len(fit), pa.float64())})
        return fit


class _MeanWithSpread(Mean):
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
