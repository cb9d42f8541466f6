"""Run the scans that reduce the rows to cells, and bring each group's totals to Python."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TypeVar

import numpy as np

from sqlsurvey.basics.arrays import Floats, distinct, floats, ints
from sqlsurvey.core import faults
from sqlsurvey.core.cells import CellQuery
from sqlsurvey.core.changed_data import require_same_weights
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.core.design_checks import count_design
from sqlsurvey.core.groups import KEPT, Grouping, Groups, Key, Levels, key_aliases
from sqlsurvey.core.products import MANY_PRODUCTS, is_product, product_sums
from sqlsurvey.core.replicates import check_columns, check_scale
from sqlsurvey.core.scan import GroupKeys, Request, Scan, are_numbers_or_text
from sqlsurvey.core.stages import DesignCounts, ids_of, read_design, stages_of
from sqlsurvey.core.streamed_products import Classes
from sqlsurvey.core.term_sql import (
    Joined,
    JoinedTable,
    KeyTable,
    RowSource,
    Showing,
    TermWriter,
    showing_nan,
)
from sqlsurvey.core.terms import EVERY_ROW, Term, Writer, columns_in
from sqlsurvey.core.weights import Weights
from sqlsurvey.core.whole_sample import require_whole_sample
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import NUMERIC, Reader
from sqlsurvey.engines.base import Session

MOST_TERMS = 100
"""How many terms share a scan. More would save little, and make cells too wide to spill."""
MOST_TERMS_WITHOUT_SCORES = 400
MOST_REPLICATE_SUMS = 450
"""Up to so many sums under given replicates are taken in the cells, and more as a product."""
_MOST_PATTERNS = 8
"""The same limit for terms that count rows, each of which may double the number of cells."""

Found = TypeVar("Found")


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
        self._needs_units = not dataset.generated_replicates or bool(self.weights.on_cells)
        self.element_sampling = not dataset.replicates and self.stages[-1].element_sampling
        """True if the variance comes from a last stage whose units are rows."""
        self.reader = Reader(
            session,
            dataset.relation,
            [*dataset.numbers(), *where, *columns],
            [*dataset.keys(), *(one for step in dataset.steps for one in step.ids), *categories],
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
        self._has_every_replicate = False
        self._source = self.reader.version and (dataset.relation, self.reader.version)
        self._design = dataset.design_memory.recall(session, self._source)
        if self._design and dataset.generated_replicates:
            dataset.generated_replicates.require_same(self._design)

    @property
    def design(self) -> DesignCounts:
        """The strata and units. They come with the first scan, or else take one of their own."""
        if self._design is None:
            rows = Rows(self.reader)
            read_design(rows, self.stages)
            rows.name(self.weights.design, self.reader.number(self.dataset.numbers()[0]))
            writer = TermWriter(rows, self.weights, frozenset())
            context = CellQuery(writer, self.stages, Request(by_unit=True), []).context(False)
            self._design = self._count_design(
                rows, self.session.stage("core/scan/cells", **context)
            )
        return self._design

    def rows(self, keep_nan: bool = False) -> Rows:
        """The start of a query over the rows, with the design's columns, `weight` and `kept`."""
        rows = Rows(self.reader, self.where)
        read_design(rows, self.stages)
        self.weights.read(rows, lambda: self.design, keep_nan)
        return rows

    def weight_batches(self) -> list[tuple[int, ...]]:
        """The replicates, in batches that fit in the engine's tables as columns."""
        every = self.weights.every_replicate
        size = self.session.most_replicate_columns or len(every) or 1
        return [every[start : start + size] for start in range(0, len(every) or 1, size)]

    def rows_with_replicates(self, replicates: Sequence[int]) -> Rows:
        """`rows` with a column for each of some replicates, for work that is no sum of products."""
        rows, weights = self.rows(), self.weights
        if weights.are_as_given:
            weights.read_given(rows, replicates)
        elif replicates:
            writer, columns = TermWriter(rows, weights, frozenset()), {}
            lookups = writer.look_up(replicates, weights.read_replicates(rows, replicates))
            for lookups.column, number in enumerate(replicates):
                columns[weights.replicates[number]] = writer.sql(weights.replicated.weight)
            writer.finish(self)
            rows.then("replicated", "core/scan/intermediates", columns=columns)
        return rows

    def scans(self, requests: Sequence[Request]) -> list[Scan]:
        """A scan that answers each request: an earlier one if it can, or as few new as will do."""
        parts = [_products_apart(request) for request in requests]
        found = {request: self.earlier_scan(request) for request, _ in parts}
        new = []
        for batch in _batches([request for request, scan in found.items() if scan is None]):
            request = self._completed(Request.merged(batch))
            new.append(self._quickest(partial(self._scan, request)))
            found |= dict.fromkeys(batch, new[-1])
        scans = [scan for request, _ in parts if (scan := found[request])]
        # An iteration makes many scans of terms without scores, and later ones need only the keys.
        spent: list[Scan] = []
        for scan in new:
            asked = scan.request
            is_new = asked.terms or asked.by_unit or not self.earlier_scan(Request(keys=asked.keys))
            (self._scans if is_new else spent).append(scan)
        sums = self._matrix_sums(new, [(s, t) for s, (_, t) in zip(scans, parts, strict=True)])
        for scan in new:
            if scan.request.terms:
                self._check_weights(scan)
        for scan in spent:
            self.session.drop(scan.cells_table)
        return [replace(s, matrix_sums=m) if m else s for s, m in zip(scans, sums, strict=True)]

    def earlier_scan(self, request: Request) -> Scan | None:
        """A scan that has been taken, and holds all that a request asks."""
        for scan in self._scans:
            columns = scan.columns
            if (
                scan.request.finished == request.finished
                and scan.request.by_unit >= request.by_unit
                and all(key in scan.groups.keys for key in request.keys)
                and scan.scored.issuperset(request.terms)
                and all(term in columns.totals for term in request.without_scores)
                and not (
                    self.element_sampling
                    and columns.pairs(request.together) - columns.products.keys()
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

    def _completed(self, request: Request) -> Request:
        """A request plus the keys and terms that the subpopulation and weighting steps need."""
        keys: list[Key] = [*[KEPT] * bool(self.where), *request.keys]
        terms, without_scores, together = request.terms, request.without_scores, request.together
        if terms and self.weights.replicates:
            terms = (*terms, EVERY_ROW.one)
        elif terms and not request.finished:
            for step in reversed(self.dataset.steps):
                keys += step.keys
                without_scores += tuple(moment for term in terms for moment in step.moments(term))
                terms += step.controls
                together = tuple(met + step.controls for met in together)
        by_unit = request.by_unit or (bool(terms) and self._needs_units)
        return Request(
            terms, without_scores, tuple(dict.fromkeys(keys)), together, request.finished, by_unit
        )

    def _quickest(self, scan: Callable[[bool], Found]) -> Found:
        """Scan with NaN left in, which is quicker. If a total is NaN, scan with NaN as NULL."""
        if not self.dataset.holds_nan.is_set():
            try:
                return scan(True)
            except faults.NotFiniteError:
                self.dataset.holds_nan.set()
        return scan(False)

    def _scan(self, request: Request, keep_nan: bool) -> Scan:
        keeping_nan, showing = showing_nan(request.every_term * keep_nan, self._free_of_nan)
        scan = self._run(self._build(request, keep_nan, keeping_nan), keep_nan)
        self._free_of_nan = showing
        self.levels |= scan.groups.described()
        return scan

    def _build(self, request: Request, keep_nan: bool, keeping_nan: frozenset[Column]) -> CellQuery:
        writer = TermWriter(self.rows(keep_nan), self.weights, keeping_nan)
        query = CellQuery(writer, self.stages, request, request.every_term)
        if self.element_sampling:
            query.add_products()
        counts = sum(term.value == 1 for term in set(request.terms))
        sums = (len(set(request.terms)) - counts + 1) * len(self.weights.replicates)
        is_narrow = sums <= MOST_REPLICATE_SUMS and counts <= _MOST_PATTERNS
        if request.terms and self.weights.are_as_given and is_narrow:
            query.add_replicates(keep_nan)
        writer.finish(self)
        return query

    def _run(self, query: CellQuery, keep_nan: bool) -> Scan:
        request, rows = query.request, query.writer.rows
        cells = self.session.stage("core/scan/cells", **query.context(keep_nan))
        if request.by_unit and not self._design:
            self._design = self._count_design(rows, cells)
        scan = Scan(request, query.columns, cells, *self._group_totals(query, cells))
        design = (
            self.design if request.terms else None
        )  # The design's checks come before any other.
        if query.patterns:
            scan.replicates.update(self._replicate_sums(scan, query))
        elif design and (factors := self.weights.on_cells):
            scan.replicates.update(factors.sums(self.session, scan, design))
        totals = map(scan.groups.numbers, set(query.columns.totals.values()))
        sums = np.column_stack([*totals, *scan.replicates.values()])
        self._require_finite([(scan, sums)], query.writer.inputs, keep_nan)
        return scan

    def _require_finite(
        self, found: Iterable[tuple[Scan, Floats]], columns: Iterable[Column], keep_nan: bool
    ) -> None:
        # Outside the subpopulation a sum may be infinite, but NaN may hide a missing value.
        if not all(np.isfinite(x if keep_nan else x[scan.groups.kept]).all() for scan, x in found):
            if not keep_nan:
                faults.refuse_infinite(self.rows(), columns, self.weights)
            raise faults.NotFiniteError(faults.TOO_LARGE)

    def _matrix_sums(
        self, new: Sequence[Scan], asked: Sequence[tuple[Scan, Sequence[Term]]]
    ) -> list[dict[Term, Floats]]:
        """Total the terms that were `asked`, and the new scans' own under the replicates.

        All the scans share one pass, in which each row's replicate weights are worked out once.
        """
        weights, every = self.weights, self.weights.every_replicate
        replicated = {
            (scan, term): replace(term, weight=weights.replicated.weight, replicates=every)
            for scan in new
            if every and not scan.replicates
            for term in scan.request.terms
        }
        wanted = [(scan, term) for (scan, _), term in replicated.items()]
        if replicated:
            lacking = wanted[0][0], Term(1, EVERY_ROW, weights.lacks_replicate, replicates=every)
            wanted += [lacking] * (not self._has_every_replicate)
        passes: dict[tuple[int, ...], dict[tuple[Scan, Term], None]] = defaultdict(dict)
        for scan, term in (*wanted, *((scan, term) for scan, terms in asked for term in terms)):
            passes[term.replicates][scan, term] = None
        if self.session.is_local and () in passes and len(passes) > 1:
            full_sample = passes.pop(())
            next(iter(passes.values())).update(full_sample)
        sums: dict[tuple[Scan, Term], Floats] = {}
        for pairs in passes.values():
            sums |= zip(pairs, self._quickest(partial(self._products, list(pairs))), strict=True)
        if replicated and not self._has_every_replicate:
            if sums[lacking].any():
                faults.refuse_missing_replicates(self.rows(), weights)
            self._has_every_replicate = True
        for (scan, term), under_replicates in replicated.items():
            scan.replicates[term] = sums[scan, under_replicates]
        return [{term: sums[scan, term] for term in terms} for scan, terms in asked]

    def _products(self, wanted: Sequence[tuple[Scan, Term]], keep_nan: bool) -> list[Floats]:
        terms = [term for _, term in wanted]
        keeping_nan, showing = showing_nan(terms * keep_nan, self._free_of_nan)
        classes = {scan: _GroupNumbers(scan).classes for scan, _ in wanted}
        sums = product_sums(self, self.rows(), [(classes[s], t) for s, t in wanted], keeping_nan)
        columns = (column for term in terms for column in columns_in(term))
        numeric = (column for column in columns if self.reader.value(column).kind in NUMERIC)
        scans = (scan for scan, _ in wanted)
        self._require_finite(zip(scans, sums, strict=True), numeric, keep_nan)
        self._free_of_nan = showing
        return sums

    def _group_totals(self, query: CellQuery, cells: str) -> tuple[Groups, GroupKeys]:
        """Add up the cells of each group, and bring the totals to Python."""
        rows, keys, columns = query.writer.rows, query.keys, query.columns
        ranked = {names.value: names.both for key, names in keys.items() if key != KEPT}
        # With `kept` last, the sort that numbers the groups also ranks the first key.
        aliases = [*dict.fromkeys(chain(*ranked.values())), *[KEPT] * (KEPT in keys)]
        grouping = {
            "cells": cells,
            "ids": ids_of(self.stages) * query.request.by_unit,
            "keys": aliases,
        }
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
        if self.dataset.generated_replicates:
            self.dataset.generated_replicates.require_same(counts)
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

    def _replicate_sums(self, scan: Scan, query: CellQuery) -> dict[Term, Floats]:
        """For each term, a matrix of groups by replicates."""
        table = self.session.fetch(
            "core/scan/replicates",
            cells=scan.cells_table,
            groups=scan.group_keys.table,
            keys=scan.groups.aliases,
        )
        incomplete = floats(table["n_rows"]) - floats(table["complete_rows"])
        if np.any(floats(table["positive"]) * incomplete):
            faults.refuse_missing_replicates(self.rows(), self.weights)
        replicates, groups = self.weights.replicates, ints(table["group_id"])

        def by_group(name: str, pattern: str | None = None) -> Floats:
            counted = floats(table[pattern]) if pattern else 1
            sums = (floats(table[f"{replicate}_{name}"]) * counted for replicate in replicates)
            return np.column_stack([np.bincount(groups, s, scan.groups.count) for s in sums])

        found = {term: by_group(column) for term, column in query.replicated.items()}
        return found | {term: by_group("weight", key) for term, key in query.patterns.items()}

    def _check_weights(self, scan: Scan) -> None:
        total = scan.sums(EVERY_ROW.one).sum()
        if not np.isfinite(scan.replicates.get(EVERY_ROW.one, 0)).all():
            faults.refuse_infinite(self.rows(), (), self.weights)
        if steps := self.dataset.steps:
            expected = steps[0].weight_sums[0], steps[-1].weight_sums[1]
            before = scan.groups.numbers(self.weights.design_total).sum()
            require_same_weights((before, total), expected)
        elif replicates := self.dataset.design.replicates:
            check_scale(
                replicates, np.append(total, scan.replicate_sums(EVERY_ROW.one).sum(axis=0))
            )


@dataclass(frozen=True)
class _GroupNumbers:
    """The number of each row's group in a scan, as a table to join."""

    scan: Scan
    names = ("group",)

    @property
    def classes(self) -> Classes:
        groups = self.scan.groups
        return Classes(Joined(self, "group") if groups.keys else 0, groups.count)

    def join(self, writer: Writer, source: RowSource, aliases: Mapping[str, str]) -> None:
        groups, alias = self.scan.groups, aliases["group"]
        keys = dict(zip(key_aliases(writer.rows, [*groups.keys]), groups.aliases, strict=True))
        table = self.scan.group_keys.table
        writer.rows.then(
            f"with_{alias}", "core/products/group_numbers", groups=table, keys=keys, alias=alias
        )


def _products_apart(request: Request) -> tuple[Request, tuple[Term, ...]]:
    """Split off the terms without scores that are better summed as a matrix product."""
    is_wide = sum(is_product(term.value) for term in request.without_scores) > MANY_PRODUCTS
    apart = dict.fromkeys(
        t for t in request.without_scores if t.replicates or (is_wide and t.value != 1)
    )
    if not apart:
        return request, ()
    without_scores = dict.fromkeys(
        term.valid.one if term in apart else term for term in request.without_scores
    )
    return replace(request, without_scores=tuple(without_scores)), tuple(apart)


def _batches(requests: Iterable[Request]) -> list[list[Request]]:
    """Requests that can share a scan. Different keys would multiply each other's cells."""
    batches: dict[object, list[list[Request]]] = defaultdict(list)
    for request in requests:
        alike = batches[frozenset(request.keys), request.finished]
        joined = [*alike[-1], request] if alike else []
        terms, without_scores = (
            {t for r in joined for t in r.terms},
            sum(len(r.without_scores) for r in joined),
        )
        if not joined or len(terms) > MOST_TERMS or without_scores > MOST_TERMS_WITHOUT_SCORES:
            alike.append([])
        alike[-1].append(request)
    return [batch for alike in batches.values() for batch in alike]
