"""Chains of steps against the same steps in NumPy: their derivatives, and each replicate."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pytest
from both_engines import ENGINES
from scipy.optimize import brentq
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
ROWS |= {"first": FIRST, "second": SECOND}
# What nonrespondents have in place of answers.
JUNK = {"b": pa.array(B, mask=~FIRST), "c": np.where(FIRST, C, 99), "y": np.where(FIRST, Y, -999)}
JUNK |= {"x": np.where(FIRST, X, np.nan), "second": pa.array(SECOND, mask=~FIRST)}
KNOWN = {"b": {0: 400, 1: 500, 2: 450}, "c": {0: 700, 1: 650}, "x": 4000}
CONTROLS = {"b": np.eye(3)[B], "c": np.eye(2)[C], "x": X[:, None]}


@dataclass
class Nonresponse:
    responded: str
    by: str

    def on(self, survey):
        return survey.nonresponse(self.responded, by=self.by)

    def by_hand(self, w):
        classes, kept = ROWS[self.by], w * ROWS[self.responded]
        return kept * (np.bincount(classes, w) / np.bincount(classes, kept))[classes]

    def near(self, w):
        """The step as linearisation sees it, for weights close to w."""
        return self.by_hand


class Calibrate:
    def __init__(self, *names):
        self.known = {name: KNOWN[name] for name in names}
        self.x = np.hstack([CONTROLS[name] for name in names])
        self.totals = np.hstack([[*k.values()] if n != "x" else k for n, k in self.known.items()])

    def on(self, survey):
        return survey.calibrate(self.known)

    def by_hand(self, w, g=1):
        inverse = np.linalg.pinv(self.x.T * w @ self.x, 1e-12)
        return w * (g + self.x @ inverse @ (self.totals - w * g @ self.x))

    def near(self, w):
        return self.by_hand


class Poststratify(Calibrate):
    def on(self, survey):
        return survey.poststratify(*next(iter(self.known.items())))


class Rake(Calibrate):
    def on(self, survey):
        return survey.rake(self.known)

    def by_hand(self, w):
        for _ in range(100):
            for name, counts in self.known.items():
                w = w * ([*counts.values()] / np.bincount(ROWS[name], w))[ROWS[name]]
        return w

    def near(self, w):
        """B is fitted under the weights before the step, as if a linear one mended the totals."""
        g = self.by_hand(w) / np.where(w == 0, 1, w)
        return lambda moved: Calibrate.by_hand(self, moved, g)


class Trim:
    def on(self, survey):
        return survey.trim(lower=0.6, upper=1.3, relative=True, by="a")

    def by_hand(self, w):
        trimmed = w.copy()
        for rows in ((level == A) & (w > 0) for level in (0, 1)):
            own = w[rows] / w[rows].mean()
            c = brentq(lambda c, own=own: np.clip(c * own, 0.6, 1.3).mean() - 1, 0, 9, xtol=1e-15)
            trimmed[rows] = np.clip(c * own, 0.6, 1.3) * w[rows].mean()
        return trimmed

    def near(self, w):
        factors = self.by_hand(w) / np.where(w == 0, 1, w)
        return lambda moved: moved * factors


RESPOND, AGAIN = Nonresponse("first", "a"), Nonresponse("second", "c")
CHAINS = {
    "nonresponse twice": [RESPOND, AGAIN, Poststratify("b")],
    "usual": [RESPOND, Rake("b", "c"), Trim()],
    "backwards": [Trim(), Calibrate("c", "x"), RESPOND],
    "long": [RESPOND, Poststratify("c"), Trim(), Calibrate("b", "x"), AGAIN],
}
DESIGNS = {
    "clusters": Design("w", strata="h", cluster="psu"),
    "rows": Design("w", strata="h"),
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


def through(chain, w, how):
    """Apply each step as `how(step, the full sample's weights before it)` gives it."""
    full, steps = W, []
    for step in chain:
        steps.append(how(step, full))
        full = step.by_hand(full)
    for step in steps:
        w = np.array([step(one) for one in w])
    return w


def spread(scores, groups):
    """n / (n − 1) times the sum of squares, in each of some groups of equal size."""
    parts = scores.reshape(groups, -1, scores.shape[-1])
    return (parts.shape[1] * parts.var(axis=1, ddof=1)).sum(axis=0)


def linearised(chain, design):
    moved = W * (1 + 1e-5 * np.vstack([np.zeros(SIZE), np.eye(SIZE), -np.eye(SIZE)]))
    found = np.array([estimates(w) for w in through(chain, moved, lambda s, w: s.near(w))])
    scores = (found[1 : SIZE + 1] - found[SIZE + 1 :]) / 2e-5
    between = spread(scores.reshape(8, 9, -1).sum(axis=1), 2)
    variance = {
        "clusters": between,
        "rows": spread(scores, 2),
        "stages": (1 - 0.4) * between + 0.4 * (1 - 9 / 20) * spread(scores, 8),
    }[design]
    return [{"estimate": e, "se": v**0.5} for e, v in zip(found[0], variance, strict=True)]


def jackknifed(chain):
    """The weight and each replicate after the chain, and the estimates that they give."""
    factors = [np.where(unit // 4 == H, 4 / 3, 1) * (unit != PSU) for unit in range(8)]
    weights = through(
        chain, [W, *W * factors], lambda s, w: s.near(w) if isinstance(s, Trim) else s.by_hand
    )
    full, *others = map(estimates, weights)
    variance = 3 / 4 * ((others - full) ** 2).sum(axis=0)
    return weights, [{"estimate": e, "se": v**0.5} for e, v in zip(full, variance, strict=True)]


@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("nonresponse twice", "stages"),
        ("usual", "stages"),
        ("backwards", "rows"),
        ("long", "clusters"),
    ],
)
def test_scores_are_derivatives_by_the_base_weights(name, design):
    chain = CHAINS[name]
    survey = adjusted(Survey(sample(chain), DESIGNS[design]), chain)
    assert_rows(estimated(survey), linearised(chain, design), rel=1e-7)


@pytest.mark.parametrize("name", ["usual", "long"])
def test_replicates_go_through_every_step_but_trimming_afresh(name, tmp_path):
    chain = CHAINS[name]
    survey = adjusted(Survey(sample(chain), DESIGNS["clusters"]).make_replicates("jkn"), chain)
    weights, expected = jackknifed(chain)
    np.testing.assert_allclose(weights_of(survey, tmp_path), weights, rtol=1e-9)
    assert_rows(estimated(survey), expected)


@pytest.mark.parametrize("source", ENGINES[1:], indirect=True)
@pytest.mark.parametrize("replicated", [False, True])
def test_a_chain_on_spark(source, replicated):
    chain = [RESPOND, Poststratify("b"), Trim()]
    survey = Survey(source(sample(chain)), DESIGNS["clusters"])
    survey = adjusted(survey.make_replicates("jkn") if replicated else survey, chain)
    expected = jackknifed(chain)[1] if replicated else linearised(chain, "clusters")
    assert_rows(rows_of(survey.total("y")), expected[:1], rel=1e-7)
