"""Chains of steps against the same steps in NumPy: their derivatives, and each replicate.

A step's `by_hand` takes the weights w and the base factors f, which say how many times each row
counts. `near` and `resampled` give the step as linearisation and as a replicate see it.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pytest
from scipy.optimize import brentq
from servers import on_every_server
from support import assert_rows, rows_of
from written_weights import weights_of

from sqlsurvey import Design, Stage, Survey

random, SIZE = np.random.default_rng(3), 72
H, PSU = np.arange(SIZE) // 36, np.arange(SIZE) // 9
A, B, C = (random.integers(0, n, SIZE) for n in (2, 3, 2))
W, X, Y = random.uniform(5, 30, SIZE), random.uniform(1, 5, SIZE), random.normal(9, 3, SIZE)
W[4], Y[[7, 40]] = 0, np.nan
FIRST, SECOND = random.random((2, SIZE)) < 0.85
ROWS = {"h": H, "psu": PSU, "a": A, "b": B, "c": C, "w": W, "x": X, "y": Y}
ROWS |= {"first": FIRST, "second": SECOND, "whole": PSU % 5 != 1}
# What nonrespondents have in place of answers.
JUNK = {"b": pa.array(B, mask=~FIRST), "c": np.where(FIRST, C, 99), "y": np.where(FIRST, Y, -999)}
JUNK |= {"x": np.where(FIRST, X, np.nan), "second": pa.array(SECOND, mask=~FIRST)}
KNOWN = {"b": {0: 400, 1: 500, 2: 450}, "c": {0: 700, 1: 650}, "x": 4000}
CONTROLS = {"b": np.eye(3)[B], "c": np.eye(2)[C], "x": X[:, None]}


class Step:
    def near(self, w):
        return self.by_hand

    def resampled(self, w):
        return self.by_hand


@dataclass(eq=False)
class Nonresponse(Step):
    responded: str
    by: str

    def on(self, survey):
        return survey.nonresponse(self.responded, by=self.by)

    def by_hand(self, w, f=1, answers=1):
        """`answers` says how many times each respondent answers."""
        classes, kept = ROWS[self.by], w * ROWS[self.responded] * answers
        return kept * (np.bincount(classes, w) / np.bincount(classes, kept))[classes]


class Calibrate(Step):
    def __init__(self, *names):
        self.known = {name: KNOWN[name] for name in names}
        self.x = np.hstack([CONTROLS[name] for name in names])
        self.totals = np.hstack([[*k.values()] if n != "x" else k for n, k in self.known.items()])

    def on(self, survey):
        return survey.calibrate(self.known)

    def by_hand(self, w, f=1, g=1):
        inverse = np.linalg.pinv(self.x.T * w @ self.x, 1e-12)
        return w * (g + self.x @ inverse @ (self.totals - w * g @ self.x))


class Poststratify(Calibrate):
    def on(self, survey):
        return survey.poststratify(*next(iter(self.known.items())))


class Rake(Calibrate):
    def on(self, survey):
        return survey.rake(self.known)

    def by_hand(self, w, f=1):
        for _ in range(100):
            for name, counts in self.known.items():
                w = w * ([*counts.values()] / np.bincount(ROWS[name], w))[ROWS[name]]
        return w

    def near(self, w):
        """B is fitted under the weights before the step, as if a linear one mended the totals."""
        g = Rake.by_hand(self, w) / np.where(w == 0, 1, w)
        return lambda moved, f: Calibrate.by_hand(self, moved, g=g)


class Shares(Rake):
    """Raking to the known totals, which add up to 1,350, and back to the weights' own sum."""

    def on(self, survey):
        return survey.rake(self.known, shares=True)

    def by_hand(self, w, f=1):
        return super().by_hand(w) * w.sum() / 1350

    def near(self, w):
        raked = super().near(w)
        return lambda moved, f: raked(moved, f) * moved.sum() / 1350


