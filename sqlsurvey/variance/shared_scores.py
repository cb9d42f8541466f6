"""Keep a part that many estimates' scores share from being computed once for each.

Every level of a proportion takes a multiple of its domain's weight, and after calibration every
domain takes a multiple of each control. Written out, those scores cost estimates × cells. So a
score is split as z = own + L·shared, and its variance is put together as

    V(own) + 2·L·V(shared, own) + L·V(shared)·Lᵀ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sqlsurvey.basics.arrays import sorted_once
from sqlsurvey.core.groups import Groups
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores
from sqlsurvey.core.stages import Strata

_CHEAP = 1e6
"""Scores that join to fewer cells than this are written out, which takes the fewest queries."""
_PER_SLOPE = 30
"""Making a slope in Python and handing it over costs about as much as joining so many rows."""


@dataclass(frozen=True)
class SplitScores:
    """Several sets of scores, each as its own part plus multiples of the same shared scores."""

    own: Sequence[Scores]
    shared: Scores | None = None
    multiples: Sequence[Matrix] = ()
    """For each set, L: a matrix of its estimates by the shared scores."""


@dataclass(frozen=True)
class JoinSize:
    """Estimates how many rows the engine's joins would give."""

    groups: Groups
    last_stage: Strata
    every_pair: bool
    """True if all the covariances are wanted, and not only the variances."""

    def cells(self, scores: Scores, per_slope: float = 0) -> float:
        """The rows from joining some scores' slopes to the cells, plus a charge for each slope."""
        by_grouping = {totals.grouping: slopes for totals, slopes in scores.slopes.items()}
        cells = self.groups.numbers("n_cells") + per_slope
        members = self.groups.members
        return float(sum((members(g) @ cells)[m.indices].sum() for g, m in by_grouping.items()))

    def most_pairs(self, sets: Sequence[Scores]) -> float:
        """A bound on the work of pairing each set's scores, which is quick to find."""
        cells = self.groups.numbers("n_cells").sum() + _PER_SLOPE * self.groups.count
        return float(
            sum(scores.size * (scores.size + len(scores.slopes)) for scores in sets) * cells
        )

    def pairs(self, ours: Scores, theirs: Scores, partners: float = np.inf) -> float:
        """The rows from pairing scores in each unit and stratum, each with at most `partners`."""
        strata, cells = self.last_stage, self.groups.numbers("n_cells").sum()
        found = 0.0
        for count in (cells if strata.stage.element_sampling else strata.units, strata.count):
            a, b = (min(self.cells(scores), count * scores.size) for scores in (ours, theirs))
            found += a * min(b / count, partners)
        return found


def split_shared(sets: Sequence[Scores], size: JoinSize) -> SplitScores:
    """Split off the scores that the estimates share, if that makes less work for the engine."""
    if not size.every_pair and all(size.cells(s, _PER_SLOPE) < _CHEAP / 10 for s in sets):
        return SplitScores(sets)
    if size.every_pair and size.most_pairs(sets) < _CHEAP:
        return SplitScores(sets)
    shared_totals = dict.fromkeys(
        totals
        for scores in sets
        for totals, slopes in scores.slopes.items()
        if slopes.nnz > 2 * len(sorted_once(slopes.indices))
    )
    if not shared_totals:
        return SplitScores(sets)

    def slopes_on(scores: Scores, totals: ClassTotals) -> Matrix:
        return scores.slopes.get(totals, Matrix((scores.size, len(totals.values))))

    multiples = [sparse.hstack([slopes_on(s, t) for t in shared_totals], "csr") for s in sets]
    used = sorted_once(np.concatenate([matrix.indices for matrix in multiples]))
    shared = Scores.stack([Scores.of(totals) for totals in shared_totals]).take(used)
    own = [
        Scores(scores.size, {t: m for t, m in scores.slopes.items() if t not in shared_totals})
        for scores in sets
    ]
    split = SplitScores(own, shared, [matrix[:, used] for matrix in multiples])
    return split if _saves_work(split, sets, size) else SplitScores(sets)


def _saves_work(split: SplitScores, sets: Sequence[Scores], size: JoinSize) -> bool:
    assert split.shared
    written_out = sum(size.cells(scores, _PER_SLOPE) for scores in sets)
    parts = [*split.own, split.shared]
    work = sum(2 * size.cells(part, _PER_SLOPE) for part in parts)
    if size.every_pair:
        written_out += sum(size.pairs(scores, scores) for scores in sets)
        work += sum(size.pairs(a, b) for a in parts for b in parts)
    else:
        partners = max(np.diff(matrix.indptr).max() for matrix in split.multiples)
        work += sum(size.pairs(part, split.shared, partners) for part in parts)
    return written_out > max(work, _CHEAP)
