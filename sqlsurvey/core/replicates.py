"""Find a design's replicate weights among the columns, and check them against the weight."""

import re
from collections import Counter
from collections.abc import Sequence

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.design.values import Replicates
from sqlsurvey.errors import DesignError, counted, listing, warn
from sqlsurvey.rows.columns import Column
from sqlsurvey.rows.reader import Reader


def replicate_columns(replicates: Replicates, names: Sequence[str]) -> tuple[Column, ...]:
    """The replicates' columns, in order."""
    given = replicates.columns
    found = matching_columns(given, names) if isinstance(given, str) else list(given)
    if len(found) < 2:
        raise DesignError(
            f"A variance takes two replicates or more, but the replicates' columns, {given!r}, "
            f"give {listing(found) or 'none'}. A pattern must match whole names, as in "
            f"r'PWGTP\\d+'. The source's columns are {listing(names)}."
        )
    coefficients = replicates.coefficients
    if isinstance(coefficients, tuple) and len(coefficients) != len(found):
        raise DesignError(
            f"There are {counted(len(found), 'replicate')} but "
            f"{counted(len(coefficients), 'number')} in coefficients. Give one, or one for each."
        )
    return tuple(Column(name) for name in found)


def matching_columns(pattern: str, names: Sequence[str]) -> list[str]:
    """The names that a pattern matches whole, in the order of the numbers in them."""
    try:
        re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise DesignError(f"{pattern!r} is not a regular expression: {error}.") from None
    found = [name for name in names if re.fullmatch(pattern, name)]
    found = found or [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]
    return sorted(found, key=lambda name: (_numbers_in(name), name))


def _numbers_in(name: str) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", name)]


def check_columns(
    reader: Reader, weight: Column, columns: Sequence[Column], replicates: Replicates
) -> None:
    """Refuse replicates that repeat, or take in the weight. Either changes every variance."""
    weights = reader.value(weight).sources
    inputs = [reader.value(column) for column in columns]
    for column, given in zip(columns, inputs, strict=True):
        if not given.computed and given.sources[0] in weights:
            raise DesignError(
                f"The replicates' columns, {replicates.columns!r}, take in the weight "
                f"{column.name}. Leave it out, as a pattern that ends in \\d+ does."
            )
    if repeated := [sql for sql, count in Counter(i.sql for i in inputs).items() if count > 1]:
        raise DesignError(f"The replicates' columns have {listing(repeated)} more than once.")
    numbers = [_numbers_in(column.name)[-1:] for column in columns]
    if isinstance(replicates.columns, str) and numbers != [[n + 1] for n in range(len(columns))]:
        warn(
            f"{replicates.columns!r} matches {len(columns)} columns, {columns[0].name} to "
            f"{columns[-1].name}, which are not numbered from 1 to {len(columns)}. If they are "
            "all the replicates and no more, give them as a list to say so."
        )


def check_scale(totals: Floats) -> None:
    """Given the totals of the weight and of each replicate, warn if their scales differ."""
    ratio = totals[1:].mean() / totals[0]
    if abs(ratio - 1) > 0.25:
        warn(
            f"The replicates add up to {ratio:.3g} times the weight, on average, so standard "
            "errors of totals will be wrong. Give multiplier: the weight if the columns hold "
            "factors, or the number that the weight was multiplied by."
        )
