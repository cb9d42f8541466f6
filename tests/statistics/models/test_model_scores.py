"""Every family's coefficients and margins, against numerical derivatives by the weights."""

import numpy as np
import pytest
from model_oracle import OracleModel, expected_rows
from scipy.special import xlogy
from score_samples import opened, oracle_for
from support import assert_rows, rows_of

pytestmark = pytest.mark.exhaustive


# Each family's response in SQL, and as a function of the columns y and k.
RESPONSES = {
    "linear": ("y / 20", lambda y, k: y / 20),
    "logistic": ("y > 20", lambda y, k: 1.0 * (y > 20)),
    "probit": ("y > 20", lambda y, k: 1.0 * (y > 20)),
    "logistic share": (
        "least(floor(y / 8), 4) / 4 + 0 * y",
        lambda y, k: np.minimum(y // 8, 4) / 4,
    ),
    "probit share": ("least(floor(y / 8), 4) / 4 + 0 * y", lambda y, k: np.minimum(y // 8, 4) / 4),
    "poisson": ("floor(y / 12)", lambda y, k: y // 12),
    "gamma": ("y / 20", lambda y, k: y / 20),
    "multinomial": ("k + 0 * y", lambda y, k: k - 1),
    "ordinal": ("least(floor(y / 14), 2) + 0 * y", lambda y, k: np.minimum(y // 14, 2)),
}
TERMS = "I(x / 10 - 4) + g"
DESIGNS = ["two stages", "yates-grundy", "replicates", "raked clusters"]


class Case:
    """One model of the rows that have `keep`, by the oracle."""

    def __init__(self, family, kind):
        oracle = oracle_for(kind)
        self.design = oracle.design
        self.inside = oracle.valid("x", "y", rows=oracle.having(keep=True))
        x, y, k = (oracle.numbers(name)[self.inside] for name in "xyk")
        self.x, self.v = x, oracle.having(g="v")[self.inside]
        response = RESPONSES[family][1](y, k)
        weight = oracle.weight[self.inside]
        self.model = OracleModel(family.split()[0], self.matrix(), response, weight)

    def matrix(self, **changed):
        x, v = ({"x": self.x, "v": self.v} | changed).values()
        return np.column_stack(np.broadcast_arrays(np.ones(len(self.x)), x / 10 - 4, v))

    def rows(self, function):
        return expected_rows(self.design, self.inside, self.model, function)


def fitted(survey, family):
    formula = f"{RESPONSES[family][0]} ~ {TERMS}"
    return survey.regress(formula, family=family.split()[0], where="keep")


@pytest.mark.parametrize("kind", DESIGNS)
@pytest.mark.parametrize("family", RESPONSES)
def test_coefficients_and_margins(family, kind):
    case = Case(family, kind)
    with opened(kind) as survey:
        model = fitted(survey, family)
        margins = model.margins("g", at="v")
    settings = [case.matrix(v=1)]
    expected = case.rows(lambda beta, w: np.hstack([beta, case.model.margins(beta, w, settings)]))
    assert_rows(rows_of(model) + rows_of(margins), expected, rel=1e-7)


@pytest.mark.parametrize("kind", ["clusters", "replicates"])
def test_conditional_margins_keep_the_full_samples_weights_in_the_mean(kind):
    case = Case("logistic", kind)
    with opened(kind) as survey:
        margins = fitted(survey, "logistic").margins("x", at=[35, 50], unconditional=False)
    settings = [case.matrix(x=35), case.matrix(x=50)]
    expected = case.rows(lambda beta, _: case.model.margins(beta, case.model.weight, settings))
    assert_rows(rows_of(margins), expected, rel=1e-7)


def test_a_ratio_of_margins_and_odds_ratios_and_mcfaddens_r_squared():
    case = Case("logistic", "clusters")
    with opened("clusters") as survey:
        model = fitted(survey, "logistic")
        found = rows_of(model.exp()) + rows_of(model.margins("g").compare("g", ratio=True))

    def figures(beta, w):
        u, v = case.model.margins(beta, w, [case.matrix(v=0), case.matrix(v=1)]).T
        return np.column_stack([np.exp(beta), v / u])

    assert_rows(found, case.rows(figures), rel=1e-7)
    on_log_scale = [
        {"ci_low": np.exp(row["ci_low"]), "ci_high": np.exp(row["ci_high"]), "p": row["p"]}
        for row in rows_of(model)
    ]
    assert_rows(found[:3], on_log_scale)

    full = case.model
    null = OracleModel("logistic", full.x[:, :1], full.y, full.weight)
    [ours], [theirs] = (m.log_likelihood(m.solution[None], m.weight) for m in (full, null))
    assert model.r_squared == pytest.approx(1 - ours / theirs, rel=1e-7)


@pytest.mark.parametrize("family", ["logistic share", "probit share"])
def test_the_deviance_of_shares_is_measured_from_the_shares_themselves(family):
    full = Case(family, "clusters").model
    null = OracleModel(full.family, full.x[:, :1], full.y, full.weight)
    best = full.weight @ (xlogy(full.y, full.y) + xlogy(1 - full.y, 1 - full.y))
    [ours], [theirs] = (best - m.log_likelihood(m.solution[None], m.weight) for m in (full, null))
    with opened("clusters") as survey:
        model = fitted(survey, family)
        assert survey.regress("0.001 ~ x", family=full.family).r_squared is None
    assert model.r_squared == pytest.approx(1 - ours / theirs, rel=1e-7)
    assert "Deviance R²" in str(model)
