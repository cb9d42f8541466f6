"""A population's true values, by NumPy alone."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from .populations import Array, Columns

_LINKS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "linear": lambda eta: (eta, np.ones(len(eta))),
    "logistic": lambda eta: (expit(eta), expit(eta) * expit(-eta)),
    "poisson": lambda eta: (np.exp(eta), np.exp(eta)),
}
"""The mean and its slope."""


def quantile(y: Array, q: float = 0.5) -> float:
    return float(np.quantile(y, q, method="inverted_cdf"))


def interpolated_median(y: Array) -> float:
    values, counts = np.unique_counts(y)
    return float(np.interp(0.5, counts.cumsum() / len(y), values))


def gini(y: Array) -> float:
    return float(2 * (np.arange(len(y)) + 0.5) @ np.sort(y) / (len(y) * y.sum()) - 1)


def poverty(y: Array, alpha: int = 0, among: Array | slice = slice(None)) -> float:
    shortfall = 1 - y[among] / (0.6 * quantile(y))
    return float(np.mean((shortfall > 1e-12) * shortfall**alpha))


def share_ratio(y: Array) -> float:
    lorenz = np.append(0, np.sort(y).cumsum())
    low, high = np.interp([0.2, 0.8], np.linspace(0, 1, len(lorenz)), lorenz)
    return float((y.sum() - high) / low)


def coefficients(people: Columns, y: str, family: str) -> Array:
    """Those of `y ~ pretest + sex`."""
    x, beta = np.column_stack([people["y"] ** 0, people["pretest"], people["sex"]]), np.zeros(3)
    for _ in range(25):
        mean, slope = _LINKS[family](x @ beta)
        beta += np.linalg.solve(x.T * slope @ x, x.T @ (people[y] - mean))
    return beta


def margin(people: Columns, y: str) -> float:
    """The logistic model's mean prediction, were `sex` 1 for everyone."""
    intercept, slope, shift = coefficients(people, y, "logistic")
    return float(expit(intercept + slope * people["pretest"] + shift).mean())


def survival(people: Columns, at: int, among: Array | slice = slice(None)) -> float:
    years, died = people["years"][among], people["died"][among]
    return float(np.prod([1 - (died & (years == t))[years >= t].mean() for t in range(1, at + 1)]))


def cox(people: Columns) -> float:
    """The coefficient of `Surv(years, died) ~ pretest`, by Efron's rule."""
    years, died, x = people["years"], people["died"], people["pretest"]

    def slope(beta: float) -> float:
        sums, found = np.exp(beta * x) * [x**0, x], x[died].sum()
        for t in np.unique(years[died]):
            tied = died & (years == t)
            gone = np.outer(np.arange(tied.sum()) / tied.sum(), sums @ tied)
            size, total = (sums @ (years >= t) - gone).T
            found -= (total / size).sum()
        return float(found)

    return float(brentq(slope, -2, 2))


KNOT_SHARES = [0.05, 0.35, 0.65, 0.95]


def spline_columns(x: Array, knots: Array) -> Array:
    """A restricted cubic spline, whose first coefficient is the curve at 1 less that at 0."""
    beyond = np.maximum(np.append(x, [0, 1]) - knots[:, None], 0)
    *inner, a, b = beyond * beyond * beyond
    tails = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
    cubics = [own - tail * a + (tail - 1) * b for own, tail in zip(inner, tails, strict=True)]
    return np.column_stack([x, *(one[:-2] - (one[-1] - one[-2]) * x for one in cubics)])


def curve(people: Columns, knots: Array | None = None) -> float:
    """That difference for `x ~ rcs(pretest, 4)`, by default with the population's own knots."""
    z = people["pretest"]
    knots = np.array([quantile(z, share) for share in KNOT_SHARES]) if knots is None else knots
    columns = np.column_stack([spline_columns(z, knots), z**0])
    return float(np.linalg.solve(columns.T @ columns, columns.T @ people["x"])[0])
