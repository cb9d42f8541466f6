"""The cells that may miss too often, for a reason that is not peculiar to sqlsurvey.

A cell that a better formula would mend does not belong here. `docs/coverage.md` explains each.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

from .rows import ROWS

MOST_SHARED_MISSES = 0.3
"""Even a listed cell is a fault beyond this, or if its se is too large."""


@dataclass(frozen=True)
class SharedLimit:
    mark: str
    reason: str
    cells: set[tuple[str, str]]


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
        "ᵇ",
        "The bias of trimming, which no standard error shows.",
        _cells(["Trimming at 1.5"], ["Half", "Poisson"]),
    ),
]


def shared_limit(row: str, design: str) -> SharedLimit | None:
    return next((limit for limit in SHARED_LIMITS if (row, design) in limit.cells), None)
