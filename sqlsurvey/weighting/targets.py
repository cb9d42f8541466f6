"""Read the known totals that a user gives, before any row is seen."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from sqlsurvey.basics.matching import shown
from sqlsurvey.basics.numbers import is_number
from sqlsurvey.core.dataset import Dataset
from sqlsurvey.data.opening import resolve
from sqlsurvey.data.relation import Relation
from sqlsurvey.data.rows.columns import Column, columns
from sqlsurvey.data.rows.keyed import keyed_numbers
from sqlsurvey.errors import DesignError, argument, counted, listing, require_choice, warn
from sqlsurvey.weighting.controls import Controls, Link, WeightBounds

MOST_TOTALS = 10_000
_MARGINS_KEYS = Column("variable"), Column("level")
_NEARLY_AGREE = 0.005
"""Margins whose sizes differ by this share or less are taken to differ only by rounding."""


@dataclass(frozen=True)
class Margin:
    """The population's count in each cell of some columns. With no column, that is its size."""

    columns: tuple[Column, ...]
    cells: list[tuple[Any, ...]]
    counts: list[float]

    @property
    def name(self) -> str:
        return " × ".join(column.name for column in self.columns) or "population"

    @property
    def size(self) -> float:
        return math.fsum(self.counts)

    def scaled(self, size: float) -> "Margin":
        return replace(self, counts=[count * (size / self.size) for count in self.counts])

    def place(self, cell: tuple[Any, ...]) -> str:
        pairs = zip(self.columns, cell, strict=True)
        return ", ".join(f"{c.name} = {shown(value)}" for c, value in pairs) or "the population"


@dataclass(frozen=True)
class Targets:
    """The known totals that an adjustment must meet, and the method of meeting them."""

    verb: str
    margins: list[Margin]
    """The one with most cells comes first."""
    totals: dict[Column, float]
    link: Link
    paths: tuple[Path, ...] = ()
    are_shares: bool = False
    """True if the margins are shares of the weights' own sum, in each replicate too."""
    were_shares: bool = False
    """True if the user gave shares, with or without the population's size."""
    keeps_missing: bool = False
    """True if a margin's shares hold among the rows that have its variable."""
    household: tuple[Column, ...] = ()
    bounds: WeightBounds | None = None

    def with_options(self, same_within: object, missing: str, bounds: Any) -> "Targets":
        require_choice("missing", missing, ("error", "keep"), DesignError)
        if missing == "keep" and not self.were_shares:
            raise DesignError(
                argument("missing", "keep")
                + " is for shares. Give "
                + argument("shares", True)
                + "."
            )
        if bounds is not None:
            low, high = _read_pair("weight_bounds", bounds, "weight", (10, 500))
            bounds = WeightBounds(low, high)
            if bounds.low < 0:
                raise DesignError(argument("weight_bounds") + " takes weights from 0 up.")
        household = columns("same_within", same_within, least=0)
        return replace(self, keeps_missing=missing == "keep", household=household, bounds=bounds)

    def scaled(self, size: float) -> "Targets":
        return replace(self, margins=[m.scaled(size) for m in self.margins])

    @property
    def controls(self) -> Controls:
        # About their means, numbers such as years keep their digits beside the categories.
        size = self.margins[0].size if self.margins else math.inf
        return Controls(
            tuple(dict.fromkeys(column for margin in self.margins for column in margin.columns)),
            {column: total / size for column, total in self.totals.items()},
        )

    @property
    def description(self) -> str:
        names = [margin.name for margin in self.margins] + [column.name for column in self.totals]
        parts = [f"{self.verb} on {', '.join(names)}"]
        parts += ["among the rows that have each"] * self.keeps_missing
        if self.household:
            parts.append(f"with one factor for each {' × '.join(c.name for c in self.household)}")
        if self.bounds:
            parts.append(f"with weights from {self.bounds.low:g} to {self.bounds.high:g}")
        return ", ".join(parts)


def poststrata(dataset: Dataset, by: object, totals: Any, shares: bool, size: Any) -> Targets:
    given = columns("by", by)
    _refuse_series(totals)
    relation = None if isinstance(totals, Mapping) else resolve(totals, dataset.engine)
    margin = _margin(given, _read(dataset, given, relation) if relation else totals)
    paths = relation.paths if relation else ()
    return _checked(Targets("post-stratified", [margin], {}, Link(), paths), shares, size)


def margins(dataset: Dataset, given: object, shares: bool, size: Any) -> Targets:
    given, paths = _as_dict(dataset, given)
    return _checked(
        Targets("raked", *_split("margins", given), Link("raking"), paths), shares, size
    )


def calibration(
    dataset: Dataset, given: object, shares: bool, size: Any, method: str, bounds: Any
) -> Targets:
    given, paths = _as_dict(dataset, given)
    found, totals = _split("totals", given, empty=size is not None)
    link = _link(method, bounds)
    limits = "" if bounds is None else f", {bounds[0]:g} to {bounds[1]:g}"
    return _checked(
        Targets(f"calibrated ({method}{limits})", found, totals, link, paths), shares, size
    )


def _as_dict(dataset: Dataset, given: Any) -> tuple[object, tuple[Path, ...]]:
    """Read margins from a source with the columns `variable`, `level` and `population`."""
    if given is None or isinstance(given, Mapping | list | tuple) or is_number(given):
        return given, ()
    _refuse_series(given)
    relation = resolve(given, dataset.engine)
    found: dict[Any, Any] = defaultdict(dict)
    for (variable, level), count in _read(dataset, _MARGINS_KEYS, relation).items():
        if variable is None:
            raise DesignError(
                f"{relation.name} has no variable on the row of the level {shown(level)}. Name the "
                "variable on every row."
            )
        found[variable][level] = count
    # A numeric variable has one row, with no level.
    known = {name: own[None] if list(own) == [None] else own for name, own in found.items()}
    return known, relation.paths


