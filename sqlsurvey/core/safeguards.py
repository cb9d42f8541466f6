"""Every tolerance that keeps rounding from passing for a result. docs/methods.md has the reasons.

A double holds about 16 digits, so one operation is wrong by up to 1e-16 of its result.
"""

import numpy as np

from sqlsurvey.basics.arrays import Floats

VALUE_ROUNDING = 8e-16
"""The relative error of one value, after the few operations that make an estimate of it."""
SUM_ROUNDING = 1e-14
"""The relative error of a unit's sum over its rows."""
SQUARES_ROUNDING = 1e-13
"""A difference of sums of squares that is below this share of the sums is taken for 0."""
SOLVING_ROUNDING = 1e-12
"""The relative error of numbers that come from solving equations, or from adding up a sample."""
LINE_ROUNDING = 1e-12
"""An income that differs from the poverty line by less than this share of it is on the line."""
SINGLE_LINE_ROUNDING = 2e-7
"""`LINE_ROUNDING` where the income or the line is stored in single precision, Stata's default."""

MOST_SQUARES_LOSS = 1e6
"""If sums of squares cancel by more than this factor, the rows are read again with more care."""
MOST_SCORES_LOSS = 1e9
"""Like `MOST_SQUARES_LOSS`, for the totals that a score is a sum of."""
MOST_ESTIMATE_ERROR = 1e-3
"""The result of a user's arithmetic is null if its rounding may exceed this share of it."""
MOST_LEVEL_TO_RANGE = 1e8
"""Compiled SQL reads the rows once, so it stops if a variable is this many times its range."""

SAME_DATA = 1e-9
"""Two scans of the same rows agree to this share. Threads add numbers in varying order."""
SAME_VARIANCE = 1e-6
"""A variance that is taken again may differ by this share before the data counts as changed."""


def unless_rounding(net: Floats, gross: Floats) -> Floats:
    """A sum of squares and products, or 0 where it is only the rounding of its `gross` parts."""
    return np.where(np.abs(net) <= SQUARES_ROUNDING * gross, 0, net)
