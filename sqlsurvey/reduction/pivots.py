"""Notice values that are large beside their spread, whose squares have lost the spread's digits.

The remedy is to scan again with care, and with each group's level, the pivot, taken off the values.
"""

import numpy as np
import pyarrow as pa

from sqlsurvey.basics.arrays import Floats, distinct, floats, quotient
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.statistics.totals import Fold, Totals

_LOSS = 1e6


def covariances_are_lost(groups: pa.Table) -> bool:
    """Whether some group's weighted values nearly agree within its cells of rows."""
    for name in (name for name in groups.column_names if name.startswith("spread_")):
        spread = floats(groups[name], np.inf)
        # Equal weights are common, and no sign of a loss.
        if np.any((spread * _LOSS < 1) & ((spread > 0) | (not name.startswith("spread_one")))):
            return True
    return False


def find_pivots(totals: Totals) -> dict[Variable, Floats]:
    """Each group's pivot, for the variables that need them."""
    fold = totals.domains
    codes = [levels.codes[fold.groups] + 1 for levels in totals.levels.values()]
    if codes:
        first, parts = distinct([fold.outputs, *codes], len(fold.groups))
        fold = Fold(parts, fold.groups, (len(first), fold.shape[1]))
    pivots = {}
    for variable in (variable for variable in totals.counts if variable.value):
        y, x = variable.numerator, variable.denominator
        yy = totals.products[y, y]
        xy, xx = (
            (totals.products[y, x], totals.products[x, x])
            if variable.base
            else (totals.sums[y][:, 0], totals.sums[x][:, 0])
        )
        squares, cross, base = fold.sum(yy), fold.sum(xy), fold.sum(xx)
        residual = squares - quotient(cross, base, 0) * cross
        # One row has no spread to lose, and nor has a column of ones.
        varies = (fold.sum(totals.counts[variable]) > 1) & ((squares != cross) | (cross != base))
        if np.any(varies & (np.abs(squares) > _LOSS * np.abs(residual))):
            pivots[variable] = quotient(xy, xx, 0)
    return pivots