class Trim(Step):
    def __init__(self, **arguments):
        self.arguments = arguments

    def on(self, survey):
        return survey.trim(**self.arguments)

    def classes(self, w):
        labels = ROWS[self.arguments["by"]] if "by" in self.arguments else 0 * H
        return [(labels == label) & (w > 0) for label in set(labels)]

    def bounds(self, w, f):
        unit = w.sum() / f.sum() if self.arguments.get("relative") else 1
        return unit * self.arguments.get("lower", 0), unit * self.arguments.get("upper", np.inf)

    def of_class(self, w, f):
        """A row that counts f times is f rows, each of weight w / f."""

        def clipped(c):
            return f * np.clip(c * w / f, *self.bounds(w, f))

        return clipped(brentq(lambda c: clipped(c).sum() - w.sum(), 0, 9, xtol=1e-15))

    def by_hand(self, w, f=1):
        trimmed = w.copy()
        for rows in self.classes(w):
            trimmed[rows] = self.of_class(w[rows], (f + 0 * w)[rows])
        return trimmed

    def resampled(self, full):
        """The rows that the full sample clips stay so, and the others share what is left."""
        trimmed = self.by_hand(full)

        def step(w, f):
            found = w.copy()
            for rows in self.classes(full):
                old, new = self.bounds(full[rows], 1.0 * rows[rows]), self.bounds(w[rows], f[rows])
                at_bound = [rows & np.isclose(trimmed, bound, rtol=1e-12) for bound in old]
                fixed = np.select(at_bound, new) * f
                free = w * (rows & ~np.any(at_bound, axis=0))
                found[rows] = (fixed + free * (w[rows].sum() - fixed.sum()) / free.sum())[rows]
            return found

        return step


RESPOND, AGAIN = Nonresponse("first", "a"), Nonresponse("second", "c")
CLUSTERS_RESPOND = Nonresponse("whole", "h")
RELATIVE = Trim(lower=0.6, upper=1.3, relative=True, by="a")
CHAINS = {
    "nonresponse twice": [RESPOND, AGAIN, Poststratify("b")],
    "usual": [RESPOND, Rake("b", "c"), RELATIVE],
    "backwards": [RELATIVE, Calibrate("c", "x"), RESPOND],
    "long": [RESPOND, Poststratify("c"), RELATIVE, Calibrate("b", "x"), AGAIN],
    "shares": [RESPOND, Shares("b", "c"), Trim(upper=30)],
    "clusters first": [CLUSTERS_RESPOND, AGAIN, Trim(lower=18)],
    "trimmed twice": [Trim(upper=26, by="h"), Shares("b"), RELATIVE],
}
DESIGNS = {
    "clusters": Design("w", strata="h", cluster="psu"),
    "rows": Design("w", strata="h"),
    "census": Design("w", strata="h", population=36),
    "stages": Design(
        "w", stages=[Stage(strata="h", cluster="psu", population=10), Stage(population=20)]
    ),
}


def sample(chain):
    return pa.table(ROWS | JUNK if chain[0] is RESPOND else ROWS)


def adjusted(survey, chain):
    for step in chain:
        survey = step.on(survey)
    return survey


def estimates(w):
    """The total of y, its mean in each h where x > 2, and its slope on x."""
    y, valid = np.nan_to_num(Y), w * ~np.isnan(Y)
    means = [np.average(y, weights=valid * (X > 2) * (h == H)) for h in (0, 1)]
    centered = X - np.average(X, weights=valid)
    return np.array([valid @ y, *means, valid @ (centered * y) / (valid @ centered**2)])


def estimated(survey):
    means, model = survey.mean("y", by="h", where="x > 2"), survey.regress("y ~ x")
    return [*rows_of(survey.total("y")), *rows_of(means), rows_of(model)[1]]


def along(chain):
    """Each step, with the full sample's weights before it."""
    full = W
    for step in chain:
        yield step, full
        full = step.by_hand(full)


def derivatives(chain, answering=None):
    """Rows by estimates: by how often a row is drawn, or by how often it answers at one step."""
    steps = [(step, step.near(full)) for step, full in along(chain)]

    def moved(change):
        f = np.ones(SIZE) if answering else change
        w = W * f
        for step, near in steps:
            w, f = (near(w, f, change), f * change) if step is answering else (near(w, f), f)
        return estimates(w)

    return np.array([moved(1 + step) - moved(1 - step) for step in 1e-5 * np.eye(SIZE)]) / 2e-5


def spread(scores, groups):
    """n / (n − 1) times the sums of products, in each of some groups of equal size."""
    parts = scores.reshape(groups, -1, scores.shape[-1])
    return sum(len(part) * np.cov(part.T) for part in parts)


