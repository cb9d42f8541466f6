"""Compare a peer's table with sqlsurvey's."""

import math
from typing import Any

TOLERANCE = 1e-8


def differences(ours: list[list[Any]], theirs: list[list[Any]]) -> dict[str, float]:
    """The largest relative difference in the estimates, and in the standard errors."""
    mine, other = _keyed(ours), _keyed(theirs)
    if not mine or mine.keys() != other.keys():
        return {"estimate": 1.0, "se": 1.0}
    return {
        name: max(_apart(mine[key][place], other[key][place]) for key in mine)
        for place, name in enumerate(("estimate", "se"))
    }


def agrees(found: dict[str, float], estimate: float = TOLERANCE, se: float = TOLERANCE) -> bool:
    return found["estimate"] <= estimate and found["se"] <= se


def _keyed(table: list[list[Any]]) -> dict[tuple[str, ...], list[Any]]:
    # A level that a domain lacks has a row of zeros in some tools, and no row in others.
    return {tuple(map(str, row[:3])): row[3:] for row in table if row[3] != 0}


def _apart(a: float | None, b: float | None) -> float:
    if a is None or b is None or math.isnan(a) or math.isnan(b):
        return float(a is not b)
    return abs(a - b) / max(abs(a), abs(b)) if a != b else 0.0
