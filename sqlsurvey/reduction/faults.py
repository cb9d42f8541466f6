"""Refuse totals that can't be right, and find the column to blame."""

from collections.abc import Mapping

import numpy as np

from sqlsurvey.basics.matching import shown
from sqlsurvey.errors import SHOWN, DataError, DesignError, QueryError, counted, listing
from sqlsurvey.reduction.adjustment import Adjustment
from sqlsurvey.reduction.cells import Cells
from sqlsurvey.reduction.checks import NotFiniteError
from sqlsurvey.reduction.weights import Weights
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.query import Rows
from sqlsurvey.statistics.totals import Totals


def check_range(totals: Totals, rows: Rows, cells: Cells, weights: Weights) -> None:
    """Refuse sums that have left the range of a double."""
    if not all(np.isfinite(s).all() for s in (*totals.sums.values(), *totals.products.values())):
        if not rows.trusting:
            _refuse_infinite(rows, cells, weights)
        raise NotFiniteError("Some values are too large to square. Divide them by a power of ten.")
    if any(
        np.any((squares == 0) & (totals.sums[a][:, 0] != 0) & (totals.counts[a.variable] > 0))
        for (a, b), squares in totals.products.items()
        if a == b
    ):
        raise DataError("Some values are too small to square. Multiply them by a power of ten.")


def _refuse_infinite(rows: Rows, cells: Cells, weights: Weights) -> None:
    names = weights.names
    for variable, inputs in cells.variables.items():
        for alias, column in ((inputs.value, variable.value), (inputs.base, variable.base)):
            if alias and column:
                names[alias] = column.name
    for name, count in _offenders(rows, "rows/infinite", names, weights).items():
        raise DataError(
            f"{name} is infinite on {counted(count, 'row')}. If that comes from dividing by zero, "
            "divide by nullif(x, 0), or leave those rows out with where."
        ) from None


def refuse_missing_replicates(rows: Rows, weights: Weights) -> None:
    found = _offenders(rows, "rows/missing", weights.names, weights)
    said = [
        f"{name.removeprefix('The replicate weight ')} ({count:,})" for name, count in found.items()
    ]
    raise DesignError(
        f"Some rows have a weight, but lack a replicate weight or its multiplier: {listing(said)}. "
        "If a blank stands for 0, fill it in."
    )


def _offenders(
    rows: Rows, template: str, names: Mapping[str, str], weights: Weights
) -> dict[str, int]:
    [found] = rows.session.fetch(
        template, steps=rows.steps, names=names, where=rows.where, design_weight=weights.design
    ).to_pylist()
    return {name: found[alias] for alias, name in names.items() if found[alias]}


def require_binary(rows: Rows, column: Column, interval: str, weights: Weights) -> None:
    """Refuse a share's interval for a mean that is no share."""
    if rows.reader.value(column).kind == "boolean":
        return
    value = rows.add("value", rows.reader.number(column))
    context = {"value": value, "where": rows.where, "weight": weights.design, "limit": SHOWN}
    found = rows.session.fetch("rows/not_binary", steps=rows.steps, **context)["value"].to_pylist()
    if found:
        raise QueryError(
            f"interval={interval!r} is for a variable of 0 and 1, but {column.name} has "
            f"{listing([shown(value) for value in dict.fromkeys(found)])}. Give a condition, or "
            "interval='wald'."
        )


def require_unchanged(alike: bool) -> None:
    """Refuse a call whose passes over the rows found different groups."""
    if not alike:
        raise DataError("The data changed while it was being read. Try again.")


def check_adjusted(adjustment: Adjustment, before: float, after: float) -> None:
    """Refuse rows other than those that the adjustment was found for."""
    if not np.allclose((before, after), adjustment.sums, rtol=1e-8, atol=1e-8 * min(before, 1)):
        raise DataError("The data has changed since its weights were adjusted. Adjust them again.")
