"""What a survey is, and which of its rows a call is about."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from threading import Event

from sqlsurvey.design.values import Design, counted_stages
from sqlsurvey.engines.base import Engine
from sqlsurvey.reduction.adjustment import Adjustment
from sqlsurvey.reduction.replicates import replicate_columns
from sqlsurvey.rows.columns import Column
from sqlsurvey.sources.base import Relation


@dataclass(frozen=True)
class Dataset:
    """Rows on an engine, and how they were sampled."""

    engine: Engine
    relation: Relation
    design: Design
    joint: Relation | None = None
    adjustment: Adjustment | None = None
    other_inputs: tuple[Path, ...] = ()
    """Files that the rows came from, which no output may replace either."""
    remarks: tuple[str, ...] = ()
    """What results should say about the design."""
    holds_nan: Event = field(default_factory=Event, compare=False)
    """Set once a scan has met NaN, so that later ones keep it out from the start."""

    @property
    def paths(self) -> tuple[Path, ...]:
        """The local files that it reads."""
        others = (part.paths for part in (self.joint, self.adjustment) if part)
        return sum(others, self.relation.paths + self.other_inputs)

    @cached_property
    def replicates(self) -> tuple[Column, ...]:
        given = self.design.replicates
        return replicate_columns(given, self.relation.columns) if given else ()

    def numbers(self) -> list[Column]:
        """The columns, other than ids, that every call reads. The weight comes first."""
        given = [self.design.weight or 1]
        for stage in counted_stages(self.design):
            given += filter(None, (stage.population, stage.rate, stage.probability))
        if self.design.replicates:
            given += filter(None, [self.design.replicates.multiplier])
        controls = self.adjustment.controls.columns if self.adjustment else []
        return [*map(Column, given), *self.replicates, *controls]

    def keys(self) -> list[Column]:
        """The ids that every call reads."""
        stages = counted_stages(self.design)
        return [Column(name) for stage in stages for name in (*stage.strata, *stage.cluster)]


@dataclass(frozen=True)
class Scope:
    """The domains of a call."""

    by: tuple[Column, ...] = ()
    where: tuple[Column, ...] = ()
    """Conditions that all hold in the subpopulation."""
    sets: tuple[tuple[int, ...], ...] | None = None
    """SQL's grouping sets, as places in `by`. Their domains overlap."""
