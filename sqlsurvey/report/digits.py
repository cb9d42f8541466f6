"""Round figures for a reader, to the digits that their standard errors support."""

import math
from collections import defaultdict
from collections.abc import Sequence
from statistics import median_low

import pyarrow as pa

Number = float | None

_ON_THE_ESTIMATES_SCALE = ("estimate", "se", "ci_low", "ci_high", "moe")

_MAX_DECIMALS = 9
_NOISE = 1e-13
"""A standard error below this fraction of its estimate is rounding error, and is ignored."""
_FIXED_DECIMALS = {"cv": 3, "deff": 2, "deft": 2, "t": 2, "p": 4, "p_interaction": 4}
P_VALUES = ("p", "p_interaction")


def decimals(table: pa.Table) -> list[int]:
    """The decimal places of each row of a result. Large figures get negative ones.

    Rows of one variable and statistic are compared with each other, so they share the places that
    show their median standard error to three significant digits. A row gets more places if its own
    standard error would otherwise show fewer than two, or, lacking one, the distance between its
    limits would.
    """
    data = table.select(
        ["variable", "statistic", "estimate", "se", "ci_low", "ci_high"]
    ).to_pydict()
    estimates, errors = data["estimate"], data["se"]
    groups = list(zip(data["variable"], data["statistic"], strict=True))
    widths = list(map(_width, data["ci_low"], estimates, data["ci_high"]))
    own = [
        _places_of_spread(error, estimate)
        for estimate, error in zip(estimates, errors, strict=True)
    ]
    found = defaultdict(list)
    for group, places in zip(groups, own, strict=True):
        if places is not None:
            found[group].append(places)
    shared = {group: median_low(places) for group, places in found.items()}
    return [
        _places_without_se(estimate, width, shared.get(group))
        if places is None
        else max(shared[group], places - 1)
        for estimate, width, group, places in zip(estimates, widths, groups, own, strict=True)
    ]


def _width(low: Number, estimate: Number, high: Number) -> Number:
    """The distance between an estimate's limits, if it has one on each side."""
    if low is None or estimate is None or high is None or not low <= estimate <= high:
        return None
    return high - low


def significant_places(value: float, digits: int) -> int:
    """The decimal places that show so many significant digits of `value`."""
    return digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2])


def _places_of_spread(spread: Number, estimate: Number) -> int | None:
    """The places for three digits of a standard error or a width, unless it is rounding error."""
    usable = spread and _NOISE * abs(estimate or 0) < spread < math.inf
    return significant_places(spread, 3) if spread and usable else None


def _places_without_se(estimate: Number, width: Number, shared: int | None) -> int:
    """The decimal places for an estimate with no usable standard error.

    `width` is the distance between its limits, which a share of 0 or 1 may still have.
    `shared` is the places of the other rows in its group, if any of them has a standard error.
    """
    if (places := _places_of_spread(width, estimate)) is not None:
        return places if shared is None else max(shared, places - 1)
    if not estimate or not math.isfinite(estimate):
        return shared or 0
    if shared is not None:
        return max(shared, significant_places(estimate, 2))
    most = significant_places(estimate, 6)
    exact = (p for p in range(most) if round(estimate, p) == round(estimate, most))
    return next(exact, most)


def rounded(value: float, places: int) -> str:
    """Format a number with thousands marks, or with an exponent if it is very large or small."""
    if not math.isfinite(value):
        return str(value)
    if places > _MAX_DECIMALS or abs(value) >= 1e15:
        return (
            f"{value:.{min(max(places - significant_places(value, 1), 2), 15)}e}" if value else "0"
        )
    return f"{value:z,.{max(places, 0)}f}"


def column_places(name: str, column: Sequence[Number], of_estimates: Sequence[int]) -> list[int]:
    """Each row's decimal places in the result column `name`. `of_estimates` is from `decimals`."""
    if name in _ON_THE_ESTIMATES_SCALE:
        return list(of_estimates)
    if name in _FIXED_DECIMALS:
        return [_FIXED_DECIMALS[name]] * len(column)
    # Counts and the like: whole, unless they are so small that the fraction matters.
    fractions = [v for v in column if v and abs(v) < 100 and not math.isclose(v, round(v))]
    shared = max(1, significant_places(max(fractions), 3)) if fractions else 0
    return [max(shared, significant_places(v, 1)) if v and abs(v) < 1 else shared for v in column]


def formatted(name: str, count: float) -> str:
    """A count such as `n` or `df`, rounded as it would be in its column."""
    return rounded(count, column_places(name, [count], [])[0])
