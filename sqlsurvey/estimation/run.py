"""The one mechanism: reduce the rows, evaluate each statistic, and find its variance."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Ints, ints
from sqlsurvey.basics.filenames import without_credentials
from sqlsurvey.design.values import with_replacement
from sqlsurvey.engines.base import OutOfMemoryError
from sqlsurvey.errors import QueryError
from sqlsurvey.estimation.effects import srs_variance
from sqlsurvey.estimation.figures import Figures, figures
from sqlsurvey.estimation.options import Settings
from sqlsurvey.reduction.cells import pairs_of
from sqlsurvey.reduction.dataset import Dataset, Scope
from sqlsurvey.reduction.faults import require_binary, require_unchanged
from sqlsurvey.reduction.groups import grouping_mask
from sqlsurvey.reduction.reducer import Reducer, Reduction, Request
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.statistics import formula
from sqlsurvey.statistics.base import Evaluation, Statistic
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.statistics.totals import Totals
from sqlsurvey.variance.base import Method
from sqlsurvey.variance.first_stage import FirstStage
from sqlsurvey.variance.linearization import Linearization
from sqlsurvey.variance.replication import Replication

WIDEST_SCAN = 50
"""How many variables share a scan. More would save little, and make cells too wide to spill."""
WIDEST_WITH_REPLICATES = 6
"""Each variable takes a sum for every replicate, and doubles the patterns of missing values."""

Extension = Callable[[Rows], None] | None


@dataclass(frozen=True)
class Outcome:
    """What a call found."""

    keys: pa.Table
    """Each domain's `by` values, as they are shown."""
    key_values: Sequence[pa.Array]
    """The same, with no labels."""
    domain_count: int
    figures: list[Figures]
    """One for each statistic."""
    order: Ints
    """Where each row of the result is among the statistics' rows, laid end to end."""
    sql: str


@dataclass(frozen=True)
class Plan:
    """What a call asks for."""

    scope: Scope
    settings: Settings
    statistics: Sequence[Statistic]
    finish: Callable[[Outcome], Outcome] | None = None
    """Chooses and orders the rows, where that is not by domain."""
    remarks: tuple[str, ...] = ()
    """Lines for the result's heading."""
    named: bool = False
    """Whether the user named the rows, so that their `statistic` need not be shown."""


class MultiPass(Statistic):
    """A statistic that is no function of totals, and so takes passes of its own."""

    @abstractmethod
    def measure(self, run: "Run") -> Figures: ...

    def evaluate(self, totals: Totals) -> Evaluation:
        raise QueryError(f"A {self.name} is not a function of totals.")


def variables_of(statistics: Iterable[Statistic]) -> list[Variable]:
    return list(dict.fromkeys(v for statistic in statistics for v in statistic.variables))


def splits_of(statistics: Iterable[Statistic]) -> list[Column]:
    return list(dict.fromkeys(column for statistic in statistics for column in statistic.splits))