def _link(method: str, bounds: Any) -> Link:
    require_choice("method", method, ("linear", "raking", "logit"), DesignError)
    low, high = -math.inf, math.inf
    if bounds is not None:
        low, high = _read_pair("bounds", bounds, "factor", (0.5, 2))
    if method == "logit" and not -math.inf < low < 1 < high < math.inf:
        raise DesignError(
            argument("method", "logit")
            + " needs finite bounds on either side of 1, like "
            + argument("bounds", (0.5, 2))
            + "."
        )
    return Link(method, low if low > -math.inf else None, high if high < math.inf else None)


def _read_pair(name: str, given: Any, of: str, example: tuple[float, float]) -> tuple[float, float]:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    if (
        is_pair
        and all(is_number(b) or b in (-math.inf, math.inf) for b in given)
        and given[0] < given[1]
    ):
        return float(given[0]), float(given[1])
    raise DesignError(
        argument(name)
        + f" takes the least and the greatest {of}, like "
        + argument(name, example)
        + f", not {given!r}."
    )


def _split(
    given_as: str, given: object, empty: bool = False
) -> tuple[list[Margin], dict[Column, float]]:
    if not isinstance(given, Mapping) or not (given or empty):
        raise DesignError(
            argument(given_as)
            + " takes a dict that gives each categorical column a dict of counts, and each "
            "numeric one its total: {'sex': {'f': 510, 'm': 490}, 'beds': 1200}."
        )
    found, totals = [], {}
    for name, known in given.items():
        named = columns(given_as, name)
        _refuse_series(known)
        if isinstance(known, Mapping):
            found.append(_margin(named, known))
        elif is_number(known) and len(named) == 1:
            totals[named[0]] = float(known)
        else:
            raise DesignError(f"{name} takes a dict of counts, or a finite total, not {known!r}.")
    return found, totals


def _margin(by: tuple[Column, ...], counts: Mapping[Any, Any]) -> Margin:
    cells = [tuple(map(_category, cell if isinstance(cell, tuple) else (cell,))) for cell in counts]
    margin = Margin(by, cells, list(counts.values()))
    if odd := [
        repr(cell) for cell in counts if len(by) != (len(cell) if isinstance(cell, tuple) else 1)
    ]:
        raise DesignError(
            f"A key of the totals has one value for each of {margin.name}, unlike {listing(odd)}."
        )
    pairs = zip(cells, margin.counts, strict=True)
    if bad := [f"{margin.place(c)} ({n!r})" for c, n in pairs if not (is_number(n) and n >= 0)]:
        raise DesignError(
            f"A count is a number from 0 up, unlike that of {listing(bad, None, '; ')}."
        )
    if not margin.size:
        raise DesignError(f"The totals of {margin.name} add up to 0.")
    return Margin(by, cells, [float(count) for count in margin.counts])


def _category(value: Any) -> Any:
    """NaN is missing here as in the data. It is how pandas spells a missing key."""
    return None if isinstance(value, float) and math.isnan(value) else value


def _refuse_series(totals: Any) -> None:
    if getattr(totals, "ndim", None) == 1 and hasattr(totals, "to_dict"):
        raise DesignError("Counts are given as a dict, not a Series. Add .to_dict().")


def _read(dataset: Dataset, by: tuple[Column, ...], relation: Relation) -> dict[Any, Any]:
    """The counts in a table of totals."""
    with dataset.engine.session() as session:
        return keyed_numbers(session, relation, by, "population", MOST_TOTALS + 1, DesignError)


def _checked(targets: Targets, shares: bool, population: Any) -> Targets:
    """Targets whose margins agree on the population's size, or else are marked as shares."""
    require_choice("shares", shares, (True, False), DesignError)
    found = targets.margins
    if population is not None:
        size = _margin((), {(): population})
        found = [m.scaled(size.size) for m in found] if shares and found else [size, *found]
    elif shares and not found:
        raise DesignError(
            argument("shares", True) + " scales the margins of categories, but none is given."
        )
    elif shares and targets.totals:
        raise DesignError(
            f"Shares beside the total of {listing([column.name for column in targets.totals])} "
            "need " + argument("population") + ", the size of the population that has that total."
        )
    if (count := sum(len(margin.cells) for margin in found) + len(targets.totals)) > MOST_TOTALS:
        raise DesignError(
            f"There are {counted(count, 'total')} or more; {MOST_TOTALS:,} is the most."
        )
    sizes = [margin.size for margin in found]
    if not shares and sizes and (gap := max(sizes) - min(sizes)) > 1e-9 * max(sizes):
        said = ", ".join(f"{margin.name} gives {margin.size:,.12g}" for margin in found)
        problem = f"The totals disagree on the population's size: {said}."
        if gap > _NEARLY_AGREE * max(sizes):
            raise DesignError(
                f"{problem} Scale them to one, or give " + argument("shares", True) + "."
            )
        warn(f"{problem} They are scaled to the first.")
        found = [margin.scaled(sizes[0]) for margin in found]
    return replace(
        targets,
        margins=sorted(found, key=lambda margin: (not margin.columns, -len(margin.cells))),
        are_shares=shares and population is None,
        were_shares=shares,
    )
