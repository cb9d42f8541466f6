"""The call that a result came from, and where the result's rows lie among its estimates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.basics.matching import python_values
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.fit import Fit, chosen
from sqlsurvey.core.groups import Levels
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.statistic import Plan
from sqlsurvey.estimation.domains import DomainKeys
from sqlsurvey.estimation.estimated import Estimated


@dataclass(frozen=True)
class Origin:
    """A call's dataset, plan and estimates, and which of those are the result's rows."""

    dataset: Dataset
    plan: Plan
    keys: DomainKeys
    estimated: Sequence[Estimated]
    order: Ints
    """Where each row is among the statistics' rows, laid end to end."""
    levels: Mapping[str, Levels]
    """The levels of each column that has labels or a declared order, by the column's name."""
    sql: str
    imputations: Sequence["Origin"] = ()
    """If the rows are pooled, each imputation's own dataset, plan and domains."""
    scanner: Scanner | None = None
    """While the call is still open: its scans, from which further figures need no new pass."""

    def by_row(self, parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
        """Join one array for each statistic, and put its entries in the rows' order."""
        return np.concatenate(list(parts))[self.order]

    @property
    def domains(self) -> Ints:
        """Each row's domain."""
        return self.by_row(one.fit.domain_numbers for one in self.estimated)

    @property
    def ordered_columns(self) -> list[str]:
        """The columns whose groups have an order: a declared one, or that of non-text values."""
        values = dict(zip(self.keys.shown.column_names, self.keys.values, strict=False))
        values |= {name: levels.values for name, levels in self.levels.items()}
        declared = [name for name, levels in self.levels.items() if levels.ordered]
        return declared + [
            name
            for name, column in values.items()
            if not any(isinstance(value, str) for value in python_values(column.drop_null()[:1]))
        ]

    def exp(self) -> "Origin":
        return replace(self, estimated=[one.exp() for one in self.estimated])

    def only(self, domains: Ints) -> "Origin":
        """The rows of some domains, in the order in which those are given."""
        places = np.full(self.keys.count, -1)
        places[domains] = np.arange(len(domains))
        place = places[self.domains]
        rows = np.argsort(place, kind="stable")
        return replace(self, order=self.order[rows[place[rows] >= 0]])

    def closed(self) -> "Origin":
        """A copy without the scanner, for a result to keep after the call ends."""
        return replace(self, scanner=None, imputations=[one.closed() for one in self.imputations])

    def copies(self) -> list["Origin"]:
        """The same rows in each imputation."""
        return [
            replace(
                copy,
                plan=replace(copy.plan, settings=self.plan.settings),
                estimated=[one.imputations[number] for one in self.estimated],
                order=self.order,
            )
            for number, copy in enumerate(self.imputations)
        ]


@dataclass(frozen=True, eq=False)
class Shown:
    """The estimates of one statistic that are rows of a result."""

    estimated: Estimated
    rows: Ints
    estimates: Ints
    """Where each of those rows is among the statistic's estimates."""


def shown_by_statistic(origin: Origin) -> list[Shown]:
    """A result's rows, for each statistic that has any."""
    found, start = [], 0
    for estimated in origin.estimated:
        places = origin.order - start
        rows = np.flatnonzero((places >= 0) & (places < len(estimated.fit)))
        if len(rows):
            found.append(Shown(estimated, rows, places[rows]))
        start += len(estimated.fit)
    return found


def fit_of_rows(origin: Origin) -> Fit:
    """A result's rows, in order, as one fit."""
    shown = shown_by_statistic(origin)
    fit = chosen([(one.estimated.fit, one.estimates) for one in shown])
    return chosen([(fit, np.argsort(np.concatenate([one.rows for one in shown])))])


def values_of(origin: Origin) -> Floats:
    """A result's estimates, in order."""
    return origin.by_row(one.fit.estimates.values for one in origin.estimated)


def least_df(origin: Origin) -> float:
    """The fewest degrees of freedom that any of a result's rows has."""
    return float(origin.by_row(one.variance.df for one in origin.estimated).min())
