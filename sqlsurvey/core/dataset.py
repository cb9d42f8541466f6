"""What a survey is, and which of its rows a call is about."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from threading import Event

from sqlsurvey.core.replicates import replicate_columns
from sqlsurvey.core.weight_step import WeightStep
from sqlsurvey.design.values import Design, counted_stages
from sqlsurvey.engines.base import Engine
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.derived import Definitions
from sqlsurvey.rows.names import find_column
from sqlsurvey.sources.base import Relation


@dataclass(frozen=True)
class Dataset:
    """Rows on an engine, how they were sampled, and how their weights were adjusted."""

    engine: Engine
    relation: Relation
    design: Design
    joint: Relation | None = None
    """The first stage's joint inclusion probabilities."""
    steps: tuple[WeightStep, ...] = ()
    definitions: Definitions = field(default_factory=dict)
    other_inputs: tuple[Path, ...] = ()
    """Files that the rows came from, which no output may replace either."""
    remarks: tuple[str, ...] = ()
    """What results should say about the design."""
    holds_nan: Event = field(default_factory=Event, compare=False)
    """Set once a scan has met NaN, so that later ones make it missing from the start."""
    filters_checked: Event = field(default_factory=Event, compare=False)
    """Set once a call has looked for rows that the source's own query drops."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the source's columns, and then of the derived ones."""
        return (*self.relation.columns, *self.definitions)

    @property
    def paths(self) -> tuple[Path, ...]:
        """The local files that it reads."""
        others = (part.paths for part in (self.joint, *self.steps) if part)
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
        controls = [column for step in self.steps for column in step.columns]
        return [*map(Column, given), *self.replicates, *controls]

    def variable_labels(self, columns: Iterable[Column]) -> dict[str, str]:
        """The labels that the source's file gives to the bare columns among these, by name."""
        known = self.relation.documentation
        found = {column.name: find_column(str(column.text), self.columns) for column in columns}
        return {
            name: known[own][0]
            for name, own in found.items()
            if own and own in known and own not in self.definitions and known[own][0]
        }

    def keys(self) -> list[Column]:
        """The ids of strata and clusters, which every call reads."""
        stages = counted_stages(self.design)
        return [Column(name) for stage in stages for name in (*stage.strata, *stage.cluster)]


@dataclass(frozen=True)
class Scope:
    """The domains of a call."""

    by: tuple[Column, ...] = ()
    where: tuple[Column, ...] = ()
    """Conditions that all hold in the subpopulation."""
    sets: tuple[tuple[int, ...], ...] | None = None
    """SQL's grouping sets, as places in `by`. Domains of different sets overlap."""
