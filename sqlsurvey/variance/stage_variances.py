"""The variance of the total of some scores, stage by stage, before any rule for singletons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints
from sqlsurvey.core.safeguards import unless_rounding
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.scores import Matrix, Scores
from sqlsurvey.core.weight_step import ResponseScores
from sqlsurvey.variance.first_stage_units import FirstStageUnits, UnitTotals, blocks
from sqlsurvey.variance.joint import read_pairs
from sqlsurvey.variance.pairwise import Pairwise
from sqlsurvey.variance.shared_scores import JoinSize, SplitScores, split_shared
from sqlsurvey.variance.stage_sums import STRATUM_COUNTS, Counts, StageSums
from sqlsurvey.variance.unit_scores import UnitScores


@dataclass(frozen=True)
class Scored:
    """The scores and valid rows of some estimates, from which their variance is found."""

    scores: Scores
    rows: Scores
    """The valid rows, as the scores of their count."""
    title: str = ""
    responses: Sequence[ResponseScores] = ()
    """Once the scores have been through the weighting steps, one for each step of nonresponse."""


@dataclass(frozen=True)
class StageVariance:
    """The stages' variance components and counts for some estimates."""

    scores: Scores
    components: Floats
    """Stages by estimates."""
    gross: Floats
    """The size of any sums of squares that were subtracted to get each variance."""
    counts: Counts
    unit_totals: UnitTotals | None
    unit_rows: Matrix | None
    """The valid rows of each estimate in each unit. Like `unit_totals`, it covers the units of
    `StageVariances.units`, and is None if there are none."""
    responses: Sequence[ResponseScores]


