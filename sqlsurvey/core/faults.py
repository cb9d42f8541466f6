"""Refuse infinite values and missing replicate weights, and find the column to blame."""

from collections.abc import Iterable, Mapping

from sqlsurvey.core.changed_data import require_unchanged
from sqlsurvey.core.weights import Weights
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.query import Rows
from sqlsurvey.errors import DataError, DesignError, argument, counted, listing

TOO_LARGE = "Some values are too large to square. Divide them by a power of ten."


class NotFiniteError(DataError):
    """A sum is infinite or NaN. If the scan left NaN in, the cause may be a mere missing value."""


def refuse_infinite(rows: Rows, columns: Iterable[Column], weights: Weights) -> None:
    """Refuse any infinite weight, and any infinite value of some columns in the subpopulation."""
    infinite = f"abs({{}}) = CAST('Infinity' AS {rows.session.macros.double})"
    names = weights.named(rows)
    tests = {alias: infinite.format(alias) for alias in names}
    for column in columns:
        names.setdefault(alias := rows.add("value", rows.reader.number(column)), column.name)
        tests[alias] = infinite.format(alias) + " AND kept" * bool(rows.where)
    for alias, count in _offenders(rows, tests, f"{weights.design} IS NOT NULL").items():
        raise DataError(
            f"{names[alias]} is infinite on {counted(count, 'row')}. If that comes from dividing "
            "by zero, divide by nullif(x, 0), or leave those rows out with "
            + argument("where")
            + "."
        ) from None


def refuse_missing_replicates(rows: Rows, weights: Weights) -> None:
    """Refuse rows that have a weight, but none in some replicate."""
    # Every unit had a factor when replicates were made, so a row that lacks one is new.
    require_unchanged(not weights.are_generated, since="replicates")
    names = weights.named(rows)
    tests = {alias: f"{alias} IS NULL" for alias in names}
    said = [
        f"{names[alias].removeprefix('The replicate weight ')} ({count:,})"
        for alias, count in _offenders(rows, tests, weights.is_valid).items()
    ]
    raise DesignError(
        "Some rows have a weight, but lack a replicate weight or its "
        + argument("multiplier")
        + f": {listing(said)}. If a blank stands for 0, fill it in."
    )


def _offenders(rows: Rows, tests: Mapping[str, str], among: str) -> dict[str, int]:
    """How many rows meet each condition, for the conditions that some do."""
    [found] = rows.session.records(
        "data/rows/offenders", steps=rows.steps, tests=tests, among=among
    )
    return {alias: found[alias] for alias in tests if found[alias]}
