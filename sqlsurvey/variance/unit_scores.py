"""Hand slopes to the engine, which multiplies them into each unit's totals to get z_hi."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, sorted_once
from sqlsurvey.core.groups import Groups
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.scores import Matrix, Scores, rows_of
from sqlsurvey.core.stages import StageColumns
from sqlsurvey.core.terms import Term
from sqlsurvey.engines.base import Session
from sqlsurvey.engines.templates import added, comment

Name = TypeVar("Name", bound=Hashable)
Gradient = dict[str, Matrix]
"""For each of the cells' columns, a matrix of slopes: estimates by groups."""


def slopes_by_group(
    scores: Scores, groups: Groups, name: Callable[[Term], Name]
) -> dict[Name, Matrix]:
    """Scores as matrices of estimates by groups. Terms with the same `name` are added together."""
    found: dict[Name, Matrix] = {}
    for totals, slopes in scores.slopes.items():
        key, matrix = name(totals.term), groups.spread(slopes, totals.grouping)
        found[key] = found[key] + matrix if key in found else matrix
    return {key: matrix for key, matrix in found.items() if matrix.nnz}


def places_of(matrix: Matrix) -> Ints:
    """Where a matrix's entries are, counting along its rows."""
    return np.asarray(rows_of(matrix) * matrix.shape[1] + matrix.indices)


def all_places(matrices: Sequence[Matrix]) -> Ints:
    """Where any of some matrices of one shape has an entry, in order."""
    return sorted_once(np.concatenate([np.zeros(0, np.int64), *map(places_of, matrices)]))


@dataclass(frozen=True)
class _Column:
    name: str
    sql: str
    comment: str


class UnitScores:
    """Several sets of scores of the same size, side by side in one query.

    Their columns are `z_hi_1`, `z_hi_2` and so on. Beside them, `n_valid_1`… count a unit's valid
    rows for each of `samples`.
    """

    def __init__(
        self,
        session: Session,
        scan: Scan,
        scores: Sequence[Scores] = (),
        samples: Sequence[Scores] = (),
        titles: Sequence[str] = (),
        reused: bool = False,
    ) -> None:
        """`titles` name the scores in comments. If `reused`, each stage's z_hi are kept."""
        self.size = [*scores, *samples][0].size
        totals, counts = scan.columns.totals, scan.columns.counts
        self.gradients = [slopes_by_group(s, scan.groups, totals.__getitem__) for s in scores]
        counted = [slopes_by_group(s, scan.groups, lambda t: counts[t.valid]) for s in samples]
        self._session, self._scan = session, scan
        self._kept: dict[int, str] | None = {} if reused else None
        self._places = all_places([m for one in (*self.gradients, *counted) for m in one.values()])
        estimates, groups = np.divmod(self._places, max(scan.groups.count, 1))
        self.estimates, self.groups = estimates, groups
        """The pairs of an estimate and a group that have any slope."""
        self.is_empty = not len(estimates)
        self.one_group_each = bool((np.diff(estimates) > 0).all())
        """True if no estimate takes in several groups, so that a cell is a unit's whole total."""
        self._table = scan.group_keys.of(groups) | {"estimate": pa.array(estimates, pa.int32())}

        self.columns = [
            _Column(
                f"z_hi_{j}",
                added([self._product(f"slope_{j}_on_{c}", m, c) for c, m in gradient.items()]),
                f"z_hi for {comment(titles[j - 1] if titles else 'a part of the scores')}",
            )
            for j, gradient in enumerate(self.gradients, 1)
        ]
        self.score_numbers = range(1, len(scores) + 1)
        counting = [self._count(k, slopes) for k, slopes in enumerate(counted, 1)]
        self.sample_numbers = [counting.index(sql) + 1 for sql in counting]
        """Which `n_valid` each of the samples has. Those that are the same share one."""
        for k in sorted(set(self.sample_numbers)):
            self.columns.append(_Column(f"n_valid_{k}", counting[k - 1], "how many rows are valid"))
        self._slopes = "" if self.is_empty else session.put("slopes", pa.table(self._table))

    def step(self, stage: StageColumns, is_last: bool) -> str:
        """The SQL for one stage's units."""
        add_cells = not (stage.element_sampling or (is_last and self.one_group_each))
        needed = self.columns if self.counts_at(stage) else self.columns[: len(self.gradients)]
        context = {"scan": self._scan, "slopes": self._slopes, "stage": stage, "columns": needed}
        if self._kept is None or not add_cells:
            return self._session.render("variance/unit_scores", add_cells=add_cells, **context)
        if stage.number not in self._kept:
            self._kept[stage.number] = self._session.stage(
                "variance/unit_scores", add_cells=True, **context
            )
        return f"SELECT * FROM {self._kept[stage.number]}"

    def counts_at(self, stage: StageColumns) -> bool:
        """Beside scores, the valid rows are counted only at the first stage."""
        return stage.number == 1 or not self.gradients

    def at_places(self, matrix: Matrix) -> Floats:
        """One of the gradients' matrices, as a number for each pair of an estimate and a group."""
        slopes = np.zeros(len(self._places))
        slopes[np.searchsorted(self._places, places_of(matrix))] = matrix.data
        return slopes

    def release(self) -> None:
        for table in (self._kept or {}).values():
            self._session.drop(table)

    def _product(self, name: str, matrix: Matrix, column: str) -> str:
        """A slope times a cell's column. Where the slope is 0 it is NULL, which spares infinity."""
        slopes = self.at_places(matrix)
        self._table[name] = pa.array(slopes, mask=slopes == 0)
        return f"coalesce(slopes.{name} * cells.{column}, 0)"

    def _count(self, number: int, slopes: Gradient) -> str:
        parts = [
            f"cells.{column}"
            if matrix.nnz == len(self._places)
            else self._product(f"takes_{number}_{column}", matrix.sign(), column)
            for column, matrix in slopes.items()
        ]
        return f"greatest({', '.join(parts)})" if len(parts) > 1 else added(parts)
