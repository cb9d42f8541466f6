"""Controls that give all of a household's rows one factor, since each is its household's mean."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.core.scanner import Scanner
from sqlsurvey.core.terms import Alias, Expression, Operand
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DesignError, argument, counted
from sqlsurvey.weighting.classes import put_classes, read_classes
from sqlsurvey.weighting.controls import Controls

MOST_CONTROLS = 300


@dataclass(frozen=True)
class HouseholdMeans(Controls):
    """Every control is numeric: a cell's is the share of the household's weight in that cell.

    The means are the full sample's, and set the factors. The known totals are those of the rows'
    own values. The two add up differently once a household's weights move apart: in a replicate,
    under an earlier step's linearisation, or after a later step.
    """

    ids: tuple[Column, ...]
    own: Controls
    """The rows' own categories and numbers."""
    profiles: pa.Table
    of_profiles: Floats
    """Profiles by the controls that the categories give."""

    @property
    def columns(self) -> list[Column]:
        return self.own.columns

    @property
    def keys(self) -> tuple[Column, ...]:
        return self.ids

    def read(self, rows: Rows, step: int, weight: str) -> list[str]:
        keys = read_classes(rows, self.own.categories)
        cells = {f"cell_{step}_{n}": x for n, x in enumerate(self.of_profiles.T)}
        if cells:
            given = put_classes(rows, keys, self.profiles, cells)
            context = {"given": given, "keys": keys, "columns": list(cells)}
            rows.then(f"in_cells_{step}", "weighting/classified", **context)
        numbers = [rows.add("own", rows.reader.number(column)) for column in self.own.centers]
        rows.then(
            f"in_households_{step}",
            "weighting/household_means",
            values=dict(zip(self.aliases(step), [*cells, *numbers], strict=True)),
            ids=_read_ids(rows, self.ids),
            weight=weight,
            step=step,
        )
        return []

    def regressors(self, step: int) -> list[Operand]:
        return self.values(step)

    def own_values(self, step: int) -> list[Operand]:
        pairs = zip(self.aliases(step), self.centers.values(), strict=True)
        return [Expression("{x} - {center}", x=Alias(f"own_{x}"), center=c) for x, c in pairs]

    def own_regressors(self, step: int) -> list[Operand]:
        return self.own_values(step)

    def bounding_weights(self, step: int, weight: str) -> tuple[str, str]:
        return f"lightest_{step}", f"heaviest_{step}"


def require_households(scanner: Scanner, ids: tuple[Column, ...], wanted: Floats) -> None:
    """Refuse households that can't share a factor. `wanted` has the count of each cell."""
    rows, first = scanner.rows(), scanner.stages[:1]
    aliases, sampled = _read_ids(rows, ids), scanner.weights.has_any(rows)
    [found] = rows.session.records(
        "weighting/households",
        steps=rows.steps,
        ids=aliases,
        sampled=sampled,
        units=[alias for stage in first for alias in stage.unit_keys],
        rows_are_units=any(stage.element_sampling for stage in first)
        and not scanner.dataset.design.replicates,
    )
    name = " × ".join(column.name for column in ids)
    if found["homeless"]:
        raise DesignError(f"{name} is missing on {counted(found['homeless'], 'sampled row')}.")
    if found["divided"]:
        raise DesignError(
            f"{counted(found['divided'], 'household')} of {name} must each lie in one first-stage "
            "unit. If its numbers start again in each cluster, give "
            + argument("same_within")
            + " the strata and cluster too. If households were drawn, declare them as the cluster."
        )
    if not np.all(wanted) or len(wanted) > MOST_CONTROLS:
        raise DesignError(
            argument("same_within") + f" takes up to {MOST_CONTROLS} cells, and no count of 0."
        )


def _read_ids(rows: Rows, ids: tuple[Column, ...]) -> list[str]:
    return [rows.add("household", rows.reader.identifier(column)) for column in ids]
