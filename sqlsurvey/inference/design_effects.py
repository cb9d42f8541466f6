"""Design effects: a variance over that of a simple random sample of the same size."""

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.notes import Note, Notes
from sqlsurvey.core.fit import Fit
from sqlsurvey.core.options import Settings
from sqlsurvey.core.safeguards import SOLVING_ROUNDING


def srs_variance(fit: Fit, settings: Settings, scaled: bool) -> tuple[Floats, Notes]:
    """Each estimate's variance under simple random sampling, or NaN.

    Args:
        scaled: True if the weights look scaled, so that their sum is not the population's size.
    """
    moments, n, weight = fit.moments, fit.size.n, fit.size.weighted_n
    if moments is None or settings.deff is None:
        return np.full(len(n), np.nan), {}
    squares = moments.squares
    if settings.deff == "sample":
        # The rows outside the domain have score 0, which moves the mean.
        outside = np.where(n < moments.sample_n, moments.sample_weight - weight, 0)
        squares = squares + moments.total**2 * quotient(outside, weight * moments.sample_weight, 0)
        n, weight = np.full(len(n), moments.sample_n), np.full(len(n), moments.sample_weight)
    variance = quotient(weight, n - 1, 0) * squares

    if settings.deff_fpc is None and scaled:
        return variance, {Note.SCALED_WEIGHTS: np.ones(len(n), bool)}
    if settings.deff_fpc is False:
        return variance, {}
    # Weights that add up to n can miss it by a rounding.
    census = n >= weight * (1 - SOLVING_ROUNDING)
    corrected = (1 - quotient(n, weight)) * variance
    return np.where(census, np.nan, corrected), {Note.CENSUS_DEFF: census}
