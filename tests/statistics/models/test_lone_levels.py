"""A level whose rows lie in one cluster has no standard error, and a probability logit limits."""

import numpy as np
import pytest
from model_sample import SURVEY, column
from scipy.special import expit, logit, stdtrit
from support import refused, rows_of

from sqlsurvey import QueryError

PLACES = SURVEY.with_columns(
    {"place": "CASE WHEN c = 3 THEN 'lone' WHEN c % 2 = 0 THEN 'even' ELSE 'odd' END"}
)


def without_se(result, key="term"):
    rows = rows_of(result)
    assert None not in [row["estimate"] for row in rows]
    return [row[key] for row in rows if row["se"] is None]


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ x + place", ["place[lone]"]),
        ("y ~ x + C(place, ref='lone')", ["Intercept", "place[even]", "place[odd]"]),
        ("y ~ x * place", ["place[lone]", "x:place[lone]"]),
    ],
)
def test_coefficients_that_compare_a_lone_level(formula, expected, replicated):
    survey = PLACES.make_replicates("bootstrap", count=3, seed=1) if replicated else PLACES
    found = without_se(survey.regress(formula))
    assert set(expected) <= set(found) if replicated else found == expected


def test_a_slope_within_clusters_keeps_its_error():
    model = SURVEY.regress("y ~ x + C(c)")
    assert without_se(model) == [term for term in column(model, "term") if term != "x"]


def test_a_model_in_one_cluster():
    assert without_se(SURVEY.regress("y ~ x", where="c = 3")) == ["Intercept", "x"]


def test_margins_and_tests_of_a_lone_level():
    model = PLACES.regress("y ~ x + C(place, ref='lone')")
    assert without_se(model.margins("place"), "place") == ["lone"]
    with refused(QueryError, "no standard error"):
        model.test("place")


def test_a_probability_has_logit_limits():
    model = SURVEY.regress("b ~ x + g", family="logistic")
    symmetric = rows_of(model.margins("g", interval="wald"))
    for row, wald in zip(rows_of(model.margins("g")), symmetric, strict=True):
        p, margin = row["estimate"], np.array([-1, 1]) * stdtrit(row["df"], 0.975) * row["se"]
        assert [wald["ci_low"], wald["ci_high"]] == pytest.approx(p + margin)
        expected = expit(logit(p) + margin / (p * (1 - p)))
        assert [row["ci_low"], row["ci_high"]] == pytest.approx(expected)
    with refused(QueryError, "interval"):
        SURVEY.regress("y ~ g").margins("g", interval="logit")