class StageVariances:
    """Has the engine sum the squares of scores, and adds the pairwise terms."""

    def __init__(self, scanner: Scanner, counts: Sequence[str], singleton_units: bool) -> None:
        """`counts` are from `STRATUM_COUNTS`. `singleton_units` keeps those units' z_hi."""
        self._session, self._design = session, design = scanner.session, scanner.design
        self._counts = {name: STRATUM_COUNTS[name] for name in counts}
        self.units: FirstStageUnits | None = None
        self.pairwise: Pairwise | None = None
        if (joint := scanner.dataset.joint) is not None:
            self.units = FirstStageUnits(session, design, singletons_only=False)
            self.pairwise = Pairwise(self.units, read_pairs(session, joint, self.units))
        elif singleton_units:
            self.units = FirstStageUnits(session, design, singletons_only=True)

    def variances(self, scan: Scan, batch: Sequence[Scored]) -> list[StageVariance]:
        """The variances of several sets of estimates of one size, side by side."""
        sums = StageSums(self._session, self._design, scan)
        split = split_shared(
            [one.scores for one in batch],
            JoinSize(scan.groups, self._design.stages[-1], every_pair=False),
        )
        # Where scores are written out, their valid rows are counted in the same query at no cost.
        counted = (
            _distinct(o.rows) if split.shared else (o.rows, np.arange(o.rows.size)) for o in batch
        )
        samples, places = zip(*counted, strict=True)
        beside = all(sample.size == batch[0].scores.size for sample in samples)
        titles, reused = [one.title for one in batch], split.shared is not None
        own = UnitScores(self._session, scan, split.own, samples * beside, titles, reused)
        found, counts = sums.squares(own, self._counts)
        counters = [(own, k) for k in own.sample_numbers]
        if not beside:
            counters = [(UnitScores(self._session, scan, (), [sample]), 1) for sample in samples]
            first = self._design.stages[0]
            counts = [sums.counts(table, first, self._counts) for table, _ in counters]
        net, gross = [one.net for one in found], [one.gross for one in found]
        shared = None
        if split.shared:
            shared = UnitScores(self._session, scan, [split.shared], reused=True)
            self._add_shared(sums, split, own, shared, net, gross)

        unit_totals: Sequence[UnitTotals | None] = [None] * len(batch)
        unit_rows: Sequence[Matrix | None] = [None] * len(batch)
        if self.units:
            tables = dict.fromkeys(
                [own, *(table for table, _ in counters), *filter(None, [shared])]
            )
            totals = {table: self.units.totals(table) for table in tables}
            unit_totals = [
                UnitTotals(
                    totals[own][f"z_hi_{j}"], split.multiples[j - 1], totals[shared]["z_hi_1"]
                )
                if shared
                else UnitTotals(totals[own][f"z_hi_{j}"])
                for j in own.score_numbers
            ]
            unit_rows = [
                totals[table][f"n_valid_{k}"][place]
                for (table, k), place in zip(counters, places, strict=True)
            ]
        for table in filter(None, (own, shared)):
            table.release()
        return [
            StageVariance(
                one.scores,
                self._with_pairwise(unless_rounding(net[n], gross[n]), unit_totals[n]),
                gross[n].sum(axis=0),
                {name: values[places[n]] for name, values in counts[n].items()},
                unit_totals[n],
                unit_rows[n],
                one.responses,
            )
            for n, one in enumerate(batch)
        ]

    def covariances(self, scan: Scan, batch: Sequence[Scores]) -> list[list[Floats]]:
        """For each of several sets of one size, and each stage: every two estimates' covariance."""
        join_size = JoinSize(scan.groups, self._design.stages[-1], every_pair=True)
        splits = [split_shared([scores], join_size) for scores in batch]
        whole = [scores for scores, split in zip(batch, splits, strict=True) if not split.shared]
        side_by_side = iter(self._products(scan, whole) if whole else ())
        found = []
        for split in splits:
            if not split.shared:
                found.append(next(side_by_side))
                continue
            multiples = sparse.hstack(
                [sparse.eye_array(split.own[0].size), *split.multiples], "csr"
            )
            found += self._products(scan, [Scores.stack([*split.own, split.shared])], multiples)
        return found

    def _products(
        self, scan: Scan, batch: Sequence[Scores], multiples: Matrix | None = None
    ) -> list[list[Floats]]:
        """The covariances of some sets of scores, or of the sums of them that `multiples` gives."""

        def combined(matrix: Matrix) -> Matrix:
            return matrix if multiples is None else multiples @ matrix

        table = UnitScores(self._session, scan, batch, reused=True)
        products = StageSums(self._session, self._design, scan).products(table, table)
        found = [[combined(combined(s.net).T).toarray() for s in stages] for stages in products]
        if self.pairwise and self.units:
            totals = self.units.totals(table)
            for j, stages in enumerate(found, 1):
                stages[0] = self.pairwise.products(combined(totals[f"z_hi_{j}"]).toarray())
        table.release()
        return found

    @staticmethod
    def _add_shared(
        sums: StageSums,
        split: SplitScores,
        own: UnitScores,
        shared: UnitScores,
        net: list[Floats],
        gross: list[Floats],
    ) -> None:
        """Add to each own variance 2·L·V(shared, own) + L·V(shared)·Lᵀ."""
        taken: Matrix = sum(abs(multiples) for multiples in split.multiples)
        crossed = sums.products(own, shared, taken)
        [among] = sums.products(shared, shared, taken.T @ taken)
        for n, multiples in enumerate(split.multiples):
            gross[n] += np.abs(net[n])
            for stage, (cross, inner) in enumerate(zip(crossed[n], among, strict=True)):
                sizes = abs(multiples)
                net[n][stage] += (multiples * (2 * cross.net + multiples @ inner.net)).sum(axis=1)
                gross[n][stage] += (sizes * (2 * cross.gross + sizes @ inner.gross)).sum(axis=1)

    def _with_pairwise(self, components: Floats, totals: UnitTotals | None) -> Floats:
        if self.pairwise and self.units and totals:
            for block in blocks(components.shape[1], self.units.count):
                components[0, block] = self.pairwise.squares(totals.array(estimates=block))
        return components


def _distinct(rows: Scores) -> tuple[Scores, Ints]:
    """The valid rows of estimates that share them, as a proportion's levels do, taken once.

    Also gives each estimate's position among the distinct sets of rows.
    """
    if len(rows.slopes) == 1:
        [matrix] = rows.slopes.values()
        if (np.diff(matrix.indptr) == 1).all():
            _, first, places = np.unique(matrix.indices, return_index=True, return_inverse=True)
            if len(first) < rows.size:
                return rows.take(first), places
    return rows, np.arange(rows.size)
