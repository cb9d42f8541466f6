"""Carry out a call's plan, and lay its estimates out as a `Result`."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.dataset import Dataset, Scope
from sqlsurvey.core.statistic import Plan, Statistic
from sqlsurvey.data.rows.derived import needed_by
from sqlsurvey.data.rows.names import ColumnNames
from sqlsurvey.errors import QueryError, argument
from sqlsurvey.estimation.estimated import Estimated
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
    """The result's input files, which no output may replace."""
    is_pooled: bool = False
    """True if the last of the components is not a stage's, but that between imputations."""
    has_exp: bool = False
    """True if the rows are a model's coefficients, or weighted sums of them."""
    may_covary: bool = False
    """True for stacked results that are not known to be from independent samples."""

    @property
    def labels(self) -> pa.Table:
        """The columns that identify each row."""
        table = self.report.table
        return table.select(range(table.column_names.index("estimate")))


def answer(dataset: Dataset, plan: Plan) -> tuple[Result, Origin]:
    plan.settings.require_tested([statistic.label for statistic in plan.statistics])
    origin = estimate(dataset, plan)
    return result_of(origin), origin


def estimate(dataset: Dataset, plan: Plan, held: ExitStack | None = None) -> Origin:
    """Carry out a plan. Its rows are in order by domain, and then as the statistics were given.

    With `held`, the origin keeps its scans until that stack closes.
    """
    refuse_predictions(dataset, plan.statistics)
    copies, plan = dataset.copies(), replace(plan, scope=dataset.scope(plan.scope))
    if dataset.imputations and (stacked := copies[0].relation.stacked):
        _refuse_domains_of_copies(dataset, plan.scope, stacked)
    statistics = side_by_side(dataset, plan) if dataset.imputations else [plan.statistics]
    if statistics is None:
        return pooled(dataset, [estimate(copy, plan, held) for copy in copies])
    if plan.settings.reliability == "nchs" and plan.settings.df is None and not dataset.replicates:
        plan = replace(plan, settings=replace(plan.settings, df="domain"))
    every = list(dict.fromkeys(one for own in statistics for one in own))
    with ExitStack() as stack:
        run = (held or stack).enter_context(Run.open(copies[0], replace(plan, statistics=every)))
        found = dict(zip(every, run.estimate(keep_scans=bool(held)), strict=True))
    origins = [
        _origin(copy, replace(plan, statistics=own), run, found, bool(held))
        for copy, own in zip(copies, statistics, strict=True)
    ]
    if not dataset.imputations:
        return origins[0]
    # Each imputation's plan names its own columns, so only the call's plan can be run again.
    return replace(pooled(dataset, origins), plan=plan)


def _refuse_domains_of_copies(dataset: Dataset, scope: Scope, stacked: str) -> None:
    """A total would count as 0 in each imputation that a domain leaves out, and be pooled so."""
    with dataset.engine.session() as session:
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        inputs = [names.resolve(column) for column in (*scope.by, *scope.where)]
    if any(stacked in one.sources for one in inputs):
        raise QueryError(
            f"{stacked} numbers the imputations, and every estimate is pooled over them all, so "
            f"{stacked} can't make groups or a subpopulation. To use only some imputations, "
            "choose their rows in the source, with SELECT * FROM ... WHERE."
        )


def refuse_predictions(dataset: Dataset, statistics: Sequence[Statistic]) -> None:
    if not dataset.predictions:
        return
    with dataset.engine.session() as session:
        names = ColumnNames(session, dataset.relation.name, dataset.columns)
        inputs = [names.resolve(column) for one in statistics for column in one.columns]
    for name in {*dataset.predictions} & {*needed_by(inputs, dataset.definitions)}:
        raise QueryError(
            f"{name} holds a model's predictions, and an estimate from them would ignore the "
            "model's own error. Use the model's "
            + argument("margins")
            + ". Predictions may make groups, classes and subpopulations."
        )


def estimate_further(origin: Origin, plan: Plan) -> Origin:
    """`estimate` on one imputation's rows, from the origin's own scans if it still has them."""
    if not origin.scanner:
        return estimate(origin.dataset, plan)
    run = Run(origin.scanner, plan)
    found = dict(zip(plan.statistics, run.estimate(keep_scans=True), strict=True))
    return _origin(origin.dataset, plan, run, found, True)


def _origin(
    dataset: Dataset, plan: Plan, run: Run, found: Mapping[Statistic, Estimated], is_open: bool
) -> Origin:
    assert run.keys
    estimated = [replace(found[statistic], plan=plan) for statistic in plan.statistics]
    order = np.argsort(np.concatenate([one.fit.domain_numbers for one in estimated]), kind="stable")
    known = run.scanner.levels
    used = [*(c for statistic in plan.statistics for c in statistic.categories), *plan.scope.by]
    levels = {column.name: known[column] for column in used if column in known}
    scanner = run.scanner if is_open else None
    return Origin(dataset, plan, run.keys, estimated, order, levels, run.sql, scanner=scanner)


def result_of(origin: Origin, shown: pa.Table | None = None) -> Result:
    """The table of an origin's rows. `shown` replaces the domains' key columns."""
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
