"""Run the scan that reduces the rows to cells, and bring the groups' totals to Python."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.engines.base import Session
from sqlsurvey.reduction import faults
from sqlsurvey.reduction.adjustment import EVERY_ROW
from sqlsurvey.reduction.cells import Cells, Pair
from sqlsurvey.reduction.checks import NotFiniteError, lay_out
from sqlsurvey.reduction.dataset import Dataset, Scope
from sqlsurvey.reduction.groups import Groups
from sqlsurvey.reduction.layout import Layout, design_keys, ids_of, read_design, tiers_of
from sqlsurvey.reduction.pivots import covariances_are_lost, find_pivots
from sqlsurvey.reduction.replicates import check_columns, check_scale
from sqlsurvey.reduction.weights import Weights
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.rows.reader import Reader
from sqlsurvey.statistics.terms import Term, Variable
from sqlsurvey.statistics.totals import Fold, Totals


@dataclass(frozen=True)
class Reduction:
    """One scan's result: two tables in the engine, and the totals in Python."""

    cells: str
    groups: str
    keys: list[str]
    """The aliases that join the two."""
    columns: Cells
    table: pa.Table
    """The groups' table."""
    totals: Totals


@dataclass(frozen=True)
class Request:
    """What to total."""

    variables: Sequence[Variable]
    splits: Sequence[Column] = ()
    """Columns that make the groups finer than the domains."""
    pairs: Sequence[Pair] = ()
    """The terms that will meet in one score."""
    extend: Callable[[Rows], None] | None = None
    """Adds any step that the variables need."""


