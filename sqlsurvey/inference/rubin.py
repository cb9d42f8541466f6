"""Rubin's rules, which pool the results of M imputations."""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.notes import Notes
from sqlsurvey.core.fit import Variance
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
    df = _barnard_rubin(share, len(estimates), d)
    notes = any_notes([variance.notes for variance in variances])
    census = variances[0].census & (between == 0)
    return Variance(np.vstack([within, between]), df, np.zeros(len(d)), census, notes)


def pooled_covariance(estimates: Floats, covariances: Sequence[Floats]) -> Floats:
    departures = _departures(estimates)
    return np.asarray(np.mean(covariances, axis=0) + departures.T @ departures)


def pooled_test(
    estimates: Floats, covariances: Sequence[Floats], df: float, pooled_df: float | None
) -> WaldTest:
    """Li, Raghunathan and Rubin's D1, adjusted for the design's `df` as the Wald test is.

    df2 is Satterthwaite's for the variances between and within the imputations, so the test tends
    to the adjusted Wald test as they come to agree. One hypothesis has Barnard and Rubin's.

    Args:
        pooled_df: If the test is of one row of a result, that row's degrees of freedom.
    """
    from scipy.special import fdtrc

    mean, within = estimates.mean(axis=0), np.mean(covariances, axis=0)
    complete = wald_test(mean, within, df, len(mean))
    k, count = complete.df1, len(estimates)
    increase = float(((_departures(estimates) @ whitening(within)) ** 2).sum() / k)
    if not increase:
        return complete
    statistic, share = complete.statistic / (1 + increase), increase / (1 + increase)
    if k == 1:
        df2 = pooled_df or float(_barnard_rubin(np.array(share), count, np.array(df)))
    else:
        df2 = 1 / (share**2 / (k * (count - 1)) + (1 - share) ** 2 / complete.df2)
    return PooledTest(statistic, k, df2, float(fdtrc(k, min(df2, 1e12), statistic)))


class PooledTest(WaldTest):
    """The D1 test over imputations. A small `p` is evidence against the hypothesis."""

    _NAME = "Pooled Wald (D1)"


def any_notes(notes: Sequence[Notes]) -> Notes:
    """Each note, on the estimates that have it in any imputation."""
    every = dict.fromkeys(note for some in notes for note in some)
    return {note: np.any([one[note] for one in notes if note in one], axis=0) for note in every}


@np.errstate(divide="ignore", invalid="ignore")
def _barnard_rubin(share: Floats, count: int, d: Floats) -> Floats:
    """Degrees of freedom, given the variance's `share` between imputations and the design's `d`."""
    of_sampling = np.where(np.isinf(d), 0, (d + 3) / (d * (d + 1) * (1 - share)))
    return np.where(share > 0, 1 / (share**2 / (count - 1) + of_sampling), d)


def _departures(estimates: Floats) -> Floats:
    """The estimates less their mean, scaled so that their squares add up to (1 + 1/M)·B."""
    count, found = len(estimates), estimates - estimates.mean(axis=0)
    is_rounding = np.abs(found).max(axis=0) <= SUM_ROUNDING * np.abs(estimates).max(axis=0)
    return np.asarray(np.where(is_rounding, 0, found) * np.sqrt((1 + 1 / count) / (count - 1)))
