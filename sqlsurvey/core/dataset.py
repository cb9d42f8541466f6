"""A survey's data and design (`Dataset`), and the rows and domains of one call (`Scope`)."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from threading import Event

from sqlsurvey.core.design_memory import DesignMemory
from sqlsurvey.core.replicates import replicate_columns
from sqlsurvey.core.unit_factors import UnitFactors
from sqlsurvey.core.weight_step import WeightStep
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.derived import Definitions
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.design.values import Design, Replicates, counted_stages
from sqlsurvey.engines.base import Engine
from sqlsurvey.errors import QueryError


@dataclass(frozen=True)
class Imputation:
    """The rows, columns and weighting steps that are particular to one imputation."""

    name: str
    definitions: Definitions
    rows: Callable[[Relation], Relation] | None
    """Selects this imputation's rows from a stacked file."""
    steps: tuple[WeightStep, ...] = ()
    generated_replicates: UnitFactors | None = None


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
    """Remarks on the design, which results print."""
    generated_replicates: UnitFactors | None = None
    """Replicates that were made from the design."""
    imputations: tuple[Imputation, ...] = ()
    """If there are any, only the dataset's `copies` can be scanned."""
    sampling_variances: int = 0
    """How many imputations, from the first, give the sampling variance."""
    subpopulation: tuple[Column, ...] = ()
    """Conditions that every estimate takes before its own `where`."""
    predictions: tuple[str, ...] = ()
    """The derived columns that hold a model's predictions."""
    view_columns: tuple[str, ...] = ()
    """The columns that a view selects, in the view's order."""
    left_out: tuple[str, ...] = ()
    """The columns that a view does not select. Its design and expressions may still read them."""
    holds_nan: Event = field(default_factory=Event, compare=False)
    """Set once a scan has met NaN, so that later scans read NaN as missing from the start."""
    design_memory: DesignMemory = field(default_factory=DesignMemory, compare=False)
    whole_sample: bool = False
    """True if the user has stated that the source's rows are the sample just as they stand."""
    found_whole: set[Hashable] = field(default_factory=set, compare=False)
    """The sets of design columns for which `require_whole_sample` has passed the source."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the source's columns, and then of the derived ones."""
        return (*self.relation.columns, *self.definitions)

    @property
    def selected(self) -> list[str]:
        """The columns that a star or a pattern can stand for."""
        left_out = set(self.left_out)
        names = dict.fromkeys([*self.view_columns, *self.columns])
        return [name for name in names if name not in left_out]

    @property
    def paths(self) -> tuple[Path, ...]:
        """The local files that the dataset reads."""
        others = (part.paths for part in (self.joint, *self.steps) if part)
        return sum(others, self.relation.paths + self.other_inputs)

    @cached_property
    def replicates(self) -> tuple[Column, ...]:
        given = self.replication
        return replicate_columns(given, self.relation.columns) if given else ()

    @property
    def replication(self) -> Replicates | None:
        """How the replicates, given or generated, yield a variance."""
        return (
            self.generated_replicates.replicates
            if self.generated_replicates
            else self.design.replicates
        )

    def copies(self) -> list["Dataset"]:
        """Each imputation as a dataset of its own. Without any, that is just this one."""
        return [
            replace(
                self,
                relation=one.rows(self.relation) if one.rows else self.relation,
                definitions={**self.definitions, **one.definitions},
                steps=one.steps,
                generated_replicates=one.generated_replicates,
                imputations=(),
            )
            for one in self.imputations
        ] or [self]

    def refuse_imputations(self, call: str) -> None:
        if self.imputations:
            raise QueryError(
                f"{call} can't take a survey with imputations, whose results must be pooled. Use "
                "the survey from before imputed."
            )

    def refuse_subpopulation(self, call: str) -> None:
        if self.subpopulation:
            raise QueryError(
                f"{call} takes the whole sample, but this survey has the subpopulation "
                f"{self.subpopulation[0].name}. Call it first, and choose the subpopulation after."
            )

    def scope(self, scope: "Scope") -> "Scope":
        """A call's domains, within this survey's own subpopulation."""
        return replace(scope, where=tuple(dict.fromkeys([*self.subpopulation, *scope.where])))

    def numbers(self) -> list[Column]:
        """The columns, other than ids, that every call reads. The weight comes first."""
        given = [self.design.weight or 1]
        for stage in counted_stages(self.design):
            given += filter(None, (stage.population, stage.rate, stage.probability))
        if self.design.replicates:
            given += filter(None, [self.design.replicates.multiplier])
        controls = [column for step in self.steps for column in step.columns]
        return [
            *map(Column, given),
            *(
                self.generated_replicates.row_order
                if self.generated_replicates
                else self.replicates
            ),
            *controls,
        ]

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
