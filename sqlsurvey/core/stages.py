"""The stages of a design as the SQL sees them, and their strata as the engine counted them."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlsurvey.basics.arrays import Floats, Mask
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.design.values import PAIRWISE, Design, Stage, counted_stages

_SIZE_KINDS = ("population", "rate", "probability")


@dataclass(frozen=True, eq=False)
class StageColumns:
    """One stage of sampling, and the aliases of its columns."""

    number: int
    given: Stage
    """The stage as the user described it."""
    parent: "StageColumns | None"

    @property
    def ids(self) -> dict[str, str]:
        """The user's name for each alias that identifies a unit, from the first stage down."""
        ids = self.parent.ids if self.parent else {}
        for role, names in (("stratum", self.given.strata), ("cluster", self.given.cluster)):
            for place, name in enumerate(names, 1):
                ids[f"{role}_{self.number}" + f"_{place}" * (len(names) > 1)] = name
        return ids

    @property
    def unit_keys(self) -> list[str]:
        return list(self.ids)

    @property
    def stratum_keys(self) -> list[str]:
        return self.unit_keys[: len(self.ids) - len(self.given.cluster)]

    @property
    def element_sampling(self) -> bool:
        return not self.given.cluster

    @property
    def size_kind(self) -> str | None:
        """Which of population, rate and probability the stage has. None with replacement."""
        return next((kind for kind in _SIZE_KINDS if getattr(self.given, kind) is not None), None)

    @property
    def size(self) -> str | None:
        """The alias of the stage's population, rate or probability."""
        return self.size_kind and f"{self.size_kind}_{self.number}"

    @property
    def size_column(self) -> Column:
        return Column(getattr(self.given, self.size_kind or ""))

    @property
    def has_population(self) -> bool:
        return self.size_kind == "population"

    @property
    def is_unequal(self) -> bool:
        """True if the stage's units have inclusion probabilities of their own."""
        return self.size_kind == "probability"

    @property
    def is_pairwise(self) -> bool:
        """True if the stage's variance uses joint probabilities."""
        return self.given.variance in PAIRWISE

    @property
    def is_poisson(self) -> bool:
        return self.given.variance == "poisson"

    @property
    def needs_two_units(self) -> bool:
        """True if a stratum with one unit gives no estimate of variance."""
        return self.given.variance not in ("horvitz-thompson", "poisson")


def stages_of(design: Design) -> tuple[StageColumns, ...]:
    """The stages that add variance. A design with replicates has none."""
    stages: list[StageColumns] = []
    for number, stage in enumerate(counted_stages(design), 1):
        stages.append(StageColumns(number, stage, stages[-1] if stages else None))
    return tuple(stages)


def read_design(rows: Rows, stages: Sequence[StageColumns]) -> None:
    """Add every stage's ids and sizes to a query's inputs."""
    for stage in stages:
        for alias, name in stage.ids.items():
            rows.name(alias, rows.reader.identifier(Column(name)))
        if stage.size:
            rows.name(stage.size, rows.reader.number(stage.size_column))


def ids_of(stages: Sequence[StageColumns]) -> list[str]:
    """The aliases that identify a unit of the last stage."""
    return stages[-1].unit_keys if stages else []


def design_keys(stages: Sequence[StageColumns]) -> list[str]:
    """The design's part of a cell's key. Sizes are keys too, to detect one that varies."""
    return ids_of(stages) + [stage.size for stage in stages if stage.size]


@dataclass(frozen=True)
class Strata:
    """One stage's strata."""

    stage: StageColumns
    table: str
    """The table of `core/design/strata.sql`, with a row for each."""
    count: int
    units: int
    df: int
    singletons: int
    """How many strata have just one unit that was not certain to be drawn."""
    certain: int
    """How many units were certain to be drawn."""
    largest: int
    """How many rows the largest unit has."""


@dataclass(frozen=True)
class DesignCounts:
    """The counts of a sample whose design has passed its checks."""

    units_table: str
    """The table of `core/design/units.sql`."""
    stages: tuple[Strata, ...]
    rows: int
    positive_rows: int
    unweighted: int
    """The rows that are left out because they have no weight."""
    weight: float
    """The sum of the weights before any weighting step."""

    def may_hide_error(self, n: Floats) -> Mask:
        """True where a set of n rows might lie in one first-stage unit, or only in singletons."""
        if any(strata.singletons for strata in self.stages):
            return n > 0
        return (n > 0) & (n <= (self.stages[0].largest if self.stages else 1))
