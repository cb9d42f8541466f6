"""The sample's strata and units, counted in the engine."""

from dataclasses import dataclass
from typing import Literal

from sqlsurvey.design.values import PAIRWISE, Design, Stage, counted_stages
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows

Form = Literal["equal", "brewer", "poisson", "pairwise"]
_SIZINGS = ("population", "rate", "probability")


@dataclass(frozen=True)
class Tier:
    """A stage as the SQL sees it: by the aliases of its columns."""

    number: int
    stage: Stage
    above: tuple[tuple[str, str], ...]
    """The alias and the user's name of each id of the stages above."""

    def _ids(self, role: str, names: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
        return tuple((f"{role}_{self.number}_{n}", name) for n, name in enumerate(names, 1))

    @property
    def ids(self) -> dict[str, str]:
        """The user's name for each alias that it takes to identify a unit."""
        strata, cluster = self.stage.strata, self.stage.cluster
        return dict(self.above + self._ids("stratum", strata) + self._ids("cluster", cluster))

    @property
    def unit_keys(self) -> list[str]:
        return list(self.ids)

    @property
    def stratum_keys(self) -> list[str]:
        return self.unit_keys[: len(self.above) + len(self.stage.strata)]

    @property
    def samples_rows(self) -> bool:
        return not self.stage.cluster

    @property
    def sizing(self) -> str | None:
        """Which of population, rate and probability the stage has."""
        return next((name for name in _SIZINGS if getattr(self.stage, name) is not None), None)

    @property
    def size(self) -> str | None:
        """The alias of its population, rate or probability."""
        return self.sizing and f"{self.sizing}_{self.number}"

    @property
    def size_column(self) -> Column:
        return Column(getattr(self.stage, self.sizing or ""))

    @property
    def form(self) -> Form:
        variance = self.stage.variance
        if variance in PAIRWISE:
            return "pairwise"
        return "brewer" if variance == "brewer" else "poisson" if variance else "equal"

    @property
    def needs_two_units(self) -> bool:
        return self.stage.variance not in ("horvitz-thompson", "poisson")


def tiers_of(design: Design) -> tuple[Tier, ...]:
    """The stages that add variance."""
    tiers: list[Tier] = []
    for number, stage in enumerate(counted_stages(design), 1):
        tiers.append(Tier(number, stage, tuple(tiers[-1].ids.items()) if tiers else ()))
    return tuple(tiers)


def read_design(rows: Rows, tiers: tuple[Tier, ...]) -> None:
    """Add every stage's ids and sizes to a query's inputs."""
    for tier in tiers:
        for alias, name in tier.ids.items():
            rows.name(alias, rows.reader.identifier(Column(name)))
        if tier.size:
            rows.name(tier.size, rows.reader.number(tier.size_column))


def ids_of(tiers: tuple[Tier, ...]) -> list[str]:
    return tiers[-1].unit_keys if tiers else []


def design_keys(tiers: tuple[Tier, ...]) -> list[str]:
    """The design's part of a cell's key. Sizes are keys, so that one that varies shows."""
    return ids_of(tiers) + [tier.size for tier in tiers if tier.size]


@dataclass(frozen=True)
class Strata:
    """One stage's strata."""

    tier: Tier
    table: str
    """A row for each, from `layout/strata.sql`."""
    count: int
    units: int
    df: int
    lone: int
    """How many have one unit, which was not certain to be drawn."""


@dataclass(frozen=True)
class Layout:
    """A sample whose design has passed its checks."""

    frame: str
    """The table of `layout/frame.sql`."""
    stages: tuple[Strata, ...]
    rows: int
    positive_rows: int
    weight: float
