"""Run the scans that reduce the rows to cells, and bring each group's totals to Python."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from sqlsurvey.basics.arrays import Floats, distinct, floats, ints
from sqlsurvey.core import faults
from sqlsurvey.core.cells import CellColumns, Request, Scan
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.design_checks import count_design
from sqlsurvey.core.group_keys import GroupKeys, are_numbers_or_text
from sqlsurvey.core.groups import (
    KEPT,
    Grouping,
    Groups,
    Key,
    KeyAliases,
    Levels,
    key_aliases,
    read_key,
)
from sqlsurvey.core.parameters import KeyTable
from sqlsurvey.core.replicates import check_columns, check_scale
from sqlsurvey.core.stages import DesignCounts, design_keys, ids_of, read_design, stages_of
from sqlsurvey.core.term_sql import JoinedTable, Showing, TermWriter, showing_nan
from sqlsurvey.core.terms import EVERY_ROW, Term
from sqlsurvey.core.weights import Weights
from sqlsurvey.core.whole_sample import require_whole_sample
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.engines.base import Session

MOST_TERMS = 100
"""How many terms share a scan. More would save little, and make cells too wide to spill."""
MOST_TERMS_WITH_REPLICATES = 12
"""Each variable takes a sum for every replicate, and doubles the patterns of missing values."""
MOST_PLAIN_TERMS = 400


class Scanner:
    """Scans a dataset's rows, any number of times within one session."""

    def __init__(
        self,
        session: Session,
        dataset: Dataset,
        where: Sequence[Column] = (),
        columns: Iterable[Column] = (),
        categories: Iterable[Column] = (),
    ) -> None:
        """`columns` and `categories` are all that the scans will compute with, and group by."""
        dataset.refuse_imputations("This")
        self.session = session
        self.dataset = dataset
        self.where = where
        self.stages = stages_of(dataset.design)
        self.weights = Weights(dataset)
        self._needs_units = not dataset.made or bool(self.weights.on_cells)
        self.samples_rows = not dataset.replicates and self.stages[-1].samples_rows
        """True if the variance comes from a last stage whose units are rows."""
        self.reader = Reader(
            session,
            dataset.relation,
            [*dataset.numbers(), *where, *columns],
            [*dataset.keys(), *categories],
            dataset.definitions,
        )
        if replicates := dataset.design.replicates:
            check_columns(self.reader, dataset.numbers()[0], dataset.replicates, replicates)
        require_whole_sample(session, dataset, self.reader)
        self.key_tables: dict[Grouping, KeyTable] = {}
        self.tables: dict[JoinedTable, str] = {}
        """The names of the tables that have been made for terms to use."""
        self.levels: dict[Column, Levels] = {}
        """The levels that the scans have found of columns with labels or a declared order."""
        self._scans: list[Scan] = []
        self._free_of_nan: Showing = {}
        self._source = self.reader.version and (dataset.relation, self.reader.version)
        self._design = dataset.design_memory.recall(session, self._source)
        if self._design and dataset.made:
            dataset.made.require_same(self._design)

    @property
    def design(self) -> DesignCounts:
        """The strata and units. They come with the first scan, or else take one of their own."""
        if self._design is None:
            rows = Rows(self.reader)
            read_design(rows, self.stages)
            rows.name(self.weights.design, self.reader.number(self.dataset.numbers()[0]))
            self._design = self._count_design(rows, self._stage_cells(rows, [], {}, False, True))
        return self._design

    def rows(self, keep_nan: bool = False, unpack_replicates: bool = True) -> Rows:
        """The start of a query over the rows, with the design's columns, weights and `kept`."""
        rows = Rows(self.reader, self.where)
        read_design(rows, self.stages)
        self.weights.read(rows, lambda: self.design, keep_nan, unpack_replicates)
        return rows

    def scans(self, requests: Sequence[Request]) -> list[Scan]:
        """A scan that answers each request: an earlier one if it can, or as few new as will do."""
        most = MOST_TERMS_WITH_REPLICATES if self._replicates_on_rows else MOST_TERMS
        found = {request: self.earlier_scan(request) for request in requests}
        batches: dict[object, list[list[Request]]] = defaultdict(list)
        for request in (request for request, scan in found.items() if scan is None):
            # Requests with different keys would multiply each other's cells.
            alike = batches[frozenset(request.keys), request.finished]
            joined = [*alike[-1], request] if alike else []
            terms, plain = {t for r in joined for t in r.terms}, sum(len(r.plain) for r in joined)
            if not joined or len(terms) > most or plain > MOST_PLAIN_TERMS:
                alike.append([])
            alike[-1].append(request)
        for batch in (batch for alike in batches.values() for batch in alike):
            taken = self._scan(self._completed(Request.merged(batch)))
            found |= dict.fromkeys(batch, taken)
            # An iteration makes many scans of plain terms, and later ones need only the keys.
            asked = taken.request
            if asked.terms or asked.by_unit or not self.earlier_scan(Request(keys=asked.keys)):
                self._scans.append(taken)
            else:
                self.session.drop(taken.cells_table)
        return [scan for request in requests if (scan := found[request])]

    def earlier_scan(self, request: Request) -> Scan | None:
        """A scan that has been taken, and holds all that a request asks."""
        for scan in self._scans:
            columns = scan.columns
            if (
                scan.request.finished == request.finished
                and scan.request.by_unit >= request.by_unit
                and all(key in scan.groups.keys for key in request.keys)
                and set(request.terms) <= set(scan.request.terms)
                and all(term in columns.totals for term in request.plain)
                and not (
                    self.samples_rows and columns.pairs(request.together) - columns.products.keys()
                )
            ):
                return scan
        return None

    def groups(self, keys: Sequence[Key]) -> Groups:
        """The groups of any scan that has some keys."""
        return self.scans([Request(keys=tuple(keys))])[0].groups

    def release(self) -> None:
        """Free the tables of the scans so far."""
        for scan in self._scans:
            self.session.drop(scan.cells_table)
        for table in self.tables.values():
            self.session.drop(table)
        self._scans, self.key_tables, self.tables = [], {}, {}

    def check(self) -> float:
        """Check the design, the weights, any replicates and any steps. Gives the weights' sum."""
        [scan] = self.scans([Request((EVERY_ROW.one,))])
        self.release()
        return float(scan.sums(EVERY_ROW.one).sum())

    @property
    def _replicates_on_rows(self) -> bool:
        return bool(self.weights.replicates) and not self.weights.on_cells

    def _completed(self, request: Request) -> Request:
        """A request with what the subpopulation and the weighting steps add to it."""
        keys: list[Key] = [*[KEPT] * bool(self.where), *request.keys]
        terms, plain, together = request.terms, request.plain, request.together
        if terms and self.weights.replicates:
            terms = (*terms, EVERY_ROW.one)
        elif terms and not request.finished:
            for step in reversed(self.dataset.steps):
                keys += step.keys
                plain += tuple(moment for term in terms for moment in step.moments(term))
                terms += step.controls
                together = tuple(met + step.controls for met in together)
        by_unit = request.by_unit or (bool(terms) and self._needs_units)
        return Request(
            terms, plain, tuple(dict.fromkeys(keys)), together, request.finished, by_unit
        )

    def _scan(self, request: Request) -> Scan:
        """Scan the quick way, with NaN left in, and again without it if a total shows any."""
        if not self.dataset.holds_nan.is_set():
            try:
                return self._scan_once(request, keep_nan=True)
            except faults.NotFiniteError:
                self.dataset.holds_nan.set()
        return self._scan_once(request, keep_nan=False)

    def _scan_once(self, request: Request, keep_nan: bool) -> Scan:
        # With one product or none for each replicate, a copy of it would cost more than it saves.
        scored = bool(request.terms)
        rows = self.rows(keep_nan, sum(t.value != 1 for t in request.terms) > 1 or not scored)
        by_unit = request.by_unit
        keys = {key: read_key(rows, key) for key in request.keys}
        aliases = key_aliases(rows, request.keys)
        keeping_nan, showing = showing_nan(request.every_term * keep_nan, self._free_of_nan)
        writer = TermWriter(rows, self.weights, keeping_nan)
        columns = CellColumns(writer, request)
        if self.samples_rows:
            columns.add_products()
        if replicated := scored and self._replicates_on_rows:
            columns.add_replicates(self.weights.replicates)
        writer.add_joins(self)
        writer.add_steps()

        patterns = list(dict.fromkeys(filter(None, columns.patterns.values())))
        cells = self._stage_cells(rows, aliases + patterns, columns.aggregates, keep_nan, by_unit)
        if by_unit and not self._design:
            self._design = self._count_design(rows, cells)
        totals = list(dict.fromkeys(columns.totals.values()))
        groups, group_keys = self._group_totals(rows, cells, keys, columns, by_unit)
        scan = Scan(request, columns, cells, groups, group_keys)
        design = self.design if scored else None  # Its checks come before any other.
        if replicated:
            scan = replace(scan, replicates=self._replicate_sums(scan, rows))
        elif design and (factors := self.weights.on_cells):
            scan = replace(scan, replicates=factors.sums(self.session, scan, design))

        sums = np.column_stack([*map(groups.numbers, totals), *scan.replicates.values()])
        # Outside the subpopulation a sum may be infinite, but NaN may hide a missing value.
        if not np.isfinite(sums if keep_nan else sums[groups.kept]).all():
            if not keep_nan:
                faults.refuse_infinite(rows, writer.inputs, self.weights)
            raise faults.NotFiniteError(faults.TOO_LARGE)
        if scored:
            self._check_weights(scan, rows)
        self._free_of_nan = showing
        self.levels |= groups.described()
        return scan

    def _stage_cells(
        self, rows: Rows, keys: list[str], aggregates: dict[str, str], keep_nan: bool, by_unit: bool
    ) -> str:
        weight = self.weights.design
        positive = (
            "TRUE" if self.weights.are_positive(self.reader, keep_nan) else self.weights.is_valid
        )
        whose = "one stratum's" if self.samples_rows else "one sampled unit's"
        if not (by_unit and self.stages):
            whose = "the"
            # Rows that lack an id are no part of the design, and must make no group here either.
            ids = zip(ids_of(self.stages), self.dataset.keys(), strict=True)
            if tests := [
                f"{a} IS NOT NULL" for a, c in ids if not self.reader.is_complete(c, False)
            ]:
                positive = f"CASE WHEN {' AND '.join(tests)} THEN {positive} END"
        return self.session.stage(
            "core/scan/cells",
            steps=rows.steps,
            keys=design_keys(self.stages) * by_unit + keys,
            whose=whose,
            aggregates={"positive": positive, "n_rows": "count(*)"}
            | aggregates
            | {self.weights.design_total: f"sum({weight})"},
        )

    def _group_totals(
        self,
        rows: Rows,
        cells: str,
        keys: dict[Key, KeyAliases],
        columns: CellColumns,
        by_unit: bool,
    ) -> tuple[Groups, GroupKeys]:
        """Add up the cells of each group, and bring the totals to Python."""
        ranked = {names.value: names.both for key, names in keys.items() if key != KEPT}
        # With `kept` last, the sort that numbers the groups also ranks the first key.
        aliases = [*dict.fromkeys(chain(*ranked.values())), *[KEPT] * (KEPT in keys)]
        grouping = {"cells": cells, "ids": ids_of(self.stages) * by_unit, "keys": aliases}
        fetch = self.session.numbers if are_numbers_or_text(rows, aliases) else self.session.fetch
        table = fetch(
            "core/scan/groups",
            ranked=ranked,
            counts=list(dict.fromkeys(columns.counts.values())),
            totals=list(dict.fromkeys([*columns.totals.values(), self.weights.design_total])),
            **grouping,
        )
        # The engine's sort would take a tenth of a small call's time.
        if (np.diff(order := np.argsort(ints(table["group_id"]))) != 1).any():
            table = table.take(order)
        stage = partial(
            self.session.stage, "core/scan/groups", ranked={}, counts=(), totals=(), **grouping
        )
        return Groups(table, keys), GroupKeys(rows, table, aliases, stage)

    def _count_design(self, rows: Rows, cells: str) -> DesignCounts:
        log, start = self.session.log, len(self.session.log)
        counts = count_design(rows, cells, self.dataset.design, self.stages, self.weights)
        self.dataset.design_memory.offer(self.session, self._source, counts, log[start:])
        if self.dataset.made:
            self.dataset.made.require_same(counts)
        return counts

    def key_table(self, grouping: Grouping) -> KeyTable:
        """A table of the keys of a grouping's classes, through which parameters reach rows."""
        if grouping not in self.key_tables:
            [scan] = self.scans([Request(keys=grouping.keys)])
            groups = scan.groups
            classes, count = grouping.classify(groups)
            inside = np.flatnonzero(classes >= 0)
            first, _ = distinct([groups.ranks(key)[inside] for key in grouping.keys], len(inside))
            keys = dict.fromkeys(alias for key in grouping.keys for alias in groups.keys[key].both)
            self.key_tables[grouping] = KeyTable(
                scan.group_keys.table, list(keys), inside[first], classes[inside[first]], count
            )
        return self.key_tables[grouping]

    def _replicate_sums(self, scan: Scan, rows: Rows) -> dict[Term, Floats]:
        """For each term, a matrix of groups by replicates."""
        table = self.session.fetch(
            "core/scan/replicates",
            cells=scan.cells_table,
            groups=scan.group_keys.table,
            keys=scan.groups.aliases,
        )
        incomplete = floats(table["n_rows"]) - floats(table["complete_rows"])
        if np.any(floats(table["positive"]) * incomplete):
            faults.refuse_missing_replicates(rows, self.weights)
        replicates, groups = self.weights.replicates, ints(table["group_id"])

        def by_group(name: str, pattern: str | None = None) -> Floats:
            counted = floats(table[pattern]) if pattern else 1
            sums = (floats(table[f"{replicate}_{name}"]) * counted for replicate in replicates)
            return np.column_stack([np.bincount(groups, s, scan.groups.count) for s in sums])

        found = {term: by_group(column) for term, column in scan.columns.replicated.items()}
        return found | {
            term: by_group("weight", key) for term, key in scan.columns.patterns.items()
        }

    def _check_weights(self, scan: Scan, rows: Rows) -> None:
        total = scan.sums(EVERY_ROW.one).sum()
        if not np.isfinite(scan.replicates.get(EVERY_ROW.one, 0)).all():
            faults.refuse_infinite(rows, {}, self.weights)
        if steps := self.dataset.steps:
            expected = steps[0].weight_sums[0], steps[-1].weight_sums[1]
            before = scan.groups.numbers(self.weights.design_total).sum()
            faults.require_same_weights((before, total), expected)
        elif replicates := self.dataset.design.replicates:
            check_scale(
                replicates, np.append(total, scan.replicate_sums(EVERY_ROW.one).sum(axis=0))
            )
