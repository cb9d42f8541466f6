"""The cells that may miss too often, for a reason that is not peculiar to sqlsurvey.

`docs/coverage.md` explains each.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

from .designs import SCHEMES
from .rows import ROWS

MOST_SHARED_MISSES = 0.3
"""Even a listed cell is a fault beyond this."""


@dataclass(frozen=True)
class SharedLimit:
    mark: str
    reason: str
    cells: set[tuple[str, str]]
    has_no_se: bool = False
    """True if the cell may be all nulls, or have too large an se, but may not miss too often."""


def _cells(rows: Iterable[str], designs: Iterable[str]) -> set[tuple[str, str]]:
    return set(product(rows, designs))


SHARED_LIMITS = [
    SharedLimit(
        "ᶜ",
        "Few uneven clusters: most samples lack the largest.",
        _cells(ROWS, ["Few"])
        | _cells(["Count of a domain", "Total", "Shares, no population"], ["Satterthwaite"]),
    ),
    SharedLimit(
        "ᵗ",
        "A long tail: a few people, whom many samples lack, hold much of the variance.",
        _cells(["Gini, long tail"], ["Strata", "Clusters", "Poisson"])
        | _cells(["Mean, long tail"], ["Poisson"])
        | _cells(["Variance", "Std", "Linear coefficient"], ["Half"]),
    ),
    SharedLimit(
        "ᵈ",
        "A few units hold most of the scores, so se is less stable than units less strata say.",
        _cells(["Variance", "Std"], ["Clusters", "Stages"])
        | _cells(["Linear coefficient"], ["Clusters", "Poisson"])
        | _cells(["Logistic coefficient, rare"], ["Stages", "Poisson"])
        | _cells(["Share ratio, heaped"], ["Poisson"]),
    ),
    SharedLimit(
        "ʰ",
        "Heaps: a quantile moves in jumps, which no standard error follows.",
        _cells(["Median, heaped"], ["Clusters"])
        | _cells(["Poverty rate, heaped"], {*SCHEMES} - {"Few"}),
        has_no_se=True,
    ),
    SharedLimit(
        "ᵇ",
        "The bias of trimming, which no standard error shows.",
        _cells(["Trimming at 1.5"], ["Half", "Poisson"]),
    ),
    SharedLimit(
        "ᵏ",
        "Knots count as fixed, but other knots give a slightly different curve.",
        _cells(["Spline curve, population's knots"], ["Half", "Poisson"]),
    ),
]


def shared_limit(row: str, design: str) -> SharedLimit | None:
    return next((limit for limit in reversed(SHARED_LIMITS) if (row, design) in limit.cells), None)
