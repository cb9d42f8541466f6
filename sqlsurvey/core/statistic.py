"""The base class of statistics, and the plan of a call that estimates some."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.core.dataset import Scope
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import Settings, read_options
from sqlsurvey.core.terms import Operand, ValidRows, columns_in
from sqlsurvey.data.rows.columns import Column, columns


@dataclass(frozen=True, eq=False)
class Statistic(ABC):
    """One quantity, to be estimated in every domain."""

    label: str
    """The result's `variable`."""
    valid: ValidRows
    """The rows that the statistic uses."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The result's `statistic`."""

    @property
    def interval(self) -> str | None:
        """The statistic's own kind of confidence interval, if any, as a correlation has."""
        return None

    @property
    def indicator(self) -> Operand | None:
        """The operand that, if always 0 or 1, makes the statistic a share or a count of rows."""
        return None

    @property
    def columns(self) -> list[Column]:
        """The user's columns that the statistic reads."""
        return list(columns_in(self.valid.one))

    @property
    def categories(self) -> tuple[Column, ...]:
        """The columns that the statistic groups by, besides the domains' keys."""
        return ()

    @property
    def scan_keys(self) -> tuple[Column, ...]:
        """The categories that the main scan groups by. Statistics with equal keys share a scan."""
        return self.categories

    @abstractmethod
    async def fit(self, sample: DomainSample) -> Fit:
        """Take any passes over the rows, and give the estimates with their scores.

        Each `await` is a pass, which is shared with the call's other statistics.
        """


@dataclass(frozen=True)
class Plan:
    """A call's domains, settings and statistics."""

    scope: Scope
    settings: Settings
    statistics: Sequence[Statistic]
    interval: str | None = None
    """The kind of limits for every statistic, in place of its own."""
    remarks: tuple[str, ...] = ()
    """Lines for the result's heading."""
    named: bool = False
    """True if the user named the rows, so that their `statistic` need not be shown."""


def for_each(
    variables: object,
    options: Mapping[str, Any],
    *makers: Callable[[str, ValidRows, Column], Statistic],
    interval: str | None = None,
) -> Plan:
    """The plan for each maker's statistic of each variable."""
    scope, settings = read_options(options)
    given = columns("variables", variables)
    together = ValidRows(*given)
    statistics = [
        make(y.name, together if settings.listwise else ValidRows(y), y)
        for y in given
        for make in makers
    ]
    return Plan(scope, settings, statistics, interval)


def for_each_pair(
    arguments: Mapping[str, object],
    label: str,
    options: Mapping[str, Any],
    make: Callable[[str, ValidRows, Column, Column], Statistic],
    interval: str | None = None,
) -> Plan:
    """The plan for a statistic of every variable in one argument with every one in another.

    `label` has a pair of braces for each variable's name.
    """
    scope, settings = read_options(options)
    firsts, seconds = (columns(name, given) for name, given in arguments.items())
    together = ValidRows(*firsts, *seconds)
    statistics = [
        make(label.format(a.name, b.name), together if settings.listwise else ValidRows(a, b), a, b)
        for a in firsts
        for b in seconds
    ]
    return Plan(scope, settings, statistics, interval)
