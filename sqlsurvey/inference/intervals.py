"""Confidence limits and t tests, on arrays. NaN stands for undefined, in and out."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sqlsurvey.basics.arrays import Floats, quotient
from sqlsurvey.basics.notes import Note
from sqlsurvey.core.safeguards import SUM_ROUNDING
from sqlsurvey.errors import require_choice

SHARE_INTERVALS = ("logit", "korn-graubard", "wilson")
"""The kinds of limits that stay within 0 and 1."""


class _Scale(NamedTuple):
    """A scale on which limits are symmetric, and on which a value is tested."""

    to: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats]


_SCALES = {
    "wald": _Scale(lambda x: x, lambda x: x, np.ones_like),
    "log": _Scale(lambda x: np.log(np.where(x > 0, x, np.nan)), np.exp, lambda x: 1 / x),
    "loglog": _Scale(
        lambda s: -np.log(-np.log(s)), lambda z: np.exp(-np.exp(-z)), lambda s: -1 / (s * np.log(s))
    ),
    "fisher": _Scale(
        lambda r: np.arctanh(np.where(abs(r) < 1, r, np.nan)), np.tanh, lambda r: 1 / (1 - r**2)
    ),
}


def read_interval(interval: str | None, choices: Sequence[str] = ("wald", "log")) -> str | None:
    """Check the kind of limits that a call asks for. None leaves that to each statistic."""
    if interval is not None:
        require_choice("interval", interval, choices)
    return interval


def usual_interval(whole: float | None, is_total: bool) -> str:
    """The default kind of limits, given `Fit.whole`.

    "cases" are log limits for a count. A count of 0 has a share's limits times the weighted n.
    """
    return "wald" if not whole else "cases" if is_total else "logit"


def no_limits_note(interval: str) -> Note:
    """Why an estimate that has a standard error may have no limits of this kind."""
    return {
        "log": Note.NO_LOG_LIMITS,
        "fisher": Note.NO_FISHER_LIMITS,
    }.get(interval, Note.NO_SHARE_LIMITS)


@np.errstate(all="ignore")
def limits(
    interval: str, estimate: Floats, se: Floats, n: Floats, df: Floats, confidence: float
) -> tuple[Floats, Floats]:
    """The lower and the upper confidence limits."""
    if interval in SHARE_INTERVALS:
        return _share_limits(interval, estimate, se, n, df, confidence)
    scale = _SCALES[interval]
    margin = t_quantile(df, confidence) * se * scale.derivative(estimate)
    return scale.back(scale.to(estimate) - margin), scale.back(scale.to(estimate) + margin)


@np.errstate(all="ignore")
def t_statistic(interval: str, estimate: Floats, se: Floats, value: float) -> Floats:
    """How many standard errors an estimate lies from a value, on the scale of its limits."""
    scale = _SCALES.get(interval, _SCALES["wald"])
    return quotient(scale.to(estimate) - scale.to(np.array(value)), se * scale.derivative(estimate))


def t_quantile(df: Floats, confidence: float) -> Floats:
    """The multiple of a standard error that two-sided limits lie at."""
    from scipy.special import stdtrit

    # stdtrit is slow, and a million domains have few distinct degrees of freedom.
    distinct, positions = np.unique(np.where(df > 0, df, np.nan), return_inverse=True)
    return np.asarray(-stdtrit(distinct, (1 - confidence) / 2))[positions]


def p_value(t: Floats, df: Floats) -> Floats:
    """The two-sided probability of a t at least as far from 0."""
    from scipy.special import stdtr

    return np.asarray(2 * stdtr(np.where(df > 0, df, np.nan), -np.abs(t)))


def _share_limits(
    interval: str, share: Floats, se: Floats, n: Floats, df: Floats, confidence: float
) -> tuple[Floats, Floats]:
    """Limits for a proportion that stay within 0 and 1."""
    from scipy.special import betaincinv, expit, logit

    t = np.where(np.isnan(se), np.nan, t_quantile(df, confidence))
    share = np.where(np.abs(share - 1) < SUM_ROUNDING, 1, share)
    inside = (share > 0) & (share < 1)
    share = np.where((share >= 0) & (share <= 1), share, np.nan)
    bernoulli = share * (1 - share)
    with np.errstate(all="ignore"):
        if interval == "logit":
            margin = np.where(inside, t * se / bernoulli, np.nan)
            # The logit has no limits at 0 or 1, so Korn and Graubard's stand in.
            reach = -np.expm1(np.log((1 - confidence) / 2) / n) + 0 * t
            low = np.where(share == 1, 1 - reach, expit(logit(share) - margin))
            high = np.where(share == 0, reach, expit(logit(share) + margin))
            return np.where(share == 0, 0 * t, low), np.where(share == 1, 1 + 0 * t, high)
        size = np.where(inside, bernoulli / se**2, n)
        if interval == "wilson":
            pull = t**2 / size
            center, margin = share + pull / 2, np.sqrt(pull * bernoulli + pull**2 / 4)
            low, high = (center - margin) / (1 + pull), (center + margin) / (1 + pull)
        else:
            # One row has no degrees of freedom, and so the largest t of all.
            ratio = np.where(n > 1, t_quantile(n - 1, confidence), np.inf) / t
            # A share of 0 or 1 has no estimated variance whose degrees of freedom could matter.
            trials = np.where(inside, np.minimum(n, size * ratio**2), n) + 0 * t
            tail = (1 - confidence) / 2
            low = betaincinv(trials * share, trials * (1 - share) + 1, tail)
            high = betaincinv(trials * share + 1, trials * (1 - share), 1 - tail)
    return np.where(share == 0, 0 * t, low), np.where(share == 1, 1 + 0 * t, high)
