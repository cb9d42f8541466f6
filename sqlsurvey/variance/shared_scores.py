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

from sqlsurvey.core.groups import Groups
from sqlsurvey.core.scores import ClassTotals, Matrix, Scores

_CHEAP = 1e6
"""Scores that join to fewer cells than this are written out, which takes the fewest queries."""


@dataclass(frozen=True)
class SplitScores:
    """Several sets of scores, each as its own part plus multiples of the same shared scores."""

    own: Sequence[Scores]
    shared: Scores | None = None
    multiples: Sequence[Matrix] = ()
    """For each set, L: a matrix of its estimates by the shared scores."""


def split_shared(sets: Sequence[Scores], groups: Groups, units: float) -> SplitScores:
    """Split off what the estimates share, if that makes less work for the engine.

    `units` is how many units the last stage has, or infinity if they are rows.
    """
    shared_totals = dict.fromkeys(
        totals
        for scores in sets
        for totals, slopes in scores.slopes.items()
        if slopes.nnz > 2 * len(np.unique(slopes.indices))
    )
    if not shared_totals:
        return SplitScores(sets)

    def slopes_on(scores: Scores, totals: ClassTotals) -> Matrix:
        return scores.slopes.get(totals, Matrix((scores.size, len(totals.values))))

    multiples = [sparse.hstack([slopes_on(s, t) for t in shared_totals], "csr") for s in sets]
    used = np.unique(np.concatenate([matrix.indices for matrix in multiples]))
    shared = Scores.stack([Scores.of(totals) for totals in shared_totals]).take(used)
    own = [
        Scores(scores.size, {t: m for t, m in scores.slopes.items() if t not in shared_totals})
        for scores in sets
    ]
    split = SplitScores(own, shared, [matrix[:, used] for matrix in multiples])
    return split if _saves_work(split, sets, groups, units) else SplitScores(sets)


def _saves_work(split: SplitScores, sets: Sequence[Scores], groups: Groups, units: float) -> bool:
    assert split.shared
    written_out = sum(_cells_joined(scores, groups) for scores in sets)
    partners = max(np.diff(matrix.indptr).max() for matrix in split.multiples)
    work = 0.0
    for part in (*split.own, split.shared):
        cells = _cells_joined(part, groups)
        work += 2 * cells + partners * min(cells, units * part.size)
    return written_out > max(work, _CHEAP)


def _cells_joined(scores: Scores, groups: Groups) -> float:
    """About how many rows come from joining some scores' slopes to the cells."""
    by_grouping = {}
    for totals, slopes in scores.slopes.items():
        cells = groups.members(totals.grouping) @ groups.numbers("n_cells")
        by_grouping[totals.grouping] = cells[slopes.indices].sum()
    return float(sum(by_grouping.values()))
