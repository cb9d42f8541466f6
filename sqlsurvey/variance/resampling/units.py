"""The sampled units of each stage, in an order that no engine or order of the rows can change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, Ints, Mask, distinct, floats, ints
from sqlsurvey.basics.matching import place, records
from sqlsurvey.core.row_order import telling_columns
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.stages import StageColumns, ids_of
from sqlsurvey.core.unit_factors import add_row_rank
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.errors import SHOWN, listing


@dataclass(frozen=True, eq=False)
class Units:
    """One stage's units, stratum after stratum."""

    stage: StageColumns
    ids: pa.Table
    stratum: Ints
    probability: Floats
    """Each unit's probability of being drawn, which counts as 0 with replacement."""
    of_last: Ints
    """For each unit of the last stage that was read, the unit of this stage that it lies in."""

    @property
    def sizes(self) -> Ints:
        """How many units each stratum has."""
        return np.bincount(self.stratum)

    @property
    def is_uncertain(self) -> Mask:
        return self.probability < 1

    def name(self, strata: Ints) -> str:
        """Some strata, for a message."""
        firsts = np.searchsorted(self.stratum, strata[:SHOWN])
        names = {alias: self.stage.ids[alias] for alias in self.stage.stratum_keys}
        found = [place(names, row) for row in records(self.ids.take(firsts))]
        return listing(found, len(strata), "; ")


def read_units(
    scanner: Scanner, stages: Sequence[StageColumns]
) -> tuple[list[Units], pa.Table, tuple[Column, ...]]:
    """The units of the first few stages, the last one's ids, and the columns that order rows."""
    session, ids, last = scanner.session, ids_of(scanner.stages), stages[-1]
    keys = last.unit_keys + ["row_rank"] * last.element_sampling
    source: dict[str, object] = {"units": scanner.design.units_table, "weight": "positive"}
    order: tuple[Column, ...] = ()
    steps = None
    if last.element_sampling:
        order = telling_columns(session, scanner.dataset)
        rows = Scanner(session, scanner.dataset, columns=order).rows()
        add_row_rank(rows, ids, "weight", order)
        source, steps = {"weight": "weight"}, rows.steps
    table = session.fetch(
        "variance/resampling/units", steps=steps, keys=keys, ids=ids, stages=stages, **source
    )
    return [_of_stage(table, stage) for stage in stages], table.select(keys), order


def _of_stage(table: pa.Table, stage: StageColumns) -> Units:
    of_last = ints(table[f"unit_number_{stage.number}"])
    firsts = np.flatnonzero(np.diff(of_last, prepend=-1))
    stratum = ints(table[f"stratum_number_{stage.number}"])[firsts]
    probability = np.zeros(len(firsts))
    if stage.size:
        # Rows of weight 0 may lack the size that the rest of their unit or stratum has.
        size = np.maximum.reduceat(floats(table[stage.size]), firsts)
        if not stage.is_unequal:
            size = np.maximum.reduceat(size, np.flatnonzero(np.diff(stratum, prepend=-1)))[stratum]
        counted = np.bincount(stratum)[stratum] / np.where(size > 0, size, np.inf)
        probability = counted if stage.has_population else size
    return Units(stage, table.take(firsts), stratum, probability, of_last)


def as_with_replacement(stages: Sequence[Units]) -> Units:
    """The units that a jackknife or BRR takes as drawn with replacement, with no correction.

    They are the first stage's, but a certain unit gives way to its own strata and units of the next
    stage. Rows that were certain at every stage make strata of their own, which add no variance.
    """
    level = np.full(len(stages[-1].stratum), len(stages))
    stratum, unit = stages[-1].stratum.copy(), 0 * level
    for number, units in reversed(list(enumerate(stages))):
        here = units.is_uncertain[units.of_last]
        level[here], unit[here] = number, units.of_last[here]
        stratum[here] = units.stratum[units.of_last[here]]
    firsts, of_last = distinct([level, stratum, unit], len(level))
    strata = distinct([level[firsts], stratum[firsts]], len(firsts))[1]
    probability = np.where(level[firsts] == len(stages), 1.0, 0)
    return Units(stages[0].stage, stages[-1].ids.take(firsts), strata, probability, of_last)
