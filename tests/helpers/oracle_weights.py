"""The oracle's replicates and known totals, with dense matrices. Nothing comes from sqlsurvey."""

import re

import numpy as np
from oracle import Oracle
from scipy.optimize import brentq
from scipy.special import expit


def oracle_of(table, design, calibration=None):
    """`calibration` holds the arguments of `Survey.calibrate`."""
    if "replicates" in design:
        return Replicated(table, design, calibration)
    return Calibrated(table, design, calibration) if calibration else Oracle(table, design)


def controls(oracle, totals, population=None, **_):
    """The matrix x, with a column for each known total, and those totals."""
    found = [] if population is None else [(np.ones(oracle.size), population)]
    for name, known in totals.items():
        if not isinstance(known, dict):
            found.append((np.nan_to_num(oracle.numbers(name)), known))
            continue
        keys = [oracle.key(name, row) for row in range(oracle.size)]
        for cell, count in known.items():
            wanted = cell if isinstance(cell, tuple) else (cell,)
            found.append(([key == wanted for key in keys], count))
    x, wanted = (np.array(part, float) for part in zip(*found, strict=True))
    scale = np.maximum(abs(x).max(axis=1), 1e-300)
    return x.T / scale, wanted / scale


def calibrated(w, x, wanted, method="linear", bounds=None, **_):
    """w·g(xᵀλ), by Newton's steps, each as long as an exact line search finds best."""
    low, high = bounds or (-np.inf, np.inf)

    def g(t):
        if method == "logit":
            steepness = (high - low) / ((1 - low) * (high - 1))
            return low + (high - low) * expit(steepness * t + np.log((1 - low) / (high - 1)))
        return np.clip(1 + t if method == "linear" else np.exp(np.minimum(t, 50)), low, high)

    def short(t):
        return wanted - x.T @ (w * g(t))

    def slope(length):
        return step @ short(t + length * (x @ step))

    t = np.zeros(len(w))
    for _ in range(200):
        if abs(short(t)).max() < 2e-14 * abs(w).sum():
            return w * g(t)
        curvature = w * ((g(t + 1e-6) - g(t - 1e-6)) / 2e-6 + 1e-6)
        step = np.linalg.pinv(x.T * curvature @ x, 1e-13) @ short(t)
        length = brentq(slope, 0, 1.5, disp=False) if slope(0) > 0 > slope(1.5) else 1
        t = t + length * (x @ step)
    raise AssertionError("The oracle does not converge.")


class Calibrated(Oracle):
    def __init__(self, table, design, calibration):
        super().__init__(table, design)
        self.x, wanted = controls(self, **calibration)
        self.final = calibrated(self.weight, self.x, wanted, **calibration)

    def spread(self, u, inside, recompute):
        root = np.sqrt(self.weight)
        b = np.linalg.lstsq(self.x * root[:, None], u * root, 1e-10)[0]
        # Residuals reach every stratum, so the rules for lone units count them all.
        return self.variance(self.final * (u - self.x @ b), self.kept)


class Replicated(Oracle):
    def __init__(self, table, design, calibration):
        super().__init__(table, design)
        self.plan = plan = design["replicates"]
        names = plan["columns"]
        if isinstance(names, str):
            names = [name for name in table if re.fullmatch(names, name)]
        multiplier = self.numbers(plan.get("multiplier", 1))
        self.replicates = [np.where(self.kept, multiplier * self.numbers(n), 0) for n in names]
        if calibration:
            x, wanted = controls(self, **calibration)
            self.final, *self.replicates = (
                calibrated(w, x, wanted, **calibration) for w in [self.weight, *self.replicates]
            )

    def spread(self, u, inside, recompute):
        plan, count = self.plan, len(self.replicates)
        estimates = np.array([recompute(weights) for weights in self.replicates])
        center = estimates.mean() if plan.get("center") == "mean" else recompute(self.final)
        scales = {
            "brr": 1 / count,
            "fay": 1 / count / (1 - plan.get("rho", 0)) ** 2,
            "jk1": 1 - 1 / count,
            "sdr": 4 / count,
            "bootstrap": 1 / (count - 1),
        }
        scale = plan.get("scale", scales.get(plan["method"], 1))
        return scale * (np.array(plan.get("coefficients", 1)) * (estimates - center) ** 2).sum()

    def shows_error(self, inside, is_total=False):
        """Given replicates show no units but the rows."""
        return is_total or inside.sum() > 1

    def degrees(self, df, inside):
        return self.plan.get("df", len(self.replicates) - 1) if df == "design" else df
