"""Replicates that were made from the design: a factor for each sampled unit in each replicate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy import sparse

from sqlsurvey.basics.arrays import Floats, Ints, floats, ints
from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.replicate_terms import ByReplicate
from sqlsurvey.core.safeguards import SAME_DATA
from sqlsurvey.core.scan import Scan
from sqlsurvey.core.stages import DesignCounts, ids_of
from sqlsurvey.core.terms import Alias, Term
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.design.values import Replicates
from sqlsurvey.engines.base import Session


@dataclass(frozen=True, eq=False)
class UnitFactors:
    """A row's replicate weight is its weight times its unit's factor."""

    replicates: Replicates
    """Their scale, coefficients and degrees of freedom."""
    description: str
    units: pa.Table
    """Each unit's ids, under the scans' aliases. A row is known by its stratum and `row_rank`."""
    factors: Floats
    """Replicates by the units that are resampled."""
    resampled: Ints
    """For each of `units`, the number of the resampled unit that contains it."""
    stages: Sequence[tuple[Ints, Floats]]
    """For each stage of the design and each of `units`: the number of the unit that it lies in, and
    the inclusion probability through that stage that the factors are corrected for."""
    seed: int | None
    """The bootstrap's seed. None for any other method."""
    row_order: tuple[Column, ...]
    """If the units are rows, the columns that rank them. Rows that tie are alike in every way."""
    counts: tuple[int, ...]
    """How many units each stage had when the replicates were made, to detect changed data."""
    weight: float
    """The sum of the weights when the replicates were made, to detect changed data."""

    def require_same(self, design: DesignCounts) -> None:
        counts = tuple(strata.units for strata in design.stages)
        same_weight = math.isclose(design.weight, self.weight, rel_tol=SAME_DATA)
        require_unchanged(counts == self.counts and same_weight, since="replicates")

    @cached_property
    def factor(self) -> ByReplicate:
        """A row's factor in each replicate, in a query that has been through `add_units`."""
        return ByReplicate("factor", Alias("made_unit"), self.factors)

    def add_units(self, rows: Rows, weight: str) -> None:
        """Give a query's rows the numbers and the probabilities of their units."""
        if rows.has("with_units"):
            return
        keys = self.units.column_names
        if self.row_order:
            add_row_rank(rows, keys[:-1], weight, self.row_order)
        further: dict[str, Ints | Floats] = {"made_unit": self.resampled}
        for stage, (numbers, probabilities) in enumerate(self.stages, 1):
            further |= {f"made_unit_{stage}": numbers, f"made_probability_{stage}": probabilities}
        units = pa.table([*self.units.columns, *further.values()], [*keys, *further])
        rows.then(
            "with_units",
            "variance/resampling/with_units",
            units=rows.session.put("units", units),
            further=list(further),
            keys=keys,
        )

    def sums(self, session: Session, scan: Scan, design: DesignCounts) -> dict[Term, Floats]:
        """For each of a scan's terms, groups by replicates. No row is multiplied by a factor."""
        columns = {term: scan.columns.totals[term] for term in scan.request.terms}
        numbered = self.units.append_column("unit", pa.array(self.resampled))
        cells = session.numbers(
            "variance/resampling/unit_totals",
            scan=scan,
            units=session.put("units", numbered),
            keys=self.units.column_names,
            ids=ids_of([strata.stage for strata in design.stages]),
            totals=list(dict.fromkeys(columns.values())),
        )
        require_unchanged(not cells["unit"].null_count, since="replicates")
        places, shape = (
            (ints(cells["group_id"]), ints(cells["unit"])),
            (scan.groups.count, self.factors.shape[1]),
        )
        # Taking the changes alone keeps their digits, and a jackknife's changes are mostly 0.
        changes = np.ascontiguousarray(self.factors.T - 1)
        found = {
            column: scan.groups.numbers(column)[:, None]
            + sparse.coo_array((floats(cells[column]), places), shape) @ changes
            for column in set(columns.values())
        }
        return {term: found[column] for term, column in columns.items()}


def add_row_rank(rows: Rows, ids: list[str], weight: str, order: tuple[Column, ...]) -> None:
    """Number the rows of each last-stage stratum by their values, not by their place in a file."""
    values = [rows.add("order", rows.reader.value(column)) for column in order]
    rows.then("ranked", "variance/resampling/ranked", ids=ids, weight=weight, order=values)
