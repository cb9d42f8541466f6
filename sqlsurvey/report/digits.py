"""Round figures for a reader, to the digits that their standard errors support."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median_low
from typing import Any

Number = float | None

UNDEFINED = "-"
ON_THE_ESTIMATES_SCALE = ("estimate", "se", "ci_low", "ci_high", "moe")

_MAX_DECIMALS = 9
_NOISE = 1e-13
"""A standard error below this fraction of its estimate is rounding error, and is ignored."""
_FIXED_DECIMALS = {"cv": 3, "deff": 2, "deft": 2, "t": 2}


def decimals(data: Mapping[str, Sequence[Any]]) -> list[int]:
    """Each row's decimal places, given a result's columns. They are negative if units are noise.

    Rows of one variable and statistic are compared with each other, so they share the places that
    show their median standard error to three significant digits. A row gets more places if its own
    standard error would otherwise show fewer than two, or, lacking one, the distance between its
    limits would.
    """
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
    """The places for three digits of a standard error or a width, unless it is only rounding."""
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


def plain(value: Number) -> str:
    """Format a number that has no standard error, to at most six significant digits."""
    return rounded(value, places_alone(value))


def places_alone(value: Number) -> int:
    """The decimal places of a number that has no standard error."""
    return _places_without_se(value, None, None)


def rounded(value: Number, places: int) -> str:
    """Format a number with thousands marks, or with an exponent if it is very large or small."""
    if value is None:
        return UNDEFINED
    if not math.isfinite(value):
        return str(value)
    if places > _MAX_DECIMALS or abs(value) >= 1e15:
        return (
            f"{value:.{min(max(places - significant_places(value, 1), 2), 15)}e}" if value else "0"
        )
    return f"{value:z,.{max(places, 0)}f}"


def figures(name: str, column: Sequence[Number], places: Sequence[int]) -> list[str]:
    """Format the result column `name`. `places` is each row's decimal places, from `decimals`."""
    if name in ON_THE_ESTIMATES_SCALE:
        return [rounded(value, own) for value, own in zip(column, places, strict=True)]
    if name == "p":
        return ["<0.0001" if p is not None and p < 0.0001 else rounded(p, 4) for p in column]
    if name in _FIXED_DECIMALS:
        return [rounded(value, _FIXED_DECIMALS[name]) for value in column]
    # Counts and the like: whole, unless they are so small that the fraction matters.
    fractions = [v for v in column if v and abs(v) < 100 and not math.isclose(v, round(v))]
    shared = max(1, significant_places(max(fractions), 3)) if fractions else 0
    return [
        rounded(v, max(shared, significant_places(v, 1)) if v and abs(v) < 1 else shared)
        for v in column
    ]
