"""Allocate a sample among strata."""

from collections.abc import Callable
from contextlib import closing
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arguments import checks_arguments
from sqlsurvey.basics.arrays import Floats, floats, quotient
from sqlsurvey.data.opening import connect
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.names import find_column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.errors import DataError, QueryError, argument, counted, listing, require_choice
from sqlsurvey.sampling.planned_sizes import checked, normal_quantile

_REQUIRED_COLUMNS = {"equal": (), "proportional": (), "neyman": ("sd",), "optimal": ("sd", "cost")}


@checks_arguments
def allocate(
    strata: Any,
    *,
    n: int | None = None,
    budget: float | None = None,
    margin: float | None = None,
    method: Literal["equal", "proportional", "neyman", "optimal"] = "proportional",
    fixed_cost: float = 0,
    confidence: float = 0.95,
    minimum: int = 2,
) -> pa.Table:
    """The table of strata, with a column `n` of how many units to draw in each.

    Args:
        strata: A source with a row for each stratum: its `population` and, as needed, the
            variable's `sd` and the `cost` of one unit.
        n: The whole sample's size. Give this, `budget` or `margin`.
        budget: The most to spend, with `fixed_cost`.
        margin: The margin of error that the population's mean is to have.
        method: In proportion to 1 ("equal"), population ("proportional"), population × sd
            ("neyman"), or population × sd over the square root of cost ("optimal").
        fixed_cost: The part of `budget` that is spent whatever the sample's size.
        confidence: The level of confidence that `margin` has.
        minimum: The fewest units to draw in a stratum. A variance needs two.
    """
    require_choice("method", method, tuple(_REQUIRED_COLUMNS))
    if sum(given is not None for given in (n, budget, margin)) != 1:
        raise QueryError(
            "Give one of "
            + argument("n")
            + ", "
            + argument("budget")
            + " and "
            + argument("margin")
            + "."
        )
    if checked("fixed_cost", fixed_cost, 0) and budget is None:
        raise QueryError(
            argument("fixed_cost")
            + " is part of a budget. Give "
            + argument("budget")
            + ", or leave it out."
        )
    z = normal_quantile(confidence)
    needed = [
        "population",
        *_REQUIRED_COLUMNS[method],
        *["cost"] * (budget is not None),
        *["sd"] * (margin is not None),
    ]
    table, given = _read(strata, list(dict.fromkeys(needed)))
    population = given["population"]
    weights = np.ones(len(population)) if method == "equal" else population.copy()
    weights *= given["sd"] if "sd" in _REQUIRED_COLUMNS[method] else 1
    weights /= np.sqrt(given["cost"]) if method == "optimal" else 1
    allocator = _Allocator(weights, np.minimum(_whole("minimum", minimum), population), population)
    if n is not None:
        sizes = allocator.for_total(_whole("n", n))
    elif budget is not None:
        sizes = allocator.for_budget(checked("budget", budget), fixed_cost, given["cost"])
    else:
        sizes = allocator.for_variance((checked("margin", margin) / z) ** 2, given["sd"])
    earlier = [name for name in table.column_names if name.lower() == "n"]
    return table.drop_columns(earlier).append_column("n", pa.array(sizes.astype(np.int64)))


def _whole(name: str, value: Any) -> int:
    if checked(name, value, 0) % 1:
        raise QueryError(argument(name) + f" takes a whole number, not {value!r}.")
    return int(value)


