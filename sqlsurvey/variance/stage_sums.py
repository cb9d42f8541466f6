"""The sums of squares and products of z_hi that the engine takes, one query for each stage."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, floats, ints
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scores import Matrix, diagonal
from sqlsurvey.core.stages import DesignCounts, Strata
from sqlsurvey.engines.base import Session
from sqlsurvey.variance.unit_scores import Gradient, UnitScores

Counts = dict[str, Floats]
"""For each estimate, counts at one stage: the `units` that hold its valid rows, and those of them
that were `uncertain`. Then whichever of `STRATUM_COUNTS` were asked for, over those units' strata.
With `singletons` come the `lone` units: those that were their stratum's only uncertain one."""
STRATUM_COUNTS = {
    "strata": "1",
    "singletons": "CAST(singleton AS INTEGER)",
    "sampled_units": "n_h",
    "weighted_units": "n_weighted",
}


@dataclass(frozen=True)
class Sums:
    """Variances, as stages by estimates."""

    net: Floats
    gross: Floats
    """The size of any sums that were subtracted to get them, which shows the digits lost."""


@dataclass(frozen=True)
class Products:
    """One stage's covariances of some estimates with others."""

    net: Matrix
    gross: Matrix


class StageSums:
    """Sums over the strata, on the cells of one scan. A pairwise first stage is left at 0."""

    def __init__(self, session: Session, design: DesignCounts, scan: Scan) -> None:
        self._session = session
        self._stages = design.stages
        self._scan = scan

    def squares(
        self, table: UnitScores, counts: Mapping[str, str]
    ) -> tuple[list[Sums], list[Counts]]:
        """The variances of each of a table's scores, and the counts for each of its samples."""
        stages = self._stages
        fetched = [self._fetch_squares(table, strata, counts) for strata in stages]

        def column(stage: int, name: str) -> Floats:
            return _by_estimate(fetched[stage], name, table.size)

        sums = []
        for j, gradient in zip(table.score_numbers, table.gradients, strict=True):
            net = np.array([column(stage, f"variance_{j}") for stage in range(len(stages))])
            gross = np.zeros_like(net)
            if stages[0].stage.is_pairwise:
                net[0] = 0
            if stages[-1].stage.element_sampling and gradient:
                within, gross[-1] = self._within_squares(table, gradient)
                net[-1] += within
            sums.append(Sums(net, gross))
        return sums, _counts(table, stages[0], fetched[0], counts)

    def counts(self, table: UnitScores, strata: Strata, counts: Mapping[str, str]) -> Counts:
        """The counts at any stage, for a table that has one sample and no scores."""
        return _counts(table, strata, self._fetch_squares(table, strata, counts), counts)[0]

    def products(
        self, ours: UnitScores, theirs: UnitScores, wanted: Matrix | None = None
    ) -> list[list[Products]]:
        """For each set of scores in `ours` and each stage, the covariances with those in `theirs`.

        `theirs` has one set for all of `ours`, or one for each. `wanted` has an entry for each
        pair of estimates that is needed. The default is every pair.
        """
        shape, pairs = (ours.size, theirs.size), None
        if wanted is not None and wanted.nnz < ours.size * theirs.size / 2:
            rows, columns = (pa.array(numbers, pa.int32()) for numbers in wanted.nonzero())
            pairs = self._session.put("pairs", pa.table({"estimate": rows, "other": columns}))
        found: list[list[Products]] = [[] for _ in ours.gradients]
        for strata in self._stages:
            table = self._fetch_products(ours, theirs, strata, pairs)
            for j, gradient in enumerate(ours.gradients, 1):
                net, gross = Matrix(shape), Matrix(shape)
                if table:
                    places = ints(table["estimate"]), ints(table["other"])
                    net = Matrix((floats(table[f"covariance_{j}"]), places), shape)
                    gross = Matrix((floats(table[f"gross_{j}"]), places), shape)
                other = theirs.gradients[min(j, len(theirs.gradients)) - 1]
                if strata.stage.element_sampling and gradient and other:
                    within = self._within_products(gradient, other)
                    net, gross = net + within.net, gross + within.gross
                found[j - 1].append(Products(net, gross))
        return found

    def _fetch_squares(
        self, table: UnitScores, strata: Strata, counts: Mapping[str, str]
    ) -> pa.Table | None:
        if table.is_empty:
            return None
        stage = strata.stage
        # Cells of rows differ in size, so several in one stratum count unequally.
        unequal = stage.is_unequal or (stage.element_sampling and not table.one_group_each)
        return self._session.numbers(
            "variance/weighted_squares" if unequal else "variance/squares",
            steps={"unit_scores": table.step(stage, strata is self._stages[-1])},
            stage=stage,
            strata=strata.table,
            scores=table.score_numbers,
            samples=sorted(set(table.sample_numbers)) if table.counts_at(stage) else (),
            counts=counts,
        )

    def _fetch_products(
        self, ours: UnitScores, theirs: UnitScores, strata: Strata, pairs: str | None
    ) -> pa.Table | None:
        stage, is_last = strata.stage, strata is self._stages[-1]
        if stage.is_pairwise or ours.is_empty or theirs.is_empty:
            return None
        cell = ["group_id", *["probability"] * stage.is_unequal] * stage.element_sampling
        return self._session.numbers(
            "variance/products",
            steps={
                "unit_scores": ours.step(stage, is_last),
                "other_scores": theirs.step(stage, is_last),
            },
            stage=stage,
            strata=strata.table,
            unit_keys=stage.unit_keys + cell,
            scores={j: min(j, len(theirs.gradients)) for j in ours.score_numbers},
            others=theirs.score_numbers,
            pairs=pairs,
        )

    @cached_property
    def _within(self) -> tuple[dict[tuple[str, str], Floats], dict[str, Floats]]:
        """The variation within cells of rows. The other queries give that between the cells.

        Gives each group's sums of products within its cells for each pair of columns, and the
        root of each column's gross sum of squares.
        """
        scan, last = self._scan, self._stages[-1]
        table = self._session.numbers(
            "variance/within_cells", scan=scan, stage=last.stage, strata=last.table
        )

        def by_group(name: str) -> Floats:
            values = np.zeros(scan.groups.count)
            values[ints(table["group_id"])] = floats(table[name])
            return np.where(np.isfinite(values), values, 0)

        products, roots = {}, {}
        for (a, b), name in scan.columns.products.items():
            products[a, b] = products[b, a] = by_group(f"within_{name}")
            if a == b:
                roots[a] = np.sqrt(np.abs(by_group(f"gross_{a}")))
        return products, roots

    def _within_squares(self, table: UnitScores, gradient: Gradient) -> tuple[Floats, Floats]:
        (products, roots), groups = self._within, table.groups
        slopes = {name: table.at_places(matrix) for name, matrix in gradient.items()}
        net = np.zeros(len(groups))
        for a, b in product(slopes, repeat=2):
            # The scan has the products of only those columns that meet in a score.
            if (both := slopes[a] * slopes[b]).any():
                net += both * products[a, b][groups]
        gross = sum(np.abs(slope) * roots[name][groups] for name, slope in slopes.items())
        sums = [np.bincount(table.estimates, part, table.size) for part in (net, np.square(gross))]
        return sums[0].astype(float), sums[1].astype(float)

    def _within_products(self, ours: Gradient, theirs: Gradient) -> Products:
        products, _ = self._within
        # With the columns side by side, one product of matrices covers every pair of them.
        middle = sparse.block_array(
            [[diagonal(products[a, b]) for b in theirs] for a in ours], format="csr"
        )
        left, right = (sparse.hstack(list(side.values()), "csr") for side in (ours, theirs))
        gross = self._gross_roots(ours) @ self._gross_roots(theirs).T
        return Products(Matrix(left @ middle @ right.T), Matrix(gross))

    def _gross_roots(self, gradient: Gradient) -> Matrix:
        _, roots = self._within
        return sum(abs(slopes) @ diagonal(roots[name]) for name, slopes in gradient.items())


def _counts(
    table: UnitScores, strata: Strata, fetched: pa.Table | None, asked: Mapping[str, str]
) -> list[Counts]:
    columns = {name: name for name in ("units", *asked, *["lone"] * ("singletons" in asked))}
    columns["uncertain"] = "uncertain" if strata.stage.size else "units"
    return [
        {name: _by_estimate(fetched, f"{c}_{k}", table.size) for name, c in columns.items()}
        for k in table.sample_numbers
    ]


def _by_estimate(fetched: pa.Table | None, name: str, size: int) -> Floats:
    values = np.zeros(size)
    if fetched:
        values[ints(fetched["estimate"])] = floats(fetched[name])
    return values