class Run:
    """One call on one session."""

    def __init__(self, reducer: Reducer, settings: Settings) -> None:
        self.reducer = reducer
        self.settings = settings
        self._domains: tuple[pa.Table, Sequence[pa.Array], int] | None = None

    @classmethod
    @contextmanager
    def open(
        cls, dataset: Dataset, scope: Scope, settings: Settings, statistics: Sequence[Statistic]
    ) -> Iterator["Run"]:
        """A run that can read the columns of `statistics`."""
        columns = [column for variable in variables_of(statistics) for column in variable.columns]
        if dataset.replicates and settings.df in ("domain", "strata"):
            raise QueryError(
                f"df={settings.df!r} counts strata and clusters, which replicates do not show. "
                "Give a number."
            )
        with dataset.engine.session() as session:
            yield cls(Reducer(session, dataset, scope, columns, splits_of(statistics)), settings)

    def measure(self, statistics: Sequence[Statistic], extend: Extension = None) -> list[Figures]:
        """The figures of each statistic, from as few scans as memory allows."""
        found: dict[Statistic, Figures] = {}
        for statistic in statistics:
            if statistic.interval != "wald" and (value := statistic.variables[0].value):
                require_binary(self.reducer.rows(), value, statistic.interval, self.reducer.weights)
        widest = WIDEST_WITH_REPLICATES if self.reducer.dataset.replicates else WIDEST_SCAN
        waiting = _batches([s for s in statistics if not isinstance(s, MultiPass)], widest)
        while waiting:
            batch = waiting.pop(0)
            try:
                found |= zip(batch, self._measure(batch, extend), strict=True)
            except OutOfMemoryError:
                if len(batch) == 1:
                    raise
                half = len(batch) // 2
                waiting[:0] = [batch[:half], batch[half:]]
        return [s.measure(self) if isinstance(s, MultiPass) else found[s] for s in statistics]

    def grouping_sets(self) -> Iterator[tuple["Run", Ints | None]]:
        """Runs whose domains do not overlap, each with where those are among ours."""
        scope = self.reducer.scope
        if scope.sets is None:
            yield self, None
            return
        if self._domains is None:
            self.measure([formula.count("", Variable())])
        assert self._domains is not None
        masks = ints(self._domains[0].column(len(scope.by)))
        for places in scope.sets:
            reducer = copy(self.reducer)
            reducer.scope = Scope(tuple(scope.by[place] for place in places), scope.where)
            mask = grouping_mask(places, len(scope.by))
            yield Run(reducer, self.settings), np.flatnonzero(masks == mask)

    def outcome(self, found: list[Figures]) -> Outcome:
        assert self._domains is not None
        order = np.argsort(np.concatenate([figures.domain for figures in found]), kind="stable")
        sql = without_credentials("\n\n".join(self.reducer.session.log))
        return Outcome(*self._domains, found, order, sql)

    @contextmanager
    def reduced(
        self, statistics: Sequence[Statistic], extend: Extension = None, together: bool = False
    ) -> Iterator[Reduction]:
        """One scan for statistics that can share it. `together` allows for their covariances."""
        variables = variables_of(statistics)
        meeting = [variables] if together else [statistic.variables for statistic in statistics]
        pairs = [pair for met in meeting for pair in pairs_of(t for v in met for t in v.terms)]
        reduction = self.reducer.reduce(Request(variables, splits_of(statistics), pairs, extend))
        totals = reduction.totals
        require_unchanged(self._domains is None or self._domains[0].equals(totals.keys))
        self._domains = totals.keys, totals.key_values, totals.domains.size
        try:
            yield reduction
        finally:
            self.reducer.release(reduction)

    def method(self, reduction: Reduction) -> Method:
        dataset = self.reducer.dataset
        if dataset.design.replicates:
            shortfall = dataset.adjustment.shortfall if dataset.adjustment else 0
            return Replication(dataset.design.replicates, len(dataset.replicates), shortfall)
        return Linearization(self.reducer, self._first_stage, reduction, self.settings.df)

    @cached_property
    def _first_stage(self) -> FirstStage:
        return FirstStage(self.reducer)

    def _measure(self, statistics: Sequence[Statistic], extend: Extension) -> list[Figures]:
        with self.reduced(statistics, extend) as reduction:
            totals = reduction.totals
            evaluations = [statistic.evaluate(totals) for statistic in statistics]
            spreads = self.method(reduction).spreads(evaluations)
        layout, stages = self.reducer.layout, self.reducer.dataset.design.stages
        adjustment = self.reducer.dataset.adjustment
        weight = adjustment.sums[1] if adjustment else layout.weight
        scaled = all(map(with_replacement, stages)) and weight < 2 * layout.positive_rows
        found = []
        for statistic, evaluation, spread in zip(statistics, evaluations, spreads, strict=True):
            srs = srs_variance(evaluation, statistic.variables[0], totals, self.settings, scaled)
            found.append(figures(statistic, evaluation, spread, srs, self.settings))
        return found


def _batches(statistics: Sequence[Statistic], widest: int) -> list[list[Statistic]]:
    """Statistics that split the domains differently would multiply each other's cells."""
    batches: list[list[Statistic]] = []
    open_batch: dict[tuple[Column, ...], list[Statistic]] = {}
    for statistic in statistics:
        batch = open_batch.get(statistic.splits)
        if batch is None or len(variables_of([*batch, statistic])) > widest:
            batch = open_batch[statistic.splits] = []
            batches.append(batch)
        batch.append(statistic)
    return batches


def estimate(dataset: Dataset, plan: Plan) -> Outcome:
    """Answer a call."""
    plan.settings.test_values([statistic.label for statistic in plan.statistics])
    with Run.open(dataset, plan.scope, plan.settings, plan.statistics) as run:
        outcome = run.outcome(run.measure(plan.statistics))
    return plan.finish(outcome) if plan.finish else outcome
