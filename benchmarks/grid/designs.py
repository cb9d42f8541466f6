"""The grid's columns: how each kind of sample is drawn, and how it is described to sqlsurvey."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey import Design, Stage, Survey

from .populations import Array, Columns, fieldwork, population

SEED = 2000
TAKEN = 10
"""How many people a second stage takes in a cluster."""

Draw = Callable[[np.random.Generator], tuple[Array, Columns]]
"""Gives one sample's rows in the population, and the columns that describe how they were drawn."""


def elements(people: Columns, counts: Sequence[int] | None = None) -> Draw:
    """So many people from each stratum, or else half of them."""
    strata = _members(people["stratum"])
    taken = np.array(counts or [len(rows) // 2 for rows in strata])
    size = np.repeat(list(map(len, strata)), taken)
    columns = {"size": size, "weight": size / np.repeat(taken, taken)}
    columns["place"] = np.arange(len(size))

    def draw(random: np.random.Generator) -> tuple[Array, Columns]:
        pairs = zip(strata, taken, strict=True)
        return np.concatenate([random.choice(rows, n, False) for rows, n in pairs]), columns

    return draw


def poisson(people: Columns, count: int) -> Draw:
    """Each person independently, with a probability in proportion to x."""
    chance = _in_proportion(people["x"], count)

    def draw(random: np.random.Generator) -> tuple[Array, Columns]:
        rows = np.flatnonzero(random.random(len(chance)) < chance)
        return rows, {"chance": chance[rows], "weight": 1 / chance[rows]}

    return draw


def clusters(people: Columns, count: int, most: int | None = None) -> Draw:
    """So many clusters from each stratum, and all their people or at `most` so many."""
    members = _members(people["cluster"])
    strata = _members(people["stratum"][[rows[0] for rows in members]])
    chance = np.full(len(members), count / len(strata[0]))

    def draw(random: np.random.Generator) -> tuple[Array, Columns]:
        chosen = np.concatenate([np.sort(random.choice(ids, count, False)) for ids in strata])
        rows, columns = _within(random, members, chosen, chance, most)
        return rows, columns | {"size": np.full(len(rows), len(strata[0]))}

    return draw


def by_size(people: Columns, count: int) -> Draw:
    """Clusters in proportion to their size, systematically from a shuffled list."""
    members = _members(people["cluster"])
    chance = _in_proportion(np.bincount(people["cluster"]), count)

    def draw(random: np.random.Generator) -> tuple[Array, Columns]:
        order = random.permutation(len(chance))
        chosen = order[np.searchsorted(chance[order].cumsum(), random.random() + np.arange(count))]
        return _within(
            random, members, chosen[np.lexsort([chosen, -chance[chosen]])], chance, TAKEN
        )

    return draw


def _within(
    random: np.random.Generator,
    members: list[Array],
    chosen: Array,
    chance: Array,
    most: int | None,
) -> tuple[Array, Columns]:
    parts = [random.permutation(members[n])[:most] for n in chosen]
    taken, sizes = np.array([len(p) for p in parts]), np.array([len(members[n]) for n in chosen])
    by_cluster = {
        "place": np.arange(len(chosen)),
        "chance": chance[chosen],
        "people": sizes,
        "weight": sizes / taken / chance[chosen],
    }
    columns = {name: np.repeat(values, taken) for name, values in by_cluster.items()}
    return np.concatenate(parts), columns | {"seat": np.concatenate(list(map(np.arange, taken)))}


def _members(codes: Array) -> list[Array]:
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


def _in_proportion(sizes: Array, count: int) -> Array:
    """Probabilities that add up to `count`. The largest units are certain."""
    chance: Array = count * sizes / sizes.sum()
    while chance.max() > 1:
        certain = chance >= 1
        chance = np.where(certain, 1, (count - certain.sum()) * sizes / sizes[~certain].sum())
    return chance


@dataclass(frozen=True)
class Scheme:
    people: Callable[[np.random.Generator], Columns]
    draw: Callable[[Columns], Draw]
    stages: list[Stage]
    """With `sample` among the strata, so that stacked samples stay independent."""
    overlaid: Design | None
    """The design in which the samples' k-th units are one, so that they share one jackknife."""
    df: float | str
    """What gives each stacked sample the degrees of freedom that it has alone."""


_STRATA = ["sample", "stratum"]
_ROWS = Stage(strata=_STRATA, population="size")
_CLUSTERS = Stage(strata=_STRATA, cluster="cluster", population="size")
_PEOPLE = Stage(population="people")
_PLACES = Design("weight", strata="stratum", cluster="place", population="size")
# A jackknife of two stages uses no rate, but only which units were certain.
_PLACES_AND_SEATS = Design(
    "weight",
    stages=[
        Stage(
            strata="stratum",
            cluster="place",
            probability="if(chance = 1, 1, 0.5)",
            variance="brewer",
        ),
        Stage(cluster="seat", rate=0.5),
    ],
)
_UNEVEN = Scheme(
    partial(population, clusters=1500, size=20, spread=1, strata=1),
    partial(clusters, count=15),
    [_CLUSTERS],
    _PLACES,
    df=14,
)
SCHEMES = {
    "Strata": Scheme(
        partial(population, clusters=3000, size=20, spread=0.3, strata=4),
        partial(elements, counts=[50, 100, 150, 200]),
        [_ROWS],
        _PLACES,
        df=496,
    ),
    "Half": Scheme(
        partial(population, clusters=51, size=20, spread=0.3, strata=4),
        elements,
        [_ROWS],
        _PLACES,
        df="strata",
    ),
    "Clusters": Scheme(
        partial(population, clusters=3000, size=10, spread=0.3, strata=5),
        partial(clusters, count=10),
        [_CLUSTERS],
        _PLACES,
        df=45,
    ),
    "Stages": Scheme(
        partial(population, clusters=300, size=100, spread=0.3, strata=25),
        partial(clusters, count=2, most=TAKEN),
        [_CLUSTERS, _PEOPLE],
        _PLACES_AND_SEATS,
        df=25,
    ),
    "Brewer": Scheme(
        partial(population, clusters=210, size=100, spread=1, strata=1),
        partial(by_size, count=50),
        [
            Stage(strata="sample", cluster="cluster", probability="chance", variance="brewer"),
            _PEOPLE,
        ],
        _PLACES_AND_SEATS,
        df=49,
    ),
    "Poisson": Scheme(
        partial(population, clusters=300, size=20, spread=0.3, strata=1),
        partial(poisson, count=500),
        [Stage(strata="sample", probability="chance", variance="poisson")],
        None,
        df="strata",
    ),
    "Few": _UNEVEN,
    "Satterthwaite": replace(_UNEVEN, df="satterthwaite"),
}


@dataclass(frozen=True)
class Stack:
    """Samples of one scheme in one table. Each is a stratum and a domain, numbered from 0."""

    scheme: Scheme
    people: Columns
    columns: Columns

    @classmethod
    def draw(cls, scheme: Scheme, count: int) -> "Stack":
        """The k-th sample is the same whatever the `count`."""
        people = scheme.people(np.random.default_rng(SEED))
        draw, samples = scheme.draw(people), []
        for number in range(count):
            random = np.random.default_rng([SEED, 1, number])
            rows, described = draw(random)
            sample = {name: values[rows] for name, values in people.items()} | described
            samples.append(sample | fieldwork(random, sample) | {"sample": 0 * rows + number})
        columns = {name: np.concatenate([one[name] for one in samples]) for name in samples[0]}
        return cls(scheme, people, columns)

    def __len__(self) -> int:
        return int(self.columns["sample"][-1]) + 1

    def part(self, start: int, stop: int) -> "Stack":
        if (start, stop) == (0, len(self)):
            return self
        rows = slice(*np.searchsorted(self.columns["sample"], [start, stop]))
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns | {"sample": columns["sample"] - start})

    @cached_property
    def survey(self) -> Survey:
        return self.opened()

    def opened(self, added: Columns | None = None, design: Design | None = None) -> Survey:
        """A survey with further columns, or under another design."""
        table = pa.table(self.columns | (added or {}))
        return Survey(table, design or Design(stages=self.scheme.stages), threads=1, progress=False)

    def each(self, *by: str) -> dict[str, Any]:
        """Options that give each sample its own answer, with its own degrees of freedom."""
        is_default = len(self) == 1 and self.scheme.df != "satterthwaite"
        return {"by": ["sample", *by], "df": "design" if is_default else self.scheme.df}
