"""Rubin's rules, which pool the results of M imputations."""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.core.fit import Variance
from sqlsurvey.core.linearized import Notes
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.inference.wald import WaldTest, wald_test, whitening


def pooled_variance(estimates: Floats, variances: Sequence[Variance]) -> Variance:
    """T = U + (1 + 1/M)·B, with Barnard and Rubin's degrees of freedom. B is the last component.

    Args:
        estimates: Imputations by estimates.
        variances: The sampling variances whose mean is U.
    """
    within = np.mean([variance.beyond_rounding for variance in variances], axis=0)
    between = (_departures(estimates) ** 2).sum(axis=0) + 0 * within.sum(axis=0)
    d = np.mean([variance.df for variance in variances], axis=0)
    share = quotient(between, between + within.sum(axis=0), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_sampling = np.where(np.isinf(d), 0, (d + 3) / (d * (d + 1) * (1 - share)))
        df = np.where(share > 0, 1 / (share**2 / (len(estimates) - 1) + of_sampling), d)
    notes = any_notes([variance.notes for variance in variances])
    census = variances[0].census & (between == 0)
    return Variance(np.vstack([within, between]), df, np.zeros(len(d)), census, notes)


def pooled_covariance(estimates: Floats, covariances: Sequence[Floats]) -> Floats:
    departures = _departures(estimates)
    return np.asarray(np.mean(covariances, axis=0) + departures.T @ departures)


def pooled_test(estimates: Floats, covariances: Sequence[Floats], df: float) -> WaldTest:
    """Li, Raghunathan and Rubin's D1. Where the imputations agree, it is the adjusted Wald test."""
    from scipy.special import fdtrc

    mean, within = estimates.mean(axis=0), np.mean(covariances, axis=0)
    complete = wald_test(mean, within, df, len(mean))
    if not (departures := _departures(estimates)).any():
        return complete
    scale = whitening(within)
    k = scale.shape[1]
    increase = float(((departures @ scale) ** 2).sum() / k)
    statistic = float(((mean @ scale) ** 2).sum() / (k * (1 + increase)))
    t = k * (len(estimates) - 1)
    if t > 4:
        df2 = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        df2 = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    return PooledTest(statistic, float(k), df2, float(fdtrc(k, min(df2, 1e12), statistic)))


class PooledTest(WaldTest):
    """The D1 test over imputations. A small `p` is evidence against the hypothesis."""

    _NAME = "Pooled Wald (D1)"


def any_notes(notes: Sequence[Notes]) -> Notes:
    """Each note, on the estimates that have it in any imputation."""
    texts = dict.fromkeys(text for some in notes for text in some)
    return {text: np.any([one[text] for one in notes if text in one], axis=0) for text in texts}


def _departures(estimates: Floats) -> Floats:
    """The estimates less their mean, scaled so that their squares add up to (1 + 1/M)·B."""
    count, found = len(estimates), estimates - estimates.mean(axis=0)
    is_rounding = np.abs(found).max(axis=0) <= SUM_ROUNDING * np.abs(estimates).max(axis=0)
    return np.asarray(np.where(is_rounding, 0, found) * np.sqrt((1 + 1 / count) / (count - 1)))
