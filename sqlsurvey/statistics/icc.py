"""The correlation of a variable within first-stage units."""

import math

from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.safeguards import VALUE_ROUNDING
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import QueryError
from sqlsurvey.statistics.mean import Mean


async def icc(sample: DomainSample, y: Column, ids: list[Column]) -> float:
    """1 − m̄ / (m̄ − 1) · SSW / SST, for the clusters that `ids` identify."""
    [mean] = (await Mean(y.name, ValidRows(y), y).fit(sample)).estimates.values
    if math.isnan(mean):
        raise QueryError(f"{y.name} has no valid rows, so no icc.")
    scanner = sample.scanner
    rows = scanner.rows()
    value = rows.add("value", scanner.reader.number(y))
    aliases = [rows.add("id", scanner.reader.identifier(name)) for name in ids]
    [found] = scanner.session.records(
        "statistics/within_clusters",
        steps=rows.steps,
        mean=mean,
        value=value,
        ids=aliases,
        is_valid=" AND ".join([scanner.weights.is_valid, *scanner.weights.still_in]),
    )
    size, within, overall = found.values()
    if size == 1:
        raise QueryError(f"No cluster has two valid rows of {y.name}, so it has no icc.")
    if overall <= (VALUE_ROUNDING * mean) ** 2 * scanner.design.weight:
        raise QueryError(f"{y.name} does not vary, so it has no icc.")
    return float(1 - size / (size - 1) * max(within, 0) / overall)
