"""The formulas of docs/methods.md for poverty and inequality. Nothing comes from sqlsurvey.

Each estimator is the linear function of the weights that has the estimate's value and its scores.
"""

import numpy as np
from scipy.stats import norm
from score_oracle import Estimator


def _linear(oracle, value, scores, inside, limits=None):
    return Estimator(lambda w: value + (w - oracle.weight) @ scores, inside, limits)


def _domain(oracle, y, rows):
    """The valid rows, the incomes, and weights that are 0 on every other row."""
    inside = oracle.valid(y, rows=rows)
    return inside, np.nan_to_num(oracle.numbers(y)), oracle.weight * inside


def _kernel(y, w, at):
    """Each row's kernel on the log scale. `at` is one point, or each row's own."""
    positive = (y > 0) & (at > 0)
    logs, w = np.log(np.where(positive, y / at, 1)), w * positive
    sd, kish = np.sqrt(np.cov(logs, aweights=w, ddof=0)), w.sum() ** 2 / (w @ w)
    return positive * norm.pdf(logs, 0, sd * kish**-0.2) / at


def gini(oracle, y, rows=True):
    inside, y, w = _domain(oracle, y, rows)
    size, total = w.sum(), w @ y
    lower = (np.sign(y[:, None] - y) + 1) / 2  # 1 for a row below, and a half for a tie.
    c, a = lower @ w, (1 - lower) @ (w * y)
    value = 2 * w @ (y * c) / (size * total) - 1
    scores = (2 * (y * c + a) - (value + 1) * (total + size * y)) / (size * total)
    return _linear(oracle, value, scores * inside, inside)


def share_ratio(oracle, y, rows=True, q=0.2, ties="split"):
    inside, y, w = _domain(oracle, y, rows)

    def up_to(p):
        """The Lorenz curve's total at p, its scores, and the total of whole rows up to there."""
        order, cutoff = np.argsort(y), oracle.value_at(y, p, inside, w)
        taken = np.diff(np.minimum(np.cumsum(w[order]), p * w.sum()), prepend=0)
        return taken @ y[order], np.minimum(y - cutoff, 0) + p * cutoff, w @ (y * (y <= cutoff))

    (bottom, z_bottom, low_rows), (rest, z_rest, other_rows) = up_to(q), up_to(1 - q)
    ratio = (w @ y - rest) / bottom
    value = ratio if ties == "split" else (w @ y - other_rows) / low_rows
    return _linear(oracle, value, (y - z_rest - ratio * z_bottom) / bottom * inside, inside, "log")


def poverty(oracle, y, rows=True, line=None, share=0.6, alpha=0, within=(True,)):
    """`within` has a mask for each group that has its own median."""
    t, line_scores = np.full(len(oracle.weight), np.nan), []
    if line is not None:
        t[:], within = line, ()
    for group in within:
        own, incomes, w = _domain(oracle, y, group)
        median = oracle.value_at(incomes, 0.5, own, w)
        t[own] = share * median
        scores = -share * ((incomes <= median) - 0.5) / (w @ _kernel(incomes, w, median))
        line_scores.append((own, scores * own))

    inside, y, w = _domain(oracle, y, rows & ~np.isnan(t))
    t = np.nan_to_num(t, nan=1)
    gap = np.where(y < t, 1 - y / t, 0)
    k = (y < t) * gap**alpha
    value = np.average(k, weights=w)
    slopes = (y < t) * alpha * gap ** (alpha - 1) * y / t**2 if alpha else _kernel(y, w, t)
    scores = (k - value) * inside + sum(w @ (slopes * own) * u for own, u in line_scores)
    return _linear(oracle, value, scores / w.sum(), inside, "log" if alpha else "logit")
