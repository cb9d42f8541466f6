"""Measure how alike the rows of a cluster are."""

import math

from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.domain_sample import DomainSample
from sqlsurvey.core.options import Settings
from sqlsurvey.core.passes import run_together
from sqlsurvey.core.safeguards import VALUE_ROUNDING
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.statistic import Plan
from sqlsurvey.core.terms import ValidRows
from sqlsurvey.data.rows.columns import Column, one_column
from sqlsurvey.errors import DesignError, QueryError
from sqlsurvey.estimation.run import Run
from sqlsurvey.estimation.weighted_twice import WeightedTwice
from sqlsurvey.statistics.mean import Mean


def intracluster_correlation(dataset: Dataset, variable: object) -> float:
    y, stage = one_column("variable", variable), dataset.design.stages[0]
    if not stage.cluster:
        raise DesignError("icc is the correlation within clusters, but the design has no cluster.")
    WeightedTwice(dataset).check_column(y)
    ids = [Column(name) for name in (*stage.strata, *stage.cluster)]
    found = []
    for copy in dataset.copies():
        with copy.engine.session() as session:
            run = Run(
                Scanner(session, copy, copy.subpopulation, [y], ids), Plan(Scope(), Settings(), [])
            )
            found += run_together([_icc(run.samples[0], y, ids)])
    return sum(found) / len(found)


async def _icc(sample: DomainSample, y: Column, ids: list[Column]) -> float:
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
        is_valid=" AND ".join(
            [scanner.weights.is_valid, *scanner.weights.still_in, *["kept"] * bool(rows.where)]
        ),
    )
    size, within, overall = found.values()
    if size == 1:
        raise QueryError(f"No cluster has two valid rows of {y.name}, so it has no icc.")
    if overall <= (VALUE_ROUNDING * mean) ** 2 * scanner.design.weight:
        raise QueryError(f"{y.name} does not vary, so it has no icc.")
    return float(1 - size / (size - 1) * max(within, 0) / overall)
