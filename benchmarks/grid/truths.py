"""A population's true values, by NumPy alone."""

from collections.abc import Callable

import numpy as np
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
