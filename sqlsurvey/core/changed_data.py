"""Refuse data that has changed since estimates, replicates or weights were worked out on it."""

from typing import Literal

import numpy as np

from sqlsurvey.core.safeguards import SAME_DATA
from sqlsurvey.errors import DataError

_SINCE = {
    "estimates": "it was first read. Make the estimates again.",
    "replicates": "its replicates were made. Make them again.",
    "weights": "its weights were adjusted. Adjust them again.",
}


def require_unchanged(
    alike: bool, since: Literal["estimates", "replicates", "weights"] = "estimates"
) -> None:
    """Refuse the data unless two passes found it `alike`. `since` is the work to be done again."""
    if not alike:
        raise DataError(f"The data has changed since {_SINCE[since]}")


def require_same_weights(found: tuple[float, float], expected: tuple[float, float]) -> None:
    """Refuse rows other than those that the weighting steps were worked out on.

    Each pair has the sum of the weights before the steps and after them.
    """
    tolerance = 10 * SAME_DATA  # A step meets its totals only to within the same share.
    alike = np.allclose(found, expected, rtol=tolerance, atol=tolerance * min(found[0], 1))
    require_unchanged(alike, since="weights")
