"""Moments and quantiles as plain functions of the rows' weights. Nothing comes from sqlsurvey.

An estimate's scores are its numerical derivatives by the weights, and a replicate's estimate is
the same function of other weights. The designs' own oracle turns either into a variance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from oracle import logit_limits
from oracle_weights import oracle_of
from scipy.special import stdtr, stdtrit

# For each kind of limits: the way to their scale, the way back, and the first's derivative.
SCALES = {
    "wald": (lambda value: value, lambda value: value, lambda value: 1),
    "log": (np.log, np.exp, lambda value: 1 / value),
    "fisher": (np.arctanh, np.tanh, lambda value: 1 / (1 - value**2)),
}


@dataclass
class Estimator:
    function: Callable
    inside: np.ndarray  # The rows that it is taken over.
    limits: str | None = None  # "logit" or "log", where those are the default.


def combined(formula, *parts):
    """`formula` applied to the values of other estimators."""
    inside = np.any([part.inside for part in parts], axis=0)
    return Estimator(lambda w: formula(*(part.function(w) for part in parts)), inside)


class ScoreOracle:
    """The estimators take columns' names or arrays, and `rows`, a mask of the domain."""

    def __init__(self, table, design, calibration=None):
        self.table, self.design = table, oracle_of(table, design, calibration)
        self.weight = self.design.final

    def having(self, **values):
        """The rows whose columns have these values."""
        matches = [[cell == value for cell in self.table[name]] for name, value in values.items()]
        return np.all(matches, axis=0)

    def numbers(self, column):
        return self.design.numbers(column) if isinstance(column, str) else column

    def valid(self, *columns, rows=True):
        return rows & (self.design.weight > 0) & ~np.isnan(sum(map(self.numbers, columns)))

    def total(self, y, rows=True):
        inside = self.valid(y, rows=rows)
        return Estimator(lambda w: w[inside] @ self.numbers(y)[inside], inside)

    def mean(self, y, rows=True):
        inside = self.valid(y, rows=rows)
        y = self.numbers(y)[inside]
        return Estimator(lambda w: w[inside] @ y / w[inside].sum(), inside)

    def covariance(self, a, b, rows=True, corrected=True):
        """`corrected` multiplies by n / (n − 1)."""
        inside = self.valid(a, b, rows=rows)
        a, b, n = self.numbers(a)[inside], self.numbers(b)[inside], inside.sum()

        def function(w):
            share = w[inside] / w[inside].sum()
            return share @ ((a - share @ a) * (b - share @ b)) * (n / (n - 1) if corrected else 1)

        return Estimator(function, inside)

    def variance(self, y, rows=True, corrected=True):
        return self.covariance(y, y, rows, corrected)

    def std(self, y, rows=True, corrected=True):
        return combined(np.sqrt, self.variance(y, rows, corrected))

    def correlation(self, a, b, rows=True):
        rows = self.valid(a, b, rows=rows)
        parts = self.covariance(a, b, rows), self.std(a, rows), self.std(b, rows)
        return combined(lambda both, one, other: both / (one * other), *parts)

    def geometric_mean(self, y, rows=True):
        return combined(np.exp, self.mean(np.log(np.where(rows, self.numbers(y), 1)), rows))

    def value_at(self, y, q, inside, w):
        """The smallest value whose cumulative weight reaches the share q."""
        assert 0 <= q <= 1, "Choose a quantile whose limits lie inside the sample."
        order = np.argsort(y[inside])
        reached = np.cumsum(w[inside][order]) >= q * w[inside].sum() * (1 - 1e-12)
        return y[inside][order][reached][0]

    def quantile(self, y, q, rows=True):
        """It moves against the share of rows up to it, just enough to have Woodruff's se."""
        inside, y = self.valid(y, rows=rows), self.numbers(y)
        value = self.value_at(y, q, inside, self.weight)
        below = self.mean(1.0 * (y <= value), inside)
        share = self.row(below)
        center, s, margin = share["estimate"], share["se"], share["moe"]
        strictly = self.row(self.mean(1.0 * (y < value), inside))
        assert center - strictly["estimate"] <= 2 * margin, "Choose a quantile with few ties."
        ends = center - margin, center + margin
        if center - q > s / 2:
            ends = q - max(margin, strictly["moe"]), q + margin
        low, high = (self.value_at(y, end, inside, self.weight) for end in ends)
        slope = (high - low) / (2 * margin)
        return combined(lambda moved: value - (moved - share["estimate"]) * slope, below)

    def replicate_quantile(self, y, q, rows=True):
        inside = self.valid(y, rows=rows)
        return Estimator(lambda w: self.value_at(self.numbers(y), q, inside, w), inside)

    def squared_error(self, estimator):
        scores = None
        if not hasattr(self.design, "replicates"):
            # A step along the imaginary axis gives a derivative with no subtraction to round.
            steps = self.weight + 1e-30j * np.eye(len(self.weight))
            scores = 1e30 * np.imag([estimator.function(step) for step in steps])
        return self.design.spread(scores, estimator.inside, estimator.function)

    def matrix(self, estimators):
        """The covariances, from the variances of sums."""
        own = np.array([self.squared_error(each) for each in estimators])
        sums = [
            [self.squared_error(combined(np.add, a, b)) for a in estimators] for b in estimators
        ]
        return (np.array(sums) - own - own[:, None]) / 2

    def row(self, estimator, scale="wald", confidence=0.95, df="design", test_value=None):
        value, se = estimator.function(self.weight), np.sqrt(self.squared_error(estimator))
        assert se > 0, "Choose an estimate that varies."
        df = self.design.degrees(df, estimator.inside)
        t = stdtrit(df, (1 + confidence) / 2)
        there, back, slope = SCALES["log" if estimator.limits == "log" else scale]
        low, high = (back(there(value) + side * t * se * slope(value)) for side in (-1, 1))
        if estimator.limits == "logit":
            low, high = logit_limits(value, se, estimator.inside.sum(), t, confidence)
        row = {"estimate": value, "se": se, "ci_low": low, "ci_high": high, "moe": t * se, "df": df}
        if test_value is not None:
            row["t"] = (there(value) - there(test_value)) / (se * slope(value))
            row["p"] = 2 * stdtr(df, -abs(row["t"]))
        return {name: float(figure) for name, figure in row.items()}

    def counted(self, estimator, *arguments, **options):
        """`row`, with the size of the domain."""
        inside = estimator.inside
        sizes = {"n": int(inside.sum()), "weighted_n": float(self.weight @ inside)}
        return self.row(estimator, *arguments, **options) | sizes
