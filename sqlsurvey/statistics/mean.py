"""A variable's mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sqlsurvey.basics.matching import shown
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.statistic import Plan, for_each
from sqlsurvey.core.terms import Operand
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import SHOWN, QueryError, argument, listing
from sqlsurvey.inference.intervals import SHARE_INTERVALS, read_interval
from sqlsurvey.statistics.ratio import Ratio
from sqlsurvey.statistics.standardized import standardized
from sqlsurvey.statistics.total import Total


def means(
    variables: object, interval: str | None, standard: object, options: Mapping[str, Any]
) -> Plan:
    read_interval(interval, (*SHARE_INTERVALS, "wald", "log"))
    mean = partial(Mean, share_interval=interval if interval in SHARE_INTERVALS else None)
    return standardized(for_each(variables, options, mean, interval=interval), standard)


def means_and_totals(variables: object, options: Mapping[str, Any]) -> Plan:
    """As in SPSS, a share's limits are symmetric here, unless NCHS's standards set them."""
    interval = None if options.get("reliability") == "nchs" else "wald"
    return for_each(variables, options, Mean, Total, interval=interval)


@dataclass(frozen=True, eq=False)
class Mean(Ratio):
    """The ratio of y to 1."""

    share_interval: str | None = None
    """The kind of limits, if they are a share's, for which y must be 0 or 1."""
    name = "mean"

    @property
    def indicator(self) -> Operand:
        return self.y

    async def fit(self, sample: DomainSample) -> Fit:
        if not isinstance(self.y, Column):
            return await super().fit(sample)
        is_share = sample.is_condition(self.y)
        if self.share_interval and not is_share:
            _require_binary(sample.scanner, self.y, self.share_interval)
        return replace(await super().fit(sample), whole=1 if is_share else None)


def _require_binary(scanner: Scanner, y: Column, interval: str) -> None:
    rows = scanner.rows()
    value = rows.add("value", scanner.reader.number(y))
    conditions = [scanner.weights.is_valid, *scanner.weights.still_in]
    if rows.where:
        conditions.append("kept")
    others = scanner.session.fetch(
        "data/rows/not_binary", steps=rows.steps, value=value, conditions=conditions, limit=SHOWN
    )["value"].to_pylist()
    if others:
        raise QueryError(
            argument("interval", interval) + f" is for a variable of 0 and 1, but {y.name} has "
            f"{listing([shown(value) for value in dict.fromkeys(others)])}. Give a condition, or "
            + argument("interval", "wald")
            + "."
        )
