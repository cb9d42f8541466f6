"""A small seeded part of the grid in `benchmarks/coverage.py`, and how its cells are judged."""

import sys

import numpy as np
import pytest
from support import ROOT

# Not `benchmarks` itself, whose `samples` and `coverage` would hide other modules.
sys.path.append(str(ROOT))

from benchmarks.grid.designs import SCHEMES
from benchmarks.grid.rows import ROWS
from benchmarks.grid.running import Cell, measure, verdict
from benchmarks.grid.shared_limits import SHARED_LIMITS

pytestmark = pytest.mark.exhaustive


PART = {
    "Half": ["Nonresponse of rows", "Median, scale"],
    "Clusters": ["Share, rare", "Shares, no population", "Rank test, scale"],
    "Stages": ["Jackknife, mean", "Share ratio, heaped"],
    "Brewer": ["Total"],
    "Satterthwaite": ["Mean"],
}


@pytest.mark.parametrize("design", PART)
def test_limits_cover_and_tests_keep_their_size(design):
    cells = measure(design, PART[design], samples=400, alone=1)
    assert {row: verdict(row, design, cell) for row, cell in cells.items()} == dict.fromkeys(
        PART[design], ""
    ), cells


def test_a_null_is_no_claim():
    nan = np.nan
    found = [[9, 1, 7, 9.5], [11, 7, 6, 18], [10, nan, 8, nan], [10, nan, nan, nan]]
    assert Cell.of(np.array(found), 10) == Cell(4, 3, 1 / 3, ratio=5, errors=2)
    tested = Cell.of(np.array([[0.01], [0.5], [nan]]), None)
    assert (tested.samples, tested.claims, tested.misses) == (3, 2, 0.5)


@pytest.mark.parametrize(
    ("design", "claims", "misses", "ratio", "expected"),
    [
        ("Strata", 1500, 0.074, 1.29, ""),
        ("Strata", 1500, 0.076, 1, "fault"),
        ("Strata", 1500, 0.05, 1.31, "fault"),
        ("Strata", 300, 0.09, 1.31, ""),
        ("Strata", 300, 0.1, 1, "fault"),
        ("Strata", 0, 0, np.nan, "fault"),
        ("Few", 1500, 0.12, 1, "ᶜ"),
        ("Few", 1500, 0.4, 1, "fault"),
        ("Few", 1500, 0.12, 1.31, "fault"),
    ],
)
def test_a_cell_is_judged_by_the_bounds(design, claims, misses, ratio, expected):
    assert verdict("Mean", design, Cell(1500, claims, misses, ratio, claims)) == expected


def test_every_listed_cell_is_in_the_grid():
    listed = {cell for limit in SHARED_LIMITS for cell in limit.cells}
    assert listed <= {(row, design) for row in ROWS for design in SCHEMES}