def of_response(chain, of_cluster, of_row):
    """The covariances that nonresponse adds, given a cluster's and a row's probability."""
    found, reached = 0, np.ones(SIZE)
    for step, w in along(chain):
        if not isinstance(step, Nonresponse):
            continue
        classes, is_in = ROWS[step.by], ROWS[step.responded] & (w > 0)
        rate = (np.bincount(classes, w * is_in) / np.bincount(classes, w))[classes]
        units, pi = (PSU, of_cluster) if step is CLUSTERS_RESPOND else (np.arange(SIZE), of_row)
        m = np.array([len(set(units[is_in & (classes == own)])) for own in classes])
        root = np.sqrt(pi * reached * (1 - rate) * m / (m - 1))
        z = np.eye(SIZE)[units].T * root @ derivatives(chain, step)
        found, reached = found + z.T @ z, reached * rate
    return found


def covariances(chain, design):
    scores = derivatives(chain)
    between = spread(scores.reshape(8, 9, -1).sum(axis=1), 2)
    if design == "stages":
        within = 0.4 * (1 - 9 / 20) * spread(scores, 8)
        return (1 - 0.4) * between + within + of_response(chain, 0.4, 0.4 * 9 / 20)
    if design == "census":
        return of_response(chain, None, 1)
    return between if design == "clusters" else spread(scores, 2)


def as_rows(chain, matrix):
    *_, (last, before) = along(chain)
    pairs = zip(estimates(last.by_hand(before)), np.diag(matrix), strict=True)
    return [{"estimate": estimate, "se": variance**0.5} for estimate, variance in pairs]


def jackknifed(chain):
    """The weight and each replicate after the chain, and the estimates that they give."""
    dropping = [np.where(unit // 4 == H, 4 / 3, 1) * (unit != PSU) for unit in range(8)]
    factors = np.array([np.ones(SIZE), *dropping])
    weights = W * factors
    for step, full in along(chain):
        weights = np.array(list(map(step.resampled(full), weights, factors)))
    full, *others = map(estimates, weights)
    return weights, as_rows(chain, 3 / 4 * (others - full).T @ (others - full))


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("nonresponse twice", "stages"),
        ("usual", "stages"),
        ("backwards", "rows"),
        ("long", "clusters"),
        pytest.param("long", "census", marks=pytest.mark.slow),
        ("shares", "census"),
        pytest.param("clusters first", "stages", marks=pytest.mark.slow),
        pytest.param("trimmed twice", "rows", marks=pytest.mark.slow),
    ],
)
def test_scores_are_derivatives_by_the_base_weights(name, design):
    chain = CHAINS[name]
    survey = adjusted(Survey(sample(chain), DESIGNS[design]), chain)
    matrix = covariances(chain, design)
    assert_rows(estimated(survey), as_rows(chain, matrix), rel=1e-7)


@pytest.mark.parametrize("name", [pytest.param("usual", marks=pytest.mark.slow), "clusters first"])
def test_covariances_take_in_nonresponse(name):
    chain = CHAINS[name]
    survey = adjusted(Survey(sample(chain), DESIGNS["stages"]), chain)
    found = survey.mean("y", by="h", where="x > 2").covariance()
    assert found == pytest.approx(covariances(chain, "stages")[1:3, 1:3], rel=1e-7)


@pytest.mark.parametrize("name", ["usual", "long", pytest.param("shares", marks=pytest.mark.slow)])
def test_replicates_go_through_every_step(name, tmp_path):
    chain = CHAINS[name]
    survey = adjusted(Survey(sample(chain), DESIGNS["clusters"]).make_replicates("jkn"), chain)
    weights, expected = jackknifed(chain)
    np.testing.assert_allclose(weights_of(survey, tmp_path), weights, rtol=1e-9)
    assert_rows(estimated(survey), expected)


@on_every_server
@pytest.mark.parametrize("replicated", [False, True])
def test_a_chain_on_a_server(source, replicated):
    chain = [RESPOND, Shares("b"), RELATIVE]
    survey = Survey(source(sample(chain)), DESIGNS["clusters" if replicated else "stages"])
    survey = adjusted(survey.make_replicates("jkn") if replicated else survey, chain)
    expected = jackknifed(chain)[1] if replicated else as_rows(chain, covariances(chain, "stages"))
    assert_rows(rows_of(survey.total("y")), expected[:1], rel=1e-7)