class Reducer:
    """Reduces a dataset's rows, any number of times within one session."""

    def __init__(
        self,
        session: Session,
        dataset: Dataset,
        scope: Scope,
        columns: Iterable[Column],
        splits: Iterable[Column],
    ) -> None:
        self.session = session
        self.dataset = dataset
        self.scope = scope
        self.tiers = tiers_of(dataset.design)
        self.weights = Weights(dataset)
        self.reader = Reader(
            session,
            dataset.relation,
            [*dataset.numbers(), *scope.where, *columns],
            [*dataset.keys(), *scope.by, *splits],
        )
        if replicates := dataset.design.replicates:
            check_columns(self.reader, dataset.numbers()[0], dataset.replicates, replicates)
        self._layout: Layout | None = None

    @property
    def layout(self) -> Layout:
        """It comes with the first reduction, or else takes a scan of the design's columns."""
        if self._layout is None:
            rows = Rows(self.reader)
            read_design(rows, self.tiers)
            rows.name(self.weights.design, self.reader.number(self.dataset.numbers()[0]))
            self._layout = self._lay_out(rows, self._stage_cells(rows, Cells(rows), [], []))
        return self._layout

    def rows(self, trusting: bool = False, unpack_replicates: bool = True) -> Rows:
        """The start of a query over the rows, with the design's columns, weights and `kept`."""
        rows = Rows(self.reader, self.scope.where, trusting)
        read_design(rows, self.tiers)
        self.weights.read(rows, lambda: self.layout, unpack_replicates)
        return rows

    def reduce(self, request: Request) -> Reduction:
        """Scan the quick way, and again with care if the totals show that they need it."""
        scan = partial(self._reduce, request)
        # With one product or none for each replicate, its copy would cost more than it saves.
        products = sum(len(variable.terms) - 1 for variable in request.variables)
        rows = partial(self.rows, unpack_replicates=products > 1)
        trusting = not self.dataset.holds_nan.is_set()
        try:
            first = scan(rows(trusting))
        except NotFiniteError:
            if not trusting:
                raise
            self.dataset.holds_nan.set()
            first = scan(rows())
        if not (pivots := find_pivots(first.totals)) and not covariances_are_lost(first.table):
            return first
        self.session.drop(first.cells)
        return scan(rows(), first, pivots)

    def release(self, reduction: Reduction) -> None:
        self.session.drop(reduction.cells)
        self.session.drop(reduction.groups)

    def _reduce(
        self,
        request: Request,
        rows: Rows,
        earlier: Reduction | None = None,
        pivots: Mapping[Variable, Floats] = {},
    ) -> Reduction:
        groups, cells = self._plan(request, rows, careful=earlier is not None)
        pivoted = {f"pivot_{cells.variables[v].number}": pivot for v, pivot in pivots.items()}
        if earlier and pivots:
            numbers = np.arange(earlier.table.num_rows)
            given = self.session.put("levels", pa.table({"group_id": numbers, **pivoted}))
            table = self.session.stage(
                "reduction/pivots", earlier=earlier, given=given, names=pivoted
            )
            rows.look_up("pivoted", table, groups.aliases, list(pivoted))
        variables = cells.variables.values()
        rows.then("terms", "rows/terms", variables=variables, pivots=pivoted, where=rows.where)
        staged = self._stage_cells(rows, cells, groups.aliases, self.weights.replicates)
        self._layout = self._layout or self._lay_out(rows, staged)
        name = self.session.stage(
            "reduction/groups", table=staged, cells=cells, groups=groups, ids=ids_of(self.tiers)
        )
        table = self.session.fetch("reduction/totals", groups=name)
        totals = replace(_totals(table, groups, cells), pivots=dict(pivots))
        reduction = Reduction(staged, name, groups.aliases, cells, table, totals)
        if self.weights.replicates:
            reduction = self._with_replicates(reduction, rows)
        faults.check_range(reduction.totals, rows, cells, self.weights)
        faults.require_unchanged(earlier is None or earlier.table.num_rows == table.num_rows)
        if self.dataset.adjustment:
            before = floats(table["design_weight"]).sum()
            faults.check_adjusted(self.dataset.adjustment, before, totals.weight(EVERY_ROW).sum())
        elif self.weights.replicates:
            check_scale(reduction.totals.sums[EVERY_ROW.numerator].sum(axis=0))
        return reduction

    def _plan(self, request: Request, rows: Rows, careful: bool) -> tuple[Groups, Cells]:
        adjustment, variables = self.dataset.adjustment, [*request.variables]
        controls: Sequence[Term] = adjustment.controls.terms if adjustment and self.tiers else ()
        groups = Groups(rows, self.scope, request.splits, ["profile"] if controls else [])
        if request.extend:
            request.extend(rows)
        if not self.tiers:
            variables.append(EVERY_ROW)
        pairs = request.pairs if self.tiers and self.tiers[-1].samples_rows else ()
        return groups, Cells(rows, variables, pairs, controls, careful)

    def _stage_cells(self, rows: Rows, cells: Cells, keys: list[str], replicates: list[str]) -> str:
        return self.session.stage(
            "reduction/cells",
            steps=rows.steps,
            keys=design_keys(self.tiers) + keys,
            cells=cells,
            design_weight=self.weights.design,
            all_positive=self.weights.are_positive(rows),
            replicates=replicates,
        )

    def _lay_out(self, rows: Rows, cells: str) -> Layout:
        return lay_out(rows, cells, self.dataset.design, self.tiers, self.weights.design)

    def _with_replicates(self, reduction: Reduction, rows: Rows) -> Reduction:
        table = self.session.fetch(
            "reduction/replicates",
            cells=reduction.cells,
            groups=reduction.groups,
            keys=reduction.keys,
        )
        if np.any(
            floats(table["positive"]) * (floats(table["row_count"]) - floats(table["complete"]))
        ):
            faults.refuse_missing_replicates(rows, self.weights)
        size = table.num_rows
        fold = Fold(ints(table["group_id"]), np.arange(size), (reduction.table.num_rows, size))

        def per_cell(name: str) -> Floats:
            return np.column_stack([floats(table[f"{r}_{name}"]) for r in self.weights.replicates])

        weights, sums = per_cell("one"), {}
        for term, name in reduction.columns.terms.items():
            inputs = reduction.columns.variables[term.variable]
            if term.part != "one":
                found = per_cell(name)
            elif inputs.counted:
                found = weights * floats(table[f"valid_{inputs.number}"])[:, None]
            else:
                found = weights
            sums[term] = np.hstack([reduction.totals.sums[term], fold.sum(found)])
        return replace(reduction, totals=replace(reduction.totals, sums=sums))


def _totals(table: pa.Table, groups: Groups, cells: Cells) -> Totals:
    products = {}
    for (a, b), names in cells.products.items():
        products[a, b] = products[b, a] = floats(table["product_{}_{}".format(*names)])
    return Totals(
        *groups.domains(table),
        groups.levels(table),
        {v: floats(table[f"n_{inputs.counted}"]) for v, inputs in cells.variables.items()},
        {term: floats(table[f"sum_{name}"])[:, None] for term, name in cells.terms.items()},
        products,
    )
