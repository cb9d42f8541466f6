"""Find a design's replicate weights among the columns, and check them against the weight."""

import re
from collections import Counter
from collections.abc import Sequence

from sqlsurvey.basics.arrays import Floats
from sqlsurvey.data.rows.columns import Column
from sqlsurvey.data.rows.reader import Reader
from sqlsurvey.design.values import Replicates
from sqlsurvey.errors import DesignError, argument, counted, listing

MOST_SCALE_GAP = 0.25
"""The replicates' mean total may differ from the weight's total by this share of it."""
SCALE_REMEDY = (
    "Give "
    + argument("multiplier")
    + ": the weight if the columns hold factors, the number that the weight was multiplied by, "
    "or 1 if the replicates are right as they are."
)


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
    following = re.sub(rf"(?<!\d)0*{len(found)}(?!\d)", str(len(found) + 1), found[-1])
    if isinstance(given, str) and following in {*names} - {*found}:
        raise DesignError(
            f"{given!r} matches the replicates up to {found[-1]}, but not {following}. End the "
            "pattern in \\d+, or give the replicates as a list."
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


def require_numbered(pattern: str, matches: Sequence[str], plural: str) -> None:
    """Refuse a pattern's matches unless one of the numbers in their names counts up from 1."""
    in_each_place = zip(*map(_numbers_in, matches), strict=False)
    if not any(sorted(numbers) == [*range(1, len(matches) + 1)] for numbers in in_each_place):
        raise DesignError(
            f"{pattern!r} matches {len(matches)} columns, {matches[0]} to {matches[-1]}, which are "
            f"not numbered from 1 to {len(matches)}, so it may take in another column or miss one. "
            f"Correct the pattern, or give the {plural} as a list."
        )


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
    if isinstance(replicates.columns, str):
        require_numbered(replicates.columns, [column.name for column in columns], "replicates")


def scales_differ(totals: Floats) -> bool:
    """Given the totals of the weight and then of each replicate, whether their scales differ."""
    return bool(abs(totals[1:].mean() - totals[0]) > MOST_SCALE_GAP * abs(totals[0]))


def check_scale(replicates: Replicates, totals: Floats) -> None:
    """Refuse replicates on another scale than the weight, unless a multiplier vouches for them."""
    if replicates.multiplier is None and scales_differ(totals):
        raise DesignError(
            f"The replicates add up to {totals[1:].mean() / totals[0]:.3g} times the weight, on "
            "average, so standard errors of totals would be wrong. " + SCALE_REMEDY
        )
