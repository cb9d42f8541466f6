"""Measure the cells of one design, and judge them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from math import ceil, nan, sqrt

import numpy as np

from sqlsurvey import SurveyWarning

from .designs import SCHEMES, Stack
from .populations import Array
from .rows import ROWS, Row
from .shared_limits import MOST_SHARED_MISSES, shared_limit

SAMPLES = 1500
MOST_MISSES = 0.075
MOST_RATIO = 1.3


@dataclass(frozen=True)
class Cell:
    samples: int
    claims: int
    """The samples that had a limit, or a test's p."""
    misses: float
    """The share of those whose limits left out the truth, or whose p was below 0.05."""
    ratio: float = nan
    """The root mean square of se over that of the same samples' departures from the mean."""
    errors: int = 0
    """The samples that had an se."""

    @classmethod
    def of(cls, found: Array, truth: float | None) -> "Cell":
        if truth is None:
            p = found[~np.isnan(found)]
            return cls(len(found), len(p), float(np.sum(p < 0.05)) / max(len(p), 1))
        estimate, se, low, high = found.T
        claims, has_se = int(np.sum(~np.isnan(low) | ~np.isnan(high))), ~np.isnan(se)
        misses = float(np.sum((low > truth) | (high < truth))) / max(claims, 1)
        squares = np.sum((estimate - np.nanmean(estimate))[has_se] ** 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = float(np.sqrt(np.sum(se[has_se] ** 2) / squares))
        return cls(len(found), claims, misses, ratio, int(has_se.sum()))


def verdict(row: str, design: str, cell: Cell) -> str:
    """Gives "fault", the mark of a shared limit, or "" for a cell within bounds."""

    def misses_over(bound: float) -> bool:
        return cell.misses > bound + sqrt(bound * (1 - bound)) * _slack(cell.claims)

    limit = shared_limit(row, design)
    mark = limit.mark if limit else "fault"
    lacks_se = not cell.claims or cell.ratio > MOST_RATIO * (1 + _slack(cell.errors) / sqrt(2))
    if limit and limit.has_no_se:
        return "fault" if misses_over(MOST_MISSES) else mark * lacks_se
    if lacks_se or misses_over(MOST_SHARED_MISSES):
        return "fault"
    return mark * misses_over(MOST_MISSES)


def _slack(count: int) -> float:
    """Twice the Monte Carlo error that fewer samples add to that which the bounds allow for."""
    return 2 * max(1 / sqrt(max(count, 1)) - 1 / sqrt(SAMPLES), 0)


def measure(design: str, titles: Sequence[str], samples: int, alone: int) -> dict[str, Cell]:
    """The cells of the rows that the design takes."""
    stack, cells = Stack.draw(SCHEMES[design], samples), {}
    singles = [stack.part(n, n + 1) for n in range(min(alone, samples))]
    for row in (ROWS[title] for title in titles if design not in ROWS[title].without):
        try:
            found = answers(row, stack, singles)
        except Exception as error:
            error.add_note(f"In the row {row.title!r} and the design {design!r}.")
            raise
        cells[row.title] = Cell.of(found, row.truth(stack.people) if row.truth else None)
    return cells


def answers(row: Row, stack: Stack, singles: Sequence[Stack]) -> Array:
    """Every sample's figures. The first few must be the same when each is analysed alone."""
    count = min(len(stack), row.most or len(stack))
    with warnings.catch_warnings(action="ignore", category=SurveyWarning):
        ends = np.linspace(0, count, ceil(count / row.at_once) + 1).astype(int)
        found = np.concatenate([row.call(stack.part(*pair)) for pair in pairwise(ends)])
        assert len(found) == count, "Some samples have no answer."
        fixed = slice(1 if row.is_random else None)
        for n, single in enumerate(singles[:count]):
            [own] = (row.real or row.call)(single)
            np.testing.assert_allclose(
                found[n, fixed], own[fixed], 1e-6, err_msg="Alone it differs."
            )
    return found
