"""Answer a call, as a value that no longer needs the survey."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.statistic import Plan
from sqlsurvey.estimation.origin import Origin
from sqlsurvey.estimation.pooling import pooled
from sqlsurvey.estimation.reliability import flagged
from sqlsurvey.estimation.run import Run
from sqlsurvey.estimation.shared_imputations import side_by_side
from sqlsurvey.estimation.summary import heading
from sqlsurvey.inference.table import long_table, notes_by_text, statistic_rows
from sqlsurvey.report import Report


@dataclass(frozen=True)
class Result:
    """All that a result shows. It holds only plain data, and so can be pickled."""

    report: Report
    components: Floats
    """The variances, as stages by rows."""
    sql: str
    inputs: tuple[Path, ...]
    """The files that it came from, which no output may replace."""
    is_pooled: bool = False
    """True if the last of the components is not a stage's, but that between imputations."""
    has_exp: bool = False
    """True if the rows are a model's coefficients, or weighted sums of them."""

    @property
    def labels(self) -> pa.Table:
        """The columns that say what each row is."""
        table = self.report.table
        return table.select(range(table.column_names.index("estimate")))


def answer(dataset: Dataset, plan: Plan) -> tuple[Result, Origin]:
    plan.settings.require_tested([statistic.label for statistic in plan.statistics])
    origin = estimate(dataset, plan)
    return result_of(origin), origin


def estimate(dataset: Dataset, plan: Plan) -> Origin:
    """Carry out a plan. Its rows are in order by domain, and then as the statistics were given."""
    if not dataset.imputations:
        return _estimate_each([dataset], [plan])[0]
    copies = dataset.copies()
    if statistics := side_by_side(dataset, plan):
        plans = [replace(plan, statistics=own) for own in statistics]
        return pooled(dataset, _estimate_each(copies, plans))
    return pooled(dataset, [estimate(copy, plan) for copy in copies])


def _estimate_each(datasets: Sequence[Dataset], plans: Sequence[Plan]) -> list[Origin]:
    """Carry out plans that differ only in their statistics, in one run on the first dataset."""
    dataset, scope, settings = datasets[0], plans[0].scope, plans[0].settings
    if settings.reliability == "nchs" and settings.df is None and not dataset.replicates:
        plans = [replace(plan, settings=replace(settings, df="domain")) for plan in plans]
    every = list(dict.fromkeys(one for plan in plans for one in plan.statistics))
    with Run.open(dataset, replace(plans[0], statistics=every)) as run:
        found = dict(zip(every, run.estimate(), strict=True))
    assert run.keys
    origins, known = [], run.scanner.levels
    for dataset, plan in zip(datasets, plans, strict=True):
        estimated = [replace(found[statistic], plan=plan) for statistic in plan.statistics]
        domains = np.concatenate([one.fit.domain_numbers for one in estimated])
        used = [*(c for statistic in plan.statistics for c in statistic.categories), *scope.by]
        levels = {column.name: known[column] for column in used if column in known}
        order, sql = np.argsort(domains, kind="stable"), "" if origins else run.sql
        origins.append(Origin(dataset, plan, run.keys, estimated, order, levels, sql))
    return origins


def result_of(origin: Origin, shown: pa.Table | None = None) -> Result:
    """The table of an origin's rows. `shown` has other keys to show for its domains."""
    dataset, plan, estimated, order = origin.dataset, origin.plan, origin.estimated, origin.order
    parts = [statistic_rows(e.statistic.label, e.statistic.name, e.figures) for e in estimated]
    rows = pa.concat_tables(parts, promote_options="default").take(order)
    domains, further = origin.domains, estimated[0].fit.keys
    shown = origin.keys.shown if shown is None else shown
    keys = pa.table(
        [column.take(domains) for column in shown.columns]
        + [pa.concat_arrays([e.fit.keys[name] for e in estimated]).take(order) for name in further],
        [*shown.column_names, *further],
    )
    table = long_table(keys, rows)
    intervals = {one.interval for one in estimated}
    report = Report(
        table,
        tuple(table.column_names[: keys.num_columns]),
        (*heading(dataset, plan), *dict.fromkeys(r for one in estimated for r in one.fit.remarks)),
        plan.settings.confidence,
        intervals.pop() if len(intervals) == 1 else "wald",
        subtotals=bool(plan.scope.sets),
        named=plan.named,
        notes={text: own for e in estimated for text, own in notes_by_text(e.figures).items()},
    )
    components = np.hstack([one.figures.components for one in estimated])[:, order]
    return Result(
        flagged(report, plan.settings.reliability),
        components,
        origin.sql,
        dataset.paths,
        bool(dataset.imputations),
    )
