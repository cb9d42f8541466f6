"""Design effects: a variance over that of a simple random sample of the same size."""

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.estimation.options import Settings
from sqlsurvey.statistics.base import Evaluation, Note
from sqlsurvey.statistics.terms import Variable
from sqlsurvey.statistics.totals import Totals


def srs_variance(
    evaluation: Evaluation, variable: Variable, totals: Totals, settings: Settings, scaled: bool
) -> tuple[Floats, list[Note]]:
    """V_srs for each output, or NaN.

    Args:
        scaled: Whether the weights look scaled, so that their sum is not the population's size.
    """
    scatter, n, weight = evaluation.scatter, evaluation.n, evaluation.weighted_n
    if scatter is None or settings.deff is None:
        return np.full(len(n), np.nan), []
    squares = scatter.squares
    if settings.deff == "sample":
        all_n, all_weight = totals.counts[variable].sum(), totals.weight(variable).sum()
        # The rows outside the domain have score 0, which moves the mean.
        outside = np.where(n < all_n, all_weight - weight, 0)
        squares = squares + scatter.total**2 * quotient(outside, weight * all_weight, 0)
        n, weight = np.full(len(n), all_n), np.full(len(n), all_weight)
    variance = quotient(weight, n - 1, 0) * squares

    everywhere = np.ones(len(n), bool)
    if settings.deff_fpc is None and scaled:
        return variance, [(everywhere, "weights look scaled, so deff is against replacement")]
    if settings.deff_fpc is False:
        return variance, []
    # Weights that add up to n can miss it by a rounding.
    census = n >= weight * (1 - 1e-12)
    note = "n is not below the sum of weights, so deff needs deff_fpc=False"
    return np.where(census, np.nan, (1 - quotient(n, weight)) * variance), [(census, note)]