def _read(source: Any, needed: list[str]) -> tuple[pa.Table, dict[str, Floats]]:
    """Read the table of strata, and return it with its `needed` columns as validated arrays."""
    engine, relation = connect(source)
    with closing(engine), engine.session() as session:
        if lacking := [name for name in needed if not find_column(name, relation.columns)]:
            raise DataError(
                f"This allocation needs {' and '.join(lacking)} for each stratum, but "
                f"{relation.name} has only {listing(relation.columns)}."
            )
        rows = Rows(
            Reader(session, relation, map(Column, needed), [*map(Column, relation.columns)])
        )
        rows.numbered = True
        numbers = {rows.add("number", rows.reader.number(Column(name))): name for name in needed}
        kept = rows.keep(relation.columns)
        names = {alias: alias for alias in (*kept, *numbers)}
        table = session.fetch("data/rows/in_order", steps=rows.steps, names=names)
    if not table.num_rows:
        raise DataError(f"There are no strata in {relation.name}.")
    given = {name: floats(table[alias], np.nan) for alias, name in numbers.items()}
    for name, values in given.items():
        fine = np.isfinite(values) & (values > 0 if name == "cost" else values >= 0)
        if name == "population":
            fine &= values == np.floor(values)
        if not fine.all():
            kind = {"population": "a whole number from 0 up", "sd": "0 or more", "cost": "above 0"}
            bad = [f"row {row + 1} ({values[row]:g})" for row in np.flatnonzero(~fine)]
            raise DataError(
                f"{name} is {kind[name]}, but not in {counted(len(bad), 'row')}: {listing(bad)}."
            )
    return table.select(list(kept)).rename_columns(list(kept.values())), given


class _Allocator:
    """Finds sample sizes proportional to `weights`, within each stratum's bounds."""

    def __init__(self, weights: Floats, least: Floats, most: Floats) -> None:
        # A stratum of weight 0 exceeds its lower bound only once all the others are full.
        self._weights = np.where(weights > 0, weights / (weights.max() or 1), 1e-60 * most)
        self._least, self._most = least, most

    def for_total(self, n: int) -> Floats:
        """Whole sizes that add up to `n`, rounded by largest remainder."""
        low, high = int(self._least.sum()), int(self._most.sum())
        if not low <= n <= high:
            reason = (
                argument("minimum") + f" takes {low}. Lower it"
                if n < low
                else f"the strata hold {high}"
            )
            raise QueryError(argument("n") + f" is {n}, but " + reason + ".")
        sizes, order = _floors(self._smallest_sizes(lambda sizes: sizes.sum() >= n))
        sizes[order[: n - int(sizes.sum())]] += 1
        return sizes

    def for_budget(self, budget: float, fixed: float, cost: Floats) -> Floats:
        """The largest whole sizes that the budget pays for, after the fixed cost."""
        left = (budget - fixed) * (1 + 1e-14)
        if (least := float(cost @ self._least)) > left:
            raise QueryError(
                argument("budget")
                + f" is {budget:g}, but "
                + argument("minimum")
                + f" in every stratum costs {least + fixed:.10g}."
            )
        sizes, order = _floors(self._smallest_sizes(lambda sizes: cost @ sizes >= budget - fixed))
        left -= float(cost @ sizes)
        for stratum in order:
            if cost[stratum] <= left:
                sizes[stratum] += 1
                left -= cost[stratum]
        return sizes

    def for_variance(self, variance: float, sd: Floats) -> Floats:
        """The smallest whole sizes at which the stratified mean has at most this variance."""
        squares = (quotient(self._most, self._most.sum(), 0) * sd) ** 2
        varying = squares > 0
        # With no unit in a stratum that varies, no size of the others would be enough.
        self._least = np.maximum(self._least, varying)

        def enough(sizes: Floats) -> bool:
            each = quotient(np.ones(len(sizes)), sizes, np.inf)[varying] - 1 / self._most[varying]
            return bool(squares[varying] @ each <= variance * (1 + 1e-12))

        n = int(np.ceil(self._smallest_sizes(enough).sum() - 1e-9))
        while not enough(sizes := self.for_total(n)):
            n += 1
        return sizes

    def _smallest_sizes(self, enough: Callable[[Floats], Any]) -> Floats:
        """The smallest fractional sizes for which `enough` is true, found by bisection.

        If there are none, every stratum is taken in full.
        """
        low, high = 1e-20, 1e120
        for _ in range(80):
            middle = (low * high) ** 0.5
            fine = enough(np.clip(middle * self._weights, self._least, self._most))
            low, high = (low, middle) if fine else (middle, high)
        return np.clip(high * self._weights, self._least, self._most)


def _floors(sizes: Floats) -> tuple[Floats, Any]:
    """Round the sizes down. Also return the strata with a remainder, largest remainder first."""
    sizes = np.round(sizes, 8)
    whole = np.floor(sizes)
    order = np.argsort(-np.round(sizes - whole, 7), kind="stable")
    return whole, order[: np.count_nonzero(sizes > whole)]
