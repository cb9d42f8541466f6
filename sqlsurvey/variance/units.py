"""Bring first-stage units and their scores to Python, for the forms that need them side by side."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, floats, ints
from sqlsurvey.engines.base import Session
from sqlsurvey.reduction.layout import Layout, ids_of
from sqlsurvey.statistics.base import Gradient
from sqlsurvey.variance.scores import Scores

_BLOCK = 2_000_000


@dataclass(frozen=True)
class UnitScores:
    """Outputs by units."""

    values: sparse.csr_array
    present: sparse.csr_array
    """1 where the unit has valid rows."""


class Units:
    """The first-stage units, or only those alone in their stratum, in the order of their ids."""

    def __init__(self, session: Session, layout: Layout, lone_only: bool) -> None:
        self._session = session
        self._layout = layout
        self.tier = layout.stages[0].tier
        self._name = session.stage(
            "variance/units",
            frame=layout.frame,
            strata=layout.stages[0],
            ids=ids_of(tuple(strata.tier for strata in layout.stages)),
            lone_only=lone_only,
        )
        self.table: pa.Table = session.fetch("variance/unit_list", units=self._name)
        self.count: int = self.table.num_rows
        self.stratum: Ints = ints(self.table["stratum"])
        self.probability: Floats = floats(self.table["probability"], np.nan)

    def scores(self, scores: Scores) -> dict[Gradient, UnitScores]:
        table = self._session.fetch(
            "variance/unit_scores",
            steps={"scores": scores.step(self.tier, len(self._layout.stages) == 1)},
            units=self._name,
            tier=self.tier,
            numbers=scores.numbers,
        )
        places, shape = (ints(table["output"]), ints(table["unit"])), (scores.fold.size, self.count)
        found = {}
        for number, gradient in zip(scores.numbers, scores.gradients, strict=True):
            column = table[f"score_{number}"]
            found[gradient] = UnitScores(
                sparse.csr_array((floats(column), places), shape=shape),
                sparse.csr_array((floats(column.is_valid()), places), shape=shape),
            )
        return found

    def blocks(self, outputs: int) -> Iterator[slice]:
        """Runs of outputs whose scores are few enough to hold with their zeros."""
        step = max(1, _BLOCK // self.count)
        return (slice(start, start + step) for start in range(0, outputs, step))
