"""Bring first-stage units and their z_hi to Python, for formulas that need them side by side."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, floats, ints
from sqlsurvey.core.scores import Matrix
from sqlsurvey.core.stages import DesignCounts, ids_of
from sqlsurvey.engines.base import Session
from sqlsurvey.variance.unit_scores import UnitScores

_MOST_AT_ONCE = 2_000_000


def blocks(count: int, width: int) -> Iterator[slice]:
    """Runs of `count` things, short enough to hold `width` numbers for each in a full array."""
    step = max(1, _MOST_AT_ONCE // max(width, 1))
    return (slice(start, start + step) for start in range(0, count, step))


@dataclass(frozen=True)
class UnitTotals:
    """z_hi for each estimate and listed unit, as own + multiples · shared."""

    own: Matrix
    multiples: Matrix | None = None
    shared: Matrix | None = None

    def array(self, estimates: slice = slice(None), units: slice = slice(None)) -> Floats:
        found = self.own[estimates, units]
        if self.multiples is not None and self.shared is not None:
            found = found + self.multiples[estimates] @ self.shared[:, units]
        return np.asarray(found.toarray())


class FirstStageUnits:
    """The first-stage units, or only those alone in their stratum, in the order of their ids."""

    def __init__(self, session: Session, design: DesignCounts, singletons_only: bool) -> None:
        self._session = session
        self._is_last = len(design.stages) == 1
        self.stage = stage = design.stages[0].stage
        self._name = session.stage(
            "variance/first_stage_units",
            units=design.units_table,
            stage=stage,
            strata=design.stages[0].table,
            ids=ids_of([strata.stage for strata in design.stages]),
            probability=stage.size if stage.is_unequal else "f_h" if stage.size else "0e0",
            singletons_only=singletons_only,
        )
        self.table: pa.Table = session.fetch("variance/unit_list", units=self._name)
        self.count: int = self.table.num_rows
        self.stratum: Ints = ints(self.table["stratum"])
        self.probability: Floats = floats(self.table["probability"], np.nan)

    def totals(self, scores: UnitScores) -> dict[str, Matrix]:
        """Each of a table's columns, as a matrix of estimates by units."""
        shape = scores.size, self.count
        if scores.is_empty:
            return {column.name: Matrix(shape) for column in scores.columns}
        table = self._session.fetch(
            "variance/first_stage_totals",
            steps={"unit_scores": scores.step(self.stage, self._is_last)},
            units=self._name,
            stage=self.stage,
            columns=scores.columns,
        )
        places = ints(table["estimate"]), ints(table["unit"])
        return {c.name: Matrix((floats(table[c.name]), places), shape) for c in scores.columns}
